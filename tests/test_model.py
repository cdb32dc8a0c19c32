"""The response model: its accuracy, its limits, and what happens when it is wrong."""

import numpy as np
import pytest
from helpers import capture_log, cation, count_builds, ks, matrices, molecule, solve
from pyscf import lib, scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.model import response
from pyscf_crop.model.molecule import auxbasis
from pyscf_crop.model.molecule.fitted import FittedResponse
from pyscf_crop.scf.recognise import system_of

XC = ["hf", "lda,vwn", "pbe", "b3lyp", "wb97x", "hse06", "tpss"]


@pytest.mark.parametrize("xc", XC)
@pytest.mark.parametrize("make", [molecule, cation])
@pytest.mark.parametrize("size", [1, 1e-8])
def test_model_predicts_the_change_of_the_fock_matrix(xc, make, size):
    mf = ks(make(), xc)
    mf.grids.level = 1
    (s, before, fock), (_, after, changed) = matrices(mf, 3)[1:]
    system = system_of(s, fock, mf)
    predicted = response.ResponseModel(mf, system).about(system.blocks(before))
    change = predicted(system.blocks(before + size * (after - before))) / size
    real = system.blocks(changed - fock)
    error, whole = (
        np.linalg.norm(system.commutator(f, system.blocks(before))) for f in (change - real, real)
    )
    assert error < 0.06 * whole


@pytest.mark.parametrize("xc", XC)
def test_model_saves_fock_builds(xc):
    runs = [solve, lambda mf: solve(mf, CROPDIIS()), lambda mf: solve(accelerate(mf))]
    counts = []
    for run in runs:
        mf = ks(molecule(), xc)
        builds = count_builds(mf)
        assert run(mf).converged
        counts.append(len(builds))
    assert counts[2] <= counts[1] <= 0.8 * counts[0]


def test_packed_and_square_tensors_agree(monkeypatch):
    monkeypatch.setattr("pyscf_crop.model.molecule.fitted.WORK", 500)  # many strips and blocks
    mol = molecule()
    aux = auxbasis.auxiliary_molecule(mol, auxbasis.LEAN)
    square, packed = (FittedResponse(mol, aux, 0.3, 1, 0.2, packed) for packed in (False, True))
    gained, lost = np.random.default_rng(0).normal(size=(2, mol.nao, 2))
    assert packed.nbytes < 0.6 * square.nbytes
    assert np.allclose(packed.coulomb(lost @ lost.T), square.coulomb(lost @ lost.T), atol=1e-4)
    assert np.allclose(packed.exchange(gained, lost), square.exchange(gained, lost), atol=1e-4)


@pytest.mark.parametrize("tier", auxbasis.TIERS, ids=lambda tier: tier.name)
def test_every_element_has_a_fitting_basis(tier):
    for z in range(1, 119):
        exponents = [shell[1][0] for shell in auxbasis.shells(z, tier)]
        assert 2 <= len(exponents) < 40 and 1e-3 < min(exponents) < max(exponents) < 1e3


def test_model_shrinks_and_then_steps_aside_as_memory_runs_out(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    mf = ks(molecule(basis="cc-pvdz"), "b3lyp")
    s, _, fock = matrices(mf, 1)[0]
    system, seen = system_of(s, fock, mf), []
    with pytest.raises(response.NotApplicable, match="max_memory"):
        for mf.max_memory in np.geomspace(12, 0.5, 60):
            model = response.ResponseModel(mf, system)
            assert model.nbytes < mf.max_memory * 1e6
            seen.append(model.description)
    assert "rich" in seen[0] and "XC" in seen[0] and "tiny" in seen[-1] and "XC" not in seen[-1]
    assert any("packed" in description for description in seen)


def test_no_memory_is_logged_and_harmless():
    mf = scf.RHF(molecule()).set(max_memory=1)
    log = capture_log(mf, 4)
    assert solve(accelerate(mf)).converged and log.getvalue().count("does not fit in max_memory") == 1


def test_scaled_integrals_are_not_taken_for_the_molecules():
    mf = scf.RHF(molecule())
    mf._eri = 0.5 * mf.mol.intor("int2e", aosym="s8")
    assert solve(accelerate(mf)).converged and not any(cycle.model_steps for cycle in mf.diis.record)


@pytest.mark.parametrize("factor", [-1, -5, 4, np.nan])
@pytest.mark.parametrize("make", [lambda: ks(molecule()), lambda: scf.UHF(cation())])
def test_a_wrong_model_is_reined_in(monkeypatch, factor, make):
    about = response.ResponseModel.about

    def wrong(model, reference):
        right = about(model, reference)
        return lambda dm: factor * right(dm)

    monkeypatch.setattr(response.ResponseModel, "about", wrong)
    mf = solve(accelerate(make()))
    assert mf.converged and mf.e_tot == pytest.approx(solve(make()).e_tot, abs=1e-8, rel=0)


def test_model_leaves_no_trace_on_the_calculation():
    mf = scf.addons.smearing_(ks(molecule()), sigma=0.05)
    call, log = matrices(mf, 1)[0], capture_log(mf, 4)
    before = mf.entropy, dict(mf.scf_summary)
    mixer = CROPDIIS()
    mixer.update(*call, mf, f_prev=call[2])
    assert mixer.record[0].model_steps and (mf.entropy, mf.scf_summary) == before
    assert all(line.startswith("CROP") for line in log.getvalue().splitlines())

"""The response model: its accuracy, its limits, and what happens when it is wrong."""

import re

import numpy as np
import pytest
from helpers import WATER, capture_log, cation, count_builds, ks, matrices, model_error, molecule, solve
from pyscf import dft, lib, scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.model import response
from pyscf_crop.model.interface import OutOfMemory
from pyscf_crop.model.molecule import auxbasis, hypercontracted, interaction
from pyscf_crop.scf.recognise import system_of

XC = ["hf", "lda,vwn", "pbe", "b3lyp", "wb97x", "hse06", "tpss"]


@pytest.mark.parametrize("xc", XC)
@pytest.mark.parametrize("make", [molecule, cation])
@pytest.mark.parametrize("size", [1, 1e-8])
def test_model_predicts_the_change_of_the_fock_matrix(xc, make, size):
    mf = ks(make(), xc)
    mf.grids.level = 1
    assert model_error(mf, size) < 0.06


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


def two_component(mf):
    """With a guess that has every component of the spin, real and imaginary."""
    n = 2 * mf.mol.nao
    real, imaginary = np.random.default_rng(0).normal(size=(2, n, n))
    return mf.set(init_guess=mf.get_init_guess() + 0.03 * (real + real.T + 1j * (imaginary - imaginary.T)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: two_component(scf.GHF(cation())),
        lambda: two_component(ks(cation(), "b3lyp", dft.GKS)),
        lambda: two_component(ks(cation(), "lda,vwn", dft.GKS).set(collinear="ncol")),
        lambda: scf.GHF(molecule()).x2c1e(),
    ],
)
def test_model_of_spinors(make):
    assert model_error(make()) < 0.06


@pytest.fixture
def hypercontraction(monkeypatch):
    """For every molecule, in many strips, on two threads."""
    monkeypatch.setattr(interaction, "SMALL", 0)
    monkeypatch.setattr(interaction, "SMALL_FOR_COULOMB", 0)
    monkeypatch.setattr(hypercontracted, "ROWS", 40)
    monkeypatch.setattr("pyscf_crop.threads.THREADED", 0)
    with lib.with_omp_threads(2):
        yield


FAR_PAIR = f"{WATER}; F 0 0 3; H 0 0 3.9; He 0 9 0"


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(molecule(FAR_PAIR)),
        lambda: ks(molecule(FAR_PAIR)),
        lambda: ks(molecule(FAR_PAIR, charge=1, spin=1), "wb97x"),
        lambda: scf.RHF(molecule(f"{WATER}; ghost-O 0 0 3", "6-31g*", cart=True)),
        lambda: two_component(scf.GHF(cation())),
    ],
)
def test_hypercontracted_model(hypercontraction, make):
    assert model_error(make()) < 0.06
    mf = solve(accelerate(make()), max_cycle=3)
    assert all(cycle.model_steps for cycle in mf.diis.record)


def test_the_hypercontracted_model_has_no_subnormal_numbers():
    """Intel's processors are a hundred times slower on them."""
    mol = molecule("; ".join(f"He 0 0 {2.1 * i}" for i in range(8)))
    orbitals = np.linalg.inv(np.linalg.cholesky(mol.intor("int1e_ovlp"))).T
    aux = auxbasis.auxiliary_molecule(mol, auxbasis.LEAN)
    method = response.Method.of(scf.RHF(mol))
    integrals = hypercontracted.HypercontractedIntegrals(mol, aux, method, orbitals, 100)
    sizes = abs(integrals.values[integrals.values != 0])
    assert sizes.min() ** 2 > np.finfo(np.float32).tiny


@pytest.mark.parametrize("make", [molecule, cation])
def test_screening_saves_model_steps(monkeypatch, make):
    def run():
        mf = solve(accelerate(ks(make(basis="def2-svp"), "pbe")))
        return mf.e_tot, sum(cycle.model_steps for cycle in mf.diis.record)

    energy, steps = run()
    monkeypatch.setattr(response, "Screening", lambda system, orbitals, pairs: orbitals.precondition)
    plain_energy, plain_steps = run()
    assert energy == pytest.approx(plain_energy, abs=1e-8, rel=0) and steps < plain_steps


@pytest.mark.parametrize(("make", "is_wide"), [(molecule, True), (cation, False)])
def test_other_states_are_not_searched_for_under_a_wide_gap(monkeypatch, make, is_wide):
    def run():
        mf = solve(accelerate(ks(make(basis="6-31g"), "pbe")), init_guess="1e")
        return mf.e_tot, sum(cycle.model_steps for cycle in mf.diis.record)

    energy, steps = run()
    monkeypatch.setattr(response.ResponseModel, "is_wide_closed_shell", lambda self, point: False)
    searched_energy, searched_steps = run()
    assert energy == pytest.approx(searched_energy, abs=1e-8, rel=0)
    assert (steps < searched_steps - 5) == is_wide  # the search takes a step for each of six swaps, and more


def test_hypercontracted_memory_is_quadratic_and_within_its_estimate(hypercontraction):
    memory = hypercontracted.HypercontractedIntegrals.memory
    assert memory(3000, 3750, 24000, True)[1] < 10**2.01 * memory(300, 375, 2400, True)[1]
    mf = scf.RHF(molecule(FAR_PAIR))
    s, dm, fock = matrices(mf, 1)[0]
    system = system_of(s, fock, mf)
    aux = auxbasis.auxiliary_molecule(mf.mol, auxbasis.LEAN)
    model = response.ResponseModel(mf, system, system.point(fock, dm))
    assert "lean" in model.description and model.nbytes <= memory(len(s), aux.nao, 8 * len(s), True)[0]


@pytest.mark.parametrize("tier", auxbasis.TIERS, ids=lambda tier: tier.name)
def test_every_element_has_a_fitting_basis(tier):
    for z in range(1, 119):
        exponents = [shell[1][0] for shell in auxbasis.shells(z, tier)]
        assert 2 <= len(exponents) < 40 and 1e-3 < min(exponents) < max(exponents) < 1e3


def test_model_shrinks_and_then_steps_aside_as_memory_runs_out(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    mf = ks(molecule(basis="cc-pvdz"), "b3lyp")
    s, dm, fock = matrices(mf, 1)[0]
    system, seen, mf._eri = system_of(s, fock, mf), [], None
    with pytest.raises(OutOfMemory, match="max_memory"):
        for mf.max_memory in np.geomspace(12, 0.5, 60):
            model = response.ResponseModel(mf, system, system.point(fock, dm))
            assert model.nbytes < mf.max_memory * 1e6
            seen.append(model.description)
    assert "rich" in seen[0] and "XC" in seen[0] and "tiny" in seen[-1] and "LDA" in seen[-1]


def test_too_little_memory_is_reported_with_the_amount_that_would_do(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (500, 0))
    mf = scf.RHF(molecule()).set(max_memory=100)
    log = capture_log(mf, 3)
    assert solve(accelerate(mf)).converged and not any(cycle.model_steps for cycle in mf.diis.record)
    (enough,) = re.findall(r"Set max_memory = (\d+)", log.getvalue())
    assert solve(mf, max_memory=int(enough), mo_coeff=None).diis.record[0].model_steps


def test_stored_integrals_do_not_squeeze_the_model_out(monkeypatch):
    mf = solve(scf.RHF(molecule()))
    monkeypatch.setattr(lib, "current_memory", lambda: (mf.max_memory, 0))
    assert solve(accelerate(mf), mo_coeff=None).diis.record[0].model_steps and mf._eri is not None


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

"""The response model: its accuracy, its limits, and what happens when it is wrong."""

import re

import numpy as np
import pytest
from helpers import WATER, capture_log, cation, count_builds, ks, matrices, model_error, molecule, solve
from pyscf import dft, lib, scf
from scipy import linalg

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.model import response
from pyscf_crop.model.interface import OutOfMemory
from pyscf_crop.model.molecule import auxbasis, hypercontracted, interaction
from pyscf_crop.model.molecule.three_centre import orthonormal_fit
from pyscf_crop.scf.pyscf_loop.recognise import system_of

pytestmark = pytest.mark.usefixtures("model_at_once")

XC = ["hf", "lda,vwn", "pbe", "b3lyp", "wb97x", "hse06", "tpss"]


@pytest.mark.parametrize("xc", XC)
@pytest.mark.parametrize("make", [molecule, cation])
@pytest.mark.parametrize("size", [1, 1e-8])
@pytest.mark.slow
def test_model_predicts_the_change_of_the_fock_matrix(xc, make, size):
    mf = ks(make(), xc)
    mf.grids.level = 2
    assert model_error(mf, size) < (0.01 if size == 1 else 0.03)  # a short step shows only the kernel


@pytest.mark.parametrize("xc", XC)
@pytest.mark.slow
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


@pytest.mark.parametrize("fitted", [False, True], ids=["exact", "fitted"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: molecule(basis="def2-tzvp"),
        lambda: molecule("F 0 0 0; H 0 0 0.92", "aug-cc-pvtz"),
        lambda: cation(basis="6-311++g**", cart=True),
        lambda: molecule(f"{WATER}; ghost-O 0 0 3", "def2-svpd"),
        lambda: molecule("I 0 0 0; H 0 0 1.6", "def2-tzvp", ecp={"I": "def2-tzvp"}),
    ],
)
@pytest.mark.slow
def test_the_accuracy_follows_the_users_basis(make, fitted):
    mf = scf.HF(make()).density_fit() if fitted else scf.HF(make())
    assert model_error(mf) < 0.01


@pytest.mark.parametrize("method", ["C-PCM", "IEF-PCM", "SS(V)PE"])
@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.slow
def test_the_model_has_the_response_of_a_continuum(monkeypatch, method, cart):
    mf = scf.UHF(cation(cart=cart)).density_fit().PCM()
    mf.with_solvent.set(method=method, lebedev_order=11)
    error = model_error(mf)
    monkeypatch.setattr(interaction, "is_continuum", lambda solvent: False)
    assert error < 0.003 and model_error(mf) > 5 * error


@pytest.mark.slow
def test_a_nearly_dependent_basis_gets_the_whole_model():
    mol = molecule("; ".join(f"H 0 0 {1.0 * i}" for i in range(6)), "aug-cc-pvdz")
    assert 1e-6 < np.linalg.eigvalsh(mol.intor("int1e_ovlp"))[0] < 2e-5
    mf = scf.RHF(mol)
    log, builds = capture_log(mf, 4), count_builds(mf)
    assert solve(accelerate(mf)).e_tot == pytest.approx(solve(scf.RHF(mol)).e_tot, abs=1e-8, rel=0)
    assert len(builds) <= 4 and "lacks" not in log.getvalue() and "without the" not in log.getvalue()


@pytest.mark.slow
def test_many_electrons_get_fitted_coulomb_and_hypercontracted_exchange(monkeypatch):
    monkeypatch.setattr(interaction, "MANY_ELECTRONS", 0)
    mf = ks(molecule(basis="def2-svp"), "b3lyp")
    mf.grids.level = 2
    assert model_error(mf) < 0.02
    log = capture_log(mf, 4)
    assert solve(accelerate(mf)).converged and "functions), exchange by tensor hyper" in log.getvalue()


@pytest.fixture
def hypercontraction(monkeypatch):
    """For every molecule, in many strips, on two threads."""
    plans = [interaction.Plan(None, interaction.POINTS)]
    monkeypatch.setattr(interaction.MolecularInteraction, "_plans", lambda self: plans)
    monkeypatch.setattr(hypercontracted, "ROWS", 40)
    monkeypatch.setattr("pyscf_crop.support.threads.THREADED", 0)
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
@pytest.mark.slow
def test_hypercontracted_model(hypercontraction, make):
    assert model_error(make()) < 0.06
    mf = solve(accelerate(make()), max_cycle=3)
    assert all(cycle.model_steps for cycle in mf.diis.record)


def test_the_hypercontracted_model_has_no_subnormal_numbers():
    """Intel's processors are a hundred times slower on them."""
    mol = molecule("; ".join(f"He 0 0 {2.1 * i}" for i in range(8)))
    orbitals = np.linalg.inv(np.linalg.cholesky(mol.intor("int1e_ovlp"))).T
    aux = auxbasis.universal(mol, lean=True)
    method = response.Method.of(scf.RHF(mol))
    integrals = hypercontracted.HypercontractedIntegrals(mol, aux, method, orbitals, 100)
    sizes = abs(integrals.values[integrals.values != 0])
    assert sizes.min() ** 2 > np.finfo(np.float32).tiny


@pytest.mark.parametrize(
    "make",
    [
        lambda: ks(molecule(basis="def2-svp"), "pbe"),
        lambda: ks(cation(basis="def2-svp"), "pbe"),
        lambda: ks(cation(), "pbe", dft.ROKS),
    ],
)
@pytest.mark.slow
def test_screening_saves_model_steps(monkeypatch, make):
    def run():
        mf = solve(accelerate(make()))
        return mf.e_tot, sum(cycle.model_steps for cycle in mf.diis.record)

    energy, steps = run()
    monkeypatch.setattr(
        response, "by_gaps_and_coulomb", lambda system, orbitals, pairs: response.by_gaps(orbitals)
    )
    plain_energy, plain_steps = run()
    assert energy == pytest.approx(plain_energy, abs=1e-8, rel=0) and steps < plain_steps


def test_hypercontracted_memory_is_quadratic_and_within_its_estimate(hypercontraction):
    memory = hypercontracted.HypercontractedIntegrals.memory
    assert memory(3000, 3750, 24000, True)[1] < 10**2.01 * memory(300, 375, 2400, True)[1]
    mf = scf.RHF(molecule(FAR_PAIR))
    s, dm, fock = matrices(mf, 1)[0]
    system = system_of(s, fock, mf)
    aux = auxbasis.universal(mf.mol, lean=True)
    model = response.ResponseModel(mf, system, system.point(fock, dm))
    assert "hypercontraction" in model.description
    assert model.nbytes <= memory(len(s), aux.nao, interaction.POINTS * len(s), True)[0]


@pytest.mark.parametrize("symbol", ["H", "K", "Fe", "Gd", "Rn", "Fr", "U", "Og"])
def test_every_row_of_elements_has_a_fitting_basis(symbol):
    shells = [[momentum, [exponent, 1]] for momentum in range(4) for exponent in (0.2, 1, 5)]
    mol = molecule(symbol, {symbol: shells}, spin=None)
    bases = auxbasis.fitting_bases(scf.UHF(mol), needs_matched=True)
    sizes = [aux.nao for aux in bases.values()]
    assert sizes == sorted(sizes, reverse=True) and sizes[-1] > 3
    assert all(np.isfinite(orthonormal_fit(aux)).all() for aux in bases.values())


@pytest.mark.slow
def test_model_shrinks_and_then_steps_aside_as_memory_runs_out(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    mf = ks(molecule(basis="cc-pvdz"), "b3lyp")
    s, dm, fock = matrices(mf, 1)[0]
    system, seen, mf._eri = system_of(s, fock, mf), [], None
    with pytest.raises(OutOfMemory, match="max_memory"):
        for mf.max_memory in np.geomspace(30, 0.5, 60):
            model = response.ResponseModel(mf, system, system.point(fock, dm))
            assert model.nbytes < mf.max_memory * 1e6
            seen.append(model.description)
    assert "default auxiliary" in seen[0] and "the functional on" in seen[0] and "lack" not in seen[0]
    assert "reduced universal" in seen[-1] and "the functional, for lack of memory" in seen[-1]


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
@pytest.mark.slow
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


def test_exchange_is_compressed_anew_for_orbitals_that_the_guess_left_empty():
    """The levels of the core guess of stretched HCO leave oxygen's 2p shell empty. A model that is made
    for them alone misjudges the energy of turning a spin over in that shell by 0.18 Eh."""
    mf = scf.UHF(molecule("C 0 0 0; O 0 0 2.6; H 0 2 -1.4", spin=1))
    guess, s = mf.get_init_guess(key="1e"), mf.get_ovlp()
    system = system_of(s, mf.get_fock(dm=guess), mf)
    model = response.ResponseModel(mf, system, system.point(mf.get_fock(dm=guess), guess))

    def atomic(*spins):
        root = np.linalg.inv(linalg.sqrtm(s))
        orbitals = [root[:, mf.mol.search_ao_label(["[CO] [12]s", *own])] for own in spins]
        dm = np.array([c @ c.T for c in orbitals])
        return system.point(mf.get_fock(dm=dm), dm)

    start = atomic(["O 2px", "O 2pz"], ["O 2py", "O 2pz"])
    end = atomic(["O 2pz"], ["O 2px", "O 2py", "O 2pz"])
    error = model.about(start.dm)(end.dm) - (end.fock - start.fock)
    assert abs(system.trace(error, end.dm - start.dm) / 2) < 0.01

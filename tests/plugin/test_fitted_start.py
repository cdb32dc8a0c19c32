"""In a direct job, the guess's Fock matrix comes from density fitting, whose integrals the model shares."""

import gc
import weakref

import numpy as np
import pytest
from helpers import capture_log, cation, direct, ks, molecule, solve
from pyscf import df, dft, lib, scf

from pyscf_crop import accelerate
from pyscf_crop.model.molecule.fitted import FittedCoulomb
from pyscf_crop.plugin.cheap_start import CheapStart
from pyscf_crop.plugin.fitted_start import FittedStart

pytestmark = pytest.mark.slow


@pytest.fixture
def direct_builds(monkeypatch):
    """The screening threshold of each pass over the four-centre integrals."""
    passes, get_jk = [], scf.hf.get_jk

    def counted(mol, dm, hermi=1, vhfopt=None, *args, **kwargs):
        if mol.natm > 1:  # the atoms of a guess have their own
            passes.append(vhfopt.direct_scf_tol)
        return get_jk(mol, dm, hermi, vhfopt, *args, **kwargs)

    monkeypatch.setattr(scf.hf, "get_jk", counted)
    return passes


@pytest.mark.parametrize(
    ("make", "passes"),
    [
        (lambda: scf.RHF(molecule()), 1),
        (lambda: scf.ROHF(cation()), 1),
        (lambda: scf.RHF(molecule(basis="6-31g*", cart=True, symmetry=True)), 1),
        (lambda: scf.UHF(molecule("O 0 0 0; H 0 0 1; H 1 0 0; ghost-O 0 0 3")), 1),
        (lambda: ks(molecule(), "pbe"), 1),
        (lambda: ks(cation(), "camb3lyp", dft.UKS), 2),
        (lambda: ks(molecule(), "hse06"), 2),
    ],
)
def test_the_guess_takes_no_direct_integrals_and_costs_no_further_build(make, passes, direct_builds):
    exact = solve(accelerate(direct(make()), cheap_start=False))
    cycles = len(exact.diis.record)
    assert len(direct_builds) == passes * (cycles + 1)
    direct_builds.clear()
    mf = solve(accelerate(direct(make())))
    assert mf.e_tot == pytest.approx(exact.e_tot, abs=1e-9, rel=0)
    assert len(direct_builds) == passes * len(mf.diis.record)
    assert mf.diis.record[1].gradient < 3 * exact.diis.record[1].gradient
    assert "get_jk" not in vars(mf)


def test_the_model_copies_the_integrals_and_the_first_real_build_finds_them_freed(monkeypatch):
    fittings, alive, build = [], [], df.DF.build
    monkeypatch.setattr(df.DF, "build", lambda self: fittings.append(weakref.ref(self)) or build(self))
    monkeypatch.setattr(FittedCoulomb, "compute", lambda *_: pytest.fail("computed twice"))
    mf = direct(scf.RHF(molecule()))
    gc.disable()
    try:
        solve(accelerate(mf), callback=lambda _: alive.extend(ref() for ref in fittings))
    finally:
        gc.enable()
    assert len(fittings) == 1 and mf.diis.record[0].model_steps and alive and not any(alive)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.GHF(molecule()),
        lambda: scf.RHF(molecule("H 0 0 0; I 0 0 1.6", "3-21g")),  # its fitting basis is made for an ECP
    ],
)
def test_what_cannot_be_fitted_is_screened(make, direct_builds):
    mf = direct(make())
    log = capture_log(mf, 4)
    assert solve(accelerate(mf)).converged and "loose screening" in log.getvalue()
    assert direct_builds[0] == pytest.approx(1e-6) and max(direct_builds[1:]) < 1e-12


@pytest.mark.parametrize(
    ("xc", "tensors", "is_fitted", "is_shared"),
    [
        ("b3lyp", 4, True, True),
        ("b3lyp", 2, True, False),
        ("b3lyp", 1, False, False),
        ("camb3lyp", 2, False, False),
        ("pbe", 0.5, True, False),
    ],
)
def test_the_integrals_stay_within_max_memory(xc, tensors, is_fitted, is_shared, monkeypatch):
    """`tensors` is the free memory, as a multiple of what the integrals take."""
    monkeypatch.setattr(lib, "current_memory", lambda: (100.0, 0))
    mol = molecule()
    megabytes = df.DF(mol, df.make_auxbasis(mol)).build()._cderi.nbytes / 1e6
    start = FittedStart.of(ks(mol, xc).set(max_memory=100 + tensors * megabytes))
    assert (start is not None, bool(start and start.for_model)) == (is_fitted, is_shared)
    if start:
        dm = scf.hf.init_guess_by_minao(mol)
        coulomb = start.get_jk(mol, dm, with_k=xc != "pbe")[0]
        assert abs(coulomb - scf.hf.get_jk(mol, dm)[0]).max() < 0.01
        assert isinstance(start._fitting._cderi, np.ndarray) == (xc != "pbe")  # and so never on disk


@pytest.mark.parametrize("added", [0.1, -0.1])
def test_a_density_that_was_edited_in_place_is_not_taken_for_its_old_orbitals(added):
    mf = solve(scf.RHF(molecule()))
    dm = mf.make_rdm1()
    dm += added * np.eye(len(dm))
    exchange = FittedStart.of(mf).get_jk(mf.mol, dm)[1]
    assert abs(exchange - mf.get_k(dm=np.array(dm))).max() < 0.02


@pytest.mark.parametrize("xc", ["b3lyp", "camb3lyp"])
def test_an_unrestricted_guess_gets_factors_for_the_exchange_of_a_fitted_job(xc, monkeypatch):
    mf = dft.UKS(cation(), xc=xc).density_fit().set(small_rho_cutoff=0)
    dm, ranks, get_jk = mf.get_init_guess(), [], df.df_jk.get_jk
    plain = mf.get_k(mf.mol, dm)

    def noted(fitting, density, *args, **kwargs):
        ranks.append(np.count_nonzero(density.mo_occ[0]))
        return get_jk(fitting, density, *args, **kwargs)

    monkeypatch.setattr(df.df_jk, "get_jk", noted)
    quick = CheapStart.of(mf).attributes["get_jk"](mf.mol, dm)[1]
    assert abs(quick - plain).max() < 1e-10
    assert solve(accelerate(mf)).converged and max(ranks) < mf.mol.nao and "get_jk" not in vars(mf)

"""Every kind of calculation that PySCF's DIIS serves, against its energy."""

from functools import cache

import numpy as np
import pytest
from helpers import PAPER, WATER, capture_log, cation, count_builds, direct, hubbard, ks, molecule, solve
from pyscf import dft, scf, solvent, x2c
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf

from pyscf_crop import CROPDIIS, RCROPDIIS, accelerate


def complex_ghf():
    mf = scf.GHF(molecule(basis="sto-3g"))
    noise = np.random.default_rng(0).normal(size=(14, 14))
    guess = mf.get_init_guess() + 0.02j * (noise - noise.T)
    mf.get_init_guess = lambda *_, **__: guess
    return mf


def complex_rhf():
    mf = scf.RHF(molecule())
    h1e = mf.get_hcore() + 0.01j * mf.mol.intor("int1e_cg_irxp")[0]
    mf.get_hcore = lambda *_: h1e
    return mf


def excited(cls):
    ground = solve(scf.UHF(molecule()))
    occupations = np.array(ground.mo_occ)
    occupations[1, [4, 5]] = 0, 1
    if cls is scf.ROHF:
        occupations = occupations[::-1].copy()
        occupations[0, 4], occupations[1, 4] = 1, 0
    mf = cls(molecule(spin=2 * (cls is scf.ROHF)))
    guess = ground.make_rdm1(ground.mo_coeff, occupations)
    mf.get_init_guess = lambda *_, **__: np.array(guess)
    return scf.addons.mom_occ(mf, ground.mo_coeff[0] if cls is scf.ROHF else ground.mo_coeff, occupations)


def cell(**options):
    basis = {"H": [[0, [1.8, 1]], [0, [0.6, 1]]]}
    atoms = "H 0 0 0; H 0 0 0.85"
    lattice = np.diag([2.2, 2.2, 2.4])
    return pbc_gto.M(
        atom=atoms, a=lattice, basis=basis, pseudo="gth-pade", mesh=[11] * 3, verbose=0, **options
    )


def k_points(cls, symmetry=False, **options):
    crystal = cell(space_group_symmetry=symmetry, symmorphic=symmetry, **options)
    return cls(crystal, crystal.make_kpts([3, 1, 1], space_group_symmetry=symmetry))


CHAIN = "; ".join(f"H 0 0 {1.3 * i}" for i in range(6))
MOLECULES = {
    "rhf": lambda: scf.RHF(molecule()),
    "uhf": lambda: scf.UHF(cation()),
    "rohf": lambda: scf.ROHF(cation()),
    "lda": lambda: ks(molecule(), "lda,vwn"),
    "hybrid": lambda: ks(molecule(), "b3lyp"),
    "range-separated": lambda: ks(molecule(), "camb3lyp"),
    "screened": lambda: ks(molecule(), "hse06"),
    "meta-gga": lambda: ks(molecule(), "tpss"),
    "exchange only": lambda: ks(molecule(), "hf"),
    "uks": lambda: ks(cation()),
    "roks": lambda: ks(cation(), "pbe0", dft.ROKS),
    "symmetry": lambda: scf.RHF(molecule(symmetry=True)),
    "linear symmetry": lambda: scf.UHF(molecule("O 0 0 0; O 0 0 1.2", spin=2, symmetry=True)),
    "irrep_nelec": lambda: scf.UHF(cation(symmetry=True)).set(irrep_nelec={"B1": (1, 1), "B2": (1, 1)}),
    "rohf irrep_nelec": lambda: scf.ROHF(cation(symmetry=True)).set(irrep_nelec={"B2": (1, 0)}),
    "density fitting": lambda: scf.RHF(molecule()).density_fit(),
    "direct": lambda: direct(scf.RHF(molecule())),
    "ecp": lambda: scf.RHF(molecule("I 0 0 0; H 0 0 1.6", "lanl2dz", ecp={"I": "lanl2dz"})),
    "ghost": lambda: ks(molecule(f"{WATER}; ghost-O 0 0 3; X-H 0 2 2")),
    "labels": lambda: ks(molecule("O1 0 0 0.1; H1 0 0.76 -0.47; H@2 0 -0.76 -0.47")),
    "x2c": lambda: scf.RHF(molecule()).x2c(),
    "cartesian": lambda: ks(molecule(basis="6-31g*", cart=True), "pbe0"),
    "pcm": lambda: solvated(solvent.PCM(ks(molecule()))),
    "rohf in ddcosmo": lambda: solvated(solvent.ddCOSMO(scf.ROHF(cation()))),
    "smearing": lambda: scf.addons.smearing_(ks(molecule(CHAIN)), sigma=0.05),
    # From PySCF's own guess, DIIS would end with equal spins, which is a saddle point.
    "uhf smearing": lambda: scf.addons.smearing_(
        scf.UHF(cation()).run(conv_tol=1), sigma=0.05, method="gauss"
    ),
    "frac_occ": lambda: scf.addons.frac_occ(scf.RHF(molecule("O 0 0 0; O 0 0 1.2"))),
    "mom": lambda: excited(scf.UHF),
    "rohf mom": lambda: excited(scf.ROHF),
    "dependent basis": lambda: scf.RHF(molecule(f"{WATER}; ghost-H 0 0.757 -0.4691")),
    "level shift": lambda: scf.UHF(cation()).set(level_shift=(0.3, 0.1)),
    "no beta electrons": lambda: ks(molecule("H 0 0 0; H 0 0 1", spin=2)),
    "one electron": lambda: ks(molecule("H 0 0 0; H 0 0 1", charge=1, spin=1)),
    "zero residual": lambda: scf.RHF(molecule("H 0 0 0; H 0 0 0.76", "sto-3g")),
    "no virtuals": lambda: scf.RHF(molecule("He 0 0 0", "sto-3g")),
}
SPINORS_AND_CELLS = {
    "complex rhf": complex_rhf,
    "ghf": lambda: scf.GHF(molecule()),
    "complex ghf": complex_ghf,
    "gks": lambda: ks(molecule(basis="sto-3g"), "lda,vwn", dft.GKS),
    "spin-orbit x2c": lambda: scf.GHF(molecule(basis="sto-3g")).x2c1e(),
    "x2c spinors": lambda: x2c.UHF(molecule(basis="sto-3g")),
    "dirac": lambda: scf.DHF(molecule("He 0 0 0; H 0 0 0.8", charge=1)),
    "gamma point": lambda: pbc_scf.RHF(cell()),
    "krhf": lambda: k_points(pbc_scf.KRHF),
    "kuks": lambda: k_points(pbc_dft.KUKS),
    "kghf": lambda: k_points(pbc_scf.KGHF),
    "krohf": lambda: k_points(pbc_scf.KROHF, spin=6),
    "k symmetry": lambda: k_points(pbc_dft.KRKS, symmetry=True),
    "unrestricted k symmetry": lambda: k_points(pbc_dft.KUKS, symmetry=True),
    "k smearing": lambda: pbc_scf.addons.smearing_(k_points(pbc_dft.KRKS), sigma=0.1),
}
WITH_MODEL = MOLECULES | SPINORS_AND_CELLS
WITHOUT_MODEL = {"hubbard": lambda: hubbard(3)}
AT_ONCE = ("zero residual", "no virtuals")
CALCULATIONS = WITH_MODEL | WITHOUT_MODEL


def solvated(mf):
    mf.with_solvent.lebedev_order = 7
    return mf


@cache
def reference(name):
    """The energy and the Fock builds with PySCF's DIIS."""
    mf = CALCULATIONS[name]()
    builds = count_builds(mf)
    assert solve(mf, conv_tol=1e-11).converged
    return mf.e_tot, len(builds)


def check(name, mf):
    solve(mf, conv_tol=1e-11)
    assert mf.converged and mf.e_tot == pytest.approx(reference(name)[0], abs=1e-8, rel=0)


@pytest.mark.parametrize("name", CALCULATIONS)
@pytest.mark.parametrize("mixer", [CROPDIIS, RCROPDIIS])  # CROPAndersonDIIS takes the steps of the first
@pytest.mark.usefixtures("model_at_once")
@pytest.mark.slow
def test_default_mixers(name, mixer):
    mf = CALCULATIONS[name]().set(diis=mixer())
    log = capture_log(mf, 4)
    check(name, mf)
    assert any(cycle.model_steps for cycle in mf.diis.record) == (name in WITH_MODEL and name not in AT_ONCE)
    assert ("without the response model" in log.getvalue()) == (name in WITHOUT_MODEL)
    assert "not converging" not in log.getvalue()


@pytest.mark.parametrize("name", CALCULATIONS)
@pytest.mark.usefixtures("model_at_once")
@pytest.mark.slow
def test_accelerate(name):
    mf = CALCULATIONS[name]()
    builds = count_builds(mf)
    check(name, accelerate(mf))
    if name in WITH_MODEL and name not in AT_ONCE:
        assert any(cycle.model_steps for cycle in mf.diis.record)
        assert len(builds) <= 0.8 * reference(name)[1]


@pytest.mark.parametrize("name", MOLECULES)
@pytest.mark.parametrize("options", [{"precondition": False}, PAPER], ids=["safeguard", "paper"])
@pytest.mark.slow
def test_without_the_model(name, options):
    if options is PAPER and name in ("one electron", "no beta electrons"):
        pytest.skip("the paper's breakdown: the history spans the whole residual space")
    check(name, CALCULATIONS[name]().set(diis=CROPDIIS(**options)))


def test_rohf_with_a_beta_majority():
    """PySCF's own gradient test never passes for it, with any mixer, so only the energy is compared."""
    mf = solve(accelerate(scf.ROHF(molecule(charge=1, spin=-1))), max_cycle=6)
    assert mf.e_tot == pytest.approx(reference("rohf")[0], abs=1e-8, rel=0)


def test_one_electron_hartree_fock_never_calls_the_mixer():
    mol = molecule("H 0 0 0", spin=1)
    assert accelerate(scf.HF(mol)).kernel() == pytest.approx(scf.HF(mol).kernel(), abs=1e-10, rel=0)

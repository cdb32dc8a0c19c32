"""Minima that plain iteration cannot hold, and the trust region that finds them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import capture_log, cation, count_builds, ks, matrices, molecule, solve
from pyscf import dft, mp, scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.mixing.progress import PATIENCE, Progress
from pyscf_crop.mixing.secant import Secant
from pyscf_crop.scf.pyscf_loop.recognise import system_of
from pyscf_crop.scf.solve.steps.step import Step


def singlet_oxygen(bond=1.21):
    return ks(molecule(f"O 0 0 0; O 0 0 {bond}"), "lda,vwn")


def gradient(mf):
    return np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ))


@pytest.mark.parametrize(
    "make",
    [
        singlet_oxygen,
        lambda: ks(molecule("Na 0 0 0; Cl 0 0 12", "3-21g")),
        lambda: ks(molecule("N 0 0 0; O 0 0 1.15", spin=1), "lda,vwn"),
    ],
)
@pytest.mark.slow
def test_a_minimum_with_a_hole_below_the_highest_occupied_level(make):
    mf = accelerate(make())
    log, builds = capture_log(mf, 2), count_builds(mf)
    assert solve(mf).converged and len(builds) <= 10 and gradient(mf) < 1e-4
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-8, rel=0)
    assert (np.diff(mf.mo_occ) <= 0).all()
    spins = zip(np.atleast_2d(mf.mo_energy), np.atleast_2d(mf.mo_occ), strict=True)
    hole = max(levels[filled > 0].max() - levels[filled == 0].min() for levels, filled in spins)
    assert log.getvalue().count(f"an empty level lies {hole:.4f} Eh below") == 1
    assert ("fix_spin=True" in log.getvalue()) == (mf.mol.spin != 0)


@pytest.mark.slow
def test_forces_at_such_a_minimum():
    mf = solve(accelerate(singlet_oxygen()))
    force = mf.nuc_grad_method().set(grid_response=True).kernel()[1, 2]
    longer, shorter = (solve(accelerate(singlet_oxygen(1.21 + step))).e_tot for step in (1e-3, -1e-3))
    assert force == pytest.approx((longer - shorter) / 2e-3 * 0.52917721, abs=2e-5)


@pytest.mark.slow
def test_a_bare_mixer_ends_on_the_same_minimum_and_smearing_works():
    mf = solve(singlet_oxygen(), CROPDIIS())
    assert mf.converged and mf.e_tot == pytest.approx(
        solve(accelerate(singlet_oxygen())).e_tot, abs=1e-7, rel=0
    )
    assert solve(scf.addons.smearing(singlet_oxygen(), sigma=0.01), CROPDIIS()).converged


def test_a_hole_that_only_the_model_has_is_not_reported(monkeypatch):
    step_to, steps = Step.to, []

    def with_hole(*args, **kwargs):
        steps.append(replace(step_to(*args, **kwargs), aufbau=False))
        return steps[-1]

    monkeypatch.setattr(Step, "to", with_hole)
    mf = ks(molecule("O 0 0 0; H 0 .76 .59; H 0 -.76 .59"))
    log = capture_log(mf, 2)
    assert solve(mf, CROPDIIS()).converged
    assert steps and "aufbau" not in log.getvalue()


@pytest.mark.slow
def test_a_restricted_open_shell_in_dft():
    mf = accelerate(dft.ROKS(molecule("O 0 0 0; H 0 0 .97", spin=1), xc="tpss"))
    mf.grids.atom_grid = (35, 86)
    assert solve(mf, init_guess="atom").converged
    assert mf.e_tot == pytest.approx(
        -75.71308, abs=2e-4
    )  # the shell's orientation on this grid is worth 1e-4


@pytest.mark.parametrize("xc", [None, "b3lyp"])
@pytest.mark.slow
def test_a_linear_radical_keeps_its_labels(xc):
    def make(symmetry):
        mol = molecule("N 0 0 0; O 0 0 1.15", spin=1, symmetry=symmetry)
        return ks(mol, xc) if xc else scf.UHF(mol)

    mf, lower = accelerate(make(True)), solve(make("C2v"))
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot == pytest.approx(lower.e_tot, abs=1e-7, rel=0)
    assert log.getvalue().count("keep their labels") == 1
    assert sorted(mf.get_irrep_nelec()[irrep] for irrep in ("E1x", "E1y")) == [(1, 1), (2, 1)]
    if not xc:
        assert mp.MP2(mf).kernel()[0] == pytest.approx(mp.MP2(lower).kernel()[0], abs=2e-5)


@pytest.mark.parametrize(
    ("name", "energy"), [("v_b3lyp", -939.2686), ("ni_pbe", -1500.4738), ("sc_r2scan", -756.7563)]
)
@pytest.mark.slow
def test_an_open_d_shell(name, energy):
    case = next(case for case in suite("metals") if case.name == name)
    mf = accelerate(replace(case, basis="3-21g", grid_level=1).build())
    builds = count_builds(mf)
    assert solve(mf).converged and len(builds) <= 15 and gradient(mf) < 1e-4
    assert mf.e_tot == pytest.approx(
        energy, abs=1e-3, rel=0
    )  # the shell's orientation on this grid is worth less


@pytest.mark.parametrize("extrapolate", [True, False])
def test_a_scanner_says_when_its_state_jumps(extrapolate):
    """As a rectangle of four hydrogen atoms is narrowed, its bonds change sides."""
    scanner = accelerate(
        scf.RHF(molecule("H 0 0 0; H 0 0 1", "sto-3g")), extrapolate=extrapolate
    ).as_scanner()
    log, said, energies = capture_log(scanner, 2), [], []
    for width in np.arange(1.25, 0.5, -0.1):
        energies.append(scanner(f"H 0 0 0; H 0 0 1; H 0 {width} 0; H 0 {width} 1"))
        said.append(log.getvalue().count("state has jumped"))
    assert said[-1] == 1 and energies[said.index(1)] < energies[said.index(1) - 1]


@pytest.mark.parametrize("extrapolate", [True, False])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.slow
def test_a_frame_that_fails_does_not_spoil_the_next(extrapolate, first):
    def at(y):
        return f"O 0 0 0; H 0 {y} 0.587; H 0 -0.757 0.587"

    def last_record(fails):
        scanner = accelerate(scf.RHF(molecule(at(0.75))), extrapolate=extrapolate).as_scanner()
        for y in () if first else (0.75, 0.76):
            scanner(at(y))
        if fails:
            scanner.set(max_cycle=1)(at(2.5))
            assert not scanner.converged
        scanner.set(max_cycle=50)(at(0.77))
        return scanner.diis.record[0].residual_norm

    assert last_record(True) == pytest.approx(last_record(False), rel=0.05)


def test_the_same_frame_again_carries_on():
    scanner = accelerate(scf.UHF(cation())).as_scanner().set(max_cycle=1)
    for _ in range(6):
        scanner(cation())
    assert scanner.converged


def three_points():
    mf = scf.RHF(molecule(basis="sto-3g"))
    found = matrices(mf, 3)
    system = system_of(found[0][0], found[0][2], mf)
    return system, [system.point(fock, dm) for _, dm, fock in found]


def test_the_secant_correction_is_symmetric_and_exact_on_its_steps():
    system, (centre, *others) = three_points()
    steps, errors = [p.dm - centre.dm for p in others], [p.fock - centre.fock for p in others]
    secant, rng = Secant(system, steps, errors), np.random.default_rng(0)
    for step, error in zip(steps, errors, strict=True):
        assert secant(step) == pytest.approx(error, abs=1e-9)
    a, b = rng.normal(size=(2, *centre.dm.shape))
    assert np.vdot(a, secant(b)) == pytest.approx(np.vdot(secant(a), b))


@pytest.mark.parametrize(("gain", "words"), [(1e-4, "still falling"), (0.0, "has stalled")])
def test_a_falling_energy_is_progress(gain, words):
    progress = Progress(1e-9)
    stalls = sum(progress.has_stalled(1e-3, gain) for _ in range(2 * PATIENCE + 1))
    assert stalls == (0 if gain else 2) and words in progress.complaint(modelled=False)

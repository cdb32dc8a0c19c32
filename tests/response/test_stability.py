"""Stability analysis, and converging to a minimum."""

import copy

import numpy as np
import pytest
from helpers import (
    WATER,
    capture_log,
    cation,
    count_builds,
    hubbard,
    ks,
    molecule,
    pyscf_eigenvalue,
    solve,
)
from pyscf import dft, scf, solvent
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf
from pyscf.soscf import newton_ah

from pyscf_crop import CROPDIIS, accelerate, stability
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.benchmark.measure import Meter, Result
from pyscf_crop.scf.solution import saddle_points

CASES = {case.name: case for case in suite("saddles")}


def equal_spins(distance=2.5):
    mol = molecule(f"H 0 0 0; H 0 0 {distance}")
    return scf.UHF(mol).set(init_guess=np.array([scf.RHF(mol).run().make_rdm1() / 2] * 2))


def chain():
    cell = pbc_gto.M(
        atom="H 0 0 0; H 0 0 2.5", a=np.diag([3, 3, 5]), basis=[[0, [0.4, 1]]], mesh=[11, 11, 17], verbose=0
    )
    return pbc_scf.KUHF(cell, cell.make_kpts([2, 1, 1])).set(init_guess_breaksym=False)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(molecule()),
        lambda: scf.RHF(molecule("C 0 0 0; C 0 0 1.24", "sto-3g")),
        lambda: scf.RHF(molecule("N 0 0 0; N 0 0 1.8", symmetry="D2h")),
        lambda: scf.ROHF(cation()),
        lambda: ks(cation(), "pbe0", dft.ROKS),
        lambda: scf.UHF(cation()).set(level_shift=0.3, conv_check=False),
        CASES["h3_gks_pbe0"].build,
    ],
)
@pytest.mark.slow
def test_eigenvalue_is_pyscfs(make):
    mf = solve(accelerate(make()))
    result, expected = stability(mf), pyscf_eigenvalue(mf)
    assert result.eigenvalue == pytest.approx(expected, abs=0.01 if expected > 0.02 else 5e-4)
    assert result.stable == (expected > 0)


@pytest.mark.parametrize(
    "make", [lambda: scf.RHF(equal_spins().mol), lambda: ks(molecule("Li 0 0 0; H 0 0 4"), "b3lyp")]
)
def test_a_mode_of_another_symmetry_is_found(make):
    """PySCF's own search misses these, so the reference is its whole Hessian."""
    mf = scf.addons.convert_to_uhf(solve(make(), CROPDIIS())).set(converged=True)
    gradient, product, _ = newton_ah.gen_g_hop_uhf(mf, mf.mo_coeff, mf.mo_occ)
    expected = 2 * np.linalg.eigvalsh([product(x) for x in np.eye(gradient.size)])[0]
    assert expected < -0.1 and stability(mf).eigenvalue == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("atom", ["He", "H 0 0 0; H 0 0 .7"])
def test_no_rotation_at_all(atom):
    assert stability(solve(scf.RHF(molecule(atom, "sto-3g", symmetry=True)))).eigenvalue == np.inf


@pytest.mark.slow
def test_an_analysis_changes_nothing():
    mf = solve(solvent.ddCOSMO(scf.RHF(molecule())))
    builds = count_builds(mf)
    before = copy.copy(vars(mf)), dict(mf.scf_summary), mf.with_solvent.e
    result = stability(mf)
    assert result.stable and result.unrestricted_lower is False and result.mo_coeff is mf.mo_coeff
    assert result.real_products == len(builds) and result.model_lacks == ("the solvent",)
    assert all(value is before[0][name] for name, value in vars(mf).items())
    assert (mf.scf_summary, mf.with_solvent.e) == before[1:]


def test_the_orbitals_lead_downhill():
    mf = solve(equal_spins())
    builds, saddle = count_builds(mf), mf.e_tot
    result = stability(mf)
    assert not result.stable and result.real_products == len(builds) == 2
    assert mf.kernel(mf.make_rdm1(result.mo_coeff, mf.mo_occ)) < saddle - 0.1


@pytest.mark.parametrize("make", [scf.RHF, lambda mol: ks(mol, "pbe0")])
@pytest.mark.parametrize(("distance", "lower"), [(0.9, False), (2.5, True)])
def test_restricted_against_unrestricted(make, distance, lower):
    result = stability(solve(make(molecule(f"H 0 0 0; H 0 0 {distance}"))))
    assert result.stable and result.unrestricted_lower is lower


def test_an_open_shell_gains_from_spin_polarisation():
    assert stability(solve(scf.ROHF(cation()))).unrestricted_lower is True


@pytest.mark.parametrize(
    "make", [lambda: ks(molecule("F", spin=1)), lambda: scf.GHF(molecule("O 0 0 0; H 0 0 1", spin=1))]
)
def test_turning_the_whole_system_is_no_instability(make):
    result = stability(solve(accelerate(make())))
    assert result.stable and result.eigenvalue > 0.01


def test_without_a_model_the_products_are_real():
    result = stability(solve(hubbard(8)))
    assert result.stable and result.unrestricted_lower and result.model_lacks == ("every term",)
    assert result.real_products > 5


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: scf.RHF(molecule()), ValueError, "converged"),
        (
            lambda: solve(scf.addons.smearing(scf.RHF(molecule()), sigma=0.1)),
            NotImplementedError,
            "fractional",
        ),
        (molecule, TypeError, "SCF object"),
    ],
)
def test_what_cannot_be_analysed_is_named(make, error, cause):
    with pytest.raises(error, match=cause):
        stability(make())


@pytest.mark.parametrize("name", ["li3_ghf", "tio_1.62_uhf", "n2_1.8_rhf", "o2_1.8_roks_pbe0", "h3_gks_pbe0"])
@pytest.mark.slow
def test_stable_ends_at_a_minimum(name):
    mf = accelerate(CASES[name].build(), stable=True)
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot < CASES[name].lowest_known_energy + 1e-4
    assert "WARN" not in log.getvalue()
    assert pyscf_eigenvalue(mf) > -0.002  # flat, but for the grid


@pytest.mark.parametrize("make", [equal_spins, chain])
@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.slow
def test_equal_spin_densities_break_symmetry(make, precondition):
    mf = accelerate(make().set(diis=CROPDIIS(precondition=precondition)), stable=True)
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot < solve(make()).e_tot - 0.05
    assert make is chain or "below the first" in log.getvalue()


def test_a_stable_result_costs_one_further_build():
    counts = []
    for stable in (False, True):
        meter = Meter(Result("", ""), lambda: 0.0)
        solve(accelerate(meter.counted(scf.UHF(cation())), stable=stable))
        counts.append(meter.builds)
    assert counts[0] + 1 == counts[1]


def test_symmetry_and_held_states_are_kept():
    def symmetric():
        return scf.UHF(molecule("H 0 0 0; H 0 0 2.5", symmetry="D2h"))

    def excited():
        return scf.UHF(cation(symmetry=True)).set(irrep_nelec={"B2": (1, 0)})

    def held():
        ground = solve(scf.UHF(molecule(WATER)))
        occupations = np.array(ground.mo_occ)
        occupations[0, [4, 5]] = 0, 1
        mf = scf.UHF(ground.mol).set(init_guess=ground.make_rdm1(ground.mo_coeff, occupations))
        return scf.addons.mom_occ(mf, ground.mo_coeff, occupations)

    for make in (symmetric, excited, held):
        assert solve(accelerate(make(), stable=True)).e_tot == pytest.approx(
            solve(make()).e_tot, abs=1e-7, rel=0
        )


@pytest.mark.slow
def test_a_scanner_leaves_the_restricted_curve():
    scanner = accelerate(equal_spins(0.9), stable=True).as_scanner()
    for distance in np.arange(0.9, 2.6, 0.2):
        scanner(molecule(f"H 0 0 0; H 0 0 {distance}"))
    assert scanner.converged and scanner.spin_square()[0] > 0.9


def test_giving_up_keeps_the_first_solution(monkeypatch, tmp_path):
    monkeypatch.setattr(
        saddle_points, "_downhill", lambda analysis, _: analysis.system.native(analysis.point.dm)
    )
    mf = accelerate(equal_spins(), stable=True).set(chkfile=str(tmp_path / "chk"))
    log = capture_log(mf, 2)
    assert solve(mf).converged and mf.e_tot == pytest.approx(solve(equal_spins()).e_tot, abs=1e-9, rel=0)
    assert "gave up" in log.getvalue() and scf.chkfile.load(mf.chkfile, "scf/e_tot") == mf.e_tot


@pytest.mark.parametrize(
    ("make", "warns"),
    [
        (equal_spins, True),
        (lambda: scf.RHF(molecule("C 0 0 0; C 0 0 1.24")), True),
        (lambda: scf.UHF(cation()), False),
    ],
)
def test_a_saddle_point_that_the_user_gives_is_reported_and_kept(make, warns):
    start = solve(make(), conv_tol=1e-5).make_rdm1()
    loud, silent = (accelerate(make()).set(init_guess=start) for _ in range(2))
    log, builds = capture_log(loud, 2), (count_builds(loud), count_builds(silent))
    assert solve(loud).e_tot == pytest.approx(solve(silent).e_tot, abs=1e-9, rel=0)
    assert len(builds[0]) == len(builds[1]) + warns
    assert ("stable=True" in log.getvalue()) == warns


@pytest.mark.slow
def test_a_level_shift_holds_no_state_that_the_user_did_not_give():
    def stretched(length):
        return molecule(f"N 0 0 0; N 0 0 {length}")

    scanner = accelerate(scf.RHF(stretched(1.4)), stable=True).set(level_shift=0.2).as_scanner()
    for length in (1.4, 1.6, 1.8):
        lowest = solve(accelerate(scf.RHF(stretched(length)), stable=True)).e_tot
        assert scanner(stretched(length)) == pytest.approx(lowest, abs=1e-6, rel=0)
    assert lowest < solve(scf.RHF(stretched(1.8))).e_tot - 1e-3

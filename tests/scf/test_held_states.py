"""Excited and ionised states by Delta-SCF."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROUTES, capture_log, count_builds, molecule, solve
from pyscf import scf

from pyscf_crop import accelerate
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.benchmark.excitation import Excitation, overlap_with_guess

CASES = {case.name: case for case in suite("excited")}
both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])


def small(name):
    return replace(CASES[name], basis="6-31g", grid_level=1 if CASES[name].xc else None).build()


@pytest.mark.parametrize(
    "name",
    [
        "water_valence_h0_l0_pbe",
        "water_valence_h1_l0_ghf",
        "formaldehyde_triplet_h1_l0_rohf",
        "formaldehyde_valence_h0_l0_pbe_shift",
        "formaldehyde_double_h0_l0_pbe",
        "water_core_0_l0_pbe",
        "ammonia_core_hole_rohf",
    ],
)
@pytest.mark.slow
def test_the_state_of_diis_in_a_few_builds(name):
    plain = solve(small(name), conv_tol=1e-11)
    for route, most in (("accelerate", 5), ("instance", 8)):
        mf = small(name)
        builds, log = count_builds(mf), capture_log(mf, 3)
        assert solve(ROUTES[route](mf)).converged and len(builds) <= most
        assert mf.e_tot == pytest.approx(plain.e_tot, abs=2e-8, rel=0) and np.array_equal(
            mf.mo_occ, plain.mo_occ
        )
        assert mf.energy_tot() == pytest.approx(mf.e_tot, abs=1e-9, rel=0)
        assert np.allclose(mf.mo_energy, plain.mo_energy, rtol=0, atol=1e-4)
        if route == "accelerate":
            logged = float(re.search(r"occupied space is ([\d.]+)", log.getvalue())[1])
            assert logged == pytest.approx(overlap_with_guess(mf), abs=1e-3)


@pytest.mark.slow
def test_a_bare_mixer_goes_back_to_the_guess_if_the_plain_step_overshoots():
    case = replace(CASES["cucl_hard_h1_l1_pbe"], grid_level=1)
    mf = solve(ROUTES["instance"](case.build()), max_cycle=3)
    assert mf.diis.record.last[1] < 1e-3 and overlap_with_guess(mf) > 0.9


@pytest.mark.parametrize("name", ["carbon_monoxide_valence_h0_l0_pbe", "nitrogen_valence_h0_l0_b3lyp"])
@pytest.mark.slow
def test_a_degenerate_electron(name):
    mf = solve(accelerate(small(name)), max_cycle=12)
    assert mf.converged and overlap_with_guess(mf) > 0.9


@both_routes
@pytest.mark.slow
def test_the_extra_cycle_does_not_undo_a_rydberg_state(route):
    mol = molecule("O 0 0 .68; C 0 0 -.53; H 0 .94 -1.12; H 0 -.94 -1.12", "6-31+g")
    mf = Excitation([[0, 7]], [[0, 11]]).applied_to(scf.UHF(mol), solve(scf.RHF(mol)))
    assert solve(ROUTES[route](mf)).converged and mf.e_tot == pytest.approx(-113.542187, abs=1e-5, rel=0)


@both_routes
def test_a_users_rule_by_the_order_of_the_levels(route):
    def make():
        mf = scf.UHF(molecule(charge=1, spin=1))
        occupations = np.zeros((2, mf.mol.nao))
        occupations[0, :5] = occupations[1, 1:5] = 1
        return mf.set(get_occ=lambda *_: occupations.copy())

    plain, mf = solve(make(), max_cycle=100), make()
    builds = count_builds(mf)
    assert solve(ROUTES[route](mf)).converged and len(builds) <= 8
    assert mf.e_tot == pytest.approx(plain.e_tot, abs=1e-8, rel=0) and np.array_equal(mf.mo_occ, plain.mo_occ)


@both_routes
@pytest.mark.parametrize(("shift", "collapses"), [(0.01, True), (1.0, False)])
def test_a_collapse_is_never_silent(route, shift, collapses):
    mol = molecule()
    mf = Excitation([[0, 2], [1, 2]], [[0, 5], [1, 5]], "shift").applied_to(
        mol.UKS(xc="lda"), solve(scf.RHF(mol))
    )
    mf.grids.level, log = 0, capture_log(mf, 2)
    assert solve(ROUTES[route](mf), level_shift=shift * 2).converged
    assert (
        (overlap_with_guess(mf) < 0.5) == collapses == ("not the state that was asked for" in log.getvalue())
    )


@pytest.mark.slow
def test_an_optimisation_follows_the_state():
    from pyscf.geomopt.geometric_solver import optimize

    def cation(prepare):
        mol = molecule(charge=1, spin=1)
        mf = Excitation([[1, 2]], []).applied_to(scf.UHF(mol), solve(scf.RHF(molecule())))
        return optimize(prepare(mf).set(chkfile=None)).atom_coords()

    ours, theirs = cation(accelerate), cation(lambda mf: mf)
    assert np.allclose(ours, theirs, rtol=0, atol=2e-3)
    assert np.linalg.norm(ours[1] - ours[2]) < 1.2 * np.linalg.norm(ours[1] - ours[0])  # 2B2 is sharply bent


@both_routes
@pytest.mark.parametrize("y", [0.92, 0.920001, 0.919999])  # rounding decides how near the way down passes
@pytest.mark.slow
def test_a_state_beyond_a_minimum_of_the_gradient_that_is_no_zero(route, y):
    mol = molecule(f"C 0 0 0; O 0 0 1.18; H 0 {y} -0.63", "6-31g", spin=1)
    ground = solve(scf.UHF(mol))
    occupations = np.array(ground.mo_occ)
    occupations[0, 7:9] = 0, 1
    mf = scf.addons.mom_occ(scf.UHF(mol), ground.mo_coeff, occupations)
    mf.init_guess = np.array(mf.make_rdm1(ground.mo_coeff, occupations))
    assert solve(ROUTES[route](mf)).converged and mf.e_tot == pytest.approx(-113.117042, abs=1e-5, rel=0)


@pytest.mark.slow
def test_a_core_hole_ends_on_the_nearest_solution_and_not_on_a_spin_polarised_one_below():
    mf = solve(accelerate(CASES["formic_acid_core_hole_uhf"].build()))
    assert mf.converged and mf.e_tot == pytest.approx(-177.653206, abs=1e-5, rel=0)

"""The cheapest case of each kind of trouble."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import MIXERS, PAPER, ROUTES, capture_log, count_builds, ks, molecule, pruned, solve
from hypothesis import given
from hypothesis import strategies as st
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.mixing.safeguard import minimise_on_simplex

CASES = {case.name: case for name in ("hard", "extra", "no_aufbau") for case in suite(name)}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "name",
    [
        "hooo_radical_uhf",
        "nexe_ecp_core_guess",
        "h2o_stretched_core_guess",
        "h2o_cation_core_guess",
        "bo_rohf_core_guess",
        "cr_atom_septet_rohf",
        "nacl_stretched_pbe0",
        "cn_uhf",
    ],
)
def test_hard_cases_reach_the_lowest_known_energy(name, route):
    mf = solve(ROUTES[route](CASES[name].build()), max_cycle=100)
    assert mf.converged and mf.e_tot < CASES[name].lowest_known_energy + 1e-3


@pytest.mark.parametrize("name", ["sco_rohf", "uo2_ecp_uhf", "h8_near_dependent", "h24_chain_pbe", "feh_uhf"])
def test_other_kinds_end_no_higher_than_pyscf(name):
    mf = solve(accelerate(pruned(CASES[name].build())))
    assert mf.converged and mf.e_tot < solve(pruned(CASES[name].build())).e_tot + 1e-8


@pytest.mark.parametrize("cls", MIXERS)
def test_safeguard_rescues_the_papers_algorithm_and_says_so(cls):
    case = CASES["nexe_ecp_core_guess"]
    paper, guarded = solve(case.build(), cls(**PAPER)), solve(case.build(), cls(precondition=False))
    assert guarded.converged and guarded.e_tot == pytest.approx(case.lowest_known_energy, abs=1e-7)
    assert any(cycle.kind == "energy" and cycle.safeguard for cycle in guarded.diis.record)
    assert not any(cycle.safeguard for cycle in paper.diis.record)


def test_a_saddle_is_left_downhill():
    case = CASES["hooo_radical_uhf"]
    mf = solve(case.build(), CROPDIIS(precondition=False), conv_tol=1e-12)
    assert mf.converged and any("saddle" in cycle.safeguard for cycle in mf.diis.record)


def test_a_short_history_beats_pyscfs():
    ours, theirs = (
        scf.RHF(molecule("O 0 0 1.33; C 0 0 0.14; F 0 1.07 -0.64; F 0 -1.07 -0.64")) for _ in range(2)
    )
    builds = count_builds(ours), count_builds(theirs)
    solve(ours, CROPDIIS(space=3, precondition=False))
    solve(theirs, diis_space=3)
    assert ours.converged and len(builds[0]) < len(builds[1])
    assert any(cycle.kind == "crop" for cycle in ours.diis.record)


def test_convergence_survives_the_last_plain_step():
    mf = ks(molecule("Li 0 0 0; H 0 0 6"))
    builds, cycles = count_builds(mf), []
    record = solve(mf, CROPDIIS(), callback=cycles.append).diis.record
    assert mf.converged and any("polished" in cycle.safeguard for cycle in record)
    assert len(builds) == len(cycles) + 2 + sum(cycle.fock_builds for cycle in record)


def test_a_broken_symmetry_guess_is_respected():
    mol = molecule("H 0 0 0; H 0 0 2.5")
    guess = np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])])
    assert accelerate(scf.UHF(mol)).kernel(guess) == pytest.approx(scf.UHF(mol).kernel(guess), abs=1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["o2_singlet_lda", "no_lda"])
def test_no_aufbau_solution_gives_one_warning(name, route):
    mf = ROUTES[route](replace(CASES[name], grid_level=1).build())
    log = capture_log(mf, 2)
    assert not solve(mf).converged
    assert log.getvalue().count("WARN") == 1 + log.getvalue().count("starts again as plain DIIS") <= 2
    assert all(word in log.getvalue() for word in ("keep swapping", "smearing", "frac_occ", "newton", "spin"))


@pytest.mark.parametrize("advice", [lambda mf: scf.addons.smearing(mf, sigma=0.01), scf.addons.frac_occ])
def test_the_advice_works(advice):
    assert solve(advice(CASES["o2_singlet_lda"].build()), CROPDIIS()).converged


@given(st.integers(0, 999))
def test_simplex_minimum_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    slope, half = rng.normal(size=5), rng.normal(size=(5, 5))
    curvature = half + half.T + 2 * np.eye(5)
    weights = minimise_on_simplex(slope, curvature, 0)
    gradient = slope + curvature @ weights
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert gradient[weights > 1e-4].max() < gradient.min() + 0.02

"""The cheapest case of each kind of trouble."""

import numpy as np
import pytest
from helpers import MIXERS, PAPER, ROUTES, count_builds, ks, molecule, solve
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate, stability
from pyscf_crop.benchmark.cases import suite

CASES = {case.name: case for name in ("hard", "extra", "no_aufbau") for case in suite(name)}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "name",
    [
        "hooo_radical_uhf",
        "nexe_ecp_core_guess",
        "h2o_cation_core_guess",
        "bo_rohf_core_guess",
        "cr_atom_septet_rohf",
        "nacl_stretched_pbe0",
        "cn_uhf",
    ],
)
@pytest.mark.slow
def test_hard_cases_reach_the_lowest_known_energy(name, route):
    mf = solve(ROUTES[route](CASES[name].build()), max_cycle=100)
    assert mf.converged and mf.e_tot < CASES[name].lowest_known_energy + 1e-3


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_torn_water_reaches_one_of_its_two_lowest_minima(route):
    """They are 1.2 mEh apart, and rounding chooses between them."""
    case = CASES["h2o_stretched_core_guess"]
    mf = solve(ROUTES[route](case.build()), max_cycle=100)
    assert mf.converged and mf.e_tot < case.lowest_known_energy + 1.3e-3 and stability(mf).stable


@pytest.mark.parametrize("name", ["sco_rohf", "uo2_ecp_uhf", "h8_near_dependent", "h24_chain_pbe", "feh_uhf"])
@pytest.mark.slow
def test_other_kinds_end_no_higher_than_pyscf(name):
    mf = solve(accelerate(CASES[name].build()))
    assert mf.converged and mf.e_tot < solve(CASES[name].build()).e_tot + 1e-8


@pytest.mark.parametrize("cls", MIXERS)
@pytest.mark.slow
def test_safeguard_rescues_the_papers_algorithm_and_says_so(cls):
    case = CASES["nexe_ecp_core_guess"]
    paper = solve(case.build(), cls(**PAPER))
    guarded = solve(case.build(), cls(precondition=False), max_cycle=100)  # rounding moves rCROP's count
    assert guarded.converged and guarded.e_tot == pytest.approx(case.lowest_known_energy, abs=1e-7)
    assert any(cycle.safeguard for cycle in guarded.diis.record)
    assert not paper.converged or paper.e_tot > case.lowest_known_energy + 0.01
    assert not any(cycle.safeguard for cycle in paper.diis.record)


def test_a_short_history_beats_pyscfs():
    ours, theirs = (
        scf.RHF(molecule("O 0 0 1.33; C 0 0 0.14; F 0 1.07 -0.64; F 0 -1.07 -0.64")) for _ in range(2)
    )
    builds = count_builds(ours), count_builds(theirs)
    solve(ours, CROPDIIS(space=3, precondition=False))
    solve(theirs, diis_space=3)
    assert ours.converged and len(builds[0]) < len(builds[1])
    assert any(cycle.kind == "crop" for cycle in ours.diis.record)


def test_convergence_survives_a_tiny_gap():
    mf = solve(accelerate(ks(molecule("Li 0 0 0; H 0 0 6")), early_stop=False))
    assert mf.converged and np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < np.sqrt(mf.conv_tol)


def test_a_broken_symmetry_guess_is_respected():
    mol = molecule("H 0 0 0; H 0 0 2.5")
    guess = np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])])
    assert accelerate(scf.UHF(mol)).kernel(guess) == pytest.approx(scf.UHF(mol).kernel(guess), abs=1e-8)


@pytest.mark.parametrize("route", ["instance", "accelerate"])
@pytest.mark.slow
def test_stretched_formyl_from_the_core_guess_gets_a_triplet_oxygen(route):
    """With the spins of oxygen cancelling, it would end at -112.91 Eh."""
    mol = molecule("C 0 0 0; O 0 0 2.6; H 0 2.02 -1.39", spin=1)
    mf = solve(ROUTES[route](scf.UHF(mol)), init_guess="1e", max_cycle=100)
    assert mf.converged and mf.e_tot < -112.95

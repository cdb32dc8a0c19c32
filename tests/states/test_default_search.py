"""The upper level: the moves, the search in the model, and when a run calls it."""

import numpy as np
import pytest
from helpers import ROUTES, capture_log, cation, ks, molecule, on_surface, solve
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.mixing.rotations import Orbitals
from pyscf_crop.scf.solve.descent import Descent
from pyscf_crop.scf.solve.state_choice import StateChoice
from pyscf_crop.scf.solve.steps.step import Step
from pyscf_crop.states.exploration import explore_briefly
from pyscf_crop.states.moves import Frontier
from pyscf_crop.states.search import Search
from pyscf_crop.states.spins import Atoms

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])


def excited_cation(**options):
    """The 2A1 state of the water cation, which is a stationary point 0.07 Eh above 2B1."""
    mf = solve(scf.UHF(cation(symmetry=True)), irrep_nelec={"B1": (1, 1), "B2": (1, 1)})
    return scf.UHF(cation(**options)).set(mo_coeff=mf.mo_coeff, mo_occ=mf.mo_occ)


@pytest.mark.parametrize("make", [lambda: scf.UHF(cation(symmetry=True)), lambda: scf.ROHF(cation())])
def test_moves_keep_whole_occupations_the_spin_and_the_point_group(make):
    surface, _ = on_surface(solve(make()))
    system, centre = surface.system, surface.centre
    frontier = Frontier(system, centre, Orbitals(system, centre), surface.model)
    for dm in (frontier.shaken(np.random.default_rng(0)), next(frontier.swapped(False, True, True))):
        density = system.orthonormal(dm)
        assert system.is_idempotent(dm) and system.distance(dm, centre.dm) > 0.9
        assert np.allclose(np.einsum("skii->s", density), [5, 4]) and np.allclose(
            system.symmetric_part(density), density
        )


@pytest.mark.parametrize("symmetry", [False, True])
def test_the_search_finds_the_lower_state_and_its_energy(symmetry):
    mf = excited_cation(symmetry=symmetry)
    surface, fill = on_surface(mf)
    search = Search(surface, fill, surface.centre, fill.problem)
    explore_briefly(search)
    (lower,) = search.lower_than_first()
    assert lower.energy == pytest.approx(solve(scf.UHF(cation())).e_tot - mf.energy_tot(), abs=3e-3)


@both_routes
@pytest.mark.parametrize(
    ("symbol", "spin", "basis", "energy"),
    [("Mn", 5, "sto-3g", -1137.648436), ("Ti", 2, "3-21g", -844.235318), ("Fe", 4, "3-21g", -1256.220473)],
)
@pytest.mark.slow
def test_a_3d_atom_reaches_its_lowest_state(route, symbol, spin, basis, energy):
    mf = solve(ROUTES[route](scf.UHF(molecule(symbol, basis, spin=spin))))
    assert mf.converged and mf.e_tot < energy + 1e-3


@pytest.mark.slow
def test_the_state_does_not_depend_on_memory_or_stored_integrals():
    def make():
        return accelerate(scf.UHF(molecule("Ti 0 0 0; H 0 .3 1.6", "3-21g", spin=3)))

    jobs = [make(), make().set(max_memory=50_000), make().set(_is_mem_enough=lambda: False)]
    assert np.ptp([solve(mf).e_tot for mf in jobs]) < 1e-5


@both_routes
def test_a_zero_density_as_the_guess(route):
    mol = molecule("N 0 0 0; H 0 .8 .6; H 0 -.8 .6", spin=1)
    zero = np.zeros((2, mol.nao, mol.nao))
    assert ROUTES[route](scf.ROHF(mol)).kernel(zero) < scf.ROHF(mol).kernel(zero) + 1e-8


@both_routes
def test_a_wide_gap_a_users_guess_and_irrep_nelec_are_left_alone(route, monkeypatch):
    guess, searches, other_states = excited_cation().make_rdm1(), [], StateChoice.other_states
    expected = excited_cation().energy_tot()
    monkeypatch.setattr(StateChoice, "other_states", lambda *args: searches.append(1) or other_states(*args))
    assert solve(ROUTES[route](ks(molecule()))).converged
    assert solve(ROUTES[route](scf.UHF(cation())), init_guess=0.999 * guess).e_tot == pytest.approx(
        expected, abs=1e-7
    )
    assert not searches
    mf = ROUTES[route](scf.UHF(cation(symmetry=True)))
    assert solve(mf, irrep_nelec={"B1": (1, 1), "B2": (1, 1)}).e_tot == pytest.approx(expected, abs=1e-7)
    assert searches


def test_a_refused_candidate_costs_one_build_and_nothing_else(monkeypatch):
    def run():
        mf, radii = accelerate(scf.UHF(cation())), []
        judge = Descent._judge_step
        with monkeypatch.context() as patch:
            patch.setattr(
                Descent,
                "_judge_step",
                lambda self, *args: [judge(self, *args), radii.append(self.region.radius)][0],
            )
            return solve(mf, conv_tol=1e-12), radii

    plain, plain_radii = run()
    higher, fill = on_surface(excited_cation())
    monkeypatch.setattr(StateChoice, "_look", lambda *_: [Step.to(higher, fill, higher.centre, -1.0, True)])
    mf, radii = run()
    assert [cycle.safeguard for cycle in mf.diis.record].count("other state refused") == 1
    assert len(mf.diis.record) == len(plain.diis.record) + 1 and radii == pytest.approx(plain_radii)
    assert mf.e_tot == pytest.approx(plain.e_tot, abs=1e-10, rel=0) and mf.diis.record[-1].model_steps


@pytest.mark.parametrize(("length", "warns"), [(2.5, True), (0.9, False)])
def test_the_bare_mixer_warns_of_a_saddle_point_and_keeps_it(length, warns):
    mf = scf.UHF(molecule(f"H 0 0 0; H 0 0 {length}", "cc-pvdz")).set(init_guess_breaksym=False)
    log = capture_log(mf, 2)
    assert solve(mf, CROPDIIS()).converged and abs(mf.spin_square()[0]) < 1e-6
    assert log.getvalue().count("saddle point") == warns


@pytest.mark.slow
def test_the_bare_mixer_can_change_the_open_orbitals_of_a_restricted_shell():
    mf = solve(scf.ROHF(molecule("C 0 0 0; N 0 0 1.9", "def2-svp", spin=1)), CROPDIIS())
    assert mf.converged and mf.e_tot < -91.847


@both_routes
@pytest.mark.slow
def test_a_lower_state_that_fills_a_shell_of_the_point_group_unevenly(route):
    def make():
        return scf.UHF(molecule("O 0 0 0; O 0 0 2", "def2-svp", spin=2, symmetry=True))

    mf = solve(ROUTES[route](make()))
    assert mf.converged and mf.e_tot < solve(make()).e_tot - 0.1


VANADIUM = {"d-2": (1, 0), "d-1": (1, 0), "d+0": (0, 0), "d+1": (1, 0), "d+2": (0, 0)}
NICKEL = {"d-2": (1, 0), "d-1": (1, 1), "d+0": (1, 0), "d+1": (1, 1), "d+2": (1, 1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "atom", "spin", "method", "guess", "term_of_diis"),
    [
        ("instance", "V", 3, "ROKS", "minao", VANADIUM),
        ("accelerate", "V", 3, "ROKS", "atom", VANADIUM),
        ("accelerate", "Ni", 2, "UKS", "atom", NICKEL),
    ],
)
def test_a_point_group_does_not_leave_an_atom_in_a_higher_term(
    route, atom, spin, method, guess, term_of_diis
):
    """One search from the first minimum ends 19 mEh too high in vanadium, and 5 mEh in nickel.

    The energy of DIIS's term is computed, because PySCF's versions differ in their radial grids.
    """

    def job():
        mf = getattr(molecule(f"{atom} 0 0 0", "6-31g", spin=spin, symmetry=True), method)(xc="scan")
        mf.init_guess, mf.grids.level = guess, 1
        return mf

    reference, mf = solve(job(), irrep_nelec=term_of_diis), solve(ROUTES[route](job()))
    assert reference.converged and mf.converged and mf.e_tot < reference.e_tot + 1e-3


def searched(mf):
    """The default search about the solution of DIIS."""
    surface, fill = on_surface(solve(mf))
    search = Search(surface, fill, surface.centre, fill.problem, atoms=Atoms(mf.mol, surface.system))
    explore_briefly(search)
    return search


@pytest.mark.slow
def test_a_stiff_radical_in_dft_gets_no_hops():
    search = searched(ks(cation(), "b3lyp"))
    assert search.may_have_neighbours(search.lowest) and search.starts == 0


@pytest.mark.slow
def test_a_soft_radical_in_dft_gets_two_hops_and_in_hartree_fock_more():
    mol = molecule("O 0 0 0; H 0 0 1", spin=1)  # whose shell turns freely
    assert searched(ks(mol, "b3lyp")).starts == 2 and searched(scf.UHF(mol)).starts >= 5


@pytest.mark.slow
def test_three_magnetic_atoms_get_the_full_search_in_dft():
    search = searched(ks(molecule("H 0 0 0; H 0 0 2.6; H 0 2.9 0", spin=1), "b3lyp"))
    assert not search.has_few_minima and search.starts >= 5

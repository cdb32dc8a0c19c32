"""The four rules for the state in which a run ends, for the mixer and for accelerate."""

import numpy as np
import pytest
from helpers import ROUTES, capture_log, count_builds, ks, molecule, solve
from pyscf import dft, scf
from scipy.spatial.transform import Rotation

from pyscf_crop import CROPDIIS, accelerate, enable, solutions
from pyscf_crop.benchmark.cases import suite
from pyscf_crop.benchmark.studies import related
from pyscf_crop.states.equivalent_atoms import EquivalentAtoms
from pyscf_crop.states.rules import is_artefact, may_have_open_d_or_f_shell

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])
NO2 = "N 0 0 0; O 0 1.1 .46; O 0 -1.1 .46"


def diatomic(a, b, length, basis="6-31g", **options):
    return molecule(f"{a} 0 0 0; {b} 0 0 {length}", basis, **options)


def water_cation(angle):
    y, z = np.sin(np.radians(angle / 2)), np.cos(np.radians(angle / 2))
    return molecule(f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}", charge=1, spin=1)


def same(energy, tolerance=1e-7):
    return pytest.approx(energy, abs=tolerance, rel=0)


@both_routes
@pytest.mark.parametrize("start", ["dm0", "checkpoint", "orbitals"])
def test_a_saddle_point_that_is_given_is_kept_at_another_geometry(route, start, tmp_path):
    given = scf.UHF(diatomic("N", "N", 1.45)).run(chkfile=str(tmp_path / "chk"), init_guess_breaksym=0)
    dm = given.make_rdm1() + 1e-3 * np.array([1, -1])[:, None, None] * np.diag(np.linspace(-1, 1, 18))
    expected, mf = (
        scf.UHF(diatomic("N", "N", 1.5)).kernel(dm),
        ROUTES[route](scf.UHF(diatomic("N", "N", 1.5))),
    )
    if start == "checkpoint":
        mf.set(chkfile=given.chkfile, init_guess="chk")
    if start == "orbitals":
        mf.set(mo_coeff=given.mo_coeff, mo_occ=given.mo_occ)
    builds = count_builds(mf)
    assert mf.kernel(dm if start == "dm0" else None) == same(expected) and len(builds) <= 4
    assert accelerate(scf.UHF(mf.mol), stable=True).kernel(dm) < expected - 0.05


@both_routes
@pytest.mark.slow
def test_a_scanner_keeps_the_state_that_it_was_given(route):
    ground = solve(scf.UHF(water_cation(104)))
    occupations = np.array(ground.mo_occ)
    occupations[1, [2, 4]] = 0, 1
    dm = scf.UHF(ground.mol).run(ground.make_rdm1(ground.mo_coeff, occupations)).make_rdm1()
    curves = []
    for prepare in (lambda mf: mf, ROUTES[route]):
        scanner = prepare(scf.UHF(ground.mol).set(chkfile=None)).run(dm).as_scanner()
        curves.append([scanner(water_cation(angle)) for angle in range(104, 70, -4)])
    assert curves[0][0] > ground.e_tot + 0.1 and curves[1] == same(curves[0], 1e-6)


@both_routes
def test_where_diis_would_not_converge_a_given_start_goes_to_a_minimum(route):
    def make():
        return ks(diatomic("O", "O", 1.21), "lda")

    mf = ROUTES[route](make())
    log, dm = capture_log(mf, 3), make().get_init_guess()
    assert not make().run(dm).converged
    assert mf.kernel(dm) == same(solve(accelerate(make())).e_tot, 1e-3) and mf.converged
    assert "DIIS would not converge" in log.getvalue()


@pytest.mark.parametrize("set_up", [ROUTES["instance"], accelerate, lambda mf: mf.set(DIIS=CROPDIIS)])
def test_continuing_a_run_keeps_its_aim(set_up):
    mf = solve(set_up(scf.UHF(diatomic("H", "H", 0.74))))
    scanner = mf.as_scanner()
    scanner(diatomic("H", "H", 0.8))
    assert scanner(diatomic("H", "H", 3)) < -0.996
    held = set_up(scf.UHF(mf.mol)).run(solve(scf.UHF(diatomic("H", "H", 0.8))).make_rdm1()).as_scanner()
    assert held(diatomic("H", "H", 3)) == same(solve(scf.RHF(diatomic("H", "H", 3))).e_tot)


def test_a_frame_that_never_calls_the_mixer_does_not_end_the_aim():
    scanner = solve(scf.UHF(diatomic("H", "H", 0.74)), CROPDIIS()).as_scanner()
    scanner(scanner.mol)
    assert scanner.cycles == 1 and scanner(diatomic("H", "H", 3)) < -0.996


@both_routes
@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.UHF(diatomic("H", "H", 3)),
        lambda: scf.UHF(diatomic("Li", "Li", 2.67)),
        lambda: scf.UHF(diatomic("N", "N", 1.5)),
        lambda: ks(diatomic("Li", "H", 4), "pbe0", dft.UKS),
    ],
)
@pytest.mark.slow
def test_from_pyscfs_guess_a_saddle_point_is_left_in_silence(route, make):
    mf, closed = ROUTES[route](make()), solve(make(), init_guess_breaksym=0).e_tot
    log = capture_log(mf, 2)
    assert solve(mf).e_tot == same(solve(accelerate(make(), stable=True)).e_tot, 1e-6) and not log.getvalue()
    assert mf.e_tot < closed - 1e-3
    assert solve(ROUTES[route](make()), init_guess_breaksym=False).e_tot == same(closed)


@both_routes
@pytest.mark.parametrize("spin", [1, -1])
def test_a_smeared_open_shell_does_not_end_with_equal_spins(route, spin):
    def make():
        return scf.addons.smearing(scf.UHF(molecule("Li", spin=spin)), sigma=0.01)

    mf, whole = solve(ROUTES[route](make())), solve(scf.UHF(molecule("Li", spin=spin)))
    assert mf.e_free == same(whole.e_tot, 1e-3) and np.subtract(*mf.mo_occ.sum(axis=1)) == same(spin, 0.01)
    assert solve(accelerate(make(), follow_diis=True)).e_free > mf.e_free + 0.02


@both_routes
@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.UHF(diatomic("N", "N", 1.2, charge=1, spin=1)),
        lambda: scf.UHF(diatomic("O", "O", 1.12, charge=1, spin=1, cart=True)),
        lambda: scf.UHF(molecule(NO2, spin=1)),
        lambda: scf.UHF(molecule(NO2.replace("-1.1", "-1.105"), spin=1)),
        lambda: scf.RHF(diatomic("N", "N", 2)),
    ],
)
@pytest.mark.slow
def test_an_artefact_is_named_but_not_taken(route, make):
    mf, usual = ROUTES[route](make()), solve(make())
    builds, log = count_builds(mf), capture_log(mf, 3)
    assert solve(mf).e_tot == same(usual.e_tot) and "saddle" not in log.getvalue()
    assert "makes equivalent atoms unequal" in log.getvalue() and f"in {len(builds)} real" in log.getvalue()
    assert solve(accelerate(make(), stable=True)).e_tot < usual.e_tot - 1e-3


@pytest.mark.slow
def test_a_way_down_across_a_wide_gap_is_found_wherever_the_molecule_lies():
    """Its rotation is not among the smallest gaps, but the attraction of electron and hole makes it soft."""
    for shift in np.arange(6) * 0.37:
        mol = molecule(NO2, spin=1)
        mf = accelerate(scf.UHF(mol.set_geom_(mol.atom_coords("Angstrom") + np.array([0, 0, shift]))))
        log = capture_log(mf, 3)
        assert solve(mf).converged and "makes equivalent atoms unequal" in log.getvalue()


@both_routes
@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "direction"),
    [
        (lambda: scf.UHF(molecule(NO2, spin=1)), [0, 1, 0]),
        (lambda: scf.RHF(diatomic("N", "N", 2)), [2 / 7, 3 / 7, 6 / 7]),
    ],
)
def test_a_weak_field_does_not_lead_to_the_artefact(route, make, direction):
    def energy(prepare):
        mf = prepare(make())
        h1e = mf.get_hcore() + 1e-3 * np.tensordot(direction, mf.mol.intor("int1e_r"), 1)
        return solve(mf, get_hcore=lambda *_: h1e).e_tot

    assert energy(ROUTES[route]) == same(energy(lambda mf: mf))


@pytest.mark.parametrize(("atom", "spin", "charge"), [("O", 2, 0), ("N", 1, 1)])
@pytest.mark.slow
def test_broken_bonds_gain_although_their_atoms_could_differ(atom, spin, charge):
    mol = diatomic(atom, atom, 2, spin=spin, charge=charge)
    assert solve(accelerate(scf.UHF(mol))).e_tot < solve(scf.UHF(mol)).e_tot - 0.2


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize(
    ("atoms", "operations"),
    [
        ("O 0 0 0; H 0 .757 .587; H 0 -.757 .587", 2),
        ("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", 23),
        ("H 0 0 0; H 0 0 .74; ghost-He 0 8 0", 1),
        ("O 0 0 0; H 0 .757 .587; H 0 -.85 .587", 0),
    ],
)
def test_the_operations_leave_a_symmetric_density_as_it_is(atoms, operations, cart):
    mol = molecule(atoms, "6-31g*", cart=cart)
    mol.set_geom_(Rotation.from_rotvec([0.3, 0.5, -0.8]).apply(mol.atom_coords("Angstrom")))
    dm, equivalent = (
        solve(scf.RHF(mol)).make_rdm1()[None, None],
        EquivalentAtoms(mol, mol.intor("int1e_ovlp")),
    )
    assert bool(equivalent) == bool(operations)
    if operations:
        symmetric = equivalent.asymmetries(dm)
        assert len(symmetric) == operations and symmetric.max() < 1e-4
        hydrogen = mol.search_ao_label("H 1s")[0]
        dm[0, 0, hydrogen, hydrogen] += 0.3
        assert is_artefact(equivalent.asymmetries(dm), symmetric)


def test_open_d_and_f_shells_are_exempt():
    found = [
        may_have_open_d_or_f_shell(diatomic(name, name, 2.5, "sto-3g")) for name in ("Ca", "Ti", "Cu", "Zn")
    ]
    assert found == [False, True, True, False]


@pytest.mark.parametrize("job", ["Cr-O 1.62 0 4 UHF", "N-N 1.5 0 0 UHF", "O-O 1.12 1 1 UHF"])
@pytest.mark.slow
def test_related_jobs_agree(job):
    differences = related.RelatedJobs(job).differences("accelerate")
    assert len(differences) == 6 and all(abs(value) < related.AGREE for value in differences.values())


@both_routes
@pytest.mark.slow
def test_a_scan_parts_the_spins_without_a_step(route):
    lengths = np.arange(1.6, 3.5, 0.3)
    scanner = ROUTES[route](scf.UHF(diatomic("Li", "H", 1.6)).set(chkfile=None)).as_scanner()
    expected = [solve(accelerate(scf.UHF(diatomic("Li", "H", r)), stable=True)).e_tot for r in lengths]
    assert [scanner(diatomic("Li", "H", r)) for r in lengths] == same(expected, 1e-3)


@pytest.mark.parametrize("lowest", [False, True])
@pytest.mark.slow
def test_the_record_and_the_log_say_where_the_state_has_changed(lowest, monkeypatch):
    """As a rectangle of four hydrogen atoms is narrowed, its bonds change sides."""
    monkeypatch.setattr("pyscf_crop.states.exploration.WIDE", 4)
    mols = [molecule(f"H 0 0 0; H 0 0 1; H 0 {y} 0; H 0 {y} 1") for y in (1.25, 1.15, 1.05, 0.9, 0.8)]
    scanner = scf.RHF(mols[0]).set(diis=CROPDIIS(lowest=lowest), chkfile=None).as_scanner()
    log, changed = (
        capture_log(scanner, 2),
        [scanner(mol) and scanner.diis.record.state_changed for mol in mols],
    )
    assert changed == [False, False, False, True, False]
    assert "at geometry 4 (H 0.000 0.000 0.000; " in log.getvalue()
    assert ("lowest=True" in log.getvalue()) == (not lowest)


@pytest.mark.parametrize("route", ["instance", "accelerate", "switch"])
def test_the_option_for_the_solution_of_diis(route):
    mf, plain = scf.UHF(diatomic("N", "N", 1.5)), solve(scf.UHF(diatomic("N", "N", 1.5)))
    builds = count_builds(mf)
    if route == "switch":
        with enable(follow_diis=True):
            solve(mf)
    else:
        solve(
            mf.set(diis=CROPDIIS(follow_diis=True))
            if route == "instance"
            else accelerate(mf, follow_diis=True)
        )
    assert mf.e_tot == same(plain.e_tot) and len(builds) <= 4 < plain.cycles


@pytest.mark.parametrize("name", ["h8_c_uhf", "h7_i_rohf", "sio_2_rohf"])
@pytest.mark.slow
def test_both_wide_searches_match_fifty_random_starts(name):
    (case,) = (case for case in suite("landscapes") if case.name == name)
    energy = accelerate(case.build(), lowest=True).kernel()
    assert energy < case.lowest_known_energy + 1e-5 and solutions(case.build(), window=0)[0].energy == same(
        energy
    )


@pytest.mark.slow
def test_without_a_grid_states_two_millihartree_apart_are_told_apart():
    case = next(case for case in suite("hard") if case.name == "h2o_stretched_core_guess")
    assert solve(accelerate(case.build(), lowest=True)).e_tot < case.lowest_known_energy + 1e-3

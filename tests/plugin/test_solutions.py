"""lowest=True, solutions and flip_spin."""

import numpy as np
import pytest
from helpers import ROUTES, capture_log, cation, cell, hubbard, ks, molecule, solve
from pyscf import dft, mcscf, scf
from pyscf.pbc import dft as pbc_dft

from pyscf_crop import accelerate, enable, flip_spin, solutions, stability
from pyscf_crop.plugin.solutions import Collection
from pyscf_crop.scf.solution.survey import Survey
from pyscf_crop.states import exploration

CHAIN = "; ".join(f"H{i + 1} 0 0 {2.0 * i}" for i in range(4))


def spins(mf):
    populations = np.einsum("ij,ji->i", np.subtract(*mf.make_rdm1()), mf.get_ovlp())
    return np.array([populations[start:stop].sum() for *_, start, stop in mf.mol.aoslice_by_atom()])


def in_solvent(mf):
    mf = mf.PCM()
    mf.with_solvent.lebedev_order = 7
    return mf


def chain(method=scf.UHF, **options):
    return method(molecule(CHAIN, **options)).set(chkfile=None)


@pytest.mark.parametrize(
    ("make", "energy"),
    [
        (lambda: scf.UHF(molecule("C 0 0 0; F 0 0 4", "cc-pvdz", spin=1)), -137.061955),
        (lambda: scf.ROHF(molecule("C 0 0 0; N 0 0 1.9", "def2-svp", spin=1)), -91.8472),
        (lambda: scf.UHF(molecule("O 0 0 0; O 0 1.089 .667; O 0 -1.089 .667")), -224.2326),
        (lambda: scf.RHF(molecule("C 0 0 0; C 0 0 1.24")), -75.3642),
    ],
)
@pytest.mark.slow
def test_the_lowest_solution_is_reached_and_is_stable(make, energy):
    mf = accelerate(make(), lowest=True)
    log = capture_log(mf, 3)
    assert solve(mf).converged and mf.e_tot < energy + 1e-3 and stability(mf).stable
    assert "No search can prove" in log.getvalue() and "is stable" in log.getvalue()


@pytest.mark.parametrize(
    "prepare",
    [
        lambda mf: mf,
        lambda mf: mf.density_fit(),
        in_solvent,
        lambda mf: ks(mf.mol, "pbe0", dft.UKS),
        lambda mf: mf.to_ghf(),
    ],
)
@pytest.mark.slow
def test_a_higher_minimum_is_left_for_the_lowest(prepare):
    """Up, up, down, down is a true minimum of this chain, and alternating spins lie lower."""
    higher, alternating = (flip_spin(solve(chain(spin=4)), atoms).make_rdm1() for atoms in ([2, 3], [1, 3]))
    if isinstance(prepare(chain()), scf.ghf.GHF):
        higher, alternating = (
            np.kron(np.diag([1, 0]), a) + np.kron(np.diag([0, 1]), b) for a, b in (higher, alternating)
        )
    expected = prepare(chain()).kernel(alternating)
    assert accelerate(prepare(chain())).kernel(higher) > expected + 1e-3
    assert accelerate(prepare(chain()), lowest=True).kernel(higher) < expected + 1e-7


@pytest.mark.slow
def test_the_point_group_and_irrep_nelec_are_kept_under_the_switch():
    def make():
        return scf.UHF(cation(symmetry=True)).set(irrep_nelec={"B1": (1, 1)})

    expected = solve(make()).e_tot
    with enable(lowest=True):
        mf = make()
        log = capture_log(mf, 3)
        assert (
            solve(mf).e_tot == pytest.approx(expected, abs=1e-7, rel=0) and "No search can" in log.getvalue()
        )


@pytest.mark.parametrize("options", [{}, {"U_idx": ["H 1s"], "U_val": [2.0]}])
@pytest.mark.slow
def test_the_spins_of_a_cell(options):
    crystal = cell(atom="H 0 0 0; H 0 0 2", a=np.diag([2.6, 2.6, 4]), mesh=[9, 9, 13])
    mf = (pbc_dft.KUKSpU if options else pbc_dft.KUKS)(crystal, crystal.make_kpts([1, 1, 1]), **options)
    paired = solve(accelerate(mf.set(init_guess_breaksym=0, conv_tol=1e-7))).e_tot
    assert solve(accelerate(mf, lowest=True)).converged and mf.e_tot < paired - 1e-3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: scf.addons.smearing(chain(), sigma=0.01), "fractional"),
        (lambda: scf.addons.frac_occ(chain()), "rule of your own"),
        (lambda: chain().newton(), "newton"),
        (lambda: hubbard(2), "response model"),
    ],
)
def test_what_is_not_covered_is_named(make, cause):
    for search in (solutions, lambda mf: accelerate(mf, lowest=True).run()):
        with pytest.raises(NotImplementedError, match=cause):
            search(make())


@pytest.mark.parametrize(
    ("name", "value"), [("window", -1), ("effort", "much"), ("seed", 0.5), ("progress", 1)]
)
def test_bad_options(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        solutions(chain(), **{name: value})


@pytest.mark.slow
def test_each_pattern_of_a_chain_counts_once_and_is_ready_for_use():
    mf = chain()
    before, found = dict(vars(mf)), solutions(mf)
    assert vars(mf).keys() == before.keys() and mf.mo_coeff is None and found.complete
    patterns = [tuple(np.sign(one.spin_populations * one.spin_populations[0])) for one in found if one.stable]
    assert patterns == [(1, -1, 1, -1), (1, -1, -1, 1), (1, 1, -1, -1)]
    for one in found:
        assert one.mf.converged and one.energy == pytest.approx(one.mf.energy_tot(), abs=1e-8, rel=0)
        assert one.spin_square == one.mf.spin_square()[0] and abs(one.spin_populations.sum()) < 1e-8
    assert found[0].mf.nuc_grad_method().kernel().shape == (4, 3) and found[0].mf.TDA().run().e[0] > 0
    assert mcscf.CASSCF(found[0].mf, 4, 4).kernel()[0] < found[0].energy
    assert len(repr(found).splitlines()) - 1 == found._repr_html_().count("<tr>") == len(found) + 1
    assert f"tried {found.starts} starts" in repr(found) and f"tried {found.starts}" in found._repr_html_()
    assert found.starts >= sum(one.times_met for one in found) and min(one.times_met for one in found[:3]) > 0
    assert [one.energy for one in solutions(mf, window=1e-3, seed=1)] == pytest.approx(
        [found[0].energy], abs=1e-8
    )


def test_an_interrupt_keeps_what_has_been_found(monkeypatch):
    add, calls = Collection._keep, []

    def interrupted(*args):
        if len(calls) == 2:
            raise KeyboardInterrupt
        calls.append(add(*args))

    monkeypatch.setattr(Collection, "_keep", interrupted)
    found = solutions(chain(), effort=0.3)
    assert len(found) >= 1 and not found.complete and "interrupted" in repr(found) and found[0].mf.converged


@pytest.mark.parametrize(
    "make",
    [
        lambda: chain(spin=4),
        lambda: chain(scf.ROHF, spin=4, symmetry=True),
        lambda: in_solvent(ks(molecule(CHAIN, spin=4), "pbe0").density_fit()),
    ],
)
@pytest.mark.parametrize(
    ("atoms", "signs"), [([1, "H4"], [1, -1, 1, -1]), ("h1", [-1, 1, 1, 1]), (range(3), [-1, -1, -1, 1])]
)
@pytest.mark.slow
def test_flip_spin_stays_in_its_state(make, atoms, signs):
    high = solve(make())
    energy, broken = high.e_tot, flip_spin(high, atoms)
    log = capture_log(broken, 2)
    assert broken.mol.spin == sum(signs) and solve(broken).converged and not log.getvalue()
    assert np.sign(spins(broken)).tolist() == signs and broken.e_tot < energy
    assert high.mol.spin == 4 and high.energy_tot() == pytest.approx(energy, abs=1e-8, rel=0)


def test_solutions_starts_from_the_present_orbitals():
    broken = flip_spin(solve(chain(spin=4)), [0, 1])  # the alternating pattern is lower
    found = solutions(broken, effort=0)
    assert [-1, -1, 1, 1] in [np.sign(one.spin_populations).tolist() for one in found]


def test_flip_spin_says_when_the_spins_pair_up():
    broken = flip_spin(solve(scf.UHF(molecule("H 0 0 0; H 0 0 .8", spin=2))), 0)
    log = capture_log(broken, 2)
    assert solve(broken).converged and "have not kept their spins" in log.getvalue()


@pytest.mark.parametrize(
    ("atoms", "error", "cause"),
    [
        (7, ValueError, "no atom 7"),
        ("Fe", ValueError, "no atom"),
        (0.5, TypeError, "index"),
        ("He", ValueError, "no spin"),
        ("H", ValueError, "every"),
        ([], ValueError, "no unpaired"),
    ],
)
def test_flip_spin_names_what_is_wrong(atoms, error, cause):
    with pytest.raises(error, match=cause):
        flip_spin(solve(scf.UHF(molecule("H 0 0 0; He 0 0 2; H 0 0 4", spin=2))), atoms)


@pytest.mark.slow
def test_a_predicted_guess_stays_on_the_curve():
    scanner = (
        accelerate(scf.UHF(molecule("C 0 0 0; F 0 0 1.3", "cc-pvdz", spin=1))).set(chkfile=None).as_scanner()
    )
    assert [scanner(f"C 0 0 0; F 0 0 {r:.2f}") for r in np.arange(1.3, 2.21, 0.1)][-1] < -137.064437 + 1e-3


@pytest.mark.parametrize("route", ["instance", "accelerate"])
def test_a_jump_is_announced_once_and_a_smooth_scan_never(route):
    """As a rectangle of four hydrogen atoms is narrowed, its bonds change sides."""
    scanner = ROUTES[route](scf.RHF(molecule("H 0 0 0; H 0 0 1", "sto-3g"))).set(chkfile=None).as_scanner()
    log, said = capture_log(scanner, 2), []
    for width in np.arange(1.45, 0.5, -0.1):
        scanner(molecule(f"H 0 0 0; H 0 0 1; H 0 {width} 0; H 0 {width} 1"))
        said.append(log.getvalue().count("state has jumped"))
    assert said[:5] == [0] * 5 and said[-1] == 1


@pytest.mark.slow
def test_a_scanner_searches_at_first_and_when_there_is_cause(monkeypatch):
    searches, search = [], Survey.explore
    monkeypatch.setattr(
        Survey, "explore", lambda *args, **kwargs: searches.append(1) or search(*args, **kwargs)
    )
    monkeypatch.setattr(exploration, "WIDE", 4)
    scanner, counts = accelerate(scf.RHF(molecule()), lowest=True).set(chkfile=None).as_scanner(), []
    for y in (0.757, 0.76, 0.765, 1.1):
        scanner(f"O 0 0 0.117; H 0 {y} -0.469; H 0 -0.757 -0.469")
        counts.append(len(searches))
    assert counts == [1, 1, 1, 2]

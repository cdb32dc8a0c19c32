"""Saddle points, the active space, excited roots and other CI solvers."""

import numpy as np
import pytest
from helpers import capture_log, molecule, solve
from pyscf import fci, mcscf, mrpt, scf

from pyscf_crop import accelerate, enable


def casscf(atom, basis, orbitals, electrons, **options):
    return mcscf.CASSCF(solve(scf.RHF(molecule(atom, basis, **options))), orbitals, electrons)


def logged(mc):
    log = capture_log(mc, 3)
    mc.kernel()
    return log.getvalue()


def test_a_poor_start_ends_at_a_minimum_and_the_log_names_what_has_left():
    mc = accelerate(casscf("F 0 0 0.917; H 0 0 0", "6-31g*", 4, 4))
    log = logged(mc)
    assert mc.converged and mc.e_tot < -100.0514746 + 1e-6
    assert "starting active space is 0.00" in log and "of the start (from 0; mostly" in log


def test_a_saddle_point_that_keeps_the_active_space_stays_unless_a_minimum_is_asked_for():
    """A pi orbital correlates the bond of H2 less than the antibonding orbital does."""

    def job():
        mc = casscf("H 0 0 0; H 0 0 .74", "cc-pvdz", 2, 2)
        return mc.set(mo_coeff=mc.sort_mo([1, 5]))

    kept, minimum = accelerate(job()), accelerate(job(), stable=True)
    assert "it is a saddle point" in logged(kept) and "left a saddle point" in logged(minimum)
    assert minimum.e_tot == pytest.approx(casscf("H 0 0 0; H 0 0 .74", "cc-pvdz", 2, 2).run().e_tot, abs=1e-6)
    assert kept.converged and kept.e_tot > minimum.e_tot + 0.01


def test_a_saddle_point_is_left_for_a_lower_solution_with_the_same_active_space():
    """As in allyl, the symmetric solution of this chain is a saddle point."""
    atom = "Li 0 0 0; Li 0 0 3.2; Li 0 0 -3.2"
    symmetric = casscf(atom, "sto-3g", 1, 1, spin=1, symmetry="D2h").run()
    mc = accelerate(casscf(atom, "sto-3g", 1, 1, spin=1)).set(mo_coeff=np.array(symmetric.mo_coeff))
    assert "left a saddle point" in logged(mc) and mc.e_tot < symmetric.e_tot - 1e-4


@pytest.mark.parametrize("ask", [lambda mc: mc.state_specific_(1), lambda mc: mc.state_average_((0, 1))])
def test_an_excited_root_is_that_of_pyscf(ask):
    def job():
        return ask(casscf("Li 0 0 0; H 0 0 1.6", "6-31g", 2, 2))

    ours, theirs = accelerate(job()).run(), job().run()
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6, rel=0)
    assert np.shape(ours.ci) == np.shape(theirs.ci) and "PySCF" not in str(ours.record)


@pytest.mark.parametrize("ask", [lambda mc: mc.state_specific_(1), lambda mc: mc.state_average_((0, 1))])
def test_a_root_is_followed_when_it_falls_below_another(ask):
    """In orbitals of its own, the singlet of methylene lies below the triplet."""
    atom = "C 0 0 0; H 0 .86 .7; H 0 -.86 .7"
    singlet = casscf(atom, "6-31g", 2, 2).fix_spin_(ss=0).run()
    mc = accelerate(ask(casscf(atom, "6-31g", 2, 2)))
    assert "began as root 1 is now root 0" in logged(mc)
    assert mc.converged and mc.e_tot == pytest.approx(singlet.e_tot, abs=1e-6, rel=0)
    assert mc.fcisolver.spin_square(mc.ci, 2, 2)[0] == pytest.approx(0, abs=1e-6)
    assert mc.run().e_tot == pytest.approx(singlet.e_tot, abs=1e-6, rel=0)


def test_one_of_two_degenerate_roots():
    mf = solve(scf.ROHF(molecule("N 0 0 0; H 0 0 1.04", spin=2)))
    mc = accelerate(mcscf.CASSCF(mf, 4, (2, 2)).state_specific_(1)).run()
    assert mc.converged and len(mc.record) <= 2 and "PySCF" not in str(mc.record)
    assert mc.e_tot == pytest.approx(mc.casci(mc.mo_coeff, mc.ci, mc.ao2mo())[0], abs=1e-6, rel=0)


def test_the_highest_root_of_a_space():
    mc = accelerate(casscf("H 0 0 0; H 0 0 2", "6-31g", 2, 2).state_specific_(3)).run()
    assert mc.converged and mc.e_tot == pytest.approx(
        casscf("H 0 0 0; H 0 0 2", "6-31g", 2, 2).state_specific_(3).kernel()[0], abs=1e-6
    )


class OpaqueSolver:
    """It has only what PySCF's two-step solver needs, and keeps its wave function to itself, as in DMRG."""

    def __init__(self):
        self.solver, self.restarts = fci.direct_spin1.FCI().set(verbose=0), []

    def kernel(self, h1, h2, norb, nelec, ci0=None, ecore=0, **_):
        self.restarts.append(ci0)
        return self.solver.kernel(h1, h2, norb, nelec, ecore=ecore)[0], "a name"

    def make_rdm12(self, _, norb, nelec):
        return self.solver.make_rdm12(self.solver.ci, norb, nelec)


def test_a_solver_needs_only_a_kernel_and_density_matrices():
    mc = accelerate(casscf("N 0 0 0; N 0 0 1.5", "6-31g", 6, 6)).run(fcisolver=OpaqueSolver())
    assert mc.converged and mc.ci == "a name" and "PySCF" not in str(mc.record)
    assert mc.e_tot == pytest.approx(
        accelerate(casscf("N 0 0 0; N 0 0 1.5", "6-31g", 6, 6)).kernel()[0], abs=1e-7
    )
    assert mc.fcisolver.restarts[:2] == [None, False] and mc.fcisolver.restarts[-1] is True
    assert len(mc.fcisolver.restarts) <= 9


@pytest.mark.parametrize("internal_rotation", [False, True])
def test_selected_ci(internal_rotation):
    def job():
        mc = casscf("N 0 0 0; N 0 0 1.5", "6-31g", 6, 6)
        return mc.set(fcisolver=fci.SCI(mc.mol), internal_rotation=internal_rotation)

    ours = accelerate(job()).run()
    assert ours.converged and "PySCF" not in str(ours.record)
    assert ours.e_tot == pytest.approx(job().mc2step()[0], abs=1e-6, rel=0)


@pytest.mark.parametrize("symmetry", [False, True])
def test_a_curve_is_the_same_in_both_directions(symmetry):
    def curve(lengths):
        scanner = accelerate(
            casscf(f"N 0 0 0; N 0 0 {lengths[0]}", "6-31g", 6, 6, symmetry=symmetry)
        ).as_scanner()
        for length in lengths:
            yield scanner(f"N 0 0 0; N 0 0 {length}")
            assert scanner.converged and len(scanner.record) <= 2 and not scanner.record.state_changed

    lengths = [1.2, 1.3, 1.4, 1.5]
    forward = list(curve(lengths))
    assert forward == pytest.approx(list(curve(lengths[::-1]))[::-1], abs=2e-7, rel=0)
    assert forward[-1] == pytest.approx(
        casscf("N 0 0 0; N 0 0 1.5", "6-31g", 6, 6).kernel()[0], abs=2e-7, rel=0
    )


def test_a_scanner_says_when_the_active_space_changes(capsys):
    mc = casscf("H 0 0 0; H 0 0 .74", "cc-pvdz", 2, 2)
    scanner = accelerate(mc.set(mo_coeff=mc.sort_mo([1, 5]))).as_scanner()
    scanner(mc.mol)
    accelerate(scanner, stable=True).set(verbose=2)("H 0 0 0; H 0 0 .76")
    assert scanner.record.state_changed and "active space has changed" in capsys.readouterr().err


@pytest.mark.slow
def test_pair_density_functional_theory_under_the_switch():
    from pyscf import mcpdft

    def job():
        mf = solve(scf.RHF(molecule("Li 0 0 0; H 0 0 1.6")))
        return mcpdft.CASSCF(mf, "tPBE", 2, 2, grids_level=0).run(conv_tol=1e-10)

    with enable():
        ours = job()
    assert ours.record and ours.e_tot == pytest.approx(job().e_tot, abs=2e-6, rel=0)


@pytest.mark.slow
def test_what_comes_after_gives_pyscfs_numbers():
    def job():
        return casscf("Li 0 0 0; H 0 0 1.6", "6-31g", 2, 2).set(conv_tol=1e-10)

    def results(prepare):
        single, average = prepare(job()).run(), prepare(job().fix_spin_(ss=0).state_average_()).run()
        coupling = abs(average.nac_method().kernel(state=(0, 1)))
        gradients = single.Gradients().kernel(), average.Gradients().kernel(state=1)
        return np.concatenate([*gradients, coupling, [[mrpt.NEVPT(single).kernel()] * 3]])

    assert results(accelerate) == pytest.approx(results(lambda mc: mc), abs=1e-4)

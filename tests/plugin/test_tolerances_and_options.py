"""A tolerance or an option that the user has set keeps its meaning."""

import numpy as np
import pytest
from helpers import ROUTES, capture_log, direct, energies, ks, molecule, solve
from pyscf import cc, scf

from pyscf_crop import accelerate, enable, stability

both_routes = pytest.mark.parametrize("route", ["instance", "accelerate"])
OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"


def in_pcm(mf, **options):
    mf = mf.PCM(**options)
    mf.with_solvent.lebedev_order = 11
    return mf


@both_routes
@pytest.mark.parametrize("make", [lambda: ks(molecule(), "b3lyp"), lambda: scf.UHF(molecule(spin=2))])
def test_conv_tol_holds_under_a_loose_gradient_test(route, make):
    exact = solve(make(), conv_tol=1e-12).e_tot
    mf = solve(ROUTES[route](make()), conv_tol=1e-10, conv_tol_grad=1.0)
    assert mf.converged and mf.e_tot == pytest.approx(exact, abs=2e-10, rel=0)


@both_routes
@pytest.mark.slow
def test_conv_tol_holds_in_a_frozen_solvent(route):
    mol = molecule("Li 0 0 0; F 0 0 1.8", "6-31+g")
    dm = solve(scf.RHF(mol)).make_rdm1()
    exact = solve(in_pcm(scf.RHF(mol), dm=dm), conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=100).e_tot
    mf = solve(ROUTES[route](in_pcm(direct(scf.RHF(mol)), dm=dm)))
    assert mf.converged and mf.e_tot == pytest.approx(exact, abs=5e-9, rel=0)


@pytest.mark.parametrize("guess", [lambda mf: None, lambda mf: mf.make_rdm1()], ids=["orbitals", "dm0"])
@pytest.mark.slow
def test_a_continued_run_with_a_level_shift_still_seeks_the_minimum(guess):
    mf = solve(accelerate(scf.UHF(molecule(OZONE)), stable=True), level_shift=0.2, max_cycle=1)
    assert mf.set(max_cycle=50).kernel(guess(mf)) == pytest.approx(-224.233, abs=0.01)


def test_occupations_that_the_user_has_changed_since_are_held_by_a_level_shift():
    ends = []
    for prepare in (lambda mf: mf, accelerate):
        mf = solve(prepare(scf.UHF(molecule())))
        mf.mo_occ[0][[2, 5]] = 0, 1
        ends.append(solve(mf, level_shift=0.7, conv_check=False).e_tot)
    assert ends[0] > -75.6 and ends[1] == pytest.approx(ends[0], abs=1e-7, rel=0)


def test_a_second_accelerate_keeps_the_options_that_it_does_not_name():
    def stretched(**options):
        mf = scf.UHF(molecule("H 0 0 0; H 0 0 2.5")).set(init_guess_breaksym=False)
        return solve(accelerate(accelerate(mf, stable=True), **options)).spin_square()[0]

    assert stretched() > 0.9 and stretched(early_stop=False) > 0.9 and stretched(stable=False) < 0.1


def test_coupled_cluster_keeps_the_users_diis_space():
    mf = solve(scf.RHF(molecule(basis="sto-3g")))
    assert accelerate(cc.CCSD(mf).set(diis_space=12)).diis.space == 12
    assert accelerate(cc.CCSD(mf)).diis.space == 4


@pytest.mark.slow
def test_a_solvent_makes_small_builds_worth_a_model():
    assert len(energies(accelerate(in_pcm(scf.RHF(molecule()))))) <= 4


@pytest.mark.slow
def test_the_model_of_a_hessian_has_the_solvent():
    hessian = solve(accelerate(in_pcm(scf.RHF(molecule(basis="sto-3g"))))).Hessian()
    log = capture_log(hessian, 4)
    found = hessian.kernel()
    assert "reaction field" in log.getvalue() and "lacks" not in log.getvalue()
    assert np.allclose(found, hessian.undo_accelerate().kernel(), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("cycles", "bound", "words"), [(8, 1e-16, "not converging"), (1, None, "max_cycle")])
def test_a_short_failed_run_is_diagnosed(cycles, bound, words):
    mf = accelerate(ks(molecule()))
    log = capture_log(mf, 2)
    assert not solve(mf, max_cycle=cycles, conv_tol_grad=bound).converged and words in log.getvalue()


@both_routes
def test_a_run_that_converges_in_its_last_cycle_gets_no_complaint(route):
    cycles, mf = len(energies(ROUTES[route](ks(molecule())))), ROUTES[route](ks(molecule()))
    log = capture_log(mf, 2)
    assert solve(mf, max_cycle=cycles).converged and not log.getvalue()


def test_the_record_is_there_under_the_switch():
    with enable():
        mf = solve(ks(molecule()))
        first = mf.diis.record
        assert first and len(energies(mf, mo_coeff=None)) == len(first) and mf.diis.record is not first
    assert mf.diis is True


def test_a_verdict_prints_in_one_line():
    assert "\n" not in str(stability(solve(scf.RHF(molecule()))))

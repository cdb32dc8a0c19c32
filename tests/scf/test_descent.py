"""No step runs away, the lowest point is kept, and a misleading model is not followed."""

import numpy as np
import pytest
from helpers import ROUTES, capture_log, cation, energies, hubbard, ks, molecule, solve
from pyscf import scf

from pyscf_crop import CROPDIIS, accelerate
from pyscf_crop.mixing.progress import Progress
from pyscf_crop.mixing.trust import USUAL
from pyscf_crop.model.response import ResponseModel


def largest_rise(values):
    return (values - np.minimum.accumulate(values)).max()


def model_steps(mf):
    return sum(cycle.model_steps for cycle in mf.diis.record)


@pytest.mark.parametrize("route", ["instance", "accelerate"])
@pytest.mark.parametrize(
    ("xc", "energy"), [("scan", -7.4791767), ("m062x", -7.4809213), ("tpss", -7.4880628)]
)
@pytest.mark.slow
def test_lithium_under_a_rough_functional(route, xc, energy):
    mf = ROUTES[route](molecule("Li", "cc-pvdz", spin=1).UKS(xc=xc))
    assert largest_rise(energies(mf)) < 0.1 and model_steps(mf) < 400
    assert mf.converged and mf.e_tot == pytest.approx(energy, abs=2e-7)


@pytest.mark.parametrize("factor", [-5, -30])
@pytest.mark.parametrize("make", [lambda: ks(molecule()), lambda: scf.UHF(cation())])
@pytest.mark.slow
def test_a_model_with_false_minima_costs_a_few_builds_and_no_leap(monkeypatch, factor, make):
    about = ResponseModel.about

    def wrong(model, reference):
        right = about(model, reference)
        return lambda dm: factor * right(dm)

    guess = solve(make(), conv_tol=1e-3).make_rdm1()
    plain = energies(make(), init_guess=guess)
    monkeypatch.setattr(ResponseModel, "about", wrong)
    mf = accelerate(make())
    found = energies(mf, init_guess=guess)
    assert mf.converged and found[-1] == pytest.approx(plain[-1], abs=1e-8, rel=0)
    assert found.max() < plain[-1] + 5 * USUAL and len(found) <= len(plain) + 4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_the_loop_gets_the_density_that_was_meant(route):
    mf, misses = ROUTES[route](ks(molecule("N 0 0 0; O 0 0 1.5", spin=1), "lda,vwn")), []

    def compare(scope):
        run = mf.diis.run_of(mf)
        if run and run.step:
            misses.append(run.system.distance(run.system.blocks(scope["dm"]), run.step.point.dm))

    solve(mf, init_guess="1e", level_shift=0.2, max_cycle=8, callback=compare)
    assert misses and max(misses) < 1e-7


@pytest.mark.parametrize("set_up", [lambda mf: mf, scf.addons.frac_occ])
def test_a_model_that_has_led_to_a_stall_is_dropped(monkeypatch, set_up):
    stalls = iter([False, True])
    monkeypatch.setattr(Progress, "has_stalled", lambda *_: next(stalls, False))
    mf = solve(set_up(scf.ROHF(cation())).set(diis=CROPDIIS()))
    steps = [cycle.model_steps for cycle in mf.diis.record]
    assert mf.converged and steps[0] and len(steps) > 1 and not any(steps[1:])


def test_a_stall_keeps_the_lowest_point(monkeypatch):
    monkeypatch.setattr(Progress, "has_stalled", lambda *_: True)
    mf, centres = ks(molecule("Li 0 0 0; F 0 0 4")).set(diis=CROPDIIS(precondition=False)), []

    def note(_):
        if run := mf.diis.run_of(mf):
            centres.append(run.algorithm.region.centre.energy)

    mf.run(max_cycle=6, callback=note)
    assert any("stagnation" in cycle.safeguard for cycle in mf.diis.record)
    assert centres == sorted(centres, reverse=True) and len(set(centres)) < len(centres)


def test_a_changed_functional_is_followed():
    mf = ks(molecule(), "pbe").set(diis=CROPDIIS())
    solve(mf, callback=lambda scope: scope["cycle"] == 1 and mf.set(xc="lda,vwn"))
    assert mf.converged and mf.e_tot == pytest.approx(solve(ks(molecule(), "lda,vwn")).e_tot, abs=1e-8, rel=0)


def test_quick_builds_get_no_model_while_mixing_converges():
    mf = accelerate(scf.RHF(molecule()))
    log = capture_log(mf, 4)
    assert len(energies(mf)) <= len(energies(scf.RHF(molecule()))) and mf.converged
    assert not model_steps(mf) and "response model" not in log.getvalue()


def test_quick_builds_get_the_model_when_a_step_fails():
    mf = solve(accelerate(scf.RHF(molecule("O 0 0 0; H 0 1.5 1.2; H 0 -1.5 1.2"))), init_guess="1e")
    assert mf.converged and model_steps(mf)


def test_a_model_hamiltonian_takes_mixing_steps():
    mf, steps = hubbard(0.5).set(diis=CROPDIIS()), []
    solve(mf, callback=lambda _: steps.append((run := mf.diis.run_of(mf)) and run.step))
    assert mf.converged and not any(steps)

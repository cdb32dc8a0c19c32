"""The lower level on its own: the trust region, the rule for soft rotations, and the local solvers."""

from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROUTES, cation, energies, ks, molecule, on_surface, skip_on_old_pyscf, solve
from pyscf import scf

from pyscf_crop import accelerate
from pyscf_crop.mixing.problem import Problem
from pyscf_crop.mixing.rotations import Orbitals
from pyscf_crop.mixing.trust import USUAL, TrustRegion
from pyscf_crop.model.paths import follow
from pyscf_crop.model.surface import Surface
from pyscf_crop.scf.solve.descent import Descent
from pyscf_crop.scf.solve.steps.minimum import minimum_step


@pytest.mark.parametrize("make", [lambda: scf.RHF(molecule()), lambda: scf.UHF(cation())])
def test_the_size_of_a_rotation_is_its_cost_in_orbital_energy(make):
    surface, fill = on_surface(solve(make()))
    orbitals, pair = Orbitals(surface.system, surface.centre), (0, 0, 5, 4)
    region = TrustRegion.about(surface.system, fill.problem, surface.centre)
    assert region.size(orbitals.turned(pair, 0.1)) == pytest.approx(orbitals.gaps[pair] * np.sin(0.1) ** 2)


@pytest.mark.parametrize(
    ("ratio", "factor", "moves"), [(1, 4, True), (0.5, 1, True), (0.1, 1 / 16, True), (-1, 1 / 16, False)]
)
def test_the_ratio_sets_the_radius(ratio, factor, moves):
    surface, fill = on_surface(solve(scf.RHF(molecule())))
    dm = Orbitals(surface.system, surface.centre).turned((0, 0, 5, 4), 0.05)
    region = TrustRegion.about(surface.system, fill.problem, replace(surface.centre, energy=0.0))
    region, point = replace(region, radius=region.size(dm)), replace(surface(dm), energy=-1e-3 * ratio)
    after = region.judged(fill.problem, point, predicted=-1e-3)
    assert after.radius == pytest.approx(factor * region.radius) and (after.centre is point) == moves
    assert replace(region, radius=10.0).judged(fill.problem, point, -1e-3).radius <= USUAL


@pytest.mark.parametrize(
    "make", [lambda: ks(molecule()), lambda: scf.ROHF(cation()), lambda: scf.GHF(cation())]
)
@pytest.mark.parametrize("radius", [1e-6, 1e-4, 1.0])
def test_a_step_goes_down_within_the_radius_and_changes_nothing(make, radius):
    surface, fill = on_surface(solve(make(), max_cycle=2))
    region = TrustRegion.about(surface.system, fill.problem, surface.centre, radius)
    before, step = deepcopy(region.centre), minimum_step(surface, region, fill)
    assert step.predicted < 0 and region.size(step.point.dm) <= radius and step.solved == (radius == 1)
    assert np.array_equal(before.dm, region.centre.dm) and np.array_equal(before.fock, region.centre.fock)
    assert minimum_step(surface, region, fill).predicted == pytest.approx(step.predicted, rel=1e-4)


def test_a_step_keeps_a_hole():
    mf = solve(scf.UHF(cation()))
    mf.mo_occ[1][[0, 4]] = 0, 1  # the hole is now in the core, which has another symmetry
    surface, fill = on_surface(mf)
    step = minimum_step(surface, TrustRegion.about(surface.system, fill.problem, surface.centre, 1e-3), fill)
    assert not step.aufbau and surface.system.distance(fill(step.point)[0], step.point.dm) < 1e-8


@pytest.mark.parametrize(("torque", "ends_at"), [(1e-5, 1), (2e-3, 3)])
def test_a_soft_rotation_is_followed_only_if_its_gradient_matters(torque, ends_at):
    """The first step removes the stiff part of the residual. The rest goes only in a long rotation."""
    points = [SimpleNamespace(norm=norm) for norm in (1e-2, torque, torque, 0.0)]
    path = zip(points[1:], (0.02, 0.5, 0.5), strict=True)
    point, solved = follow(path, points[0], Problem(tolerance=3e-5), accuracy=1e-4)
    assert solved and point is points[ends_at]


def in_weak_field(mf):
    h1e = mf.get_hcore() + np.tensordot([1e-3, 2e-3, 3e-3], mf.mol.intor("int1e_r"), 1)
    return mf.set(get_hcore=lambda *_: h1e)


@pytest.mark.parametrize("route", ["instance", "accelerate"])
@pytest.mark.parametrize(
    ("atoms", "prepare"),
    [("F 0 0 0; ghost-F .95 -.74 -2.37; ghost-H 1.01 -1.42 -2.75", lambda mf: mf), ("F", in_weak_field)],
)
@pytest.mark.slow
def test_an_open_shell_that_is_almost_free_to_turn(route, atoms, prepare):
    if "ghost" in atoms:
        skip_on_old_pyscf("has another guess among ghost atoms, from which this takes 14 cycles")
    mf = prepare(molecule(atoms, spin=1).UKS(xc="pbe0"))
    mf.grids.level = 2 if "ghost" in atoms else 3
    assert solve(ROUTES[route](mf), max_cycle=6).converged


@pytest.mark.parametrize(
    "make", [lambda: ks(molecule(), "m06l"), lambda: scf.UHF(molecule("Ti", "3-21g", spin=2))]
)
@pytest.mark.slow
def test_asking_for_the_remaining_gain_changes_no_later_step(make, monkeypatch):
    expected, last_step, asked = energies(accelerate(make(), early_stop=False)), Descent.last_step, []
    monkeypatch.setattr(Descent, "last_step", lambda *args: asked.append(last_step(*args)))
    found = energies(accelerate(make()))
    assert asked and np.allclose(found, expected, rtol=0, atol=1e-9)


def test_a_surface_whose_model_has_moved_on_raises():
    surface, _ = on_surface(solve(scf.RHF(molecule())))
    surface(surface.centre.dm)
    Surface(surface.system, surface(0.999 * surface.centre.dm), surface.model)
    with pytest.raises(RuntimeError, match="stale"):
        surface(surface.centre.dm)

"""Rotations in the orbitals' own basis, and the way downhill by them."""

from itertools import islice

import numpy as np
import pytest
from helpers import WATER, cation, molecule, on_surface, solve
from pyscf import scf

from pyscf_crop.mixing.determinant import Determinant
from pyscf_crop.mixing.rotations import Orbitals, rotated
from pyscf_crop.model.minimise import LONGEST, downhill_path


def at_solution(mf):
    surface, _ = on_surface(solve(mf))
    orbitals = Orbitals(surface.system, surface.centre)
    return surface, orbitals, Determinant.of(surface.system, orbitals)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(molecule(symmetry=True)),
        lambda: scf.UHF(cation()),
        lambda: scf.ROHF(cation()),
        lambda: scf.GHF(molecule(basis="sto-3g")).x2c1e(),
    ],
)
def test_turning_the_filled_orbitals_is_the_rotation_of_the_whole_density(make):
    surface, _, determinant = at_solution(make())
    system, dm = surface.system, surface.centre.dm
    real, imaginary = 0.2 * np.random.default_rng(0).normal(size=(2, *determinant.is_free.shape))
    angles = real + 1j * imaginary if np.iscomplexobj(dm) else real
    angles = determinant.symmetric_part(angles * determinant.is_free)
    rotation, turned = determinant.rotation_of(angles), determinant.turned(angles)
    assert determinant.angles_of(rotation) == pytest.approx(angles, abs=1e-10)
    assert turned.density() == pytest.approx(rotated(system, dm, rotation), abs=1e-10)
    point = system.evaluate(surface.centre.fock, turned.density())
    assert turned.rotation_of(turned.gradient(point.fock)) == pytest.approx(point.residual, abs=1e-9)
    assert turned.turned(-angles).vectors == pytest.approx(determinant.vectors, abs=1e-10)


def test_a_step_may_turn_every_orbital_by_the_longest_angle():
    """A bound on the norm of the whole rotation would make a larger system take more steps."""
    surface, _, determinant = at_solution(scf.RHF(molecule(WATER)))
    angles = np.zeros(determinant.is_free.shape)
    angles[0, 0, range(5, 9), range(1, 5)] = 0.6
    start = surface(determinant.turned(angles).density())
    point, norm = next(iter(surface.downhill_from(start)))
    assert surface.system.distance(point.dm, start.dm) < LONGEST < norm / np.sqrt(2)


def test_an_orbital_that_is_not_free_stays_as_it_is():
    surface, _, determinant = at_solution(scf.UHF(cation()))
    system, angles = surface.system, 0.05 * np.random.default_rng(0).normal(size=determinant.is_free.shape)
    start = surface(determinant.turned(angles * determinant.is_free).density())
    orbitals = Orbitals(system, start)
    is_free = np.ones(orbitals.steps.shape, bool)
    is_free[0, 0, :, 4] = False
    path = downhill_path(system, surface.fock, surface.preconditioner, start, None, is_free)
    *_, (end, _) = islice(path, 5)
    homo = orbitals.vectors[0, 0, :, 4]
    assert system.orthonormal(end.dm)[0, 0] @ homo == pytest.approx(homo, abs=1e-10)
    assert system.energy_step(start, end) < -0.01

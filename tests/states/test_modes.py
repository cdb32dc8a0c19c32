"""The search for the lowest mode, when the real products are noisy."""

import numpy as np
import pytest
from helpers import molecule, on_surface, solve
from pyscf import scf

from pyscf_crop.mixing.system import adjoint
from pyscf_crop.states.hessian import STEP, Hessian
from pyscf_crop.states.modes import ModeSearch


def lowest_mode(noise, threshold=-1e-3):
    surface, _ = on_surface(solve(scf.RHF(molecule())))
    system, centre, random = surface.system, surface.centre, np.random.default_rng(0)

    def response(dm):
        error = system.from_orthonormal(noise * STEP * random.normal(size=dm.shape))
        return surface.fock(dm) - centre.fock + error + adjoint(error)

    return ModeSearch(Hessian(system, centre, []), response, threshold).decide(trust_model=False)


def test_noise_leaves_the_verdict_open_only_if_it_could_change_the_sign():
    exact, noisy = lowest_mode(0), lowest_mode(1e-3)
    assert noisy.stable and noisy.eigenvalue == pytest.approx(exact.eigenvalue, abs=0.03)
    assert not lowest_mode(1e-3, threshold=exact.eigenvalue).converged

"""The Z-vector equation in PySCF's gradients of TDA, TDHF, TDDFT and MP2.

Those call ``cphf.solve`` directly, with no hook for another solver. They do ask the SCF object for each
response product. So they are given a shallow copy of it, which answers that solver in this way. At its first
question, `Coupled` solves (gaps + G) z = -b with real products. Each question is then answered with a matrix
of rank one that has the same product with z as G has. PySCF's solver arrives at z in two steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat import frames, private
from ..compat.overrides import defining_modules
from .coupled import Coupled
from .mixin import Base, ResponseMixin
from .pairs import Pairs, obstacle
from .perturbation import model_for

DOING = "solves the Z-vector equation"
KNOWN = {f"pyscf.grad.{name}" for name in ("rhf", "tdrhf", "tdrks", "tduhf", "tduks", "mp2", "ump2")}
PYSCF_TOLERANCE = 1e-8  # its default cphf_conv_tol
TOLERANCE = 5e-7  # the gradient errs by about as much in Eh/bohr, and optimisers resolve 1e-6 at best


class AcceleratedGradients(ResponseMixin):
    def grad_elec(self, *args: Any, **kwargs: Any) -> Any:
        if self.steps_aside(DOING, _obstacle(self), "grad_elec"):
            return super().grad_elec(*args, **kwargs)
        mf, tolerance = private.reference(self.base), getattr(self, "cphf_conv_tol", PYSCF_TOLERANCE)
        is_users = "cphf_conv_tol" in vars(self) or tolerance != PYSCF_TOLERANCE
        z_vector = ZVector(mf, lib.logger.new_logger(self), tolerance if is_users else None)
        view, answering = lib.view(self, type(self)), lib.view(mf, type(mf))
        if hasattr(self.base, "xy"):
            answering.gen_response = lambda *a, **k: partial(z_vector.answer, mf.gen_response(*a, **k))
        else:
            answering.get_veff = lambda mol, dm: z_vector.answer(partial(mf.get_veff, mol), dm)
        view.base = private.with_reference(self.base, answering)
        return super(AcceleratedGradients, view).grad_elec(*args, **kwargs)


class WithGradients(Base):
    """Part of a mixin for a method whose gradient has a Z-vector."""

    def Gradients(self, *args: Any, **kwargs: Any) -> Any:
        return self._crop_accelerated(super().Gradients(*args, **kwargs))

    def nuc_grad_method(self, *args: Any, **kwargs: Any) -> Any:
        return self._crop_accelerated(super().nuc_grad_method(*args, **kwargs))

    def _crop_accelerated(self, gradients: Any) -> Any:
        if self._crop_is_off or not has_z_vector(gradients):
            return gradients
        return AcceleratedGradients.added_to(gradients)


class AcceleratedMP2(WithGradients, ResponseMixin):
    """The energy is PySCF's own."""


class ZVector:
    """That of one gradient. A `conv_tol` is met by the real residual, as in `Coupled`."""

    def __init__(self, mf: Any, log: Any, conv_tol: float | None) -> None:
        self._mf, self._log, self._conv_tol = mf, log, conv_tol
        self._pairs = Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ)
        self._has_tried = False
        self._rank_one: tuple[np.ndarray, np.ndarray] | None = None

    def answer(self, real: Callable[[Any], Any], dm: Any) -> Any:
        """The `real` response to `dm`, unless it is PySCF's solver that asks."""
        right = frames.right_hand_side_of_cphf()
        if right is None:
            return real(dm)
        if not self._has_tried:
            self._has_tried, self._rank_one = True, self._solve(real, right)
        if self._rank_one is None:
            return real(dm)
        potential, measure = self._rank_one
        return potential.reshape(np.shape(dm)) * np.vdot(measure, dm)

    def _solve(self, real: Callable[[Any], Any], right: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """Matrices V and M, such that V tr(M D) may stand for the response to D. None if it fails."""
        mf, pairs = self._mf, self._pairs
        model = model_for(mf, pairs, self._log, DOING)
        if not model.works:
            return None
        spins = zip([right] if pairs.restricted else right, pairs.shapes, strict=True)
        b = pairs.join([np.reshape(block, shape[::-1]).T for block, shape in spins])
        equations = Coupled(mf, pairs, model, self._log, conv_tol=self._conv_tol)
        equations.tolerance = self._conv_tol or min(equations.tolerance, TOLERANCE)
        equations.response = lambda dms: real(dms[..., 0, :, :])
        solution = equations.solve(b[None, None], warns=False)
        self._log.info(
            "The Z-vector took %d real products, and %d of the model", equations.real_products, model.products
        )
        if not solution.errors[0] <= equations.tolerance:
            return None
        # PySCF's solver meets a singular matrix if w is orthogonal to its first vector. This w bisects both.
        z, first = solution.amplitudes[0, 0], -b / pairs.gaps
        w = z / np.linalg.norm(z) + np.copysign(1, z @ first) * first / np.linalg.norm(first)
        measure = self._operator(w)
        measure /= np.vdot(measure, pairs.densities(z, z))
        return self._operator(-b - pairs.gaps * z), measure

    def _operator(self, elements: np.ndarray) -> np.ndarray:
        """The symmetric matrices in the atomic orbitals that have these `elements`, and no others."""
        pairs, overlap = self._pairs, self._mf.get_ovlp()
        return overlap @ pairs.densities(elements, elements) @ overlap / (1 + pairs.restricted)


def has_z_vector(gradients: Any) -> bool:
    """Whether it is one of the gradient objects that `AcceleratedGradients` is made for."""
    modules = {module for module in defining_modules(gradients, "grad_elec") if module.startswith("pyscf.")}
    return modules <= KNOWN and bool(modules - {"pyscf.grad.rhf"})


def _obstacle(gradients: Any) -> str | None:
    method = gradients.base
    mf = private.reference(method)
    if reason := obstacle(mf):
        return f"the reference is not covered: {reason}"
    if (np.diff(mf.mo_occ) > 0).any():
        return "an empty orbital comes before an occupied one"
    if not hasattr(method, "xy"):
        if isinstance(mf, scf.hf.KohnShamDFT):
            return "the orbitals are Kohn-Sham ones"
        if not (np.array_equal(method.mo_coeff, mf.mo_coeff) and np.array_equal(method.mo_occ, mf.mo_occ)):
            return "the orbitals are not those of the SCF"
    return None

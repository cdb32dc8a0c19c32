"""Stability analysis: the response model finds the lowest mode, and a real Fock build confirms it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import scf

from ..mixing.rotations import unitary
from ..mixing.system import Point, System, adjoint
from ..model.molecule.orientation import rigid_rotations
from ..model.response import ResponseModel
from ..scf.filling import loop_point, silent_copy
from ..scf.recognise import is_smeared, system_of
from ..threads import blas_threads
from .hessian import Hessian, Product, corrected

DOUBTFUL = 0.02  # Eh; the model's eigenvalues are good to about half of this
# Eh. An eigenvalue counts as negative beyond what an unconverged gradient, or a DFT grid, can fake.
NEGATIVE, NEGATIVE_ON_GRID = -1e-4, -1e-3
CONFIRMATIONS = 4  # real products at most, for one mode of the model
ANGLE = 0.6  # radians; far enough not to fall back, and short of swapping the two orbitals


@dataclass(frozen=True)
class Stability:
    """The result of `stability`.

    Attributes
    ----------
    stable : bool
        Whether the solution is a local minimum within its own method and symmetry.
    eigenvalue : float
        The lowest eigenvalue of the orbital Hessian, in Eh and on the scale of PySCF's ``stability``.
    mo_coeff
        Orbitals to restart from: turned along the lowest mode if that is negative, else the solution's.
    real_products : int
        Real Fock builds spent.
    unrestricted_lower : bool or None
        For a restricted solution, whether letting the spins differ lowers the energy.
    """

    stable: bool
    eigenvalue: float
    mo_coeff: Any
    real_products: int
    unrestricted_lower: bool | None = None


@dataclass(frozen=True)
class Mode:
    """The lowest mode. `rotation` is its K, scaled so that the largest angle is `ANGLE`."""

    eigenvalue: float
    rotation: np.ndarray
    negative: bool


class Analysis:
    """One solution and its model. All builds are made on a silent copy of `mf`.

    `point` may come from the orbital energies; it is `exact` if its Fock matrix was built from its density.
    """

    def __init__(
        self, mf: Any, system: System, point: Point, exact: bool, model: ResponseModel | None
    ) -> None:
        self.mf, self.system, self.point, self.model = silent_copy(mf), system, point, model
        self._exact = exact
        self.builds = 0

    def lowest_mode(self, triplet: bool = False) -> Mode:
        """In the model, and with real products where that leaves any doubt or fails."""
        if self.model is not None:
            with suppress(Exception):
                return self.search(confirm=True, triplet=triplet)
            self.model = None
        return self.search(confirm=True, triplet=triplet)

    def search(self, *, confirm: bool, triplet: bool = False) -> Mode:
        """Without `confirm`, a model's answer stands as it is."""
        point = self._with_two_spins(self.point) if triplet else self.point
        hessian = Hessian(self.system, point, [] if triplet else self._generators, triplet)
        threshold = NEGATIVE_ON_GRID if isinstance(self.mf, scf.hf.KohnShamDFT) else NEGATIVE
        real = hessian.product(lambda dm: self._real_response(dm, triplet))
        with blas_threads(self.system.shape[-1]):
            product = real if self.model is None else hessian.product(self.model.about(point.dm))
            value, vector = hessian.lowest(product)
            if confirm and product is not real and value < DOUBTFUL:
                value, vector = _confirmed(hessian, product, real, vector, threshold)
        rotation = hessian.rotation(vector)
        largest = np.linalg.norm(rotation, 2, axis=(-2, -1)).max()
        return Mode(value, rotation * ANGLE / (largest or 1), value < threshold)

    def turned_orbitals(self, mode: Mode) -> np.ndarray:
        system, orbitals = self.system, np.asarray(self.mf.mo_coeff)
        turn = system.x @ unitary(mode.rotation) @ adjoint(system.x) @ system.overlap
        return (turn @ orbitals.reshape(*turn.shape[:-1], -1)).reshape(orbitals.shape)

    def _real_fock(self, dm: np.ndarray, mf: Any = None) -> Any:
        """A real build, as PySCF returns it."""
        mf, self.builds = mf or self.mf, self.builds + 1
        s = self.system.overlap if self.system.has_k_points else self.system.overlap[0]
        density = dm.reshape(-1, *s.shape) if len(dm) == 2 else dm.reshape(s.shape)
        return mf.get_fock(self._h1e, s, mf.get_veff(mf.mol, density), density)

    def _real_response(self, dm: np.ndarray, triplet: bool) -> np.ndarray:
        return (
            self.system.spin_blocks(self._real_fock(dm, self._unrestricted if triplet else None)) - self._base
        )

    @cached_property
    def _base(self) -> np.ndarray:
        return self.point.fock if self._exact else self.system.spin_blocks(self._real_fock(self.point.dm))

    @cached_property
    def _h1e(self) -> np.ndarray:
        return np.asarray(self.mf.get_hcore())

    @cached_property
    def _generators(self) -> list[np.ndarray]:
        mf = self.mf
        collinear = getattr(getattr(mf, "_numint", None), "collinear", None) == "col"
        return [] if hasattr(mf, "cell") else rigid_rotations(mf.mol, self.system, self._h1e, collinear)

    @cached_property
    def _unrestricted(self) -> Any:
        return self.mf.to_uks() if isinstance(self.mf, scf.hf.KohnShamDFT) else self.mf.to_uhf()

    @staticmethod
    def _with_two_spins(point: Point) -> Point:
        return replace(point, fock=np.concatenate([point.fock] * 2), dm=np.concatenate([point.dm / 2] * 2))


def stability(mf: Any) -> Stability:
    """Is the converged `mf` a local minimum of the energy? `mf` need not be accelerated, and is not changed.

    Rotations keep the method, the point-group symmetry and, in a cell, the k-point; real orbitals stay
    real. Without a response model every product with the Hessian is a real Fock build.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> result = stability(scf.RHF(gto.M(atom="H 0 0 0; H 0 0 2.5", verbose=0)).run())
    >>> result.stable, result.unrestricted_lower
    (True, True)
    """
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"stability needs a PySCF SCF object, not {type(mf).__name__}")
    if not mf.converged:
        raise ValueError("stability needs a converged solution: run mf.kernel() until mf.converged is True")
    if reason := unsupported(mf):
        raise NotImplementedError(f"stability does not cover {reason}")
    analysis = _analysis_of(mf)
    mode, system, point = analysis.lowest_mode(), analysis.system, analysis.point
    lower = None
    if system.open_shell:  # the two spins' gradients cancel only in their sum
        gradients = adjoint(system.x) @ point.fock @ point.dm @ system.overlap @ system.x
        lower = bool(abs(gradients - adjoint(gradients)).max() > 100 * np.sqrt(mf.conv_tol))
    elif system.capacity(point.dm) == 2:
        lower = analysis.lowest_mode(triplet=True).negative
    orbitals = analysis.turned_orbitals(mode) if mode.negative else mf.mo_coeff
    return Stability(not mode.negative, mode.eigenvalue, orbitals, analysis.builds, lower)


def unsupported(mf: Any) -> str | None:
    """What keeps the solution of `mf` from being analysed, if anything."""
    occupations = np.concatenate([np.ravel(part) for part in mf.mo_occ])
    if is_smeared(mf) or not np.allclose(occupations, occupations.round()):
        return "fractional occupations"
    if hasattr(getattr(mf, "kpts", None), "ibz2bz"):
        return "k-point symmetry"
    return "Dirac-Hartree-Fock, which is no minimum" if isinstance(mf, scf.dhf.DHF) else None


def _analysis_of(mf: Any) -> Analysis:
    """The orbital energies give the Fock matrix without a build, unless they are Roothaan's or shifted."""
    copy = silent_copy(mf)
    s, dm = np.asarray(copy.get_ovlp()), np.asarray(copy.make_rdm1())
    built = bool(np.any(mf.level_shift)) or any(cls.__name__ in ("ROHF", "KROHF") for cls in type(mf).__mro__)
    if built:
        fock = copy.get_fock(None, s, copy.get_veff(mf.mol, dm), dm)
    else:
        covariant = s @ np.asarray(mf.mo_coeff)
        fock = (covariant * np.asarray(mf.mo_energy)[..., None, :]) @ adjoint(covariant)
    system = system_of(s, fock, copy)
    analysis = Analysis(mf, system, loop_point(system, fock, dm), built, None)
    analysis.builds = int(built)
    with suppress(Exception), blas_threads(s.shape[-1]):  # as in a run, any failure leaves real products
        analysis.model = ResponseModel(copy, system, analysis.point)
    return analysis


def _confirmed(
    hessian: Hessian, product: Product, real: Product, vector: np.ndarray, threshold: float
) -> tuple[float, np.ndarray]:
    """A real product bounds the eigenvalue from above. It also corrects the model, and only if that then
    has a negative mode which is not yet confirmed is there another."""
    for _ in range(CONFIRMATIONS):
        exact, tested = real(vector), vector
        if (bound := float(vector @ exact)) < threshold:
            break
        product = corrected(product, vector, exact)
        value, vector = hessian.lowest(product, vector)
        if value >= threshold:
            return value, vector
    return bound, tested

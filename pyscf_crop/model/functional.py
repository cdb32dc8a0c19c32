"""How the exchange-correlation potential on a grid changes with the density.

Arrays have the axes (channel, variable, point). The variables are the density, then its gradient and the
kinetic energy density if the functional needs them.
"""

from typing import Any

import numpy as np

from ..compat import private
from ..support.threads import parallel_map, workers
from .interface import Method, NotApplicable
from .terms import is_users

THIN = 1e-5  # below this density a coarse grid makes gradient terms erratic
LINEAR = 0.03  # relative change of the density up to which the kernel is good to 1%
TAIL = 1e-3  # a density below which relative changes matter less
TO_SPINS = np.array([[0.5, 0.5], [0.5, -0.5]])  # from charge and spin, to alpha and beta


class Functional:
    """Small changes go through the kernel f_xc, which is evaluated once and serves many steps.

    A `collinear` functional sees the z component of the spin, and any other the local magnitude.
    `size` is the number of basis functions, if the functional may be evaluated on several threads.
    """

    def __init__(self, numint: Any, xc: str, xc_type: str, collinear: bool = True, size: int = 0) -> None:
        self._size = size
        self._numint, self._xc, self._type, self._collinear = numint, xc, xc_type, collinear
        self._kernel: np.ndarray | None = None

    def set_reference(self, density: np.ndarray) -> None:
        self._density, self._potential = density, None
        if self._kernel is not None:
            earlier = self._kernel_density
            self._kernel = (
                self._kernel if earlier.shape == density.shape and self._is_small(density - earlier) else None
            )

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """The change of dE/d(variable), for a `change` from the reference."""
        used = 2 if self._collinear else 4
        field = np.zeros_like(change)
        if self._potential is None and len(change[:used]) <= 2 and self._is_small(change):
            if self._kernel is None:
                self._kernel, self._kernel_density = self._derivative(self._density[:used], 2), self._density
            field[:used] = np.einsum("cxdyg,dyg->cxg", self._kernel, change[:used])
        else:
            if self._potential is None:
                self._potential = self._first_derivative(self._density[:used])
            field[:used] = self._first_derivative((self._density + change)[:used]) - self._potential
        return field * (self._density[0, 0] > THIN)

    def kernel(self, density: np.ndarray) -> np.ndarray:
        """f_xc at `density`, with the axes (channel, variable, channel, variable, point)."""
        self.set_reference(density)
        return self._derivative(density, 2)

    def _spin_densities(self) -> np.ndarray:
        """Those of the reference: alpha and beta, or the majority and minority about the local axis."""
        charge, *spin = self._density[:, 0]
        along = spin[0] if self._collinear or len(spin) == 1 else np.linalg.norm(spin, axis=0)
        return TO_SPINS @ np.array([charge, along])

    def _is_small(self, change: np.ndarray) -> bool:
        return bool((abs(change[:, 0]).sum(axis=0) <= LINEAR * (self._density[0, 0] + TAIL)).all())

    def _first_derivative(self, density: np.ndarray) -> np.ndarray:
        if len(density) < 4:
            return self._derivative(density, 1)
        axis = density[1:, :1] / (np.linalg.norm(density[1:, 0], axis=0) + 1e-100)
        charge, spin = self._derivative(np.array([density[0], (axis * density[1:]).sum(axis=0)]), 1)
        return np.concatenate([[charge], axis * spin])

    def _derivative(self, density: np.ndarray, order: int) -> np.ndarray:
        polarised = len(density) == 2
        rho = np.tensordot(TO_SPINS, density, 1) if polarised else density.copy()
        rho[:, ::4] = rho[:, ::4].clip(0)  # density and kinetic energy density
        inside = self._density[0, 0] > THIN
        rho = rho[..., inside]
        variables = rho[:, 0] if self._type == "LDA" else rho
        shares = np.array_split(variables if polarised else variables[0], workers(self._size), axis=-1)

        def evaluate(share: np.ndarray) -> np.ndarray:
            try:
                values = self._numint.eval_xc_eff(self._xc, share, order, xctype=self._type)[order]
            except Exception as error:
                # A user's functional may be tied to the real grid. One of the library's may lack a kernel.
                if is_users(self._numint) or isinstance(error, NotImplementedError):
                    raise NotApplicable(f"the functional failed on its grid with {error!r}") from None
                raise
            return np.nan_to_num(values.reshape(*density.shape[:2] * order, -1), posinf=0, neginf=0)

        part = np.concatenate(parallel_map(evaluate, shares, self._size), axis=-1)
        if polarised:
            # A thin spin density is the difference of charge and spin, and so mostly their rounding.
            present = self._spin_densities()[:, inside] > THIN / 2
            part = part * present[:, None]
            if order == 2:
                part = part * present[:, None, None, None]
            part = np.tensordot(TO_SPINS, part, 1)
            part = part if order == 1 else np.einsum("dt,cxtyg->cxdyg", TO_SPINS, part)
        result = np.zeros((*part.shape[:-1], len(inside)))
        result[..., inside] = part
        return result


def functional_of(mf: Any, method: Method, xc_type: str) -> Functional:
    """The calculation's own functional if that is of this type, else LDA or PBE in its place."""
    collinear = getattr(private.numint(mf), "collinear", "col").startswith("c")
    if xc_type == method.xc_type:
        numint = private.one_component_numint(mf)
        return Functional(numint, mf.xc, xc_type, collinear, 0 if is_users(numint) else mf.mol.nao)
    from pyscf import dft

    exchange, correlation = ("lda", "vwn") if xc_type == "LDA" else ("pbe", "pbe")
    name = f"{1 - method.short:.6f}*{exchange},{correlation}" if method.short < 1 else f",{correlation}"
    return Functional(dft.numint.NumInt(), name, xc_type, collinear, mf.mol.nao)

"""Exchange-correlation response: the calculation's own functional, on a very coarse grid."""

from typing import Any

import numpy as np
from pyscf import dft, gto

from .auxbasis import NOBLE_GASES

# Lebedev points: the smallest rule that integrates four d functions exactly (order 11); four f (order 17,
# with their gradients) from the lanthanides on, where a rougher grid would mix the levels of the f shell.
ANGULAR, ANGULAR_WITH_F = 50, 110
RADIAL, RADIAL_PER_PERIOD = 15, 5  # a finer grid saves next to no Fock builds (docs/method.md)
BLOCK = 1024  # points that share a list of significant basis functions
SIGNIFICANT = 1e-4  # of a basis function's value, times the root of the point's weight
THIN = 1e-5  # below this density a coarse grid makes gradient terms erratic


def _atom_grids(mol: Any) -> dict[str, tuple[int, int]]:
    periods = np.searchsorted(NOBLE_GASES, [gto.charge(mol.atom_pure_symbol(i)) for i in range(mol.natm)])
    return {
        mol.atom_symbol(i): (RADIAL + RADIAL_PER_PERIOD * int(p), ANGULAR if p < 5 else ANGULAR_WITH_F)
        for i, p in enumerate(periods)
    }


def _components(mf: Any) -> int:
    return 1 if mf._numint._xc_type(mf.xc) == "LDA" else 4


def xc_bytes(mf: Any) -> int:
    """Memory that `CoarseXC` needs at most, work arrays included."""
    mol, grids = mf.mol, _atom_grids(mf.mol)
    points = sum(int(np.prod(grids[mol.atom_symbol(i)])) for i in range(mol.natm))
    return 4 * _components(mf) * mol.nao * (points + 4 * BLOCK) + 800 * points


class CoarseXC:
    """The change of the XC potential, for a change from a reference density. Non-local correlation
    (VV10) responds too weakly to matter, and is left out."""

    def __init__(self, mf: Any) -> None:
        mol = mf.mol
        self._numint, self._xc, self._type = mf._numint, mf.xc, mf._numint._xc_type(mf.xc)
        grids = dft.gen_grid.Grids(mol)
        grids.verbose, grids.prune, grids.atom_grid = 0, None, _atom_grids(mol)
        grids.build()
        self._weights = grids.weights
        self._blocks = []
        components = _components(mf)
        for start in range(0, len(grids.weights), BLOCK):
            part = slice(start, start + BLOCK)
            values = dft.numint.eval_ao(mol, grids.coords[part], deriv=int(components > 1))
            values = values.reshape(components, -1, mol.nao).transpose(0, 2, 1)
            kept = np.flatnonzero(
                (abs(values[0]) * np.sqrt(abs(grids.weights[part]))).max(axis=1) > SIGNIFICANT
            )
            self._blocks.append((part, np.ix_(kept, kept), np.ascontiguousarray(values[:, kept], np.float32)))

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for _, _, values in self._blocks)

    def set_reference(self, dm: np.ndarray) -> None:
        self._density = self._on_grid(dm)
        self._potential = self._derivative(self._density)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        # The density's change goes to the grid on its own, which keeps its relative precision.
        field = self._derivative(self._density + self._on_grid(change)) - self._potential
        field = (field * self._weights * (self._density[:, :1] > THIN)).astype(np.float32)
        field[:, 0] /= 2
        result = np.zeros(change.shape, np.float32)
        for part, kept, values in self._blocks:
            for matrix, spin in zip(result, field[..., part], strict=True):
                block = values[0] @ np.einsum("xig,xg->ig", values, spin[:4]).T
                if self._type == "MGGA":
                    block += sum(gradient @ (gradient * (spin[4] / 4)).T for gradient in values[1:])
                matrix[kept] += block
        return result + result.transpose(0, 2, 1)

    def _on_grid(self, dm: np.ndarray) -> np.ndarray:
        """For each spin: the density, then its gradient and kinetic energy density if needed."""
        result = np.empty((len(dm), {"LDA": 1, "GGA": 4, "MGGA": 5}[self._type], len(self._weights)))
        for matrix, spin in zip(dm.astype(np.float32), result, strict=True):
            for part, kept, values in self._blocks:
                block = matrix[kept]
                spin[:4, part] = np.einsum("xig,ig->xg", values, block @ values[0])
                if self._type == "MGGA":
                    spin[4, part] = np.einsum("xig,xig->g", values[1:], block @ values[1:]) / 2
        result[:, 1:4] *= 2
        return result

    def _derivative(self, density: np.ndarray) -> np.ndarray:
        rho = density.copy()
        rho[:, ::4] = rho[:, ::4].clip(0)  # density and kinetic energy density
        rho = rho[:, 0] if self._type == "LDA" else rho
        potential = self._numint.eval_xc_eff(
            self._xc, rho if len(rho) == 2 else rho[0], 1, xctype=self._type
        )[1]
        return np.nan_to_num(potential.reshape(density.shape), posinf=0, neginf=0)

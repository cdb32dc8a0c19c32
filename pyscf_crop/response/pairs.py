"""Pairs of an occupied orbital and another, in which the linear response equations are written."""

from typing import Any

import numpy as np
from pyscf import scf

from ..model.guard import Guard
from ..model.linear import LinearModel


def obstacle(mf: Any) -> str | None:
    """Why the response equations of `mf` are not of the form that is solved here, if so."""
    if hasattr(mf, "cell"):
        return "it is periodic"
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or isinstance(mf, scf.rohf.ROHF):
        return "it is not RHF, UHF, RKS or UKS"
    if mf.mo_coeff is None:
        return "it has no orbitals yet"
    if np.iscomplexobj(mf.mo_coeff):
        return "its orbitals are complex"
    if not np.isin(mf.mo_occ, (0, 1 if isinstance(mf, scf.uhf.UHF) else 2)).all():
        return "its occupations are fractional"
    return None


class Pairs:
    """A flat vector has the elements [i, p] of each spin in turn, as in PySCF's TDDFT.

    The orbitals p are the empty ones or, with `whole`, all. Those that are not `active` are left out.

    Attributes
    ----------
    gaps : ndarray
        e_p - e_i.
    empty : ndarray
        Whether p is empty.
    """

    def __init__(
        self, mo_energy: Any, mo_coeff: Any, mo_occ: Any, whole: bool = False, active: Any = True
    ) -> None:
        occupations = np.atleast_2d(np.asarray(mo_occ))
        self.restricted = len(occupations) == 1
        self.holes, self.partners = (occupations > 0) & active, (whole | (occupations == 0)) & active
        self.levels, self.orbitals = (
            np.atleast_2d(np.asarray(mo_energy)),
            [mo_coeff] if self.restricted else mo_coeff,
        )
        self.occupied, self.others = (
            [np.asarray(c)[:, chosen] for c, chosen in zip(self.orbitals, spins, strict=True)]
            for spins in (self.holes, self.partners)
        )
        self.shapes = [(int(i.sum()), int(p.sum())) for i, p in zip(self.holes, self.partners, strict=True)]
        self.gaps = self.table(lambda i, p: p - i, self.levels)
        self.empty = self.table(lambda i, p: (p == 0) & (i > 0), occupations)

    def table(self, function: Any, values: Any) -> np.ndarray:
        """``function(value of i, value of p)`` for each pair, given the `values` of each spin's orbitals."""
        spins = zip(values, self.holes, self.partners, strict=True)
        return self.join([function(np.asarray(v)[i, None], np.asarray(v)[p]) for v, i, p in spins])

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        parts = np.split(vectors, [int(np.prod(self.shapes[0]))], axis=-1)
        return [
            part.reshape(*vectors.shape[:-1], *shape) for part, shape in zip(parts, self.shapes, strict=False)
        ]

    def join(self, spins: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([a.reshape(*a.shape[:-2], a.shape[-2] * a.shape[-1]) for a in spins], axis=-1)

    def elements(self, matrices: Any) -> np.ndarray:
        """<p|V|i>, for the `matrices` [spin, m, row, column]."""
        spins = zip(matrices, self.occupied, self.others, strict=True)
        return self.join([(np.asarray(v) @ i).swapaxes(-1, -2) @ p for v, i, p in spins])

    def densities(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """sum x |p><i| + y |i><p|, as [spin, m, row, column]. If restricted, it is summed over spin."""
        spins = zip(self.split(x), self.split(y), self.occupied, self.others, strict=True)
        return (1 + self.restricted) * np.array(
            [(i @ a @ p.T).swapaxes(-1, -2) + i @ b @ p.T for a, b, i, p in spins]
        )


class PairModel:
    """The model on flat vectors of `pairs`. It no longer `works` once it has failed."""

    def __init__(
        self, mf: Any, pairs: Pairs, log: Any, doing: str, triplet: bool = False, solvent: Any = None
    ) -> None:
        self._pairs, self.guard = pairs, Guard(mf, log, doing)
        with self.guard:
            self.model = LinearModel(mf, pairs.occupied, pairs.others, triplet, solvent)
            lacks = f". It lacks or approximates {'; '.join(self.model.lacks)}" if self.model.lacks else ""
            log.info("CROP response model: %s%s", self.model.description, lacks)
            if self.model.missing:
                self.guard.warn_of_memory("a reduced", self.model.missing)

    @property
    def works(self) -> bool:
        return not self.guard.failed

    @property
    def products(self) -> int:
        return self.model.products if hasattr(self, "model") else 0

    def diagonal(self) -> np.ndarray:
        """What the interaction adds to the diagonal of A; zero if the model fails."""
        with self.guard:
            return self._pairs.join(self.model.diagonal())
        return np.zeros_like(self._pairs.gaps)

    def __call__(self, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        """<p|V|i> for the `Pairs.densities` of `x` and `y`; zero without a model."""
        if self.works and len(x):
            with self.guard:
                split = self._pairs.split
                return self._pairs.join(self.model(split(x), None if y is None else split(y)))
        return np.zeros_like(x)

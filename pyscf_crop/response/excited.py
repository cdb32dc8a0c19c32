"""The mixin for PySCF's TDA, TDHF and TDDFT objects.

`Spectrum` finds the states. PySCF's own ``kernel`` then starts from them, with their real products known,
so the test of convergence, the normalisation and the checkpoint file are its own.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib, symm

from .. import private
from ..model.terms import defining_modules
from .eigenproblem import Excitations, Indefinite
from .mixin import ResponseMixin
from .pairs import Modelled, Pairs, obstacle
from .spectrum import Operators, Spectrum

DOING = "finds the excited states"
KNOWN = re.compile(r"pyscf\.(tdscf\.[ru](hf|ks)|lib\.misc)|pyscf_crop\..*")
# Eh. The least error that the model is taken to have for an excitation: with every term, and without one,
# such as a solvent's shift of a bright state.
MARGIN, MARGIN_IF_LACKING = 0.005, 0.02
UNSTABLE = (
    "The SCF solution is unstable, or nearly so: %s is %.2g Eh along a rotation of its orbitals. PySCF "
    "leaves out roots under positive_eig_threshold, and may fail on imaginary ones. See stability(mf)."
)


class AcceleratedTD(ResponseMixin):
    converged: Any
    _crop_operator: Any = None  # what gen_vind gives during kernel()

    def gen_vind(self, *args: Any, **kwargs: Any) -> Any:
        return self._crop_operator or super().gen_vind(*args, **kwargs)

    def kernel(self, x0: Any = None, nstates: int | None = None, *args: Any, **kwargs: Any) -> Any:
        log = lib.logger.new_logger(self)
        if reason := _obstacle(self) or "it has further arguments" * bool(args or kwargs):
            log.info("PySCF's own solver %s, since %s", DOING, reason)
            return super().kernel(x0, nstates, *args, **kwargs)
        job = Job(self, x0, log)
        if not (job.model and job.allowed.any()):
            return super().kernel(x0, nstates)
        cycles, found = self.max_cycle, job.states(self.nstates if nstates is None else nstates)
        x0, vind, cycles = (x0, job.vind, cycles) if found is None else found
        diagonal, complete = job.hdiag, job.complete
        del job
        with lib.temporary_env(self, _crop_operator=(vind, diagonal), max_cycle=cycles):
            results = super().kernel(x0, nstates)
        if not complete:
            log.warn("TDDFT has used up max_cycle before every state near the highest was checked")
            self.converged = np.zeros_like(self.converged)
        return results


class Job:
    """The eigenproblem of `td`, in the pairs that its `wfnsym`, or else the symmetry of `x0`, allows."""

    def __init__(self, td: Any, x0: Any, log: Any) -> None:
        mf, names = private.reference(td), {cls.__name__ for cls in type(td).__mro__}
        self._td, self._log, self.complete = td, log, True
        self._casida = "CasidaTDDFT" in names
        self._paired = "TDHF" in names and not self._casida
        pairs = self._pairs = Pairs(
            mf.mo_energy, mf.mo_coeff, mf.mo_occ, active=np.array(td.get_frozen_mask())
        )
        size = len(pairs.gaps)
        guesses = np.zeros((0, size)) if x0 is None else np.atleast_2d(x0)
        if x0 is not None and (guesses.ndim != 2 or guesses.shape[1] != size * (1 + self._paired)):
            raise ValueError(
                f"x0 must have rows of {size * (1 + self._paired)} amplitudes, not {guesses.shape}"
            )
        self._guesses, self._irreps, self.allowed = (
            guesses[:, :size],
            np.zeros(size, int),
            np.ones(size, bool),
        )
        if mf.mol.symmetry:
            labels = np.atleast_2d(mf.get_orbsym(mf.mo_coeff)) % 10  # of the subgroup of D2h
            self._irreps = pairs.table(np.bitwise_xor, labels)
            if (wanted := td.wfnsym) is not None:
                wanted = symm.irrep_name2id(mf.mol.groupname, wanted) if isinstance(wanted, str) else wanted
                self.allowed = self._irreps == wanted % 10
            elif x0 is not None:
                self.allowed = np.isin(self._irreps, self._irreps[abs(self._guesses).max(axis=0) > 1e-7])
        triplet = pairs.restricted and td.singlet is not None and not td.singlet
        self.model = Modelled(mf, pairs, log, DOING, triplet)

    def states(self, count: int) -> tuple[np.ndarray, Callable[[Any], np.ndarray], int] | None:
        """PySCF's start, operator and remaining cycles; None if it has to do all itself."""
        td, pairs, model = self._td, self._pairs, self.model.model
        self.vind, self.hdiag = td.gen_vind(private.reference(td))
        diagonal = (pairs.gaps**2 if self._casida else pairs.gaps - pairs.join(model.attraction()))[
            self.allowed
        ]
        operators = Operators(1 + self._paired, self._real, self._modelled, diagonal, self._casida)
        room = (td.max_memory - lib.current_memory()[0]) * 1e6 / (8 * len(diagonal) * 6 * operators.count)
        threshold = -np.inf if self._paired else td.positive_eig_threshold
        margin = MARGIN_IF_LACKING if model.lacks else MARGIN
        spectrum = Spectrum(operators, count, threshold, margin, int(min(room, 10 * count + 100)))
        try:
            roots, below = spectrum.solve(
                self._guesses[:, self.allowed], td.conv_tol, max(td.max_cycle, 1), self._log
            )
        except Indefinite as error:
            rows = [error.vector[None]] * 2
            if (curvature := float(self._real(rows)[error.index][0] @ error.vector)) < margin:
                self._log.warn(UNSTABLE, ("A + B", "A - B")[error.index], curvature)
            self._log.info("PySCF's own solver %s, since the model has an imaginary root", DOING)
            return None
        if below and roots.values[0] < td.positive_eig_threshold ** (1 + self._casida):
            name = "the squared excitation energy, over 1 Eh," if self._casida else "A"
            self._log.warn(UNSTABLE, name, roots.values[0])
        self._log.info(
            "CROP took %d real products, and %d of the model", spectrum.real_products, model.products
        )
        if not self.model or below == len(roots.values):
            return None
        self.complete = spectrum.complete
        vectors, products = self._as_pyscf(roots, below, count)
        return vectors, _remembering(self.vind, vectors, products), max(td.max_cycle - spectrum.rounds, 1)

    def _as_pyscf(self, roots: Excitations, below: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The wanted states and their products. Each is given one irrep, which a degenerate one may lack."""
        vectors, products = (self._whole(a[:, below:]) for a in (roots.vectors, roots.products))
        values, states = roots.values[below:], []
        for irrep in set(self._irreps[self.allowed].tolist()):
            own, its_products = vectors * (self._irreps == irrep), products * (self._irreps == irrep)
            # The shares of the irrep are 0 or 1 for a whole level, and between for one that was cut.
            metric = own[0] @ own[-1].T
            shares, turn = np.linalg.eigh((metric + metric.T) / 2)
            turn = turn[:, shares > 0.25]
            energies, rotation = np.linalg.eigh(turn.T @ (values[:, None] * turn))
            for energy, weights in zip(energies, (turn @ rotation).T, strict=True):
                weights = weights / np.sqrt(weights @ metric @ weights)
                states.append((energy, weights @ own, weights @ its_products))
        states = sorted(states, key=lambda state: state[0])[:count]
        vectors, products = (np.array([state[index] for state in states]) for index in (1, 2))
        if not self._paired:
            return vectors[:, 0], products[:, 0]
        (s, d), (plus, minus) = vectors.swapaxes(0, 1), products.swapaxes(0, 1)
        return np.hstack([s + d, s - d]) / 2, np.hstack([plus + minus, minus - plus]) / 2

    def _whole(self, rows: np.ndarray, count: int | None = None) -> np.ndarray:
        """With zeros for the pairs that are not allowed, and in further rows up to `count`."""
        whole = np.zeros((*rows.shape[:-2], count or rows.shape[-2], len(self.allowed)))
        whole[..., : rows.shape[-2], self.allowed] = rows
        return whole

    def _real(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        if not self._paired:
            return [self.vind(self._whole(rows[0]))[:, self.allowed]]
        s, d = (self._whole(part, max(map(len, rows))) for part in rows)
        top, bottom = np.split(self.vind(np.hstack([s + d, s - d]) / 2), 2, axis=1)
        return [
            a[: len(part), self.allowed] for a, part in zip((top - bottom, top + bottom), rows, strict=True)
        ]

    def _modelled(self, index: int, rows: np.ndarray) -> np.ndarray:
        gaps = self._pairs.gaps
        scale = np.sqrt(gaps) if self._casida else 1.0
        x = self._whole(rows) * scale
        y = -x if index else x if self._paired or self._casida else None
        return (scale * (gaps * x + self.model(x, y)))[:, self.allowed]


def _obstacle(td: Any) -> str | None:
    mf = private.reference(td)
    if reason := obstacle(mf):
        return f"the reference is not covered: {reason}"
    if not hasattr(td, "get_frozen_mask"):
        return "this version of PySCF is too old"
    if "gen_vind" in vars(td) or not all(
        KNOWN.fullmatch(m) for n in ("gen_vind", "kernel") for m in defining_modules(td, n)
    ):
        return "its operator is not one of PySCF's molecular ones"
    is_casida = any(cls.__name__ == "CasidaTDDFT" for cls in type(td).__mro__)
    if is_casida and (Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ).gaps <= 0).any():
        lib.logger.warn(td, "Casida's form fails where an empty level lies below an occupied one. Use TDA.")
        return "a gap is negative"
    return None


def _remembering(vind: Any, vectors: np.ndarray, products: np.ndarray) -> Callable[[Any], np.ndarray]:
    """`vind`, which takes no new product for sums of `vectors`."""
    inverse = np.linalg.pinv(vectors)

    def operator(rows: Any) -> np.ndarray:
        weights = (rows := np.asarray(rows)) @ inverse
        return weights @ products if abs(rows - weights @ vectors).max() < 1e-10 else vind(rows)

    return operator

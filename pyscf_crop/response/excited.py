"""The mixin for PySCF's TDA, TDHF and TDDFT objects.

`Spectrum` finds the states. PySCF's own ``kernel`` then starts from them, with their real products known,
so the test of convergence, the normalisation and the checkpoint file are its own.
"""

import re
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pyscf import lib, scf, symm

from ..compat import private
from ..compat.overrides import defining_modules
from ..compat.temporary import attributes
from ..model.molecule.free_rotations import STILL, free_rotations
from ..support import checks
from .eigenproblem import NEARLY_ZERO, Excitations
from .gradients import WithGradients
from .mixin import ResponseMixin
from .pairs import PairModel, Pairs, obstacle
from .spectrum import SPARE, Operators, Spectrum

DOING = "finds the excited states"
KNOWN = re.compile(r"pyscf\.(tdscf\.[ru](hf|ks)|lib\.misc)|pyscf_crop\..*")
# Eh. A turn of the open shell with less curvature is free: only the grid, or the SCF's tolerance, resists it.
FLAT = 0.005
PYSCF_THRESHOLD = 1e-3  # its default positive_eig_threshold
FREE = "Left out: %d root(s) that only turn the partly filled shell about an axis, which costs no energy."
UNSTABLE = "The SCF solution is unstable%s. These roots are no excited states, and are left out: %s Eh."
TOO_LOW = "These roots lie under positive_eig_threshold, and are left out: %s Eh."
INCOMPLETE = (
    "A lower state may be missing: the search ended before each root near the highest had been checked."
)


class AcceleratedTD(WithGradients, ResponseMixin):
    converged: Any
    nstates: int
    _keys: ClassVar[set[str]] = {"positive_eig_threshold"}  # or PySCF reports it as overwritten
    _crop_operator: Any = None  # what gen_vind gives during kernel()

    def gen_vind(self, *args: Any, **kwargs: Any) -> Any:
        return self._crop_operator or super().gen_vind(*args, **kwargs)

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        if self.steps_aside(DOING, _obstacle(self), "kernel", "gen_vind", "get_init_guess", "get_precond"):
            return super().kernel(*args, **kwargs)
        return self._crop_solve(*args, **kwargs)

    def _crop_solve(self, x0: Any = None, nstates: int | None = None) -> Any:
        log = lib.logger.new_logger(self)
        count = checks.integer("nstates", self.nstates if nstates is None else nstates, 1)
        problem = ExcitedStateProblem(self, x0, log)
        start = problem.solve(count)
        threshold, form, complete = problem.threshold, problem.form, problem.complete
        del problem  # frees the model
        if start is None:
            with attributes(self, positive_eig_threshold=threshold):
                return super().kernel(x0, nstates)
        vectors, operator, cycles = start
        with attributes(self, _crop_operator=operator, max_cycle=cycles, positive_eig_threshold=threshold):
            results = form.kernel(self, vectors, len(vectors))
        self.nstates = count
        if not complete:
            log.warn(INCOMPLETE)
            self.converged = np.zeros_like(self.converged)
        return results


class ExcitedStateProblem:
    """The eigenproblem of `td`, in the pairs that its `wfnsym`, or else the symmetry of `x0`, allows.

    Attributes
    ----------
    form : type
        The class of PySCF's whose operator and ``kernel`` serve.
    threshold : float
        What that is to take for ``positive_eig_threshold``.
    """

    def __init__(self, td: Any, x0: Any, log: Any) -> None:
        mf, classes = private.reference(td), {cls.__name__: cls for cls in reversed(type(td).__mro__)}
        self._td, self._log, self.complete = td, log, True
        active = np.array(td.get_frozen_mask())
        pairs = self._pairs = Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ, active=active)
        size, is_casida = len(pairs.gaps), "CasidaTDDFT" in classes
        width = size * (2 if "TDHF" in classes and not is_casida else 1)
        guesses = np.zeros((0, size)) if x0 is None else np.atleast_2d(x0)
        if x0 is not None and (guesses.ndim != 2 or guesses.shape[1] != width):
            raise ValueError(f"x0 must have rows of {width} amplitudes, not {guesses.shape}")
        self._guesses = guesses[:, :size]
        if np.iscomplexobj(guesses):  # the operator is real, so each part is a guess of its own
            self._guesses = np.vstack([self._guesses.real, self._guesses.imag])

        # Casida's form takes the root of each gap. The full equations have the same states, and do not.
        self._casida = is_casida and bool((pairs.gaps > NEARLY_ZERO).all())
        self._paired = "TDHF" in classes and not self._casida
        self.form: Any = classes["CasidaTDDFT" if self._casida else "TDHF" if self._paired else "TDA"]
        self.threshold = td.positive_eig_threshold
        is_users = "positive_eig_threshold" in vars(td) or self.threshold != PYSCF_THRESHOLD
        if is_casida and not is_users:  # PySCF holds omega^2 against it
            self.threshold = self.threshold**2

        self._irreps, self._allowed = np.zeros(size, int), np.ones(size, bool)
        # PySCF applies wfnsym even if the class of the SCF has no symmetry, as in C1.
        if mf.mol.symmetry and (hasattr(mf, "get_orbsym") or td.wfnsym is not None):
            labels = [scf.hf_symm.get_orbsym(mf.mol, c) % 10 for c in pairs.orbitals]  # in D2h's subgroups
            self._irreps = pairs.table(np.bitwise_xor, labels)
            if (wanted := td.wfnsym) is not None:
                wanted = symm.irrep_name2id(mf.mol.groupname, wanted) if isinstance(wanted, str) else wanted
                self._allowed = self._irreps == wanted % 10
            elif x0 is not None:
                self._allowed = np.isin(self._irreps, self._irreps[abs(self._guesses).max(axis=0) > 1e-7])
        self._triplet = pairs.restricted and td.singlet is not None and not td.singlet
        self._rotations = _free_amplitudes(mf, pairs)[: 0 if self._triplet else None, self._allowed]

    def solve(self, count: int) -> tuple[np.ndarray, Any, int] | None:
        """PySCF's start, what its ``gen_vind`` is to give, and its cycles; None to leave it all to PySCF."""
        td, pairs, log = self._td, self._pairs, self._log
        mf, gaps = private.reference(td), pairs.gaps**2 if self._casida else pairs.gaps
        if not self._allowed.any():
            return None
        if not self._paired and np.sum(gaps[self._allowed] < self.threshold) > count + SPARE:
            log.info("PySCF's own solver %s, since positive_eig_threshold sets a window", DOING)
            return None
        self._model = PairModel(mf, pairs, log, DOING, self._triplet, _responding_solvent(td))
        if not self._model.works:
            return None
        self._vind, hdiag = self.form.gen_vind(td, mf)
        coupling = self._model.diagonal()
        diagonal = (gaps + (2 * pairs.gaps * coupling if self._casida else coupling))[self._allowed]
        operators = Operators(
            1 + self._paired, self._real, self._modelled, diagonal, self._are_states, self._casida
        )
        room = (td.max_memory - lib.current_memory()[0]) * 1e6 / (8 * len(diagonal) * 6 * operators.count)
        spectrum = Spectrum(operators, count, int(min(room, 10 * count + 200)))
        roots = spectrum.solve(self._guesses[:, self._allowed], td.conv_tol, max(td.max_cycle, 1), log)
        log.info(
            "CROP took %d real products, and %d of the model", spectrum.real_products, self._model.products
        )
        are_states = self._are_states(roots)
        self._name_what_is_left_out(roots.take(~are_states))
        if not (self._model.works and are_states.any()):
            return None
        self.complete = spectrum.complete
        vectors, products = self._as_pyscf(roots.take(are_states), count)
        operator = _remembering(self._vind, vectors, products), hdiag
        # PySCF's own further cycles would fall to a root that has been left out.
        return vectors, operator, max(td.max_cycle - spectrum.rounds, 1) if are_states.all() else 1

    def _are_states(self, roots: Excitations) -> np.ndarray:
        if self._paired:  # PySCF has no threshold here
            return (roots.values > NEARLY_ZERO) & ~self._are_free_rotations(roots)
        if self._casida:
            return (roots.values > self.threshold) & ~self._are_free_rotations(roots)
        return roots.values > self.threshold  # in TDA such a turn has an energy of its own

    def _are_free_rotations(self, roots: Excitations) -> np.ndarray:
        """Whether each root is mostly a turn of the open shell, with next to no curvature."""
        rotations = roots.vectors[0]
        if self._casida:
            rotations = rotations * np.sqrt(self._pairs.gaps[self._allowed])
        squares = (rotations**2).sum(axis=1)
        is_turn = ((rotations @ self._rotations.T) ** 2).sum(axis=1) > squares / 2
        if not (self._paired or self._casida):
            return is_turn
        return is_turn & (abs(roots.factors[0]) < FLAT * squares)

    def _name_what_is_left_out(self, roots: Excitations) -> None:
        are_free = self._are_free_rotations(roots)
        if are_free.any():
            self._log.note(FREE, are_free.sum())
        roots = roots.take(~are_free)
        energies = np.sqrt(abs(roots.values)) if self._casida else abs(roots.values)
        negative = roots.values < 0
        if negative.any():
            # A value is negative only in a subspace whose real products show a negative curvature.
            imaginary = self._casida | (roots.factors[0] * roots.factors[-1] < 0)
            names = [f"{e:.5f}i" if i else f"{-e:.5f}" for e, i in zip(energies, imaginary, strict=True)]
            if self._triplet:
                toward = " toward unrestricted orbitals"
            elif self._paired and (roots.factors[0] > 0).all():
                toward = " toward complex orbitals"
            else:
                toward = ""
            self._log.warn(UNSTABLE, toward, ", ".join(np.array(names)[negative]))
        if (tiny := energies[~negative & (energies <= NEARLY_ZERO)]).size:
            self._log.warn(TOO_LOW, ", ".join(f"{energy:.2g}" for energy in tiny))

    def _as_pyscf(self, states: Excitations, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest `count` states and their real products, in PySCF's layout."""
        vectors, products = self._whole(states.vectors), self._whole(states.products)
        if self._irreps.any():
            vectors, products = self._by_irrep(states.values, vectors, products, count)
        vectors, products = vectors[:, :count], products[:, :count]
        if not self._paired:
            return vectors[0], products[0]
        (s, d), (plus, minus) = vectors, products
        return np.hstack([s + d, s - d]) / 2, np.hstack([plus + minus, minus - plus]) / 2

    def _by_irrep(
        self, values: np.ndarray, vectors: np.ndarray, products: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each state with one irrep, which a degenerate one may lack. But a grid that lacks the symmetry
        couples the irreps. A real product tells, and the states then stay as they are."""
        states = []
        for irrep in set(self._irreps[self._allowed].tolist()):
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
        pure, pure_products = (np.stack([state[index] for state in states], axis=1) for index in (1, 2))
        weights = np.random.default_rng(0).uniform(1, 2, (1, len(states)))
        real = self._real(list((weights @ pure)[..., self._allowed]))
        coupling = np.linalg.norm(np.array(real) - (weights @ pure_products)[..., self._allowed])
        return (pure, pure_products) if coupling < self._td.conv_tol / 100 else (vectors, products)

    def _whole(self, rows: np.ndarray, count: int | None = None) -> np.ndarray:
        """With zeros for the pairs that are not allowed, and in further rows up to `count`."""
        whole = np.zeros((*rows.shape[:-2], count or rows.shape[-2], len(self._allowed)))
        whole[..., : rows.shape[-2], self._allowed] = rows
        return whole

    def _real(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        if not self._paired:
            return [self._vind(self._whole(rows[0]))[:, self._allowed]]
        s, d = (self._whole(part, max(map(len, rows))) for part in rows)
        top, bottom = np.split(self._vind(np.hstack([s + d, s - d]) / 2), 2, axis=1)
        return [
            a[: len(part), self._allowed] for a, part in zip((top - bottom, top + bottom), rows, strict=True)
        ]

    def _modelled(self, index: int | None, rows: np.ndarray) -> np.ndarray:
        gaps = self._pairs.gaps
        scale = np.sqrt(gaps) if self._casida else 1.0
        x = self._whole(rows) * scale
        y = None
        if self._casida or (self._paired and index is not None):
            y = -x if index else x
        return (scale * (gaps * x + self._model(x, y)))[:, self._allowed]


def _obstacle(td: Any) -> str | None:
    mf = private.reference(td)
    if reason := obstacle(mf):
        return f"the reference is not covered: {reason}"
    if not all(KNOWN.fullmatch(m) for n in ("gen_vind", "kernel") for m in defining_modules(td, n)):
        return "its operator is not one of PySCF's molecular ones"
    return None


def _free_amplitudes(mf: Any, pairs: Pairs) -> np.ndarray:
    """Orthonormal rows, which span what the free rotations do to the orbitals.

    Each is a root of TDHF or TDDFT at zero, but for the grid and the SCF's tolerance, and no excited state.
    """
    generators = free_rotations(mf)
    if not generators:
        return np.zeros((0, len(pairs.gaps)))
    _, norms, rows = np.linalg.svd(pairs.elements([generators] * len(pairs.shapes)), full_matrices=False)
    return rows[norms > STILL]


def _responding_solvent(td: Any) -> Any:
    """That of the ground state in equilibrium, and else a copy with the optical dielectric constant."""
    solvent = getattr(td, "with_solvent", None)
    if solvent is not None and solvent.equilibrium_solvation:
        return private.reference(td).with_solvent
    return solvent


def _remembering(vind: Any, vectors: np.ndarray, products: np.ndarray) -> Callable[[Any], np.ndarray]:
    """`vind`, which takes no new product for sums of `vectors`."""
    inverse = np.linalg.pinv(vectors)

    def operator(rows: Any) -> np.ndarray:
        weights = (rows := np.asarray(rows)) @ inverse
        return weights @ products if abs(rows - weights @ vectors).max() < 1e-10 else vind(rows)

    return operator

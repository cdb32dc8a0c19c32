"""`solutions`: the distinct low-lying solutions of an SCF calculation."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import lib, scf
from tqdm.auto import tqdm

from ..mixing.rotations import Orbitals
from ..scf.job import Job
from ..scf.solution.analysis import Analysis
from ..scf.solution.lowest import LOWER, ROUNDS, require_model, require_searchable, with_model
from ..scf.solution.survey import LONG, Survey
from ..states.search import Minimum
from ..states.spins import Atoms
from ..states.wide_search import HOPS
from ..support import checks
from .accelerate import accelerated_copy

MISPLACED = 0.01  # Eh; the most by which the model has been seen to misplace a state
ON_REAL_GRID = 3e-4  # Eh; what turning an open shell on a DFT grid can be worth
SAME_ENERGY = 1e-7  # Eh; two solutions that agree so closely are one, whatever else differs
SHOWN_SPIN = 0.1  # the table leaves out an atom with less


@dataclass(frozen=True)
class SCFSolution:
    """One converged solution.

    Attributes
    ----------
    energy : float
        The total energy, in Eh.
    spin_square : float
        <S^2> of the determinant. It is NaN for a cell.
    spin_populations : ndarray
        Each atom's alpha less beta electrons, by Löwdin's analysis. For GHF and GKS it is [atom, xyz].
    stable : bool
        Whether it has been found to be a local minimum, as by `stability`.
    mf : SCF object
        Converged to this solution, and ready for gradients, TDDFT or CASSCF. It is independent of the other
        solutions, and of the object that was given.
    """

    energy: float
    spin_square: float
    spin_populations: np.ndarray = field(compare=False)
    stable: bool
    mf: Any = field(repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Solutions(Sequence[SCFSolution]):
    """What `solutions` returns: a sequence of `SCFSolution`, the lowest first, that prints as a table.

    Attributes
    ----------
    complete : bool
        False if the search was interrupted. True is no proof that no solution is missing.
    """

    found: tuple[SCFSolution, ...]
    complete: bool = True

    def __getitem__(self, index: Any) -> Any:
        return self.found[index]

    def __len__(self) -> int:
        return len(self.found)

    def __repr__(self) -> str:
        rows = list(self._rows())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
        return "\n".join(lines + ["The search was interrupted."] * (not self.complete))

    def _repr_html_(self) -> str:
        """Notebooks look for this method."""
        header, *rows = ([html.escape(cell) for cell in row] for row in self._rows())
        lines = [f"<tr><th>{'</th><th>'.join(header)}</th></tr>"]
        lines += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows]
        caption = "" if self.complete else "<caption>The search was interrupted.</caption>"
        return f"<table>{caption}{''.join(lines)}</table>"

    def _rows(self) -> Iterator[list[str]]:
        yield ["", "energy/Eh", "above/mEh", "<S^2>", "stable", "spin populations"]
        for number, one in enumerate(self.found):
            spins = one.spin_populations
            spins = spins if spins.ndim == 1 else np.linalg.norm(spins, axis=1)
            shown = np.flatnonzero(abs(spins) > SHOWN_SPIN)
            yield [
                str(number),
                f"{one.energy:.6f}",
                f"{1e3 * (one.energy - self.found[0].energy):.2f}",
                f"{abs(one.spin_square):.3f}",
                "yes" if one.stable else "no",
                "  ".join(
                    f"{one.mf.mol.atom_pure_symbol(atom)}[{atom}] {spins[atom]:+.2f}" for atom in shown
                ),
            ]


def solutions(
    mf: Any, *, window: float = 0.05, effort: float = 1.0, seed: int = 0, progress: bool = True
) -> Solutions:
    """The distinct low-lying solutions of `mf`, each converged with real Fock builds. `mf` is not changed.

    The search hops between minima in the response model, from the solution of `mf`, which need not have been
    run or accelerated. It keeps the method, the spin, the point group and ``irrep_nelec``. Solutions that
    differ only by a symmetry, or by turning all spins over, count once. No search can prove that none is
    missing. An interrupt (Ctrl-C) returns the solutions that have been converged so far.

    Parameters
    ----------
    mf : SCF object
        RHF, UHF, ROHF, GHF or their Kohn-Sham forms. In a cell, only patterns of spins are tried.
    window : float
        Solutions are wanted up to this energy above the lowest, in Eh. The default is 1.4 eV.
    effort : float
        The number of hops, as a multiple of that of ``accelerate(mf, lowest=True)``.
    seed : int
        Of the random moves. Another seed makes an independent search.
    progress : bool
        In a terminal or a notebook, show a progress bar once the search has taken five seconds.

    Returns
    -------
    Solutions
        The lowest first.

    Raises
    ------
    TypeError, ValueError
        If `mf` is no SCF object, or an option is out of range.
    NotImplementedError
        With smearing or your own ``get_occ``, ``newton()``, k-point symmetry, j-adapted spinors,
        Dirac-Hartree-Fock, where there is no response model, or if a part of `mf` cannot be copied.
    RuntimeError
        If no first solution converges.

    Examples
    --------
    >>> from pyscf import gto
    >>> found = solutions(gto.M(atom="H 0 0 0; H 0 0 2.5", basis="6-31g", verbose=0).UHF())
    >>> round(found[0].energy, 4), found[0].stable
    (-0.9974, True)
    """
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"solutions needs a PySCF SCF object, not {type(mf).__name__}")
    window, effort = checks.number("window", window, 0), checks.number("effort", effort, 0)
    random = np.random.default_rng(checks.integer("seed", seed, 0))
    require_searchable(mf, "solutions")
    collection, complete = Collection(mf, window, checks.flag("progress", progress)), True
    try:
        collection.gather(round(effort * HOPS), random)
    except KeyboardInterrupt:
        lib.logger.warn(mf, "The search was interrupted. It returns the solutions converged so far.")
        complete = False
    return Solutions(collection.within_window(), complete)


class Collection:
    """The solutions of `mf` that have been converged so far."""

    def __init__(self, mf: Any, window: float, progress: bool) -> None:
        self._mf, self._window, self._progress = mf, window, progress
        self._template = mf
        self._found: list[tuple[SCFSolution, Minimum]] = []

    def gather(self, hops: int, random: np.random.Generator) -> None:
        """Search about the first solution, and again about each lower one that a search has brought."""
        self._add(None)
        if not self._found:
            raise RuntimeError(
                "solutions needs one solution to start from, and none has converged. Raise max_cycle"
            )
        for _ in range(ROUNDS):
            start = self._found[0][0]
            analysis = Analysis.of(start.mf)
            require_model(analysis, "solutions")
            survey = Survey(analysis, start.energy)
            survey.search(hops, self._window, random, self._progress)
            top = survey.minima[0].energy + self._window + MISPLACED if survey.minima else 0.0
            wanted = [state for state in survey.minima if state.energy < top and state is not survey.own]
            guesses = [survey.candidate(state).dm for state in wanted if not self._is_known(state, start)]
            del survey, analysis  # frees the model before the next is built
            bar: Any = {"desc": "Converging", "unit": "state", "delay": LONG, "leave": False}
            for guess in tqdm(guesses, disable=None if self._progress else True, **bar):
                self._add(guess)
            if self._found[0][0].energy > start.energy - LOWER:
                return

    def within_window(self) -> tuple[SCFSolution, ...]:
        return tuple(one for one, _ in self._found if one.energy <= self._found[0][0].energy + self._window)

    def _is_known(self, state: Minimum, start: SCFSolution) -> bool:
        """Whether a minimum of the model about `start` has been converged already."""
        state = replace(state, energy=start.energy + state.energy)
        return any(state.is_like(known) for _, known in self._found)

    def _add(self, guess: np.ndarray | None) -> None:
        """Converge from the `guess`, or from where `mf` is, and keep the result if it is new."""
        mf = accelerated_copy(self._template).set(verbose=0)
        analysis = Job(mf, mf.diis, guess).converge_to_minimum(mf, guess)
        if analysis is None:
            lib.logger.warn(self._mf, "A state near E = %.6f has not converged, and is left out.", mf.e_tot)
            return
        if not self._found:
            require_model(with_model(mf, analysis), "solutions")
            self._template = accelerated_copy(mf)  # the later solutions share its integrals
        system, point = analysis.system, analysis.point
        atoms = Atoms(mf.mol, system)
        state = Minimum(point, mf.e_tot, Orbitals(system, point), atoms.spin_pattern(point.dm))
        for _, known in self._found:
            if abs(state.energy - known.energy) < SAME_ENERGY or state.is_like(known, ON_REAL_GRID):
                return
        spins = atoms.spins(point.dm)
        solution = SCFSolution(
            energy=float(mf.e_tot),
            spin_square=np.nan if hasattr(mf, "cell") else float(np.real(mf.spin_square()[0])),
            spin_populations=spins[[1, 2, 0]].T if atoms.has_spinors else spins[0],
            stable=bool(analysis.decide(analysis.search()).stable),
            mf=mf.set(verbose=self._mf.verbose),
        )
        self._found = sorted([*self._found, (solution, state)], key=lambda pair: pair[0].energy)

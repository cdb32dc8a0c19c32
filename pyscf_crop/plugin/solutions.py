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
from ..scf.solution.lowest import WideSearch, require_searchable
from ..scf.solution.survey import LONG
from ..states.margins import MISPLACED, SAME_SOLUTION, TURNED_AT_MOST
from ..states.search import Minimum
from ..states.spins import Atoms
from ..support import checks
from .accelerate import accelerated_copy, job_for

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
    times_met : int
        How many starts of the search have ended in it. It is 0 for a solution that only the first run met.
    mf : SCF object
        Converged to this solution, and ready for gradients, TDDFT or CASSCF. It is independent of the other
        solutions, and of the object that was given.
    """

    energy: float
    spin_square: float
    spin_populations: np.ndarray = field(compare=False)
    stable: bool
    mf: Any = field(repr=False, compare=False)
    times_met: int = field(default=0, compare=False)


@dataclass(frozen=True, repr=False)
class Solutions(Sequence[SCFSolution]):
    """What `solutions` returns: a sequence of `SCFSolution`, the lowest first, that prints as a table.

    Attributes
    ----------
    complete : bool
        False if the search was interrupted. True is no proof that no solution is missing.
    starts : int
        How many the search has tried. If several solutions were met only once, others are probably missing.
    """

    found: tuple[SCFSolution, ...]
    complete: bool = True
    starts: int = 0

    def __getitem__(self, index: Any) -> Any:
        return self.found[index]

    def __len__(self) -> int:
        return len(self.found)

    def __repr__(self) -> str:
        rows = list(self._rows())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
        return "\n".join([*lines, self._caption])

    def _repr_html_(self) -> str:
        """Notebooks look for this method."""
        header, *rows = ([html.escape(cell) for cell in row] for row in self._rows())
        lines = [f"<tr><th>{'</th><th>'.join(header)}</th></tr>"]
        lines += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows]
        return f"<table><caption>{self._caption}</caption>{''.join(lines)}</table>"

    @property
    def _caption(self) -> str:
        if not self.complete:
            return "The search was interrupted."
        return f"The search tried {self.starts} starts." if self.starts else "No starts were counted."

    def _rows(self) -> Iterator[list[str]]:
        yield ["", "energy/Eh", "above/mEh", "<S^2>", "stable", "met", "spin populations"]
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
                str(one.times_met),
                "  ".join(
                    f"{one.mf.mol.atom_pure_symbol(atom)}[{atom}] {spins[atom]:+.2f}" for atom in shown
                ),
            ]


def solutions(
    mf: Any, *, window: float = 0.05, effort: float = 1.0, seed: int = 0, progress: bool = True
) -> Solutions:
    """The low-lying solutions of `mf` that a search finds, each converged with real Fock builds.

    The search is that of ``lowest=True``. `mf` is not changed, and need not have been run. It keeps the
    method, the spin, the point group and ``irrep_nelec``. Solutions that differ only by a symmetry, or by
    turning all spins over, count once. No search can prove that none is missing. An interrupt (Ctrl-C)
    returns the solutions that have been converged so far.

    Parameters
    ----------
    mf : SCF object
        RHF, UHF, ROHF, GHF or their Kohn-Sham forms. In a cell, only patterns of spins are tried.
    window : float
        Solutions are wanted up to this energy above the lowest, in Eh. The default is 1.4 eV.
    effort : float
        The search ends after 24 times this many starts in a row have found no new state.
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
    search = WideSearch(
        "solutions",
        window,
        effort,
        checks.integer("seed", seed, 0),
        checks.flag("progress", progress),
        lists_states=True,
    )
    require_searchable(mf, "solutions")
    collection, complete = Collection(mf, search), True
    try:
        collection.gather()
    except KeyboardInterrupt:
        lib.logger.warn(mf, "The search was interrupted. It returns the solutions converged so far.")
        complete = False
    return Solutions(collection.within_window(), complete, collection.starts)


class Collection:
    """The solutions of `mf` that have been converged so far."""

    def __init__(self, mf: Any, search: WideSearch) -> None:
        self._mf, self._search, self.starts = mf, search, 0
        self._found: list[tuple[SCFSolution, Minimum]] = []

    def gather(self) -> None:
        """Go to the lowest solution, and then converge each other state that the search has seen."""
        lowest, search = accelerated_copy(self._mf).set(verbose=0), self._search
        job = job_for(lowest, None, search)
        try:
            job.run(lowest, None)
        except KeyboardInterrupt:
            if lowest.converged and search.survey:
                self._keep(lowest, Analysis.of(lowest), 0)
            raise
        if not (lowest.converged and (survey := search.survey)):
            raise RuntimeError(
                "solutions needs one solution to start from, and none has converged. Raise max_cycle"
            )
        seen, self.starts = survey.search, survey.search.starts
        top = seen.lowest.energy + search.window + MISPLACED
        others = [state for state in seen.minima if state.energy < top and state is not seen.first]
        guesses = [(survey.candidate(state).dm, seen.times_met(state)) for state in others]
        survey.free_model()
        self._keep(lowest, Analysis.of(lowest), seen.times_met(seen.first))
        template = accelerated_copy(lowest).set(verbose=0)  # the other solutions share its integrals
        bar: Any = {"desc": "Converging", "unit": "state", "delay": LONG, "leave": False}
        for guess, times_met in tqdm(guesses, disable=None if search.progress else True, **bar):
            mf = accelerated_copy(template)
            if analysis := Job(mf, mf.diis, guess).converge_to_minimum(mf, guess):
                self._keep(mf, analysis, times_met)
            else:
                lib.logger.warn(
                    self._mf, "A state near E = %.6f has not converged, and is left out.", mf.e_tot
                )

    def within_window(self) -> tuple[SCFSolution, ...]:
        return tuple(
            one for one, _ in self._found if one.energy <= self._found[0][0].energy + self._search.window
        )

    def _keep(self, mf: Any, analysis: Analysis, times_met: int) -> None:
        """Add the solution of `mf`, unless it is there already."""
        system, point = analysis.system, analysis.point
        atoms = Atoms(mf.mol, system)
        state = Minimum(point, mf.e_tot, Orbitals(system, point), atoms.spin_pattern(point.dm))
        for number, (one, known) in enumerate(self._found):
            if abs(state.energy - known.energy) < SAME_SOLUTION or state.is_like(known, TURNED_AT_MOST):
                self._found[number] = replace(one, times_met=one.times_met + times_met), known
                return
        spins = atoms.spins(point.dm)
        solution = SCFSolution(
            energy=float(mf.e_tot),
            spin_square=np.nan if hasattr(mf, "cell") else float(np.real(mf.spin_square()[0])),
            spin_populations=spins[[1, 2, 0]].T if atoms.has_spinors else spins[0],
            stable=bool(analysis.decide(analysis.search()).stable),
            mf=mf.set(verbose=self._mf.verbose),
            times_met=times_met,
        )
        self._found = sorted([*self._found, (solution, state)], key=lambda pair: pair[0].energy)

"""One call of ``kernel()``: its first run of PySCF's loop, the runs that may follow, and what it reports."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat.temporary import attributes
from ..mixing.progress import PATIENCE
from ..states.margins import AS_LOW, SAME_SOLUTION
from ..states.rules import Aim, aim_of
from ..states.spins import SpinPattern
from .convergence_check import ConvergenceCheck
from .pyscf_loop.loop_state import LoopState, Request
from .pyscf_loop.recognise import asks_for_a_state, has_built_in_guess
from .pyscf_loop.shortcuts import has_shortcuts
from .run import Run
from .solution import summary
from .solution.analysis import Analysis, repeats_exactly, unsupported
from .solution.degenerate_pairs import pair_components
from .solution.further_runs import Trial, free_energy, run_pyscf
from .solution.lowest import WideSearch, require_searchable
from .solution.memory import Memory
from .solution.saddle_points import follow_down

# A run that fails with fewer cycles has been cut short by the user. DIIS would not have converged either.
FAIR_CHANCE = 2 * PATIENCE
_announced: dict[int, "Job"] = {}  # by the id of the SCF object


class Job:
    """It holds no reference to the SCF object. `start` is the density that was given, if any.

    The `mixer` is None if the user has put another DIIS on an accelerated object. If the job `predicts`, it
    keeps a scanner's earlier geometries. `spins` are those that `flip_spin` has asked for.

    Attributes
    ----------
    request : Request
        For the run in progress.
    check : ConvergenceCheck or None
        That of the last run, if the mixer has been called in it.
    holds_state : bool
        The user asks for a state that need be no minimum.
    cheap_start : CheapStart or None
        That of `accelerate`.
    """

    def __init__(
        self,
        mf: Any,
        mixer: Any,
        start: Any,
        *,
        early_stop: bool = True,
        stable: bool = False,
        lowest: bool = False,
        follow_diis: bool = False,
        search: WideSearch | None = None,
        spins: SpinPattern | None = None,
        predicts: bool = False,
    ) -> None:
        self._mixer, self._spins, self._predicts = mixer, spins, predicts
        if search is None and (lowest or (mixer and mixer.lowest)):
            require_searchable(mf, "lowest=True")
            search = WideSearch(progress=mf.verbose >= lib.logger.NOTE)
        self._search, self._stable = search, bool(stable or search or (mixer and mixer.stable))
        memory = self._memory = Memory.continued_by(mf, start)
        is_given = start is not None or not has_built_in_guess(mf)
        shift_holds_state = (memory.shift_holds_state if memory else is_given) and not (search or spins)
        self.holds_state = asks_for_a_state(mf, shift_holds_state)
        follow_diis = follow_diis or bool(mixer and mixer.follow_diis)
        self.request = Request(
            aim=aim_of(is_given, memory.aim if memory else None, follow_diis, self._stable or bool(spins)),
            shift_holds_state=shift_holds_state,
            thorough=self._stable,
            is_searched=bool(memory and memory.is_searched(mf, widely=bool(search))),
        )
        self.summary, self.has_shortcuts = summary.Summary(), mixer is not None and has_shortcuts(mf)
        self.check: ConvergenceCheck | None = None
        self.cheap_start: Any = None
        self._early_stop = early_stop and self.has_shortcuts
        self._first: LoopState | None = None  # at the mixer's first update

    @staticmethod
    def of(mf: Any) -> "Job | None":
        """The job that has been `announced` for `mf`."""
        return _announced.get(id(mf))

    @contextmanager
    def announced(self, mf: Any) -> Iterator[None]:
        """Each run of `mf` meanwhile belongs to this job, and the caller is the one to `conclude` it."""
        is_nested = id(mf) in _announced
        _announced[id(mf)] = self
        try:
            yield
        finally:
            if not is_nested:
                del _announced[id(mf)]

    def begin_run(self, run: Run, loop: LoopState) -> None:
        """The mixer has had its first update."""
        self.check = ConvergenceCheck(self._mixer, run, self._early_stop)
        self._first = self._first or LoopState(cycle=loop.cycle, density=loop.density, dump_chk=loop.dump_chk)

    def end_loop_alone(self, mf: Any, loop: SimpleNamespace) -> None:
        """For a loop whose results do not go to `mf`, as when a program calls ``scf.hf.kernel`` itself."""
        if Job.of(mf) is self:  # Dirac-Hartree-Fock goes on to another loop, and adds up their cycles
            self.summary.real_builds += 1
            self._first = None
            return
        self._count(mf, loop.scf_conv, self.check)
        self._say_last_lines(mf, loop.scf_conv, loop.dm)

    def run(self, mf: Any, start: Any) -> None:
        """The whole job, for a caller that comes before PySCF's loop."""
        with self.announced(mf):
            run_pyscf(mf, start, dump_chk=True)
            self.conclude(mf)

    def conclude(self, mf: Any) -> None:
        """Go on from the first run, whose results `mf` has, until the job is done."""
        with self.announced(mf):
            self._finish_run(mf)
            if not mf.converged:
                self._try_last_resort(mf)
            request, run = self.request, self.check.run if self.check else None
            memory = Memory.after(self._memory, request.aim, request.shift_holds_state)
            if run and run.diis_fails and request.aim is Aim.DIIS:
                memory.aim = Aim.NEAREST
            if run and mf.converged and run.findings.gap is not None and not self._search:
                memory.note_search(mf, run.findings.gap, is_wide=False)
            if mf.converged and self._stable:
                self._go_down(mf, memory)
            if self.check and mf.converged and (self.holds_state or not self._stable):
                self.check.run.report_state(mf, self.check.last, self.summary)
        dm = np.asarray(mf.make_rdm1())
        has_jumped = memory.note_result(mf, dm, self._predicts, may_search=not self._search)
        if self.check and self._memory:
            self.check.run.record.state_changed = has_jumped or summary.OTHER_STATE in self.summary.remarks
        if self._spins and mf.converged and (lost := self._spins.lost_by(mf.mol, mf.get_ovlp(), dm)):
            lib.logger.warn(mf, summary.SPINS_LOST, lost)
        self._say_last_lines(mf, mf.converged, dm)

    def converge_to_minimum(self, mf: Any, guess: Any) -> Analysis | None:
        """One run that seeks a minimum, whatever the level shift, and the analysis of its solution."""
        self.request = Request(thorough=True)
        with self.announced(mf):
            self._run_again(mf, guess)
        Memory(np.asarray(mf.make_rdm1()), Aim.NEAREST).keep(mf)
        return self._analysis(mf) if mf.converged else None

    @property
    def _dump_chk(self) -> bool:
        return self._first is None or self._first.dump_chk

    def _run_again(self, mf: Any, guess: Any) -> None:
        """With a new allowance of cycles. Under ``mf.DIIS = CROPDIIS``, PySCF would make another mixer."""
        self.check, settings = None, {"diis": self._mixer, "diis_start_cycle": 0} if self._mixer else {}
        run_pyscf(mf, guess, self._dump_chk, **settings)
        self._finish_run(mf)

    def _finish_run(self, mf: Any) -> None:
        self._count(mf, mf.converged, self.check)
        self.cheap_start, self.request = None, replace(self.request, cheap_guess=False, fitting=None)
        if self.check and self.check.has_unequal_components:
            pair_components(mf)
        if self.check and self.check.overtaken:
            cycles, self._early_stop = mf.cycles, False
            self._run_again(mf, mf.make_rdm1())
            mf.cycles += cycles

    def _count(self, mf: Any, converged: bool, check: ConvergenceCheck | None) -> None:
        """The loop makes one build for the guess, one in each cycle, and perhaps one in its extra cycle."""
        if not mf.cycles:  # with one electron, PySCF only diagonalises the core Hamiltonian
            return
        self.summary.real_builds += (not self.request.cheap_guess) + mf.cycles
        if check:
            self.summary.real_builds += sum(cycle.fock_builds for cycle in check.run.record)
            self.summary.remarks += check.run.remarks
        if check and check.run.record.last:
            self.summary.real_builds += check.extra_build
        else:
            self.summary.real_builds += bool(mf.conv_check and (converged or mf.cycles < mf.max_cycle))

    def _try_last_resort(self, mf: Any) -> None:
        """If the steps have stalled, run PySCF's DIIS from the first guess. Keep its result if it converges.

        A mixer that was first called in the second cycle has seen the density from which DIIS begins to mix.
        """
        check, first = self.check, self._first
        if not (check and check.run.guarded and first and (check.extra_build or mf.cycles >= FAIR_CHANCE)):
            return
        lib.logger.note(mf, summary.STALLED)
        check.run.keeper.drop("")
        reached, settings = free_energy(mf), {"diis": True, "DIIS": scf.diis.CDIIS, "diis_file": None}
        if callable(mf.callback):
            settings["callback"] = partial(_call_back, mf, mf.callback, mf.diis)
        with Trial(mf, first.dump_chk) as trial:
            run_pyscf(mf, first.density, first.dump_chk, diis_start_cycle=int(first.cycle == 0), **settings)
            self._count(mf, mf.converged, None)
            trial.is_kept = bool(mf.converged)
        if mf.converged:
            check.last, check.run.record.last = None, (float(mf.e_tot), np.nan)
            remarks = [remark for remark in self.summary.remarks if remark != summary.OTHER_STATE]
            self.summary.remarks = [*remarks, summary.BY_DIIS]
            if check.run.problem.minimises and free_energy(mf) - reached > AS_LOW:
                lib.logger.warn(mf, summary.LOWER_UNCONVERGED, free_energy(mf) - reached)

    def _go_down(self, mf: Any, memory: Memory) -> None:
        """``lowest=True`` and ``stable=True``."""
        first, try_lower = mf.e_tot, partial(self._try_lower, mf)
        analysis = None if self.holds_state else self._analysis(mf)
        self.request = replace(self.request, aim=Aim.NEAREST, shift_holds_state=False)
        if self._search and analysis and not (self.request.is_searched and memory.has_followed(mf)):
            analysis = self._search.go_to_lowest(mf, analysis, try_lower)
            memory.note_search(mf, self._search.gap, is_wide=True)
        follow_down(mf, analysis, try_lower)
        if mf.e_tot < first:
            self.summary.remarks.append(summary.OTHER_STATE)

    def _try_lower(self, mf: Any, guess: np.ndarray) -> Analysis | None:
        """Converge from the `guess`. Unless that leads lower, `mf` is as it was, and None is returned."""
        energy = mf.e_tot
        with Trial(mf, self._dump_chk) as trial:
            self._run_again(mf, guess)
            trial.is_kept = bool(mf.converged and mf.e_tot < energy - SAME_SOLUTION)
        return self._analysis(mf) if trial.is_kept else None

    def _analysis(self, mf: Any) -> Analysis | None:
        """For the converged `mf`. The loop's last point saves a build, if it can."""
        if unsupported(mf):
            return None
        if not (self.check and self.check.last and repeats_exactly(mf)):
            return Analysis.of(mf, summary=self.summary)
        run = self.check.run
        model, run.keeper.model = run.keeper.model, None  # so that the analysis can free it
        return Analysis(mf, run.system, self.check.last, model, self.summary)

    def _say_last_lines(self, mf: Any, converged: bool, dm: Any) -> None:
        if not self._mixer:
            return
        log = self._mixer._logger(mf)
        if self.check and not converged:
            run = self.check.run
            stalled = run.progress.complaint(run.keeper.steps > 0)
            log.warn(summary.NOT_CONVERGED, summary.UNDONE if self.check.extra_build else stalled)
        if log.verbose >= lib.logger.NOTE:
            log.note("%s", self.summary.line(mf, converged, dm))


def _call_back(mf: Any, callback: Callable[[dict], Any], mixer: Any, variables: dict) -> None:
    """The user's `callback` finds the `mixer` and its record in ``mf.diis``, while PySCF's DIIS runs too."""
    with attributes(mf, diis=mixer):
        callback(variables)

"""One call of ``kernel()``: its first run of PySCF's loop, the runs that may follow, and what it reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat import frames, private
from ..compat.overrides import pyscfs_method
from ..compat.temporary import attributes
from ..mixing.progress import PATIENCE
from ..states.spins import SpinPattern
from .convergence_check import ConvergenceCheck
from .pyscf_loop.loop_state import LoopState, Request
from .pyscf_loop.recognise import asks_for_a_state, has_built_in_guess
from .pyscf_loop.shortcuts import obstacle
from .run import Run
from .solution import summary
from .solution.analysis import Analysis, repeats_exactly, unsupported
from .solution.degenerate_pairs import pair_components
from .solution.lowest import go_to_lowest, require_searchable
from .solution.memory import Memory
from .solution.saddle_points import LOWER, follow_down
from .solution.trajectory import DEPTH, JUMP, Trajectory, label_of, may_have_crossed
from .solution.trial import Trial
from .solution.verdicts import report_overlap, warn_of_saddle

# A run that fails with fewer cycles has been cut short by the user. DIIS would not have converged either.
FAIR_CHANCE = 2 * PATIENCE
SAME_ENERGY = 1e-3  # Eh
_announced: dict[int, "Job"] = {}  # by the id of the SCF object


class Job:
    """It holds no reference to the SCF object. `start` is the density that was given, if any.

    The `mixer` is None if the user has put another DIIS on an accelerated object. If the job `predicts`, it
    keeps a scanner's earlier geometries. `spins` are those that `flip_spin` has asked for.

    Attributes
    ----------
    request : Request
        For the run in progress, whose `check` tests its convergence.
    holds_state : bool
        The user asks for a state that need be no minimum.
    cheap_start : CheapStart or None
        That of `accelerate`.
    """

    check: ConvergenceCheck
    cheap_start: Any

    def __init__(
        self,
        mf: Any,
        mixer: Any,
        start: Any,
        *,
        early_stop: bool = True,
        stable: bool = False,
        lowest: bool = False,
        spins: SpinPattern | None = None,
        predicts: bool = False,
    ) -> None:
        self._mixer, self._spins, self._predicts = mixer, spins, predicts
        self._lowest = lowest or bool(mixer and mixer.lowest)
        self._stable = stable or self._lowest or bool(mixer and mixer.stable)
        if self._lowest:
            require_searchable(mf, "lowest=True")
        self._memory = Memory.continued_by(mf, start)
        seeks_minimum = self._lowest or bool(spins or (self._memory and self._memory.seeks_minimum))
        is_given = start is not None or not has_built_in_guess(mf)
        self.holds_state = asks_for_a_state(mf, is_given and not seeks_minimum)
        self.request = Request(seeks_minimum=seeks_minimum, thorough=self._stable)
        self.summary, self.cheap_start = summary.Summary(), None
        self.has_shortcuts = mixer is not None and _has_shortcuts(mf)
        self._early_stop = early_stop and self.has_shortcuts
        self._has_run = False  # since the last call of PySCF's loop began
        self._first: tuple[Any, Any] | None = None  # the density and the cycle of the first update
        self._dump_chk = True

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
        self.check, self._has_run = ConvergenceCheck(self._mixer, run, self._early_stop), True
        if self._first is None:
            self._first, self._dump_chk = (loop.density, loop.cycle), loop.dump_chk

    def end_loop_alone(self, mf: Any, loop: SimpleNamespace) -> None:
        """For a loop whose results do not go to `mf`, as when a program calls ``scf.hf.kernel`` itself."""
        if Job.of(mf) is self:  # Dirac-Hartree-Fock goes on to another loop, and adds up their cycles
            self.summary.real_builds += 1
            self._first = None
            return
        self._count(mf, loop.scf_conv)
        self._complain(mf, loop.scf_conv)
        self._say_last_line(mf, loop.scf_conv, loop.dm)

    def conclude(self, mf: Any) -> None:
        """Go on from the first run, whose results `mf` has, until the job is done."""
        with self.announced(mf):
            self._finish_run(mf)
            if not mf.converged and self._has_stalled(mf):
                self._take_path_of_diis(mf)
            self._complain(mf, mf.converged)
            search = self._memory.search if self._memory else None
            if mf.converged and self._stable and not self.holds_state:
                search = self._go_down(mf, search)
            elif mf.converged:
                self._report_state(mf)
        self._remember(mf, search)
        self._say_last_line(mf, mf.converged, mf.make_rdm1())

    def converge_to_minimum(self, mf: Any, guess: Any) -> Analysis | None:
        """One run that seeks a minimum, whatever the level shift, and the analysis of its solution."""
        self.request = Request(seeks_minimum=True, thorough=True)
        with self.announced(mf):
            self._run(mf, guess)
        Memory(np.asarray(mf.make_rdm1()), True).keep(mf)
        return self._analysis(mf) if mf.converged else None

    def _run(self, mf: Any, guess: Any) -> None:
        """A further run, with a new allowance of cycles."""
        self.cheap_start, self._has_run = None, False
        self.request = replace(self.request, cheap_guess=False, fitting=None)
        # Under ``mf.DIIS = CROPDIIS``, PySCF would make another mixer.
        settings = {"diis": self._mixer, "diis_start_cycle": 0} if self._mixer else {}
        with attributes(mf, **settings):
            self._call_pyscf(mf, guess)
        self._finish_run(mf)

    def _call_pyscf(self, mf: Any, guess: Any) -> None:
        pyscfs_method(mf, "scf")(guess, **({} if self._dump_chk else {"dump_chk": False}))

    def _finish_run(self, mf: Any) -> None:
        self._count(mf, mf.converged)
        if not self._has_run:
            return
        if self.check.has_unequal_components:
            pair_components(mf)
        if self.check.overtaken:
            cycles, self._early_stop = mf.cycles, False
            self._run(mf, mf.make_rdm1())
            mf.cycles += cycles

    def _count(self, mf: Any, converged: bool) -> None:
        """The loop makes one build for the guess, one in each cycle, and perhaps one in its extra cycle."""
        if not mf.cycles:  # with one electron, PySCF only diagonalises the core Hamiltonian
            return
        builds = (not self.request.cheap_guess) + mf.cycles
        if self._has_run:
            run = self.check.run
            builds += sum(cycle.fock_builds for cycle in run.record)
            self.summary.remarks += run.remarks
        if self._has_run and self.check.run.record.last:
            builds += self.check.extra_build
        else:
            builds += bool(mf.conv_check and (converged or mf.cycles < mf.max_cycle))
        self.summary.real_builds += builds

    def _has_stalled(self, mf: Any) -> bool:
        """Whether the steps of the run, and not a want of cycles, are why it has failed."""
        if not (self._has_run and self.check.run.guarded and self._first and self._first[0] is not None):
            return False
        return self.check.extra_build or mf.cycles >= FAIR_CHANCE

    def _take_path_of_diis(self, mf: Any) -> None:
        """The last resort: PySCF's own DIIS from the first guess. Its result is kept if it converges.

        A mixer that was first called in the second cycle has seen the density from which DIIS begins to mix.
        """
        assert self._first is not None
        (density, cycle), run = self._first, self.check.run
        lib.logger.note(mf, summary.STALLED)
        run.keeper.model = None  # frees it
        settings = {
            "diis": True,
            "DIIS": scf.diis.CDIIS,
            "diis_file": None,
            "diis_start_cycle": int(cycle == 0),
        }
        self.cheap_start, self.request, lowest = (
            None,
            replace(self.request, cheap_guess=False),
            _free_energy(mf),
        )
        with Trial(mf, self._dump_chk) as trial, attributes(self, _has_run=False):
            with attributes(mf, **settings):
                self._call_pyscf(mf, density)
            self._count(mf, mf.converged)
            trial.is_kept = bool(mf.converged)
        if mf.converged:
            self.check.last, run.record.last = None, (float(mf.e_tot), np.nan)
            self.summary.remarks.append(summary.BY_DIIS)
            if run.problem.minimises and _free_energy(mf) - lowest > SAME_ENERGY:
                lib.logger.warn(mf, summary.LOWER_UNCONVERGED, _free_energy(mf) - lowest)

    def _complain(self, mf: Any, converged: bool) -> None:
        if self._has_run and not converged:
            run = self.check.run
            reason = (
                summary.UNDONE if self.check.extra_build else run.progress.complaint(run.keeper.steps > 0)
            )
            lib.logger.warn(mf, summary.NOT_CONVERGED, reason)

    def _go_down(self, mf: Any, search: Any) -> Any:
        """``lowest=True`` and ``stable=True``. Takes and returns the `Memory.search` of a scanner."""
        first, analysis, try_lower = mf.e_tot, self._analysis(mf), partial(self._try_lower, mf)
        self.request = replace(self.request, seeks_minimum=True)
        if self._lowest and analysis and not self._has_been_searched(mf):
            analysis, gap = go_to_lowest(mf, analysis, try_lower)
            search = np.asarray(mf.get_ovlp()), gap
        follow_down(mf, analysis, try_lower)
        if mf.e_tot < first:
            self.summary.remarks.append(summary.OTHER_STATE)
        return search

    def _try_lower(self, mf: Any, guess: np.ndarray) -> Analysis | None:
        """Converge from the `guess`. Unless that leads lower, `mf` is as it was, and None is returned."""
        energy = mf.e_tot
        with Trial(mf, self._dump_chk) as trial:
            self._run(mf, guess)
            trial.is_kept = bool(mf.converged and mf.e_tot < energy - LOWER)
        return self._analysis(mf) if trial.is_kept else None

    def _analysis(self, mf: Any) -> Analysis | None:
        """For the converged `mf`. The loop's last point saves a build, if it can."""
        if unsupported(mf):
            return None
        if not (self._has_run and self.check.last and repeats_exactly(mf)):
            return Analysis.of(mf, summary=self.summary)
        run = self.check.run
        model, run.keeper.model = run.keeper.model, None  # so that the analysis can free it
        return Analysis(mf, run.system, self.check.last, model, self.summary)

    def _has_been_searched(self, mf: Any) -> bool:
        """Whether a scanner has followed its state since a search, and no other state can have passed it."""
        if not (self._memory and self._memory.search):
            return False
        overlap, dm = np.asarray(mf.get_ovlp()), np.asarray(mf.make_rdm1())
        has_followed = self._memory.trajectory.has_followed(label_of(mf, mf.mol), overlap, dm)
        return has_followed and not may_have_crossed(overlap, *self._memory.search)

    def _report_state(self, mf: Any) -> None:
        """Say if the solution is a saddle point, or not the state that was asked for."""
        log = lib.logger.new_logger(mf)
        if self._stable:
            follow_down(mf, None, partial(self._try_lower, mf))  # says why it does nothing
        if not self._has_run:
            return
        run, last = self.check.run, self.check.last
        if run.problem.holds_state and run.requested is not None:
            dm = run.system.blocks(mf.make_rdm1())
            if run.system.is_idempotent(dm):
                report_overlap(run.system, run.requested, dm, log)
        if run.problem.minimises and last and run.keeper.model and log.verbose >= lib.logger.WARN:
            analysis = Analysis(mf, run.system, last, run.keeper.model, self.summary)
            warn_of_saddle(analysis, run.problem, bool(run.events), log)

    def _remember(self, mf: Any, search: Any) -> None:
        """Keep what the next job may continue from, and say if the state is not the one that was followed."""
        dm, path = np.asarray(mf.make_rdm1()), self._memory.trajectory if self._memory else Trajectory()
        if mf.converged and isinstance(mf, lib.SinglePointScanner):
            overlap = np.asarray(mf.get_ovlp())
            path = path.extended(label_of(mf, mf.mol), overlap, dm, DEPTH if self._predicts else 1)
            if path.jump:
                lib.logger.warn(mf, JUMP, path.jump)
        if self._spins and mf.converged and (lost := self._spins.lost_by(mf.mol, mf.get_ovlp(), dm)):
            lib.logger.warn(mf, summary.SPINS_LOST, lost)
        Memory(dm, not self.holds_state, path, search).keep(mf)

    def _say_last_line(self, mf: Any, converged: bool, dm: Any) -> None:
        if self._mixer and (log := self._mixer._logger(mf)).verbose >= lib.logger.NOTE:
            log.note("%s", self.summary.line(mf, converged, dm))


def _has_shortcuts(mf: Any) -> bool:
    """Whether the cheap start and the early stop are safe. If not, the log says why."""
    message = "CROP uses neither its cheap start nor its early stop: %s"
    try:
        private.require_finalize()
        frames.require_loop()
    except private.Missing as error:
        lib.logger.warn(mf, message, error)
        return False
    if reason := obstacle(mf):
        lib.logger.info(mf, message, reason)
    return not reason


def _free_energy(mf: Any) -> float:
    return float(getattr(mf, "e_free", None) or mf.e_tot)

"""The SCF mixers, as PySCF and its users see them."""

import os
import weakref
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
from pyscf import lib, scf

from ..diis import restart
from ..diis.base import Mixer
from ..linalg.subspace import Subspace
from ..mixing.history import History, Layout
from ..support import checks
from ..support.threads import blas_threads
from .job import Job
from .pyscf_loop import resume
from .pyscf_loop.call import Call
from .pyscf_loop.loop_state import LoopState
from .pyscf_loop.recognise import system_of
from .pyscf_loop.runs import Runs
from .run import Run
from .solution.memory import Memory
from .solve.context import MixerOptions
from .solve.workspace import Variant
from .takeover import Takeover


class SCFMixer(Mixer, scf.diis.CDIIS):
    """What the three SCF mixers share; `CROPDIIS` documents it."""

    _variant: ClassVar[Variant]
    _family = "scf"
    _shown = (*Mixer._shown, "precondition")
    _checks = Mixer._checks | {
        "precondition": checks.flag,
        "stable": checks.flag,
        "lowest": checks.flag,
        "follow_diis": checks.flag,
        "rollback": lambda name, value: checks.integer(
            name, int(value) if isinstance(value, bool | np.bool_) else value, 0
        ),
        "Corth": lambda _, value: value,
    }
    precondition: bool
    rollback: int
    Corth: Any
    stable = lowest = follow_diis = False
    _memory: Memory | None = None  # of the last job
    _foreign_fock: np.ndarray | None = None  # the best in a restored file of PySCF's, which has no densities

    def __init__(
        self,
        mf: Any = None,
        filename: Any = None,
        Corth: Any = None,
        *,
        space: int = 8,
        min_space: int = 1,
        damp: float = 0.0,
        safeguard: bool = True,
        precondition: bool = True,
        stable: bool = False,
        lowest: bool = False,
        follow_diis: bool = False,
    ) -> None:
        options = {"safeguard": safeguard, "precondition": precondition, "rollback": 0, "Corth": Corth}
        options |= {"stable": stable, "lowest": lowest, "follow_diis": follow_diis}
        super().__init__(mf, filename, space=space, min_space=min_space, damp=damp, **options)
        self._mf = None if mf is None else weakref.ref(mf)

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle keeps the options and the record. Its next update starts a new run."""
        return vars(self) | {"_runs": None, "_mf": None, "stdout": None, "_owner": (self._owner[0], None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_runs": Runs()})  # a pickle of release 0.1.0 has none

    def __repr__(self) -> str:
        aims = "".join(
            f", {name}=True" for name in ("stable", "lowest", "follow_diis") if getattr(self, name)
        )
        return f"{super().__repr__()[:-1]}{aims})"

    def reset(self) -> None:
        """Forget the history, the record and any run in progress. PySCF's own loops never need this."""
        super().reset()
        self._foreign_fock = None
        self._memory = None
        self._runs: Runs[tuple[Run, Job | None]] = getattr(self, "_runs", None) or Runs()
        self._runs.clear()

    def update(
        self, s: Any, d: Any = None, f: Any = None, mf: Any = None, h1e: Any = None, *args: Any, **kwargs: Any
    ) -> np.ndarray:
        """The Fock matrix to diagonalise next, given overlap `s`, density `d` and its Fock matrix `f`.

        Without `mf` the energy does not steer and there is no response model.

        Returns
        -------
        ndarray
            In the shape of `f`, and before any level shift of the loop's.

        Raises
        ------
        TypeError
            If it is called with one vector, as by coupled cluster.
        ValueError
            For NaN, infinity or shapes that do not match; if ``min_space > space``; or if a restored file
            is from another system. The history is unchanged.
        """
        if f is None:
            raise TypeError(
                f"{type(self).__name__} mixes Fock matrices and needs update(s, d, f). For coupled cluster "
                "and other update(x) loops, use pyscf_crop.VectorCROPDIIS"
            )
        self._check_spaces()
        call = Call(s, d, f, mf, h1e, kwargs.get("f_prev"))
        if (fock := self._foreign_fock) is not None:
            if fock.size != call.f.size:
                raise ValueError("the restored file is from another system: its Fock matrix has another size")
            self._foreign_fock = None
            return fock.reshape(call.f.shape)
        loop, path, log = LoopState.find(self, mf), self._file(mf), self._logger(mf)
        run, job = self._runs.continued_by(call, loop) or (None, None)
        begins_loop = run is None
        if begins_loop:
            job = self._job(mf, loop, log)
        if job:
            loop.request = job.request
        if run is None or not self._suits(run):
            run = self._start(call, loop, path, log)
            self._runs.begin((run, job), call, loop)
            if job:
                job.begin_run(run, loop)
        history, layout = run.history.subspace, run.history.layout
        self.record, self._history, self._layout = run.record, history, layout
        self._fit(history)

        builder = mf if mf is not None or self._mf is None else self._mf()
        with blas_threads(call.s.shape[-1]):
            fock, cycle = run.cycle(
                call, loop, MixerOptions(self.min_space, self.damp, self.precondition, builder), log
            )
        self._note(log, run.record, cycle)
        if self.rollback and len(cycle.weights) == self.space:
            history.keep_newest(self.rollback)
        if path and history:
            restart.write(
                resume.describe(path, call, run.system, layout), self._family, history, layout.effective_size
            )
        if begins_loop and job and loop.is_pyscfs:
            Takeover(mf, job, loop)
        return fock

    def working_on(self, run: Run) -> AbstractContextManager[None]:
        """For work on a `run` outside `update`, which the benchmark counts as the mixer's."""
        return blas_threads(run.system.shape[-1])

    def run_of(self, mf: Any) -> Run | None:
        """The run of `mf` that is in progress."""
        return (self._runs.of(id(mf)) or (None, None))[0]

    def restore(self, filename: Any, inplace: bool = True) -> Any:
        """Load a restart file, ours or PySCF's, so that the next run resumes from it.

        With `inplace`, that run goes on saving to the same file.

        Returns
        -------
        mixer
            This one.

        Raises
        ------
        FileNotFoundError
            If there is no such file.
        ValueError
            If it is damaged, or from a `VectorCROPDIIS`. One from another system raises at the run's first
            update. The file is not changed.
        """
        if (fock := restart.read_pyscfs(os.fspath(filename))) is not None:
            self.reset()
            self._foreign_fock, self.filename = fock, filename if inplace else self.filename
            return self
        super().restore(filename, inplace)
        assert self._restored is not None
        self._layout = resume.stored_layout(self._restored)
        return self

    @property
    def model_nbytes(self) -> int:
        """Size of the response model, which exists only during a run."""
        return sum(run.keeper.nbytes for run, _ in self._runs)

    def _job(self, mf: Any, loop: LoopState, log: Any) -> Job | None:
        """The job that has been announced for `mf`, or else one for this call of PySCF's loop."""
        if job := Job.of(mf):
            return job
        if (self.stable or self.lowest) and not (loop.is_pyscfs and loop.ends_kernel):
            log.warn("stable=True and lowest=True act only in mf.kernel(), and not in a loop that you run")
        return Job(mf, self, loop.guess) if loop.is_pyscfs else None

    def _suits(self, run: Run) -> bool:
        """False if an option that shapes the history has been changed during the run."""
        shaped_by = run.guarded, run.history.layout.damped
        return (self.safeguard, bool(self.damp)) == shaped_by

    def _start(self, call: Call, loop: LoopState, path: str | None, log: Any) -> Run:
        """Begin a run. If this raises, the mixer is as it was."""
        system = system_of(call.s, call.f, call.mf, self.Corth)
        spins = 2 if system.open_shell else len(system.blocks(call.d))
        layout = Layout((spins, *system.overlap.shape), system.open_shell, bool(self.damp))
        history = History(self._new_history(self.space - 1), layout)
        if self._restored is not None:
            try:
                resume.take_over(self._restored, self._history, call, system, history)
            except ValueError as error:
                # A run that converges at once never calls the mixer, so it leaves the history unused.
                if not (isinstance(call.mf, lib.SinglePointScanner) and call.mf.e_tot):
                    raise
                log.note("The scanner has moved on, and starts without the restored history (%s)", error)
        if path:
            restart.require_writable(path, self._family)
        if loop.missing:
            log.warn("CROP treats PySCF's loop as one of the user's own, and may save less: %s", loop.missing)
        run = Run(call, loop, system, history, self._variant, self.safeguard, log)
        self._restored = None
        return run

    def _new_history(self, depth: int, size: int | None = None) -> Subspace:
        return Subspace(depth, real=True)

    def _vector(self, payload: np.ndarray) -> np.ndarray:
        return payload[: self._layout.effective_size]


class CROPDIIS(SCFMixer):
    """CROP for PySCF's SCF loop: ``mf.diis = CROPDIIS()``, or ``mf.DIIS = CROPDIIS``.

    By default a step is not the paper's. It goes to the minimum of a cheap model of the energy, within a
    trust region about the lowest real point. CROP (Wan and Międlar, Algorithm 2) supplies the history that
    corrects the model: it mixes Fock and density matrices so as to minimise the commutator FDS - SDF, and
    keeps the mixed entry in place of the newest. Where there is no model, the mixed matrix is the step.
    Where the state is in doubt, as in an open d shell, a short search in the model looks for a lower one.
    In PySCF's loop it also decides when the run has converged, and answers the extra cycle without a build.
    The SCF object keeps its class and its hooks. One mixer serves any number of runs.

    Parameters
    ----------
    mf : SCF object, optional
        Not needed in PySCF's loop, which passes it with every update.
    filename : path, optional
        Restart file, saved every cycle; by default ``mf.diis_file``. See `restore`.
    Corth : ndarray, optional
        Orthonormal basis for the residual, when `update` is called without `mf`.
    space : int
        Vectors in the least squares, the paper's m + 1.
    min_space : int
        Mixing starts when this many vectors are there.
    damp : float
        Share of the previous Fock matrix in each entry, as in PySCF's DIIS.
    safeguard : bool
        Steer by the energy far from the solution, and recover from breakdown and stagnation.
    precondition : bool
        Improve each step with a cheap model of the Fock matrix's response. With this and `safeguard`
        off, the algorithm is the paper's, under PySCF's own test of convergence.
    stable, lowest, follow_diis : bool
        As for `accelerate`. PySCF calls no mixer if its first cycle converges. So to check a solution that
        has converged already, set ``mf.diis_start_cycle = 0`` too.

    Attributes
    ----------
    record : Record
        A list with a `Cycle` for each cycle of the last run. It prints as a table, and can plot itself.

    Raises
    ------
    TypeError, ValueError
        If an option has the wrong type, or is out of range; also when it is set later.
    AttributeError
        If an attribute is set that is no option.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0))
    >>> mf.diis = CROPDIIS()
    >>> round(float(mf.kernel()), 6)
    -7.861865
    """

    _variant = "crop"


class CROPAndersonDIIS(SCFMixer):
    """CROP-Anderson (Wan and Międlar, Algorithm 3), with the options of `CROPDIIS`.

    The two differ in what they test for convergence. Here that is always a real build, so they take the
    same steps; without the safeguard, this one skips the comparison with the real residual.
    """

    _variant = "crop-anderson"


class RCROPDIIS(SCFMixer):
    """rCROP, with the options of `CROPDIIS`: a mixed entry is kept with its real residual.

    That is free in Hartree-Fock. In DFT it costs a further Fock build, which the record counts.
    """

    _variant = "rcrop"

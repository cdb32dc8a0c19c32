"""CROP for coupled cluster, and for any other loop that calls ``update(x, xerr=None)``."""

import sys
import warnings
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np
from pyscf import lib

from ..compat import frames, private
from ..linalg.crop import crop_update
from ..linalg.subspace import Subspace
from ..mixing.record import Cycle
from ..support import checks
from . import restart
from .base import Mixer

JUMP = 10.0  # a converging loop does not raise its residual this many times over in one step
STALL = 0.9  # a control residual that falls by less is held by an entry that is no longer true
SLOW = 0.6  # a residual that falls by less shows that the short history does not serve
# A compressed entry keeps for good an error that goes as the square of the residual it was made at.
# So entries stay raw until the residual is down to this share of the first.
NEARLY_LINEAR = 0.1
WIDE = 6  # vectors in the least squares of PySCF's DIIS, which this mixer takes up when in trouble
AFRESH = 2.0  # a residual this many times the restored one: the loop has begun again from its guess
DISK_BLOCK = 1 << 20
NOT_FINITE = (
    "the coupled-cluster amplitudes contain NaN or infinity, so the result is meaningless. Look for a zero "
    "HOMO-LUMO gap or a poor reference, or try mycc.level_shift"
)


@dataclass
class Caller:
    """The coupled-cluster loop that called ``update``, as far as it is known."""

    owner: Any = None
    step: int | None = None
    equations: str | None = None
    change: float = 0.0  # norm of the amplitudes' change in this step
    reference: Any = None  # its SCF object

    @classmethod
    def find(cls) -> "Caller":
        """PySCF passes the vector alone, and reuses one mixer for amplitudes, lambda equations and later
        runs. Where each begins shows only in the arguments of its ``run_diis``, so these are read."""
        try:
            if call := frames.calling_run_diis():
                equations = "lambda" if call.solves_lambda else "amplitudes"
                return cls(call.owner, call.step, equations, call.change, private.reference(call.owner))
        except private.Missing as error:
            warnings.warn(f"CROP must guess where each run begins: {error}", stacklevel=3)
        return cls()

    def describe(self, path: str, size: int, given_residuals: bool) -> restart.State:
        labels: dict[str, Any] = {"vector length": size, "use of xerr": given_residuals}
        signature = []
        if mf := self.reference:
            labels["set of equations"] = self.equations
            # Amplitudes mean nothing in other orbitals, even if only their signs differ.
            orbitals = np.concatenate([np.ravel(block) for block in self.owner.mo_coeff])
            signature = [float(mf.e_tot), restart.digest(orbitals) / np.sqrt(orbitals.size)]
        return restart.State(path, labels, signature)


@dataclass
class Phase:
    """Where a run stands. It is saved with the history."""

    provisional: bool = False  # the newest entry only marks the last result, and takes no part in mixing
    first_norm: float = 0.0  # of the residual, when the history was last begun
    last_norm: float = sys.float_info.max
    near: bool = False  # entries are being compressed


class VectorCROPDIIS(Mixer):
    """CROP for amplitudes: ``mycc.diis = VectorCROPDIIS()``.

    Each entry is already the best mix of all before it, so a short history does the work of a long
    one. It holds ``2 * (space - 1)`` vectors, where PySCF's default DIIS holds 13. If the residual
    falls slowly it goes over to Pulay's mixing with PySCF's depth, and holds 12.

    Parameters
    ----------
    dev : PySCF object, optional
        Source of the verbosity. Coupled-cluster loops need none.
    filename : path, optional
        Restart file, saved every cycle; by default ``mycc.diis_file``. See `restore`.
    incore : bool
        Keep vectors in memory even if they reach ``pyscf.lib.diis.INCORE_SIZE``.
    space : int
        Vectors in the least squares, the paper's m + 1.
    min_space : int
        Mixing starts when this many vectors are there.
    damp : float
        Share of the previous result in each entry.
    safeguard : bool
        Keep entries raw until the residual has fallen tenfold, and widen the history when in trouble.
        Without it this is the paper's CROP-Anderson.

    Raises
    ------
    TypeError, ValueError, AttributeError
        For a bad option, as `CROPDIIS` does.

    Examples
    --------
    >>> mixer, x = VectorCROPDIIS(), np.zeros(3)
    >>> for _ in range(30):
    ...     x = mixer.update(np.cos(x))
    >>> x.round(6)
    array([0.739085, 0.739085, 0.739085])
    """

    _family = "vector"

    def __init__(
        self,
        dev: Any = None,
        filename: Any = None,
        incore: bool = False,
        *,
        space: int = 4,
        min_space: int = 1,
        damp: float = 0.0,
        safeguard: bool = True,
    ) -> None:
        super().__init__(
            dev, filename, incore=incore, space=space, min_space=min_space, damp=damp, safeguard=safeguard
        )

    def reset(self) -> None:
        """Forget the history and the record, ready for another problem."""
        super().reset()
        self._signs: tuple[int, int | None, int, bool] | None = None  # owner, step, size, use of xerr
        self._phase, self._wide = Phase(), False

    def __bool__(self) -> bool:
        """PySCF tests this at every step, but skips ``update`` in silence once the energy is NaN."""
        if not np.isfinite(Caller.find().change):
            warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=2)
        return True

    def update(self, x: Any, xerr: Any = None, *args: Any, **kwargs: Any) -> np.ndarray:
        """The next vector, given the loop's result `x` and its residual `xerr`.

        Without `xerr` the residual is `x` less the vector returned last.

        Returns
        -------
        ndarray
            In the shape of `x`.

        Raises
        ------
        TypeError
            If it is called with the matrices of an SCF cycle.
        ValueError
            For NaN or infinity, if ``min_space > space``, or if a restored file is from another system.
        """
        if args or kwargs:
            raise TypeError(
                f"{type(self).__name__} mixes plain vectors with update(x, xerr). For an SCF calculation, "
                "use pyscf_crop.CROPDIIS"
            )
        self._check_spaces()
        vector = checks.finite("the vector x", x)
        error = None if xerr is None else checks.finite("the residual xerr", xerr).reshape(-1)
        caller = Caller.find()
        path = self._file(caller.owner)
        resumed = self._enter(caller, vector.size, error is not None, path)

        result, cycle = self._step(vector.reshape(-1), error, resumed)
        self._note(self._logger(caller.owner), self.record, cycle)
        if path and self._history:
            state = caller.describe(path, vector.size, error is not None)
            state.details = asdict(self._phase)
            restart.write(state, self._family, self._history)
        return result.reshape(vector.shape)

    def _enter(self, caller: Caller, size: int, given: bool, path: str | None) -> bool:
        """Start a new run if this call does not follow the last. True if it takes up a restored one."""
        restored, history = self._restored, self._history
        if restored is not None:
            present = caller.describe(restored.path, size, given)
            restored.require_system(present.labels, present.signature, 1e-6, "energy or orbitals")
        follows = self._signs == (id(caller.owner), caller.step and caller.step - 1, size, given)
        if not follows or caller.step == 0:
            if path:
                restart.require_writable(path, self._family)
            self.reset()
            if restored:
                self._history, self._phase = history, Phase(**restored.details)
                self._wide = self.safeguard and self._phase.provisional and len(history) >= self.space
            else:
                incore = getattr(caller.owner, "incore_complete", False)
                self._history = self._new_history(self.space - 1, 0 if incore else size)
        self._signs = (id(caller.owner), caller.step, size, given)
        if self._wide:
            self._history.depth = max(self.space - 1, WIDE)
        else:
            self._fit(self._history)
        return restored is not None

    @property
    def _in_known_loop(self) -> bool:
        """If not, a jump of the residual is the only sign of a new run."""
        return self._signs is not None and self._signs[1] is not None

    def _step(self, x: np.ndarray, error: np.ndarray | None, resumed: bool) -> tuple[np.ndarray, Cycle]:
        """Algorithm 3 with x + f as payload, so that the newest entry is the vector returned last."""
        history, phase = self._history, self._phase
        if error is None:
            if not history:
                history.push(x, np.broadcast_to(0.0, x.shape))
                phase.provisional = True
                return x.copy(), Cycle.plain(np.nan)
            error = x - history.x(-1)
        if self.damp and history:
            x = (1 - self.damp) * x + self.damp * history.x(-1)

        norm = history.norm(error)
        last_control = history.norms[-1] if history else np.inf
        if resumed and history and norm > AFRESH * phase.last_norm:
            weights = np.eye(len(history) + 1)[-2]
            return np.array(history.x(-1)), Cycle("restored", norm, last_control, np.nan, weights)
        if phase.provisional and history:
            history.drop(-1)
        if self.safeguard and norm > JUMP * phase.last_norm and not self._in_known_loop:
            return self._unmixed(x, error, norm, "residual jumped")
        if not history or len(history) + 1 < self.min_space:
            return self._unmixed(x, error, norm)

        guarded = self.safeguard and self.space > 2
        far = guarded and not phase.near and norm > NEARLY_LINEAR * phase.first_norm
        slow = guarded and norm > SLOW * phase.last_norm
        if not self._wide and slow:
            self._wide, history.depth = True, max(self.space - 1, WIDE)
        phase.last_norm = norm
        phase.provisional = far or self._wide
        if phase.provisional:
            mixed, control, weights = crop_update(history, x, error, "trial", norm=norm)
            history.push(mixed, control)
            reason = "far" if far else "stagnation" if slow else ""
            return mixed, Cycle("anderson", norm, history.norms[-1], np.nan, weights, reason)
        mixed, _, weights = crop_update(history, x, error, "mixed", norm=norm)
        if self.safeguard and not guarded and phase.near and history.norms[-1] > STALL * last_control:
            return self._unmixed(x, error, norm, "stagnation")
        phase.near = True
        return mixed, Cycle("crop", norm, history.norms[-1], np.nan, weights)

    def _unmixed(
        self, x: np.ndarray, error: np.ndarray, norm: float, reason: str = ""
    ) -> tuple[np.ndarray, Cycle]:
        """Take `x` as it is; with a `reason`, as the start of a new history."""
        if reason:
            self._history.keep_newest(0)
        cycle = Cycle.plain(norm, len(self._history) + 1, reason)
        self._history.push(x, error)
        self._wide = self._wide and not reason
        self._phase = Phase(first_norm=norm, last_norm=norm)
        return x.copy(), cycle

    def _new_history(self, depth: int, size: int | None = None) -> Subspace:
        if size is None:
            size = self._history.x(0).size
        if self.incore or size < lib.diis.INCORE_SIZE:
            return Subspace(depth)
        scratch, names = lib.H5TmpFile(), count()
        return Subspace(
            depth,
            allocate=lambda shape, dtype: scratch.create_dataset(str(next(names)), shape, dtype),
            block=min(lib.diis.BLOCK_SIZE, DISK_BLOCK),
        )

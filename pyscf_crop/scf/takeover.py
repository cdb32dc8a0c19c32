"""How a mixer takes part in the rest of PySCF's loop, and leaves the SCF object as it found it.

The loop looks up each method of the SCF object as it calls it. So between those calls the object has a
subclass, whose methods lead to a `Takeover`. During each call, and during the user's callback, it has its own
class again. No other code sees the subclass, and an error or a copy finds the object unchanged.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..compat import frames, private
from ..compat.mixins import add_mixin, remove_mixin
from .convergence_check import ConvergenceCheck, meets_pyscfs_rule
from .job import Job
from .pyscf_loop.loop_state import LoopState
from .pyscf_loop.occupations import eig_by_irrep

# All that the loop calls, and so all in which an error or an interrupt can arise.
METHODS = (
    *("get_fock", "eig", "get_occ", "make_rdm1", "get_veff", "energy_tot", "get_grad"),
    *("check_convergence", "post_kernel", private.FINALIZE),
)
_waiting: dict[int, "Takeover"] = {}  # for the loop's next call, by the id of the SCF object


class Takeover:
    """One call of PySCF's loop, from the mixer's first update to the end."""

    def __init__(self, mf: Any, job: Job, loop: LoopState) -> None:
        self._mf, self._job, self._ends_kernel = mf, job, loop.ends_kernel
        self._has_ended = False
        self._token: Callable[[], Any] = weakref.ref(loop.token, partial(_abandon, id(mf)))
        frames.after_each_callback(loop.token, self._wait)
        self._wait()

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Answer a call of the method `name`. If that raises, the object stays as the user made it."""
        mf = self._mf
        _forget(id(mf))
        if name == private.FINALIZE and self._has_ended:
            return self._finalize()
        if not frames.is_running(self._token()):  # an interrupt has come between two calls
            method = getattr(mf, name)
            return method(*args, **kwargs) if method else meets_pyscfs_rule(frames.loop_variables(*args))
        if name == "check_convergence":  # the user's callback comes next
            return self._check(*args)
        if name == "post_kernel":
            return self._post_kernel(*args)
        answer = self._check.answer(mf, name)
        if answer is None:
            answer = self._evaluate(name, *args, **kwargs)
        self._wait()
        return answer

    def _evaluate(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """The object's own method, but for three habits of PySCF's that keep its loop from some minima."""
        check = self._check
        run, system = check.run, check.run.system
        if not run.guarded or run.problem.as_diis or not args:
            return getattr(self._mf, name)(*args, **kwargs)
        if name == "eig" and run.problem.cylindrical:
            # In Dooh and Coov, it copies the x orbitals of each irrep to y. An uneven shell needs both.
            check.breaks_degeneracy = run.breaks_degeneracy
            if run.breaks_degeneracy:
                return eig_by_irrep(args[0], system.basis)
        if name == "get_occ" and run.orders_levels and system.open_shell:
            # It picks the open orbitals by the last real alpha levels, which are tags on the first argument.
            args = (np.array(args[0]), *args[1:])
        if name == "get_grad" and run.problem.fractional and system.has_symmetry:
            # Under smearing, its gradient includes the elements that symmetry forbids.
            blocks = system.blocks(args[2])
            check.breaks_degeneracy |= system.asymmetry(blocks) > run.problem.tolerance
            args = (*args[:2], system.native(system.from_orthonormal(system.fock_error(blocks))))
        return getattr(self._mf, name)(*args, **kwargs)

    @property
    def _check(self) -> ConvergenceCheck:
        assert self._job.check is not None
        return self._job.check

    def _wait(self) -> None:
        _waiting[id(self._mf)] = self
        add_mixin(self._mf, TakenOver)

    def _post_kernel(self, envs: dict[str, Any]) -> None:
        self._mf.post_kernel(envs)
        if self._ends_kernel:
            self._has_ended, self._token = True, type(None)  # the loop's logger is freed as it returns
            self._wait()
        else:
            self._job.end_loop_alone(self._mf, frames.loop_variables(envs))

    def _finalize(self) -> Any:
        """The object has the loop's results now, and PySCF is about to log and sort them."""
        mf, job = self._mf, self._job
        self._check.store(mf)
        getattr(mf, private.FINALIZE)()
        if Job.of(mf) is not job:  # else whoever has announced the job goes on with it
            job.conclude(mf)
        return mf


class TakenOver:
    """The mixin. It stores nothing on the object."""

    __name_mixin__ = ""


def _method(name: str) -> property:
    """As a property it comes before a function that the user has set on the object, which it then calls."""

    def get(mf: Any) -> Callable[..., Any]:
        if takeover := _waiting.get(id(mf)):
            return partial(takeover.call, name)
        return getattr(remove_mixin(mf, TakenOver), name)  # a copy that another thread has made

    return property(get, lambda mf, value: vars(mf).update({name: value}))


def _abandon(key: int, token: Any) -> None:
    """The loop with this `token` is gone. The object may be in another by now."""
    if key in _waiting and _waiting[key]._token is token:
        _forget(key)


def _forget(key: int) -> None:
    if takeover := _waiting.pop(key, None):
        remove_mixin(takeover._mf, TakenOver)


for _name in METHODS:
    setattr(TakenOver, _name, _method(_name))

"""What the mixins for Hessians, polarizabilities, excited states and CASSCF share."""

from typing import TYPE_CHECKING, Any

from pyscf import lib

from ..compat.mixins import add_mixin, recipe, without_mixin
from ..compat.overrides import users_method

if TYPE_CHECKING:
    Base = Any
else:
    Base = object


class ResponseMixin(Base):
    __name_mixin__ = "CROP"
    _crop_is_off = False

    @classmethod
    def added_to(cls, method: Any) -> Any:
        vars(method).pop("_crop_is_off", None)
        return add_mixin(method, cls)

    def undo_accelerate(self) -> Any:
        """A copy that has PySCF's own solver, and its own class unless a later subclass needs the mixin."""
        if cls := without_mixin(type(self), self._mixin()):
            return lib.view(self, cls)
        plain = lib.view(self, type(self))
        plain._crop_is_off = True
        return plain

    def steps_aside(self, doing: str, reason: str | None, *relied_on: str) -> bool:
        """Whether PySCF's or the user's code is to do the job: for a `reason`, or since it is the user's."""
        if self._crop_is_off:
            return True
        if method := users_method(self, *relied_on):
            reason = f"{method} is the user's own"
        if reason:
            lib.logger.info(self, "PySCF's own solver %s, since %s", doing, reason)
        return bool(reason)

    def to_gpu(self, *args: Any, **kwargs: Any) -> Any:
        if self._crop_is_off:
            return super().to_gpu(*args, **kwargs)
        return self.undo_accelerate().to_gpu(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return *recipe(type(self), self._mixin()), super().__reduce_ex__(2)[2]

    def _mixin(self) -> Any:
        return next(cls for cls in type(self).__mro__ if ResponseMixin in cls.__bases__)


def _new(mixin: Any, cls: Any) -> Any:
    """Pickles of releases up to 0.4.0 name this function."""
    return mixin.added_to(cls.__new__(cls))

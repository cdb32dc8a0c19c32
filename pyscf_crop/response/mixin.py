"""What the mixins for Hessians, polarizabilities and excited states share."""

from typing import TYPE_CHECKING, Any

from pyscf import lib

from ..compat.overrides import users_method

if TYPE_CHECKING:
    Base = Any
else:
    Base = object


class ResponseMixin(Base):
    __name_mixin__ = "CROP"

    @classmethod
    def added_to(cls, method: Any) -> Any:
        return method if isinstance(method, cls) else lib.set_class(method, (cls, type(method)))

    def undo_accelerate(self) -> Any:
        """A copy that has PySCF's own class and solver."""
        return lib.view(self, lib.drop_class(type(self), self._mixin()))

    def steps_aside(self, doing: str, reason: str | None, *relied_on: str) -> bool:
        """Whether PySCF's or the user's code is to do the job: for a `reason`, or since it is the user's."""
        if method := users_method(self, *relied_on):
            reason = f"{method} is the user's own"
        if reason:
            lib.logger.info(self, "PySCF's own solver %s, since %s", doing, reason)
        return bool(reason)

    def to_gpu(self, *args: Any, **kwargs: Any) -> Any:
        return self.undo_accelerate().to_gpu(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A class made at run time cannot be pickled by its name."""
        plain = self.undo_accelerate()
        return _new, (self._mixin(), type(plain)), plain.__reduce_ex__(2)[2]

    def _mixin(self) -> Any:
        return next(cls for cls in type(self).__mro__ if ResponseMixin in cls.__bases__)


def _new(mixin: Any, cls: Any) -> Any:
    return mixin.added_to(cls.__new__(cls))

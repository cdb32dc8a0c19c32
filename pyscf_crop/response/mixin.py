"""What the mixins for Hessians, polarizabilities and excited states share."""

from typing import TYPE_CHECKING, Any

from pyscf import lib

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

    def to_gpu(self) -> Any:
        return self.undo_accelerate().to_gpu()

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A class made at run time cannot be pickled by its name."""
        plain = self.undo_accelerate()
        return _new, (self._mixin(), type(plain)), plain.__reduce_ex__(2)[2]

    def _mixin(self) -> Any:
        return next(cls for cls in type(self).__mro__ if ResponseMixin in cls.__bases__)


def _new(mixin: Any, cls: Any) -> Any:
    return mixin.added_to(cls.__new__(cls))

"""`accelerate`, and the mixin through which it knows when ``kernel()`` begins and ends."""

import warnings
from typing import Any, TypeVar

from pyscf import lib, scf

from .mixers import CROPDIIS, SCFMixer

SCF = TypeVar("SCF")


class Accelerated:
    """Mixin for an SCF object, in the manner of PySCF's ``density_fit`` and ``smearing``."""

    __name_mixin__ = "CROP"
    diis: Any

    def scf(self, *args: Any, **kwargs: Any) -> Any:
        mixer = self.diis
        if not isinstance(mixer, SCFMixer):
            return super().scf(*args, **kwargs)  # type: ignore[misc]
        with mixer.running(self):
            return super().scf(*args, **kwargs)  # type: ignore[misc]

    def undo_accelerate(self) -> Any:
        """A copy that has PySCF's own class, DIIS and ``diis_start_cycle``."""
        plain = lib.view(self, lib.drop_class(type(self), Accelerated))
        for name in ("diis", "diis_start_cycle"):
            vars(plain).pop(name, None)
        return plain

    def to_gpu(self) -> Any:
        return self.undo_accelerate().to_gpu()

    def _transfer_attrs_(self, dst: Any) -> Any:
        """``to_ks`` and ``to_hf`` begin from a new object."""
        return _mix_in(super()._transfer_attrs_(dst))  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A class made at run time cannot be pickled by its name."""
        return _new, (lib.drop_class(type(self), Accelerated),), self.__getstate__()  # type: ignore[attr-defined]


def accelerate(mf: SCF) -> SCF:
    """Give `mf` the fastest set-up and return it: a `CROPDIIS` that works from the initial guess on.

    ``diis_space``, ``diis_damp`` and ``diis_space_rollback`` are carried over. If ``mf.diis`` is
    already one of this package's SCF mixers, it stays. ``mf.undo_accelerate()`` gives a plain copy.
    """
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(
            f"accelerate needs a PySCF SCF object, not {type(mf).__name__}. For coupled cluster, "
            "set mycc.diis = pyscf_crop.VectorCROPDIIS()"
        )
    if hasattr(mf, "undo_soscf"):
        warnings.warn(
            "accelerate has no effect on a second-order (newton) solver, which calls no mixer. "
            "Use accelerate(mf.undo_soscf()) for CROP, or newton() alone",
            stacklevel=2,
        )
    if not isinstance(mf.diis, SCFMixer):
        mixer = CROPDIIS(space=mf.diis_space, damp=mf.diis_damp)
        mixer.rollback = mf.diis_space_rollback
        mf.diis = mixer
    mf.diis_start_cycle = 0
    return _mix_in(mf)


def _mix_in(mf: Any) -> Any:
    return mf if isinstance(mf, Accelerated) else lib.set_class(mf, (Accelerated, type(mf)))


def _new(cls: Any) -> Any:
    return _mix_in(cls.__new__(cls))

"""`enable` and `disable`: CROP as the default of every SCF object, through PySCF's class attributes."""

from contextlib import AbstractContextManager, ExitStack
from typing import Any

from pyscf import scf

from ..scf.mixers import CROPDIIS

_replaced: dict[str, Any] = {}  # PySCF's own values, while the switch is on


class StartCycle:
    """The default ``diis_start_cycle``: 0 where the switch supplies the mixer, and PySCF's own elsewhere."""

    def __init__(self, usual: int) -> None:
        self._usual = usual

    def __get__(self, mf: Any, cls: Any = None) -> int:
        return 0 if mf is not None and mf.diis is True and mf.DIIS is CROPDIIS else self._usual


def enable() -> AbstractContextManager[Any]:
    """Make `CROPDIIS` the mixer of every SCF run in this process, from the initial guess on.

    An object's own ``diis``, ``DIIS``, ``diis_start_cycle`` and other settings win. It takes effect at once;
    used in a ``with`` statement, it is undone at the end of the block.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> with enable():
    ...     mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)).run()
    >>> round(float(mf.e_tot), 6)
    -7.861865
    """
    block = ExitStack()
    if not _replaced:
        base = scf.hf.SCF
        _replaced.update(DIIS=base.DIIS, diis_start_cycle=base.diis_start_cycle)
        base.DIIS, base.diis_start_cycle = CROPDIIS, StartCycle(base.diis_start_cycle)
        block.callback(disable)
    return block


def disable() -> None:
    """Give PySCF its own defaults back. Objects that have a mixer of their own keep it."""
    while _replaced:
        setattr(scf.hf.SCF, *_replaced.popitem())

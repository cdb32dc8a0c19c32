"""A further run of an SCF object, whose results replace the present ones only if they are better."""

from typing import Any

from ...compat.overrides import pyscfs_method
from ...compat.temporary import attributes

RESULTS = ("converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ", "entropy", "e_free", "e_zero")


def run_pyscf(mf: Any, guess: Any, dump_chk: bool, **settings: Any) -> None:
    """One run of PySCF's loop, with these attributes of `mf`. A subclass's own ``scf`` is not repeated."""
    with attributes(mf, **settings):
        pyscfs_method(mf, "scf")(guess, **({} if dump_chk else {"dump_chk": False}))


def free_energy(mf: Any) -> float:
    return float(getattr(mf, "e_free", None) or mf.e_tot)


class Trial:
    """A context after which `mf` has its present results again, unless `is_kept` has been set.

    That holds after an interrupt too. ``mf.cycles`` counts the cycles of both runs.
    """

    def __init__(self, mf: Any, dump_chk: bool) -> None:
        self._mf, self._dump_chk, self._cycles, self.is_kept = mf, dump_chk, mf.cycles, False
        self._results = {name: vars(mf)[name] for name in RESULTS if name in vars(mf)}
        self._results["scf_summary"] = dict(mf.scf_summary)
        solvent = vars(mf.with_solvent) if getattr(mf, "with_solvent", None) else {}
        self._solvent = {
            name: dict(value) if type(value) is dict else value for name, value in solvent.items()
        }

    def __enter__(self) -> "Trial":
        return self

    def __exit__(self, *_: Any) -> None:
        mf = self._mf
        mf.cycles += self._cycles
        if self.is_kept:
            return
        mf.set(**self._results)
        if self._solvent:
            vars(mf.with_solvent).update(self._solvent)
        if self._dump_chk and mf.chkfile:
            mf.dump_chk(self._results)

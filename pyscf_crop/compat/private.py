"""The private names of PySCF that this package relies on.

A later PySCF may drop any of them. What needs one then raises `Missing`, and its caller steps aside.
"""

import os
import tempfile
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import lib, scf

CASSCF_SOLVER = "_kern"  # the argument of a CASSCF's kernel that takes the solver
FINALIZE = "_finalize"  # the method that logs and sorts the results of an SCF


class Missing(Exception):
    """This PySCF lacks a private name."""

    def __init__(self, name: str) -> None:
        super().__init__(f"this version of PySCF has no {name}")


def numint(mf: Any) -> Any:
    return _get(mf, "_numint")


def one_component_numint(mf: Any) -> Any:
    """The integrator of spin orbitals takes other arguments, but hands over a one-component one."""
    integrator = numint(mf)
    if not hasattr(integrator, "collinear"):
        return integrator
    if type(integrator).__name__ == "RNumInt":  # that of j-adapted spinors has no such method
        from pyscf import dft

        return integrator.view(dft.numint.NumInt)
    return _get(integrator, "_to_numint1c")()


def xc_type(mf: Any) -> str:
    return _get(numint(mf), "_xc_type")(mf.xc)


def stored_integrals(mf: Any) -> Any:
    return _get(mf, "_eri")


def has_stored_integrals(mf: Any) -> bool:
    """False too if this PySCF keeps them under another name."""
    return getattr(mf, "_eri", None) is not None


def fitted_integrals(fitting: Any) -> np.ndarray | None:
    """The tensor of a ``with_df``, if it is in memory. Only some kinds of fitting have one."""
    tensor = getattr(fitting, "_cderi", None)
    return tensor if isinstance(tensor, np.ndarray) else None


def fitting_files(part: Any, copied: Callable[[str], Any]) -> dict[str, Any]:
    """The attributes that give a copy of a ``with_df`` files of its own. `copied` copies a file.

    The original writes to its ``_cderi_to_save`` at each new geometry. Any other file is only read.
    """
    if (target := vars(part).get("_cderi_to_save")) is None:
        return {}
    files = {"_cderi_to_save": tempfile.NamedTemporaryFile(dir=lib.param.TMPDIR)}  # noqa: SIM115
    path, source = getattr(target, "name", target), getattr(part._cderi, "name", part._cderi)
    if isinstance(source, str) and os.path.realpath(source) == os.path.realpath(path):
        files["_cderi"] = copied(path)
    return files


def is_screening_data(value: Any) -> bool:
    return isinstance(value, getattr(scf._vhf, "_VHFOpt", ()))


def is_temporary_file(value: Any) -> bool:
    return isinstance(value, tempfile._TemporaryFileWrapper)


def has_own_nelec(mf: Any) -> bool:
    return getattr(mf, "_nelec", None) is not None


def surface_equations(solvent: Any) -> Any:
    """K and R in K q = R v, for the surface charges q of a PCM that has been built. Else None."""
    matrices = getattr(solvent, "_intermediates", None) or {}
    return (matrices["K"], matrices["R"]) if "K" in matrices and "R" in matrices else None


def has_integrals_in_memory(mf: Any) -> bool:
    return stored_integrals(mf) is not None or fitted_integrals(getattr(mf, "with_df", None)) is not None


def will_store_integrals(mf: Any) -> bool:
    return stored_integrals(mf) is not None or mf.mol.incore_anyway or _get(mf, "_is_mem_enough")()


def no_screening_data(mf: Any) -> dict[str, Any]:
    """The attributes that make `mf` screen its integrals afresh."""
    _get(mf, "_opt")
    return {"_opt": {None: None}}


def has_own_eig(mf: Any) -> bool:
    return bool({"eig", "_eigh"} & set(vars(mf)))


def with_shells(mol: Any, shells: np.ndarray) -> Any:
    """A view of `mol` that has only the shells with these indices."""
    subset = mol.copy(deep=False)
    subset._bas = _get(mol, "_bas")[shells]
    return subset


def exchange_settings(mf: Any, kpts: np.ndarray) -> Any:
    """All that ``get_coulG`` reads of an SCF object. It makes the Wigner-Seitz kernel if there is none."""
    return SimpleNamespace(kpts=kpts, _ws_exx=getattr(mf, "_ws_exx", None))


def hubbard_shells(mf: Any, kpts: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Each U of a cell, with its shell's local orbitals at these k-points."""
    from pyscf.pbc.dft import krkspu

    assign, localise = _get(krkspu, "_set_U"), _get(krkspu, "_make_minao_lo")
    minimal = krkspu.reference_mol(mf.cell, mf.minao_ref)
    shells, strengths, _ = assign(mf.cell, minimal, mf.U_idx, mf.U_val)
    local = np.asarray(localise(mf.cell, minimal, kpts) if mf.C_ao_lo is None else mf.C_ao_lo)
    return [(u, local[..., shell]) for u, shell in zip(strengths, shells, strict=True)]


def reference(method: Any) -> Any:
    """The SCF object of a coupled-cluster, excited-state or CASSCF object."""
    return _get(method, "_scf")


def with_reference(method: Any, mf: Any) -> Any:
    """A shallow copy of such a `method` that has this SCF object."""
    other = lib.view(method, type(method))
    other._scf = mf
    return other


def kept_roots(solver: Any) -> list[np.ndarray]:
    """The CI vectors from which a solver of ``state_specific_`` restarts, whatever it is given."""
    roots = getattr(solver, "_civec", None)
    return [] if roots is None else list(roots)


def keep_roots(solver: Any, roots: list[np.ndarray]) -> None:
    solver._civec = roots


def diis_nbytes(mixer: Any) -> int:
    """What one of PySCF's own mixers holds."""
    return sum(array.nbytes for array in _get(mixer, "_buffer").values())


def require_finalize() -> None:
    _get(scf.hf.SCF, "_finalize")


class ConversionHook:
    """Base of a mixin for SCF objects, which gives a public name to the private method that it extends."""

    def after_conversion(self, converted: Any) -> Any:
        """``to_ks`` or ``to_hf`` has made this new object."""
        return converted

    def _transfer_attrs_(self, dst: Any) -> Any:
        return self.after_conversion(super()._transfer_attrs_(dst))  # type: ignore[misc]

    @staticmethod
    def require_conversion() -> None:
        _get(scf.hf.SCF, "_transfer_attrs_")


def _get(owner: Any, name: str) -> Any:
    if not hasattr(owner, name):
        raise Missing(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}")
    return getattr(owner, name)

"""`stability`: is an SCF solution a local minimum?"""

from dataclasses import dataclass, field
from typing import Any

from pyscf import lib, scf

from ..scf.solution.analysis import UNDECIDED, Analysis, unsupported


@dataclass(frozen=True)
class Stability:
    """The result of `stability`.

    Attributes
    ----------
    stable : bool
        Whether the solution has been found to be a local minimum, within its own method and symmetry.
    eigenvalue : float
        The lowest eigenvalue of the orbital Hessian, in Eh and on the scale of PySCF's ``stability``.
    mo_coeff
        Orbitals to restart from: turned along the lowest mode if that is negative, else the solution's.
    real_products : int
        Real Fock builds spent.
    unrestricted_lower : bool or None
        For a restricted solution, whether letting the spins differ lowers the energy. None if not known.
    decided : bool
        False if the search has not converged. `stable` is then False too.
    model_lacks : tuple of str
        The terms that the response model lacks or approximates. With any, the whole search was real.
    """

    stable: bool
    eigenvalue: float
    mo_coeff: Any = field(repr=False)
    real_products: int
    unrestricted_lower: bool | None = None
    decided: bool = True
    model_lacks: tuple[str, ...] = ()


def stability(mf: Any) -> Stability:
    """Is the converged `mf` a local minimum of the energy? `mf` need not be accelerated, and is not changed.

    Rotations keep the method, the point-group symmetry and, in a cell, the k-point; real orbitals stay
    real. The response model proposes the lowest modes, and real Fock builds decide.

    Parameters
    ----------
    mf : SCF object
        Molecular or periodic.

    Returns
    -------
    Stability
        The verdict, the lowest eigenvalue of the orbital Hessian, and orbitals to restart from.

    Raises
    ------
    TypeError
        If `mf` is no SCF object.
    ValueError
        If it has not converged.
    NotImplementedError
        With fractional occupations, k-point symmetry or Dirac-Hartree-Fock.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> result = stability(scf.RHF(gto.M(atom="H 0 0 0; H 0 0 2.5", verbose=0)).run())
    >>> result.stable, result.unrestricted_lower
    (True, True)
    """
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"stability needs a PySCF SCF object, not {type(mf).__name__}")
    if not mf.converged:
        raise ValueError("stability needs a converged solution: run mf.kernel() until mf.converged is True")
    if reason := unsupported(mf):
        raise NotImplementedError(f"stability does not cover {reason}")
    analysis = Analysis.of(mf)
    mode, lower = analysis.verdicts()
    if not (decided := mode.negative or mode.converged):
        lib.logger.warn(mf, UNDECIDED, mode.eigenvalue)
    orbitals = analysis.turned_orbitals(mode) if mode.negative else mf.mo_coeff
    return Stability(
        mode.stable, mode.eigenvalue, orbitals, analysis.summary.real_builds, lower, decided, analysis.lacks
    )

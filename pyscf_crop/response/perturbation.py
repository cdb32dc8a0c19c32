"""`solve_response`: the first-order change of a solution, for anyone's perturbations."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..support import checks
from .coupled import Coupled, Solution
from .pairs import PairModel, Pairs, obstacle

DOING = "solves the coupled-perturbed equations"
PYSCF_TOLERANCE = 1e-8  # its default conv_tol_cpscf


@dataclass(frozen=True)
class Response:
    """What `solve_response` finds. For UHF and UKS, each array is a pair, one for each spin.

    Attributes
    ----------
    mo1 : ndarray
        U[n, p, i] for perturbation n, so that occupied orbital i changes by sum_p C_p U[n, p, i], as from
        PySCF's ``cphf.solve``. At a frequency it is X.
    mo1_bra : ndarray
        The same for the bra: U for a static real perturbation, -U for an imaginary one, and otherwise Y.
    mo_e1 : ndarray
        The first-order Fock matrix [n, i, j] of the occupied orbitals, as from ``cphf.solve``.
    dm1 : ndarray
        The first-order density matrices, in the atomic orbitals.
    converged : bool
        If not, there has also been a ``RuntimeWarning``.
    error : float
        The largest residual over the orbital gaps; by default, as estimated after the last correction.
    real_products, model_products : int
        The densities for which PySCF, and the model, have given the response.
    """

    mo1: Any = field(repr=False)
    mo1_bra: Any = field(repr=False)
    mo_e1: Any = field(repr=False)
    dm1: Any = field(repr=False)
    converged: bool
    error: float
    real_products: int
    model_products: int


def solve_response(
    mf: Any,
    h1: Any,
    s1: Any = None,
    *,
    frequency: float = 0.0,
    conv_tol: float | None = None,
    max_cycle: int = 50,
) -> Response:
    """Solve the coupled-perturbed Hartree-Fock or Kohn-Sham equations for the perturbations `h1`.

    Parameters
    ----------
    mf : SCF object
        A molecule's converged RHF, UHF, RKS or UKS. It need not be accelerated.
    h1 : ndarray
        Real matrices [n, row, column] in the atomic orbitals; for UHF or UKS perhaps [spin, n, row, column].
        An imaginary (magnetic) perturbation is given without its factor i, and so is antisymmetric. The
        results then lack that factor too.
    s1 : ndarray, optional
        The change of the overlap matrix, if the basis depends on a static perturbation.
    frequency : float
        In Eh.
    conv_tol : float, optional
        The bound on the real residual, divided by the orbital gaps. The default is ``mf.conv_tol_cpscf`` if
        you have set that. Otherwise the estimated error must be a tenth of the SCF's gradient tolerance.
    max_cycle : int
        The most rounds, each of at most one real product for each perturbation.

    Returns
    -------
    Response
        The first-order orbitals and densities, and what they cost.

    Raises
    ------
    TypeError
        If `mf` is no SCF object.
    ValueError
        If `mf` has not been run, or an argument is complex, not finite or of the wrong shape.
    NotImplementedError
        For any other kind of SCF, such as a cell, spinors or fractional occupations.

    Warns
    -----
    RuntimeWarning
        If the equations have not converged.

    Examples
    --------
    >>> from pyscf import gto
    >>> mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="6-31g", verbose=0).RHF().run()
    >>> dipole = mf.mol.intor("int1e_r")
    >>> polarizability = -np.einsum("xij,yji->xy", dipole, solve_response(mf, dipole).dm1)
    >>> round(float(polarizability[2, 2]), 2)
    17.19
    """
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"solve_response needs a PySCF SCF object, not {type(mf).__name__}")
    if reason := obstacle(mf):
        raise (ValueError if mf.mo_coeff is None else NotImplementedError)(
            f"solve_response cannot take mf: {reason}"
        )
    if not (np.isrealobj(frequency) and np.ndim(frequency) == 0 and np.isfinite(frequency)):
        raise ValueError(f"frequency must be one real number, not {frequency!r}")
    if conv_tol is not None and not conv_tol > 0:
        raise ValueError(f"conv_tol must be positive, not {conv_tol!r}")
    log, pairs = lib.logger.new_logger(mf), Pairs(mf.mo_energy, mf.mo_coeff, mf.mo_occ, whole=True)
    h1 = _matrices("h1", h1, pairs)
    s1 = None if s1 is None else _matrices("s1", s1, pairs)
    sign = None if frequency else _symmetry(h1 if s1 is None else np.concatenate([h1, s1], axis=1))
    if s1 is not None and (sign is None or s1.shape != h1.shape):
        raise ValueError(
            "s1 needs a static perturbation, and h1 and s1 of one shape, both symmetric or both antisymmetric"
        )
    rounds, model = checks.integer("max_cycle", max_cycle, 1), model_for(mf, pairs, log)
    equations = Coupled(mf, pairs, model, log, sign, frequency, conv_tol or users_tolerance(mf), rounds)
    sides = np.stack([pairs.elements(h) for h in ([h1] if sign else [h1, h1.swapaxes(-1, -2)])], axis=1)
    size, overlaps = equations.block_size(mf.max_memory), None if s1 is None else pairs.elements(s1)[:, None]
    blocks = [
        perturbed(equations, pairs, sides[i : i + size], None if overlaps is None else overlaps[i : i + size])
        for i in range(0, len(sides), size)
    ]
    amplitudes, errors = (
        np.concatenate([getattr(s, name) for s, _ in blocks]) for name in ("amplitudes", "errors")
    )
    x, y = amplitudes[:, 0], (sign or 1) * amplitudes[:, -1]
    mo1, bra = ([spin.swapaxes(-1, -2) for spin in pairs.split(a)] for a in (x, y))
    levels = [np.concatenate(spin) for spin in zip(*(levels for _, levels in blocks), strict=True)]
    arrays: dict[str, Any] = {"mo1": mo1, "mo1_bra": bra, "mo_e1": levels, "dm1": pairs.densities(x, y)}
    return Response(
        **{name: spins[0] if pairs.restricted else tuple(spins) for name, spins in arrays.items()},
        converged=bool(errors.max() <= equations.tolerance),
        error=float(errors.max()),
        real_products=equations.real_products,
        model_products=model.products,
    )


def perturbed(
    equations: Coupled, pairs: Pairs, h1: np.ndarray, s1: np.ndarray | None
) -> tuple[Solution, list[np.ndarray]]:
    """The solution for these elements of the perturbations, and each spin's ``mo_e1``."""
    right = h1 if s1 is None else h1 - s1 * pairs.table(lambda i, p: i + 0 * p, pairs.levels)
    solution = equations.solve(right, None if s1 is None else -s1 / 2 * ~pairs.empty)
    fock = pairs.split((right + solution.potential + pairs.gaps * solution.amplitudes)[:, 0])
    return solution, [f[..., holes].swapaxes(-1, -2) for f, holes in zip(fock, pairs.holes, strict=True)]


def model_for(mf: Any, pairs: Pairs, log: Any, doing: str = DOING) -> PairModel:
    """With the solvent wherever PySCF's own products have it, as in a Hessian."""
    solvent = getattr(mf, "with_solvent", None)
    responds = getattr(solvent, "equilibrium_solvation", False)
    return PairModel(mf, pairs, log, doing, solvent=solvent if responds else None)


def users_tolerance(mf: Any) -> float | None:
    """``conv_tol_cpscf``, if it was set on the object, on a class or in PySCF's configuration."""
    value = mf.conv_tol_cpscf
    return value if "conv_tol_cpscf" in vars(mf) or value != PYSCF_TOLERANCE else None


def _matrices(name: str, given: Any, pairs: Pairs) -> np.ndarray:
    """As [spin, n, row, column]."""
    if np.iscomplexobj(given):
        raise ValueError(f"{name} must be real: give an imaginary perturbation without its factor i")
    array, n, spins = np.asarray(given, float), len(pairs.occupied[0]), len(pairs.shapes)
    if (
        array.ndim not in (3, 2 + spins)
        or array.shape[-2:] != (n, n)
        or array.shape[:-3] not in ((), (2,))
        or not array.size
    ):
        raise ValueError(f"{name} must have the shape (perturbations, {n}, {n}), not {array.shape}")
    return np.broadcast_to(checks.finite(name, array), (spins, *array.shape[-3:]))


def _symmetry(matrices: np.ndarray) -> int | None:
    limit = 1e-10 * abs(matrices).max()
    return next((s for s in (1, -1) if abs(matrices - s * matrices.swapaxes(-1, -2)).max() <= limit), None)

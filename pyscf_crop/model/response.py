"""The response model G: a cheap estimate of how the Fock matrix changes with the density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat import private
from ..mixing.rotations import Orbitals
from ..mixing.system import Point, System, adjoint
from .interface import WIDE_GAP, Budget, Interaction, Method, NotApplicable
from .molecule.interaction import MolecularInteraction
from .precision import single
from .preconditioner import Preconditioner, by_gaps, by_gaps_and_coulomb
from .spin import Collinear, Spinors
from .terms import Terms, has_rough_kernel

HELD_SHARE = 0.6  # of what max_memory leaves free; PySCF's own builds need the rest
PEAK_SHARE = 0.9  # between builds
RESERVED = 0.1  # of max_memory, if PySCF's stored integrals have left less than that
MATRICES = 60  # arrays like the density that the histories and the inner iteration hold at their peak


class ResponseModel:
    """J - K and the exchange-correlation response, for any method and kind of system.

    `point` is a density and Fock matrix from the run, which show the model which orbitals matter.
    `fitting` is a density fitting of the molecule whose integrals are at hand.

    Attributes
    ----------
    lacks : tuple of str
        The terms of the calculation that it leaves out, has only roughly, or does not recognise.
    evaluations : int
        Of G, so far.
    """

    def __init__(self, mf: Any, system: System, point: Point, fitting: Any = None) -> None:
        if mf is None:
            raise NotApplicable("update() was not given the SCF object")
        self._system, self._spin = system, _spin_layout(mf, system)
        dm, fock = (self._spin.channels(matrix) for matrix in (point.dm, point.fock))
        overlap = self._spin.channels(system.overlap[None])[0]
        if isinstance(self._spin, Spinors):
            overlap = overlap / 2
        fock = fock[0] / min(len(fock), 2)
        if isinstance(mf, scf.dhf.DHF):  # its large-component block lacks the kinetic energy
            fock = fock + mf.mol.intor("int1e_kin")

        budget = budget_of(mf, MATRICES * point.dm.nbytes)
        self._interaction: Interaction
        if hasattr(mf.mol, "lattice_vectors"):
            from .cell.interaction import PeriodicInteraction  # spares molecules the import of pyscf.pbc

            self._interaction = PeriodicInteraction(mf, overlap, fock, dm[0], budget)
        else:
            solvent = getattr(mf, "with_solvent", None)
            solvent = None if getattr(solvent, "frozen", False) else solvent
            self._interaction = MolecularInteraction(
                mf, overlap[0].real, fock[0].real, len(dm), budget, solvent, fitting
            )
        self.accuracy, self.evaluations, self._references = self._interaction.accuracy, 0, 0
        self.missing = self._interaction.missing
        # The first density is passed over, since a sum of atoms fills orbitals that no solution does.
        self._covered = point.dm.copy()
        dependent = 0.0 if isinstance(mf, scf.dhf.DHF) else self._interaction.dependent
        self._resolved = _resolved_part(system, dependent)
        method = Method.of(mf)
        self.has_functional, self._usual_attraction = method.xc_type is not None, method.wide_gap - WIDE_GAP
        self.exact_exchange = method.exact_exchange
        self.lacks = lacking(
            mf, self._interaction, isinstance(self._spin, Spinors), self._resolved is not None
        )

    @property
    def nbytes(self) -> int:
        return self._interaction.nbytes

    @property
    def description(self) -> str:
        text = describe(self._interaction)
        return text + (f". It lacks or approximates {'; '.join(self.lacks)}" if self.lacks else "")

    def preconditioner(self, orbitals: Orbitals) -> Preconditioner:
        """From a gradient in the angles of these `orbitals`, to roughly the angles that would cause it."""
        system, interaction = self._system, self._interaction
        plain = isinstance(self._spin, Spinors) or np.iscomplexobj(orbitals.vectors)
        if plain or not isinstance(interaction, MolecularInteraction):
            return by_gaps(orbitals)
        return by_gaps_and_coulomb(system, orbitals, interaction.rough_coulomb_pairs)

    def attraction(self, holes: np.ndarray, electrons: np.ndarray) -> np.ndarray:
        """What exact exchange takes off the gap of each excitation: its share of (ii|aa), as [i, a].

        The orbitals are columns in the atomic orbitals. Unless they are a molecule's real ones, it is a
        typical value for all.
        """
        interaction = self._interaction
        is_spatial = np.isrealobj(holes) and not isinstance(self._spin, Spinors)
        if not (is_spatial and isinstance(interaction, MolecularInteraction) and interaction.has_exchange):
            return np.full((holes.shape[1], electrons.shape[1]), self._usual_attraction)
        if self._resolved is not None:
            holes, electrons = self._resolved[0] @ holes, self._resolved[0] @ electrons
        return interaction.exchange_pairs(single(holes)).attraction(single(electrons))

    def about(self, reference: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function D -> G(D) - G(`reference`). It works on differences throughout, so that single
        precision costs relative accuracy only, however close to convergence.

        The model has one reference at a time. So the function raises RuntimeError after the next such call.
        """
        self._references += 1
        number = self._references
        interaction, about = self._interaction, self._spin.channels(reference)
        if isinstance(interaction, MolecularInteraction) and not np.array_equal(reference, self._covered):
            interaction.cover(about[0, 0].real)
            self._covered = reference.copy()
        interaction.set_reference(about)

        def response(dm: np.ndarray) -> np.ndarray:
            if number != self._references:
                raise RuntimeError("this surface is stale: its model has been moved to another point")
            return self._response(interaction, dm - reference)

        return response

    def near(self, reference: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """As `about`, for a molecule's Hessian at a further `reference`. The present one stays valid."""
        assert isinstance(self._interaction, MolecularInteraction)
        interaction = self._interaction.with_reference(self._spin.channels(reference))
        return lambda dm: self._response(interaction, dm - reference)

    def _response(self, interaction: Interaction, change: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        resolved = self._resolved
        channels = self._spin.channels(change if resolved is None else resolved @ change @ adjoint(resolved))
        potential = interaction.local(channels).astype(channels.dtype)
        if interaction.has_exchange:
            potential -= interaction.exchange(channels) / 2
        fock = self._spin.matrices(potential)
        fock = fock if resolved is None else adjoint(resolved) @ fock @ resolved
        if not np.isfinite(fock).all():
            raise NotApplicable("it gave NaN or infinity")
        return fock if np.iscomplexobj(change) else fock.real


def describe(interaction: Interaction) -> str:
    """Its parts and its memory, for the log."""
    megabytes = interaction.nbytes / 1e6
    return f"{interaction.description}. It holds {f'{megabytes:.0f}' if megabytes >= 1 else 'under 1'} MB"


def lacking(mf: Any, interaction: Interaction, spinors: bool, projected: bool) -> tuple[str, ...]:
    """The terms of the calculation that a model leaves out, has only roughly, or does not recognise."""
    terms, has_functional = Terms.of(mf), Method.of(mf).xc_type is not None
    lacks = [*terms.unknown, *(term for term in terms.named if term not in interaction.extra)]
    if has_functional and not terms.unknown and has_rough_kernel(mf):
        lacks.append("the functional, which needs a finer grid")
    if has_functional and spinors:
        lacks.append("the functional's response to a turn of the spin")
    if projected:
        lacks.append("linearly dependent basis functions")
    return (*lacks, *interaction.rough)


def budget_of(mf: Any, work: float) -> Budget:
    """What a model may take, beside so many bytes of `work` arrays."""
    spare = (mf.max_memory - lib.current_memory()[0]) * 1e6
    if private.has_integrals_in_memory(mf):
        spare = max(spare, RESERVED * mf.max_memory * 1e6 + work)
    return Budget(min(HELD_SHARE * spare, PEAK_SHARE * spare - work), PEAK_SHARE * spare)


def enough_memory(max_memory: float, missing: float) -> int:
    """The ``max_memory`` that would give the model `missing` more bytes, rounded up to 100 MB."""
    return 100 * int(np.ceil((max_memory + missing / 1e6 / HELD_SHARE) / 100))


def _spin_layout(mf: Any, system: System) -> Collinear:
    mol, size = mf.mol, system.shape[-1]
    if not mol.natm or mol.omega:
        raise NotApplicable("the integrals are not those of the molecule")
    if size == mol.nao:
        return Collinear()
    if size == 2 * mol.nao and any(cls.__name__ in ("GHF", "KGHF") for cls in type(mf).__mro__):
        return Spinors()
    if not mol.cart and size in (mol.nao_2c(), 2 * mol.nao_2c()):
        return Spinors.j_adapted(mol, size)
    raise NotApplicable("the integrals are not those of the molecule")


def _resolved_part(system: System, dependent: float) -> np.ndarray | None:
    """The projector that takes near-dependences out of a density, or None if the basis has none."""
    if dependent * np.linalg.norm(system.x, axis=-2).max() ** 2 < 1:
        return None
    values, vectors = np.linalg.eigh(system.overlap)
    return (vectors * (values > dependent)[:, None]) @ adjoint(vectors)

"""Mixins for PySCF's Hessian objects, and for the polarizability and NMR objects of pyscf-properties."""

from typing import Any

import numpy as np
from pyscf import lib

from ..compat import private
from ..model.interface import Method
from .coupled import Coupled
from .mixin import ResponseMixin
from .pairs import Pairs, obstacle
from .perturbation import DOING, model_for, perturbed, solve_response, users_tolerance

PYSCF_TOLERANCE = 1e-9  # the default conv_tol of a polarizability or NMR object


class AcceleratedHessian(ResponseMixin):
    def solve_mo1(self, *args: Any, **kwargs: Any) -> Any:
        """As PySCF's: the first-order orbitals and their Fock matrix, for each atom."""
        if self.steps_aside(DOING, obstacle(self.base), "solve_mo1"):
            return super().solve_mo1(*args, **kwargs)
        return self._crop_solve_mo1(*args, **kwargs)

    def _crop_solve_mo1(
        self,
        mo_energy: Any,
        mo_coeff: Any,
        mo_occ: Any,
        h1ao: Any,
        fx: Any = None,
        atmlst: Any = None,
        max_memory: float = 4000,
        verbose: Any = None,
    ) -> Any:
        mf, log, model = self.base, lib.logger.new_logger(self, verbose), None
        if fx is not None or isinstance(h1ao, str):
            self.steps_aside(DOING, "h1ao is in a file" if fx is None else "it was given its own fx")
        else:
            model = model_for(mf, pairs := Pairs(mo_energy, mo_coeff, mo_occ, whole=True), log)
        if model is None or not model.works:
            return super().solve_mo1(mo_energy, mo_coeff, mo_occ, h1ao, fx, atmlst, max_memory, verbose)

        equations = Coupled(
            mf, pairs, model, log, conv_tol=users_tolerance(mf), max_cycle=max(self.max_cycle, 1)
        )
        atoms, spins = (
            list(range(mf.mol.natm) if atmlst is None else atmlst),
            [h1ao] if pairs.restricted else h1ao,
        )
        orbitals: Any = [[None] * mf.mol.natm for _ in spins]
        levels: Any = [[None] * mf.mol.natm for _ in spins]
        size = equations.block_size(min(max_memory, self.max_memory, mf.max_memory)) // 3
        gradient = -mf.mol.intor("int1e_ipovlp", comp=3)
        for start in range(0, len(atoms), size):
            block = atoms[start : start + size]
            log.info("CPHF for atoms %d to %d of %d", start + 1, start + len(block), len(atoms))
            h1 = np.concatenate([pairs.elements([spin[atom] for spin in spins]) for atom in block])
            s1 = np.concatenate(
                [pairs.elements([_overlap(mf.mol, gradient, atom)] * len(spins)) for atom in block]
            )
            solution, focks = perturbed(equations, pairs, h1[:, None], s1[:, None])
            for spin, amplitudes in enumerate(pairs.split(solution.amplitudes[:, 0])):
                changes = pairs.others[spin] @ amplitudes.swapaxes(-1, -2)
                for index, atom in enumerate(block):
                    own = slice(3 * index, 3 * index + 3)
                    orbitals[spin][atom], levels[spin][atom] = changes[own], focks[spin][own]
        log.info("CPHF took %d real products, and %d of the model", equations.real_products, model.products)
        return (orbitals[0], levels[0]) if pairs.restricted else (tuple(orbitals), tuple(levels))


class AcceleratedPolarizability(ResponseMixin):
    def polarizability(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """The static polarizability tensor."""
        with_cphf = args[0] if args else kwargs.get("with_cphf", True)
        if not with_cphf or self._crop_steps_aside():
            return super().polarizability(*args, **kwargs)
        tensor = self._crop_tensor()
        lib.logger.info(self, "Isotropic polarizability %.12g", tensor.trace() / 3)
        return tensor

    def polarizability_with_freq(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """The polarizability tensor at a frequency, in Eh."""
        if self._crop_steps_aside():
            return super().polarizability_with_freq(*args, **kwargs)
        return self._crop_tensor(*args, **kwargs)

    def _crop_steps_aside(self) -> bool:
        reason = obstacle(private.reference(self))
        return self.steps_aside(DOING, reason, "polarizability", "polarizability_with_freq", "gen_vind")

    def _crop_tensor(self, freq: float | None = None) -> np.ndarray:
        mf = private.reference(self)
        dipole, tolerance = mf.mol.intor_symmetric("int1e_r"), self.conv_tol
        tolerance = None if tolerance == PYSCF_TOLERANCE else tolerance
        found = solve_response(
            mf, dipole, frequency=freq or 0.0, conv_tol=tolerance, max_cycle=self.max_cycle_cphf
        )
        tensor = -np.einsum("xij,syji->xy", dipole, np.reshape(found.dm1, (-1, *dipole.shape)))
        return (tensor + tensor.T) / 2


class AcceleratedNMR(ResponseMixin):
    def solve_mo1(self, *args: Any, **kwargs: Any) -> Any:
        """As that of pyscf-properties: the orbitals and their Fock matrix to first order in the field."""
        mf = private.reference(self)
        reason = obstacle(mf)
        if args or kwargs or self.cphf is not True:
            reason = "it was given terms of its own"
        elif not reason and not Method.of(mf).has_exchange:
            reason = "without exact exchange they are not coupled"
        if self.steps_aside(DOING, reason, "solve_mo1"):
            return super().solve_mo1(*args, **kwargs)
        h1, s1 = np.asarray(self.get_fock(mf.make_rdm1())), self.get_ovlp(self.mol)
        h1, s1 = ((matrix - matrix.swapaxes(-1, -2)) / 2 for matrix in (h1, s1))  # removes their rounding
        tolerance = None if self.conv_tol == PYSCF_TOLERANCE else self.conv_tol
        found = solve_response(mf, h1, s1, conv_tol=tolerance, max_cycle=self.max_cycle_cphf)
        return found.mo1, found.mo_e1


def _overlap(mol: Any, gradient: np.ndarray, atom: int) -> np.ndarray:
    """The derivatives of the overlap matrix by the coordinates of an `atom`."""
    rows, matrices = slice(*mol.aoslice_by_atom()[atom, 2:]), np.zeros_like(gradient)
    matrices[:, rows] = gradient[:, rows]
    return matrices + matrices.swapaxes(-1, -2)

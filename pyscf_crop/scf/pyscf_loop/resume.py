"""What an SCF mixer writes to a restart file, and how a run takes over the history from one."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pyscf import scf

from ...diis.restart import State, digest
from ...linalg.subspace import Subspace
from ...mixing.history import History, Layout
from ...mixing.system import System
from .call import Call

TOLERANCE = 1e-7  # on the signature: far above rounding, far below any deliberate change of geometry


def describe(path: str, call: Call, system: System, layout: Layout) -> State:
    mf = call.mf
    labels: dict[str, Any] = {"matrix shape": list(layout.shape), "restricted open shell": layout.open_shell}
    if mf is not None:
        labels["electron count"] = np.ravel(getattr(mf, "nelec", mf.mol.nelec)).tolist()
        labels["functional"] = str(mf.xc).lower() if isinstance(mf, scf.hf.KohnShamDFT) else "hf"
        labels["solvent model"] = type(getattr(mf, "with_solvent", None)).__name__
    signature = [digest(matrix) for matrix in (call.s, call.h1e) if matrix is not None]
    return State(path, labels, signature, {"layout": asdict(layout), "basis": digest(system.x)})


def stored_layout(state: State) -> Layout:
    layout = state.details["layout"]
    return Layout(tuple(layout["shape"]), layout["open_shell"], layout["damped"])


def take_over(state: State, stored: Subspace, call: Call, system: System, history: History) -> None:
    """Fill the empty `history` from a restored one, or raise if that is from another system."""
    present = describe(state.path, call, system, history.layout)
    state.require_system(present.labels, present.signature, TOLERANCE, "geometry, basis or Hamiltonian")
    # Another LAPACK or PySCF may have chosen another orthonormal basis for the residuals.
    same_basis = abs(state.details["basis"] - present.details["basis"]) < TOLERANCE
    for point in History(stored, stored_layout(state)):
        history.push(
            point if same_basis else replace(point, residual=system.commutator(point.fock, point.dm))
        )

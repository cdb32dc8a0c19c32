"""A vector split over ranks. Needs mpi4py: mpiexec -n 2 python examples/mpi_solver.py"""

import numpy as np
from mpi4py import MPI

from pyscf_crop.solvers import root

comm = MPI.COMM_WORLD


def residual(x, diagonal, total):
    """Each unknown is coupled to the sum of all."""
    return 1 - diagonal * x - 1e-3 * total(x.sum()) * np.tanh(x)


whole = np.linspace(0.2, 1.5, 1000)
own = np.array_split(whole, comm.size)[comm.rank]
result = root(residual, 0 * own, (own, comm.allreduce), inner=lambda a, b: comm.allreduce(np.vdot(a, b)))

pieces = comm.gather(result.x)
if comm.rank == 0:
    serial = root(residual, 0 * whole, (whole, float))
    print(
        f"{comm.size} ranks: success {result.success} in {result.nit} steps; one process: {serial.nit} steps"
    )
    print(f"largest difference {abs(np.concatenate(pieces) - serial.x).max():.1e}")

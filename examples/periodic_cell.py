"""Silicon at two k-points. A cell gets CROP and its safeguard, but no response model."""

import numpy as np
from pyscf.pbc import dft, gto

from pyscf_crop import CROPDIIS

a = 5.43
cell = gto.M(
    atom=[("Si", (0, 0, 0)), ("Si", (a / 4, a / 4, a / 4))],
    a=a / 2 * (1 - np.eye(3)),
    basis="gth-szv",
    pseudo="gth-pade",
    mesh=[15, 15, 15],  # coarse, to be quick
    verbose=0,
)
mf = dft.KRKS(cell, cell.make_kpts([2, 1, 1]))
mf.diis = CROPDIIS()
print(f"E = {mf.kernel():.8f}, converged: {mf.converged}")

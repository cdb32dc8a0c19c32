"""An aluminium slab, in which charge sloshes between the surfaces. Give --diis to see PySCF's DIIS fail."""

import sys

import numpy as np
from pyscf.pbc import dft, gto, scf

from pyscf_crop import accelerate

layers, spacing, side, vacuum = 8, 2.025, 2.864, 8.0  # Al(100), in ångström
cell = gto.M(
    atom=[("Al", (i % 2 * side / 2, i % 2 * side / 2, i * spacing)) for i in range(layers)],
    a=np.diag([side, side, (layers - 1) * spacing + vacuum]),
    basis="gth-szv",
    pseudo="gth-pade",
    ke_cutoff=6,  # coarse, as are the precision and the k-points, to be quick
    precision=1e-5,
    verbose=0,
)
mf = scf.addons.smearing(dft.KRKS(cell, cell.make_kpts([2, 1, 1])), sigma=0.005)
mf.conv_tol = 1e-8
if "--diis" not in sys.argv:
    accelerate(mf)
mf.kernel()
print(f"free energy {mf.e_free:.6f}, converged: {mf.converged}")

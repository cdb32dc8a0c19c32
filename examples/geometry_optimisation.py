"""Each geometry starts from a predicted density. Needs geomeTRIC: pip install geometric."""

import numpy as np
from pyscf import gto, scf
from pyscf.geomopt.geometric_solver import optimize

from pyscf_crop import accelerate

mol = gto.M(atom="O 0 0 0; H 0 0.8 0.7; H 0 -0.8 0.7", basis="sto-3g", verbose=0)
oxygen, hydrogen, _ = optimize(accelerate(scf.RHF(mol))).atom_coords(unit="Angstrom")
print(f"O-H distance: {np.linalg.norm(hydrogen - oxygen):.3f} angstrom")

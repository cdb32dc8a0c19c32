"""The HOOO radical, on which DIIS wanders, and the record of what CROP did.

Geometry from https://github.com/psi4/psi4/issues/888.
"""

from pyscf import gto, scf

from pyscf_crop import CROPDIIS

atoms = "O 1.14394 0.07535 0; O 0 0.57695 0; O -1.08211 -0.49387 0; H -0.49463 -1.26742 0"
mol = gto.M(atom=atoms, basis="pcseg-0", spin=1, symmetry=True, verbose=0)

mf = scf.UHF(mol).run()
print(f"DIIS: converged {mf.converged}, E = {mf.e_tot:.8f}")

mf = scf.UHF(mol)
mf.diis = CROPDIIS()
mf.kernel()
print(f"CROP: converged {mf.converged}, E = {mf.e_tot:.8f}")
for cycle in mf.diis.record:
    print(" ", cycle)

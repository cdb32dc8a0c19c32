"""Formaldehyde with PySCF's DIIS and with CROP."""

from pyscf import dft, gto

from pyscf_crop import CROPDIIS, accelerate

mol = gto.M(atom="O 0 0 0.68; C 0 0 -0.53; H 0 0.94 -1.12; H 0 -0.94 -1.12", basis="def2-svp", verbose=0)

diis = dft.RKS(mol, xc="b3lyp")

crop = dft.RKS(mol, xc="b3lyp")
crop.diis = CROPDIIS()

fastest = accelerate(dft.RKS(mol, xc="b3lyp"))

for name, mf in {"PySCF's DIIS": diis, "CROPDIIS()": crop, "accelerate": fastest}.items():
    cycles = []
    mf.callback = cycles.append
    print(f"{name:<13} E = {mf.kernel():.9f} in {len(cycles)} cycles")
print("same energy:", max(abs(mf.e_tot - diis.e_tot) for mf in (crop, fastest)) < 1e-8)

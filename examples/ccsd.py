"""CCSD and its lambda equations with six stored vectors in place of thirteen."""

from pyscf import cc, gto, scf

from pyscf_crop import accelerate

mol = gto.M(atom="O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469", basis="cc-pvdz", verbose=0)
mf = accelerate(scf.RHF(mol)).run()
mycc = accelerate(cc.CCSD(mf))
mycc.kernel()
print(f"correlation energy {mycc.e_corr:.7f}, history {mycc.diis.nbytes / 1e3:.0f} kB")
mycc.solve_lambda()
print("lambda converged:", mycc.converged_lambda)

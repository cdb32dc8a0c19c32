"""Ozone in UHF: the solution of DIIS is a saddle point, and stable=True goes on to a minimum."""

from pyscf import gto, scf

from pyscf_crop import accelerate, stability

mol = gto.M(atom="O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", basis="6-31g", verbose=0)
for options in ({"follow_diis": True}, {"stable": True}):
    mf = accelerate(scf.UHF(mol), **options).run()
    result = stability(mf)
    print(f"E = {mf.e_tot:.6f}, lowest eigenvalue {result.eigenvalue:.3f}, stable: {result.stable}")

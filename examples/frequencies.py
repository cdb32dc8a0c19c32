"""From a rough geometry to its frequencies and free energy. Needs geomeTRIC: pip install geometric."""

from pyscf import gto
from pyscf.geomopt.geometric_solver import optimize
from pyscf.hessian import thermo

from pyscf_crop import accelerate

rough = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis="6-31g", verbose=0)
mol = optimize(accelerate(rough.RHF()))
mf = accelerate(mol.RHF()).run()

modes = thermo.harmonic_analysis(mol, mf.Hessian().kernel())
print("frequencies in cm-1:", *(f"{wavenumber:.0f}" for wavenumber in modes["freq_wavenumber"]))
print(f"Gibbs energy at 298.15 K: {thermo.thermo(mf, modes['freq_au'], 298.15)['G_tot'][0]:.3f} Eh")

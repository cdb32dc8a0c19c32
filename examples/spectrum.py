"""The absorption spectrum of formaldehyde, saved as spectrum.png. Needs matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from pyscf import gto
from pyscf.data.nist import HARTREE2EV

from pyscf_crop import accelerate

mol = gto.M(atom="O 0 0 0.68; C 0 0 -0.53; H 0 0.94 -1.12; H 0 -0.94 -1.12", basis="6-31g", verbose=0)
mf = accelerate(mol.RKS(xc="b3lyp"))
mf.grids.level = 1
td = mf.run().TDDFT().run(nstates=8)
energies, strengths = td.e * HARTREE2EV, td.oscillator_strength()

photon, width = np.linspace(3, 14, 500), 0.25  # eV
axes = Figure(figsize=(6, 3.5), layout="constrained").subplots()
axes.plot(photon, np.exp(-((photon[:, None] - energies) ** 2) / (2 * width**2)) @ strengths)
axes.vlines(energies, 0, strengths, color="black")
axes.set(xlabel="photon energy (eV)", ylabel="oscillator strength")
axes.figure.savefig("spectrum.png", dpi=120)
print(f"{sum(td.converged)} states converged; the brightest is at {energies[strengths.argmax()]:.1f} eV")

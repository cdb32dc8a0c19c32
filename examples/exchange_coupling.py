"""The exchange coupling J of a planar copper dimer, [Cu2Cl6]2-, from its broken-symmetry state."""

from pyscf import gto
from pyscf.data import nist

from pyscf_crop import accelerate, flip_spin

atoms = """
Cu1  1.72  0     0;   Cu2 -1.72  0     0
Cl   0     1.53  0;   Cl   0    -1.53  0
Cl   3.27  1.64  0;   Cl   3.27 -1.64  0;   Cl  -3.27  1.64  0;   Cl  -3.27 -1.64  0
"""
mol = gto.M(atom=atoms, basis="lanl2dz", ecp="lanl2dz", charge=-2, spin=2, verbose=0)

triplet = accelerate(mol.UKS(xc="b3lyp"))
triplet.grids.level = 1  # this small basis and grid keep the example quick
triplet.run()
broken = flip_spin(triplet, "Cu2").run()

# Yamaguchi's formula, for the spin Hamiltonian H = -2 J S1 . S2
spin_squares = triplet.spin_square()[0], broken.spin_square()[0]
coupling = (broken.e_tot - triplet.e_tot) / (spin_squares[0] - spin_squares[1]) * nist.HARTREE2WAVENUMBER
print(f"<S^2> = {spin_squares[0]:.1f} and {spin_squares[1]:.1f}")
print(f"J = {coupling:.0f} cm-1, which is {'ferro' if coupling > 0 else 'antiferro'}magnetic")

"""The orbital gradient against Fock builds, for an easy molecule and a hard one, saved as tutorial.png.

Needs matplotlib. The radical's geometry is from https://github.com/psi4/psi4/issues/888.
"""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pyscf import gto

from pyscf_crop import CROPDIIS, accelerate


def formaldehyde():
    atoms = "O 0 0 0.68; C 0 0 -0.53; H 0 0.94 -1.12; H 0 -0.94 -1.12"
    return gto.M(atom=atoms, basis="def2-tzvp", verbose=0).RKS(xc="b3lyp")


def hydrotrioxyl():
    atoms = "O 1.14394 0.07535 0; O 0 0.57695 0; O -1.08211 -0.49387 0; H -0.49463 -1.26742 0"
    return gto.M(atom=atoms, basis="pcseg-0", spin=1, symmetry=True, verbose=0).UHF()


def gradients_of(mf):
    """Run `mf`, and return the norm of the orbital gradient after each cycle."""
    norms = []
    mf.callback = lambda loop: norms.append(loop["norm_gorb"])
    mf.kernel()
    return norms


CASES = {"Formaldehyde, B3LYP/def2-TZVP": formaldehyde, "HOOO radical, UHF/pcseg-0": hydrotrioxyl}
SOLVERS = {
    "DIIS": lambda mf: mf,
    "CROPDIIS()": lambda mf: mf.set(diis=CROPDIIS()),
    "accelerate": accelerate,
}

figure = Figure(figsize=(9, 3.6), layout="constrained")
for axes, (title, make) in zip(figure.subplots(1, 2, sharey=True), CASES.items(), strict=True):
    print(title)
    for name, set_up in SOLVERS.items():
        mf = set_up(make())
        norms = gradients_of(mf)
        print(f"  {name:<11} E = {mf.e_tot:.7f}  converged: {mf.converged}  cycles: {len(norms)}")
        builds = range(2, len(norms) + 2)  # the first build is that of the initial guess
        axes.semilogy(builds, norms, "o-", markersize=4, label=name)
    axes.axhline(mf.conv_tol**0.5, color="black", linestyle="--", linewidth=1, label="tolerance")
    axes.set(title=title, xlabel="Fock builds")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
figure.axes[0].set_ylabel("orbital gradient")
figure.axes[0].legend()
figure.savefig("tutorial.png", dpi=100)

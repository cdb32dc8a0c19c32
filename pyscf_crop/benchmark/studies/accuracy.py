"""How good the result is at the default tolerances: errors against a tightly converged run, for PySCF's
DIIS and for accelerate with its early stop."""

from functools import partial

import numpy as np
from pyscf import dft, scf

from ... import accelerate
from ...scf.solution.further_runs import free_energy
from . import common
from .common import print_row

OZONE = "O 0 0 0; O 0 1.09 .67; O 0 -1.1 .68"


molecule = partial(common.molecule, basis="6-31g")


def ks(mol, xc):
    mf = dft.KS(mol, xc=xc)
    mf.grids.level = 2
    return mf


JOBS = {
    "water, HF": lambda: scf.RHF(molecule()),
    "water, B3LYP": lambda: ks(molecule(), "b3lyp"),
    "water cation, UHF": lambda: scf.UHF(molecule(charge=1, spin=1)),
    "water cation, ROHF": lambda: scf.ROHF(molecule(charge=1, spin=1)),
    "ozone, level shift": lambda: scf.RHF(molecule(OZONE)).set(level_shift=0.3),
    "ozone, smearing": lambda: scf.addons.smearing(ks(molecule(OZONE), "lda,vwn"), sigma=0.02),
    "LiH at 4 Å, small gap": lambda: ks(molecule("Li 0 0 0; H 0 0 4"), "pbe"),
}


def lowest_excitation(mf):
    """From the whole Tamm-Dancoff matrix. Whether PySCF's solver finds that root can depend on rounding."""
    product, diagonal = mf.TDA().gen_vind(mf)
    return np.linalg.eigvalsh(product(np.eye(diagonal.size)))[0]


def properties(mf):
    """MP2 for Hartree-Fock, and the lowest excitation (Tamm-Dancoff), where PySCF has them."""
    mf.kernel()
    found = {
        "energy": free_energy(mf),
        "forces": mf.nuc_grad_method().kernel(),
        "dipole": mf.dip_moment(unit="au", verbose=0),
        "levels": np.sort(mf.mo_energy),
    }
    if hasattr(mf, "sigma"):  # the free energy is the stationary one, and E errs in first order
        found["internal energy"] = mf.e_tot
    if not (isinstance(mf, scf.rohf.ROHF) or hasattr(mf, "sigma")):
        found["excitation"] = lowest_excitation(mf)
        found |= {} if hasattr(mf, "xc") else {"MP2": mf.MP2().run().e_corr}
    return found


def errors(name):
    """For each property, the largest error of DIIS and of accelerate."""
    tight = properties(JOBS[name]().set(conv_tol=1e-13, conv_tol_grad=1e-9, max_cycle=200))
    runs = properties(JOBS[name]()), properties(accelerate(JOBS[name](), response=False))
    return {key: [float(np.abs(run[key] - value).max()) for run in runs] for key, value in tight.items()}


def main() -> None:
    for name in JOBS:
        print_row(name, *(f"{key} {a:.0e} / {b:.0e}" for key, (a, b) in errors(name).items()))

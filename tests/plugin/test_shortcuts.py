"""The early stop and the cheap start never change the converged energy."""

import numpy as np
import pytest
from helpers import WATER, direct, ks, molecule, solve
from pyscf import dft, scf, sgx, solvent

from pyscf_crop import accelerate

pytestmark = pytest.mark.slow

METHANE = "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63"


def direct_dimer():
    """Loose screening changes this energy by 1e-6 Eh."""
    return direct(scf.RHF(molecule(f"{WATER}; F 3 0 0; H 2.05 .1 0", "6-31+g")))


def with_hook(name):
    mf = direct_dimer()
    setattr(mf, name, lambda scope: mf.energy_tot(scope["dm"]))
    return mf


def with_wrapper():
    mf = direct_dimer()
    inner = mf.get_fock
    return mf.set(
        get_fock=lambda h1e, s1e, vhf, dm, *a, **k: inner(h1e, s1e, mf.get_veff(mf.mol, dm), dm, *a, **k)
    )


def two_grids(mf):
    mf = sgx.sgx_fit(mf)
    mf.with_df.set(grids_level_i=0, grids_level_f=2, grids_switch_thrd=1e-3)
    return mf


class Refining(dft.rks.RKS):
    def get_veff(self, mol, dm, dm_last=None, *_):
        if np.ndim(dm_last) and np.linalg.norm(dm - dm_last) < 1e-3 and self.grids.level == 0:
            self.grids.set(level=1).build()
        return super().get_veff(mol, dm)


def refined_by_a_callback():
    def refine(scope):
        if scope["norm_gorb"] < 1e-4 and scope["mf"].grids.level == 0:
            scope["mf"].grids.set(level=1).build()

    return ks(molecule()).set(callback=refine)


JOBS = {
    "pre_kernel builds": lambda: with_hook("pre_kernel"),
    "callback builds": lambda: with_hook("callback"),
    "get_fock builds": with_wrapper,
    "subclass refines": lambda: ks(molecule(), cls=Refining),
    "callback refines": refined_by_a_callback,
    "grid pruned by the guess": lambda: dft.RKS(molecule(), xc="lda").set(small_rho_cutoff=1e-3),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_energy_is_pyscfs(name):
    ours, theirs = solve(accelerate(JOBS[name]())), solve(JOBS[name]())
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("make", "wrapper"),
    [(lambda: scf.RHF(molecule(METHANE, "sto-3g")), two_grids), (direct_dimer, solvent.ddCOSMO)],
)
def test_wrappers_in_either_order(make, wrapper):
    expected = solve(wrapper(make())).e_tot
    for mf in (wrapper(accelerate(make())), accelerate(wrapper(make()))):
        assert solve(mf).converged and mf.e_tot == pytest.approx(expected, abs=1e-8, rel=0)

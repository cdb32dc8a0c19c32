"""What PySCF builds on an SCF, after a plain run, an accelerated one, and one under the switch.

Usage: pyscf-crop-bench --study downstream [REFERENCE...]

It prints each method that raises, or gives other numbers, where plain PySCF does not.
"""

import pickle
import warnings
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from pyscf import adc, ao2mo, cc, ci, fci, gw, lo, mcscf, mp, mrpt, qmmm, scf, tdscf
from pyscf.pbc import cc as cell_cc
from pyscf.pbc import gto as cell_gto
from pyscf.pbc import mp as cell_mp
from pyscf.pbc import tdscf as cell_tdscf
from pyscf.pbc.tools import k2gamma

import pyscf_crop

from . import common

SAME = 2e-5


molecule = partial(common.molecule, basis="3-21g")


def coarse(mf: Any) -> Any:
    mf.grids.level = 0 if hasattr(mf, "cell") else 1
    return mf


def cell() -> Any:
    atoms = "H 0 0 0; H 0 0.1 0.8"
    return cell_gto.M(
        atom=atoms, a=3 * np.eye(3), basis="gth-szv", pseudo="gth-pade", mesh=[9] * 3, verbose=0
    )


def with_k(name: str, **options: Any) -> Any:
    return getattr(c := cell(), name)(kpts=c.make_kpts([2, 1, 1]), **options)


REFERENCES = {
    "RHF": lambda: molecule().RHF(),
    "UHF": lambda: molecule(charge=1, spin=1).UHF(),
    "ROHF": lambda: molecule(charge=1, spin=1).ROHF(),
    "GHF": lambda: molecule().GHF(),
    "RKS": lambda: coarse(molecule().RKS(xc="pbe0")),
    "UKS": lambda: coarse(molecule(charge=1, spin=1).UKS(xc="pbe")),
    "fitted": lambda: molecule(charge=1, spin=1).UHF().density_fit(),
    "X2C": lambda: coarse(molecule().RKS(xc="pbe").x2c()),
    "PCM": lambda: molecule().RHF().PCM(),
    "point charges": lambda: qmmm.mm_charge(coarse(molecule().RKS()), [(0, 3, 0)], [0.5]),
    "linear": lambda: molecule("N 0 0 0; H 0 0 1.04", spin=2, symmetry=True).ROHF(),
    "cell": lambda: cell().RHF(),
    "cell, UKS": lambda: cell().UKS(xc="pbe"),
    "k-points": lambda: with_k("KRHF"),
    "k-points, RKS": lambda: with_k("KRKS", xc="pbe"),
}


def active(method: Any, mf: Any) -> Any:
    return method(mf, 4, 4 + mf.mol.spin % 2).run()


OF_MOLECULES = {
    "dipole": lambda mf: mf.dip_moment(verbose=0),
    "populations": lambda mf: mf.mulliken_pop(verbose=0)[1],
    "gradient": lambda mf: mf.nuc_grad_method().kernel(),
    "gradient scanner": lambda mf: mf.nuc_grad_method().as_scanner()(mf.mol)[1],
    "Hessian": lambda mf: mf.Hessian().kernel(),
    "stability": lambda mf: mf.stability(return_status=True)[2],
    "MP2": lambda mf: mp.MP2(mf).run().e_tot,
    "MP2 gradient": lambda mf: mp.MP2(mf).run().nuc_grad_method().kernel(),
    "CCSD(T)": lambda mf: cc.CCSD(mf).run().ccsd_t(),
    "EOM-IP": lambda mf: cc.CCSD(mf).run().ipccsd(nroots=1)[0],
    "CISD": lambda mf: ci.CISD(mf).run().e_tot,
    "FCI solver": lambda mf: isinstance(fci.FCI(mf), fci.direct_uhf.FCISolver),
    "CASCI": lambda mf: active(mcscf.CASCI, mf).e_tot,
    "CASSCF": lambda mf: mcscf.CASSCF(mf, 2, 2 + mf.mol.spin % 2).run().e_tot,
    "NEVPT2": lambda mf: mrpt.NEVPT(active(mcscf.CASCI, mf)).kernel(),
    "GW": lambda mf: gw.GW(mf).run(orbs=[4]).mo_energy[..., 4],
    "ADC": lambda mf: adc.ADC(mf).kernel(nroots=1)[0],
    "TDA": lambda mf: tdscf.TDA(mf).run(nstates=6).e[:2],
    "TDDFT": lambda mf: tdscf.TDDFT(mf).run(nstates=6).e[:2],
    "TDA gradient": lambda mf: tdscf.TDA(mf).run(conv_tol=1e-7).nuc_grad_method().kernel(),
    "dRPA": lambda mf: tdscf.dRPA(mf).run(nstates=6).e[:2],
    "Boys": lambda mf: lo.Boys(mf.mol, mf.mo_coeff[:, :3]).run().cost_function(),
    "IBO": lambda mf: lo.ibo.ibo(mf.mol, mf.mo_coeff[:, :5], verbose=0).shape,
    "natural atomic orbitals": lambda mf: abs(lo.orth_ao(mf, "nao")).sum().round(2),
    "integrals": lambda mf: ao2mo.full(mf.mol, mf.mo_coeff[:, :2])[0, 0],
    "ddCOSMO": lambda mf: mf.ddCOSMO().kernel(),
    "to_ks": lambda mf: coarse(mf.to_ks("lda")).kernel(),
    "density_fit": lambda mf: mf.density_fit().kernel(),
    "pickle": lambda mf: pickle.loads(pickle.dumps(mf)).kernel(),
}
OF_CELLS = {
    "MP2": lambda mf: (cell_mp.KMP2 if mf.istype("KSCF") else cell_mp.RMP2)(mf).run().e_tot,
    "CCSD": lambda mf: (cell_cc.KCCSD if mf.istype("KSCF") else cell_cc.CCSD)(mf).run().e_tot,
    "TDA": lambda mf: cell_tdscf.TDA(mf).run(nstates=1).e,
    "TDDFT": lambda mf: cell_tdscf.TDDFT(mf).run(nstates=1).e,
    "bands": lambda mf: mf.get_bands(np.array([[0.1, 0, 0]]))[0],
    "k2gamma": lambda mf: k2gamma.k2gamma(mf).mo_energy,
    "gradient": lambda mf: mf.nuc_grad_method().kernel(),
    "to_kscf": lambda mf: mf.to_kscf().kernel(),
    "smearing": lambda mf: mf.smearing(sigma=0.05).kernel(),
}
OF_BOTH = {
    "to_rhf": lambda mf: mf.to_rhf().istype("RHF"),
    "to_uhf": lambda mf: mf.to_uhf().kernel(),
    "to_ghf": lambda mf: mf.to_ghf().energy_tot(),
    "convert_to_uhf": lambda mf: scf.addons.convert_to_uhf(mf).energy_tot(),
    "newton": lambda mf: mf.newton().kernel(),
    "scanner": lambda mf: mf.as_scanner()(mf.mol),
    "copy": lambda mf: mf.copy().kernel(),
}
ROUTES: dict[str, Any] = {
    "plain": (lambda mf: mf, nullcontext),
    "accelerated": (pyscf_crop.accelerate, nullcontext),
    "switched": (lambda mf: mf, pyscf_crop.enable),
}


def results(reference: str, route: str, names: list[str] | None = None) -> dict[str, Any]:
    """For each method its numbers, or the error that it raised."""
    prepare, context = ROUTES[route]
    found: dict[str, Any] = {}
    with context(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mf = prepare(REFERENCES[reference]()).run(conv_tol=1e-12, chkfile=None)
        methods = (OF_CELLS if hasattr(mf, "cell") else OF_MOLECULES) | OF_BOTH
        for name in names or methods:
            try:
                found[name] = np.array(methods[name](mf), complex)
            except Exception as error:
                found[name] = error
    return found


def differences(reference: str, names: list[str] | None = None) -> tuple[list[str], list[str]]:
    """The methods that work after plain PySCF; and how the other routes differ on those."""
    plain = results(reference, "plain", names)
    working, found = [name for name, value in plain.items() if not isinstance(value, Exception)], []
    for route in ("accelerated", "switched"):
        for name, value in results(reference, route, working).items():
            if isinstance(value, Exception):
                found.append(f"{reference}, {name}, {route}: {value!r}")
            elif value.shape != plain[name].shape or not np.allclose(value, plain[name], rtol=0, atol=SAME):
                found.append(
                    f"{reference}, {name}, {route}: {value.ravel()[:3]} for {plain[name].ravel()[:3]}"
                )
    return working, found


def main(*references: str) -> None:
    for reference in references or REFERENCES:
        working, found = differences(reference)
        print(f"{reference}: {len(working)} methods", *found, sep="\n  ", flush=True)

import io
import re

import numpy as np
import pyscf
import pytest
from pyscf import ao2mo, dft, gto, lib, scf
from pyscf.pbc import gto as cell_gto

from pyscf_crop import CROPDIIS, RCROPDIIS, CROPAndersonDIIS, accelerate
from pyscf_crop.benchmark.contenders import pyscf_stability
from pyscf_crop.benchmark.measure import Meter, Result
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.model.surface import Surface
from pyscf_crop.scf.pyscf_loop.loop_state import LoopState
from pyscf_crop.scf.pyscf_loop.occupations import Occupations
from pyscf_crop.scf.pyscf_loop.recognise import problem_of, system_of
from pyscf_crop.scf.solution.analysis import Analysis

MIXERS = [CROPDIIS, CROPAndersonDIIS, RCROPDIIS]
PAPER = {"safeguard": False, "precondition": False}
ROUTES = {
    "instance": lambda mf: mf.set(diis=CROPDIIS()),
    "accelerate": accelerate,
    "no model": lambda mf: mf.set(diis=CROPDIIS(precondition=False)),
}
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


def molecule(atom=WATER, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def cation(**options):
    return molecule(charge=1, spin=1, **options)


def ks(mol, xc="pbe", cls=dft.KS):
    mf = cls(mol)
    mf.xc, mf.grids.level = xc, 0
    return mf


def skip_on_old_pyscf(reason):
    if pyscf.__version__.startswith("2.13."):
        pytest.skip(f"PySCF 2.13 {reason}")


def direct(mf):
    """Its integrals are not stored, so even a tiny closed shell in Hartree-Fock gets the model."""
    mf._is_mem_enough = lambda: False
    return mf


def hubbard(u, sites=6):
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = sites, True
    h1e = np.diag(np.linspace(0, 1, sites)) - np.eye(sites, k=1) - np.eye(sites, k=-1)
    overlap = np.eye(sites)
    mf = scf.RHF(mol)
    mf.get_hcore, mf.get_ovlp, mf.init_guess = lambda *_: h1e, lambda *_: overlap, "1e"
    set_repulsion(mf, u)
    return mf


def set_repulsion(mf, u):
    sites = mf.mol.nelectron
    eri = np.zeros((sites,) * 4)
    eri[(np.arange(sites),) * 4] = u
    mf._eri = ao2mo.restore(8, eri, sites)


def solve(mf, mixer=None, **attributes):
    if mixer is not None:
        mf.diis = mixer
    if getattr(mf, "_chkfile", None) and mf.chkfile == mf._chkfile.name:
        mf.chkfile = None  # writing PySCF's temporary file every cycle takes as long as a tiny job
    mf.set(**attributes).kernel()
    return mf


def energies(mf, mixer=None, **attributes):
    """The energy after each cycle."""
    found = []
    solve(mf, mixer, callback=lambda scope: found.append(scope["e_tot"]), **attributes)
    return np.array(found)


class Builds:
    """Its length is the number of Fock builds, cheap ones included. Unlike a wrapper, it is known code."""

    def __init__(self, mf):
        self.meter = Meter(Result("", ""), lambda: 0.0)
        self.meter.counted(mf)

    def __len__(self):
        return self.meter.builds + self.meter.result.cheap_builds


count_builds = Builds


def capture_log(mf, verbose):
    mf.verbose, mf.stdout = verbose, io.StringIO()
    return mf.stdout


def matrices(mf, count):
    """(s, d, f) of the first cycles of a plain iteration."""
    s, dm, found = mf.get_ovlp(), mf.get_init_guess(key=mf.init_guess), []
    for _ in range(count + 1):
        fock = mf.get_fock(dm=dm)
        found.append((s, dm, fock))
        levels, orbitals = mf.eig(fock, s)
        dm = mf.make_rdm1(orbitals, mf.get_occ(levels, orbitals))
    return found[1:]


def on_surface(mf):
    """The model's surface about the orbitals of `mf`, and the rule that fills its levels."""
    analysis = Analysis.of(mf)
    system, point = analysis.system, analysis.point
    fill = Occupations(
        mf, system, problem_of(mf, LoopState(given_guess=False), system, guarded=True), point.dm
    )
    return Surface(system, point, analysis.model), fill


def model_error(mf, size=1):
    """The model's error in the change of the Fock matrix over one plain step, relative to that change."""
    (s, before, fock), (_, after, changed) = matrices(mf, 3)[1:]
    system = system_of(np.asarray(s), fock, mf)
    start, end = system.point(fock, before), system.point(changed, after)
    predicted = ResponseModel(mf, system, start).about(start.dm)(start.dm + size * (end.dm - start.dm)) / size
    real = end.fock - start.fock
    return np.linalg.norm(system.commutator(predicted - real, start.dm)) / np.linalg.norm(
        system.commutator(real, start.dm)
    )


CELL_BASIS = {"H": [[0, [1.2, 1]], [0, [0.5, 1]], [1, [0.7, 1]]]}


def cell(**options):
    """Two hydrogen atoms, without any symmetry."""
    defaults = {
        "a": [[2.2, 0, 0], [0.3, 2.2, 0], [0, 0, 2.4]],
        "mesh": [13] * 3,
        "atom": "H 0 0 0; H .3 .2 .8",
    }
    return cell_gto.M(basis=CELL_BASIS, pseudo="gth-pade", precision=1e-6, verbose=0, **defaults | options)


def with_k(cls, crystal=None, centre=None, **options):
    crystal = crystal or cell()
    return cls(crystal, crystal.make_kpts([3, 1, 1], scaled_center=centre), **options)


def pyscf_eigenvalue(mf):
    """The lowest of PySCF's stability analysis, which gives it only in its log."""
    log = lib.logger.Logger(io.StringIO(), lib.logger.INFO)
    pyscf_stability(mf.undo_accelerate(), verbose=log)
    return float(re.search(r"lowest eigs of H = \[?\s*([-+.\de]+)", log.stdout.getvalue())[1])

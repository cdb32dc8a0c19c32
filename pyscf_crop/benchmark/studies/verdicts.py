"""`stability` against a finite-difference Hessian of the real gradient, on solutions near their instability.

Usage: pyscf-crop-bench --study verdicts FIRST_SEED COUNT

Each seed draws a small system with equal spins and a method. Its bonds are then stretched until the lowest
eigenvalue is near a random target within 0.04 Eh of zero.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from pyscf import dft, gto, lib, scf, solvent
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto
from pyscf.pbc import scf as pbc_scf
from scipy.linalg import expm

from ... import accelerate, stability
from ...scf.solution.analysis import NEGATIVE, NEGATIVE_ON_GRID
from .common import picker, print_row, stretched

MOLECULES = (  # with their bases; none has a partly filled shell that could turn
    ("H 0 0 0; H 0 0 .74", "6-31g"),
    ("H 0 0 0; H 0 0 .74", "cc-pvdz"),
    ("Li 0 0 0; H 0 0 1.6", "sto-3g"),
    ("F 0 0 0; H 0 0 .92", "sto-3g"),
    ("O 0 0 0; H 0 .76 .59; H 0 -.7 .6", "sto-3g"),
    ("H 0 0 0; H 0 0 .75; H 0 1 0; H .1 1.1 .8", "sto-3g"),
    ("H 0 0 0; H 0 0 .75; H 0 0 1.7; H 0 0 2.4", "3-21g"),
)
FUNCTIONALS: tuple[str | None, ...] = (
    None,
    None,
    "lda,vwn",
    "pbe",
    "blyp",
    "b3lyp",
    "pbe0",
    "camb3lyp",
    "wb97x",
    "tpss",
    "r2scan",
)
FUNCTIONALS += ("m06", "m06l", "mn15", "n12")
KINDS = (*["plain"] * 5, "pcm", "ddcosmo", "+U", "+U", "cell", "cell +U", "tight memory", "tight cell")
KINDS += ("fitted",)
BLURRED = 2e-4  # Eh; the reference's own error, within which of the threshold either verdict is right


@dataclass
class SoftJob:
    atom: str
    basis: str
    xc: str | None
    kind: str
    target: float
    spare: float  # MB

    def build(self, stretch: float):
        atoms = stretched(self.atom, stretch)
        hubbard = {"U_idx": ["H 1s"], "U_val": [4.0]}
        if "cell" in self.kind:
            cell = pbc_gto.M(
                atom=[("H", (0, 0, 0)), ("H", (0, 0, 0.74 * stretch))],
                a=np.diag([3, 3, 1.8 * stretch + 0.6]),
                basis=[[0, [1.0, 1]], [0, [0.35, 1]]],
                pseudo="gth-pade",
                mesh=[11, 11, 15],
                precision=1e-6,
                verbose=0,
            )
            kpts = cell.make_kpts([2, 1, 1])
            if "+U" in self.kind:
                return pbc_dft.KUKSpU(cell, kpts, xc=self.xc or "pbe", **hubbard)
            return pbc_dft.KUKS(cell, kpts, xc=self.xc) if self.xc else pbc_scf.KUHF(cell, kpts)
        mol = gto.M(atom=atoms, basis=self.basis, verbose=0)
        if self.kind == "+U":
            mf = dft.UKSpU(mol, xc=self.xc or "pbe", **hubbard)
        else:
            mf = dft.UKS(mol, xc=self.xc) if self.xc else scf.UHF(mol)
        if hasattr(mf, "grids"):
            mf.grids.atom_grid = (40, 110)
        if self.kind in ("pcm", "ddcosmo"):
            mf = solvent.PCM(mf) if self.kind == "pcm" else solvent.ddCOSMO(mf)
            mf.with_solvent.lebedev_order = 11
        return mf.density_fit() if self.kind == "fitted" else mf

    def solve(self, stretch: float):
        mf = self.build(stretch).set(chkfile=None, init_guess_breaksym=False, conv_tol=1e-10)
        guess = np.mean(mf.get_init_guess(), axis=0)
        return accelerate(mf).run(np.array([guess, guess]))


def draw(seed: int) -> SoftJob:
    rng = np.random.default_rng(seed)
    pick = picker(rng)
    (atom, basis), xc, kind = pick(*MOLECULES), pick(*FUNCTIONALS), pick(*KINDS)
    if xc == "tpss" and atom == MOLECULES[0][0] and "cell" not in kind:
        xc = "r2scan"  # with one orbital, TPSS has a kink at equal spins, and so no Hessian
    return SoftJob(atom, basis, xc, kind, rng.uniform(-0.04, 0.04), 2 ** rng.uniform(-2, 4))


def near_instability(job: SoftJob):
    """By the secant rule on the stretch, with a bracket."""
    low, high, stretch, points = 1.0, 3.2, 1.8, []
    for _ in range(5):
        mf = job.solve(stretch)
        excess = stability(mf).eigenvalue - job.target if mf.converged else -1.0
        if abs(excess) < 0.01:
            break
        low, high = (stretch, high) if excess > 0 else (low, stretch)
        points.append((stretch, excess))
        (a, u), (b, v) = points[-2:] if len(points) > 1 else [(1.0, 0.6), *points]
        stretch = b - v * (b - a) / ((v - u) or 1)
        stretch = stretch if low < stretch < high else (low + high) / 2
    return mf


def lowest_curvature(mf, step: float = 1e-4) -> float:
    """Of an unrestricted solution, by central differences of the real gradient, and with nothing of ours."""
    orbitals, occupations = np.array(mf.mo_coeff), np.array(mf.mo_occ)
    where = (occupations[..., :, None] == 0) & (occupations[..., None, :] > 0)
    is_complex, h1e = np.iscomplexobj(orbitals), mf.get_hcore()

    def gradient(angles):
        k = np.zeros(orbitals.shape, orbitals.dtype)
        k[where] = np.array([1, 1j]) @ angles.reshape(2, -1) if is_complex else angles
        c = orbitals @ expm(k - k.conj().swapaxes(-1, -2))
        dm = mf.make_rdm1(c, occupations)
        elements = (c.conj().swapaxes(-1, -2) @ mf.get_fock(h1e, vhf=mf.get_veff(mf.mol, dm), dm=dm) @ c)[
            where
        ]
        return np.concatenate([elements.real, elements.imag]) if is_complex else elements

    units = np.eye(where.sum() * (1 + is_complex))
    hessian = np.array([(gradient(step * unit) - gradient(-step * unit)) / step for unit in units])
    return float(np.linalg.eigvalsh(hessian + hessian.T)[0] / 2)


def compare(seed: int):
    """The job, its verdict, the true eigenvalue and whether the verdict is wrong; None if unconverged."""
    mf = near_instability(job := draw(seed))
    if not mf.converged:
        return None
    expected = lowest_curvature(mf)
    if "tight" in job.kind:
        mf.max_memory, mf._eri = lib.current_memory()[0] + job.spare, None
    result = stability(mf)
    margin = expected - (NEGATIVE_ON_GRID if hasattr(mf, "xc") else NEGATIVE)
    return job, result, expected, abs(margin) > BLURRED and result.stable != (margin > 0)


def main(first: int, count: int) -> None:
    tally: Counter[str] = Counter()
    errors: list[float] = []
    builds: dict[str, list[int]] = {"confirmed": [], "whole search": []}
    for seed in range(first, first + count):
        if (outcome := compare(seed)) is None:
            tally["not converged"] += 1
            continue
        job, result, expected, wrong = outcome
        near = abs(expected) < 0.05
        tally.update(
            {"solutions": 1, "within 0.05 Eh": near, "saddles": expected < 0, "wrong": wrong, job.kind: 1}
        )
        errors += [abs(result.eigenvalue - expected)] * near
        builds["whole search" if result.model_lacks else "confirmed"].append(result.real_products)
        numbers = f"{result.eigenvalue:.4f} ({expected:.4f}) in {result.real_products} builds"
        print_row(seed, job.kind, job.xc, numbers, *result.model_lacks, "WRONG" * wrong)
    print(dict(tally), f"\nlargest error within 0.05 Eh: {max(errors, default=0):.1e} Eh")
    for name, counts in builds.items():
        if counts:
            print(f"{name}: {len(counts)} solutions, median {np.median(counts):g} builds, most {max(counts)}")

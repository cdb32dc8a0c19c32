"""The accelerated excited states against dense diagonalisation, on random small cases.

Usage: pyscf-crop-bench --study missed_roots FIRST_SEED COUNT

Each seed draws a reference and a form of the equations, and solves it for each number of states from 1 to 10.
"""

from collections import Counter
from itertools import product
from typing import Any

import numpy as np
from pyscf import gto, qmmm

from ... import accelerate
from .common import picker, stretched, warnings_of
from .responses import GEOMETRIES

CLOSED = ("water", "ammonia", "formaldehyde", "ethylene", "carbon monoxide")
# The geometry, the unpaired electrons, and the turns of the open shell that cost no energy.
MOLECULES = {
    **{name: (GEOMETRIES[name], 0, 0) for name in CLOSED},
    **{name: (GEOMETRIES[name], 1, 0) for name in ("formyl", "amino", "hydroperoxyl")},
    "neon": ("Ne 0 0 0", 0, 0),
    "nitrogen": ("N 0 0 0; N 0 0 1.1", 0, 0),
    "acetylene": ("C 0 0 .6; C 0 0 -.6; H 0 0 1.66; H 0 0 -1.66", 0, 0),
    "lithium fluoride": ("Li 0 0 0; F 0 0 1.56", 0, 0),
    "methane": ("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", 0, 0),
    "hydrogen and fluorine, apart": ("H 0 0 0; H 0 .74 0; F 0 0 6; F 0 0 7.41", 0, 0),
    "beryllium and its oxide": ("Be 0 0 0; Be 0 0 6; O 0 0 7.33", 0, 0),
    "hydroxyl": ("O 0 0 0; H 0 0 .97", 1, 1),
    "nitric oxide": ("N 0 0 0; O 0 0 1.15", 1, 1),
    "methylidyne": ("C 0 0 0; H 0 0 1.12", 1, 1),
    "fluorine atom": ("F 0 0 0", 1, 2),
    "carbon atom": ("C 0 0 0", 2, 2),
    "singlet oxygen": ("O 0 0 0; O 0 0 1.21", 0, 1),
    "ethynyl": ("C 0 0 0; C 0 0 1.21; H 0 0 -1.06", 1, 0),
    "stretched lithium hydride": ("Li 0 0 0; H 0 0 4", 0, 0),
    "stretched water": ("O 0 0 0; H 0 1.3 1; H 0 -1.3 1", 0, 0),
    "ozone": ("O 0 0 0; O 0 1.09 .67; O 0 -1.09 .67", 0, 0),
}
# Of every six seeds, one draws an aggregate, and one puts a molecule among point charges.
AGGREGATE, AMONG_CHARGES = "aggregate", " among point charges"
FUNCTIONALS = (*[None] * 8, "lda,vwn", "pbe", "b3lyp", "pbe0", "camb3lyp", "tpssh", "m06l", "m062x")
SAME = 1e-6  # Eh
LOWEST = 1e-3  # Eh; PySCF's positive_eig_threshold


def doubly_diffuse(symbol: str) -> list:
    """6-31+G, with a further set of s and p functions that continues the series."""
    shells = list(gto.basis.load("6-31++g", symbol))
    for momentum in {shell[0] for shell in shells}:
        first, second = sorted({p[0] for shell in shells if shell[0] == momentum for p in shell[1:]})[:2]
        shells.append([momentum, [first**2 / second, 1.0]])
    return shells


def aggregate(rng: np.random.Generator) -> Any:
    """Hydrogen molecules far apart, about an atom whose diffuse functions can take an electron from each."""
    count, spacing, centre = rng.integers(8, 27), rng.uniform(4, 7), rng.choice(["He", "Ne", "Be"])
    sites = [site for site in product((-spacing, 0, spacing), repeat=3) if any(site)]
    atoms = [(str(centre), np.zeros(3))]
    for site in rng.permutation(sites)[:count]:
        half_bond = np.array([0, 0, rng.uniform(0.35, 0.39)])
        atoms += [("H", site + half_bond), ("H", site - half_bond)]
    return gto.M(
        atom=atoms,
        basis={"H": "sto-3g", str(centre): "aug-cc-pvdz" if centre == "He" else "6-31+g"},
        verbose=0,
    )


def draw(seed: int) -> tuple[str, Any]:
    rng = np.random.default_rng(seed)
    pick = picker(rng)
    name, xc, stretch = pick(*MOLECULES), pick(*FUNCTIONALS), rng.uniform(0.95, 1.1)
    geometry, spin, _ = MOLECULES[name]
    atoms = stretched(geometry, stretch)
    basis = pick("3-21g", "6-31g", "6-31+g", "6-31++g", {a: doubly_diffuse(a) for a, _ in atoms})
    symmetry = pick(False, True) and (spin == 0 or len(atoms) > 1)
    mol = gto.M(atom=atoms, basis=basis, spin=spin, symmetry=symmetry, verbose=0)
    kind = seed % 6
    if kind == 0:
        name, mol, spin, xc = AGGREGATE, aggregate(rng), 0, None
    elif kind == 1:
        name, mol = name + AMONG_CHARGES, mol.set(symmetry=False).build()
    mf = (mol.KS(xc=xc) if xc else mol.HF()).set(chkfile=None, conv_tol=1e-11)
    if kind == 1:
        directions = rng.normal(size=(2, 3))
        places = rng.uniform(3, 5) * directions / np.linalg.norm(directions, axis=1)[:, None]
        mf = qmmm.mm_charge(mf, places, rng.choice([-0.8, 0.4], 2))
    if xc:
        mf.grids.atom_grid = (30, 110)
    options = {}
    if (solvent := pick(None, None, None, None, "PCM", "ddCOSMO")) and kind not in (0, 1):
        mf, options = getattr(mf, solvent)(), {"equilibrium_solvation": pick(False, True)}
        mf.with_solvent.lebedev_order = 11
    td = getattr(accelerate(mf).run(), pick("TDA", *["TDDFT" if xc else "TDHF"] * 2))(**options)
    if spin == 0:
        td.set(singlet=pick(True, False), frozen=pick(None, None, 1))
    return name, td


def dense_roots(td: Any, turns: int = 0) -> tuple[np.ndarray, bool]:
    """The energies of all states, from PySCF's operator on every unit vector; and whether a root is
    imaginary or negative. The `turns` roots with the least curvature are neither."""
    plain, classes = td.undo_accelerate(), {cls.__name__: cls for cls in type(td).__mro__}
    form: Any = classes["TDHF" if "TDHF" in classes else "TDA"]
    vind, diagonal = form.gen_vind(plain)
    if "TDHF" not in classes:
        values = np.linalg.eigvalsh(vind(np.eye(len(diagonal))))
        return values[values > LOWEST], bool((values[turns:] < 0).any())
    size = len(diagonal) // 2
    a, minus_b = np.split(vind(np.eye(size, 2 * size)), 2, axis=1)
    plus, minus = a - minus_b, a + minus_b
    squares, s = np.linalg.eig(minus @ plus)
    curvatures = np.einsum("ir,ir->r", s.conj(), plus @ s).real
    kept = np.argsort(abs(curvatures))[turns:]
    squares, curvatures = squares[kept], curvatures[kept]
    is_state = (abs(squares.imag) < 1e-9) & (squares.real > 0) & (curvatures > 0)
    energies = np.sort(np.sqrt(squares[is_state].real))
    return energies[energies > LOWEST], not is_state.all()


def check(seed: int, counts: Any = range(1, 11)) -> Counter:
    name, td = draw(seed)
    is_triplet = td.singlet is False and not td.mol.spin
    turns = MOLECULES[name][2] if name in MOLECULES and not is_triplet else 0
    expected, unstable = dense_roots(td, turns)
    tally: Counter[str] = Counter()
    for count in counts:
        with warnings_of(td) as warned:
            energies, log = td.kernel(nstates=count)[0], warned.getvalue()
        same = len(energies) == len(expected[:count]) and abs(energies - expected[:count]).max() < SAME
        found = {
            "wrong roots": not same,
            "not converged": not all(td.converged),
            "false warning": ("unstable" in log and not unstable) or ("missing" in log and same),
            "no warning": unstable and "unstable" not in log,
        }
        findings = [finding for finding, is_so in found.items() if is_so]
        tally.update(["spectra", *findings])
        if findings:
            print(seed, name, type(td).__name__, getattr(td._scf, "xc", "HF"), count, findings, flush=True)
    return tally


def main(first: int, count: int) -> None:
    print(dict(sum((check(seed) for seed in range(first, first + count)), Counter())))

"""The CASSCF jobs of the suite ``active``. Their geometries are idealised, with typical bond lengths."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.mcscf import avas

from ... import accelerate

Atoms = list[tuple[str, Any]]


def polyene(carbons: int) -> Atoms:
    """All-trans, in the xy plane."""

    def toward(degrees: float) -> np.ndarray:
        return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])

    points = [np.zeros(3)]
    for bond in range(carbons - 1):
        points.append(points[-1] + (1.46 * toward(-30) if bond % 2 else 1.35 * toward(30)))
    hydrogens = [point + 1.09 * toward(90 if atom % 2 else -90) for atom, point in enumerate(points)]
    hydrogens += [points[0] + 1.09 * toward(150), points[-1] + 1.09 * toward(30 if carbons % 2 else -30)]
    return [*(("C", point) for point in points), *(("H", point) for point in hydrogens)]


def ring(members: str, bare: tuple[int, ...] = ()) -> Atoms:
    """A regular one in the xy plane. Each carbon has a hydrogen, unless it is `bare`."""
    radius, atoms = 1.39 / (2 * np.sin(np.pi / len(members))), []
    for index, symbol in enumerate(members):
        angle = 2 * np.pi * index / len(members)
        outward = np.array([np.cos(angle), np.sin(angle), 0])
        atoms.append((symbol, radius * outward))
        if symbol == "C" and index not in bare:
            atoms.append(("H", (radius + 1.08) * outward))
    return atoms


def complex_of(metal: str, ligand: str, length: float, count: int) -> Atoms:
    """A tetrahedron or an octahedron. The `ligand` "O" is water."""
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    atoms = [(metal, np.zeros(3))]
    for axis in corners if count == 4 else np.vstack([np.eye(3), -np.eye(3)]):
        atoms.append((ligand, length * axis))
        if ligand == "O":
            atoms += [("H", (length + 0.58) * axis + side * np.roll(axis, 1)) for side in (0.77, -0.77)]
    return atoms


def bond(first: str, second: str, length: float) -> str:
    return f"{first} 0 0 0; {second} 0 0 {length}"


FORMALDEHYDE = "C 0 0 0; O 1.21 0 0; H -.58 .94 0; H -.58 -.94 0"
OZONE = "O 0 0 0; O 1.09 .67 0; O -1.09 .67 0"
ETHANE = (
    "C 0 0 1.25; C 0 0 -1.25; H 1.05 0 1.5; H -.525 .909 1.5; H -.525 -.909 1.5; H -1.05 0 -1.5; "
    "H .525 .909 -1.5; H .525 -.909 -1.5"
)
TWISTED = "C 0 0 .73; C 0 0 -.73; H .92 0 1.3; H -.92 0 1.3; H .16 .91 -1.3; H -.16 -.91 -1.3"
WATERS = "; ".join(
    f"O {x} {y} {z}; H {x + 0.76} {y} {z + 0.59}; H {x - 0.76} {y} {z + 0.59}"
    for x, y, z in [(4, 0, 0), (1, 3.3, 0), (1, -3.3, 0), (0, 0, 3.2), (0, 0, -3.6), (-3.6, 0, 0), (4, 3, 2)]
)


@dataclass(frozen=True)
class ActiveJob:
    """`start` is "canonical", "natural" (of MP2, or of UHF for an open shell), or labels for AVAS.

    `roots` has the number of averaged states for each number of unpaired electrons.
    `integrals` are "stored", "fitted" or "direct".
    """

    name: str
    atom: Any
    basis: Any
    electrons: int
    orbitals: int
    start: str
    spin: int = 0
    charge: int = 0
    roots: dict[int, int] | None = None
    integrals: str = "stored"
    symmetry: bool | str = False
    ecp: Any = None
    x2c: bool = False
    unit: str = "angstrom"

    def reference(self) -> Any:
        """The SCF object, not yet run."""
        options = {
            name: getattr(self, name)
            for name in ("atom", "basis", "spin", "charge", "symmetry", "ecp", "unit")
        }
        mf = scf.RHF(gto.M(verbose=0, **options)).set(chkfile=None)
        mf = mf.x2c() if self.x2c else mf
        if self.integrals == "direct":
            mf._is_mem_enough = lambda: False
        return mf.density_fit() if self.integrals == "fitted" else mf

    def started(self, mf: Any) -> tuple["ActiveJob", np.ndarray]:
        """The job with the size that AVAS gives, and its starting orbitals, from the converged `mf`."""
        if self.start == "canonical":
            return self, mf.mo_coeff
        if self.start == "natural":
            source = accelerate(mf.to_uhf()).run() if self.spin else mf.density_fit().MP2().run()
            return self, mcscf.addons.make_natural_orbitals(source)[1]
        atoms = "ano" if "4d" in self.start or "4f" in self.start else "minao"  # which may lack those shells
        orbitals, electrons, mo = avas.avas(
            mf, self.start.split(","), minao=atoms, openshell_option=3, verbose=0
        )
        return replace(self, electrons=int(electrons), orbitals=int(orbitals)), mo

    def casscf(self, mf: Any) -> Any:
        mc = mcscf.CASSCF(mf, self.orbitals, self.electrons).set(chkfile=None)
        if not self.roots:
            return mc
        weights = [1 / sum(self.roots.values())] * sum(self.roots.values())
        if len(self.roots) == 1:
            return (mc if self.spin else mc.fix_spin_(ss=0)).state_average_(weights)
        solvers = [
            fci.direct_spin1.FCI(mf.mol).set(spin=spin, nroots=count) for spin, count in self.roots.items()
        ]
        return mcscf.state_average_mix_(mc, solvers, weights)


DZ, TZ, SVP, TZVP, POPLE = "cc-pvdz", "cc-pvtz", "def2-svp", "def2-tzvp", "6-311g**"
RSC, PI = "stuttgart_rsc", "C 2pz"
# The solver was developed on the even ones.
JOBS = (
    ActiveJob("butadiene", polyene(4), DZ, 4, 4, PI),
    ActiveJob("hexatriene", polyene(6), "6-31g*", 6, 6, PI),
    ActiveJob("benzene", ring("CCCCCC"), DZ, 6, 6, PI),
    ActiveJob("allyl", polyene(3), DZ, 3, 3, "natural", spin=1),
    ActiveJob("formaldehyde", FORMALDEHYDE, TZVP, 4, 3, "canonical", roots={0: 2}),
    ActiveJob("ozone", OZONE, TZ, 4, 3, "O 2pz"),
    ActiveJob("furan", ring("OCCCC"), DZ, 6, 5, "C 2pz,O 2pz", roots={0: 3}),
    ActiveJob("benzyne", ring("CCCCCC", (0, 3)), "6-31g*", 8, 8, "natural"),
    ActiveJob("n2", bond("N", "N", 2.0), TZ, 6, 6, "canonical", symmetry=True),
    ActiveJob("co", bond("C", "O", 1.5), TZ, 6, 6, "natural"),
    ActiveJob("hf", bond("F", "H", 0.917), "6-31g*", 4, 4, "canonical"),
    ActiveJob("water", "O 0 0 0; H 0 1.36 1.06; H 0 -1.36 1.06", TZ, 4, 4, "canonical"),
    ActiveJob("ethane", ETHANE, DZ, 2, 2, "natural"),
    ActiveJob("twisted_ethylene", TWISTED, TZVP, 2, 2, "canonical", roots={0: 3}),
    ActiveJob("c2", bond("C", "C", 1.25), TZ, 8, 8, "natural", symmetry="D2h"),
    ActiveJob("lif", bond("Li", "F", 3.0), "aug-cc-pvdz", 2, 2, "canonical", roots={0: 2}),
    ActiveJob("cocl4", complex_of("Co", "Cl", 2.28, 4), SVP, 7, 5, "Co 3d", 3, -2, {3: 10, 1: 40}),
    ActiveJob("crf6", complex_of("Cr", "F", 1.93, 6), SVP, 3, 5, "natural", 3, -3, {3: 10}),
    ActiveJob("feo", bond("Fe", "O", 1.62), TZVP, 8, 8, "natural", 4),
    ActiveJob("vo", bond("V", "O", 1.59), TZVP, 7, 7, "canonical", 3),
    ActiveJob(
        "cef", bond("Ce", "F", 2.05), {"Ce": RSC, "F": TZVP}, 1, 7, "canonical", 1, 2, {1: 7}, ecp={"Ce": RSC}
    ),
    ActiveJob(
        "prcl", bond("Pr", "Cl", 2.45), {"Pr": RSC, "Cl": TZVP}, 2, 7, "Pr 4f", 2, 2, {2: 21}, ecp={"Pr": RSC}
    ),
    ActiveJob("copper_double_shell", "Cu 0 0 0", TZVP, 9, 10, "Cu 3d,Cu 4d", 1, 2, {1: 5}, x2c=True),
    ActiveJob("titanium_double_shell", "Ti 0 0 0", TZVP, 2, 10, "canonical", 2, 2, {2: 10}),
    ActiveJob("octatetraene_fitted", polyene(8), DZ, 8, 8, PI, integrals="fitted"),
    ActiveJob("pyridine_fitted", ring("NCCCCC"), TZVP, 6, 6, "C 2pz,N 2pz", integrals="fitted"),
    ActiveJob(
        "mncl4_fitted",
        complex_of("Mn", "Cl", 2.38, 4),
        SVP,
        5,
        5,
        "canonical",
        5,
        -2,
        {5: 1, 3: 24},
        "fitted",
    ),
    ActiveJob("pentadienyl_fitted", polyene(5), DZ, 5, 5, "natural", 1, integrals="fitted"),
    ActiveJob("octatetraene_direct", polyene(8), POPLE, 8, 8, PI, integrals="direct"),
    ActiveJob("butadiene_direct", polyene(4), TZ, 4, 4, PI, integrals="direct"),
    ActiveJob("hydrated_direct", f"{FORMALDEHYDE}; {WATERS}", SVP, 2, 2, "natural", integrals="direct"),
    ActiveJob(
        "iron_aqua_direct",
        complex_of("Fe", "O", 2.12, 6),
        {"Fe": TZVP, "default": POPLE},
        6,
        5,
        "Fe 3d",
        4,
        2,
        {4: 5},
        "direct",
    ),
    ActiveJob("pyridine_direct", ring("NCCCCC"), TZVP, 6, 6, "C 2pz,N 2pz", integrals="direct"),
)
# In these the CI is the main cost.
LARGE_SPACES = (
    ActiveJob("decapentaene", polyene(10), "6-31g", 10, 10, PI),
    ActiveJob("n2_valence", bond("N", "N", 1.3), DZ, 10, 10, "natural"),
    ActiveJob("acetylene", "C 0 0 .62; C 0 0 -.62; H 0 .1 1.7; H 0 0 -1.7", DZ, 10, 10, "natural"),
    ActiveJob("h12", [("H", (0, 0.3 * (i % 2), 1.3 * i)) for i in range(12)], "6-31g", 12, 12, "H 1s"),
    ActiveJob("ethylene", polyene(2), "6-31g", 12, 12, "natural"),
)

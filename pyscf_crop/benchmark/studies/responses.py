"""The molecules of the benchmarks of frequencies and excited states."""

from dataclasses import replace

from ..cases import Case

GEOMETRIES = {  # in ångström; rounded, and near the minima
    "water": "O 0 0 .117; H 0 .757 -.469; H 0 -.757 -.469",
    "ammonia": "N 0 0 .11; H 0 .94 -.27; H .814 -.47 -.27; H -.814 -.47 -.27",
    "formaldehyde": "O 0 0 .68; C 0 0 -.53; H 0 .94 -1.12; H 0 -.94 -1.12",
    "ethylene": "C 0 0 .667; C 0 0 -.667; H 0 .923 1.238; H 0 -.923 1.238; H 0 .923 -1.238; H 0 -.923 -1.238",
    "formic acid": "C 0 .42 0; O -1.03 -.44 0; O 1.16 .11 0; H -.38 1.45 0; H -.65 -1.34 0",
    "formamide": "C 0 .42 0; O 1.2 .23 0; N -.94 -.56 0; H -.45 1.43 0; H -.64 -1.53 0; H -1.93 -.35 0",
    "hydrogen peroxide": "O 0 .73 -.05; O 0 -.73 -.05; H .82 .9 .42; H -.82 -.9 .42",
    "HCN-HNC transition state": "C 0 0 0; N 0 0 1.19; H 1.13 0 .38",
    "formyl": "C 0 0 0; O 0 0 1.18; H 0 .92 -.63",
    "amino": "N 0 0 0; H 0 .8 .63; H 0 -.8 .63",
    "hydroperoxyl": "O 0 0 0; O 0 0 1.33; H 0 .94 -.24",
    "nitrogen dioxide": "N 0 0 0; O 0 1.1 .46; O 0 -1.1 .46",
    "hydrogen iodide": "I 0 0 0; H 0 0 1.61",
    "carbon monoxide": "C 0 0 0; O 0 0 1.13",
    "azobenzene": "N .004 .63 0; N -.004 -.63 0; C 1.28 1.25 0; C -1.28 -1.25 0; C 1.28 2.65 0; "
    "C -1.28 -2.65 0; C 2.49 3.35 0; C -2.49 -3.35 0; C 3.7 2.65 0; C -3.7 -2.65 0; C 3.7 1.25 0; "
    "C -3.7 -1.25 0; C 2.5 .55 0; C -2.5 -.55 0; H .32 3.17 0; H -.32 -3.17 0; H 2.48 4.44 0; "
    "H -2.48 -4.44 0; H 4.64 3.19 0; H -4.64 -3.19 0; H 4.65 .71 0; H -4.65 -.71 0; H 2.47 -.54 0; "
    "H -2.47 .54 0",
}
RADICALS = ("formyl", "amino", "hydroperoxyl", "nitrogen dioxide")


def make(name: str, xc: str | None, basis: str, integrals: str = "stored"):
    """`integrals` are "stored", "fitted" or "direct"."""
    spin, ecp = int(name in RADICALS), basis if "iodide" in name else None
    method = "RU"[spin] + ("KS" if xc else "HF")
    case = Case(name, "", GEOMETRIES[name], "Angstrom", 0, spin, basis, ecp, method, xc)
    mf = replace(case, density_fit=integrals == "fitted").build()
    return mf.set(_is_mem_enough=lambda: False) if integrals == "direct" else mf

"""Which terms a calculation has, from the code that builds its Fock matrix.

Code is known by the module that defines it, from a list. Whatever is not on the list is unknown: a subclass,
a wrapper, a user's ``get_veff`` or functional, and any term that a later PySCF adds.
"""

import re
from dataclasses import dataclass
from typing import Any

from pyscf import scf

from ..compat import private
from ..compat.overrides import defining_modules

BUILD = ("get_veff", "get_jk", "get_j", "get_k", "get_fock", "energy_elec", "energy_tot", "gen_response")
# The modules whose builds are Coulomb, exchange and a functional, and nothing else.
PLAIN = re.compile(
    r"pyscf\.(pbc\.)?(scf\.k?(|u|ro|g|d)hf|dft\.k?(r|u|ro|g|d)ks)(_k?symm)?"
    r"|pyscf\.(scf\.(_response_functions|smearing|addons)|df\.df_jk|x2c\.x2c|lib\.misc)"
    r"|pyscf\.pbc\.scf\.(_response_functions|smearing)"
    r"|pyscf_crop\..*"
)
SOLVENT, HUBBARD, SEMINUMERICAL = "the solvent", "the Hubbard term", "seminumerical exchange"
CONTINUUM = re.compile(r"pyscf\.solvent\.(pcm|smd|ddcosmo|ddpcm)")  # solvents whose cavity follows the nuclei
NAMED = {
    r"pyscf\.solvent\.(_attach_solvent|pol_embed)": SOLVENT,
    r"pyscf\.(pbc\.)?dft\.k?[ru]kspu(_ksymm)?": HUBBARD,
    r"pyscf\.sgx\.sgx": SEMINUMERICAL,
}
# The wrappers of these packages add a dispersion energy, which depends on the geometry alone.
KNOWN_PACKAGES = ("pyscf", "pyscf_crop", "builtins", "dftd3", "dftd4")
MINNESOTA_GGA = re.compile(r"GGA_.*_(N12|SOGGA11|GAM)")  # the others are meta-GGAs
OMEGA_B97 = re.compile(r"GGA_XC_WB97")


@dataclass(frozen=True)
class Terms:
    """What a Fock build has beyond Coulomb, exchange and a semilocal functional from the library.

    Attributes
    ----------
    named : tuple of str
        PySCF's own further terms.
    unknown : tuple of str
        Code that is not recognised, and so may add anything.
    """

    named: tuple[str, ...]
    unknown: tuple[str, ...]

    @classmethod
    def of(cls, mf: Any) -> "Terms":
        named, unknown = [], [f"the class {name}" for name in _foreign_classes(mf)]
        for method in BUILD:
            if method in vars(mf):
                unknown.append(f"the object's own {method}")
            for module in defining_modules(mf, method):
                terms = [term for pattern, term in NAMED.items() if re.fullmatch(pattern, module)]
                named += terms
                unknown += [] if terms or PLAIN.fullmatch(module) else [f"{method} of {module}"]
        for part in ("with_df", "with_solvent"):
            if (value := getattr(mf, part, None)) is not None and is_users(value):
                unknown.append(f"the object's own {part}")
        if isinstance(mf, scf.hf.KohnShamDFT):
            try:
                if is_users(private.numint(mf)):
                    unknown.append("the user's functional")
                if mf.do_nlc():
                    named.append("non-local correlation")
            except private.Missing as error:
                unknown.append(f"the functional ({error})")
        return cls(tuple(dict.fromkeys(named)), tuple(dict.fromkeys(unknown)))

    @property
    def steady(self) -> bool:
        """Whether the build is known to be one function of the density throughout a run. Seminumerical
        exchange moves to a finer grid once the density has settled."""
        return not self.unknown and SEMINUMERICAL not in self.named


def has_frozen_solvent(mf: Any) -> bool:
    """PySCF then puts the solvent's potential into F, but adds only a constant to E."""
    return bool(getattr(getattr(mf, "with_solvent", None), "frozen", False))


def is_isotropic(mf: Any) -> bool:
    """Whether the build is known to prefer no direction, beyond those of the nuclei and its grids."""
    if Terms.of(mf).unknown or getattr(mf, "C_ao_lo", None) is not None:
        return False
    solvent = getattr(mf, "with_solvent", None)
    return solvent is None or (bool(CONTINUUM.fullmatch(type(solvent).__module__)) and not solvent.frozen)


def is_users(part: Any) -> bool:
    """Whether this integrator, fitting or solvent object runs the user's code."""
    replaced = [name for name in vars(part) if callable(getattr(type(part), name, None)) or name == "libxc"]
    return bool(replaced or _foreign_classes(part))


def has_rough_kernel(mf: Any) -> bool:
    """Whether the functional's second derivative needs a fine grid, as that of any meta-GGA may."""
    return private.xc_type(mf) == "MGGA" or _has_part(mf, MINNESOTA_GGA)


def varies_rapidly(mf: Any) -> bool:
    """Whether the functional needs many radial points.

    Those with a rough kernel do. So do the wB97 functionals, which are power series with large coefficients.
    """
    return has_rough_kernel(mf) or _has_part(mf, OMEGA_B97)


def _has_part(mf: Any, names: re.Pattern[str]) -> bool:
    """Whether a part of the functional has one of these `names` in Libxc."""
    from pyscf import dft

    if is_users(private.numint(mf)):  # its name need not be one that Libxc knows
        return False
    used = {number for number, _ in dft.libxc.parse_xc(mf.xc)[1]}
    return any(names.search(name) for name, number in dft.libxc.XC_CODES.items() if number in used)


def _foreign_classes(obj: Any) -> list[str]:
    foreign = [cls for cls in type(obj).__mro__ if cls.__module__.partition(".")[0] not in KNOWN_PACKAGES]
    return [cls.__name__ for cls in foreign[-1:]]

"""How the Fock matrix of the initial guess is built cheaply.

The first build only serves to improve a guess, whose error is far larger than that of a coarse grid or of
fitted integrals. So it is made with those, and stays out of the history.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyscf import lib, scf

from ..compat import private
from ..compat.temporary import attributes
from ..model.interface import Method
from ..model.molecule.grid import periods
from ..scf.job import Job
from .fitted_start import FittedStart, with_orbitals

# Radial and angular points for H and He, Li to Ne, and so on; a fifth of the default grid. Its error is then
# as large as the model's in its first step. Level 0 errs five times as much, for want of radial points.
CHEAP_GRID = ((20, 50), (30, 110), (35, 110), (45, 194), (45, 194), (45, 194), (45, 194))
CHEAP_LEVEL = 1  # a grid of this level is cheap already
SCREENING = 1e-6  # of direct integrals, well below the model's error in its first step


@dataclass
class CheapStart:
    """The `attributes` that make a build cheap, and a `description` of each for the log.

    `fitting` is a density fitting whose integrals the model can use after that build, or None.
    """

    attributes: dict[str, Any] = field(default_factory=dict)
    description: list[str] = field(default_factory=list)
    fitting: Any = None
    is_building: bool = False
    guess: Any = None  # the density whose build was cheap

    def get_veff(self, mf: Any, job: Job, build: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The loop's first potential, or its second. `build` is PySCF's method."""
        mol, dm, *rest = args
        if self.guess is None:
            self.guess, job.summary.cheap_builds = dm, 1
            job.request.cheap_guess, job.request.fitting, self.fitting = True, self.fitting, None
            lib.logger.info(mf, "CROP builds the guess's Fock matrix with %s", " and ".join(self.description))
            with attributes(mf, **self.attributes), attributes(self, is_building=True):
                potential = build(mol, dm)
            self.attributes = {}  # frees the coarse grid
            return potential
        job.request.fitting = None  # frees its integrals
        if (rest[0] if rest else kwargs.get("dm_last")) is self.guess:  # no increment on the cheap potential
            return build(mol, dm)
        return build(*args, **kwargs)

    @classmethod
    def of(cls, mf: Any) -> "CheapStart | None":
        """None if the builds of `mf` are cheap already."""
        build = cls()
        build._coarsen_grids(mf)
        try:
            build._avoid_direct_integrals(mf)
        except private.Missing as error:
            lib.logger.warn(mf, "CROP's cheap start uses the exact integrals: %s", error)
        if not build.attributes:
            return None
        build._factorise_density(mf)
        return build

    def _coarsen_grids(self, mf: Any) -> None:
        # With small_rho_cutoff, the real grid is pruned by the density of its first build.
        if not isinstance(mf, scf.hf.KohnShamDFT) or mf.small_rho_cutoff > 0:
            return
        for name in ("grids", "nlcgrids") if mf.do_nlc() else ("grids",):
            grids = getattr(mf, name)
            if getattr(grids, "level", 0) > CHEAP_LEVEL and not grids.atom_grid:
                coarse = self.attributes[name] = grids.copy().reset()
                coarse.level, coarse.verbose = 0, 0  # enough for non-local correlation
                if name == "grids":
                    coarse.atom_grid = {label: CHEAP_GRID[row] for label, row in periods(mf.mol).items()}
                self.description = ["a coarse grid"]

    def _factorise_density(self, mf: Any) -> None:
        """For the exchange of an unrestricted job that is density-fitted anyway. This is exact."""
        from pyscf import df

        is_fitted = type(getattr(mf, "with_df", None)) is df.DF
        if is_fitted and isinstance(mf, scf.uhf.UHF) and Method.of(mf).has_exchange:
            own_get_jk = mf.get_jk

            def get_jk(mol: Any, dm: Any, *args: Any, **kwargs: Any) -> Any:
                return own_get_jk(mol, with_orbitals(dm), *args, **kwargs)

            self.attributes["get_jk"] = get_jk

    def _avoid_direct_integrals(self, mf: Any) -> None:
        if not mf.direct_scf or mf.direct_scf_tol >= SCREENING or getattr(mf, "with_df", None):
            return
        if private.will_store_integrals(mf):  # the real builds need them all
            return
        if start := FittedStart.of(mf):
            self.attributes["get_jk"], self.fitting = start.get_jk, start.for_model
            self.description.append("density fitting")
        else:
            self.attributes |= {"direct_scf_tol": SCREENING, **private.no_screening_data(mf)}
            self.description.append("loose screening of the integrals")


def is_cheap_build(mf: Any) -> bool:
    """Whether the Fock build that `mf` is making now is the cheap one."""
    job = Job.of(mf)
    return bool(job and job.cheap_start and job.cheap_start.is_building)

"""`accelerate`, and the mixin through which it takes part in ``kernel()``."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyscf import lib, scf

from ..compat import frames, private
from ..compat.copies import OwnFile, independent_copy
from ..compat.mixins import add_mixin, recipe, without_mixin
from ..compat.temporary import attributes
from ..diis.vector import VectorCROPDIIS
from ..scf.convergence_check import ConvergenceCheck
from ..scf.ending import Ending
from ..scf.mixer import CROPDIIS, SCFMixer
from ..scf.pyscf_loop.call import same
from ..scf.pyscf_loop.loop_state import Announced
from ..scf.pyscf_loop.recognise import asks_for_a_state, has_built_in_guess
from ..scf.pyscf_loop.shortcuts import obstacle
from ..scf.solution.analysis import Analysis
from ..scf.solution.degenerate_pairs import pair_components
from ..scf.solution.lowest import go_to_lowest, require_searchable
from ..scf.solution.saddle_points import LOWER, analysis_of, follow_down
from ..scf.solution.summary import NOT_CONVERGED, OTHER_STATE, Summary
from ..states.spins import SpinPattern
from ..support import checks
from .cheap_start import CheapBuild
from .non_aufbau import NonAufbauMixin
from .responses import ResponseSolversMixin, mixin_for
from .scanner import ScannerMixin

SCF = TypeVar("SCF")
SPINS_LOST = (
    "This is not the broken-symmetry state that was asked for: atoms %s have not kept their spins. With this "
    "method and geometry, that state is probably no minimum, since its electrons pair up or move."
)
PYSCF_CLUSTER_SPACE = 6  # its default diis_space for coupled cluster; CROP needs less


@dataclass(frozen=True)
class Settings:
    """The options of `accelerate`."""

    early_stop: bool = True
    cheap_start: bool = True
    extrapolate: bool = True
    stable: bool = False
    response: bool = True
    lowest: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.flag(name, value)

    @property
    def ends_stable(self) -> bool:
        return self.stable or self.lowest


SWITCHED_OFF = Settings(early_stop=False, cheap_start=False, extrapolate=False, response=False)


@dataclass
class Kernel:
    """One call of ``kernel()`` in progress. A copy of `mf` made meanwhile is no part of it."""

    owner: int
    announced: Announced
    check: ConvergenceCheck | None
    cheap: CheapBuild | None  # until it has been made
    guess: Any = None  # the density whose build was cheap


class Accelerated(private.Hooks, NonAufbauMixin, ResponseSolversMixin):
    """Mixin for an SCF object, in the manner of PySCF's ``density_fit`` and ``smearing``.

    A wrapper that is added later comes before it, and need not call ``super()`` in ``pre_kernel`` or
    ``post_kernel``. So nothing here depends on those.
    """

    __name_mixin__ = "CROP"
    _crop_settings = Settings()
    _crop_kernel: Kernel | None = None
    _crop_tally: Summary | None = None  # of the call of scf() in progress; the copies that it makes share it
    _crop_cheap_build = False
    _crop_minimum: Any = None  # the density on which the last run ended, if that sought a minimum
    _crop_spins: SpinPattern | None = None  # from flip_spin
    _crop_continues = False  # the guess of this run comes from that density

    @property
    def __class__(self) -> type:
        """The true one, but for the few functions of PySCF's that would refuse it."""
        if frames.caller_needs_exact_class():
            return _plain_class(type(self)) or type(self)
        return type(self)

    @__class__.setter
    def __class__(self, cls: type) -> None:
        vars(object)["__class__"].__set__(self, cls)

    @property
    def _own_kernel(self) -> Kernel | None:
        kernel = self._crop_kernel
        return kernel if kernel and kernel.owner == id(self) else None

    def scf(self, dm0: Any = None, **kwargs: Any) -> Any:
        Ending.remove_from(self)  # of a bare mixer's run that was interrupted
        if self.max_cycle <= 0:  # PySCF then only evaluates the energy of the density
            return super().scf(dm0, **kwargs)
        tally = Summary()
        with attributes(self, _crop_tally=tally):
            self._solve(dm0, tally, **kwargs)
        if isinstance(self.diis, SCFMixer) and self.verbose >= lib.logger.NOTE:
            lib.logger.note(self, "%s", tally.line(self, self.converged, self.make_rdm1()))
        return self.e_tot

    def _solve(self, dm0: Any, tally: Summary, **kwargs: Any) -> None:
        """The first run, and those that ``lowest`` and ``stable`` add."""
        if dm0 is None and self._crop_spins:
            dm0 = self._present_density()
        given = dm0 is not None or self.mo_coeff is not None or not has_built_in_guess(self)
        continues = self._crop_continues or self._is_last_minimum(dm0)
        _require_supported(self, self._crop_settings)
        if self._crop_settings.lowest:
            continues = True  # a level shift holds no state against this
        seeks_minimum = not asks_for_a_state(self, given and not continues)
        with attributes(self, _crop_continues=continues):
            analysis = self._converge(dm0, seeks_minimum, **kwargs)
        first, again = self.e_tot, partial(self._converge, seeks_minimum=True, **kwargs)
        with attributes(self, _crop_continues=True):
            if self._crop_settings.lowest and analysis and self._has_cause_to_search():
                analysis, gap = go_to_lowest(self, analysis, again)
                self._note_search(gap)
            if self._crop_settings.ends_stable:
                follow_down(self, analysis, again)
        if self.e_tot < first - LOWER:
            tally.remarks.append(OTHER_STATE)
        self._crop_minimum = np.asarray(self.make_rdm1()) if seeks_minimum else None
        if self._crop_spins and self.converged:
            lost = self._crop_spins.lost_by(
                self.mol, np.asarray(self.get_ovlp()), np.asarray(self.make_rdm1())
            )
            if lost:
                lib.logger.warn(self, SPINS_LOST, lost)

    def converge_to_minimum(self, dm0: Any) -> Analysis | None:
        """One run that seeks a minimum, whatever the level shift, and the analysis of its solution."""
        if dm0 is None:
            dm0 = self._present_density()
        with attributes(self, _crop_continues=True, _crop_settings=replace(self._crop_settings, stable=True)):
            analysis = self._converge(dm0, seeks_minimum=True)
        self._crop_minimum = np.asarray(self.make_rdm1())
        return analysis

    def expect_spins(self, pattern: SpinPattern) -> None:
        """Each later run starts as a search for a minimum, and warns if it loses this `pattern`."""
        self._crop_spins, self._crop_minimum = pattern, np.asarray(self.make_rdm1())

    def _has_cause_to_search(self) -> bool:
        """A scanner need not search at every geometry."""
        return True

    def _note_search(self, gap: float) -> None:
        """A search has put the next state this far above the lowest."""

    def _present_density(self) -> Any:
        """That of the present orbitals, or None. PySCF 2.6 would not start from them by itself."""
        if self.mo_coeff is None or self.mo_occ is None:
            return None
        return self.make_rdm1()

    def _is_last_minimum(self, dm0: Any) -> bool:
        """Whether `dm0`, or else the present orbitals, are where the last search for a minimum ended."""
        if self._crop_minimum is None or isinstance(dm0, str):
            return False
        start = self._present_density() if dm0 is None else dm0
        return start is not None and same(start, self._crop_minimum)

    def dump_flags(self, *args: Any, **kwargs: Any) -> Any:
        """Every solver calls this as it begins."""
        _require_supported(self, self._crop_settings)
        return super().dump_flags(*args, **kwargs)

    def get_veff(self, *args: Any, **kwargs: Any) -> Any:
        kernel, tally = self._own_kernel, self._crop_tally or Summary()
        if kernel is None or len(args) < 2:
            tally.real_builds += 1
            return super().get_veff(*args, **kwargs)
        mol, dm, *rest = args
        if cheap := kernel.cheap:
            tally.cheap_builds += 1
            kernel.cheap, kernel.guess = None, dm
            kernel.announced.cheap_guess, kernel.announced.fitting = True, cheap.fitting
            lib.logger.info(
                self, "CROP builds the guess's Fock matrix with %s", " and ".join(cheap.description)
            )
            with attributes(self, _crop_cheap_build=True, **cheap.attributes):
                return super().get_veff(mol, dm)
        tally.real_builds += 1
        kernel.announced.fitting = None  # frees its integrals
        dm_last = rest[0] if rest else kwargs.get("dm_last")
        if kernel.guess is not None and dm_last is kernel.guess:  # no increment on the cheap potential
            return super().get_veff(mol, dm)
        return super().get_veff(*args, **kwargs)

    def as_scanner(self) -> Any:
        return mix_in(super().as_scanner())

    def undo_accelerate(self) -> Any:
        """An independent copy that has PySCF's own class, DIIS and ``diis_start_cycle``.

        It keeps a ``chkfile`` that you have named. Under a later subclass with methods of its own, the
        mixin has to stay. It is then switched off.
        """
        return independent_copy(self, diis=True, callback=self.callback)._switched_off()

    def _switched_off(self) -> Any:
        plain = lib.view(self, _plain_class(type(self)) or type(self))
        for name in ("diis", "diis_start_cycle", *(key for key in vars(self) if key.startswith("_crop_"))):
            vars(plain).pop(name, None)
        if isinstance(plain, Accelerated):
            plain._crop_settings = SWITCHED_OFF
        return plain

    def __getattribute__(self, name: str) -> Any:
        """A later wrapper has its own ``to_gpu``, which would copy our attributes to the GPU object."""
        if name == "to_gpu" and self._crop_settings is not SWITCHED_OFF:
            return self._switched_off().to_gpu
        return super().__getattribute__(name)

    def before_results_are_saved(self) -> None:
        if (kernel := self._own_kernel) and kernel.check is not None:
            kernel.check.finish()

    def after_conversion(self, converted: Any) -> Any:
        return mix_in(converted).set(_crop_settings=self._crop_settings)

    def _converge(self, dm0: Any, seeks_minimum: bool, **kwargs: Any) -> Analysis | None:
        """One run of PySCF's loop, and with ``stable`` what is needed to analyse its solution."""
        stable, run, last = self._crop_settings.ends_stable, None, None
        if isinstance(self.diis, SCFMixer):
            with self._running(self._is_rough_guess(dm0, seeks_minimum)) as check:
                super().scf(dm0, **kwargs)
                run, last = self.diis.run_of(self), None if check is None else check.last
            if check is not None and check.has_unequal_components:
                pair_components(self)
            if check is not None and check.overtaken:
                run, cycles = None, getattr(self, "cycles", 0)
                with attributes(self, _crop_settings=replace(self._crop_settings, early_stop=False)):
                    analysis = self._converge(self.make_rdm1(), seeks_minimum, **kwargs)
                self.cycles = cycles + getattr(self, "cycles", 0)
                return analysis
        else:
            super().scf(dm0, **kwargs)
        if run and self._crop_tally:
            self._crop_tally.remarks += run.remarks
        if run and not self.converged:
            lib.logger.warn(self, NOT_CONVERGED, run.complaint(self.max_cycle))
        if not self.converged:
            return None
        if stable and seeks_minimum:
            return analysis_of(self, run, last)
        if run and last:
            run.conclude(self, last, lib.logger.new_logger(self))
        return None

    def _is_rough_guess(self, dm0: Any, seeks_minimum: bool) -> bool:
        """PySCF's own guesses are, and so are the orbitals from which a user sets out for an excited
        state."""
        if dm0 is None and self.mo_coeff is None and has_built_in_guess(self):
            return True
        is_new = dm0 is not None or self.mo_coeff is None
        return is_new and not (seeks_minimum or self.converged or isinstance(self, lib.SinglePointScanner))

    @contextmanager
    def _running(self, from_rough_guess: bool) -> Iterator[ConvergenceCheck | None]:
        if isinstance(
            inherited := self.check_convergence, ConvergenceCheck
        ):  # a copy, made during another's run
            del self.check_convergence
            self.conv_check = inherited.conv_check
        settings, check, cheap = self._crop_settings, None, None
        if reason := obstacle(self):
            lib.logger.info(self, "CROP uses neither its cheap start nor its early stop: %s", reason)
        try:
            self.require_finalize()
            frames.require_loop()
        except private.Missing as error:
            lib.logger.warn(self, "CROP uses neither its cheap start nor its early stop: %s", error)
        else:
            check = ConvergenceCheck(self, settings.early_stop and not reason)
            fresh = from_rough_guess and self.max_cycle > 1
            cheap = CheapBuild.of(self) if settings.cheap_start and fresh and not reason else None
        hooks = {} if check is None else {"check_convergence": check, "conv_check": check.extra_cycle}
        announced = Announced(
            ends_on_any_minimum=check is not None,
            seeks_minimum=self._crop_continues,
            thorough=settings.ends_stable,
            concludes=True,
        )
        kernel = Kernel(id(self), announced, check, cheap)
        del cheap  # this frame lasts as long as the run, and would keep its integrals
        with self.diis.running(self, announced), attributes(self, _crop_kernel=kernel, **hooks):
            yield check

    def __reduce_ex__(self, protocol: Any) -> Any:
        state = self.__getstate__() if hasattr(self, "__getstate__") else vars(self)  # as in Python 3.10
        return *recipe(type(self), Accelerated), state


def accelerate(
    mf: SCF,
    *,
    early_stop: bool | None = None,
    cheap_start: bool | None = None,
    extrapolate: bool | None = None,
    stable: bool | None = None,
    response: bool | None = None,
    lowest: bool | None = None,
) -> SCF:
    """Give `mf` the fastest set-up, and return it: a `CROPDIIS` that works from the initial guess on.

    ``diis_space``, ``diis_damp`` and ``diis_space_rollback`` are carried over. If ``mf.diis`` is
    already one of this package's SCF mixers, it stays. ``mf.undo_accelerate()`` gives a plain copy.

    `stable` and `lowest` are off at first, and the other options are on. An option that is not given keeps
    its value from an earlier call on the same object.

    Parameters
    ----------
    mf : SCF, Hessian, polarizability, excited-state or coupled-cluster object
        It is changed in place. An SCF may be molecular or periodic. Coupled cluster gets a `VectorCROPDIIS`.
    early_stop : bool
        End the run when the gradient is under ``conv_tol_grad`` and the energy still to be gained under
        ``conv_tol``, and leave out the extra cycle. Your own ``check_convergence`` takes precedence.
    cheap_start : bool
        Build the Fock matrix of PySCF's initial guess on a coarse grid and, in place of direct integrals, by
        density fitting.
    extrapolate : bool
        In a scanner, predict each guess from the earlier geometries.
    stable : bool
        Go on from a saddle point until the solution is a local minimum, which need not be the lowest.
    response : bool
        Use the response model in the ``Hessian()``, ``Polarizability()``, ``TDA()``, ``TDHF()`` and
        ``TDDFT()`` of `mf`.
    lowest : bool
        Search widely for other solutions, and end at the lowest one found, which is also stable. The method,
        the spin, the point group and ``irrep_nelec`` are kept. No search can prove a solution the lowest.

    Returns
    -------
    object
        `mf` itself, whose class has gained a mixin.

    Raises
    ------
    TypeError
        If `mf` is none of these, an option is not True or False, or `stable` or `lowest` is given for no SCF.
    NotImplementedError
        If `stable` or `lowest` is given for a ``newton()`` solver, or `lowest` for what `solutions` refuses.

    Warns
    -----
    UserWarning
        If `mf` is a ``newton()`` solver, which calls no mixer.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> mf = accelerate(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)))
    >>> round(float(mf.kernel()), 6)
    -7.861865
    """
    mixin, is_cluster = mixin_for(mf), hasattr(mf, "run_diis") and hasattr(mf, "amplitudes_to_vector")
    if (stable or lowest) and (mixin or is_cluster):
        option = "stable" if stable else "lowest"
        raise TypeError(
            f"{option}=True is for an SCF object: give it to accelerate(mf), before {type(mf).__name__}"
        )
    if mixin:
        return mixin.added_to(mf) if response is None or checks.flag("response", response) else mf
    if is_cluster:
        cluster: Any = mf
        if not isinstance(cluster.diis, VectorCROPDIIS):
            cluster.diis = VectorCROPDIIS()
            if "diis_space" in vars(cluster) or cluster.diis_space != PYSCF_CLUSTER_SPACE:
                cluster.diis.space = cluster.diis_space
        return mf
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(
            "accelerate needs a PySCF SCF or coupled-cluster object, or one for a Hessian, a "
            f"polarizability or excited states, not {type(mf).__name__}"
        )
    given = {"early_stop": early_stop, "cheap_start": cheap_start, "extrapolate": extrapolate}
    given |= {"stable": stable, "response": response, "lowest": lowest}
    earlier = getattr(mf, "_crop_settings", SWITCHED_OFF)
    settings = replace(
        Settings() if earlier is SWITCHED_OFF else earlier,
        **{name: value for name, value in given.items() if value is not None},
    )
    _require_supported(mf, settings)
    try:
        Accelerated.require_conversion()
    except private.Missing as error:
        lib.logger.warn(mf, "The results of to_ks() and to_hf() will need accelerate() again: %s", error)
    if hasattr(mf, "undo_soscf"):
        warnings.warn(
            "accelerate has no effect on a second-order (newton) solver, which calls no mixer. "
            "Use accelerate(mf.undo_soscf()) for CROP, or newton() alone",
            stacklevel=2,
        )
    if not isinstance(mf.diis, SCFMixer):
        mf.diis = mixer_for(mf)
    mf.diis_start_cycle, mf._crop_settings = 0, settings
    return mix_in(mf)


def accelerated_copy(mf: Any, classes: dict[type, type] | None = None) -> Any:
    """An independent copy for a job of its own, which saves no file of `mf` and seeks no other solution."""
    copy = independent_copy(mf, classes, chkfile=None, diis=True, diis_file=None, callback=None)
    if isinstance(mf.init_guess, str) and mf.init_guess.lower().startswith("chk") and mf.chkfile:
        copy.chkfile = OwnFile.copied_from(mf.chkfile)
    if isinstance(copy, lib.SinglePointScanner):
        copy.__class__ = type(copy.undo_scanner())
    vars(copy).pop("_crop_spins", None)
    return accelerate(copy, stable=False, lowest=False)


def mixer_for(mf: Any) -> CROPDIIS:
    """With the settings that `mf` has for PySCF's DIIS."""
    mixer = CROPDIIS(space=mf.diis_space, damp=mf.diis_damp)
    mixer.rollback = mf.diis_space_rollback
    return mixer


def _require_supported(mf: Any, settings: Settings) -> None:
    if mf.max_cycle <= 0:
        return
    if settings.lowest:
        require_searchable(mf, "lowest=True")
    if settings.stable and hasattr(mf, "undo_soscf"):
        raise NotImplementedError(
            "stable=True cannot restart a second-order (newton) solver. Leave out newton(), or run it "
            "without stable=True and check its result with pyscf_crop.stability(mf)"
        )


def mix_in(mf: Any) -> Any:
    add_mixin(mf, Accelerated)
    return add_mixin(mf, ScannerMixin) if isinstance(mf, lib.SinglePointScanner) else mf


def _plain_class(cls: Any) -> Any:
    """None if the mixins cannot be taken out."""
    cls = without_mixin(cls, ScannerMixin)
    return cls and without_mixin(cls, Accelerated)


def _new(cls: Any) -> Any:
    """Pickles of releases up to 0.4.0 name this function."""
    return mix_in(cls.__new__(cls))

"""`accelerate`, and the mixin through which it takes part in ``kernel()``."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pyscf import lib, scf

from ..compat import frames, private
from ..compat.copies import OwnFile, independent_copy
from ..compat.mixins import add_mixin, recipe, without_mixin
from ..compat.moved import Retired
from ..diis.vector import VectorCROPDIIS
from ..scf.job import Job
from ..scf.mixer import CROPDIIS, SCFMixer
from ..scf.pyscf_loop.recognise import has_built_in_guess
from ..scf.solution.lowest import WideSearch, require_searchable
from ..scf.solution.memory import Memory
from ..scf.solution.trajectory import Trajectory
from ..states.rules import Aim
from ..states.spins import SpinPattern
from ..support import checks
from .casscf import AcceleratedCASSCF
from .cheap_start import CheapStart
from .responses import MAKERS, accelerating, mixin_for
from .scanner import Base, ScannerMixin

SCF = TypeVar("SCF")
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
    follow_diis: bool = False
    spins: SpinPattern | None = None  # those that `flip_spin` has asked for

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "spins":
                checks.flag(name, value)


SWITCHED_OFF = Settings(early_stop=False, cheap_start=False, extrapolate=False, response=False)


class Accelerated(private.ConversionHook, Base):
    """Mixin for an SCF object, in the manner of PySCF's ``density_fit`` and ``smearing``.

    It adds to the mixer what must begin before the mixer's first update, or lies outside the SCF.
    """

    __name_mixin__ = "CROP"
    _crop_settings = Settings()

    @property
    def __class__(self) -> type:
        """The true one, but for the few functions of PySCF's that would refuse it."""
        if frames.caller_needs_exact_class():
            return _plain_class(type(self)) or type(self)
        return type(self)

    @__class__.setter
    def __class__(self, cls: type) -> None:
        vars(object)["__class__"].__set__(self, cls)

    def scf(self, dm0: Any = None, **kwargs: Any) -> Any:
        # With no cycles, PySCF only evaluates the energy of the density.
        if self.max_cycle <= 0 or self._crop_settings is SWITCHED_OFF or Job.of(self):
            return super().scf(dm0, **kwargs)
        job = job_for(self, dm0)
        with job.announced(self):
            super().scf(dm0, **kwargs)
            job.conclude(self)
        return self.e_tot

    def dump_flags(self, *args: Any, **kwargs: Any) -> Any:
        """Every solver calls this as it begins."""
        _require_supported(self, self._crop_settings)
        return super().dump_flags(*args, **kwargs)

    def get_veff(self, *args: Any, **kwargs: Any) -> Any:
        job = Job.of(self)
        if job and job.cheap_start and len(args) >= 2:
            return job.cheap_start.get_veff(self, job, super().get_veff, *args, **kwargs)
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
        for name in ("diis", "diis_start_cycle", "_crop_settings"):
            vars(plain).pop(name, None)
        if isinstance(plain, Accelerated):
            plain._crop_settings = SWITCHED_OFF
        return plain

    def __getattribute__(self, name: str) -> Any:
        """A wrapper that is added later, such as density fitting, has its own ``Hessian`` and ``to_gpu``, and
        does not call ours. So these are not overridden, but wrapped as they are looked up."""
        if name == "to_gpu" and self._crop_settings is not SWITCHED_OFF:  # it would copy our attributes
            return self._switched_off().to_gpu
        if name not in MAKERS:
            return super().__getattribute__(name)
        try:
            maker = super().__getattribute__(name)
        except AttributeError:  # PySCF imports the module on first use
            maker = self.__getattr__(name)
        return accelerating(maker) if callable(maker) and self._crop_settings.response else maker

    def after_conversion(self, converted: Any) -> Any:
        return mix_in(converted).set(_crop_settings=self._crop_settings)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return *recipe(type(self), Accelerated), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.5.0, the object had an attribute for each thing that was known of it."""
        old = {
            name.removeprefix("_crop_"): state.pop(name) for name in list(state) if name.startswith("_crop_")
        }
        if isinstance(check := state.get("check_convergence"), Retired):  # it was pickled during a run
            state |= {"check_convergence": check.rule, "conv_check": check.conv_check}
        super().__setstate__(state)
        self._crop_settings = old.get("settings", Settings())
        if spins := old.get("spins"):
            self._crop_settings = replace(self._crop_settings, spins=spins)
        if old.get("minimum") is not None:
            Memory(old["minimum"], Aim.NEAREST, trajectory=old.get("trajectory", Trajectory())).keep(self)


def accelerate(
    mf: SCF,
    *,
    early_stop: bool | None = None,
    cheap_start: bool | None = None,
    extrapolate: bool | None = None,
    stable: bool | None = None,
    response: bool | None = None,
    lowest: bool | None = None,
    follow_diis: bool | None = None,
) -> SCF:
    """Give `mf` the fastest set-up, and return it: a `CROPDIIS` that works from the initial guess on.

    ``diis_space``, ``diis_damp`` and ``diis_space_rollback`` are carried over. If ``mf.diis`` is
    already one of this package's SCF mixers, it stays. ``mf.undo_accelerate()`` gives a plain copy.

    `stable`, `lowest` and `follow_diis` are off at first, and the other options are on. An option that is not
    given keeps its value from an earlier call on the same object.

    Parameters
    ----------
    mf : SCF, CASSCF, Hessian, polarizability, NMR, excited-state, MP2 or coupled-cluster object
        It is changed in place. An SCF may be molecular or periodic. Coupled cluster gets a `VectorCROPDIIS`.
        MP2 and excited states pass the solver on to their gradients, which may also be given here.
        A CASSCF gets another solver and a ``record``, and has only the option `stable`.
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
        Use the response model in the ``Hessian()``, ``Polarizability()``, ``NMR()``, ``TDA()``,
        ``TDHF()``, ``TDDFT()``, ``MP2()`` and ``CASSCF()`` of `mf`.
    lowest : bool
        Search widely for other solutions, and end at the lowest one found, which is also stable. The method,
        the spin, the point group and ``irrep_nelec`` are kept. No search can prove a solution the lowest.
    follow_diis : bool
        End on the solution that PySCF's DIIS would reach, even from PySCF's own guess, and seek no lower one.

    Returns
    -------
    object
        `mf` itself, whose class has gained a mixin.

    Raises
    ------
    TypeError
        If `mf` is none of these, an option is not True or False, or `stable` or `lowest` does not apply to
        it.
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
    if mixin is AcceleratedCASSCF and not lowest:
        if stable is not None:
            vars(mf)["_crop_stable"] = checks.flag("stable", stable)
        return mixin.added_to(mf)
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
            "accelerate needs a PySCF SCF, CASSCF or coupled-cluster object, or one for a Hessian, a "
            f"polarizability, NMR, excited states or MP2, not {type(mf).__name__}"
        )
    given = {"early_stop": early_stop, "cheap_start": cheap_start, "extrapolate": extrapolate}
    given |= {"stable": stable, "response": response, "lowest": lowest, "follow_diis": follow_diis}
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


def job_for(mf: Any, dm0: Any, search: WideSearch | None = None) -> Job:
    """That of an accelerated `mf`, from the density `dm0` if one is given."""
    settings, mixer = mf._crop_settings, mf.diis if isinstance(mf.diis, SCFMixer) else None
    has_orbitals = mf.mo_coeff is not None and mf.mo_occ is not None
    job = Job(
        mf,
        mixer,
        mf.make_rdm1() if dm0 is None and has_orbitals else dm0,
        early_stop=settings.early_stop,
        stable=settings.stable,
        lowest=settings.lowest,
        follow_diis=settings.follow_diis,
        search=search,
        spins=settings.spins,
        predicts=settings.extrapolate,
    )
    # PySCF's own guesses are rough, and so are the orbitals that a user gives for an excited state.
    is_rough = dm0 is None and mf.mo_coeff is None and has_built_in_guess(mf)
    if job.holds_state and (dm0 is not None or mf.mo_coeff is None):
        is_rough |= not (mf.converged or isinstance(mf, lib.SinglePointScanner))
    if mixer and settings.cheap_start and is_rough and mf.max_cycle > 1 and job.has_shortcuts:
        job.cheap_start = CheapStart.of(mf)
    return job


def accelerated_copy(mf: Any, classes: dict[type, type] | None = None) -> Any:
    """An independent copy for a job of its own, which saves no file of `mf` and seeks no other solution."""
    copy = independent_copy(mf, classes, chkfile=None, diis=True, diis_file=None, callback=None)
    if isinstance(mf.init_guess, str) and mf.init_guess.lower().startswith("chk") and mf.chkfile:
        copy.chkfile = OwnFile.copied_from(mf.chkfile)
    if isinstance(copy, lib.SinglePointScanner):
        copy.__class__ = type(copy.undo_scanner())
    if isinstance(copy, Accelerated) and copy._crop_settings.spins:
        copy._crop_settings = replace(copy._crop_settings, spins=None)
    return accelerate(copy, stable=False, lowest=False, follow_diis=False)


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


Kernel = Retired  # a pickle that release 0.5.0 made during a run names this class

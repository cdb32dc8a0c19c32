"""`accelerate`, and the mixin through which it takes part in ``kernel()``."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from pyscf import lib, scf

from ..response.stability import Analysis
from ..scf.loop import Announced
from ..scf.mixers import CROPDIIS, SCFMixer
from ..scf.recognise import has_built_in_guess
from ..solvers import checks
from ..vector import VectorCROPDIIS
from .cheap_start import cheap_settings
from .downhill import analysis_of, follow_down, warn_of_saddle
from .early_stop import EarlyStop
from .following import Base, Following

SCF = TypeVar("SCF")


@dataclass(frozen=True)
class Settings:
    """The options of `accelerate`."""

    early_stop: bool = True
    cheap_start: bool = True
    extrapolate: bool = True
    stable: bool = False


@dataclass
class Kernel:
    """One call of ``kernel()`` in progress. A copy of `mf` made meanwhile is no part of it."""

    owner: int
    announced: Announced
    early_stop: EarlyStop | None
    cheap: dict[str, Any]
    builds: int = 0
    last: tuple[Any, Any] | None = None  # the loop's final Fock and density matrix


class Accelerated(Base):
    """Mixin for an SCF object, in the manner of PySCF's ``density_fit`` and ``smearing``."""

    __name_mixin__ = "CROP"
    _keys = frozenset({"check_convergence"})  # or PySCF reports it as overwritten
    _crop_settings = Settings()
    _crop_kernel: Kernel | None = None
    _crop_cheap_build = False
    _crop_minimum: Any = None  # the orbitals of the last run, if that sought a minimum
    _crop_continues = False  # the guess of this run comes from those

    @property
    def _own_kernel(self) -> Kernel | None:
        kernel = self._crop_kernel
        return kernel if kernel and kernel.owner == id(self) else None

    def scf(self, dm0: Any = None, **kwargs: Any) -> Any:
        if not isinstance(self.diis, SCFMixer):
            return super().scf(dm0, **kwargs)
        analysis = self._converge(dm0, **kwargs)
        sought_minimum = self._crop_minimum is not None
        if self._crop_settings.stable:
            with _attributes(self, _crop_continues=True):
                follow_down(self, analysis, lambda guess: self._converge(guess, **kwargs))
        self._crop_minimum = self.mo_coeff if sought_minimum else None
        return self.e_tot

    def post_kernel(self, envs: dict[str, Any]) -> None:
        if kernel := self._own_kernel:
            kernel.last = envs["fock"], envs["dm"]
        super().post_kernel(envs)

    def get_veff(self, *args: Any, **kwargs: Any) -> Any:
        kernel = self._own_kernel
        if kernel is None or not kernel.cheap or len(args) < 2:
            return super().get_veff(*args, **kwargs)
        mol, dm = args[:2]
        kernel.builds += 1
        if kernel.builds > 1:  # the cheap potential must not be the base of an incremental build
            kernel.cheap = {}
            return super().get_veff(mol, dm)
        if hasattr(self, "initialize_grids") and not hasattr(self, "cell"):
            self.initialize_grids(mol, dm if np.ndim(dm) == 2 else dm[0] + dm[1])  # pruned as PySCF would
        kernel.announced.cheap_guess = True
        lib.logger.info(self, "CROP builds the Fock matrix of the initial guess cheaply")
        with _attributes(self, _crop_cheap_build=True, **kernel.cheap):
            return super().get_veff(mol, dm)

    def as_scanner(self) -> Any:
        return _mix_in(super().as_scanner())

    def undo_accelerate(self) -> Any:
        """A copy that has PySCF's own class, DIIS and ``diis_start_cycle``."""
        plain = lib.view(self, _plain_class(type(self)))
        for name in ("diis", "diis_start_cycle", *(key for key in vars(self) if key.startswith("_crop_"))):
            vars(plain).pop(name, None)
        return plain

    def to_gpu(self) -> Any:
        return self.undo_accelerate().to_gpu()

    def _converge(self, dm0: Any, **kwargs: Any) -> Analysis | None:
        """One run of PySCF's loop, and with ``stable`` what is needed to analyse its solution."""
        with self._running(from_built_in_guess=dm0 is None and self.mo_coeff is None) as kernel:
            super().scf(dm0, **kwargs)
            run, stable = self.diis.run_of(self), self._crop_settings.stable
            self._crop_minimum = self.mo_coeff if run and run.problem.objective else None
            analysis = (
                analysis_of(self, run, kernel.last) if stable or self.verbose >= lib.logger.WARN else None
            )
        if analysis and not stable:
            warn_of_saddle(self, run, analysis)
        return analysis if stable else None

    @contextmanager
    def _running(self, from_built_in_guess: bool) -> Iterator[Kernel]:
        mixer, settings, key = self.diis, self._crop_settings, id(self)
        hooks: dict[str, Any] = {}
        if isinstance(inherited := self.check_convergence, EarlyStop):  # a copy, made during another's run
            del self.check_convergence
            self.conv_check = inherited.conv_check
        stop = None
        if settings.early_stop and EarlyStop.applies_to(self):
            stop = EarlyStop(self)
            hooks = {"check_convergence": stop, "conv_check": stop}
        cheap = (
            settings.cheap_start and from_built_in_guess and self.max_cycle > 1 and has_built_in_guess(self)
        )
        announced = Announced(early_stop=stop is not None, seeks_minimum=self._crop_continues)
        kernel = Kernel(key, announced, stop, cheap_settings(self) if cheap else {})
        with mixer.running(self, kernel.announced), _attributes(self, _crop_kernel=kernel, **hooks):
            yield kernel

    def _finalize(self) -> Any:
        kernel = self._own_kernel
        if kernel and kernel.early_stop is not None:
            kernel.early_stop.finish(self)
        return super()._finalize()

    def _transfer_attrs_(self, dst: Any) -> Any:
        """``to_ks`` and ``to_hf`` begin from a new object."""
        return _mix_in(super()._transfer_attrs_(dst)).set(_crop_settings=self._crop_settings)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A class made at run time cannot be pickled by its name."""
        return _new, (_plain_class(type(self)),), self.__getstate__()


def accelerate(
    mf: SCF,
    *,
    early_stop: bool = True,
    cheap_start: bool = True,
    extrapolate: bool = True,
    stable: bool = False,
) -> SCF:
    """Give `mf` the fastest set-up, and return it: a `CROPDIIS` that works from the initial guess on.

    ``diis_space``, ``diis_damp`` and ``diis_space_rollback`` are carried over. If ``mf.diis`` is
    already one of this package's SCF mixers, it stays. ``mf.undo_accelerate()`` gives a plain copy.

    Parameters
    ----------
    mf : SCF or coupled-cluster object
        Molecular or periodic. It is changed in place. Coupled cluster gets a `VectorCROPDIIS`.
    early_stop : bool
        End the run when the gradient is under ``conv_tol_grad`` and the energy still to be gained under
        ``conv_tol``, and leave out the extra cycle. Your own ``check_convergence`` takes precedence.
    cheap_start : bool
        Build the Fock matrix of PySCF's initial guess on a coarse grid, and with loose screening.
    extrapolate : bool
        In a scanner, predict each guess from the earlier geometries.
    stable : bool
        Go on from a saddle point until the solution is a local minimum, which need not be the lowest.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> mf = accelerate(scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)))
    >>> round(float(mf.kernel()), 6)
    -7.861865
    """
    if hasattr(mf, "run_diis") and hasattr(mf, "amplitudes_to_vector"):
        cluster: Any = mf
        if stable:
            raise TypeError(
                "stable=True is for an SCF object: give it to accelerate(mf), before coupled cluster"
            )
        if not isinstance(cluster.diis, VectorCROPDIIS):
            cluster.diis = VectorCROPDIIS()
        return mf
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"accelerate needs a PySCF SCF or coupled-cluster object, not {type(mf).__name__}")
    options = {
        "early_stop": early_stop,
        "cheap_start": cheap_start,
        "extrapolate": extrapolate,
        "stable": stable,
    }
    settings = Settings(**{name: checks.flag(name, value) for name, value in options.items()})
    if hasattr(mf, "undo_soscf"):
        warnings.warn(
            "accelerate has no effect on a second-order (newton) solver, which calls no mixer. "
            "Use accelerate(mf.undo_soscf()) for CROP, or newton() alone",
            stacklevel=2,
        )
    if not isinstance(mf.diis, SCFMixer):
        mixer = CROPDIIS(space=mf.diis_space, damp=mf.diis_damp)
        mixer.rollback = mf.diis_space_rollback
        mf.diis = mixer
    mf.diis_start_cycle, mf._crop_settings = 0, settings
    return _mix_in(mf)


@contextmanager
def _attributes(mf: Any, **values: Any) -> Iterator[None]:
    """Set attributes for a while. Unlike PySCF's ``temporary_env``, this leaves no copy of a class's own."""
    before = {name: vars(mf)[name] for name in values if name in vars(mf)}
    vars(mf).update(values)
    try:
        yield
    finally:
        for name, value in values.items():
            if name in before:
                vars(mf)[name] = before[name]
            elif vars(mf).get(name) is value:
                del vars(mf)[name]


def _mix_in(mf: Any) -> Any:
    for mixin, wanted in ((Accelerated, True), (Following, isinstance(mf, lib.SinglePointScanner))):
        if wanted and not isinstance(mf, mixin):
            lib.set_class(mf, (mixin, type(mf)))
    return mf


def _plain_class(cls: Any) -> Any:
    cls = lib.drop_class(cls, Following) if issubclass(cls, Following) else cls
    return lib.drop_class(cls, Accelerated)


def _new(cls: Any) -> Any:
    return _mix_in(cls.__new__(cls))

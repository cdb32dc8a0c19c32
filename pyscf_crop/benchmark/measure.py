"""One contender on one case."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from pyscf import lib

from ..compat import private
from ..plugin.cheap_start import is_cheap_build
from ..scf.mixer import SCFMixer
from ..scf.solution.verdicts import POOR_OVERLAP
from .cases import Case
from .contenders import attach
from .excitation import overlap_with_guess
from .jobs import complete


@dataclass
class Result:
    """What is not known, or does not apply to the contender, is None. Under smearing, energies are free."""

    case: str
    mixer: str
    converged: bool = False
    energy: float | None = None
    cycles: int | None = None
    fock_builds: int | None = None
    wall_seconds: float | None = None
    mixer_seconds: float | None = None  # less the Fock builds that the mixer makes
    history_bytes: int | None = None
    model_bytes: int | None = None
    error: str | None = None
    trace: list[list[float]] = field(default_factory=list)  # [Fock builds so far, energy]
    # Builds on a coarse grid or with loose screening. They are not among `fock_builds`.
    cheap_builds: int = field(default=0, init=False)
    products: int = field(default=0, init=False)  # real response products, after the SCF
    values: Sequence[float] = field(default=(), init=False)  # frequencies, or excitation energies
    overlap: float | None = field(default=None, init=False)  # of a Delta-SCF state with the one asked for

    @property
    def succeeded(self) -> bool:
        """It has converged, and to the state that was asked for, if one was."""
        return self.converged and (self.overlap is None or self.overlap > POOR_OVERLAP)

    @property
    def all_builds(self) -> int:
        """What ratios and plots count."""
        return (self.fock_builds or 0) + self.cheap_builds + self.products


class Meter:
    """Measures a run through subclasses of its SCF object and its mixer."""

    def __init__(self, result: Result, clock: Callable[[], float]) -> None:
        self.result, self.clock = result, clock
        self.builds = 0
        self.build_seconds = 0.0
        self.in_scf = True  # later products are counted apart

    def counted(self, mf: Any) -> Any:
        meter, clock = self, self.clock

        class Counted:
            def get_veff(self, *args: Any, **kwargs: Any) -> Any:
                if is_cheap_build(self):
                    meter.result.cheap_builds += 1
                else:
                    meter.builds += 1
                start = clock()
                potential = super().get_veff(*args, **kwargs)  # type: ignore[misc]
                meter.build_seconds += clock() - start
                return potential

            def gen_response(self, *args: Any, **kwargs: Any) -> Any:
                response = super().gen_response(*args, **kwargs)  # type: ignore[misc]

                def product(dm: Any) -> Any:
                    meter.builds += 1  # a product with the Hessian costs as much
                    return response(dm)

                return product if meter.in_scf else response

            def energy_tot(self, *args: Any, **kwargs: Any) -> Any:
                energy = super().energy_tot(*args, **kwargs)  # type: ignore[misc]
                if math.isfinite(free := getattr(self, "e_free", None) or energy):
                    meter.result.trace.append([meter.builds, float(free)])
                return energy

        return lib.set_class(mf, (Counted, type(mf)))

    def timed(self, cls: Any) -> type:
        clock = self.clock

        def update(mixer: Any, *args: Any, **kwargs: Any) -> Any:
            start = clock() - self.build_seconds
            fock = cls.update(mixer, *args, **kwargs)
            result = self.result
            result.mixer_seconds = (result.mixer_seconds or 0) + clock() - self.build_seconds - start
            if isinstance(mixer, SCFMixer):
                held, model = mixer.nbytes, mixer.model_nbytes
            else:
                try:
                    held, model = private.diis_nbytes(mixer), 0
                except private.Missing:  # the table shows no size then
                    return fock
            result.history_bytes = max(result.history_bytes or 0, held)
            result.model_bytes = max(result.model_bytes or 0, model)
            return fock

        @contextmanager
        def working_on(mixer: Any, run: Any) -> Iterator[None]:
            start = clock()
            with cls.working_on(mixer, run):
                yield
            self.result.mixer_seconds = (self.result.mixer_seconds or 0) + clock() - start

        return type(cls.__name__, (cls,), {"update": update, "working_on": working_on})


def measure(
    case: Case, mixer: str, conv_tol: float, max_cycle: int, clock: Callable[[], float] = perf_counter
) -> Result:
    """Run it from nothing. An exception becomes the result's `error`."""
    gc.collect()  # PySCF chooses its algorithms by the memory in use
    result = Result(case.name, mixer)
    result.cheap_builds, result.products, result.values, result.overlap = 0, 0, (), None
    meter = Meter(result, clock)
    try:
        mf = meter.counted(case.build())
        mf.conv_tol, mf.max_cycle = conv_tol, max_cycle
        cycles: list[None] = []
        mf.callback = lambda _: cycles.append(None)
        start = clock()
        mf = attach(mixer, mf, meter.timed)
        energy = float(mf.kernel())
        converged = bool(mf.converged)
        if converged and case.job != "energy":
            meter.in_scf = False
            converged, energy, result.products, result.values = complete(case, mf)
        result.wall_seconds = clock() - start
        energy = float(getattr(mf, "e_free", None) or energy)
        if not math.isfinite(energy):
            raise ArithmeticError("the energy is not finite")
        if result.trace and result.trace[-1] != [meter.builds, energy]:  # after an early stop, or an analysis
            result.trace.append([meter.builds, energy])
        own_loop = getattr(mf, "open_orbital_optimizer_state", None)
        result.cycles = len(own_loop.cycles if own_loop else cycles)
        result.converged, result.energy = converged, energy
        result.overlap = overlap_with_guess(mf) if case.excitation else None
    except Exception as error:
        result.error = " ".join(f"{type(error).__name__}: {error}".split())
    result.fock_builds = meter.builds
    return result

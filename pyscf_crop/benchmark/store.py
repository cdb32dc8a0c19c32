"""The results file of an output folder. docs/your-benchmark.md gives its layout."""

import fcntl
import json
import os
import platform
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__
from ..support.files import replacing
from .cases import Case, InputError
from .measure import Result

FORMAT = "pyscf-crop benchmark"
VERSION = 5  # earlier ones lack some fields of a case and a result, which then take their defaults
SINCE_VERSION_1 = ("cheap_builds", "products", "values", "overlap")
RESULTS, TABLE, CURVES, PROFILE = "results.json", "results.csv", "convergence.png", "profile.png"


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "pyscf-crop": __version__}
    for name in ("pyscf", "numpy", "scipy", "openorbitaloptimizer-pyscf"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


class Store:
    """Holds the folder locked until it is closed, and saves each result as it is added."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.settings: dict[str, Any] = {}
        self.versions: dict[str, str] = {}
        self.cases: dict[str, Case] = {}
        self.results: dict[tuple[str, str], Result] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as the output folder ({error.strerror})") from None
        try:
            self._take_lock()
            self._load()
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._lock)

    def admit(self, cases: list[Case], settings: dict[str, Any]) -> None:
        """Take these cases and settings on, unless they contradict the results already here."""
        versions = library_versions()
        self._require_same(cases, settings | versions)
        self.settings, self.versions = settings, self.versions | versions
        self.cases |= {case.name: case for case in cases}
        self._save()

    def has_from_elsewhere(self, cases: list[Case], mixers: list[str], settings: dict[str, Any]) -> bool:
        """Whether every result is here already, made by other versions or with another number of threads."""
        now, then = library_versions() | {"threads": settings["threads"]}, self.versions | self.settings
        if any((case.name, mixer) not in self.results for case in cases for mixer in mixers):
            return False
        self._require_same(cases, {key: value for key, value in settings.items() if key not in now})
        return any(then.get(key, value) != value for key, value in now.items())

    def _require_same(self, cases: list[Case], settings: dict[str, Any]) -> None:
        before = self.settings | self.versions if self.results else {}
        changes = [(key, before.get(key, new), new) for key, new in settings.items()]
        done = {name for name, _ in self.results}
        for case in cases:
            if case.name in done:  # a lower energy may have become known since
                old = asdict(replace(self.cases[case.name], lowest_known_energy=case.lowest_known_energy))
                changes += [(f"{key} of {case.name}", old[key], new) for key, new in asdict(case).items()]
        for what, old_value, new_value in changes:
            if old_value != new_value:
                raise InputError(
                    f"{self.folder} holds results made with other settings ({what}: {str(old_value)[:60]} "
                    f"then, {str(new_value)[:60]} now); choose another --out"
                )

    def add(self, result: Result) -> None:
        self.results[result.case, result.mixer] = result
        self._save()

    def above_lowest(self, result: Result) -> float | None:
        """The energy less the lowest known: the case's own, or any converged result's here."""
        known = [r.energy for r in self.results.values() if r.case == result.case and r.succeeded]
        energies = [e for e in [*known, self.cases[result.case].lowest_known_energy] if e is not None]
        return None if result.energy is None or not energies else result.energy - min(energies)

    def _take_lock(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.folder} is in use by another benchmark run") from None
        except OSError:
            pass  # some cluster file systems have no locks

    def _load(self) -> None:
        path = self.folder / RESULTS
        if not path.exists():
            for name in (TABLE, CURVES, PROFILE):
                if (self.folder / name).exists():
                    raise InputError(f"{self.folder / name} would be overwritten; choose another --out")
            return
        try:
            data = json.loads(path.read_bytes())
            if data["format"] != FORMAT:
                raise ValueError
            if data["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"{path} has format version {data['version']}; this release reads up to {VERSION}"
                )
            self.settings, self.versions = dict(data["settings"]), dict(data["versions"])
            self.cases = {entry["name"]: Case(**entry) for entry in data["cases"]}
            for entry in data["results"]:
                del entry["above_lowest"]  # derived, and lower with each lower energy found
                later = {name: entry.pop(name) for name in SINCE_VERSION_1 if name in entry}
                result = self.results[self.cases[entry["case"]].name, entry["mixer"]] = Result(**entry)
                vars(result).update(later)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged or not from this benchmark; choose another --out") from None

    def _save(self) -> None:
        data = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "versions": self.versions,
            "cases": [asdict(case) for case in self.cases.values()],
            "results": [vars(r) | {"above_lowest": self.above_lowest(r)} for r in self.results.values()],
        }
        with replacing(self.folder / RESULTS) as scratch:
            Path(scratch).write_text(json.dumps(data, allow_nan=False), encoding="ascii")

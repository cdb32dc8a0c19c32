import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
from helpers import count_builds

from pyscf_crop.benchmark import contenders, report, runner
from pyscf_crop.benchmark.cases import SUITES, InputError, quick, suite
from pyscf_crop.benchmark.cli import main
from pyscf_crop.benchmark.measure import Result, measure
from pyscf_crop.benchmark.plots import style_of
from pyscf_crop.benchmark.store import Store
from pyscf_crop.benchmark.studies import STUDIES

SMALL = replace(runner.WARM_UP, name="lih")


def results(folder):
    return json.loads((folder / "results.json").read_text())["results"]


@pytest.mark.slow
def test_every_case_builds_and_keeps_its_source(monkeypatch):
    monkeypatch.setattr("pyscf.scf.hf.SCF.max_cycle", 0)  # of the ground states that excited cases start from
    monkeypatch.setattr("pyscf.dft.gen_grid.Grids.level", 0)
    cases = [case for name in SUITES for case in suite(name)]
    assert len({case.name for case in cases}) == len(cases) and len(quick()) == 7
    assert all(case.source and case.build().mol.nao for case in cases)


@pytest.mark.parametrize("mixer", contenders.available())
@pytest.mark.slow
def test_every_contender_reaches_the_same_energy(mixer):
    case = replace(SMALL, method="RHF", xc=None)
    result = measure(case, mixer, 1e-9, 100)
    assert result.converged and result.energy == pytest.approx(case.build().kernel(), abs=1e-7)
    assert result.trace[-1] == [result.fock_builds, result.energy]


@pytest.mark.slow
def test_builds_are_counted_whoever_makes_them():
    mf = SMALL.build()
    builds = count_builds(mf)
    mf.kernel()
    assert measure(SMALL, "cdiis", 1e-9, 100).fock_builds == len(builds)
    rcrop = measure(SMALL, "paper-rcrop:3", 1e-9, 100)
    assert rcrop.fock_builds == 2 * rcrop.cycles
    assert rcrop.history_bytes == 2 * 8 * (3 * 6**2 + 1) and 0 < rcrop.mixer_seconds < rcrop.wall_seconds


@pytest.mark.slow
def test_users_file_from_command_to_plots(tmp_path, capsys):
    path, out = tmp_path / r"=$\oops$ é.xyz", tmp_path / "my results"
    path.write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")
    command = [str(path), "--basis", "sto-3g", "--out", str(out)]
    assert main([*command, "--mixers", "cdiis,crop", "--jobs", "2"]) == 0
    assert "1 of 1" in capsys.readouterr().out
    first = results(out)
    with (out / "results.csv").open(encoding="utf-8") as file:
        assert [row["case"] for row in csv.DictReader(file)] == [f"'{path.stem}"] * 2
    assert all((out / name).stat().st_size > 5000 for name in ("convergence.png", "profile.png"))

    for change in (["--conv-tol", "1e-6"], ["--basis", "6-31g"], ["--xc", "pbe"]):
        assert main(command + change) == 2 and "other settings" in capsys.readouterr().err
    path.write_text("2\n\nLi 0 0 0\nH 0 0 1.7\n")
    assert main(command) == 2 and results(out) == first


@pytest.mark.slow
def test_whole_jobs_agree_and_take_fewer_builds(tmp_path, capsys):
    (path := tmp_path / "lih.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.5\n")
    options = ["--basis", "6-31g", "--mixers", "cdiis,accelerate", "--out", str(tmp_path), "--states"]
    assert main([str(path), "--task", "optimisation,frequencies,spectrum", *options, "2"]) == 0
    assert "lih:frequencies: accelerate and cdiis differ by at most" in capsys.readouterr().out
    found = results(tmp_path)
    assert [len(result["values"]) for result in found] == [0, 0, 1, 1, 2, 2]
    for theirs, ours, tolerance in zip(found[::2], found[1::2], (0, 0.1, 1e-5), strict=True):
        assert ours["converged"] and ours["energy"] == pytest.approx(theirs["energy"], abs=1e-7, rel=0)
        assert ours["values"] == pytest.approx(theirs["values"], abs=tolerance, rel=0)
        assert ours["fock_builds"] < theirs["fock_builds"]
        if ours["values"]:
            assert 0 < ours["products"] < theirs["products"]
    assert found[0]["energy"] < found[2]["energy"] - 1e-3
    assert main([str(path), "--task", "spectrum", *options, "3"]) == 2
    assert "states of lih:spectrum" in capsys.readouterr().err


class Fatal(float):
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_failures_are_recorded_and_the_rest_go_on(tmp_path):
    cases = [replace(SMALL, name="raises", xc="nonsense"), replace(SMALL, name="dies"), SMALL]
    with closing(Store(tmp_path)) as store:
        store.admit(cases, {"conv_tol": 1e-9, "max_cycle": 100, "threads": 1})
        cases[1] = replace(cases[1], lowest_known_energy=Fatal())
        runner.run(store, cases, ["cdiis"], 1)
        text = report.summary(store, [case.name for case in cases], ["cdiis"])
    assert [result["converged"] for result in results(tmp_path)] == [False, False, True]
    assert "1/3" in text and "Error in raises" in text and "died" in text and "cdiis: raises, dies" in text


@pytest.mark.slow
def test_a_finished_run_lets_its_workers_clean_up(tmp_path):
    """The progress bar of `lowest` holds a semaphore, and Python warns of one that a killed worker leaves."""
    arguments = ["atoms", "--cases", "cu_sto-3g_uhf", "--mixers", "lowest", "--out", str(tmp_path)]
    command = [sys.executable, "-m", "pyscf_crop.benchmark", *arguments]
    assert "leaked" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_run_resumes(tmp_path, how):
    arguments = ["everyday", "--cases", "cof2_hf,o2_hf", "--mixers", "cdiis,crop", "--out", str(tmp_path)]
    command = [sys.executable, "-m", "pyscf_crop.benchmark", *arguments]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not ((tmp_path / "results.json").exists() and results(tmp_path)):
            time.sleep(0.01)
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=60)[1]  # returns once the workers are gone too
    finished = results(tmp_path)
    assert 0 < len(finished) < 4 and main(arguments) == 0
    assert len(results(tmp_path)) == 4 and results(tmp_path)[0]["wall_seconds"] == finished[0]["wall_seconds"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--mixers", "magic"], "unknown mixer"),
        (["--mixers", "crop:x"], "space"),
        (["--jobs", "0"], "--jobs"),
        (["evryday"], "nor a suite"),
        (["none.xyz"], "none.xyz"),
        (["hard", "--xc", "pbe"], "--xc"),
        (["--cases", "x"], "no case"),
        (["--task", "nmr"], "unknown task"),
        (["solids", "--task", "frequencies"], "needs a molecule"),
        (["--task", "spectrum", "--states", "0"], "--states"),
    ],
)
def test_bad_arguments_stop_before_any_work(tmp_path, capsys, arguments, cause):
    assert main([*arguments, "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["results.json", "results.csv"])
def test_foreign_files_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    assert main(["--out", str(tmp_path)]) == 2 and (tmp_path / name).read_text() == "[1]"


def test_a_folder_serves_one_run_at_a_time(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(InputError, match="in use"):
        Store(tmp_path)


@pytest.mark.parametrize(("version", "count"), [(1, 2), (2, 4), (3, 4), (4, 2), (5, 2)])
def test_stored_results_open_whole(tmp_path, version, count):
    shutil.copy(Path(__file__).parents[1] / "data" / f"results-v{version}.json", tmp_path / "results.json")
    with closing(Store(tmp_path)) as store:
        loaded = [
            vars(result) | {"above_lowest": store.above_lowest(result)} for result in store.results.values()
        ]
    assert len(loaded) == count and loaded == results(tmp_path)


@pytest.mark.slow
def test_a_finished_folder_of_an_older_release_is_shown_and_left_alone(tmp_path, capsys):
    original = Path(__file__).parents[1] / "data" / "results-v1.json"
    shutil.copy(original, tmp_path / "results.json")
    (case,) = {result["case"] for result in results(tmp_path)}
    arguments = ["everyday", "hard", "--cases", case, "--out", str(tmp_path), "--mixers"]
    assert main([*arguments, ",".join(result["mixer"] for result in results(tmp_path))]) == 0
    assert "pyscf-crop 0.1.0" in (shown := capsys.readouterr().out) and "1 of 1" in shown
    assert main([*arguments, "adiis"]) == 2 and "other settings" in capsys.readouterr().err
    assert (tmp_path / "results.json").read_bytes() == original.read_bytes()


@pytest.mark.parametrize(
    ("error", "retried"), [(runner.DIED, True), ("MemoryError: 9 GiB", True), ("KeyError: x", False)]
)
@pytest.mark.slow
def test_resuming_retries_what_ran_out_of_memory(tmp_path, error, retried):
    with closing(Store(tmp_path)) as store:
        store.admit([SMALL], {"conv_tol": 1e-9, "max_cycle": 100, "threads": 1})
        store.add(Result("lih", "cdiis", error=error))
        runner.run(store, [SMALL], ["cdiis"], 1)
    assert results(tmp_path)[0]["converged"] == retried


def test_each_contender_has_a_colour_of_its_own():
    assert len({style_of(name)["color"] for name in contenders.CONTENDERS}) == len(contenders.CONTENDERS)
    assert style_of("crop:3")["color"] == style_of("crop")["color"] and style_of("crop:3") != style_of("crop")


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_says_what_it_does(name, capsys):
    assert main(["--study", name, "--help"]) == 0 and len(capsys.readouterr().out) > 60
    assert callable(import_module(f"pyscf_crop.benchmark.studies.{name}").main)


@pytest.mark.slow
def test_a_study_runs_with_its_arguments(capsys):
    assert main(["--study", "missed_roots", "8", "1"]) == 0 and "'spectra': 10" in capsys.readouterr().out
    assert main(["--study", "missed_roots", "8"]) == 2 and "'count'" in capsys.readouterr().err
    assert main(["--study", "none"]) == 2 and "choose from" in capsys.readouterr().err


@pytest.mark.slow
def test_a_casscf_of_a_users_file(tmp_path, capsys):
    path = tmp_path / "h2.xyz"
    path.write_text("2\n0 1\nH 0 0 0\nH 0 0 1.5\n")
    assert main([str(path), "--basis", "6-31g", "--avas", "H 1s"]) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("h2 (2,2)")]
    assert [row[1:3] for row in rows] == [["pyscf", "True"], ["accelerate", "True"]]
    assert float(rows[0][3]) == pytest.approx(float(rows[1][3]), abs=2e-7)
    for options, cause in (
        (["--active", "4", "2"], "do not fit"),
        (["--avas", "C 2p"], "has the label 'C 2p'"),
    ):
        assert main([str(path), *options]) == 2 and cause in capsys.readouterr().err

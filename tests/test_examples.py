import doctest
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "first_use": "same energy: True",
    "tutorial": "accelerate  E = -224.23909",
    "hard_open_shell": "CROP: converged True",
    "geometry_optimisation": "O-H distance: 0.989",
    "metal_slab": "converged: True",
    "stable_solution": "stable: True",
    "frequencies": "Gibbs energy at 298.15 K: -75.98",
    "spectrum": "8 states converged",
    "exchange_coupling": "<S^2> = 2.0 and 1.0",
    "ccsd": "lambda converged: True",
    "generic_solver": "success: True",
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert EXPECTED[name] in capsys.readouterr().out


@pytest.mark.parametrize(
    "module",
    [
        "solvers.driver",
        "solvers.stepper",
        "scf.mixer",
        "plugin.accelerate",
        "response.stability",
        "response.perturbation",
        "plugin.switch",
        "plugin.solutions",
        "plugin.broken_symmetry",
        "diis.vector",
    ],
)
@pytest.mark.slow
def test_docstring_examples(module):
    outcome = doctest.testmod(import_module(f"pyscf_crop.{module}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_screening_on_a_cluster_whose_worker_restarts(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "job.py").write_text(
        f"""
import runpy
from distributed import Client

if __name__ == "__main__":
    example = runpy.run_path({str(EXAMPLES / "screening.py")!r})
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        client.register_plugin(example["Crop"]())
        client.restart()
        print(*example["screen"](client, example["MOLECULES"]))
"""
    )
    done = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.count("Eh with CROPDIIS"), done.stdout.count("failed")) == (3, 1), done.stderr

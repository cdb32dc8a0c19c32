import gzip
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from pyscf_crop.solvers import Status, root
from pyscf_crop.solvers.paper import figures, problems
from pyscf_crop.solvers.paper.__main__ import main


@pytest.mark.parametrize(
    ("make", "method", "depth", "status", "steps", "residual"),
    [
        (problems.dominant_linear, "crop", None, Status.BREAKDOWN, 18, 6.28e-8),
        (problems.dominant_linear, "crop", 2, Status.CONVERGED, 19, 9.56e-11),
        (problems.dominant_linear, "crop", 1, Status.CONVERGED, 32, 5.19e-11),
        (problems.dominant_linear, "crop-anderson", 2, Status.CONVERGED, 21, None),
        (problems.small_nonlinear, "crop", None, Status.BREAKDOWN, 2, None),
        (problems.small_nonlinear, "crop", 2, Status.BREAKDOWN, 2, None),
        (problems.small_nonlinear, "rcrop", 1, Status.CONVERGED, 4, None),
        (problems.small_nonlinear, "rcrop", 2, Status.CONVERGED, 4, None),
        (problems.delay, "crop", None, Status.BREAKDOWN, 4, None),
    ],
)
def test_numbers_of_the_paper(make, method, depth, status, steps, residual):
    result = make().solve(method, depth)
    assert (result.status, result.nit) == (status, steps)
    assert residual is None or np.linalg.norm(result.fun) == pytest.approx(residual, rel=0.01, abs=0)


@pytest.mark.parametrize("make", [problems.tridiagonal, problems.seven_diagonal])
def test_full_anderson_follows_crop_anderson_though_its_history_is_ill_conditioned(make):
    raw, compressed = (make().solve(method, None).residual_norms for method in ("anderson", "crop-anderson"))
    assert raw == pytest.approx(compressed, rel=0.01, abs=0)


def test_crop_two_solves_bratu_in_240_evaluations():
    result = problems.bratu().solve("crop", 2)
    assert result.success and result.nfev <= 240


@pytest.mark.parametrize("example", problems.examples(), ids=lambda example: example.name)
@pytest.mark.slow
def test_the_default_solves_every_problem(example):
    assert root(example.fun, example.x0, beta=example.beta, tol=example.tol).success


def test_the_default_solves_the_delay_problem_from_other_starts():
    starts = 1 + 0.05 * np.random.default_rng(0).normal(size=(10, 4))
    assert sum(problems.delay().solve("adaptive", 5, x0=x0).success for x0 in starts) >= 9


def paper(*arguments):
    command = [sys.executable, "-m", "pyscf_crop.solvers.paper", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_command_prints_the_table_and_draws_every_figure(tmp_path, monkeypatch, capsys):
    small = replace(problems.bratu(), maxiter=20)
    monkeypatch.setattr(problems, "bratu", lambda: small)
    monkeypatch.setattr(figures, "STARTS", 25)
    scipy.io.mmwrite(tmp_path / "own.mtx", np.diag(np.arange(1.0, 9)) + 0.1)
    monkeypatch.setattr(sys, "argv", ["paper", "--matrix", str(tmp_path / "own.mtx"), "--out", str(tmp_path)])
    assert main() == 0
    printed = capsys.readouterr().out
    assert "own.mtx" in printed and "6.29e-08, breakdown" in printed
    assert len(list(tmp_path.glob("*.png"))) == 10


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_matrix_file_encodings(tmp_path, encoding):
    path = tmp_path / "a.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 3\n2 1 -2\n", encoding)
    assert problems.large_spd(path).fun(np.ones(2)).tolist() == [0, 2]


def test_a_compressed_matrix_file(tmp_path):
    path = tmp_path / "a.mtx.gz"
    path.write_bytes(
        gzip.compress(b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 3\n2 1 -2\n")
    )
    assert problems.large_spd(path).fun(np.ones(2)).tolist() == [0, 2]


@pytest.mark.slow
def test_a_bad_matrix_file_gets_one_line(tmp_path):
    (tmp_path / "bad.mtx").write_text("nonsense")
    done = paper("--matrix", tmp_path / "bad.mtx")
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "bad.mtx" in done.stderr

import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize

from pyscf_crop.benchmark.studies import fixed_points, near_roots, roots
from pyscf_crop.solvers import Status, Stepper, fixed_point, root
from pyscf_crop.solvers.problem import METHODS

DOTTIE = 0.7390851332151607
every_method = pytest.mark.parametrize("method", METHODS)
D = np.linspace(0.2, 1.5, 30)


def mild(x):
    return 1 - D * x - 1e-3 * x**2


@pytest.mark.slow
def test_import_leaves_pyscf_alone():
    code = "import sys, pyscf_crop.solvers.paper.table; sys.exit('pyscf' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@every_method
def test_result_is_true_to_the_function(method):
    calls = []
    result = root(lambda x: calls.append(None) or mild(x), np.zeros(30), method=method, depth=2, tol=1e-6)
    assert np.array_equal(result.fun, mild(result.x))
    assert result.success == (np.linalg.norm(result.fun) <= 1e-6)
    assert result.status in (Status.CONVERGED, *[Status.BREAKDOWN] * (method == "crop"))
    assert result.nfev == len(calls)
    assert len(result.residual_norms) == len(result.real_norms) == len(result.weights) + 1 == result.nit + 1


@pytest.mark.parametrize("method", ["auto", "adaptive", "anderson", "rcrop", "nltgcr", "picard"])
@pytest.mark.parametrize("x0", [0, 0.5, [0, 1], np.zeros((2, 3), order="F"), np.ones(3, "f4"), 0.5 + 0.1j])
def test_kinds_of_start(method, x0):
    result = fixed_point(np.cos, x0, method=method)
    assert result.success and np.allclose(result.x, DOTTIE, atol=1e-4)
    assert result.x.shape == np.shape(x0) and result.x.dtype == np.cos(x0).dtype


def test_real_start_of_a_complex_problem_with_args():
    assert root(lambda x, c: c - D * x, np.zeros(30), 1j).x == pytest.approx(1j / D)


@every_method
def test_a_solved_start_is_step_zero(method):
    result = root(lambda x: 0 * x, [1.0], method=method, tol=0)
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)


@every_method
def test_function_may_overwrite_its_argument_and_reuse_its_result(method):
    buffer, x0 = np.empty(30), np.zeros(30)

    def untidy(x):
        buffer[:] = mild(x)
        x[:] = np.nan
        return buffer

    result, expected = (root(fun, x0, method=method, maxiter=6) for fun in (untidy, mild))
    assert np.array_equal(result.x, expected.x) and np.array_equal(result.fun, expected.fun) and not x0.any()


def test_in_place_fixed_point_function_is_no_false_success():
    assert fixed_point(lambda x: np.cos(x, out=x), np.zeros(2)).x == pytest.approx(DOTTIE)


@every_method
@pytest.mark.parametrize(
    ("bad", "status"), [(np.nan, Status.NAN), (np.inf, Status.DIVERGED), (None, Status.MAXITER)]
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_failures_return_the_best_point(method, bad, status):
    seen = []

    def fun(x):
        if bad is not None and len(seen) >= 4:
            return np.full(30, bad)
        seen.append(np.linalg.norm(mild(x)))
        return mild(x)

    result = root(fun, np.zeros(30), method=method, maxiter=6)
    assert (result.success, result.status) == (False, status)
    assert np.linalg.norm(mild(result.x)) == pytest.approx(min(seen))


def test_divergence_is_seen_before_overflow():
    result = root(lambda x: 3 * x, 1.0, method="picard")
    assert result.status is Status.DIVERGED and result.x == 1 and result.nit < 40


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"depth": -1},
        {"depth": 2.5},
        {"beta": 0},
        {"beta": np.nan},
        {"tol": -1},
        {"maxiter": "9"},
        {"callback": 3},
        {"inner": "dot"},
        {"precondition": lambda f: f[:2]},
        {"line_search": True, "method": "crop"},
        {"x0": np.full(30, np.nan)},
        {"x0": "one"},
        {"fun": lambda x: x[:, None]},
        {"fun": lambda x: None},
    ],
)
def test_bad_input_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        root(**{"fun": mild, "x0": np.zeros(30)} | options)


@every_method
def test_exact_preconditioner_solves_in_one_step(method):
    result = root(lambda x: 1 - D * x, np.zeros(30), method=method, precondition=lambda f: f / D, tol=1e-6)
    assert result.success and result.nit == 1


def test_line_search_rescues_an_overshoot():
    options = {"method": "rcrop", "depth": 1, "beta": -0.1, "maxiter": 30}
    assert not root(np.arctan, 5.0, **options).success
    assert root(np.arctan, 5.0, line_search=True, **options).success


def test_adaptive_recovers_where_crop_stalls():
    def rotation(x):  # f is orthogonal to A f, so no multiple of it helps
        return np.array([1 - x[1], x[0]])

    assert not root(rotation, [0, 0], method="crop", maxiter=50).success
    assert root(rotation, [0, 0], maxiter=50).success


@every_method
def test_stepper_visits_the_points_of_root(method):
    points = []
    root(lambda x: points.append(x) or mild(x), np.zeros(30), method=method, beta=1, maxiter=6)
    stepper, x = Stepper(method), points[0]
    for expected in points[1:6]:
        with pytest.raises(ValueError, match="NaN"):
            stepper.step(x * np.nan, mild(x))
        x = stepper.step(x, mild(x))
        assert np.array_equal(x, expected)
    stepper.reset()
    assert stepper.step([1], [2]).shape == (1,) and stepper.nit == 0


@every_method
def test_a_split_vector_is_solved_unchanged(method):
    barrier, shares = threading.Barrier(2, timeout=20), [0, 0]

    def rank(number):
        def inner(a, b):
            shares[number] = np.vdot(a, b)
            barrier.wait()
            total = sum(shares)
            barrier.wait()
            return total

        d = np.split(D, [7])[number]
        return root(lambda x: 1 - d * x - 1e-3 * x**2, 0 * d, method=method, inner=inner, maxiter=9).x

    with ThreadPoolExecutor(2) as pool:
        joined = np.concatenate(list(pool.map(rank, range(2))))
    assert np.allclose(joined, root(mild, np.zeros(30), method=method, maxiter=9).x, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "method", ["auto", "adaptive", "anderson", "crop", "crop-anderson", "rcrop", "rcrop-anderson"]
)
@pytest.mark.slow
def test_memory_is_at_most_2m_plus_6_vectors(method):
    d, x0 = np.linspace(0.01, 3, 400_000), np.zeros(400_000)
    tracemalloc.start()
    root(lambda x: np.subtract(1, y := d * x, out=y), x0, method=method, depth=3, maxiter=14)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 12 * x0.nbytes


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", roots.PROBLEMS)
@pytest.mark.slow
def test_default_solves_the_root_problems(name):
    result = root(*roots.PROBLEMS[name])
    assert result.success or (name == "Freudenstein-Roth" and result.status is Status.STALLED)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_default_beats_anderson_on_fixed_points_at_one_evaluation_a_step():
    ratios = []
    for make in fixed_points.PROBLEMS.values():
        ours, theirs = (fixed_point(*make(), method=method, maxiter=1000) for method in ("auto", "anderson"))
        assert ours.success and ours.nfev <= 1.1 * ours.nit + 5
        ratios += [ours.nfev / theirs.nfev] * theirs.success
    assert np.exp(np.log(ratios).mean()) < 0.95


@pytest.mark.parametrize("factor", [1e-4, -1, 1, -1e4])
@pytest.mark.parametrize(
    ("function", "start", "nearest"), [(lambda x: x**2 - 100, 9, 10), (lambda x: 100 * np.sin(x), 3, np.pi)]
)
def test_the_root_next_to_the_start(function, start, nearest, factor):
    result = root(lambda x: factor * function(x), start, tol=1e-10 * abs(factor))
    assert result.success and result.x == pytest.approx(nearest) and result.nfev <= 10


@pytest.mark.parametrize("name", ["Wood", "helical valley", "Powell badly scaled"])
def test_a_slice_of_the_near_roots(name):
    theirs, ours = near_roots.compare(name, 5)
    assert ours == theirs > 0


@pytest.mark.parametrize(
    ("function", "start"), [(lambda x: x - 3, 1e-12), (lambda x: x - 3, 0), (lambda x: 3 - x, 9)]
)
def test_the_slope_is_found_from_a_tiny_start_and_at_a_bound(function, start):
    result = root(function, start, bounds=(0, 9))
    assert result.success and result.x == pytest.approx(3)


@pytest.mark.parametrize(
    "name", ["gridworld", "hypernetted chain", "hard spheres 0.35", "value iteration 0.99"]
)
@pytest.mark.slow
def test_the_default_never_takes_twice_andersons_evaluations(name):
    g, x0 = fixed_points.PROBLEMS[name]()
    theirs = fixed_point(g, x0, method="anderson")
    for ours in (fixed_point(g, x0), root(lambda x: g(x) - x, x0)):
        assert ours.success and ours.nfev < 2 * theirs.nfev


def test_a_jacobian_that_is_not_symmetric_gets_andersons_steps():
    ours, theirs = (
        fixed_point(*fixed_points.pagerank(0.99), method=m, maxiter=40) for m in ("auto", "anderson")
    )
    assert ours.residual_norms == pytest.approx(theirs.residual_norms, rel=1e-6)


def test_rounding_and_rtol():
    problem = fixed_points.value_iteration(0.99, reward=1e6)
    result = fixed_point(*problem)
    assert result.status is Status.ROUNDING and result.nfev < 500 and "rounding" in result.message
    assert np.linalg.norm(result.fun) < 1e-14 * np.linalg.norm(result.x)
    result = fixed_point(*problem, rtol=1e-8)
    assert result.success and 1e-10 < np.linalg.norm(result.fun) <= 1e-8 * result.residual_norms[0]


def test_no_root_is_not_blamed_on_rounding():
    result = root(lambda x: x**2 + 1, 3.0)
    assert result.status is Status.STALLED and result.x == pytest.approx(0, abs=1e-3)


@every_method
@pytest.mark.parametrize("maxfev", [1, 2, 7])
def test_maxfev_is_never_exceeded(method, maxfev):
    buffer = np.empty(30)
    result = root(lambda x: np.add(mild(x), 0, out=buffer), np.zeros(30), method=method, maxfev=maxfev)
    assert (result.status, result.nfev) == (Status.MAXFEV, maxfev) and np.array_equal(
        result.fun, mild(result.x)
    )


@pytest.mark.parametrize("bounds", [(0.1, None), ([0.1], 9), scipy.optimize.Bounds(0.1, 9)])
def test_fun_is_evaluated_within_the_bounds(bounds):
    points = []
    result = root(lambda x: points.append(x[0]) or np.log(x) - 1, [0.5], beta=1, bounds=bounds)
    assert result.success and result.x == pytest.approx(np.e) and min(points) == 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (1, 2)},
        {"bounds": (1, -1)},
        {"bounds": 3},
        {"rtol": -1},
        {"maxfev": 0},
        {"objective": 3},
        {"objective": np.sum, "method": "crop"},
    ],
)
def test_bad_limits_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        root(mild, np.zeros(30), **options)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_em_reaches_the_maximum_likelihood_without_a_step_back(seed):
    values, objective = [], fixed_points.poisson_objective
    em, start = fixed_points.poisson_mixture(seed)
    result = fixed_point(em, start, objective=objective, callback=lambda x, _: values.append(objective(x)))
    assert (
        result.success and values[-1] == pytest.approx(1989.9459, abs=1e-3) and np.diff(values).max() < 1e-10
    )


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_map_without_a_fixed_point_does_not_converge_by_rounding(dtype):
    assert not fixed_point(lambda x: x + 1 + 0.1 * np.sin(x), np.zeros(3, dtype)).success


def test_a_far_fixed_point_is_no_runaway():
    result = fixed_point(lambda x: x + 1 - 1e-9 * x, np.zeros(3), tol=1e-6)
    assert result.success and result.x == pytest.approx(1e9, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "anderson", "crop", "adaptive"])
def test_a_residual_whose_square_underflows_is_not_zero(method):
    result = root(lambda x: 1e-170 * (x - 1), np.zeros(3), tol=0, rtol=1e-8, method=method, maxiter=50)
    assert result.residual_norms[0] == pytest.approx(3**0.5 * 1e-170, rel=1e-12, abs=0)
    assert result.success == np.allclose(result.x, 1)

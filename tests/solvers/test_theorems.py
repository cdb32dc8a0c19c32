"""The paper's theorems, against references that share no code with the package."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyscf_crop.solvers import root

N, STEPS = 24, 8
seeds, depths = st.integers(0, 9999), st.integers(1, 4)


def system(seed, kind="general"):
    """A and b, with |I - A| = 0.8."""
    rng = np.random.default_rng(seed)
    m = rng.normal(size=(N, N)) + (1j * rng.normal(size=(N, N)) if kind == "complex" else 0)
    m = m + m.T if kind == "symmetric" else m
    return np.eye(N) - 0.8 * m / np.linalg.norm(m, 2), rng.normal(size=N)


def linear(a, b):
    return lambda x: b - a @ x


def nonlinear(seed):
    a, b = system(seed)
    return lambda x: b - a @ x - 0.1 * np.sin(x)


def iterates(fun, method, depth):
    steps = []
    root(
        fun,
        np.zeros(N),
        method=method,
        depth=depth,
        tol=0,
        maxiter=STEPS,
        callback=lambda *pair: steps.append(pair),
    )
    assert len(steps) == STEPS
    return np.array(steps).transpose(1, 0, 2)


def reference_anderson(fun, depth):
    """The iterates from step 1 on, and the averages from step 0 on."""
    xs, averages = [np.zeros(N)], []
    for _ in range(STEPS + 1):
        x = np.array(xs[-depth - 1 :])
        f = np.array([fun(row) for row in x])
        gamma = np.linalg.lstsq(np.diff(f, axis=0).T, f[-1], rcond=None)[0]
        averages.append(x[-1] - gamma @ np.diff(x, axis=0))
        xs.append(averages[-1] + f[-1] - gamma @ np.diff(f, axis=0))
    return np.array(xs[1:-1]), np.array(averages)


def same(a, b):
    return np.allclose(a, b, rtol=0, atol=1e-9)


@given(seeds, depths)
def test_anderson_is_algorithm_one(seed, depth):
    fun = nonlinear(seed)
    assert same(iterates(fun, "anderson", depth)[0], reference_anderson(fun, depth)[0])


@given(seeds)
def test_full_crop_gives_andersons_averages_and_crop_anderson_its_iterates(seed):
    fun = nonlinear(seed)
    points, averages = reference_anderson(fun, STEPS + 1)
    assert same(iterates(fun, "crop", None)[0], averages[1:])
    assert same(iterates(fun, "crop-anderson", None)[0], points)


@given(seeds, st.sampled_from(["general", "complex"]))
def test_full_crop_is_gmres(seed, kind):
    a, b = system(seed, kind)
    basis = (b / np.linalg.norm(b))[:, None]
    for x in iterates(linear(a, b), "crop", None)[0]:
        assert same(x, basis @ np.linalg.lstsq(a @ basis, b, rcond=None)[0])
        basis = np.linalg.qr(np.column_stack([basis, a @ basis[:, -1]]))[0]


@given(seeds, depths)
def test_crop_and_nltgcr_are_orthomin(seed, depth):
    a, b = system(seed)
    x, directions, expected = np.zeros(N), [], []
    for _ in range(STEPS):
        r = b - a @ x
        recent = directions[max(len(directions) - depth + 1, 0) :]
        p = r - sum((a @ r) @ (a @ q) / np.sum((a @ q) ** 2) * q for q in recent)
        x = x + r @ (a @ p) / np.sum((a @ p) ** 2) * p
        directions.append(p)
        expected.append(x)
    assert same(iterates(linear(a, b), "crop", depth)[0], expected)
    assert np.allclose(iterates(linear(a, b), "nltgcr", depth - 1)[0], expected, rtol=0, atol=1e-6)


@given(seeds)
def test_crop_two_is_conjugate_residuals(seed):
    a, b = system(seed, "symmetric")
    x, r, p = np.zeros(N), b, b
    for found in iterates(linear(a, b), "crop", 2)[0]:
        before = r @ a @ r
        step = before / np.sum((a @ p) ** 2)
        x, r = x + step * p, r - step * a @ p
        p = r + (r @ a @ r) / before * p
        assert same(found, x)


@given(seeds, depths)
def test_linear_control_residuals_are_real_and_fall_q_linearly(seed, depth):
    a, b = system(seed)
    x, control = iterates(linear(a, b), "crop", depth)
    assert same(control, b - x @ a.T)
    norms = np.linalg.norm([b, *control], axis=1)
    assert (norms[1:] <= 0.8 * norms[:-1]).all()


@given(seeds, depths)
def test_control_residuals_never_rise(seed, depth):
    a, b = system(seed)
    norms = np.linalg.norm(iterates(lambda x: b - a @ np.sin(3 * x), "crop", depth)[1], axis=1)
    assert (np.diff(norms) <= 1e-14).all()


@given(seeds, depths, st.sampled_from(["crop", "rcrop"]))
def test_the_update_is_a_multisecant_step(seed, depth, method):
    fun = nonlinear(seed)
    xs, fs, trials = [np.zeros(N)], [fun(np.zeros(N))], []
    for x, f in zip(*iterates(fun, method, depth), strict=True):
        trials.append(trial := xs[-1] + fs[-1])
        dx, df = np.diff([*xs[-depth:], trial], axis=0).T, np.diff([*fs[-depth:], fun(trial)], axis=0).T
        assert same(x, trial - dx @ np.linalg.pinv(df) @ fun(trial))
        assert same(f, fun(x) if method == "rcrop" else fun(trial) - df @ np.linalg.pinv(df) @ fun(trial))
        xs.append(x)
        fs.append(f)
    assert same(iterates(fun, f"{method}-anderson", depth)[0], trials)

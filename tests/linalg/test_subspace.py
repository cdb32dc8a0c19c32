import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyscf_crop.linalg.subspace import Subspace


def filled(residuals, **options):
    history = Subspace(None, **options)
    for f in residuals:
        history.push(2 * f, f)
    return history


def least_norm(residuals):
    last = residuals[-1]
    differences = (residuals[:-1] - last).T
    return np.linalg.norm(last + differences @ np.linalg.lstsq(differences, -last, rcond=None)[0])


@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, 1, 3]), st.sampled_from([None, np.vdot]))
@pytest.mark.slow
def test_any_sequence_of_changes_matches_lstsq(seed, is_complex, depth, inner):
    rng = np.random.default_rng(seed)
    history, kept = Subspace(depth, inner=inner, block=16), []
    for step in range(22):
        f = rng.normal(size=40) + (1j * rng.normal(size=40) if is_complex and step > 2 else 0)
        weights = history.weights(f)
        everything = np.array([*kept, f])
        x, mixed = history.mix(weights, 2 * f, f)
        assert weights.sum() == pytest.approx(1)
        assert np.allclose(mixed, weights @ everything) and np.allclose(x, 2 * mixed)
        assert np.linalg.norm(mixed) == pytest.approx(least_norm(everything))
        action = rng.integers(4)
        if action == 0:
            history.compress(weights, 2 * f, f)
        elif action == 1:
            history.mix(weights, 2 * f, f, keep_trial=True)
        else:
            history.push(2 * f, f)
        kept = [*kept, mixed if action == 0 else f][-(depth or 99) :]
        if action == 3:
            index = int(rng.integers(len(kept)))
            history.drop(index)
            del kept[index]


@pytest.mark.parametrize("scale", [1e-12, 1e-100, 1e100])
def test_weights_do_not_depend_on_scale(scale):
    f = np.random.default_rng(0).normal(size=(5, 20))
    assert np.allclose(filled(scale * f[:-1]).weights(scale * f[-1]), filled(f[:-1]).weights(f[-1]))


def test_nearly_parallel_residuals_keep_their_digits():
    rng = np.random.default_rng(0)
    base = rng.normal(size=30)
    f = np.array([base * (1 - 1e-9 * k) + 1e-10 * rng.normal(size=30) for k in range(4)])
    assert np.linalg.norm(filled(f[:-1]).weights(f[-1]) @ f) == pytest.approx(least_norm(f), rel=1e-4)


@pytest.mark.parametrize("rows", [[0, 0, 0], [1, 1, 1], [1, 0, 2], [1, 2, 1, 2], [1, 2, 3, 4, 1]])
def test_zero_and_dependent_residuals(rows):
    f = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 3]], float)[rows]
    weights = filled(f[:-1]).weights(f[-1])
    assert abs(weights).max() < 10
    assert np.linalg.norm(weights @ f) == pytest.approx(least_norm(f), abs=1e-12)


def test_real_weights_for_complex_vectors():
    f = np.random.default_rng(0).normal(size=(4, 20))
    weights = filled(f.view(complex)[:-1], real=True).weights(f.view(complex)[-1])
    assert weights.dtype == float and np.allclose(weights, filled(f[:-1]).weights(f[-1]))


def test_arrays_are_neither_kept_nor_changed():
    history, x, f = Subspace(2), np.ones(3), np.arange(3.0)
    history.push(x, f)
    x[:], f[:] = 5, 7
    x.flags.writeable = f.flags.writeable = False
    mixed = history.compress(history.weights(f), x, f)
    mixed[:] = np.nan
    assert history.x(0).tolist() == [1, 1, 1] and np.isfinite(history.x(1)).all()


def test_a_full_history_allocates_no_more():
    shapes = []
    history = Subspace(3, allocate=lambda shape, dtype: shapes.append(shape) or np.empty(shape, dtype))
    for f in np.random.default_rng(0).normal(size=(20, 7)):
        history.compress(history.weights(f), f, f)
    assert shapes == [(3, 7), (3, 7)]


def test_inner_products_a_step_grow_linearly_with_depth():
    def products(depth):
        calls = []
        history = Subspace(depth, inner=lambda a, b: calls.append(None) or a @ b)
        for f in np.random.default_rng(0).normal(size=(depth + 3, 99)):
            calls.clear()
            history.compress(history.weights(f), f, f)
        return len(calls)

    assert products(30) - products(20) == products(20) - products(10) == 30

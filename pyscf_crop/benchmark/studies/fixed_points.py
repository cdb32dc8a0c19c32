"""Fixed-point problems x = g(x) from many fields. Each maker returns g and a start; `seed` draws its data."""

from functools import partial

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.special import expit, logsumexp
from scipy.stats import poisson

# Days with 0, 1, ... 9 deaths of women over 80 in The Times, 1910-1912: the example of Varadhan and
# Roland's SQUAREM paper (2008), after Hasselblad (1969).
DAYS = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
DEATHS = np.arange(10)


def h_equation(omega, seed=0):
    """Chandrasekhar's, by the midpoint rule."""
    n = 500 + 37 * seed
    mu = (np.arange(n) + 0.5) / n
    kernel = omega / (2 * n) * mu[:, None] / (mu[:, None] + mu)
    return lambda h: 1 / (1 - kernel @ h), np.ones(n)


def _poisson_terms(x):
    return np.array([[x[0]], [1 - x[0]]]) * poisson.pmf(DEATHS, x[1:, None])


def poisson_objective(x):
    """Minus the log-likelihood of a mixture with weight x[0] and the means x[1:]."""
    return -DAYS @ np.log(_poisson_terms(x).sum(axis=0)) if 0 < x[0] < 1 else np.nan


def poisson_mixture(seed=0):
    def em(x):
        counts = DAYS * (terms := _poisson_terms(x)) / terms.sum(axis=0)
        return np.append(counts[0].sum() / DAYS.sum(), counts @ DEATHS / counts.sum(axis=1))

    return em, np.random.default_rng(seed).uniform([0.05, 0, 0], [0.95, 4, 4])


def normal_mixture(seed=0):
    """EM for the means and weights of three overlapping normal distributions."""
    rng = np.random.default_rng(seed)
    data = rng.normal(rng.choice([-1.5, 0.5, 2], 600), 1)

    def em(x):
        shares = x[3:, None] * np.exp(-((data - x[:3, None]) ** 2) / 2)
        shares /= shares.sum(axis=0)
        return np.append(shares @ data / shares.sum(axis=1), shares.mean(axis=1))

    return em, np.array([-1, 0, 1, 1 / 3, 1 / 3, 1 / 3])


def pagerank(damping, seed=0):
    """Pages link mostly to their neighbours, so the power method is slow."""
    rng, n = np.random.default_rng(seed), 1000
    targets = (np.arange(n)[:, None] + rng.standard_cauchy((n, 3)).clip(-n, n).astype(int)) % n
    return (
        lambda x: damping * np.bincount(targets.ravel(), np.repeat(x / 3, 3), n) + (1 - damping) / n,
        np.ones(n) / n,
    )


def sinkhorn(temperature, seed=0):
    a, b = np.random.default_rng(seed).random((2, 60, 2))
    logits = -((a[:, None] - b) ** 2).sum(axis=2) / temperature
    return lambda u: -logsumexp(logits - logsumexp(logits + u[:, None], axis=0), axis=1), np.zeros(60)


def demand_inversion(seed=0):
    """The contraction of Berry, Levinsohn and Pakes for mean utilities, with a small outside share."""
    rng = np.random.default_rng(seed)
    tastes = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 25))

    def log_shares(delta):
        utility = np.exp(delta + tastes)
        return np.log((utility / (1 + utility.sum(axis=1, keepdims=True))).mean(axis=0))

    observed = log_shares(rng.normal(size=25) - 1)
    return lambda delta: delta + observed - log_shares(delta), observed.copy()


def hard_spheres(packing, seed=0):
    """The Ornstein-Zernike equation in the Percus-Yevick closure, for gamma = h - c."""
    n, spacing = 511, 0.02 + 0.001 * seed
    r, density = spacing * np.arange(1, n + 1), 6 * packing / np.pi
    k = np.pi * np.arange(1, n + 1) / (spacing * (n + 1))

    def step(gamma):
        c = 2 * np.pi * spacing * scipy.fft.dst(-r * (r < 1) * (1 + gamma), 1) / k
        return k[0] * scipy.fft.dst(k * density * c**2 / (1 - density * c), 1) / (4 * np.pi**2 * r)

    return step, np.zeros(n)


def _regression(seed, rows=80, columns=50):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, columns)) / np.sqrt(rows)
    return matrix, matrix @ (rng.normal(size=columns) * (rng.random(columns) < 0.3)) + 0.05 * rng.normal(
        size=rows
    )


def _shrink(x, amount):
    return np.sign(x) * np.maximum(abs(x) - amount, 0)


def proximal_gradient(prox, seed=0):
    matrix, data = _regression(seed)
    length = np.linalg.norm(matrix, 2) ** -2
    return lambda x: prox(x - length * matrix.T @ (matrix @ x - data), 0.01 * length), np.zeros(50)


def douglas_rachford(seed=0):
    """For the lasso with fewer rows than columns."""
    matrix, data = _regression(seed, rows=35)
    inverse = np.linalg.inv(np.eye(50) + matrix.T @ matrix)

    def step(z):
        x = inverse @ (z + matrix.T @ data)
        return z + _shrink(2 * x - z, 0.05) - x

    return step, np.zeros(50)


def logistic_regression(seed=0):
    matrix, data = _regression(seed, rows=200)
    matrix = matrix * np.sign(data)[:, None] * np.linspace(1, 5, 50)
    length = 4 / np.linalg.norm(matrix, 2) ** 2
    return lambda x: x + length * (matrix.T @ expit(-matrix @ x) - 0.01 * x), np.zeros(50)


def value_iteration(discount, seed=0, reward=1.0):
    rng = np.random.default_rng(seed)
    successors, rewards = rng.integers(200, size=(4, 200, 3)), reward * rng.random((4, 200))
    return lambda v: (rewards + discount * v[successors].mean(axis=2)).max(axis=0), np.zeros(200)


def picard_diffusion(seed=0):
    """-((1 + u^2) u')' = source, with the conductivity frozen in each solve."""
    n = 100

    def step(u):
        conductivity = 1 + np.convolve(u, [0.5, 0.5]) ** 2
        bands = [-conductivity[:-1], conductivity[:-1] + conductivity[1:]]
        return scipy.linalg.solveh_banded(bands, np.full(n, (60 + 10 * seed) / n**2), check_finite=False)

    return step, np.zeros(n)


def picard_ode(seed=0):
    """Picard and Lindelöf's iteration for the logistic equation."""
    return lambda y: 0.1 + np.cumsum(y * (1 - y)) * (5 + 0.3 * seed) / 200, np.full(200, 0.1)


def jacobi(wind, seed=0):
    """For convection and diffusion on a 20 x 20 grid."""
    source = np.random.default_rng(seed).random((20, 20))

    def sweep(u):
        p = np.pad(u, 1)
        return (
            (1 + wind) * p[:-2, 1:-1] + (1 - wind) * p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] + source
        ) / 4

    return sweep, np.zeros((20, 20))


def mean_field(seed=0):
    """The magnetisations of a disordered ferromagnet just above its critical point."""
    rng = np.random.default_rng(seed)
    coupling, field = rng.random(100), 0.02 * rng.normal(size=100)
    return lambda m: np.tanh(0.6 * (coupling * np.roll(m, 1) + np.roll(coupling * m, -1)) + field), np.zeros(
        100
    )


def gridworld(seed=0):
    """Value iteration on a slippery 10 x 10 board. Its residual grows for a hundred steps before it falls."""
    rewards = -0.1 * np.random.default_rng(seed).random((10, 10))
    rewards[-1, -1] = 1

    def step(values):
        p = np.pad(values, 1, "edge")
        moves = np.array([p[:-2, 1:-1], p[2:, 1:-1], p[1:-1, :-2], p[1:-1, 2:]])
        return rewards + 0.99 * (0.8 * moves + 0.2 * moves.mean(axis=0)).max(axis=0)

    return step, np.zeros((10, 10))


def hypernetted_chain(density, temperature, seed=0):
    """For a Lennard-Jones fluid. The slope at the start says little about the rest of the way."""
    r, k = 0.02 * np.arange(1, 513), np.pi / (513 * 0.02) * np.arange(1, 513)
    potential = 4 * (r**-12 - r**-6) / (temperature + 0.01 * seed)

    def step(indirect):
        direct = 2 * np.pi * r[0] * scipy.fft.dst((np.exp(indirect - potential) - 1 - indirect) * r, 1) / k
        return k[0] * scipy.fft.dst(density * direct**2 / (1 - density * direct) * k, 1) / (4 * np.pi**2 * r)

    return step, np.zeros(512)


PROBLEMS = {
    **{f"H-equation {omega}": partial(h_equation, omega) for omega in (0.5, 0.99, 1)},
    "EM, Poisson": poisson_mixture,
    "EM, normal": normal_mixture,
    **{f"PageRank {damping}": partial(pagerank, damping) for damping in (0.85, 0.99)},
    **{f"Sinkhorn {temperature}": partial(sinkhorn, temperature) for temperature in (0.05, 0.005)},
    "demand inversion": demand_inversion,
    **{f"hard spheres {packing}": partial(hard_spheres, packing) for packing in (0.2, 0.35)},
    "lasso": partial(proximal_gradient, _shrink),
    "non-negative least squares": partial(proximal_gradient, lambda x, _: x.clip(0)),
    "Douglas-Rachford": douglas_rachford,
    "logistic regression": logistic_regression,
    **{f"value iteration {discount}": partial(value_iteration, discount) for discount in (0.9, 0.99)},
    "Picard, diffusion": picard_diffusion,
    "Picard, ODE": picard_ode,
    **{f"Jacobi, wind {wind}": partial(jacobi, wind) for wind in (0, 0.3)},
    "mean field": mean_field,
    "gridworld": gridworld,
    "hypernetted chain": partial(hypernetted_chain, 0.6, 2),
}

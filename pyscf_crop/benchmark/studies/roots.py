"""Root problems f(x) = 0, as (f, start): the square systems of Moré, Garbow and Hillstrom (1981), from
their standard starts, and four equations in one unknown."""

import numpy as np


def rosenbrock(x):
    return np.ravel([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]], order="F")


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return np.ravel([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2], order="F")


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001])


def freudenstein_roth(x):
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def wood(x):
    """Half the gradient of Wood's function."""
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return np.array(
        [
            -200 * a * first - (1 - a),
            100 * first + 10.1 * (b - 1) + 9.9 * (d - 1),
            -180 * c * second - (1 - c),
            90 * second + 10.1 * (d - 1) + 9.9 * (b - 1),
        ]
    )


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def chebyquad(x):
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:] - integrals


def brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _nodes(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    t = _nodes(len(x))
    return np.convolve(x, [-1, 2, -1], "same") + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = _nodes(len(x))
    return x + t[0] / 2 * (np.minimum.outer(t, t) - np.outer(t, t)) @ (x + t + 1) ** 3


def trigonometric(x):
    return len(x) - np.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - np.cos(x)) - np.sin(x)


def variably_dimensioned(x):
    j = np.arange(1, len(x) + 1)
    total = j @ (x - 1)
    return x - 1 + j * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    return (3 - 2 * x) * x - np.convolve(x, [2, 0, 1], "same") + 1


def broyden_banded(x):
    return x * (2 + 5 * x**2) + 1 - np.convolve(x * (1 + x), [1, 0, 1, 1, 1, 1, 1])[1 : len(x) + 1]


PROBLEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "extended Rosenbrock": (rosenbrock, [-1.2, 1] * 50),
    "Freudenstein-Roth": (freudenstein_roth, [0.5, -2]),
    "Powell singular": (powell_singular, [3, -1, 0, 1]),
    "extended Powell": (powell_singular, [3, -1, 0, 1] * 25),
    "Powell badly scaled": (powell_badly_scaled, [0, 1]),
    "Wood": (wood, [-3, -1, -3, -1]),
    "helical valley": (helical_valley, [-1, 0, 0]),
    "Chebyquad": (chebyquad, _nodes(7)),
    "Brown almost linear": (brown_almost_linear, [0.5] * 10),
    "boundary value": (boundary_value, _nodes(30) * (_nodes(30) - 1)),
    "integral equation": (integral_equation, _nodes(30) * (_nodes(30) - 1)),
    "trigonometric": (trigonometric, [0.1] * 10),
    "variably dimensioned": (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    "Broyden tridiagonal": (broyden_tridiagonal, [-1] * 1000),
    "Broyden banded": (broyden_banded, [-1] * 1000),
    "cube": (lambda x: x**3 - 8, [10]),
    "exponential": (lambda x: np.exp(x) - 10, [5]),
    "logarithm": (lambda x: np.log(x) - 1, [0.5]),
    "arctangent": (np.arctan, [5]),
}

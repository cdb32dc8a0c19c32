"""Fixed-point problems from other fields than `fixed_points`. They only judge: nothing is tuned on them."""

import numpy as np
from scipy.special import digamma, expit, polygamma


def bradley_terry(rng):
    """Zermelo's iteration for the strengths of players who mostly meet their neighbours."""
    n = 60
    games = 20.0 * (abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 6) - 20 * np.eye(n)
    skill = rng.normal(size=n)
    wins = (games * expit(np.subtract.outer(skill, skill))).sum(axis=1)

    def step(s):
        new = np.log(wins / (games / np.add.outer(np.exp(s), np.exp(s))).sum(axis=1))
        return new - new.mean()

    return step, np.zeros(n)


def weiszfeld(rng):
    """The geometric median of an elongated cloud."""
    points = rng.normal(size=(40, 6)) * [30, 3, 1, 1, 1, 1]

    def step(x):
        weights = 1 / np.linalg.norm(points - x, axis=1)
        return weights @ points / weights.sum()

    return step, points.mean(axis=0) + 10


def robust_regression(rng):
    """Iteratively reweighted least squares, for Huber's loss."""
    a = rng.normal(size=(150, 20))
    b = a @ rng.normal(size=20) + rng.standard_cauchy(150)

    def step(x):
        weights = 1 / np.maximum(abs(b - a @ x), 0.2)
        return np.linalg.solve(a.T * weights @ a, a.T * weights @ b)

    return step, np.zeros(20)


def tyler(rng):
    """His estimator of scatter, with few samples."""
    data = rng.standard_t(2, size=(14, 10)) @ rng.normal(size=(10, 10))

    def step(s):
        new = data.T / (data @ np.linalg.inv(s) * data).sum(axis=1) @ data
        return 10 * new / new.trace()

    return step, np.eye(10)


def blahut_arimoto(rng):
    """The capacity of a noisy channel, in the logarithms of the input's probabilities."""
    channel = 0.25 * np.eye(20) + 0.75 * rng.dirichlet(np.full(20, 20), 20)

    def step(u):
        new = u + (channel * np.log(channel / (np.exp(u) @ channel))).sum(axis=1)
        return new - np.log(np.exp(new).sum())

    return step, np.full(20, -np.log(20))


def dirichlet(rng):
    """Minka's iteration for the parameters of a Dirichlet distribution."""
    logs = np.log(rng.dirichlet(rng.uniform(2, 10, 8), 200)).mean(axis=0)

    def step(alpha):
        target = digamma(alpha.sum()) + logs
        x = np.exp(target) + 0.5
        for _ in range(20):
            x = abs(x - (digamma(x) - target) / polygamma(1, x))
        return x

    return step, np.ones(8)


def riccati(rng):
    """The discrete algebraic Riccati equation of a weakly controlled system."""
    a, b = 0.99 * np.linalg.qr(rng.normal(size=(6, 6)))[0], 0.1 * rng.normal(size=(6, 2))
    return (
        lambda p: np.eye(6) + a.T @ (p - p @ b @ np.linalg.solve(np.eye(2) + b.T @ p @ b, b.T @ p)) @ a,
        np.eye(6),
    )


def queue(rng):
    """The matrix G of a quasi-birth-death process under a heavy load."""
    down, stay, up = (share * rng.dirichlet(np.ones(10), 10) for share in (0.34, 0.35, 0.31))
    return lambda g: down + stay @ g + up @ g @ g, np.zeros((10, 10))


def leontief(rng):
    """The outputs of an economy with sparse inputs."""
    inputs = rng.random((150, 150)) * (rng.random((150, 150)) < 0.03) + 0.01 * np.eye(150)
    inputs, demand = 0.95 * inputs / inputs.sum(axis=0), rng.random(150)
    return lambda x: inputs @ x + demand, demand


def bank_clearing(rng):
    """Eisenberg and Noe's payments, which have kinks."""
    debts = rng.exponential(size=(100, 100)) * (rng.random((100, 100)) < 0.05) + np.roll(np.eye(100), 1, 0)
    owed, cash = 1.02 * debts.sum(axis=1), 0.05 * rng.random(100)
    return lambda p: np.minimum(owed, cash + p / owed @ debts), owed


def epidemic(rng):
    """The final size in a population of many groups, just above the threshold."""
    contacts = rng.random((50, 50)) * np.exp(-abs(np.subtract.outer(np.arange(50), np.arange(50))) / 3)
    contacts *= 1.15 / abs(np.linalg.eigvals(contacts)).max()
    return lambda z: 1 - 0.999 * np.exp(-contacts @ z), np.ones(50)


def superconductor(rng):
    """The BCS gap equation, with an attraction that falls off with the transfer of energy."""
    levels = np.linspace(-1, 1, 200)
    attraction = rng.uniform(0.25, 0.3) * 0.01 / (1 + np.subtract.outer(levels, levels) ** 2)
    return lambda gap: attraction @ (gap / np.hypot(levels, gap) / 2), np.ones(200)


def induced_dipoles(rng):
    """Of a polarisable lattice in a field."""
    sites = np.indices((4, 4, 4)).reshape(3, -1).T + 0.05 * rng.normal(size=(64, 3))
    r = sites[:, None] - sites
    d = (np.linalg.norm(r, axis=2) + 1e9 * np.eye(64))[..., None, None]
    coupling = (3 * r[..., None] * r[..., None, :] / d**5 - np.eye(3) / d**3).swapaxes(1, 2).reshape(192, 192)
    polarisability, field = 0.9 / np.linalg.norm(coupling, 2), rng.normal(size=192)
    return lambda p: polarisability * (field + coupling @ p), np.zeros(192)


def radiosity(rng):
    """Light in a corridor with white walls."""
    factors = (1 + np.subtract.outer(np.arange(200), np.arange(200)) ** 2 / 9) ** -1.5
    albedo, lamps = rng.uniform(0.93, 0.99, 200), 1.0 * (rng.random(200) < 0.05)
    return lambda b: lamps + albedo * (factors @ b) / factors.sum(axis=1), lamps


def power_flow(rng):
    """The voltages along a heavily loaded direct-current feeder."""
    resistance = np.cumsum(rng.uniform(0.5, 1.5, 40))
    drops = np.minimum.outer(resistance, resistance) * rng.random(40)
    drops *= 0.27 / drops[-1].sum()
    return lambda v: 1 - drops @ (1 / v), np.ones(40)


def traffic(rng):
    """A logit equilibrium on routes that share congested links, with damping."""
    uses, free = 1.0 * (rng.random((30, 60)) < 0.2), rng.uniform(1, 2, 30)

    def step(flow):
        shares = np.exp(-(free * (1 + 0.5 * (uses @ flow / 2) ** 4)) @ uses).reshape(10, 6)
        return 0.9 * flow + 0.1 * (shares / shares.sum(axis=1, keepdims=True)).ravel()

    return step, np.full(60, 1 / 6)


def stress_majorisation(rng):
    """Guttman's transform, for multidimensional scaling."""
    truth = rng.normal(size=(30, 4)) * [3, 2, 1, 1]
    wanted = np.linalg.norm(truth[:, None] - truth, axis=2)

    def step(x):
        ratios = wanted / (np.linalg.norm(x[:, None] - x, axis=2) + np.eye(30))
        return (ratios.sum(axis=1)[:, None] * x - ratios @ x) / 30

    return step, truth[:, :2]


def matrix_completion(rng):
    """Soft-Impute, which shrinks singular values."""
    full, known = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 25)), rng.random((30, 25)) < 0.5

    def step(x):
        left, values, right = np.linalg.svd(np.where(known, full, x), full_matrices=False)
        return left * np.maximum(values - 0.5, 0) @ right

    return step, np.zeros((30, 25))


def obstacle(rng):
    """A membrane over an obstacle, by projected Jacobi sweeps."""
    x = np.linspace(-1, 1, 15)
    floor = 0.5 - 2 * np.add.outer((x - 0.2 * rng.random()) ** 2, x**2)

    def step(u):
        p = np.pad(u, 1)
        return np.maximum(floor, (p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]) / 4)

    return step, np.maximum(floor, 0)


def tomography(rng):
    """Kaczmarz's sweeps over the rays."""
    rays = 1.0 * (rng.random((70, 50)) < 0.25)
    rays /= np.linalg.norm(rays, axis=1)[:, None]
    data = rays @ rng.random(50)

    def step(x):
        for ray, value in zip(rays, data, strict=True):
            x = x + (value - ray @ x) * ray
        return x

    return step, np.zeros(50)


MAKERS = (
    *(
        bradley_terry,
        weiszfeld,
        robust_regression,
        tyler,
        blahut_arimoto,
        dirichlet,
        riccati,
        queue,
        leontief,
    ),
    *(bank_clearing, epidemic, superconductor, induced_dipoles, radiosity, power_flow, traffic),
    *(stress_majorisation, matrix_completion, obstacle, tomography),
)
PROBLEMS = {
    make.__name__.replace("_", " "): lambda seed=0, make=make: make(np.random.default_rng(seed))
    for make in MAKERS
}

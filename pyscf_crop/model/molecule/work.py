"""Whether the model of a closed shell in Hartree-Fock costs less than the real builds that it saves.

Work is counted in single-precision operations of a matrix product, so the choice is the same on any machine.
There are n basis functions, o occupied orbitals, and p fitting functions, of which exchange keeps q.
"""

from .fitted import FittedExchange

SAVED, STEPS = 8, 10  # real builds, and steps in the model, of a typical run
INTEGRAL = 1200  # the work of one three-centre integral
STORED = 10  # that of a build from stored integrals, over n^4; it is no matrix product
STEP = 3e7  # that of Python itself in one step, or in one cycle
FITTING = 4  # p / n in a usual fitting basis


def model_pays(n: int, o: int, fitting: int | None) -> bool:
    """For real builds with so many `fitting` functions, whose integrals the model borrows, or else with
    stored integrals."""
    p = fitting or FITTING * n
    q = FittedExchange.most_functions(n, p)
    real_build = 4 * p * n**2 * o if fitting else STORED * n**4
    integrals = 0 if fitting else INTEGRAL * p * n**2 / 2
    compression = p * n * (p * o + 1.5 * n * o + q * n / 2)
    step = 3 * q * n**2 * o + STEP
    return integrals + compression + STEPS * step < SAVED * (real_build + STEP)

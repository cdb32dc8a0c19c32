"""Chandrasekhar's H-equation as a fixed-point problem. PySCF is not imported."""

import numpy as np

from pyscf_crop.solvers import fixed_point

n, albedo = 500, 0.99
mu = (np.arange(n) + 0.5) / n
kernel = albedo / (2 * n) * mu[:, None] / (mu[:, None] + mu)

for method in ("picard", "auto"):
    result = fixed_point(lambda h: 1 / (1 - kernel @ h), np.ones(n), method=method)
    print(f"{method:<9} success: {result.success}, {result.nfev} evaluations, largest H = {result.x[-1]:.6f}")

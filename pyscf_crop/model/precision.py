"""Single precision without subnormal numbers, which Intel's processors multiply a hundred times slower.

The tails of Gaussians, and elements that vanish by symmetry, would otherwise reach that range.
"""

import numpy as np

NEGLIGIBLE = 1e-9  # of an array's largest element: lost in rounding, and its fourth power is still normal


def single(array: np.ndarray) -> np.ndarray:
    """A C-ordered copy in single precision, with zeros for its negligible elements."""
    result = np.array(array, np.complex64 if np.iscomplexobj(array) else np.float32, order="C")
    sizes = np.abs(result)
    result[sizes < NEGLIGIBLE * sizes.max(initial=0)] = 0
    return result

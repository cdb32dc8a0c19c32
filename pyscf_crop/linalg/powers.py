"""Powers of an overlap matrix."""

import numpy as np


def power(overlap: np.ndarray, exponent: float) -> np.ndarray:
    """S^`exponent`, for a Hermitian matrix S or a stack of them. Rounding may leave an eigenvalue
    negative."""
    values, vectors = np.linalg.eigh(overlap)
    return (vectors * abs(values[..., None, :]) ** exponent) @ vectors.conj().swapaxes(-1, -2)

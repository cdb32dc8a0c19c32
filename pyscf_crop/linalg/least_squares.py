"""The small least-squares problems of a `Subspace`.

Column j is a difference of residuals whose norms add up to ``sizes[j]``, so rounding blurs it by
``EPS * sizes[j]``. Both solvers orthogonalise from the newest column back, and skip a column whose new
part does not stand clear of that blur.
"""

import numpy as np

EPS = float(np.finfo(float).eps)
BLUR = 16 * EPS


def from_gram(gram: np.ndarray, rhs: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The solution of the normal equations, and whether it has kept at least half its digits."""
    lengths = np.sqrt(gram.diagonal().real)
    live = np.flatnonzero(lengths > BLUR * sizes)[::-1]
    scale = 1 / lengths[live]
    matrix = gram[np.ix_(live, live)] * scale * scale[:, None]
    noise = BLUR * sizes[live] * scale
    basis = np.zeros_like(matrix)  # row j: coefficients of the j-th orthonormal vector, or zeros
    accurate = True
    for j in range(len(live)):
        overlaps = basis[:j, :j].conj() @ matrix[:j, j]
        vector = np.append(-overlaps @ basis[:j, :j], 1)
        square = 1 - np.vdot(overlaps, overlaps).real
        error = np.linalg.norm(vector) * np.linalg.norm(vector * noise[: j + 1])
        accurate &= bool(error < np.sqrt(EPS) * square)
        if square > error:
            basis[j, : j + 1] = vector / np.sqrt(square)
    solution = np.zeros(len(rhs), np.result_type(gram, rhs))
    solution[live] = scale * ((basis.conj() @ (scale * rhs[live])) @ basis)
    return solution, accurate


def from_vectors(columns: np.ndarray, target: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The solution by QR, with twice the digits at a cost quadratic in the depth. `columns` are its rows."""
    basis = np.zeros_like(columns)
    coefficients = np.zeros((len(columns),) * 2, columns.dtype)
    for j in reversed(range(len(columns))):
        vector, made_of = columns[j], np.eye(len(columns))[j]
        for _ in range(2):  # a second pass restores orthogonality
            overlaps = basis.conj() @ vector
            vector, made_of = vector - overlaps @ basis, made_of - overlaps @ coefficients
        if (length := np.linalg.norm(vector)) > BLUR * np.linalg.norm(made_of * sizes):
            basis[j], coefficients[j] = vector / length, made_of / length
    return (basis.conj() @ target) @ coefficients

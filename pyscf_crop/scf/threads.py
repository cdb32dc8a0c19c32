"""Keeps thread pools from fighting while the mixer works.

NumPy and SciPy wheels each bring a BLAS, beside PySCF's OpenMP. Each pool spins for a while after its
work, on the cores that the next one needs, and the model alternates between them many times a second.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

THREADED = 200  # basis functions from which the model's products gain from NumPy's threads


@cache
def _pools(large: bool) -> ThreadpoolController:
    pools = ThreadpoolController().select(user_api="blas")
    if not large:
        return pools
    return pools.select(
        filepath=[pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]]
    )


def blas_threads(size: int) -> AbstractContextManager[Any]:
    """A context with one BLAS thread or, for large matrices, with NumPy's pool alone threaded."""
    return _pools(size >= THREADED).limit(limits=1)

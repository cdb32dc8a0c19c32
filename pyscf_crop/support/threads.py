"""Keeps thread pools from fighting while the mixer works.

NumPy and SciPy wheels each bring a BLAS, beside PySCF's OpenMP. Each pool spins for a while after its
work, on the cores that the next one needs, and the model alternates between them many times a second.
"""

import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from pyscf import lib
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
THREADED = 150  # basis functions from which the model's work is worth spreading over threads
THREADED_BLAS = 600  # and from which NumPy's own pool gains more in diagonalising than its spinning costs
# Workers take turns at the interpreter between their NumPy calls, so too many only wait for each other.
FEWEST = 4  # workers that can always be kept busy
FUNCTIONS = 40  # basis functions that it takes to keep each of more than that busy
TASK = 1e7  # multiplications of a matrix product that are worth waking a worker for

# A pool's size belongs to the whole process. The first Python thread in saves it, the last out restores it.
_LOCK = threading.Lock()
_holders: dict[str, int] = {}
_sizes: dict[str, int] = {}


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(size: int) -> Iterator[None]:
    """One BLAS thread or, for large matrices, NumPy's pool alone threaded."""
    with _LOCK:
        pools = [pool for pool in _pools() if size < THREADED_BLAS or "scipy.libs" in pool.filepath]
        for pool in pools:
            if not _holders.get(pool.filepath):
                _sizes[pool.filepath] = pool.get_num_threads()
                pool.set_num_threads(1)
            _holders[pool.filepath] = _holders.get(pool.filepath, 0) + 1
    try:
        yield
    finally:
        with _LOCK:
            for pool in pools:
                _holders[pool.filepath] -= 1
                if not _holders[pool.filepath]:
                    pool.set_num_threads(_sizes[pool.filepath])


def workers(size: int) -> int:
    """The threads worth using for matrices of this `size`: at most as many as PySCF has."""
    return min(int(lib.num_threads()), max(size // FUNCTIONS, FEWEST)) if size >= THREADED else 1


def shares(count: int, size: int) -> list[slice]:
    """`count` items, divided among the `workers`."""
    edges = [count * worker // workers(size) for worker in range(workers(size) + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def parallel_map(function: Callable[[Any], T], items: Sequence[Any], size: int) -> list[T]:
    """`function` of each item, on `workers` threads. Each has one BLAS and one OpenMP thread, so that the
    element-wise work between its matrix products runs in parallel too."""
    if min(workers(size), len(items)) < 2:
        return [function(item) for item in items]
    with blas_threads(0):
        return list(_executor(workers(size), os.getpid()).map(function, items))


def parallel_sum(function: Callable[[Any], np.ndarray], items: Sequence[Any], size: int) -> np.ndarray:
    """The sum of a `parallel_map`, in the array that it gives for the first item."""
    return reduce(operator.iadd, parallel_map(function, items, size))


def product(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The product of these matrices, or stacks of them. Each worker takes some of its rows."""
    size = first.shape[-2]
    if workers(size) < 2 or size >= THREADED_BLAS:
        return reduce(np.matmul, others, first)
    count = min(workers(size), int(size * sum(other.size for other in others) // TASK))
    if count < 2:
        return reduce(np.matmul, others, first)
    rows = np.array_split(first, count, axis=-2)
    parts = parallel_map(lambda part: reduce(np.matmul, others, part), rows, size)
    return np.concatenate(parts, axis=-2)


def meanwhile(function: Callable[[], T], size: int) -> Callable[[], T]:
    """Start a serial `function` on a worker, if there are any. The result is what waits for its value."""
    return function if workers(size) < 2 else _executor(workers(size), os.getpid()).submit(function).result


@cache
def _executor(count: int, process: int) -> ThreadPoolExecutor:
    """Kept, so that each thread reuses its work memory. Threads do not survive into a forked `process`."""
    return ThreadPoolExecutor(count, "pyscf-crop", initializer=lib.num_threads, initargs=(1,))

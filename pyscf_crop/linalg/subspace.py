"""The history of (x, f) pairs and its least-squares problem, shared by every solver and mixer."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from . import least_squares

Inner = Callable[[np.ndarray, np.ndarray], complex]
Allocate = Callable[[tuple[int, int], Any], Any]

QR_WORK = 1 << 22  # length times depth squared, up to which a QR takes milliseconds
BLOCK = 1 << 15  # elements a pass handles at once: a few rows of this length stay in the cache
TINY = 2.0**-800  # a vector with a smaller square can be divided by this, and its square does not overflow
FIRST_ROWS = 16  # a deeper history grows by doubling


class Subspace:
    """Up to `depth` pairs of flat vectors: a payload x and its residual f, oldest first.

    The least squares runs over the stored pairs and one trial pair, which the caller holds. It is
    solved for the differences of consecutive residuals (eq. "unconstrainedLS" of Wan and Międlar),
    because nearly parallel residuals lose half their digits in a Gram matrix of their own. The Gram
    matrix of the differences is kept from step to step, so a step reads each stored vector a fixed
    number of times. Vectors are copied in, in double precision.

    Parameters
    ----------
    depth
        The paper's m. None keeps every pair.
    inner
        Inner product, conjugate-linear in its first argument. If given, it is the only reduction used.
    real
        Keep the weights real for complex vectors, so that Hermitian matrices stay Hermitian.
    allocate
        ``allocate(shape, dtype)`` makes the two-dimensional stores; an HDF5 dataset will do.
    block
        Elements read from each stored vector at a time.
    """

    def __init__(
        self,
        depth: int | None,
        *,
        inner: Inner | None = None,
        real: bool = False,
        allocate: Allocate = np.empty,
        block: int = BLOCK,
    ) -> None:
        self.depth = depth
        self.norms: list[float] = []
        self._inner = inner
        self._real = real
        self._allocate = allocate
        self._block = block
        self._x: Any = None
        self._f: Any = None
        self._rows: list[int] = []  # where each pair lies in the stores
        self._gram = np.zeros((0, 0))  # [i, j] = <f_i+1 - f_i, f_j+1 - f_j>; NaN diagonal: row is stale
        self._written = 0  # rows of the stores that hold numbers

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def nbytes(self) -> int:
        """Size of the vectors held."""
        stores = (self._x, self._f) if self._written else ()
        return sum(self._written * store.shape[1] * store.dtype.itemsize for store in stores)

    @property
    def has_own_inner(self) -> bool:
        """If so, the vectors may be one rank's share of longer ones."""
        return self._inner is not None

    def x(self, index: int, part: slice = slice(None)) -> np.ndarray:
        """A stored payload. It may be a view, valid until the history changes."""
        return self._x[self._rows[index], part]

    def f(self, index: int, part: slice = slice(None)) -> np.ndarray:
        """A stored residual. It may be a view, valid until the history changes."""
        return self._f[self._rows[index], part]

    def dot(self, a: np.ndarray, b: np.ndarray) -> complex:
        return np.vdot(a, b) if self._inner is None else self._inner(a, b)

    def norm(self, f: np.ndarray) -> float:
        square = abs(self.dot(f, f))
        if square < TINY:  # the squares of its elements may have underflowed
            scaled = f / np.float64(TINY)
            return float(TINY * np.sqrt(abs(self.dot(scaled, scaled))))
        return float(np.sqrt(square))

    def weights(self, f: np.ndarray, norm: float | None = None, *, precise: bool = False) -> np.ndarray:
        """Weights that sum to one and minimise the norm of the mixed residual; the trial's is last.

        Differences that rounding cannot tell from a combination of newer ones are left out. The
        search starts at the smallest residual, so the result is never worse than that. `precise`
        redoes an ill-conditioned problem by QR if it is small, as Anderson's raw histories often need.
        """
        count = len(self)
        if not count:
            return np.ones(1)
        self._check(None, f)
        norms = np.array([*self.norms, self.norm(f) if norm is None else norm])
        start = count - int(np.argmin(norms[::-1]))
        stale = [*np.flatnonzero(np.isnan(self._gram.diagonal())), count - 1]
        products, squares = self._products(f, stale, start)
        products = np.diff(products.real if self._real else products, axis=1)

        gram = np.pad(self._gram, (0, 1)).astype(np.result_type(products, self._gram))
        gram[stale] = products[:-1]
        gram[:, stale] = products[:-1].conj().T
        gram[stale, stale] = squares
        self._gram = gram[:-1, :-1]

        sizes = norms[1:] + norms[:-1]
        steps, accurate = least_squares.from_gram(gram, -products[-1].conj(), sizes)
        if precise and not (accurate or self._inner or self._real) and f.size * count**2 <= QR_WORK:
            residuals = np.array([*(self.f(i) for i in range(count)), f])
            steps = least_squares.from_vectors(np.diff(residuals, axis=0), -residuals[start], sizes)
        weights = -np.diff(steps, prepend=0, append=0)
        weights[start] += 1
        return weights

    def mix(
        self,
        weights: np.ndarray,
        x: np.ndarray,
        f: np.ndarray,
        *,
        keep_trial: bool = False,
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums of the stored pairs and the trial pair (x, f).

        `keep_trial` appends the trial pair in the same pass, which makes this Anderson's step. The
        mixed payload is written to `out`, which may be x itself, if that can take it.
        """
        mixed_x = output(out, x.size, _common_type(x, self._x, weights))
        mixed_f = np.empty(f.size, _common_type(f, self._f, weights))
        self._sweep(weights, (x, f), (mixed_x, mixed_f), "trial" if keep_trial else None)
        return mixed_x, mixed_f

    def compress(
        self, weights: np.ndarray, x: np.ndarray, f: np.ndarray, *, out: np.ndarray | None = None
    ) -> np.ndarray:
        """CROP's step: append the mixed pair, and return its payload as `mix` does."""
        mixed_x = output(out, x.size, _common_type(x, self._x, weights))
        self._sweep(weights, (x, f), (mixed_x, None), "mixed")
        return mixed_x

    def push(self, x: np.ndarray, f: np.ndarray) -> None:
        """Append a pair, in place of the oldest if the history is full."""
        self._check(x, f)
        norm = self.norm(f)
        row = self._make_room(x, f)
        if row is not None:
            self._x[row] = np.asarray(x, self._x.dtype)
            self._f[row] = np.asarray(f, self._f.dtype)
            self._append(row, norm)

    def drop(self, index: int) -> None:
        index = range(len(self))[index]
        if len(self) > 1:
            gone = min(index, len(self) - 2)
            self._gram = np.delete(np.delete(self._gram, gone, 0), gone, 1)
            if 0 < index < len(self) - 1:  # its neighbours now make a new difference
                self._gram[index - 1, index - 1] = np.nan
        del self._rows[index], self.norms[index]

    def keep_newest(self, count: int) -> None:
        while len(self) > count:
            self.drop(0)

    def _check(self, x: np.ndarray | None, f: np.ndarray) -> None:
        for vector, store in ((x, self._x), (f, self._f)):
            if vector is not None and store is not None and vector.shape != store.shape[1:]:
                raise ValueError(
                    f"a vector of shape {vector.shape} cannot join a history of {store.shape[1:]}"
                )

    def _sweep(
        self,
        weights: np.ndarray,
        trial: tuple[np.ndarray, np.ndarray],
        outputs: tuple[np.ndarray, np.ndarray | None],
        keep: Literal["trial", "mixed"] | None,
    ) -> None:
        """Mix block by block, so that the new pair can take the row of the oldest as that is read."""
        self._check(*trial)
        spread = np.zeros(self._written, weights.dtype)
        spread[self._rows] = weights[:-1]
        row = self._make_room(*trial, weights) if keep else None
        square = 0.0
        for store, vector, out in zip((self._x, self._f), trial, outputs, strict=True):
            dtype = _common_type(vector, store, weights)
            old, new = np.zeros((2, min(self._block, vector.size)), dtype)
            for part in parts(vector.size, self._block):
                kept = vector[part].astype(dtype, copy=False)
                if spread.size:
                    np.matmul(spread, store[: spread.size, part], out=old[: kept.size])
                if row is not None and keep == "trial":
                    store[row, part] = kept
                    square += np.vdot(kept, kept).real if store is self._f else 0
                block = np.multiply(weights[-1], kept, out=new[: kept.size] if out is None else out[part])
                block += old[: kept.size]
                if row is not None and keep == "mixed":
                    store[row, part] = block
                    square += np.vdot(block, block).real if store is self._f else 0
        if row is not None:
            self._append(row, float(np.sqrt(square)) if self._inner is None else self.norm(self._f[row]))

    def _products(self, f: np.ndarray, stale: list[int], start: int) -> tuple[np.ndarray, np.ndarray]:
        """Products of the `stale` differences and of residual `start` with every residual, and the
        squared norms of those differences."""
        dtype = _common_type(f, self._f)
        if self._inner is not None:
            vectors = [*(self.f(i) for i in range(len(self))), f]
            rows, lengths = [], []
            for i in stale:
                difference = vectors[i + 1] - vectors[i]
                rows.append([self._inner(difference, vector) for vector in vectors])
                lengths.append(abs(self._inner(difference, difference)))
            rows.append([self._inner(vectors[start], vector) for vector in vectors])
            return np.array(rows), np.array(lengths)

        products = np.zeros((len(stale) + 1, self._written + 1), dtype)
        squares = np.zeros(len(stale))
        for part in parts(f.size, self._block):
            stored = self._f[: self._written, part]
            vectors = [*(stored[row] for row in self._rows), f[part]]
            probes = [*(vectors[i + 1] - vectors[i] for i in stale), vectors[start]]
            for k, probe in enumerate(probes):
                products[k, :-1] += stored @ probe.conj()
                products[k, -1] += np.vdot(probe, vectors[-1])
            squares += [np.vdot(probe, probe).real for probe in probes[:-1]]
        return products[:, [*self._rows, -1]], squares

    def _make_room(self, x: np.ndarray, f: np.ndarray, weights: np.ndarray | None = None) -> int | None:
        """The row for a new pair, with the stores grown or made complex as it needs."""
        if self.depth is not None:
            self.keep_newest(max(self.depth - 1, 0))
            if self.depth == 0:
                return None
        row = min(set(range(self._written + 1)).difference(self._rows))
        rows = 0 if self._x is None else self._x.shape[0]
        if row == rows:
            rows = max(2 * rows, FIRST_ROWS)
            rows = rows if self.depth is None else min(rows, self.depth)
        self._x = self._fitted(self._x, rows, x.size, _common_type(x, self._x, weights))
        self._f = self._fitted(self._f, rows, f.size, _common_type(f, self._f, weights))
        return row

    def _fitted(self, store: Any, rows: int, size: int, dtype: np.dtype) -> Any:
        if store is not None and store.shape[0] == rows and store.dtype == dtype:
            return store
        grown = self._allocate((rows, size), dtype)
        if self._written:
            for part in parts(size, self._block):
                grown[: self._written, part] = np.asarray(store[: self._written, part], dtype)
        return grown

    def _append(self, row: int, norm: float) -> None:
        if self._rows:
            self._gram = np.pad(self._gram, (0, 1))
            self._gram[-1, -1] = np.nan
        self._rows.append(row)
        self.norms.append(norm)
        self._written = max(self._written, row + 1)


def parts(size: int, block: int = BLOCK) -> Iterator[slice]:
    return (slice(start, start + block) for start in range(0, size, block))


def output(out: np.ndarray | None, size: int, dtype: np.dtype) -> np.ndarray:
    """`out` if a result of this type can be written to it, else a new vector."""
    return out if out is not None and out.dtype == dtype and out.flags.writeable else np.empty(size, dtype)


def _common_type(*arrays: Any) -> np.dtype:
    return np.result_type(float, *(array.dtype for array in arrays if array is not None))

"""Dense designs, held one column after another."""

from collections.abc import Sequence

import numpy as np

from ..compiled import Array, brief, kernel, prefetch
from ..parallel import share, spans
from .matrix import Matrix
from .sketch import Sketch

PIECE = 1 << 20  # elements in one thread's piece of a pass over the matrix
SCRATCH = 1 << 18  # elements in a temporary block, so that it stays in cache
SMALL = 1 << 14  # elements
RUN = 1024  # rows of a few dozen columns that stay in cache
SMALLEST_LEVEL = 1e-100  # The sketch divides by the levels and squares the result, which must not overflow.


class Dense(Matrix):
    def __init__(self, values: Array, shift: Array) -> None:
        self.values = values
        self.shift = shift
        self.p, self.n = values.shape
        self.plain_moments: tuple[Array, Array] | None = None
        self.sketch: Sketch | None = None

    @classmethod
    def copy_of(cls, blocks: Sequence[Array], n: int, center: bool) -> "Dense":
        """Set blocks of columns side by side, finding their moments while they are in cache."""
        p = sum(block.shape[1] for block in blocks)
        values = _aligned(p, n)
        shift = np.zeros(p)
        sums = np.empty(p)
        squares = np.empty(p)
        sketch = Sketch(p, n) if p >= 1000 and n * p >= 2 * PIECE else None  # smaller designs stay in cache
        sources = []
        targets = []
        done = 0
        for block in blocks:
            for span in spans(block.shape[1], max(SCRATCH // max(n, 1), 8)):
                sources.append(block[:, span].T)
                targets.append(slice(done + span.start, done + span.stop))
            done += block.shape[1]

        def copy(k: int) -> None:
            source = sources[k]
            at = targets[k]
            by_row = source.strides[0] < source.strides[1]
            for span in spans(n, 256 if by_row else n):  # transposing is fast only in tiles
                values[at, span] = source[:, span]
            _center(values[at], center, shift[at], sums[at], squares[at])
            if sketch:
                sketch.fill(values, at)

        share(copy, range(len(sources)))
        matrix = cls(values, shift)
        matrix.plain_moments = (sums, squares)
        matrix.sketch = sketch
        return matrix

    @property
    def is_small(self) -> bool:
        """Whether copying columns for NumPy costs less than setting up a kernel, or compiling one."""
        return self.values.size <= SMALL

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def combine(self, index: Array, coefs: Array) -> Array:
        if self.is_small:
            return np.asarray(coefs @ self.values[index])
        out = np.zeros((len(coefs), self.n))
        coefs = np.ascontiguousarray(coefs)
        if coefs.size * self.n < 4 * PIECE:
            add_columns(self.values, index, coefs, out, 0, self.n, index.copy())
        else:
            pieces = spans(self.n, max(512, PIECE // coefs.size))
            share(lambda at: add_columns(self.values, index, coefs, out, at.start, at.stop, index.copy()), pieces)
        return out

    def inner(self, vectors: Array, index: Array | None = None) -> Array:
        if self.is_small:
            return np.asarray(vectors @ (self.values if index is None else self.values[index]).T)
        index = np.arange(self.p) if index is None else index
        if len(vectors) != 1:
            return self._inner_many(vectors, index)
        vector = np.ascontiguousarray(vectors[0])
        out = np.empty((1, len(index)))
        if len(index) * self.n < 4 * PIECE:
            inner_products(self.values, index, vector, out[0])
        else:
            pieces = spans(len(index), max(4, PIECE // self.n))
            share(lambda at: inner_products(self.values, index[at], vector, out[0, at]), pieces)
        return out

    def screened_inner(self, vectors: Array, limit: Array, levels: Array) -> Array:
        if not self.sketch or levels.min() < SMALLEST_LEVEL or not limit.any():
            return self.inner(vectors)
        out, doubtful = self.sketch.inner(vectors, limit, levels)
        columns = np.flatnonzero(doubtful)
        if len(columns) > self.p / 3:
            return self.inner(vectors)
        out[:, columns] = self.inner(vectors, columns)
        return out

    def _inner_many(self, vectors: Array, index: Array) -> Array:
        out = np.zeros((len(vectors), len(index)))
        vectors = np.ascontiguousarray(vectors)
        pieces = spans(len(index), max(16, PIECE // self.n))
        share(lambda at: add_products(self.values, index, vectors, 0, at.start, at.stop, len(index), out), pieces)
        return out

    def cross(self, rows: Array, columns: Array, weights: Array) -> Array:
        if self.is_small:
            return np.asarray((self.values[rows] * weights) @ self.values[columns].T)
        # When a working set grows, the rows are the last of the columns, and symmetry halves their square.
        first = len(columns) - len(rows)
        use_symmetry = len(rows) > 32 and first >= 0 and (rows == columns[first:]).all()
        if not use_symmetry:
            first = len(columns)
        out = np.zeros((len(rows), len(columns)))

        def product(at: slice) -> None:
            for run in spans(self.n, 4 * RUN):
                weighted = self.values[rows[at], run]
                weighted *= weights[run]
                add_products(self.values, columns, weighted, run.start, 0, len(columns), first + at.start, out[at])

        rows_in_piece = max(32, 8 * PIECE // (self.n * len(columns) + 1))
        share(product, spans(len(rows), rows_in_piece)[::-1])  # The last pieces are the most work, so they go first.
        if use_symmetry:
            _mirror(out, first)
        return out

    def crosses(self, rows: Array, columns: Array, weights: Array) -> Array:
        if len(weights) * len(rows) * self.n > SCRATCH:
            return super().crosses(rows, columns, weights)
        weighted = (weights[:, None] * self.values[rows]).reshape(-1, self.n)  # Small ones are quickest as one product.
        return self.inner(weighted, columns).reshape(len(weights), len(rows), len(columns))

    def block(self, rows: Array, index: Array, factor: Array | None = None, out: Array | None = None) -> Array:
        """Some rows of some columns, each row times its factor."""
        out = np.empty((len(index), len(rows))) if out is None else out
        _gather(self.values, index, rows, np.ones(len(rows)) if factor is None else factor[rows], out)
        return out

    def moments(self, weights: Array) -> tuple[Array, Array]:
        if self.plain_moments and weights.min() == weights.max():
            return self.plain_moments[0] * weights[0], self.plain_moments[1] * weights[0]
        sums = np.empty(self.p)
        squares = np.empty(self.p)
        share(lambda at: _moments(self.values[at], weights, sums[at], squares[at]), spans(self.p, PIECE // self.n))
        return sums, squares

    def columns(self, index: Array) -> Array:
        return self.values[index]

    def clear(self, index: Array) -> None:
        self.values[index] = 0
        if self.plain_moments:
            for moment in self.plain_moments:
                moment[index] = 0
        if self.sketch:
            for j in index.tolist():
                self.sketch.fill(self.values, slice(j, j + 1))

    def take(self, rows: Array, index: Array | None = None) -> "Dense":
        index = np.arange(self.p) if index is None else index
        return Dense(self.block(rows, index), self.shift[index])


def _aligned(p: int, n: int) -> Array:
    """An empty array that begins on a cache line, so that fewer vector loads straddle two."""
    room = np.empty(p * n + 8)
    start = -room.ctypes.data // 8 % 8  # A cache line holds eight numbers of eight bytes.
    return room[start : start + p * n].reshape(p, n)


@brief
def _mirror(out: Array, first: int) -> None:
    for a in range(len(out)):
        for b in range(a):
            out[b, first + a] = out[a, first + b]


@kernel
def _center(values: Array, center: bool, shift: Array, sums: Array, squares: Array) -> None:
    n = values.shape[1]
    for j in range(len(values)):
        x = values[j]
        mean = total = square = 0.0
        if center:
            for i in range(n):
                mean += x[i]
            mean /= n
        for i in range(n):
            x[i] -= mean
        for i in range(n):
            total += x[i]
            square += x[i] * x[i]
        shift[j] = mean
        sums[j] = total
        squares[j] = square


@kernel
def _moments(values: Array, weights: Array, sums: Array, squares: Array) -> None:
    for j in range(len(values)):
        x = values[j]
        total = square = 0.0
        for i in range(len(x)):
            total += weights[i] * x[i]
            square += weights[i] * x[i] * x[i]
        sums[j] = total
        squares[j] = square


@kernel
def _gather(values: Array, index: Array, rows: Array, factor: Array, out: Array) -> None:
    for a in range(len(index)):
        x = values[index[a]]
        target = out[a]
        for i in range(len(rows)):
            target[i] = x[np.uint64(rows[i])] * factor[i]  # unsigned, to skip the test for negative indices


@kernel
def add_columns(values: Array, index: Array, coefs: Array, out: Array, low: int, high: int, live: Array) -> None:
    """Add up the columns with nonzero coefficients, four at a time."""
    for k in range(len(coefs)):
        c, total, count = coefs[k], out[k][low:high], 0
        for a in range(len(index)):
            live[count] = a
            count += c[a] != 0
        for s in range(0, count, 4):
            last = count - 1
            a0, a1, a2, a3 = live[s], live[min(s + 1, last)], live[min(s + 2, last)], live[min(s + 3, last)]
            c0, c1, c2, c3 = c[a0], c[a1] * (s < last), c[a2] * (s + 1 < last), c[a3] * (s + 2 < last)
            x0, x1 = values[index[a0]][low:high], values[index[a1]][low:high]
            x2, x3 = values[index[a2]][low:high], values[index[a3]][low:high]
            for i in range(high - low):
                total[i] += c0 * x0[i] + c1 * x1[i] + c2 * x2[i] + c3 * x3[i]


@kernel
def inner_products(values: Array, index: Array, vector: Array, out: Array) -> None:
    """Inner products with four columns at a time, which keeps more loads in flight."""
    last = len(index) - 1
    for a0 in range(0, len(index), 4):
        a1, a2, a3 = min(a0 + 1, last), min(a0 + 2, last), min(a0 + 3, last)
        x0, x1, x2, x3 = values[index[a0]], values[index[a1]], values[index[a2]], values[index[a3]]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(vector)):
            s0 += x0[i] * vector[i]
            s1 += x1[i] * vector[i]
            s2 += x2[i] * vector[i]
            s3 += x3[i] * vector[i]
        out[a0], out[a1], out[a2], out[a3] = s0, s1, s2, s3


@kernel
def add_products(
    values: Array, index: Array, vectors: Array, row: int, low: int, high: int, diagonal: int, out: Array
) -> None:
    """Add the products of vectors, which begin at `row`, with columns index[low:high].

    Vector k may skip the columns after diagonal + k. Four columns meet four vectors in registers;
    BLAS would first copy them, which costs more than a thin product does.
    """
    n, top = vectors.shape[1], len(vectors) - 1
    for start in range(0, n, RUN):
        stop = min(start + RUN, n)
        for a in range(low, min(high, diagonal + top + 1), 4):
            x0, x1 = values[index[a]][row + start :], values[index[min(a + 1, high - 1)]][row + start :]
            x2 = values[index[min(a + 2, high - 1)]][row + start :]
            x3 = values[index[min(a + 3, high - 1)]][row + start :]
            for ahead in range(a + 4, min(a + 8, high)):  # a short column is over before the processor sees it coming
                for i in range(start, min(stop, start + 256), 8):
                    prefetch(values[index[ahead]], row + i)
            for k in range(max(a - diagonal, 0) // 4 * 4, top + 1, 4):
                v0, v1 = vectors[k][start:], vectors[min(k + 1, top)][start:]
                v2, v3 = vectors[min(k + 2, top)][start:], vectors[min(k + 3, top)][start:]
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = 0.0
                for i in range(stop - start):
                    a0, a1, a2, a3 = a0 + v0[i] * x0[i], a1 + v0[i] * x1[i], a2 + v0[i] * x2[i], a3 + v0[i] * x3[i]
                    b0, b1, b2, b3 = b0 + v1[i] * x0[i], b1 + v1[i] * x1[i], b2 + v1[i] * x2[i], b3 + v1[i] * x3[i]
                    c0, c1, c2, c3 = c0 + v2[i] * x0[i], c1 + v2[i] * x1[i], c2 + v2[i] * x2[i], c3 + v2[i] * x3[i]
                    d0, d1, d2, d3 = d0 + v3[i] * x0[i], d1 + v3[i] * x1[i], d2 + v3[i] * x2[i], d3 + v3[i] * x3[i]
                sums = (a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3)
                for s in range(16):
                    if k + s // 4 <= top and a + s % 4 < high:
                        out[k + s // 4, a + s % 4] += sums[s]

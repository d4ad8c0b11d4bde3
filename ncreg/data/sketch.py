"""A copy of a dense design in one byte an entry, to rule columns out cheaply and rigorously.

Checking a stage means showing that no excluded column's gradient is too large. Nearly all are far
from it, so eight bits and a bound on their error settle the matter at an eighth of the traffic.
"""

import numpy as np

from ..compiled import LANES, Array, integer_dots, kernel
from ..parallel import share, spans

LEVELS = 4095  # for the vectors; with 127 for the design, RUN products fit in 32 bits
RUN = 4096

TINY = 1e-300  # This keeps a step positive when a vector is all zeros.


class Sketch:
    def __init__(self, p: int, n: int) -> None:
        self.bytes = np.zeros((p, n + -n % LANES), np.int8)
        self.step = np.empty(p)
        self.error = np.empty(p)
        self.norm = np.empty(p)
        self.pieces = spans(p, (1 << 21) // n)

    def fill(self, values: Array, at: slice) -> None:
        """Take in some columns, best while they are still in cache."""
        _round(values[at], values[at].view(np.int64), self.bytes[at], self.step[at], self.error[at], self.norm[at])

    def inner(self, vectors: Array, limit: Array, levels: Array) -> tuple[Array, Array]:
        """Nearly vectors @ X; and the columns j where row k of the exact product might exceed levels[k]·limit[j]."""
        # Along a smooth stretch of the path, a few directions span all the vectors but for a small remainder.
        scaled = vectors / levels[:, None]
        sizes, axes = np.linalg.eigh(scaled @ scaled.T)
        some = slice(None, None, len(limit) // 100 + 1)
        margins = np.sort(limit[some] / self.norm[some])
        allowed = 0.1 * margins[len(margins) // 2]
        # Entry k is the largest squared remainder of any vector, if the k + 1 least directions are dropped.
        remainders = np.cumsum(sizes * axes**2, axis=1).max(axis=0)
        rank = max(int((remainders > allowed**2).sum()), 1)
        axes = axes[:, ::-1][:, : rank + -rank % 4]
        basis = axes.T @ scaled
        step = np.abs(basis).max(axis=1) / LEVELS + TINY
        rank, n = basis.shape
        coarse = np.zeros((rank + -rank % 4, self.bytes.shape[1]), np.int16)
        products = np.zeros((rank, len(limit)))
        coarse[:rank, :n] = np.rint(basis / step[:, None])
        share(lambda at: _inner(self.bytes, self.step, coarse, at.start, at.stop, products), self.pieces)
        mixture = levels[:, None] * axes * step
        lost = mixture @ coarse[:rank, :n].astype(float)
        lost -= vectors
        size = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        error = np.sqrt(np.einsum("ij,ij->i", lost, lost))
        out = mixture @ products
        doubtful = np.zeros(len(limit), bool)
        _doubt(out, self.error, self.norm, limit, error, size, levels, doubtful)
        return out, doubtful


@kernel
def _round(values: Array, bits: Array, out: Array, step: Array, error: Array, norm: Array) -> None:
    for j in range(len(values)):
        x = values[j]
        small = out[j]
        largest = 0
        for i in range(len(x)):  # sizes are ordered as their bits are, and a maximum of integers vectorises
            largest = max(largest, bits[j, i] & 0x7FFFFFFFFFFFFFFF)
        unit = np.int64(largest).view(np.float64) / 127 + 1e-300
        scale = 1 / unit
        lost = 0.0
        kept = 0.0
        for i in range(len(x)):
            rounded = np.rint(x[i] * scale)
            small[i] = np.int32(rounded)
            lost += (x[i] * scale - rounded) * (x[i] * scale - rounded)
            kept += rounded * rounded
        step[j] = unit
        error[j] = unit * (np.sqrt(lost) + 1e-9)
        norm[j] = unit * np.sqrt(kept) + 1e-150


@kernel
def _inner(X: Array, step: Array, V: Array, low: int, high: int, out: Array) -> None:
    for j in range(low, high):
        for first in range(0, X.shape[1], RUN):
            for k in range(0, len(V), 4):
                x = X[j, first : first + RUN]
                sums = integer_dots(x, V[k, first:], V[k + 1, first:], V[k + 2, first:], V[k + 3, first:])
                for i in range(min(4, len(out) - k)):
                    out[k + i, j] += sums[i] * step[j]


@kernel
def _doubt(
    near: Array, x_error: Array, x_norm: Array, limit: Array, v_error: Array, v_norm: Array, levels: Array, out: Array
) -> None:
    """Cauchy and Schwarz's inequality, applied to what each factor lost."""
    for k in range(len(near)):
        for j in range(len(out)):
            out[j] |= not abs(near[k, j]) + x_error[j] * v_norm[k] + x_norm[j] * v_error[k] < levels[k] * limit[j]

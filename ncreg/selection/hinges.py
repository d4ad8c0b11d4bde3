"""The hinges from which curves and pairs are made. They depend on the predictors alone, and not on the response."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..data.dense import Dense
from ..data.factors import NUMBER, Factored
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.sparse import Sparse
from ..errors import DataError
from ..parallel import spans

KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as quantiles
MORE_KNOTS = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)
MANY_ROWS = 2000  # With this many, a curve can afford the further knots.
FEWEST_ROWS = 10  # on the sloping side of a hinge, and where a pair's product is not zero
TRIMMED = 0.01  # In a pair, a column is held constant in this share of the rows at each end.
DIGITS = 13  # Taking a shift off a column and putting it back leaves this many digits as they were.
MOST_DIGITS = 140  # of a number, before or after the point, whose square is in no danger
BLOCK_ENTRIES = 1 << 20

# What a column pays beyond the penalty on its variables, as a multiple of λ. docs/benchmarks.md gives the evidence.
BEND = 0.6
PAIR = 1.5
LEVERAGE = 4.0  # times the largest share of its variance that any one row holds
MANY_COLUMNS = (
    50  # Among more, the best straight column of noise is nearly as good as the best bend, so bends pay less.
)


class Hinges(NamedTuple):
    """Hinge k is the design's `column[k]`, held between `low[k]` and `high[k]`, less `origin[k]`."""

    column: Array
    low: Array
    high: Array
    origin: Array

    @classmethod
    def of(cls, rows: list[tuple[int, float, float, float]]) -> "Hinges":
        column, low, high, origin = np.array(rows, float).reshape(-1, 4).T.copy()
        return cls(column.astype(np.int64), low, high, origin)

    def at(self, chosen: Array | slice) -> "Hinges":
        return Hinges(*(values[chosen] for values in self))

    @property
    def is_one_sided(self) -> Array:
        """Marks those that are zero on one side of their origin. The others are whole columns, centred."""
        return np.asarray((self.origin == self.low) | (self.origin == self.high))

    def values(self, X: Matrix) -> Array:
        """With a row for each hinge."""
        values = X.columns(self.column) + X.shift[self.column, None]
        origin = self.origin[:, None]
        np.clip(values, self.low[:, None], self.high[:, None], out=values)
        values -= origin
        largest = np.maximum(np.abs(self.low), np.abs(self.high)) + np.abs(X.shift[self.column])
        values[np.abs(values) < 10.0 ** (1 - DIGITS) * largest[:, None]] = 0  # These rows are at the origin.
        return np.asarray(values)


class Distribution(NamedTuple):
    """The distinct values of a column in order, and how many observations there are up to and with each."""

    values: Array
    up_to: Array

    def places(self, shares: Array) -> Array:
        """Of the quantiles, among the values."""
        return np.asarray(self.up_to.searchsorted(shares * self.up_to[-1] * (1 + 1e-12)))


def observations(sample: Sample) -> Array:
    """How many observations each row stands for."""
    return np.asarray(sample.trials * sample.frequency * (sample.weights > 0))


def _distributions(sample: Sample, columns: Array) -> Iterator[tuple[int, Distribution]]:
    counts = observations(sample)
    for span in spans(len(columns), BLOCK_ENTRIES // sample.X.n):
        for j, column in zip(columns[span].tolist(), sample.X.original(columns[span]).T, strict=True):
            size = max(np.abs(column).max(), 1e-200)
            rounded = column.round(DIGITS - int(np.ceil(np.log10(size)))) + 0.0  # Adding zero removes a sign from it.
            values, place = np.unique(rounded[counts > 0], return_inverse=True)
            yield j, Distribution(values, np.bincount(place, counts[counts > 0]).cumsum())


def bends(sample: Sample, columns: Array) -> Hinges:
    """At each knot of each column, a hinge that rises after it and one that rises up to it."""
    total = observations(sample).sum()
    shares = np.array(KNOTS + MORE_KNOTS if total >= MANY_ROWS else KNOTS)
    found = []
    for j, (values, up_to) in _distributions(sample, columns):
        places = Distribution(values, up_to).places(shares)
        knots = np.unique(places.clip(1, len(values) - 2)).tolist() if len(values) > 2 else []
        found += [(j, values[k], values[-1], values[k]) for k in knots if total - up_to[k] >= FEWEST_ROWS]
        found += [(j, values[0], values[k], values[k]) for k in knots if up_to[k - 1] >= FEWEST_ROWS]
    return Hinges.of(found)


def sides(sample: Sample, columns: Array) -> Hinges:
    """What a pair may multiply: each column centred, and its parts above and below its median."""
    found = []
    for j, distribution in _distributions(sample, columns):
        values, up_to = distribution
        if len(values) < 2:
            continue
        trimmed = max(TRIMMED, 1.5 / up_to[-1])  # At least one row is trimmed.
        low, median, high = values[distribution.places(np.array([trimmed, 0.5, 1 - trimmed + 0.5 / up_to[-1]]))]
        if low == high:
            low, high = values[[0, -1]]
        mean = np.average(values.clip(low, high), weights=np.diff(up_to, prepend=0))
        found.append((j, low, high, mean))
        if low < median < high:
            found += [(j, median, high, median), (j, low, median, median)]
        else:  # For an indicator, these are the rows that have it and those that lack it.
            found += [(j, low, high, low), (j, low, high, high)]
    return Hinges.of(found)


def with_products(sample: Sample, parts: list[Hinges], memory: float) -> tuple[Sample, Array]:
    """Add a column for each hinge, or each product of two. Also return what each pays beyond its variables."""
    X = sample.X
    count = len(parts[0].column)
    size = 2 * (X.nbytes + FLOAT_BYTES * X.n * count)  # It is copied once.
    require_memory(size, memory, f"A design of {X.n:,} × {X.p + count:,}, with its curves and pairs,")
    digits = sum(np.log10(part.high - part.low) for part in parts)
    if len(parts) == 2 and (np.abs(digits) > MOST_DIGITS).any():
        raise DataError("The product of two predictors is too large or too small to square. Change their units.")
    added = np.ones((count, X.n))
    leverage = np.empty(count)
    for span in spans(count, BLOCK_ENTRIES // X.n):
        for part in parts:
            added[span] *= part.at(span).values(X)
        leverage[span] = _leverage(added[span], sample)
    if len(parts) == 2:
        surcharge = PAIR + LEVERAGE * leverage
    else:
        surcharge = (BEND + LEVERAGE * leverage) * np.log(MANY_COLUMNS) / np.log(max(X.p, MANY_COLUMNS))
    return replace(sample, X=joined(X, added)), surcharge


def _leverage(columns: Array, sample: Sample) -> Array:
    """For each column, the largest share of its variance that one observation holds."""
    weights = sample.weights / sample.weights.sum()
    shares = (columns - (columns @ weights)[:, None]) ** 2 * weights
    variance = shares.sum(axis=1)
    largest = (shares / (sample.trials * sample.frequency)).max(axis=1)
    return np.asarray(largest / np.where(variance > 0, variance, 1.0))


def joined(X: Matrix, added: Array) -> Matrix:
    """The old columns keep their shift. The new ones have none, so they must not lie far from zero."""
    if isinstance(X, Factored):
        numbers = joined(X.numbers, added)
        assert isinstance(numbers, Dense)
        codes = np.where(X.codes == X.p, np.uint32(X.p + len(added)), X.codes)
        return Factored(numbers, codes, np.append(X.factor, np.full(len(added), NUMBER)))
    shift = np.append(X.shift, np.zeros(len(added)))
    if isinstance(X, Sparse):
        return Sparse(sparse.csr_array(sparse.vstack([X.values, sparse.csr_array(added)])), shift)
    matrix = Dense.copy_of([X.columns(np.arange(X.p)).T, added.T], X.n, center=False)
    matrix.shift = shift
    return matrix

"""Designs with factors, in which a factor is held as one code for each row, however many levels it has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..compiled import Array, kernel
from ..parallel import checkpoint, spans
from .dense import RUN, SCRATCH, Dense
from .matrix import Matrix

NUMBER = -1  # stands for the factor of a column that belongs to none
LANES = 4
FEWEST_COLUMNS = 4  # A factor with fewer columns than this is quicker to hold as numbers.


def is_factor(block: Array | sparse.sparray) -> bool:
    """Whether a block of columns is worth holding as codes: it has at most a single one in a row, and else zeros."""
    if not isinstance(block, sparse.csr_array) or block.shape[1] < FEWEST_COLUMNS:
        return False
    return bool(np.diff(block.indptr).max(initial=0) <= 1 and (block.data == 1).all())


class Factored(Matrix):
    """Indicator columns are not shifted, and the losses centre them implicitly. The other columns are dense."""

    def __init__(self, numbers: Dense, codes: Array, factor: Array) -> None:
        """`factor` gives each column's factor, or NUMBER. `numbers` holds the columns of the second kind, in order.

        Row f of `codes` gives the column in which factor f has its one, for each row. A code of p means none.
        """
        self.numbers = numbers
        self.codes = codes
        self.factor = factor
        self.n = numbers.n
        self.p = len(factor)
        self.is_number = factor == NUMBER
        self.place = np.cumsum(self.is_number) - 1  # of a column among the numbers
        self.shift = np.zeros(self.p)
        self.shift[self.is_number] = numbers.shift

    @classmethod
    def copy_of(cls, blocks: Sequence[Any], n: int, center: bool) -> "Factored":
        """Set blocks of columns, dense or sparse, side by side."""
        p = sum(block.shape[1] for block in blocks)
        is_coded = [is_factor(block) for block in blocks]
        codes = np.full((sum(is_coded), n), p, np.uint32)
        factor = np.full(p, NUMBER)
        numbers: list[Array] = []
        first = 0
        for k, block in enumerate(blocks):
            if is_coded[k]:
                f = k - len(numbers)
                codes[f, np.diff(block.indptr) > 0] = block.indices + first
                factor[first : first + block.shape[1]] = f
            else:
                numbers.append(block.toarray() if sparse.issparse(block) else block)
            first += block.shape[1]
        return cls(Dense.copy_of(numbers, n, center), codes, factor)

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + self.codes.nbytes

    def _factors(self, index: Array) -> Array:
        """The factors that have any of these columns."""
        return np.bincount(self.factor[index] - NUMBER)[1:].nonzero()[0]

    def _positions(self, index: Array) -> Array:
        """For each code, the position of its column in `index`, or len(index) if it is not there."""
        positions = np.full(self.p + 1, len(index), np.uint32)
        positions[index] = np.arange(len(index))
        return positions

    def combine(self, index: Array, coefs: Array) -> Array:
        is_number = self.is_number[index]
        out = self.numbers.combine(self.place[index[is_number]], coefs[:, is_number])
        by_code = np.zeros((len(coefs), self.p + 1))
        by_code[:, index] = coefs
        _look_up(self.codes, self._factors(index), by_code, out)
        return out

    def inner(self, vectors: Array, index: Array | None = None) -> Array:
        index = np.arange(self.p) if index is None else index
        out = self._level_sums(vectors, index)
        is_number = self.is_number[index]
        out[:, is_number] = self.numbers.inner(vectors, self.place[index[is_number]])
        return out

    def _level_sums(self, vectors: Array, index: Array) -> Array:
        """`inner`, but with zeros for the columns of numbers."""
        by_code = np.zeros((len(vectors), self.p + 1, LANES))
        _add_up(self.codes, self._factors(index), np.ascontiguousarray(vectors), by_code)
        return np.asarray(by_code.take(index, axis=1) @ np.ones(LANES))

    def cross(self, rows: Array, columns: Array, weights: Array) -> Array:
        is_square = np.array_equal(rows, columns)
        out = self._table(rows, columns, weights, is_square)
        number_rows = np.flatnonzero(self.is_number[rows])
        number_columns = np.flatnonzero(self.is_number[columns])
        left = self.place[rows[number_rows]]
        right = self.place[columns[number_columns]]
        out[number_rows] = self._numbers_by_levels(left, columns, weights)
        out[:, number_columns] = (out[number_rows] if is_square else self._numbers_by_levels(right, rows, weights)).T
        out[np.ix_(number_rows, number_columns)] = self.numbers.cross(left, right, weights)
        return out

    def _table(self, rows: Array, columns: Array, weights: Array, is_square: bool) -> Array:
        """The total weight of each pair of levels. A square table is symmetric, which halves the work."""
        table = np.zeros((len(rows) + 1, len(columns) + 1))
        down = self._positions(rows)
        across = self._positions(columns)
        weights = np.ascontiguousarray(weights)
        others = self._factors(columns)
        for f in self._factors(rows):
            checkpoint()
            _tabulate(self.codes, f, others[others < f] if is_square else others, down, across, weights, table)
        table = table[:-1, :-1]
        if not is_square:
            return table.copy()
        table = table + table.T
        np.fill_diagonal(table, self._level_sums(weights[None], rows))
        return table

    def _numbers_by_levels(self, places: Array, index: Array, weights: Array) -> Array:
        out = np.zeros((len(places), len(index)))
        if not self.is_number[index].all():
            for span in spans(len(places), SCRATCH // self.n):
                out[span] = self._level_sums(self.numbers.columns(places[span]) * weights, index)
        return out

    def moments(self, weights: Array) -> tuple[Array, Array]:
        sums = self._level_sums(weights[None], np.arange(self.p))[0]
        squares = sums.copy()
        sums[self.is_number], squares[self.is_number] = self.numbers.moments(weights)
        return sums, squares

    def columns(self, index: Array) -> Array:
        out = np.empty((len(index), self.n))
        for column, j in zip(out, index.tolist(), strict=True):
            column[:] = self.numbers.values[self.place[j]] if self.is_number[j] else self.codes[self.factor[j]] == j
        return out

    def clear(self, index: Array) -> None:
        is_number = self.is_number[index]
        self.numbers.clear(self.place[index[is_number]])
        if not is_number.all():
            self.codes[np.isin(self.codes, index)] = self.p

    def take(self, rows: Array, index: Array | None = None) -> "Factored":
        if index is None:
            return Factored(self.numbers.take(rows), self.codes.take(rows, axis=1), self.factor)
        numbers = self.numbers.take(rows, self.place[index[self.is_number[index]]])
        return Factored(numbers, self._positions(index)[self.codes.take(rows, axis=1)], self.factor[index])


@kernel
def _look_up(codes: Array, factors: Array, by_code: Array, out: Array) -> None:
    """Add to each row of `out` the values that the same row of `by_code` gives to the codes of some factors."""
    for k in range(len(out)):
        values = by_code[k]
        for start in range(0, codes.shape[1], RUN):
            total = out[k][start : start + RUN]
            for f in factors:
                code = codes[f][start:]
                for i in range(len(total)):
                    total[i] += values[code[i]]


@kernel
def _add_up(codes: Array, factors: Array, vectors: Array, by_code: Array) -> None:
    """The transpose of `_look_up`. Rows take turns at `LANES` sums, so that a run of one level need not wait."""
    for k in range(len(vectors)):
        sums = by_code[k]
        for start in range(0, codes.shape[1], RUN):
            vector = vectors[k][start : start + RUN]
            for f in factors:
                code = codes[f][start:]
                for i in range(len(vector)):
                    sums[code[i], np.uint64(i % LANES)] += vector[i]


@kernel
def _tabulate(codes: Array, f: int, others: Array, down: Array, across: Array, weights: Array, table: Array) -> None:
    """Add each row's weight to the cells for its level of factor f and its levels of the others."""
    first = codes[f]
    for other in others:
        second = codes[other]
        for i in range(len(weights)):
            table[down[first[i]], across[second[i]]] += weights[i]

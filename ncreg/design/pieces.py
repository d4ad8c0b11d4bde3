"""The kinds of piece that make up a design. Each gives a block of adjacent columns."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..formula.expressions import Expression
from .table import ArrayOrSparse, Table, as_dense
from .values import not_finite
from .variables import Variable

# The blocks of variables that have been encoded already, by the variable and whether it is reduced.
EncodedVariables = dict[tuple[Variable, bool], ArrayOrSparse]


@dataclass(frozen=True)
class PlainColumns:
    """A run of numeric columns that enter the design as they are, and so can be copied as one block."""

    names: list[str]

    @property
    def terms(self) -> list[str]:
        return self.names

    def sources(self, chosen: Array) -> list[str]:
        """The columns of the data that the chosen columns of this piece are made from."""
        return [self.names[j] for j in chosen]

    @property
    def variables(self) -> list[Variable]:
        return []

    def encode(
        self, table: Table, cache: EncodedVariables, chosen: Array | None = None, average_unseen: bool = False
    ) -> ArrayOrSparse:
        names = self.names if chosen is None else self.sources(chosen)
        if table.not_numbers.isdisjoint(names):
            return table.block(names)
        # New rows may hold numbers as objects. A Variable converts those, and says what is wrong with anything else.
        variables = [Variable(Expression.column(name)) for name in names]
        return np.hstack([variable.encode(table, reduced=False) for variable in variables])


@dataclass(frozen=True)
class TermColumns:
    """Columns of one term, which are all the products of one column from each of its variables."""

    term: str
    parts: list[tuple[Variable, bool]]  # Each variable, and whether it leaves out a reference level.
    names: list[str]

    @property
    def terms(self) -> list[str]:
        return [self.term] * len(self.names)

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self.parts]

    def sources(self, chosen: Array) -> list[str]:
        """The columns of the data that this piece is made from. All are needed, whichever columns are chosen."""
        return [name for variable in self.variables for name in variable.expression.columns]

    def encode(
        self, table: Table, cache: EncodedVariables, chosen: Array | None = None, average_unseen: bool = False
    ) -> ArrayOrSparse:
        """Pieces that share a `cache` encode each variable only once."""
        for variable, reduced in self.parts:
            if (variable, reduced) not in cache:
                cache[variable, reduced] = variable.encode(table, reduced, average_unseen)
        block = functools.reduce(_interact, [cache[part] for part in self.parts])
        return block if chosen is None else block[:, chosen]


@dataclass(frozen=True)
class Ramps:
    """Ramp k is the source's `column[k]`, held between `low[k]` and `high[k]`, less `origin[k]`."""

    source: PlainColumns | TermColumns  # one term as the user wrote it
    column: Array
    low: Array
    high: Array
    origin: Array

    @property
    def numbers(self) -> tuple[Array, ...]:
        return self.column, self.low, self.high, self.origin

    def encode(self, table: Table, cache: EncodedVariables, chosen: Array | slice, average_unseen: bool) -> Array:
        needed, place = np.unique(self.column[chosen], return_inverse=True)
        values = as_dense(self.source.encode(table, cache, needed, average_unseen))
        for row, j in np.argwhere(np.isinf(values)):  # A ramp would hide it.
            raise not_finite(self.source.names[needed[j]], values[row, j], table.index[row])
        return np.asarray(np.clip(values[:, place], self.low[chosen], self.high[chosen]) - self.origin[chosen])


@dataclass(frozen=True)
class RampColumns:
    """The bends of a curve, which have one part, or a pair, whose column k is the product of ramp k of two parts."""

    term: str
    parts: list[Ramps]
    names: list[str]

    @property
    def terms(self) -> list[str]:
        return [self.term] * len(self.names)

    @property
    def variables(self) -> list[Variable]:
        return [variable for part in self.parts for variable in part.source.variables]

    def sources(self, chosen: Array) -> list[str]:
        return [name for part in self.parts for name in part.source.sources(part.column[:1])]

    @property
    def independent(self) -> Array:
        """Marks one bend for each knot. With the straight column, they are a basis of the linear spline."""
        marks = np.zeros(len(self.names), bool)
        if len(self.parts) == 1:
            marks[np.unique(self.parts[0].origin, return_index=True)[1]] = True
        return marks

    def encode(
        self, table: Table, cache: EncodedVariables, chosen: Array | None = None, average_unseen: bool = False
    ) -> ArrayOrSparse:
        columns = slice(None) if chosen is None else chosen
        ramps = [part.encode(table, cache, columns, average_unseen) for part in self.parts]
        return functools.reduce(np.multiply, ramps)


Piece = PlainColumns | TermColumns | RampColumns


def _interact(left: ArrayOrSparse, right: ArrayOrSparse) -> ArrayOrSparse:
    """Multiply each column of `left` by each column of `right`. The columns of `left` vary fastest."""
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    if not sparse.issparse(left) and not sparse.issparse(right):
        return (right[:, :, None] * left[:, None, :]).reshape(shape)
    entries = sparse.coo_array(left)
    # Row k of `partners` is the row of `right` that the k-th entry of `left` multiplies.
    partners = sparse.coo_array(sparse.csr_array(right)[entries.row])
    values = partners.data * entries.data[partners.row]
    rows = entries.row[partners.row]
    columns = partners.col.astype(np.int64) * left.shape[1] + entries.col[partners.row]
    return sparse.csr_array((values, (rows, columns)), shape)

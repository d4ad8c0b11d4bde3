"""The one encoder, which turns rows into design columns for fitting and for prediction alike."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..data.dense import Dense
from ..data.factors import Factored, is_factor
from ..data.matrix import Matrix
from ..data.sparse import Sparse
from ..errors import DataError, listing
from ..formula.size import MAX_COLUMNS
from ..formula.terms import CodedVariable, Term, VariableKey, codings
from .pieces import EncodedVariables, Piece, PlainColumns, TermColumns
from .table import ArrayOrSparse, Fills, Table, as_dense, column_of
from .values import not_finite
from .variables import Variable, require_rowwise

# A sparse entry takes 12 bytes with its index, and about three copies exist while a matrix is assembled.
SPARSE_ENTRY_BYTES = 12
ASSEMBLY_BYTES = 3 * SPARSE_ENTRY_BYTES
# Sparse arithmetic is slower for each entry, so it pays only if a row has many zeros, and they are most of the row.
MANY_ZEROS = 200
COLUMNS_PER_ENTRY = 4
MANY_INDICATORS = 1 << 19  # Fewer entries than this stay in the cache, where dense arithmetic is the quickest.


@dataclass(frozen=True)
class Encoder:
    pieces: list[Piece]
    is_sparse: bool = False
    fills: Fills | None = None  # This is None unless missing values are imputed.

    @classmethod
    def build(
        cls,
        terms: Sequence[Term],
        variables: Mapping[VariableKey, Variable],
        table: Table,
        spans_one: bool,
        rows: int,
        memory: float,
        absorbed: Term = (),
    ) -> "Encoder":
        """Lay out the terms, or refuse if a design with this many `rows` would not fit in `memory`.

        A term of one name that is not in `variables` is a plain numeric column. `spans_one` says that the model
        accounts for a constant, as with an intercept, so that even the first factor leaves out a level. It
        accounts likewise for the interaction of the `absorbed` factors, as the baselines of strata do.
        """
        require_room_for_codings(terms, variables, memory)
        coded = _coded_terms(terms, variables, spans_one, absorbed)
        names_of = functools.cache(lambda key, reduced: variables[key].names(table, reduced))

        # There may be too many columns to name, so they are counted first.
        columns = len(terms) - len(coded)
        entries = columns  # This is the greatest number of them that are not zero in one row.
        for parts in itertools.chain.from_iterable(coded.values()):
            widths = {key: len(names_of(key, reduced)) for key, reduced in parts}
            columns += math.prod(widths.values())
            entries += math.prod(width if variables[key].dense else min(width, 1) for key, width in widths.items())
        require_room(rows, columns, entries, memory)

        pieces: list[Piece] = []
        for is_plain, run in itertools.groupby(terms, lambda term: term not in coded):
            if is_plain:
                pieces.append(PlainColumns([str(name) for (name,) in run]))
                continue
            for term in run:
                label = ":".join(variables[key].expression.label for key in term)
                for parts in coded[term]:
                    names = _product_names([names_of(*part) for part in parts])
                    pieces.append(TermColumns(label, [(variables[key], reduced) for key, reduced in parts], names))
        encoder = cls(pieces, is_sparse=should_be_sparse(columns, entries), fills=table.fills)
        _check_names(encoder.names)
        return encoder

    @cached_property
    def names(self) -> list[str]:
        return [name for piece in self.pieces for name in piece.names]

    @cached_property
    def terms(self) -> list[str]:
        """The term that each column belongs to."""
        return [term for piece in self.pieces for term in piece.terms]

    def matrix(self, table: Table, center: bool, dense: bool = False) -> Matrix:
        """The whole design, for fitting. With `dense`, no columns are held sparse, though factors may be codes."""
        table = table.filled(self.fills)
        cache: EncodedVariables = {}
        blocks = [piece.encode(table, cache) for piece in self.pieces]
        X: Matrix
        if self._is_worth_coding(blocks):
            X = Factored.copy_of(blocks, len(table), center)
        elif self.is_sparse and not dense:
            joined = sparse.hstack([sparse.csc_array(block) for block in blocks], format="csc")
            X = Sparse.copy_of(joined, center)
        else:
            X = Dense.copy_of([as_dense(block) for block in blocks], len(table), center)
        require_sound(X, blocks, self.names, table.index)
        return X

    @cached_property
    def numbers_in_row(self) -> int:
        """About how many numbers a row takes if its factors are held as codes."""
        is_coded = [bool(piece.variables) and not any(part.dense for part in piece.variables) for piece in self.pieces]
        return sum(1 if coded else len(piece.names) for piece, coded in zip(self.pieces, is_coded, strict=True))

    def _is_worth_coding(self, blocks: list[ArrayOrSparse]) -> bool:
        """Whether to hold the factors as codes, and the other columns dense."""
        factors = [block for block in blocks if is_factor(block)]
        indicators = sum(block.shape[1] for block in factors)
        if self.is_sparse:
            entries = sum(1 if sparse.issparse(block) else block.shape[1] for block in blocks)
            return not should_be_sparse(len(self.names) - indicators, entries)
        return bool(factors) and indicators * factors[0].shape[0] >= MANY_INDICATORS

    def single_precision(self, table: Table) -> Array:
        """Mark the columns of the design that the table holds in single precision."""
        return np.array([name in table.singles for name in self.names], bool)

    def sources(self, index: Array) -> list[str]:
        """The columns of the data that these columns of the design are made from."""
        return [name for piece, chosen in self.by_piece(index) for name in piece.sources(chosen)]

    def compound_terms(self) -> list[Array]:
        """The columns of each term that has several numeric ones, such as a spline."""
        columns: dict[str, list[int]] = {}
        for piece, start, stop in self._extents():
            if isinstance(piece, TermColumns) and any(variable.fields for variable in piece.variables):
                columns.setdefault(piece.term, []).extend(range(start, stop))
        return [np.array(index, np.int64) for index in columns.values()]

    @property
    def variables(self) -> list[Variable]:
        """Every variable but the plain numeric columns, each once."""
        return list(dict.fromkeys(variable for piece in self.pieces for variable in piece.variables))

    def columns(self, table: Table, index: Array) -> Array:
        """Some columns of the design, in order. A row is NaN where a value that they need is missing."""
        table = table.filled(self.fills)
        usable = self._usable(table, index, "raise")
        values = np.full((len(table), len(index)), np.nan)
        for places, block in self._blocks(table.only(usable), index, "raise"):
            values[usable, places] = as_dense(block)
        return values

    def predict(self, table: Table, beta: Array, unseen: str = "raise") -> Array:
        """Xβ, reading only the columns that nonzero coefficients need. It is NaN where one of those is missing."""
        table = table.filled(self.fills)
        index = np.unique(beta.nonzero()[0])
        usable = self._usable(table, index, unseen)
        eta = np.zeros((len(table), *beta.shape[1:]))  # β may have a column for each class.
        eta[~usable] = np.nan
        for places, block in self._blocks(table.only(usable), index, unseen):
            eta[usable] += block @ beta[index[places]]
        return eta

    def _usable(self, table: Table, index: Array, unseen: str) -> Array:
        """A mask of the rows for which these columns have values."""
        variables = dict.fromkeys(variable for piece, _ in self.by_piece(index) for variable in piece.variables)
        for variable in variables:
            require_rowwise(variable)
        usable = table.complete(self.sources(index))
        if self.fills is not None:
            usable[:] = True  # The gaps that are left are in factors, which encode them.
        if unseen == "nan" and usable.any():
            rows = table.only(usable)
            usable[usable.copy()] = ~np.any([variable.has_unseen_level(rows) for variable in variables], axis=0)
        return usable

    def _extents(self) -> Iterator[tuple[Piece, int, int]]:
        """Each piece, with the positions in the design at which it starts and stops."""
        start = 0
        for piece in self.pieces:
            stop = start + len(piece.names)
            yield piece, start, stop
            start = stop

    def by_piece(self, index: Array) -> Iterator[tuple[Piece, Array]]:
        """Each piece that has some of these sorted columns, and their positions within it."""
        for piece, start, stop in self._extents():
            low, high = np.searchsorted(index, [start, stop])
            if high > low:
                yield piece, index[low:high] - start

    def _blocks(self, table: Table, index: Array, unseen: str) -> Iterator[tuple[slice, ArrayOrSparse]]:
        """The values of these sorted columns, one piece at a time, each with the part of `index` that it covers."""
        if not len(table):
            return
        start = 0
        for piece, chosen in self.by_piece(index):
            block = piece.encode(table, {}, chosen, average_unseen=unseen == "average")
            if not sparse.issparse(block) and np.isinf(block).any():
                row, j = np.argwhere(np.isinf(block))[0]
                raise not_finite(piece.names[chosen[j]], block[row, j], table.index[row])
            stop = start + block.shape[1]
            yield slice(start, stop), block
            start = stop


def _coded_terms(
    terms: Sequence[Term], variables: Mapping[VariableKey, Variable], spans_one: bool, absorbed: Term
) -> dict[Term, list[list[CodedVariable]]]:
    """The products of coded variables that make up each term, except for the plain columns."""
    factors = {key for key, variable in variables.items() if variable.levels is not None}
    spanned: set[frozenset[VariableKey]] = {frozenset()} if spans_one else set()
    in_use = [key for key in absorbed if key in variables]
    for size in range(1, len(in_use) + 1):
        spanned.update(map(frozenset, itertools.combinations(in_use, size)))
    return {term: codings(term, factors, spanned) for term in terms if term[0] in variables}


def _product_names(names: list[list[str]]) -> list[str]:
    """The first variable must vary fastest, whereas itertools.product varies the last."""
    return [":".join(reversed(combination)) for combination in itertools.product(*reversed(names))]


def _check_names(names: list[str]) -> None:
    distinct = set(names)
    if "Intercept" in distinct:
        raise DataError("A column is named 'Intercept', which is the name of the model's own. Rename or drop it.")
    if len(distinct) < len(names):
        labels = pd.Index(names)
        raise DataError(f"Two terms give a column named {listing(labels[labels.duplicated()])}. Rename one.")


def unsound_columns(X: Matrix) -> Array:
    """The columns whose squares do not add up to a finite number."""
    with np.errstate(all="ignore"):
        squares = X.moments(np.ones(X.n))[1]
    return np.flatnonzero(~np.isfinite(squares))


def require_sound(X: Matrix, blocks: list[ArrayOrSparse], names: list[str], index: pd.Index) -> None:
    """Refuse the first unsound column. `X` was copied from the `blocks`, which still hold the value at fault."""
    unsound = unsound_columns(X)
    if not unsound.size:
        return
    j = unsound[0]
    name = names[j]
    for block in blocks:
        if j < block.shape[1]:
            break
        j -= block.shape[1]
    values = column_of(block, j)
    row = int(np.abs(values).argmax())
    if np.isfinite(values[row]):
        raise DataError(f"{name!r} holds {values[row]:g}, which is too large to square. Change its units.")
    raise not_finite(name, values[row], index[row])


def should_be_sparse(columns: int, entries: int) -> bool:
    """`entries` is the greatest number of values in one row that are not zero."""
    return columns - entries > MANY_ZEROS and columns > COLUMNS_PER_ENTRY * entries


def require_room(rows: int, columns: int, entries: int, memory: float) -> None:
    """Refuse a design that is too large. Each row has at most `entries` values that are not zero."""
    _require_few_columns(columns)
    row_bytes = ASSEMBLY_BYTES * entries if should_be_sparse(columns, entries) else FLOAT_BYTES * columns
    require_memory(rows * row_bytes, memory, f"A design of {rows:,} × {columns:,}")


def require_room_for_codings(terms: Sequence[Term], variables: Mapping[VariableKey, Variable], memory: float) -> None:
    """Refuse what is too large even to name: contrasts have a row for each level, and k factors have 2^k codings."""
    for variable in variables.values():
        if variable.levels and variable.dense:
            size = ASSEMBLY_BYTES * len(variable.levels) ** 2
            require_memory(size, memory, f"The contrast matrix of {variable.expression.label}")
    for term in terms:
        if len(term) > 2:
            level_counts = [len(variables[key].levels or ()) for key in term]
            _require_few_columns(math.prod(max(count, 2) for count in level_counts if count))


def _require_few_columns(columns: int) -> None:
    if columns > MAX_COLUMNS:
        size = f"{columns:,}" if columns < 10**18 else "over 10^18"
        raise DataError(f"The formula expands to {size} columns, and the limit is {MAX_COLUMNS:,}. Use fewer terms.")

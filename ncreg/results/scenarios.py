"""What `effect()` compares: the training rows with one column of the data set to one value, and then to another."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..design.columns import as_level
from ..design.curves import as_written
from ..design.pieces import RampColumns
from ..design.table import Table
from ..design.values import days_of, factorize
from ..design.variables import Variable
from ..errors import DataError, listing, number, show, suggest
from ..inference.contrasts import Contrast
from .data_columns import as_fitted, is_discrete, table_of, training_columns
from .selection import Selection

STEP = 1e-5  # A slope is taken over this share of the distance between the quartiles.
NEAR_ZERO = 1e-5  # A logarithm bends sharply there, so a positive number steps by at most this share of itself,
SHORTEST = 1e-10  # down to this share of that distance.
ROUNDING = 1e-12  # A step that is a smaller share of its value would be mostly rounding error.
LONGER = 100  # A curve that has a slope has about the same over a step that is so many times as long.


class Comparison(NamedTuple):
    """Two values of the variable. A slope has neither, since it moves each row's own."""

    label: str
    before: object = None
    after: object = None
    units: float = 1.0  # by which the change is divided


class Focus:
    """A column of the data, with the `own` columns of the design that hold it.

    Its `partners` are the other columns of the data that those hold, as in an interaction. The `usable` columns of the
    design are its own and the controls.
    """

    def __init__(self, selection: Selection, name: str) -> None:
        self.selection = selection
        self.name = name
        encoder = selection.layout.encoder
        sources = [piece.sources(np.array([j])) for piece in encoder.pieces for j in range(len(piece.names))]
        holds_it = np.array([name in columns for columns in sources], bool)
        is_allowed = ~selection.model.left_out
        _require_predictor(selection, name, sources)
        if not is_allowed[holds_it].any():
            raise ValueError(f"{name!r} is left out of the model by an infinite penalty factor.")
        self.own = np.flatnonzero(holds_it & is_allowed & _in_shape(selection))
        self.usable = np.union1d(self.own, np.flatnonzero(is_allowed & ~holds_it))
        self.written = self.usable[self.usable < len(as_written(encoder).names)]  # without bends and pairs
        self.partners = [column for column in dict.fromkeys(encoder.sources(self.own)) if column != name]
        # An interaction has a meaning only beside these, which are the partners' own terms.
        self.marginal = np.array([j for j in self.written if set(sources[j]) <= set(self.partners)], np.int64)
        self._variables = [variable for variable in encoder.variables if name in variable.expression.columns]

    @property
    def pairs(self) -> list[str]:
        """Its interactions that the fit found by a search."""
        pieces = (piece for piece, _ in self.selection.layout.encoder.by_piece(self.own))
        return [piece.term for piece in pieces if isinstance(piece, RampColumns) and len(piece.parts) == 2]

    @cached_property
    def values(self) -> pd.Series:
        return training_columns(self.selection, [self.name])[self.name]

    @cached_property
    def has_levels(self) -> bool:
        """Whether the model knows the variable only by its level. A number may be cut into levels."""
        is_plain = self.name in self.selection.names
        if self._factor and len(self._variables) == 1 and not is_plain:
            return True
        is_two_numbers = self._is_number and not self._factor and self.values.nunique() == 2
        return is_discrete(self.selection, self.values) and not is_two_numbers

    @property
    def _is_number(self) -> bool:
        return self.values.dtype.kind in "biuf" or self.name in self.selection.layout.inputs.times

    @property
    def _is_text(self) -> bool:
        column_type = self.selection.layout.inputs.types.get(self.name)
        return column_type is not None and column_type.kind in ("text", "category")

    @property
    def _factor(self) -> Variable | None:
        factors = (variable for variable in self._variables if variable.levels is not None)
        return next((factor for factor in factors if factor.expression.columns == [self.name]), None)

    @cached_property
    def _numbers(self) -> Array:
        days = days_of(self.name, self.values)
        return np.asarray(days.values if days else self.values, float)

    def levels(self) -> tuple[dict[str, object], str]:
        """A value for each level, by the level's name, and the name of the reference."""
        codes, names = factorize(self.name, self.values)
        factor = self._factor
        if factor is None:
            values = self.values[codes >= 0].groupby(codes[codes >= 0]).first()
            return dict(zip(map(str, names), values, strict=True)), str(names[0])
        table = self._table(self.values.to_frame())
        used, first_rows = np.unique(factor.encode(table, reduced=False).argmax(axis=1), return_index=True)
        labels = [str((factor.levels or [])[k]) for k in used]
        # Under treatment contrasts, the reference is the level that has no column.
        has_a_column = abs(factor.encode(table.take(first_rows), reduced=True)).sum(axis=1) > 0
        return dict(zip(labels, self.values.iloc[first_rows], strict=True)), labels[has_a_column.argmin()]

    def comparisons(self, between: Sequence[object] | None) -> list[Comparison]:
        """Those of `effect()`: between the given values, or else of each level with the reference, or per unit."""
        if between is not None:
            before, after = map(self.checked, between)
            return [Comparison(f"{self.name}: {shown(between[1])} vs {shown(between[0])}", before, after)]
        if self.values.nunique(dropna=not self._factor) < 2:
            raise DataError(f"{self.name!r} is constant in the rows that were used, so it has no effect to estimate.")
        if self.has_levels:
            levels, reference = self.levels()
            return [
                Comparison(f"{self.name}: {label} vs {reference}", levels[reference], value)
                for label, value in levels.items()
                if label != reference
            ]
        if self.values.nunique() == 2:
            lowest, highest = np.nanargmin(self._numbers), np.nanargmax(self._numbers)
            units = self._numbers[highest] - self._numbers[lowest]
            return [Comparison(self.name, self.values[lowest], self.values[highest], units)]
        return [Comparison(self.name)]

    def checked(self, value: object) -> object:
        """A value that the user gave, in the form that the encoder reads."""
        kind = self.selection.layout.inputs.times.get(self.name)
        factor = self._factor
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise ValueError(f"{self.name!r} cannot be set to {show(value)}. Give one value that it can take.")
        if factor and not kind:
            if factor.has_unseen_level(self._table(pd.DataFrame({self.name: [value]}))).any():
                raise DataError(f"{self.name!r} has no level {show(value)}. It has {listing(factor.levels or [])}.")
        elif kind and isinstance(value, str):
            return pd.Timestamp(value) if kind == "date" else pd.Timedelta(value)
        elif not kind and self._is_text:
            if not self.values.eq(value).any():
                raise DataError(f"{self.name!r} is never {show(value)}. It holds {listing(self.values.unique())}.")
        elif not kind:
            number(f"A value of {self.name!r}", int(value) if isinstance(value, bool | np.bool_) else value)
        return value

    def contrasts(self, comparisons: list[Comparison], weights: sparse.csr_array) -> Iterator[Contrast]:
        """Each row of `weights` gives an average over the training rows. A large contrast is made only when needed."""
        for comparison in comparisons:
            if comparison.before is None:
                yield self._slope(weights)
                continue
            kinds, kind = self._kinds
            before = self._columns(kinds.assign(**{self.name: comparison.before}))
            after = self._columns(kinds.assign(**{self.name: comparison.after}))
            yield Contrast(before, after, kind, _shares(weights) / comparison.units)

    @cached_property
    def _kinds(self) -> tuple[pd.DataFrame, Array]:
        """The distinct values that the partners take together, and which of those each row has."""
        if not self.partners:
            return pd.DataFrame(index=[0]), np.zeros(self.selection.layout.counts.rows, int)
        rows = training_columns(self.selection, self.partners)
        kind = rows.groupby(self.partners, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        return rows.iloc[np.unique(kind, return_index=True)[1]].reset_index(drop=True), kind

    def _slope(self, weights: sparse.csr_array) -> Contrast:
        """A small step either way from each row's value, over its length. A row that lacks the value is left out."""
        is_known = ~np.isnan(self._numbers)
        before, after, length = self._steps(1)
        far_before, far_after, far_length = self._steps(LONGER)
        steepness = np.abs(after - before).T @ (is_known / length)
        far_steepness = np.abs(far_after - far_before).T @ (is_known / far_length)
        lowest = self._with_numbers(np.full(len(length), np.nanmin(self._numbers)))
        # A jump shows as a column that changes without any slope, or as a slope that grows as the step shrinks.
        jumps = (steepness > 2 * far_steepness) | ((steepness == 0) & (after != lowest).any(axis=0))
        if jumps.any():
            column = self.selection.names[self.own[jumps.argmax()]]
            raise DataError(
                f"{self.name!r} has no effect per unit, because {column!r} jumps, or rises without limit, at some "
                "values. Give two values to compare, as between=(from, to)."
            )
        return Contrast(before, after, np.arange(len(length)), _shares(weights * is_known).multiply(1 / length).tocsr())

    def _steps(self, multiple: float) -> tuple[Array, Array, Array]:
        """The own columns a step below and above each row's value, and the length. Steps stay in the data's range."""
        numbers = np.nan_to_num(self._numbers, nan=np.nanmin(self._numbers))
        spread = np.ptp(np.quantile(np.unique(numbers), [0.25, 0.75]))
        step = STEP * spread
        if numbers.min() > 0:
            step = np.clip(NEAR_ZERO * numbers, SHORTEST * spread, step)
        step = multiple * np.maximum(step, ROUNDING * np.abs(numbers))
        below = np.maximum(numbers - step, numbers.min())
        above = np.minimum(numbers + step, numbers.max())
        return self._with_numbers(below), self._with_numbers(above), above - below

    def _with_numbers(self, numbers: Array) -> Array:
        kinds, kind = self._kinds
        return self._columns(kinds.iloc[kind].assign(**{self.name: as_fitted(self.selection, self.name, numbers)}))

    def _columns(self, rows: pd.DataFrame) -> Array:
        layout = self.selection.layout
        return np.asarray(layout.encoder.columns(self._table(rows), self.own) - layout.shift[self.own])

    def _table(self, rows: pd.DataFrame) -> Table:
        table = table_of(self.selection.layout, rows)
        if self._factor or self.name not in table.types or table.types[self.name].kind != "float32":
            return table
        # Single precision would round a small step away.
        return table.typed({name: kind for name, kind in table.types.items() if name != self.name})


def _in_shape(selection: Selection) -> Array:
    """Mark the columns that make up a variable's own shape. A curve has all its knots, whichever the fit selected."""
    marks = np.ones(len(selection.names), bool)
    start = 0
    for piece in selection.layout.encoder.pieces:
        span = slice(start, start + len(piece.names))
        if isinstance(piece, RampColumns):
            marks[span] = piece.independent if len(piece.parts) == 1 else selection.selected[span]
        start = span.stop
    return marks


def shown(value: object) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.10g}" if isinstance(value, float) else str(as_level(value))


def _shares(weights: sparse.csr_array) -> sparse.csr_array:
    totals = weights.sum(axis=1)
    return sparse.csr_array(weights.multiply(1 / np.where(totals > 0, totals, np.nan)[:, None]))


def _require_predictor(selection: Selection, name: str, sources: list[list[str]]) -> None:
    layout = selection.layout
    strata = [layout.strata.variable] if layout.strata and not layout.strata.given else []
    for role, variables in (("an offset", layout.offsets.variables), ("the strata", strata)):
        if any(name in variable.expression.columns for variable in variables):
            raise ValueError(f"{name!r} is in {role}, whose part in the prediction has no coefficient to estimate.")
    predictors = dict.fromkeys(column for columns in sources for column in columns)
    if name in predictors:
        return
    hint = suggest(name, predictors)
    for labels in (selection.names, layout.encoder.terms):
        if name in labels:
            hint = f" Name the column that it is made from, as in effect({sources[labels.index(name)][0]!r})."
    raise ValueError(f"An effect is that of a column of the data which the model uses, and {name!r} is none.{hint}")

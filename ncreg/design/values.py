"""Check what an expression or a column holds, and put it in one of two forms: finite numbers, or a factor."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, listing, show
from ..formula.dates import Days, TimeKind, as_days, time_of
from ..formula.expressions import Expression
from ..formula.functions import Columns, Factor, Value
from .columns import NUMBER_KINDS, Level, as_level, tidy_labels, tidy_series
from .diagnosis.text import check_text
from .table import Table

MAX_INPUTS_SHOWN = 4  # An error lists no more of an expression's columns than this.


class Numeric(NamedTuple):
    """The finite values of a numeric variable."""

    matrix: Array  # This has two dimensions, even if there is one column.
    fields: list[str] | None = None  # These name the columns, if the expression gave a matrix.


def read(
    expression: Expression, table: Table, fitted_as: Literal["numbers", "levels"] | None = None
) -> Numeric | Factor:
    """Evaluate a predictor, and check its values. New rows are too few to judge by, so `fitted_as` says what it was."""
    try:
        value = expression.evaluate(table)
    except DataError:
        # If a column holds numbers that were read as text, that is the more useful thing to report.
        for name in table.not_numbers.intersection(expression.columns):
            if table[name].dtype == object and not days_of(name, table[name]):
                check_levels_as_text(name, *tally(name, table[name]))
        raise

    label = expression.label
    if isinstance(value, Columns):
        raise DataError(f"{label} can only be the response.")
    if isinstance(value, Factor):
        if fitted_as != "levels":
            require_declared_levels(label, value)
        return _factor(label, as_series(label, value, len(table)), value.contrasts, table)

    value, fields = _unwrap(value)
    is_matrix = getattr(value, "ndim", 1) == 2 and len(value) == len(table)
    if is_matrix and value.dtype.kind in NUMBER_KINDS:
        matrix = value.astype(float)
        _require_finite(expression, matrix, table)
        return Numeric(matrix, [str(field) for field in fields or range(matrix.shape[1])])

    series = as_series(label, value, len(table))
    days = None if fitted_as == "levels" else days_of(label, series)
    if days and (fitted_as == "numbers" or not days.may_be_labels):
        series = days.values
    if series.dtype.kind in NUMBER_KINDS:
        matrix = series.to_numpy(float)[:, None]
        _require_finite(expression, matrix, table)
        return Numeric(matrix)
    example = series.iloc[0]
    if series.dtype == object and not isinstance(example, Level):
        raise DataError(f"{label!r} holds values such as {show(example)}, which are neither real numbers nor text.")
    return _factor(label, series, None, table)


def require_declared_levels(label: str, factor: Factor) -> None:
    if factor.complaint:
        raise DataError(f"{label} cannot be evaluated: {factor.complaint}.")


def days_of(label: str, series: pd.Series) -> Days | None:
    """The values in days, if they are all dates or all durations."""
    try:
        return as_days(series)
    except ValueError as error:
        raise DataError(f"In {label!r}, {error}. Correct it, or make it a missing value.") from None


def time_columns(expression: Expression, table: Table) -> dict[str, TimeKind]:
    """The dates and durations that an expression counts in days."""
    names = [name for name in expression.columns if name in table.not_numbers]
    if not names or not expression.counts_days:
        return {}
    found = {name: days_of(name, table[name]) for name in names}
    return {name: days.kind for name, days in found.items() if days}


def _unwrap(value: Value) -> tuple[Value, Sequence[object] | None]:
    """The values inside formulaic's wrapper, a dict or a frame, and the names of their columns if they have any."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    fields = getattr(metadata, "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict | pd.DataFrame):
        fields = list(value)
        value = np.array([value[field] for field in fields]).T
    return value, fields


def _factor(label: str, series: pd.Series, contrasts: Value, table: Table) -> Factor:
    if series.hasnans:
        row = table.index[series.isna().argmax()]
        raise DataError(f"{label} gives no level in row {show(row)}.")
    return Factor(series, contrasts)


def as_series(label: str, value: Value, rows: int) -> pd.Series:
    """The result of an expression that must give one value for each row."""
    tidy = tidy_series
    if isinstance(value, Factor):
        value, tidy = value.values, tidy_labels
    is_vector = getattr(value, "shape", None) == (rows,)
    is_list = isinstance(value, list) and len(value) == rows
    if not is_vector and not is_list:
        raise DataError(f"{label} must give one value for each of the {rows:,} rows, not {show(value)}.")
    series = pd.Series(value)
    if not series.index.is_monotonic_increasing and series.index.sort_values().equals(pd.RangeIndex(rows)):
        series = series.sort_index()  # The caller's function has sorted or grouped the rows.
    return tidy(series)


def _require_finite(expression: Expression, matrix: Array, table: Table) -> None:
    wrong = ~np.isfinite(matrix)
    if not wrong.any():
        return
    row = int(wrong.any(axis=1).argmax())
    inputs = ""
    if not expression.is_column:
        shown = expression.columns[:MAX_INPUTS_SHOWN]
        inputs = ", ".join(f"{name} = {show(table[name].iloc[row])}" for name in shown)
    raise not_finite(expression.label, matrix[wrong][0], table.index[row], inputs)


def not_finite(label: str, value: float, row: object, inputs: str = "") -> DataError:
    """`inputs` describes the values that a transformation was given in that row."""
    problem = f"{label!r} is {value} in row {show(row)}"
    remedy = "set such entries to NaN to drop their rows"
    if inputs:
        problem += f", where {inputs}"
        remedy = f"change the transformation, or {remedy}"
    return DataError(f"{problem}. Values must be finite: {remedy}.")


def factorize(label: str, values: pd.Series) -> tuple[Array, list[Level]]:
    """The position of each row's level, and the levels in use, in a category's own order or else sorted."""
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:
        raise DataError(f"{label!r} holds values that cannot be levels, such as {show(values.iloc[0])}.") from None
    return codes, [as_level(value) for value in found]


def spelt_as_fitted(found: list[Level], fitted: list[Level]) -> list[Level]:
    """Give each level that is a date or a duration the spelling that it had in fitting."""
    known = set(fitted)
    if known.issuperset(found):
        return found
    level_of_time = {time: level for level in fitted if (time := time_of(level))}
    times = [None if level in known else time_of(level) for level in found]
    return [level_of_time.get(time, level) if time else level for level, time in zip(found, times, strict=True)]


def tally(label: str, values: pd.Series) -> tuple[list[Level], Array]:
    """The levels in use, ordered as by `factorize`, and the number of rows that have each."""
    codes, levels = factorize(label, values)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    if values.dtype == object and pd.api.types.infer_dtype(values) != "decimal":
        example_of_each_kind = {isinstance(level, str): level for level in levels}
        if len(example_of_each_kind) > 1:
            check_levels_as_text(label, levels, counts)
            examples = listing(example_of_each_kind.values())
            raise DataError(f"{label!r} mixes text and numbers, such as {examples}. Make it one or the other.")
    return levels, counts


def check_levels_as_text(label: str, levels: Sequence[Level], counts: Array) -> None:
    """Refuse levels that are really numbers or dates."""
    check_text(label, [str(level) for level in levels], counts)


def numbers(argument: str, series: pd.Series, index: pd.Index) -> Array:
    """The values of a column that must be finite numbers, such as the weights."""
    series = tidy_series(series)
    if days_of(argument, series):
        raise DataError(
            f"{argument!r} holds dates or times, such as {show(str(series.iloc[0]))}, where numbers are needed. "
            "Convert them, as in (end - start).dt.days or s.dt.total_seconds()."
        )
    if series.dtype.kind not in NUMBER_KINDS:
        levels, counts = tally(argument, series)
        check_levels_as_text(argument, levels, counts)
        raise DataError(f"{argument} must be numbers, but holds {listing(levels)}.")
    values = series.to_numpy(float, copy=True)
    finite = np.isfinite(values)
    if not finite.all():
        row = int(finite.argmin())
        raise not_finite(argument, values[row], index[row])
    return values

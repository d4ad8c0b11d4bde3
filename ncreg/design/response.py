"""Read the response, whether it is the left side of a formula or the y of `fit_xy`."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataWarning, warn
from ..families import Family
from ..families.response import Outcome
from ..formula.dates import TimeKind
from ..formula.expressions import Expression
from ..formula.functions import Columns, Factor, Value
from .columns import NUMBER_KINDS, TIME_KINDS, Level
from .diagnosis.text import check_levels
from .table import Table, UserData, aligned, as_frame, is_record_array, kept_labels
from .values import as_series, check_levels_as_text, days_of, factorize, numbers, require_declared_levels, tally
from .variables import Variable, is_rowwise

# A numeric response with few distinct values may be classes, so they are listed. The first rows decide, to save a sort.
MAX_NUMERIC_CLASSES = 10
ROWS_INSPECTED = 200


def formula_response(expression: Expression, table: Table, classes: tuple[Level, ...] | None = None) -> Outcome:
    """The left side of a formula. If the table is part of a larger data set, `classes` are the whole's."""
    response = as_outcome(expression.label, expression.evaluate(table), table.index)
    if response.form == "cbind":
        return response._replace(columns=tuple(part.label for part in expression.parts))
    if classes is None:
        return response
    positions = np.array([classes.index(level) for level in response.levels])
    return Outcome(response.name, positions[response.codes], "labels", classes)


def response_variable(expression: Expression | None, table: Table) -> Variable | None:
    """What a fit keeps of its formula's left side, so that it can read the response of new rows."""
    if expression is None:
        return None

    def values(rows: Table) -> Array:
        outcome = formula_response(expression, rows)
        if outcome.causes:  # Their codes depend on which of them these rows hold.
            time, codes = outcome.values.T[:2]
            return np.column_stack([time, np.array(outcome.causes, object)[codes.astype(int)]])
        return np.array(outcome.levels)[outcome.values] if outcome.form == "labels" else outcome.values

    times = {}
    for name in sorted(table.not_numbers.intersection(expression.columns)):
        days = days_of(name, table[name])
        if days and not days.may_be_labels and not expression.declares_factor and not expression.unsafe_part():
            times[name] = days.kind
    return Variable(expression, rowwise=is_rowwise(expression, table, values), times=times)


class SeparateResponse:
    """A response that was given apart from the predictors, lined up with their rows."""

    def __init__(self, y: UserData, index: pd.Index, by_label: bool, family: Family) -> None:
        columns = _columns_of(y, family)
        names = [getattr(column, "name", None) for column in columns]
        self.labels = [name for name in names if isinstance(name, str)]
        self.name = ", ".join(self.labels) or "y"
        self.columns = [aligned("y", column, index, by_label) for column in columns]
        self.index = index
        self.form = "Surv" if family.has_baseline else "pair"
        self.has_start = family.has_baseline and len(columns) == 3
        if by_label and isinstance(y, pd.Series | pd.DataFrame):
            _check_lost_index(index, y.index)

    def durations(self) -> dict[str, TimeKind]:
        """Its name, if it begins with a duration, which is counted in days."""
        days = days_of(self.name, self.columns[0])
        is_duration = days and days.kind == "duration" and not days.may_be_labels
        return {self.name.split(", ")[0]: "duration"} if is_duration else {}

    def gaps(self) -> dict[str, Array]:
        """The rows in which it is missing, in the form of `Table.gaps`."""
        missing = np.any([column.isna().to_numpy() for column in self.columns], axis=0)
        return {self.name: missing} if missing.any() else {}

    def outcome(self, keep: Array) -> Outcome:
        columns = self.columns
        if not keep.all():
            columns = [column[keep] for column in columns]
        if self.has_start:
            columns = [*columns[1:], columns[0]]
        value = columns[0] if len(columns) == 1 else Columns(self.form, tuple(columns))
        outcome = as_outcome(self.name, value, kept_labels(self.index, keep))
        return outcome._replace(columns=tuple(self.labels)) if len(self.labels) == len(columns) else outcome


def _columns_of(y: UserData, family: Family) -> list[UserData]:
    if not is_record_array(y) and np.ndim(y) != 2:
        return [y]
    has_names = hasattr(y, "columns") or np.ndim(y) == 1
    frame = as_frame(y) if has_names else pd.DataFrame(y, copy=False)
    columns = family.arranged([frame.iloc[:, j] for j in range(frame.shape[1])])
    if isinstance(y, pd.DataFrame):
        return columns
    return [column.array for column in columns]  # The user gave no index, so these are matched by position.


def _check_lost_index(x_index: pd.Index, y_index: pd.Index) -> None:
    """If one index is 0, 1, 2, ... and the other is a shuffle of it, the first was usually lost, as by a scaler."""
    if len(x_index) != len(y_index):
        return
    default = pd.RangeIndex(len(x_index))
    x_is_default = x_index.equals(default)
    if x_is_default == y_index.equals(default):
        return
    lost, kept = ("X", "y") if x_is_default else ("y", "X")
    warn(
        f"{lost} has the default index 0, 1, 2, ..., and {kept} has the same labels in another order. They were "
        f"matched by index. If {lost} lost its index and the rows already correspond, pass y.to_numpy().",
        DataWarning,
    )


def as_outcome(name: str, value: Value, index: pd.Index) -> Outcome:
    if isinstance(value, Columns):
        return _outcome_of_columns(name, value, index)
    if isinstance(value, Factor):
        require_declared_levels(name, value)
        series = as_series(name, value, len(index))
    else:
        series = _durations_as_days(name, as_series(name, value, len(index)))

    if series.dtype.kind in NUMBER_KINDS + TIME_KINDS:
        values = numbers(name, series, index)  # This refuses dates, and says how to convert them.
        may_be_classes = len(np.unique(values[:ROWS_INSPECTED])) <= MAX_NUMERIC_CLASSES
        classes = np.unique(series).tolist() if may_be_classes else []
        return Outcome(name, values, "numbers", tuple(classes))

    levels, counts = tally(name, series)
    if len(levels) > 2 and series.dtype == object:
        check_levels_as_text(name, levels, counts)
        check_levels(name, [str(level) for level in levels])
    codes, _ = factorize(name, series)
    is_ordered = getattr(series.dtype, "ordered", False)
    empty_levels = tuple(series.cat.categories.difference(series.unique(), sort=False)) if is_ordered else ()
    return Outcome(name, codes, "labels", tuple(levels), is_ordered, empty_levels)


def _durations_as_days(name: str, series: pd.Series) -> pd.Series:
    """A date is left to be refused, since a response that is a date lacks the origin that it should be counted from."""
    days = days_of(name, series)
    return days.values if days and days.kind == "duration" and not days.may_be_labels else series


def _outcome_of_columns(name: str, value: Columns, index: pd.Index) -> Outcome:
    columns = [_durations_as_days(name, as_series(name, part, len(index))) for part in value.parts]
    causes: list[Level] = []
    if value.form == "Surv" and columns[1].dtype.kind == "O":
        causes, counts = tally(name, columns[1])
        if len(causes) > 2 and columns[1].dtype == object:
            check_levels_as_text(name, causes, counts)
        columns[1] = pd.Series(factorize(name, columns[1])[0])
    values = np.column_stack([numbers(name, column, index) for column in columns])
    return Outcome(name, values, value.form, causes=tuple(causes))

"""Offsets: where a fit took them from, and their values in any rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, listing
from ..formula.expressions import Expression
from .columns import Level
from .table import Table, UserData, aligned, as_frame
from .values import numbers
from .variables import Variable, require_rowwise

# If each class has a linear predictor, its offset travels as a per-row option of its own.
# The name of that option is one of these, and then a class or a number.
BY_LABEL = "offset of class "
BY_POSITION = "offset column "

CANCELS = (
    "Give offset= one for each class or response: a mapping to columns, as in offset={'low': 'shift'}, or a matrix. "
    "Each has a linear predictor of its own, and an offset that is the same for all cancels out of a multinomial model."
)


@dataclass(frozen=True)
class Offsets:
    variables: list[Variable]  # These are the formula's, and any column that offset= names.
    given: bool  # Whether an offset was given as bare values, which the columns of new rows cannot supply.
    of_classes: list[str | None]  # If each class has a linear predictor, the column of its offset, or None.

    @classmethod
    def of(cls, in_formula: Sequence[Variable], per_row: Mapping[str, UserData], classes: Sequence[Level]) -> "Offsets":
        """`classes` are those that have a linear predictor of their own."""
        offset = per_row.get("offset")
        named = [Variable(Expression.column(offset))] if isinstance(offset, str) else []
        sources = _sources(per_row, classes)
        given = any(not isinstance(source, str | None) for source in [offset, *sources])
        return cls([*in_formula, *named], given, [None if given else source for source in sources])

    @property
    def columns(self) -> list[str]:
        """The columns of the data that they are made from."""
        names = [name for variable in self.variables for name in variable.expression.columns]
        return [*names, *filter(None, self.of_classes)]

    def read(self, table: Table, offset: UserData, classes: Sequence[Level], by_label: bool) -> Array:
        """The offset of new rows: that of the formula, plus `offset` if the fit was given one as values."""
        if offset is None and self.given:
            raise ValueError("The fit was given offset= as values, so new rows need theirs: predict(new, offset=...).")
        if offset is not None and not self.given:
            raise ValueError("predict takes offset= only when the fit was given offset= as values.")
        if self.of_classes:
            return offsets_of_classes(table, offset if self.given else self.of_classes, classes, by_label)
        eta = _values(table, offset, by_label)
        for variable in self.variables:
            require_rowwise(variable)
            complete = table.complete(variable.expression.columns)
            eta[~complete] = np.nan
            if complete.any():
                eta[complete] += variable.encode(table.only(complete), reduced=False)[:, 0]
        return eta


def formula_offset(offsets: Sequence[Variable], table: Table) -> Array:
    """The sum of the formula's offset() terms."""
    total = np.zeros(len(table))
    for variable in offsets:
        if variable.levels is not None or variable.fields is not None:
            raise DataError(f"{variable.expression.label} must be one number for each row.")
        total += variable.encode(table, reduced=False)[:, 0]
    return total


def offsets_of_classes(table: Table, offset: UserData, classes: Sequence[Level], by_label: bool) -> Array:
    """A column for each class, from an offset in any of the forms that `fit` takes."""
    return np.column_stack([_values(table, source, by_label) for source in _sources(split_by_class(offset), classes)])


def _values(table: Table, offset: UserData, by_label: bool) -> Array:
    """From the name of a column, or a value for each row, or None."""
    eta = np.zeros(len(table))
    if offset is None:
        return eta
    values = table[offset] if isinstance(offset, str) else aligned("offset", offset, table.index, by_label)
    known = values.notna().to_numpy()
    eta[~known] = np.nan
    eta[known] += numbers("offset", values[known], table.index[known])
    return eta


def split_by_class(offset: UserData) -> dict[str, UserData]:
    """A column's name, or a value for each row, for each class that the user's offset= covers."""
    if offset is None:
        return {}
    if hasattr(offset, "columns"):
        frame = as_frame(offset, "offset")
        has_index = isinstance(offset, pd.DataFrame)
        offset = {label: column if has_index else column.to_numpy() for label, column in frame.items()}
    if isinstance(offset, Mapping):
        return {f"{BY_LABEL}{label}": values for label, values in offset.items()}
    are_names = isinstance(offset, list | tuple) and all(isinstance(name, str | None) for name in offset)
    if not are_names and np.ndim(offset) != 2:
        raise ValueError(CANCELS)
    columns = offset if are_names else np.asarray(offset).T
    return {f"{BY_POSITION}{k}": values for k, values in enumerate(columns, start=1)}


def option_of_each_class(options: Collection[str], classes: Sequence[Level]) -> list[str | None]:
    """Which of these per-row options is each class's offset. A class may have none."""
    numbered: list[str | None] = [name for name in options if name.startswith(BY_POSITION)]
    if numbered:
        if len(numbered) != len(classes):
            raise DataError(
                f"offset must have a column for each of the {len(classes)} classes ({listing(classes)}), "
                f"but has {len(numbered)}."
            )
        return numbered
    names = [f"{BY_LABEL}{label}" for label in classes]
    unknown = [name.removeprefix(BY_LABEL) for name in options if name.startswith(BY_LABEL) and name not in names]
    if unknown:
        raise DataError(
            f"offset names {listing(unknown)}, but the classes are {listing(classes)}. "
            "Label its columns by class, or pass .to_numpy() to match them by position."
        )
    return [name if name in options else None for name in names]


def _sources(per_row: Mapping[str, UserData], classes: Sequence[Level]) -> list[UserData]:
    """For each class, what the user gave as its offset, or None."""
    return [None if name is None else per_row[name] for name in option_of_each_class(per_row, classes)]

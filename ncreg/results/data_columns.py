"""The columns of the data behind a fit, and the values at which a plot shows each."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData, is_dask
from ..design.values import days_of, factorize
from ..errors import DataError, listing
from ..formula.dates import from_days
from ..selection.training_data import InMemoryData
from .selection import Selection

GRID_POINTS = 200
QUARTILES = (0.25, 0.5, 0.75)  # A second numeric column is held at these.


def data_rows(selection: Selection, names: list[str], new: UserData) -> pd.DataFrame:
    """These columns of the new rows, or else of the training rows."""
    call = selection.path_set.call
    data = new
    if data is None and call is not None and not {"data", "X"}.intersection(call.lost):
        data = call.arguments.get("data", call.arguments.get("X"))
    if is_dask(data):
        raise DataError("An effect plot needs rows in memory. Give a sample of the Dask frame as new=.")
    source = selection.path_set.source
    are_plain = set(names) <= set(selection.names) - selection.layout.inputs.times.keys()
    if (
        new is None
        and (data is None or selection.layout.formula is None)
        and are_plain
        and isinstance(source, InMemoryData)
    ):
        return _from_design(selection, source, names)
    if data is None:
        raise DataError(f"This fit was loaded without its data, so give rows that hold {listing(names)} as new=.")
    table = selection.layout.table(data)
    if new is None and selection.path_set.index is not None:
        table = table.only(table.index.isin(selection.path_set.index))
    rows = pd.DataFrame({name: table[name] for name in names})
    if not len(rows.dropna()):
        raise DataError(f"An effect plot needs rows that hold {listing(names)}, but each row lacks a value.")
    return rows


def _from_design(selection: Selection, source: InMemoryData, names: list[str]) -> pd.DataFrame:
    """The fit has its own copy of plain numeric columns, which a saved file can hold too."""
    index = np.array([selection.names.index(name) for name in names])
    values = source.sample.X.combine(index, np.eye(len(index))).T + selection.layout.shift[index]
    return pd.DataFrame(values, columns=names)


def is_discrete(selection: Selection, values: pd.Series) -> bool:
    for variable in selection.layout.encoder.variables:
        expression = variable.expression
        if variable.levels is not None and expression.columns == [values.name] and expression.function != "cut":
            return True
    is_numeric = values.dtype.kind in "biuf" or values.name in selection.layout.inputs.times
    return not is_numeric or values.nunique() <= 2


def grid_of(selection: Selection, values: pd.Series, is_first: bool) -> pd.Index:
    name = str(values.name)
    values = values.dropna()
    if is_discrete(selection, values):
        codes, _ = factorize(name, values)
        _, first_rows = np.unique(codes, return_index=True)
        return pd.Index(values.iloc[first_rows].tolist(), name=name)
    days = days_of(name, values)
    numbers = np.asarray(days.values if days else values, float)
    grid = np.linspace(numbers.min(), numbers.max(), GRID_POINTS)
    if not is_first:
        grid = np.unique(np.quantile(numbers, QUARTILES))
    return as_fitted(selection, name, grid)


def on_axis(selection: Selection, values: pd.Series) -> pd.Series:
    name = str(values.name)
    days = days_of(name, values) if name in selection.layout.inputs.times else None
    return pd.Series(as_fitted(selection, name, days.values.to_numpy())) if days else values


def as_fitted(selection: Selection, name: str, numbers: Array) -> pd.Index:
    """Days turn back into dates or durations, since the encoder takes no bare number for those."""
    kind = selection.layout.inputs.times.get(name)
    if kind is None:
        return pd.Index(numbers, name=name)
    times = pd.Index(from_days(pd.Series(numbers), kind), name=name)
    fitted = selection.layout.inputs.types.get(name)
    return times.tz_convert(fitted.zone if fitted else None) if kind == "date" else times

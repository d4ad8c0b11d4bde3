"""The columns of the data behind a fit, and the values at which a plot shows each."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.layout import Layout
from ..design.pieces import TermColumns
from ..design.table import Table, UserData, as_dense, is_dask
from ..design.values import days_of, factorize
from ..design.variables import MISSING_LEVEL
from ..errors import DataError, listing
from ..formula.dates import from_days
from ..selection.training_data import InMemoryData
from .selection import Selection

GRID_POINTS = 200
QUARTILES = (0.25, 0.5, 0.75)  # A second numeric column is held at these.


def data_rows(selection: Selection, names: list[str], new: UserData) -> pd.DataFrame:
    """These columns of the new rows, or else of the training rows, for a plot."""
    data = _training_data(selection) if new is None else new
    if is_dask(data):
        raise DataError("An effect plot needs rows in memory. Give a sample of the Dask frame as new=.")
    if new is None:
        rows = training_columns(selection, names, advice=f"give rows that hold {listing(names)} as new=")
    else:
        table = selection.layout.table(new)
        rows = pd.DataFrame({name: table[name] for name in names})
    if not len(rows.dropna()):
        raise DataError(f"An effect plot needs rows that hold {listing(names)}, but each row lacks a value.")
    return rows


def training_columns(
    selection: Selection, names: list[str], advice: str = "fit it again with update(data=...)"
) -> pd.DataFrame:
    """These columns in the rows that were used. The `advice` is for a loaded fit that cannot give them."""
    data = _training_data(selection)
    if data is None or selection.layout.formula is None:  # The user may have changed a matrix since.
        recovered = {name: _from_design(selection, name) for name in names}
        lost = [name for name, values in recovered.items() if values is None]
        if not lost:
            return pd.DataFrame(recovered)
        if data is None:
            raise DataError(f"This fit was loaded without its data, and cannot recover {listing(lost)}, so {advice}.")
    table = selection.layout.table(data)
    if selection.path_set.kept is not None:
        table = table.only(selection.path_set.kept)
    return pd.DataFrame({name: table[name] for name in names})


def _training_data(selection: Selection) -> UserData:
    call = selection.path_set.call
    if call is None or {"data", "X"}.intersection(call.lost):
        return None
    return call.arguments.get("data", call.arguments.get("X"))


def _from_design(selection: Selection, name: str) -> pd.Series | None:
    """The design, which a saved file can hold, shows the values of a number or a factor that is a term by itself."""
    layout = selection.layout
    source = selection.path_set.source
    if not isinstance(source, InMemoryData) or name in layout.inputs.times:
        return None

    def columns(names: list[str]) -> Array:
        return source.sample.X.original(pd.Index(selection.names).get_indexer(names))

    if name in selection.names:
        return _as_given(layout, name, columns([name])[:, 0])
    spellings = (name, f"factor({name})", f"C({name})")
    for piece in layout.encoder.pieces:
        if isinstance(piece, TermColumns) and piece.term in spellings and piece.variables[0].levels:
            levels = pd.Series([None if level == MISSING_LEVEL else level for level in piece.variables[0].levels])
            table = table_of(layout, levels.to_frame(name))
            coding = as_dense(piece.encode(table, {}))
            nearest = (columns(piece.names) @ coding.T - (coding**2).sum(axis=1) / 2).argmax(axis=1)
            return table.filled(None)[name].iloc[nearest].reset_index(drop=True)
    return None


def _as_given(layout: Layout, name: str, values: Array) -> pd.Series:
    """Whole numbers lose the rounding that their shift has left, and imputed values are missing again."""
    whole = values.round() + 0.0  # Adding zero removes a sign from it.
    if np.abs(values - whole).max() <= np.spacing(np.abs(values).max()):
        values = whole
    if name not in layout.counts.imputed or not layout.encoder.fills:
        return pd.Series(values)
    distance = np.abs(values - float(layout.encoder.fills[name]))
    return pd.Series(values).mask(distance == distance.min())


def table_of(layout: Layout, rows: pd.DataFrame) -> Table:
    """Rows that were put together from bare values. Numbers that are a factor's levels become a category again."""
    factors = {
        variable.expression.columns[0]
        for variable in layout.encoder.variables
        if variable.levels and variable.expression.is_column
    }
    rows = rows.astype({name: "category" for name in factors.intersection(rows) if rows[name].dtype.kind in "biuf"})
    return Table(rows).typed(layout.inputs.types).filled(layout.encoder.fills)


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

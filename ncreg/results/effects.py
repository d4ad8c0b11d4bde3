"""How the linear predictor changes with one column of the data, or with two that interact."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.naming import Names
from ..design.table import Table, UserData, is_dask
from ..design.values import days_of, factorize
from ..errors import DataError, listing
from ..formula.dates import from_days
from ..selection.training_data import InMemoryData
from .selection import Selection

GRID_POINTS = 200
MOST_ROWS = 200  # Interactions with other columns are averaged over at most this many rows.
QUARTILES = (0.25, 0.5, 0.75)  # A second numeric column is held at these.


class Effect(NamedTuple):
    curves: pd.DataFrame  # The index has the first column's values. The columns are as in `_curve_labels`.
    is_discrete: bool
    observed: pd.Series  # the first column's values in the rows, on the scale of the index


def effect(selection: Selection, term: object, new: UserData) -> Effect:
    """The partial dependence of the linear predictor on a term's columns, as a difference from the average row.

    Every selected term that uses those columns takes part, so that ``age + I(age^2)`` gives one curve.
    """
    encoder = selection.layout.encoder
    focus = _columns_of(selection, term)
    beta = selection.beta.copy()
    for j in np.unique(beta.nonzero()[0]):
        if set(focus).isdisjoint(encoder.sources(np.array([j]))):
            beta[j] = 0
    used = encoder.sources(np.unique(beta.nonzero()[0]))
    others = [name for name in dict.fromkeys(used) if name not in focus]
    rows = _rows(selection, [*focus, *others], new)
    focus.sort(key=lambda name: _is_discrete(selection, rows[name]))  # A numeric column goes along the axis.

    grids = [_grid(selection, rows[name], is_first=name == focus[0]) for name in focus]
    background = rows[others].sample(min(MOST_ROWS, len(rows)) if others else 1, random_state=0)
    points = pd.DataFrame(itertools.product(*grids), columns=focus)
    crossed = points.merge(background, how="cross") if others else points
    eta = encoder.predict(Table(crossed).typed(selection.layout.inputs.types), beta, "average")
    weights = _weights(selection, rows, new)
    average = _mean(encoder.predict(Table(rows), beta, "average"), weights, axis=0)
    values = _mean(eta.reshape(len(points), len(background), -1), weights[background.index], axis=1) - average
    curves = pd.DataFrame(values.reshape(len(grids[0]), -1), grids[0], _curve_labels(selection, grids[1:]))
    return Effect(curves, _is_discrete(selection, rows[focus[0]]), _on_axis(selection, rows[focus[0]].dropna()))


def _curve_labels(selection: Selection, grids: list[pd.Index]) -> pd.Index | None:
    """There is a curve for each value of a second column, for each class or response, or for each pair of them."""
    if selection.model.shape.slope_labels:
        grids = [*grids, pd.Index(selection.model.shape.slope_labels, name=selection.layout.response)]
    if len(grids) < 2:
        return grids[0] if grids else None
    labels = [f"{value}, {name}" for value, name in itertools.product(*grids)]
    return pd.Index(labels, name=f"{grids[0].name}, {grids[1].name}")


def _columns_of(selection: Selection, term: object) -> list[str]:
    """The columns of the data that a term uses. `term` may also name such a column itself."""
    encoder = selection.layout.encoder
    if str(term) in encoder.sources(np.arange(len(encoder.names))):
        return [str(term)]
    index = np.array(Names(encoder).find("term", term))
    columns = list(dict.fromkeys(encoder.sources(index)))
    if not 1 <= len(columns) <= 2:
        raise ValueError(f"An effect plot shows one or two columns, but {term!r} uses {listing(columns)}. Name one.")
    return columns


def _rows(selection: Selection, names: list[str], new: UserData) -> pd.DataFrame:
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


def _weights(selection: Selection, rows: pd.DataFrame, new: UserData) -> Array:
    """Training rows count as they did in the fit."""
    source = selection.path_set.source
    if new is None and isinstance(source, InMemoryData) and len(source.sample.y) == len(rows):
        return source.sample.weights
    return np.ones(len(rows))


def _mean(values: Array, weights: Array, axis: int) -> Array:
    """The weighted mean of the values that are not NaN."""
    return np.asarray(np.ma.average(np.ma.masked_invalid(values), axis, weights))


def _from_design(selection: Selection, source: InMemoryData, names: list[str]) -> pd.DataFrame:
    """The fit has its own copy of plain numeric columns, which a saved file can hold too."""
    index = np.array([selection.names.index(name) for name in names])
    values = source.sample.X.combine(index, np.eye(len(index))).T + selection.layout.shift[index]
    return pd.DataFrame(values, columns=names)


def _is_discrete(selection: Selection, values: pd.Series) -> bool:
    for variable in selection.layout.encoder.variables:
        expression = variable.expression
        if variable.levels is not None and expression.columns == [values.name] and expression.function != "cut":
            return True
    is_numeric = values.dtype.kind in "biuf" or values.name in selection.layout.inputs.times
    return not is_numeric or values.nunique() <= 2


def _grid(selection: Selection, values: pd.Series, is_first: bool) -> pd.Index:
    name = str(values.name)
    values = values.dropna()
    if _is_discrete(selection, values):
        codes, _ = factorize(name, values)
        _, first_rows = np.unique(codes, return_index=True)
        return pd.Index(values.iloc[first_rows].tolist(), name=name)
    days = days_of(name, values)
    numbers = np.asarray(days.values if days else values, float)
    grid = np.linspace(numbers.min(), numbers.max(), GRID_POINTS)
    if not is_first:
        grid = np.unique(np.quantile(numbers, QUARTILES))
    return _as_fitted(selection, name, grid)


def _on_axis(selection: Selection, values: pd.Series) -> pd.Series:
    name = str(values.name)
    days = days_of(name, values) if name in selection.layout.inputs.times else None
    return pd.Series(_as_fitted(selection, name, days.values.to_numpy())) if days else values


def _as_fitted(selection: Selection, name: str, numbers: Array) -> pd.Index:
    """Days turn back into dates or durations, since the encoder takes no bare number for those."""
    kind = selection.layout.inputs.times.get(name)
    if kind is None:
        return pd.Index(numbers, name=name)
    times = pd.Index(from_days(pd.Series(numbers), kind), name=name)
    fitted = selection.layout.inputs.types.get(name)
    return times.tz_convert(fitted.zone if fitted else None) if kind == "date" else times

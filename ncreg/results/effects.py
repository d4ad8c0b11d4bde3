"""How the linear predictor changes with one column of the data, or with two that interact."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.naming import Names
from ..design.table import Table, UserData
from ..errors import listing
from ..selection.training_data import InMemoryData
from .data_columns import data_rows, grid_of, is_discrete, on_axis, table_of, training_columns
from .one_effect import Question
from .scenarios import Comparison, Focus, shown
from .selection import Selection

MOST_ROWS = 200  # Interactions with other columns are averaged over at most this many rows.


class Effect(NamedTuple):
    curves: pd.DataFrame  # The index has the first column's values. The columns are as in `_curve_labels`.
    is_discrete: bool
    observed: pd.Series  # the first column's values in the rows, on the scale of the index
    reference: str = "the average row"  # from which the curves are differences
    bounds: tuple[pd.DataFrame, ...] = ()  # the lower and the upper ends of any intervals, laid out as the curves are

    def exponentiated(self) -> "Effect":
        with np.errstate(over="ignore"):
            return self._replace(curves=self.curves.map(np.exp), bounds=tuple(ends.map(np.exp) for ends in self.bounds))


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
    rows = data_rows(selection, [*focus, *others], new)
    focus.sort(key=lambda name: is_discrete(selection, rows[name]))  # A numeric column goes along the axis.

    grids = [grid_of(selection, rows[name], is_first=name == focus[0]) for name in focus]
    background = rows[others].sample(min(MOST_ROWS, len(rows)) if others else 1, random_state=0)
    points = pd.DataFrame(itertools.product(*grids), columns=focus)
    crossed = points.merge(background, how="cross") if others else points
    eta = encoder.predict(table_of(selection.layout, crossed), beta, "average")
    weights = _weights(selection, rows, new)
    average = _mean(encoder.predict(Table(rows), beta, "average"), weights, axis=0)
    values = _mean(eta.reshape(len(points), len(background), -1), weights[background.index], axis=1) - average
    curves = pd.DataFrame(values.reshape(len(grids[0]), -1), grids[0], _curve_labels(selection, grids[1:]))
    return Effect(curves, is_discrete(selection, rows[focus[0]]), on_axis(selection, rows[focus[0]].dropna()))


def with_band(selection: Selection, term: object, reference: object, level: float) -> Effect:
    """The estimates and intervals of `effect()` at each value of a column, against one `reference` value.

    That is by default the reference level, or the median. Any second column of the term gives the groups.
    """
    names = _columns_of(selection, term)
    selection.path_set.rows("A band")
    rows = training_columns(selection, names)
    name, *others = sorted(names, key=lambda name: is_discrete(selection, rows[name]))
    if others and not is_discrete(selection, rows[others[0]]):
        raise ValueError(f"A band follows one number, but {term!r} has two. Name one, to average over the other.")
    question = Question(selection, others[0] if others else None, "link", False, level)
    focus = Focus(selection, name)
    observed = on_axis(selection, rows[name].dropna())
    has_dots = focus.has_levels or is_discrete(selection, rows[name])
    if has_dots:
        levels, described = focus.levels()
        grid = pd.Index(list(levels), name=name)
        values = list(levels.values())
        before = levels[described]
    else:
        grid = grid_of(selection, rows[name], is_first=True)
        values = grid.tolist()
        before = _median(observed, _weights(selection, rows, None)[rows[name].notna()])
        described = f"{before:.4g}" if isinstance(before, float) else shown(before)
    if reference is not None:
        before = focus.checked(reference)
        described = shown(reference)

    table = question.answer(focus, [Comparison(f"{name} = {shown(value)}", before, value) for value in values])
    columns = _curve_labels(selection, [] if question.groups is None else [question.groups])
    curves, lower, upper = (
        pd.DataFrame(table[field].to_numpy().reshape(len(grid), -1), grid, columns)
        for field in ("estimate", "lower", "upper")
    )
    return Effect(curves, has_dots, observed, f"{name} = {described}", (lower, upper))


def _median(values: pd.Series, weights: Array) -> object:
    """It is one of the values, so that dates have one too."""
    order = np.argsort(values.to_numpy(), kind="stable")
    middle = np.searchsorted(weights[order].cumsum(), weights.sum() / 2)
    return values.iloc[[order[middle]]].tolist()[0]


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


def _weights(selection: Selection, rows: pd.DataFrame, new: UserData) -> Array:
    """Training rows count as they did in the fit."""
    source = selection.path_set.source
    if new is None and isinstance(source, InMemoryData) and len(source.sample.y) == len(rows):
        return source.sample.weights
    return np.ones(len(rows))


def _mean(values: Array, weights: Array, axis: int) -> Array:
    """The weighted mean of the values that are not NaN."""
    return np.asarray(np.ma.average(np.ma.masked_invalid(values), axis, weights))

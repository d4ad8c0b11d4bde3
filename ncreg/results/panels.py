"""The values that ``plot("effects")`` draws: each term's part of the linear predictor, over the range of its data."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData
from ..design.variables import MISSING_LEVEL
from . import terms
from .data_columns import GRID_POINTS, data_rows, grid_of, is_discrete, on_axis, table_of
from .selection import Selection
from .terms import Term

TAIL = 0.005  # This share of the rows is left off each end of an axis, so that a few far values do not set the scale.
MOST_LEVELS = 12
MOST_ROWS = 20_000  # More are not needed to find a range.
SURFACE_STEP = 3  # Each axis of a two-way picture takes one in this many of a curve's points.


class Axis(NamedTuple):
    name: str
    values: pd.Index
    is_discrete: bool
    observed: pd.Series  # the values in the rows


class Panel(NamedTuple):
    term: Term
    axes: list[Axis]  # one, or two
    values: Array  # with a dimension for each of the axes, and a last one for the linear predictors
    low: float  # This and `high` bound the values that rows have. The corners of a surface may have no rows.
    high: float


def panels(selection: Selection, shown: list[Term], new: UserData) -> list[Panel]:
    encoder = selection.layout.encoder
    sources = [list(dict.fromkeys(encoder.sources(term.columns))) for term in shown]
    rows = data_rows(selection, list(dict.fromkeys(itertools.chain(*sources))), new)
    if len(rows) > MOST_ROWS:
        rows = rows.sample(MOST_ROWS, random_state=0)
    rows = rows.reset_index(drop=True)
    return [_panel(selection, term, rows[names]) for term, names in zip(shown, sources, strict=True)]


def _panel(selection: Selection, term: Term, rows: pd.DataFrame) -> Panel:
    """A term is drawn against its columns if they make a line or a plane, and otherwise as its rows have it."""
    table = table_of(selection.layout, rows)
    at_rows = terms.part(selection, term, table, "nan")
    encoder = selection.layout.encoder
    variables = [variable for piece, _ in encoder.by_piece(term.columns) for variable in piece.variables]
    is_simple = all(len(v.expression.columns) == 1 and not v.expression.gap_columns for v in variables)
    if is_simple and rows.shape[1] <= 2:
        return _against_columns(selection, term, rows, at_rows)
    known = ~np.isnan(at_rows[:, 0])
    if term.name in encoder.names:
        own_column = encoder.columns(table.only(known), np.array([encoder.names.index(term.name)]))
        return _against_values(term, pd.Series(own_column[:, 0], name=term.name), at_rows[known])
    percentiles = np.linspace(0, 100, GRID_POINTS)
    values = np.percentile(at_rows[known], percentiles.clip(100 * TAIL, 100 - 100 * TAIL), axis=0)
    axis = Axis("percentile among the rows", pd.Index(percentiles), False, pd.Series(dtype=float))
    return Panel(term, [axis], values, values.min(), values.max())


def _against_columns(selection: Selection, term: Term, rows: pd.DataFrame, at_rows: Array) -> Panel:
    sizes = pd.Series(np.nansum(at_rows**2, axis=1))
    axes = [_axis(selection, rows[name], sizes) for name in rows]
    if len(axes) == 2:
        # A number goes across, and so does the factor with the longer names, which would take more room at the side.
        axes = sorted(map(_coarser, axes), key=lambda axis: (axis.is_discrete, -_longest_name(axis)))
    points = pd.MultiIndex.from_product([axis.values for axis in axes]).to_frame(index=False)
    values = terms.part(selection, term, table_of(selection.layout, points), "nan")
    values = values.reshape(*(len(axis.values) for axis in axes), -1)
    low, high = np.nanmin(values), np.nanmax(values)
    if len(axes) == 2:
        low, high = np.nanquantile(at_rows, [TAIL, 1 - TAIL])
    return Panel(term, [_labelled(axis) for axis in axes], values, low, high)


def _against_values(term: Term, x: pd.Series, at_rows: Array) -> Panel:
    """For a term such as I(weight / height^2), whose own value serves as the axis."""
    has_two_values = x.nunique() <= 2
    kept = (x if has_two_values else _without_tails(x)).drop_duplicates().sort_values()
    values = at_rows[kept.index]
    return Panel(term, [Axis(term.name, pd.Index(kept), has_two_values, x)], values, values.min(), values.max())


def _axis(selection: Selection, column: pd.Series, sizes: pd.Series) -> Axis:
    """Of many levels, it keeps those whose rows have most of the `sizes`, which are the squares of the term's part."""
    name = str(column.name)
    if not is_discrete(selection, column):
        observed = on_axis(selection, column.dropna()).set_axis(column.dropna().index)
        return Axis(name, grid_of(selection, column[_without_tails(observed).index], is_first=True), False, observed)
    levels = grid_of(selection, column, is_first=True)
    has_gap_level = any(
        MISSING_LEVEL in (variable.levels or []) and variable.expression.columns == [name]
        for variable in selection.layout.encoder.variables
    )
    if has_gap_level and column.hasnans:
        levels = pd.Index([*levels, np.nan], dtype=object, name=name)
    if len(levels) <= MOST_LEVELS:
        return Axis(name, levels, True, column)
    totals = sizes.groupby(levels.get_indexer(pd.Index(column.astype(object)))).sum().drop(-1, errors="ignore")
    kept = np.sort(totals.nlargest(MOST_LEVELS).index)
    return Axis(f"{name} ({MOST_LEVELS} of {len(levels):,} levels)", levels[kept], True, column)


def _without_tails(values: pd.Series) -> pd.Series:
    """All are kept if only one value would be left."""
    ordered = values.sort_values()
    tail = int(TAIL * len(values))
    central = ordered.iloc[tail : len(values) - tail]
    return central if central.nunique() > 1 else ordered


def _coarser(axis: Axis) -> Axis:
    if axis.is_discrete:
        return axis
    places = np.linspace(0, len(axis.values) - 1, len(axis.values) // SURFACE_STEP).round().astype(int)
    return axis._replace(values=axis.values[places])


def _longest_name(axis: Axis) -> int:
    return max(len(str(level)) for level in axis.values) if axis.is_discrete else 0


def _labelled(axis: Axis) -> Axis:
    if not axis.is_discrete:
        return axis
    return axis._replace(values=pd.Index([MISSING_LEVEL if pd.isna(v) else v for v in axis.values], dtype=object))

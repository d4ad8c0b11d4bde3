"""Plots of a model of survival times: its curves with the numbers at risk, and the check of its hazards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData, is_dask
from ..design.variables import UNSEEN
from ..errors import DataError, counted, one_of
from ..losses.survival import Survival
from ..results import hazards, predictions, risk_groups, survival_curves
from ..results.risk_groups import FollowUp, RiskGroup
from ..results.scoring import ScoreOptions
from ..results.selection import Selection
from . import canvas
from .canvas import BLUE, DARK_GREY, MID_GREY, MOST_NAMED, colour, label, labels, line_style
from .document import shorten
from .prediction_plots import AXIS_LABEL_WIDTH, MOST_VECTOR_POINTS, refuse_without_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RISK_GROUPS = 3
MOST_TIMES = 500  # More steps than these cannot be seen in a curve.
SMOOTH_DF = 4  # of the curve through the residuals, with its constant
EVENTS_FOR_A_DF = 3
# These are in points, from the corner of the plot.
TABLE_TOP = -40
TABLE_LINE = 12
TABLE_LEFT = -14


def survival(
    selection: Selection,
    ax: Axes | None,
    new: UserData = None,
    groups: UserData = None,
    y: UserData = None,
    weights: UserData = None,
    freq_weights: UserData = None,
    offset: UserData = None,
    strata: UserData = None,
    unseen: str = "raise",
) -> Axes:
    """New rows that are too many to name are grouped by their risk, as the training rows are."""
    family = selection.model.family
    if not family.has_baseline:
        raise ValueError(f"plot('survival') is for a model of survival times, and this fit's family is {family.name}.")
    options = ScoreOptions(y, weights, freq_weights, offset, one_of("unseen", unseen, UNSEEN), strata)
    if is_dask(new):
        raise DataError("plot('survival') needs rows in memory, such as new.head() or new.compute().")
    asks_for_groups = any(value is not None for value in (groups, y, weights, freq_weights))
    groups = RISK_GROUPS if groups is None else groups
    if new is None:
        refuse_without_rows("survival", options._asdict())
        found = risk_groups.of_training_rows(selection, groups)
    elif asks_for_groups or len(selection.layout.table(new)) > MOST_NAMED:
        found = risk_groups.of_new_rows(selection, new, groups, options)
    else:
        return _curves_of_rows(selection, new, options, ax)
    if len(found) > MOST_NAMED:
        raise ValueError(f"groups makes {len(found):,} groups, but a plot can tell only {MOST_NAMED} apart.")

    source = "Training rows" if new is None else "New rows"
    if isinstance(groups, int | np.integer):
        title = f"{source}, grouped by their {'cross-validated' if new is None else 'predicted'} risk"
        shades = canvas.cool_to_hot(len(found))
    else:
        title = f"{source}, by {groups if isinstance(groups, str) else 'group'}"
        shades = [colour(k) for k in range(len(found))] if len(found) <= len(canvas.COLOURS) else []
    ax = _curves_of_groups(selection, found, shades or canvas.cool_to_hot(len(found)), ax)
    ax.set_title(label(title, AXIS_LABEL_WIDTH), fontsize=9)
    return ax


def _curves_of_rows(selection: Selection, new: UserData, options: ScoreOptions, ax: Axes | None) -> Axes:
    """Each curve ends where too few training rows of its stratum are at risk."""
    kind = predictions.curve_type(selection.model.family)
    rows = predictions.new_rows(selection, kind, new, options.offset, options.strata, options.unseen)
    ends = np.array([_end_of_stratum(selection, rows.strata, k) for k in range(len(rows.eta))])
    event_times = survival_curves.event_times(selection.baseline)
    times = np.unique([0, *event_times[:: len(event_times) // MOST_TIMES + 1], *ends])
    curves = pd.DataFrame(predictions.predict(selection, rows, kind, times.tolist()))
    risk_groups.warn_of_gaps(curves)
    ends = ends[curves.notna().all(axis=1)]
    curves = curves.dropna()

    names = labels(curves.index)
    ax = _axes(selection, ax, "predicted ", names, table_rows=1)
    lines = []
    for k, (_, values) in enumerate(curves.iterrows()):
        shown = values.loc[: ends[k]]
        lines += ax.step(shown.index, shown, where="post", color=colour(k), linestyle=line_style(k))
    canvas.side_legend(ax, lines, names, label(curves.index.name or "row"))
    _finish(selection, ax, [])
    return ax


def _end_of_stratum(selection: Selection, strata: Array | None, row: int) -> float:
    training = risk_groups.training_follow_up(selection)
    if training and strata is not None:
        is_alike = Survival.of(training.y).strata == strata[row]
        if is_alike.any():
            return training.take(is_alike).end
    return risk_groups.last_supported_time(selection)


def _curves_of_groups(selection: Selection, groups: list[RiskGroup], shades: list[str], ax: Axes | None) -> Axes:
    from matplotlib.lines import Line2D

    is_observed = groups[0].observed is not None
    names = labels(f"{group.name} ({counted(group.rows, 'row')})" for group in groups)
    estimator = "Aalen-Johansen" if _is_incidence(selection) else "Kaplan-Meier"
    styles = {f"observed ({estimator})": Line2D([], [], color=MID_GREY)} if is_observed else {}
    predicted_style = {"linestyle": "--", "linewidth": 1} if is_observed else {}
    if is_observed and groups[0].predicted is not None:
        styles["predicted"] = Line2D([], [], color=MID_GREY, linestyle="--", linewidth=1)
    names += styles
    ax = _axes(selection, ax, "" if is_observed else "mean predicted ", names, len(groups) if is_observed else 1)
    handles = []
    for shade, group in zip(shades, groups, strict=True):
        handles.append(Line2D([], [], color=shade))
        if group.observed is not None:
            ax.step(group.observed.index, group.observed, where="post", color=shade)
        if group.predicted is not None:
            ax.plot(group.predicted.index, group.predicted, color=shade)[0].set(**predicted_style)
    canvas.side_legend(ax, [*handles, *styles.values()], names)
    pairs = zip(groups, shades, strict=True)
    _finish(selection, ax, [(group.name, group.follow_up, shade) for group, shade in pairs if group.follow_up])
    return ax


def _is_incidence(selection: Selection) -> bool:
    return predictions.curve_type(selection.model.family) == "incidence"


def _axes(selection: Selection, ax: Axes | None, qualifier: str, names: Sequence[str], table_rows: int) -> Axes:
    quantity = "cumulative incidence" if _is_incidence(selection) else "probability of survival"
    height = canvas.PLOT_HEIGHT + canvas.LINE_HEIGHT * (table_rows + 1)
    return canvas.axes(ax, "time", qualifier + quantity, names, height)


def _finish(selection: Selection, ax: Axes, table: list[tuple[str, FollowUp, str]]) -> None:
    """Set the limits, and write the numbers at risk of each named group. Without any, they are the training rows'."""
    top = ax.dataLim.y1 if _is_incidence(selection) and ax.dataLim.y1 > 0 else 1.0  # A rare event needs no more room.
    ax.set_ylim(-0.02 * top, 1.02 * top)
    ticks = ax.get_xticks()
    ticks = ticks[(ticks >= 0) & (ticks <= ax.get_xlim()[1])]
    ax.set_xticks(ticks)
    training = risk_groups.training_follow_up(selection)
    if not table and training:
        table = [("training rows", training, DARK_GREY)]
    if not table:
        return

    def write(text: str, line: int, time: float | None, shade: str) -> None:
        """At a time, or else to the left of the plot."""
        is_name = time is None
        ax.annotate(
            text,
            (time or 0, 0),
            (TABLE_LEFT if is_name else 0, TABLE_TOP - TABLE_LINE * line),
            xycoords="axes fraction" if is_name else ("data", "axes fraction"),
            textcoords="offset points",
            annotation_clip=False,
            ha="right" if is_name else "center",
            va="top",
            color=shade,
            fontsize=8,
        )

    write("Number at risk", 0, None, DARK_GREY)
    for line, (name, follow_up, shade) in enumerate(table, start=1):
        write(label(shorten(name, 20)), line, None, shade)
        for time, count in zip(ticks, follow_up.at_risk(ticks), strict=True):
            write(f"{count:,.0f}", line, time, shade)


def hazard_residuals(selection: Selection, ax: Axes | None, term: str | None = None) -> Axes:
    """Time is spaced as the test spaces it, which spreads the events about evenly."""
    found = hazards.residuals(selection, term)
    if found.is_coefficient:
        ylabel = f"log {selection.model.family.ratio} of {term}"
    else:
        ylabel = f"strength of {term}, relative to its fitted effect"
    names = ["scaled residuals", "their smooth, with a 95% band", "proportional hazards"]
    ax = canvas.axes(ax, "time, spaced by the share of events", label(ylabel), names)
    as_image = len(found.values) > MOST_VECTOR_POINTS
    (dots,) = ax.plot(found.scale, found.values, "o", color=MID_GREY, markersize=3, alpha=0.5, rasterized=as_image)
    dots.set_markeredgewidth(0)
    grid, smooth, reach = _smooth(found)
    ax.fill_between(grid, smooth - reach, smooth + reach, color=BLUE, alpha=0.15, linewidth=0)
    (curve,) = ax.plot(grid, smooth, color=BLUE)
    constant = ax.axhline(found.constant, color=DARK_GREY, linestyle="--", linewidth=1)
    order = np.argsort(found.time)
    marked = order[np.unique(np.searchsorted(found.scale[order], np.linspace(0, found.scale.max(), 7)))]
    ax.set_xticks(found.scale[marked], [f"{float(f'{time:.3g}'):g}" for time in found.time[marked]])
    canvas.side_legend(ax, [dots, curve, constant], names)
    return ax


def _smooth(found: hazards.Residuals) -> tuple[Array, Array, Array]:
    """A grid, a natural spline through the residuals, and the half-width of its robust pointwise band."""
    from scipy.interpolate import CubicSpline

    distinct = np.unique(found.scale)
    size = int(np.clip(len(distinct) // EVENTS_FOR_A_DF, 2, SMOOTH_DF))
    basis = CubicSpline(np.quantile(distinct, np.linspace(0, 1, size)), np.eye(size), bc_type="natural")
    design = basis(found.scale)
    to_knots = np.linalg.solve(design.T * found.weights @ design, design.T * found.weights)
    at_knots = to_knots @ found.values
    influence = to_knots * (found.values - design @ at_knots) / np.sqrt(found.frequency)
    grid = np.linspace(distinct[0], distinct[-1], 100)
    variance = np.einsum("ij,ij->i", basis(grid) @ (influence @ influence.T), basis(grid))
    return grid, basis(grid) @ at_knots, 1.96 * np.sqrt(variance)

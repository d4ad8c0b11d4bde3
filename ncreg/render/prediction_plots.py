"""Plots of what a fit predicts, and of how that compares with what occurred."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..compiled import Array
from . import canvas
from .canvas import BLUE, DARK_GREY, GREY, MID_GREY, MOST_NAMED, colour, label, labels, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_VECTOR_POINTS = 5000  # More points are drawn as an image, to keep a PDF small.
MOST_RUG_MARKS = 500
AXIS_LABEL_WIDTH = 55
SQUARE_HEIGHT = 5.0  # in inches, for a plot with equal axes


def residuals(fitted: Array, resid: pd.DataFrame, xlabel: str, ylabel: str, ax: Axes | None) -> Axes:
    """`resid` has a column for each response."""
    names = labels(resid.columns) if resid.shape[1] > 1 else []
    ax = canvas.axes(ax, xlabel, ylabel, names)
    ax.axhline(0, color=DARK_GREY, linewidth=1)
    as_image = resid.size > MOST_VECTOR_POINTS
    points = ax.plot(fitted, resid.to_numpy(), "o", markersize=3, alpha=0.6, markeredgewidth=0, rasterized=as_image)
    for k, dots in enumerate(points):
        dots.set_color(colour(k))
    if names:
        canvas.side_legend(ax, points, names)
    return ax


def binned_residuals(bins_by_class: Mapping[str, pd.DataFrame], ax: Axes | None) -> Axes:
    """The mean residual of each bin, and the band in which 95% of them should lie."""
    names = labels(bins_by_class) if len(bins_by_class) > 1 else []
    ax = canvas.axes(ax, _probability_label("fitted", bins_by_class), "mean residual in each bin of rows", names)
    ax.axhline(0, color=DARK_GREY, linewidth=1)
    points = []
    for k, bins in enumerate(bins_by_class.values()):
        if len(bins) > 1:
            ax.fill_between(bins["predicted"], -bins["reach"], bins["reach"], color=colour(k), alpha=0.12, linewidth=0)
        else:
            ax.vlines(bins["predicted"], -bins["reach"], bins["reach"], color=colour(k), alpha=0.12, linewidth=12)
        points += ax.plot(bins["predicted"], bins["observed"] - bins["predicted"], "o", color=colour(k), markersize=4)
    ax.set_title("If the model is right, about 95% of the points lie in the band", fontsize=9)
    if names:
        canvas.side_legend(ax, points, names)
    return ax


def roc(curves_by_class: Mapping[str, pd.DataFrame], title: str, ax: Axes | None) -> Axes:
    names = [f"{label(name)}\nAUC {curve.attrs['auc']:.3f}" for name, curve in curves_by_class.items()]
    ax = _unit_square(ax, "false positive rate (1 - specificity)", "true positive rate (sensitivity)", names, title)
    lines = []
    for k, curve in enumerate(curves_by_class.values()):
        lines += ax.plot(curve["false"], curve["true"], color=colour(k), linestyle=line_style(k))
    canvas.side_legend(ax, lines, names)
    return ax


def calibration(bins_by_class: Mapping[str, pd.DataFrame], title: str, ax: Axes | None) -> Axes:
    names = labels(bins_by_class) if len(bins_by_class) > 1 else []
    xlabel = _probability_label("predicted", bins_by_class)
    ax = _unit_square(ax, xlabel, "observed share, with its 95% interval", names, title)
    lines = []
    for k, bins in enumerate(bins_by_class.values()):
        ax.vlines(bins["predicted"], bins["lower"], bins["upper"], color=colour(k), linewidth=1, alpha=0.5)
        lines += ax.plot(bins["predicted"], bins["observed"], "o-", color=colour(k), markersize=4, linewidth=1)
    # For a rare event, the whole square would leave every point in one corner.
    top = max(bins[["predicted", "upper"]].max().max() for bins in bins_by_class.values())
    limits = (-0.02 * top, 1.02 * top)
    ax.set(xlim=limits, ylim=limits)
    if names:
        canvas.side_legend(ax, lines, names)
    return ax


def _unit_square(ax: Axes | None, xlabel: str, ylabel: str, names: Sequence[str], title: str) -> Axes:
    ax = canvas.axes(ax, xlabel, ylabel, names, SQUARE_HEIGHT)
    ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_title(title, fontsize=9)
    return ax


def _probability_label(kind: str, classes: Mapping[str, object]) -> str:
    event = next(iter(classes)) if len(classes) == 1 else "the class"
    return label(f"{kind} probability of {event}", AXIS_LABEL_WIDTH)


def effect_curves(curves: pd.DataFrame, observed: pd.Series, effect_label: str, ax: Axes | None) -> Axes:
    """A curve for each column of `curves`, above marks that show where the rows are."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    curves = _distinct(curves)
    names = _curve_names(curves)
    xlabel = str(curves.index.name)
    x = curves.index
    if isinstance(x, pd.TimedeltaIndex):
        xlabel += " (days)"
        x = x / pd.Timedelta(days=1)
        observed = observed / pd.Timedelta(days=1)
    ax = canvas.axes(ax, label(xlabel, AXIS_LABEL_WIDTH), label(effect_label), names)
    ax.axhline(0, color=GREY, linewidth=1)
    marks = observed.sort_values().iloc[:: len(observed) // MOST_RUG_MARKS + 1]
    ax.plot(marks, np.full(len(marks), 0.015), "|", color=DARK_GREY, alpha=0.3, transform=ax.get_xaxis_transform())
    lines = []
    for k, (_, values) in enumerate(curves.items()):
        lines += ax.plot(x, values, color=colour(k) if k < MOST_NAMED else GREY, linestyle=line_style(k))
    if isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    if names:
        canvas.side_legend(ax, lines[:MOST_NAMED], names, label(curves.columns.name))
    return ax


def effect_levels(curves: pd.DataFrame, effect_label: str, ax: Axes | None) -> Axes:
    """A dot for each level, top to bottom, in a colour for each column of `curves`."""
    names = _curve_names(curves)
    levels = labels(curves.index)
    height = max(2.6, 1.2 + 0.24 * len(levels))
    ylabel = label(curves.index.name, 28)
    ax = canvas.axes(ax, label(effect_label, AXIS_LABEL_WIDTH), ylabel, [*levels, *names], height)
    place = np.arange(len(levels))[::-1]
    ax.axvline(0, color=DARK_GREY, linewidth=1)
    ax.grid(axis="y", color=GREY, linewidth=0.5)
    dots = []
    for k, (_, values) in enumerate(curves.items()):
        nudge = 0.4 * (0.5 - (k + 0.5) / curves.shape[1])  # so that equal effects do not hide each other
        dots += ax.plot(values, place + nudge, "o" if k < len(canvas.COLOURS) else "s", color=colour(k))
    ax.set_yticks(place, levels)
    ax.set_ylim(-0.7, len(levels) - 0.3)
    if names:
        canvas.side_legend(ax, dots[:MOST_NAMED], names, label(curves.columns.name))
    return ax


def _curve_names(curves: pd.DataFrame) -> list[str]:
    if curves.columns.name is None:
        return []
    return labels(map(_value_name, curves.columns[:MOST_NAMED]))


def _value_name(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _distinct(curves: pd.DataFrame) -> pd.DataFrame:
    """Levels that the penalty has merged have one curve, which gets all their names."""
    names_by_curve: dict[tuple[float, ...], list[str]] = {}
    for value, curve in curves.items():
        names_by_curve.setdefault(tuple(curve), []).append(_value_name(value))
    columns = pd.Index([", ".join(names) for names in names_by_curve.values()], name=curves.columns.name)
    return pd.DataFrame(np.transpose(list(names_by_curve)), curves.index, columns)


def survival_of_rows(curves: pd.DataFrame, ax: Axes | None) -> Axes:
    """`curves` has a row for each subject and a column for each time. Too many to name are drawn alike."""
    names = labels(curves.index) if len(curves) <= MOST_NAMED else []
    ax = _survival_axes(ax, "predicted probability of survival", names)
    lines = []
    for k, (_, values) in enumerate(curves.iterrows()):
        line = ax.step(curves.columns, values, where="post", color=colour(k), linestyle=line_style(k))[0]
        if not names:
            line.set(color=BLUE, linestyle="-", linewidth=0.7, alpha=0.3)
        lines.append(line)
    if names:
        canvas.side_legend(ax, lines, names, label(curves.index.name or "row"))
    return ax


def survival_of_groups(groups: Mapping[str, tuple[pd.Series, pd.Series | None]], title: str, ax: Axes | None) -> Axes:
    """The groups come in order of risk. Each has an observed curve, and may have a predicted one."""
    from matplotlib.lines import Line2D

    names = [*labels(groups), "observed (Kaplan-Meier)", "predicted"]
    ax = _survival_axes(ax, "probability of survival", names)
    lines = []
    for shade, (observed, predicted) in zip(canvas.cool_to_hot(len(groups)), groups.values(), strict=True):
        lines += ax.step(observed.index, observed, where="post", color=shade)
        if predicted is not None:
            ax.plot(predicted.index, predicted, color=shade, linestyle="--", linewidth=1)
    styles = [Line2D([], [], color=MID_GREY), Line2D([], [], color=MID_GREY, linestyle="--", linewidth=1)]
    entries = len(groups) + 1 + any(predicted is not None for _, predicted in groups.values())
    canvas.side_legend(ax, [*lines, *styles][:entries], names[:entries])
    ax.set_title(title, fontsize=9)
    return ax


def _survival_axes(ax: Axes | None, ylabel: str, names: Sequence[str]) -> Axes:
    ax = canvas.axes(ax, "time", ylabel, names)
    ax.set_ylim(-0.02, 1.02)
    return ax

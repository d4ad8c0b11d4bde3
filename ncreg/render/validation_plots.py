"""The plots of a validation. Each takes a frame for each of its curves, by name, and has a legend if it needs one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..compiled import Array
from . import canvas
from .canvas import DARK_GREY, GREY, MID_GREY, colour, label, labels, line_style
from .prediction_plots import AXIS_LABEL_WIDTH, SQUARE_HEIGHT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[float, float]  # the least and the most that the quantity can be

SPREAD_HEIGHT = 0.1  # the share of the axes that the histogram of predictions takes
MARGIN = 0.03


def calibration(
    curves: Mapping[str, pd.DataFrame],
    spreads: Sequence[pd.Series],
    quantity: str,
    limits: Limits,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Smooth curves with bands, over a histogram of the predictions."""
    names = [*(labels(curves) if len(curves) > 1 else ["smooth curve"]), "perfect calibration"]
    ax = canvas.axes(ax, _axis(f"predicted {quantity}"), _axis(f"observed {quantity}"), names, SQUARE_HEIGHT)
    curves = {name: curve.clip(*limits) for name, curve in curves.items()}
    lines = []
    for k, curve in enumerate(curves.values()):
        if len(curve) > 1:
            ax.fill_between(curve["predicted"], curve["lower"], curve["upper"], color=colour(k), alpha=0.15, lw=0)
        else:  # All rows have one prediction.
            ax.vlines(curve["predicted"], curve["lower"], curve["upper"], color=colour(k), alpha=0.15, lw=12)
        marker = "" if len(curve) > 1 else "o"
        lines += ax.plot(curve["predicted"], curve["observed"], color=colour(k), ls=line_style(k), marker=marker)
    every = pd.concat(curves.values())
    low, high = every.min().min(), every.max().max()
    lines += ax.plot([low, high], [low, high], color=MID_GREY, linestyle="--", linewidth=1, zorder=1)
    room = (high - low) or 1.0
    ax.set(xlim=(low - MARGIN * room, high + MARGIN * room))
    ax.set(ylim=(low - (1.2 * SPREAD_HEIGHT + MARGIN) * room, high + MARGIN * room))
    ax.set_yticks([tick for tick in ax.get_yticks() if low - MARGIN * room <= tick <= high + MARGIN * room])
    tallest = max(spread.max() for spread in spreads)
    for k, spread in enumerate(spreads):
        heights = SPREAD_HEIGHT * spread / tallest
        on_floor = ax.get_xaxis_transform()
        ax.fill_between(spread.index, heights, step="mid", transform=on_floor, color=colour(k), alpha=0.35, lw=0)
    ax.set_title(title, fontsize=9)
    canvas.side_legend(ax, lines, names)
    return ax


def lift(
    bins: Mapping[str, pd.DataFrame], ranked: str, quantity: str, limits: Limits, title: str, ax: Axes | None
) -> Axes:
    """`ranked` names what the bins hold equal shares of."""
    from matplotlib.lines import Line2D

    groups = labels(bins) if len(bins) > 1 else []
    names = [*groups, "observed", "predicted"]
    ax = canvas.axes(ax, f"percentile of the {ranked}, in order of prediction", _axis(quantity), names)
    lines = []
    for k, table in enumerate(bins.values()):
        lower, upper = (table[end].clip(*limits) for end in ("lower", "upper"))
        ax.vlines(table["percentile"], lower, upper, color=colour(k), linewidth=1, alpha=0.6)
        ax.plot(table["percentile"], table["observed"], "o", color=colour(k), markersize=5)
        lines += ax.plot(table["percentile"], table["predicted"], "-", color=colour(k), linewidth=1)
    shade = MID_GREY if groups else colour(0)
    styles = [Line2D([], [], color=shade, marker="o", linestyle=""), Line2D([], [], color=shade, linewidth=1)]
    ax.set_xlim(0, 100)
    ax.set_title(title, fontsize=9)
    canvas.side_legend(ax, [*lines[: len(groups)], *styles], names)
    return ax


def decision(benefits: Mapping[str, pd.DataFrame], quantity: str, title: str, ax: Axes | None) -> Axes:
    """The net benefit of following the model, beside that of treating all rows and that of treating none."""
    from matplotlib.lines import Line2D

    is_single = len(benefits) == 1
    names = [*(["treat by the model"] if is_single else labels(benefits)), "treat all", "treat none"]
    ax = canvas.axes(ax, _axis(f"threshold {quantity}"), "net benefit", names)
    lines = []
    for k, benefit in enumerate(benefits.values()):
        ax.plot(benefit["all"], color=MID_GREY if is_single else colour(k), linestyle="--", linewidth=1)
        lines += ax.plot(benefit["model"], color=colour(k), linestyle=line_style(k))
    lines.append(Line2D([], [], color=MID_GREY, linestyle="--", linewidth=1))
    lines.append(ax.axhline(0, color=DARK_GREY, linewidth=1, zorder=1))
    most = max(benefit["all"].iloc[0] for benefit in benefits.values())  # No rule can gain more than all the events.
    ax.set(xlim=(0, max(benefit.index[-1] for benefit in benefits.values())), ylim=(-0.2 * most, 1.05 * most))
    ax.set_title(title, fontsize=9)
    canvas.side_legend(ax, lines, names)
    return ax


def stability(predictions: Mapping[str, tuple[Array, Array]], quantity: str, is_ratio: bool, ax: Axes | None) -> Axes:
    """For each name, the fit's own prediction of some rows, and a row of their predictions for each refit."""
    from matplotlib.ticker import LogLocator

    names = labels(predictions) if len(predictions) > 1 else []
    xlabel = _axis(f"{quantity}, from this fit")
    ax = canvas.axes(ax, xlabel, _axis(f"{quantity}, from each refit"), names, SQUARE_HEIGHT)
    dots = []
    for k, (own, others) in enumerate(predictions.values()):
        x = np.tile(own, len(others))
        ax.plot(x, others.ravel(), "o", color=colour(k), markersize=2, alpha=0.25, markeredgewidth=0, rasterized=True)
        dots += ax.plot([], [], "o", color=colour(k))
    every = np.concatenate([own for own, _ in predictions.values()])
    ends = [every.min(), every.max()]
    ax.plot(ends, ends, color=GREY if names else DARK_GREY, linestyle="--", linewidth=1)
    if is_ratio:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(base=2))
            axis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    own, others = next(iter(predictions.values()))
    ax.set_title(f"Predictions of {len(own):,} training rows by {len(others):,} refits", fontsize=9)
    if names:
        canvas.side_legend(ax, dots, names)
    return ax


def _axis(text: str) -> str:
    return label(text, AXIS_LABEL_WIDTH)

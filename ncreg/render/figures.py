"""The kinds of `Fit.plot`, and the two that list columns by name: the coefficients and their stability."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import flag, listing, one_of
from ..results import resampling, tables
from ..results.selection import Selection
from . import canvas, effect_plot, effects_page, path_plots, prediction_plots, survival_plots
from .canvas import BLUE, DARK_GREY, GREY
from .recovery import support_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COEFFICIENTS = 30  # More names than these would crowd the axis.
MOST_FREQUENCIES = 20
LEVEL = 0.95
LARGEST_PER_UNIT = np.log(1e4)  # Beside a ratio further from one than this, the ordinary ones could not be read.
LARGEST_RATIO = np.log(1e6)
REACH = 5  # An interval is cut at this many times the largest estimate, or the typical bound if that is more.


def _coef(selection: Selection, ax: Axes | None, infer: bool | str = False, exponentiate: bool = False) -> Axes:
    family = selection.model.family
    if selection.model.curves:
        raise ValueError(
            "plot('coef') draws one number for each column, and a fit with curves= or interactions= has terms that "
            "no one number describes. plot('effects') draws each term."
        )
    if flag("exponentiate", exponentiate):
        tables.require_ratios(family)
    method = resampling.method_of(infer)
    if method:
        terms = tables.tested_terms(selection, resampling.inference(selection, method, level=LEVEL))
    else:
        terms = tables.terms(selection)
    table = tables.for_plotting(selection, terms, MOST_COEFFICIENTS, per_sd=not exponentiate)
    xlabel = str(family.ratio) if exponentiate else "estimate per standard deviation"
    if exponentiate and table["estimate"].abs().max() > LARGEST_PER_UNIT:
        table = tables.for_plotting(selection, terms, MOST_COEFFICIENTS, per_sd=True)
        xlabel += " per standard deviation"
    if method:
        xlabel += f", with {LEVEL:.0%} intervals that hold all at once"
    if table.attrs["total"] > len(table):
        xlabel += f"\n(largest {len(table)} of {table.attrs['total']:,})"
    if method:
        table["untested"] = table["p_value"].isna() | (table["upper"] == np.inf)
        table.loc[table["untested"], ["lower", "upper"]] = np.nan
    table = _within_view(table, LARGEST_RATIO if exponentiate else np.inf)
    if exponentiate:
        table = tables.exponentiated(table)
    no_effect = 1 if exponentiate else 0
    if method:
        is_significant = table["p_value"] < 1 - LEVEL
        ax = _dots(table, ~is_significant, ("significant", "not significant"), xlabel, no_effect, ax)
    else:
        ax = _dots(table.assign(origin=no_effect), table["shrunk"], ("unshrunk", "shrunk"), xlabel, no_effect, ax)
    if exponentiate:
        canvas.as_ratios(ax, "x")
    return ax


def _within_view(table: pd.DataFrame, most: float) -> pd.DataFrame:
    """Cut what would crush the rest of the plot. The columns "<" and ">" mark the rows that were cut on that side."""
    values = table[table.columns.intersection(["estimate", "lower", "upper"])]
    typical = np.fmax(table["estimate"].abs().max(), values.abs().max(axis=1).median())
    reach = np.fmin(REACH * typical, most)
    table = table.assign(**{"<": (values < -reach).any(axis=1), ">": (values > reach).any(axis=1)})
    table[values.columns] = values.clip(-reach, reach)
    return table


def _support(selection: Selection, ax: Axes | None, truth: object = None) -> Axes:
    return support_report(selection, truth).plot(ax)


def _stability(selection: Selection, ax: Axes | None, **options: Any) -> Axes:
    table = resampling.stable(selection, **options)
    threshold = table.attrs["threshold"]
    xlabel = f"selection frequency (at most {table.attrs['expected_false']:.2g} false expected past {threshold:g})"
    penalised = selection.model.blocks.spread(selection.model.factor) > 0
    ever_selected = table["frequency"] > 0
    shown = table[ever_selected & penalised].nlargest(MOST_FREQUENCIES, "frequency")
    stems = pd.DataFrame({"estimate": shown["frequency"], "origin": 0})
    return _dots(stems, ~shown["stable"], ("stable", "not stable"), xlabel, threshold, ax)


def _dots(
    table: pd.DataFrame, hollow: pd.Series, legend: tuple[str, str], xlabel: str, line: float, ax: Axes | None
) -> Axes:
    """A dot at each `estimate`, top to bottom, filled or hollow. It is on its interval, or on a stem from `origin`."""
    names = canvas.labels(table.index)
    lines_of_text = max((name.count("\n") + 1 for name in names), default=1)
    ax = canvas.axes(ax, xlabel, "", names, max(2.2, 1.2 + (0.08 + 0.16 * lines_of_text) * len(names)))
    place = np.arange(len(table))[::-1]
    if "origin" in table:
        ax.hlines(place, table["origin"], table["estimate"], color=GREY, linewidth=1)
    else:
        ax.hlines(place, table["lower"], table["upper"], color=BLUE, linewidth=1)
    ax.axvline(line, color=DARK_GREY, linewidth=1, linestyle="--" if line else "-")
    unmarked = pd.Series(False, table.index)
    untested = table.get("untested", unmarked)
    for rows, name, face in ((~hollow, legend[0], BLUE), (hollow & ~untested, legend[1], "white")):
        if rows.any():
            ax.plot(table["estimate"][rows], place[rows], "o", color=BLUE, markerfacecolor=face, label=name)
    if untested.any():
        ax.plot(table["estimate"][untested], place[untested], "x", color=DARK_GREY, label="not tested")
    name = "goes beyond"
    for arrow, bound in (("<", "lower"), (">", "upper")):
        is_cut = table.get(arrow, unmarked)
        if is_cut.any():
            ends = table.get(bound, table["estimate"]).fillna(table["estimate"])
            ax.plot(ends[is_cut], place[is_cut], arrow, color=DARK_GREY, label=name)
            name = "_"  # The legend needs only one arrow.
    ax.set_yticks(place, names, fontsize=9)
    ax.set_ylim(-0.7, max(len(table), 1) - 0.3)
    if len(table):
        ax.legend(frameon=False, fontsize=8, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    else:
        ax.text(0.5, 0.5, "no column is selected", ha="center", transform=ax.transAxes, backgroundcolor="white")
    return ax


KINDS: dict[str, Callable[..., Axes | Array]] = {
    "path": path_plots.path,
    "cv": path_plots.cv,
    "criterion": path_plots.criterion,
    "coef": _coef,
    "effect": effect_plot.effect,
    "effects": effects_page.effects,
    "residuals": prediction_plots.residuals,
    "roc": prediction_plots.roc,
    "calibration": prediction_plots.calibration,
    "survival": survival_plots.survival,
    "hazards": survival_plots.hazard_residuals,
    "convergence": path_plots.convergence,
    "support": _support,
    "stability": _stability,
}
SCORE_OPTIONS = ["y", "weights", "freq_weights", "offset", "unseen"]
# The options that a kind hands on to the function that computes its numbers.
HANDED_ON = {"roc": SCORE_OPTIONS, "calibration": SCORE_OPTIONS, "stability": ["pairs", "threshold", "size", "seed"]}


def draw(selection: Selection, kind: str, ax: Axes | Sequence[Axes] | None, options: dict[str, Any]) -> Axes | Array:
    kind = one_of("kind", kind, KINDS)
    known = inspect.getfullargspec(KINDS[kind]).args[2:] + HANDED_ON.get(kind, [])
    for name in options:
        if name not in known:
            offer = f" It takes {listing(known, len(known))}." if known else ""
            raise TypeError(f"plot({kind!r}) has no option {name!r}.{offer}")
    return KINDS[kind](selection, ax, **options)

"""Plots of what a fit predicts, and of how that compares with what occurred."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ..design.table import UserData
from ..design.variables import UNSEEN
from ..errors import DataError, one_of, whole
from ..results import predictions, probabilities
from ..results.scoring import ScoreOptions
from ..results.selection import Selection
from . import canvas
from .canvas import DARK_GREY, GREY, colour, label, labels, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_RESIDUAL_BINS = 40
MOST_VECTOR_POINTS = 5000  # More points are drawn as an image, to keep a PDF small.
AXIS_LABEL_WIDTH = 55
SQUARE_HEIGHT = 5.0  # in inches, for a plot with equal axes


def residuals(selection: Selection, ax: Axes | None) -> Axes:
    family = selection.model.family
    if "class" in family.types:
        return _binned_residuals(selection, ax)
    rows = selection.path_set.rows("A residual plot")
    ylabel, values = family.plotted_residuals(rows.sample, rows.linear_predictor(selection.fit))
    resid = pd.DataFrame(predictions.as_response(selection.layout, values, None))  # a column for each response
    eta = selection.linear_predictor("A residual plot")
    fitted = eta if family.has_baseline else family.mean(eta)
    xlabel = "linear predictor" if family.has_baseline else "fitted value"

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


def _binned_residuals(selection: Selection, ax: Axes | None) -> Axes:
    """A residual from a class takes only two values at each probability, so those are averaged in bins."""
    count = min(math.isqrt(round(selection.path.count)), MOST_RESIDUAL_BINS)
    by_class = probabilities.in_sample(selection, "A residual plot")
    names = labels(by_class) if len(by_class) > 1 else []
    ax = canvas.axes(ax, _probability_label("fitted", by_class), "mean residual in each bin of rows", names)
    ax.axhline(0, color=DARK_GREY, linewidth=1)
    points = []
    for k, forecasts in enumerate(by_class.values()):
        bins = probabilities.binned(forecasts, count)
        if len(bins) > 1:
            ax.fill_between(bins["predicted"], -bins["reach"], bins["reach"], color=colour(k), alpha=0.12, linewidth=0)
        else:
            ax.vlines(bins["predicted"], -bins["reach"], bins["reach"], color=colour(k), alpha=0.12, linewidth=12)
        points += ax.plot(bins["predicted"], bins["observed"] - bins["predicted"], "o", color=colour(k), markersize=4)
    ax.set_title("If the model is right, about 95% of the points lie in the band", fontsize=9)
    if names:
        canvas.side_legend(ax, points, names)
    return ax


def roc(selection: Selection, ax: Axes | None, new: UserData = None, **options: UserData) -> Axes:
    by_class = _forecasts(selection, "roc", new, ScoreOptions(**options))
    curves = {name: probabilities.roc(forecasts) for name, forecasts in by_class.items()}
    curves = {name: curve for name, curve in curves.items() if not math.isnan(curve.attrs["auc"])}
    if not curves:
        raise DataError("An ROC curve needs rows of two classes, but these rows have only one.")
    return roc_curves(curves, _source(new), ax)


def roc_curves(curves: Mapping[str, pd.DataFrame], title: str, ax: Axes | None) -> Axes:
    names = [f"{label(name)}\nAUC {curve.attrs['auc']:.3f}" for name, curve in curves.items()]
    ax = _unit_square(ax, "false positive rate (1 - specificity)", "true positive rate (sensitivity)", names, title)
    lines = []
    for k, curve in enumerate(curves.values()):
        lines += ax.plot(curve["false"], curve["true"], color=colour(k), linestyle=line_style(k))
    canvas.side_legend(ax, lines, names)
    return ax


def calibration(
    selection: Selection, ax: Axes | None, new: UserData = None, bins: int = 10, **options: UserData
) -> Axes:
    bins = whole("bins", bins, 1)
    by_class = _forecasts(selection, "calibration", new, ScoreOptions(**options))
    binned = [probabilities.binned(forecasts, bins) for forecasts in by_class.values()]
    names = labels(by_class) if len(by_class) > 1 else []
    xlabel = _probability_label("predicted", by_class)
    ax = _unit_square(ax, xlabel, "observed share, with its 95% interval", names, _source(new))
    lines = []
    for k, table in enumerate(binned):
        ax.vlines(table["predicted"], table["lower"], table["upper"], color=colour(k), linewidth=1, alpha=0.5)
        lines += ax.plot(table["predicted"], table["observed"], "o-", color=colour(k), markersize=4, linewidth=1)
    # For a rare event, the whole square would leave every point in one corner.
    top = max(table[["predicted", "upper"]].max().max() for table in binned)
    limits = (-0.02 * top, 1.02 * top)
    ax.set(xlim=limits, ylim=limits)
    if names:
        canvas.side_legend(ax, lines, names)
    return ax


def _forecasts(
    selection: Selection, kind: str, new: UserData, options: ScoreOptions
) -> dict[str, probabilities.Forecasts]:
    family = selection.model.family
    if "class" not in family.types:
        raise ValueError(f"plot({kind!r}) is for a model of classes, and this fit's family is {family.name}.")
    options = options._replace(unseen=one_of("unseen", options.unseen, UNSEEN))
    if new is None:
        refuse_without_rows(kind, options._asdict())
    return probabilities.out_of_sample(selection, f"plot({kind!r})", new, options)


def _unit_square(ax: Axes | None, xlabel: str, ylabel: str, names: Sequence[str], title: str) -> Axes:
    ax = canvas.axes(ax, xlabel, ylabel, names, SQUARE_HEIGHT)
    ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_title(title, fontsize=9)
    return ax


def _source(new: UserData) -> str:
    return "Cross-validated predictions, with all folds pooled" if new is None else "Predictions for new rows"


def _probability_label(kind: str, classes: Mapping[str, object]) -> str:
    event = next(iter(classes)) if len(classes) == 1 else "the class"
    return label(f"{kind} probability of {event}", AXIS_LABEL_WIDTH)


def refuse_without_rows(kind: str, options: dict[str, UserData]) -> None:
    for name, value in options.items():
        if value != "raise" if name == "unseen" else value is not None:
            raise ValueError(f"plot({kind!r}) takes {name}= only with new rows, in new=.")

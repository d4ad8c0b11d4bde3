"""Plots along the path: the coefficients, the scores that choose λ, the support, and the solver's progress."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import one_of, plural
from ..results import path_tables, support, tables
from ..results.selection import Selection
from ..selection.criteria import PRICES
from ..selection.tuning import FittedPath, choose
from . import canvas
from .canvas import BLUE, COLOURS, DARK_GREY, GREEN, GREY, MID_GREY, MOST_NAMED, colour, labels, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FLAT = 0.03  # A tail is flat if it stays within this share of the plot's height.
# The axis goes on past the chosen λ by at least the first factor. It goes on by at most the second, or by as much as
# λ had fallen before, if that is more.
LEAST_BEYOND = 2
MOST_BEYOND = 10
RUNAWAY = 3  # Past the chosen λ, the path is shown until a coefficient is this many times the largest there.
WORSE_THAN_FIRST = 0.5  # A score stays in view until it is worse than the first by this share of what the best gains.


def _gamma_label(gamma: float | None) -> str:
    if gamma is None:
        return ""
    return "γ = ∞ (lasso)" if gamma == np.inf else f"γ = {gamma:.4g}"


def _before_tail(lambdas: Array, values: Array, chosen: float, runs_away: Array) -> int:
    """How many values of λ to show. `values` has a row for each. What follows is flat, far off, or runs away."""
    beyond = max(lambdas[0] / chosen, MOST_BEYOND) if chosen else MOST_BEYOND
    in_view = (lambdas >= chosen) | ((lambdas >= min(chosen, lambdas[0]) / beyond) & ~runs_away)
    values = values[: np.count_nonzero(np.logical_and.accumulate(in_view)) or 1]
    height = np.ptp(values) if values.size else 0
    moving = np.flatnonzero(np.abs(values - values[-1]).max(axis=1, initial=0) > FLAT * height)
    last_moving = moving[-1] if len(moving) else 0
    return min(max(int(np.count_nonzero(lambdas >= chosen / LEAST_BEYOND)), int(last_moving) + 3), len(values))


def _fit_vertically(ax: Axes, low: float, high: float) -> None:
    if np.isfinite([low, high]).all() and high > low:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _along_path(ax: Axes | None, lambdas: Array, chosen: float, ylabel: str, names: Sequence[str] = ()) -> Axes:
    """Axes with λ falling to the right, as the path is followed."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax = canvas.axes(ax, "λ", ylabel, names)
    shown = np.append(lambdas, chosen)
    low = shown.min()
    high = shown.max()
    if low > 0:
        margin = max(high / low, 10) ** 0.03
        ax.set(xscale="log", xlim=(high * margin, low / margin))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_xlim(1.03 * high or 1, -0.03 * high)
    ax.axvline(chosen, color=DARK_GREY, linestyle="--", linewidth=1)
    ax.annotate(
        "chosen",
        xy=(chosen, 1),
        xycoords=("data", "axes fraction"),
        xytext=(0, 2),
        textcoords="offset points",
        ha="center",
        fontsize=8,
    )
    return ax


def path(selection: Selection, ax: Axes | None) -> Axes:
    """A line for each column, or with curves each term, that is ever nonzero. The largest selected are named."""
    stages = selection.path.stages
    lambdas = stages.lam
    chosen = selection.lam
    index, effects = stages.packed("effects")
    coefs = pd.DataFrame(effects * stages.sd[index], columns=np.array(selection.names)[index])
    selected = [name for name in tables.largest_terms(selection).index if name in coefs]
    shape = selection.model.shape
    quantity = f"norm over the {plural(shape.heading)}," if shape.slope_labels else "coefficient"
    if selection.model.curves:  # A curve's columns mean nothing one by one.
        term_of = dict(zip(selection.names, selection.layout.encoder.terms, strict=True))
        coefs = (coefs**2).T.groupby(term_of, sort=False).sum().T ** 0.5
        selected = list(dict.fromkeys(term_of[name] for name in selected))
        quantity = "norm of coefficients"

    named = selected[:MOST_NAMED]
    names = labels(named)
    values = coefs.to_numpy()
    at_choice = max(np.count_nonzero(lambdas >= chosen) - 1, 0)
    largest = RUNAWAY * np.abs(values[at_choice]).max(initial=0) or np.inf
    shown = _before_tail(lambdas, values, chosen, np.abs(values).max(axis=1, initial=0) > largest)
    ax = _along_path(ax, lambdas[:shown], chosen, f"{quantity} per standard deviation", names)
    marker = "o" if len(lambdas) == 1 else None
    for others, shade in ((coefs.columns.difference(selected), GREY), (selected[MOST_NAMED:], MID_GREY)):
        if len(others):
            ax.plot(lambdas, coefs[others].to_numpy(), color=shade, linewidth=0.7, marker=marker)
    lines = []
    for k, name in enumerate(named):
        lines += ax.plot(lambdas, coefs[name], color=colour(k), linestyle=line_style(k), marker=marker)
    _fit_vertically(ax, values[:shown].min(initial=0), values[:shown].max(initial=0))
    if named:
        order = np.argsort(-coefs[named].to_numpy()[shown - 1])  # The legend is in the order in which the lines end.
        title = f"largest {len(named)} of {len(selected):,} selected" if len(selected) > len(named) else None
        canvas.side_legend(ax, [lines[k] for k in order], [names[k] for k in order], title)
    return ax


class Scores(NamedTuple):
    """A criterion, or a cross-validated measure, along one path."""

    lambdas: Array
    mean: Array
    se: Array
    sizes: Array
    larger_is_better: bool = False
    name: str = ""  # for the legend, where there are several paths

    def before_tail(self, chosen: float) -> Scores:
        """Near separation a held-out error grows without bound, which would flatten the part that matters."""
        errors = -self.mean if self.larger_is_better else self.mean
        best = int(np.nanargmin(errors))
        gain = errors[0] - errors[best]
        runs_away = ~(errors <= errors[0] + max(WORSE_THAN_FIRST * gain, 2 * np.nan_to_num(self.se[best])))
        end = _before_tail(self.lambdas, errors[:, None], min(chosen, self.lambdas[best]), runs_away & (gain > 0))
        return self._replace(lambdas=self.lambdas[:end], mean=self.mean[:end], se=self.se[:end])


def cv(selection: Selection, ax: Axes | None) -> Axes:
    selection.path_set.validate()
    paths = selection.path_set.paths
    names = [_gamma_label(path.model.gamma) for path in paths]
    rivals = [_held_out_scores(path, name, with_se=False) for path, name in zip(paths, names, strict=True)]
    del rivals[selection.which]
    own = _held_out_scores(selection.path, f"{names[selection.which]}, chosen" if rivals else "", with_se=True)
    measure = selection.measure.label.removeprefix("mean ")
    ylabel = canvas.label(f"cross-validated {measure}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}SE")
    return _curves(own, rivals, selection.lam, _one_standard_error(selection), ylabel, ax)


def _held_out_scores(path: FittedPath, name: str, with_se: bool) -> Scores:
    """On a Dask frame, standard errors can cost a pass over the rows, so only those that are drawn are asked for."""
    cv = path.cv
    assert cv
    reached = len(cv.mean)
    se = cv.se if with_se else np.zeros(reached)
    return Scores(path.stages.lam[:reached], cv.mean, se, path.stages.size[:reached], cv.larger_is_better, name)


class OneStandardError(NamedTuple):
    lam: float  # which the rule chooses
    score: float  # which it must reach
    name: str


def _one_standard_error(selection: Selection) -> OneStandardError | None:
    """What "cv1se" takes, or None without a standard error."""
    paths = selection.path_set.paths
    which, best = choose(paths, "cv")
    curve = paths[which].cv
    assert curve
    if np.isnan(curve.se[best]):
        return None
    allowance = -curve.se[best] if curve.larger_is_better else curve.se[best]
    which, stage = choose(paths, "cv1se")
    on_path = "" if which == selection.which else f", on {_gamma_label(paths[which].model.gamma)}"
    name = f"one-standard-error rule{on_path}"
    return OneStandardError(paths[which].stages.lam[stage], curve.mean[best] + allowance, name)


def criterion(selection: Selection, ax: Axes | None, rule: str | None = None) -> Axes:
    if not rule:
        rule = selection.rule if selection.rule in PRICES else "hbic"
    rule = one_of("rule", rule, PRICES)
    stages = selection.path.stages
    values = selection.path.scores(rule)
    eligible = np.isfinite(values)
    scores = Scores(stages.lam[eligible], values[eligible], np.zeros(eligible.sum()), stages.size[eligible])
    return _curves(scores, [], selection.lam, None, rule.upper(), ax)


def _curves(
    own: Scores, rivals: Sequence[Scores], chosen: float, one_se: OneStandardError | None, ylabel: str, ax: Axes | None
) -> Axes:
    """Scores along the paths, and above them the size of the model on its `own` path."""
    last_marked = min(chosen, one_se.lam) if one_se else chosen
    shown = [scores.before_tail(last_marked) for scores in (own, *rivals)]
    lambdas = np.concatenate([scores.lambdas for scores in shown])
    ax = _along_path(ax, lambdas, chosen, ylabel)
    if one_se:
        ax.axhline(one_se.score, color=MID_GREY, linestyle=":", linewidth=0.8)
        ax.axvline(one_se.lam, color=DARK_GREY, linestyle=":", linewidth=1.3, label=one_se.name)
    for k, rival in enumerate(rivals):
        ax.plot(rival.lambdas, rival.mean, color=COLOURS[1 + k % (len(COLOURS) - 1)], linewidth=1.2, label=rival.name)
    ax.fill_between(own.lambdas, own.mean - own.se, own.mean + own.se, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(own.lambdas, own.mean, color=BLUE, marker="o", markersize=2.5, linewidth=1, label=own.name)
    heights = np.concatenate([scores.mean + side * np.nan_to_num(scores.se) for scores in shown for side in (-1, 1)])
    _fit_vertically(ax, heights.min(), heights.max())
    if one_se or rivals:
        handles, names = ax.get_legend_handles_labels()
        ax.legend(handles[::-1], names[::-1], fontsize=8, edgecolor="white")

    in_view = np.count_nonzero(own.lambdas >= lambdas.min())
    count = 1 + 9 * in_view // max(len(scores.lambdas) for scores in shown)
    marks = np.unique(np.linspace(0, in_view - 1, count).round().astype(int))
    top = ax.secondary_xaxis(1.07)
    top.set_xticks(own.lambdas[marks], [str(size) for size in own.sizes[marks]], fontsize=8)
    top.set_xticks([], minor=True)
    top.set_xlabel("columns selected", fontsize=9)
    return ax


def counts(table: pd.DataFrame, chosen: float, shaded: tuple[float, float] | None, label: str, ax: Axes | None) -> Axes:
    """Counts of columns along the path, with a range of λ shaded."""
    from matplotlib.ticker import MaxNLocator

    ax = _along_path(ax, table["lam"].to_numpy(), chosen, "columns")
    for name, shade, style in zip(table.columns.drop("lam"), COLOURS, ("-", "--"), strict=False):
        ax.plot(table["lam"], table[name], color=shade, linestyle=style, drawstyle="steps-mid", label=name)
    if shaded:
        ax.axvspan(*shaded, color=GREEN, alpha=0.15, linewidth=0, label=label)
    tops = table.drop(columns="lam").max()
    # The axis is cut off, so that a flood of false positives does not flatten the curve of the true ones.
    top = max(min(tops.max(), 3 * tops.iloc[0] + 3), 1)
    ax.set_ylim(-0.04 * top, 1.25 * top)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize=9, loc="upper left", edgecolor="white", framealpha=1)
    return ax


def convergence(selection: Selection, axes: Sequence[Axes] | None, truth: object = None) -> Array:
    """The paper's Figure 3, with a colour for each stage. The last panel is ω unless the errors are known."""
    import matplotlib.pyplot as plt

    trace = path_tables.trace(selection) if truth is None else support.trace_with_errors(selection, truth)
    if axes is None:
        _, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    panels = np.asarray(axes)
    if panels.shape != (3,):
        raise ValueError("plot('convergence') draws three panels, so ax must be three axes.")
    last = "error" if "error" in trace else "omega"
    whole = canvas.axes(panels[0], "iteration", "objective")
    within = canvas.axes(panels[1], "iteration within the stage", "objective, less the stage's last")
    third = canvas.axes(panels[2], "iteration", "ℓ2 error" if last == "error" else "ω")
    colour_scale = plt.cm.ScalarMappable(plt.Normalize(0, max(trace["stage"].max(), 1)), "viridis_r")
    iterations_so_far = (trace["iteration"] > 0).cumsum()  # A warm start is not an iteration.
    for stage, steps in trace.set_index(iterations_so_far).groupby("stage"):
        style: dict[str, Any] = {"color": colour_scale.to_rgba(stage), "marker": "o", "markersize": 2, "linewidth": 1}
        gap = steps["objective"] - steps["objective"].iloc[-1]
        whole.plot(steps.index, steps["objective"], **style)
        within.plot(steps["iteration"], gap.where(gap > 0), **style)
        third.plot(steps.index, steps[last].where(steps[last] > 0), **style)
    within.set_yscale("log")
    third.set_yscale("log" if last == "omega" else "linear")
    bar = third.figure.colorbar(colour_scale, ax=third, label="stage")
    for axis in (whole.xaxis, within.xaxis, third.xaxis, bar.ax.yaxis):
        axis.set_major_locator(plt.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return panels

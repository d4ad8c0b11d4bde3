"""Each kind of `Fit.plot`: which frames it takes from a selection, and how it labels them. `plots` draws them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..compiled import Array
from ..errors import flag, listing, one_of, plural
from ..results import path_tables, resampling, support, tables
from ..results.selection import Selection
from ..selection.criteria import PRICES
from ..selection.tuning import FittedPath
from . import canvas, plots, prediction_figures
from .recovery import support_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COEFFICIENTS = 30  # More names than these would crowd the axis.
MOST_FREQUENCIES = 20
LEVEL = 0.95


def _path(selection: Selection, ax: Axes | None) -> Axes:
    coefs = path_tables.standardised_coefs(selection)
    selected = [name for name in tables.largest_terms(selection).index if name in coefs]
    shape = selection.model.shape
    quantity = f"norm over the {plural(shape.heading)}," if shape.slope_labels else "coefficient"
    ylabel = f"{quantity} per standard deviation"
    return plots.path(selection.path.stages.lam, coefs, selected, selection.lam, ylabel, ax)


def _cv(selection: Selection, ax: Axes | None) -> Axes:
    selection.path_set.validate()
    paths = selection.path_set.paths
    names = [plots.gamma_label(path.model.gamma) for path in paths]
    rivals = [_held_out_scores(path, name, with_se=False) for path, name in zip(paths, names, strict=True)]
    del rivals[selection.which]
    own = _held_out_scores(selection.path, f"{names[selection.which]}, chosen" if rivals else "", with_se=True)
    mark = None
    found = path_tables.one_standard_error(selection)
    if found:
        which, lam, score = found
        on_path = "" if which == selection.which else f", on {names[which]}"
        mark = plots.OneStandardError(lam, score, f"one-standard-error rule{on_path}")
    measure = selection.measure.label.removeprefix("mean ")
    ylabel = canvas.label(f"cross-validated {measure}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}SE")
    return plots.curves(own, rivals, selection.lam, mark, ylabel, ax)


def _held_out_scores(path: FittedPath, name: str, with_se: bool) -> plots.Scores:
    """On a Dask frame, standard errors can cost a pass over the rows, so only those that are drawn are asked for."""
    cv = path.cv
    assert cv
    reached = len(cv.mean)
    se = cv.se if with_se else np.zeros(reached)
    return plots.Scores(path.stages.lam[:reached], cv.mean, se, path.stages.size[:reached], cv.larger_is_better, name)


def _criterion(selection: Selection, ax: Axes | None, rule: str | None = None) -> Axes:
    if not rule:
        rule = selection.rule if selection.rule in PRICES else "hbic"
    rule = one_of("rule", rule, PRICES)
    stages = selection.path.stages
    values = selection.path.scores(rule)
    eligible = np.isfinite(values)
    scores = plots.Scores(stages.lam[eligible], values[eligible], np.zeros(eligible.sum()), stages.size[eligible])
    return plots.curves(scores, [], selection.lam, None, rule.upper(), ax)


def _coef(selection: Selection, ax: Axes | None, infer: bool | str = False, exponentiate: bool = False) -> Axes:
    family = selection.model.family
    if flag("exponentiate", exponentiate):
        tables.require_ratios(family)
    method = resampling.method_of(infer)
    if method:
        terms = tables.tested_terms(selection, resampling.inference(selection, method, "column", None, LEVEL, None))
    else:
        terms = tables.terms(selection)
    table = tables.for_plotting(selection, terms, MOST_COEFFICIENTS, per_sd=not exponentiate)
    xlabel = str(family.ratio) if exponentiate else "estimate per standard deviation"
    if method:
        xlabel += f", with {LEVEL:.0%} intervals that hold all at once"
    if table.attrs["total"] > len(table):
        xlabel += f"\n(largest {len(table)} of {table.attrs['total']:,})"
    if exponentiate:
        table = tables.exponentiated(table)
    no_effect = 1 if exponentiate else 0
    if method:
        hollow = ~(table["p_value"] < 1 - LEVEL).to_numpy()
        ax = plots.intervals(table, hollow, ("significant", "not significant"), xlabel, no_effect, ax)
    else:
        ax = plots.dots(
            table["estimate"], table["shrunk"].to_numpy(), ("unshrunk", "shrunk"), xlabel, no_effect, ax, no_effect
        )
    if exponentiate:
        plots.as_ratios(ax)
    return ax


def _convergence(selection: Selection, ax: Sequence[Axes] | None, truth: object = None) -> Array:
    if truth is None:
        return plots.convergence(path_tables.trace(selection), ax)
    return plots.convergence(support.trace_with_errors(selection, truth), ax)


def _support(selection: Selection, ax: Axes | None, truth: object = None) -> Axes:
    return support_report(selection, truth).plot(ax)


def _stability(
    selection: Selection,
    ax: Axes | None,
    pairs: int = 50,
    threshold: float = 0.75,
    size: int | None = None,
    seed: int | None = None,
) -> Axes:
    table = resampling.stable(selection, pairs, threshold, size, seed)
    penalised = selection.model.blocks.spread(selection.model.factor) > 0
    ever_selected = table["frequency"] > 0
    shown = table[ever_selected & penalised].nlargest(MOST_FREQUENCIES, "frequency")
    return plots.dots(
        shown["frequency"],
        hollow=~shown["stable"].to_numpy(),
        legend=("stable", "not stable"),
        xlabel=f"selection frequency (at most {table.attrs['expected_false']:.2g} false expected past {threshold:g})",
        line=threshold,
        ax=ax,
        origin=0,
    )


KINDS: dict[str, Callable[..., Axes | Array]] = {
    "path": _path,
    "cv": _cv,
    "criterion": _criterion,
    "coef": _coef,
    "effect": prediction_figures.effect,
    "residuals": prediction_figures.residuals,
    "roc": prediction_figures.roc,
    "calibration": prediction_figures.calibration,
    "survival": prediction_figures.survival,
    "convergence": _convergence,
    "support": _support,
    "stability": _stability,
}


def draw(selection: Selection, kind: str, ax: Axes | Sequence[Axes] | None, options: dict[str, Any]) -> Axes | Array:
    kind = one_of("kind", kind, KINDS)
    known = list(inspect.signature(KINDS[kind]).parameters)[2:]
    for name in options:
        if name not in known:
            offer = f" It takes {listing(known, len(known))}." if known else ""
            raise TypeError(f"plot({kind!r}) has no option {name!r}.{offer}")
    return KINDS[kind](selection, ax, **options)

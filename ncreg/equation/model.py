"""From the linear predictors to what a family predicts."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..design.layout import Layout
from ..errors import DataError, number
from ..losses.links import IDENTITY, LOG, LOGIT, Link
from ..results import survival_curves
from ..results.predictions import curve_type
from ..results.selection import Selection
from .algebra import ONE, Constant, Given, Named, Node, Output, Statement, apply, columns_in, estimate, product, total
from .linear import by_case, linear_predictor
from .translation import Translation


def statement(selection: Selection, times: Sequence[float] | None) -> Statement:
    layout = selection.layout
    family = selection.model.family
    if times is not None and not family.has_baseline:
        raise ValueError(f"times= is for a model of survival, and this fit's family is {family.name}.")
    if layout.shape.slope_labels:
        intercepts = np.ravel(selection.intercept)
        etas = [linear_predictor(layout, beta, intercepts[k], k) for k, beta in enumerate(selection.beta.T)]
    else:
        intercept = 0.0 if layout.shape.is_parallel else float(selection.intercept)
        etas = [linear_predictor(layout, selection.beta, intercept, None)]
    if times is None:
        return Statement(_outputs(selection, etas), _notes(etas))
    note = f"H is the cumulative {_hazard(selection)} at each time, for the average training row."
    return Statement(_survival(selection, etas[0], times), [note, *_notes(etas)])


def _outputs(selection: Selection, etas: list[Named]) -> list[Output]:
    """The columns of `predict()`."""
    layout = selection.layout
    link = selection.model.family.link
    if layout.shape.sums_to_zero:
        odds = [apply("exp", eta) for eta in etas]
        return _of_classes(layout, [apply("/", each, total(odds)) for each in odds])
    if layout.shape.is_parallel:
        return _of_classes(layout, _ordered_chances(etas[0], (-np.ravel(selection.intercept)).tolist()))
    means = [_mean(link, eta) for eta in etas]
    if layout.shape.slope_labels:
        return [Output(f"predicted {eta.label}", str(eta.label), mean) for eta, mean in zip(etas, means, strict=True)]
    title = f"predicted {layout.response}"
    if selection.model.family.has_baseline:
        title = f"relative {_hazard(selection)}"
    elif link == LOGIT and len(layout.classes) == 2:
        title = f"P({layout.response} = {layout.classes[1]})"
    return [Output(title, layout.response, means[0])]


def _hazard(selection: Selection) -> str:
    return str(selection.model.family.ratio).removesuffix(" ratio")


def _of_classes(layout: Layout, chances: Sequence[Node]) -> list[Output]:
    pairs = zip(layout.classes, chances, strict=True)
    return [Output(f"P({layout.response} = {label})", label, chance) for label, chance in pairs]


def _mean(link: Link, eta: Node) -> Node:
    if link == IDENTITY:
        return eta
    if link == LOG:
        return apply("exp", eta)
    if link == LOGIT:
        return apply("/", ONE, total([ONE, apply("exp", apply("negative", eta))]))
    raise DataError(f"The equation cannot hold the link {link.name!r}, which is known only as Python code.")


def _ordered_chances(eta: Named, cutpoints: Sequence[float]) -> list[Node]:
    """Each is the difference of two chances of a class at or below a cut-point."""
    below: list[Node] = [apply("/", ONE, total([ONE, apply("exp", total([eta, estimate(-cut)]))])) for cut in cutpoints]
    below.append(ONE)
    return [below[0], *(apply("-", upper, lower) for lower, upper in pairwise(below))]


def _survival(selection: Selection, eta: Named, times: Sequence[float]) -> list[Output]:
    """The baseline is that of the average row, since that of a row of zeros can be too extreme to write."""
    layout = selection.layout
    at = np.array([number("times", time, least=0) for time in times])
    if not len(at):
        raise ValueError("times must hold at least one time.")
    survival_curves.warn_past_follow_up(selection.follow_up, None, at.tolist())
    average = selection.average_linear_predictor
    strata = np.arange(len(layout.strata.levels) if layout.strata else 1)
    hazards = np.exp(survival_curves.log_hazard(selection.baseline, strata[:, None], at) + average)
    risk = apply("exp", total([eta, estimate(-average)]))
    outputs = []
    for time, of_strata in zip(at, hazards.T, strict=True):
        label = f"{time:.15g}"
        values: list[Node] = [estimate(hazard) for hazard in of_strata]
        hazard = Named("H", label, by_case(_strata(layout), values) if layout.strata else values[0])
        survival = apply("exp", apply("negative", product(risk, hazard)))
        if curve_type(selection.model.family) == "survival":
            outputs.append(Output(f"P(survival past {label})", label, survival))
        else:
            outputs.append(Output(f"P(event by {label})", label, apply("-", ONE, survival)))
    return outputs


def _strata(layout: Layout) -> list[Node]:
    """The condition that a row is in each stratum."""
    assert layout.strata
    if layout.strata.given:
        return [apply("=", Given("strata"), Constant(level)) for level in layout.strata.levels]
    translation = Translation(layout.strata.variable.expression, layout.inputs, {})
    return [translation.has_level(level) for level in layout.strata.levels]


def _notes(etas: list[Named]) -> list[str]:
    columns = list(dict.fromkeys(column for eta in etas for column in columns_in(eta)))
    notes = []
    for kind, unit in (("date", "days since 1970-01-01 (UTC)"), ("duration", "days")):
        names = dict.fromkeys(column.name for column in columns if column.time == kind and column.is_number)
        if names:
            notes.append(f"Counted in {unit}: {', '.join(names)}.")
    fills = {column.name: column.fill for column in columns if column.fill is not None}
    if fills:
        values = [f"{name} = {fill if isinstance(fill, str) else format(fill, '.7g')}" for name, fill in fills.items()]
        notes.append(f"A missing value is replaced by its column's mean: {', '.join(values)}.")
    return notes

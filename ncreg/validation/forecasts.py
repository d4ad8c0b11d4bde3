"""One number that was predicted for each row, beside the one that was observed. Any family's rows reduce to these."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..families import Family
from ..losses.links import LOG
from ..results.selection import Selection
from . import horizon
from .tested import Tested


class Forecast(NamedTuple):
    """A chance beside the share of trials with the event, a rate beside the observed rate, or a plain mean."""

    rows: Tested
    predicted: Array
    observed: Array
    weights: Array  # with any exposure, and any factor for censoring
    is_chance: bool = False
    censoring: horizon.Censoring | None = None

    def full_influence(self, influence: Array) -> Array:
        """From each row's influence at fixed weights, to that when the weights are estimated too."""
        return self.censoring.allowed_for(influence) if self.censoring else influence


def is_amount(family: Family) -> bool:
    """Whether the response is a count or an amount, whose offset is the log of an exposure."""
    return family.link == LOG and not family.has_baseline


def predicts_chances(family: Family) -> bool:
    return "class" in family.types or family.has_baseline


def per_exposure(family: Family, rows: Tested) -> Array:
    """Each row's prediction, which for a count or an amount is that at an exposure of one."""
    return family.mean(rows.eta - rows.offset) if is_amount(family) else rows.prediction


def forecasts(selection: Selection, rows: Tested, time: float | None) -> dict[str, Forecast]:
    """One for each class or response, under its name. A survival model has one only at a horizon."""
    family = selection.model.family
    layout = selection.layout
    if family.has_baseline:
        if time is None:
            return {}
        censoring = horizon.Censoring(rows.y, rows.weights, time)
        observed = horizon.had_event(rows.y, time) * (1.0 if censoring.reaches_horizon else np.nan)
        weights = rows.weights * censoring.factors
        return {f"the event by time {time:g}": Forecast(rows, rows.prediction, observed, weights, True, censoring)}
    if is_amount(family):
        exposure = np.exp(rows.offset)
        name = f"{layout.response} per unit of exposure" if layout.has_offset else layout.response
        return {name: Forecast(rows, per_exposure(family, rows), rows.y / exposure, rows.weights * exposure)}
    forecast = partial(Forecast, rows, weights=rows.weights, is_chance=predicts_chances(family))
    if rows.prediction.ndim > 1:  # A class is set against all the others.
        columns = zip(layout.classes, rows.prediction.T, rows.y.T, strict=True)
        return {str(name): forecast(predicted, observed) for name, predicted, observed in columns}
    name = f"{layout.response} = {layout.classes[-1]}" if layout.classes else layout.response
    return {name: forecast(rows.prediction, rows.y)}

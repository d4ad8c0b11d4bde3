"""The kinds of `Fit.plot` that show predictions: which frames each takes. `prediction_plots` draws them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.table import UserData, is_dask
from ..design.variables import UNSEEN
from ..errors import DataError, DataWarning, counted, listing, one_of, warn, whole
from ..results import effects, predictions, probabilities, survival_curves, tables
from ..results.risk_groups import risk_groups
from ..results.scoring import ScoreOptions
from ..results.selection import Selection
from . import prediction_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_RESIDUAL_BINS = 40
RISK_GROUPS = 3
MOST_TIMES = 500  # More steps than these cannot be seen in a curve.


def effect(selection: Selection, ax: Axes | None, term: str | None = None, new: UserData = None) -> Axes:
    if term is None:
        examples = tables.largest_terms(selection).index.tolist() or selection.names
        raise ValueError(f"plot('effect') needs term=, a term or a column such as {listing(examples[:1])}.")
    found = effects.effect(selection, term, new)
    ratio = selection.model.family.ratio
    quantity = f"log {ratio} against" if ratio else f"difference in predicted {selection.layout.response} from"
    effect_label = f"{quantity} the average row"
    if found.is_discrete:
        return prediction_plots.effect_levels(found.curves, effect_label, ax)
    return prediction_plots.effect_curves(found.curves, found.observed, effect_label, ax)


def residuals(selection: Selection, ax: Axes | None) -> Axes:
    """A residual from a class takes only two values at each probability, so those are averaged in bins."""
    family = selection.model.family
    purpose = "A residual plot"
    if "class" in family.types:
        bins = min(math.isqrt(round(selection.path.count)), MOST_RESIDUAL_BINS)
        by_class = probabilities.in_sample(selection, purpose)
        binned = {name: probabilities.binned(forecasts, bins) for name, forecasts in by_class.items()}
        return prediction_plots.binned_residuals(binned, ax)
    eta = selection.linear_predictor(purpose)
    rows = selection.path_set.rows(purpose)
    name, resid = family.plotted_residuals(rows.sample, rows.linear_predictor(selection.fit))
    by_response = pd.DataFrame(predictions.as_response(selection.layout, resid, None))
    if family.has_baseline:
        return prediction_plots.residuals(eta, by_response, "linear predictor", name, ax)
    return prediction_plots.residuals(family.mean(eta), by_response, "fitted value", name, ax)


def roc(
    selection: Selection,
    ax: Axes | None,
    new: UserData = None,
    y: UserData = None,
    weights: UserData = None,
    freq_weights: UserData = None,
    offset: UserData = None,
    unseen: str = "raise",
) -> Axes:
    by_class = _forecasts(selection, "roc", new, ScoreOptions(y, weights, freq_weights, offset, unseen))
    curves = {name: probabilities.roc(forecasts) for name, forecasts in by_class.items()}
    curves = {name: curve for name, curve in curves.items() if not math.isnan(curve.attrs["auc"])}
    if not curves:
        raise DataError("An ROC curve needs rows of two classes, but these rows have only one.")
    return prediction_plots.roc(curves, _source(new), ax)


def calibration(
    selection: Selection,
    ax: Axes | None,
    new: UserData = None,
    bins: int = 10,
    y: UserData = None,
    weights: UserData = None,
    freq_weights: UserData = None,
    offset: UserData = None,
    unseen: str = "raise",
) -> Axes:
    bins = whole("bins", bins, 1)
    by_class = _forecasts(selection, "calibration", new, ScoreOptions(y, weights, freq_weights, offset, unseen))
    binned = {name: probabilities.binned(forecasts, bins) for name, forecasts in by_class.items()}
    return prediction_plots.calibration(binned, _source(new), ax)


def _forecasts(
    selection: Selection, kind: str, new: UserData, options: ScoreOptions
) -> dict[str, probabilities.Forecasts]:
    _require_type(selection, kind, "class", "classes")
    options = options._replace(unseen=one_of("unseen", options.unseen, UNSEEN))
    if new is None:
        _refuse_without_rows(kind, options._asdict())
    return probabilities.out_of_sample(selection, f"plot({kind!r})", new, options)


def _source(new: UserData) -> str:
    return "Cross-validated predictions, with all folds pooled" if new is None else "Predictions for new rows"


def survival(
    selection: Selection,
    ax: Axes | None,
    new: UserData = None,
    groups: int | None = None,
    offset: UserData = None,
    strata: UserData = None,
    unseen: str = "raise",
) -> Axes:
    _require_type(selection, "survival", "survival", "survival times")
    unseen = one_of("unseen", unseen, UNSEEN)
    if new is None:
        _refuse_without_rows("survival", {"offset": offset, "strata": strata, "unseen": unseen})
        return _survival_by_risk(selection, whole("groups", RISK_GROUPS if groups is None else groups, 1), ax)
    if groups is not None:
        raise ValueError("plot('survival') draws either the rows of new= or groups= of training rows. Give one.")
    if is_dask(new):
        raise DataError("plot('survival') draws a curve for each row. Give a few rows in memory, such as new.head().")
    rows = predictions.new_rows(selection, "survival", new, offset, strata, unseen)
    event_times = survival_curves.event_times(selection.baseline)
    times = np.unique([0, *event_times[:: len(event_times) // MOST_TIMES + 1], event_times[-1]])
    curves = pd.DataFrame(predictions.predict(selection, rows, "survival", times.tolist()))
    predicted = curves.dropna()
    if len(predicted) < len(curves):
        left_out = counted(len(curves) - len(predicted), "row")
        warn(f"The plot leaves out {left_out} with a missing value or a new level.", DataWarning)
    return prediction_plots.survival_of_rows(predicted, ax)


def _survival_by_risk(selection: Selection, count: int, ax: Axes | None) -> Axes:
    groups = risk_groups(selection, count)
    names = {1: ["all"], 2: ["low risk", "high risk"], 3: ["low risk", "middle risk", "high risk"]}.get(len(groups))
    names = names or ["lowest risk", *(f"group {k}" for k in range(2, len(groups))), "highest risk"]
    curves = {
        f"{name} ({counted(group.rows, 'row')})": (group.observed, group.predicted)
        for name, group in zip(names, groups, strict=True)
    }
    return prediction_plots.survival_of_groups(curves, "Training rows, grouped by their cross-validated risk", ax)


def _require_type(selection: Selection, kind: str, prediction: str, outcome: str) -> None:
    family = selection.model.family
    if prediction not in family.types:
        raise ValueError(f"plot({kind!r}) is for a model of {outcome}, and this fit's family is {family.name}.")


def _refuse_without_rows(kind: str, options: dict[str, UserData]) -> None:
    for name, value in options.items():
        if value != "raise" if name == "unseen" else value is not None:
            raise ValueError(f"plot({kind!r}) takes {name}= only with new rows, in new=.")

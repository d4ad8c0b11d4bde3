"""Predicted probabilities set against the classes that occurred: ROC curves, calibration and binned residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData
from ..families.measures import Predicted
from ..families.ranking import area_under_roc
from . import cv_predictions, scoring
from .selection import Selection

NORMAL_QUANTILE = 1.96  # for 95% intervals


class Forecasts(NamedTuple):
    """For one class, what was predicted in each row and what occurred."""

    probability: Array
    occurred: Array  # the share of the row's trials that are of this class
    weights: Array
    counts: Array  # how many independent observations the row stands for


def in_sample(selection: Selection, purpose: str) -> dict[str, Forecasts]:
    sample = selection.path_set.rows(purpose).sample
    eta = selection.linear_predictor(purpose)
    return _by_class(selection, Predicted(sample.y, eta, sample.weights, sample.frequency))


def out_of_sample(
    selection: Selection, purpose: str, new: UserData, options: scoring.ScoreOptions
) -> dict[str, Forecasts]:
    """From new rows, or else from each training row's cross-validated prediction."""
    if new is not None:
        is_weighted = options.weights is not None and not selection.layout.weighting.rates
        return _by_class(selection, scoring.predicted_rows(selection, new, options), is_weighted)
    sample = selection.path_set.rows(f"Without new=, {purpose}").sample
    eta = cv_predictions.held_out_eta(selection)
    rows = Predicted(sample.y, eta, sample.weights, sample.frequency)
    tested = ~np.isnan(eta).reshape(len(eta), -1).any(axis=1)
    return _by_class(selection, Predicted(*(values[tested] for values in rows)))


def _by_class(selection: Selection, rows: Predicted, is_weighted: bool = False) -> dict[str, Forecasts]:
    layout = selection.layout
    has_relative_weights = is_weighted or (layout.weighting.weights is not None and not layout.weighting.rates)
    counts = rows.frequency if has_relative_weights else rows.weights
    family = selection.model.family
    counts = counts / (family.criterion_dispersion or 1.0)  # Overdispersed trials are worth fewer independent ones.
    probability = family.mean(rows.eta)
    if probability.ndim > 1:  # Each class is set against all the others.
        return {
            str(name): Forecasts(probability[:, k], rows.y[:, k], rows.weights, counts)
            for k, name in enumerate(layout.classes)
        }
    event = f"{layout.response} = {layout.classes[-1]}" if layout.classes else layout.response
    return {event: Forecasts(probability, rows.y, rows.weights, counts)}


def roc(forecasts: Forecasts) -> pd.DataFrame:
    """The rates of false and of true positives at each threshold. The area under them is ``attrs["auc"]``."""
    _, place = np.unique(-forecasts.probability, return_inverse=True)
    true = np.append(0, np.bincount(place, forecasts.weights * forecasts.occurred).cumsum())
    false = np.append(0, np.bincount(place, forecasts.weights * (1 - forecasts.occurred)).cumsum())
    with np.errstate(invalid="ignore"):
        table = pd.DataFrame({"false": false / false[-1], "true": true / true[-1]})
    table.attrs["auc"] = area_under_roc(forecasts.occurred, -place.astype(float), forecasts.weights)
    return table


def equal_bins(values: Array, weights: Array, bins: int) -> Array:
    """Label the values from zero upwards, in bins of about equal weight. Equal values share a bin."""
    _, place = np.unique(values, return_inverse=True)
    tied_weight = np.bincount(place, weights)
    quantile = (tied_weight.cumsum() - tied_weight / 2) / weights.sum()
    _, label = np.unique((bins * quantile).astype(int), return_inverse=True)
    return np.asarray(label[place])


def binned(forecasts: Forecasts, bins: int) -> pd.DataFrame:
    """One row for each bin of about equal weight, in order of probability.

    `lower` and `upper` are Wilson's interval for the `observed` share. If the probabilities are right,
    that share is within `reach` of the `predicted` one in about 95% of bins.
    """
    probability, occurred, weights, counts = forecasts
    label = equal_bins(probability, weights, bins)
    share = weights / np.bincount(label, weights)[label]
    observed = np.bincount(label, share * occurred).clip(0, 1)
    effective_size = 1 / np.bincount(label, share**2 / counts)
    variance = np.bincount(label, share**2 * probability * (1 - probability) / counts)
    lower, upper = wilson(observed, effective_size)
    columns = {
        "predicted": np.bincount(label, share * probability),
        "observed": observed,
        "lower": lower,
        "upper": upper,
        "reach": NORMAL_QUANTILE * np.sqrt(variance),
    }
    return pd.DataFrame(columns)


def wilson(observed: Array, size: Array, level: float = 0.95) -> tuple[Array, Array]:
    from statsmodels.stats.proportion import proportion_confint

    lower, upper = proportion_confint(observed * size, size, 1 - level, method="wilson")
    return np.minimum(lower, observed), np.maximum(upper, observed)  # Rounding can put a bound just inside 0 or 1.

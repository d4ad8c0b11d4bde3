"""The frames behind a validation's plots. Each pools the predictions of all folds and repeats."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..compiled import Array
from ..losses.robust import weighted_quantile
from ..results import probabilities
from . import measures
from .forecasts import Forecast

POINTS = 60
SPAN = 0.6  # the share of the rows that each point of the calibration curve rests on
TRIMMED = 0.01  # The curve leaves out this share of the predictions at each end, where it would rest on too few.
LIFT_BINS = 10
MOST_THRESHOLD = 0.95  # Nearer to one, the odds that weigh a false positive grow without bound.
SPREAD_BINS = 50


def _bounded(forecast: Forecast, smoother: Array, residuals: Array, level: float) -> dict[str, float]:
    """The mean of what was observed, with a weight for each row, and its bounds. They do not allow for refitting."""
    rows = forecast.rows
    observed = smoother @ forecast.observed
    # The repeats of a row are added up, as the rows of a cluster are, so that they do not count as more rows.
    unit = rows.position if rows.cluster is None else rows.cluster
    copies = np.maximum(np.bincount(unit, rows.frequency) / rows.repeats, 1) if rows.cluster is None else 1
    units = 1 / np.sum(np.bincount(unit, smoother) ** 2 / copies)  # as many as would be this precise at equal weights
    variance = np.sum(np.bincount(unit, forecast.full_influence(smoother * residuals)) ** 2 / copies)
    reach = stdtrit(units - 1, (1 + level) / 2) * np.sqrt(variance * units / (units - 1)) if units >= 2 else np.nan
    lower, upper = observed - reach, observed + reach
    if forecast.is_chance:  # Rows that all have one outcome show no variance, but they do not prove a certainty.
        trials = 1 / (smoother**2 @ (rows.repeats / (rows.frequency * rows.trials)))
        least, most = probabilities.wilson(np.clip(observed, 0, 1), trials, level)
        lower, upper = np.fmin(lower, least), np.fmax(upper, most)
    return {"observed": observed, "lower": lower, "upper": upper}


def calibration(forecast: Forecast, level: float) -> pd.DataFrame:
    """A local linear regression of what was observed on what was predicted, with a pointwise band."""
    low, high = weighted_quantile(forecast.predicted, forecast.weights, np.array([TRIMMED, 1 - TRIMMED]))
    grid = np.unique(np.linspace(low, high, POINTS))
    smoother = partial(_local_line, forecast, np.argsort(forecast.predicted))
    curve = [smoother(point) @ forecast.observed for point in grid]
    residuals = forecast.observed - np.interp(forecast.predicted, grid, curve)
    return pd.DataFrame(
        [{"predicted": point, **_bounded(forecast, smoother(point), residuals, level)} for point in grid]
    )


def _local_line(forecast: Forecast, order: Array, point: float) -> Array:
    """The weight of each row in the curve at one point, from a tricube kernel over the nearest rows."""
    gaps = forecast.predicted - point
    distances = np.abs(gaps)
    nearest = order[np.argsort(distances[order], kind="stable")]  # Two sorted runs are merged in linear time.
    covered = forecast.weights[nearest].cumsum()
    width = 1.01 * distances[nearest[np.searchsorted(covered, SPAN * covered[-1])]]
    kernel = forecast.weights * ((1 - (distances / width) ** 3).clip(min=0) ** 3 if width else distances == 0)
    kernel /= kernel.sum()
    centre = kernel @ gaps
    spread = kernel @ (gaps - centre) ** 2
    if spread <= (0.01 * width) ** 2:  # The nearest rows have one prediction, which gives no slope.
        return np.asarray(kernel)
    return np.asarray(kernel * (1 - centre * (gaps - centre) / spread))


def spread(forecast: Forecast, low: float, high: float) -> pd.Series:
    """The share of the rows in each of some narrow bins of the prediction, by the middle of the bin."""
    counts, edges = np.histogram(forecast.predicted, SPREAD_BINS, (low, high), weights=forecast.rows.weights)
    return pd.Series(counts / forecast.rows.weights.sum(), (edges[1:] + edges[:-1]) / 2)


def lift(forecast: Forecast, level: float) -> pd.DataFrame:
    """The predicted and the observed mean in each tenth of the rows, or of the exposure, in order of prediction."""
    label = probabilities.equal_bins(forecast.predicted, forecast.weights, LIFT_BINS)
    sizes = np.bincount(label, forecast.weights)
    bins = []
    for k in np.flatnonzero(sizes):
        smoother = forecast.weights * (label == k) / sizes[k]
        residuals = forecast.observed - smoother @ forecast.observed
        place = {"percentile": 100 * (sizes[:k].sum() + sizes[k] / 2) / sizes.sum()}
        bins.append(
            {**place, "predicted": smoother @ forecast.predicted, **_bounded(forecast, smoother, residuals, level)}
        )
    return pd.DataFrame(bins)


def roc(forecast: Forecast) -> pd.DataFrame:
    """The curve pools the folds. ``attrs["auc"]`` is that of the table, which ranks rows only within a fold."""
    weights = forecast.weights
    curve = probabilities.roc(probabilities.Forecasts(forecast.predicted, forecast.observed, weights, weights))
    curve.attrs["auc"] = measures.area_under_roc(forecast).value
    return curve


def net_benefit(forecast: Forecast) -> pd.DataFrame:
    """True positives less false ones at the threshold's odds, for each row (Vickers and Elkin 2006)."""
    shares = forecast.weights / forecast.weights.sum()
    prevalence = shares @ forecast.observed
    highest = max(weighted_quantile(forecast.predicted, forecast.weights, 1 - TRIMMED), 2 * prevalence)
    thresholds = np.linspace(0, min(highest, MOST_THRESHOLD), 2 * POINTS)
    odds = thresholds / (1 - thresholds)
    # A row is treated at each threshold up to the last one that its prediction reaches.
    last = np.searchsorted(thresholds, forecast.predicted, "right") - 1
    true, treated = (
        np.bincount(last, values, len(thresholds))[::-1].cumsum()[::-1]
        for values in (shares * forecast.observed, shares)
    )
    benefits = {"model": true - odds * (treated - true), "all": prevalence - odds * (1 - prevalence)}
    return pd.DataFrame(benefits, pd.Index(thresholds, name="threshold"))

"""Prediction intervals, from the quantiles of held-out residuals: `predict(interval=)`.

A residual is divided by the spread that the family gives its prediction. Its quantiles, times the spread of a new
prediction, then give that row's interval. This is the cross-validated form of conformal prediction.
"""

import contextlib

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..compiled import Array
from ..design.table import UserData
from ..design.values import numbers
from ..errors import DataError, DataWarning, collected_warnings, number, warn
from ..families import Family
from ..families.glm import GLM
from ..families.held_out import PathCoefficients
from ..losses.links import IDENTITY, LOG
from ..selection.training_data import InMemoryData
from . import predictions
from .selection import Selection

PURPOSE = "A prediction interval"
QUANTILES = 201  # This many are kept, closer together in the tails.


def has_intervals(family: Family) -> bool:
    return family.link in (IDENTITY, LOG) and not family.has_baseline


def checked_level(family: Family, kind: str, level: object) -> float:
    if not has_intervals(family):
        raise ValueError(
            f"interval= is for a continuous response, a count or an amount. The {family.name} family predicts "
            "probabilities, and ncreg has no confidence limits for those. validate() shows how much they vary."
        )
    if kind != "response":
        raise ValueError("interval= is for a new response, so it goes with type='response'.")
    return number("interval", level, above=0, below=1)


def residual_quantiles(selection: Selection) -> Array:
    """A column of probabilities, and one of quantiles for each response."""
    if "residual_quantiles" not in selection.known:
        rows = selection.path_set.rows(PURPOSE)
        family = selection.model.family
        division = rows.divide()
        sample = division.sample
        tests = [division.test(fold) for fold in range(division.count)]
        fits = _fold_fits(selection, rows)
        eta = np.concatenate([fit.predict(sample, test)[0] for fit, test in zip(fits, tests, strict=True)])
        tested = np.concatenate(tests)
        with np.errstate(all="ignore"):
            residuals = ((sample.y[tested] - family.mean(eta)) / _spread(family, eta)).reshape(len(eta), -1)
        is_finite = np.isfinite(residuals).all(axis=1)
        tested = tested[is_finite]
        # A new residual is as likely to fall in any of the count + 1 gaps that the held-out ones leave.
        count = division.tested.nobs
        chances = expit(np.linspace(1, -1, QUANTILES) * logit(1 / (count + 1)))
        weights = sample.weights[tested] * (count / sample.weights[tested].sum())
        columns = [_quantiles(column, weights, sample.frequency[tested], chances) for column in residuals[is_finite].T]
        selection.known["residual_quantiles"] = np.column_stack([chances, *columns])
    return np.asarray(selection.known["residual_quantiles"])


def _fold_fits(selection: Selection, rows: InMemoryData) -> list[PathCoefficients]:
    """If the folds chose λ, their residuals there are too small. Each then takes the λ that the others would choose."""
    cv = selection.path.cv
    if selection.rule != "cv" or not (cv and cv.folds and cv.by_fold) or len(cv.folds) < 2:
        return selection.fold_fits(rows)
    eligible = np.flatnonzero(np.isfinite(selection.path.scores("cv")))
    errors = cv.by_fold.values[:, eligible] * cv.by_fold.weights[:, None]
    stages = eligible[(errors.sum(axis=0) - errors).argmin(axis=1)]
    fits = [fold.fits.at([stage]) for fold, stage in zip(cv.folds, stages, strict=True)]
    return rows.for_test_rows(selection.model, fits)


def remember_quantiles(selection: Selection) -> None:
    """Keep them with the fit before it is saved. A fit that cannot be cross-validated is saved without them."""
    if has_intervals(selection.model.family):
        with contextlib.suppress(DataError), collected_warnings():
            residual_quantiles(selection)


def _quantiles(values: Array, weights: Array, frequency: Array, chances: Array) -> Array:
    """The weights add up to n. If they are equal, the k-th smallest of n values is the quantile at k / (n + 1)."""
    order = np.argsort(values, kind="stable")
    sizes = weights[order]
    half_copy = sizes / frequency[order] / 2
    ends = sizes.cumsum()
    first_and_last_copies = np.column_stack([ends - sizes + half_copy, ends - half_copy]).ravel()
    return np.asarray(np.interp(chances, (first_and_last_copies + 0.5) / (ends[-1] + 1), values[order].repeat(2)))


def _spread(family: Family, eta: Array) -> Array:
    """The standard deviation of the response, up to a constant."""
    if family.link == IDENTITY:
        return np.ones(eta.shape)
    assert isinstance(family, GLM)
    return np.asarray(family.mean(eta) / np.sqrt(np.maximum(family.row_loss.information(eta), np.finfo(float).tiny)))


def exposure_of(selection: Selection, new: UserData) -> Array | float:
    """If the response was given as rates, the exposure of each row, on which the spread of its rate depends."""
    layout = selection.layout
    if not layout.weighting.rates:
        return 1.0
    if new is None:
        return np.asarray(selection.path_set.rows(PURPOSE).sample.exposure)
    column = layout.weighting.weights
    table = layout.table(new)
    if column is None or column == "given" or column not in table:
        raise DataError(
            "The interval of a rate depends on its exposure, so the fit must take weights= from a column that the new "
            "rows have too. Or model the counts, with offset(log(exposure))."
        )
    exposure = np.full(len(table), np.nan)
    is_known = table[column].notna().to_numpy()
    exposure[is_known] = numbers(column, table[column][is_known], table.index[is_known])
    return np.where(exposure > 0, exposure, np.nan)


def predict(selection: Selection, rows: predictions.Rows, exposure: Array | float, level: float) -> pd.DataFrame:
    family = selection.model.family
    fit = predictions.predict(selection, rows, "response")
    eta = rows.eta + np.log(exposure)
    with np.errstate(all="ignore"):
        lower, upper = (family.mean(eta) + end * _spread(family, eta) for end in _ends(selection, level))
        if isinstance(family, GLM) and family.link == LOG:
            # In each of these families, the chance of a zero is exp(-deviance / 2) at unit dispersion.
            chance_of_zero = np.exp(
                -family.row_deviance(np.zeros(len(eta)), eta) / 2 / (family.criterion_dispersion or 1)
            )
            lower = np.where(chance_of_zero > 0.5, 0, lower.clip(min=0))
            upper = upper.clip(min=0)
    bounds = (predictions.as_response(selection.layout, end / exposure, rows.labels) for end in (lower, upper))
    return pd.concat([fit, *bounds], axis=1, keys=["fit", "lower", "upper"])


def _ends(selection: Selection, level: float) -> Array:
    """The scaled residuals that leave half of the remaining chance on each side."""
    chances, *columns = residual_quantiles(selection).T
    widest = chances[-1] - chances[0]
    if level > widest + 1e-12:
        warn(
            f"There are too few held-out rows for interval={level:g}. The interval spans all their residuals, "
            f"and covers about {widest:.1%} of new responses.",
            DataWarning,
        )
    return np.array([np.interp([(1 - level) / 2, (1 + level) / 2], chances, column) for column in columns]).T

"""Fixed effects that a fold cannot estimate, because it holds out whole clusters."""

import numpy as np

from ..compiled import Array
from ..data.dense import Dense
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import coordinates
from ..families.held_out import PathCoefficients
from ..losses.base import without_rounding

ONE_UNIT = 1e-11  # A variance of the units' codes, which lie between 0 and 1, is rounding error below this.
COLLINEAR = 1e-10  # So is an eigenvalue of a matrix of correlations below this share of the largest.


def nested_columns(sample: Sample, unit: Array) -> Array:
    """The columns of fixed effects for clusters or other units, or for levels within them; or none.

    Such a column is zero outside one unit. Together they cover every unit but that of the reference level.
    """
    X = sample.X
    code = np.random.default_rng(0).random(unit.max() + 1)[unit]

    def squares(weights: Array) -> Array:
        """The weighted sum of squares of each column, as the user gave it."""
        first, second = X.moments(weights)
        return np.asarray(second + 2 * X.shift * first + X.shift**2 * weights.sum())

    # A column lies in one unit if the units' codes do not vary where it is not zero.
    total, by_code, by_squared_code = (squares(code**power) for power in range(3))
    nested = np.flatnonzero(by_squared_code * total - by_code**2 < ONE_UNIT * total**2)
    covered = np.unique((by_code[nested] / total[nested]).astype(np.float32))
    return nested if len(covered) >= max(unit.max(), 2) else nested[:0]


def for_new_units(fit: PathCoefficients, training: Sample, nested: Array, unpenalised: Array) -> PathCoefficients:
    """A fold's fits, for test rows whose fixed effects it has not seen.

    Their part of the linear predictor is replaced by its regression on the other `unpenalised` columns, or by its
    mean if there are none. Left as they are, the fits would give every new unit the effect of the reference level.
    """
    X = training.X
    shape = training.shape
    weights = training.weights / training.weights.sum()
    others = np.setdiff1d(unpenalised, nested)
    means = X.moments(weights)[0]
    index = np.union1d(fit.index, coordinates(np.append(others, nested), shape.width))
    coefs = np.zeros((len(fit.coefs), len(index)))
    coefs[:, index.searchsorted(fit.index)] = fit.coefs

    change = np.zeros_like(coefs)
    at_nested = index.searchsorted(coordinates(nested, shape.width))
    change[:, at_nested] = -coefs[:, at_nested]
    if len(others):
        slopes = np.kron(_regression(X, weights, means, nested, others), np.eye(shape.width))
        change[:, index.searchsorted(coordinates(others, shape.width))] = coefs[:, at_nested] @ slopes.T
    change_at_mean = shape.combine(Dense(means[:, None], X.shift), index, change)
    intercept = shape.with_intercept(-change_at_mean, fit.intercept[:, None])[:, 0]
    return PathCoefficients(index, coefs + change, intercept)


def _regression(X: Matrix, weights: Array, means: Array, targets: Array, columns: Array) -> Array:
    """The slopes of each of the `targets` on some `columns`, with a row for each of those."""
    covariance = X.cross(columns, columns, weights) - np.outer(means[columns], means[columns])
    with_targets = X.cross(columns, targets, weights) - np.outer(means[columns], means[targets])
    variance = without_rounding(np.diag(covariance), np.diag(covariance) + means[columns] ** 2, X.shift[columns])
    scale = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    inverse = np.linalg.pinv(covariance * np.outer(scale, scale), COLLINEAR, hermitian=True)
    return np.asarray((inverse * np.outer(scale, scale)) @ with_targets)

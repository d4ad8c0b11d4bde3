"""A likelihood's second-order expansions at many points, from one pass.

A Hessian costs p times what a gradient does. So where p is large, only some points get a whole Hessian. The others get
their own diagonal, which is cheap and follows a level whose curvature is vanishing, and borrow their correlations from
the nearest point that has them.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.factors import Factored
from ..data.sample import Sample
from ..families.glm import GLM
from ..losses.links import IDENTITY
from ..losses.pooled import Pools
from ..parallel import spans

ALL_ROWS = -1  # This stands for the fold that is left out when none is.
HESSIAN_ENTRIES = 1e6  # All the Hessians of a pass have at most this many entries, to keep its result small.
ROW_COST = 600  # The logarithms and exponentials of one row at one point cost about this many multiplications.
CACHED_ENTRIES = 1 << 16  # Rows are taken a few at a time, so that their linear predictors stay in the cache.
FEW_DISTINCT = 0.7  # Rows with the same predictors are pooled if that leaves at most this share of them.
LARGEST_ETA = 300.0  # A trial that goes beyond this is hopeless, and must only be kept from overflowing.
SCATTER_ROUNDING = 1e-12  # A centred sum of squares below this share of the raw one is rounding error.
TINY = 1e-300  # This keeps a curvature that has underflowed from dividing by zero.


class Expansion(NamedTuple):
    """Half the mean deviance near one point. Its Hessian in β is that with the best intercept for each β."""

    coefs: Array  # on the shifted columns, with the intercept last
    value: float
    gradient: Array
    curvature: float  # the second derivative in the intercept
    center: Array  # the columns' means, with each row weighted by its curvature
    spread: Array  # the square root of the Hessian's diagonal
    correlation: Array  # the Hessian, scaled to a unit diagonal

    def profiled_gradient(self, index: Array) -> Array:
        """The gradient in some columns, as it would be after a Newton step in the intercept."""
        return np.asarray(self.gradient[index] - self.center[index] * self.gradient[-1])

    def hessian(self, index: Array) -> Array:
        spread = self.spread[index]
        return np.asarray(self.correlation[index].take(index, axis=1) * np.outer(spread, spread))


class Query(NamedTuple):
    """What one pass is asked to evaluate."""

    coefs: Array  # one row for each point
    folds: Array  # the fold that each point leaves out, or ALL_ROWS
    with_hessian: Array  # the points whose whole Hessians are wanted


def choose_hessians(places: Array) -> tuple[Array, Array]:
    """Choose the points that get whole Hessians, each the farthest from those chosen before.

    Return them, and for every point the position among them of the nearest.
    """
    points, p = places.shape
    affordable = min(HESSIAN_ENTRIES, 2 * points * (4 * p + ROW_COST))  # Hessians may double the work of a pass.
    count = max(int(affordable / p**2), 2)
    if count >= points:
        return np.arange(points), np.arange(points)
    chosen: list[int] = []
    nearest = np.zeros(points, int)
    distance = np.full(points, np.inf)
    while len(chosen) < count and distance.any():
        farthest = int(distance.argmax())
        new_distance = np.linalg.norm(places - places[farthest], axis=1)
        nearest[new_distance < distance] = len(chosen)
        distance = np.minimum(distance, new_distance)
        chosen.append(farthest)
    return np.array(chosen), nearest


def derivative_sums(family: GLM, shift: Array, query: Query, sample: Sample, folds: Array) -> list[Array]:
    """A worker's part of a pass, which is to sum over its rows for every point of the query.

    The sums are the loss, its gradient, the columns and their squares weighted by curvature, and the chosen Hessians.
    """
    pools = Pools(family.row_loss, sample, folds) if family.row_loss.is_linear_in_y and len(folds) else None
    if pools is None or len(pools.first) > FEW_DISTINCT * len(folds):
        return _sums_over_rows(family, shift, query, sample, folds)
    count, p = query.coefs.shape
    value, gradient, moments, hessians = sums = _zero_sums(count, p, len(query.with_hessian))
    for fold in np.unique(query.folds).tolist():
        pooled, within = pools.without(fold)
        if len(pooled.y):
            points = np.flatnonzero(query.folds == fold)
            chosen = query.folds[query.with_hessian] == fold
            part = Query(query.coefs[points], query.folds[points], points.searchsorted(query.with_hessian[chosen]))
            found = _sums_over_rows(family, shift, part, pooled, np.full(len(pooled.y), fold + 1))
            value[points], gradient[points], moments[points], hessians[chosen] = found
            value[points] += within
    return sums


def _zero_sums(points: int, p: int, hessians: int) -> list[Array]:
    return [np.zeros(points), np.zeros((points, p)), np.zeros((points, 2 * p)), np.zeros((hessians, p * (p + 1) // 2))]


def _sums_over_rows(family: GLM, shift: Array, query: Query, sample: Sample, folds: Array) -> list[Array]:
    count, p = query.coefs.shape
    lower = np.tril_indices(p)
    value, gradient, moments, hessians = _zero_sums(count, p, len(query.with_hessian))
    columns = sample.X.columns(np.arange(p - 1))
    curvatures = np.empty((len(hessians), len(folds) if isinstance(sample.X, Factored) else 0))
    for span in spans(len(folds), max(CACHED_ENTRIES // count, 128, p)):
        powers = np.ones((2 * p, span.stop - span.start))  # the columns with the intercept's, and then their squares
        X = powers[:p]
        X[:-1] = columns[:, span] + (sample.X.shift - shift)[:, None]
        np.square(X, out=powers[p:])
        y = sample.y[span]
        in_training = query.folds[:, None] != folds[span]
        weights = sample.weights[span] * in_training
        eta = bounded(family, query.coefs @ X + sample.offset[span])
        curvature = weights * family.row_loss.hessian(y, eta)
        value += np.einsum("ij,ij->i", weights, family.row_loss.value(y, eta))
        gradient += (weights * family.row_loss.gradient(y, eta)) @ X.T
        moments += curvature @ powers.T
        if isinstance(sample.X, Factored):
            curvatures[:, span] = curvature[query.with_hessian]
        else:
            hessians += _weighted_products(X, curvature[query.with_hessian], lower)
    if isinstance(sample.X, Factored):  # Its own products skip the zeros.
        for hessian, weights in zip(hessians, np.maximum(curvatures, 0), strict=True):
            hessian[:] = _products_with_intercept(sample.X, sample.X.shift - shift, weights)[lower]
    return [value, gradient, moments, hessians]


def _products_with_intercept(X: Factored, gap: Array, weights: Array) -> Array:
    """The weighted products of the columns, each moved by its `gap`, and of a last column of ones."""
    columns = np.arange(X.p)
    sums = np.append(X.inner(weights[None])[0], weights.sum())
    moved = np.append(gap, 0)
    products = np.empty((X.p + 1, X.p + 1))
    products[:-1, :-1] = X.cross(columns, columns, weights)
    products[-1] = products[:, -1] = sums
    return np.asarray(products + np.outer(moved, sums) + np.outer(sums + sums[-1] * moved, moved))


def bounded(family: GLM, eta: Array) -> Array:
    """A linear predictor whose exponential cannot overflow. One in the response's own units can be of any size."""
    return eta if family.link == IDENTITY else np.minimum(eta, LARGEST_ETA)


def _weighted_products(X: Array, curvatures: Array, lower: tuple[Array, Array]) -> Array:
    """The lower triangle of X·diag(c)·X' for each row c of `curvatures`."""
    # With a link that is not canonical a row can curve downwards. The Hessian only guides the steps, so it omits that.
    curvatures = np.maximum(curvatures, 0)
    if len(curvatures) > len(X):  # Many small ones are quickest as one product.
        return np.asarray(curvatures @ (X[lower[0]] * X[lower[1]]).T)
    triangles = []
    for root in np.sqrt(curvatures):
        scaled = X * root
        triangles.append(scaled.dot(scaled.T)[lower])
    return np.reshape(triangles, (len(curvatures), len(lower[0])))


def expansions(query: Query, nearest: Array, sums: list[Array], weight: Array, intercept: bool) -> list[Expansion]:
    """The client's part of a pass, which turns sums into expansions. `weight` is that of each point's rows."""
    value, gradient, moments, hessians = sums
    value = value / weight
    gradient = gradient / weight[:, None]
    first, second = np.split(moments / weight[:, None], 2, axis=1)
    curvature = first[:, -1] + TINY
    center = first[:, :-1] / curvature[:, None]
    if not intercept:
        gradient[:, -1] = 0
        center[:] = 0
    spread = np.sqrt(np.maximum(second[:, :-1] - first[:, :-1] * center, 0))

    p = gradient.shape[1]
    lower = np.tril_indices(p)
    correlations = []
    for triangle, k in zip(hessians, query.with_hessian, strict=True):
        hessian = np.empty((p, p))
        hessian[lower] = triangle
        hessian.T[lower] = triangle
        scatter = hessian[:-1, :-1] - np.outer(hessian[-1, :-1], center[k])
        correlations.append(correlation(scatter, np.diag(hessian)[:-1]))
    borrowed = [correlations[k] for k in nearest]
    return list(map(Expansion, query.coefs, value, gradient, curvature, center, spread, borrowed))


def correlation(scatter: Array, squares: Array) -> Array:
    """Scale to a unit diagonal. A column whose scatter is mere rounding in its raw `squares` is left uncorrelated."""
    diagonal = np.diag(scatter)
    sd = np.sqrt(np.where(diagonal > SCATTER_ROUNDING * squares + TINY, diagonal, np.inf))
    matrix = scatter / sd / sd[:, None]
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)

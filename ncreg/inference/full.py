"""Tests in the unpenalised fit on given columns. With all columns, this is `infer("full")`."""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..control import FLOAT_BYTES
from ..data.sample import Sample
from ..data.shape import coordinates
from ..errors import DataError, counted
from ..losses.base import Loss
from ..solvers.problem import Diverged, Model
from .oracle import aliased, separating, unpenalised
from .sandwich import Sandwich
from .wald import Hypotheses, Obstacle, Obstacles, Tests, wald_tests
from .working_model import WORKING_PIECE, WorkingModel, working_model

EXACT_FIT = 1e-9  # In an exact fit, rounding limits each standardised estimate to this share of the largest.
NO_WEIGHT = 1e-6  # A standardised column with a smaller coefficient in another plays no part in it.
# A finite estimate rests on rows that expect about one event or more. Those of an infinite one expect far fewer.
NO_INFORMATION = 1e-3
DENSE_COPIES = 12  # of the design, that tests hold at one time


class UnpenalisedFit(NamedTuple):
    columns: Array  # those that were fitted
    beta: Array
    model: WorkingModel
    obstacles: Obstacles
    separates: bool  # whether some estimate is infinite
    least_se: Array  # that rounding allows each column of the design

    def infinite(self, index: Array, directions: Array) -> Obstacles:
        """The columns whose estimates rest on rows that the fit has separated from the others."""
        columns = index.repeat(self.model.sample.shape.slopes)
        return dict.fromkeys(columns[self.is_infinite(directions)].tolist(), Obstacle.INFINITE)

    def is_infinite(self, directions: Array) -> Array:
        if not self.separates:
            return np.zeros(len(directions), bool)
        sample = self.model.sample
        information = sample.count * np.einsum("ij,ij->i", self.model.weighted(directions), directions)
        largest = np.zeros(len(directions))
        for piece in self.model.pieces():
            squares = piece.values(directions) ** 2 * sample.relative_weights[piece.origin]
            largest = np.maximum(largest, squares.max(axis=1))
        return np.asarray(information < NO_INFORMATION * largest)


def fit_unpenalised(
    sample: Sample, loss: Loss, model: Model, index: Array, start: Array | None = None
) -> UnpenalisedFit:
    """Fit those of the columns that do not repeat others. `start` has a coefficient for every column of the design."""
    lost = aliased(loss, index)
    kept = index[~lost]
    constant = index[loss.variance[index] == 0]
    collinear = np.setdiff1d(index[lost], constant)
    obstacles = dict.fromkeys(constant.tolist(), Obstacle.CONSTANT)
    obstacles |= dict.fromkeys([*collinear.tolist(), *_entangled(loss, kept, collinear).tolist()], Obstacle.COLLINEAR)
    if len(kept) + sample.intercept >= sample.nobs:
        raise DataError(f"{counted(sample.nobs, 'row')} are too few to test {counted(len(kept), 'column')}")
    if start is not None:
        start = start[coordinates(kept, model.width)]
    try:
        beta, _, converged = unpenalised(loss, model, kept, start)
    except Diverged:
        raise DataError(model.family.divergence) from None
    separates = len(separating(sample, loss, kept, beta, np.ones(len(kept), bool))) > 0
    if not (converged or separates):
        raise DataError("the unpenalised fit did not converge")
    sd = np.sqrt(np.where(loss.variance > 0, loss.variance, np.inf))
    largest = np.abs(beta * sd[kept].repeat(model.width)).max(initial=np.finfo(float).tiny ** 0.25)
    working = working_model(sample, loss, kept, beta)
    return UnpenalisedFit(kept, beta, working, obstacles, separates, EXACT_FIT * largest / sd)


def _entangled(loss: Loss, kept: Array, collinear: Array) -> Array:
    """The columns that stand in for collinear ones that were left out, and so have no coefficient of their own."""
    if not len(collinear):
        return collinear
    sd = np.sqrt(loss.variance)
    among_kept = loss.identifying(kept, kept) / np.outer(sd[kept], sd[kept])
    with_collinear = loss.identifying(kept, collinear) / np.outer(sd[kept], sd[collinear])
    coefficients = np.linalg.solve(among_kept, with_collinear)
    return np.asarray(kept[np.abs(coefficients).max(axis=1) > NO_WEIGHT])


def unpenalised_tests(
    sample: Sample, model: Model, hypotheses: Hypotheses, index: Array, labels: Array | None = None
) -> Tests:
    """Test the columns in `index`. Rows with one of the `labels` may be dependent, but are not known to be."""
    fit = fit_unpenalised(sample, model.family.loss(sample), model, index)
    centered = fit.model.design(fit.columns)
    estimate = fit.model.by_coefficient(fit.beta)
    directions = fit.model.by_coefficient(fit.model.directions(centered))
    least_se = fit.least_se[fit.columns].repeat(model.shape.slopes)
    if labels is not None:
        changes = Sandwich(fit.model, centered, labels).influence(directions)
        jackknife_se = np.sqrt(1 - 1 / changes.shape[1]) * np.linalg.norm(changes, axis=1)
        least_se = np.maximum(least_se, jackknife_se)
    sandwich = Sandwich(fit.model, centered, sample.cluster)
    obstacles = fit.infinite(fit.columns, directions) | fit.obstacles
    return wald_tests(sandwich, hypotheses, obstacles, fit.columns, estimate, directions, least_se)


def bytes_to_test(sample: Sample, columns: int) -> float:
    """About the most memory that tests of so many columns take, by any method."""
    n = sample.X.n
    predictors = len(sample.shape.labels)
    if not predictors:
        return DENSE_COPIES * FLOAT_BYTES * n * columns
    size = columns * sample.shape.slopes + predictors
    unit = predictors * (1 if sample.cluster is None else np.bincount(sample.cluster).max())  # its working rows
    piece = min(max(WORKING_PIECE, unit * size), n * predictors * size)
    information = size * min(size, n * predictors)
    eigenvectors = 2 * n * predictors * min(unit, size)  # of the leverages, with their places
    return float(FLOAT_BYTES * (DENSE_COPIES * (n * size + information + piece) + eigenvectors))

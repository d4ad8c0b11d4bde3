"""All that inference asks of a family: its scores and its information, near one fit.

There any likelihood acts as weighted least squares on some *working rows*. A loss with one linear predictor has one for
each row of the data, and a loss with several has a few. The rest of this package works on that least-squares problem.

A *direction* is a combination of columns. The score along an estimate's direction is that estimate's error, so the
direction is all that a standard error needs. Arrays have a row for each direction or column, as the design's do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import coordinates
from ..families import Family
from ..losses.base import Loss
from ..losses.cox import StratifiedLikelihood
from ..losses.likelihood import DENSE_PIECE, DesignLoss, Likelihood
from ..losses.vector import VectorLikelihood
from ..parallel import spans

# A row that a fit has separated from the others keeps this share of the mean information. With none at all, a column
# that rests on such rows would make the information matrix singular, and no other column could be tested.
LEAST_INFORMATION = 1e-14
FULL_LEVERAGE = 1 - 1e-8  # A leverage above this is one, but for rounding: the fit passes through the rows.
WORKING_PIECE = 1 << 17  # the entries of the working rows that `VectorModel` holds at once


class Piece(NamedTuple):
    """The working rows of some rows of the data."""

    origin: Array  # the row of the data that each belongs to
    information: Array
    residuals: Array  # the score along a column of ones
    values: Callable[[Array], Array]  # of some directions, in these rows
    scores: Callable[[Array], Array]  # each row's part in the score, from such values


class Margin:
    """Each row's derivative and information in one linear predictor, for one observation and without its weight."""

    def __init__(self, sample: Sample, gradient: Array, information: Array, strata: Array | None) -> None:
        self.sample = sample
        self.gradient = gradient
        self.information = information
        self.strata = strata  # labels for the rows that share an intercept or a baseline, if there is any
        self.residual_scale: Array | float = 1.0
        self.weights = sample.weights / sample.weights.sum()
        self.least_information = self.weights * LEAST_INFORMATION * (self.weights @ information)
        self.row_information = np.maximum(self.weights * information, self.least_information)
        self.row_scores = -self.weights * gradient

    def centered(self, columns: Array) -> Array:
        return centered_within(self.strata, columns, self.row_information)

    def gradient_variance(self, family: Family, parameters: int) -> Array:
        """The variance of each row's part in the gradient, after fitting so many parameters.

        With unequal weights the model cannot say whether they are precisions or sampling weights. The squared
        derivatives are right for both, and for a family that has no model of the variance.
        """
        sample = self.sample
        inflation = residual_inflation(sample, parameters)
        if sample.is_weighted or not family.models_variance:
            return np.asarray((self.row_scores * self.residual_scale) ** 2 / sample.frequency * inflation)
        information = np.maximum(self.information, np.finfo(float).tiny)
        observations = sample.trials * sample.frequency
        pearson = float(observations @ (self.gradient**2 / information)) / sample.nobs * inflation
        return np.asarray(self.weights**2 * information / observations * family.dispersion(sample, pearson))


class WorkingModel(ABC):
    sample: Sample
    eta: Array  # with a column for each linear predictor, if there are several
    strata: Array | None
    levels: Array  # a column for each intercept or cut-point

    @abstractmethod
    def centered(self, columns: Array) -> Array:
        """The columns, less the part that the intercepts or the baselines take up."""

    @abstractmethod
    def weighted(self, centered: Array) -> Array:
        """Centred columns times the information matrix, so that a product with these is a covariance."""

    @abstractmethod
    def pieces(self, cluster: Array | None = None) -> list[Piece]:
        """All the working rows, in pieces that keep each cluster whole."""

    @abstractmethod
    def margins(self) -> list[Margin]:
        """One for each coefficient that a column has."""

    @abstractmethod
    def model_variances(self, directions: Array, family: Family, parameters: int) -> Array:
        """The variance of each estimate that the model implies, after fitting so many parameters."""

    def coordinate_shares(self, from_residuals: bool = False) -> Array:
        """The covariance of a noise column's scores across its coordinates, scaled to a trace of one."""
        return np.ones((1, 1))

    def spanning(self, index: Array) -> "WorkingModel":
        """The same model, able to give the `design` of these columns."""
        return self

    def widened(self, columns: Array) -> Array:
        """From columns that have a value for each row of the data, to one for each of their coordinates."""
        return columns

    def design(self, index: Array) -> Array:
        """The coordinates of some columns of the design, centred."""
        return self.centered(self.widened(self.sample.X.columns(index)))

    def step(self, directions: Array) -> Array:
        """The score along each direction, which is the change that a Newton step makes to its estimate."""
        return np.asarray(sum(piece.values(directions) @ piece.residuals for piece in self.pieces()))

    def scores(self, directions: Array) -> Array:
        """The part of each row of the data in the score along each direction, whose square estimates a variance."""
        return np.hstack([piece.scores(piece.values(directions)) @ membership(piece.origin) for piece in self.pieces()])

    def pearson(self, residual_df: int) -> Array:
        """Pearson's estimate of the dispersion, at weights of mean one. It has a row for each response."""
        residuals = np.concatenate([piece.residuals / np.sqrt(piece.information) for piece in self.pieces()])
        by_response = residuals.reshape(-1, self.sample.shape.slopes)
        return np.asarray(by_response.T @ by_response * self.sample.count / max(residual_df, 1))

    def directions(self, centered: Array) -> Array:
        """The directions of the coefficients of these columns, in the unpenalised fit on all of them."""
        information = self.weighted(centered) @ centered.T
        scale = np.sqrt(np.diag(information))[:, None]  # This is taken out first, so that units cost no digits.
        inverse = np.linalg.inv(information / scale / scale.T)
        return np.asarray(inverse @ (centered / scale) / scale)

    def by_coefficient(self, values: Array) -> Array:
        """From a row for each coordinate, to one for each coefficient."""
        shape = self.sample.shape
        return shape.coefficients(values.T).reshape(*values.shape[1:], len(values) // shape.width * shape.slopes).T


class ScalarModel(Margin, WorkingModel):
    """The working model of one linear predictor. A column or a direction is held as its value in each row."""

    def __init__(self, sample: Sample, likelihood: Likelihood, eta: Array) -> None:
        strata = likelihood.strata
        if strata is None and likelihood.ignores_level:
            strata = np.zeros(len(eta), int)
        super().__init__(sample, likelihood.row_gradient(eta), likelihood.row_information(eta), strata)
        self.likelihood = likelihood
        self.eta = eta
        self.levels = np.ones((int(sample.intercept), len(eta)))
        self.residual_scale = _residual_scale(sample, likelihood, eta)

    @cached_property
    def _information(self) -> Array | Callable[[Array], Array]:
        information = self.likelihood.information(self.eta)
        return information if callable(information) else np.maximum(information, self.least_information)

    def weighted(self, centered: Array) -> Array:
        return self._information(centered) if callable(self._information) else centered * self._information

    def _scores(self, columns: Array) -> Array:
        return np.asarray(self.likelihood.scores(self.eta, columns) * self.residual_scale)

    def pieces(self, cluster: Array | None = None) -> list[Piece]:
        return [Piece(np.arange(len(self.eta)), self.row_information, self.row_scores, np.asarray, self._scores)]

    def margins(self) -> list[Margin]:
        return [self]

    def model_variances(self, directions: Array, family: Family, parameters: int) -> Array:
        sample = self.sample
        if sample.is_weighted and not family.estimates_dispersion:
            return np.asarray(directions**2 @ (self.row_information * sample.relative_weights / sample.weights.sum()))
        return np.asarray(directions**2 @ self.gradient_variance(family, parameters))


class VectorModel(WorkingModel):
    """The working model of several linear predictors, for the columns in `index`.

    With K predictors, the working rows are K times as many as the data's, and so are the coordinates. To hold every
    coordinate in every working row would take K² times the design. So a column or a direction is held as its
    coefficients on the intercepts and on an orthonormal basis of the design, and rows are made a piece at a time.
    """

    def __init__(self, sample: Sample, likelihood: VectorLikelihood, eta: Array, index: Array) -> None:
        self.sample = sample
        self.likelihood = likelihood
        self.eta = eta
        self.strata = np.zeros(sample.X.n, int) if sample.intercept else None
        self._basis = np.linalg.qr(np.vstack([np.ones(sample.X.n), sample.X.columns(index)]).T)[0]
        self._intercepts = sample.shape.intercept_basis if sample.intercept else sample.shape.basis[:0]
        self._size = len(self._intercepts) + self._basis.shape[1] * sample.shape.width
        self.levels = np.eye(len(self._intercepts), self._size)

    def spanning(self, index: Array) -> "VectorModel":
        return VectorModel(self.sample, self.likelihood, self.eta, index)

    def widened(self, columns: Array) -> Array:
        slopes = np.kron(columns @ self._basis, np.eye(self.sample.shape.width))
        return np.pad(slopes, ((0, 0), (len(self.levels), 0)))

    def centered(self, columns: Array) -> Array:
        return np.asarray(columns - (self.weighted(columns) @ self.directions(self.levels).T) @ self.levels)

    @cached_property
    def _information(self) -> Array:
        designs = ((piece.values(np.eye(self._size)), piece.information) for piece in self.pieces())
        return np.asarray(sum((design * information) @ design.T for design, information in designs))

    def weighted(self, centered: Array) -> Array:
        return np.asarray(centered @ self._information)

    def pieces(self, cluster: Array | None = None) -> list[Piece]:
        """A piece may be as large as the information matrix, which must be held anyway."""
        length = max(WORKING_PIECE // self._size, self._size) // self.eta.shape[1] + 1
        unit = np.arange(self.sample.X.n) if cluster is None else cluster
        order = np.argsort(unit, kind="stable")
        starts = np.unique(np.searchsorted(unit[order], unit[order[::length]]))
        return [self._piece(rows) for rows in np.split(order, starts[1:])]

    def _piece(self, rows: Array) -> Piece:
        working = self.likelihood.loss.working_rows(self.likelihood.y[rows], self.eta[rows])
        weights = self.likelihood.weights[rows, None]
        residuals = (weights * working.scores).ravel()

        def values(directions: Array) -> Array:
            loadings = np.array([working.loadings(unit) for unit in np.eye(self.eta.shape[1])])
            intercepts = np.tensordot(self._intercepts, loadings, 1)
            slopes = self._basis[rows].T[:, None, :, None] * np.tensordot(self.sample.shape.basis, loadings, 1)
            design = np.vstack([part.reshape(-1, len(residuals)) for part in (intercepts, slopes)])
            return np.asarray(directions @ design)

        origin = rows.repeat(working.scores.shape[1])
        return Piece(origin, (weights * working.weights).ravel(), residuals, values, partial(np.multiply, residuals))

    def _information_along(self, direction: Array) -> Array:
        return self.likelihood.loss.information(self.likelihood.y, self.eta, direction)

    def margins(self) -> list[Margin]:
        shape = self.sample.shape
        gradient = self.likelihood.loss.gradient(self.likelihood.y, self.eta)
        margins = []
        for direction in shape.basis if shape.is_parallel else np.eye(shape.slopes):
            information = (self._information_along(direction) @ direction).clip(min=LEAST_INFORMATION)
            margins.append(Margin(self.sample, gradient @ direction, information, self.strata))
        return margins

    def coordinate_shares(self, from_residuals: bool = False) -> Array:
        basis = self.sample.shape.basis
        weights = self.sample.weights * self.sample.relative_weights
        if from_residuals:
            gradient = self.likelihood.loss.gradient(self.likelihood.y, self.eta) @ basis.T
            covariance = (gradient.T * weights) @ gradient
        else:
            covariance = np.array([weights @ self._information_along(direction) for direction in basis]) @ basis.T
        covariance += np.eye(len(basis)) * max(LEAST_INFORMATION * np.trace(covariance), np.finfo(float).tiny)
        return np.asarray(covariance / np.trace(covariance))

    def model_variances(self, directions: Array, family: Family, parameters: int) -> Array:
        sample = self.sample
        if family.estimates_dispersion and sample.is_weighted:
            by_row = self.scores(directions) ** 2 / sample.frequency
            return np.asarray(by_row.sum(axis=1) * residual_inflation(sample, parameters))
        dispersion = self.pearson(sample.nobs - parameters) if family.estimates_dispersion else np.ones((1, 1))
        variances = np.zeros(len(directions))
        for piece in self.pieces():
            values = piece.values(directions) * np.sqrt(piece.information * sample.relative_weights[piece.origin])
            values = values.reshape(len(directions), -1, len(dispersion))
            variances += np.einsum("dij,dij->d", values @ dispersion, values)
        return np.asarray(variances / sample.weights.sum())


def working_model(sample: Sample, loss: Loss, index: Array, beta: Array) -> WorkingModel:
    """The likelihood near the fit in which the columns in `index` have the coordinates `beta`."""
    eta = loss.evaluate(coordinates(index, sample.shape.width), beta).eta
    assert eta is not None and isinstance(loss, DesignLoss)
    if isinstance(loss.likelihood, VectorLikelihood):
        eta = loss.likelihood.predictors(eta)
    return working_model_at(sample, loss, eta).spanning(index)


def working_model_at(sample: Sample, loss: Loss, eta: Array) -> WorkingModel:
    """A family whose loss is no likelihood refuses every method that would come here."""
    assert isinstance(loss, DesignLoss)
    if isinstance(loss.likelihood, VectorLikelihood):
        return VectorModel(sample, loss.likelihood, eta, np.arange(0))
    assert isinstance(loss.likelihood, Likelihood)
    return ScalarModel(sample, loss.likelihood, eta)


def residual_inflation(sample: Sample, parameters: int) -> float:
    """Residuals are smaller than errors, by the degrees of freedom that the fit has used."""
    return sample.nobs / max(sample.nobs - parameters, 1)


def informative_rows(sample: Sample, family: Family) -> float:
    """What the rows are worth to a test. Where events are rare, that is about the number of events."""
    return sample.count * family.information(np.average(sample.y, axis=0, weights=sample.weights))


def membership(labels: Array) -> sparse.csr_array:
    """A matrix that adds up values by their labels, in the order of the labels."""
    numbers = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), numbers)))


def centered_within(strata: Array | None, columns: Array, weights: Array) -> Array:
    """The columns, each less its weighted mean in the row's stratum. Without strata they stay as they are."""
    if strata is None:
        return columns
    if not strata.any():
        return np.asarray(columns - (columns @ weights / weights.sum())[:, None])
    members = sparse.csr_array((weights, (np.arange(len(strata)), strata)))
    totals = np.bincount(strata, weights)
    means = (columns @ members) / np.where(totals > 0, totals, 1)
    return np.asarray(columns - means[:, strata])


def centered_squares(X: Matrix, strata: Array | None, weights: Array) -> Array:
    """The weighted sum of squares of each column of the design, after `centered_within`."""
    if strata is not None and strata.any():
        pieces = (X.columns(np.arange(X.p)[span]) for span in spans(X.p, DENSE_PIECE // X.n))
        return np.concatenate([centered_within(strata, columns, weights) ** 2 @ weights for columns in pieces])
    total, squares = X.moments(weights)
    if strata is not None and weights.any():
        squares = squares - total**2 / weights.sum()
    return np.asarray(np.maximum(squares, 0))


def _residual_scale(sample: Sample, likelihood: Likelihood, eta: Array) -> Array | float:
    """The factor on each row's residual that makes up for the part of it that its stratum's baseline has fitted.

    Without it, a robust variance from matched pairs would be half of the true one. It is not needed in a stratum
    that lies in one cluster, because the residuals of a cluster are added up before they are squared.
    """
    if not isinstance(likelihood, StratifiedLikelihood) or not likelihood.strata.any():
        return 1.0
    leverage = np.minimum(likelihood.baseline_leverage(eta) / sample.frequency, FULL_LEVERAGE)
    if sample.cluster is not None:
        strata = likelihood.strata
        some_cluster = np.zeros(strata.max() + 1, sample.cluster.dtype)
        some_cluster[strata] = sample.cluster
        has_several = np.bincount(strata, sample.cluster != some_cluster[strata]) > 0
        leverage *= has_several[strata]
    return np.asarray(1 / np.sqrt(1 - leverage))

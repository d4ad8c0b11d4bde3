"""The working model of a loss with several linear predictors, and the choice between it and the usual one."""

from functools import cached_property, partial

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import coordinates
from ..families import Family
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss, Likelihood
from ..losses.vector import VectorLikelihood
from .working_model import LEAST_INFORMATION, Margin, Piece, ScalarModel, WorkingModel, membership, residual_inflation

WORKING_PIECE = 1 << 17  # the entries of the working rows that are held at once


class VectorModel(WorkingModel):
    """The working model of several linear predictors, for the columns in `index`.

    With K predictors, the working rows are K times as many as the data's, and so are the coordinates. To hold every
    coordinate in every working row would take K² times the design. So a column or a direction is held as its
    coefficients on the intercepts and on an orthonormal basis of the design, and rows are made a piece at a time.
    """

    def __init__(self, sample: Sample, likelihood: VectorLikelihood, predictors: Array, index: Array) -> None:
        self.sample = sample
        self.likelihood = likelihood
        self.predictors = predictors
        self.strata = np.zeros(sample.X.n, int) if sample.intercept else None
        self._basis = np.linalg.qr(np.vstack([np.ones(sample.X.n), sample.X.columns(index)]).T)[0]
        self._intercepts = sample.shape.intercept_basis if sample.intercept else sample.shape.basis[:0]
        self._size = len(self._intercepts) + self._basis.shape[1] * sample.shape.width
        self.levels = np.eye(len(self._intercepts), self._size)

    def spanning(self, index: Array) -> "VectorModel":
        return VectorModel(self.sample, self.likelihood, self.predictors, index)

    def widened(self, columns: Array) -> Array:
        slopes = np.kron(columns @ self._basis, np.eye(self.sample.shape.width))
        return np.pad(slopes, ((0, 0), (len(self.levels), 0)))

    def centered(self, columns: Array) -> Array:
        return np.asarray(columns - (self.weighted(columns) @ self.directions(self.levels).T) @ self.levels)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """The score and the information."""
        score = np.zeros(self._size)
        information = np.zeros((self._size, self._size))
        for rows in self._cut(None):
            piece = self._piece(rows)
            design = self._working_design(rows)
            score += design @ piece.residuals
            information += (design * piece.information) @ design.T
        return score, information

    def weighted(self, centered: Array) -> Array:
        return np.asarray(centered @ self._totals[1])

    def step(self, directions: Array) -> Array:
        return np.asarray(directions @ self._totals[0])

    def scores(self, columns: Array) -> Array:
        return np.hstack([piece.scores(piece.values(columns)) @ membership(piece.origin) for piece in self.pieces()])

    def pieces(self, cluster: Array | None = None) -> list[Piece]:
        return [self._piece(rows) for rows in self._cut(cluster)]

    def _cut(self, cluster: Array | None) -> list[Array]:
        """The rows of each piece. A piece may be as large as the information matrix, which must be held anyway."""
        length = max(WORKING_PIECE // self._size, self._size) // self.predictors.shape[1] + 1
        unit = np.arange(self.sample.X.n) if cluster is None else cluster
        order = np.argsort(unit, kind="stable")
        starts = np.unique(np.searchsorted(unit[order], unit[order[::length]]))
        return np.split(order, starts[1:])

    def _piece(self, rows: Array) -> Piece:
        working = self.likelihood.loss.working_rows(self.likelihood.y[rows], self.predictors[rows])
        weights = self.likelihood.weights[rows, None]
        residuals = (weights * working.scores).ravel()

        def values(directions: Array) -> Array:
            return np.asarray(directions @ self._working_design(rows))

        origin = rows.repeat(working.scores.shape[1])
        return Piece(origin, (weights * working.weights).ravel(), residuals, values, partial(np.multiply, residuals))

    def _working_design(self, rows: Array) -> Array:
        """The intercepts and each coordinate of the basis, in the working rows of some rows of the data."""
        working = self.likelihood.loss.working_rows(self.likelihood.y[rows], self.predictors[rows])
        loadings = np.array([working.loadings(unit) for unit in np.eye(self.predictors.shape[1])])
        intercepts = np.tensordot(self._intercepts, loadings, 1)
        slopes = self._basis[rows].T[:, None, :, None] * np.tensordot(self.sample.shape.basis, loadings, 1)
        return np.vstack([part.reshape(-1, working.scores.size) for part in (intercepts, slopes)])

    def _information_along(self, direction: Array) -> Array:
        return self.likelihood.loss.information(self.likelihood.y, self.predictors, direction)

    def margins(self) -> list[Margin]:
        shape = self.sample.shape
        gradient = self.likelihood.loss.gradient(self.likelihood.y, self.predictors)
        margins = []
        for direction in shape.basis if shape.is_parallel else np.eye(shape.slopes):
            information = (self._information_along(direction) @ direction).clip(min=LEAST_INFORMATION)
            margins.append(Margin(self.sample, gradient @ direction, information, self.strata))
        return margins

    def coordinate_shares(self, from_residuals: bool = False) -> Array:
        basis = self.sample.shape.basis
        weights = self.sample.weights * self.sample.relative_weights
        if from_residuals:
            gradient = self.likelihood.loss.gradient(self.likelihood.y, self.predictors) @ basis.T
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
        working = self.likelihood.loss.working_rows(self.likelihood.y, self.predictors)
        dispersion = np.eye(working.scores.shape[1])
        if family.estimates_dispersion:  # Each working row of a row has its own, and they may be correlated.
            residuals = working.scores / np.sqrt(working.weights)
            dispersion = (residuals.T * self.likelihood.weights) @ residuals * residual_inflation(sample, parameters)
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

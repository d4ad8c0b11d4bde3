"""The multinomial likelihood near one fit, in the forms that the rest of this package works on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit, softmax

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import SINGLE, coordinates
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss, Likelihood
from ..losses.logistic import LogisticLoss
from ..losses.multinomial import LEAST_CHANCE
from ..losses.rows import RowLikelihood
from ..losses.vector import VectorLikelihood
from .local_model import LocalModel, Units, likelihood_of, local_model


class ClassModel(LocalModel):
    """Weighted least squares on a row for each class of each row of the data, class after class.

    The row of class k has the weight p_k and the residual (y_k - p_k) / p_k. In it, a coordinate's column is the
    design's column times the contrast's value for k, less that contrast's mean under the row's probabilities.
    """

    def __init__(self, sample: Sample, chances: Array) -> None:
        self.sample = sample
        self.contrasts = sample.shape.basis
        self.weights = sample.weights / sample.weights.sum()
        self.row_information = (self.weights * np.maximum(chances, LEAST_CHANCE)).ravel()
        self.row_scores = (self.weights * (sample.y.T - chances)).ravel()
        self._information = self.row_information
        self._loadings = (self.contrasts[:, :, None] - (self.contrasts @ chances)[:, None]).reshape(-1, chances.size)

    @property
    def levels(self) -> Array:
        return self._loadings if self.sample.intercept else self._loadings[:0]

    def widened(self, columns: Array) -> Array:
        """From columns that have a value for each row of the data, to one for each of their coordinates."""
        return np.asarray(self.spread(columns)[:, None] * self._loadings).reshape(-1, len(self.row_scores))

    def design(self, index: Array) -> Array:
        return self.centered(self.widened(self.sample.X.columns(index)))

    def centered(self, columns: Array) -> Array:
        levels = self.levels
        return np.asarray(columns - (self.weighted(columns) @ self.directions(levels).T) @ levels)

    def scores(self, columns: Array) -> Array:
        return np.asarray(columns * self.row_scores)

    def spread(self, values: Array) -> Array:
        return np.tile(values, len(self.sample.shape.labels))

    def units(self, cluster: Array | None) -> Units:
        labels, copies = super().units(cluster)
        return Units(self.spread(np.arange(len(copies)) if labels is None else labels), copies)

    def per_class(self, values: Array) -> Array:
        width = len(self.contrasts)
        by_column = values.reshape(len(values) // width, width, *values.shape[1:])
        by_class = np.einsum("ck,jc...->jk...", self.contrasts, by_column)
        return np.asarray(by_class.reshape(len(by_column) * (width + 1), *values.shape[1:]))


def model_near(sample: Sample, loss: Loss, index: Array, beta: Array) -> LocalModel:
    """Any likelihood near the fit in which the columns in `index` have the coordinates `beta`."""
    if isinstance(loss, DesignLoss) and isinstance(loss.likelihood, VectorLikelihood):
        eta = loss.evaluate(coordinates(index, loss.width), beta).eta
        assert eta is not None
        return ClassModel(sample, softmax(loss.likelihood.predictors(eta), axis=1).T)
    return local_model(sample, loss, index, beta)


class Margin(NamedTuple):
    """A likelihood with one linear predictor, at a fit."""

    sample: Sample
    likelihood: Likelihood
    eta: Array


def margins(sample: Sample, loss: Loss, eta: Array) -> list[Margin]:
    """The model itself; or each of its classes against the rest, whose score is the model's for that class."""
    if not sample.shape.labels:
        return [Margin(sample, likelihood_of(loss), eta)]
    log_odds = logit(softmax(eta, axis=1).clip(LEAST_CHANCE, 1 - LEAST_CHANCE))
    samples = [replace(sample, y=y, offset=np.zeros(len(y)), shape=SINGLE) for y in sample.y.T]
    return [Margin(one, RowLikelihood(LogisticLoss(), one), own) for one, own in zip(samples, log_odds.T, strict=True)]


def score_shape(sample: Sample, eta: Array) -> Array:
    """The covariance of a noise column's scores across the contrasts, scaled to a trace of one."""
    if not sample.shape.labels:
        return np.ones((1, 1))
    chances = softmax(eta, axis=1).clip(min=LEAST_CHANCE)
    shared = (chances.T * sample.weights * sample.relative_weights) @ chances
    np.fill_diagonal(shared, 0)
    basis = sample.shape.basis
    covariance = basis @ (np.diag(shared.sum(axis=1)) - shared) @ basis.T
    return np.asarray(covariance / np.trace(covariance))

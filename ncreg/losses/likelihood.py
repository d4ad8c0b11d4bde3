"""A loss as a function of the linear predictor, and the chain rule that makes it one of the coefficients."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import Intercept, Widened
from ..parallel import spans
from .base import Block, Loss, LossBatch, Point, ScreeningBounds, without_rounding

Hessian = Array | Callable[[Array], Array]  # its diagonal, or a function that multiplies row vectors by it
DENSE_PIECE = 1 << 20  # the elements of the design that are made dense at once


class Evaluation(NamedTuple):
    value: float  # half of the mean deviance
    gradient: Array  # in each row's linear predictor
    intercept: Intercept  # the best one, which the value and the gradient include


class Compiled(NamedTuple):
    """A likelihood in the form that kernels can call; see `kernels.py`."""

    evaluate: Callable[..., tuple[float, float]]
    multiply: Callable[..., None]  # In a model of several classes it gives the whole Hessian; see `softmax.py`.
    data: tuple[object, ...]
    work_shape: tuple[int, int]

    def evaluation(self, eta: Array, guess: float = 0.0, work: Array | None = None) -> Evaluation:
        gradient = np.zeros(len(eta))
        work = np.empty(self.work_shape) if work is None else work
        value, intercept = self.evaluate(self.data, eta, guess, gradient, work)
        return Evaluation(max(value, 0.0), gradient, intercept)


def _stacked(evaluations: Sequence[tuple[object, ...]]) -> tuple[Array, ...]:
    return tuple(np.array(field) for field in zip(*evaluations, strict=True))


class ProfileLikelihood(ABC):
    """The weighted mean loss of some rows at the best intercept, which is all that the solvers need."""

    quadratic = False
    floor = -np.inf  # see Loss
    rounding = 0.0  # see Loss
    can_separate = True  # see Loss
    compiled: Compiled | None = None  # without it, each of Newton's steps returns to Python
    ignores_level = True  # a constant in the linear predictor is taken up by an intercept, or by a baseline

    @abstractmethod
    def evaluate(self, eta: Array) -> Evaluation:
        """`eta` lacks the intercept."""

    def evaluate_many(self, etas: Array) -> tuple[Array, ...]:
        """The fields of `evaluate` for each row of `etas`, which may be overwritten."""
        return _stacked([self.evaluate(eta) for eta in etas])

    def with_intercept(self, eta: Array, intercept: Intercept) -> Array:
        """A point's η, from the one that was evaluated, which may be overwritten."""
        eta += intercept
        return eta

    @abstractmethod
    def hessian_on(self, X: Matrix, eta: Array) -> Block:
        """The Hessian in the coefficients of a design, at a point's η."""


class Likelihood(ProfileLikelihood):
    """That of a model with one linear predictor. Solvers use its Hessian, and inference the methods after that."""

    strata: Array | None = None  # each row's, numbered from zero, if each stratum has a level of its own

    @abstractmethod
    def hessian(self, eta: Array) -> Hessian:
        """In the linear predictor. Here and below, `eta` includes the intercept."""

    def hessian_on(self, X: Matrix, eta: Array) -> Block:
        """X'HX, less the part that the intercept takes up."""
        hessian = self.hessian(eta)

        def block(rows: Array, columns: Array) -> Array:
            if callable(hessian):
                pieces = spans(len(rows), DENSE_PIECE // X.n)
                return np.vstack([X.inner(hessian(X.columns(rows[piece])), columns) for piece in pieces])
            product = X.cross(rows, columns, hessian)
            if self.ignores_level:
                left = X.inner(hessian[None], rows)[0]
                right = X.inner(hessian[None], columns)[0]
                product -= np.outer(left, right / hessian.sum())
            return product

        return block

    def information(self, eta: Array) -> Hessian:
        """The expected Hessian, with which tests are made."""
        return self.hessian(eta)

    @abstractmethod
    def row_gradient(self, eta: Array) -> Array:
        """The derivative for one observation in each row, without its weight."""

    @abstractmethod
    def row_information(self, eta: Array) -> Array:
        """The variance of that derivative under the model, at unit dispersion."""

    @abstractmethod
    def scores(self, eta: Array, columns: Array) -> Array:
        """Each row's part in the slope of the log-likelihood along each of `columns`."""


class DesignLoss(Loss):
    """A likelihood on a design that is held in memory."""

    def __init__(self, sample: Sample, likelihood: ProfileLikelihood) -> None:
        self.width = sample.shape.width
        self.offset = sample.shape.coordinates(sample.offset).T.ravel()
        self.residual_size = len(self.offset)
        self.likelihood = likelihood
        self.compiled = likelihood.compiled
        self.quadratic = likelihood.quadratic
        self.floor = likelihood.floor
        self.rounding = likelihood.rounding
        self.can_separate = likelihood.can_separate
        self.weights = sample.weights / sample.weights.sum()
        self._set_design(sample.X)

    def _set_design(self, X: Matrix) -> None:
        self.X = X
        self._widened = X if self.width == 1 else Widened(X, self.width)
        mean, mean_square = X.moments(self.weights)
        self.mean = mean if self.likelihood.ignores_level else np.zeros_like(mean)
        self.variance = without_rounding(mean_square - self.mean**2, mean_square, X.shift)

    @property
    def design(self) -> Matrix:
        return self.X

    def on_design(self, X: Matrix) -> "DesignLoss":
        other = copy.copy(self)
        other._set_design(X)
        return other

    def covariance(self, rows: Array, columns: Array) -> Array:
        block = self.X.cross(rows, columns, self.weights)
        block -= self.mean[rows, None] * self.mean[columns]
        return block

    def evaluate(self, index: Array, beta: Array) -> Point:
        eta = self._widened.combine(index, beta[None])[0]
        eta += self.offset
        value, residual, intercept = self.likelihood.evaluate(eta)
        eta = self.likelihood.with_intercept(eta, intercept)
        gradient = self._widened.inner(residual[None], index)[0]
        return Point(value, gradient, intercept, eta, residual)

    def evaluate_batch(
        self, index: Array, betas: Array, points: Sequence[Point] = (), bounds: ScreeningBounds | None = None
    ) -> LossBatch:
        if points and all(point.residual is not None for point in points):
            values, residuals, intercepts = _stacked(
                [(point.value, point.residual, point.intercept) for point in points]
            )
        else:
            etas = self._widened.combine(index, betas)
            etas += self.offset
            values, residuals, intercepts = self.likelihood.evaluate_many(etas)
        return LossBatch(2 * values, intercepts, self.gradients(residuals, bounds))

    def gradients(self, residuals: Array, bounds: ScreeningBounds | None) -> Array:
        return self._widened.screened_inner(residuals, *bounds) if bounds else self._widened.inner(residuals)

    def hessian(self, point: Point) -> Block:
        if self.quadratic and self.width == 1:
            return self.covariance
        assert point.eta is not None
        return self.likelihood.hessian_on(self.X, point.eta)

"""Losses that are a sum over rows. Each is three functions of (y, η) and a link; everything else derives from them."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from .likelihood import Compiled, Evaluation, Likelihood
from .links import Link

MOST_STEPS = 200  # in the search for the intercept
LONGEST_STEP = 2.0  # of that search, since a quadratic model of exp() is not to be trusted any further
SETTLED = 1e-9  # after a Newton step this short, the error is rounding


class RowLoss(ABC):
    """The loss of one row. The methods take arrays that broadcast: `eta` may have a row for each of many fits."""

    link: ClassVar[Link]
    quadratic: ClassVar[bool] = False
    is_linear_in_y: ClassVar[bool] = False  # apart from a term in y alone; see `pooled.py`

    @abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """Half of the deviance: the negative log-likelihood at unit dispersion, less its least possible value."""

    @abstractmethod
    def gradient(self, y: Array, eta: Array) -> Array:
        """The derivative of the value in η."""

    @abstractmethod
    def hessian(self, y: Array, eta: Array) -> Array:
        """The second derivative of the value in η."""

    def information(self, eta: Array) -> Array:
        """The expected Hessian. In an exponential family the Hessian is linear in y, so y can be set to its mean."""
        return self.hessian(self.link.inverse(eta), eta)

    def floor(self, y: Array) -> float:
        """The share of the null model's loss below which a fit to this response has diverged."""
        return -np.inf

    def rounding(self, y: Array, weights: Array) -> float:
        """The error in the mean value, if that is a small difference of large terms."""
        return 0.0

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled | None:
        """The same loss as kernels, which make small problems many times faster. A loss need not have them."""
        return None

    def evaluate(self, y: Array, weights: Array, eta: Array, intercept: bool) -> Evaluation:
        """The weighted mean at the best intercept. The weights sum to one. A loss may override this to be faster."""
        with np.errstate(over="ignore", invalid="ignore"):
            level = self._best_intercept(y, weights, eta) if intercept else 0.0
            value = float(weights @ self.value(y, eta + level))
        if not np.isfinite(value):
            return Evaluation(np.inf, np.zeros(len(y)), 0.0)
        return Evaluation(value, weights * self.gradient(y, eta + level), level)

    def _best_intercept(self, y: Array, weights: Array, eta: Array) -> float:
        level = float(self.link.function(weights @ y) - weights @ eta)
        for _ in range(MOST_STEPS):
            slope = weights @ self.gradient(y, eta + level)
            curvature = weights @ self.hessian(y, eta + level)
            step = float(np.clip(-slope / curvature, -LONGEST_STEP, LONGEST_STEP))
            level += step
            if not abs(step) > SETTLED:
                break
        return level


class RowLikelihood(Likelihood):
    """A row loss on the rows of a sample that have weight. The others may be predicted wildly, and must not count."""

    def __init__(self, loss: RowLoss, sample: Sample) -> None:
        self.loss = loss
        self.n = len(sample.y)
        self.nobs = sample.nobs
        self.used = None if sample.weights.all() else np.flatnonzero(sample.weights)
        self.y = self._kept(sample.y)
        self.weights = self._kept(sample.weights / sample.weights.sum())
        self.compiled = loss.compiled(sample.y, self._padded(self.weights), sample.intercept)
        self._last_intercept = 0.0  # The search for the next starts here.
        self.ignores_level = sample.intercept
        self.quadratic = loss.quadratic
        self.floor = loss.floor(sample.y)
        self.rounding = loss.rounding(self.y, self.weights)

    def _kept(self, values: Array) -> Array:
        return values if self.used is None else values.take(self.used)

    def _padded(self, values: Array) -> Array:
        if self.used is None:
            return values
        padded = np.zeros(self.n)
        padded[self.used] = values
        return padded

    def evaluate(self, eta: Array) -> Evaluation:
        if self.compiled:
            evaluation = self.compiled.evaluation(eta, self._last_intercept)
            self._last_intercept = float(evaluation.intercept)
            return evaluation
        value, gradient, intercept = self.loss.evaluate(self.y, self.weights, self._kept(eta), self.ignores_level)
        return Evaluation(max(value, 0.0), self._padded(gradient), intercept)

    def hessian(self, eta: Array) -> Array:
        return self._padded(self.weights * self.loss.hessian(self.y, self._kept(eta)))

    def information(self, eta: Array) -> Array:
        return self._padded(self.weights * self.loss.information(self._kept(eta)))

    def row_gradient(self, eta: Array) -> Array:
        return self._padded(self.loss.gradient(self.y, self._kept(eta)))

    def row_information(self, eta: Array) -> Array:
        return self._padded(self.loss.information(self._kept(eta)))

    def scores(self, eta: Array, columns: Array) -> Array:
        return np.asarray(-columns * self._padded(self.weights) * self.row_gradient(eta))

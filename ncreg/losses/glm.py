"""The row losses of the generalised linear models other than least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit, xlogy

from ..compiled import Array
from .kernels import Rows, evaluate_logistic, evaluate_poisson, multiply_rows
from .likelihood import Compiled
from .links import LOG, LOGIT, bounded_exp
from .row_kernels import evaluate_gamma, evaluate_negbin, evaluate_tweedie
from .rows import RowLoss

SEPARATED = 1e-3  # classes that are fitted with this share of the null deviance have been separated
LAST_DIGITS = 2e-15  # the share of a sum that rounding may take
LEAST_THETA = 1e-8
NEGLIGIBLE_EXCESS = 1e-4  # A θ that adds less than this share to the variance of an average count is infinite.


class LogisticLoss(RowLoss):
    """For classes, and for proportions."""

    link = LOGIT
    is_linear_in_y = True

    def value(self, y: Array, eta: Array) -> Array:
        return np.asarray(_softplus(eta) - y * eta - _entropy(y))

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(expit(eta) - y)

    def hessian(self, y: Array, eta: Array) -> Array:
        chance = expit(eta)
        return np.asarray(chance * (1 - chance))

    def floor(self, y: Array) -> float:
        # Proportions can be fitted almost exactly with finite coefficients. Classes cannot.
        return SEPARATED if np.all((y == 0) | (y == 1)) else -np.inf

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        data = Rows(np.array(y), weights, _entropy(y), intercept)
        return Compiled(evaluate_logistic, multiply_rows, data, (2, len(y)))


def _softplus(eta: Array) -> Array:
    """log(1 + exp(η))."""
    return np.asarray(np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))


def _entropy(y: Array) -> Array:
    return np.asarray(-xlogy(y, y) - xlogy(1 - y, 1 - y))


class PoissonLoss(RowLoss):
    link = LOG
    is_linear_in_y = True

    def value(self, y: Array, eta: Array) -> Array:
        return np.asarray(bounded_exp(eta) - y * eta + (xlogy(y, y) - y))

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(bounded_exp(eta) - y)

    def hessian(self, y: Array, eta: Array) -> Array:
        return bounded_exp(eta)

    def rounding(self, y: Array, weights: Array) -> float:
        return 1e-15 * float(weights @ xlogy(y, y + 1))  # the last digits of y·η

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        log_y = np.log(y, out=np.zeros(len(y)), where=y > 0)
        return Compiled(evaluate_poisson, multiply_rows, Rows(np.array(y), weights, log_y, intercept), (1, len(y)))


@dataclass(frozen=True)
class NegativeBinomialLoss(RowLoss):
    """A count of mean μ has the variance μ + μ²/θ."""

    theta: float

    link = LOG
    is_linear_in_y = True

    def _saturated(self, y: Array) -> Array:
        return np.asarray((y + self.theta) * np.log1p(y / self.theta) - xlogy(y, y))

    def value(self, y: Array, eta: Array) -> Array:
        log_excess = np.logaddexp(0, eta - np.log(self.theta))
        return np.asarray((y + self.theta) * log_excess - y * eta - self._saturated(y))

    def gradient(self, y: Array, eta: Array) -> Array:
        log_ratio = eta - np.log(self.theta)
        return np.asarray(self.theta * expit(log_ratio) - y * expit(-log_ratio))

    def hessian(self, y: Array, eta: Array) -> Array:
        log_ratio = eta - np.log(self.theta)
        return np.asarray((y + self.theta) * expit(log_ratio) * expit(-log_ratio))

    def information(self, eta: Array) -> Array:
        return np.asarray(self.theta * expit(eta - np.log(self.theta)))

    def rounding(self, y: Array, weights: Array) -> float:
        return LAST_DIGITS * float(weights @ xlogy(y, y + 1))  # the last digits of y·η

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        data = Rows(np.array(y), weights, np.array([self.theta, weights @ self._saturated(y)]), intercept)
        return Compiled(evaluate_negbin, multiply_rows, data, (2, len(y)))


def likeliest_theta(y: Array, mean: Array, weights: Array) -> float:
    """The θ of greatest likelihood, given the means. It is infinite if the counts vary no more than Poisson's."""
    from scipy.optimize import brentq

    counts, place = np.unique(y, return_inverse=True)
    count_weights = np.bincount(place, weights)

    def score(log_theta: float) -> float:
        theta = np.exp(log_theta)
        by_count = digamma(counts + theta) - digamma(theta)
        return float(count_weights @ by_count + weights @ ((mean - y) / (mean + theta) - np.log1p(mean / theta)))

    low = np.log(LEAST_THETA)
    high = np.log(max(np.average(mean, weights=weights), 1) / NEGLIGIBLE_EXCESS)
    if score(high) >= 0:
        return np.inf
    if score(low) <= 0:
        return LEAST_THETA
    return float(np.exp(brentq(score, low, high)))


class GammaLoss(RowLoss):
    link = LOG
    is_linear_in_y = True

    def value(self, y: Array, eta: Array) -> Array:
        log_ratio = np.log(y) - eta
        return np.asarray(bounded_exp(log_ratio) - 1 - log_ratio)

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(1 - self.hessian(y, eta))

    def hessian(self, y: Array, eta: Array) -> Array:
        return bounded_exp(np.log(y) - eta)

    def information(self, eta: Array) -> Array:
        return np.ones_like(eta, float)

    def rounding(self, y: Array, weights: Array) -> float:
        return LAST_DIGITS * (1 + float(weights @ np.abs(np.log(y))))

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        data = Rows(np.array(y), weights, np.array([weights @ np.log(y)]), intercept)
        return Compiled(evaluate_gamma, multiply_rows, data, (1, len(y)))


@dataclass(frozen=True)
class TweedieLoss(RowLoss):
    """The variance is a power of the mean, between Poisson's and Gamma's."""

    power: float  # strictly between 1 and 2

    link = LOG
    is_linear_in_y = True

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The sizes of the slopes of the loss's two terms, of which the first falls with η and the second rises."""
        return y * bounded_exp((1 - self.power) * eta), bounded_exp((2 - self.power) * eta)

    def _saturated(self, y: Array) -> Array:
        return np.asarray(y ** (2 - self.power) / ((self.power - 1) * (2 - self.power)))

    def value(self, y: Array, eta: Array) -> Array:
        falling, rising = self._slopes(y, eta)
        return np.asarray(falling / (self.power - 1) + rising / (2 - self.power) - self._saturated(y))

    def gradient(self, y: Array, eta: Array) -> Array:
        falling, rising = self._slopes(y, eta)
        return np.asarray(rising - falling)

    def hessian(self, y: Array, eta: Array) -> Array:
        falling, rising = self._slopes(y, eta)
        return np.asarray((self.power - 1) * falling + (2 - self.power) * rising)

    def information(self, eta: Array) -> Array:
        return bounded_exp((2 - self.power) * eta)

    def rounding(self, y: Array, weights: Array) -> float:
        return LAST_DIGITS * float(weights @ self._saturated(y))

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        data = Rows(np.array(y), weights, np.array([self.power, weights @ self._saturated(y)]), intercept)
        return Compiled(evaluate_tweedie, multiply_rows, data, (2, len(y)))

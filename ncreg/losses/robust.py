"""Losses of the residual whose slope is bounded, so that no row can pull the fit far: Huber's, and the check loss.

Both have the units of a squared error, and a curvature near one. So λ and γ mean what they do in least squares.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from ..compiled import Array
from .kernels import Rows, multiply_rows
from .likelihood import Compiled
from .links import IDENTITY
from .row_kernels import evaluate_huber, evaluate_quantile
from .rows import RowLikelihood, RowLoss
from .scales import MAD_TO_SD

SAME_SHARE = 1e-12  # Shares of the total weight that are this close differ only by rounding.
HUBER_BLUR = 0.2  # Huber's information passes from one to zero over about this share of the scale.
LEAST_INFORMATION = (
    1e-3  # No row has less, so that a column whose rows are all outliers has a large error and not none.
)
LEAST_CURVATURE = 1e-12
LOPSIDED = 4.0  # One side of a window counts for at most this many times the other, or the scale.
NORMAL_CRITICAL = 1.959964  # Hall and Sheather's window is the best for intervals at this level.


class ResidualLoss(RowLoss):
    link = IDENTITY

    @abstractmethod
    def local_information(self, residuals: Array, weights: Array, rows: int) -> Array:
        """Each row's Hessian, blurred enough that a sum of them estimates the expected Hessian of so many rows."""


class ResidualLikelihood(RowLikelihood):
    """No model says how the residuals are spread, so the information is estimated from them, row by row.

    A constant in its place would give errors that are too small where the noise grows with a column.
    """

    loss: ResidualLoss
    can_separate = False

    def hessian(self, eta: Array) -> Array:
        """It is never quite zero, as it would be if every residual were large."""
        return np.asarray(super().hessian(eta) + LEAST_CURVATURE * self._padded(self.weights))

    def row_information(self, eta: Array) -> Array:
        local = self.loss.local_information(self.y - self._kept(eta), self.weights, self.nobs)
        return self._padded(np.maximum(local, LEAST_INFORMATION * (self.weights @ local)))

    def information(self, eta: Array) -> Array:
        return np.asarray(self._padded(self.weights) * self.row_information(eta))


@dataclass(frozen=True)
class HuberLoss(ResidualLoss):
    """Half the squared error up to k times the scale, and a straight line beyond."""

    k: float
    scale: float

    @property
    def bend(self) -> float:
        return self.k * self.scale

    def value(self, y: Array, eta: Array) -> Array:
        size = np.abs(eta - y)
        inner = np.minimum(size, self.bend)
        return np.asarray(inner * (size - inner / 2))

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(np.clip(eta - y, -self.bend, self.bend))

    def hessian(self, y: Array, eta: Array) -> Array:
        return np.asarray(np.abs(eta - y) <= self.bend, float)

    def local_information(self, residuals: Array, weights: Array, rows: int) -> Array:
        size = np.abs(residuals)
        blur = HUBER_BLUR * self.scale
        return np.asarray(expit((self.bend - size) / blur) - expit((-self.bend - size) / blur))

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        constants = np.array([_center(y, intercept), self.bend, min(self.bend, self.scale)])
        return Compiled(evaluate_huber, multiply_rows, Rows(np.array(y), weights, constants, intercept), (2, len(y)))


@dataclass(frozen=True)
class QuantileLoss(ResidualLoss):
    """The check loss, convolved with a logistic density of scale `bandwidth`, and multiplied by the sparsity.

    The sparsity is one over the density of the residuals at zero, which is the curvature of the expected check loss.
    """

    tau: float
    bandwidth: float
    sparsity: float

    def value(self, y: Array, eta: Array) -> Array:
        smoothing = self.bandwidth * np.log1p(np.exp(-np.abs(eta - y) / self.bandwidth))
        return np.asarray(self.sparsity * (check_loss(self.tau, y, eta) + smoothing))

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(self.sparsity * (expit((eta - y) / self.bandwidth) - self.tau))

    def hessian(self, y: Array, eta: Array) -> Array:
        return self.sparsity * _logistic_density(eta - y, self.bandwidth)

    def local_information(self, residuals: Array, weights: Array, rows: int) -> Array:
        """Powell's kernel estimate. Its kernel has the height of a uniform one over Hall and Sheather's window."""
        width = window_width(residuals, weights, self.tau, rows)
        return self.sparsity * _logistic_density(residuals, max(width / 4, self.bandwidth))

    def compiled(self, y: Array, weights: Array, intercept: bool) -> Compiled:
        constants = np.array([_center(y, intercept), self.tau, self.bandwidth, self.sparsity])
        return Compiled(evaluate_quantile, multiply_rows, Rows(np.array(y), weights, constants, intercept), (3, len(y)))


def check_loss(tau: float, y: Array, eta: Array) -> Array:
    """τ times a positive residual, and 1 - τ times the size of a negative one."""
    error = eta - y
    return np.asarray(np.maximum(error, 0) - tau * error)


def half_window(tau: float, rows: int) -> float:
    """How far on each side of a quantile to measure the density there, in probability (Hall and Sheather 1988)."""
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return float((1.5 * (NORMAL_CRITICAL * density) ** 2 / (2 * z * z + 1) / rows) ** (1 / 3))


def window(tau: float, rows: int) -> Array:
    """The two probabilities at the ends of that window, kept away from zero and one."""
    half = half_window(tau, rows)
    return np.array([max(tau - half, tau / 4), min(tau + half, 1 - (1 - tau) / 4)])


def window_width(residuals: Array, weights: Array, tau: float, rows: int) -> float:
    """The distance between the residuals at the ends of the window, unless one end has reached the outliers."""
    first, last = window(tau, rows)
    low, middle, high = weighted_quantile(residuals, weights, np.array([first, tau, last]))
    shorter, longer = sorted([middle - low, high - middle])
    return float(shorter + min(longer, LOPSIDED * max(shorter, median_scale(residuals - middle, weights))))


def weighted_quantile(values: Array, weights: Array, probabilities: Array | float) -> Array:
    """The quantiles that repeated rows would have. One that falls exactly between two rows is their midpoint."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order])
    shares /= shares[-1]
    below = np.searchsorted(shares, probabilities - SAME_SHARE)
    above = np.searchsorted(shares, probabilities + SAME_SHARE).clip(max=len(values) - 1)
    return np.asarray((values[order[below]] + values[order[above]]) / 2)


def median_scale(residuals: Array, weights: Array) -> float:
    """The median absolute residual, scaled to estimate a normal standard deviation."""
    return MAD_TO_SD * float(weighted_quantile(np.abs(residuals), weights, 0.5))


def _logistic_density(values: Array, scale: float) -> Array:
    tail = np.exp(-np.abs(values) / scale)
    return np.asarray(tail / (1 + tail) ** 2 / scale)


def _center(y: Array, intercept: bool) -> float:
    return float(np.median(y)) if intercept else 0.0

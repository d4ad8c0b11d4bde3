"""Quantile regression, on a smoothed check loss."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from ..compiled import Array
from ..errors import DataError, number
from ..losses.robust import QuantileLoss, check_loss, half_window, weighted_quantile, window, window_width
from .base import Pilot
from .measures import Measure, RowMeasure, errors_of_the_mean
from .robust import Robust, least_scale, robust_scale

WIDEST = 0.5  # The bandwidth is at most this multiple of the residuals' scale, over the cube root of n.
NARROWEST = 0.1  # It is at least this share of the least scale, or Newton's method would find no curvature.
SMOOTHING_COST = 0.008  # It is narrowed until the pilot's check loss is within this share of the least possible.
LEAST_SPARSITY = 0.5  # in units of the scale. Tied responses would otherwise have an infinite density.
MOST_DROPPED = 0.5  # the largest share of the residuals that may be put down to the fit's own coefficients


@dataclass(frozen=True)
class Quantile(Robust):
    """Regression of a quantile of the response, such as its median.

    Parameters
    ----------
    tau
        The share of the rows that should lie below their prediction.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=400, p=10, signals=2)
    >>> fit = ncreg.fit("y ~ .", data, family=ncreg.Quantile(tau=0.9))
    >>> round(float((fit.resid < 0).mean()), 1)
    0.9
    """

    tau: float = 0.5

    name = "quantile"
    title = "quantile regression"
    misfit = "check loss"
    explained = "check loss explained"
    rows_per_pilot_column = 4
    estimate_tolerance = 0.05

    def __post_init__(self) -> None:
        vars(self)["tau"] = number("tau", self.tau, above=0, below=1)

    @property
    def level(self) -> float:
        return self.tau

    @property
    def nuisance(self) -> tuple[str, ...]:
        return ("bandwidth", "sparsity")

    def estimate(self, pilot: Pilot) -> dict[str, float]:
        residuals, weights = _distinct_rows(pilot)
        scale = robust_scale(pilot, pilot.residuals - weighted_quantile(residuals, weights, 0.5))
        narrowest = NARROWEST * least_scale(pilot)
        widest = max(WIDEST * scale / len(residuals) ** (1 / 3), narrowest)
        return {
            "bandwidth": _bandwidth(self.tau, residuals, weights, narrowest, widest),
            "sparsity": max(_sparsity(self.tau, residuals, weights, pilot.parameters), LEAST_SPARSITY * scale),
        }

    @property
    def row_loss(self) -> QuantileLoss:
        return QuantileLoss(self.tau, self.estimates.get("bandwidth", 1.0), self.estimates.get("sparsity", 1.0))

    @property
    def eta_unit(self) -> float:
        return math.sqrt(self.criterion_dispersion)

    @property
    def criterion_dispersion(self) -> float:
        """What a column of noise takes off the deviance, on average (Koenker and Machado 1999)."""
        return self.tau * (1 - self.tau) * self.row_loss.sparsity**2

    @property
    def deviance_unit(self) -> float:
        return 2 * self.row_loss.sparsity

    def curvature(self, mean: Array) -> float:
        return 1.0

    def information(self, mean: Array) -> float:
        """Only the rows beyond an extreme quantile say much about it."""
        return 4 * self.tau * (1 - self.tau)

    def measures(self) -> list[Measure]:
        unsmoothed = RowMeasure("deviance", f"mean {self.misfit}", functools.partial(check_loss, self.tau))
        return [unsmoothed, *errors_of_the_mean(self.mean)]

    def classical(self, y: Array, X: Array, frequency: Array, params: Array) -> tuple[Array, Array]:
        """The minimum of the exact check loss, with the covariance that statsmodels' QuantReg gives it."""
        from scipy.optimize import linprog

        # Where several fits tie, the rows' order or their grouping into frequencies must not decide among them.
        distinct, place = np.unique(np.column_stack([y, X]), axis=0, return_inverse=True)
        counts = np.bincount(place.ravel(), frequency)
        rows = distinct[:, 1:]
        residuals = (distinct[:, 0] - rows @ params) / self.eta_unit  # The programme's tolerances are absolute.
        bounds = np.outer(counts, [self.tau - 1, self.tau])
        dual = linprog(-residuals, A_eq=rows.T, b_eq=np.zeros(len(params)), bounds=bounds, method="highs-ipm")
        if not dual.success:
            raise DataError(f"The exact quantile regression could not be solved: {dual.message}")
        params = params - self.eta_unit * dual.eqlin.marginals

        _, sparsity = self.kernel_sparsity(y, y - X @ params, frequency)
        squared_slopes = np.where(dual.x > 0, self.tau, 1 - self.tau) ** 2
        inverse = np.linalg.inv((rows.T * counts) @ rows)
        return params, sparsity**2 * inverse @ (rows.T * counts * squared_slopes) @ rows @ inverse

    def kernel_sparsity(self, y: Array, residuals: Array, frequency: Array) -> tuple[float, float]:
        """A bandwidth, and one over Epanechnikov's estimate of the residuals' density at zero. Ties can make it NaN."""
        rows = frequency.sum()
        lower, upper = _quartiles(residuals, frequency)
        deviation = np.sqrt(np.cov(y, fweights=frequency, ddof=0))
        reach = np.ptp(ndtri(self.tau + half_window(self.tau, rows) * np.array([-1, 1])))
        bandwidth = min(deviation, (upper - lower) / 1.34) * reach
        if not bandwidth > NARROWEST * self.row_loss.bandwidth:
            return np.nan, np.nan
        kernel = 0.75 * np.maximum(1 - (residuals / bandwidth) ** 2, 0)
        return float(bandwidth), float(rows * bandwidth / (frequency @ kernel))


def _quartiles(values: Array, frequency: Array) -> Array:
    """The first and the third, as np.quantile would interpolate them among the repeated values."""
    order = np.argsort(values)
    ends = np.cumsum(frequency[order])
    ranks = np.column_stack([ends - frequency[order], ends - 1]).ravel()
    return np.asarray(np.interp(np.array([0.25, 0.75]) * (ends[-1] - 1), ranks, values[order].repeat(2)))


def _distinct_rows(pilot: Pilot) -> tuple[Array, Array]:
    """The residuals and weights, with copies of a row joined, so that a weight and a repeated row have one effect."""
    eta = pilot.eta - np.median(pilot.eta)
    _, first, place = np.unique(pilot.sample.y + 1j * eta.astype(np.float32), return_index=True, return_inverse=True)
    return pilot.residuals[first], np.bincount(place, pilot.weights)


def _bandwidth(tau: float, residuals: Array, weights: Array, narrowest: float, widest: float) -> float:
    """The widest bandwidth at which smoothing costs little.

    The slopes of the smoothed loss at its minimum solve the dual of the exact linear programme, though not at their
    best. So the duality gap, which these residuals give, bounds the excess of their check loss over the least one.
    """
    from scipy.optimize import brentq

    sizes = np.abs(residuals)
    allowed = SMOOTHING_COST * (weights @ check_loss(tau, residuals, np.zeros(1)))

    def excess(share: float) -> float:
        return float(weights @ (sizes * expit(-sizes / (share * widest))) - allowed)

    if excess(1) <= 0:
        return widest
    if excess(narrowest / widest) >= 0:
        return narrowest
    return float(widest * brentq(excess, narrowest / widest, 1))


def _sparsity(tau: float, residuals: Array, weights: Array, parameters: int) -> float:
    """The slope of the residuals' quantile function at τ.

    A fit passes through one row for each coefficient. Those rows are left out, since they say nothing of the noise.
    """
    dropped = min(parameters, int(MOST_DROPPED * len(residuals)))
    kept = np.argsort(np.abs(residuals), kind="stable")[dropped:]
    return window_width(residuals[kept], weights[kept], tau, len(kept)) / float(np.ptp(window(tau, len(kept))))

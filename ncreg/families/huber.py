"""Huber's regression: least squares for most rows, and least absolute deviations for outliers."""

import math
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..errors import number
from ..losses.robust import HuberLoss
from .base import Pilot
from .measures import Predicted, r_squared
from .robust import Robust, robust_scale


@dataclass(frozen=True)
class Huber(Robust):
    """Regression that resists outliers and heavy tails in the response.

    Parameters
    ----------
    k
        A residual beyond k times their robust scale counts by its size, and not by its square. The scale is
        estimated before the path is fitted, and is in ``glance()``. The default loses 5% of the efficiency
        of least squares when the noise is normal.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=200, p=20, signals=3)
    >>> data.loc[:9, "y"] += 1000
    >>> ncreg.fit("y ~ .", data, family=ncreg.Huber(k=1.5), select="ebic").support_report(truth).exact
    True
    """

    k: float = 1.345

    name = "huber"
    title = "Huber regression"
    misfit = "Huber deviance"

    def __post_init__(self) -> None:
        vars(self)["k"] = number("k", self.k, above=0)

    @property
    def level(self) -> float:
        return 0.5

    @property
    def nuisance(self) -> tuple[str, ...]:
        return ("scale", "dispersion")

    def estimate(self, pilot: Pilot) -> dict[str, float]:
        """The dispersion is what a column of noise takes off the deviance, on average (Ronchetti 1985)."""
        loss = HuberLoss(self.k, robust_scale(pilot, pilot.residuals))
        weights = pilot.weights
        mean_square = weights @ loss.gradient(pilot.sample.y, pilot.eta) ** 2
        curvature = weights @ loss.local_information(pilot.residuals, weights, pilot.sample.nobs)
        return {"scale": loss.scale, "dispersion": mean_square / curvature * pilot.sample.nobs / pilot.residual_df}

    @property
    def row_loss(self) -> HuberLoss:
        return HuberLoss(self.k, self.eta_unit)

    @property
    def eta_unit(self) -> float:
        return self.estimates.get("scale", 1.0)

    @property
    def criterion_dispersion(self) -> float:
        return self.estimates.get("dispersion", 1.0)

    def curvature(self, mean: Array) -> float:
        """The share of normal residuals that are within the bend."""
        return math.erf(self.k / math.sqrt(2))

    def further_scores(self, rows: Predicted) -> dict[str, float]:
        return {"r2": r_squared(rows)}

    def classical(self, y: Array, X: Array, frequency: Array, params: Array) -> tuple[Array, Array]:
        """The covariance is Huber's (1981, section 7.6), with his correction for few rows, as in RLM."""
        rows = frequency.sum()
        eta = X @ params
        within = frequency @ self.row_loss.hessian(y, eta) / rows
        correction = 1 + len(params) / rows * (1 - within) / within
        variance = frequency @ self.row_loss.gradient(y, eta) ** 2 / (rows - len(params))
        return params, variance * (correction / within) ** 2 * np.linalg.inv((X.T * frequency) @ X)

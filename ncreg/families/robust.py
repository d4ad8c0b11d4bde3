"""What Huber and quantile regression share: a loss of the residual, and a scale that outliers cannot move."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..losses.likelihood import DesignLoss
from ..losses.links import IDENTITY
from ..losses.robust import ResidualLikelihood, median_scale, weighted_quantile
from .base import Pilot
from .glm import GLM

LEAST_SCALE = 3e-4  # as a share of the response's own, since an exact fit would leave the loss no width at all


@dataclass(frozen=True)
class Robust(GLM):
    link = IDENTITY
    estimates_dispersion = True
    models_variance = False
    additive_noise = True
    tails = 3.0

    @property
    @abstractmethod
    def level(self) -> float:
        """The quantile of the response that the null model is near."""

    @abstractmethod
    def classical(self, y: Array, X: Array, frequency: Array, params: Array) -> tuple[Array, Array]:
        """From the minimum of the loss, to a refit's estimates and their covariance, if the rows have equal weight."""

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, ResidualLikelihood(self.row_loss, sample))

    def starting(self, sample: Sample) -> Self:
        level = weighted_quantile(sample.y - sample.offset, sample.weights, self.level) if sample.intercept else 0.0
        return self.with_estimates(self.estimate(Pilot(sample, sample.offset + level, int(sample.intercept))))

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": eta}


def robust_scale(pilot: Pilot, residuals: Array) -> float:
    """The median absolute residual, scaled to estimate a normal standard deviation."""
    return max(median_scale(residuals, _weights_for_scale(pilot)), least_scale(pilot))


def least_scale(pilot: Pilot) -> float:
    y = pilot.sample.y - pilot.sample.offset
    spread = median_scale(y - weighted_quantile(y, pilot.weights, 0.5), _weights_for_scale(pilot))
    return LEAST_SCALE * (spread or 1.0)


def _weights_for_scale(pilot: Pilot) -> Array:
    """If half of the rows share one response, a constant fits them exactly, so the scale is that of the other rows."""
    y = pilot.sample.y - pilot.sample.offset
    weights = pilot.weights
    others = y != weighted_quantile(y, weights, 0.5)
    return weights * others if 0 < weights @ others <= 0.5 else weights

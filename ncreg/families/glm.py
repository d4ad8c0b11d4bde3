"""Families whose loss is a sum over rows. Such a family needs little more than that loss and its words."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..compiled import Array
from ..data.factors import Factored
from ..data.sample import Sample
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss
from ..losses.links import IDENTITY
from ..losses.pooled import Pools
from ..losses.rows import RowLikelihood, RowLoss
from .base import Family
from .measures import Measure, RowMeasure, errors_of_the_mean


@dataclass(frozen=True)
class GLM(Family):
    # If the family fixes its dispersion at one, the families to use where the data shows a larger one.
    overdispersion_advice: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        if isinstance(cls.row_loss, RowLoss):
            cls.link = cls.row_loss.link
            cls.quadratic = cls.row_loss.quadratic

    @property
    @abstractmethod
    def row_loss(self) -> RowLoss:
        """A family without settings gives it as a class attribute. Any other must name its `link` too."""

    def shows_dispersion(self, trials: Array) -> Array:
        """Marks the rows, given by their trials, whose response could vary more than the family says."""
        return np.ones(len(trials), bool)

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, RowLikelihood(self.row_loss, sample))

    def losses(self, sample: Sample, folds: Array | None) -> Callable[[int | None], Loss]:
        if self.row_loss.is_linear_in_y and isinstance(sample.X, Factored):
            pooled = Pools(self.row_loss, sample, folds)
            if pooled.is_affordable:
                return pooled
        return super().losses(sample, folds)

    def curvature(self, mean: Array) -> float:
        return float(self.row_loss.information(self.link.function(np.asarray(mean))))

    def measures(self) -> list[Measure]:
        return [RowMeasure("deviance", f"mean {self.misfit}", self.row_deviance), *errors_of_the_mean(self.mean)]

    def row_deviance(self, y: Array, eta: Array) -> Array:
        return 2 * self.row_loss.value(y, eta)

    def plotted_residuals(self, sample: Sample, eta: Array) -> tuple[str, Array]:
        """Where a link bends the mean, the plain residuals would fan out even if the model were right."""
        if self.link == IDENTITY:
            return super().plotted_residuals(sample, eta)
        deviances = self.row_deviance(sample.y, eta).clip(min=0)  # Rounding can leave one just below zero.
        return "deviance residual", np.sign(self.residuals(sample, eta)) * np.sqrt(deviances)

"""Tweedie regression with a log link, for an amount that is often exactly zero, such as a year's insurance claims."""

from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..errors import number
from ..losses.glm import GammaLoss, PoissonLoss, TweedieLoss
from ..losses.links import LOG
from ..losses.rows import RowLoss
from .poisson import poisson_counts
from .quasi import Dispersed
from .response import Outcome, require_nonnegative, require_positive


@dataclass(frozen=True)
class Tweedie(Dispersed):
    """Regression with a log link, in which the variance is proportional to a power of the mean.

    Parameters
    ----------
    power
        From 1, which is the quasi-Poisson model, to 2, which is the Gamma model. Below 2 the response may be zero.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=300, p=10, signals=2, family="tweedie")
    >>> fit = ncreg.fit("y ~ .", data, family=ncreg.Tweedie(power=1.4), select="bic")
    >>> fit.support_report(truth).fn
    0
    """

    power: float = 1.5

    name = "tweedie"
    title = "Tweedie regression"
    ratio = "ratio of means"
    link = LOG

    def __post_init__(self) -> None:
        vars(self)["power"] = number("power", self.power, least=1, most=2)

    @property
    def row_loss(self) -> RowLoss:
        if self.power == 1:
            return PoissonLoss()
        return GammaLoss() if self.power == 2 else TweedieLoss(self.power)

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        y, trials = super().read(outcome)
        if self.power == 2:
            require_positive("Tweedie(power=2)", outcome.name, y)
        require_nonnegative(self.name, outcome.name, y, "amounts of zero or more")
        return y, trials

    def fault(self, y: Array) -> str | None:
        return None if y.any() else "is zero in every row"

    def fold_strata(self, y: Array) -> Array:
        return (y > 0).astype(int)

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        """At unit dispersion: the sum of a Poisson number of Gamma amounts."""
        mean = self.mean(eta)
        if self.power == 1:
            return {"y": poisson_counts(mean, rng)}
        if self.power == 2:
            return {"y": rng.exponential(mean)}
        claims = poisson_counts(mean ** (2 - self.power) / (2 - self.power), rng)
        shape = (2 - self.power) / (self.power - 1)
        return {"y": rng.gamma(claims * shape, (self.power - 1) * mean ** (self.power - 1))}

"""Negative binomial regression, for counts that vary more than Poisson's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..errors import DataWarning, number, show, warn
from ..losses.glm import NegativeBinomialLoss, PoissonLoss, likeliest_theta
from ..losses.rows import RowLoss
from .base import Pilot
from .poisson import Poisson, poisson_counts
from .response import are_counts

USUAL_THETA = 2.0  # The estimate starts from this, and simulated counts have it unless another is given.


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Regression of counts with a log link, in which a mean of μ has the variance μ + μ²/θ.

    Parameters
    ----------
    theta
        By default it is estimated before the path is fitted, and is then in ``glance()``.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=500, p=10, signals=2, family=ncreg.NegativeBinomial(theta=3))
    >>> theta = ncreg.fit("y ~ .", data, family="negbin").glance()["theta"].item()
    >>> 2 < theta < 4.5
    True
    """

    theta: float | None = None

    name = "negbin"
    title = "negative binomial regression"
    overdispersion_advice = ""

    def __post_init__(self) -> None:
        if self.theta is not None:
            vars(self)["theta"] = number("theta", self.theta, above=0)

    @property
    def nuisance(self) -> tuple[str, ...]:
        return ("theta",) if self.theta is None else ()

    def estimate(self, pilot: Pilot) -> dict[str, float]:
        return {"theta": likeliest_theta(pilot.sample.y, self.mean(pilot.eta), pilot.weights)}

    @property
    def constants(self) -> dict[str, float]:
        return {"theta": self._theta}

    @property
    def _theta(self) -> float:
        return self.theta or self.estimates.get("theta", USUAL_THETA)

    @property
    def row_loss(self) -> RowLoss:  # type: ignore[override]
        return PoissonLoss() if self._theta == np.inf else NegativeBinomialLoss(self._theta)

    def caution(self, sample: Sample, names: Sequence[str]) -> None:
        if sample.is_weighted:
            super().caution(sample, names)
        elif not are_counts(sample.y):
            furthest = sample.y[np.abs(sample.y - np.round(sample.y)).argmax()]
            warn(
                f"The negbin family is meant for counts, but {names[-1]!r} holds {show(furthest)}. Its fit depends on "
                "the units of the response, and that of family='quasipoisson' or 'tweedie' does not.",
                DataWarning,
            )

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        return {}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": poisson_counts(rng.gamma(self._theta, self.mean(eta) / self._theta), rng)}

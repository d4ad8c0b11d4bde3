"""Quasi-likelihood: the fit of a Poisson or a binomial model, with a variance that is a multiple of that model's."""

from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label
from .base import Pilot
from .binomial import Binomial
from .glm import GLM
from .poisson import Poisson, poisson_counts
from .response import Outcome, are_counts, refuse

SIMULATED_DISPERSION = 3.0  # of counts
SIMULATED_PRECISION = 4.0  # of the beta distribution of proportions, which then have a dispersion of 1/5
LEAST_CHANCE = 1e-12  # A beta distribution needs a mean strictly between 0 and 1.


@dataclass(frozen=True)
class Dispersed(GLM):
    """A family whose dispersion is Pearson's estimate. The criteria divide the deviance by that of the pilot fit."""

    estimates_dispersion = True
    overdispersion_advice = ""

    @property
    def nuisance(self) -> tuple[str, ...]:
        return ("dispersion",)

    def estimate(self, pilot: Pilot) -> dict[str, float]:
        return {"dispersion": pilot.dispersion(self.row_loss)}

    @property
    def criterion_dispersion(self) -> float:
        return self.estimates.get("dispersion", 1.0)

    def information(self, mean: Array) -> float:
        """The curvature and the dispersion both change with the response's units, and their ratio does not."""
        return self.curvature(mean) / max(self.criterion_dispersion, np.finfo(float).tiny)

    def dispersion(self, sample: Sample, pearson: float) -> float:
        return pearson


@dataclass(frozen=True)
class QuasiPoisson(Dispersed, Poisson):
    name = "quasipoisson"
    title = "quasi-Poisson regression"

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        return {}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        excess = SIMULATED_DISPERSION - 1
        return {"y": poisson_counts(rng.gamma(self.mean(eta) / excess, excess), rng)}


@dataclass(frozen=True)
class QuasiBinomial(Dispersed, Binomial):
    name = "quasibinomial"
    title = "quasi-binomial regression"

    def classes(self, outcome: Outcome) -> list[Label]:
        """Numbers are proportions and never classes, even if they take few values."""
        return [] if outcome.form == "numbers" else super().classes(outcome)

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome.form != "numbers":
            return super().read(outcome)
        y = outcome.values
        outside = y[(y < 0) | (y > 1)]
        if len(outside):
            refuse(self.name, outcome.name, y, "proportions from 0 to 1, or cbind(yes, no)", outside[0])
        return y, np.ones(len(y))

    def has_fractions(self, sample: Sample) -> bool:
        return not are_counts(sample.y * sample.trials)

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        return {} if self.has_fractions(sample) else super().quality(sample, eta)

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        chance = self.mean(eta).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
        return {"y": rng.beta(SIMULATED_PRECISION * chance, SIMULATED_PRECISION * (1 - chance))}

"""Poisson regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..errors import DataWarning, warn
from ..losses.glm import PoissonLoss
from .glm import GLM
from .response import Outcome, are_counts, require_nonnegative

LARGEST_MEAN = 2e17  # a simulated count any larger does not fit in an integer


@dataclass(frozen=True)
class Poisson(GLM):
    name = "poisson"
    title = "Poisson regression"
    ratio = "rate ratio"
    weight_unit = "exposure"
    row_loss = PoissonLoss()
    overdispersion_advice = "family='negbin' or 'quasipoisson'"

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        y, trials = super().read(outcome)
        require_nonnegative(self.name, outcome.name, y, "counts")
        return y, trials

    def made_whole(self, rates: Array, weights: Array) -> bool:
        return bool(rates.min() >= 0) and are_counts(rates * weights)

    def read_rates(self, rates: Array, weights: Array) -> tuple[Array, Array, Array | None]:
        return np.round(rates * weights), np.ones(len(rates)), weights

    def caution(self, sample: Sample, names: Sequence[str]) -> None:
        if sample.is_weighted and not are_counts(sample.y):
            warn(
                f"Neither {names[-1]!r} nor its product with the weights is a whole number, so the weights are taken "
                "as relative, and not as exposures. For rates, model the counts with offset(log(exposure)).",
                DataWarning,
            )

    def fault(self, y: Array) -> str | None:
        return None if y.any() else "has no events: every count is zero"

    def fold_strata(self, y: Array) -> Array:
        return (y > 0).astype(int)

    def dispersion(self, sample: Sample, pearson: float) -> float:
        return max(pearson, 1.0)

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        mean = np.maximum(self.mean(eta), 1e-300)
        return {"dispersion": float(np.average((sample.y - mean) ** 2 / mean, weights=sample.weights))}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": poisson_counts(self.mean(eta), rng)}


def poisson_counts(mean: Array, rng: np.random.Generator) -> Array:
    if mean.max() > LARGEST_MEAN:
        raise ValueError("The counts would overflow. Use a smaller size, or fewer signals.")
    return rng.poisson(mean)

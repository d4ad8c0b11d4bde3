"""Gamma regression with a log link, for a positive response whose spread grows with its mean, such as a cost."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..losses.glm import GammaLoss
from .glm import GLM
from .response import Outcome, require_positive

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family

SIMULATED_SHAPE = 2.0


@dataclass(frozen=True)
class Gamma(GLM):
    name = "gamma"
    title = "Gamma regression"
    ratio = "ratio of means"
    row_loss = GammaLoss()
    estimates_dispersion = True

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        y, trials = super().read(outcome)
        require_positive(self.name, outcome.name, y)
        return y, trials

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": rng.gamma(SIMULATED_SHAPE, self.mean(eta) / SIMULATED_SHAPE)}

    def statsmodels_family(self, sample: Sample) -> "Family":
        from statsmodels.genmod import families

        return families.Gamma(families.links.Log())

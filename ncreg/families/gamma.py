"""Gamma regression with a log link, for a positive response whose spread grows with its mean, such as a cost."""

from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..losses.glm import GammaLoss
from .glm import GLM
from .response import Outcome, require_positive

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

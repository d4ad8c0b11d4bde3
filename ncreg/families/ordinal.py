"""Proportional odds, for classes that have an order: P(y ≤ k) = expit(cut_k - η)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import logit

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label, Shape
from ..errors import DataError, listing
from ..losses.likelihood import DesignLoss
from ..losses.links import Link
from ..losses.ordinal import OrdinalLikelihood, log_chances
from .multinomial import Multinomial
from .response import Outcome

SIMULATED_CUTPOINTS = (-1.0, 1.0)


def _chances(eta: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.exp(log_chances(eta)))


def _log_odds_above(chances: Array) -> Array:
    return np.asarray(-logit(chances.cumsum(axis=-1)[..., :-1]))


@dataclass(frozen=True)
class Ordinal(Multinomial):
    """A multinomial model in which each column has one coefficient. Its intercepts are minus the cut-points."""

    name = "ordinal"
    title = "proportional odds regression"
    link = Link("cumulative logit", _log_odds_above, _chances)
    estimates_note = "A positive estimate raises the odds of a higher class, by the same factor at each cut-point."
    ratio_note = "It multiplies the odds of a higher class, at each cut-point alike."
    divergence = "the predictors order the classes perfectly, so coefficients grow without bound"
    refuses = Multinomial.refuses | {"a model without an intercept": "its cut-points take the intercept's place"}

    def shape(self, classes: Sequence[Label]) -> Shape:
        return Shape(tuple(f"{low}|{high}" for low, high in pairwise(classes)), "cut-point", is_parallel=True)

    def describe(self, response: str, classes: Sequence[Label]) -> str:
        if len(classes) > 6:
            return f"{len(classes)} classes, from {classes[0]} to {classes[-1]}"
        return " < ".join(map(str, classes))

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if not outcome.is_ordered:
            raise DataError(
                f"The ordinal family needs classes in an order, but {outcome.name!r} holds {listing(outcome.levels)} "
                "in none. List them from lowest to highest, as in pd.Categorical(values, [...], ordered=True), or use "
                "family='multinomial'."
            )
        if outcome.empty_levels:
            raise DataError(
                f"No row that is used has the level {listing(outcome.empty_levels)} of {outcome.name!r}, so its "
                "cut-points cannot be estimated. Drop it with .cat.remove_unused_categories()."
            )
        return self._indicators(outcome)

    def outcomes(self, y: Array, effects: Array) -> tuple[Array, Array]:
        """A class above the lowest, and one below the highest."""
        return y.T[[0, -1]] == 0, np.vstack([effects, -effects])

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, OrdinalLikelihood(sample))

    def curvature(self, mean: Array) -> float:
        """With two classes, it is the binomial family's."""
        return float((1 - np.sum(mean**3)) / 3)

    def information(self, mean: Array) -> float:
        return self.curvature(mean)

    def log_chances(self, eta: Array) -> Array:
        return log_chances(eta)

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": np.searchsorted(SIMULATED_CUTPOINTS, eta + rng.logistic(size=len(eta)))}

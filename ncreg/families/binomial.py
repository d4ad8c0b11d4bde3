"""Logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label
from ..errors import DataError, listing, number, show
from ..losses.glm import LogisticLoss
from .glm import GLM
from .measures import Measure, RankMeasure, RowMeasure
from .ranking import area_under_roc
from .response import Outcome, are_counts


@dataclass(frozen=True)
class Binomial(GLM):
    """Logistic regression, within the paper's ℓ2 ball.

    Parameters
    ----------
    radius
        The paper's R, a bound on the length of the standardised coefficients. The default is
        far outside any ordinary fit. The summary says when the bound binds.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=200, p=10, signals=2, family="binomial")
    >>> fit = ncreg.fit("y ~ .", data, family=ncreg.Binomial(radius=0.5), lam=0.05)
    >>> "binds" in str(fit.summary())
    True
    """

    radius: float = 1e4

    name = "binomial"
    title = "logistic regression"
    ratio = "odds ratio"
    weight_unit = "trials"
    row_loss = LogisticLoss()
    overdispersion_advice = "family='quasibinomial'"
    types = ("response", "link", "class")
    divergence = "the classes are separable, so coefficients grow without bound"

    def __post_init__(self) -> None:
        vars(self)["radius"] = np.inf if self.radius == np.inf else number("radius", self.radius, above=0)

    @property
    def ball(self) -> float:
        return self.radius

    def unconstrained(self) -> Self:
        return replace(self, radius=max(self.radius, Binomial.radius)).with_estimates(self.estimates)

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome.form in ("cbind", "pair"):
            return _read_counts(outcome)
        if outcome.form != "labels":
            _refuse_proportions(outcome.name, outcome.numbers(self.name))
        _require_two_classes(self.name, outcome)
        is_event = outcome.codes == len(outcome.levels) - 1
        return is_event.astype(float), np.ones(len(is_event))

    def describe(self, response: str, classes: Sequence[Label]) -> str:
        return f"the event is {response} = {classes[-1]}" if classes else ""

    def chances(self, mean: Array) -> Array:
        return np.column_stack([1 - mean, mean])

    def made_whole(self, rates: Array, weights: Array) -> bool:
        return bool(rates.min() >= 0 and rates.max() <= 1) and are_counts(weights) and are_counts(rates * weights)

    def read_rates(self, rates: Array, weights: Array) -> tuple[Array, Array, Array | None]:
        trials = np.round(weights)
        return np.round(rates * weights) / trials, trials, None

    def fault(self, y: Array) -> str | None:
        return "has only one class" if y.max() == 0 or y.min() == 1 else None

    def fold_strata(self, y: Array) -> Array:
        return np.select([y == 1, y > 0], [2, 1], 0)

    def outcomes(self, y: Array, effects: Array) -> tuple[Array, Array]:
        return np.array([y > 0, y < 1]), np.vstack([effects, -effects])

    def dispersion(self, sample: Sample, pearson: float) -> float:
        """Grouped data can be overdispersed, and single trials cannot."""
        return max(pearson, 1.0) if sample.trials.max() > 1 else 1.0

    def shows_dispersion(self, trials: Array) -> Array:
        return trials > 1

    def measures(self) -> list[Measure]:
        return [
            *super().measures(),
            RowMeasure("class", "misclassification rate", _misclassified),
            RankMeasure("auc", "AUC", area_under_roc, lack="has only one class"),
        ]

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        right = np.where(eta > 0, sample.y, 1 - sample.y)
        return {"accuracy": float(np.average(right, weights=sample.weights))}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": rng.binomial(1, self.mean(eta))}


def _misclassified(y: Array, eta: Array) -> Array:
    """The share of a row's trials that are not of the predicted class."""
    return np.where(eta > 0, 1 - y, y)


def _read_counts(outcome: Outcome) -> tuple[Array, Array]:
    counts = outcome.values
    if counts.shape[1] != 2:
        raise DataError(f"{outcome.name!r} must hold two columns, the counts of yes and no, but has {counts.shape[1]}.")
    wrong = (counts < 0) | (counts != np.round(counts))
    if wrong.any():
        raise DataError(f"{outcome.name!r} must hold counts of yes and no, but holds {show(counts[wrong][0])}.")
    trials = counts.sum(axis=1)
    return counts[:, 0] / np.maximum(trials, 1), trials


def _require_two_classes(family: str, outcome: Outcome) -> None:
    levels = outcome.levels
    if 0 < len(levels) <= 2:
        return
    found = f"{len(levels)}: {listing(levels)}"
    if not levels:
        found = f"many values, such as {listing(np.unique(outcome.values)[:3])}"
    raise DataError(
        f"The {family} family needs two classes, but {outcome.name!r} has {found}. Use family='multinomial' for "
        "several classes, family='poisson' for counts or 'gaussian' for measurements. "
        "For proportions, write cbind(yes, no)."
    )


def _refuse_proportions(name: str, values: Array) -> None:
    """Even two distinct proportions are not two classes."""
    between = values[(values > 0) & (values < 1)]
    if len(between) and values.min() >= 0 and values.max() <= 1:
        raise DataError(
            f"The binomial family needs two classes or counts, but {name!r} holds proportions, such as "
            f"{show(between[0])}. Give each row's number of trials as weights=, so that proportion times weight is a "
            "whole number, or write cbind(yes, no). For proportions without trials, use family='quasibinomial'. "
            "If the values stand for two classes, make the column a category."
        )

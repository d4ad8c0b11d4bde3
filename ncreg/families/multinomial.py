"""Multinomial logistic regression. The response has a column of zeros and ones for each class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_softmax, softmax

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label, Shape
from ..errors import DataError, listing
from ..losses.likelihood import DesignLoss
from ..losses.links import Link
from ..losses.multinomial import MultinomialLikelihood
from .base import Family
from .measures import Measure, RankMeasure, RowMeasure, errors_of_the_mean
from .ranking import area_under_roc
from .response import Outcome

MOST_CLASSES = 200  # The Hessian grows with the square of their number, and more are seldom meant as classes.


def _chances(eta: Array) -> Array:
    return np.asarray(softmax(eta, axis=-1))


def _centred_logs(chances: Array) -> Array:
    logs = np.log(chances)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


class ClassRankMeasure(RankMeasure):
    """A measure of ranking for a response that has a column for each class."""

    def fault(self, y: Array) -> str | None:
        return self.lack if y.any(axis=0).sum() < 2 else None


@dataclass(frozen=True)
class Multinomial(Family):
    """Each class has a linear predictor. A column's coefficients sum to zero, and are selected together."""

    name = "multinomial"
    title = "multinomial logistic regression"
    ratio = "odds ratio"
    link = Link("multinomial logit", _centred_logs, _chances)
    estimates_note = "A term's estimates sum to zero over the classes. The difference of two is a log odds ratio."
    ratio_note = "It sets a class against the geometric mean of all classes. Divide two to compare their classes."
    types = ("response", "link", "class")
    divergence = "the classes are separable, so coefficients grow without bound"
    refuses = {  # noqa: RUF012 (declared in the base class)
        "Dask frames": "its sums over partitions are not written yet. Fit a sample, or use data.compute()",
    }

    def classes(self, outcome: Outcome) -> list[Label]:
        """Whole numbers count as classes, however many they are."""
        if outcome.levels or outcome.values.ndim > 1:
            return list(outcome.levels)
        return [int(value) if value.is_integer() else value for value in np.unique(outcome.values).tolist()]

    def shape(self, classes: Sequence[Label]) -> Shape:
        return Shape(tuple(classes), "class", sums_to_zero=True)

    def simulated_classes(self, count: int) -> list[Label]:
        return list(range(count))

    def describe(self, response: str, classes: Sequence[Label]) -> str:
        return f"{len(classes)} classes"

    def arranged(self, columns: list[pd.Series]) -> list[pd.Series]:
        if len(columns) > 1:
            raise DataError(
                f"The {self.name} family needs y to hold each row's class, but it has {len(columns)} columns. For "
                "indicators, use y.argmax(axis=1). For counts, give each class a row, and its count as freq_weights=."
            )
        return super().arranged(columns)

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        fractions = outcome.values[outcome.values % 1 != 0]
        if outcome.values.ndim == 1 and len(fractions):
            raise DataError(
                f"The multinomial family needs classes, but {outcome.name!r} holds fractions, such as "
                f"{fractions[0]:g}. Use family='gaussian' for measurements. If the values stand for classes, make the "
                "column a category."
            )
        return self._indicators(outcome)

    def _indicators(self, outcome: Outcome) -> tuple[Array, Array]:
        name = outcome.name
        if outcome.values.ndim > 1:
            raise DataError(
                f"The {self.name} family needs one class in each row, but {name!r} has several columns. "
                "For a table of counts, give each class a row, and its count as freq_weights=."
            )
        classes = self.classes(outcome)
        if len(classes) > MOST_CLASSES:
            raise DataError(
                f"The {self.name} family takes up to {MOST_CLASSES} classes, but {name!r} has {len(classes):,}, such "
                f"as {listing(classes[:3])}. Merge rare classes, or use family='poisson' for counts."
            )
        codes = outcome._replace(levels=tuple(classes)).codes
        return np.eye(len(classes))[codes], np.ones(len(codes))

    def fault(self, y: Array) -> str | None:
        present = y.sum(axis=0) > 0
        if present.sum() < 2:
            return "has only one class"
        return None if present.all() else f"has only {present.sum()} of its {len(present)} classes"

    def fold_strata(self, y: Array) -> Array:
        return np.asarray(y.argmax(axis=1))

    def outcomes(self, y: Array, effects: Array) -> tuple[Array, Array]:
        return y.T > 0, effects

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, MultinomialLikelihood(sample))

    def curvature(self, mean: Array) -> float:
        """The mean curvature over the contrasts. With two classes, it gives the binomial family's path."""
        return float((1 - mean @ mean) / (len(mean) - 1))

    def log_chances(self, eta: Array) -> Array:
        return np.asarray(log_softmax(eta, axis=-1))

    def information(self, mean: Array) -> float:
        """That of the rarest class, since a column needs a coefficient for it too."""
        return float(np.min(mean * (1 - mean)))

    def measures(self) -> list[Measure]:
        return [
            RowMeasure("deviance", "mean deviance", self._deviances),
            *errors_of_the_mean(self.mean),
            RowMeasure("class", "misclassification rate", self._misclassified),
            ClassRankMeasure("auc", "AUC", self._mean_area_under_roc, lack="has only one class"),
        ]

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        return {"accuracy": 1 - float(np.average(self._misclassified(sample.y, eta), weights=sample.weights))}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)}

    def _deviances(self, y: Array, eta: Array) -> Array:
        return np.asarray(-2 * np.einsum("...k,...k", y, self.log_chances(eta)))

    def _misclassified(self, y: Array, eta: Array) -> Array:
        return np.asarray(self.mean(eta).argmax(axis=-1) != y.argmax(axis=-1), float)

    def _mean_area_under_roc(self, y: Array, eta: Array, weights: Array) -> float:
        """The mean, over the classes that these rows have, of the AUC of each class against the rest."""
        log_chances = self.log_chances(eta)
        present = np.flatnonzero(weights @ y)
        return float(np.mean([area_under_roc(y[:, k], log_chances[:, k], weights) for k in present]))

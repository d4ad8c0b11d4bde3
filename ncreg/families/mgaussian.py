"""Least squares for several responses at once, in which a column is selected for all of them or for none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import Label, Shape
from ..errors import DataError
from ..losses.base import Block
from ..losses.likelihood import DesignLoss
from ..losses.links import IDENTITY
from ..losses.vector import VectorLikelihood, VectorLoss, WorkingRows
from .base import Family
from .measures import Measure, Predicted, RowMeasure, errors_of_the_mean, r_squared
from .response import Outcome


class SquaredErrors(VectorLoss):
    quadratic = True

    def value(self, y: Array, eta: Array) -> Array:
        return _squared_errors(y, eta) / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(eta - y)

    def hessian(self, y: Array, eta: Array, direction: Array) -> Array:
        return np.broadcast_to(direction, eta.shape)

    def working_rows(self, y: Array, eta: Array) -> WorkingRows:
        return WorkingRows(np.ones(eta.shape), y - eta, lambda direction: self.hessian(y, eta, direction))


class SquaresLikelihood(VectorLikelihood):
    """The same as its base, from closed forms."""

    def best_intercepts(self, predictors: Array) -> Array:
        return np.asarray(self.weights @ (self.y - predictors))

    def hessian_on(self, X: Matrix, eta: Array) -> Block:
        """The covariance of the columns, once for each response."""
        width = self.shape.width
        means = X.moments(self.weights)[0] * self.ignores_level

        def block(rows: Array, columns: Array) -> Array:
            left, left_places = np.unique(rows // width, return_inverse=True)
            right, right_places = np.unique(columns // width, return_inverse=True)
            covariance = X.cross(left, right, self.weights) - np.outer(means[left], means[right])
            same_response = rows[:, None] % width == columns % width
            return np.asarray(covariance[np.ix_(left_places, right_places)] * same_response)

        return block


@dataclass(frozen=True)
class MultiGaussian(Family):
    """Errors are summed over the responses, which are not rescaled."""

    name = "mgaussian"
    title = "least squares for several responses"
    misfit = "squared error"
    explained = "R-squared"
    link = IDENTITY
    quadratic = True
    estimates_dispersion = True
    additive_noise = True
    estimates_note = "Errors are summed over the responses, so those that vary most weigh most in the selection."
    refuses = {  # noqa: RUF012 (declared in the base class)
        "Dask frames": "its sums over partitions are not written yet. Fit a sample, or use data.compute()",
    }

    def arranged(self, columns: list[pd.Series]) -> list[pd.Series]:
        return columns

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome.form not in ("cbind", "pair"):
            raise DataError(
                f"The mgaussian family needs several responses, as in cbind(a, b), not {outcome.name!r}. "
                "In fit_xy, give y a column for each. For one response, use family='gaussian'."
            )
        if len(set(outcome.columns)) < len(outcome.columns):
            raise DataError(f"{outcome.name!r} names a response twice.")
        return outcome.values, np.ones(len(outcome.values))

    def classes(self, outcome: Outcome) -> list[Label]:
        return list(outcome.columns) or self.simulated_classes(outcome.values.shape[1])

    def shape(self, classes: Sequence[Label]) -> Shape:
        return Shape(tuple(classes), "response")

    def describe(self, response: str, classes: Sequence[Label]) -> str:
        return f"{len(classes)} responses"

    def fault(self, y: Array) -> str | None:
        return None if np.ptp(y, axis=0).all() else "has a constant column, with nothing to explain"

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, SquaresLikelihood(SquaredErrors(), sample))

    def measures(self) -> list[Measure]:
        return [RowMeasure("deviance", "mean squared error", _squared_errors), *errors_of_the_mean(self.mean)]

    def further_scores(self, rows: Predicted) -> dict[str, float]:
        return {"r2": r_squared(rows)}

    def simulated_classes(self, count: int) -> list[Label]:
        return [f"y{k}" for k in range(count)]

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return dict(zip(map(str, self.simulated_classes(eta.shape[1])), eta.T, strict=True))


def _squared_errors(y: Array, eta: Array) -> Array:
    return np.asarray(np.square(y - eta).sum(axis=-1))

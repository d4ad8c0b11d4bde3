"""Least squares."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.moments import fold_moments
from ..data.sample import Sample
from ..data.sparse import Sparse
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss
from ..losses.squared import GramLosses, SquaredError, SquaredLikelihood
from .glm import GLM
from .measures import Predicted, r_squared

MOST_GRAM_COLUMNS = 600  # beyond this, a Gram matrix costs more than a path's passes over the rows
SMALL_GRAMS = 1 << 20  # this many entries, in all the folds' Gram matrices, are worth holding beside any design
TALL = 10  # rows for each column


@dataclass(frozen=True)
class Gaussian(GLM):
    name = "gaussian"
    title = "least squares"
    misfit = "squared error"
    explained = "R-squared"
    row_loss = SquaredError()
    estimates_dispersion = True
    additive_noise = True

    def losses(self, sample: Sample, folds: Array | None) -> Callable[[int | None], Loss]:
        """With few columns, one pass makes Gram matrices that serve the whole fit and all of its folds."""
        X = sample.X
        labels = np.zeros(X.n, np.int8) if folds is None else folds
        count = int(labels.max()) + 1
        is_tall = TALL * X.p <= X.n
        affordable = 4 * count * X.p <= X.n or (folds is not None and count * X.p**2 <= SMALL_GRAMS)
        if isinstance(X, Sparse) or X.p > MOST_GRAM_COLUMNS or not (affordable and (is_tall or folds is not None)):
            return super().losses(sample, folds)
        parts = fold_moments(X, sample.y - sample.offset, sample.weights, labels, count)
        # With few rows for each column the fit can be nearly exact, and only the rows give its deviance precisely.
        return GramLosses(parts, X.shift, sample.intercept, None if is_tall else functools.partial(self.loss, sample))

    def loss(self, sample: Sample) -> DesignLoss:
        return DesignLoss(sample, SquaredLikelihood(sample))

    def further_scores(self, rows: Predicted) -> dict[str, float]:
        return {"r2": r_squared(rows)}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": eta}

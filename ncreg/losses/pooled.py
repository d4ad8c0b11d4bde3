"""A row loss on the distinct rows of a design, which with factors are often far fewer than all its rows.

In an exponential family the loss is linear in y, apart from a term in y alone. So rows with the same predictors and
offset can be pooled into one, with their total weight and their mean response. The loss changes only by a constant.
"""

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from .likelihood import DesignLoss, Evaluation
from .rows import RowLikelihood, RowLoss

COPY_BYTES = 128  # Each fold copies its distinct rows, so they may take no more than this for each row of the data.


class PooledLikelihood(RowLikelihood):
    def __init__(self, loss: RowLoss, pooled: Sample, y: Array, weights: Array) -> None:
        """`y` and `weights` are those of the rows before they were pooled."""
        super().__init__(loss, pooled)
        eta = loss.link.function(self.weights @ self.y)
        self.within = np.average(loss.value(y, eta), weights=weights) - self.weights @ loss.value(self.y, eta)
        self.floor = loss.floor(y)

    def evaluate(self, eta: Array) -> Evaluation:
        value, gradient, intercept = super().evaluate(eta)
        return Evaluation(value + max(self.within, 0.0), gradient, intercept)


class PooledLosses:
    """The loss without any one fold."""

    def __init__(self, loss: RowLoss, sample: Sample, folds: Array | None) -> None:
        self.loss = loss
        self.sample = sample
        self.folds = folds
        _, self.first, self.pool = np.unique(_fingerprints(sample), return_index=True, return_inverse=True)

    @property
    def is_affordable(self) -> bool:
        X = self.sample.X
        return X.nbytes / X.n * len(self.first) <= COPY_BYTES * X.n

    def __call__(self, fold: int | None) -> DesignLoss:
        sample = self.sample
        weights = sample.weights if fold is None else sample.weights * (self.folds != fold)
        totals = np.bincount(self.pool, weights)
        used = np.flatnonzero(totals)
        rows = self.first[used]
        y = np.bincount(self.pool, weights * sample.y)[used] / totals[used]
        ones = np.ones(len(rows), int)
        pooled = Sample(sample.X.take(rows), y, totals[used], ones, sample.offset[rows], sample.intercept, ones)
        return DesignLoss(pooled, PooledLikelihood(self.loss, pooled, sample.y, weights))


def _fingerprints(sample: Sample) -> Array:
    """Two random combinations of the columns, as one complex number. Rows agree in both only if they are the same."""
    X = sample.X
    _, squares = X.moments(np.full(X.n, 1 / X.n))
    coefs = np.random.default_rng(0).uniform(1, 2, (2, X.p)) / np.sqrt(np.where(squares > 0, squares, 1))
    first, second = X.combine(np.arange(X.p), coefs)
    return np.asarray(first + 1j * (second + sample.offset))

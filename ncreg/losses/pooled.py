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
    def __init__(self, loss: RowLoss, pooled: Sample, within: float, floor: float) -> None:
        super().__init__(loss, pooled)
        self.within = within / pooled.weights.sum()
        self.floor = floor

    def evaluate(self, eta: Array) -> Evaluation:
        value, gradient, intercept = super().evaluate(eta)
        return Evaluation(value + self.within, gradient, intercept)


class Pools:
    """The distinct rows of a sample. Called with a fold, it gives the loss without that fold."""

    def __init__(self, loss: RowLoss, sample: Sample, folds: Array | None) -> None:
        self.loss = loss
        self.sample = sample
        self.folds = folds
        _, self.first, self.pool = np.unique(_fingerprints(sample), return_index=True, return_inverse=True)

    @property
    def is_affordable(self) -> bool:
        X = self.sample.X
        return X.nbytes / X.n * len(self.first) <= COPY_BYTES * X.n

    def without(self, fold: int | None) -> tuple[Sample, float]:
        """The pooled rows outside a fold, and the weighted sum of the loss within their pools, which they leave out."""
        sample = self.sample
        weights = sample.weights if fold is None else sample.weights * (self.folds != fold)
        totals = np.bincount(self.pool, weights)
        used = np.flatnonzero(totals)
        rows = self.first[used]
        y = np.bincount(self.pool, weights * sample.y)[used] / totals[used]
        ones = np.ones(len(rows), int)
        pooled = Sample(sample.X.take(rows), y, totals[used], ones, sample.offset[rows], sample.intercept, ones)
        if np.ptp(sample.y) == 0:
            return pooled, 0.0
        eta = self.loss.link.function(sample.y.mean())  # Any would do, but this one loses the fewest digits.
        within = weights @ self.loss.value(sample.y, eta) - pooled.weights @ self.loss.value(y, eta)
        return pooled, max(float(within), 0.0)

    def __call__(self, fold: int | None) -> DesignLoss:
        pooled, within = self.without(fold)
        return DesignLoss(pooled, PooledLikelihood(self.loss, pooled, within, self.loss.floor(self.sample.y)))


def _fingerprints(sample: Sample) -> Array:
    """Two random combinations of the columns, as one complex number. Rows agree in both only if they are the same."""
    X = sample.X
    _, squares = X.moments(np.full(X.n, 1 / X.n))
    coefs = np.random.default_rng(0).uniform(1, 2, (2, X.p)) / np.sqrt(np.where(squares > 0, squares, 1))
    first, second = X.combine(np.arange(X.p), coefs)
    return np.asarray(first + 1j * (second + sample.offset))

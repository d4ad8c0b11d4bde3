"""Fits along a path, and the curve of their error on rows that they did not see."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..data.division import Division
from ..data.sample import Sample
from ..losses.base import runs


class PathCoefficients(NamedTuple):
    """The coefficients of the columns in `index`, with one row for each value of λ."""

    index: Array  # type: ignore[assignment]
    coefs: Array
    intercept: Array  # with a column for each linear predictor, if there are several

    def at(self, stages: Array | slice | list[int]) -> "PathCoefficients":
        return PathCoefficients(self.index, self.coefs[stages], self.intercept[stages])

    def distinct(self) -> tuple["PathCoefficients", Array]:
        """The same without the stages that repeat their neighbour, and the new place of each stage."""
        last, places = runs(self.coefs)
        return self.at(last), places

    def predict(self, sample: Sample, rows: Array | None = None) -> Array:
        """The linear predictor of all rows or some, at each stage."""
        eta = sample.shape.combine(sample.X, self.index, self.coefs, rows)
        offset = sample.offset if rows is None else sample.offset[rows]
        if offset.any():
            eta += offset
        return sample.shape.with_intercept(eta, self.intercept[:, None])


class FoldScores(NamedTuple):
    """A measure in each fold, with one row for each fold and one column for each stage."""

    values: Array
    weights: Array  # of the folds
    independent: float  # how many separate folds these are worth, which is fewer if they test the same rows

    @property
    def mean(self) -> Array:
        return np.asarray(self.weights @ self.values / self.weights.sum())

    @property
    def se(self) -> Array:
        """The standard error of the mean, from the spread between folds. It is NaN for a single fold."""
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            variance = self.weights @ (self.values - self.mean) ** 2 / self.weights.sum()
            return np.asarray(np.sqrt(variance / (self.independent - 1)) if self.independent > 1 else variance * np.nan)


class Curve(NamedTuple):
    mean: Array
    se: Array | Callable[[], Array]  # a function, where it costs a further pass over the rows
    by_fold: FoldScores

    @classmethod
    def from_folds(cls, values: Array, weights: Array, independent: float) -> "Curve":
        """From each fold's value at each stage."""
        by_fold = FoldScores(values, weights, independent)
        return cls(by_fold.mean, by_fold.se, by_fold)

    @classmethod
    def from_rows(cls, sums: Array, weights: Array, rows: float, independent: float) -> "Curve":
        """From each fold's weighted sums of its errors, and of their squares. The standard error is that of `rows`."""
        mean, mean_square = sums.sum(axis=0) / weights.sum()
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            se = np.sqrt(np.maximum(mean_square - mean**2, 0) / (rows - 1))
        return cls(mean, se, FoldScores(sums[:, 0] / weights[:, None], weights, independent))

    @classmethod
    def from_clusters(cls, sums: Array, division: Division) -> "Curve":
        """From each fold's `cluster_sums`. The standard error is the usual one for a mean of clustered values."""
        weights = division.weights
        tested = division.tested
        assert tested.cluster is not None
        clusters = len(np.unique(tested.cluster[tested.weights > 0]))
        total, squares, products, squared_weights = sums.sum(axis=0)
        mean = total / weights.sum()
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            scatter = np.maximum(squares - 2 * mean * products + mean**2 * squared_weights, 0)
            # Testing a cluster again adds to the first of these weights, and not to the second.
            variance = scatter / (weights.sum() * tested.weights.sum()) * clusters / (clusters - 1)
        by_fold = FoldScores(sums[:, 0] / weights[:, None], weights, division.independent_folds)
        return cls(mean, np.sqrt(variance), by_fold)


def cluster_sums(errors: Array, weights: Array, cluster: Array) -> Array:
    """At each stage, the sums over clusters of e, e², e·w and w², where e is a cluster's error and w its weight."""
    _, place = np.unique(cluster, return_inverse=True)
    totals = errors @ sparse.csr_array((weights, (np.arange(len(place)), place)))
    sizes = np.bincount(place, weights)
    with np.errstate(over="ignore"):
        squares = np.square(totals).sum(axis=1)
    return np.stack([totals.sum(axis=1), squares, totals @ sizes, np.full(len(errors), sizes @ sizes)])

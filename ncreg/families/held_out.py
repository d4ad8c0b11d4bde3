"""Fits along a path, and the curve of their error on rows that they did not see."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..losses.base import runs


class PathCoefficients(NamedTuple):
    """The coefficients of the columns in `index`, with one row for each value of λ."""

    index: Array  # type: ignore[assignment]
    coefs: Array
    intercept: Array  # with a column for each linear predictor, if there are several

    def distinct(self) -> tuple["PathCoefficients", Array]:
        """The same without the stages that repeat their neighbour, and the new place of each stage."""
        last, places = runs(self.coefs)
        return PathCoefficients(self.index, self.coefs[last], self.intercept[last]), places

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

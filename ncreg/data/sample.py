"""The rows of a fit, as plain arrays."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..parallel import spans
from .matrix import Matrix
from .shape import SINGLE, Shape

EQUAL_WEIGHTS = 1e-12  # Relative weights that are this close differ only by rounding.


@dataclass(frozen=True)
class Sample:
    X: Matrix
    y: Array
    weights: Array  # the relative weights, scaled to a mean of one, times the trials and the frequency
    trials: Array  # the observations in one copy of a row: one, except for grouped binomial data
    offset: Array  # with a column for each of a column's coefficients, if it has several
    intercept: bool
    frequency: Array  # how many times each row occurs, as integers
    exposure: Array | None = None  # given if the user's response was a rate; y is then the count, offset by its log
    cluster: Array | None = None  # each row's cluster as an integer, if rows in one cluster may be dependent
    mean_weight: float = 1.0  # of the weights as the user gave them, in whose units a refit reports its dispersion
    shape: Shape = SINGLE

    @property
    def nobs(self) -> int:
        """The rows, with each counted as often as it occurs."""
        return int(self.frequency @ (self.weights > 0))

    @property
    def count(self) -> float:
        """The n of the information criteria, in which each trial counts."""
        return float((self.trials * self.frequency) @ (self.weights > 0))

    @property
    def relative_weights(self) -> Array:
        return np.asarray(self.weights / (self.trials * self.frequency))

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.relative_weights) > EQUAL_WEIGHTS)

    @property
    def has_repeats(self) -> bool:
        return bool(self.frequency.max() > 1)

    @property
    def cluster_count(self) -> int:
        """The number of clusters, which is zero if none were declared."""
        return 0 if self.cluster is None else len(np.unique(self.cluster))

    def copies(self) -> Array:
        """The position of each row that has weight, as many times as the row occurs."""
        return np.repeat(np.arange(len(self.y)), self.frequency * (self.weights > 0))

    def only(self, keep: Array) -> "Sample":
        """Leave rows out by giving them no weight, which copies nothing large."""
        return replace(self, weights=self.weights * keep)

    def on_columns(self, index: Array) -> "Sample":
        return replace(self, X=self.X.take(np.arange(self.X.n), index))

    def take(self, rows: Array, frequency: Array, columns: Array | None = None) -> "Sample":
        """Some rows, each with a new frequency."""
        return Sample(
            X=self.X.take(rows, columns),
            y=self.y[rows],
            weights=self.weights[rows] * (frequency / self.frequency[rows]),
            trials=self.trials[rows],
            offset=self.offset[rows],
            intercept=self.intercept,
            frequency=frequency,
            exposure=None if self.exposure is None else self.exposure[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
            shape=self.shape,
        )


class Chunk(NamedTuple):
    """A run of rows that fits in cache, put in order of fold, so that one pass serves all folds."""

    rows: Array
    parts: list[tuple[int, slice]]  # each fold, and where it is in `rows`


def fold_chunks(folds: Array, size: int = 4096) -> list[Chunk]:
    chunks = []
    for span in spans(len(folds), size):
        ends = np.bincount(folds[span]).cumsum().tolist()
        parts = [(k, slice(low, high)) for k, (low, high) in enumerate(pairwise([0, *ends])) if high > low]
        chunks.append(Chunk(np.argsort(folds[span], kind="stable") + span.start, parts))
    return chunks

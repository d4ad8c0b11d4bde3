"""Measures of how well rows are predicted. Each family declares its own, for cross-validation and for `score`."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..compiled import Array
from ..data.division import Division
from ..data.sample import Chunk, Sample
from ..parallel import share, spans
from .held_out import Curve, PathCoefficients, cluster_sums

RowErrors = Callable[[Array, Array], Array]  # From y and η, where η may have a row for each of several fits.
InverseLink = Callable[[Array], Array]
ERRORS_AT_ONCE = 1 << 21


class Predicted(NamedTuple):
    """Some rows, with the linear predictor that one fit gives them."""

    y: Array
    eta: Array
    weights: Array  # These include the trials and the frequency.
    frequency: Array


@dataclass(frozen=True)
class Measure(ABC):
    name: str  # as the user types it
    label: str  # as the summary and the plots word it
    larger_is_better: ClassVar[bool] = False

    @abstractmethod
    def value(self, rows: Predicted) -> float:
        """The measure of one fit."""

    @abstractmethod
    def curve(self, division: Division, fits: Sequence[PathCoefficients]) -> Curve:
        """The measure of each fold's fits, on its test rows."""

    def fault(self, y: Array) -> str | None:
        """Why rows with this response cannot be measured, in words that follow "the response"."""
        return None


@dataclass(frozen=True)
class RowMeasure(Measure):
    """The weighted mean of an error that each row has."""

    errors: RowErrors

    def value(self, rows: Predicted) -> float:
        with np.errstate(over="ignore"):
            return float(np.average(self.errors(rows.y, rows.eta), weights=rows.weights))

    def sums(self, sample: Sample, rows: Array, fits: PathCoefficients) -> Array:
        """The weighted sums of some rows' errors, and of their squares, at each stage."""
        weights = sample.weights[rows]
        with np.errstate(over="ignore"):
            errors = self.errors(sample.y[rows], fits.predict(sample, rows))
            total = errors @ weights
            squares = np.square(errors, out=errors) @ weights
        return np.stack([total, squares])

    def curve(self, division: Division, fits: Sequence[PathCoefficients]) -> Curve:
        distinct = [fit.distinct() for fit in fits]
        if division.sample.cluster is not None:
            return self._curve_of_clusters(division, distinct)

        def sums(chunk: Chunk) -> list[tuple[int, Array]]:
            found = []
            for fold, part in chunk.parts:
                fit, places = distinct[fold]
                found.append((fold, self.sums(division.sample, chunk.rows[part], fit)[:, places]))
            return found

        by_fold = np.zeros((len(fits), 2, len(fits[0].coefs)))
        for parts in share(sums, division.chunks()):
            for fold, part in parts:
                by_fold[fold] += part
        return Curve.from_rows(by_fold, division.weights, division.tested.nobs, division.independent_folds)

    def _curve_of_clusters(self, division: Division, distinct: list[tuple[PathCoefficients, Array]]) -> Curve:
        sample = division.sample
        assert sample.cluster is not None
        cluster = sample.cluster

        def sums(fold: int) -> Array:
            fit, places = distinct[fold]
            rows = division.test(fold)
            parts = []
            for stages in spans(len(fit.coefs), ERRORS_AT_ONCE // len(rows)):
                with np.errstate(over="ignore"):
                    errors = self.errors(sample.y[rows], fit.at(stages).predict(sample, rows))
                parts.append(cluster_sums(errors, sample.weights[rows], cluster[rows]))
            return np.hstack(parts)[:, places]

        return Curve.from_clusters(np.array(share(sums, range(len(distinct)))), division)


@dataclass(frozen=True)
class RankMeasure(Measure):
    """The share of pairs of rows that a fit puts in the right order. Each fold has its own, and they are averaged."""

    statistic: Callable[[Array, Array, Array], float]  # From y, η and the weights; NaN if no pair can be ordered.
    lack: str  # What is wrong with a response in which no pair can be ordered.
    larger_is_better = True

    def value(self, rows: Predicted) -> float:
        return self.statistic(rows.y, rows.eta, rows.weights)

    def fault(self, y: Array) -> str | None:
        return self.lack if np.isnan(self.statistic(y, np.zeros(len(y)), np.ones(len(y)))) else None

    def curve(self, division: Division, fits: Sequence[PathCoefficients]) -> Curve:
        sample = division.sample

        def values(fold: int) -> Array:
            rows = division.test(fold)
            y = sample.y[rows]
            weights = sample.weights[rows]
            fit, places = fits[fold].distinct()
            return np.array([self.statistic(y, eta, weights) for eta in fit.predict(sample, rows)])[places]

        by_fold = np.array(share(values, range(len(fits))))
        return Curve.from_folds(by_fold, division.weights, division.independent_folds)


def errors_of_the_mean(mean: InverseLink) -> list[Measure]:
    """The measures that suit any family whose prediction is the mean of its response."""
    return [
        RowMeasure("mse", "mean squared error", functools.partial(_squared_errors, mean)),
        RowMeasure("mae", "mean absolute error", functools.partial(_absolute_errors, mean)),
    ]


def _squared_errors(mean: InverseLink, y: Array, eta: Array) -> Array:
    return _by_row(np.square(y - mean(eta)), y)


def _absolute_errors(mean: InverseLink, y: Array, eta: Array) -> Array:
    return _by_row(np.abs(y - mean(eta)), y)


def _by_row(errors: Array, y: Array) -> Array:
    """Errors are summed over the columns of a response that has several. For classes, squares give Brier's score."""
    return np.asarray(errors.sum(axis=-1)) if y.ndim > 1 else errors


def r_squared(rows: Predicted) -> float:
    """One less the share of the rows' own variance that the errors make up. It is NaN if the response is constant."""
    if not np.ptp(rows.y, axis=0).any():
        return np.nan
    deviations = rows.y - np.average(rows.y, axis=0, weights=rows.weights)
    return float(1 - np.sum(rows.weights @ (rows.y - rows.eta) ** 2) / np.sum(rows.weights @ deviations**2))

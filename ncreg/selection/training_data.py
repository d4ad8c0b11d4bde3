"""Where the rows are. Selection asks only for paths and their held-out error, so the rows can be anywhere."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..compiled import Array
from ..data.division import Division
from ..data.sample import Sample
from ..errors import ConvergenceWarning, DataError, warn
from ..families import Family
from ..families.held_out import Curve, FoldScores, PathCoefficients
from ..families.measures import Measure
from ..losses.base import Loss
from ..losses.squared import GramLosses
from ..parallel import run_jobs, running
from ..solvers.path import FoldPath, PathFollower, Solver, follow_fold, solve_at, start
from ..solvers.problem import Model, Problem
from ..solvers.stages import Stages
from .fixed_effects import for_new_units, nested_columns
from .folds import Folds

TEN_FOLDS = Folds(10, seed=0)


class FoldProblems(Protocol):
    """Whatever can state the problem on the rows outside a fold."""

    def problem(self, model: Model, fold: int) -> Problem: ...


class FoldRequest(NamedTuple):
    model: Model
    grid: Array
    earlier: Sequence[FoldPath] = ()  # each fold's path on the start of the grid, from which it may go on


class TrainingData(ABC):
    """The rows that a model is fitted to, whether in memory or in a Dask frame."""

    count: float  # the n of the information criteria
    folds: Folds
    measure: Measure  # what cross-validation scores
    moments: GramLosses | None = None  # of each fold, where least squares needs nothing else

    @abstractmethod
    def problem(self, model: Model) -> Problem: ...

    @abstractmethod
    def column_moments(self) -> tuple[Array, Array]:
        """The weighted mean of each column after its shift, and its variance."""

    @abstractmethod
    def variances(self, index: Array, coefs: Array) -> Array:
        """The weighted variance of some columns times each column of `coefs`."""

    def solver(self, problem: Problem) -> Solver:
        return start(problem)

    def follow(self, model: Model, lambdas: Array | None) -> PathFollower:
        return PathFollower(self.problem(model), self.solver, lambdas)

    def solve_at(self, model: Model, lam: float, above: float | None, theta: Array | None) -> Stages:
        problem = self.problem(model)
        return solve_at(problem, self.solver(problem), lam, above, theta)

    def rows_to_check(self, deviance: float) -> Sample | None:
        """The rows on which to look for overdispersion in a fit with this deviance, if that is worth their cost."""
        return None

    def separating(self, model: Model, lam: float) -> Array:
        """The columns that were still running off to infinity at λ, if the solver noted them."""
        return np.arange(0)

    @abstractmethod
    def fold_paths(self, requests: Sequence[FoldRequest]) -> list[list[FoldPath]]:
        """For each request, the path on its grid without each fold."""

    @abstractmethod
    def scored(self, fits: Sequence[PathCoefficients]) -> Curve:
        """The measure of each fold's fits on its test rows, from a pass over them."""

    def for_test_rows(self, model: Model, fits: list[PathCoefficients]) -> list[PathCoefficients]:
        """Each fold's fits, in the form in which they predict the rows that it holds out."""
        return fits

    def held_out(self, fits: Sequence[PathCoefficients]) -> Curve:
        """Moments give the mean squared error without a pass. Its standard error needs one, so it waits."""
        moments = self.moments
        if moments is None or self.measure.name not in ("deviance", "mse"):
            return self.scored(fits)
        errors = [
            GramLosses([part], moments.shift, moments.centered).held_out([fit])
            for part, fit in zip(moments.parts, fits, strict=True)
        ]
        by_fold = FoldScores(np.array(errors), np.array([part.weight for part in moments.parts]), len(fits))
        return Curve(by_fold.mean, functools.partial(self._standard_errors, fits), by_fold)

    def _standard_errors(self, fits: Sequence[PathCoefficients]) -> Array:
        with running(1, False):
            return np.asarray(self.scored(fits).se)


class InMemoryData(TrainingData):
    """Training data that is all in memory."""

    def __init__(self, sample: Sample, family: Family, folds: Folds = TEN_FOLDS, measure: str = "deviance") -> None:
        self.sample = sample
        self.family = family
        self.folds = folds
        self.measure = family.measure(measure)
        self.count = sample.count
        self._division: Division | None = None
        self._losses: Callable[[int | None], Loss] | None = None
        self._fold_losses: Callable[[int | None], Loss] | None = None

    def __sizeof__(self) -> int:
        """Dask sends an argument once, and not with every task, only if it knows it to be large."""
        return max(self.sample.X.nbytes, 1 << 20)

    def divide(self) -> Division:
        """The rows and their folds. Done before any fitting, this lets one pass serve the full fit and the folds."""
        if self._division is None:
            division = self.folds.divide(self.family, self.sample, self.measure)
            if division.labels is not None:
                self._fold_losses = self.family.losses(division.sample, division.labels)
                if division.sample is self.sample:
                    self._losses = self._fold_losses
                if isinstance(self._fold_losses, GramLosses):
                    self.moments = self._fold_losses
            self._division = division
        return self._division

    def problem(self, model: Model, fold: int | None = None) -> Problem:
        if fold is None:
            if self._losses is None:
                self._losses = self.family.losses(self.sample, None)
            return Problem(self._losses(None), model, self.count)
        division = self.divide()
        training = division.sample.only(division.training(fold))
        loss = self._fold_losses(fold) if self._fold_losses else self.family.loss(training)
        return Problem(loss, model.without_fold(fold), training.count)

    def column_moments(self) -> tuple[Array, Array]:
        means, squares = self.sample.X.moments(self.sample.weights / self.sample.weights.sum())
        return means, np.maximum(squares - means**2, 0)

    def variances(self, index: Array, coefs: Array) -> Array:
        weights = self.sample.weights / self.sample.weights.sum()
        values = self.sample.X.combine(index, np.ascontiguousarray(coefs.T))
        centred = values - (values @ weights)[:, None]
        return np.asarray(centred**2 @ weights)

    def fold_paths(self, requests: Sequence[FoldRequest]) -> list[list[FoldPath]]:
        self.divide()
        return paths_by_fold(self, self.folds.count, requests)

    def for_test_rows(self, model: Model, fits: list[PathCoefficients]) -> list[PathCoefficients]:
        unit = self.folds.labels if self.sample.cluster is None else self.sample.cluster
        nested = np.arange(0) if unit is None else nested_columns(self.sample, unit)
        if not len(nested):
            return fits
        division = self.divide()
        unpenalised = np.flatnonzero(model.blocks.spread(model.factor == 0))
        training = (self.sample.only(division.training(fold)) for fold in range(len(fits)))
        return [for_new_units(fit, rows, nested, unpenalised) for fit, rows in zip(fits, training, strict=True)]

    def scored(self, fits: Sequence[PathCoefficients]) -> Curve:
        return self.measure.curve(self.divide(), fits)

    def folds_down_to(self, model: Model, grid: Array) -> list[FoldPath]:
        """A nonconvex fit depends on the path that led to it, so each fold follows the whole grid to its last λ."""
        (folds,) = self.fold_paths([FoldRequest(model, grid)])
        if min(map(len, folds)) < len(grid):
            raise DataError(
                f"One fold has no fit at lambda = {grid[-1]:.4g}, because {model.family.divergence}. "
                "Use select('cv'), which chooses among the values that all folds reach."
            )
        if not all(fold.converged[-1] for fold in folds):
            warn(f"The fit at lambda = {grid[-1]:.4g} did not converge in every fold.", ConvergenceWarning)
        return folds

    def rows_to_check(self, deviance: float) -> Sample | None:
        return self.sample

    def subset(self, half: Array, index: Array | None = None) -> "InMemoryData":
        """`half` says how many copies of each row to take."""
        rows = np.flatnonzero(half)
        fault = self.family.fault(self.sample.y[rows]) if half.sum() > 1 else "has fewer than two rows"
        if fault:
            raise DataError(f"in half of the rows, the response {fault}")
        return InMemoryData(self.sample.take(rows, half[rows], index), self.family, self.folds)

    def on_sample(self, sample: Sample) -> "InMemoryData":
        """The same rows and folds, with other columns."""
        return InMemoryData(sample, self.family, self.folds, self.measure.name)

    def linear_predictor(self, fit: Stages) -> Array:
        """The linear predictor of each row, for a path of one stage."""
        return np.asarray(PathCoefficients(*fit.packed(), fit.intercept).predict(self.sample)[0])


def paths_by_fold(source: FoldProblems, folds: int, requests: Sequence[FoldRequest]) -> list[list[FoldPath]]:
    """For each request, the path on its grid without each fold. Each path is one job."""
    tasks = [
        (request.model.untraced(), request.grid, fold, request.earlier[fold] if request.earlier else None)
        for request in requests
        for fold in range(folds)
    ]
    paths = run_jobs(_fold_path, source, tasks, "cross-validation")
    return [paths[k : k + folds] for k in range(0, len(paths), folds)]


def _fold_path(source: FoldProblems, task: tuple[Model, Array, int, FoldPath | None]) -> FoldPath:
    model, grid, fold, earlier = task
    return follow_fold(source.problem(model, fold), grid, earlier)

"""Training data whose rows stay on the workers, and whose paths and held-out errors come from sums."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiled import Array
from ..data.matrix import rounded_constants
from ..data.moments import Moments, fold_moments
from ..data.sample import Sample
from ..families.glm import GLM
from ..families.held_out import Curve, PathCoefficients
from ..families.measures import RowMeasure
from ..losses.links import IDENTITY
from ..losses.squared import GramLosses
from ..parallel import spans
from ..selection.folds import check_training
from ..selection.training_data import FoldRequest, TrainingData, paths_by_fold
from ..solvers.active_set import StageBatch
from ..solvers.path import FoldPath, Solver, bridged, solve_at, start
from ..solvers.problem import Model, Problem
from ..solvers.stages import Stages
from .expansions import (
    ALL_ROWS,
    TINY,
    Expansion,
    Query,
    bounded,
    choose_hessians,
    correlation,
    derivative_sums,
    expansions,
)
from .partitions import Partitions, add
from .pending_path import PendingPath
from .points import Evaluated
from .reader import Reader, RowSum, subsample
from .scheduler import PassScheduler, ScheduledSolver

OUTCOMES = np.array([0, 0.5, 1])  # These stand for a response of zero, one between, and one of 1 or more.
BELOW_ONE = 1 - 1e-15  # This keeps a mean probability from being exactly 1, where the logit is infinite.
SUSPECT_DEVIANCE = 1.25  # A Poisson count's expected deviance is at most 1.16, whatever its mean.
LARGEST_CUBED = 1e90  # The cube of a larger number could overflow.


class Totals(NamedTuple):
    """What the scan found."""

    rows: int
    trials: float
    mean: float  # of the response


class FoldMoments:
    """The moments of each fold, which are all that a least-squares job needs."""

    def __init__(self, losses: GramLosses, counts: Array) -> None:
        self.losses = losses
        self.counts = counts

    def problem(self, model: Model, fold: int | None = None) -> Problem:
        held_out = 0 if fold is None else self.counts[fold]
        return Problem(self.losses(fold), model, float(self.counts.sum() - held_out))


class PartitionedData(TrainingData):
    """A Dask frame's rows, as least squares needs them.

    Making one takes the pass that finds each fold's moments. The functions in `more` are summed in the same pass.
    """

    def __init__(self, partitions: Partitions, reader: Reader, totals: Totals, measure: str, *more: RowSum) -> None:
        assert isinstance(reader.settings.family, GLM)
        self.partitions = partitions
        self.reader = reader
        self.rows = totals.rows
        self.count = totals.trials
        self.family = reader.settings.family
        self.measure = self.family.measure(measure)
        self.folds = reader.folds
        self.intercept = reader.plan.intercept
        (parts, counts), *self.extra = self.sum(functools.partial(_moments, self.folds.count), *more)
        whole = sum(parts[1:], parts[0])
        self.shift = whole.mean[:-1] if self.intercept else np.zeros(len(whole.mean) - 1)
        constant = reader.single & rounded_constants(np.diag(whole.scatter)[:-1] / whole.weight, self.shift)
        varies = np.append(~constant, True)
        center = np.append(self.shift, 0)
        both_vary = np.outer(varies, varies)
        parts = [Moments(part.weight, (part.mean - center) * varies, part.scatter * both_vary) for part in parts]
        self.fold_weights = np.array([part.weight for part in parts])
        self.by_fold = FoldMoments(GramLosses(parts, self.shift, self.intercept), counts)
        self.moments = self.by_fold.losses if self.family.quadratic else None

    def sum(self, *functions: RowSum) -> list[Any]:
        """One pass, which adds up each function of rows and their folds."""
        on_partition = functools.partial(self.reader.total, functools.partial(_each, functions))
        return list(self.partitions.reduce(on_partition, add))

    def problem(self, model: Model) -> Problem:
        return self.by_fold.problem(model)

    def column_moments(self) -> tuple[Array, Array]:
        whole = self.by_fold.losses.whole
        return whole.mean[:-1], np.diag(whole.scatter)[:-1] / whole.weight

    def variances(self, index: Array, coefs: Array) -> Array:
        whole = self.by_fold.losses.whole
        covariance = whole.scatter[np.ix_(index, index)] / whole.weight
        return np.asarray(np.maximum((coefs * (covariance @ coefs)).sum(axis=0), 0))

    def fold_paths(self, requests: Sequence[FoldRequest]) -> list[list[FoldPath]]:
        self.folds.check(self.rows)
        return paths_by_fold(self.by_fold, self.folds.count, requests)

    def scored(self, fits: Sequence[PathCoefficients]) -> Curve:
        assert isinstance(self.measure, RowMeasure)
        (sums,) = self.sum(functools.partial(_held_out_sums, self.measure, self.shift, fits))
        return Curve.from_rows(sums, self.fold_weights, self.rows, len(fits))


class PartitionedLikelihood(PartitionedData):
    """A family other than least squares, whose Newton steps each take a pass."""

    def __init__(
        self,
        partitions: Partitions,
        reader: Reader,
        totals: Totals,
        measure: str,
        model: Model,
        target: float | None,
        null_level: float | None = None,
    ) -> None:
        """`null_level` is a guess at the null model's intercept, where the mean response is not one."""
        family = reader.settings.family
        assert isinstance(family, GLM)
        level = float(family.link.function(np.asarray(totals.mean))) if reader.plan.intercept else 0.0
        null_sums = functools.partial(_null_model_sums, family, level, reader.folds.count)
        super().__init__(partitions, reader, totals, measure, null_sums)
        self.outcomes, cubes, (value, fitted, offset) = self.extra[0]
        self.target = target
        whole = self.by_fold.losses.whole
        sd = np.sqrt(self.by_fold.losses(None).variance)
        # The third moment over the second is near the deviation for a normal column, and near 1 for a rare indicator.
        self.reach = np.append(np.maximum(cubes / whole.weight / np.where(sd > 0, sd, np.inf) ** 2, sd), 1)
        floor = family.row_loss.floor(OUTCOMES[self.outcomes.any(axis=0)])
        self.scheduler = PassScheduler(self._expand, self.reach, floor)
        self.fold_ends: dict[tuple[float | None, int], Evaluated | None] = {}  # by γ and fold
        coefs = np.append(np.zeros(len(sd)), level)
        has_exposure = reader.settings.rates and family.weight_unit == "exposure"
        if null_level is not None:
            guess = self.scheduler.expand_one(np.append(np.zeros(len(sd)), null_level))
        elif reader.offsets or "offset" in reader.settings.per_row or has_exposure:
            guess = self._expansion_with_offset(coefs, fitted / whole.weight, offset / whole.weight)
        else:
            guess = self._expansion_at_constant(coefs, value / whole.weight)
        self.scheduler.fit_null(self.by_fold.problem, model, guess)

    def _expansion_with_offset(self, coefs: Array, mean_fitted: float, mean_offset: float) -> Expansion:
        """Correct the intercept for what the offset adds to the fitted means, and make a pass there."""
        if self.intercept:
            # This is exact for counts. The mean offset bounds it, in case the fitted means are too extreme.
            excess = self.family.link.function(np.clip(mean_fitted * BELOW_ONE, TINY, None)) - coefs[-1]
            coefs[-1] -= np.clip(excess, mean_offset - 10, mean_offset + 10)
        return self.scheduler.expand_one(coefs)

    def _expansion_at_constant(self, coefs: Array, value: float) -> Expansion:
        """Where every row has the same fitted mean, the expansion follows from the moments."""
        whole = self.by_fold.losses.whole
        loss = self.family.row_loss
        eta = coefs[-1:]
        curvature = float(loss.hessian(whole.mean[-1:], eta)[0])
        index = np.arange(len(self.shift))
        # A row's derivative is linear in its response.
        at_mean, one_above = loss.gradient(whole.mean[-1] + np.arange(2), eta)
        gradient = np.append(
            at_mean * whole.mean[:-1] + (one_above - at_mean) * whole.scatter[-1, :-1] / whole.weight, 0
        )
        scatter = self.by_fold.losses(None).covariance(index, index)
        spread = np.sqrt(curvature * np.maximum(np.diag(scatter), 0))
        zeros = np.zeros(len(index))
        return Expansion(coefs, value, gradient, curvature, zeros, spread, correlation(scatter, zeros))

    def _expand(self, coefs: Array, folds: Array) -> list[Expansion]:
        """Make one pass, for the expansion at each row of `coefs` on all rows but those of its fold."""
        chosen, nearest = choose_hessians(coefs * self.reach)
        query = Query(coefs, folds, chosen)
        (sums,) = self.sum(functools.partial(derivative_sums, self.family, self.shift, query))
        weight = self.by_fold.losses.whole.weight - np.where(folds == ALL_ROWS, 0.0, self.fold_weights[folds])
        return expansions(query, nearest, sums, weight, self.intercept)

    def problem(self, model: Model) -> Problem:
        return self.scheduler.with_null(self.by_fold.problem(model))

    def solver(self, problem: Problem) -> Solver:
        return self._start(problem, self.target)

    def _start(self, problem: Problem, target: float | None) -> Solver:
        return start(problem, lambda problem: ScheduledSolver(self.scheduler, problem, target))

    def solve_at(self, model: Model, lam: float, above: float | None, theta: Array | None) -> Stages:
        problem = self.problem(model)
        return solve_at(problem, self._start(problem, lam), lam, above, theta)

    def rows_to_check(self, deviance: float) -> Sample | None:
        """It takes a pass, so it is done only if the deviance gives cause."""
        mean_trials = np.array([self.count / self.rows])
        if deviance <= SUSPECT_DEVIANCE * self.rows or not self.family.shows_dispersion(mean_trials).all():
            return None
        return subsample(self.partitions, self.reader, self.rows, self.shift)

    def separating(self, model: Model, lam: float) -> Array:
        if self.family.link == IDENTITY:  # No estimate is infinite.
            return np.arange(0)
        return self.scheduler.separating[model.gamma, lam]

    def fold_paths(self, requests: Sequence[FoldRequest]) -> list[list[FoldPath]]:
        self.folds.check(self.rows)
        folds = range(self.folds.count)
        if self.family.fold_strata(OUTCOMES).any():
            for fold in folds:
                in_training = np.delete(self.outcomes, fold, axis=0).any(axis=0)
                check_training(self.family, OUTCOMES[in_training])
        paths = [(request, fold, self._fold_path(request, fold)) for request in requests for fold in folds]
        self.scheduler.finish([path for _, _, path in paths])
        found = []
        for (model, grid, earlier), fold, path in paths:
            self.fold_ends[model.gamma, fold] = path.top
            batches = [StageBatch.of(stage) for stage, _ in path.solved]
            found.append(FoldPath.collect(path.problem, batches, grid, earlier[fold] if earlier else None))
        return [found[k : k + len(folds)] for k in range(0, len(found), len(folds))]

    def _fold_path(self, request: FoldRequest, fold: int) -> PendingPath:
        """The stages that a fold has not solved yet."""
        model, grid, earlier = request
        done = len(earlier[fold]) if earlier else 0
        lam0 = self.solver(self.problem(model)).lam0
        steps = bridged(min(lam0, grid[done - 1]) if done else lam0, grid[done:].tolist(), model.control.eta)
        path = self.scheduler.fold_path(self.by_fold.problem(model, fold), steps, fold)
        if done:
            path.top = self.fold_ends[model.gamma, fold]
        return path


def _each(functions: Sequence[RowSum], sample: Sample, folds: Array) -> list[Any]:
    return [function(sample, folds) for function in functions]


def _moments(count: int, sample: Sample, folds: Array) -> list[Any]:
    parts = fold_moments(sample.X, sample.y - sample.offset, sample.weights, folds, count)
    moved = [Moments(part.weight, part.mean + np.append(sample.X.shift, 0), part.scatter) for part in parts]
    return [moved, np.bincount(folds, sample.trials, count)]


def _null_model_sums(family: GLM, level: float, count: int, sample: Sample, folds: Array) -> list[Array]:
    """Sum each fold's outcomes, the columns' absolute cubes, and the loss, mean and offset at intercept `level`."""
    outcomes = np.zeros((count, len(OUTCOMES)), int)
    eta = bounded(family, level + sample.offset)
    outcomes[folds, (sample.y > 0).astype(int) + (sample.y >= 1)] = 1
    sizes = sample.X.columns(np.arange(sample.X.p))
    np.minimum(np.abs(sizes, out=sizes), LARGEST_CUBED, out=sizes)
    cubes = np.einsum("ji,ji,ji,i->j", sizes, sizes, sizes, sample.weights)
    rows = np.stack([family.row_loss.value(sample.y, eta), family.mean(eta), sample.offset])
    return [outcomes, cubes, rows @ sample.weights]


def _held_out_sums(
    measure: RowMeasure, shift: Array, fits: Sequence[PathCoefficients], sample: Sample, folds: Array
) -> Array:
    total = np.zeros((len(fits), 2, len(fits[0].coefs)))
    gap = sample.X.shift - shift
    for fold in np.unique(folds):
        fit = fits[fold]
        fit = fit._replace(intercept=fit.intercept + fit.coefs @ gap[fit.index])
        rows = np.flatnonzero(folds == fold)
        total[fold] += sum(measure.sums(sample, rows[span], fit) for span in spans(len(rows), 1000))
    return total

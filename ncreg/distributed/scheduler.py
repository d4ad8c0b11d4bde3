"""The scheduling of a likelihood's passes. A pass is slow, so each serves many stages and all folds at once."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..losses.base import Point
from ..parallel import progress_bar
from ..solvers.problem import Diverged, Model, Problem, Stage
from .expansions import ALL_ROWS, Expansion
from .pending_path import PendingPath, PendingStage
from .points import UNPENALISED_ONLY, Trial

Request = tuple[PendingPath, PendingStage, Trial]


class PassScheduler:
    """Collects the trials of several paths into passes, and remembers the solutions on all rows.

    `expand` makes one pass. It takes rows of coefficients and the fold that each leaves out, and returns the loss's
    expansion at each. A fit has diverged when its loss falls to the share `floor` of the null model's.
    """

    def __init__(self, expand: Callable[[Array, Array], list[Expansion]], reach: Array, floor: float) -> None:
        self.expand = expand
        self.reach = reach
        self.floor = floor
        self.top: Expansion | None = None  # at the fit of the unpenalised columns, which all paths share
        # Both are keyed by γ and λ. The coefficients are where folds, and fits between stages, begin.
        self.coefs: dict[tuple[float | None, float], Array] = {}
        self.separating: dict[tuple[float | None, float], Array] = {}

    def expand_one(self, coefs: Array) -> Expansion:
        """Make a pass for a single point, on all rows."""
        return self.expand(coefs[None], np.array([ALL_ROWS]))[0]

    def fit_null(self, make_problem: Callable[[Model], Problem], model: Model, guess: Expansion) -> None:
        """Fit the null model, from an expansion near it. This must come before anything else."""
        self.null = guess
        all_penalised = replace(model, factor=np.ones(len(model.factor)))
        self.null = self.fit_unpenalised(self.with_null(make_problem(all_penalised)))

    def with_null(self, problem: Problem) -> Problem:
        """Give this likelihood's null model to a problem that has only the design's moments."""
        null = Point(self.null.value, np.zeros(0), self.null.coefs[-1])
        problem.set_null(null, 2 * null.value, self.floor)
        problem.set_null_gradient(problem.standardised(None, self.null.gradient[:-1].copy()))
        return problem

    def fit_unpenalised(self, problem: Problem) -> Expansion:
        path = self.path_below(problem, [UNPENALISED_ONLY], self.null)
        self.finish([path])
        if path.diverged:
            raise Diverged
        _, point = path.solved[0]
        return point.loss

    def path_below(self, problem: Problem, lambdas: Sequence[float], solution: Expansion) -> PendingPath:
        """A path on all rows, which goes down from a solution."""
        path = PendingPath(problem, self.reach, self.null.curvature, lambdas, ALL_ROWS)
        path.start_below(solution)
        return path

    def fold_path(self, problem: Problem, lambdas: Sequence[float], fold: int) -> PendingPath:
        """A path without one fold, whose stages start from the solutions on all rows."""
        gamma = problem.model.gamma
        solved = np.array([lam for other_gamma, lam in self.coefs if other_gamma == gamma])
        nearest = [solved[np.abs(solved - lam).argmin()] for lam in lambdas]
        path = PendingPath(self.with_null(problem), self.reach, self.null.curvature, lambdas, fold)
        path.start_near([self.coefs[gamma, lam] for lam in nearest])
        return path

    def finish(self, paths: Sequence[PendingPath]) -> None:
        """Make passes until every stage of these paths is final."""
        for _ in progress_bar(itertools.count(), "passes over the rows"):
            if not any(path.pending for path in paths):
                return
            self._evaluate(_requests(paths))

    def next_stage(self, path: PendingPath) -> tuple[Stage, Expansion]:
        """Make passes until a path on all rows has its next stage, and remember that solution."""
        while not path.solved:
            if path.diverged:
                raise Diverged
            requests = _requests([path])
            if not (path.solved or path.diverged):  # Planning the trials may have finished a stage.
                self._evaluate(requests)
        stage, point = path.solved.popleft()
        key = (path.problem.model.gamma, stage.lam)
        self.coefs[key] = point.coefs
        self.separating[key] = path.space.separating_columns(point, stage.lam)
        return stage, point.loss

    def _evaluate(self, requests: list[Request]) -> None:
        """Make one pass, and hand each stage the loss at its trial."""
        if not requests:
            return
        # A nonconvex path can rest for many stages, whose common point is evaluated only once.
        points = np.array([np.append(path.fold, trial.coefs) for path, _, trial in requests])
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        losses = self.expand(distinct[:, 1:], distinct[:, 0].astype(int))
        for (path, stage, _), k in zip(requests, which.ravel(), strict=True):
            path.receive(stage, losses[k])


def _requests(paths: Sequence[PendingPath]) -> list[Request]:
    return [(path, stage, trial) for path in paths for stage, trial in path.trials()]


class ScheduledSolver:
    """The `Solver` that the path loop sees, which hands out one at a time the stages that were solved together.

    If the path is known to end at a `target` λ, that stage is solved in the same passes as those above it.
    """

    def __init__(self, scheduler: PassScheduler, problem: Problem, target: float | None) -> None:
        self.scheduler = scheduler
        self.problem = problem
        self.target = target
        if scheduler.top is None:
            scheduler.top = scheduler.fit_unpenalised(problem)
        self.last = scheduler.top  # the loss at the last solution
        self.path: PendingPath | None = None
        self.lam0 = problem.first_lambda(problem.standardised(None, self.last.gradient[:-1].copy()))

    def restart(self, theta: Array) -> None:
        """Move to an earlier solution. θ lacks the intercept, so it is looked up among those remembered."""
        index = self.problem.model.blocks.order
        beta = self.problem.beta(index, theta[index])
        coefs = min(self.scheduler.coefs.values(), key=lambda coefs: np.abs(coefs[index] - beta).sum())
        self.last = self.scheduler.expand_one(coefs)

    def follow(self, lambdas: Sequence[float]) -> Iterator[Stage]:
        wanted = [lam for lam in lambdas if self.target is None or lam > self.target]
        planned = wanted if self.target is None else [*wanted, self.target]
        self.path = self.scheduler.path_below(self.problem, planned, self.last)
        for _ in wanted:
            yield self._next_stage()

    def solve(self, lam: float) -> Stage:
        if self._coming_lambdas() != [lam]:
            self.path = self.scheduler.path_below(self.problem, [lam], self.last)
        return self._next_stage()

    def _coming_lambdas(self) -> list[float]:
        if self.path is None:
            return []
        return [stage.lam for stage, _ in self.path.solved] + [stage.lam for stage in self.path.pending]

    def _next_stage(self) -> Stage:
        assert self.path
        stage, self.last = self.scheduler.next_stage(self.path)
        return stage

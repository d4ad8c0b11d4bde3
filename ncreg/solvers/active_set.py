"""The default solver. It solves several stages on a working set, then checks them all in one pass over the design."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..losses.base import LossBatch, ScreeningBounds, runs
from ..parallel import spans
from ..penalties import Lasso
from .iteration import Solutions, solve_stages, solve_unpenalised
from .objective import Objective
from .problem import NEVER, Diverged, Iterate, Problem, Stage
from .quadratic import LARGE_MODEL
from .working_set import WorkingSet

MIN_BATCH = 4  # A batch is the stages that one pass checks.
FIRST_BATCH = 128  # With every block at hand, this many stages are solved before it is known that they are wanted.
MAX_BATCH = 16  # Beyond this, the arithmetic of a pass outweighs the reading of the design.
GRADIENT_ENTRIES = 1 << 18  # Every thread holds a batch's gradients, so their size is limited.
RESIDUAL_ENTRIES = 1 << 20  # The same holds for the residuals from which those gradients are computed.
CACHED_ENTRIES = 1 << 15  # This many numbers fit in the processor's cache.
SPARE_BLOCKS = 32  # It is worth keeping this many zero blocks in the working set.
FEWEST_SPARE = 8  # With many classes it is still worth keeping this many.
FEW_BLOCKS = 400  # With a Gram matrix at hand, this many blocks cost less to keep than to choose among.
NEAR_ENTRY = 0.8  # A zero block is a candidate for the working set if it would enter at this share of λ.

NO_BLOCKS = np.arange(0)


class StageBatch(NamedTuple):
    """Consecutive stages on the same columns. The fields are those of `Stage`."""

    lam: Array
    index: Array  # type: ignore[assignment]
    thetas: Array
    intercept: Array
    deviance: Array
    omega: Array
    iterations: Array
    converged: Array
    entry: Array
    traces: Sequence[Sequence[Iterate]]

    @classmethod
    def of(cls, stage: Stage) -> "StageBatch":
        numbers = (stage.intercept, stage.deviance, stage.omega, stage.iterations, stage.converged, stage.entry)
        intercept, deviance, omega, iterations, converged, entry = (np.array([number]) for number in numbers)
        lam = np.array([stage.lam])
        return cls(lam, stage.index, stage.theta[None], intercept, deviance, omega, iterations, converged, entry, [])

    def stages(self) -> Iterator[Stage]:
        count = len(self.lam)
        numbers = (self.intercept, self.deviance, self.omega, self.iterations, self.converged, self.entry)
        lists = (values.tolist() for values in numbers)
        return map(Stage, self.lam.tolist(), [self.index] * count, self.thetas, *lists, self.traces or [()] * count)


class Check(NamedTuple):
    """What a pass over the design shows. A nonconvex path can rest for many stages, which then share a row."""

    row: Array  # for each stage of the batch, its row in the other fields
    losses: LossBatch
    outside: Array  # the largest λ at which a block outside the working set would leave zero
    entry: Array  # the same for any zero block


class ActiveSetSolver:
    """Holds the current solution and its full gradient, and moves them to other values of λ.

    It starts from the fit of the unpenalised columns alone, which is the solution down to `lam0`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.work = WorkingSet(problem)
        self.theta = np.zeros(problem.dimension)
        self.gradient = problem.null_gradient.copy()
        # Where a nonconvex path jumps, the blocks at hand can decide which minimum it finds. So the rule that chooses
        # them does not depend on how the loss is held.
        keeps_more = problem.loss.formed and isinstance(problem.model.penalty, Lasso)
        self.spare = max(SPARE_BLOCKS * 2 // max(problem.model.width, 2), FEWEST_SPARE)  # Wide blocks cost more.
        self.uses_all_blocks = len(problem.rank) <= (FEW_BLOCKS if keeps_more else 2 * self.spare)
        unpenalised = np.flatnonzero((problem.model.factor == 0) & (problem.rank > 0))
        if len(unpenalised):
            self.work.revise(np.zeros(0, bool), unpenalised)
            index, inside = problem.objective.on(unpenalised)
            self.theta[index] = solve_unpenalised(self.work, inside, self.theta[index])
            self.restart(self.theta)
        self.lam0 = problem.first_lambda(self.gradient)

    def restart(self, theta: Array) -> None:
        """Move to a solution found elsewhere."""
        index = self.problem.support(theta)
        self.theta = theta.copy()
        self.gradient = self.problem.evaluate_batch(index, theta[None, index]).gradient[0]

    def solve(self, lam: float, objective: Objective | None = None) -> Stage:
        return next(self.follow([lam], objective))

    def follow(self, lambdas: Sequence[float], objective: Objective | None = None) -> Iterator[Stage]:
        """A stage for each λ in turn, under the problem's own penalty unless `objective` gives another."""
        for batch in _Descent(self, objective or self.problem.objective).follow(np.array(lambdas, float), FIRST_BATCH):
            yield from batch.stages()

    def batches(self, lambdas: Sequence[float]) -> Iterator[StageBatch]:
        """The same stages, for a caller that wants them all, and so as many at a time as is worth while."""
        return _Descent(self, self.problem.objective).follow(np.array(lambdas, float), len(lambdas))


class _Descent:
    """One run of the solver down a list of λ. It holds what each batch of stages hands on to the next."""

    def __init__(self, solver: ActiveSetSolver, objective: Objective) -> None:
        self.solver = solver
        self.problem = solver.problem
        self.work = solver.work
        self.objective = objective
        self.limit = solver.problem.limit(objective)
        self.missed = NO_BLOCKS  # blocks that the last check found wrongly left out of the working set
        self.retrying = False  # whether the next stage is being solved again because of rounding

    def follow(self, lambdas: Array, ahead: int) -> Iterator[StageBatch]:
        """Up to `ahead` stages, or as many as have been given already, may be solved before they are asked for."""
        entry = self.objective.entry_lambdas(self.solver.gradient)
        affordable = max(2 * MIN_BATCH, GRADIENT_ENTRIES // (len(entry) + 1))
        max_batch = min(MAX_BATCH, affordable)
        batch_size = max_batch // 2
        done = 0
        passed = 1
        while done < len(lambdas):
            # A large nonconvex model jumps at every stage, which brings in blocks that nothing foretold.
            wanted = lambdas[done : done + (1 if self._is_large_and_nonconvex else batch_size)]
            spare = self._revise_working_set(entry, wanted[-1], may_drop=passed > 0)
            if self.work.is_complete:  # No block can be missed, so a long batch risks nothing.
                wanted = lambdas[done : done + min(max(ahead, done), affordable, self._most_checked)]
                spare = 2 * len(entry)
            _, inside = self.objective.on(self.work.members)
            theta = self.solver.theta[self.work.index]
            solutions = solve_stages(self.work, inside, wanted, theta, int(np.count_nonzero(theta)) + spare // 2)
            solved = wanted[: len(solutions.thetas)]
            check = self._check(inside, solved, solutions)
            batch = self._verified(inside, solved, solutions, check)
            passed = len(batch.lam)
            entry = self._recent_entry(solved, solutions, check, passed)
            del check  # Its gradients are freed before the next are made.
            if passed:
                yield batch
            all_passed = passed == len(solved)
            if all_passed and solutions.next_diverges:
                raise Diverged
            done += passed
            batch_size = min(2 * batch_size, max_batch) if all_passed else max(passed + 1, batch_size // 2, MIN_BATCH)

    @property
    def _is_large_and_nonconvex(self) -> bool:
        if len(self.work.index) <= LARGE_MODEL or isinstance(self.objective.penalty, Lasso):
            return False
        return bool(np.count_nonzero(self.solver.theta) > LARGE_MODEL)

    @property
    def _most_checked(self) -> int:
        """The most stages whose residuals can be held at once."""
        size = self.problem.loss.residual_size
        return max(MAX_BATCH, RESIDUAL_ENTRIES // size) if size else GRADIENT_ENTRIES

    def _revise_working_set(self, entry: Array, lam: float, may_drop: bool) -> int:
        """Choose the working set for a batch of stages down to λ. Return how many zero blocks it may hold.

        `entry` is the λ at which each block would enter.
        """
        problem = self.problem
        theta = self.solver.theta
        members = self.work.members
        if self.solver.uses_all_blocks:
            if self.work.is_complete:
                return 0
            absent = problem.rank > 0
            absent[members] = False
            self.work.revise(np.ones(len(members), bool), np.flatnonzero(absent))
            return 0

        needed = np.flatnonzero((self.objective.blocks.norms(theta) > 0) | (self.objective.level == 0))
        spare = self.solver.spare * (2 if problem.loss.quadratic else 1)  # Every Newton step pays for each of them.
        spare += len(needed) // 3

        # Queue the zero blocks by how near they are to entering. The needed ones get negative places.
        entry[needed] = np.inf
        queue = np.flatnonzero(entry > NEAR_ENTRY * lam)
        queue = queue[problem.rank[queue] > 0]
        # Single precision keeps rounding from breaking ties, so that equal problems take equal paths.
        nearness = (entry[queue] / (lam or 1)).astype(np.float32)
        queue = queue[np.argsort(-nearness, kind="stable")]
        place = np.full(len(entry), np.inf)
        place[queue] = np.arange(-len(needed), len(queue) - len(needed))

        # Dropping members costs a copy of the Hessian, so it waits until a quarter of them are far back in the queue.
        keep = place[members] < 1.5 * spare
        if np.count_nonzero(keep) > 0.75 * len(keep) or not may_drop:
            keep[:] = True
        most_missed = self.missed[np.argsort(place[self.missed])[:spare]]
        place[most_missed] = 0
        place[members] = np.inf
        self.work.revise(keep, queue[place[queue] < spare])
        return spare

    def _check(self, inside: Objective, lambdas: Array, solutions: Solutions) -> Check:
        """Make one pass over the design, for the full gradient at each solution."""
        problem = self.problem
        members = self.work.members
        distinct, row = runs(solutions.thetas)  # Of equal stages, the last has the smallest λ and the strictest check.
        losses = self._full_losses(solutions, distinct, ScreeningBounds(self.limit.copy(), lambdas[distinct]))
        entry_inside = np.empty(len(distinct))
        entry_outside = np.empty(len(distinct))
        zero = inside.blocks.norms(solutions.thetas[distinct]) == 0
        for rows in spans(len(distinct), CACHED_ENTRIES // (problem.dimension + 1)):
            stages = distinct[rows]
            objective = self.objective.around(self.work.index, solutions.thetas[stages], lambdas[stages, None])
            entry = objective.entry_lambdas(losses.gradient[rows])
            entry_inside[rows] = (entry[:, members] * zero[rows]).max(axis=1, initial=0)
            entry[:, members] = 0
            entry_outside[rows] = entry.max(axis=1, initial=0)
        return Check(row, losses, entry_outside, np.maximum(entry_outside, entry_inside))

    def _full_losses(self, solutions: Solutions, stages: Array, bounds: ScreeningBounds) -> LossBatch:
        problem = self.problem
        index = self.work.index
        known = solutions.losses
        if known is None:  # The working set's gradients came from a Gram matrix, so compute them afresh.
            bounds.limit[index] = 0
            return problem.evaluate_batch(index, solutions.thetas[stages], (), bounds)
        if self.work.is_complete:
            gradient = np.zeros((len(stages), problem.dimension))
        else:
            assert solutions.residuals is not None
            bounds.limit[index] *= NEVER  # These came from the rows, and are exact already.
            gradient = problem.standardised(None, problem.loss.gradients(solutions.residuals[stages], bounds))
        gradient[:, index] = known.gradient[stages]
        return LossBatch(known.deviance[stages], known.intercept[stages], gradient)

    def _verified(self, inside: Objective, lambdas: Array, solutions: Solutions, check: Check) -> StageBatch:
        """The batch's stages, up to the first that fails the check. The solver is moved to the last of them."""
        problem = self.problem
        index = self.work.index
        gradients = check.losses.gradient
        tolerances = problem.tolerances(lambdas)
        omega = inside.stationarities(solutions.thetas, gradients[:, index][check.row], lambdas)
        passed = len(lambdas)
        self.missed = NO_BLOCKS
        for k in np.flatnonzero(check.outside[check.row] > lambdas).tolist():
            objective = self.objective.around(index, solutions.thetas[k], lambdas[k])
            excess = (objective.entry_lambdas(gradients[check.row[k]]) - lambdas[k]) * objective.level
            excess[self.work.members] = 0
            omega[k] = max(omega[k], excess.max())
            self.missed = np.flatnonzero(excess > tolerances[k] / 2)
            if len(self.missed):
                passed = k
                break
        # A stage that missed a block is solved afresh, unless its steps are too costly to waste.
        afresh = problem.loss.quadratic and not self._is_large_and_nonconvex
        reached = passed - 1 if afresh else min(passed, len(lambdas) - 1)

        # Rounding in a Gram matrix can leave a stage short. It then goes on once more, from the true gradient.
        if problem.loss.quadratic and passed:
            short = (omega > tolerances) & (solutions.iterations < problem.control.max_iter)
            short[0] &= not self.retrying
            self.retrying = bool(short[:passed].any())
            if self.retrying:
                passed = reached = int(short.argmax())
                self.missed = NO_BLOCKS
        if reached >= 0:
            self._move_to(solutions.thetas[reached], gradients[check.row[reached]])
        rows = check.row[:passed]
        return StageBatch(
            lam=lambdas[:passed],
            index=index,
            thetas=solutions.thetas[:passed],
            intercept=check.losses.intercept[rows],
            deviance=check.losses.deviance[rows],
            omega=omega[:passed],
            iterations=solutions.iterations[:passed],
            converged=(omega <= tolerances)[:passed],
            entry=check.entry[rows],
            traces=solutions.traces[:passed],
        )

    def _move_to(self, theta: Array, gradient: Array) -> None:
        self.solver.theta[self.work.index] = theta
        self.solver.gradient[:] = gradient

    def _recent_entry(self, lambdas: Array, solutions: Solutions, check: Check, passed: int) -> Array:
        """How near each block came to entering, at the last stage that passed and the next few that did not."""
        stages = slice(max(passed - 1, 0), passed + 3)
        objective = self.objective.around(self.work.index, solutions.thetas[stages], lambdas[stages, None])
        gradients = check.losses.gradient[check.row[stages]]
        return np.asarray(objective.entry_lambdas(gradients).max(axis=0))

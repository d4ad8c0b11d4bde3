"""A path whose stages are solved side by side, each by a Newton iteration that waits for the next pass.

In memory, a stage starts when the one above it has converged. Here that would take several passes for every stage. So
between passes the path is followed from stage to stage on the expansions at hand, which gives each stage a trial. The
next pass evaluates all the trials, and brings better expansions. If the stage above then turns out to lie elsewhere, a
stage starts again from there, so that a nonconvex path keeps to one branch.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ..compiled import Array
from ..solvers.newton import is_finished, record_omega
from ..solvers.problem import Problem, Stage
from .expansions import Expansion
from .points import Evaluated, NewtonIteration, PointSpace, Trial

WINDOW = 160  # At most this many stages of a path are evaluated in one pass.
SAME_POINT = 1e-3  # Two points count as one if their gradients differ by less than this share of λ.

Nearest = Callable[[Trial | Evaluated], Evaluated]


class PendingStage(NewtonIteration):
    """A stage that is not yet final: its iteration, and the points that the iteration has reached."""

    trial: Trial | None = None  # the point that the next pass must evaluate
    current: Evaluated | None = None  # the last point that was accepted
    origin: Array | None = None  # θ at the stage above, when this stage last started from there
    fallback: Evaluated | None = None  # where to go back to if the trial is rejected
    value_to_beat: float = np.inf
    done: bool = False


class PendingPath:
    """The stages of one path, on all rows but those of `fold`.

    `reach` is as in `PointSpace`, and `curvature` is that of the intercept in the null model.
    """

    def __init__(self, problem: Problem, reach: Array, curvature: float, lambdas: Sequence[float], fold: int) -> None:
        self.problem = problem
        self.space = PointSpace(problem, reach)
        self.fold = fold
        self.pending = deque(PendingStage(self.space, lam, curvature) for lam in lambdas)
        self.top: Evaluated | None = None  # the solution above the first pending stage
        self.solved: deque[tuple[Stage, Evaluated]] = deque()
        self.diverged = False

    def start_below(self, solution: Expansion) -> None:
        """Go down from a solution at a larger λ."""
        self.top = self.space.evaluated(self.space.theta(solution.coefs), solution)

    def start_near(self, guesses: Sequence[Array]) -> None:
        """Begin by trying these coefficients, one vector for each stage."""
        for stage, coefs in zip(self.pending, guesses, strict=True):
            stage.trial = self.space.trial(self.space.theta(coefs), coefs[-1])

    def trials(self) -> list[tuple[PendingStage, Trial]]:
        """The trials that the next pass must evaluate. Finished stages are moved to `solved` on the way."""
        if self.pending and not any(stage.trial for stage in self.pending):
            self._plan()
        return [(stage, stage.trial) for stage in self.pending if stage.trial]

    def receive(self, stage: PendingStage, loss: Expansion) -> None:
        """Take the loss at a stage's trial from a pass, and accept or reject the trial."""
        assert stage.trial
        point = self.space.evaluated(stage.trial.theta, loss)
        stage.trial = None
        stage.steps += 1
        if stage.fallback:
            length = self.space.step_length(stage.fallback, point)
            if stage.accepts(self.space.value(point, stage.lam), stage.value_to_beat):
                stage.region.after_success(length)
            else:
                stage.region.after_failure(length)
                point = stage.fallback
                if point is not stage.current:
                    stage.origin = point.theta
        self._move_to(stage, point)

    def _move_to(self, stage: PendingStage, point: Evaluated) -> None:
        stage.current = point
        record_omega(stage, self.space.omega(point, stage.lam))
        stage.done = is_finished(stage) or stage.region.collapsed or self.problem.has_diverged(point.loss.value)

    def _plan(self) -> None:
        """Make the finished stages at the top final, and give a trial to each later stage that needs one."""
        stages = list(self.pending)[:WINDOW]
        candidates = [self.top, *(stage.current for stage in stages)]
        evaluated = [point for point in candidates if point]
        nearest = _nearest_among(evaluated, self.space.reach)
        # A path is seldom wanted beyond this size, and large models are slow.
        max_size = 2 * np.count_nonzero(evaluated[0].theta) + 150

        above: Trial | Evaluated | None = self.top
        for stage in stages:
            if above and self._must_restart(stage, above.theta):
                self._restart(stage, above, nearest)
            elif stage.current and not stage.done:
                stage.fallback = stage.current
                stage.value_to_beat = self.space.value(stage.current, stage.lam)
                stage.trial = self.space.step(stage, stage.current, stage.current.theta)
            above = stage.trial or stage.current
            assert above
            if stage.done and stage is self.pending[0]:
                self._make_final(stage)
            elif not stage.current and np.count_nonzero(above.theta) > max_size:
                return
            if stage.done and stage.current and self.problem.has_diverged(stage.current.loss.value):
                return

    def _must_restart(self, stage: PendingStage, above: Array) -> bool:
        """Whether the stage above has moved so far that this one might no longer lie on its branch."""
        if stage.origin is None or not stage.current:
            return True
        return self.space.gradient_distance(above, stage.origin, stage.current) > SAME_POINT * stage.lam

    def _restart(self, stage: PendingStage, above: Trial | Evaluated, nearest: Nearest) -> None:
        """Step from the stage above. Wherever that lands, go on with the expansion that is nearest."""
        space = self.space
        stage.origin = above.theta
        stage.region.reopen()
        if isinstance(above, Evaluated) and space.omega(above, stage.lam) <= stage.target:
            self._move_to(stage, above)  # The path rests here.
            return
        first_base = nearest(above)
        trial = space.step(stage, first_base, above.theta)
        second_base = nearest(trial)
        if second_base is not first_base:
            trial = space.step(stage, second_base, trial.theta)
        stage.fallback = first_base
        if stage.done and stage.current:
            distance = space.gradient_distance(trial.theta, stage.current.theta, stage.current)
            if distance <= SAME_POINT * stage.lam:  # The step leads back to the solution at hand.
                return
        stage.trial = trial
        stage.done = False
        stage.value_to_beat = max(space.value(second_base, stage.lam), space.value(first_base, stage.lam))

    def _make_final(self, stage: PendingStage) -> None:
        point = stage.current
        assert point
        self.top = point
        self.pending.popleft()
        if self.problem.has_diverged(point.loss.value):
            self.diverged = True
            self.pending.clear()
            return
        objective = self.space.objective
        zero = objective.blocks.norms(point.theta) == 0
        final = Stage(
            lam=stage.lam,
            index=self.space.index,
            theta=point.theta,
            intercept=point.coefs[-1],
            deviance=2 * point.loss.value,
            omega=stage.omega,
            iterations=stage.steps,
            converged=stage.omega <= stage.tolerance,
            entry=objective.entry_lambdas(point.gradient)[zero].max(initial=0),
        )
        self.solved.append((final, point))


def _nearest_among(points: list[Evaluated], reach: Array) -> Nearest:
    """A function that finds which of these points is nearest to another."""
    places = np.array([point.coefs for point in points]) * reach

    def nearest(other: Trial | Evaluated) -> Evaluated:
        gaps = places - other.coefs * reach
        return points[int(np.einsum("ij,ij->i", gaps, gaps).argmin())]

    return nearest

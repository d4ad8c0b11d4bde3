"""The path loop: the grid, warm starts along it, and the reasons to stop; for all rows, and for a fold."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .. import penalties
from ..compiled import Array
from ..errors import DataError
from ..families.held_out import PathCoefficients
from ..parallel import progress_bar
from . import row_space
from .active_set import ActiveSetSolver, StageBatch
from .problem import Diverged, Problem, Stage
from .proximal import Proximal
from .rivals import CCCP, LLA, MultiStage, SparseNet
from .stages import Ending, Stages

SMALLEST_RATIO = 1e-8  # Steps towards λ = 0 stop at this share of the first λ.
GRID_ROUNDING = 1e-9  # This keeps rounding from adding a stage to a grid whose steps come out even.
DEFAULT_TOLERANCE = 1e-6  # The path ends where rounding would hide an ω of this share of λ, whatever `tol` is.
COEFFICIENT_ROUNDING = 3e-16  # A coefficient is held to about this share of its size.
EXACT_FIT = 1e-13  # A deviance below this share of the null deviance is rounding error.
NO_ENTRY = 1e-7  # A column whose correlation with the residuals is below this will never be worth adding.
NO_CHANGE = 1e-12  # A relative change in the deviance below this is rounding error.
NEGLIGIBLE_CHANGE = 1e-4  # A change in n·log(deviance) below this matters to no rule for choosing λ.
STRIDE = 0.03  # To see where a path ends, λ falls by this factor at a time,
ROUGH_TOLERANCE = 0.3  # each stage is solved to this share of λ,
ROUGH_STEPS = 1000  # and it is given this many iterations.
HUGE_COEFFICIENT = 1e12  # A penalty that ever becomes flat has done so by this multiple of λ.


class Unsound(DataError):
    """The fit at a given λ diverges."""


class Solver(Protocol):
    """What the path loop asks of a method."""

    lam0: float  # the λ at which the first block enters

    def restart(self, theta: Array) -> None:
        """Move to a solution found elsewhere."""

    def follow(self, lambdas: Sequence[float]) -> Iterator[Stage]:
        """A stage for each λ in turn, each started from the one before."""

    def solve(self, lam: float) -> Stage:
        """One more stage, to full precision."""


METHODS: dict[str, Callable[[Problem], Solver]] = {
    "path": ActiveSetSolver,
    "proximal": Proximal,
    "lla": LLA,
    "multistage": MultiStage,
    "cccp": CCCP,
    "sparsenet": SparseNet,
}


def start(problem: Problem, method: Callable[[Problem], Solver] | None = None) -> Solver:
    """A solver at the top of the path."""
    make_solver = method or (row_space.RowSpaceSolver if row_space.suits(problem) else METHODS[problem.model.method])
    try:
        return make_solver(problem)
    except Diverged:
        raise DataError(f"With the unpenalised terms alone, {problem.model.family.divergence}.") from None


def geometric(first: float, last: float, eta: float) -> list[float]:
    """first·ηᵗ for t = 0, 1, ..., while that is above `last`."""
    if first <= last:
        return []
    count = np.log(max(last / first, SMALLEST_RATIO)) / np.log(eta)
    return list((first * eta ** np.arange(np.ceil(count - GRID_ROUNDING))).tolist())


def bridged(lam0: float, grid: list[float], eta: float) -> list[float]:
    """A warm start needs small steps, so wide gaps in a grid get further stages, which are not reported."""
    lambdas = np.array(grid)
    above = np.minimum(np.append(lam0, lambdas[:-1]), lam0)
    steps = list(grid)
    for k in np.flatnonzero(lambdas < min(eta, 0.9) * (1 - GRID_ROUNDING) * above)[::-1].tolist():
        steps[k:k] = geometric(float(above[k]), grid[k], eta)[1:]
    return steps


class PathFollower:
    """A path that is solved only as far as it is asked for."""

    def __init__(
        self, problem: Problem, make_solver: Callable[[Problem], Solver], lambdas: Array | None = None
    ) -> None:
        self.problem = problem
        self.make_solver = make_solver
        self.solver = make_solver(problem)
        self.explicit = lambdas is not None
        lam0 = self.solver.lam0
        eta = problem.control.eta
        self.smallest_lambda = problem.noise / (DEFAULT_TOLERANCE * problem.gradient_per_lambda)
        if lambdas is None:
            self.grid = geometric(lam0, self.smallest_lambda, eta) or [lam0]
        else:
            self.grid = lambdas.tolist()
        self.stages: list[Stage] = []
        self.sizes: list[int] = []  # the number of nonzero columns at each stage, by which to judge how far to go
        self.ending: Ending | None = None
        reported = set(self.grid)
        all_stages = self.solver.follow(bridged(lam0, self.grid, eta))
        self._coming = (stage for stage in all_stages if stage.lam in reported)

    def advance(self, enough: Callable[["PathFollower"], bool]) -> "PathFollower":
        """Add stages until there are enough, or the path ends."""
        if self.ending or (self.stages and enough(self)):
            return self
        coming = iter(self._coming.__next__, None)  # The progress bar would close a generator that it was given.
        try:
            for stage in progress_bar(coming, "path"):
                if self._is_lost_in_rounding(stage):
                    self.ending = Ending.ROUNDING
                else:
                    self.ending = self._add(stage) or self._reason_to_stop()
                if self.ending or enough(self):
                    break
        except Diverged:
            self.ending = Ending.DIVERGED
        return self

    def down_to(self, target: float) -> "PathFollower":
        """Follow the default grid as any other fit would, then end exactly on the target."""
        above = geometric(self.solver.lam0, max(target, self.smallest_lambda), self.problem.control.eta)
        try:
            for stage in progress_bar(self.solver.follow(above), "path", len(above)):
                self.ending = self._add(stage)
                if self.ending:
                    return self
            self.ending = self._add(self.solver.solve(target)) or Ending.TARGET
        except Diverged:
            self.ending = Ending.DIVERGED
        return self

    @cached_property
    def least_deviance(self) -> float:
        """The deviance at the far end of the grid, from a few long and rough strides. It is zero if they fail."""
        rough = copy.copy(self.problem)
        rough.control = replace(rough.control, tol=ROUGH_TOLERANCE, max_iter=ROUGH_STEPS, trace=False)
        last = self.stages[-1]
        strides = [*geometric(last.lam, self.grid[-1], STRIDE)[1:], self.grid[-1]]
        try:
            solver = self.make_solver(rough)
            solver.restart(rough.dense(last))
            *_, end = solver.follow(strides)
        except (Diverged, DataError):  # The whole model may have no finite fit, or need more than max_memory.
            return 0.0
        return end.deviance if end.converged else 0.0

    def _is_lost_in_rounding(self, stage: Stage) -> bool:
        """Whether rounding, at this stage of the default grid, is too large to tell if it has converged."""
        problem = self.problem
        if self.explicit or not self.stages:
            return False
        if not stage.converged and stage.omega < 10 * problem.noise:  # This happens with very large counts.
            return True
        # Nearly collinear columns can get coefficients so large that their own rounding exceeds the tolerance.
        size = np.abs(stage.theta).dot(problem.units[stage.index])
        gradient = stage.lam * problem.gradient_per_lambda
        return bool(COEFFICIENT_ROUNDING * size * problem.unit > DEFAULT_TOLERANCE * gradient)

    def _add(self, stage: Stage) -> Ending | None:
        """Add the stage to the path, or else return the reason why the path ends before it."""
        size = self.problem.count_columns(stage.theta)
        max_terms = self.problem.control.max_terms
        if max_terms is not None and size > max_terms:
            return Ending.MAX_TERMS
        self.stages.append(stage)
        self.sizes.append(size - stage.negligible)
        return None

    def _reason_to_stop(self) -> Ending | None:
        """Why no stage after the last one is worth solving, if that is so."""
        problem = self.problem
        last = self.stages[-1]
        size = self.sizes[-1]
        if len(self.stages) == len(self.grid):
            if self.explicit:
                return Ending.GRID
            return Ending.ROUNDING if last.lam else Ending.FINISHED
        exact = last.deviance <= EXACT_FIT * 2 * problem.null.value
        full = problem.model.alpha == 1 and (problem.count - 1) * problem.model.width <= size < problem.live.sum()
        if full or (exact and size > problem.count / 2):
            return Ending.SATURATED
        if self.explicit or len(self.stages) < 2:
            return None
        if len(self.stages) >= 3 and not any(stage.converged for stage in self.stages[-3:]):
            return Ending.STALLED
        if exact or self._has_stopped_changing():
            return Ending.FINISHED
        return None

    def _has_stopped_changing(self) -> bool:
        """Whether no block is left to enter, and those in the model are no longer shrunk to any effect."""
        problem = self.problem
        before, last = self.stages[-2:]
        if last.entry > NO_ENTRY * np.sqrt(last.deviance) * problem.unit:
            return False
        if problem.model.is_ridge and last.lam > problem.model.curvature * problem.unit**2:
            return False  # The fit has hardly begun to move.
        # A flat penalty stops shrinking altogether. Any other is done once it moves the fit by nothing that counts.
        threshold = NO_CHANGE if self._penalty_turns_flat else NEGLIGIBLE_CHANGE / problem.count
        return abs(before.deviance - last.deviance) / last.deviance <= threshold

    @cached_property
    def _penalty_turns_flat(self) -> bool:
        model = self.problem.model
        return model.alpha == 1 and not penalties.slope(model.penalty, np.array(HUGE_COEFFICIENT), np.array(1.0))

    def result(self) -> Stages:
        return Stages.collect(self.problem, self.stages, self.ending or Ending.ENOUGH)


def solve_at(problem: Problem, solver: Solver, lam: float, above: float | None, theta: Array | None) -> Stages:
    """The path's solution at λ, continued from its solution θ at a λ `above`, or from its start."""
    if theta is not None:
        solver.restart(theta)
    first = solver.lam0 if above is None else above
    warm_starts = geometric(first, lam, problem.control.eta)[1:]
    try:
        list(solver.follow(warm_starts))
        return Stages.collect(problem, [solver.solve(lam)], Ending.TARGET)
    except Diverged:
        family = problem.model.family
        message = f"There is no finite fit at lam={lam:.4g}, because {family.divergence}.{family.firth_advice}"
        raise Unsound(message) from None


@dataclass(frozen=True)
class FoldPath:
    """The path without one fold, up to the first stage that diverges. It keeps only its coefficients."""

    fits: PathCoefficients
    converged: Array
    last_theta: Array  # on the columns of `fits`

    def __len__(self) -> int:
        return len(self.converged)

    @classmethod
    def collect(
        cls, problem: Problem, batches: Iterable[StageBatch], grid: Array, earlier: "FoldPath | None" = None
    ) -> "FoldPath":
        """From the stages of `batches` that are on the grid, placed after the `earlier` ones."""
        parts = [earlier.fits] if earlier else []
        converged = [earlier.converged if earlier else np.zeros(0, bool)]
        theta = earlier.theta(problem) if earlier else np.zeros(problem.dimension)
        reported = set(grid.tolist())
        with suppress(Diverged):
            for batch in batches:
                on_grid = np.array([lam in reported for lam in batch.lam.tolist()])
                coefs = problem.beta(batch.index, batch.thetas[on_grid])
                nonzero = coefs.any(axis=0)
                parts.append(PathCoefficients(batch.index[nonzero], coefs[:, nonzero], batch.intercept[on_grid]))
                converged.append(batch.converged[on_grid])
                theta[:] = 0
                theta[batch.index] = batch.thetas[-1]
        fits = _stacked(parts, len(theta))
        return cls(fits, np.concatenate(converged), theta[fits.index])

    def theta(self, problem: Problem) -> Array:
        theta = np.zeros(problem.dimension)
        theta[self.fits.index] = self.last_theta
        return theta


def _stacked(parts: list[PathCoefficients], p: int) -> PathCoefficients:
    used = np.zeros(p, bool)
    for part in parts:
        used[part.index] = True
    index = np.flatnonzero(used)
    intercept = np.concatenate([part.intercept for part in parts] or [np.zeros(0)])
    coefs = np.zeros((len(intercept), len(index)))
    row = 0
    for part in parts:
        coefs[row : row + len(part.coefs), index.searchsorted(part.index)] = part.coefs
        row += len(part.coefs)
    return PathCoefficients(index, coefs, intercept)


def follow_fold(problem: Problem, grid: Array, earlier: FoldPath | None) -> FoldPath:
    """`earlier` is this fold's path on the start of the grid, if it has been solved already."""
    solver = start(problem)
    eta = problem.control.eta
    batches: Iterator[StageBatch]
    if not isinstance(solver, ActiveSetSolver):  # The other methods hold more than θ, so they begin again.
        batches = map(StageBatch.of, solver.follow(bridged(solver.lam0, grid.tolist(), eta)))
        return FoldPath.collect(problem, batches, grid)
    above = solver.lam0
    if earlier:
        solver.restart(earlier.theta(problem))
        above = min(above, grid[len(earlier) - 1])
        grid = grid[len(earlier) :]
    return FoldPath.collect(problem, solver.batches(bridged(above, grid.tolist(), eta)), grid, earlier)

"""Points on a likelihood's path, and the translation between the workers' sums and the solver.

The workers see coefficients on the data's scale, with the intercept among them. The solver sees standardised
coefficients θ, with the intercept minimised out.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..inference.oracle import further_step
from ..solvers import newton
from ..solvers.objective import Objective
from ..solvers.problem import NEVER, Problem
from ..solvers.step import minimise_fully
from .expansions import Expansion

MAX_PASSES = 200  # A stage is given up after this many passes.
SUM_ROUNDING = 1e-13  # A sum over all partitions is known to within this share of its terms.
UNPENALISED_ONLY = NEVER  # At this λ no penalised column enters.
NEAR_ENTRY = 0.6  # A zero block takes part in a step if it would enter at this share of λ.
RUNAWAY_STEP = 0.3  # At a true minimum, a further Newton step moves the linear predictor by far less than this.

FIRST_RADIUS = 4.0  # At first, one column may move the linear predictor of any row by this much in a step.
MIN_RADIUS = 1e-12  # A step shorter than this is lost in rounding.
MODEL_PRECISION = 1e-5  # A Newton step seldom gains more digits than this, so the model need not be solved further.
MIN_DAMPING = 1e-14  # This share of the curvature keeps a singular Hessian positive definite.
MAX_DAMPING = 1e30  # If this multiple of the curvature does not shorten a step enough, nothing will.


class Trial(NamedTuple):
    """A point that waits for a pass to evaluate it."""

    theta: Array
    coefs: Array  # on the data's scale, with the intercept last


class Evaluated(NamedTuple):
    """A point that a pass has evaluated."""

    theta: Array
    coefs: Array
    gradient: Array  # in θ
    loss: Expansion


class NewtonIteration:
    """The progress of Newton's method at one λ, in the terms of `solvers/newton.py`, whose tests it shares.

    `curvature` is that of the intercept in the null model, which sets the size of the rounding in the workers' sums.
    """

    def __init__(self, space: "PointSpace", lam: float, curvature: float) -> None:
        problem = space.problem
        residual_rounding = SUM_ROUNDING * curvature * problem.eta_unit
        tolerance = problem.tolerance(lam) if lam < UNPENALISED_ONLY else 100 * problem.noise
        self.problem = problem
        self.lam = lam
        self.tolerance = max(tolerance, residual_rounding * space.intercept_unit)
        self.target = newton.MARGIN * self.tolerance
        self.max_steps = min(MAX_PASSES, problem.control.max_iter)
        self.patience = newton.patience(problem.objective)
        self.extra_rounding = residual_rounding * problem.eta_unit + SUM_ROUNDING * problem.null_deviance
        self.region = TrustRegion(problem.eta_unit)
        self.omega = np.inf  # at the last point that was accepted
        self.steps = 0
        self.omega_to_halve = np.inf
        self.last_halved = 0

    def accepts(self, trial_value: float, value: float) -> bool:
        """Whether a trial's objective is no worse, up to rounding, than the value that it must improve on."""
        return trial_value <= value + self.problem.rounding(value) + self.extra_rounding


class TrustRegion:
    """Limits steps to a radius, which grows after a success and shrinks after a failure.

    In memory a step is shortened only after it fails. Here a trial costs a pass, so it is limited before it is tried.
    The length of a step is the most by which any one coefficient moves the linear predictor.
    """

    def __init__(self, eta_unit: float) -> None:
        self.eta_unit = eta_unit
        self.radius = FIRST_RADIUS * eta_unit

    @property
    def collapsed(self) -> bool:
        return self.radius < MIN_RADIUS * self.eta_unit

    def reopen(self) -> None:
        """Forget past failures, because the iteration starts again from another point."""
        self.radius = max(self.radius, FIRST_RADIUS * self.eta_unit)

    def after_success(self, length: float) -> None:
        self.radius = max(self.radius, 3 * length)

    def after_failure(self, length: float) -> None:
        self.radius = min(self.radius, length) / 4


class PointSpace:
    """Makes, measures and steps between the points of one problem.

    A unit of each coefficient moves the linear predictor by about `reach` in the rows where it matters most.
    """

    def __init__(self, problem: Problem, reach: Array) -> None:
        self.problem = problem
        self.reach = reach
        self.index, self.objective = problem.objective.on(np.arange(len(problem.rank)))
        self.intercept_unit = problem.unit or 1.0  # This puts the intercept's gradient on the scale of the others.

    def trial(self, theta: Array, intercept: float) -> Trial:
        coefs = np.append(np.zeros(len(theta)), intercept)
        coefs[self.index] = self.problem.beta(self.index, theta)
        return Trial(theta, coefs)

    def evaluated(self, theta: Array, loss: Expansion) -> Evaluated:
        gradient = self.problem.standardised(self.index, loss.gradient[self.index])
        return Evaluated(theta, loss.coefs, gradient, loss)

    def theta(self, coefs: Array) -> Array:
        """The θ that has these coefficients."""
        problem = self.problem
        if problem.rotation is None:
            return np.where(problem.live, coefs[:-1] / np.where(problem.live, problem.scale, 1), 0.0)
        # With C the covariance within a group, T'CT is the identity, so T'C undoes T.
        block = self.objective.blocks.spread(np.arange(len(problem.rank)))
        within = np.where(block[:, None] == block, problem.loss.covariance(self.index, self.index), 0.0)
        return problem.standardised(self.index, within @ coefs[self.index])

    def value(self, point: Evaluated, lam: float) -> float:
        """The penalised objective."""
        return point.loss.value + self.objective.value(point.theta, lam)

    def omega(self, point: Evaluated, lam: float) -> float:
        """The distance from stationarity. It includes the intercept, which a pass cannot put at its best."""
        _, slopes = self.objective.assess(point.theta, point.gradient, lam)
        intercept = abs(point.loss.gradient[-1]) * self.intercept_unit
        return float(max(slopes, intercept))

    def step_length(self, start: Evaluated, end: Evaluated) -> float:
        """The most by which any one coefficient moves the linear predictor between two points."""
        return float(np.abs((end.coefs - start.coefs) * self.reach).max())

    def gradient_distance(self, first: Array, second: Array, near: Evaluated) -> float:
        """The distance between two θ, as the largest change that it makes in the gradient near a point."""
        index = self.index
        change = self.problem.beta(index, first - second)
        spread = near.loss.spread[index]
        moved = np.flatnonzero(change)
        gradient_change = ((change * spread)[moved] @ near.loss.correlation[index[moved]])[index] * spread
        return float(np.abs(self.problem.standardised(index, gradient_change)).max(initial=0))

    def step(self, iteration: NewtonIteration, base: Evaluated, start: Array) -> Trial:
        """Take a Newton step from `start`, on the expansion of the loss at `base`."""
        problem = self.problem
        blocks = self.objective.blocks
        loss = base.loss
        gradient = problem.standardised(self.index, loss.profiled_gradient(self.index))
        nonzero = blocks.norms(np.abs(start) + np.abs(base.theta)) > 0
        level = self.objective.around(self.index, base.theta, iteration.lam).level
        near_entry = blocks.norms(gradient) > NEAR_ENTRY * iteration.lam * level
        at, inside = self.objective.on(np.flatnonzero((nonzero | near_entry) & (problem.rank > 0)))
        index = self.index[at]
        theta = np.zeros(len(start))
        theta[at] = self._damped_step(iteration, base, at, inside, gradient[at], start[at])

        # The intercept takes its own Newton step, and makes up for the change in the other coefficients.
        radius = iteration.region.radius
        own_step = np.clip(-loss.gradient[-1] / loss.curvature, -radius, radius)
        change = problem.beta(index, theta[at] - base.theta[at])
        return self.trial(theta, base.coefs[-1] + own_step - loss.center[index] @ change)

    def _damped_step(
        self, iteration: NewtonIteration, base: Evaluated, at: Array, objective: Objective, slope: Array, start: Array
    ) -> Array:
        """Go downhill in the coordinates `at`, with enough damping to end within the radius of `base`."""
        problem = self.problem
        radius = iteration.region.radius
        index = self.index[at]
        units = self.reach[index]
        hessian = base.loss.hessian(index)
        curvature = base.loss.curvature
        # A trial is costly, so the model is solved far beyond the present ω.
        gradient_scale = min(iteration.omega, iteration.lam, problem.unit * curvature * problem.eta_unit)
        precision = max(iteration.target / 10, MODEL_PRECISION * gradient_scale)
        damping = MIN_DAMPING * curvature
        while True:
            gram = problem.standardised_block(index, index, hessian + np.diag(damping * units**2))
            gradient = slope + gram @ (start - base.theta[at])
            theta = minimise_fully(gram, start, gradient, objective, iteration.lam, precision)
            change = problem.beta(index, theta - base.theta[at])
            length = np.abs(change * units).max(initial=0)
            if length <= radius or not damping < MAX_DAMPING * (curvature + 1):
                return theta
            # Raise the curvature along the step by a little more than the factor by which the step is too long.
            along_step = change @ hessian @ change / np.sum((change * units) ** 2)
            wanted = (along_step + damping) * 1.2 * length / radius
            damping = max(2 * damping, wanted - along_step)

    def separating_columns(self, point: Evaluated, lam: float) -> Array:
        """Unshrunk columns that a Newton step would still move far, as their curvature is as tiny as their gradient."""
        objective = self.objective
        theta = point.theta
        loss = point.loss
        unshrunk = objective.blocks.spread(objective.slope(theta, lam) + lam * objective.ridge <= 0)
        index = self.index[unshrunk & (theta != 0) & ~objective.binds(theta) & ~objective.at_bounds(theta)]
        step = further_step(self.problem.loss, index, loss.hessian(index), loss.profiled_gradient(index))
        moves = np.abs(step * self.reach[index])
        far = moves > max(RUNAWAY_STEP, 0.1 * moves.max(initial=0))
        return np.asarray(np.sort(index[far]))

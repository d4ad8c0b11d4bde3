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
from ..solvers.problem import Problem
from ..solvers.step import minimise_fully
from .expansions import Expansion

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

    `extra_rounding` is any error in the objective beyond what the problem's own loss declares.
    """

    def __init__(
        self, problem: Problem, lam: float, tolerance: float, max_steps: int, extra_rounding: float = 0.0
    ) -> None:
        self.problem = problem
        self.lam = lam
        self.tolerance = tolerance
        self.target = newton.MARGIN * tolerance
        self.max_steps = max_steps
        self.patience = newton.patience(problem.objective)
        self.extra_rounding = extra_rounding
        self.omega = np.inf  # at the last point that was accepted
        self.steps = 0
        self.omega_to_halve = np.inf
        self.last_halved = 0

    def accepts(self, trial_value: float, value: float) -> bool:
        """Whether a trial's objective is no worse, up to rounding, than the value that it must improve on."""
        return trial_value <= value + self.problem.rounding(value) + self.extra_rounding


class QuadraticExpansion(NamedTuple):
    """A quadratic model of the loss on some columns."""

    index: Array  # type: ignore[assignment]  # the columns
    theta: Array  # the centre of the model
    gradient: Array  # in θ
    hessian: Array  # in β
    units: Array  # the most by which a unit of each β moves the linear predictor
    curvature: float  # the mean second derivative of the loss in the linear predictor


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

    def step(self, iteration: NewtonIteration, model: QuadraticExpansion, objective: Objective, start: Array) -> Array:
        """Go downhill on the model from `start`, with enough damping to end within the radius of the model's centre."""
        problem = iteration.problem
        index = model.index
        # A trial is costly, so the model is solved far beyond the present ω.
        gradient_scale = min(iteration.omega, iteration.lam, problem.unit * model.curvature * self.eta_unit)
        precision = max(iteration.target / 10, MODEL_PRECISION * gradient_scale)
        damping = MIN_DAMPING * model.curvature
        while True:
            damped = model.hessian + np.diag(damping * model.units**2)
            gram = problem.standardised_block(index, index, damped)
            gradient = model.gradient + gram @ (start - model.theta)
            theta = minimise_fully(gram, start, gradient, objective, iteration.lam, precision)
            change = problem.beta(index, theta - model.theta)
            length = np.abs(change * model.units).max(initial=0)
            if length <= self.radius or not damping < MAX_DAMPING * (model.curvature + 1):
                return theta
            # Raise the curvature along the step by a little more than the factor by which the step is too long.
            along_step = change @ model.hessian @ change / np.sum((change * model.units) ** 2)
            wanted = (along_step + damping) * 1.2 * length / self.radius
            damping = max(2 * damping, wanted - along_step)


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

    def step(self, iteration: NewtonIteration, region: TrustRegion, base: Evaluated, start: Array) -> Trial:
        """Take a Newton step from `start`, on the expansion of the loss at `base`."""
        problem = self.problem
        blocks = self.objective.blocks
        loss = base.loss
        gradient = problem.standardised(self.index, loss.profiled_gradient(self.index))
        nonzero = blocks.norms(np.abs(start) + np.abs(base.theta)) > 0
        near_entry = blocks.norms(gradient) > NEAR_ENTRY * iteration.lam * self.objective.level
        at, inside = self.objective.on(np.flatnonzero((nonzero | near_entry) & (problem.rank > 0)))
        index = self.index[at]
        model = QuadraticExpansion(
            index=index,
            theta=base.theta[at],
            gradient=gradient[at],
            hessian=loss.hessian(index),
            units=self.reach[index],
            curvature=loss.curvature,
        )
        theta = np.zeros(len(start))
        theta[at] = region.step(iteration, model, inside, start[at])

        # The intercept takes its own Newton step, and makes up for the change in the other coefficients.
        own_step = np.clip(-loss.gradient[-1] / loss.curvature, -region.radius, region.radius)
        change = problem.beta(index, theta[at] - model.theta)
        return self.trial(theta, base.coefs[-1] + own_step - loss.center[index] @ change)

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

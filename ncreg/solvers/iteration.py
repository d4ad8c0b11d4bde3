"""Stages solved on a working set, with the rows at hand.

A quadratic loss with a built-in penalty goes straight to the quadratic solver. Anything else takes the steps of
`newton.py`, which this file supplies with routines and work space.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import Array, EntryPoint, Routine, entry_point
from ..losses.base import LossBatch
from ..parallel import checkpoint
from ..penalties import Lasso
from . import newton, quadratic
from .evaluation import evaluator
from .newton import MARGIN, QuadraticModel, Results, Routines
from .objective import Objective
from .problem import Diverged, Iterate
from .quadratic import MAX_WORK, make_plan
from .step import minimise
from .working_set import WorkingSet

MAX_DEGREE = 3  # The next stage is predicted by a polynomial of at most this degree.
NONCONVEX_DEGREE = 1  # A bolder guess could carry a nonconvex path over to another branch.


class Solutions(NamedTuple):
    """Stages that are solved on the working set, but not yet checked against the other columns."""

    thetas: Array
    iterations: Array
    traces: Sequence[Sequence[Iterate]]  # empty unless they were asked for
    next_diverges: bool
    # Newton's method has evaluated a likelihood at each solution already:
    losses: LossBatch | None = None  # with the gradient on the working set
    residuals: Array | None = None  # the derivatives in the linear predictor


def solve_stages(work: WorkingSet, objective: Objective, lambdas: Array, theta: Array, max_size: int) -> Solutions:
    """Go from θ to a stationary point at each λ in turn. Both θ and `objective` are on the working set.

    This stops once more than `max_size` columns are nonzero, since the set is then likely to be outgrown. It raises
    Diverged only if the first stage diverges.
    """
    if work.problem.loss.quadratic and objective.arrays:
        solutions = _quadratic_stages(work, objective, lambdas, theta, max_size)
    else:
        solutions = _NewtonRun(work, objective, lambdas, theta, max_size).solve()
    if not len(solutions.thetas):
        raise Diverged
    return solutions


def solve_unpenalised(work: WorkingSet, objective: Objective, theta: Array) -> Array:
    """The stationary point at λ = 0 on the working set, from θ."""
    return np.asarray(solve_stages(work, objective, np.zeros(1), theta, len(theta)).thetas[0])


def _quadratic_stages(work: WorkingSet, objective: Objective, lambdas: Array, theta: Array, max_size: int) -> Solutions:
    """The quadratic model is the loss itself, so one call of its solver can do many stages."""
    assert objective.arrays
    problem = work.problem
    control = problem.control
    whole_plan = make_plan(lambdas, MARGIN * problem.tolerances(lambdas))
    loss, gradient, *_ = problem.evaluate(work.index, theta)
    gradient = gradient.copy()
    theta = theta.copy()
    thetas = np.empty((len(lambdas), len(theta)))
    traces: list[list[Iterate]] = [[] for _ in lambdas] if control.trace else []
    solved = 0
    diverges = False
    while solved < len(lambdas) and not diverges:
        checkpoint()
        plan = whole_plan[solved:]
        max_work = MAX_WORK
        if control.trace:  # A stage's first call takes no step, so as to record the start. Each later call takes one.
            max_work = 0.0 if traces[solved] else -1.0
        done = work.quadratic.descend(
            theta,
            gradient,
            objective.arrays,
            plan,
            thetas[solved:],
            max_iter=control.max_iter,
            max_fall=loss - problem.floor,
            max_size=max_size,
            max_work=max_work,
        )
        if control.trace:
            value = loss - plan[0].fall + objective.value(theta, plan[0].lam)
            traces[solved].append(Iterate(value, plan[0].omega, np.nan, work.index, theta.copy()))
        solved += done
        if done and np.count_nonzero(thetas[solved - 1]) > max_size:
            break
        next_is_begun = solved < len(lambdas) and not math.isnan(plan[done].omega)
        loss -= plan[done if next_is_begun else done - 1].fall
        diverges = not loss > problem.floor
    return Solutions(thetas[:solved], whole_plan["iterations"][:solved], traces[:solved], diverges)


class _NewtonRun:
    """One call of `newton.follow`, with the routines that it calls back for the penalty and the trace."""

    def __init__(self, work: WorkingSet, objective: Objective, lambdas: Array, theta: Array, max_size: int) -> None:
        self.work = work
        self.objective = objective
        self.plan = make_plan(lambdas, MARGIN * work.problem.tolerances(lambdas))
        self.states = _new_state(work, objective, max_size)
        self.state = self.states[0]
        self.loss = evaluator(work, theta, self.states)
        self.traces: list[list[Iterate]] = []
        penalty = objective.arrays or objective.tangent(theta, 0.0).arrays  # The tangent serves only to count blocks.
        assert penalty
        centre, gradient, diagonal = np.empty((3, len(theta)))
        past_steps, past_minima = np.empty((2, newton.DEPTH + 1, len(theta)))
        self.model = QuadraticModel(
            theta=centre,
            gram=work.quadratic.gram,
            units=work.units,
            gradient=gradient,
            minimum=np.empty((1, len(theta))),
            diagonal=diagonal,
            past_steps=past_steps,
            past_minima=past_minima,
            plan=make_plan(0.0, 0.0),
            penalty=tuple(penalty),
            solver=work.quadratic.state,
        )

    def solve(self) -> Solutions:
        checkpoint()
        work = self.work
        trial = self.loss.trial
        rows = len(self.plan) + 1
        thetas, gradients = np.empty((2, rows, len(trial.theta)))
        residuals = np.empty((rows, 0 if work.is_complete else len(trial.residual)))
        results = Results(thetas, gradients, np.empty(rows), np.empty((rows, len(trial.intercept))), residuals)
        routines = (*self.loss.routines(), *map(Routine, (self._observe, checkpoint, self._minimise, self._measure)))
        handles = Routines._make([*(routine.handle for routine in routines), *self._entry_points()])
        fields = tuple(map(tuple, (handles, trial, results, self.model)))
        solved, diverges = newton.follow(self.plan, self.states, fields)

        work.lost_steps = float(self.state["lost_steps"])
        work.hessian_point = self.loss.hessian_point
        done = slice(1, solved + 1)
        solutions = Solutions(thetas[done], self.plan["iterations"][:solved], self.traces[:solved], diverges)
        if work.problem.loss.quadratic:
            return solutions
        intercepts = results.intercepts[done].reshape(solved, *np.shape(work.problem.null.intercept))
        losses = LossBatch(2 * results.losses[done], intercepts, gradients[done])
        return solutions._replace(losses=losses, residuals=residuals[done])

    def _entry_points(self) -> tuple[EntryPoint, EntryPoint]:
        """Each kernel is shown arguments of the types that the loop will give it."""
        model = self.model
        point = (model.theta, model.gradient)
        limits = (0, 0.0, 0, 0.0)
        problem = (model.gram, *point, *model.penalty, 0.0, model.plan, model.minimum)
        descend = entry_point(quadratic.descend, *problem, *limits, *model.solver)
        return descend, entry_point(quadratic.measure, *point, 0.0, *model.penalty)

    def _observe(self) -> None:
        state = self.state
        if state.steps == 0:
            self.traces.append([])
        self.traces[-1].append(Iterate(state.objective, state.omega, np.nan, self.work.index, self.model.theta.copy()))

    def _minimise(self) -> None:
        model = self.model
        stage = model.plan[0]
        # The quadratic's solver may have moved away already, and taken the gradient with it.
        gradient = model.gradient + model.gram @ (model.theta - self.loss.trial.theta)
        limits = (stage.lam, stage.tol, self.state.max_fall)
        model.minimum[0] = minimise(self.work.quadratic, model.theta, gradient, self.objective, *limits)

    def _measure(self) -> None:
        trial = self.loss.trial
        state = self.state
        state.trial_penalty, state.trial_omega = self.objective.assess(trial.theta, trial.gradient, state.lam)


def _new_state(work: WorkingSet, objective: Objective, max_size: int) -> Array:
    problem = work.problem
    is_exact = problem.loss.quadratic
    state = np.zeros(1, newton.STATE)
    state["piecewise"] = objective.arrays is not None
    state["is_traced"] = problem.control.trace
    state["radius"] = objective.radius
    state["null_value"] = problem.null.value
    state["rounding"] = problem.loss.rounding
    state["floor"] = problem.floor
    state["unit"] = problem.unit / problem.eta_unit
    state["longest"] = np.inf if is_exact else newton.LONGEST
    state["hessian_cost"] = np.inf if is_exact else work.hessian_cost
    state["step_work"] = work.step_work
    state["max_steps"] = problem.control.max_iter
    state["patience"] = newton.patience(objective)
    state["max_degree"] = MAX_DEGREE if isinstance(objective.penalty, Lasso) else NONCONVEX_DEGREE
    state["max_size"] = max_size
    state["max_cost"] = work.steps_between_checks
    state["lost_steps"] = work.lost_steps
    return state

"""Newton's method for a run of stages, in one kernel.

On a small problem a step takes microseconds, and returning to Python for each would cost many times that. This loop
serves the usual case: a dense design, a built-in penalty without groups, and a loss that has kernels. It accepts a step
and stops as `iteration.py` does, with step lengths of its own, and hands back any stage that proves hard.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..compiled import Array, EntryPoint, caller, entry_point, helper, kernel
from ..data import dense
from ..losses import softmax
from ..losses.base import LossBatch
from ..losses.likelihood import Compiled, DesignLoss
from ..parallel import checkpoint
from ..penalties import Lasso
from . import acceleration, newton, quadratic
from .objective import NEAR_BALL, Objective
from .problem import VALUE_ROUNDING
from .quadratic import ANY_SIZE, MAX_WORK, make_plan
from .solutions import Solutions
from .working_set import WorkingSet

HARD_STAGE = 100  # A stage that has taken this many steps is handed back.
MODEL_GAIN = 1000.0  # A step seldom divides ω by more than this, so the quadratic model is solved no further.
DIGITS = 2.5  # With a new Hessian, a step gains about this many digits of ω.
MAX_DEGREE = 3  # The next stage is foreseen by a polynomial of at most this degree.
NONCONVEX_DEGREE = 1  # A bolder guess could carry a nonconvex path over to another branch.
SHORTEST = 0.05  # No smaller share of a step is tried.
PRODUCTS = 16  # The Hessian is computed this many rows at a time.
SOLVED, DIVERGED, HANDED_BACK = range(3)

_call = caller(types.none)
_call_for_int = caller(types.int64)
_call_for_bool = caller(types.boolean)
_call_for_pair = caller(types.UniTuple(types.float64, 2))
_call_measure = caller(
    types.Tuple([types.float64, types.float64, types.int64, types.int64, types.float64, types.float64])
)


Arrays = tuple[Array, ...]
Model = tuple[Array, Array, Arrays]  # the quadratic's matrix, a plan of one stage, and its solver's state
LossData = tuple[object, ...]
Fields = tuple[Any, ...]  # numba is slow to find the type of a NamedTuple, so several are passed as plain tuples.


class Kernels(NamedTuple):
    """The entry points of the kernels that the loop calls."""

    evaluate: EntryPoint
    multiply: EntryPoint
    add_columns: EntryPoint
    inner_products: EntryPoint
    add_products: EntryPoint
    descend: EntryPoint
    measure: EntryPoint
    extrapolate: EntryPoint
    within_reach: EntryPoint


class Design(NamedTuple):
    values: Array
    index: Array  # type: ignore[assignment]  # the design's columns that are in the working set
    scale: Array  # which turns θ into β
    offset: Array


class Position(NamedTuple):
    """A point, and the loss there."""

    theta: Array
    gradient: Array
    eta: Array  # of one row
    residual: Array
    work: Array  # what the loss keeps for its Hessian


class Scratch(NamedTuple):
    units: Array  # as in `WorkingSet`
    beta: Array  # of one row
    places: Array
    target: Array  # of one row
    model_gradient: Array
    products: Array
    steps: Array  # for Anderson's acceleration
    targets: Array


class Results(NamedTuple):
    """Row k + 1 holds stage k, and row 0 holds the start."""

    thetas: Array
    gradients: Array
    values: Array
    intercepts: Array
    residuals: Array  # no rows if they are not wanted
    hessian_eta: Array  # the linear predictor at which the Hessian was last computed


class ClassSpace(NamedTuple):
    """What a loss of several classes needs besides. Others pass None, so numba compiles none of its uses."""

    beta: Array  # a row for each contrast
    eta: Array  # the same
    by_row: Array  # for the Hessian
    by_column: Array
    intercepts: Array  # in place of those of `Results`

    @classmethod
    def of(cls, width: int, n: int, columns: int, rows: int) -> "ClassSpace":
        by_row, by_column = softmax.hessian_space(width, n, columns)
        return cls(np.empty((width, columns)), np.empty((width, n)), by_row, by_column, np.empty((rows, width + 1)))


class Limits(NamedTuple):
    max_steps: float
    max_size: float
    max_degree: float
    steps_between_checks: float
    hessian_cost: float  # in steps
    step_work: float  # in multiplications
    floor: float
    null_value: float
    rounding: float
    unit: float
    radius: float


def can_solve(work: WorkingSet, objective: Objective) -> bool:
    problem = work.problem
    loss = problem.loss
    if not (isinstance(loss, DesignLoss) and isinstance(loss.X, dense.Dense) and loss.compiled):
        return False
    small = loss.X.n * len(work.index) ** 2 < 2 * MAX_WORK  # A larger Hessian gains from threads.
    return small and objective.arrays is not None and problem.rotation is None and not problem.control.trace


def solve_stages(
    work: WorkingSet, objective: Objective, lambdas: Array, theta: Array, max_size: int
) -> tuple[Solutions, Array, int]:
    """The stages that were solved; and for a stage that is handed back, its θ so far and the steps that it has had."""
    checkpoint()
    problem = work.problem
    loss = problem.loss
    assert isinstance(loss, DesignLoss) and isinstance(loss.X, dense.Dense) and objective.arrays
    likelihood = loss.compiled
    assert likelihood
    n = loss.X.n
    m = len(theta)
    width = problem.model.width
    rows = len(lambdas) + 1
    classes = ClassSpace.of(width, n, m // width, rows) if problem.model.shape.labels else None
    design = Design(loss.X.values, work.index[::width] // width, problem.scale[work.index], loss.offset)
    here, trial = (
        Position(theta.copy(), np.zeros(m), eta, np.zeros(width * n), np.empty(likelihood.work_shape))
        for eta in np.empty((2, 1, width * n))
    )
    steps, targets = np.empty((2, acceleration.DEPTH + 1, m))
    scratch = Scratch(
        units=work.units,
        beta=np.empty((1, m)),
        places=np.empty(m, np.int64),
        target=np.empty((1, m)),
        model_gradient=np.empty(m),
        products=np.empty((min(PRODUCTS, m), n)),
        steps=steps,
        targets=targets,
    )
    thetas, gradients = np.empty((2, rows, m))
    residuals = np.empty((0 if work.is_complete else rows, width * n))
    results = Results(thetas, gradients, np.empty(rows), np.empty(rows), residuals, np.full(width * n, np.nan))
    plan = make_plan(lambdas, newton.MARGIN * problem.tolerances(lambdas))
    limits = Limits(
        max_steps=float(min(HARD_STAGE, problem.control.max_iter)),
        max_size=float(max_size),
        max_degree=float(MAX_DEGREE if isinstance(objective.penalty, Lasso) else NONCONVEX_DEGREE),
        steps_between_checks=float(work.steps_between_checks),
        hessian_cost=work.hessian_cost,
        step_work=float(n * (m + 50) + m * m),
        floor=float(problem.floor),
        null_value=float(problem.null.value),
        rounding=float(loss.rounding),
        unit=float(problem.unit / problem.eta_unit),
        radius=float(objective.radius),
    )
    penalty = tuple(objective.arrays)
    model = (work.quadratic.gram, make_plan(0.0, 0.0), work.quadratic.state)
    kernels = _entry_points(likelihood, design, here, penalty, model, classes)
    fields = tuple(map(tuple, (kernels, design, here, trial, scratch, results, limits)))
    solved, ending, work.lost_steps = _follow(likelihood.data, classes, penalty, model, plan, work.lost_steps, fields)

    if not np.isnan(results.hessian_eta[0]):
        work.hessian_point = work.hessian_point._replace(eta=results.hessian_eta)
    done = slice(1, solved + 1)
    losses = LossBatch(2 * results.values[done], (classes or results).intercepts[done], gradients[done])
    iterations = plan["iterations"]
    solutions = Solutions(thetas[done], iterations[:solved], [], ending == DIVERGED, losses, residuals[done])
    return solutions, thetas[min(solved + 1, rows - 1)], int(iterations[min(solved, rows - 2)])


def _entry_points(
    likelihood: Compiled, design: Design, here: Position, penalty: Arrays, model: Model, classes: ClassSpace | None
) -> Kernels:
    """Each kernel is shown arguments of the types that `_follow` will give it."""
    gram, plan, state = model
    vector = here.theta
    matrix = here.eta
    index = design.index
    add_products = entry_point(dense.add_products, matrix, index, matrix, 0, 0, 0, 0, matrix)
    multiplied = (matrix, index, add_products, matrix, matrix, matrix) if classes else (vector, vector)
    return Kernels(
        evaluate=entry_point(likelihood.evaluate, likelihood.data, vector, 0.0, vector, matrix),
        multiply=entry_point(likelihood.multiply, likelihood.data, matrix, *multiplied),
        add_columns=entry_point(dense.add_columns, matrix, index, matrix, matrix, 0, 0, index),
        inner_products=entry_point(dense.inner_products, matrix, index, vector, vector),
        add_products=add_products,
        descend=entry_point(
            quadratic.descend, gram, vector, vector, *penalty, 0.0, plan, matrix, 0, 0.0, 0, 0.0, *state
        ),
        measure=entry_point(quadratic.measure, vector, vector, 0.0, *penalty),
        extrapolate=entry_point(acceleration.extrapolate, vector, vector, matrix, matrix, 0, vector),
        within_reach=entry_point(newton.within_reach, vector, vector, vector, 0.0),
    )


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _evaluate(
    kernels: Kernels,
    data: LossData,
    classes: ClassSpace | None,
    design: Design,
    scratch: Scratch,
    at: Position,
    guess: float,
) -> tuple[float, float]:
    """Fill in the position from its θ. Return the loss and the intercept, of which `guess` is a guess."""
    if classes is not None:
        return _evaluate_classes(kernels, data, classes, design, scratch, at), 0.0
    for j in range(len(at.theta)):
        scratch.beta[0, j] = at.theta[j] * design.scale[j]
    _copy(design.offset, at.eta[0])
    _call(kernels.add_columns, (design.values, design.index, scratch.beta, at.eta, 0, len(at.residual), scratch.places))
    value, intercept = _call_for_pair(kernels.evaluate, (data, at.eta[0], guess, at.residual, at.work))
    _call(kernels.inner_products, (design.values, design.index, at.residual, at.gradient))
    for j in range(len(at.theta)):
        at.gradient[j] *= design.scale[j]
    return max(value, 0.0), intercept


@helper
def _evaluate_classes(
    kernels: Kernels, data: LossData, classes: ClassSpace, design: Design, scratch: Scratch, at: Position
) -> float:
    """The same for a loss of several classes, which puts its intercepts into the linear predictor."""
    width, n = classes.eta.shape
    for c in range(width):
        _copy(design.offset[c * n : (c + 1) * n], classes.eta[c])
        for j in range(len(design.index)):
            classes.beta[c, j] = at.theta[j * width + c] * design.scale[j * width + c]
    _call(kernels.add_columns, (design.values, design.index, classes.beta, classes.eta, 0, n, scratch.places))
    for c in range(width):
        _copy(classes.eta[c], at.eta[0][c * n :])
    value, _ = _call_for_pair(kernels.evaluate, (data, at.eta[0], 0.0, at.residual, at.work))
    for c in range(width):
        _call(kernels.inner_products, (design.values, design.index, at.residual[c * n : (c + 1) * n], classes.beta[c]))
        for j in range(len(design.index)):
            at.gradient[j * width + c] = classes.beta[c, j] * design.scale[j * width + c]
    return float(max(value, 0.0))


@helper
def _compute_hessian(
    kernels: Kernels,
    data: LossData,
    classes: ClassSpace | None,
    design: Design,
    products: Array,
    work: Array,
    gram: Array,
) -> None:
    m = len(gram)
    if classes is not None:
        columns = (design.values, design.index, kernels.add_products)
        _call(kernels.multiply, (data, work, *columns, classes.by_row, classes.by_column, gram))
    else:
        for first in range(0, m, PRODUCTS):
            count = min(PRODUCTS, m - first)
            for k in range(count):
                _call(kernels.multiply, (data, work, design.values[design.index[first + k]], products[k]))
                for j in range(m):
                    gram[first + k, j] = 0.0
            _call(kernels.add_products, (design.values, design.index, products[:count], 0, 0, m, first, gram[first:]))
    for a in range(m):
        for b in range(a + 1):
            gram[a, b] *= design.scale[a] * design.scale[b]
            gram[b, a] = gram[a, b]


@helper
def _foresee(results: Results, plan: Array, stage: int, degree: int, gram: Array, gradient: Array) -> None:
    """Add to the gradient the error that the quadratic model is about to make, extrapolated from the last stages."""
    for back in range(1, degree + 1):
        weight = 1.0  # of this earlier stage, in Lagrange's polynomial through the last `degree` + 1
        for other in range(degree + 1):
            if other != back:
                known = plan[stage - 1 - other].lam
                weight *= (plan[stage].lam - known) / (plan[stage - 1 - back].lam - known)
        for a in range(len(gram)):
            gradient[a] += weight * (results.gradients[stage - back, a] - results.gradients[stage, a])
            moved = weight * (results.thetas[stage - back, a] - results.thetas[stage, a])
            if moved != 0:
                for b in range(len(gram)):
                    gradient[b] -= moved * gram[a, b]


@helper
def _minimise_model(
    kernels: Kernels, penalty: Arrays, model: Model, scratch: Scratch, theta: Array, damping: float, max_fall: float
) -> None:
    """Put in `scratch.target` the minimum of the quadratic model, by the model's plan. `theta` is overwritten."""
    gram, plan, state = model
    _, _, _, _, histories, _, _ = state
    damped = len(gram) if damping else 0
    diagonal = scratch.beta[0]
    for j in range(damped):
        diagonal[j] = gram[j, j]
        gram[j, j] += damping * scratch.units[j] ** 2
        histories[0].factored = 0
    plan[0].iterations = 0
    problem = (gram, theta, scratch.model_gradient, *penalty, 0.0, plan, scratch.target)
    stops = (1000 + 10 * len(gram), max_fall, ANY_SIZE, MAX_WORK)
    _call_for_int(kernels.descend, problem + stops + state)
    for j in range(damped):
        gram[j, j] = diagonal[j]
        histories[0].factored = 0


@kernel
def _follow(
    data: LossData,
    classes: ClassSpace | None,
    penalty: Arrays,
    model: Model,
    plan: Array,
    lost_steps: float,
    fields: Fields,
) -> tuple[int, int, float]:
    """Return how many stages are solved, why no more are, and the steps that the old Hessian has lost so far.

    Most of the loop is written in place, since each further helper adds to the time to compile.
    """
    kernels = Kernels(*fields[0])
    design = Design(*fields[1])
    here = Position(*fields[2])
    trial = Position(*fields[3])
    scratch = Scratch(*fields[4])
    results = Results(*fields[5])
    limits = Limits(*fields[6])
    gram, model_plan, state = model
    _, _, _, _, histories, _, _ = state
    target = scratch.target[0]

    loss, intercept = _evaluate(kernels, data, classes, design, scratch, here, 0.0)
    total_steps = 0.0
    smooth = 0  # the number of stages in a row from which the next can be foreseen
    for k in range(len(plan)):
        stage = plan[k]
        measured = _call_measure(kernels.measure, (here.theta, here.gradient, stage.lam, *penalty))
        omega_nonzero, omega_zero, _, size, paid, _ = measured
        omega = max(omega_nonzero, omega_zero)
        value = loss + paid
        damping = 0.0
        remembered = 0  # the steps that Anderson's acceleration has to go on
        degree = min(smooth - 1, int(limits.max_degree))  # It is positive only for a first step that is foreseen.
        while omega > stage.tol:
            if stage.iterations >= limits.max_steps or total_steps * limits.step_work > 10 * MAX_WORK:
                _copy(here.theta, results.thetas[k + 1])
                return k, HANDED_BACK, lost_steps
            stage.iterations += 1
            total_steps += 1

            # Renew the Hessian if the old one has cost more than that does.
            if lost_steps > limits.hessian_cost:
                _compute_hessian(kernels, data, classes, design, scratch.products, here.work, gram)
                for i in range(len(here.residual)):
                    results.hessian_eta[i] = here.eta[0, i] + intercept
                total_steps += limits.hessian_cost
                histories[0].factored = 0
                lost_steps = 0.0
                remembered = 0

            # Find the target of the step.
            _copy(here.theta, trial.theta)
            _copy(here.gradient, scratch.model_gradient)
            if degree > 0:
                _foresee(results, plan, k, degree, gram, scratch.model_gradient)
            model_plan[0].lam = stage.lam
            model_plan[0].tol = max(stage.tol / 2, omega / MODEL_GAIN)
            max_fall = 4 * (abs(value) + limits.null_value)
            _minimise_model(kernels, penalty, model, scratch, trial.theta, damping * omega / limits.unit, max_fall)
            if damping or degree > 0:
                remembered = 0
            else:
                past = (scratch.steps, scratch.targets, remembered)
                remembered = _call_for_int(kernels.extrapolate, (here.theta, target, *past, trial.theta))

            # Try the accelerated step if there is one, then the whole step, then shorter ones.
            accepted = False
            share = 1.0
            while share > SHORTEST and not accepted:
                if remembered <= 1:
                    for j in range(len(target)):
                        trial.theta[j] = target[j] + (1 - share) * (here.theta[j] - target[j])
                if _call_for_bool(kernels.within_reach, (here.theta, trial.theta, scratch.units, np.inf)):
                    new_loss, new_intercept = _evaluate(kernels, data, classes, design, scratch, trial, intercept)
                    measured = _call_measure(kernels.measure, (trial.theta, trial.gradient, stage.lam, *penalty))
                    omega_nonzero, omega_zero, _, new_size, paid, theta_square = measured
                    if theta_square > NEAR_BALL * limits.radius**2:
                        _copy(here.theta, results.thetas[k + 1])
                        return k, HANDED_BACK, lost_steps
                    rounding = VALUE_ROUNDING * (abs(value) + limits.null_value) + limits.rounding
                    accepted = new_loss + paid <= value + rounding
                if not accepted:
                    lost_steps += 1
                    if degree > 0:  # A foreseen step need not lead downhill, so a shorter one is not tried.
                        break
                    if remembered <= 1:
                        share /= 3
                    remembered = 0

            # Move there, or else make the next step more careful.
            if accepted:
                if new_loss <= limits.floor:
                    return k, DIVERGED, lost_steps
                new_omega = max(omega_nonzero, omega_zero)
                if new_omega > stage.tol and degree <= 0:
                    digits_gained = np.log10(omega / new_omega)
                    lost_steps += min(max(1 - digits_gained / DIGITS, 0.0), 1.0)
                here, trial = trial, here
                loss = new_loss
                intercept = new_intercept
                value = loss + paid
                omega = new_omega
                size = new_size
                damping = damping / 4 if damping > newton.NEGLIGIBLE_DAMPING else 0.0
            elif degree <= 0:
                if not damping:  # The old Hessian may be to blame.
                    lost_steps = np.inf
                damping = max(4 * damping, 1 / newton.REACH)
            degree = 0

        _copy(here.theta, results.thetas[k + 1])
        _copy(here.gradient, results.gradients[k + 1])
        if len(results.residuals):
            _copy(here.residual, results.residuals[k + 1])
        results.values[k + 1] = loss
        results.intercepts[k + 1] = intercept
        if classes is not None:
            _copy(here.work[-1][: len(classes.eta) + 1], classes.intercepts[k + 1])
        smooth = smooth + 1 if stage.iterations < newton.SMOOTH_STEPS else 1
        if size > limits.max_size or total_steps > min(limits.steps_between_checks, MAX_WORK / limits.step_work):
            return k + 1, SOLVED, lost_steps
    return len(plan), SOLVED, lost_steps

"""Newton's method for a run of stages. Every loss that is not least squares with a built-in penalty is solved here.

A step minimises the penalty plus a quadratic model of the loss, and then searches along the line to that minimum.

- The model's Hessian costs as much as many steps. So it is kept until slow steps have cost more than a new one would.
- Two extrapolations make up for its age. A stage's first step is a predictor, which corrects the model by the errors
  that it made at the last few stages. Later steps use Anderson's acceleration.
- Where the outcomes are nearly separable, some directions have no curvature, and a full step along them is wild. So
  after a failure a multiple of ω is added to the diagonal, as Levenberg and Marquardt do. This damping then fades.

On a small problem a step takes microseconds, so the loop is compiled. It knows the loss only through `Routines`, which
may be kernels or Python, and so it takes the same steps however the loss and the design are held.

In the shapes below, m counts the coordinates of the working set, and K the stages.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..compiled import Array, EntryPoint, Handle, caller, helper, kernel, run, shared
from .objective import NEAR_BALL, Objective
from .problem import VALUE_ROUNDING
from .quadratic import ANY_SIZE, MAX_WORK, dot

MARGIN = 0.5  # A stage aims at this share of its tolerance, so that a check with other rounding agrees.
PATIENCE = 200  # A stage is given up after this many steps in a row that fail to halve ω.
HARD_STAGE = 100  # A stage that takes this many steps ends the run, since the path may well end there.
SMOOTH_STEPS = 8  # Where a stage takes fewer steps than this, the path is smooth enough to extrapolate.
MODEL_GAIN = 1000.0  # A step seldom divides ω by more than this, so the quadratic model is solved no further.
DIGITS = 2.5  # With a new Hessian, a step gains about this many digits of ω.
LONGEST = 3.0  # A step from zero may move the linear predictor by this many standard deviations through one column.
SHORTEST = 0.05  # No smaller share of a step is tried.
NEGLIGIBLE_DAMPING = 1e-4  # Less damping than this is dropped, so that the Cholesky factor can be reused.
BALL_ROUNDING = 1e-12  # A point that was scaled onto the ball can lie outside it by this share.
BLUR = 1e-11  # A large offset can put an error of this share in the objective.
IDLE = 0.99  # A step that leaves more than this share of ω has done nothing for it.
DEPTH = 5  # Anderson's acceleration uses at most this many past steps, and then starts afresh.
TINY = 1e-300  # This keeps a step of length zero from dividing by zero.

# This record holds the numbers of a run. The caller sets those of the first two groups.
STATE_FIELDS = [
    ("piecewise", bool),  # whether the kernels know the penalty
    ("is_traced", bool),
    ("radius", float),  # of the ball
    ("null_value", float),  # the loss of the null model
    ("rounding", float),  # the error in the loss, beyond its last digits
    ("floor", float),  # the loss at which a fit has diverged
    ("unit", float),  # of ω, as a curvature
    ("longest", float),  # `LONGEST`, unless the model is exact
    ("hessian_cost", float),  # in steps
    ("step_work", float),  # in multiplications
    # Limits:
    ("max_steps", np.int64),  # of one stage
    ("patience", float),
    ("max_degree", np.int64),  # of the predictor's polynomial
    ("max_size", np.int64),  # The run ends with a stage that has more nonzero coordinates,
    ("max_cost", float),  # or that takes its cost beyond this many steps.
    # The run so far:
    ("cost", float),  # in steps
    ("lost_steps", float),  # an estimate of the steps that a new Hessian would have saved
    ("smooth", np.int64),  # the number of stages in a row from which the next can be predicted
    # The stage, at the last point that was accepted:
    ("lam", float),
    ("target", float),  # the ω at which it is solved
    ("steps", np.int64),
    ("objective", float),
    ("omega", float),
    ("omega_to_halve", float),
    ("last_halved", np.int64),  # the step at which ω last halved
    ("damping", float),
    ("degree", np.int64),  # of the predictor; it is positive only in a first step
    ("remembered", np.int64),  # the steps that Anderson's acceleration has to go on
    ("max_fall", float),  # The model is not believed once it has fallen this far.
    # The trial:
    ("trial_loss", float),
    ("trial_penalty", float),
    ("trial_omega", float),
    ("trial_size", np.int64),
    ("trial_is_accepted", bool),
]
STATE = np.dtype((np.record, STATE_FIELDS))

_descend = caller(types.int64)
_measure = caller(types.Tuple([types.float64, types.float64, types.int64, types.int64, types.float64, types.float64]))


class Routines(NamedTuple):
    """What the loop calls. All but the last two take no arguments, and work on the arrays and the record of the run."""

    evaluate: Handle  # fills in the trial's loss, gradient, intercept and residual from its θ
    compute_hessian: Handle  # at the trial, into the model's matrix
    observe: Handle  # is shown each point that is accepted
    checkpoint: Handle  # lets Ctrl-C be heard
    minimise_in_python: Handle  # These two serve a penalty that is not piecewise, and points near the ball.
    measure_in_python: Handle
    descend: EntryPoint  # These two are the kernels of `quadratic.py`.
    measure: EntryPoint


class Trial(NamedTuple):
    """The last point at which the loss was evaluated."""

    theta: Array  # (m,)
    gradient: Array  # (m,)
    intercept: Array  # (intercepts,)
    residual: Array  # (rows,) the derivative of the loss in each linear predictor


class Results(NamedTuple):
    """Row 0 holds the start, and row k + 1 the last point that was accepted at stage k."""

    thetas: Array  # (K + 1, m)
    gradients: Array  # (K + 1, m)
    losses: Array  # (K + 1,)
    intercepts: Array  # (K + 1, intercepts)
    residuals: Array  # (K + 1, rows), or (K + 1, 0) if they are not wanted


class QuadraticModel(NamedTuple):
    """Of the loss, about the last point that was accepted."""

    theta: Array  # (m,) that point
    gram: Array  # (m, m) the Hessian
    units: Array  # (m,) the standard deviations by which a unit of each coordinate moves the linear predictor
    gradient: Array  # (m,)
    minimum: Array  # (1, m)
    diagonal: Array  # (m,) of the Hessian, kept while that is damped
    past_steps: Array  # (DEPTH + 1, m) for Anderson's acceleration
    past_minima: Array  # (DEPTH + 1, m)
    plan: Array  # of one stage, for the quadratic's solver
    penalty: tuple[Array, ...]  # the fields of `PenaltyArrays`
    solver: tuple[Array, ...]  # `Quadratic.state`


@kernel
def follow(plan: Array, states: Array, fields: tuple[Any, ...]) -> tuple[int, bool]:
    """Solve the plan's stages from the trial's θ. Return how many are solved, and whether the next one diverges.

    numba is slow to find the type of a NamedTuple, so `fields` holds the four above as plain tuples.
    """
    state = states[0]
    routines = Routines(*fields[0])
    trial = Trial(*fields[1])
    results = Results(*fields[2])
    model = QuadraticModel(*fields[3])
    run(routines.evaluate)
    for k in range(len(plan)):
        _begin_stage(state, plan[k])
        _measure_trial(state, routines, trial, model.penalty)
        _move_to_trial(state, routines, trial, model.theta, results.gradients[k + 1])
        while not is_finished(state):
            state.steps += 1
            state.cost += 1
            if state.lost_steps > state.hessian_cost:
                _renew_hessian(state, routines, trial, model.theta, model.solver)
            _predict_gradient(plan, k, state.degree, results, model.gram, model.gradient)
            _minimise_model(state, routines, model, trial.theta)
            _search_line(state, routines, trial, model)
            _learn_from_step(state)
            if state.trial_is_accepted:
                if state.trial_loss <= state.floor:
                    return k, True
                _move_to_trial(state, routines, trial, model.theta, results.gradients[k + 1])
        _return_to(state, routines, trial, model.theta)
        _end_stage(state, trial, results, k + 1)
        plan[k].iterations = state.steps
        if state.trial_size > state.max_size or state.cost > state.max_cost or state.steps >= HARD_STAGE:
            return k + 1, False
    return len(plan), False


# The progress of a stage. A Dask frame's stages, in `distributed/`, keep to the first three of these rules as well.


def patience(objective: Objective) -> float:
    """A user's penalty is minimised by tangents, whose progress can be slow but is sure."""
    return PATIENCE if objective.arrays else np.inf


@shared
def is_finished(state: Any) -> bool:
    """Whether the stage has converged, or should be given up."""
    has_stalled = state.steps - state.last_halved >= state.patience
    return bool(not state.omega > state.target or state.steps >= state.max_steps or has_stalled)


@shared
def record_omega(state: Any, omega: float) -> None:
    state.omega = omega
    if omega < state.omega_to_halve / 2:
        state.omega_to_halve = omega
        state.last_halved = state.steps


@helper
def _begin_stage(state: np.record, stage: np.record) -> None:
    state.lam = stage.lam
    state.target = stage.tol
    state.steps = 0
    state.omega_to_halve = np.inf
    state.damping = 0.0
    state.remembered = 0
    state.degree = min(state.smooth - 1, state.max_degree)


@helper
def _end_stage(state: np.record, trial: Trial, results: Results, row: int) -> None:
    copy(trial.theta, results.thetas[row])
    results.losses[row] = state.trial_loss
    copy(trial.intercept, results.intercepts[row])
    copy(trial.residual, results.residuals[row])
    state.smooth = state.smooth + 1 if state.steps < SMOOTH_STEPS else 1


@helper
def _measure_trial(state: np.record, routines: Routines, trial: Trial, penalty: tuple[Array, ...]) -> None:
    """Find the trial's penalty, its ω and its number of nonzero coordinates."""
    measured = _measure(routines.measure, (trial.theta, trial.gradient, state.lam, *penalty))
    omega_nonzero, omega_zero, _, state.trial_size, state.trial_penalty, square = measured
    state.trial_omega = max(omega_nonzero, omega_zero)
    if not state.piecewise or square > NEAR_BALL * state.radius**2:
        run(routines.measure_in_python)


@helper
def _move_to_trial(state: np.record, routines: Routines, trial: Trial, theta: Array, gradient: Array) -> None:
    copy(trial.theta, theta)
    copy(trial.gradient, gradient)
    state.objective = state.trial_loss + state.trial_penalty
    state.trial_is_accepted = True
    record_omega(state, state.trial_omega)
    if state.is_traced:
        run(routines.observe)


@helper
def _return_to(state: np.record, routines: Routines, trial: Trial, theta: Array) -> None:
    """Make the trial the last point that was accepted, θ, since the routines know of no other."""
    if not state.trial_is_accepted:
        copy(theta, trial.theta)
        run(routines.evaluate)


# The parts of a step, in order.


@helper
def _renew_hessian(state: np.record, routines: Routines, trial: Trial, theta: Array, solver: tuple[Array, ...]) -> None:
    _return_to(state, routines, trial, theta)
    run(routines.compute_hessian)
    _discard_factor(solver)
    state.cost += state.hessian_cost
    state.lost_steps = 0.0
    state.remembered = 0


@helper
def _predict_gradient(plan: Array, k: int, degree: int, results: Results, gram: Array, gradient: Array) -> None:
    """The gradient at stage k, plus the error that the model is about to make, extrapolated from the last stages."""
    copy(results.gradients[k + 1], gradient)
    for back in range(1, degree + 1):
        weight = 1.0  # of this earlier stage, in Lagrange's polynomial through the last `degree` + 1
        for other in range(degree + 1):
            if other != back:
                known = plan[k - 1 - other].lam
                weight *= (plan[k].lam - known) / (plan[k - 1 - back].lam - known)
        for a in range(len(gram)):
            gradient[a] += weight * (results.gradients[k - back, a] - results.gradients[k, a])
            moved = weight * (results.thetas[k - back, a] - results.thetas[k, a])
            if moved != 0:
                for b in range(len(gram)):
                    gradient[b] -= moved * gram[a, b]


@helper
def _minimise_model(state: np.record, routines: Routines, model: QuadraticModel, moving: Array) -> None:
    """Go downhill on the damped model plus the penalty, to `model.minimum`. The solver moves `moving` as it goes."""
    gram = model.gram
    damped = len(gram) if state.damping else 0
    for j in range(damped):
        model.diagonal[j] = gram[j, j]
        gram[j, j] += state.damping * state.omega / state.unit * model.units[j] ** 2
        _discard_factor(model.solver)

    stage = model.plan[0]
    stage.lam = state.lam
    stage.tol = max(state.target / 2, state.omega / MODEL_GAIN)
    stage.iterations = 0
    state.max_fall = 4 * (abs(state.objective) + state.null_value)
    copy(model.theta, moving)
    problem = (gram, moving, model.gradient, *model.penalty, 0.0, model.plan, model.minimum)
    limits = (1000 + 10 * len(gram), state.max_fall, ANY_SIZE, MAX_WORK)
    while state.piecewise and not _descend(routines.descend, problem + limits + model.solver):
        if not stage.fall < state.max_fall:
            break
        run(routines.checkpoint)
    # A wild step that leaves the ball is damped first, as any other is.
    if not state.piecewise or (_leaves_ball(state, moving) and _is_short(state, model.theta, moving, model.units)):
        run(routines.minimise_in_python)

    for j in range(damped):
        gram[j, j] = model.diagonal[j]
        _discard_factor(model.solver)


@helper
def _search_line(state: np.record, routines: Routines, trial: Trial, model: QuadraticModel) -> None:
    """Try the accelerated step if there is one, then the whole step, then shorter ones."""
    theta = model.theta
    minimum = model.minimum[0]
    if state.damping or state.degree > 0:
        state.remembered = 0
    else:
        past = (model.past_steps, model.past_minima, state.remembered)
        state.remembered = _accelerate(theta, minimum, *past, trial.theta)
    state.trial_is_accepted = False
    share = 1.0
    while share > SHORTEST:
        is_accelerated = state.remembered > 1
        if not is_accelerated:
            for j in range(len(theta)):
                trial.theta[j] = minimum[j] + (1 - share) * (theta[j] - minimum[j])
            share /= 3
        if _is_short(state, theta, trial.theta, model.units) and not _leaves_ball(state, trial.theta):
            if state.cost * state.step_work > MAX_WORK:
                run(routines.checkpoint)
            run(routines.evaluate)
            _measure_trial(state, routines, trial, model.penalty)
            if _is_better(state):
                state.trial_is_accepted = True
                return
        state.lost_steps += 1
        state.remembered = 0
        if state.degree > 0:  # A predicted step need not lead downhill, so a shorter one is not tried.
            return


@helper
def _learn_from_step(state: np.record) -> None:
    """Judge the Hessian by the step's gain, and damp the next step less after a success and more after a failure."""
    if state.degree > 0:  # A predicted step says little about either.
        state.degree = 0
    elif state.trial_is_accepted and not _is_stuck(state):
        if state.trial_omega > state.target:
            digits_gained = np.log10(state.omega / state.trial_omega)
            state.lost_steps += min(max(1 - digits_gained / DIGITS, 0.0), 1.0)
        state.damping = state.damping / 4 if state.damping > NEGLIGIBLE_DAMPING else 0.0
    else:
        if not state.damping:  # The old Hessian may be to blame.
            state.lost_steps = np.inf
        state.damping = max(4 * state.damping, 1 / LONGEST)


@helper
def _is_stuck(state: np.record) -> bool:
    """Whether steps have long gained nothing, as when a direction with no curvature defeats the quadratic's solver."""
    gain = state.objective - state.trial_loss - state.trial_penalty
    is_idle = gain <= VALUE_ROUNDING * state.null_value and state.trial_omega > IDLE * state.omega
    return bool(is_idle and state.steps - state.last_halved > SMOOTH_STEPS)


@helper
def _is_better(state: np.record) -> bool:
    """Whether the trial is no worse, up to rounding. Where the data themselves blur the objective, ω decides."""
    share = BLUR if state.trial_omega < state.omega / 2 else VALUE_ROUNDING
    rounding = share * (abs(state.objective) + state.null_value) + state.rounding
    return bool(state.trial_loss + state.trial_penalty <= state.objective + rounding)


@helper
def _is_short(state: np.record, theta: Array, trial: Array, units: Array) -> bool:
    """Whether the step to a trial is short enough to try. Larger coefficients may take longer steps."""
    largest = 0.0
    step = 0.0
    for j in range(len(theta)):
        largest = max(largest, abs(theta[j]) * units[j])
        step = max(step, abs(trial[j] - theta[j]) * units[j])
    return bool(step <= state.longest + largest / 2)


@helper
def _leaves_ball(state: np.record, theta: Array) -> bool:
    return bool(not dot(theta, theta) <= state.radius**2 * (1 + BALL_ROUNDING))


@helper
def _accelerate(theta: Array, minimum: Array, steps: Array, minima: Array, count: int, out: Array) -> int:
    """Anderson's extrapolation of the map from θ to the model's minimum, which is smooth while no sign changes.

    Put it in `out`, and return the number of steps that are now remembered. Row 0 of `steps` and of `minima` holds the
    last step and its end. The later rows hold differences between successive ones, combined so that the rows of
    `steps` are orthonormal.
    """
    m = len(theta)
    if count > DEPTH or not _signs_agree(theta, minimum):
        count = 0
    if count > 0:  # Add the newest differences, by the method of Gram and Schmidt.
        for j in range(m):
            steps[count, j] = minimum[j] - theta[j] - steps[0, j]
            minima[count, j] = minimum[j] - minima[0, j]
        for k in range(1, count + 1):
            overlap = dot(steps[count], steps[k])
            # The last round takes from the row a multiple of itself, which leaves it with length one.
            times = overlap if k < count else 1 - 1 / np.sqrt(overlap + TINY)
            for j in range(m):
                steps[count, j] -= times * steps[k, j]
                minima[count, j] -= times * minima[k, j]

    for j in range(m):
        steps[0, j] = minimum[j] - theta[j]
        minima[0, j] = minimum[j]
        out[j] = minimum[j]
    for k in range(1, count + 1):  # Regress the step on the differences, and correct its end to match.
        overlap = dot(steps[0], steps[k])
        for j in range(m):
            out[j] -= overlap * minima[k, j]
    return count + 1 if _signs_agree(out, minimum) else 0


@helper
def _signs_agree(x: Array, y: Array) -> bool:
    changes = 0
    for j in range(len(x)):
        changes += np.sign(x[j]) != np.sign(y[j])
    return changes == 0


@helper
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@helper
def _discard_factor(solver: tuple[Array, ...]) -> None:
    _, _, _, _, histories, _, _ = solver
    histories[0].factored = 0

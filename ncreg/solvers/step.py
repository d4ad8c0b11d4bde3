"""The step of a Newton iteration: the minimum of a quadratic model of the loss, plus the penalty."""

import functools

import numpy as np

from ..compiled import Array
from ..parallel import checkpoint
from .objective import Objective
from .quadratic import Quadratic, make_plan

NO_LIMIT = 1e100  # A model that falls this far has no minimum, and would soon overflow.
MAX_TANGENTS = 20  # Each tangent gains less than the one before, and the next Newton step carries on in any case.
MULTIPLIER_RANGE = 32  # A multiplier this far below its bound, on the log scale, is lost in rounding.
MULTIPLIER_TOLERANCE = 1e-12  # This error in the log of the multiplier leaves θ on the ball to within rounding.
TINY = 1e-300  # This keeps a logarithm finite.


def minimise(
    quadratic: Quadratic,
    theta: Array,
    gradient: Array,
    objective: Objective,
    lam: float,
    tol: float,
    max_fall: float = NO_LIMIT,
) -> Array:
    """The next θ under a quadratic model of the loss, which is not believed once it has fallen by `max_fall`.

    A user's penalty is replaced by its tangent at θ, since the kernels know only piecewise quadratic penalties.
    """
    solvable = objective if objective.arrays else objective.tangent(theta, lam)
    new = _descend(quadratic, theta, gradient, solvable, lam, tol, max_fall)
    if objective.radius < np.inf and new @ new > objective.radius**2:
        return _minimise_on_ball(quadratic, theta, gradient, objective.tangent(theta, lam), lam, tol / 100, max_fall)
    return new


def minimise_fully(gram: Array, theta: Array, gradient: Array, objective: Objective, lam: float, tol: float) -> Array:
    """Like `minimise`, but go on from tangent to tangent. That pays when the loss is costly to evaluate."""
    if not len(theta):
        return theta
    quadratic = Quadratic(gram)
    for _ in range(MAX_TANGENTS):
        new = minimise(quadratic, theta, gradient, objective, lam, tol)
        gradient = gradient + gram @ (new - theta)
        theta = new
        needed_no_tangent = objective.arrays and not objective.binds(theta)
        if needed_no_tangent or objective.assess(theta, gradient, lam)[1] <= tol:
            break
    return theta


def _descend(
    quadratic: Quadratic,
    theta: Array,
    gradient: Array,
    objective: Objective,
    lam: float,
    tol: float,
    max_fall: float,
    multiplier: float = 0.0,
) -> Array:
    """Minimise without regard to the ball, but with a further ridge penalty of size `multiplier`."""
    assert objective.arrays
    new = theta.copy()
    gradient = gradient.copy()
    plan = make_plan(lam, tol)
    max_iter = 1000 + 10 * len(theta)
    while True:
        done = quadratic.descend(
            new, gradient, objective.arrays, plan, new[None], max_iter=max_iter, max_fall=max_fall, mu=multiplier
        )
        if done or not plan["fall"][0] < max_fall:
            return new
        checkpoint()


def _minimise_on_ball(
    quadratic: Quadratic, theta: Array, gradient: Array, tangent: Objective, lam: float, tol: float, max_fall: float
) -> Array:
    """Search for the Lagrange multiplier that puts the minimum on the surface of the ball.

    The penalty must be a tangent. It is then convex, so the solution moves continuously with the multiplier.
    """
    from scipy.optimize import brentq

    radius = tangent.radius

    def solve(log_multiplier: float) -> Array:
        return _descend(quadratic, theta, gradient, tangent, lam, tol, max_fall, np.exp(log_multiplier))

    @functools.cache  # A second solve can differ in rounding, and the root search needs the same signs at its ends.
    def excess(log_multiplier: float) -> float:
        return float(np.linalg.norm(solve(log_multiplier)) - radius)

    gradient_at_zero = gradient - quadratic.gram @ theta
    high = np.log(2 * np.linalg.norm(gradient_at_zero) / radius + TINY)  # This surely pulls θ inside the ball.
    low = high - MULTIPLIER_RANGE
    binds = excess(low) > 0 > excess(high)
    root = brentq(excess, low, high, xtol=MULTIPLIER_TOLERANCE, disp=False) if binds else low
    new = solve(root)
    norm = np.linalg.norm(new)
    if binds or norm > radius:
        return np.asarray(new * (radius / norm))
    return new

"""The one penalised quadratic that every family reduces to, and its solver.

The problem is to minimise

    ½ θ'Gθ - c'θ + Σ_b [ p(‖θ_b‖; λ·level_b) + (λ·ridge_b + μ)·‖θ_b‖² / 2 ]

where b runs over blocks of adjacent coordinates. The caller gives the gradient Gθ - c in place of c, and both it and θ
are changed in place. Throughout, t is the norm of a block, and ω is the distance from stationarity.

Coordinate descent brings blocks into the model. Newton steps on the nonzero blocks, each on its present piece of the
penalty, finish the work. Their Cholesky factor is kept from step to step and from stage to stage. It grows by a row for
each coordinate that enters, and takes a rank-one change when a coordinate leaves or moves to another piece. Every move
lowers the objective, and no coordinate jumps over a local maximum of it.

A block of one coordinate may have bounds. At a bound it is held, as a block at zero is: it takes no part in Newton's
steps until its gradient draws it back inside.

A ridge penalty changes the whole diagonal at each λ, and the curvature of a group's norm changes at every step. The old
factor is then kept for a while as the preconditioner of conjugate gradients, a few steps of which cost far less than a
new factor. The penalty's Hessian in a block is written as shift·I - radial·radial', where `radial` lies along θ.
That vector is zero except in a group that is being shrunk, whose norm curves only in the directions across θ.

The kernels cannot allocate, so they are handed their work space.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..compiled import Array, brief, helper, kernel

MAX_WORK = 3e8  # The kernel returns to Python, where Ctrl-C is heard, after about this many multiplications.
ANY_SIZE = 1 << 62
LOOP_OVERHEAD = 50  # Starting a loop over the coordinates costs about as much as this many multiplications.
JITTER = 1e-15  # This share of the diagonal, for each row of the factor, lets duplicated columns factorise.
MAX_GROWTH = 1e6  # If a rank-one change scales a pivot by more than this, a new row is more accurate.
PAST_KNOT = 1 + 1e-9  # A step to a knot goes just beyond it, so that rounding cannot leave it on the old piece.
AT_ZERO = 1e-12  # A block that a step shrinks to this share of its size has reached zero.
AT_BOUND = 1e-12  # A block that is this near to its bound, in relative terms, has reached it.
PENALTY_ROUNDING = 1e-14  # A rise in the objective by this share of the penalty is rounding error.
MAX_DRIFT = 5.0  # A row's ridge may change by this factor, and the row still be a good preconditioner.
FEWEST_DRIFTING = 24  # A factor with fewer rows than this is quicker to make anew.
LARGE_MODEL = 250  # Beyond this size, following every change of piece in the factor costs more than sweeps do.
MOST_CHANGES = 4  # So a large factor is dropped once more rows than this are out of date.
GROUP_DISCOUNT = 6.0  # Sweeps over groups gain little, since they only bound each group's curvature.
FURTHEST = 4.0  # Sweeps are carried on by at most this multiple of the way that they came.
MAX_BACKTRACKS = 12  # After so many shorter steps, a Newton direction is given up for coordinate descent.

# These are the columns of `Piecewise.pieces`. From t = KNOT·λ on, p(t) = LINEAR·λ·t - CONCAVITY·t²/2 + CONSTANT·λ².
KNOT, LINEAR, CONCAVITY, CONSTANT = range(4)
NO_BOUNDS = np.zeros((0, 2))

# numba compiles a helper once more for each literal value that it is passed. These hide that a value is literal.
_plain_int = cast(Callable[[int], int], np.intp)
_plain_bool = cast(Callable[[bool], bool], np.bool_)


class PenaltyArrays(NamedTuple):
    """A piecewise quadratic penalty, in the form that the kernels take."""

    start: Array  # where each block begins, and where the last one ends
    level: Array  # the multiple of λ at which each block is penalised
    ridge: Array  # the multiple of λ that is each block's ridge penalty
    pieces: Array  # one row for each piece of the penalty
    bounds: Array = NO_BOUNDS  # how far each block may go below zero, and how far above


# A plan is an array of these records, one for each stage to solve. The solver fills in all but the first two fields.
PLAN_FIELDS = [
    ("lam", float),
    ("tol", float),
    ("iterations", np.int64),
    ("omega", float),  # NaN until the stage is begun
    ("fall", float),  # how far the quadratic has fallen since the start of the call
]
PLAN = np.dtype((np.record, PLAN_FIELDS))

# This record is what the solver remembers between calls, apart from the factor itself.
HISTORY_FIELDS = [
    ("factored", np.int64),  # the number of valid rows in the factor
    ("updates", np.int64),  # the number of rank-one changes since the factor was new
    ("refinements", np.int64),  # the number of steps of conjugate gradients since then
    ("sweeps", np.int64),  # the number of sweeps of coordinate descent since the last Newton step
    ("swept", np.int64),  # the number of sweeps in this stage
    ("earlier", np.int64),  # the earlier point from which to go on in a straight line, or -1 if there is none
    ("last_omega", float),  # ω before the last sweep, or zero if the last move was not a sweep
    ("newton_failed", bool),  # whether the last Newton step failed to lower the objective
    ("concave", bool),  # whether it followed a direction of negative curvature
]
HISTORY = np.dtype((np.record, HISTORY_FIELDS))


def make_plan(lambdas: ArrayLike, tolerances: ArrayLike) -> Array:
    plan = np.zeros(np.size(lambdas), PLAN)
    plan["lam"] = lambdas
    plan["tol"] = tolerances
    plan["omega"] = np.nan
    return plan


class Factor(NamedTuple):
    """The Cholesky factor of the objective's Hessian on the nonzero coordinates."""

    lower: Array  # the triangle, packed row after row, with its diagonal inverted
    order: Array  # the coordinate of each row
    shift: Array  # what the penalty added to each row's diagonal
    radial: Array  # each row's entry in its block's vector, at that time


class Coordinates(NamedTuple):
    """What a Newton step needs to know about each coordinate at the present θ."""

    block: Array
    placed: Array  # whether it needs no new row in the factor, because it has one or is held where it is
    shift: Array  # what the penalty adds to its diagonal; NaN if it is held
    radial: Array
    norm: Array  # of its block
    slope: Array  # the derivative of the whole objective


class Scratch(NamedTuple):
    """Work space, whose contents mean nothing between calls."""

    level: Array  # of each block, at the present λ
    ridge: Array  # of each block, at the present λ
    first_theta: Array  # at the start of the call
    first_gradient: Array
    direction: Array  # of a Newton step
    gradient_change: Array  # G times the direction
    trial: Array
    refinement: Array  # three rows, for conjugate gradients
    earlier_thetas: Array  # before each of the last two sweeps
    earlier_gradients: Array


class Quadratic:
    """A matrix G, with the factor and the work space that its solver keeps between calls."""

    def __init__(self, gram: Array) -> None:
        self._allocate(gram)

    def _allocate(self, gram: Array) -> None:
        size = len(gram)
        self.gram = gram
        self.factor = Factor(np.empty(size * (size + 1) // 2), np.zeros(size, np.int64), *np.zeros((2, size)))
        self.history = np.zeros(1, HISTORY)
        # Each array that a kernel is passed adds to the cost of the call. So `Coordinates` and `Scratch` travel as
        # the rows of two arrays, which the kernel names.
        integers = np.zeros((2, size), np.int64)
        floats = np.zeros((18, size))
        self.state = (*self.factor, self.history, integers, floats)

    def revise(self, gram: Array, kept: Array) -> None:
        """Change to a matrix that begins with the coordinates marked in `kept`.

        The rows of the factor still hold, up to the first whose coordinate is dropped.
        """
        old = self.factor
        history = self.history[0]
        order = old.order[: history["factored"]]
        rows = len(order) if kept[order].all() else int(kept[order].argmin())
        entries = rows * (rows + 1) // 2
        new_position = kept.cumsum() - 1

        self._allocate(gram)
        self.factor.lower[:entries] = old.lower[:entries]
        self.factor.shift[:rows] = old.shift[:rows]
        self.factor.radial[:rows] = old.radial[:rows]
        self.factor.order[:rows] = new_position[order[:rows]]
        self.history["factored"] = rows
        self.history["updates"] = history["updates"]
        self.history["refinements"] = history["refinements"]

    def descend(
        self,
        theta: Array,
        gradient: Array,
        penalty: PenaltyArrays,
        plan: Array,
        out: Array,
        *,
        max_iter: int,
        max_fall: float,
        max_size: int = ANY_SIZE,
        mu: float = 0.0,
        max_work: float = MAX_WORK,
    ) -> int:
        """Solve the plan's stages in turn, put each θ in a row of `out`, and return how many are done.

        A stage is done when ω is within its tolerance, or after `max_iter` iterations. The call returns early once
        the quadratic has fallen by `max_fall`, a stage has more than `max_size` nonzero coordinates, or the work
        exceeds `max_work`. Another call then goes on exactly where this one stopped.
        """
        # numba is slow to find the type of a NamedTuple, so their fields are passed one by one.
        limits = (max_iter, max_fall, max_size, max_work)
        return descend(self.gram, theta, gradient, *penalty, mu, plan, out, *limits, *self.state)


# Arithmetic on vectors. A block nearly always has one coordinate, and for so short a loop `while` is faster than `for`.


@helper
def _block_dot(x: Array, y: Array, low: int, high: int) -> float:
    total = x[low] * y[low]
    j = low + 1
    while j < high:
        total += x[j] * y[j]
        j += 1
    return float(total)


@helper
def _block_norm(x: Array, low: int, high: int) -> float:
    if high - low == 1:
        return abs(float(x[low]))
    return float(np.sqrt(_block_dot(x, x, low, high)))


@helper
def _bound(bounds: Array, b: int, side: float) -> float:
    """The largest norm that block b may have where its sign is that of `side`."""
    return float(bounds[b, np.intp(side > 0)]) if len(bounds) else np.inf


@helper
def _add_multiple(target: Array, row: Array, times: float) -> None:
    for i in range(len(row)):
        target[i] += times * row[i]


@helper
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


# The penalty, and coordinate descent.


@helper
def _piece_at(t: float, level: float, pieces: Array) -> int:
    """The piece of the penalty that t lies on, which is the number of knots that it has passed."""
    k = 0
    for later in range(1, len(pieces)):
        k += t >= pieces[later, KNOT] * level
    return k


@brief
def measure(
    theta: Array, gradient: Array, lam: float, start: Array, level: Array, ridge: Array, pieces: Array, bounds: Array
) -> tuple[float, float, int, int, float, float]:
    """Measure how far θ is from stationary. The last five arguments are the fields of `PenaltyArrays`.

    The results are ω among the nonzero blocks, ω among the zero blocks, the zero block with the largest violation,
    the number of coordinates in nonzero blocks, the value of the penalty, and ‖θ‖². Blocks at a bound are counted with
    the zero ones, and the penalty is infinite beyond a bound.
    """
    largest_square = 0.0
    omega_zero = 0.0
    worst = 0
    size = 0
    penalty = 0.0
    theta_square = 0.0
    for b in range(len(level)):
        low = start[b]
        high = start[b + 1]
        threshold = lam * level[b]
        t = _block_norm(theta, low, high)
        if t == 0:
            excess = _block_norm(gradient, low, high) - threshold
            if excess > omega_zero and _bound(bounds, b, -gradient[low]) > 0:
                omega_zero = excess
                worst = b
            continue
        theta_square += t * t
        k = _piece_at(t, threshold, pieces)
        linear = pieces[k, LINEAR] * threshold
        shrinkage = linear / t - pieces[k, CONCAVITY] + lam * ridge[b]
        curvature = lam * ridge[b] - pieces[k, CONCAVITY]
        penalty += pieces[k, CONSTANT] * threshold * threshold + t * (linear + curvature * t / 2)
        bound = _bound(bounds, b, theta[low])
        if t >= bound * (1 - AT_BOUND):
            penalty += np.inf if t > bound * (1 + AT_BOUND) else 0.0
            inward = gradient[low] * theta[low] / t + shrinkage * t
            if inward > omega_zero:
                omega_zero = inward
                worst = b
            continue
        size += high - low
        square = 0.0
        j = low
        while j < high:
            slope = gradient[j] + shrinkage * theta[j]
            square += slope * slope
            j += 1
        largest_square = max(largest_square, square)
    return np.sqrt(largest_square), omega_zero, worst, size, penalty, theta_square


@brief
def measure_rows(thetas: Array, gradients: Array, lambdas: Array, penalty: tuple[Array, ...], out: Array) -> None:
    """Put in `out` the ω of each row of `thetas`. `penalty` holds the fields of `PenaltyArrays`."""
    for k in range(len(out)):
        omega_nonzero, omega_zero = measure(thetas[k], gradients[k], lambdas[k], *penalty)[:2]
        out[k] = max(omega_nonzero, omega_zero)


@helper
def _nearest_minimum(t: float, z: float, v: float, level: float, pieces: Array) -> float:
    """The nearest minimum of v·t²/2 - z·t + p(t) over t >= 0, going downhill from t."""
    k = _piece_at(t, level, pieces)
    if (v - pieces[k, CONCAVITY]) * t + pieces[k, LINEAR] * level < z:
        # Move outwards while the function still falls at the end of the piece.
        last = len(pieces) - 1
        while k < last and ((v - pieces[k, CONCAVITY]) * pieces[k + 1, KNOT] + pieces[k, LINEAR]) * level < z:
            k += 1
    else:
        # Move inwards while the function still rises at the start of the piece.
        while ((v - pieces[k, CONCAVITY]) * pieces[k, KNOT] + pieces[k, LINEAR]) * level >= z:
            k -= 1
            if k < 0:
                return 0.0
    if v > pieces[k, CONCAVITY]:
        return (z - pieces[k, LINEAR] * level) / (v - pieces[k, CONCAVITY])
    return t


@helper
def _update_block(gram: Array, theta: Array, gradient: Array, b: int, penalty: PenaltyArrays, z: Array) -> None:
    """Take a step of coordinate descent in block b, with `z` as work space.

    The block's curvature is bounded by its largest absolute row sum, which is exact for a single coordinate.
    """
    low = penalty.start[b]
    high = penalty.start[b + 1]
    curvature = 0.0
    for j in range(low, high):
        row_sum = 0.0
        i = low
        while i < high:
            row_sum += abs(gram[j, i])
            i += 1
        curvature = max(curvature, row_sum)
    if not curvature > 0:
        return
    for j in range(low, high):
        z[j] = curvature * theta[j] - gradient[j]
    z_norm = _block_norm(z, low, high)
    ratio = 0.0
    if z_norm > 0:
        # A block that points away from z passes through zero on its way downhill.
        t = _block_norm(theta, low, high) if _block_dot(z, theta, low, high) > 0 else 0.0
        t = _nearest_minimum(t, z_norm, curvature + penalty.ridge[b], penalty.level[b], penalty.pieces)
        ratio = min(t, _bound(penalty.bounds, b, z[low])) / z_norm
    for j in range(low, high):
        step = ratio * z[j] - theta[j]
        theta[j] = ratio * z[j]
        if step != 0:
            _add_multiple(gradient, gram[j], step)


# The Cholesky factor.


@helper
def _describe_coordinates(theta: Array, gradient: Array, penalty: PenaltyArrays, coordinates: Coordinates) -> None:
    """Fill in `coordinates` for the present θ."""
    start, level, ridge, pieces, bounds = penalty
    for b in range(len(level)):
        low = start[b]
        high = start[b + 1]
        t = _block_norm(theta, low, high)
        k = _piece_at(t, level[b], pieces)
        curvature = ridge[b] - pieces[k, CONCAVITY]
        linear = pieces[k, LINEAR] * level[b]
        moves = 0 < t < _bound(bounds, b, theta[low]) * (1 - AT_BOUND)
        across = linear / t if moves and high - low > 1 else 0.0
        radial = np.sqrt(across) / t if across else 0.0
        for j in range(low, high):
            coordinates.block[j] = b
            coordinates.placed[j] = not moves
            coordinates.shift[j] = curvature + across if moves else np.nan
            coordinates.radial[j] = radial * theta[j]
            coordinates.norm[j] = t
            coordinates.slope[j] = gradient[j] + (linear / t + curvature) * theta[j] if moves else 0.0


@helper
def _still_serves(old_shift: float, new_shift: float, drift: float) -> bool:
    return new_shift == old_shift or old_shift / drift < new_shift < old_shift * drift


@helper
def _ends_block(coordinates: Coordinates, j: int) -> bool:
    return j + 1 == len(coordinates.block) or coordinates.block[j + 1] != coordinates.block[j]


@helper
def _reuse_factor(factor: Factor, history: np.record, coordinates: Coordinates, scratch: Scratch, concave: bool) -> int:
    """Bring the factor's rows up to date, as far as that is cheaper than new rows. Return how many then hold."""
    order = factor.order
    rows: int = history.factored
    if history.updates > 10 + rows:  # Rounding errors build up with each change.
        rows = 0
    if history.refinements > rows // 3:  # They have cost about twice what a new factor does.
        rows = 0
    drift = MAX_DRIFT if rows >= FEWEST_DRIFTING else 1.0
    outdated = 0
    for i in range(rows):
        outdated += not _still_serves(factor.shift[i], coordinates.shift[order[i]], drift)
    if rows > LARGE_MODEL and outdated > MOST_CHANGES and concave:
        rows = 0
    a = _plain_int(0)
    while a < rows:
        change = coordinates.shift[order[a]] - factor.shift[a]
        update_cost = 24 * outdated * (rows - a) * (rows - a)
        rebuild_cost = rows * rows * rows - a * a * a
        has_turned = factor.radial[a] != coordinates.radial[order[a]] and not np.isnan(change)
        if has_turned and history.concave:  # An old row might show a negative curvature that is no longer there.
            rows = a
        elif _still_serves(factor.shift[a], coordinates.shift[order[a]], drift):
            coordinates.placed[order[a]] = True
            a += 1
        elif has_turned or update_cost > rebuild_cost:
            rows = a
        else:
            factor.shift[a] = coordinates.shift[order[a]]
            rows = _rank_one_change(factor, a, rows, change, scratch.direction, scratch.gradient_change, scratch.trial)
            outdated -= 1
            history.updates += 1
    while rows > 0:  # The old rows of a group that has turned cannot be joined by new ones.
        j = order[rows - 1]
        if factor.radial[rows - 1] == coordinates.radial[j] or _ends_block(coordinates, j):
            break
        coordinates.placed[j] = False
        rows -= 1
    history.factored = rows
    if rows == 0:
        history.updates = 0
        history.refinements = 0
    return rows


@helper
def _rank_one_change(factor: Factor, a: int, rows: int, change: float, p: Array, c: Array, d: Array) -> int:
    """Add `change` to diagonal entry a, or remove that row if it is NaN. Return how many rows then hold.

    Either is a rank-one change to the later rows, made by method C1 of Gill, Golub, Murray and Saunders (1974).
    The arrays p, c and d are work space for its recurrences.
    """
    lower, order, shift, radial = factor
    removed = int(np.isnan(change))  # Later rows move up by this many places.
    weight = 1.0 if removed else change
    first = a + removed
    for i in range(first, rows):
        target = i - removed
        old = lower[i * (i + 1) // 2 :]
        new = lower[target * (target + 1) // 2 :]
        w = 1.0 if i == a else 0.0
        if removed:
            w = old[a]
            for k in range(a):
                new[k] = old[k]
        old = old[first:]
        new = new[a:]
        n = i - first
        for k in range(n):
            w -= p[k] * old[k]
            new[k] = c[k] * old[k] + d[k] * w
        p[n] = w * old[n]
        growth = 1 + weight * p[n] * p[n]
        if not 1 / MAX_GROWTH < growth < MAX_GROWTH:
            return target
        c[n] = np.sqrt(growth)
        new[n] = old[n] / c[n]
        d[n] = weight * p[n] / c[n]
        weight /= growth
        order[target] = order[i]
        shift[target] = shift[i]
        radial[target] = radial[i]
    return rows - removed


@helper
def _extend_factor(gram: Array, factor: Factor, coordinates: Coordinates, rows: int, size: int) -> tuple[int, bool]:
    """Extend the factor from `rows` rows towards `size`, taking the largest blocks first, as they seldom leave.

    Return the number of rows, and whether the next one could not be added because its curvature is negative.
    """
    lower, order, shift, radial = factor
    for a in range(rows, size):
        j = 0
        largest = -1.0
        for i in range(len(gram)):
            if not coordinates.placed[i] and coordinates.norm[i] > largest:
                j = i
                largest = coordinates.norm[i]
        order[a] = j
        shift[a] = coordinates.shift[j]
        radial[a] = coordinates.radial[j]
        coordinates.placed[j] = True

        # Write down this row of the Hessian.
        row = lower[a * (a + 1) // 2 : (a + 1) * (a + 2) // 2]
        for c in range(a + 1):
            row[c] = gram[j, order[c]]
        jitter = JITTER * (size + 30) * row[a] if row[a] > 0 else 1.0
        row[a] += shift[a] + jitter
        for c in range(a + 1 if radial[a] else 0):
            if coordinates.block[order[c]] == coordinates.block[j]:
                row[c] -= radial[a] * radial[c]

        # Turn it into a row of the factor.
        _forward_substitute(lower, row, a)
        pivot = row[a] - dot(row[:a], row)
        if not pivot > 0:
            return a, True
        row[a] = 1 / np.sqrt(pivot)
        if (a - rows) * a * a > 2 * MAX_WORK:
            return a + 1, False
    return size, False


@helper
def _forward_substitute(lower: Array, x: Array, rows: int) -> None:
    for a in range(rows):
        at = a * (a + 1) // 2
        x[a] = (x[a] - dot(lower[at : at + a], x)) * lower[at + a]


@helper
def _back_substitute(lower: Array, x: Array, rows: int) -> None:
    for a in range(rows - 1, -1, -1):
        at = a * (a + 1) // 2
        x[a] *= lower[at + a]
        _add_multiple(x, lower[at : at + a], -x[a])


# A Newton step on the nonzero blocks.


@helper
def _find_direction(
    factor: Factor, rows: int, concave: bool, coordinates: Coordinates, scratch: Scratch, precision: float
) -> int:
    """Put Newton's direction in `scratch.direction`. Return how many refinements that took.

    It is found by conjugate gradients, which end after one step if the factor is up to date. The Hessian is the
    factored matrix plus a change within each block, so no product with the Gram matrix is needed.

    Where the objective is `concave`, take instead the next row's coordinate less its projection on those before it.
    The objective curves downwards along that direction.
    """
    lower, order, shift, radial = factor
    direction = scratch.direction
    solved = scratch.trial  # the residual, solved against the factor
    residual = scratch.refinement[0]
    search = scratch.refinement[1]
    factored_search = scratch.refinement[2]  # the factored matrix times `search`
    product = scratch.gradient_change  # the Hessian times `search`
    for j in range(len(direction)):
        direction[j] = 0.0
    for a in range(rows):
        residual[a] = -lower[rows * (rows + 1) // 2 + a] if concave else -coordinates.slope[order[a]]
        search[a] = 0.0
        factored_search[a] = 0.0
    is_grouped = coordinates.block[-1] < len(direction) - 1
    last_size = np.inf
    steps = 0
    while steps <= rows // 3:
        for a in range(rows):
            solved[a] = residual[a]
        if not concave:
            _forward_substitute(lower, solved, rows)
        size = dot(solved[:rows], solved)
        _back_substitute(lower, solved, rows)
        for a in range(rows):
            change = coordinates.shift[order[a]] - shift[a]
            search[a] = solved[a] + size / last_size * search[a]
            factored_search[a] = residual[a] + size / last_size * factored_search[a]
            product[a] = change * search[a]
        first = 0
        for a in range(rows if is_grouped else 0):  # The rows of a block are adjacent.
            if a + 1 == rows or _ends_block(coordinates, order[a]):
                before = 0.0
                now = 0.0
                for c in range(first, a + 1):
                    before += radial[c] * search[c]
                    now += coordinates.radial[order[c]] * search[c]
                for c in range(first, a + 1):
                    product[c] += before * radial[c] - now * coordinates.radial[order[c]]
                first = a + 1
        added = dot(search[:rows], product)
        curvature = added + dot(search[:rows], factored_search)
        exact = concave or added == 0
        if not (
            exact or curvature > 0
        ):  # The Hessian is no longer positive definite, which only a new factor can show.
            return rows
        length = 1.0 if exact else size / curvature
        largest = 0.0
        for a in range(rows):
            direction[order[a]] += length * search[a]
            residual[a] -= length * (factored_search[a] + product[a])
            largest = max(largest, abs(residual[a]))
        if exact or not largest > precision:
            break
        last_size = size
        steps += 1
    if concave:
        direction[order[rows]] = 1.0
        if dot(direction, coordinates.slope) > 0:  # It points uphill, so reverse it.
            _add_multiple(direction, direction, -2.0)
    return steps


@helper
def _safe_length(theta: Array, direction: Array, penalty: PenaltyArrays, length: float) -> float:
    """Shorten a step to end where a block first reaches zero or a bound, or leaves a concave piece outwards."""
    start, level, _, pieces, bounds = penalty
    for b in range(len(level)):
        outward = _block_dot(theta, direction, start[b], start[b + 1])
        if outward != 0:
            t = _block_norm(theta, start[b], start[b + 1])
            k = _piece_at(t, level[b], pieces)
            end = _bound(bounds, b, theta[start[b]])
            if outward < 0:
                end = 0.0 if level[b] > 0 else -_bound(bounds, b, -theta[start[b]])
            elif pieces[k, CONCAVITY] > 0:
                end = min(end, pieces[k + 1, KNOT] * level[b] * PAST_KNOT)
            length = min(length, (end - t) * t / outward)
    return length


@helper
def _line_search(
    gram: Array,
    theta: Array,
    gradient: Array,
    penalty: PenaltyArrays,
    penalty_value: float,
    concave: bool,
    scratch: Scratch,
    trial_gradient: Array,
) -> bool:
    """Take the whole step if it lowers the objective, and otherwise a shorter one. Return whether any did."""
    start, level, ridge, pieces, bounds = penalty
    direction = scratch.direction
    gradient_change = scratch.gradient_change
    trial = scratch.trial

    # A direction of negative curvature has no natural length, so it may go as far as θ is long.
    longest = np.sqrt(dot(theta, theta) / dot(direction, direction)) if concave else 0.5
    safe = _safe_length(theta, direction, penalty, longest)
    length = safe if concave else 1.0
    for _ in range(MAX_BACKTRACKS):
        for j in range(len(theta)):
            trial[j] = theta[j] + length * direction[j]
            trial_gradient[j] = gradient[j] + length * gradient_change[j]
        for b in range(len(level)):
            low = start[b]
            high = start[b + 1]
            bound = _bound(bounds, b, trial[low])
            if level[b] > 0 and _block_dot(theta, trial, low, high) <= AT_ZERO * _block_dot(theta, theta, low, high):
                bound = 0.0  # A penalised block stops at zero, and does not pass through it.
            for j in range(low, high):
                if abs(trial[j]) > bound:
                    stop = bound if trial[j] > 0 else -bound
                    _add_multiple(trial_gradient, gram[j], stop - trial[j])
                    trial[j] = stop
        _, _, _, _, trial_penalty, _ = measure(trial, trial_gradient, 1.0, start, level, ridge, pieces, bounds)
        change = trial_penalty - penalty_value
        for j in range(len(theta)):
            change += (trial[j] - theta[j]) * (gradient[j] + trial_gradient[j]) / 2
        if change <= PENALTY_ROUNDING * penalty_value:
            for j in range(len(theta)):
                theta[j] = trial[j]
                gradient[j] = trial_gradient[j]
            return True
        length = safe if length > safe else length / 4
    return False


@helper
def _aim_onwards(theta: Array, gradient: Array, earlier: int, coordinates: Coordinates, scratch: Scratch) -> bool:
    """Aim along the line from one of the earlier points through θ, and return whether that leads downhill.

    The change in the gradient along that line is known already, so it costs no product with the Gram matrix.
    This is the method of parallel tangents, which speeds up sweeps much as conjugate gradients would.
    """
    direction = scratch.direction
    gradient_change = scratch.gradient_change
    curvature = 0.0
    along = 0.0
    for j in range(len(theta)):
        direction[j] = theta[j] - scratch.earlier_thetas[earlier, j]
        gradient_change[j] = gradient[j] - scratch.earlier_gradients[earlier, j]
        shift = 0.0 if np.isnan(coordinates.shift[j]) else coordinates.shift[j]
        curvature += direction[j] * (gradient_change[j] + shift * direction[j])
        along += direction[j] * coordinates.radial[j]
        if _ends_block(coordinates, j):
            curvature -= along * along
            along = 0.0
    fall = -dot(direction, coordinates.slope)
    length = fall / curvature if curvature * FURTHEST > fall else FURTHEST
    for j in range(len(theta)):
        direction[j] *= length
        gradient_change[j] *= length
    return fall > 0


# The main loop. Its three moves are written in place, since each further level of calls adds to the time to compile.


@kernel
def descend(
    gram: Array,
    theta: Array,
    gradient: Array,
    start: Array,
    unit_level: Array,
    unit_ridge: Array,
    pieces: Array,
    bounds: Array,
    mu: float,
    plan: Array,
    out: Array,
    max_iter: int,
    max_fall: float,
    max_size: int,
    max_work: float,
    lower: Array,
    order: Array,
    shift: Array,
    radial: Array,
    histories: Array,
    integers: Array,
    floats: Array,
) -> int:
    """The compiled part of `Quadratic.descend`."""
    factor = Factor(lower, order, shift, radial)
    history = histories[0]
    coordinates = Coordinates(
        block=integers[0], placed=integers[1], shift=floats[0], radial=floats[16], norm=floats[17], slope=floats[1]
    )
    scratch = Scratch(
        level=floats[2],
        ridge=floats[3],
        first_theta=floats[4],
        first_gradient=floats[5],
        direction=floats[6],
        gradient_change=floats[7],
        trial=floats[8],
        refinement=floats[9:12],
        earlier_thetas=floats[12:14],
        earlier_gradients=floats[14:16],
    )
    blocks = len(unit_level)
    level = scratch.level[:blocks]
    ridge = scratch.ridge
    penalty = PenaltyArrays(start, level, ridge, pieces, bounds)  # It has λ multiplied in, so it is measured at λ = 1.

    m = len(theta)
    for j in range(m):
        scratch.first_theta[j] = theta[j]
        scratch.first_gradient[j] = gradient[j]
    done = 0
    work = 0.0
    while True:
        # Record where the stage stands, and see whether to stop.
        stage = plan[done]
        tol = stage.tol
        if stage.iterations == 0:
            history.swept = 0
            history.earlier = -1
        for b in range(blocks):
            level[b] = stage.lam * unit_level[b]
            ridge[b] = stage.lam * unit_ridge[b] + mu
        fall = 0.0
        for j in range(m):
            fall -= (theta[j] - scratch.first_theta[j]) * (gradient[j] + scratch.first_gradient[j]) / 2
            out[done, j] = theta[j]
        omega_nonzero, omega_zero, worst, size, value, _ = measure(
            theta, gradient, 1.0, start, level, ridge, pieces, bounds
        )
        stage.omega = max(omega_nonzero, omega_zero)
        stage.fall = fall
        if not fall < max_fall:
            return done
        if stage.omega <= tol or stage.iterations >= max_iter:
            done += 1
            if done == len(plan) or size > max_size or work >= max_work:
                return done
            continue
        if history.earlier >= 0:
            _describe_coordinates(theta, gradient, penalty, coordinates)
            if _aim_onwards(theta, gradient, history.earlier, coordinates, scratch):
                _line_search(gram, theta, gradient, penalty, value, _plain_bool(False), scratch, coordinates.slope)
            history.earlier = -1
            continue
        if work > max_work:
            return done
        stage.iterations += 1
        work += (size + LOOP_OVERHEAD) * m

        # The first move lets blocks enter, worst first, and only once the nonzero ones have settled. The order of
        # the columns then does not matter, and a column does not enter on the merit of its neighbour.
        if omega_zero > max(2 * omega_nonzero, tol) or omega_nonzero <= tol:
            enough = max(2 * omega_nonzero, tol, omega_zero / 2)
            for _ in range(blocks):
                _update_block(gram, theta, gradient, worst, penalty, scratch.trial)
                _, omega_zero, worst, _, _, _ = measure(theta, gradient, 1.0, start, level, ridge, pieces, bounds)
                work += 20 * m
                if omega_zero <= enough or work > MAX_WORK:
                    break
            history.last_omega = 0
            continue

        # The second is a Newton step, if it costs less than the sweeps already spent, or than those still to come.
        _describe_coordinates(theta, gradient, penalty, coordinates)
        rows = _reuse_factor(factor, history, coordinates, scratch, len(pieces) > 1)
        cost_in_sweeps = (size * size * size - rows * rows * rows) / (3.0 * size * (m + LOOP_OVERHEAD))
        budget = history.sweeps
        price = cost_in_sweeps if blocks == m else cost_in_sweeps / GROUP_DISCOUNT
        if history.last_omega > 0 and (size <= LARGE_MODEL or blocks < m):
            rate = omega_nonzero / history.last_omega
            if rate**price * omega_nonzero > tol:  # That many sweeps would not finish the stage.
                budget *= 4
        if not history.newton_failed and price <= 3 + budget:
            rows, concave = _extend_factor(gram, factor, coordinates, rows, size)
            history.concave = concave
            history.factored = rows
            work += cost_in_sweeps * size * m
            if concave or rows == size:
                # While other blocks are waiting to enter, a rough direction is enough.
                precision = max(tol, omega_nonzero / 20 if omega_zero > tol else 0.0) / 2
                refinements = _find_direction(factor, rows, concave, coordinates, scratch, precision)
                history.refinements += refinements
                work += refinements * size * size
                for j in range(m):
                    scratch.gradient_change[j] = 0.0
                for j in range(m):
                    if scratch.direction[j] != 0:
                        _add_multiple(scratch.gradient_change, gram[j], scratch.direction[j])
                # The slopes have served, so their array is free to hold the trial's gradient.
                if not _line_search(gram, theta, gradient, penalty, value, concave, scratch, coordinates.slope):
                    history.newton_failed = True
                    history.refinements += refinements * m
                    history.updates *= 1 + m  # A factor that was updated may be at fault, so have it made anew.
                history.sweeps = 0
                history.last_omega = 0
            continue

        # The third is a sweep of coordinate descent over the nonzero blocks.
        for j in range(m):
            scratch.earlier_thetas[history.swept % 2, j] = theta[j]
            scratch.earlier_gradients[history.swept % 2, j] = gradient[j]
        for b in range(blocks):
            if _block_norm(theta, start[b], start[b + 1]) > 0:
                _update_block(gram, theta, gradient, b, penalty, scratch.trial)
        history.swept += 1
        if size > LARGE_MODEL and history.swept > 1:
            history.earlier = history.swept % 2
        history.sweeps += 1
        history.last_omega = omega_nonzero
        history.newton_failed = False

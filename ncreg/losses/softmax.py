"""The compiled form of the multinomial loss. Its arrays hold the rows of one class, or one contrast, after another."""

from typing import NamedTuple

import numpy as np
from numba import types

from ..compiled import Array, EntryPoint, caller, helper, kernel
from .kernels import HOPELESS, LARGEST, RESCALE, SETTLED, _exp, _weighted_logs
from .vector import FLAT

MOST_STEPS = 2000  # in the search for the intercepts
PRODUCTS = 16  # The Hessian is computed for this many columns at a time.

_call = caller(types.none)


class Classes(NamedTuple):
    """The data of the multinomial loss. The weights sum to one, and are zero in rows that are left out."""

    y: Array  # a row of zeros and ones for each class
    weights: Array
    contrasts: Array
    intercept: bool
    level: Array  # the last intercepts that were found, from which the next search starts


def work_shape(classes: int, rows: int) -> tuple[int, int]:
    """The first rows of the work space are left holding each class's probabilities."""
    return 2 * classes + 3, max(rows, classes)


@helper
def _odds(data: Classes, eta: Array, level: Array, odds: Array, top: Array) -> float:
    """Each class's odds against the row's likeliest class. Return the part of the loss that exp() has cut off."""
    n = len(data.weights)
    for k in range(len(level)):
        score = odds[k]
        for i in range(n):
            score[i] = level[k]
        for c in range(len(data.contrasts)):
            factor = data.contrasts[c, k]
            part = eta[c * n :]
            for i in range(n if factor else 0):
                score[i] += factor * part[i]
        for i in range(n):
            top[i] = score[i] if k == 0 or score[i] > top[i] else top[i]
    cut_off = 0.0
    for k in range(len(level)):
        score = odds[k]
        y = data.y[k]
        for i in range(n):
            score[i] -= top[i]
            cut_off += data.weights[i] * y[i] * (-LARGEST - score[i] if score[i] < -LARGEST else 0.0)
        _exp(score[:n])
    return cut_off


@helper
def _normalise(chances: Array, step: Array, total: Array) -> None:
    """Turn odds into probabilities, after a step in the intercepts. That spares an exponential for each row."""
    for i in range(len(total)):
        total[i] = 0.0
    for k in range(len(step)):
        scale = np.exp(step[k])
        chance = chances[k]
        for i in range(len(total)):
            chance[i] *= scale
            total[i] += chance[i]
    for i in range(len(total)):
        total[i] = 1 / total[i]
    for k in range(len(step)):
        chance = chances[k]
        for i in range(len(total)):
            chance[i] *= total[i]


@helper
def _intercept_step(data: Classes, chances: Array, hessian: Array, step: Array) -> float:
    """Put a damped Newton step for the intercepts in `step`, and return the range of its entries.

    Along a step of range r the curvature changes by at most the factor exp(r). So the share log(1 + r) / r of the step
    is sure to lower the loss, and no line search is needed.
    """
    weights = data.weights
    last = len(step) - 1
    steepest = 0.0
    for k in range(last + 1):
        chance = chances[k]
        y = data.y[k]
        slope = 0.0
        for i in range(len(weights)):
            slope += weights[i] * (chance[i] - y[i])
        steepest = max(steepest, abs(slope))
        step[k] = -slope
        hessian[k, k] = FLAT
        for c in range(k):
            other = chances[c]
            shared = 0.0
            for i in range(len(weights)):
                shared += weights[i] * chance[i] * other[i]
            hessian[c, k] = -shared
            hessian[k, k] += shared
            hessian[c, c] += shared

    # Gaussian elimination on the upper triangle. Only differences matter, so the last intercept stays as it is.
    for k in range(last):
        for c in range(k + 1, last):
            ratio = hessian[k, c] / hessian[k, k]
            step[c] -= ratio * step[k]
            for d in range(c, last):
                hessian[c, d] -= ratio * hessian[k, d]
    step[last] = 0.0
    low = 0.0
    high = 0.0
    for k in range(last - 1, -1, -1):
        for c in range(k + 1, last):
            step[k] -= hessian[k, c] * step[c]
        step[k] /= hessian[k, k]
        low = min(low, step[k])
        high = max(high, step[k])
    share = np.log1p(high - low) / (high - low) if steepest > FLAT and high > low else 0.0
    for k in range(last):
        step[k] *= share
    return float(share * (high - low))


@kernel
def evaluate_softmax(data: Classes, eta: Array, guess: float, gradient: Array, work: Array) -> tuple[float, float]:
    """As the kernels of `kernels.py`, with a run of rows for each contrast.

    The intercepts are not returned. They are added to `eta`, and left at the start of the last row of `work`.
    """
    weights = data.weights
    n = len(weights)
    classes = len(data.y)
    chances = work[:classes]
    hessian = work[classes : 2 * classes]
    level = work[-1][:classes]
    step = work[-2][:classes]
    by_row = work[-3][:n]
    size = 0.0
    for i in range(len(eta)):
        size += abs(eta[i])
    if not size < HOPELESS * len(eta):
        return np.inf, 0.0

    for k in range(classes):
        level[k] = data.level[k]
    cut_off = 0.0
    moved = np.inf  # how far the intercepts have gone since the odds were computed
    length = np.inf if data.intercept else 0.0
    for _ in range(MOST_STEPS):
        if moved > RESCALE:
            cut_off = _odds(data, eta, level, chances, by_row)
            moved = 0.0
            for k in range(classes):
                step[k] = 0.0
        _normalise(chances, step, by_row)
        if length < SETTLED:
            break
        length = _intercept_step(data, chances, hessian, step)
        moved += np.inf if cut_off else length
        for k in range(classes):
            level[k] += step[k]
    else:
        return np.inf, 0.0

    mean = 0.0
    for k in range(classes):
        mean += level[k] / classes
    for i in range(len(gradient)):
        gradient[i] = 0.0
    for i in range(n):
        by_row[i] = 0.0
    for k in range(classes):
        level[k] -= mean
        data.level[k] = level[k]
        chance = chances[k]
        y = data.y[k]
        for i in range(n):
            by_row[i] += y[i] * chance[i]
        for c in range(classes - 1):
            factor = data.contrasts[c, k]
            part = gradient[c * n :]
            predictor = eta[c * n :]
            added = factor * level[k]
            for i in range(n if factor else 0):
                part[i] += factor * weights[i] * (chance[i] - y[i])
                predictor[i] += added
    return cut_off - _weighted_logs(by_row, weights), 0.0


def hessian_space(width: int, rows: int, columns: int) -> tuple[Array, Array]:
    """The `by_row` and `by_column` of `softmax_hessian`."""
    return np.empty((PRODUCTS + width + 1, rows)), np.empty((PRODUCTS + width, (columns + 1) * width))


@helper
def _curvature(data: Classes, chances: Array, means: Array, c: int, d: int, out: Array) -> None:
    """The covariance of two contrasts under each row's probabilities, times the row's weight."""
    for i in range(len(out)):
        out[i] = -means[c, i] * means[d, i]
    for k in range(len(data.y)):
        factor = data.contrasts[c, k] * data.contrasts[d, k]
        for i in range(len(out) if factor else 0):
            out[i] += factor * chances[k, i]
    for i in range(len(out)):
        out[i] *= data.weights[i]


@helper
def _profile_out(levels: Array, gram: Array) -> None:
    """Eliminate the intercepts. Their rows of the Hessian are `levels`, in which their own columns come last."""
    m = len(gram)
    for e in range(len(levels)):
        row = levels[e]
        pivot = max(row[m + e], 0.0) + FLAT
        for later in range(e + 1, len(levels)):
            ratio = row[m + later] / pivot
            for j in range(len(row)):
                levels[later, j] -= ratio * row[j]
        for a in range(m):
            ratio = row[a] / pivot
            target = gram[a]
            for j in range(a + 1):
                target[j] -= ratio * row[j]


@kernel
def softmax_hessian(
    data: Classes,
    chances: Array,
    values: Array,
    index: Array,
    add_products: EntryPoint,
    by_row: Array,
    by_column: Array,
    gram: Array,
) -> None:
    """The lower triangle of the Hessian on some columns of a dense design. `add_products` is in `data/dense.py`."""
    width = len(data.contrasts)
    n = len(data.weights)
    means = by_row[PRODUCTS:-1]
    curvature = by_row[-1]
    levels = by_column[PRODUCTS:]
    for c in range(width):
        for i in range(n):
            means[c, i] = 0.0
        for k in range(c + 2):
            for i in range(n):
                means[c, i] += data.contrasts[c, k] * chances[k, i]
        for d in range(c + 1):
            _curvature(data, chances, means, c, d, curvature)
            total = 0.0
            for i in range(n):
                total += curvature[i]
            levels[d, len(gram) + c] = levels[c, len(gram) + d] = total
            for first in range(0, len(index), PRODUCTS):
                count = min(PRODUCTS, len(index) - first)
                for k in range(count):
                    x = values[index[first + k]]
                    product = by_row[k]
                    total = 0.0
                    for i in range(n):
                        product[i] = curvature[i] * x[i]
                        total += product[i]
                    levels[c, (first + k) * width + d] = levels[d, (first + k) * width + c] = total
                    for j in range(len(index)):
                        by_column[k, j] = 0.0
                _call(add_products, (values, index, by_row[:count], 0, 0, len(index), first, by_column))
                for k in range(count):
                    a = (first + k) * width
                    for j in range(first + k + 1):
                        gram[a + c, j * width + d] = gram[a + d, j * width + c] = by_column[k, j]
    if data.intercept:
        _profile_out(levels, gram)

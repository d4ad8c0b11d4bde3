"""The loss of proportional odds. Linear predictor k is the log odds of a class above the k-th.

The response has a column of zeros and ones for each class, in their order. A row's loss depends on only two of its
linear predictors: the one `before` its class, and the smaller one `after` it. The first class has +∞ before it, and
the last has -∞ after it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from ..compiled import Array, helper, kernel
from ..data.sample import Sample
from .glm import SEPARATED
from .likelihood import Evaluation
from .multinomial import LEAST_CHANCE
from .vector import FLAT, ROUNDING, SETTLED, VectorLikelihood, VectorLoss, WorkingRows

MOST_TRIALS = 1000  # in the search for the intercepts


class Interval(NamedTuple):
    """The linear predictors on the two sides of a class."""

    before: Array
    after: Array

    @classmethod
    def of_each_class(cls, eta: Array) -> "Interval":
        edge = np.full((*eta.shape[:-1], 1), np.inf)
        return cls(np.concatenate([edge, eta], axis=-1), np.concatenate([eta, -edge], axis=-1))

    def log_chance(self) -> Array:
        """The log of expit(before) - expit(after), in a form in which nothing cancels."""
        return np.asarray(log_expit(self.before) + log_expit(-self.after) + np.log(-np.expm1(self.after - self.before)))

    def _narrowness(self) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(1 / np.expm1(self.before - self.after))

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of `log_chance` in the two sides."""
        narrowness = self._narrowness()
        return expit(-self.before) + narrowness, -expit(self.after) - narrowness

    def curvatures(self) -> tuple[Array, Array, Array]:
        """The loss's second derivatives in each side alone, and in the distance between them."""
        narrowness = self._narrowness()
        before = expit(-self.before)
        after = expit(self.after)
        return before * (1 - before), after * (1 - after), narrowness * (1 + narrowness)


def log_chances(eta: Array) -> Array:
    """The last axis, of linear predictors, becomes one of classes."""
    return Interval.of_each_class(eta).log_chance()


def _by_predictor(before: Array, after: Array) -> Array:
    """Add up what the two classes beside each linear predictor give to it."""
    return np.asarray(before[:, 1:] + after[:, :-1])


def _sides(direction: Array) -> tuple[Array, Array]:
    return np.append(0, direction), np.append(direction, 0)


class OrdinalLoss(VectorLoss):
    floor = SEPARATED

    def value(self, y: Array, eta: Array) -> Array:
        return np.asarray(-np.einsum("...k,...k", y, log_chances(eta)))

    def gradient(self, y: Array, eta: Array) -> Array:
        before, after = Interval.of_each_class(eta).slopes()
        return -_by_predictor(y * before, y * after)

    def hessian(self, y: Array, eta: Array, direction: Array) -> Array:
        before, after, between = Interval.of_each_class(eta).curvatures()
        move_before, move_after = _sides(direction)
        widening = between * (move_before - move_after)
        return _by_predictor(y * (before * move_before + widening), y * (after * move_after - widening))

    def information(self, y: Array, eta: Array, direction: Array) -> Array:
        return self.hessian(np.exp(log_chances(eta)), eta, direction)  # The Hessian is linear in y.

    def first_intercepts(self, y: Array, weights: Array) -> Array:
        return np.asarray(-logit((weights @ y).cumsum()[:-1]))

    def working_rows(self, y: Array, eta: Array) -> WorkingRows:
        """One for each class, with that class's probability as its weight."""
        classes = Interval.of_each_class(eta)
        chances = np.exp(classes.log_chance())
        before, after = classes.slopes()

        def loadings(direction: Array) -> Array:
            move_before, move_after = _sides(direction)
            return np.asarray(before * move_before + after * move_after)

        return WorkingRows(chances.clip(min=LEAST_CHANCE), y - chances, loadings)


class OrdinalLikelihood(VectorLikelihood):
    """The same as its base, in a time that does not grow with the number of classes."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(OrdinalLoss(), sample)
        self.codes = sample.y.argmax(axis=1)

    def evaluate(self, eta: Array) -> Evaluation:
        mean = float(self.weights @ np.where(self.weights > 0, eta, 0.0))
        gradient = np.empty(len(eta))
        work = np.empty((4, len(self.first_intercepts) + 2))
        for start in (self.last_intercepts, self.first_intercepts):
            sides = np.concatenate([[np.inf], start - mean, [-np.inf]])
            value = _minimise_intercepts(self.codes, self.weights, eta, sides, gradient, work)
            if np.isfinite(value):
                self.last_intercepts = sides[1:-1] + mean
                return Evaluation(value, gradient, sides[1:-1])
        return Evaluation(np.inf, np.zeros(len(eta)), self.first_intercepts)

    def intercept_hessian(self, predictors: Array) -> Array:
        """Only neighbours share a class, so it is tridiagonal."""
        rows = np.arange(len(self.codes))
        observed = Interval(*(side[rows, self.codes] for side in Interval.of_each_class(predictors)))
        before, after, between = (np.bincount(self.codes, self.weights * part) for part in observed.curvatures())
        shared = np.diag(between[1:-1], 1)
        return np.asarray(np.diag((before + between)[1:] + (after + between)[:-1]) - shared - shared.T)


@kernel
def _minimise_intercepts(codes: Array, weights: Array, eta: Array, sides: Array, gradient: Array, work: Array) -> float:
    """Move the intercepts to their best, and give the loss there. Class k lies between sides[k] and sides[k + 1].

    It is Newton's method, in which a step is halved until it lowers the loss.
    """
    step = work[0]
    for k in range(len(step)):
        step[k] = 0.0
    best = np.inf
    length = np.inf
    for _ in range(MOST_TRIALS):
        value = _derivatives(codes, weights, eta, sides, gradient, work)
        if length < SETTLED:
            return value
        if value <= best + ROUNDING * best:
            best = value
            length = _newton_step(work)
            move = 1.0
        else:
            length /= 2
            move = -0.5
        for k in range(len(sides)):
            sides[k] += move * step[k]
            step[k] *= abs(move)
    return np.inf


@helper
def _derivatives(codes: Array, weights: Array, eta: Array, sides: Array, gradient: Array, work: Array) -> float:
    """Give the loss, and put its slopes and curvatures in the intercepts in the last rows of `work`."""
    slope, diagonal, between = work[1], work[2], work[3]
    for k in range(len(sides)):
        slope[k] = diagonal[k] = between[k] = 0.0
    value = 0.0
    for i in range(len(codes)):
        gradient[i] = 0.0
        if weights[i] > 0:
            k = codes[i]
            too_low, low_loss = _logistic(-sides[k] - eta[i])
            too_high, high_loss = _logistic(sides[k + 1] + eta[i])
            value += weights[i] * (low_loss + high_loss)
            gradient[i] = weights[i] * (too_high - too_low)
            slope[k] -= weights[i] * too_low
            slope[k + 1] += weights[i] * too_high
            diagonal[k] += weights[i] * too_low * (1 - too_low)
            diagonal[k + 1] += weights[i] * too_high * (1 - too_high)
            between[k] += weights[i]
    for k in range(len(sides) - 1):  # What depends on a class's width alone is the same in all its rows.
        share = between[k]
        width = sides[k] - sides[k + 1]
        narrowness = 1 / np.expm1(width)
        value -= share * np.log(-np.expm1(-width))
        slope[k] -= share * narrowness
        slope[k + 1] += share * narrowness
        between[k] = share * narrowness * (1 + narrowness)
        diagonal[k] += between[k]
        diagonal[k + 1] += between[k]
    return value


@helper
def _logistic(x: float) -> tuple[float, float]:
    """expit(x) and log(1 + exp(x))."""
    small = np.exp(-abs(x))
    return (1.0 if x > 0 else small) / (1 + small), max(x, 0.0) + np.log1p(small)


@helper
def _newton_step(work: Array) -> float:
    """Solve the tridiagonal system by elimination, into the first row of `work`. Return the longest move."""
    step, slope, diagonal, between = work[0], work[1], work[2], work[3]
    last = len(step) - 2
    for k in range(1, last + 1):
        diagonal[k] = max(diagonal[k], 0.0) + FLAT
        diagonal[k + 1] -= between[k] ** 2 / diagonal[k]
        slope[k + 1] += between[k] * slope[k] / diagonal[k]
    longest = 0.0
    for k in range(last, 0, -1):
        step[k] = (between[k] * step[k + 1] - slope[k]) / diagonal[k]
        longest = max(longest, abs(step[k]))
    return longest

"""The multinomial loss. The response has a column of zeros and ones for each class."""

import numpy as np
from scipy.special import log_softmax, softmax

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Intercept
from .glm import SEPARATED
from .likelihood import Compiled, Evaluation
from .softmax import Classes, evaluate_softmax, softmax_hessian, work_shape
from .vector import VectorLikelihood, VectorLoss, WorkingRows

LEAST_CHANCE = 1e-15  # A probability that is nearer than this to zero or one is rounding error.


class MultinomialLoss(VectorLoss):
    floor = SEPARATED

    def value(self, y: Array, eta: Array) -> Array:
        return np.asarray(-np.einsum("...k,...k", y, log_softmax(eta, axis=-1)))

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.asarray(softmax(eta, axis=1) - y)

    def hessian(self, y: Array, eta: Array, direction: Array) -> Array:
        chances = softmax(eta, axis=1)
        return np.asarray(chances * _loadings(chances, direction))

    def working_rows(self, y: Array, eta: Array) -> WorkingRows:
        """One for each class, with that class's probability as its weight."""
        chances = softmax(eta, axis=1)
        return WorkingRows(chances.clip(min=LEAST_CHANCE), y - chances, lambda direction: _loadings(chances, direction))


def _loadings(chances: Array, direction: Array) -> Array:
    """How the log of each class's probability moves."""
    return np.subtract(direction, (chances @ direction)[:, None], out=np.empty_like(chances))


class MultinomialLikelihood(VectorLikelihood):
    """The same as its base, through kernels."""

    compiled: Compiled

    def __init__(self, sample: Sample) -> None:
        super().__init__(MultinomialLoss(), sample)
        classes = len(self.shape.labels)
        self.data = Classes(self.y.T, self.weights, self.shape.basis, sample.intercept, np.zeros(classes))
        self.compiled = Compiled(evaluate_softmax, softmax_hessian, self.data, work_shape(classes, len(self.y)))

    def evaluate(self, eta: Array) -> Evaluation:
        return self.compiled.evaluation(eta)._replace(intercept=self.data.level.copy())

    def with_intercept(self, eta: Array, intercept: Intercept) -> Array:
        return eta  # The kernel has added it.

"""A loss as the solvers see it: a function of the coefficients, with the intercept minimised out.

Since the intercept is always at its best, the derivatives of the rows sum to zero, and so centring a column changes
nothing. That is what lets sparse columns and folds go uncentred.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.matrix import Matrix
from ..data.shape import Intercept

Block = Callable[[Array, Array], Array]  # a symmetric matrix, read by the rows and columns that are asked for

CANCELLED = 1e-13  # a variance below this share of the mean square is what rounding leaves of a difference
LAST_DIGIT = 1e-15  # a standard deviation below this share of the mean is rounding in the data itself


class Point(NamedTuple):
    """The loss at one vector of coefficients."""

    value: float
    gradient: Array  # on the columns asked for
    intercept: Intercept = 0.0
    eta: Array | None = None  # the linear predictor
    residual: Array | None = None  # the derivative of the loss in each row's linear predictor


class LossBatch(NamedTuple):
    """The loss at several vectors of coefficients, with one row for each."""

    deviance: Array  # the mean over the data's rows
    intercept: Array
    gradient: Array  # on every column


class ScreeningBounds(NamedTuple):
    """Fit k's gradient on column j needs to be exact only if it reaches lam[k]·limit[j]."""

    limit: Array
    lam: Array


class Loss(ABC):
    """`variance` and `covariance` are of the design's columns. The rest is in coordinates; see data/shape.py."""

    quadratic = True
    formed = False  # whether the covariance matrix has been computed already
    variance: Array  # the square of each column's scale; zero if the column is constant
    rounding = 0.0  # the error in its value, where that is a small difference of large terms
    residual_size = 0  # the length of a point's residual, if it has one
    can_separate = True  # whether an estimate can be infinite, as when a level has no events
    floor = -np.inf  # the share of the null model's loss below which a fit has diverged

    @abstractmethod
    def covariance(self, rows: Array, columns: Array) -> Array:
        """A block of the covariance matrix of the design's columns."""

    @abstractmethod
    def evaluate(self, index: Array, beta: Array) -> Point:
        """The loss where the columns in `index` have the coefficients `beta`, and all others have zero."""

    @abstractmethod
    def evaluate_batch(
        self, index: Array, betas: Array, points: Sequence[Point] = (), bounds: ScreeningBounds | None = None
    ) -> LossBatch:
        """One pass over the design for many fits. Their points, if known, spare some work."""

    @property
    def identifying(self) -> Block:
        """The covariance of those parts of the columns that the loss can see. It shows which columns are collinear."""
        return self.covariance

    def gradients(self, residuals: Array, bounds: ScreeningBounds | None) -> Array:
        """The gradient on every column, from each row of `residuals`. Only a loss that has residuals is asked."""
        raise NotImplementedError

    @property
    def design(self) -> Matrix | None:
        """The design matrix, if the loss is a function of the linear predictor and has the rows at hand."""
        return None

    def on_design(self, X: Matrix) -> "Loss":
        """The same loss of other columns. Only a loss that has a design is asked."""
        raise NotImplementedError

    def hessian(self, point: Point) -> Block:
        return self.covariance


def runs(rows: Array) -> tuple[Array, Array]:
    """The last row of each run of equal rows, and the run that each row is in."""
    is_last = np.ones(len(rows), bool)
    is_last[:-1] = (rows[1:] != rows[:-1]).any(axis=1)
    ends = is_last.nonzero()[0]
    return ends, ends.searchsorted(np.arange(len(rows)))


def without_rounding(variance: Array, mean_square: Array, shift: Array) -> Array:
    """Set to zero the variances that only rounding made."""
    real = (variance > CANCELLED * mean_square) & (variance > (LAST_DIGIT * shift) ** 2)
    return np.where(real, variance, 0.0)

"""Losses that are a sum over rows, where each row has several linear predictors. `data/shape.py` says how many."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..compiled import Array
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import Intercept, Places
from .base import Block
from .likelihood import Evaluation, ProfileLikelihood

FLAT = 1e-14  # A slope or a curvature in the intercepts that is below this is rounding error.
MOST_STEPS = 200  # in the search for the intercepts
SETTLED = 1e-7  # After a Newton step this short, the error is rounding.
ROUNDING = 1e-13  # A rise in the loss that is below this share of it does not count against a step.


class WorkingRows(NamedTuple):
    """A loss near one fit, as weighted least squares on a few working rows for each row of the data.

    Arrays have a row for each row of the data, and a column for each of its working rows. Along a direction in the
    linear predictors, a row's information is the sum of weights·loadings², and its score that of scores·loadings.
    """

    weights: Array
    scores: Array
    loadings: Callable[[Array], Array]  # of one direction, which has an entry for each linear predictor


class VectorLoss(ABC):
    """The loss of one row. `eta` has a row for each row of `y`, and a column for each linear predictor."""

    quadratic: ClassVar[bool] = False
    floor: ClassVar[float] = -np.inf  # the share of the null model's loss below which a fit has diverged

    @abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """Half of each row's deviance, which is not negative. Here `eta` may also have a first axis, of fits."""

    @abstractmethod
    def gradient(self, y: Array, eta: Array) -> Array:
        """The derivatives of the value, in the shape of `eta`."""

    @abstractmethod
    def hessian(self, y: Array, eta: Array, direction: Array) -> Array:
        """Each row's matrix of second derivatives times `direction`, which has an entry for each linear predictor."""

    def information(self, y: Array, eta: Array, direction: Array) -> Array:
        """The same for the expected Hessian. It differs only if the Hessian depends on y."""
        return self.hessian(y, eta, direction)

    @property
    def hessian_depends_on_y(self) -> bool:
        return type(self).information is not VectorLoss.information

    def first_intercepts(self, y: Array, weights: Array) -> Array | float:
        """Where the search for the null model's intercepts begins. The weights sum to one."""
        return 0.0

    def working_rows(self, y: Array, eta: Array) -> WorkingRows:
        """From the Cholesky factor of each row's information. A loss may override this to need less memory."""
        information = np.stack([self.information(y, eta, unit) for unit in np.eye(eta.shape[1])], axis=1)
        root = np.linalg.cholesky(information)
        scores = np.linalg.solve(root, -self.gradient(y, eta)[..., None])[..., 0]
        return WorkingRows(np.ones(eta.shape), scores, lambda direction: np.asarray(direction @ root))


class VectorLikelihood(ProfileLikelihood):
    """Such a loss on the rows of a sample. It remembers its last intercepts, so each thread needs its own.

    The solver's arrays have a run of rows for each coordinate of a column. `predictors` gives the loss's own form.
    """

    def __init__(self, loss: VectorLoss, sample: Sample) -> None:
        self.loss = loss
        self.shape = sample.shape
        self.y = np.asfortranarray(sample.y)
        self.weights = sample.weights / sample.weights.sum()
        self.ignores_level = sample.intercept
        self.quadratic = loss.quadratic
        self.floor = loss.floor
        self.first_intercepts = loss.first_intercepts(self.y, self.weights) + np.zeros(len(self.shape.labels))
        self.last_intercepts = self.first_intercepts  # Both are for linear predictors whose means are zero.

    def predictors(self, eta: Array) -> Array:
        """From a point's η, to a row for each row of the data and a column for each linear predictor."""
        basis = self.shape.intercept_basis
        return np.asarray(basis.T @ eta.reshape(len(basis), -1)).T

    def with_intercept(self, eta: Array, intercept: Intercept) -> Array:
        return np.asarray(self.shape.intercept_basis @ (self.without_intercept(eta) + intercept).T).ravel()

    def without_intercept(self, eta: Array) -> Array:
        """From the solver's η, to the loss's form. Rows without weight may be predicted wildly, so they get zeros."""
        runs = np.where(self.weights > 0, eta.reshape(self.shape.width, -1), 0.0)
        return np.asarray(self.shape.basis.T @ runs).T

    def evaluate(self, eta: Array) -> Evaluation:
        predictors = self.without_intercept(eta)
        none = np.zeros(predictors.shape[1])
        with np.errstate(all="ignore"):
            intercept = self.best_intercepts(predictors) if self.ignores_level else none
            predictors += intercept
            value = self._value(predictors)
        if not np.isfinite(value):
            return Evaluation(np.inf, np.zeros(len(eta)), none)
        if value < -SETTLED:
            raise ValueError(f"The loss is {value:.3g}, but the solver needs one that is never negative.")
        gradient = self.shape.basis @ self.loss.gradient(self.y, predictors).T * self.weights
        return Evaluation(max(value, 0.0), gradient.ravel(), intercept)

    def _value(self, predictors: Array) -> float:
        return float(np.nan_to_num(self.weights @ self.loss.value(self.y, predictors), nan=np.inf, posinf=np.inf))

    def best_intercepts(self, predictors: Array) -> Array:
        """By Newton's method, in which a step is halved until it lowers the loss."""
        centered = predictors - self.weights @ predictors
        intercept = min(self.last_intercepts, self.first_intercepts, key=lambda start: self._value(centered + start))
        value = self._value(centered + intercept)
        for _ in range(MOST_STEPS if np.isfinite(value) else 0):
            step = self._newton_step(centered + intercept)
            while np.inf > np.abs(step).max() > SETTLED:
                lower = self._value(centered + intercept + step)
                if lower <= value + ROUNDING * abs(value):
                    value = lower
                    break
                step /= 2
            intercept = intercept + step
            if not np.inf > np.abs(step).max() > SETTLED:
                break
        self.last_intercepts = intercept
        return np.asarray(intercept - self.weights @ predictors)

    def _newton_step(self, predictors: Array) -> Array:
        """Where the loss curves downwards, the step is turned to go downhill."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(self.intercept_hessian(predictors)))
        axes = axes.T @ self.shape.intercept_basis
        slopes = axes @ (self.weights @ self.loss.gradient(self.y, predictors))
        return np.asarray(-slopes / (np.abs(curvatures) + FLAT) @ axes)

    def intercept_hessian(self, predictors: Array) -> Array:
        """In the directions in which the intercepts are free."""
        basis = self.shape.intercept_basis
        products = [self.weights @ self.loss.hessian(self.y, predictors, direction) for direction in basis]
        return np.asarray(np.array(products) @ basis.T)

    def hessian_on(self, X: Matrix, eta: Array) -> Block:
        """X'WX for each pair of a column's coordinates, less the part that the intercepts take up."""
        predictors = self.predictors(eta)
        basis = self.shape.basis
        width = len(basis)
        intercept_basis = self.shape.intercept_basis
        free = len(intercept_basis)
        of_intercepts = self.intercept_hessian(predictors) + FLAT * np.eye(free)

        def block(rows: Array, columns: Array) -> Array:
            left = Places.of(rows, width)
            right = Places.of(columns, width)
            product = np.empty((width, len(left.columns), width, len(right.columns)))
            left_sums = np.empty((free, width, len(left.columns)))
            right_sums = np.empty((free, width, len(right.columns)))
            for c, direction in enumerate(basis):
                curvatures = self.loss.hessian(self.y, predictors, direction).T * self.weights
                with_intercepts = intercept_basis @ curvatures
                left_sums[:, c] = X.inner(with_intercepts, left.columns)
                right_sums[:, c] = X.inner(with_intercepts, right.columns)
                for d, cross in enumerate(X.crosses(left.columns, right.columns, basis[: c + 1] @ curvatures)):
                    product[c, :, d] = product[d, :, c] = cross
            flat = product.reshape(width * len(left.columns), width * len(right.columns))
            if self.ignores_level:
                flat -= left_sums.reshape(free, -1).T @ np.linalg.solve(of_intercepts, right_sums.reshape(free, -1))
            return flat.take(left.flat, axis=0).take(right.flat, axis=1)

        return block

"""A model, and the standardised problem that it makes of a loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..control import Control, require_memory
from ..data.shape import SINGLE, Intercept, Shape
from ..families.base import Family
from ..losses.base import Block, Loss, LossBatch, Point, ScreeningBounds
from ..penalties import Penalty, Piecewise
from .curves import NONE, Curves, VariableObjective
from .objective import GROUP_NORMS, Blocks, Objective

GRADIENT_ROUNDING = 1e-12  # A gradient below this share of its natural scale is rounding error.
VALUE_ROUNDING = 1e-14  # The same holds for a change in the objective.
EXACT_NULL_ROUNDING = 100.0  # The rounding in a gradient is below this multiple of that in the loss.
FIRST_RIDGE_DF = 0.1  # The grid of ridge starts where the model has at most this many effective degrees of freedom.
NEVER = 1e100  # No gradient reaches this multiple of λ.


@dataclass(frozen=True)
class Model:
    """All that defines a path, apart from the rows and the grid."""

    family: Family
    penalty: Penalty
    method: str
    blocks: Blocks  # of columns
    factor: Array  # a block's penalty factor
    alpha: float
    standardize: bool
    control: Control
    shape: Shape = SINGLE
    bounds: Array | None = None  # the low and the high bound of each column's coefficient, on the data's scale
    curvature: float = 1.0  # of the null model's loss along a standardised column
    group_norm: int = 2
    curves: Curves | None = None  # how the columns make up variables, if there are curves or pairs

    @property
    def structure(self) -> type[Objective]:
        """How the penalty measures and scales a block."""
        return GROUP_NORMS[self.group_norm]

    @property
    def is_ridge(self) -> bool:
        return self.alpha == 0

    def require_selection(self, what: str) -> None:
        if self.is_ridge:
            raise ValueError(f"{what} depends on which columns are selected, and ridge (alpha=0) keeps them all.")

    def with_curves(self, curves: Curves) -> "Model":
        factor = curves.column_factors
        return replace(self, blocks=Blocks.singles(len(factor)), factor=factor, curves=curves)

    def without_fold(self, fold: int) -> "Model":
        """The model that the rows outside a fold may fit. The other rows must play no part in finding its pairs."""
        return self.with_curves(self.curves.without_fold(fold)) if self.curves else self

    def for_testing(self) -> "Model":
        """The model with which tests screen the columns. They assume no bounds, and need a penalty that selects."""
        model = replace(self, family=self.family.unconstrained(), bounds=None, alpha=self.alpha or 1.0)
        if self.group_norm == 2:
            return model
        factor = self.blocks.spread(self.factor)  # Columns that are selected one by one are screened so too.
        return replace(model, blocks=Blocks.singles(len(factor)), factor=factor, group_norm=2)

    @property
    def width(self) -> int:
        """How many coordinates of θ each column has."""
        return self.shape.width

    @cached_property
    def theta_blocks(self) -> Blocks:
        return self.blocks.widened(self.width)

    @property
    def gamma(self) -> float | None:
        return self.penalty.gamma if isinstance(self.penalty, Piecewise) else None

    def untraced(self) -> "Model":
        return replace(self, control=replace(self.control, trace=False))

    def objective(self, rank: Array) -> Objective:
        factor = np.where(np.isinf(self.factor), 1.0, self.factor)
        level = self.alpha * factor * self.structure.size_factor(rank)
        # Beside a part that selects, λ has the units of η, which the ridge part should not have.
        ridge = (1 - self.alpha) * factor / (self.family.eta_unit if self.alpha else 1.0)
        fields = (self.penalty, self.theta_blocks, level, ridge, self.family.ball)
        if self.curves is None:
            return self.structure(*fields, width=self.width)
        variables = np.where(np.isinf(self.factor), NONE, self.curves.variables.T) % len(self.curves.factor)
        variables = np.ascontiguousarray(variables)
        variable_level = self.alpha * self.curves.share * self.curves.factor
        return VariableObjective(*fields, width=self.width, variables=variables, variable_level=variable_level)

    @property
    def left_out(self) -> Array:
        """Marks the columns whose penalty factor is infinite. They are held at zero as constant columns are."""
        return self.blocks.spread(np.isinf(self.factor))


class Stage(NamedTuple):
    """The solution at one λ."""

    lam: float
    index: Array  # type: ignore[assignment]  # columns, among them all the nonzero ones
    theta: Array
    intercept: Intercept
    deviance: float  # a row's mean
    omega: float
    iterations: int
    converged: bool
    entry: float  # the λ at which the next block would enter, were the fit to stay as it is
    trace: Sequence["Iterate"] = ()
    negligible: int = 0  # the number of nonzero columns that a roughly solved stage cannot tell from zero


class Iterate(NamedTuple):
    """One iteration of a solver, as `Control(trace=True)` records it."""

    objective: float
    omega: float
    L: float  # the inverse step size of the proximal method; NaN for the others
    index: Array  # type: ignore[assignment]
    theta: Array


class Diverged(Exception):
    """The loss fell through its floor: the classes separate, or the objective is unbounded."""


class Problem:
    """The loss and the objective in θ, where β = Tθ is the scaling that the penalty asks for.

    `sd` and `live` describe the design's columns, and `rank` its blocks. All else is in the coordinates of θ, which
    the solvers call columns too. The two differ only if a column has a coefficient for each class.
    """

    def __init__(self, loss: Loss, model: Model, count: float) -> None:
        self.loss = loss
        self.model = model
        self.count = count
        self.control = model.control
        self.sd = np.where(model.left_out, 0.0, np.sqrt(loss.variance))
        self.live = self.sd > 0  # marks the columns that can enter
        divisor = np.where(self.live & model.standardize, self.sd, 1.0)
        scale = np.where(self.live, 1 / divisor, 0.0)
        self.scale = scale.repeat(model.width)  # the diagonal of T, unless T is a `rotation`
        self.units = (self.sd * scale).repeat(model.width)  # the standard deviation of each column of θ
        self.dimension = len(self.scale)
        self.rotation, self.rank = model.structure.scaling(model.blocks, scale, self._group_covariance)
        if self.rotation is not None and model.width > 1:
            self.rotation = sparse.csr_array(sparse.kron(self.rotation, sparse.eye(model.width), "csr"))
        self._recent: tuple[Array | None, sparse.csr_array] = (None, self.rotation)
        self.objective = model.objective(self.rank)
        if model.bounds is not None:
            self.objective = replace(self.objective, bounds=np.abs(model.bounds) * divisor[:, None])
        self.unit = self.units.max(initial=0)
        self.eta_unit = model.family.eta_unit  # Limits on a step are in multiples of this.
        null = loss.evaluate(np.arange(0), np.zeros(0))
        batch = self.evaluate_batch(np.arange(0), np.zeros((1, 0)), [null])
        self.set_null(null, float(batch.deviance[0]), loss.floor)
        self.set_null_gradient(batch.gradient[0])
        largest_gradient = np.abs(self.null_gradient).max(initial=0)  # With large counts, this sets the scale.
        self.noise: float = max(self.noise, GRADIENT_ROUNDING * largest_gradient)

    def set_null_gradient(self, gradient: Array) -> None:
        self.null_gradient = gradient
        largest_gradient = np.abs(gradient).max(initial=0)
        # Elsewhere λ is a gradient. For ridge it is a curvature, and this turns it into a gradient of the usual size.
        self.gradient_per_lambda = float(largest_gradient / self._first_ridge_lambda()) if self._has_ridge_path else 1.0

    @property
    def _has_ridge_path(self) -> bool:
        return self.model.is_ridge and bool(self.objective.ridge @ self.rank) and bool(self.null_gradient.any())

    def _first_ridge_lambda(self) -> float:
        """The effective degrees of freedom are at most the trace of the Hessian, in units of the penalty."""
        ridge = self.objective.blocks.spread(self.objective.ridge)
        trace = self.model.curvature * np.sum(self.units[ridge > 0] ** 2 / ridge[ridge > 0])
        return float(trace / FIRST_RIDGE_DF)

    def set_null(self, null: Point, deviance: float, floor: float) -> None:
        """The fit with no columns, which sets the scale of everything else."""
        self.null = null
        self.null_deviance = deviance
        self.floor = floor * null.value if null.value > 0 else -np.inf
        residual_sd = np.sqrt(2 * max(null.value, 0))
        self.noise = GRADIENT_ROUNDING * residual_sd * self.unit  # Smaller gradients are rounding error.
        if null.value <= self.loss.rounding:  # The null model is exact, as for a constant count, so it sets no scale.
            self.noise = max(self.noise, EXACT_NULL_ROUNDING * self.loss.rounding * self.unit)

    def _group_covariance(self, index: Array) -> Array:
        require_memory(48 * len(index) ** 2, self.control.max_memory, f"A group of {len(index):,} columns")
        return self.loss.covariance(index, index)

    def _rotation_on(self, index: Array | None) -> sparse.csr_array:
        """T on some columns. The last answer is kept, since one working set asks for it many times."""
        assert self.rotation is not None
        if index is None:
            return self.rotation
        if self._recent[0] is not index:
            self._recent = index, self.rotation[index][:, index]
        return self._recent[1]

    def beta(self, index: Array, theta: Array) -> Array:
        """Coefficients on the data's scale. Here and below, `index` holds whole blocks."""
        if self.rotation is None:
            return np.asarray(theta * self.scale[index])
        return np.asarray((self._rotation_on(index) @ theta.T).T)

    def standardised(self, index: Array | None, gradient: Array) -> Array:
        """Turn a gradient in β into one in θ. The argument may be overwritten."""
        if self.rotation is None:
            gradient *= self.scale if index is None else self.scale[index]
            return gradient
        return np.ascontiguousarray(gradient @ self._rotation_on(index))

    def standardised_columns(self, columns: Array) -> Array:
        """Turn the columns of the design, with a row for each, into those that θ multiplies."""
        width = self.model.width
        if self.rotation is None:
            return np.asarray(columns * self.scale[::width, None])
        return np.asarray(self.rotation[::width, ::width].T @ columns)

    def evaluate(self, index: Array, theta: Array) -> Point:
        point = self.loss.evaluate(index, self.beta(index, theta))
        gradient = self.standardised(index, point.gradient)
        return point if gradient is point.gradient else point._replace(gradient=gradient)

    def evaluate_batch(
        self, index: Array, thetas: Array, points: Sequence[Point] = (), bounds: ScreeningBounds | None = None
    ) -> LossBatch:
        deviance, intercept, gradient = self.loss.evaluate_batch(index, self.beta(index, thetas), points, bounds)
        return LossBatch(deviance, intercept, self.standardised(None, gradient))

    def limit(self, objective: Objective) -> Array:
        """For each column, the gradient in β, over λ, that would move it from zero. In a group, any might."""
        if objective.blocks.grouped:
            return np.zeros(self.dimension)
        return np.where(self.live, objective.least_level / np.where(self.live, self.scale, 1), NEVER)

    def hessian(self, point: Point) -> Block:
        raw = self.loss.hessian(point)
        return lambda rows, columns: self.standardised_block(rows, columns, raw(rows, columns))

    def standardised_block(self, rows: Array, columns: Array, block: Array) -> Array:
        """Turn a block of a Hessian in β into one in θ. The argument may be overwritten."""
        by_rows = self.standardised(rows, block.T).T
        return np.ascontiguousarray(self.standardised(columns, by_rows))

    def tolerance(self, lam: float) -> float:
        """The ω at which a stage has converged."""
        return float(self.tolerances(np.asarray(lam)))

    def tolerances(self, lambdas: Array) -> Array:
        return np.maximum(self.control.tol * min(self.gradient_per_lambda, 1.0) * lambdas, self.noise)

    def rounding(self, value: float) -> float:
        """The rounding error in an objective of about this value."""
        return VALUE_ROUNDING * (abs(value) + self.null.value) + self.loss.rounding

    def has_diverged(self, loss_value: float) -> bool:
        return loss_value <= self.floor

    def first_lambda(self, gradient: Array) -> float:
        """The λ at which the first block enters, given the gradient at the fit of the unpenalised columns.

        It is zero if that gradient cannot be told from rounding error. Ridge has no such λ, and gets one at which
        the model is all but empty.
        """
        if self._has_ridge_path:
            return self._first_ridge_lambda()
        lam = float(self.objective.entry_lambdas(gradient).max(initial=0))
        return lam if lam > 10 * self.noise else 0.0

    def support(self, theta: Array) -> Array:
        """The columns of the nonzero blocks."""
        blocks = self.objective.blocks
        return blocks.columns(np.flatnonzero(blocks.norms(theta)))[0]

    def count_columns(self, marks: Array) -> int:
        """How many of the design's columns have a nonzero entry in `marks`, which covers whole blocks."""
        width = self.model.width
        return int(np.count_nonzero(marks if width == 1 else marks.reshape(-1, width).any(axis=1)))

    def dense(self, stage: Stage) -> Array:
        """A stage's θ over all columns."""
        theta = np.zeros(self.dimension)
        theta[stage.index] = stage.theta
        return theta

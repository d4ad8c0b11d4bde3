"""How Newton's loop has the loss and its Hessian evaluated: by the loss's own methods, or by kernels alone.

Both give the same numbers, up to rounding. The kernels spare a small problem the return to Python, which would take
many times as long as a step. They serve a dense design without groups, and a loss that has kernels.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..compiled import Array, EntryPoint, Routine, caller, entry_point, kernel
from ..data import dense
from ..losses.base import Point
from ..losses.likelihood import DesignLoss
from ..losses.softmax import PRODUCTS, hessian_space
from ..parallel import checkpoint
from .newton import Trial, copy
from .quadratic import MAX_WORK
from .working_set import WorkingSet

_call = caller(types.none)
_call_for_pair = caller(types.UniTuple(types.float64, 2))


def evaluator(work: WorkingSet, theta: Array, states: Array) -> "ByMethods | ByKernels":
    """Its trial starts at θ, and it puts each trial's loss in the record of the run."""
    loss = work.problem.loss
    if isinstance(loss, DesignLoss) and isinstance(loss.X, dense.Dense) and loss.compiled:
        is_small = loss.X.n * len(theta) ** 2 < 2 * MAX_WORK  # A larger Hessian gains from threads.
        if is_small and work.problem.rotation is None:
            return ByKernels(work, loss, loss.X, theta, states)
    return ByMethods(work, theta, states)


class ByMethods:
    def __init__(self, work: WorkingSet, theta: Array, states: Array) -> None:
        problem = work.problem
        self.work = work
        self.states = states
        self.point = self.hessian_point = work.hessian_point
        intercept = np.empty(np.size(problem.null.intercept))
        self.trial = Trial(theta.copy(), np.empty(len(theta)), intercept, np.empty(problem.loss.residual_size))

    def routines(self) -> tuple[Routine, Routine]:
        return Routine(self._evaluate), Routine(self._compute_hessian)

    def _evaluate(self) -> None:
        checkpoint()
        self.point = self.work.problem.evaluate(self.work.index, self.trial.theta)
        self.states["trial_loss"] = self.point.value
        self.trial.gradient[:] = self.point.gradient
        self.trial.intercept[:] = self.point.intercept
        self.trial.residual[:] = self.point.residual

    def _compute_hessian(self) -> None:
        work = self.work
        self.hessian_point = self.point
        work.quadratic.gram[:] = work.problem.hessian(self.point)(work.index, work.index)


class Workspace(NamedTuple):
    """The design has n rows, and the working set has q of its columns, each with w coordinates."""

    values: Array  # (p, n) the design
    columns: Array  # (q,) those in the working set
    scale: Array  # (q·w,) which turns θ into β
    offset: Array  # (w·n,)
    by_column: Array  # (w, q) β, and then its gradient
    places: Array  # (q,) for `add_columns`
    etas: Array  # (w, n) the linear predictors
    eta: Array  # (w·n,) the same memory
    level: Array  # (1,) the intercept that `eta` lacks
    work: Array  # what the loss keeps for its Hessian
    products: Array  # (at most PRODUCTS, n) the loss's Hessian times some columns
    hessian_eta: Array  # (w·n,) where the Hessian was last computed, or NaN
    evaluate: EntryPoint  # These two are the loss's, and the rest are in `data/dense.py`.
    multiply: EntryPoint
    add_columns: EntryPoint
    inner_products: EntryPoint
    add_products: EntryPoint


class ByKernels:
    def __init__(self, work: WorkingSet, loss: DesignLoss, X: dense.Dense, theta: Array, states: Array) -> None:
        assert loss.compiled
        evaluate, multiply, self.data, work_shape = loss.compiled
        self.work = work
        self.states = states
        width = loss.width
        classes = len(work.problem.model.shape.labels)
        columns = work.index[::width] // width
        etas = np.empty((width, X.n))
        level = np.zeros(1)
        loss_work = np.empty(work_shape)
        intercept = loss_work[-1, :classes] if classes else level
        self.trial = Trial(theta.copy(), np.empty(len(theta)), intercept, np.zeros(width * X.n))
        self.class_space = hessian_space(width, X.n, len(columns)) if classes else None

        # Each kernel is shown arguments of the types that it will be given.
        add_products = entry_point(dense.add_products, etas, columns, etas, 0, 0, 0, 0, etas)
        multiplied = (etas, columns, add_products, etas, etas, etas) if classes else (level, level)
        self.space = Workspace(
            values=X.values,
            columns=columns,
            scale=work.problem.scale[work.index],
            offset=loss.offset,
            by_column=np.empty((width, len(columns))),
            places=np.empty_like(columns),
            etas=etas,
            eta=etas.ravel(),
            level=level,
            work=loss_work,
            products=np.empty((min(PRODUCTS, len(theta)), X.n)),
            hessian_eta=np.full(width * X.n, np.nan),
            evaluate=entry_point(evaluate, self.data, level, 0.0, level, etas),
            multiply=entry_point(multiply, self.data, etas, *multiplied),
            add_columns=entry_point(dense.add_columns, etas, columns, etas, etas, 0, 0, columns),
            inner_products=entry_point(dense.inner_products, etas, columns, level, level),
            add_products=add_products,
        )

    def routines(self) -> tuple[Routine, Routine]:
        space = tuple(self.space)
        evaluate = Routine(_evaluate, self.data, space, tuple(self.trial), self.states)
        return evaluate, Routine(_compute_hessian, self.data, space, self.class_space, self.work.quadratic.gram)

    @property
    def hessian_point(self) -> Point:
        eta = self.space.hessian_eta
        return self.work.hessian_point if np.isnan(eta[0]) else self.work.hessian_point._replace(eta=eta)


@kernel
def _evaluate(data: Any, fields: tuple[Any, ...], trial: tuple[Array, ...], states: Array) -> None:
    space = Workspace(*fields)
    theta, gradient, _, residual = trial
    width, n = space.etas.shape
    for c in range(width):
        for j in range(len(space.columns)):
            space.by_column[c, j] = theta[j * width + c] * space.scale[j * width + c]
    copy(space.offset, space.eta)
    _call(space.add_columns, (space.values, space.columns, space.by_column, space.etas, 0, n, space.places))
    value, space.level[0] = _call_for_pair(space.evaluate, (data, space.eta, space.level[0], residual, space.work))
    states[0].trial_loss = max(value, 0.0)
    for c in range(width):
        _call(space.inner_products, (space.values, space.columns, residual[c * n : (c + 1) * n], space.by_column[c]))
        for j in range(len(space.columns)):
            gradient[j * width + c] = space.by_column[c, j] * space.scale[j * width + c]


@kernel
def _compute_hessian(data: Any, fields: tuple[Any, ...], class_space: tuple[Array, Array] | None, gram: Array) -> None:
    space = Workspace(*fields)
    values = space.values
    columns = space.columns
    m = len(gram)
    if class_space is not None:  # numba compiles only the branch that is taken.
        _call(space.multiply, (data, space.work, values, columns, space.add_products, *class_space, gram))
    else:
        for first in range(0, m, PRODUCTS):
            count = min(PRODUCTS, m - first)
            for k in range(count):
                _call(space.multiply, (data, space.work, values[columns[first + k]], space.products[k]))
                for j in range(m):
                    gram[first + k, j] = 0.0
            _call(space.add_products, (values, columns, space.products[:count], 0, 0, m, first, gram[first:]))
    for a in range(m):
        for b in range(a + 1):
            gram[a, b] *= space.scale[a] * space.scale[b]
            gram[b, a] = gram[a, b]
    for i in range(len(space.eta)):
        space.hessian_eta[i] = space.eta[i] + space.level[0]

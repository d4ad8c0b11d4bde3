"""Ridge regression with more columns than rows.

The ridge solution is a combination of the rows of the design. So with Z' = QR for the penalised columns Z, it is Q
times the solution for the design R', which has only as many columns as rows (Hastie and Tibshirani 2004).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..data.dense import Dense
from ..data.shape import coordinates
from .active_set import ActiveSetSolver
from .objective import Blocks
from .problem import Problem, Stage
from .whitening import RANK_TOLERANCE

COPIES = 4  # of the design, that the decomposition holds at one time


def suits(problem: Problem) -> bool:
    return problem.model.is_ridge and problem.model.bounds is None and _is_wide(problem)


def _is_wide(problem: Problem) -> bool:
    X = problem.loss.design
    return bool(X is not None and problem.live.sum() > X.n)


def ridge_spectrum(problem: Problem) -> Array:
    """The eigenvalues d of the null model's Hessian, in units of the penalty. A free column has an infinite one.

    Ridge at λ has Σ d / (d + λ) effective degrees of freedom, which is exact for least squares.
    """
    if _is_wide(problem):
        problem = RowSpaceSolver(problem).solver.problem
    model = problem.model
    everything = np.arange(len(problem.sd))
    covariance = problem.loss.covariance(everything, everything)
    hessian = model.curvature * problem.standardised_columns(problem.standardised_columns(covariance).T)
    factor = model.blocks.spread(model.factor)
    free = problem.live & (factor == 0)
    penalised = problem.live & (factor > 0)
    across = hessian[free][:, penalised]
    explained = across.T @ np.linalg.pinv(hessian[free][:, free], hermitian=True) @ across
    root_factor = np.sqrt(factor[penalised])
    values = np.linalg.eigvalsh((hessian[penalised][:, penalised] - explained) / np.outer(root_factor, root_factor))
    is_positive = values > RANK_TOLERANCE * values.max(initial=0)
    return np.append(values[is_positive], np.full(free.sum(), np.inf))


class RowSpaceSolver:
    """Solves the smaller problem with the default solver, and turns its stages into those of the whole one."""

    def __init__(self, problem: Problem) -> None:
        X = problem.loss.design
        assert X is not None
        model = problem.model
        require_memory(COPIES * FLOAT_BYTES * X.n * X.p, model.control.max_memory, "Ridge on so many columns")
        self.problem = problem
        factor = model.blocks.spread(model.factor)
        self.free = np.flatnonzero(problem.live & (factor == 0))
        self.penalised = np.flatnonzero(problem.live & (factor > 0))
        self.root_factor = np.sqrt(factor[self.penalised, None])

        columns = problem.standardised_columns(X.columns(np.arange(X.p)))
        self.basis, reduced = np.linalg.qr(columns[self.penalised] / self.root_factor)
        design = np.vstack([columns[self.free], reduced])
        # The rotation can gather the errors of all the reduced coordinates in one column.
        gathering = np.sqrt(len(reduced)) * self.root_factor.max(initial=1)
        reduced_model = replace(
            model,
            blocks=Blocks.singles(len(design)),
            factor=np.repeat([0.0, 1.0], [len(self.free), len(reduced)]),
            standardize=False,
            bounds=None,
            control=replace(model.control, tol=model.control.tol / gathering),
        )
        reduced_loss = problem.loss.on_design(Dense(design, np.zeros(len(design))))
        self.solver = ActiveSetSolver(Problem(reduced_loss, reduced_model, problem.count))
        self.lam0 = problem.first_lambda(problem.null_gradient)
        self.index = coordinates(np.arange(X.p), model.width)

    def restart(self, theta: Array) -> None:
        by_column = theta.reshape(-1, self.problem.model.width)
        reduced = self.basis.T @ (by_column[self.penalised] * self.root_factor)
        self.solver.restart(np.vstack([by_column[self.free], reduced]).ravel())

    def follow(self, lambdas: Sequence[float]) -> Iterator[Stage]:
        return map(self._whole_stage, self.solver.follow(lambdas))

    def solve(self, lam: float) -> Stage:
        return self._whole_stage(self.solver.solve(lam))

    def _whole_stage(self, stage: Stage) -> Stage:
        """Its ω is measured afresh, on the original columns."""
        problem = self.problem
        theta = self._whole_theta(stage.index, stage.theta)
        gradient = problem.evaluate_batch(self.index, theta[None]).gradient[0]
        omega = float(problem.objective.omega(theta, gradient, stage.lam))
        trace = [
            step._replace(index=self.index, theta=self._whole_theta(step.index, step.theta)) for step in stage.trace
        ]
        converged = omega <= problem.tolerance(stage.lam)
        return stage._replace(index=self.index, theta=theta, omega=omega, converged=converged, trace=trace)

    def _whole_theta(self, index: Array, values: Array) -> Array:
        width = self.problem.model.width
        reduced = np.zeros(self.solver.problem.dimension)
        reduced[index] = values
        free, rotated = np.split(reduced.reshape(-1, width), [len(self.free)])
        theta = np.zeros((len(self.problem.sd), width))
        theta[self.free] = free
        theta[self.penalised] = self.basis @ rotated / self.root_factor
        return theta.ravel()

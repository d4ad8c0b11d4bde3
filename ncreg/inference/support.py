"""How firmly a fit holds its support."""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..solvers.problem import Model, Problem
from ..solvers.stages import Stages


def shrunk(model: Model, fit: Stages) -> Array:
    """For each column of a one-stage fit, whether the penalty or a bound still pulls on it: the converse of (4.16)."""
    objective = model.objective(fit.rank)
    lam = fit.lam[0]
    pull = objective.slope(fit.dense("theta"), lam) + lam * objective.ridge
    is_shrunk = model.blocks.spread(pull > 1e-12 * lam)
    if model.bounds is not None:
        is_shrunk = is_shrunk | (model.bounds == fit.dense("beta")[:, None]).any(axis=1)
    return is_shrunk


def entry(stages: Stages) -> Array:
    """The largest λ at which each column is nonzero; zero if it never is."""
    first = np.zeros(len(stages.sd))
    np.maximum.at(first, stages.effects.indices, np.repeat(stages.lam, stages.size))
    return first


class Geometry(NamedTuple):
    shares: Array  # for each column, its gradient as a share of that which would move it from zero
    curvature: float  # the objective's least eigenvalue on the support
    at_rest: bool  # the loss's own gradient vanishes on the support


def geometry(problem: Problem, fit: Stages) -> Geometry:
    theta = fit.dense("theta")
    lam = fit.lam[0]
    blocks = problem.objective.blocks
    index, objective = problem.objective.on(np.flatnonzero(blocks.norms(theta)))
    theta = theta[index]
    point = problem.evaluate(index, theta)
    gradient = problem.evaluate_batch(index, theta[None], [point]).gradient[0]
    shares = problem.objective.entry_shares(fit.dense("theta"), gradient, lam)
    if not len(index):
        return Geometry(shares, np.inf, True)
    hessian = problem.hessian(point)(index, index) + objective.hessian(theta, lam)
    moved = objective.lengths(theta) > 0
    least, most = np.linalg.eigvalsh(hessian[moved][:, moved])[[0, -1]]
    curvature = float(least) if abs(least) > 1e-12 * abs(most) else 0.0  # collinear columns, but for rounding
    return Geometry(shares, curvature, bool(np.abs(point.gradient[moved]).max() <= 10 * problem.tolerance(lam)))


def run_around(holds: Array, k: int | None = None) -> tuple[int, int] | None:
    """The first and last of the consecutive stages that hold: those around k, or else the most."""
    edges = np.flatnonzero(np.diff(holds.astype(int), prepend=0, append=0)).reshape(-1, 2).tolist()
    if not edges:
        return None
    first, end = max(edges, key=lambda run: (k is not None and run[0] <= k < run[1], run[1] - run[0]))
    return first, end - 1

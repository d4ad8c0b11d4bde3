"""The unpenalised fit on given columns, the paper's (4.19), and the ways in which it can fail to exist."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Intercept, coordinates
from ..losses.base import Loss
from ..solvers.iteration import solve_unpenalised
from ..solvers.objective import Blocks
from ..solvers.problem import Diverged, Model, Problem
from ..solvers.working_set import WorkingSet

ROUNDING = 1e-13  # A variance or a curvature below this share of its natural size is rounding error.
SEPARATED_RANGE = 8  # Linear predictors that span less than this have not gone far enough to be running off.
# At a true optimum, a further Newton step moves the linear predictor by far less than this. Under separation it moves
# it by about one.
STILL_MOVING = 0.3
LEADING_SHARE = 0.1  # A column is blamed for separation if its part in that step is this share of the largest.
DISTINCT = 1e-4  # Standardised columns that have this variance along some direction are not collinear in it.


class Oracle(NamedTuple):
    beta: Array  # in coordinates, as is every β in this file
    intercept: Intercept
    converged: bool


class Basis(NamedTuple):
    """The columns of a term such as cr(x), which together repeat the intercept, and those that are left out."""

    columns: Array
    redundant: Array


def unpenalised(loss: Loss, model: Model, index: Array, start: Array | None = None) -> Oracle:
    """Begins from the coefficients `start`, or from zero. Raises Diverged where the loss has no minimum."""
    p = len(loss.variance)
    free = replace(model.untraced(), blocks=Blocks.singles(p), factor=np.zeros(p), standardize=True, bounds=None)
    problem = Problem(loss, free, 1)
    if loss.quadratic and problem.floor > -np.inf:
        # A path ends where the rank loss turns negative, but on fixed columns only the curvature matters.
        if (np.linalg.eigvalsh(problem.hessian(problem.null)(index, index)) <= 0).any():
            raise Diverged
        problem.floor = -np.inf
    work = WorkingSet(problem)
    work.revise(np.zeros(0, bool), index)
    index, objective = problem.objective.on(index)
    theta = np.zeros(len(index))
    objective = objective.tangent(theta, 0.0)
    if start is not None:
        warm = start * problem.sd[index // model.width]
        if problem.evaluate(index, warm).value < problem.null.value:
            theta = warm
    theta = solve_unpenalised(work, objective, theta)
    batch = problem.evaluate_batch(index, theta[None])
    converged = objective.omega(theta, batch.gradient[0, index], 0.0) <= 1e3 * problem.noise
    return Oracle(problem.beta(index, theta), batch.intercept[0], bool(converged))


def aliased(loss: Loss, index: Array) -> Array:
    """Mark those of these columns that are constant, or are combinations of earlier ones."""
    sd = np.sqrt(loss.variance[index])
    sd[sd == 0] = np.inf
    correlation = loss.identifying(index, index) / np.outer(sd, sd)
    tolerance = ROUNDING * (len(index) + 10)  # Rounding grows with the number of columns that are taken out.
    found = np.zeros(len(index), bool)
    # This is the LDL' factorisation, which unlike Cholesky's allows the rank covariance to be indefinite.
    lower = np.zeros_like(correlation)
    pivots = np.zeros(len(index))
    for j in range(len(index)):
        unexplained = correlation[j:, j] - lower[j:, :j] @ (pivots[:j] * lower[j, :j])
        found[j] = abs(unexplained[0]) < tolerance
        if not found[j]:
            pivots[j] = unexplained[0]
            lower[j:, j] = unexplained / pivots[j]
    return found


def redundant_bases(loss: Loss, terms: Iterable[Array]) -> list[Basis]:
    """Of some terms, each given as its columns, those whose own columns are collinear."""
    bases = []
    for columns in terms:
        columns = columns[loss.variance[columns] > 0]
        lost = aliased(loss, columns)
        if lost.any():
            bases.append(Basis(columns, columns[lost]))
    return bases


def without_redundant(index: Array, bases: list[Basis]) -> Array:
    """Replace a redundant column of a basis by the columns that span it."""
    for basis in bases:
        if np.isin(basis.redundant, index).any():
            index = np.setdiff1d(np.union1d(index, basis.columns), basis.redundant)
    return index


def separating(sample: Sample, loss: Loss, index: Array, beta: Array, free: Array, flat: float = np.inf) -> Array:
    """Those of the `free` columns, with standardised gradients up to `flat`, along which the likelihood rises for ever.

    The gradient there is tiny, but so is the curvature: a Newton step still moves the linear
    predictor by about one, where at a true optimum it would not move it at all.
    """
    none = index[:0]
    if loss.quadratic or not loss.can_separate or not free.any():
        return none
    width = len(beta) // len(index)

    def spread(columns: Array, coefs: Array) -> float:
        """The range of the linear predictor over the rows, in the class that has the widest."""
        return float(np.ptp(sample.shape.combine(sample.X, coordinates(columns, width), coefs[None]), axis=1).max())

    point = loss.evaluate(coordinates(index, width), beta)
    gradient = point.gradient.reshape(-1, width)
    free = free & (np.linalg.norm(gradient, axis=1) <= flat * np.sqrt(loss.variance[index]))
    if spread(index, beta) < SEPARATED_RANGE or not free.any():
        return none
    columns = index[free]
    places = coordinates(columns, width)
    step = further_step(loss, columns, loss.hessian(point)(places, places), gradient[free].ravel())
    if spread(columns, step) < STILL_MOVING:
        return none
    ranges = np.array([np.ptp(sample.X.columns(columns[[k]])) for k in range(len(columns))])
    movement = np.linalg.norm(step.reshape(-1, width), axis=1) * ranges
    return np.asarray(columns[movement > LEADING_SHARE * movement.max()])


def further_step(design: Loss, index: Array, hessian: Array, gradient: Array) -> Array:
    """Newton's step. Where rounding has swallowed the curvature, it is one deviation, unless columns are collinear."""
    width = len(gradient) // max(len(index), 1)
    sd = np.sqrt(design.variance[index]).repeat(width)
    curvature, eigenvectors = np.linalg.eigh(hessian / np.outer(sd, sd))
    axes = eigenvectors.T / sd
    is_flat = curvature < ROUNDING * curvature.max(initial=1)
    lengths = axes @ gradient / np.where(is_flat, 1, curvature)
    if is_flat.any():
        flat_axes = axes[is_flat]
        covariance = np.kron(design.identifying(index, index), np.eye(width))
        variances = np.einsum("ij,ij->i", flat_axes @ covariance, flat_axes)
        lengths[is_flat] = variances > DISTINCT
    return np.asarray(lengths @ axes)

"""Firth's (1993) bias-reduced fit, which is finite under separation.

With a canonical link it maximises the log-likelihood plus half the log-determinant of the information.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..compiled import Array
from ..data.sample import Sample
from ..families import Family
from ..families.glm import GLM
from .oracle import Oracle

MOST_STEPS = 1000  # The steps leave out part of the penalty's curvature, so they converge linearly.
MOST_HALVINGS = 50
SETTLED = 1e-9  # the length of a step, in standard errors
ROUNDING = 1e-12  # the relative error in the objective


class Point(NamedTuple):
    """Minus the penalised log-likelihood, its gradient, and each row's part in an approximate Hessian."""

    value: float
    gradient: Array
    curvature: Array


def require_firth(sample: Sample, family: Family) -> None:
    if not family.has_firth:
        raise ValueError(f"firth=True is for the binomial and Poisson families, not for {family.name!r}.")
    if sample.cluster is not None:
        raise ValueError(
            "firth=True cannot allow for cluster=. It removes the bias of independent rows, and under separation "
            "the residuals are too small to give robust standard errors."
        )


def bias_reduced(sample: Sample, family: Family, index: Array) -> Oracle:
    """The fit on some columns, which must not be collinear."""
    assert isinstance(family, GLM)
    design = np.vstack([np.ones((int(sample.intercept), sample.X.n)), sample.X.columns(index)]).T
    # The fit does not depend on the basis of the columns, and an orthonormal one costs no digits.
    basis, triangle = np.linalg.qr(design)
    level = family.loss(sample).evaluate(index[:0], np.zeros(0)).intercept
    theta = basis.sum(axis=0) * level
    point = _evaluate(sample, family, basis, theta)
    converged = False
    for _ in range(MOST_STEPS):
        step = np.linalg.solve((basis.T * point.curvature) @ basis, point.gradient)
        converged = bool(step @ point.gradient <= SETTLED**2 + ROUNDING**2 * sample.count)
        if converged:
            break
        for _ in range(MOST_HALVINGS):
            trial = _evaluate(sample, family, basis, theta - step)
            if trial.value <= point.value + ROUNDING * (abs(point.value) + sample.count):
                break
            step = step / 2
        else:
            break
        theta = theta - step
        point = trial
    params = solve_triangular(triangle, theta) if len(theta) else theta
    return Oracle(params[int(sample.intercept) :], params[0] if sample.intercept else 0.0, converged)


def _evaluate(sample: Sample, family: GLM, basis: Array, theta: Array) -> Point:
    loss = family.row_loss
    eta = basis @ theta + sample.offset
    with np.errstate(all="ignore"):  # A step that is too long gives no finite value, and is then halved.
        information = sample.weights * loss.information(eta)
        whitened, triangle = np.linalg.qr(basis * np.sqrt(information)[:, None])
        value = sample.weights @ loss.value(sample.y, eta) - np.log(np.abs(np.diag(triangle))).sum()
        leverage = (whitened**2).sum(axis=1)
        # The slope in η of the log of the information.
        skew = -np.tanh(eta / 2) if family.name == "binomial" else 1.0
        gradient = basis.T @ (sample.weights * loss.gradient(sample.y, eta) - leverage * skew / 2)
    # The penalty acts as if each binomial row had its leverage as further trials. A Poisson row gains no information.
    return Point(float(value), gradient, information + leverage * (1 - skew**2) / 4)

"""What follows from a penalty's structure agrees with the penalty's value."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from ncreg.penalties import MCP, SCAD
from ncreg.solvers.objective import Blocks, Objective, SumObjective

THETA = np.array([0.3, -0.5, 0.2, 0.7, -0.1, 4.0])
LAM = 0.4


@pytest.fixture(params=product([Objective, SumObjective], [MCP(5.0), SCAD(4.0)]))
def objective(request):
    blocks = Blocks.from_labels(np.array([0, 1, 0, 2, 0, 3]))
    structure, penalty = request.param
    return structure(penalty, blocks, np.array([1.2, 1, 0, 1]), np.array([0.1, 0.2, 0, 0.3]), np.inf)


def test_the_gradient_and_the_hessian_are_the_derivatives_of_the_value(objective):
    def gradient(theta):
        return objective.gradient(theta, objective.slope(theta, LAM), LAM)

    assert gradient(THETA) == pytest.approx(approx_fprime(THETA, objective.value, 1e-7, LAM), abs=1e-6)
    assert objective.hessian(THETA, LAM) == pytest.approx(approx_fprime(THETA, gradient, 1e-7), abs=1e-5)


def test_the_tangent_touches_from_above(objective):
    tangent = objective.tangent(THETA, LAM)
    gap = tangent.value(THETA, LAM) - objective.value(THETA, LAM)
    for other in THETA + np.random.default_rng(0).normal(size=(50, 6)) / 3:
        assert tangent.value(other, LAM) - objective.value(other, LAM) >= gap - 1e-12


def test_zero_is_stationary_down_to_the_first_entry(objective):
    gradient = np.array([0.3, -0.1, -0.4, 0, 0.2, 0.1])
    first = objective.entry_lambdas(gradient).max()
    assert objective.omega(np.zeros(6), gradient, first * 1.001) == 0
    assert objective.omega(np.zeros(6), gradient, first * 0.999) > 0

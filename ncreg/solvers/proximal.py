"""Algorithms 1 to 3 of Wang, Liu and Zhang (2014), as the paper gives them."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..compiled import Array
from ..losses.base import Point
from ..parallel import checkpoint
from .active_set import ActiveSetSolver
from .objective import Objective
from .problem import Diverged, Iterate, Problem, Stage

L_MIN = 1e-6  # This is the paper's lower bound on L, the inverse of the step size.


class Proximal:
    """Holds the β and the L that each stage hands to the next."""

    def __init__(self, problem: Problem) -> None:
        """Algorithm 1, lines 3 and 4. β is zero apart from any unpenalised columns."""
        start = ActiveSetSolver(problem)
        self.problem = problem
        self.beta = start.theta
        self.L = L_MIN
        self.lam0 = start.lam0
        units = problem.units
        widest = units.argsort()[-1:]
        widest_curvature = problem.hessian(problem.null)(widest, widest).sum()
        self.curvature = widest_curvature * (units / (problem.unit or 1)) ** 2  # of each column, at the null model

    def restart(self, theta: Array) -> None:
        self.beta = theta.copy()

    def follow(self, lambdas: Sequence[float]) -> Iterator[Stage]:
        """Algorithm 1, lines 5 to 9. Stopped so soon, a stage may spread a shared factor thinly over every column."""
        for lam in lambdas:
            stage = self.proximal_gradient(lam, max(lam / 4, self.problem.tolerance(lam)))
            pull = np.abs(stage.theta) * self.curvature[stage.index]
            matters = (pull > 0) & (pull >= stage.omega)  # Zeroing any other column moves its gradient by less than ω.
            yield stage._replace(negligible=self.problem.count_columns(pull) - self.problem.count_columns(matters))

    def solve(self, lam: float) -> Stage:
        """Algorithm 1, lines 10 to 12."""
        return self.proximal_gradient(lam, self.problem.tolerance(lam))

    def proximal_gradient(self, lam: float, epsilon: float) -> Stage:
        """Algorithm 3. At λ₀ and above, where the start is the solution, it takes no step."""
        problem = self.problem
        control = self.problem.control
        whole = self.problem.objective
        beta = self.beta
        index = problem.support(beta)
        loss = problem.evaluate(index, beta[index])
        trace = []
        k = 0
        while True:
            checkpoint()
            losses = problem.evaluate_batch(index, beta[None, index], [loss])
            gradient = losses.gradient[0]
            entry = whole.entry_lambdas(gradient)
            nonzero = whole.blocks.norms(beta) > 0
            # The threshold (3.10) leaves every other coordinate at zero, whatever L is, and they add nothing to ω.
            index, objective = whole.on(np.flatnonzero(nonzero | (entry > lam) | (whole.level == 0)))
            loss = loss._replace(gradient=gradient[index])
            penalty, omega = objective.assess(beta[index], loss.gradient, lam)
            if control.trace:
                trace.append(Iterate(loss.value + penalty, omega, self.L, index, beta[index]))
            may_stop = k > 0 or lam >= self.lam0
            if (omega <= epsilon and may_stop) or k == control.max_iter:
                return Stage(
                    lam=lam,
                    index=index,
                    theta=beta[index],
                    intercept=losses.intercept[0],
                    deviance=losses.deviance[0],
                    omega=omega,
                    iterations=k,
                    converged=omega <= epsilon,
                    entry=entry[~nonzero].max(initial=0),
                    trace=trace,
                )
            k += 1
            L_init = max(L_MIN, self.L / 2)
            beta[index], loss, self.L = self.line_search(lam, index, objective, beta[index], loss, L_init)
            if not loss.value > problem.floor:
                raise Diverged

    def line_search(
        self, lam: float, index: Array, objective: Objective, beta: Array, loss: Point, L: float
    ) -> tuple[Array, Point, float]:
        """Algorithm 2, on the columns in `index`."""
        level = lam * objective.level
        start = loss.value + objective.assess(beta, loss.gradient, lam)[0]
        # The surrogate loss is the loss plus the concave part (and any ridge), as in (3.6).
        surrogate = start - level @ objective.size(beta)
        gradient = loss.gradient + objective.gradient(beta, objective.slope(beta, lam) - level, lam)
        rounding = self.problem.rounding(start)
        while True:
            new = update(objective, beta - gradient / L, level / L)
            step = new - beta
            new_loss = self.problem.evaluate(index, new)
            phi = new_loss.value + objective.assess(new, new_loss.gradient, lam)[0]
            psi = surrogate + gradient @ step + L / 2 * step @ step + level @ objective.size(new)  # (3.7)
            if phi < psi - rounding:
                return new, new_loss, L
            # Where φ - ψ is lost in rounding, the change in the gradient tells whether L bounds the curvature.
            if phi <= psi + rounding and step @ (new_loss.gradient - loss.gradient) <= L * step @ step:
                return new, new_loss, L
            L *= 2


def update(objective: Objective, target: Array, threshold: Array) -> Array:
    """Soft-threshold (3.10), then project on the ball (3.12)."""
    beta = objective.signs(target) * np.maximum(objective.lengths(target) - objective.blocks.spread(threshold), 0)
    norm = np.linalg.norm(beta)
    return beta if norm < objective.radius else beta * (objective.radius / norm)

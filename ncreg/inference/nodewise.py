"""Nodewise regressions: the lasso of each column on the others, whose residual is the direction of its test.

Each is a scaled lasso (Sun and Zhang 2012): its λ is a multiple of its own residual's norm. That bounds the residual's
correlation with every other column, however strongly the columns are correlated. The regressions are solved in
batches. A batch shares one working set, one Gram matrix with its Cholesky factor, and each pass over the design.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..parallel import checkpoint, share, spans
from ..penalties import Lasso
from ..solvers.problem import NEVER
from ..solvers.quadratic import PenaltyArrays, Quadratic, make_plan

BATCH = 256  # regressions; more would make the shared working set, which every one of them scans, too large
MOST_ADDED = 8  # columns that one regression brings into the working set after each pass
SLACK = 0.05  # A bound on a correlation may be missed by this share of it, which changes no test that matters.
MOST_ROUNDS = 60  # of solving the lasso and setting λ anew. A residual that still shrinks then is going to zero.
MOST_ITERATIONS = 10_000  # of the solver, in one round
EXPLAINED = 1e-10  # A column with no more than this share of its variance left is a combination of others.


class Regressors(NamedTuple):
    """Columns, from which any that are not to be penalised have been projected out. Each had unit variance before."""

    values: Array
    weighted: Array  # the values times the information, so that a product with these is a covariance
    level: Array  # the multiple of λ at which each is penalised

    @property
    def variance(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.values, self.weighted))


def nodewise_residuals(regressors: Regressors, nodes: Array, term: Array, bound: Array) -> Array:
    """The residual of each of the `nodes` on the columns of other terms. It is zero if those explain the node.

    `term` labels each column. The residual of column j has a covariance with column k of at most
    bound[j] · level[k] times its own standard deviation.
    """
    level = np.where(regressors.variance > EXPLAINED, regressors.level, NEVER)
    regressors = regressors._replace(level=level)
    batches = [nodes[span] for span in spans(len(nodes), BATCH)]
    return np.vstack(share(lambda batch: _solve_batch(regressors, batch, term, bound[batch]), batches))


def _solve_batch(regressors: Regressors, nodes: Array, term: Array, bound: Array) -> Array:
    """Solve on a working set, add the columns that break a bound, and solve again the regressions that they affect."""
    residuals = regressors.values[nodes]
    norms = np.sqrt(np.einsum("ij,ij->i", residuals, regressors.weighted[nodes]).clip(min=0))
    working = nodes
    coefficients = np.zeros((len(nodes), len(nodes)))
    pending = np.arange(len(nodes))
    is_first_pass = True
    while len(pending):
        checkpoint()
        covariance = np.abs(residuals[pending] @ regressors.weighted.T) / np.maximum(regressors.level, EXPLAINED)
        covariance[term[nodes[pending], None] == term] = 0
        limit = (1 + SLACK) * bound[pending] * np.where(norms[pending] > 0, norms[pending], np.inf)
        if not is_first_pass:
            covariance[:, working] = 0
        is_broken = covariance.max(axis=1) > limit
        pending = pending[is_broken]
        if not len(pending):
            break
        added = np.setdiff1d(_strongest(covariance[is_broken], limit[is_broken]), working)
        working = np.append(working, added)
        coefficients = np.pad(coefficients, ((0, 0), (0, len(added))))
        lasso = _SharedLasso(regressors, working, term)
        coefficients[pending], norms[pending] = lasso.solve(pending, bound[pending], coefficients[pending])
        residuals[pending] = regressors.values[nodes[pending]] - coefficients[pending] @ regressors.values[working]
        is_first_pass = False
    residuals[norms**2 <= EXPLAINED] = 0
    return residuals


def _strongest(covariance: Array, limit: Array) -> Array:
    """The columns that break some regression's bound, up to `MOST_ADDED` for each."""
    is_wanted = covariance > limit[:, None]
    crowded = np.flatnonzero(is_wanted.sum(axis=1) > MOST_ADDED)
    if len(crowded):
        least = np.partition(covariance[crowded], -MOST_ADDED, axis=1)[:, -MOST_ADDED]
        is_wanted[crowded] = covariance[crowded] >= least[:, None]
    return np.flatnonzero(is_wanted.any(axis=0))


class _SharedLasso:
    """The regressions of any of the columns in a working set on the others."""

    def __init__(self, regressors: Regressors, working: Array, term: Array) -> None:
        self.gram = regressors.values[working] @ regressors.weighted[working].T
        self.quadratic = Quadratic(self.gram)
        self.level = regressors.level[working]
        self.term = term[working]

    def solve(self, nodes: Array, bound: Array, theta: Array) -> tuple[Array, Array]:
        """Go on from the coefficients `theta`. Return the solutions, and the norms of their residuals."""
        gradient = theta @ self.gram - self.gram[nodes]
        levels = np.where(self.term[nodes, None] == self.term, NEVER, self.level)
        norms = np.minimum(_norms(theta, gradient, nodes), self._norms_after_one_column(nodes, levels, bound))
        unsettled = np.flatnonzero(norms)
        for _ in range(MOST_ROUNDS):
            self._descend(unsettled, theta, gradient, levels, bound * norms)
            previous = norms[unsettled]
            now = _norms(theta[unsettled], gradient[unsettled], nodes[unsettled])
            norms[unsettled] = now
            unsettled = unsettled[(now > 0) & (np.abs(now - previous) > SLACK * now)]
            if not len(unsettled):
                break
        norms[unsettled] = 0
        return theta, norms

    def _norms_after_one_column(self, nodes: Array, levels: Array, bound: Array) -> Array:
        """A first guess at each norm: about what it would be if only the nearest column entered. It saves a round."""
        variance = np.diag(self.gram).clip(min=EXPLAINED)
        explained = (self.gram[nodes] ** 2 / variance * (levels < NEVER)).max(axis=1)
        return np.asarray(np.sqrt((variance[nodes] - explained).clip(min=EXPLAINED) / (1 - bound**2)))

    def _descend(self, which: Array, theta: Array, gradient: Array, levels: Array, lambdas: Array) -> None:
        """Solve some of the lassos, changing their rows of `theta` and `gradient` in place."""
        size = len(self.gram)
        start = np.arange(size + 1)
        no_ridge = np.zeros(size)
        solution = np.empty((1, size))
        least_level = np.clip(self.level.min(), EXPLAINED**0.5, 1)
        plans = make_plan(lambdas, SLACK * least_level * lambdas).reshape(-1, 1)
        for k in which.tolist():
            penalty = PenaltyArrays(start, levels[k], no_ridge, Lasso.pieces)
            done = 0
            while not done:  # The solver returns early from a long task, so that Ctrl-C is heard.
                done = self.quadratic.descend(
                    theta[k], gradient[k], penalty, plans[k], solution, max_iter=MOST_ITERATIONS, max_fall=np.inf
                )


def _norms(theta: Array, gradient: Array, nodes: Array) -> Array:
    """The norm of each residual, from its lasso's coefficients and gradient. It is zero if only rounding is left."""
    variance = np.einsum("ij,ij->i", theta, gradient) - gradient[np.arange(len(nodes)), nodes]
    return np.asarray(np.sqrt(np.where(variance > EXPLAINED, variance, 0)))

"""The path without one fold. Only its coefficients are kept, and it can be taken further later."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..families.held_out import PathCoefficients
from .active_set import ActiveSetSolver, StageBatch
from .path import bridged, start
from .problem import Diverged, Problem


@dataclass(frozen=True)
class FoldPath:
    """Every stage of the grid up to the first that diverges."""

    fits: PathCoefficients
    converged: Array
    last_theta: Array  # on the columns of `fits`

    def __len__(self) -> int:
        return len(self.converged)

    def head(self, stages: int) -> PathCoefficients:
        return PathCoefficients(self.fits.index, self.fits.coefs[:stages], self.fits.intercept[:stages])

    @classmethod
    def collect(
        cls, problem: Problem, batches: Iterable[StageBatch], grid: Array, earlier: "FoldPath | None" = None
    ) -> "FoldPath":
        """From the stages of `batches` that are on the grid, placed after the `earlier` ones."""
        parts = [earlier.fits] if earlier else []
        converged = [earlier.converged if earlier else np.zeros(0, bool)]
        theta = earlier.theta(problem) if earlier else np.zeros(problem.dimension)
        reported = set(grid.tolist())
        with suppress(Diverged):
            for batch in batches:
                on_grid = np.array([lam in reported for lam in batch.lam.tolist()])
                coefs = problem.beta(batch.index, batch.thetas[on_grid])
                nonzero = coefs.any(axis=0)
                parts.append(PathCoefficients(batch.index[nonzero], coefs[:, nonzero], batch.intercept[on_grid]))
                converged.append(batch.converged[on_grid])
                theta[:] = 0
                theta[batch.index] = batch.thetas[-1]
        fits = _stacked(parts, len(theta))
        return cls(fits, np.concatenate(converged), theta[fits.index])

    def theta(self, problem: Problem) -> Array:
        theta = np.zeros(problem.dimension)
        theta[self.fits.index] = self.last_theta
        return theta


def _stacked(parts: list[PathCoefficients], p: int) -> PathCoefficients:
    used = np.zeros(p, bool)
    for part in parts:
        used[part.index] = True
    index = np.flatnonzero(used)
    intercept = np.concatenate([part.intercept for part in parts] or [np.zeros(0)])
    coefs = np.zeros((len(intercept), len(index)))
    row = 0
    for part in parts:
        coefs[row : row + len(part.coefs), index.searchsorted(part.index)] = part.coefs
        row += len(part.coefs)
    return PathCoefficients(index, coefs, intercept)


def follow_fold(problem: Problem, grid: Array, earlier: FoldPath | None) -> FoldPath:
    """`earlier` is this fold's path on the start of the grid, if it has been solved already."""
    solver = start(problem)
    eta = problem.control.eta
    batches: Iterator[StageBatch]
    if not isinstance(solver, ActiveSetSolver):  # The other methods hold more than θ, so they begin again.
        batches = map(StageBatch.of, solver.follow(bridged(solver.lam0, grid.tolist(), eta)))
        return FoldPath.collect(problem, batches, grid)
    above = solver.lam0
    if earlier:
        solver.restart(earlier.theta(problem))
        above = min(above, grid[len(earlier) - 1])
        grid = grid[len(earlier) :]
    return FoldPath.collect(problem, solver.batches(bridged(above, grid.tolist(), eta)), grid, earlier)

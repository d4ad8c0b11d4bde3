"""A solved path, as arrays."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from ..compiled import Array
from .problem import Problem, Stage
from .quadratic import AT_BOUND
from .row_space import ridge_spectrum


class Ending(Enum):
    """Why a path ends. Saved fits hold the names."""

    GRID = "the grid ends there"
    TARGET = "it reached the target lambda"
    ENOUGH = "it is well past the best fit"
    FINISHED = "a smaller lambda would not change the fit"
    SATURATED = "the model has too many columns for the number of rows"
    MAX_TERMS = "the next model has more than max_terms columns"
    ROUNDING = "at a smaller lambda, rounding would hide whether the fit has converged"
    STALLED = "the fit did not converge at three values of lambda in a row"
    DIVERGED = "the fit diverges at the next lambda"


@dataclass(frozen=True)
class Stages:
    """A path, with one row for each value of λ. The intercepts are for the shifted columns of the design matrix.

    θ and β are in the coordinates of `data/shape.py`.
    """

    lam: Array
    theta: sparse.csr_array
    beta: sparse.csr_array
    intercept: Array
    deviance: Array  # summed over rows
    omega: Array
    iterations: Array
    converged: Array
    trace: Array  # one row for each iteration: its stage, the objective, ω and L
    iterates: sparse.csr_array  # β at each row of the trace
    # What all stages share:
    sd: Array  # of each column
    rank: Array  # of each block
    spectrum: Array | None  # of a ridge path; see `ridge_spectrum`
    null_deviance: float
    ending: Ending

    def __len__(self) -> int:
        return len(self.lam)

    @functools.cached_property
    def effects(self) -> sparse.csr_array:
        """Each column's coefficient at each stage; or if it has several coordinates, their norm."""
        beta = self.beta
        if beta.shape[1] == len(self.sd):
            return beta
        columns = beta.indices // (beta.shape[1] // len(self.sd))
        squares = sparse.csr_array((beta.data**2, columns, beta.indptr.copy()), (len(self), len(self.sd)))
        squares.sum_duplicates()
        return sparse.csr_array(squares.sqrt())

    @property
    def size(self) -> Array:
        """The number of selected columns."""
        return np.diff(self.effects.indptr).astype(int)

    @property
    def effective_size(self) -> Array:
        """What the criteria count: the selected columns, or the effective degrees of freedom of ridge."""
        if self.spectrum is None:
            return self.size
        return np.asarray((1 / (1 + self.lam[:, None] / self.spectrum)).sum(axis=1))

    @classmethod
    def collect(cls, problem: Problem, stages: Sequence[Stage], ending: Ending) -> "Stages":
        steps = [(k, step) for k, stage in enumerate(stages) for step in stage.trace]
        theta, beta = _coefficients(problem, [(stage.index, stage.theta) for stage in stages])
        iterates = _no_rows(problem.dimension)
        if steps:
            _, iterates = _coefficients(problem, [(step.index, step.theta) for _, step in steps])
        trace = [(k, step.objective, step.omega, step.L) for k, step in steps]
        return cls(
            lam=np.array([stage.lam for stage in stages], float),
            theta=theta,
            beta=beta,
            intercept=np.array([stage.intercept for stage in stages], float),
            deviance=np.array([stage.deviance for stage in stages], float) * problem.count,
            omega=np.array([stage.omega for stage in stages], float),
            iterations=np.array([stage.iterations for stage in stages], int),
            converged=np.array([stage.converged for stage in stages], bool),
            trace=np.array(trace, float).reshape(-1, 4),
            iterates=iterates,
            sd=problem.sd,
            rank=problem.rank,
            spectrum=ridge_spectrum(problem) if problem.model.is_ridge else None,
            null_deviance=problem.null_deviance * problem.count,
            ending=ending,
        )

    def row(self, k: int) -> "Stages":
        """One stage, without its trace."""
        rows = {name: _row(getattr(self, name), k) for name in _BY_STAGE}
        return replace(self, **rows, trace=self.trace[:0], iterates=_no_rows(self.theta.shape[1]))

    def head(self, k: int, ending: Ending) -> "Stages":
        """The first k stages."""
        rows = {name: getattr(self, name)[:k] for name in _BY_STAGE}
        steps = int((self.trace[:, 0] < k).sum())
        return replace(self, **rows, trace=self.trace[:steps], iterates=self.iterates[:steps], ending=ending)

    def refined(self, k: int, better: "Stages") -> "Stages":
        """With stage k carried on to a more precise solution."""
        rows: dict[str, Any] = {}  # The fields differ in type.
        for name in _BY_STAGE:
            rows[name] = _spliced(getattr(self, name), k, k + 1, getattr(better, name))
        rows["iterations"][k] += self.iterations[k]
        at = int(np.searchsorted(self.trace[:, 0], k, "right"))
        # The better solution's first iterate is this one's last, and its stage is numbered 0 where it should be k.
        trace = _spliced(self.trace, at, at, better.trace[1:] + np.array([k, 0, 0, 0]))
        iterates = _spliced(self.iterates, at, at, better.iterates[1:])
        return replace(self, **rows, trace=trace, iterates=iterates)

    def dense(self, name: str, k: int = 0) -> Array:
        """θ, β or the effects at one stage, over all columns."""
        matrix = getattr(self, name)
        out = np.zeros(matrix.shape[1])
        entries = slice(*matrix.indptr[k : k + 2])
        out[matrix.indices[entries]] = matrix.data[entries]
        return out

    def packed(self, name: str = "beta") -> tuple[Array, Array]:
        """The columns that are ever nonzero, and their coefficients as a dense array."""
        matrix = getattr(self, name)
        index, place = np.unique(matrix.indices, return_inverse=True)
        coefs = np.zeros((len(self), len(index)))
        coefs[np.repeat(np.arange(len(self)), np.diff(matrix.indptr)), place] = matrix.data
        return index.astype(np.int64), coefs


_BY_STAGE = ("lam", "theta", "beta", "intercept", "deviance", "omega", "iterations", "converged")


def _spliced(
    rows: Array | sparse.csr_array, low: int, high: int, new: Array | sparse.csr_array
) -> Array | sparse.csr_array:
    """The rows, with those from `low` up to `high` replaced by new ones."""
    parts = [rows[:low], new, rows[high:]]
    return sparse.csr_array(sparse.vstack(parts)) if sparse.issparse(rows) else np.concatenate(parts)


@functools.lru_cache(maxsize=8)
def _no_rows(columns: int) -> sparse.csr_array:
    """It is kept because making a sparse matrix takes as long as solving dozens of small stages."""
    return sparse.csr_array((0, columns))


def _row(values: Array | sparse.csr_array, k: int) -> Any:
    """values[k : k + 1], which SciPy is slow to find for a sparse matrix."""
    if not isinstance(values, sparse.csr_array):
        return values[k : k + 1]
    ends = values.indptr[k : k + 2]
    entries = slice(*ends)
    return sparse.csr_array((values.data[entries], values.indices[entries], ends - ends[0]), (1, values.shape[1]))


def _coefficients(problem: Problem, rows: list[tuple[Array, Array]]) -> tuple[sparse.csr_array, sparse.csr_array]:
    """θ and β as sparse matrices."""
    columns = np.concatenate([np.arange(0), *(index for index, _ in rows)])
    values = np.concatenate([np.zeros(0), *(theta for _, theta in rows)])
    ends = np.cumsum([0, *(len(index) for index, _ in rows)])
    kept = np.flatnonzero(values)
    shape = (len(rows), problem.dimension)
    theta = sparse.csr_array((values[kept], columns[kept], np.searchsorted(kept, ends)), shape)
    theta.sort_indices()
    if problem.rotation is None:
        scaled = theta.data * problem.scale[theta.indices]
        beta = sparse.csr_array((scaled, theta.indices, theta.indptr), theta.shape)
    else:
        beta = sparse.csr_array(theta @ problem.rotation.T)
        beta.sort_indices()
    if problem.model.bounds is not None:  # The change of scale must not leave a coefficient just off its bound.
        low, high = problem.model.bounds[beta.indices].T
        bound = np.where(beta.data > 0, high, low)
        beta.data = np.where(beta.data / bound >= 1 - AT_BOUND, bound, beta.data)
    return theta, beta

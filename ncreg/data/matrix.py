"""What the solvers ask of a design matrix, whether it is dense or sparse."""

from abc import ABC, abstractmethod

import numpy as np

from ..compiled import Array


def rounded_constants(variance: Array, mean: Array) -> Array:
    """Which columns, if held in single precision, vary only in their last bits, as a sum of shares does."""
    return np.asarray(variance < (np.finfo(np.float32).eps * mean) ** 2)


class Matrix(ABC):
    """A private copy of the design, less `shift` in each column.

    The shift keeps precision in columns far from zero. It is used only where an intercept, or
    Cox's baseline, absorbs it. All arrays in and out have a *row* for each column or stage.
    """

    n: int
    p: int
    shift: Array

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def combine(self, index: Array, coefs: Array) -> Array:
        """Linear predictors: coefs @ X[:, index].T."""

    @abstractmethod
    def inner(self, vectors: Array, index: Array | None = None) -> Array:
        """vectors @ X[:, index]."""

    def screened_inner(self, vectors: Array, limit: Array, levels: Array) -> Array:
        """vectors @ X, exact wherever entry (k, j) reaches levels[k]·limit[j]; elsewhere, near."""
        return self.inner(vectors)

    @abstractmethod
    def cross(self, rows: Array, columns: Array, weights: Array) -> Array:
        """X[:, rows].T @ diag(weights) @ X[:, columns]."""

    def crosses(self, rows: Array, columns: Array, weights: Array) -> Array:
        """`cross` for each row of `weights`."""
        return np.array([self.cross(rows, columns, row) for row in weights])

    @abstractmethod
    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of each column, and of its square."""

    @abstractmethod
    def columns(self, index: Array) -> Array:
        """Some columns, made dense."""

    @abstractmethod
    def take(self, rows: Array, index: Array | None = None) -> "Matrix":
        """The matrix of some rows and columns."""

    @abstractmethod
    def clear(self, index: Array) -> None:
        """Make some columns equal to their shift in every row."""

    def original(self, index: Array) -> Array:
        """Columns as the user gave them, with a row for each observation."""
        return np.asarray(self.columns(index).T + self.shift[index])

"""How many linear predictors a row has, and the coordinates in which the solver holds their coefficients.

Most models have one linear predictor, and a column's coordinate is its coefficient. In the others, a column has `width`
coordinates, which have the same norm as its coefficients. Column j has those from j·width up to (j + 1)·width.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from .matrix import Matrix

Label = str | int | float
Intercept = float | Array  # an array if there are several linear predictors


@dataclass(frozen=True)
class Shape:
    """If there are several linear predictors, they are the last axis of η and of the intercepts."""

    labels: tuple[Label, ...] = ()  # one for each linear predictor, or none if there is only one
    heading: str = ""  # what a label stands for, such as "class"
    sums_to_zero: bool = False  # whether only their differences matter, as in the multinomial model
    is_parallel: bool = False  # whether they differ only in their intercepts, as in proportional odds

    @property
    def slope_labels(self) -> tuple[Label, ...]:
        """One for each coefficient that a column has, or none if it has only one. Offsets have the same."""
        return () if self.is_parallel else self.labels

    @property
    def slopes(self) -> int:
        """How many coefficients a column has."""
        return len(self.slope_labels) or 1

    @cached_property
    def width(self) -> int:
        """How many coordinates a column has."""
        return self.slopes - self.sums_to_zero

    @cached_property
    def intercept_basis(self) -> Array:
        """Orthonormal rows, one for each direction in which the intercepts are free."""
        count = len(self.labels) or 1
        return _helmert(count) if self.sums_to_zero else np.eye(count)

    @cached_property
    def basis(self) -> Array:
        """A row for each of a column's coordinates, which says how that moves each linear predictor."""
        return np.ones((1, len(self.labels))) if self.is_parallel else self.intercept_basis

    def coefficients(self, values: Array) -> Array:
        """From the coordinates of whole columns, along the last axis, to an axis of columns and any of labels."""
        if not self.slope_labels:
            return values
        by_column = values.reshape(*values.shape[:-1], values.shape[-1] // self.width, self.width)
        return np.asarray(by_column @ self.basis)

    def coordinates(self, coefficients: Array) -> Array:
        """From a row of coefficients for each column, to a row of coordinates."""
        return np.asarray(coefficients @ self.basis.T) if self.slope_labels else coefficients[:, None]

    def combine(self, X: Matrix, index: Array, coefs: Array, rows: Array | None = None) -> Array:
        """Xβ in all rows or some, for each row of `coefs`, which holds the coordinates in `index`."""
        if self.slope_labels:
            places = Places.of(index, self.width)
            by_coordinate = SINGLE.combine(X, places.columns, places.spread(coefs), rows)
            by_fit = by_coordinate.reshape(len(coefs), self.width, by_coordinate.shape[1])
            return np.asarray(by_fit.transpose(0, 2, 1) @ self.basis)
        if rows is None:
            return X.combine(index, coefs)
        return X.take(rows, index).combine(np.arange(len(index)), coefs)

    def with_intercept(self, values: Array, intercept: Intercept) -> Array:
        """η, from Xβ and any offset. The `values` may be overwritten."""
        if self.is_parallel:
            return np.asarray(values[..., None] + intercept)
        values += intercept
        return values

    def labelled(self, values: Array, index: pd.Index | list[str] | None) -> pd.Series | pd.DataFrame:
        """A Series, or a frame with a column for each linear predictor."""
        return pd.DataFrame(values, index, list(self.labels)) if values.ndim > 1 else pd.Series(values, index)


SINGLE = Shape()


def _helmert(count: int) -> Array:
    """Helmert's contrasts at unit length. Row c sets entry c + 1 against those before it."""
    rows = np.tri(count - 1, count) - np.diag(np.arange(1, count), 1)[:-1]
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def coordinates(columns: Array, width: int) -> Array:
    """The coordinates of some columns."""
    return columns if width == 1 else (columns[:, None] * width + np.arange(width)).ravel()


class Places(NamedTuple):
    """Where some coordinates lie in an array that has `width` rows, and a column for each of `columns`."""

    columns: Array
    flat: Array
    width: int

    @classmethod
    def of(cls, index: Array, width: int) -> "Places":
        column, row = np.divmod(index, width)
        columns, place = np.unique(column, return_inverse=True)
        return cls(columns, row * len(columns) + place, width)

    def spread(self, values: Array) -> Array:
        """From a row of coordinates for each fit, to `width` rows for each fit."""
        out = np.zeros((len(values), self.width * len(self.columns)))
        out[:, self.flat] = values
        return out.reshape(len(values) * self.width, len(self.columns))


class Widened:
    """The products of `Matrix`, for a design that has a column for each coordinate and `width` runs of the rows."""

    def __init__(self, X: Matrix, width: int) -> None:
        self.X = X
        self.width = width
        self._recent: tuple[Array, Places] | None = None

    def _places(self, index: Array) -> Places:
        """A solver asks for one working set many times running, so the last is kept."""
        recent = self._recent
        if recent is None or recent[0] is not index:
            recent = self._recent = index, Places.of(index, self.width)
        return recent[1]

    def combine(self, index: Array, coefs: Array) -> Array:
        places = self._places(index)
        return self.X.combine(places.columns, places.spread(coefs)).reshape(len(coefs), self.width * self.X.n)

    def inner(self, vectors: Array, index: Array | None = None) -> Array:
        fits = len(vectors)
        runs = vectors.reshape(fits * self.width, self.X.n)
        if index is None:
            products = self.X.inner(runs).reshape(fits, self.width, self.X.p)
            return products.transpose(0, 2, 1).reshape(fits, -1)
        places = self._places(index)
        return self.X.inner(runs, places.columns).reshape(fits, -1).take(places.flat, axis=1)

    def screened_inner(self, vectors: Array, limit: Array, levels: Array) -> Array:
        return self.inner(vectors)

"""The penalty's side of the objective, on standardised coefficients θ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import penalties
from ..compiled import Array
from ..data.shape import coordinates
from ..losses.base import Point
from ..penalties import Penalty
from .quadratic import AT_BOUND, NO_BOUNDS, PenaltyArrays, measure, measure_rows

ON_BALL = 1 - 1e-9  # A θ with this share of the squared radius is on the surface of the ball, up to rounding.
NEAR_BALL = 0.99  # Below this share of the squared radius, the ball surely plays no part in ω.


@dataclass(frozen=True)
class Blocks:
    """A partition of the columns into what is selected together. Without groups, each is its own block."""

    order: Array  # the columns, block after block
    start: Array  # where each block begins in `order`, and the last one ends

    @classmethod
    def singles(cls, p: int) -> "Blocks":
        return cls(np.arange(p), np.arange(p + 1))

    @classmethod
    def from_labels(cls, labels: Array) -> "Blocks":
        """Blocks in the order of their first columns."""
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        first_column = first[inverse]  # of each column's block
        order = np.argsort(first_column, kind="stable")
        changes = np.diff(first_column[order], prepend=-1, append=-1)
        return cls(order, np.flatnonzero(changes))

    def widened(self, width: int) -> "Blocks":
        """The same blocks, of the `width` coordinates that each column has."""
        return self if width == 1 else Blocks(coordinates(self.order, width), self.start * width)

    @property
    def grouped(self) -> bool:
        return len(self.start) <= len(self.order)

    def columns(self, blocks: Array) -> tuple[Array, "Blocks"]:
        """The columns of some blocks, and how those columns fall into blocks."""
        if not self.grouped:
            return blocks, Blocks.singles(len(blocks))
        sizes = np.diff(self.start)[blocks]
        start = np.append(0, np.cumsum(sizes))
        inside = np.arange(start[-1])
        offsets = np.repeat(self.start[blocks] - start[:-1], sizes)
        return self.order[inside + offsets], Blocks(inside, start)

    def sums(self, values: Array) -> Array:
        """Sum the columns' values within each block."""
        if not self.grouped:
            return values
        return np.add.reduceat(values[..., self.order], self.start[:-1], axis=-1)

    def norms(self, values: Array) -> Array:
        """The Euclidean norm of the columns' values within each block."""
        return np.sqrt(self.sums(values**2)) if self.grouped else np.abs(values)

    def spread(self, values: Array) -> Array:
        """Give each column its block's value."""
        if not self.grouped:
            return values
        out = np.empty((*values.shape[:-1], len(self.order)), values.dtype)
        out[..., self.order] = np.repeat(values, np.diff(self.start), axis=-1)
        return out


@dataclass(frozen=True)
class Objective:
    """Block b pays p(‖θ_b‖; λ·level_b) + λ·ridge_b·‖θ_b‖²/2, and θ stays in a ball and within any bounds.

    Methods take one θ and its λ, or rows of θ and a column of λ.
    """

    penalty: Penalty
    blocks: Blocks
    level: Array
    ridge: Array
    radius: float
    bounds: Array | None = None  # how far each block may go below zero, and how far above

    @cached_property
    def arrays(self) -> PenaltyArrays | None:
        """The penalty as the compiled solver takes it, or None for a user's penalty."""
        if not isinstance(self.penalty, penalties.Piecewise):
            return None
        bounds = NO_BOUNDS if self.bounds is None else self.bounds
        return PenaltyArrays(self.blocks.start, self.level, self.ridge, self.penalty.pieces, bounds)

    def room(self, direction: Array) -> Array:
        """How far from zero each coordinate may go, on the side to which `direction` points."""
        if self.bounds is None:
            return np.full(direction.shape, np.inf)
        below, above = self.blocks.spread(self.bounds.T)
        return np.where(direction > 0, above, below)

    def at_bounds(self, theta: Array) -> Array:
        """Marks the nonzero coordinates that have reached a bound."""
        return np.asarray((theta != 0) & (np.abs(theta) >= self.room(theta) * (1 - AT_BOUND)))

    @cached_property
    def _level_or_infinity(self) -> Array:
        return np.where(self.level > 0, self.level, np.inf)

    def pressure(self, gradient: Array) -> Array:
        """For each penalised block, the λ below which this gradient would move it from zero."""
        norms = self.blocks.norms(gradient)
        norms /= self._level_or_infinity
        if self.bounds is not None:
            norms *= self.blocks.sums(self.room(-gradient)) > 0
        return norms

    def on(self, blocks: Array) -> tuple[Array, "Objective"]:
        """The columns of some blocks, and the objective on them alone."""
        index, inside = self.blocks.columns(blocks)
        bounds = None if self.bounds is None else self.bounds[blocks]
        return index, Objective(self.penalty, inside, self.level[blocks], self.ridge[blocks], self.radius, bounds)

    def tangent(self, theta: Array, lam: float) -> "Objective":
        """The weighted lasso that touches this objective from above at θ."""
        level = np.maximum(self.slope(theta, lam), 0) / lam if lam else self.level
        return replace(self, penalty=penalties.Lasso(), level=level)

    def value(self, theta: Array, lam: float) -> float:
        """The value of the penalty, with its ridge part. It is infinite beyond a bound."""
        if self.bounds is not None and (np.abs(theta) > self.room(theta) * (1 + AT_BOUND)).any():
            return np.inf
        t = self.blocks.norms(theta)
        return float(np.sum(penalties.value(self.penalty, t, lam * self.level) + lam * self.ridge * t**2 / 2))

    def slope(self, theta: Array, lam: float | Array) -> Array:
        """The slope of the penalty in the norm of each block, without its ridge part."""
        return penalties.slope(self.penalty, self.blocks.norms(theta), lam * self.level)

    def radial(self, theta: Array, force: Array) -> Array:
        """The vector with length `force` along each nonzero block of θ."""
        t = self.blocks.norms(theta)
        return np.asarray(theta * self.blocks.spread(force / np.where(t > 0, t, np.inf)))

    def binds(self, theta: Array) -> Array:
        """Whether θ is on the surface of the ball."""
        return np.asarray(np.einsum("...j,...j", theta, theta) >= self.radius**2 * ON_BALL)

    def omega(self, theta: Array, gradient: Array, lam: float | Array) -> Array:
        """The distance from stationarity, (3.16) in the paper, with the multiplier of the ball where it binds."""
        t = self.blocks.norms(theta)
        total = gradient + self.radial(theta, self.slope(theta, lam) + lam * self.ridge * t)
        binds = self.binds(theta)
        if binds.any():
            movable = np.where(self.at_bounds(theta), 0.0, theta)
            outward = np.maximum(-np.einsum("...j,...j", movable, total), 0)
            square = np.einsum("...j,...j", movable, movable)
            multiplier = np.where(binds, outward / np.where(square > 0, square, np.inf), 0.0)
            total = total + multiplier[..., None] * theta
        if self.bounds is not None:  # A pull against a bound does not count.
            reached = -np.sign(total) * theta >= self.room(-total) * (1 - AT_BOUND)
            total = np.where(reached, 0.0, total)
        allowed = np.where(t == 0, lam * self.level, 0.0)  # A zero block is stationary up to this gradient.
        return np.asarray((self.blocks.norms(total) - allowed).max(axis=-1, initial=0))

    def assess(self, theta: Array, point: Point, lam: float) -> tuple[float, float]:
        """The penalised objective and ω at one θ, given the loss there. It uses the compiled code where it can."""
        arrays = self.arrays
        if arrays:
            omega_nonzero, omega_zero, _, _, penalty, square = measure(theta, point.gradient, lam, *arrays)
            if not square > NEAR_BALL * self.radius**2:
                return point.value + penalty, max(omega_nonzero, omega_zero)
        return point.value + self.value(theta, lam), float(self.omega(theta, point.gradient, lam))

    def stationarity(self, theta: Array, gradient: Array, lam: float) -> float:
        """The ω of `assess` alone."""
        _, omega = self.assess(theta, Point(0.0, gradient), lam)
        return omega

    def stationarities(self, thetas: Array, gradients: Array, lambdas: Array) -> Array:
        """ω for each row of `thetas`."""
        if not self.arrays or (self.radius < np.inf and self.binds(thetas).any()):
            return np.maximum(self.omega(thetas, gradients, lambdas[:, None]), 0)
        omegas = np.empty(len(lambdas))
        measure_rows(thetas, np.ascontiguousarray(gradients), lambdas, tuple(self.arrays), omegas)
        return omegas

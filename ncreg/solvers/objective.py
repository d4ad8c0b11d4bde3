"""The penalty on all the standardised coefficients θ, with its structure: how it measures and scales each block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .. import penalties
from ..compiled import Array
from ..data.shape import coordinates
from ..penalties import Penalty
from .quadratic import AT_BOUND, NO_BOUNDS, PenaltyArrays, measure, measure_rows
from .whitening import whiten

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
    """Block b pays p(size of θ_b; λ·level_b) + λ·ridge_b·‖θ_b‖²/2, and θ stays in a ball and within any bounds.

    Here a block is made orthonormal, and its size is its Euclidean norm. A penalty of another structure overrides the
    members from `scaling` to `arrays`; all else follows from them. Methods take one θ and its λ, or rows of θ and a
    column of λ.
    """

    penalty: Penalty
    blocks: Blocks
    level: Array
    ridge: Array
    radius: float
    bounds: Array | None = None  # how far each coordinate may go below zero, and how far above
    width: int = 1  # how many coordinates each column has

    @staticmethod
    def scaling(
        blocks: Blocks, scale: Array, covariance: Callable[[Array], Array]
    ) -> tuple[sparse.csr_array | None, Array]:
        """T in β = Tθ, or None if it only multiplies each column by its `scale`; and the rank of each block."""
        rank = blocks.sums((scale > 0) * 1.0)
        if not blocks.grouped:
            return None, rank
        alone = np.flatnonzero(blocks.spread(np.diff(blocks.start)) == 1)
        entries = [(scale[alone], alone, alone)]
        for b in np.flatnonzero(np.diff(blocks.start) > 1):
            index = blocks.order[blocks.start[b] : blocks.start[b + 1]]
            root, rank[b] = whiten(covariance(index), scale[index])
            entries.append((root.data, index[root.row], index[root.col]))
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(scale),) * 2), rank

    @staticmethod
    def size_factor(rank: Array) -> Array:
        """What multiplies the λ of a block of this rank."""
        return np.asarray(np.sqrt(np.maximum(rank, 1)))

    def size(self, theta: Array) -> Array:
        """The norm of each block, on which the penalty acts."""
        return self.blocks.norms(theta)

    def dual_size(self, gradient: Array) -> Array:
        """The dual norm: the fastest that the loss can fall as the size of each block grows from zero."""
        return self.blocks.norms(gradient)

    def lengths(self, values: Array) -> Array:
        """For each coordinate, the Euclidean norm over all those that leave zero together with it."""
        return self.blocks.spread(self.blocks.norms(values))

    @cached_property
    def arrays(self) -> PenaltyArrays | None:
        """The penalty as the compiled solver takes it. If there is no such form, the solver takes its tangents."""
        if not isinstance(self.penalty, penalties.Piecewise):
            return None
        start = self.blocks.start
        bounds = NO_BOUNDS if self.bounds is None else self.bounds[start[:-1]]  # A block with bounds is one column.
        return PenaltyArrays(start, self.level, self.ridge, self.penalty.pieces, bounds)

    def on(self, blocks: Array) -> tuple[Array, Self]:
        """The columns of some blocks, and the objective on them alone."""
        index, inside = self.blocks.columns(blocks)
        bounds = None if self.bounds is None else self.bounds[index]
        return index, replace(self, blocks=inside, level=self.level[blocks], ridge=self.ridge[blocks], bounds=bounds)

    def limits(self, direction: Array) -> Array | float:
        """How far from zero each coordinate may go, on the side to which `direction` points."""
        return np.inf if self.bounds is None else np.where(direction > 0, self.bounds[:, 1], self.bounds[:, 0])

    def at_bounds(self, theta: Array) -> Array:
        """Marks the nonzero coordinates that have reached a bound."""
        return np.asarray((theta != 0) & (np.abs(theta) >= self.limits(theta) * (1 - AT_BOUND)))

    def binds(self, theta: Array) -> Array:
        """Whether θ is on the surface of the ball."""
        return np.asarray(np.einsum("...j,...j", theta, theta) >= self.radius**2 * ON_BALL)

    @cached_property
    def _level_or_infinity(self) -> Array:
        return np.where(self.level > 0, self.level, np.inf)

    def entry_lambdas(self, gradient: Array) -> Array:
        """For each penalised block, the λ below which this gradient would move it from zero."""
        sizes = self.dual_size(self._unblocked(gradient))
        sizes /= self._level_or_infinity
        return sizes

    def entry_shares(self, theta: Array, gradient: Array, lam: float) -> Array:
        """For each column at zero, its gradient as a share of that which would move it, with θ as it is."""
        slope = self.blocks.spread(self.slope(theta, lam))
        shares = self.lengths(self._unblocked(gradient)) / np.where(slope > 0, slope, np.inf)
        return np.asarray(shares[:: self.width])

    def _unblocked(self, gradient: Array) -> Array:
        """The gradient, without the entries that a bound at zero keeps from acting."""
        return gradient if self.bounds is None else gradient * (self.limits(-gradient) > 0)

    def value(self, theta: Array, lam: float) -> float:
        """The value of the penalty, with its ridge part. It is infinite beyond a bound."""
        if self.bounds is not None and (np.abs(theta) > self.limits(theta) * (1 + AT_BOUND)).any():
            return np.inf
        ridge = lam * self.ridge * self.blocks.sums(theta**2) / 2
        return float(np.sum(penalties.value(self.penalty, self.size(theta), lam * self.level) + ridge))

    def slope(self, theta: Array, lam: float | Array) -> Array:
        """The slope of the penalty in the size of each block, without its ridge part."""
        return penalties.slope(self.penalty, self.size(theta), lam * self.level)

    def tangent(self, theta: Array, lam: float) -> "Objective":
        """The weighted lasso that touches this objective from above at θ."""
        level = np.maximum(self.slope(theta, lam), 0) / lam if lam else self.level
        return replace(self, penalty=penalties.Lasso(), level=level)

    def around(self, index: Array, theta: Array, lam: float | Array) -> "Objective":
        """The objective whose levels a zero block must overcome, when θ is as given on the coordinates in `index`."""
        return self

    @property
    def least_level(self) -> Array:
        """The least that those levels can be."""
        return self.level

    def signs(self, theta: Array) -> Array:
        """The gradient of the blocks' sizes, which for a single column is its sign."""
        lengths = self.lengths(theta)
        return np.asarray(theta / np.where(lengths > 0, lengths, np.inf))

    def gradient(self, theta: Array, slope: Array, lam: float | Array) -> Array:
        """The gradient of the ridge part, plus that of a penalty with this slope in each block."""
        spread = self.blocks.spread
        return np.asarray(spread(slope) * self.signs(theta) + lam * spread(self.ridge) * theta)

    def hessian(self, theta: Array, lam: float) -> Array:
        """The second derivatives of the penalty. They have a meaning for the coordinates that have left zero."""
        spread = self.blocks.spread
        lengths = self.lengths(theta)
        across = spread(self.slope(theta, lam)) / np.where(lengths > 0, lengths, np.inf)
        concavity = spread(penalties.concavity(self.penalty, self.size(theta), lam * self.level))
        block = spread(np.arange(len(self.level)))
        signs = self.signs(theta)
        together = self.lengths(np.eye(len(theta))) > 0
        along = together * across + (block[:, None] == block) * concavity
        return np.asarray(np.diag(across + lam * spread(self.ridge)) - along * np.outer(signs, signs))

    def omega(self, theta: Array, gradient: Array, lam: float | Array) -> Array:
        """The distance from stationarity, (3.16) in the paper, with the multiplier of the ball where it binds."""
        slope = self.slope(theta, lam)
        total = gradient + self.gradient(theta, slope, lam)
        binds = self.binds(theta)
        if binds.any():
            movable = np.where(self.at_bounds(theta), 0.0, theta)
            outward = np.maximum(-np.einsum("...j,...j", movable, total), 0)
            square = np.einsum("...j,...j", movable, movable)
            multiplier = np.where(binds, outward / np.where(square > 0, square, np.inf), 0.0)
            total = total + multiplier[..., None] * theta
        if self.bounds is not None:  # A pull against a bound does not count.
            reached = -np.sign(total) * theta >= self.limits(-total) * (1 - AT_BOUND)
            total = np.where(reached, 0.0, total)
        allowed = (self.lengths(theta) == 0) * self.blocks.spread(slope)  # Zero is stationary up to this gradient.
        return np.asarray((self.lengths(total) - allowed).max(axis=-1, initial=0))

    def assess(self, theta: Array, gradient: Array, lam: float) -> tuple[float, float]:
        """The penalty's value and ω at one θ, given the loss's gradient. It uses the compiled code where it can."""
        arrays = self.arrays
        if arrays:
            omega_nonzero, omega_zero, _, _, penalty, square = measure(theta, gradient, lam, *arrays)
            if not square > NEAR_BALL * self.radius**2:
                return penalty, max(omega_nonzero, omega_zero)
        return self.value(theta, lam), float(self.omega(theta, gradient, lam))

    def stationarities(self, thetas: Array, gradients: Array, lambdas: Array) -> Array:
        """ω for each row of `thetas`."""
        if not self.arrays or (self.radius < np.inf and self.binds(thetas).any()):
            return self.omega(thetas, gradients, lambdas[:, None])
        omegas = np.empty(len(lambdas))
        measure_rows(thetas, np.ascontiguousarray(gradients), lambdas, tuple(self.arrays), omegas)
        return omegas


class SumObjective(Objective):
    """A block's size is the sum of the sizes of its standardised columns, which can each be zero on their own.

    This is the lasso on each column plus a concave part on each block, so a tangent is a lasso on the columns.
    """

    @staticmethod
    def scaling(blocks: Blocks, scale: Array, covariance: Callable[[Array], Array]) -> tuple[None, Array]:
        return None, blocks.sums((scale > 0) * 1.0)

    @staticmethod
    def size_factor(rank: Array) -> Array:
        return np.ones(len(rank))

    def size(self, theta: Array) -> Array:
        return self.blocks.sums(self.lengths(theta)) / self.width

    def dual_size(self, gradient: Array) -> Array:
        return np.maximum.reduceat(self.lengths(gradient)[..., self.blocks.order], self.blocks.start[:-1], axis=-1)

    def lengths(self, values: Array) -> Array:
        if self.width == 1:
            return np.abs(values)
        by_column = values.reshape(*values.shape[:-1], values.shape[-1] // self.width, self.width)
        return np.asarray(np.linalg.norm(by_column, axis=-1).repeat(self.width, axis=-1))

    @cached_property
    def arrays(self) -> PenaltyArrays | None:
        if not penalties.is_lasso(self.penalty):
            return None
        start = np.arange(0, len(self.blocks.order) + 1, self.width)
        level = self.blocks.spread(self.level)[start[:-1]]
        ridge = self.blocks.spread(self.ridge)[start[:-1]]
        bounds = NO_BOUNDS if self.bounds is None else self.bounds
        return PenaltyArrays(start, level, ridge, penalties.Lasso.pieces, bounds)


GROUP_NORMS: dict[int, type[Objective]] = {1: SumObjective, 2: Objective}

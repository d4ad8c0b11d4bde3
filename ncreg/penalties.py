"""Penalties, each the l1 norm plus a concave part, as in the paper's (2.3)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .compiled import Array
from .errors import number

DIFFERENCE_STEP = 1e-6  # the step of a numerical derivative, as a share of λ; it is small, but far above rounding
ROUNDING = 1e-9  # A user's penalty may break a condition by this much.
INTEGRATION_ERROR = 2e-3  # The trapezoid rule can be this many λ² out at a kink in the slope.
AUTO_GAMMA = 8.0  # For least squares, gamma="auto" sets this against the lasso. docs/benchmarks.md gives the evidence.


class Penalty(ABC):
    """A penalty ``lam * t + concave(t, lam)`` on the size t of a standardised coefficient.

    Subclass it to supply another concave part. Both methods take arrays, with t >= 0 and lam > 0.
    The part and its slope must be zero at t = 0, and the slope must fall, but not below ``-lam``.

    Examples
    --------
    >>> class Log(ncreg.Penalty):
    ...     def concave(self, t, lam):
    ...         return 3 * lam**2 * np.log1p(t / (3 * lam)) - lam * t
    ...
    ...     def concave_slope(self, t, lam):
    ...         return -lam * t / (3 * lam + t)
    >>> data, truth = ncreg.simulate(n=200, p=20, signals=3)
    >>> ncreg.fit("y ~ .", data, penalty=Log(), lam=0.3).support == list(truth[truth != 0].index)
    True
    """

    @abstractmethod
    def concave(self, t: Array, lam: Array) -> Array:
        """The concave part: what is added to the lasso's penalty, ``lam * t``."""

    @abstractmethod
    def concave_slope(self, t: Array, lam: Array) -> Array:
        """The derivative of the concave part in t."""

    @property
    def name(self) -> str:
        """What the summary calls this penalty."""
        return type(self).__name__


def value(penalty: Penalty, t: Array, level: Array) -> Array:
    """The whole penalty. A level of zero leaves a coefficient free."""
    return np.where(level > 0, level * t + penalty.concave(t, _positive(level)), 0.0)


def slope(penalty: Penalty, t: Array, level: Array) -> Array:
    """The derivative of the whole penalty in t."""
    return np.where(level > 0, level + penalty.concave_slope(t, _positive(level)), 0.0)


def _positive(level: Array) -> Array:
    """A penalty's methods are promised a positive λ, so one stands in for each zero."""
    return np.where(level > 0, level, 1.0)


def concavity(penalty: Penalty, t: Array, level: Array) -> Array:
    """Minus the second derivative, from the right."""
    step = DIFFERENCE_STEP * _positive(level)
    return (slope(penalty, t, level) - slope(penalty, t + step, level)) / step


def validate(penalty: Penalty) -> None:
    """Hold a user's penalty to the paper's conditions, on a grid."""
    for lam in (0.1, 1.0):
        t = lam * np.linspace(0, 20, 20_001)
        level = np.full_like(t, lam)
        part = np.broadcast_to(penalty.concave(t, level), t.shape)
        slopes = np.broadcast_to(penalty.concave_slope(t, level), t.shape)
        integral = np.cumsum(np.diff(t) * (slopes[1:] + slopes[:-1]) / 2)
        must = f"The concave part of penalty {penalty.name} must"
        if not abs(part[0]) + abs(slopes[0]) < ROUNDING:
            raise ValueError(f"{must} be zero, with a slope of zero, at t = 0.")
        if not np.all(np.diff(slopes) < ROUNDING):
            raise ValueError(f"{must} have a slope that never rises.")
        if not np.all(slopes > -lam - ROUNDING):
            raise ValueError(f"{must} have a slope of at least -lam.")
        if not np.allclose(integral, part[1:], atol=INTEGRATION_ERROR * lam**2):
            raise ValueError(f"{must} have concave_slope as its derivative.")


@dataclass(frozen=True)
class Piecewise(Penalty):
    """A penalty whose slope is piecewise linear, which the solver handles exactly."""

    gamma: float | None = None
    key: ClassVar[str]

    @property
    @abstractmethod
    def pieces(self) -> Array:
        """One row (knot, a, b, c) for each piece. From t = knot·λ on, the penalty is a·λ·t - b·t²/2 + c·λ²."""

    @classmethod
    @abstractmethod
    def make(cls, gamma: float | None, curvature: float) -> "Piecewise":
        """Check a given γ, or choose one whose concavity suits a loss of this curvature."""

    @classmethod
    def auto_gammas(cls, curvature: float) -> list[float]:
        """The values that gamma="auto" tunes, for a loss of this curvature. The last is the lasso."""
        return [AUTO_GAMMA / curvature, np.inf]

    def concave(self, t: Array, lam: Array) -> Array:
        a, b, c = self._piece(t, lam)
        return np.asarray((a - 1) * lam * t - b * t**2 / 2 + c * lam**2)

    def concave_slope(self, t: Array, lam: Array) -> Array:
        a, b, _ = self._piece(t, lam)
        return np.asarray((a - 1) * lam - b * t)

    def _piece(self, t: Array, lam: Array) -> Array:
        """The coefficients a, b and c of the piece in which each t lies."""
        knots = self.pieces[:, 0]
        piece = np.searchsorted(knots, t / lam, "right") - 1
        return self.pieces.T[1:, piece]


class Lasso(Piecewise):
    key = "lasso"
    name = "lasso"
    pieces = np.array([[0.0, 1.0, 0.0, 0.0]])

    @classmethod
    def make(cls, gamma: float | None, curvature: float) -> Piecewise:
        if gamma is not None:
            raise ValueError("The lasso has no gamma. Leave it out, or use penalty='mcp' or 'scad'.")
        return cls()


class MCP(Piecewise):
    key = "mcp"

    @cached_property
    def pieces(self) -> Array:
        assert self.gamma
        if self.gamma == np.inf:
            return Lasso.pieces
        return np.array([[0, 1, 1 / self.gamma, 0], [self.gamma, 0, 0, self.gamma / 2]])

    @classmethod
    def make(cls, gamma: float | None, curvature: float) -> Piecewise:
        if gamma is None:
            return cls(3 / curvature)
        if _is_infinite(gamma):
            return cls(np.inf)
        return cls(number("gamma for MCP", gamma, above=min(1, 1 / curvature)))


@dataclass(frozen=True)
class SCAD(Piecewise):
    """The lasso up to t = knot·λ, and flat from t = γ·λ.

    The usual knot is 1, and γ is above 2. Both are too far out for a loss of great curvature c, as
    with large counts, whose coefficients are of the size of λ / c. There the knot is 1 / c.
    """

    knot: float = 1.0
    key = "scad"

    @cached_property
    def pieces(self) -> Array:
        assert self.gamma
        if self.gamma == np.inf:
            return Lasso.pieces
        concavity = 1 / (self.gamma - self.knot)
        return np.array(
            [
                [0, 1, 0, 0],
                [self.knot, self.gamma * concavity, concavity, -concavity * self.knot**2 / 2],
                [self.gamma, 0, 0, (self.gamma + self.knot) / 2],
            ]
        )

    @classmethod
    def make(cls, gamma: float | None, curvature: float) -> Piecewise:
        if _is_infinite(gamma):
            return cls(np.inf)
        usual = 1 + 2.7 / curvature
        steep = usual < 2.1
        if gamma is None:
            return cls(3.7 / curvature, knot=1 / curvature) if steep else cls(usual)
        gamma = number("gamma for SCAD", gamma, above=2 / curvature if steep else 2)
        return cls(gamma) if gamma > 2 else cls(gamma, knot=1 / curvature)

    @classmethod
    def auto_gammas(cls, curvature: float) -> list[float]:
        rescaled = AUTO_GAMMA / curvature  # `make` moves the first knot in for a γ of at most 2.
        return [rescaled if rescaled <= 2 else 1 + (AUTO_GAMMA - 1) / curvature, np.inf]


def is_lasso(penalty: Penalty) -> bool:
    return isinstance(penalty, Piecewise) and len(penalty.pieces) == 1


def _is_infinite(gamma: object) -> bool:
    """With an infinite γ the penalty never turns flat, so it is the lasso."""
    return isinstance(gamma, float | np.floating) and bool(gamma == np.inf)


PENALTIES: dict[str, type[Piecewise]] = {penalty.key: penalty for penalty in (MCP, SCAD, Lasso)}

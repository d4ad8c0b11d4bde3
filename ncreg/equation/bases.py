"""A combination of the columns of poly(), a spline or a curve, as one polynomial or as one for each interval."""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..compiled import Array
from ..design.pieces import Ramps
from ..formula.functions import STATEFUL, State, Value
from .algebra import ZERO, Argument, Cases, Constant, Function, Node, apply, estimate, less, power, product, total

BASES = ("poly", "bs", "ns", "cr", "cs", "cc")
HIGHEST_DEGREE = 15  # Beyond it, powers of a variable cancel so much that they lose the polynomial's digits.
NEGLIGIBLE = 1e-12  # A power that adds less than this share to a piece is rounding.
CUBIC = 3


class Basis(NamedTuple):
    """A call such as ns(x, df=4), with what it learned from the training rows."""

    name: str
    x: Node
    options: dict[str, Value]  # its other arguments, by name
    state: State

    @property
    def degree(self) -> int:
        return int(self.options.get("degree", 1 if self.name == "poly" else CUBIC))

    def combination(self, weights: Array) -> Node:
        """The sum of its columns times these weights."""
        if not weights.any():
            return ZERO
        if self.name == "poly":
            return Function(self._polynomial(weights), self.x)
        return self._spline(weights)

    def _polynomial(self, weights: Array) -> Node:
        """Orthogonal polynomials are written in powers of x less its mean, from their three-term recurrence."""
        if self.options.get("raw"):
            return _in_powers(np.append(0, weights), 0)
        centres, norms = self.state["alpha"], self.state["norms2"]
        before, current = Polynomial([0]), Polynomial([1])
        result = Polynomial([0])
        for k, weight in enumerate(weights):
            following = Polynomial([centres[0] - centres[k], 1]) * current
            if k > 0:
                following -= norms[k] / norms[k - 1] * before
            before, current = current, following
            result += weight / np.sqrt(norms[k + 1]) * current
        return _in_powers(result.coef, centres[0])

    def _spline(self, weights: Array) -> Node:
        """Each piece is found from the values of the basis itself, so that the two cannot disagree."""
        all_knots = [*self.state["knots"], *self.state.get("boundary", [])]
        knots = np.unique(all_knots).tolist()
        low, high = knots[0], knots[-1]
        curve = functools.partial(self._values, weights)
        u = Argument()
        cases: list[tuple[Node, Node]] = []
        # If one of the inner knots of bs() falls on an end, the spline jumps there.
        has_jump = self.name == "bs" and all_knots.count(low) + all_knots.count(high) > 2 * (self.degree + 1)
        if has_jump:
            cases.append((apply("=", u, Constant(high)), estimate(curve(np.array([high]))[0])))
        for start, stop in pairwise(knots):
            upper = apply("<=" if stop == high and not has_jump else "<", u, Constant(stop))
            inside = apply("and", apply(">=", u, Constant(start)), upper)
            cases.append((inside, _piece(curve, start, stop, self.degree)))

        beyond = self.options.get("extrapolation", "extend")
        if beyond == "clip":
            return Function(Cases(tuple(cases)), apply("clip", self.x, Constant(low), Constant(high)))
        if beyond != "extend":  # Beyond the ends it is zero, or else there is no prediction.
            return Function(Cases(tuple(cases), ZERO if beyond == "zero" else None), self.x)
        if self.name == "cc":
            within_cycle = apply("mod", less(self.x, low), Constant(high - low))
            return Function(Cases(tuple(cases[:-1]), cases[-1][1]), less(within_cycle, -low))
        degree = self.degree if self.name == "bs" else 1
        below = apply("<", u, Constant(low)), _piece(curve, low, 2 * low - high, degree)
        above = apply(">", u, Constant(high)), _piece(curve, high, 2 * high - low, degree)
        return Function(Cases((below, *cases, above)), self.x)

    def _values(self, weights: Array, x: Array) -> Array:
        """Those of a spline, which is extended beyond its ends without a warning."""
        options = self.options if self.name == "ns" else self.options | {"extrapolation": "extend"}
        columns = STATEFUL[self.name](x, **options, _state=self.state)
        return np.asarray(weights @ np.array([columns[key] for key in columns]))


def broken_line(x: Node, ramps: Ramps, weights: Array, slope: float) -> Node:
    """The curve that is `slope` times x plus the weighted ramps, as a straight line between each two of its knots."""
    used = weights != 0
    knots = np.unique([ramps.low[used], ramps.high[used]]).tolist()
    u = Argument()
    cases = []
    for start, stop in pairwise([-np.inf, *knots, np.inf]):
        anchor = max(start, knots[0])
        value = slope * anchor + weights @ (np.clip(anchor, ramps.low, ramps.high) - ramps.origin)
        rise = slope + weights @ ((ramps.low <= start) & (start < ramps.high))
        ends = [apply(symbol, u, Constant(end)) for symbol, end in ((">=", start), ("<", stop)) if np.isfinite(end)]
        cases.append((apply("and", *ends) if len(ends) > 1 else ends[0], _in_powers(np.array([value, rise]), anchor)))
    return Function(Cases(tuple(cases)), x)


def _piece(curve: Callable[[Array], Array], start: float, stop: float, degree: int) -> Node:
    """The polynomial that the curve is between these ends, in powers of the distance from `start`."""
    chebyshev = (1 + np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    x = start + (stop - start) * chebyshev
    shares = (x - start) / (stop - start)  # These are of the points as they were rounded.
    coefficients = np.linalg.solve(np.vander(shares, increasing=True), curve(x))
    coefficients[np.abs(coefficients) < NEGLIGIBLE * np.abs(coefficients).max()] = 0
    return _in_powers(coefficients / (stop - start) ** np.arange(degree + 1), start)


def _in_powers(coefficients: Array, origin: float) -> Node:
    distance = less(Argument(), origin)
    return total(product(estimate(value), power(distance, k)) for k, value in enumerate(coefficients))

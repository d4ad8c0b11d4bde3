"""From each row's influence on an estimate, to its variance and its interval.

A row's *influence* is its part in the error of the estimate: its weight, times the derivative of the estimate in that
weight. The influences of all rows add up to zero, and their squares add up to the variance.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from ..compiled import Array
from ..families.measures import Predicted
from .tested import Tested

JACKKNIFE_GROUPS = 40

Range = Literal["any", "positive", "share", "at most one"]


class Estimate(NamedTuple):
    value: float
    influence: Array

    @classmethod
    def mean(cls, values: Array, weights: Array) -> "Estimate":
        shares = weights / weights.sum()
        value = float(shares @ values)
        return cls(value, shares * (values - value))

    def over(self, other: "Estimate") -> "Estimate":
        ratio = float(np.divide(self.value, other.value)) if other.value else np.nan
        return Estimate(ratio, (self.influence - ratio * other.influence) / other.value)


def sampling_variance(rows: Tested, influence: Array) -> float:
    """The variance that comes from which rows were tested, in one repeat."""
    if rows.cluster is None:
        units = rows.frequency.sum()
        squares = influence**2 @ (1 / rows.frequency)
    else:
        units = np.count_nonzero(np.bincount(rows.cluster))
        squares = np.square(np.bincount(rows.cluster, influence)).sum()
    return float(squares * units / (units - 1)) if units > 1 else np.nan


def jackknife_variance(rows: Tested, measure: Callable[[Predicted], float]) -> float:
    """The same for a measure whose influences are not known, from leaving out each of some groups of rows."""
    count = min(JACKKNIFE_GROUPS, rows.units)
    if count < 2:
        return np.nan
    unit = np.arange(len(rows)) if rows.cluster is None else np.unique(rows.cluster, return_inverse=True)[1]
    sizes = rows.frequency if rows.cluster is None else np.ones(unit.max() + 1, int)
    # The units are laid out in a random order, with a place for each copy of a row, and dealt to the groups in turn.
    order = np.random.default_rng(0).permutation(len(sizes))
    ends = sizes[order].cumsum()[np.argsort(order)]
    values = []
    for group in range(count):
        dealt = (ends + group) // count - (ends - sizes + group) // count
        kept = 1 - (dealt / sizes)[unit]
        rest = Predicted(rows.y, rows.eta, rows.weights * kept, np.round(rows.frequency * kept).astype(np.int64))
        values.append(measure(Predicted(*(field[kept > 0] for field in rest))))
    return float(np.var(values) * (count - 1))


def refit_variance(repeats: Sequence[Tested], influences: Sequence[Array]) -> float:
    """How much an estimate varies with the fit that is tested, or NaN if the repeats cannot show that.

    Each row is tested by a different fit in each repeat. Its mean influence belongs to the row, and what is left
    belongs to the fit. The variance of that remainder between folds holds two things that the sampling variance
    lacks: that one fit is better than another, and that rows which train each other's fits have correlated errors.
    """
    rows = Tested.joined(repeats)
    _, fit = np.unique(rows.fit, return_inverse=True)
    _, row = np.unique(rows.position, return_inverse=True)
    spare_fits = fit.max() + 1 - len(repeats)
    if len(repeats) < 2 or not spare_fits:
        return np.nan
    influence = np.concatenate(influences)
    of_row = np.bincount(row, influence) / np.bincount(row, rows.frequency)
    remainders = np.bincount(fit, influence - rows.frequency * of_row[row])
    shares = np.bincount(fit, rows.frequency) / rows.frequency.sum() * len(repeats)
    return float(remainders**2 @ (1 / shares) / (len(repeats) - 1) * (fit.max() + 1) / spare_fits)


def critical_value(rows: Tested, level: float) -> float:
    return float(stdtrit(rows.units - 1, (1 + level) / 2))


def interval(value: float, reach: float, within: Range) -> tuple[float, float]:
    """About `value` ± `reach`, but on a scale that keeps both ends in the measure's range."""
    steps = np.array([-reach, reach])
    if within == "any":
        lower, upper = value + steps
    elif within == "positive":
        lower, upper = value * np.exp(steps / value) if value > 0 else (np.nan, np.nan)
    elif within == "share":
        lower, upper = expit(logit(value) + steps / (value * (1 - value)))
    else:
        upper, lower = 1 - np.array(interval(1 - value, reach, "positive"))
    return float(lower), float(upper)


def perfect_interval(value: float, trials: float, level: float) -> tuple[float, float]:
    """For a share of zero or one, whose variance says nothing. It is Clopper and Pearson's."""
    least = ((1 - level) / 2) ** (1 / max(trials, 1))
    return (least, 1.0) if value > 0.5 else (0.0, 1 - least)

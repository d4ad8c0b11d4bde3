"""Wald tests of columns and of whole terms, their adjustment for multiplicity, and why a test cannot be made."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from ..compiled import Array
from .oracle import Basis
from .sandwich import Sandwich

EXACT_FIT = 1e-9  # In an exact fit, rounding limits each standardised estimate to this share of the largest.
LEAST_DF = 0.5  # Two rows or clusters give about one degree of freedom, and one gives none.
AMPLE_DF = 30  # With this many, leaving contrasts out cannot gain enough to pay for a second test.
MOST_TRIALS = 12  # of how many contrasts to leave out
USUAL_LEVEL = 0.05  # at which those trials are compared
WORTH_KEEPING = 1.5  # A contrast that is left out may hold the whole effect, so more are kept at up to this cost.


class Obstacle(Enum):
    """Why a column or a term has no test."""

    LEFT_OUT = auto()
    CONSTANT = auto()
    REDUNDANT = auto()
    COLLINEAR = auto()
    COLLINEAR_IF_SEPARATED = auto()
    INFINITE = auto()
    ONE_UNIT = auto()


Obstacles = dict[int, Obstacle]  # by the column's place in the design


class Hypotheses(NamedTuple):
    """Which columns can be tested, as far as the design alone shows, and which are tested together."""

    columns: Array  # those that can be
    obstacles: Obstacles  # of the others
    bases: list[Basis]
    targets: list[Array]  # the columns of each term that needs double selection
    of_column: Array  # the hypothesis that each column is in; a row of them if it has a coefficient for each class
    is_joint: Array  # whether each hypothesis is about several coefficients


class Coefficients(NamedTuple):
    """Estimates that are nearly normal, with what a sandwich needs to find their covariance."""

    columns: Array  # their places in the design. A column with a coefficient for each class is listed as often.
    estimate: Array
    directions: Array
    least_se: Array  # a floor under each standard error

    def take(self, keep: Array) -> "Coefficients":
        return Coefficients(*(field[keep] for field in self))


class Tests(NamedTuple):
    """An entry for each hypothesis that was tested. A joint one has NaN for its estimate, `se` and `scale`."""

    hypothesis: Array
    estimate: Array
    se: Array  # HC3 or CR3
    scale: Array  # the estimate's error, divided by this, has the t distribution
    df: Array
    p_value: Array  # not adjusted
    obstacles: Obstacles

    @classmethod
    def none(cls, obstacles: Obstacles) -> "Tests":
        return cls._make([*np.zeros((6, 0), int), obstacles])

    def updated(self, other: "Tests", columns: Array, hypotheses: Hypotheses) -> "Tests":
        """These tests, but with those of some columns taken from `other`."""
        wanted = hypotheses.of_column[columns]
        kept = ~np.isin(self.hypothesis, wanted)
        taken = np.isin(other.hypothesis, wanted)
        fields = [np.append(old[kept], new[taken]) for old, new in zip(self[:-1], other[:-1], strict=True)]
        obstacles = {column: reason for column, reason in self.obstacles.items() if column not in columns}
        obstacles |= {column: reason for column, reason in other.obstacles.items() if column in columns}
        return Tests._make([*fields, obstacles])


class Findings(NamedTuple):
    columns: dict[str, Array]  # of the frame that `infer()` returns, each with an entry for every hypothesis
    obstacles: Obstacles


def rounding_error(beta: Array, fitted_sd: Array, sd: Array) -> Array:
    """The least standard error of columns with deviations `sd`, in a fit of `beta` to columns with `fitted_sd`."""
    largest = np.abs(beta * fitted_sd).max(initial=np.finfo(float).tiny ** 0.25)
    return np.asarray(EXACT_FIT * largest / sd)


def wald_tests(sandwich: Sandwich, found: Coefficients, hypotheses: Hypotheses, obstacles: Obstacles) -> Tests:
    """Test what the `obstacles` leave. A term is tested on those of its columns that can be."""
    found = found.take(~np.isin(found.columns, list(obstacles)))
    df, excess = sandwich.calibration(found.directions)
    usable = ~np.isin(found.columns, found.columns[df == 0])
    obstacles = obstacles | dict.fromkeys(found.columns[~usable].tolist(), Obstacle.ONE_UNIT)
    found = found.take(usable)
    df = df[usable]
    excess = excess[usable]
    influence = sandwich.influence(found.directions)
    robust_se = np.linalg.norm(influence, axis=1)
    se = np.maximum(robust_se, found.least_se)
    scale = np.maximum(robust_se / excess, found.least_se)

    repeats = int(np.prod(hypotheses.of_column.shape[1:]))
    owner = hypotheses.of_column[found.columns[::repeats]].ravel()
    is_free = np.arange(len(owner)) % repeats < max(repeats - 1, 1)  # The last class's coefficient is minus their sum.
    tested, first = np.unique(owner, return_index=True)
    is_joint = hypotheses.is_joint[tested]
    p_value = 2 * stdtr(df[first], -np.abs(found.estimate / scale)[first])
    for k in np.flatnonzero(is_joint):
        members = (owner == tested[k]) & is_free
        covariance = influence[members] @ influence[members].T
        np.fill_diagonal(covariance, (scale * excess)[members] ** 2)  # This brings in the floors.
        p_value[k] = joint_p_value(sandwich, found.estimate[members], found.directions[members], covariance)

    def if_single(values: Array) -> Array:
        return np.where(is_joint, np.nan, values[first])

    return Tests(tested, if_single(found.estimate), if_single(se), if_single(scale), df[first], p_value, obstacles)


def joint_p_value(sandwich: Sandwich, estimate: Array, directions: Array, covariance: Array) -> float:
    """Hotelling's T² test that all the estimates are zero. `covariance` is robust, with floors under its diagonal.

    A contrast that rests on one or two rows, such as a spline's far end or a rare level, leaves that test with almost
    no degrees of freedom, however clear the rest of the term is. So the term is also tested without its weakest
    contrasts. Which to leave out depends on the leverages and not on the estimates, and the smaller p-value is doubled.
    """
    contrasts = sandwich.contrasts(directions)
    directions = contrasts @ directions
    _, excess = sandwich.calibration(directions)
    estimate = contrasts @ estimate
    covariance = contrasts @ covariance @ contrasts.T / np.outer(excess, excess)
    wishart_df = _sizes_to_test(sandwich, directions)
    p_values = [_hotelling(estimate[:size], covariance[:size, :size], df) for size, df in wishart_df.items()]
    return min(len(p_values) * min(p_values), 1.0)


def _sizes_to_test(sandwich: Sandwich, directions: Array) -> dict[int, float]:
    """How many of the leading contrasts each test takes, with the degrees of freedom of their covariance."""
    count = len(directions)
    wishart_df = {count: sandwich.wishart_df(directions)}
    if wishart_df[count] - count + 1 >= AMPLE_DF or count == 1:
        return wishart_df
    for left_out in np.unique(np.geomspace(1, count - 1, MOST_TRIALS).round().astype(int)).tolist():
        wishart_df[count - left_out] = sandwich.wishart_df(directions[: count - left_out])
    usable = {size: df for size, df in wishart_df.items() if df - size + 1 >= LEAST_DF}
    needed = {size: _least_effect(size, df) for size, df in usable.items()}
    best = max(size for size, effect in needed.items() if effect <= WORTH_KEEPING * min(needed.values()))
    return {size: df for size, df in usable.items() if size in (best, count)}


def _least_effect(size: int, wishart_df: float) -> float:
    """The mean squared t statistic that so many contrasts need, in order to be significant together."""
    df = wishart_df - size + 1
    return float(fdtri(size, df, 1 - USUAL_LEVEL) * wishart_df / df)


def _hotelling(estimate: Array, covariance: Array, wishart_df: float) -> float:
    size = len(estimate)
    df = wishart_df - size + 1
    se = np.sqrt(np.diag(covariance))
    t = estimate / se
    statistic = t @ np.linalg.lstsq(covariance / np.outer(se, se), t)[0]
    return float(fdtrc(size, df, statistic * df / (wishart_df * size)))


def simultaneous(tests: Tests, hypotheses: int, alpha: float) -> Findings:
    """Šidák's adjustment, which is the max-t adjustment for independent tests, and is safe under any correlation.

    A stepwise rule such as Holm's would find a little more, but its p-values would contradict the intervals.
    """
    count = max(len(tests.hypothesis), 1)
    single_alpha = -np.expm1(np.log1p(-alpha) / count)
    reach = -stdtrit(tests.df, single_alpha / 2) * tests.scale
    with np.errstate(divide="ignore"):
        p_value = -np.expm1(count * np.log1p(-tests.p_value))
    found = {
        "estimate": tests.estimate,
        "se": tests.se,
        "lower": tests.estimate - reach,
        "upper": tests.estimate + reach,
        "p_value": np.maximum(p_value, tests.p_value),
        "p_single": tests.p_value,
    }
    columns = {}
    for name, values in found.items():
        columns[name] = np.full(hypotheses, np.nan)
        columns[name][tests.hypothesis] = values
    return Findings(columns, tests.obstacles)

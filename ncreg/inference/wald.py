"""Wald tests of columns and of whole terms, and why a test cannot be made."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, fdtri, stdtr

from ..compiled import Array
from .oracle import Basis
from .sandwich import Sandwich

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
    DETERMINED = auto()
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


class Tests(NamedTuple):
    table: pd.DataFrame  # indexed by hypothesis
    obstacles: Obstacles


def wald_tests(
    sandwich: Sandwich,
    hypotheses: Hypotheses,
    obstacles: Obstacles,
    index: Array,
    estimate: Array,
    directions: Array,
    least_se: Array,
) -> Tests:
    """Test the coefficients of the columns in `index`. A term is tested on those that the `obstacles` leave.

    The table has a row for each test. The `estimate`, its robust `se`, and the `scale` by which its error has the t
    distribution are NaN for a joint one. Each has its `df` and its `p_value`, which is not adjusted.
    """
    shape = sandwich.model.sample.shape
    columns = index.repeat(shape.slopes)
    kept = np.flatnonzero(~np.isin(columns, list(obstacles)))
    df, excess = sandwich.calibration(directions[kept])
    in_one_unit = columns[kept[df == 0]]
    obstacles = obstacles | dict.fromkeys(in_one_unit.tolist(), Obstacle.ONE_UNIT)
    usable = ~np.isin(columns[kept], in_one_unit)
    kept, df, excess = kept[usable], df[usable], excess[usable]
    estimate, directions, least_se = estimate[kept], directions[kept], least_se[kept]
    influence = sandwich.influence(directions)
    robust_se = np.linalg.norm(influence, axis=1)
    se = np.maximum(robust_se, least_se)
    scale = np.maximum(robust_se / excess, least_se)

    owner = hypotheses.of_column[index].ravel()[kept]
    is_free = kept % shape.slopes < shape.width  # Of coefficients that sum to zero, the last says nothing new.
    tested, first = np.unique(owner, return_index=True)
    is_joint = hypotheses.is_joint[tested]
    p_value = 2 * stdtr(df[first], -np.abs(estimate / scale)[first])
    for k in np.flatnonzero(is_joint):
        members = (owner == tested[k]) & is_free
        covariance = influence[members] @ influence[members].T
        np.fill_diagonal(covariance, (scale * excess)[members] ** 2)  # This brings in the floors.
        p_value[k] = _joint_p_value(sandwich, estimate[members], directions[members], covariance)
    of_estimate = np.where(is_joint, np.nan, [estimate[first], se[first], scale[first]])
    fields = np.vstack([of_estimate, df[first], p_value]).T
    return Tests(pd.DataFrame(fields, tested, ["estimate", "se", "scale", "df", "p_value"]), obstacles)


def _joint_p_value(sandwich: Sandwich, estimate: Array, directions: Array, covariance: Array) -> float:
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
    statistic = t @ np.linalg.lstsq(covariance / np.outer(se, se), t, rcond=None)[0]
    return float(fdtrc(size, df, statistic * df / (wishart_df * size)))

"""Survival curves and their medians, from a linear predictor and the baseline hazard of each stratum.

A baseline has a row for each event time: the time, the log of the cumulative hazard at a linear predictor of zero,
and, if there are strata, the number of the stratum. Its rows are in order of stratum and then of time.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..compiled import Array
from ..control import require_memory
from ..design.strata import NO_STRATUM
from ..errors import DataWarning, listing, warn
from ..losses.survival import Survival

TIME, LOG_HAZARD, STRATUM = range(3)


def event_times(baseline: Array) -> Array:
    """Those of all strata together."""
    return np.unique(baseline[:, TIME])


def log_hazard(baseline: Array, strata: Array, times: Array) -> Array:
    """The log of the cumulative hazard. It is a step function, and the hazard is zero before the first event."""
    latest = _search(baseline, TIME, strata, times, "right") - 1
    steps = _look_up(baseline, LOG_HAZARD, latest, strata, otherwise=-np.inf)
    return np.where((strata == NO_STRATUM) | np.isnan(times), np.nan, steps)


def survival(baseline: Array, eta: Array, strata: Array, times: Array) -> Array:
    """The probability that each row survives past each time."""
    curves = _log_survival(baseline, eta, strata, times)
    return np.asarray(np.exp(curves, out=curves))


def incidence(baseline: Array, eta: Array, strata: Array, times: Array) -> Array:
    """The probability that each row has had the event by each time."""
    curves = _log_survival(baseline, eta, strata, times)
    np.expm1(curves, out=curves)
    return np.asarray(np.abs(curves, out=curves))


def _log_survival(baseline: Array, eta: Array, strata: Array, times: Array) -> Array:
    distinct, place = np.unique(strata, return_inverse=True)
    by_stratum = log_hazard(baseline, distinct[:, None], times)
    curves = by_stratum[place]  # This can be very large, so each step works in place.
    curves += eta[:, None]
    with np.errstate(over="ignore"):
        np.exp(curves, out=curves)
    curves *= -1
    return np.asarray(curves)


def require_room(rows: int, times: int, limit: float) -> None:
    what = f"A survival curve at {times:,} times for each of {rows:,} rows"
    require_memory(8 * rows * times, limit, what, "Give a few times=, or predict fewer rows at once.")


def follow_up(y: Survival) -> Array:
    """The last time at which each stratum was observed."""
    last = np.zeros(y.strata.max() + 1)
    np.maximum.at(last, y.strata, y.time)
    return last


def warn_past_follow_up(last: Array, strata: Array | None, times: Sequence[float]) -> None:
    """`last` is the `follow_up` of the training rows, and `strata` are those to predict, or None for all."""
    ends = last if strata is None else last[strata[strata != NO_STRATUM]]
    end = ends.min(initial=np.inf)
    late = [time.item() for time in np.ravel(times) if time > end]
    if late:
        whose = " in a stratum of these rows" if len(last) > 1 else ""
        warn(
            f"The last follow-up{whose} was at time {end:g}, so the data say nothing of survival at {listing(late)}. "
            "The curve is held level there, which overstates survival and understates risk.",
            DataWarning,
        )


def median(baseline: Array, eta: Array, strata: Array) -> Array:
    """The first event time at which each row's curve is at most a half, or NaN if it stays above."""
    # Survival is a half where the cumulative hazard is log 2. A missing η sorts last, and so gets NaN too.
    first = _search(baseline, LOG_HAZARD, strata, np.log(np.log(2)) - eta, "left")
    return _look_up(baseline, TIME, first, strata, otherwise=np.nan)


def _strata(baseline: Array) -> Array:
    return baseline[:, STRATUM] if baseline.shape[1] > STRATUM else np.zeros(len(baseline))


def _search(baseline: Array, column: int, strata: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """Where each value would go in a column, among the rows of its own stratum."""
    return np.searchsorted(_pairs(_strata(baseline), baseline[:, column]), _pairs(strata, values), side)


def _pairs(first: Array, second: Array) -> Array:
    """NumPy orders complex numbers by their real part and then by their imaginary part, as pairs are ordered."""
    pairs = np.empty(np.broadcast_shapes(first.shape, second.shape), complex)
    pairs.real = first
    pairs.imag = second
    return pairs


def _look_up(baseline: Array, column: int, rows: Array, strata: Array, otherwise: float) -> Array:
    """A column's value in each of these rows, provided that the row exists and is in the right stratum."""
    is_own = np.append(_strata(baseline), np.nan)[rows] == strata  # The extra entry serves rows off either end.
    return np.where(is_own, np.append(baseline[:, column], np.nan)[rows], otherwise)

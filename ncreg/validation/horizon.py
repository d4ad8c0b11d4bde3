"""Survival at one time, the horizon: the risk that a model predicts, and what became of each row.

A row that was censored before the horizon has no outcome. The others stand in for it, each with the inverse of Kaplan
and Meier's chance of not yet being censored. The weighted share of rows with the event is then one minus Kaplan and
Meier's survival. A row that met a competing cause is known not to have the event, and that share is then Aalen and
Johansen's incidence.
"""

import numpy as np

from ..compiled import Array
from ..errors import DataError
from ..losses.survival import Survival
from ..results import survival_curves
from ..results.selection import Selection


def predicted_risk(selection: Selection, eta: Array, strata: Array | None, time: float) -> Array:
    """The chance of the event by the horizon."""
    strata = np.zeros(len(eta), int) if strata is None else strata
    return np.asarray(survival_curves.incidence(selection.baseline, eta, strata, np.array([time]))[:, 0])


def had_event(y: Array, time: float) -> Array:
    survival = Survival.of(y)
    return np.asarray((survival.status > 0) & (survival.time <= time))


def require_follow_up(times: Array, time: float, whose: str) -> None:
    last = times.max()
    if time > last:
        raise DataError(f"time={time:g} is past the last follow-up of {whose}, at {last:g}. Choose an earlier horizon.")


class Censoring:
    """Kaplan and Meier's estimate for censoring before the horizon. At equal times, events come first."""

    def __init__(self, y: Array, weights: Array, time: float) -> None:
        survival = Survival.of(y)
        self._weights = weights
        ended = survival.status if survival.competing is None else survival.status + survival.competing
        self._is_censored = (ended == 0) & (survival.time < time)
        _, self._moment = np.unique(np.minimum(survival.time, time), return_inverse=True)
        lost = np.bincount(self._moment, weights * self._is_censored)
        self._remaining = self._after(weights)
        self._hazard = _ratio(lost, lost + self._remaining)
        still_followed = np.append(1, np.cumprod(1 - self._hazard))[self._moment]
        self.factors = np.where(self._is_censored, 0, 1 / still_followed)  # on each row's weight
        # If the last row is censored before the horizon, no row is left to stand in for it.
        self.reaches_horizon = bool(self._hazard[-1] == 0)

    def _after(self, values: Array) -> Array:
        """At each moment, the sum over the rows that are followed beyond it."""
        by_moment = np.bincount(self._moment, values)
        return np.append(by_moment[:0:-1].cumsum()[::-1], 0)

    def allowed_for(self, influence: Array) -> Array:
        """Each row's influence on a weighted estimate, with what it has through the `factors` of the other rows."""
        leverage = _ratio(self._after(influence), self._remaining)
        earlier = np.append(0, np.cumsum(leverage * self._hazard))[self._moment]
        own = (leverage * (1 - self._hazard))[self._moment] * self._is_censored
        return np.asarray(influence + self._weights * (own - earlier))


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0))

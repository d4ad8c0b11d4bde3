"""How a survival response is laid out in the columns of y, and which rows are at risk when."""

from typing import NamedTuple

import numpy as np

from ..compiled import Array


class Survival(NamedTuple):
    """A row is at risk on (start, time], and is compared only with rows of its own stratum.

    The fields are the columns of y, which ends after the last one that it needs. Those that it passes over are zero.
    """

    time: Array
    status: Array
    stratum: Array | None = None  # numbered from zero
    start: Array | None = None
    competing: Array | None = None  # whether the row ended in an event of another cause; such rows have no start

    @classmethod
    def of(cls, y: Array) -> "Survival":
        survival = cls(*y.T)
        return survival if survival.competing is None else survival._replace(start=None)

    @property
    def y(self) -> Array:
        if self.competing is not None:
            return np.column_stack([self.time, self.status, self.strata, np.zeros(len(self.time)), self.competing])
        if self.start is not None:
            return np.column_stack([self.time, self.status, self.strata, self.start])
        return np.column_stack([column for column in self if column is not None])

    @property
    def is_plain(self) -> bool:
        """Whether each risk set holds all the later ones."""
        return self.stratum is None and self.start is None and self.competing is None

    @property
    def strata(self) -> Array:
        """Each row's stratum as an integer, which is zero if there are no strata."""
        return np.zeros(len(self.time), np.int64) if self.stratum is None else self.stratum.astype(np.int64)

    def for_ranking(self) -> "Survival":
        """A row that met another cause can never have the event, so it outlives all that do (Wolbers et al. 2009)."""
        if self.competing is None:
            return self
        return self._replace(time=np.where(self.competing, self.time.max(), self.time), competing=None)

    def timeline(self) -> "Timeline":
        rows = len(self.time)
        moments = self.time if self.start is None else np.append(self.time, self.start)
        distinct, ranks = np.unique(moments, return_inverse=True)
        origin = self.strata * (len(distinct) + 1)
        start = origin if self.start is None else origin + 1 + ranks[rows:]
        return Timeline(origin, start, origin + 1 + ranks[:rows])


class Timeline(NamedTuple):
    """The rows' times as integers on one line, along which each stratum begins after the last has ended."""

    origin: Array  # a moment before all others in the row's stratum
    start: Array
    stop: Array


def outlived_events(y: Survival) -> Array:
    """For each event, the number of rows in its risk set that do not fail with it."""
    _, start, stop = y.for_ranking().timeline()
    is_event = y.status > 0
    moments = stop[is_event]
    entered = np.searchsorted(np.sort(start), moments)
    left = np.searchsorted(np.sort(stop - is_event), moments)
    return np.asarray(entered - left)

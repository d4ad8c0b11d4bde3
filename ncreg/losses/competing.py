"""Fine and Gray's risk sets, in which a row lingers after an event of another cause.

Let G(t) be the chance of not being censored before t. A row that met another cause at time s counts at a later time t
with the share G(t) / G(s) of its weight. All such shares shrink by one factor from one event time to the next, so one
more chain in each stratum sums them, and no row is copied (Kawaguchi, Shen, Suchard and Li 2021).
"""

import numpy as np

from ..compiled import Array
from .risk_chains import RiskChains
from .survival import Survival

LEAST_SHARE = 1e-16  # Rounding must not make it seem that all rows were censored, when some go on.


def with_lingering_rows(chains: RiskChains, y: Array) -> RiskChains:
    """Add the chains that run forwards from each stratum's first event of another cause, to its last event time."""
    survival = Survival.of(y)
    assert survival.competing is not None
    _, place = np.unique(survival.timeline().stop, return_inverse=True)
    log_uncensored = _log_uncensored(survival, chains.weights, place)
    failing = np.empty(chains.times, np.int64)  # a row for each event time
    failing[chains.event_time] = chains.event_row
    strata = np.append(survival.strata[failing], -1)  # The last entry stands for no event time.

    rows = np.flatnonzero(survival.competing * chains.weights)
    times_passed = np.cumsum(np.bincount(place[failing], minlength=place.max() + 1))
    joins = times_passed[place[rows]]  # the first event time after each row's own
    lingers = strata[joins] == survival.strata[rows]
    rows = rows[lingers]
    joins = joins[lingers]
    shares = np.exp(log_uncensored[failing[joins]] - log_uncensored[rows])

    first_join = np.full(survival.strata.max() + 1, chains.times)
    np.minimum.at(first_join, strata[joins], joins)
    begins = first_join[strata[:-1]]
    times = np.flatnonzero(np.arange(chains.times) >= begins)
    shrinkage = np.diff(log_uncensored[failing[times]], prepend=0.0)
    continues = np.where(times > begins[times], np.exp(np.minimum(shrinkage, 0)), 0.0)

    piece_row = np.append(chains.piece_row, rows)
    links = len(chains.link_set) + np.searchsorted(times, joins)
    return chains._replace(
        rows=np.flatnonzero(np.bincount(piece_row)).astype(np.uint32),
        piece_row=piece_row.astype(np.uint32),
        piece_weight=np.append(chains.piece_weight, chains.weights[rows] * shares),
        piece_link=np.append(chains.piece_link, links).astype(np.uint32),
        link_set=np.append(chains.link_set, 2 * times).astype(np.uint32),
        continues=np.append(chains.continues, continues),
    )


def _log_uncensored(survival: Survival, weights: Array, place: Array) -> Array:
    """Kaplan and Meier's log G at each row's time, up to a constant in each stratum.

    `place` ranks the rows by stratum and time. As in R's cmprsk, a row is at risk of censoring at the time it fails.
    """
    assert survival.competing is not None
    strata = np.empty(place.max() + 1, np.int64)
    strata[place] = survival.strata
    from_here = np.append(np.cumsum(np.bincount(place, weights)[::-1])[::-1], 0.0)
    at_risk = from_here[:-1] - from_here[np.searchsorted(strata, strata, "right")]
    censored = np.bincount(place, weights * (1 - survival.status - survival.competing))
    hazard = np.divide(censored, at_risk, out=np.zeros(len(strata)), where=at_risk > 0)
    steps = np.log(np.maximum(1 - hazard, LEAST_SHARE))
    return np.asarray((np.cumsum(steps) - steps)[place])

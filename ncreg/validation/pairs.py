"""The measures that count pairs of rows: the AUC, Gini's index and the concordance."""

from collections.abc import Callable

import numpy as np

from ..compiled import Array, kernel
from ..families.ranking import add_to_tree, ranks
from ..losses.survival import Survival
from .tested import Tested
from .uncertainty import Estimate

# Given a group for each row, this pairs rows within the groups. It gives two weights for each row: that of its pairs
# which are predicted in the right order, and that of all its pairs. A tie counts half, and each pair has two rows.
Pairing = Callable[[Array], Array]

ROUNDING = 1e-12


def of_cases(predicted: Array, cases: Array, controls: Array) -> Pairing:
    """A case should be predicted above a control. Each row has a weight as either."""
    rank = ranks(predicted)

    def pairing(group: Array) -> Array:
        _, place = np.unique(group * len(rank) + rank, return_inverse=True)
        all_cases, all_controls = (np.bincount(group, weights)[group] for weights in (cases, controls))
        cases_above = all_cases - _below(place, group, cases)
        ordered = cases * _below(place, group, controls) + controls * cases_above
        return np.array([ordered, cases * all_controls + controls * all_cases])

    return pairing


def _below(place: Array, group: Array, weights: Array) -> Array:
    """The weight of the rows in the same group that have an earlier place, and half of those with the same."""
    by_place = np.bincount(place, weights)
    by_group = np.bincount(group, weights)
    return np.asarray((by_place.cumsum() - by_place / 2)[place] - (by_group.cumsum() - by_group)[group])


def of_events(y: Array, eta: Array, weights: Array) -> Pairing:
    """An event should have more risk than each row of its risk set that outlives it."""
    survival = Survival.of(y).for_ranking()
    is_event = survival.status > 0
    event_weights = weights * is_event

    def pairing(group: Array) -> Array:
        _, strata = np.unique(group * (survival.strata.max() + 1) + survival.strata, return_inverse=True)
        _, start, stop = survival._replace(stratum=strata).timeline()
        leaving = 2 * stop + ~is_event  # A censored row outlives an event at the same time.
        entering = 2 * start + 1
        moment = 2 * stop

        def ordered(rank: Array) -> Array:
            reverse = rank.max() - rank
            not_left = _later_and_lower(leaving, moment, rank, weights)
            not_entered = _later_and_lower(entering, moment, rank, weights)
            events_before_leaving = _later_and_lower(-moment, -leaving, reverse, event_weights)
            events_before_entering = _later_and_lower(-moment, -entering, reverse, event_weights)
            as_event = event_weights * (not_left - not_entered)
            return np.asarray(as_event + weights * (events_before_leaving - events_before_entering))

        return np.array([ordered(ranks(eta)), 2 * ordered(np.zeros(len(eta), np.int64))])

    return pairing


def ordered_share(pairing: Pairing, rows: Tested) -> Estimate:
    """The share of pairs that are in the right order."""
    ordered, pairs = pairing(np.zeros(len(rows), int))
    total = pairs.sum()
    if not total > (ROUNDING * rows.weights.sum()) * rows.weights.min():
        return Estimate(np.nan, np.full(len(rows), np.nan))
    share = float(ordered.sum() / total)
    influence = 2 * (ordered - share * pairs) / total
    return Estimate(_within_fits(pairing, rows, total) if np.ptp(rows.fit) else share, influence)


def _within_fits(pairing: Pairing, rows: Tested, total: float) -> float:
    """The share, from comparing rows only with those that the same fit predicted.

    A fold with more events leaves fewer to train on, so its predictions are lower, and ranking across folds would do
    worse than chance on noise. But a fold has too many pairs from one cluster, or from the trials of one row. Those
    are given the part that they have in the `total` of all pairs.
    """
    if rows.cluster is None:
        related = pairing(np.arange(len(rows))) @ (1 / rows.frequency)  # The copies of a row are not related.
    else:
        related = pairing(rows.cluster).sum(axis=1)
    ordered, pairs = pairing(rows.fit).sum(axis=1) - related
    if pairs > ROUNDING * total:
        return float((related[0] + ordered / pairs * (total - related[1])) / total)
    # Each fold is one cluster, or one row.
    return float(related[0] / related[1]) if rows.cluster is not None and related[1] > ROUNDING * total else np.nan


def _later_and_lower(times: Array, moments: Array, rank: Array, weights: Array) -> Array:
    """For each row, the weight of the rows whose time is after its moment and whose rank is below its own."""
    found = np.zeros(len(rank))
    _sweep(times, np.argsort(-times), moments, np.argsort(-moments), rank, weights, np.zeros(len(rank) + 1), found)
    return found


@kernel
def _sweep(
    times: Array, by_time: Array, moments: Array, by_moment: Array, rank: Array, weights: Array, tree: Array, out: Array
) -> None:
    """Goes back in time, with a Fenwick tree of the weight at each rank. An equal rank counts half."""
    added = 0
    for i in by_moment:
        while added < len(times) and times[by_time[added]] > moments[i]:
            add_to_tree(tree, rank[by_time[added]], weights[by_time[added]])
            added += 1
        for k in (rank[i], rank[i] + 1):
            while k > 0:
                out[i] += tree[k] / 2
                k -= k & -k

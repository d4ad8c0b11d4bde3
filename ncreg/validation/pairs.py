"""Each row's influence on a measure that counts pairs of rows: the AUC, Gini's index and the concordance."""

import numpy as np

from ..compiled import Array, kernel
from ..families.ranking import add_to_tree, ranks
from ..losses.survival import Survival
from .tested import groups
from .uncertainty import Estimate


def ordered_share(predicted: Array, cases: Array, controls: Array) -> Estimate:
    """The chance that a case is predicted above a control. Each row has a weight as either, and a tie counts half."""
    rank = ranks(predicted)
    pairs = cases.sum() * controls.sum()
    if not pairs > 0:
        return Estimate(np.nan, np.full(len(rank), np.nan))
    controls_below = _below(rank, controls)
    cases_above = cases.sum() - _below(rank, cases)
    share = float(cases @ controls_below / pairs)
    influence = cases * (controls_below - share * controls.sum()) + controls * (cases_above - share * cases.sum())
    return Estimate(share, influence / pairs)


def _below(rank: Array, weights: Array) -> Array:
    by_rank = np.bincount(rank, weights)
    return np.asarray((by_rank.cumsum() - by_rank / 2)[rank])


def ordered_share_within(fit: Array, predicted: Array, cases: Array, controls: Array, frequency: Array) -> float:
    """The same, among the pairs of different rows that one fit predicted."""
    lead = 0.0
    pairs = 0.0
    for rows in groups(fit):
        every_pair = cases[rows].sum() * controls[rows].sum()
        if every_pair > 0 and frequency[rows].sum() > 1:
            lead += every_pair * (ordered_share(predicted[rows], cases[rows], controls[rows]).value - 0.5)
            pairs += every_pair - cases[rows] @ (controls[rows] / frequency[rows])
    return 0.5 + lead / pairs if pairs > 0 else np.nan


def concordance_influence(y: Array, eta: Array, weights: Array) -> Array:
    """An event is paired with each row of its risk set that outlives it."""
    survival = Survival.of(y).for_ranking()
    _, start, stop = survival.timeline()
    is_event = survival.status > 0
    leaving = 2 * stop + ~is_event  # A censored row outlives an event at the same time.
    entering = 2 * start + 1
    moment = 2 * stop
    event_weights = weights * is_event

    def ordered_pairs(rank: Array) -> Array:
        """For each row, the weight of its partners in pairs that the ranks put in the right order."""
        reverse = rank.max() - rank
        as_event = _later_and_lower(leaving, moment, rank, weights) - _later_and_lower(entering, moment, rank, weights)
        events_before_leaving = _later_and_lower(-moment, -leaving, reverse, event_weights)
        events_before_entering = _later_and_lower(-moment, -entering, reverse, event_weights)
        return np.asarray(is_event * as_event + events_before_leaving - events_before_entering)

    concordant = weights * ordered_pairs(ranks(eta))
    comparable = 2 * weights * ordered_pairs(np.zeros(len(eta), np.int64))  # With equal ranks, each pair counts half.
    share = concordant.sum() / comparable.sum()
    return np.asarray((concordant - share * comparable) / (comparable.sum() / 2))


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

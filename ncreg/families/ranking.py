"""How well a linear predictor orders pairs of rows. A pair counts with the product of its weights, a tie as half."""

import numpy as np

from ..compiled import Array, helper, kernel
from ..losses.survival import Survival

SAME_PREDICTION = 1e-13  # Equal rows can get predictions that differ by this share of the largest, through rounding.


def ranks(eta: Array) -> Array:
    """Ranks from zero, which are equal for equal predictions."""
    order = np.argsort(eta)
    rises = np.diff(eta[order], prepend=eta[order[0]]) > SAME_PREDICTION * np.abs(eta).max()
    rank = np.empty(len(eta), np.int64)
    rank[order] = np.cumsum(rises)
    return rank


def area_under_roc(y: Array, eta: Array, weights: Array) -> float:
    """The chance that an event is ranked above a non-event. `y` is the share of a row's weight that is events."""
    rank = ranks(eta)
    events = np.bincount(rank, weights * y)
    others = np.bincount(rank, weights * (1 - y))
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan


def concordance(y: Array, eta: Array, weights: Array) -> float:
    """Harrell's C: the chance that an event has more risk than a row of its risk set that outlives it."""
    survival = Survival.of(y).for_ranking()
    time = survival.time
    start = np.zeros(0)
    if not survival.is_plain:
        timeline = survival.timeline()
        time = timeline.stop.astype(float)
        start = timeline.start.astype(float)
    order = np.lexsort((survival.status, -time))
    start = start[order[: len(start)]]
    rows = (time[order], survival.status[order], ranks(eta)[order], weights[order])
    return _concordance(*rows, start, np.argsort(-start), np.zeros(len(time) + 1))


@helper
def add_to_tree(tree: Array, rank: int, weight: float) -> None:
    k = rank + 1
    while k < len(tree):
        tree[k] += weight
        k += k & -k


@kernel
def _concordance(
    time: Array, status: Array, rank: Array, weights: Array, start: Array, latest_starts: Array, tree: Array
) -> float:
    """Rows come latest first, and a Fenwick tree holds the weight of those that were at risk and outlived each event.

    `start` is empty if all rows are at risk from the beginning.
    """
    concordant = pairs = outlived = 0.0
    added = removed = 0
    for i in range(len(time)):
        if status[i]:
            while time[added] > time[i] or not status[added]:
                outlived += weights[added]
                add_to_tree(tree, rank[added], weights[added])
                added += 1
            while removed < len(start) and start[latest_starts[removed]] >= time[i]:
                late = latest_starts[removed]
                outlived -= weights[late]
                add_to_tree(tree, rank[late], -weights[late])
                removed += 1
            if added == removed:  # The tree then holds nothing but rounding.
                continue
            for k in (rank[i], rank[i] + 1):  # lower risks count twice and equal ones once
                while k > 0:
                    concordant += weights[i] * tree[k] / 2
                    k -= k & -k
            pairs += weights[i] * outlived
    return concordant / pairs if pairs else np.nan

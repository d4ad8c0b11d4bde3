"""Sums over risk sets that are not nested, because of strata or late entry, and the kernels of Cox's loss on them.

A row survives a run of consecutive event times. The usual way to sum over a risk set adds rows as they enter and
subtracts them as they leave, which loses every digit once a row that has left had far more risk than those that stay.
Here nothing is subtracted. Each run is cut at a pivot, the position in it that is divisible by the highest power of
two. The pieces on one side of one pivot are nested, so a running sum along a chain of links, one for each event time,
serves them all. An event time lies in at most log₂ m chains, so m event times and n rows cost O(n + m log m). Without
late entry each stratum is a single chain.

The kernels have the arguments that `kernels.py` describes.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array, helper, kernel
from .kernels import _exp, _weighted_logs
from .survival import Survival

HOPELESS = 1e12  # a trial with a larger linear predictor is rejected unseen
ONE_LEVEL = 100.0  # linear predictors within this range can share one level, and not even the cube of a risk underflows
FROM_PIVOT, BEFORE_PIVOT, FAILING = range(3)  # the kinds of chain


class RiskChains(NamedTuple):
    """Event time j has two sets of rows: set 2j survives it, and set 2j + 1 fails at it.

    Positions are unsigned, so that kernels skip the test for negative indices.
    """

    rows: Array  # those that are in some risk set
    weights: Array  # of all rows
    # For each piece of a row's time at risk:
    piece_row: Array
    piece_weight: Array
    piece_link: Array  # the link at which it joins its chain
    # For each link, in the order in which sums run:
    link_set: Array  # the set to which it adds the sum so far
    continues: Array  # the share that it keeps of the sum at the link before, which is zero where a chain begins
    # For each event, in order of stratum and time, and listed as often as it occurs:
    event_row: Array
    event_time: Array  # the position among the event times
    own_weight: Array
    share: Array  # the mean weight of the events that are tied with it
    remaining: Array  # the part of the tied rows' risk that it sees; with Efron's rule, 1 - l / d for the l-th of d
    least: Array  # the risk that it would see if those rows each had a risk of one, and no other row had any
    times: int


class ChainWork(NamedTuple):
    """The rows of `work`. Risks are relative to a level, which is a nearby linear predictor, lest they underflow."""

    risk: Array  # of each piece, at the level of its link
    carry: Array  # takes a sum from the level of the link before to that of this one; zero where a chain begins
    deliver: Array  # takes a sum from the level of a link to that of its event time
    level: Array  # of each event time
    total: Array  # of each event's risk set
    expected: Array  # the events that each row is expected to have
    by_link: Array  # scratch
    by_set: Array  # scratch
    by_event: Array  # scratch
    one_level: Array  # Its first entry says whether all levels are equal. `carry` and `deliver` are then not filled in.


def risk_chains(y: Array, weights: Array, copies: Array, efron: bool) -> RiskChains:
    used = np.flatnonzero(weights)
    survival = Survival.of(y[used])
    origin, start, stop = survival.timeline()
    is_event = survival.status > 0
    failing = np.flatnonzero(is_event)
    failing = failing[np.argsort(stop[failing], kind="stable")]
    moments, failing_time = np.unique(stop[failing], return_inverse=True)

    # Each row survives the event times from `first` to `last`.
    first = np.searchsorted(moments, start, "right")
    last = np.searchsorted(moments, stop - is_event, "right") - 1
    surviving = np.flatnonzero(first <= last)
    first = first[surviving]
    last = last[surviving]
    pivot = _pivots(first, last, np.searchsorted(moments, origin[surviving]))
    is_cut = first < pivot
    piece_row = used[np.concatenate([surviving, surviving[is_cut], failing])]
    chain = np.concatenate([3 * pivot + FROM_PIVOT, 3 * pivot[is_cut] + BEFORE_PIVOT, 3 * failing_time + FAILING])
    length = np.concatenate([last - pivot + 1, (pivot - first)[is_cut], np.ones(len(failing), int)])
    piece_link, link_set, continues = _links(chain, length, 3 * len(moments))

    repeats = copies[used[failing]]
    event_row = used[failing].repeat(repeats)
    event_time = failing_time.repeat(repeats)
    own_weight = weights[event_row] / copies[event_row]
    tied = np.bincount(event_time)[event_time]
    tied_weight = np.bincount(event_time, own_weight)[event_time]
    place_among_tied = np.arange(len(tied)) - np.searchsorted(event_time, event_time)
    remaining = 1 - place_among_tied / tied if efron else np.ones(len(tied))
    return RiskChains(
        rows=np.flatnonzero(np.bincount(piece_row)).astype(np.uint32),
        weights=np.ascontiguousarray(weights),
        piece_row=piece_row.astype(np.uint32),
        piece_weight=weights[piece_row],
        piece_link=piece_link.astype(np.uint32),
        link_set=link_set.astype(np.uint32),
        continues=continues.astype(float),
        event_row=event_row.astype(np.uint32),
        event_time=event_time.astype(np.uint32),
        own_weight=own_weight,
        share=tied_weight / tied,
        remaining=remaining,
        least=tied_weight * remaining,
        times=len(moments),
    )


def _pivots(first: Array, last: Array, origin: Array) -> Array:
    """The roundest position in each run, counted from the first event time of its stratum, which is roundest of all."""
    low = first - origin
    high = last - origin
    bit = np.frexp(np.maximum(low - 1, 0) ^ high)[1].clip(min=1) - 1  # the highest in which the two ends differ
    return np.where(low > 0, origin + (high >> bit << bit), origin)


def _links(chain: Array, length: Array, chains: int) -> tuple[Array, Array, Array]:
    """Lay out each chain from its far end to its pivot. Return `piece_link`, `link_set` and `continues`."""
    reach = np.zeros(chains, np.int64)
    np.maximum.at(reach, chain, length)
    ends = np.cumsum(reach)
    link_chain = np.repeat(np.arange(chains), reach)
    distance = ends[link_chain] - np.arange(len(link_chain))  # one at the link nearest to the pivot
    pivot, kind = np.divmod(link_chain, 3)
    time = np.where(kind == BEFORE_PIVOT, pivot - distance, pivot + distance - 1)
    return ends[chain] - length, 2 * time + (kind == FAILING), distance < reach[link_chain]


def work_shape(data: RiskChains) -> tuple[int, int]:
    sizes = (len(data.weights), len(data.piece_row), len(data.link_set), len(data.event_row), 2 * data.times)
    return len(ChainWork._fields), max(sizes)


@helper
def _work(room: Array) -> ChainWork:
    return ChainWork(room[0], room[1], room[2], room[3], room[4], room[5], room[6], room[7], room[8], room[9])


@helper
def _fill(values: Array, count: int, value: float) -> None:
    for i in range(count):
        values[i] = value


@helper
def _use_one_level(data: RiskChains, eta: Array, level: float, work: ChainWork) -> None:
    by_row = work.expected
    for i in range(len(eta)):
        by_row[i] = eta[i] - level
    _exp(by_row[: len(eta)])
    for k in range(len(data.piece_row)):
        work.risk[k] = data.piece_weight[k] * by_row[data.piece_row[k]]
    _fill(work.level, data.times, level)


@helper
def _use_own_levels(data: RiskChains, eta: Array, work: ChainWork) -> None:
    """Each link and each event time takes the largest linear predictor among the rows that it sums."""
    link_level = work.by_link
    _fill(link_level, len(data.link_set), -np.inf)
    _fill(work.level, data.times, -np.inf)
    for k in range(len(data.piece_row)):
        link_level[data.piece_link[k]] = max(link_level[data.piece_link[k]], eta[data.piece_row[k]])
    for k in range(len(data.link_set)):
        work.carry[k] = 0.0
        if data.continues[k]:
            link_level[k] = max(link_level[k], link_level[k - 1])
            work.carry[k] = data.continues[k] * np.exp(link_level[k - 1] - link_level[k])
        time = data.link_set[k] // 2
        work.level[time] = max(work.level[time], link_level[k])
    for k in range(len(data.link_set)):
        work.deliver[k] = np.exp(link_level[k] - work.level[data.link_set[k] // 2])
    for k in range(len(data.piece_row)):
        i = data.piece_row[k]
        work.risk[k] = data.piece_weight[k] * np.exp(eta[i] - link_level[data.piece_link[k]])


@helper
def _sum_over_risk_sets(data: RiskChains, work: ChainWork, by_event: Array) -> None:
    """From what joins the chains at each link, in `by_link`, to the sum over each event's risk set."""
    _fill(work.by_set, 2 * data.times, 0.0)
    running = 0.0
    if work.one_level[0]:  # the usual case, which reads half as much memory
        for k in range(len(data.link_set)):
            running = running * data.continues[k] + work.by_link[k]
            work.by_set[data.link_set[k]] += running
    else:
        for k in range(len(data.link_set)):
            running = running * work.carry[k] + work.by_link[k]
            work.by_set[data.link_set[k]] += running * work.deliver[k]
    for e in range(len(data.event_time)):
        survivors = 2 * data.event_time[e]
        by_event[e] = work.by_set[survivors] + data.remaining[e] * work.by_set[survivors + 1]


@helper
def _sum_over_events(data: RiskChains, work: ChainWork, by_row: Array) -> None:
    """Each row's risk, times the sum of `by_event` over the risk sets that it is in."""
    _fill(work.by_set, 2 * data.times, 0.0)
    for e in range(len(data.event_time)):
        survivors = 2 * data.event_time[e]
        work.by_set[survivors] += work.by_event[e]
        work.by_set[survivors + 1] += data.remaining[e] * work.by_event[e]
    running = 0.0
    one_level = work.one_level[0] > 0
    for backwards in range(len(data.link_set) - 1, -1, -1):
        k = np.uint64(backwards)
        running += work.by_set[data.link_set[k]] * (1.0 if one_level else work.deliver[k])
        work.by_link[k] = running
        running *= data.continues[k] if one_level else work.carry[k]
    _fill(by_row, len(data.weights), 0.0)
    for piece in range(len(data.piece_row)):
        by_row[data.piece_row[piece]] += work.risk[piece] * work.by_link[data.piece_link[piece]]


@kernel
def evaluate_chains(data: RiskChains, eta: Array, guess: float, gradient: Array, room: Array) -> tuple[float, float]:
    """An empty `gradient` asks for the value alone."""
    work = _work(room)
    lowest = np.inf
    highest = -np.inf
    for i in data.rows:
        if not abs(eta[i]) < HOPELESS:
            return np.inf, 0.0
        lowest = min(lowest, eta[i])
        highest = max(highest, eta[i])
    work.one_level[0] = highest - lowest < ONE_LEVEL
    if work.one_level[0]:
        _use_one_level(data, eta, highest, work)
    else:
        _use_own_levels(data, eta, work)

    _fill(work.by_link, len(data.link_set), 0.0)
    for k in range(len(data.piece_row)):
        work.by_link[data.piece_link[k]] += work.risk[k]
    _sum_over_risk_sets(data, work, work.total)
    value = 0.0
    for e in range(len(data.event_row)):
        value += data.own_weight[e] * (work.level[data.event_time[e]] - eta[data.event_row[e]])
    for e in range(len(data.event_row)):
        work.by_event[e] = work.total[e] / data.least[e]
    value += _weighted_logs(work.by_event, data.share)
    if len(gradient):
        for e in range(len(data.event_row)):
            work.by_event[e] = data.share[e] / work.total[e]
        _sum_over_events(data, work, work.expected)
        for i in range(len(gradient)):
            gradient[i] = work.expected[i]
        for e in range(len(data.event_row)):
            gradient[data.event_row[e]] -= data.own_weight[e]
    return value, 0.0


def expected_powers(data: RiskChains, room: Array, power: int) -> Array:
    """For each row, the weighted sum over events of a power of its share in the risk set. `room` is left as it was."""
    room = room.copy()
    work = ChainWork(*room)
    links = len(data.link_set)
    events = len(data.event_row)
    work.risk[: len(data.piece_row)] **= power
    if not work.one_level[0]:
        work.carry[:links] **= power
        work.deliver[:links] **= power
    work.by_event[:events] = data.share / work.total[:events] ** power
    sums = np.empty(len(data.weights))
    _spread_events(data._replace(continues=data.continues**power, remaining=data.remaining**power), room, sums)
    return sums


@kernel
def _spread_events(data: RiskChains, room: Array, out: Array) -> None:
    _sum_over_events(data, _work(room), out)


@kernel
def multiply_chains(data: RiskChains, room: Array, x: Array, out: Array) -> None:
    """It leaves in `by_event` each event's hazard times the mean of x over its risk set."""
    work = _work(room)
    _fill(work.by_link, len(data.link_set), 0.0)
    for k in range(len(data.piece_row)):
        work.by_link[data.piece_link[k]] += work.risk[k] * x[data.piece_row[k]]
    _sum_over_risk_sets(data, work, work.by_event)
    for e in range(len(data.event_row)):
        work.by_event[e] *= data.share[e] / (work.total[e] * work.total[e])
    _sum_over_events(data, work, out)
    for i in range(len(out)):
        out[i] = work.expected[i] * x[i] - out[i]

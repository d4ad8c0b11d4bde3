"""The compiled forms of the logistic, Poisson and Cox losses, which the compiled Newton loop calls at every step.

Each loss has two kernels, with the same arguments as the others':

- `evaluate(data, eta, guess, gradient, work)` fills in the gradient in the linear predictor, and gives the value and
  the best intercept. `eta` lacks the intercept, and `guess` is a guess at it. What the Hessian needs is left in `work`.
- `multiply(data, work, x, out)` sets `out` to the Hessian times x, with the intercept profiled out.

They share one file because they share `_exp` and `_weighted_logs`.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array, bits_of_float, float_from_bits, helper, kernel

LOG_2 = 0.6931471805599453
LARGEST = 600.0  # exp() is cut off here, which leaves room to scale its result without overflow
HOPELESS = 1e12  # a trial with a larger linear predictor is rejected unseen
RESCALE = 30.0  # how far the intercept may move by scaling the odds, before they are computed anew
SETTLED = 1e-8  # after a Newton step this short, the error in the intercept is rounding


class Rows(NamedTuple):
    """The data of a row loss. The weights sum to one, and are zero in rows that are left out."""

    y: Array
    weights: Array
    reference: Array  # a term in y alone, which makes each row's least loss zero; or see row_kernels.py
    intercept: bool


class RiskSets(NamedTuple):
    """The data of Cox's loss. Rows are in order of time, and at one time the events come first."""

    order: Array  # each row's place in the sample
    weights: Array
    observed: Array  # the weight of a row with an event, and otherwise zero
    first_of_time: Array  # the first row with the same time
    # For each event, listed as often as it occurs:
    first: Array  # the first row of its risk set
    after: Array  # the row after the last event that is tied with it
    fraction: Array  # with Efron's rule, l / d for the l-th of d tied events
    share: Array  # the mean weight of those events
    saturated: float  # the least possible loss


@helper
def _exp(values: Array) -> None:
    """exp() in place, as 2^k·exp(r) by the series of exp(r). The C library's would take one number at a time."""
    for i in range(len(values)):
        x = values[i] if values[i] < LARGEST else LARGEST
        x = x if x > -LARGEST else -LARGEST
        k = np.floor(x * (1 / LOG_2) + 0.5)
        r = x - k * LOG_2
        highest = 1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600))
        high = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * highest))
        series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * high))))))
        values[i] = series * float_from_bits((np.int64(np.int32(k)) + 1023) << 52)


@helper
def _weighted_logs(values: Array, weights: Array) -> float:
    """The weighted sum of the logarithms of positive numbers, each as k·log 2 + 2·atanh(s) by the series of atanh."""
    total = 0.0
    for i in range(len(weights)):
        bits = bits_of_float(values[i])
        k = (bits - 0x3FE6A09E667F3BCD) >> 52  # which leaves a factor between √½ and √2
        factor = float_from_bits(bits - (k << 52))
        s = (factor - 1) / (factor + 1)
        q = s * s
        high = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
        series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * high))))
        total += weights[i] * (np.int32(k) * LOG_2 + 2 * s * series)
    return total


@helper
def _logistic_level(odds: Array, weights: Array, target: float) -> float:
    """The log of the factor on the odds that makes the mean chance `target`, if it is within RESCALE of zero.

    It is Newton's method within a bracket. Scaling the odds spares an exponential for each row at each step.
    """
    level = 0.0
    low = -RESCALE - 1
    high = RESCALE + 1
    for _ in range(100):
        scale = np.exp(-level)
        mean = 0.0
        slope = 1e-300
        for i in range(len(weights)):
            chance = odds[i] / (odds[i] + scale)
            mean += weights[i] * chance
            slope += weights[i] * chance * (1 - chance)
        step = (target - mean) / slope
        if abs(step) < SETTLED:
            return float(level + step)
        if step > 0:
            low = level
        else:
            high = level
        level = level + step if low < level + step < high else (low + high) / 2
        if abs(level) > RESCALE:
            break
    return float(level)


@kernel
def evaluate_logistic(data: Rows, eta: Array, guess: float, gradient: Array, work: Array) -> tuple[float, float]:
    y, weights, reference, intercept = data
    curvature = work[0]
    odds = work[1]
    target = 0.0
    size = 0.0
    for i in range(len(y)):
        target += weights[i] * y[i]
        size += weights[i] * abs(eta[i])
    if not size < HOPELESS:
        return np.inf, 0.0
    base = guess if intercept else 0.0
    level = 0.0
    low = -np.inf
    high = np.inf
    for attempt in range(200):  # more than one only if the guess is far out
        for i in range(len(y)):
            odds[i] = eta[i] + base
        _exp(odds)
        level = _logistic_level(odds, weights, target) if intercept else 0.0
        if abs(level) <= RESCALE:
            break
        if level > 0:
            low = base
        else:
            high = base
        base = (low + high) / 2 if high - low < np.inf else base + level * (1 << min(attempt, 50))
    scale = np.exp(level)
    value = 0.0
    for i in range(len(y)):
        scaled = odds[i] * scale
        odds[i] = 1 + scaled
        complement = 1 / odds[i]
        gradient[i] = weights[i] * (scaled * (1 - y[i]) - y[i]) * complement
        curvature[i] = weights[i] * (scaled * complement) * complement
        cut_off = eta[i] + base - LARGEST if eta[i] + base > LARGEST else 0.0
        value += weights[i] * (cut_off - y[i] * (eta[i] + base + level) - reference[i])
    return value + _weighted_logs(odds, weights), base + level


@kernel
def evaluate_poisson(data: Rows, eta: Array, guess: float, gradient: Array, work: Array) -> tuple[float, float]:
    y, weights, log_y, intercept = data
    expected = work[0]
    level = guess if intercept else 0.0
    for _ in range(200):  # more than one only if the guess is so far out that exp() is cut off
        observed = 0.0
        fitted = 0.0
        for i in range(len(y)):
            expected[i] = eta[i] + level
        _exp(expected)
        for i in range(len(y)):
            expected[i] *= weights[i]
            fitted += expected[i]
            observed += weights[i] * y[i]
        scale = observed / fitted if intercept else 1.0
        level += np.log(scale)
        if abs(np.log(scale)) < LARGEST / 2:
            break
    else:
        return np.inf, 0.0
    value = 0.0
    for i in range(len(y)):
        expected[i] *= scale
        gradient[i] = expected[i] - weights[i] * y[i]
        value += gradient[i] + weights[i] * y[i] * (log_y[i] - (eta[i] + level))
    return (value if value < np.exp(LARGEST / 2) else np.inf), level


@kernel
def multiply_rows(data: Rows, work: Array, x: Array, out: Array) -> None:
    curvature = work[0]
    total = 1e-300
    mean = 0.0
    for i in range(len(x)):
        total += curvature[i]
        mean += curvature[i] * x[i]
    mean = mean / total if data.intercept else 0.0
    for i in range(len(x)):
        out[i] = curvature[i] * (x[i] - mean)


class CoxWork(NamedTuple):
    """The rows of `work` for Cox's loss. Each has room for the rows, and for the events, and one more."""

    level: Array  # the largest linear predictor still under observation. Risks are relative to it, lest they underflow
    risk: Array
    decay: Array  # exp(the next row's level less this one's)
    total: Array  # of each event's risk set
    expected: Array  # the events that each row is expected to have
    by_row: Array  # scratch
    by_event: Array  # scratch


@helper
def _cox_work(work: Array) -> CoxWork:
    return CoxWork(work[0], work[1], work[2], work[3], work[4], work[5], work[6])


@helper
def _sum_over_risk_sets(data: RiskSets, decay: Array, by_row: Array, by_event: Array) -> None:
    """For each event, the sum of values on the rows of its risk set. `by_row` is used up."""
    n = len(data.order)
    later = 0.0
    by_row[n] = 0.0
    for i in range(n - 1, -1, -1):
        later = later * decay[np.uint64(i)] + by_row[np.uint64(i)]  # unsigned, to skip the test for negative indices
        by_row[np.uint64(i)] = later
    for e in range(len(data.first)):
        survivors = by_row[data.after[e]] * decay[data.after[e] - np.uint64(1)]
        by_event[e] = (1 - data.fraction[e]) * by_row[data.first[e]] + data.fraction[e] * survivors


@helper
def _sum_over_events(data: RiskSets, decay: Array, by_event: Array, by_row: Array) -> None:
    """For each row, the sum of values on the events whose risk sets it is in. It is the transpose of the above."""
    n = len(data.order)
    for i in range(n + 1):
        by_row[i] = 0.0
    for e in range(len(data.first)):
        by_row[data.first[e]] += (1 - data.fraction[e]) * by_event[e]
        by_row[data.after[e]] += data.fraction[e] * by_event[e] * decay[data.after[e] - np.uint64(1)]
    earlier = 0.0
    for i in range(n):
        earlier += by_row[i]
        by_row[i] = earlier
        earlier *= decay[i]


@helper
def _cox_value(data: RiskSets, eta: Array, work: CoxWork) -> float:
    level, risk, decay, total, _, by_row, _ = work
    n = len(data.order)
    largest = -np.inf
    for i in range(n - 1, -1, -1):
        value = eta[data.order[np.uint64(i)]]
        largest = value if value > largest else largest
        risk[np.uint64(i)] = value
        by_row[np.uint64(i)] = largest
    value = -data.saturated
    for i in range(n):
        level[i] = by_row[data.first_of_time[i]]
    level[n] = level[n - 1]
    for i in range(n):
        risk[i] -= level[i]
        value -= data.observed[i] * risk[i]
        decay[i] = level[i + 1] - level[i]
    _exp(risk[:n])
    _exp(decay[:n])
    for i in range(n):
        risk[i] *= data.weights[i]
        by_row[i] = risk[i]
    _sum_over_risk_sets(data, decay, by_row, total)
    return value + _weighted_logs(total, data.share) if abs(value) < HOPELESS else np.inf


@kernel
def evaluate_cox(data: RiskSets, eta: Array, guess: float, gradient: Array, room: Array) -> tuple[float, float]:
    """An empty `gradient` asks for the value alone."""
    work = _cox_work(room)
    value = _cox_value(data, eta, work)
    if len(gradient):
        for e in range(len(data.share)):
            work.by_event[e] = data.share[e] / work.total[e]
        _sum_over_events(data, work.decay, work.by_event, work.expected)
        for i in range(len(gradient)):
            gradient[i] = 0.0
        for i in range(len(data.order)):
            work.expected[i] *= work.risk[i]
            gradient[data.order[i]] = work.expected[i] - data.observed[i]
    return value, 0.0


@kernel
def multiply_cox(data: RiskSets, room: Array, x: Array, out: Array) -> None:
    """It leaves in `by_event` each event's hazard times the mean of x over its risk set."""
    work = _cox_work(room)
    for i in range(len(data.order)):
        work.by_row[i] = work.risk[i] * x[data.order[i]]
    _sum_over_risk_sets(data, work.decay, work.by_row, work.by_event)
    for e in range(len(data.share)):
        work.by_event[e] *= data.share[e] / (work.total[e] * work.total[e])
    _sum_over_events(data, work.decay, work.by_event, work.by_row)
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(len(data.order)):
        out[data.order[i]] = work.expected[i] * x[data.order[i]] - work.risk[i] * work.by_row[i]

"""Cox's partial likelihood, with risk sets that are nested, or that strata and late entry break up."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from . import risk_chains
from .base import Block
from .competing import with_lingering_rows
from .kernels import CoxWork, RiskSets, evaluate_cox, multiply_cox
from .likelihood import Compiled, DesignLoss, Evaluation, Likelihood
from .survival import Survival

ORDERED = 1e-3  # events that are fitted with this share of the null deviance have been put in perfect order
SUM_ROUNDING = 1e-15  # times the root of the number of terms, this bounds the error in a sum whose value is near one
ALONE = 1e-8  # a row whose rivals have no more than this share of the risk is alone in its risk sets
NO_CONTRAST = 1e-12  # a covariance within risk sets below this share of its natural scale is rounding


class CoxLikelihood(Likelihood):
    """Each event is set against the risk of the rows still under observation.

    With Efron's rule, the l-th of d tied events sees that risk less l/d of the tied rows' own, and each carries the
    mean of their weights.
    """

    floor = ORDERED
    compiled: Compiled
    y: Array
    weights: Array

    def evaluate(self, eta: Array) -> Evaluation:
        return self.compiled.evaluation(eta)

    def values(self, etas: Iterable[Array]) -> Array:
        """The value alone, at each of `etas`."""
        work = np.empty(self.compiled.work_shape)
        no_gradient = np.zeros(0)
        evaluate, _, data, _ = self.compiled
        return np.maximum([evaluate(data, eta, 0.0, no_gradient, work)[0] for eta in etas], 0.0)

    def _work(self, eta: Array) -> Array:
        work = np.empty(self.compiled.work_shape)
        self.compiled.evaluation(eta, work=work)
        return work

    def hessian(self, eta: Array) -> Callable[[Array], Array]:
        work = self._work(eta)

        def multiply(vectors: Array) -> Array:
            products = np.empty(vectors.shape)
            for vector, product in zip(np.ascontiguousarray(vectors), products, strict=True):
                self.compiled.multiply(self.compiled.data, work, vector, product)
            return products

        return multiply

    def row_gradient(self, eta: Array) -> Array:
        """Minus the martingale residual."""
        return np.asarray(self.evaluate(eta).gradient / self.weights)

    def row_information(self, eta: Array) -> Array:
        """The expected number of events."""
        return np.asarray(self.y[:, 1] + self.row_gradient(eta))

    @abstractmethod
    def log_hazard(self, eta: Array) -> Array:
        """Each event time, the log of the cumulative hazard there at a linear predictor of zero, and any stratum."""


class PartialLikelihood(CoxLikelihood):
    """All rows are at risk from the beginning, so it takes time linear in the rows once they are sorted."""

    def __init__(self, y: Array, weights: Array, efron: bool, frequency: Array | None = None) -> None:
        """`y` holds the time and the status, and the weights sum to one."""
        self.y = y
        self.weights = weights
        self.sets = _risk_sets(y, weights, _copies(len(y), efron, frequency), efron)
        room = max(len(self.sets.order), len(self.sets.first)) + 1
        self.compiled = Compiled(evaluate_cox, multiply_cox, self.sets, (len(CoxWork._fields), room))

    def scores(self, eta: Array, columns: Array) -> Array:
        """Score residuals, in which a row is measured from the mean of each risk set that it is in."""
        sets = self.sets
        room = self._work(eta)
        work = CoxWork(*room)
        events = len(sets.first)
        first = sets.first.astype(int)
        tied = np.maximum(np.bincount(first, minlength=len(sets.order)), 1)
        scores = np.empty(columns.shape)
        for column, score in zip(np.ascontiguousarray(columns), scores, strict=True):
            multiply_cox(sets, room, column, score)
            means = work.by_event[:events] * work.total[:events] / sets.share
            tied_means = np.bincount(first, means, len(sets.order)) / tied
            score *= -1
            score[sets.order] += sets.observed * (column[sets.order] - tied_means[sets.first_of_time])
        return scores

    def log_hazard(self, eta: Array) -> Array:
        sets = self.sets
        work = CoxWork(*self._work(eta))
        steps = np.log(sets.share / work.total[: len(sets.first)]) - work.level[sets.first]
        times = self.y[sets.order[sets.first], 0]
        last_of_time = np.diff(times, append=np.inf) > 0
        return np.column_stack([times, np.logaddexp.accumulate(steps)])[last_of_time]


class StratifiedLikelihood(CoxLikelihood):
    """Each stratum has risk sets of its own, which rows may enter late or linger in. See `risk_chains.py`."""

    strata: Array

    def __init__(self, y: Array, weights: Array, efron: bool, frequency: Array | None = None) -> None:
        """`y` has the columns of a `Survival`, and the weights sum to one."""
        self.y = y
        self.weights = weights
        self.strata = Survival.of(y).strata
        self.chains = risk_chains.risk_chains(y, weights, _copies(len(y), efron, frequency), efron)
        if Survival.of(y).competing is not None:
            self.chains = with_lingering_rows(self.chains, y)
        self.rounding = SUM_ROUNDING * np.sqrt(len(self.chains.event_row))
        room = risk_chains.work_shape(self.chains)
        self.compiled = Compiled(risk_chains.evaluate_chains, risk_chains.multiply_chains, self.chains, room)

    def scores(self, eta: Array, columns: Array) -> Array:
        """Score residuals, in which a row is measured from the mean of each risk set that it is in."""
        chains = self.chains
        room = self._work(eta)
        work = risk_chains.ChainWork(*room)
        events = len(chains.event_row)
        tied = np.bincount(chains.event_time)
        scores = np.empty(columns.shape)
        for column, score in zip(np.ascontiguousarray(columns), scores, strict=True):
            risk_chains.multiply_chains(chains, room, column, score)
            means = work.by_event[:events] * work.total[:events] / chains.share
            tied_means = np.bincount(chains.event_time, means) / tied
            observed = chains.own_weight * (column[chains.event_row] - tied_means[chains.event_time])
            score[:] = np.bincount(chains.event_row, observed, len(score)) - score
        return scores

    def with_events_scaled(self, factors: Array) -> "StratifiedLikelihood":
        """Its derivatives are these, with each event's term times its row's factor. Tied events must share a factor."""
        chains = self.chains
        scale = factors[chains.event_row]
        other = copy.copy(self)
        other.chains = chains._replace(share=chains.share * scale, own_weight=chains.own_weight * scale)
        other.compiled = self.compiled._replace(data=other.chains)
        return other

    def baseline_leverage(self, eta: Array) -> Array:
        """Each row's share p of the risk sets that it is in, averaged with the weights p·(1 - p)."""
        room = self._work(eta)
        first, second, third = (risk_chains.expected_powers(self.chains, room, power) for power in (1, 2, 3))
        has_rivals = first - second > ALONE * first
        return np.where(has_rivals, (second - third) / np.where(has_rivals, first - second, 1), 0.0)

    def log_hazard(self, eta: Array) -> Array:
        chains = self.chains
        work = risk_chains.ChainWork(*self._work(eta))
        steps = np.bincount(chains.event_time, chains.share / work.total[: len(chains.share)])
        log_steps = np.log(steps) - work.level[: chains.times]
        rows = chains.event_row[np.searchsorted(chains.event_time, np.arange(chains.times))]
        strata = self.strata[rows]
        by_stratum = np.split(log_steps, np.flatnonzero(np.diff(strata)) + 1)
        log_hazard = np.concatenate([np.logaddexp.accumulate(part) for part in by_stratum])
        return np.column_stack([self.y[rows, 0], log_hazard, strata])


class StratifiedLoss(DesignLoss):
    """A column that is the same throughout each risk set, as one that marks a stratum is, counts as constant."""

    def __init__(self, sample: Sample, likelihood: StratifiedLikelihood) -> None:
        super().__init__(sample, likelihood)
        at_zero = likelihood.hessian(np.zeros(sample.X.n))
        # The Hessian takes such a column to zero, and so its product with any vector is orthogonal to the column.
        probes = np.random.default_rng(0).standard_normal((2, sample.X.n))
        covariances = np.abs(self.X.inner(at_zero(probes))).max(axis=0)
        scale = np.sqrt((self.variance + self.mean**2) * (self.weights @ self.weights))
        self.absorbed = (self.variance > 0) & (covariances <= NO_CONTRAST * scale)
        self.variance = np.where(self.absorbed, 0.0, self.variance)
        self._event_share = float(self.weights @ sample.y[:, 1])

    @property
    def identifying(self) -> Block:
        """The covariance within risk sets."""
        information = self.likelihood.hessian_on(self.X, np.zeros(self.X.n))
        return lambda rows, columns: information(rows, columns) / self._event_share


def _copies(rows: int, efron: bool, frequency: Array | None) -> Array:
    """How often each row's event is listed. Breslow's rule treats the copies of a row as one heavier row."""
    return frequency if efron and frequency is not None else np.ones(rows, int)


def _risk_sets(y: Array, weights: Array, copies: Array, efron: bool) -> RiskSets:
    used = np.flatnonzero(weights)
    order = used[np.lexsort((-y[used, 1], y[used, 0]))]
    time = y[order, 0]
    status = y[order, 1]
    observed = status * weights[order]
    is_first = np.append(True, time[1:] > time[:-1])
    starts = np.flatnonzero(is_first)

    # For each time:
    event_rows = np.add.reduceat(status, starts).astype(int)
    events = np.add.reduceat(status * copies[order], starts).astype(int)
    event_weight = np.add.reduceat(observed, starts)

    # For each event:
    tied = events.repeat(events)
    tied_weight = event_weight.repeat(events)
    place_among_tied = np.arange(len(tied)) - (np.cumsum(events) - events).repeat(events)
    fraction = place_among_tied / tied if efron else np.zeros(len(tied))
    share = tied_weight / tied
    return RiskSets(
        order=order.astype(np.uint64),  # unsigned, so that kernels skip the test for negative indices
        weights=weights[order],
        observed=observed,
        first_of_time=starts[np.cumsum(is_first) - 1].astype(np.uint64),
        first=starts.repeat(events).astype(np.uint64),
        after=(starts + event_rows).repeat(events).astype(np.uint64),
        fraction=fraction,
        share=share,
        saturated=float(share @ np.log(tied_weight * (1 - fraction))),
    )

"""Cox's proportional hazards."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.division import Division
from ..data.sample import Sample
from ..data.shape import Label
from ..errors import DataError, DataWarning, counted, listing, one_of, show, warn
from ..losses.cox import CoxLikelihood, PartialLikelihood, StratifiedLikelihood, StratifiedLoss
from ..losses.likelihood import DesignLoss
from ..losses.links import LOG
from ..losses.survival import Survival, outlived_events
from ..parallel import share, spans
from .base import Family
from .held_out import Curve, PathCoefficients
from .measures import Measure, Predicted, RankMeasure
from .ranking import concordance
from .response import Outcome

TIE_TOLERANCE = 1.5e-8  # half of the digits of a double, as in R's coxph
PREDICTED_AT_ONCE = 1 << 17  # linear predictors that stay in cache
BYTES_FOR_AN_EVENT = 200  # in the arrays of the partial likelihood
MOST_CHOICES_SHOWN = 4


@dataclass(frozen=True)
class Cox(Family):
    """Proportional hazards, for a response ``Surv(time, status)`` or ``Surv(start, stop, status)``.

    A term ``strata(g)`` in the formula gives each level of g a baseline hazard of its own.

    Parameters
    ----------
    ties
        ``"efron"`` or ``"breslow"``.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=200, p=10, signals=2, family="cox")
    >>> fit = ncreg.fit("Surv(time, status) ~ .", data, family=ncreg.Cox(ties="breslow"))
    >>> fit.predict(data.head(3), type="survival", times=[0.5, 1]).shape
    (3, 2)
    """

    ties: str = "efron"

    name = "cox"
    title = "Cox regression"
    misfit = "partial-likelihood deviance"
    ratio = "hazard ratio"
    has_intercept = False
    has_baseline = True
    deviance_by_row = False
    link = LOG
    types: ClassVar[tuple[str, ...]] = ("response", "link", "risk", "survival", "median")
    divergence = "the predictors order the events perfectly, so coefficients grow without bound"

    def __post_init__(self) -> None:
        vars(self)["ties"] = one_of("ties", self.ties, ("efron", "breslow"))

    def arranged(self, columns: list[pd.Series]) -> list[pd.Series]:
        if len(columns) == 2 and _is_status(columns[0]) and not _is_status(columns[1]):
            return columns[::-1]  # scikit-survival puts the event before the time.
        return columns if len(columns) == 3 else super().arranged(columns)

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome.form != "Surv":
            raise DataError(
                f"The cox family needs Surv(time, status) as its response, not {outcome.name!r}. "
                "In fit_xy, give y two columns, time and status; or three: start, stop and status."
            )
        if outcome.causes:
            raise _unclear_status(outcome.name, "holds the labels", outcome.causes)
        status = outcome.values[:, 1]
        codes = set(np.unique(status).tolist()).union(outcome.levels)  # New rows come with the codes that were fitted.
        if not (codes <= {0, 1} or codes <= {1, 2}):
            raise _unclear_status(
                outcome.name, "must be 0/1, 1/2 or False/True, but holds", plain_numbers(sorted(map(float, codes)))
            )
        time = observed_times(outcome)
        event = status - 1 if 2 in codes else status
        if outcome.values.shape[1] == 2:
            return Survival(time, event).y, np.ones(len(time))
        start, stop = _intervals(outcome.name, outcome.values[:, 2], outcome.values[:, 0])
        return Survival(stop, event, start=start).y, np.ones(len(time))

    def fault(self, y: Array) -> str | None:
        survival = Survival.of(y)
        time = survival.time
        event = survival.status > 0
        if not event.any():
            return "has no events: every row is censored"
        if not survival.is_plain:
            if outlived_events(survival).any():
                return None
            return "has no event that another row of its risk set outlives, so there is nothing to explain"
        first = time[event].min()
        outlived = np.where(event, time > first, time >= first).any()
        return None if outlived else "has no event that another row outlives, so there is nothing to explain"

    def caution(self, sample: Sample, names: Sequence[str]) -> None:
        if Survival.of(sample.y).is_plain:
            return
        # Breslow's rule has the same risk sets, and needs no memory for the copies of a row.
        likelihood = StratifiedLikelihood(sample.y, sample.weights / sample.weights.sum(), efron=False)
        absorbed = list(itertools.compress(names, StratifiedLoss(sample, likelihood).absorbed))
        if absorbed:
            warn(
                f"The baseline hazard absorbs {listing(absorbed)}, whose coefficients stay at zero. Rows that are "
                "at risk together never differ in such a column, because it follows from the stratum or the time.",
                DataWarning,
            )

    def fold_strata(self, y: Array) -> Array:
        return y[:, 1].astype(int)

    def likelihood(self, sample: Sample) -> CoxLikelihood:
        return _likelihood(sample, self.ties == "efron")

    def memory(self, sample: Sample) -> float:
        # Efron's rule gives each copy of an event a term of its own.
        if self.ties != "efron":
            return 0.0
        return BYTES_FOR_AN_EVENT * float((sample.frequency - 1) @ sample.y[:, 1])

    def loss(self, sample: Sample) -> DesignLoss:
        likelihood = self.likelihood(sample)
        if isinstance(likelihood, StratifiedLikelihood):
            return StratifiedLoss(sample, likelihood)
        return DesignLoss(sample, likelihood)

    def curvature(self, mean: Array) -> float:
        return float(mean[1])  # the share of rows with an event

    def measures(self) -> list[Measure]:
        return [
            PartialDeviance("deviance", f"mean {self.misfit}", efron=self.ties == "efron"),
            RankMeasure("concordance", "concordance", concordance, lack="has no event that another row outlives"),
        ]

    def mean(self, eta: Array) -> Array:
        """The relative hazard, which is infinite where it is too large to hold."""
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(eta))

    def residuals(self, sample: Sample, eta: Array) -> Array:
        """Martingale residuals."""
        return -self.likelihood(sample).row_gradient(eta)

    def plotted_residuals(self, sample: Sample, eta: Array) -> tuple[str, Array]:
        return "martingale residual", self.residuals(sample, eta)

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        events = float(sample.y[:, 1] @ sample.frequency)
        return {"events": events, "concordance": concordance(sample.y, eta, sample.weights)}

    def baseline(self, sample: Sample, eta: Array) -> Array:
        return self.likelihood(sample).log_hazard(eta)

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        event = rng.exponential(self.mean(-eta))
        censoring = rng.exponential(3.0, len(eta))
        return {"time": np.minimum(event, censoring), "status": (event <= censoring).astype(int)}


@dataclass(frozen=True)
class PartialDeviance(Measure):
    """The deviance of the partial likelihood, which is not a sum over rows."""

    efron: bool

    def value(self, rows: Predicted) -> float:
        return 2 * _likelihood(rows, self.efron).evaluate(rows.eta).value

    def curve(self, division: Division, fits: Sequence[PathCoefficients]) -> Curve:
        """Verweij and van Houwelingen's form: the deviance of a fold's rows, less that of its training rows alone."""
        sample = division.sample

        def deviances(fold: int) -> Array:
            in_fold = division.training(fold)
            training = sample.only(in_fold)
            in_fold[division.test(fold)] = True
            both = sample.only(in_fold)
            fit, places = fits[fold].distinct()
            return (self._totals(both, fit) - self._totals(training, fit))[places]

        weights = division.weights
        totals = np.array(share(deviances, range(len(fits))))
        return Curve.from_folds(totals / weights[:, None], weights, division.independent_folds)

    def _totals(self, sample: Sample, fit: PathCoefficients) -> Array:
        """The deviance of the rows that have weight, summed over them, at each stage."""
        pieces = spans(len(fit.coefs), PREDICTED_AT_ONCE // len(sample.y))
        etas = (eta + sample.offset for stages in pieces for eta in sample.X.combine(fit.index, fit.coefs[stages]))
        return np.asarray(2 * _likelihood(sample, self.efron).values(etas) * sample.weights.sum())


def _likelihood(rows: Sample | Predicted, efron: bool) -> CoxLikelihood:
    kind = PartialLikelihood if Survival.of(rows.y).is_plain else StratifiedLikelihood
    return kind(rows.y, rows.weights / rows.weights.sum(), efron, rows.frequency)


def observed_times(outcome: Outcome) -> Array:
    """The time at which each row ends."""
    time = outcome.values[:, 0]
    if (time < 0).any():
        raise DataError(f"The times in {outcome.name!r} must not be negative, but one is {show(time.min())}.")
    return _join_near_ties(time)


def plain_numbers(codes: Iterable[float]) -> list[Label]:
    """The codes of a status, as a user would write them."""
    return [int(code) if code == int(code) else float(code) for code in codes]


def _unclear_status(name: str, fault: str, values: Sequence[Label]) -> DataError:
    found = f"The status in {name!r} {fault} {listing(values)}."
    events = [show(value) for value in values if value != 0][:MOST_CHOICES_SHOWN]
    choices = " or ".join(f"Surv(time, status == {event})" for event in events)
    if len(values) <= 2:
        return DataError(f"{found} Say which is the event, such as death or failure: {choices}.")
    settings = f"event={events[0]}" if 0 in values else "event=..., censored=..."
    return DataError(
        f"{found} If these are competing causes, there are two choices. To predict the chance of one cause, use "
        f"family=ncreg.FineGray({settings}). To study its rate among those still at risk, keep family='cox'. "
        f"Say which is the event: {choices}. Any other cause then counts as censoring, so one minus survival "
        "overstates its risk."
    )


def _is_status(column: pd.Series) -> bool:
    if column.dtype.kind == "b":
        return True
    return str(column.name).lower() in ("event", "status") and bool(column.dropna().isin([0, 1]).all())


def _intervals(name: str, start: Array, stop: Array) -> tuple[Array, Array]:
    """The starts and the stops, with near ties joined among them all."""
    joined_start, joined_stop = _join_near_ties(np.append(start, stop)).reshape(2, -1)
    is_empty = joined_start >= joined_stop
    if is_empty.any():
        first = is_empty.argmax()
        raise DataError(
            f"In {name!r} each start must be before its stop, but that fails in {counted(int(is_empty.sum()), 'row')}, "
            f"first with start {show(start[first])} and stop {show(stop[first])}. A row is at risk on (start, stop]. "
            "Check that the order is start, stop, status; and drop or lengthen intervals of no length."
        )
    return joined_start, joined_stop


def _join_near_ties(time: Array) -> Array:
    """Times that differ only by rounding, as after a subtraction of dates, all take the least of them."""
    distinct, place = np.unique(time, return_inverse=True)
    size = np.minimum(np.abs(distinct), distinct[-1] - distinct[0])  # so that a distant origin joins nothing
    apart = np.diff(distinct, prepend=-np.inf) > TIE_TOLERANCE * size
    return np.asarray(distinct[apart][np.cumsum(apart) - 1][place])

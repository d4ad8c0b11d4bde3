"""Fine and Gray's model of competing risks."""

from dataclasses import dataclass, field

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label
from ..errors import DataError, DataWarning, listing, show, warn
from ..losses.survival import Survival
from .cox import Cox, observed_times, plain_numbers
from .response import Outcome

SIMULATED_INCIDENCE = 0.5  # the chance that a simulated row of zeros ever has the event


@dataclass(frozen=True)
class FineGray(Cox):
    """Competing risks: the chance of one cause of failure, when others can come first.

    The response is ``Surv(time, cause)``. The model has proportional subdistribution hazards, so a column with a
    positive coefficient raises the chance of the event by every time.

    Parameters
    ----------
    event
        The cause to model, as a number or as text.
    censored
        The value that marks a censored row, or None if no row is censored. Every other value is a competing cause.
    ties
        ``"breslow"``, as in R's cmprsk, or ``"efron"``.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=200, p=10, signals=2, family="finegray")
    >>> fit = ncreg.fit("Surv(time, status) ~ .", data, family=ncreg.FineGray(event=1))
    >>> fit.predict(data.head(3), type="incidence", times=[0.5, 1]).shape
    (3, 2)
    """

    event: Label = 1
    censored: Label | None = 0
    ties: str = field(default="breslow", kw_only=True)

    name = "finegray"
    title = "Fine-Gray regression"
    ratio = "subhazard ratio"
    types = ("response", "link", "risk", "incidence")
    needs_sandwich = True  # The weights of lingering rows make the information only near to the variance.

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["event"] = _one_value("event", self.event)
        if self.censored is not None:
            vars(self)["censored"] = _one_value("censored", self.censored)
        if self.event == self.censored:
            raise ValueError(f"event and censored must differ, but both are {show(self.event)}.")

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome.form != "Surv":
            raise DataError(
                f"FineGray needs Surv(time, cause) as its response, not {outcome.name!r}. "
                "In fit_xy, give y two columns, time and cause."
            )
        if outcome.values.shape[1] > 2:
            raise DataError(
                f"FineGray needs one row for each subject, but {outcome.name!r} has start-stop rows. A subject stays "
                "at risk after another cause, when its covariates are no longer observed. Use Surv(time, cause), or "
                "model the hazard of one cause with family='cox'."
            )
        distinct, place = np.unique(outcome.values[:, 1], return_inverse=True)
        causes = list(outcome.causes) or plain_numbers(distinct)
        if not outcome.levels:  # New rows come with the codes that were fitted, and need not hold them all.
            self._check_causes(outcome.name, causes)
        is_event = np.array([cause == self.event for cause in causes])[place]
        is_censored = np.array([cause == self.censored for cause in causes])[place]
        survival = Survival(observed_times(outcome), is_event, competing=~is_event & ~is_censored)
        return survival.y, np.ones(len(place))

    def _check_causes(self, name: str, causes: list[Label]) -> None:
        found = f"The status in {name!r} holds {listing(causes)}"
        if self.event not in causes:
            raise DataError(f"{found}, so the event {show(self.event)} never occurs. Name one as FineGray(event=...).")
        if self.censored is None or self.censored in causes:
            return
        advice = "Name the value that marks censoring as FineGray(censored=...), or give censored=None if none does."
        if isinstance(self.event, str) and not isinstance(self.censored, str):
            raise DataError(f"{found}. {advice}")
        warn(f"{found}, but never {show(self.censored)}, so no row counts as censored. {advice}", DataWarning)

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        competing = Survival.of(sample.y).competing
        assert competing is not None
        return super().quality(sample, eta) | {"competing": float(competing @ sample.frequency)}

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Fine and Gray's own design, in which the incidence by time t is 1 - (1 - p + p·exp(-t))^exp(η)."""
        baseline_incidence = -np.expm1(-rng.exponential(self.mean(-eta)))  # at the time of the event
        is_event = baseline_incidence < SIMULATED_INCIDENCE
        time = rng.exponential(1.0, len(eta))
        time[is_event] = -np.log1p(-baseline_incidence[is_event] / SIMULATED_INCIDENCE)
        censoring = np.inf if self.censored is None else rng.exponential(3.0, len(eta))
        spare = ("other", "another", "third") if isinstance(self.event, str) else (2, 1, 3)
        other = next(cause for cause in spare if cause not in (self.event, self.censored))
        status = np.where(is_event, self.event, other)
        if self.censored is not None:
            status = np.where(time <= censoring, status, self.censored)
        return {"time": np.minimum(time, censoring), "status": status}


def _one_value(name: str, value: object) -> Label:
    plain = value.item() if isinstance(value, np.generic) else value
    if not isinstance(plain, str | int | float) or plain != plain:
        raise TypeError(f"{name} must be one value of the status, a number or text, not {show(value)}.")
    return plain

"""A family says how a response is read, which loss it has, how a fit is scored, and what to call things.

The mathematics is in `losses`. Only the adapters to statsmodels and scikit-learn ask which family they have.
"""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Label
from ..errors import one_of
from ..losses.base import Loss
from ..losses.rows import RowLoss
from .measures import Measure, Predicted
from .response import Response


class Pilot(NamedTuple):
    """An unpenalised fit made before the path, from whose residuals a family estimates its dispersion or scale."""

    sample: Sample
    eta: Array
    parameters: int  # how many coefficients were fitted, with the intercept

    @property
    def weights(self) -> Array:
        return np.asarray(self.sample.weights / self.sample.weights.sum())

    @property
    def residuals(self) -> Array:
        return np.asarray(self.sample.y - self.eta)

    @property
    def residual_df(self) -> int:
        return max(self.sample.nobs - self.parameters, 1)

    def squared_pearson_residuals(self, loss: RowLoss) -> Array:
        """Those of one trial in each row."""
        information = np.maximum(loss.information(self.eta), np.finfo(float).tiny)
        return np.asarray(loss.gradient(self.sample.y, self.eta) ** 2 / information)

    def dispersion(self, loss: RowLoss) -> float:
        """Pearson's estimate, as R's glm gives it."""
        return float(self.weights @ self.squared_pearson_residuals(loss)) * self.sample.count / self.residual_df


class Wording:
    """The part of a `Family` that says what to call things."""

    title: ClassVar[str]  # as in "MCP-penalised logistic regression"
    misfit: ClassVar[str] = "deviance"  # what the deviance is called
    ratio: ClassVar[str | None] = None  # what exp() of a coefficient is, if it has a meaning
    explained: ClassVar[str] = "deviance explained"
    weight_unit: ClassVar[str] = ""  # what weights are that make the response whole
    divergence: ClassVar[str] = "the loss has no minimum"  # why a path can end early
    estimates_note: ClassVar[str] = ""  # how to read the coefficients, if that needs saying
    ratio_note: ClassVar[str] = ""  # the same for their exponentials

    def describe(self, response: str, classes: Sequence[Label]) -> str:
        """What the summary says of the response, if anything."""
        return ""


@dataclass(frozen=True)
class Family(Response, Wording):
    """A family's settings are the arguments of its dataclass, which is how they are shown and saved.

    Its `estimates` are no arguments. A fit makes them, and `dataclasses.replace` gives the family without them.
    """

    estimates: Mapping[str, float] = field(default_factory=dict, init=False, repr=False, hash=False)

    quadratic: ClassVar[bool] = False  # whether the loss is a quadratic in the coefficients
    estimates_dispersion: ClassVar[bool] = False  # whether the noise has a scale that the mean does not determine
    models_variance: ClassVar[bool] = True  # whether the variance of a row's gradient is a multiple of its information
    deviance_by_row: ClassVar[bool] = True  # whether the deviance is a sum over rows, as a partial likelihood is not
    refuses: ClassVar[dict[str, str]] = {}  # each option or method that has no meaning, and the reason

    # The pilot fit; see inference/nuisance.py.
    rows_per_pilot_column: ClassVar[int] = 10  # with which it takes all columns
    estimate_tolerance: ClassVar[float] = 1e-6  # the relative change at which the estimates have settled

    @property
    def settings(self) -> dict[str, object]:
        """The arguments that make this family again. A saved file holds them by name, so they must be plain values."""
        return {setting.name: getattr(self, setting.name) for setting in fields(self) if setting.init}

    @property
    def ball(self) -> float:
        """The radius that the standardised coefficients must stay within."""
        return np.inf

    @property
    def needs_sandwich(self) -> bool:
        """Whether a refit's standard errors are robust ones, whatever the weights and the clusters."""
        return not self.models_variance

    @property
    def has_firth(self) -> bool:
        """Firth's fit needs a canonical link and a known dispersion."""
        return self.name in ("binomial", "poisson")

    @property
    def firth_advice(self) -> str:
        """A sentence to end a message about separation."""
        return " A fit's refit(firth=True) and oracle(terms, firth=True) are always finite." if self.has_firth else ""

    def require(self, feature: str) -> None:
        if feature in self.refuses:
            raise ValueError(f"The {self.name} family does not support {feature}: {self.refuses[feature]}.")

    # What is estimated before the path.

    @property
    def nuisance(self) -> tuple[str, ...]:
        """The names of the estimates that this family needs."""
        return ()

    def starting(self, sample: Sample) -> Self:
        """The family with estimates that are good enough for a first fit."""
        return self

    def estimate(self, pilot: Pilot) -> dict[str, float]:
        return {}

    def unconstrained(self) -> Self:
        """The family without a ball that the user has made small, as an unpenalised estimate needs it."""
        return self

    def with_estimates(self, estimates: Mapping[str, float]) -> Self:
        family = copy.copy(self)
        vars(family)["estimates"] = {name: float(value) for name, value in estimates.items()}
        return family

    @property
    def constants(self) -> dict[str, float]:
        """What `glance` reports of the family."""
        return dict(self.estimates)

    # The loss.

    @abstractmethod
    def loss(self, sample: Sample) -> Loss: ...

    def losses(self, sample: Sample, folds: Array | None) -> Callable[[int | None], Loss]:
        """A function that gives the loss without a fold, or on all rows."""
        return functools.partial(_loss_without, self, sample, folds)

    def memory(self, sample: Sample) -> float:
        """The bytes that the loss needs besides the design."""
        return 0.0

    def curvature(self, mean: Array) -> float:
        """The null model's curvature along a standardised column, given the mean response. It sets the default γ."""
        return 1.0

    def information(self, mean: Array) -> float:
        """What one observation is worth to a test. Where events are rare, that is about the chance of one."""
        return 1.0 if self.estimates_dispersion else self.curvature(mean)

    @property
    def eta_unit(self) -> float:
        """A move in the linear predictor over which the curvature can change much. It limits the solver's steps."""
        return 1.0

    @property
    def deviance_unit(self) -> float:
        """The solver's deviance, which is twice the loss, is divided by this before it is shown."""
        return 1.0

    @property
    def criterion_dispersion(self) -> float | None:
        """What information criteria divide the deviance by. None lets each fit's own deviance set it."""
        return None if self.estimates_dispersion else 1.0

    def dispersion(self, sample: Sample, pearson: float) -> float:
        """The dispersion to test with, given Pearson's estimate of it."""
        return pearson if self.estimates_dispersion else 1.0

    # Scoring.

    @abstractmethod
    def measures(self) -> list[Measure]:
        """What `measure=` may name, and `score` reports. The first is the deviance."""

    def measure(self, name: object) -> Measure:
        by_name = {measure.name: measure for measure in self.measures()}
        return by_name[one_of(f"For the {self.name} family, measure", name, by_name)]

    def further_scores(self, rows: Predicted) -> dict[str, float]:
        """What `score` reports besides the measures."""
        return {}

    def quality(self, sample: Sample, eta: Array) -> dict[str, float]:
        """Measures of fit that are particular to the family."""
        return {}


def _loss_without(family: Family, sample: Sample, folds: Array | None, fold: int | None) -> Loss:
    return family.loss(sample if fold is None else sample.only(np.asarray(folds) != fold))

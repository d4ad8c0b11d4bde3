"""A family says how a response is read, which loss it has, how a fit is scored, and what to call things.

The mathematics is in `losses`. Only the adapters to statsmodels and scikit-learn ask which family they have.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import SINGLE, Label, Shape
from ..errors import DataError, listing, one_of
from ..losses.base import Loss
from ..losses.links import Link
from .measures import Measure, Predicted
from .pilot import Pilot

if TYPE_CHECKING:
    from statsmodels.base.model import Model

WHOLE = 1e-3  # R's glm also takes a number this near to a whole one for a count
SINGLE_PRECISION = 2e-7


class Outcome(NamedTuple):
    """The left side of a formula, before a family has read it."""

    name: str
    values: Array  # one column, or two
    form: str = "numbers"  # or "labels", "cbind", "Surv", "pair", "rates"
    levels: tuple[
        str | float, ...
    ] = ()  # the distinct values, if they are labels or few; labels are coded by place here

    @property
    def codes(self) -> Array:
        """Each row's place among the levels."""
        return self.values if self.form == "labels" else np.searchsorted(self.levels, self.values)

    def numbers(self, family: str) -> Array:
        """The response of a family that takes one number a row."""
        if self.form == "labels":
            advice = (
                "Use family='binomial'."
                if len(self.levels) == 2
                else "Give it as numbers, or use family='multinomial' for classes."
            )
            raise DataError(
                f"The {family} family needs numbers, but {self.name!r} holds {listing(self.levels)}. {advice}"
            )
        if self.values.ndim > 1:
            needs = {"cbind": "family='binomial'", "Surv": "family='cox'"}.get(self.form, "family='binomial' or 'cox'")
            columns = "two" if self.values.shape[1] == 2 else "several"
            raise DataError(f"The response {self.name!r} has {columns} columns, which needs {needs}.")
        return self.values


def are_counts(values: Array) -> bool:
    """Whether all are whole numbers, but for the digits that a file or single precision loses."""
    counts = np.round(values)
    allowed = np.where(counts > 0, WHOLE + SINGLE_PRECISION * counts, 0.0)
    return bool((np.abs(values - counts) <= allowed).all())


@dataclass(frozen=True)
class Family(ABC):
    """A family's settings are the arguments of its dataclass, which is how they are shown and saved.

    Its `estimates` are no arguments. A fit makes them, and `dataclasses.replace` gives the family without them.
    """

    estimates: Mapping[str, float] = field(default_factory=dict, init=False, repr=False, hash=False)

    # Words.
    name: ClassVar[str]  # as the user types it
    title: ClassVar[str]  # as in "MCP-penalised logistic regression"
    misfit: ClassVar[str] = "deviance"  # what the deviance is called
    ratio: ClassVar[str | None] = None  # what exp() of a coefficient is, if it has a meaning
    explained: ClassVar[str] = "deviance explained"
    weight_unit: ClassVar[str] = ""  # what weights are that make the response whole
    divergence: ClassVar[str] = "the loss has no minimum"  # why a path can end early

    # The model.
    link: ClassVar[Link]
    quadratic: ClassVar[bool] = False  # whether the loss is a quadratic in the coefficients
    has_intercept: ClassVar[bool] = True
    by_class: ClassVar[bool] = False  # whether each class has a linear predictor, and a column of y, of its own
    estimates_dispersion: ClassVar[bool] = False  # whether the noise has a scale that the mean does not determine
    models_variance: ClassVar[bool] = True  # whether the variance of a row's gradient is a multiple of its information
    deviance_by_row: ClassVar[bool] = True  # whether the deviance is a sum over rows, as a partial likelihood is not
    types: ClassVar[tuple[str, ...]] = ("response", "link")  # of prediction
    refuses: ClassVar[dict[str, str]] = {}  # each option or method that has no meaning, and the reason

    # The pilot fit; see inference/nuisance.py.
    rows_per_pilot_column: ClassVar[int] = 10  # with which it takes all columns
    estimate_tolerance: ClassVar[float] = 1e-6  # the relative change at which the estimates have settled

    # Simulation.
    additive_noise: ClassVar[bool] = False  # whether simulate() adds the noise, before it calls `draw`
    tails: ClassVar[float | None] = None  # the degrees of freedom of simulated data, if they are not Gaussian

    @property
    def settings(self) -> dict[str, object]:
        """The arguments that make this family again. A saved file holds them by name, so they must be plain values."""
        return {setting.name: getattr(self, setting.name) for setting in fields(self) if setting.init}

    @property
    def ball(self) -> float:
        """The radius that the standardised coefficients must stay within."""
        return np.inf

    def require(self, feature: str) -> None:
        if feature in self.refuses:
            raise ValueError(f"The {self.name} family does not support {feature}: {self.refuses[feature]}.")

    # Reading the response.

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        """The response as this family holds it, and the trials in each row. It checks only what one row can show."""
        return outcome.numbers(self.name), np.ones(len(outcome.values))

    def classes(self, outcome: Outcome) -> list[str | float]:
        """The classes that the family can predict, if it predicts any."""
        return list(outcome.levels) if "class" in self.types else []

    def shape(self, classes: Sequence[Label]) -> Shape:
        """The linear predictors of a response that has these `classes`."""
        return SINGLE

    def has_fractions(self, sample: Sample) -> bool:
        """Whether the response holds proportions that no trials lie behind, and so no classes to be right about."""
        return False

    def made_whole(self, rates: Array, weights: Array) -> bool:
        """Whether these values could be counts for each unit of weight: proportions of trials, or rates."""
        return False

    def read_rates(self, rates: Array, weights: Array) -> tuple[Array, Array, Array | None]:
        """The response, the trials and any exposure, from values that `made_whole` accepts."""
        raise NotImplementedError

    def fault(self, y: Array) -> str | None:
        """Why these rows, taken together, cannot be fitted."""
        return "is constant, so there is nothing to explain" if y.min() == y.max() else None

    def caution(self, sample: Sample, names: Sequence[str]) -> None:
        """Warn of data that this family can fit but does not suit. `names` has the columns, and then the response."""
        return

    def fold_strata(self, y: Array) -> Array:
        """Labels, counted from zero, that folds should balance."""
        return np.zeros(len(y), int)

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

    # Scoring and predicting.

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

    def mean(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def residuals(self, sample: Sample, eta: Array) -> Array:
        """What `Fit.resid` shows. Inference does not use them; it takes its derivatives from the loss."""
        return np.asarray(sample.y - self.mean(eta))

    def plotted_residuals(self, sample: Sample, eta: Array) -> tuple[str, Array]:
        """The name and the values of the residuals that best show whether the model is right."""
        return "residual", self.residuals(sample, eta)

    def baseline(self, sample: Sample, eta: Array) -> Array:
        """Whatever prediction needs besides the coefficients."""
        return np.zeros((0, 2))

    @abstractmethod
    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        """The columns of a simulated response."""

    def statsmodels(self, sample: Sample, y: pd.Series | None, X: pd.DataFrame) -> "Model | None":
        """statsmodels' model of a labelled design, not yet fitted; or None if it has no such model."""
        return None


def _loss_without(family: Family, sample: Sample, folds: Array | None, fold: int | None) -> Loss:
    return family.loss(sample if fold is None else sample.only(np.asarray(folds) != fold))

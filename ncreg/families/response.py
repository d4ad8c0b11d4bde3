"""What a family knows of its response: how it is read, what shape its model has, and what is predicted of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import SINGLE, Label, Shape
from ..errors import DataError, listing, show
from ..losses.links import Link

WHOLE = 1e-3  # R's glm also takes a number this near to a whole one for a count
SINGLE_PRECISION = 2e-7


class Outcome(NamedTuple):
    """The left side of a formula, before a family has read it."""

    name: str
    values: Array  # one column, or several
    form: str = "numbers"  # or "labels", "cbind", "Surv", "pair", "rates"
    levels: tuple[Label, ...] = ()  # the distinct values, if they are labels or few; labels are coded by place here
    is_ordered: bool = True  # False for text, and for a category that declares no order
    empty_levels: tuple[Label, ...] = ()  # those that a category declares, but that no row has
    columns: tuple[str, ...] = ()  # their names, if there are several
    causes: tuple[Label, ...] = ()  # the labels of a survival status that is not numbers; it is coded by place here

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
            needs = {"cbind": "family='binomial' or 'mgaussian'", "Surv": "family='cox'"}.get(
                self.form, "family='binomial', 'mgaussian' or 'cox'"
            )
            columns = "two" if self.values.shape[1] == 2 else "several"
            raise DataError(f"The response {self.name!r} has {columns} columns, which needs {needs}.")
        return self.values


def are_counts(values: Array) -> bool:
    """Whether all are whole numbers, but for the digits that a file or single precision loses."""
    counts = np.round(values)
    allowed = np.where(counts > 0, WHOLE + SINGLE_PRECISION * counts, 0.0)
    return bool((np.abs(values - counts) <= allowed).all())


class Response(ABC):
    """The part of a `Family` that concerns its response. The defaults suit one number in each row."""

    name: ClassVar[str]  # as the user types it
    link: ClassVar[Link]
    types: ClassVar[tuple[str, ...]] = ("response", "link")  # of prediction; see results/predictions.py
    has_intercept: ClassVar[bool] = True
    has_baseline: ClassVar[bool] = False  # whether a hazard over time takes the intercept's place, in each stratum
    additive_noise: ClassVar[bool] = False  # whether simulate() adds the noise, before it calls `draw`
    tails: ClassVar[float | None] = None  # the degrees of freedom of simulated data, if they are not Gaussian

    # Reading it.

    def arranged(self, columns: list[pd.Series]) -> list[pd.Series]:
        """The columns of a response that was given as a matrix, in the order that a formula would have them."""
        if len(columns) not in (1, 2):
            raise DataError(
                f"y must have one column, or two for (time, status) or (yes, no), not {len(columns)}. "
                "With family='cox' it may also have three: start, stop and status. For several responses, use "
                "family='mgaussian'."
            )
        return columns

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        """The response as this family holds it, and the trials in each row. It checks only what one row can show."""
        return outcome.numbers(self.name), np.ones(len(outcome.values))

    def classes(self, outcome: Outcome) -> list[Label]:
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

    def outcomes(self, y: Array, effects: Array) -> tuple[Array, Array]:
        """Which rows have each outcome that some rows could lack, such as an event; and what makes each likely.

        Both have a row for each outcome. `effects` is a part of Xβ, with a row for each coefficient that a column has.
        """
        return self.fold_strata(y)[None] > 0, effects

    # Predicting it.

    def mean(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def chances(self, mean: Array) -> Array:
        """From the mean, to a column for the probability of each class. Only a family that has classes is asked."""
        return mean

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

    def simulated_classes(self, count: int) -> list[Label]:
        """The `classes` of what `draw` gives, if the response has `count` of them."""
        return []

    @property
    def has_several_slopes(self) -> bool:
        """Whether a column has several coefficients. That is known before any data is read."""
        return bool(self.shape(self.simulated_classes(2)).slope_labels)


def require_nonnegative(family: str, name: str, y: Array, needs: str) -> None:
    if y.min() < 0:
        refuse(family, name, y, needs, y.min())


def require_positive(family: str, name: str, y: Array) -> None:
    if y.min() <= 0:
        refuse(family, name, y, "positive numbers", y.min())


def refuse(family: str, name: str, y: Array, needs: str, value: float) -> NoReturn:
    raise DataError(f"The {family} family needs {needs}, but {name!r} holds {show(value)}. Use {suitable(y)}.")


def suitable(y: Array) -> str:
    """The families whose range holds these numbers, in words that follow "Use"."""
    if y.min() < 0:
        return "family='gaussian' or 'huber' for a response that can be negative"
    if y.max() <= 1:
        return "family='binomial' for two classes" if are_counts(y) else "family='quasibinomial' for proportions"
    if y.min() == 0:
        amounts = "family='tweedie' for amounts that can be zero"
    else:
        amounts = "family='gamma' or 'gaussian' for measurements"
    return f"family='poisson' or 'negbin' for counts, or {amounts}" if are_counts(y) else amounts

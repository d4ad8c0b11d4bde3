"""From a linear predictor η to each type of prediction."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Intercept
from ..design.layout import Layout
from ..design.strata import NO_STRATUM
from ..design.table import UserData
from ..errors import DataWarning, counted, number, one_of, warn
from ..families import Family
from ..losses.links import LARGEST_EXPONENT, LOG
from ..losses.survival import Survival
from ..solvers.problem import Model
from . import survival_curves
from .selection import Selection

OVER_TIME = ("survival", "incidence")  # the types of prediction that have a column for each time
FROM_BASELINE = (*OVER_TIME, "median")  # the types of prediction that need a baseline hazard


class Predictor(Protocol):
    """What prediction needs of a fit besides η. A `Selection` has it, and so does the fit of one fold."""

    @property
    def layout(self) -> Layout: ...

    @property
    def model(self) -> Model: ...

    @property
    def intercept(self) -> Intercept: ...

    @property
    def average_linear_predictor(self) -> float: ...

    @property
    def baseline(self) -> Array: ...


class Rows(NamedTuple):
    """Rows to predict."""

    eta: Array
    labels: pd.Index | None
    strata: Array | None = None  # their numbers, if there are strata and the prediction is one of `FROM_BASELINE`


def curve_type(family: Family) -> str:
    """Which of `OVER_TIME` a model of survival times offers."""
    return "incidence" if "incidence" in family.types else "survival"


def check_type(family: Family, kind: str, times: Sequence[float] | None, also: Sequence[str] = ()) -> str:
    """Return the type of prediction in lower case, if the family offers it or it is `also` allowed."""
    kind = one_of(f"For the {family.name} family, type", kind, [*family.types, *also])
    if times is not None and kind not in OVER_TIME:
        raise ValueError(f"times= goes with type={curve_type(family)!r}.")
    return kind


def predict(fit: Predictor, rows: Rows, kind: str, times: Sequence[float] | None = None) -> pd.Series | pd.DataFrame:
    eta, labels, strata = rows
    if kind == "link":
        return _link(fit, eta, labels)
    if kind == "response":
        return as_response(fit.layout, _mean(fit, eta, kind), labels)
    if kind == "risk":
        return as_response(fit.layout, _mean(fit, eta - fit.average_linear_predictor, kind), labels)
    if kind == "class":
        return most_probable(fit, fit.model.family.mean(eta), labels)
    if strata is None:
        assert fit.layout.strata is None or not len(eta)
        strata = np.zeros(len(eta), int)
    if kind == "median":
        return as_response(fit.layout, survival_curves.median(fit.baseline, eta, strata), labels)
    return _curves(fit, Rows(eta, labels, strata), kind, times)


def as_response(layout: Layout, values: Array, labels: pd.Index | None) -> pd.Series | pd.DataFrame:
    """A Series under the name of the response, or a frame with a column for each of its classes."""
    if values.ndim > 1:
        return pd.DataFrame(values, labels, layout.classes or list(layout.shape.labels))
    return pd.Series(values, labels, name=layout.response)


def training_rows(selection: Selection, purpose: str) -> Rows:
    strata = strata_of_training_rows(selection.layout, selection.path_set.rows(purpose).sample)
    return Rows(selection.linear_predictor(purpose), selection.path_set.index, strata)


def new_rows(selection: Selection, kind: str, new: UserData, offset: UserData, strata: UserData, unseen: str) -> Rows:
    """`offset` and `strata` are the user's. The strata are read only if this type of prediction needs them."""
    layout = selection.layout
    table = layout.table(new)
    values = layout.encoder.predict(table, selection.beta, unseen) + layout.offset(table, offset)
    eta = layout.shape.with_intercept(values, selection.intercept)
    if strata is None and kind not in FROM_BASELINE:
        return Rows(eta, table.index)
    source = layout.strata_source(table, strata)
    codes = layout.strata.as_fitted(source, unseen) if layout.strata and kind in FROM_BASELINE else None
    return Rows(eta, table.index, codes)


def strata_of_training_rows(layout: Layout, sample: Sample) -> Array | None:
    """A stratum in which no row has weight, as can happen in a fold, has no baseline."""
    if layout.strata is None:
        return None
    strata = Survival.of(sample.y).strata
    return np.where(np.bincount(strata, sample.weights)[strata] > 0, strata, NO_STRATUM)


def _link(fit: Predictor, eta: Array, labels: pd.Index | None) -> pd.Series | pd.DataFrame:
    """Linear predictors that differ only in their intercepts are given as one, without those."""
    shape = fit.model.shape
    if shape.is_parallel:
        eta = (eta - fit.intercept)[:, 0]
    return shape.labelled(eta, labels) if eta.ndim > 1 else as_response(fit.layout, eta, labels)


def _mean(fit: Predictor, eta: Array, kind: str) -> Array:
    family = fit.model.family
    if family.link == LOG:
        _warn_of_overflow(family, eta, kind)
    return family.mean(eta)


def _warn_of_overflow(family: Family, eta: Array, kind: str) -> None:
    """Warn where exp() cannot hold the answer. A mean count may round to zero, but a relative hazard may not."""
    exponent = np.abs(eta) if family.has_baseline else eta
    beyond = eta[exponent > LARGEST_EXPONENT]
    if not len(beyond):
        return
    advice = "Use type='link'."
    if family.has_baseline and kind == "response":
        advice = "It is relative to a row of zeros. Use type='risk', which is relative to the average row."
    warn(
        f"exp() of the linear predictor overflows or underflows in {counted(len(beyond), 'row')}, "
        f"as at {beyond[0]:.4g}. {advice}",
        DataWarning,
    )


def most_probable(fit: Predictor, mean: Array, labels: pd.Index | None) -> pd.Series:
    """Each row's class, or a missing value where its mean is missing."""
    chances = fit.model.family.chances(mean)
    classes = pd.Series(fit.layout.classes or [0, 1]).take(chances.argmax(axis=1))
    classes.index = pd.RangeIndex(len(mean)) if labels is None else labels
    return classes.where(~np.isnan(chances).any(axis=1)).rename(fit.layout.response)


def _curves(fit: Predictor, rows: Rows, kind: str, times: Sequence[float] | None) -> pd.DataFrame:
    """The probability of surviving past each time, or of the event by then, with one column for each time."""
    eta, labels, strata = rows
    assert strata is not None
    baseline = fit.baseline
    if times is None:
        at = survival_curves.event_times(baseline)
    else:
        at = np.array([number("times", time, least=0) for time in np.ravel(times)])
    survival_curves.require_room(len(eta), len(at), fit.model.control.max_memory)
    curve = survival_curves.incidence if kind == "incidence" else survival_curves.survival
    curves = curve(baseline, eta, strata, at)
    return pd.DataFrame(curves, index=labels, columns=pd.Index(at, name="time"), copy=False)

"""From a linear predictor η to each type of prediction."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..design.layout import Layout
from ..design.strata import NO_STRATUM
from ..design.table import UserData
from ..errors import DataWarning, counted, number, one_of, warn
from ..families import Family
from ..losses.links import LARGEST_EXPONENT, LOG
from ..losses.survival import Survival
from ..solvers.problem import Model
from . import survival_curves

FROM_BASELINE = ("survival", "median")  # the types of prediction that need a baseline hazard


class Predictor(Protocol):
    """What prediction needs of a fit besides η. A `Selection` has it, and so does the fit of one fold."""

    @property
    def layout(self) -> Layout: ...

    @property
    def model(self) -> Model: ...

    @property
    def average_linear_predictor(self) -> float: ...

    @property
    def baseline(self) -> Array: ...


def check_type(family: Family, kind: str, times: Sequence[float] | None) -> str:
    """Return the type of prediction in lower case, if the family offers it."""
    kind = one_of(f"For the {family.name} family, type", kind, family.types)
    if times is not None and kind != "survival":
        raise ValueError("times= goes with type='survival'.")
    return kind


def from_linear_predictor(
    fit: Predictor, eta: pd.Series, kind: str, times: Sequence[float] | None, strata: Array | None = None
) -> pd.Series | pd.DataFrame:
    """`strata` numbers each row's stratum, if the model has strata and the prediction is one of `FROM_BASELINE`."""
    if kind == "link":
        return fit.layout.as_response(eta.to_numpy(), eta.index)
    if kind == "response":
        return _mean(fit, eta, kind)
    if kind == "risk":
        return _mean(fit, eta - fit.average_linear_predictor, kind)
    if kind == "class":
        return _classes(fit, eta)
    if strata is None:
        assert fit.layout.strata is None or eta.empty
        strata = np.zeros(len(eta), int)
    if kind == "median":
        medians = survival_curves.median(fit.baseline, eta.to_numpy(), strata)
        return pd.Series(medians, eta.index, name=fit.layout.response)
    return _survival(fit, eta, strata, times)


def strata_of_new_rows(layout: Layout, kind: str, new: UserData, given: UserData, unseen: str) -> Array | None:
    """Their strata, if this type of prediction needs them. `given` is the user's strata=."""
    if given is None and (layout.strata is None or kind not in FROM_BASELINE):
        return None
    source = layout.strata_source(layout.table(new), given)
    assert layout.strata
    return layout.strata.as_fitted(source, unseen) if kind in FROM_BASELINE else None


def strata_of_training_rows(layout: Layout, sample: Sample) -> Array | None:
    """A stratum in which no row has weight, as can happen in a fold, has no baseline."""
    if layout.strata is None:
        return None
    strata = Survival.of(sample.y).strata
    return np.where(np.bincount(strata, sample.weights)[strata] > 0, strata, NO_STRATUM)


def _mean(fit: Predictor, eta: pd.Series, kind: str) -> pd.Series:
    family = fit.model.family
    if family.link == LOG:
        _warn_of_overflow(family, eta, kind)
    return fit.layout.as_response(family.mean(eta.to_numpy()), eta.index)


def _warn_of_overflow(family: Family, eta: pd.Series, kind: str) -> None:
    """Warn where exp() cannot hold the answer. A mean count may round to zero, but a relative hazard may not."""
    is_hazard = "risk" in family.types
    exponent = eta.abs() if is_hazard else eta
    beyond = eta[(exponent > LARGEST_EXPONENT).to_numpy()]
    if beyond.empty:
        return
    advice = "Use type='link'."
    if is_hazard and kind == "response":
        advice = "It is relative to a row of zeros. Use type='risk', which is relative to the average row."
    warn(
        f"exp() of the linear predictor overflows or underflows in {counted(len(beyond), 'row')}, "
        f"as at {beyond.iloc[0]:.4g}. {advice}",
        DataWarning,
    )


def _classes(fit: Predictor, eta: pd.Series) -> pd.Series:
    """The most probable class, or a missing value where η is missing."""
    layout = fit.layout
    labels = pd.Series(layout.classes or [0, 1])
    values = eta.to_numpy() if layout.by_class else np.column_stack([np.zeros(len(eta)), eta])
    classes = labels.take(values.argmax(axis=1)).set_axis(eta.index)
    return classes.where(~np.isnan(values).any(axis=1)).rename(layout.response)


def _survival(fit: Predictor, eta: pd.Series, strata: Array, times: Sequence[float] | None) -> pd.DataFrame:
    """The probability of surviving past each time, with one column for each time."""
    baseline = fit.baseline
    if times is None:
        at = survival_curves.event_times(baseline)
    else:
        at = np.array([number("times", time, least=0) for time in np.ravel(times)])
    survival_curves.require_room(len(eta), len(at), fit.model.control.max_memory)
    curves = survival_curves.survival(baseline, eta.to_numpy(), strata, at)
    return pd.DataFrame(curves, index=eta.index, columns=pd.Index(at, name="time"), copy=False)

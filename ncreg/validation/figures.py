"""Each kind of a validation's plot: which frames it takes, and how it labels them. `render` draws them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import DataError
from ..families import Quantile
from ..render import prediction_plots, validation_plots
from . import curves, tested
from .evidence import Evidence
from .forecasts import Forecast, forecasts, is_amount, per_exposure, predicts_chances

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _calibration(evidence: Evidence, ax: Axes | None) -> Axes:
    by_name = _forecasts_of_means(evidence, "calibration")
    smooth = {name: curves.calibration(forecast, evidence.level) for name, forecast in by_name.items()}
    low = min(curve["predicted"].min() for curve in smooth.values())
    high = max(curve["predicted"].max() for curve in smooth.values())
    spreads = [curves.spread(forecast, low, high) for forecast in by_name.values()]
    title = f"{_source(evidence)}, with a {100 * evidence.level:g}% band"
    return validation_plots.calibration(smooth, spreads, _quantity(evidence), _limits(evidence), title, ax)


def _lift(evidence: Evidence, ax: Axes | None) -> Axes:
    by_name = _forecasts_of_means(evidence, "lift")
    bins = {name: curves.lift(forecast, evidence.level) for name, forecast in by_name.items()}
    has_exposure = is_amount(evidence.selection.model.family) and evidence.rows.offset.any()
    title = f"{_source(evidence)}, with {100 * evidence.level:g}% intervals"
    ranked = "exposure" if has_exposure else "rows"
    return validation_plots.lift(bins, ranked, _quantity(evidence), _limits(evidence), title, ax)


def _roc(evidence: Evidence, ax: Axes | None) -> Axes:
    by_name = _forecasts_of_chances(evidence, "roc")
    return prediction_plots.roc_curves(
        {name: curves.roc(forecast) for name, forecast in by_name.items()}, _source(evidence), ax
    )


def _decision(evidence: Evidence, ax: Axes | None) -> Axes:
    by_name = _forecasts_of_chances(evidence, "decision")
    benefits = {name: curves.net_benefit(forecast) for name, forecast in by_name.items()}
    return validation_plots.decision(benefits, _quantity(evidence), _source(evidence), ax)


def _stability(evidence: Evidence, ax: Axes | None) -> Axes:
    refits = evidence.refits
    if refits is None:
        raise ValueError("plot('stability') compares refits, so it needs validate() without new rows.")
    selection = evidence.selection
    family = selection.model.family
    own = per_exposure(family, tested.training_rows(selection, evidence.time))[refits.watched]
    others = np.array([fit.watched for fit in refits.fits])
    is_hazard = family.has_baseline and evidence.time is None
    quantity = "relative hazard" if is_hazard else f"predicted {_quantity(evidence)}"
    names = [str(name) for name in selection.layout.classes] if own.ndim > 1 else [quantity]
    own = own.reshape(len(own), len(names))
    by_name = {name: (own[:, k], others.reshape(-1, *own.shape)[..., k]) for k, name in enumerate(names)}
    return validation_plots.stability(by_name, quantity, is_hazard, ax)


def _forecasts(evidence: Evidence, kind: str) -> dict[str, Forecast]:
    """One for each curve. A group that is not followed to the horizon has none."""
    selection = evidence.selection
    if selection.model.family.has_baseline and evidence.time is None:
        raise ValueError(f"plot({kind!r}) shows risks at a horizon. Give one, as in validate(time=...).")
    if evidence.by is None:
        return forecasts(selection, evidence.rows, evidence.time)
    found = {}
    for level, rows in evidence.groups().items():
        by_name = forecasts(selection, rows, evidence.time)
        for name, forecast in by_name.items():
            if not np.isnan(forecast.observed).any():
                found[f"{evidence.by.name} = {level}" + f": {name}" * (len(by_name) > 1)] = forecast
    return found


def _forecasts_of_means(evidence: Evidence, kind: str) -> dict[str, Forecast]:
    if isinstance(evidence.selection.model.family, Quantile):
        raise ValueError(f"plot({kind!r}) compares predictions with observed means, and this fit predicts a quantile.")
    return _forecasts(evidence, kind)


def _forecasts_of_chances(evidence: Evidence, kind: str) -> dict[str, Forecast]:
    family = evidence.selection.model.family
    if not predicts_chances(family):
        raise ValueError(f"plot({kind!r}) is for classes or survival times, and this fit's family is {family.name}.")
    by_name = _forecasts(evidence, kind)
    with_both = {name: found for name, found in by_name.items() if found.weights @ found.observed > 0}
    with_both = {name: found for name, found in with_both.items() if found.weights @ (1 - found.observed) > 0}
    if not with_both:
        raise DataError(f"plot({kind!r}) needs rows with the event and rows without it.")
    return with_both


def _quantity(evidence: Evidence) -> str:
    """What is predicted, in words that follow "predicted"."""
    names = list(forecasts(evidence.selection, evidence.rows, evidence.time))
    if predicts_chances(evidence.selection.model.family):
        return f"probability of {names[0] if len(names) == 1 else 'the class'}"
    return names[0] if len(names) == 1 else "response"


def _limits(evidence: Evidence) -> tuple[float, float]:
    """The range of what is predicted."""
    family = evidence.selection.model.family
    if predicts_chances(family):
        return 0, 1
    return 0 if is_amount(family) else -np.inf, np.inf


def _source(evidence: Evidence) -> str:
    return "Held-out rows" if evidence.refits else "New rows"


KINDS = {"calibration": _calibration, "roc": _roc, "decision": _decision, "lift": _lift, "stability": _stability}

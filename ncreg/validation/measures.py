"""The measures of a validation, and the table of their estimates and intervals."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..families import Family
from ..families.measures import Measure, Predicted, RankMeasure, RowMeasure
from ..families.ranking import concordance
from ..results.selection import Selection
from . import horizon, pairs, uncertainty
from .forecasts import Forecast, forecasts, is_amount, predicts_chances
from .slope import calibration_slope, has_slope
from .tested import Tested
from .uncertainty import Estimate, Range

Origin = Literal["new", "random folds", "given folds"]  # where the tested rows came from

PERFECT = 1e-12  # A share this near to zero or one differs from it only by rounding.


class Finding(NamedTuple):
    """A measure in one repeat."""

    label: str
    within: Range
    value: float
    influence: Array | Callable[[Predicted], float]  # or else the measure itself, for the jackknife


def findings(selection: Selection, rows: Tested, time: float | None) -> dict[str, Finding]:
    """The measures of `score`, and then those of calibration. `rows` are those of one repeat."""
    family = selection.model.family
    by_name = forecasts(selection, rows, time)
    targets = list(by_name.values())
    found = {measure.name: _of_family(family, measure, rows, targets) for measure in family.measures()}
    if "r2" in family.further_scores(rows.predicted):
        found["r2"] = Finding("R-squared", "at most one", *_r_squared(rows))
    if time is not None:
        found["brier"] = Finding("Brier score at the horizon", "share", *_brier(targets[0]))
        found["auc"] = Finding("AUC at the horizon", "share", *area_under_roc(targets[0]))
    if is_amount(family):
        found["gini"] = Finding("Gini index", "any", *_gini(targets[0]))
    if has_slope(selection.model):
        found["calibration_slope"] = Finding("calibration slope", "any", *calibration_slope(selection.model, rows))
    if len(targets) == 1 and (is_amount(family) or predicts_chances(family)):
        found["observed_expected"] = Finding("observed / expected", "positive", *_observed_over_expected(targets[0]))
    return found


def _of_family(family: Family, measure: Measure, rows: Tested, targets: list[Forecast]) -> Finding:
    if isinstance(measure, RowMeasure):
        errors = Estimate.mean(measure.errors(rows.y, rows.eta), rows.weights)
        return Finding(measure.label, "share" if measure.name == "class" else "positive", *errors)
    if not isinstance(measure, RankMeasure):
        return Finding(measure.label, "positive", measure.value(rows.predicted), measure.value)
    if measure.statistic is concordance:
        return Finding(
            measure.label, "share", *pairs.ordered_share(pairs.of_events(rows.y, rows.eta, rows.weights), rows)
        )
    if "class" not in family.types:
        return Finding(measure.label, "share", measure.value(rows.predicted), measure.value)
    present = [target for target in targets if target.observed.any()] or targets
    values, influences = zip(*map(area_under_roc, present), strict=True)
    # The family's own measure tells apart the chances that round to zero or one.
    value = float(np.mean(values)) if np.ptp(rows.fit) else measure.value(rows.predicted)
    return Finding(measure.label, "share", value, np.mean(influences, axis=0))


def _ordered_share(forecast: Forecast, controls: Array) -> Estimate:
    pairing = pairs.of_cases(forecast.predicted, forecast.weights * forecast.observed, controls)
    value, influence = pairs.ordered_share(pairing, forecast.rows)
    return Estimate(value, forecast.full_influence(influence))


def area_under_roc(forecast: Forecast) -> Estimate:
    return _ordered_share(forecast, forecast.weights * (1 - forecast.observed))


def _gini(forecast: Forecast) -> Estimate:
    """Twice the area between the diagonal and the curve of the response against exposure, in order of prediction."""
    share = _ordered_share(forecast, forecast.weights)
    return Estimate(2 * share.value - 1, 2 * share.influence)


def weighted_mean(forecast: Forecast, values: Array) -> Estimate:
    value, influence = Estimate.mean(values, forecast.weights)
    return Estimate(value, forecast.full_influence(influence))


def _brier(forecast: Forecast) -> Estimate:
    return weighted_mean(forecast, (forecast.observed - forecast.predicted) ** 2)


def _observed_over_expected(forecast: Forecast) -> Estimate:
    # A censored row has no outcome, but it has a prediction.
    expected = Estimate.mean(forecast.predicted, forecast.rows.weights if forecast.censoring else forecast.weights)
    return weighted_mean(forecast, forecast.observed).over(expected)


def _r_squared(rows: Tested) -> Estimate:
    y = rows.y.reshape(len(rows), -1)
    if not np.ptp(y, axis=0).any():
        return Estimate(np.nan, np.full(len(rows), np.nan))
    errors = np.square(y - rows.eta.reshape(y.shape)).sum(axis=1)
    deviations = np.square(y - np.average(y, axis=0, weights=rows.weights)).sum(axis=1)
    unexplained = Estimate.mean(errors, rows.weights).over(Estimate.mean(deviations, rows.weights))
    return Estimate(1 - unexplained.value, -unexplained.influence)


def events(selection: Selection, rows: Tested, time: float | None) -> float | None:
    """How many rows or trials had the event, or else the rarest class. It is None for a response of another kind."""
    family = selection.model.family
    if family.has_baseline:
        return float(rows.total(horizon.had_event(rows.y, np.inf if time is None else time)))
    if "class" not in family.types:
        return None
    return float(rows.total(family.chances(rows.y) * rows.trials[:, None]).min())


def table(selection: Selection, rows: Tested, time: float | None, level: float, origin: Origin) -> pd.DataFrame:
    """A row for each measure, with its `label`."""
    repeats = list(rows.by_repeat())
    # A measure that these rows cannot give comes out as NaN, and the report says so.
    with np.errstate(all="ignore"):
        by_repeat = [findings(selection, repeat, time) for repeat in repeats]
        critical = uncertainty.critical_value(rows, level)
        lines = {}
        for name, first in by_repeat[0].items():
            measured = [k for k, found in enumerate(by_repeat) if not np.isnan(found[name].value)]
            if not measured:
                lines[name] = (first.label, np.nan, np.nan, np.nan)
                continue
            found = [by_repeat[k][name] for k in measured]
            value = float(np.mean([finding.value for finding in found]))
            if first.within == "share" and min(value, 1 - value) < PERFECT:
                trials = events(selection, rows, time) if value > 0.5 else rows.units
                bounds = uncertainty.perfect_interval(value, min(trials or np.inf, rows.units), level)
            else:
                variance = _variance([repeats[k] for k in measured], found, origin)
                bounds = uncertainty.interval(value, critical * np.sqrt(variance), first.within)
            lines[name] = (first.label, value, *bounds)
    columns = ["label", "estimate", "lower", "upper"]
    return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="measure"), columns)


def _variance(repeats: list[Tested], found: list[Finding], origin: Origin) -> float:
    variances = []
    influences = []
    for rows, finding in zip(repeats, found, strict=True):
        if callable(finding.influence):
            variances.append(uncertainty.jackknife_variance(rows, finding.influence))
        else:
            variances.append(uncertainty.sampling_variance(rows, finding.influence))
            influences.append(finding.influence)
    sampling = float(np.mean(variances))
    if origin == "new":
        return sampling
    if origin == "given folds":  # Splits that each test only some of the rows test more of them together.
        tested = [rows.position for rows in repeats]
        sampling *= np.mean([len(positions) for positions in tested]) / len(np.unique(np.concatenate(tested)))
    refits = uncertainty.refit_variance(repeats, influences) if origin == "random folds" and influences else np.nan
    # Where it cannot be estimated, it is taken to equal the sampling variance, much as Nadeau and Bengio (2003) advise.
    return sampling + (sampling if np.isnan(refits) else refits)

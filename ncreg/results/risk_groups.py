"""The survival of groups of rows, as the model predicts it and as it was observed.

With competing risks, every curve is the cumulative incidence of the event.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.layout import Layout
from ..design.new_outcomes import new_row_data
from ..design.table import Table, UserData, aligned
from ..errors import DataError, DataWarning, counted, warn, whole
from ..losses.survival import Survival
from ..selection.training_data import InMemoryData
from . import cv_predictions, predictions
from .observed_risk import at_risk, observed_risk
from .probabilities import equal_bins
from .scoring import ScoreOptions
from .selection import Selection

TIME_POINTS = 100
ENOUGH_AT_RISK = 10  # A curve ends once fewer rows than these are at risk,
ENOUGH_SHARE = 0.1  # or in a small group, once fewer than this share of them are.


class FollowUp(NamedTuple):
    """What was observed of some rows."""

    y: Array
    weights: Array
    frequency: Array

    def take(self, rows: Array) -> "FollowUp":
        return FollowUp(*(values[rows] for values in self))

    def at_risk(self, times: Array) -> Array:
        """The number of rows. Those that start at zero are counted there."""
        survival = Survival.of(self.y)
        if survival.start is not None:
            times = np.where(times == 0, np.finfo(float).tiny, times)
        return at_risk(survival, self.frequency, times)

    @property
    def end(self) -> float:
        """The last time at which enough rows are at risk."""
        times = np.unique(Survival.of(self.y).time)
        counts = self.at_risk(times)
        return float(times[counts >= min(ENOUGH_AT_RISK, ENOUGH_SHARE * counts.max())][-1])


class RiskGroup(NamedTuple):
    name: str
    rows: int
    follow_up: FollowUp | None  # None for new rows that lack the response
    observed: pd.Series | None  # by time
    predicted: pd.Series | None  # the mean of its rows' curves; None for start-stop rows, which are not whole subjects


def training_follow_up(selection: Selection) -> FollowUp | None:
    rows = selection.path_set.source
    if not isinstance(rows, InMemoryData):
        return None
    return FollowUp(rows.sample.y, rows.sample.weights, rows.sample.frequency)


def last_supported_time(selection: Selection) -> float:
    """Where predicted curves end. A fit that was saved without its rows knows only its last event."""
    follow_up = training_follow_up(selection)
    return follow_up.end if follow_up else float(selection.baseline[:, 0].max())


def of_training_rows(selection: Selection, groups: UserData) -> list[RiskGroup]:
    """A row's risk and its curve come from the fold that did not see it, or the groups would differ even by chance."""
    sample = selection.path_set.rows("Without new=, a survival plot").sample
    labels = _training_labels(selection, groups) if _are_labels(groups) else whole("groups", groups, 1)
    risk = cv_predictions.cv_predict(selection, "risk", None).to_numpy()
    kind = predictions.curve_type(selection.model.family)
    curves = pd.DataFrame(cv_predictions.cv_predict(selection, kind, _times(selection)))
    if curves.isna().all(axis=None):
        raise DataError(
            "Each stratum lies in one fold, so no row has a curve from a fold that did not see it. "
            "To draw the curves of some rows, give them as new=."
        )
    return _grouped(selection, curves, risk, labels, FollowUp(sample.y, sample.weights, sample.frequency))


def of_new_rows(selection: Selection, new: UserData, groups: UserData, options: ScoreOptions) -> list[RiskGroup]:
    """If the rows hold the response, those in which it is missing are left out."""
    layout = selection.layout
    family = selection.model.family
    table = layout.table(new)
    by_label = hasattr(new, "columns")
    labels = _labels(groups, table, by_label) if _are_labels(groups) else whole("groups", groups, 1)
    kind = predictions.curve_type(family)
    rows = predictions.new_rows(selection, kind, new, options.offset, options.strata, options.unseen)
    curves = pd.DataFrame(predictions.predict(selection, rows, kind, _times(selection)))
    warn_of_gaps(curves)
    given = {"weights": options.weights, "freq_weights": options.freq_weights}
    if _holds_outcomes(layout, table) or any(value is not None for value in (options.y, *given.values())):
        found = new_row_data(layout, family, table, options.y, given, by_label)
        if len(found.y):
            follow_up = FollowUp(found.y, found.total_weights, found.frequency)
            labels = labels if isinstance(labels, int) else labels[found.keep]
            return _grouped(selection, curves[found.keep], rows.eta[found.keep], labels, follow_up)
    return _grouped(selection, curves, rows.eta, labels, None)


def warn_of_gaps(curves: pd.DataFrame) -> None:
    gaps = int(curves.isna().any(axis=1).sum())
    if gaps:
        warn(f"The plot leaves out {counted(gaps, 'row')} with a missing value or a new level.", DataWarning)


def _times(selection: Selection) -> list[float]:
    return list(np.linspace(0, last_supported_time(selection), TIME_POINTS))


def _holds_outcomes(layout: Layout, table: Table) -> bool:
    """Whether new rows have the columns of the response, and any of the weights."""
    columns = layout.left_side.expression.columns if layout.left_side else layout.response.split(", ")
    weights = {layout.weighting.weights, layout.weighting.freq_weights} - {"given"}
    return all(name in table for name in (*columns, *filter(None, weights)))


def _are_labels(groups: UserData) -> bool:
    return isinstance(groups, str) or np.ndim(groups) > 0


def _labels(groups: UserData, table: Table, by_label: bool) -> pd.Series:
    return table.labels(groups) if isinstance(groups, str) else aligned("groups", groups, table.index, by_label)


def _training_labels(selection: Selection, groups: UserData) -> pd.Series:
    call = selection.path_set.call
    data = call.arguments.get("data", call.arguments.get("X")) if call else None
    if not isinstance(data, pd.DataFrame) or not data.index.is_unique:
        raise DataError("This fit cannot match groups= to its training rows. Give the rows as new=.")
    return _labels(groups, Table(data), by_label=True).set_axis(data.index).loc[selection.path_set.index]


def _grouped(
    selection: Selection, curves: pd.DataFrame, risk: Array, labels: pd.Series | int, follow_up: FollowUp | None
) -> list[RiskGroup]:
    """By label, or else in so many groups of about equal weight, from the lowest risk to the highest."""
    is_usable = curves.notna().all(axis=1).to_numpy()
    if not isinstance(labels, int):
        is_usable = is_usable & labels.notna().to_numpy()
    usable = np.flatnonzero(is_usable)
    if not len(usable):
        raise DataError("No row can be drawn: each lacks its group or a value that its curve needs.")
    weights = follow_up.weights if follow_up else np.ones(len(curves))
    if isinstance(labels, int):
        codes = equal_bins(risk[usable], weights[usable], labels)
        names = _risk_names(codes.max() + 1)
    else:
        codes, levels = pd.factorize(labels.iloc[usable], sort=True)
        names = [str(level) for level in levels]

    groups = []
    for code, name in enumerate(names):
        rows = usable[codes == code]
        predicted = pd.Series(np.average(curves.iloc[rows], 0, weights[rows]), curves.columns)
        if follow_up is None:
            groups.append(RiskGroup(name, len(rows), None, None, predicted))
        else:
            groups.append(_with_observed(name, follow_up.take(rows), predicted, selection.layout))
    return groups


def _with_observed(name: str, follow_up: FollowUp, predicted: pd.Series, layout: Layout) -> RiskGroup:
    survival = Survival.of(follow_up.y)
    end = follow_up.end
    risk = observed_risk(survival, follow_up.weights).loc[:end]
    risk = pd.Series(np.append(0, risk), np.append(0, risk.index))
    observed = 1 - risk if survival.competing is None else risk
    size = int(follow_up.frequency.sum())
    return RiskGroup(name, size, follow_up, observed, None if layout.intervals else predicted.loc[:end])


def _risk_names(count: int) -> list[str]:
    few = {1: ["all"], 2: ["low risk", "high risk"], 3: ["low risk", "middle risk", "high risk"]}
    return few.get(count) or ["lowest risk", *(f"group {k}" for k in range(2, count)), "highest risk"]

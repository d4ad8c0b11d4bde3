"""The measures of a fit on new rows: `score()`."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.layout import Layout
from ..design.new_outcomes import new_row_data
from ..design.strata import NO_STRATUM, stratified
from ..design.table import UserData, is_dask
from ..errors import DataError, DataWarning, counted, warn
from ..families.measures import Predicted
from .selection import Selection


class ScoreOptions(NamedTuple):
    y: UserData = None
    weights: UserData = None
    freq_weights: UserData = None
    offset: UserData = None
    unseen: str = "raise"
    strata: UserData = None


class NewRows(NamedTuple):
    predicted: Predicted
    positions: Array  # among all the rows that were given
    offset: Array
    trials: Array
    exposure: Array | None


def score(selection: Selection, new: UserData, options: ScoreOptions) -> pd.Series:
    family = selection.model.family
    rows = predicted_rows(selection, new, options)
    scores = {}
    for measure in family.measures():
        fault = measure.fault(rows.y)
        if fault:
            warn(f"In the new rows the response {fault}, so the {measure.label} is NaN.", DataWarning)
        scores[measure.name] = measure.value(rows)
    result = pd.Series(scores | family.further_scores(rows), name=selection.layout.response)
    result.attrs["nobs"] = int(rows.frequency.sum())
    return result


def predicted_rows(selection: Selection, new: UserData, options: ScoreOptions) -> Predicted:
    """The new rows that have both a response and a prediction."""
    parts = _read_partitions(selection, new, options) if is_dask(new) else _read(selection, options, new)
    if not parts:
        raise nothing_to_score(selection.layout)
    rows = Predicted(*map(np.concatenate, zip(*parts, strict=True)))
    has_prediction = ~np.isnan(rows.eta).reshape(len(rows.y), -1).any(axis=1)
    if not has_prediction.any():
        raise DataError("No new row can be scored: each lacks a value that its prediction needs, or has a new level.")
    if not has_prediction.all():
        warn(
            f"The scores leave out {counted(int((~has_prediction).sum()), 'row')} of {len(rows.eta):,} that cannot be "
            "predicted, because of a missing value or a new level. See missing='impute' and unseen='average'.",
            DataWarning,
        )
    return Predicted(*(values[has_prediction] for values in rows))


def nothing_to_score(layout: Layout) -> DataError:
    return DataError(f"No new row can be scored: each lacks the response {layout.response}, or a weight.")


def _read(selection: Selection, options: ScoreOptions, new: UserData, partition: int = 0) -> list[Predicted]:
    """A list that is empty if no row has a response, so that partitions can be joined."""
    rows = read_rows(selection, options, new)
    return [rows.predicted] if rows else []


def read_rows(selection: Selection, options: ScoreOptions, new: UserData) -> NewRows | None:
    """The rows that have a response, if any do. Their η is NaN if they cannot be predicted."""
    layout = selection.layout
    table = layout.table(new)
    given = {"weights": options.weights, "freq_weights": options.freq_weights}
    row_data = new_row_data(layout, selection.model.family, table, options.y, given, by_label=hasattr(new, "columns"))
    if not len(row_data.y):
        return None
    eta = layout.encoder.predict(table.only(row_data.keep), selection.beta, options.unseen)
    offset = layout.offset(table, options.offset)[row_data.keep] + row_data.offset  # That is the log of any exposure.
    eta = layout.shape.with_intercept(eta + offset, selection.intercept)
    y = row_data.y
    source = layout.strata_source(table, options.strata)
    if layout.strata:  # The measures need no baseline, so a stratum may be new.
        codes, _ = layout.strata.numbered(source.only(row_data.keep))
        y = stratified(y, codes)
        eta[codes == NO_STRATUM] = np.nan
    predicted = Predicted(y, eta, row_data.total_weights, row_data.frequency)
    return NewRows(predicted, np.flatnonzero(row_data.keep), offset, row_data.trials, row_data.exposure)


def _read_partitions(selection: Selection, frame: UserData, options: ScoreOptions) -> list[Predicted]:
    """The predictors stay on the workers. Only the response, the prediction and the weight of each row come back."""
    from ..distributed.partitions import Partitions

    if selection.layout.strata:
        raise DataError("A stratified model compares rows within each stratum, so score needs new.compute().")
    for name in ("y", "weights", "freq_weights", "offset"):
        if np.ndim(getattr(options, name)):
            raise DataError(f"With a Dask frame, score takes {name} from a column, and not as values.")
    return Partitions(frame).reduce(functools.partial(_read, selection.without_rows(), options), operator.add)

"""Everything about the rows but their predictors: the response, the weights, the offset, clusters and folds."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, show
from ..families import Family
from ..families.response import Outcome, are_counts
from .class_offsets import option_of_each_class
from .plan import Plan
from .response import SeparateResponse, table_response
from .rows import UsableRows, table_rows
from .settings import DesignOptions
from .table import Table
from .values import Level
from .variables import Variable

MAX_EXACT_COUNT = 2**53  # Floating point cannot hold every whole number above this.


@dataclass(kw_only=True)
class RowData:
    """`keep` marks the rows of the data that are used, and the other arrays have an entry for each of those."""

    keep: Array
    reasons: dict[str, int]  # The number of rows that each cause removed.
    recoverable: int  # The number of rows that were dropped only because a predictor is missing.
    outcome: Outcome  # The response as the user gave it.
    y: Array  # The response as the family's loss takes it.
    trials: Array
    weights: Array
    offset: Array
    frequency: Array
    folds: pd.Series | None = None
    cluster: pd.Series | None = None
    given_cluster: pd.Series | None = None  # This alone has an entry for every row of the data.
    exposure: Array | None = None
    strata: pd.Series | None = None  # The labels that strata= gave.

    @property
    def total_weights(self) -> Array:
        """The weight of each row, with its trials and its frequency."""
        return np.asarray(self.weights * self.trials * self.frequency)


class WeightEvidence(NamedTuple):
    """Weights are trials or exposures if the response has fractions, and multiplying by them makes all of it whole."""

    fractions: bool = False
    made_whole: bool = True

    @classmethod
    def of(cls, family: Family, response: Outcome, weights: Array) -> "WeightEvidence":
        if response.form != "numbers":
            return cls(made_whole=False)
        values = response.values
        return cls(fractions=bool((values % 1).any()), made_whole=family.made_whole(values, weights))

    def merge(self, other: "WeightEvidence") -> "WeightEvidence":
        """The evidence of two sets of rows together."""
        return WeightEvidence(self.fractions or other.fractions, self.made_whole and other.made_whole)


def table_row_data(
    plan: Plan,
    table: Table,
    predictors: Sequence[str],
    settings: DesignOptions,
    separate: SeparateResponse | None = None,
    classes: tuple[Level, ...] | None = None,
) -> RowData:
    """Choose the rows of a table and read them. The response is the formula's, unless a `separate` one is given."""
    rows = table_rows(plan, table, predictors, settings, separate)
    if separate:
        return read_row_data(separate.outcome, rows, settings)
    return read_row_data(functools.partial(table_response, plan, table, classes), rows, settings)


def read_row_data(read_response: Callable[[Array], Outcome], rows: UsableRows, settings: DesignOptions) -> RowData:
    """Read the response, and find what each row stands for. `read_response` takes a mask of the rows to keep."""
    if not rows.keep.any():
        return _no_rows(rows)
    family = settings.family
    response = read_response(rows.keep)
    weights = rows.values_of("weights", 1.0)
    offset = rows.values_of("offset", 0.0)

    is_rate = settings.rates
    if is_rate is None:
        is_rate = "weights" in rows.per_row and all(WeightEvidence.of(family, response, weights))
    exposure = None
    if is_rate:
        y, trials, exposure = family.read_rates(response.values, weights)
        response = Outcome(response.name, response.values, "rates")
        weights = np.ones(len(y))
        if exposure is not None:
            offset += np.log(exposure)
    else:
        y, trials = family.read(response)

    if family.has_several_slopes:
        options = option_of_each_class(rows.per_row, family.shape(family.classes(response)).slope_labels)
        offset = np.column_stack([rows.values_of(name, 0.0) if name else offset for name in options])

    if not trials.all():
        rows.drop("no trials", trials == 0)
        return read_row_data(read_response, rows, settings)
    return RowData(
        keep=rows.keep,
        reasons=rows.reasons,
        recoverable=rows.recoverable,
        outcome=response,
        y=y,
        trials=trials,
        weights=weights,
        offset=offset,
        frequency=_frequency(rows),
        folds=rows.labels_of("folds"),
        cluster=rows.labels_of("cluster"),
        given_cluster=rows.per_row.get("cluster"),
        exposure=exposure,
        strata=rows.labels_of("strata"),
    )


def _no_rows(rows: UsableRows) -> RowData:
    empty = np.zeros(0)
    return RowData(
        keep=rows.keep,
        reasons=rows.reasons,
        recoverable=rows.recoverable,
        outcome=Outcome("", empty),
        y=empty,
        trials=empty,
        weights=empty,
        offset=empty,
        frequency=empty,
    )


def _frequency(rows: UsableRows) -> Array:
    """How many times each of the rows kept occurs."""
    if "freq_weights" not in rows.per_row:
        return np.ones(np.count_nonzero(rows.keep), int)
    values = rows.values_of("freq_weights", 1.0)
    if not are_counts(values):
        nearest_count = np.round(values).clip(min=1)
        worst = values[np.abs(values - nearest_count).argmax()]
        raise DataError(
            f"freq_weights must be whole numbers, which say how often each row occurs, but one is {show(worst)}. "
            "For relative weights, use weights=."
        )
    if values.sum() > MAX_EXACT_COUNT:
        raise DataError(f"freq_weights add up to {values.sum():.3g}, which is too many rows to count exactly.")
    return np.round(values).astype(np.int64)


def formula_offset(offsets: Sequence[Variable], table: Table) -> Array:
    """The sum of the formula's offset() terms."""
    total = np.zeros(len(table))
    for variable in offsets:
        if variable.levels is not None or variable.fields is not None:
            raise DataError(f"{variable.expression.label} must be one number for each row.")
        total += variable.encode(table, reduced=False)[:, 0]
    return total

"""Decide which rows are used, and read all but their predictors: the response, the weights and the offset."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, DataWarning, counted, show, warn
from ..families import Family
from ..families.response import Outcome, are_counts
from .columns import MAX_EXACT_WHOLE, Level, is_number
from .offsets import option_of_each_class
from .plan import DesignOptions, Plan
from .response import SeparateResponse, formula_response
from .strata import require_baseline
from .table import Table, aligned, complete_rows, kept_labels
from .values import numbers

MAX_REASONS_SHOWN = 4  # A message lists only the commonest reasons for dropping rows.
_MISSING = "missing "  # The reason for dropping an incomplete row is this, followed by the name of the column.


@dataclass(frozen=True)
class RowCounts:
    """What became of the rows of the data."""

    rows: int  # The number that were used.
    nobs: int  # This counts each of those as often as it occurs.
    dropped: int
    reasons: dict[str, int]  # The number of rows that each cause removed.
    recoverable: int  # The number of rows that were dropped only because a predictor is missing.
    imputed: dict[str, int]  # The number of gaps that were filled in each column.
    clusters: int = 0  # This is zero if none were declared.


@dataclass
class UsableRows:
    """The rows that are complete and have some weight. These are known before the response is read."""

    keep: Array
    reasons: dict[str, int]  # The number of rows that each cause removed.
    per_row: dict[str, pd.Series]  # The weights, offset and so on, for all the rows.
    index: pd.Index
    recoverable: int = 0  # The number of rows that were dropped only because a predictor is missing.

    def values_of(self, name: str, default: float) -> Array:
        """The values of an option such as "weights" in the rows kept, or the default if it was not given."""
        if name not in self.per_row or not self.keep.any():
            return np.full(np.count_nonzero(self.keep), default)
        return numbers(name, self.per_row[name][self.keep], kept_labels(self.index, self.keep))

    def labels_of(self, name: str) -> pd.Series | None:
        """The labels of an option such as "folds" in the rows kept, if it was given."""
        return self.per_row[name][self.keep] if name in self.per_row else None

    def drop(self, reason: str, marked: Array) -> None:
        """Drop more rows. `marked` has an entry for each row that has been kept so far."""
        if marked.any():
            self.reasons[reason] = int(marked.sum())
            kept = np.flatnonzero(self.keep)
            self.keep[kept[marked]] = False


def usable_rows(
    response_gaps: dict[str, Array],
    predictor_gaps: dict[str, Array],
    per_row: dict[str, pd.Series],
    index: pd.Index,
    settings: DesignOptions,
) -> UsableRows:
    """Drop the rows that have a missing value or no weight. The gaps are in the form of `Table.gaps`."""
    option_gaps = {str(series.name): series.isna().to_numpy() for series in per_row.values() if series.hasnans}
    gaps = response_gaps | predictor_gaps | option_gaps
    if gaps and not settings.drop_missing:
        name, mask = next(iter(gaps.items()))
        raise DataError(
            f"{name!r} is missing in {counted(int(mask.sum()), 'row')}, first in row {show(index[mask.argmax()])}, "
            "and missing='raise'. Fill in the values, or use missing='drop' or 'impute'."
        )
    reasons = {_MISSING + name: int(mask.sum()) for name, mask in gaps.items()}
    rows = UsableRows(complete_rows(gaps, len(index)), reasons, per_row, index)
    if predictor_gaps:
        lacks_only_predictors = complete_rows(response_gaps | option_gaps, len(index)) & ~rows.keep
        rows.recoverable = int(lacks_only_predictors.sum())
    for name, reason in (("weights", "zero weight"), ("freq_weights", "zero frequency")):
        if name in per_row:
            values = rows.values_of(name, 1.0)
            if (values < 0).any():
                raise DataError(f"{name} must not be negative, but one is {show(values.min())}.")
            rows.drop(reason, values == 0)
    return rows


def table_rows(
    plan: Plan, table: Table, settings: DesignOptions, separate: SeparateResponse | None = None
) -> UsableRows:
    """The usable rows of a table."""
    if plan.strata:
        require_baseline(settings.family, plan.strata[0].label)
    per_row = {}
    for name, value in settings.per_row.items():
        per_row[name] = table.labels(value) if isinstance(value, str) else aligned(name, value, table.index)

    not_predictors = filter(None, [plan.response, *plan.offsets, *plan.strata])
    gaps = table.gaps([name for expression in not_predictors for name in expression.columns])
    if separate:
        gaps.update(separate.gaps())
    predictor_gaps = {} if settings.impute else table.gaps(plan.predictors)
    return usable_rows(gaps, predictor_gaps, per_row, table.index, settings)


def check_rows(total: int, used: int, reasons: dict[str, int]) -> None:
    """Refuse a fit that has fewer than two rows, and warn of one that has lost most of them to missing values."""
    for reason, count in reasons.items():
        if count == total and reason.startswith(_MISSING):
            raise empty_column(reason.removeprefix(_MISSING))
    if used < 2:
        dropped = after_dropping(total, used, reasons)
        raise DataError(f"The data has {counted(used, 'row')}{dropped}, and a fit needs at least 2.")
    if used < total / 2:
        commonest = max(reasons, key=lambda reason: reasons[reason])
        if commonest.startswith(_MISSING):
            warn(f"Only {used:,} of {total:,} rows are complete and are used ({_list_reasons(reasons)}).", DataWarning)


def empty_column(name: str) -> DataError:
    return DataError(
        f"{name!r} is empty: it is missing in every row. Leave it out. "
        "If the file's lines end with a separator, use read_csv(..., index_col=False)."
    )


def after_dropping(total: int, used: int, reasons: dict[str, int]) -> str:
    """A phrase such as " after dropping 3 rows (missing x: 3)", for a message about the rows that are left."""
    if not reasons:
        return ""
    return f" after dropping {counted(total - used, 'row')} ({_list_reasons(reasons)})"


def _list_reasons(reasons: dict[str, int]) -> str:
    commonest = Counter(reasons).most_common(MAX_REASONS_SHOWN)
    return ", ".join(f"{reason}: {count:,}" for reason, count in commonest)


@dataclass(kw_only=True)
class RowData(UsableRows):
    """The same rows, once the response is read. These arrays have an entry for each row that is kept."""

    outcome: Outcome  # The response as the user gave it.
    y: Array  # The response as the family's loss takes it.
    trials: Array
    weights: Array
    offset: Array
    frequency: Array
    exposure: Array | None = None

    @property
    def total_weights(self) -> Array:
        """The weight of each row, with its trials and its frequency."""
        return np.asarray(self.weights * self.trials * self.frequency)

    @property
    def roles(self) -> dict[str, Array]:
        """The values that have a part in the fit already, and so should not be among the predictors."""
        roles = {"weights": self.weights}
        if self.offset.ndim == 1:
            roles["offset"] = self.offset
        if self.outcome.form == "numbers":
            roles["response"] = self.outcome.values
        elif self.outcome.form in ("Surv", "pair"):
            roles["first part of the response"], roles["second part of the response"] = self.outcome.values.T[:2]
        for role, option in (("fold labels", "folds"), ("cluster labels", "cluster")):
            labels = self.labels_of(option)
            if labels is not None and is_number(labels.dtype):
                roles[role] = labels.to_numpy(float)
        return roles

    def counts(self, imputed: dict[str, int]) -> RowCounts:
        used = len(self.y)
        cluster = self.labels_of("cluster")
        return RowCounts(
            rows=used,
            nobs=int(self.frequency.sum()),
            dropped=len(self.keep) - used,
            reasons=self.reasons,
            recoverable=self.recoverable,
            imputed=imputed,
            clusters=0 if cluster is None else cluster.nunique(),
        )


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
    settings: DesignOptions,
    separate: SeparateResponse | None = None,
    classes: tuple[Level, ...] | None = None,
) -> RowData:
    """Choose the rows of a table and read them. The response is the formula's, unless a `separate` one is given."""
    rows = table_rows(plan, table, settings, separate)
    if separate:
        return read_row_data(separate.outcome, rows, settings)
    left_side = plan.response
    assert left_side
    return read_row_data(lambda keep: formula_response(left_side, table.only(keep), classes), rows, settings)


def read_row_data(read_response: Callable[[Array], Outcome], rows: UsableRows, settings: DesignOptions) -> RowData:
    """Read the response, and find what each row stands for. `read_response` takes a mask of the rows to keep."""
    if not rows.keep.any():
        empty = np.zeros(0)
        nothing = Outcome("", empty)
        return RowData(
            **vars(rows), outcome=nothing, y=empty, trials=empty, weights=empty, offset=empty, frequency=empty
        )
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
        **vars(rows),
        outcome=response,
        y=y,
        trials=trials,
        weights=weights,
        offset=offset,
        frequency=_frequency(rows),
        exposure=exposure,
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
    if values.sum() > MAX_EXACT_WHOLE:
        raise DataError(f"freq_weights add up to {values.sum():.3g}, which is too many rows to count exactly.")
    return np.round(values).astype(np.int64)

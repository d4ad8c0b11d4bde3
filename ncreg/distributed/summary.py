"""What each partition reports in the first pass, and how the reports add up."""

import ast
import copy
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.moments import Moments
from ..design.diagnosis.text import check_text
from ..design.plan import DesignOptions, Plan
from ..design.rows import table_row_data
from ..design.table import Fills, Table
from ..design.values import factorize, read, tally, time_columns
from ..design.variables import Variable, is_rowwise_predictor, known_rows, require_rowwise
from ..errors import DataError
from ..formula.dates import TimeKind
from ..formula.expressions import Expression
from ..formula.functions import Factor, as_float
from .misreading import MisreadingEvidence
from .partitions import add

# Variables are keyed by their place in the list of expressions. These two are not in it, and have keys of their own.
RESPONSE = -1
FOLDS = -2
MOST_LEVELS = 20_000  # A factor with more levels could never be fitted, so counting stops there.


class StratumTotals(NamedTuple):
    """Sums over one partition's rows in one class of the response, or one stratum for the folds."""

    rows: int
    trials: float
    weight: float
    weighted_response: float
    least: float  # of the response
    greatest: float


class InputSummary(NamedTuple):
    """What a call such as scale(x) or bs(x) must know about its argument."""

    moments: Moments
    least: float
    greatest: float

    def __add__(self, other: "InputSummary") -> "InputSummary":  # type: ignore[override]
        least = min(self.least, other.least)
        greatest = max(self.greatest, other.greatest)
        return InputSummary(self.moments + other.moments, least, greatest)


class NumericSummary(NamedTuple):
    fields: list[str] | None
    weight: float
    total: Array  # the weighted sum of each column
    ends: list[float]  # the least and the greatest value of each partition

    def __add__(self, other: "NumericSummary") -> "NumericSummary":  # type: ignore[override]
        return NumericSummary(self.fields, self.weight + other.weight, self.total + other.total, self.ends + other.ends)


@dataclass
class Summary:
    """What the first pass learns from one partition, or from several added together."""

    total: int = 0
    used: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    recoverable: int = 0  # rows that were dropped only because a predictor is missing
    levels: dict[int, Counter[Any]] = field(default_factory=dict)
    orders: dict[int, Counter[tuple[Any, ...]]] = field(default_factory=dict)  # of categories, where a dtype has them
    weights: dict[int, Counter[Any]] = field(default_factory=dict)  # of each level, with None for the gaps
    numeric: dict[int, NumericSummary] = field(default_factory=dict)
    times: dict[int, dict[str, TimeKind]] = field(default_factory=dict)  # the columns that count in days
    inputs: dict[tuple[int, str], InputSummary] = field(default_factory=dict)  # of stateful calls
    strata: list[dict[Any, StratumTotals]] = field(default_factory=list)  # one entry for each partition
    example: pd.DataFrame | None = None  # one row, from which to learn the names of columns
    misreading: MisreadingEvidence | None = None

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            total=self.total + other.total,
            used=self.used + other.used,
            reasons=self.reasons + other.reasons,
            recoverable=self.recoverable + other.recoverable,
            weights={k: _capped(weights) for k, weights in add(self.weights, other.weights).items()},
            numeric=add(self.numeric, other.numeric),
            times=self.times | other.times,
            levels={k: _capped(counts) for k, counts in add(self.levels, other.levels).items()},
            orders=add(self.orders, other.orders),
            inputs=add(self.inputs, other.inputs),
            strata=self.strata + other.strata,
            example=other.example if self.example is None else self.example,
            misreading=add(self.misreading, other.misreading),
        )

    def count_levels(self, k: int, label: str, values: pd.Series) -> None:
        self.levels[k] = _capped(Counter(dict(zip(*tally(label, values), strict=True))))
        if isinstance(values.dtype, pd.CategoricalDtype):
            self.orders[k] = Counter([tuple(tally(label, pd.Series(values.cat.categories, dtype=values.dtype))[0])])

    def ordered_levels(self, k: int, label: str) -> list[Any]:
        found = self.levels[k]
        mixed = k in self.numeric or len({isinstance(level, str) for level in found}) > 1
        if mixed or len(found) > MOST_LEVELS:
            if any(isinstance(level, str) for level in found):
                check_text(label, list(map(str, found)), np.array(list(found.values())))
            if mixed:
                raise DataError(f"{label!r} is numeric in some partitions and text in others. Give it one dtype.")
            raise DataError(
                f"{label!r} has over {MOST_LEVELS:,} levels, and a Dask frame can have a few thousand columns. "
                "If it is an identifier, leave it out."
            )
        # Partitions that were made categories one by one list their own levels, sorted.
        declared = [order for order in self.orders.get(k, ()) if found.keys() <= set(order)]
        return [level for level in min(declared) if level in found] if declared else sorted(found)


def _capped(levels: Counter[Any]) -> Counter[Any]:
    """Enough to show that there are too many, so that an identifier is not collected whole."""
    return levels if len(levels) <= MOST_LEVELS else Counter(dict(levels.most_common(MOST_LEVELS + 1)))


def summarised(plan: Plan) -> list[Expression]:
    """The computed variables, then the offsets, then the response if it must learn from the rows."""
    return [part for part in plan.expressions if part is not plan.response or part.stateful_calls()]


def summarise(plan: Plan, settings: DesignOptions, fills: Fills | None, frame: pd.DataFrame, _: int) -> Summary:
    """What one partition reports in the first pass."""
    plan = copy.deepcopy(plan)  # What its expressions learn holds only here.
    table = plan.table(frame)
    family = settings.family
    row_data = table_row_data(plan, table, settings)
    summary = Summary(len(table), len(row_data.y), Counter(row_data.reasons), row_data.recoverable, strata=[{}])
    if not summary.used:
        return summary
    table = table.only(row_data.keep).filled(fills)
    response = row_data.outcome
    for name in table.not_numbers.intersection(plan.plain):  # A partition may belie the frame's dtypes.
        if Variable.learn(Expression.column(name), table).levels:
            raise DataError(f"{name!r} is numeric in some partitions and text in others. Give it one dtype.")
    summary.example = frame.iloc[[row_data.keep.argmax()]]
    summary.misreading = MisreadingEvidence.of(plan.plain, table, row_data)
    for k, expression in enumerate(summarised(plan)):
        _summarise_variable(summary, k, expression, table, row_data.total_weights)
    if (folds := row_data.labels_of("folds")) is not None:
        summary.count_levels(FOLDS, "folds", folds)
    kinds = family.fold_strata(row_data.y)
    if family.classes(response):  # It is not yet known which class is the event.
        assert plan.response
        value = plan.response.evaluate(table)
        summary.count_levels(RESPONSE, response.name, pd.Series(value.values if isinstance(value, Factor) else value))
        kinds = response.codes
    for kind in np.unique(kinds).tolist():
        rows = kinds == kind
        y = row_data.y[rows]
        trials = row_data.trials[rows]
        weights = row_data.weights[rows]
        key = response.levels[kind] if RESPONSE in summary.levels else kind
        summary.strata[0][key] = StratumTotals(
            rows=len(y),
            trials=trials.sum(),
            weight=weights @ trials,
            weighted_response=weights @ (trials * y),
            least=y.min(),
            greatest=y.max(),
        )
    return summary


def _summarise_variable(summary: Summary, k: int, expression: Expression, table: Table, weights: Array) -> None:
    table, known = known_rows(expression, table)
    summary.weights[k] = Counter({None: weights[~known].sum()})
    if not known.any():
        return
    weights = weights[known]
    value = read(expression, table)
    for call in expression.stateful_calls():
        x = np.asarray(as_float(expression.evaluate(table, call.args[0])))
        moments = Moments(len(x), np.array([x.mean()]), np.array([[x.var() * len(x)]]))
        summary.inputs[k, ast.unparse(call)] = InputSummary(moments, x.min(), x.max())
    require_rowwise(Variable(expression, rowwise=is_rowwise_predictor(expression, table, value)))
    if isinstance(value, Factor):
        summary.count_levels(k, expression.label, value.values)
        codes, levels = factorize(expression.label, value.values)
        summary.weights[k].update(dict(zip(levels, np.bincount(codes, weights).tolist(), strict=True)))
    else:
        ends = [value.matrix.min(), value.matrix.max()]
        summary.numeric[k] = NumericSummary(value.fields, weights.sum(), weights @ value.matrix, ends)
    if not isinstance(value, Factor) or not expression.is_column:
        summary.times[k] = time_columns(expression, table)

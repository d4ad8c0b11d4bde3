"""From a frame or a matrix to a Design: the predictors, joined to the response and the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..data.dense import Dense
from ..data.division import Split
from ..data.matrix import Matrix, rounded_constants
from ..data.sample import Sample
from ..data.sparse import Sparse
from ..errors import DataError, show
from ..families import Family
from ..formula.expressions import Expression
from ..formula.terms import Term
from .columns import NUMBER_KINDS, is_single
from .diagnosis.files import check_layout
from .diagnosis.numeric import (
    check_copies,
    check_packed_dates,
    check_rounded_labels,
    check_sentinels,
    check_table_counts,
    check_total,
)
from .encoder import SPARSE_ENTRY_BYTES, Encoder, require_room, require_sound, unsound_columns
from .imputation import Observed
from .layout import Average, Layout
from .new_rows import Inputs
from .offsets import CANCELS, formula_offset
from .pieces import PlainColumns
from .plan import DesignOptions, Plan
from .response import SeparateResponse, response_variable
from .rows import RowCounts, RowData, after_dropping, check_rows, read_row_data, table_row_data, usable_rows
from .splits import splits_of_used_rows
from .strata import Strata, stratified
from .table import ArrayOrSparse, Table, UserData, aligned, as_matrix, column_of, filled_matrix, kept_labels
from .values import read
from .variables import Variable, known_rows

MAX_REPEATED_ROWS = 2_000_000  # Beyond this many, a proportional sample of the repeated rows stands for them.

COLUMN_BYTES = 100  # Even an empty column has a name, and a place in the solver's vectors.

# Within these limits, sums of squares of the response are in no danger of underflow or overflow.
MIN_RESPONSE_SIZE = 1e-100
MAX_RESPONSE_SIZE = 1e100


class Design(NamedTuple):
    layout: Layout
    sample: Sample
    index: pd.Index  # type: ignore[assignment]
    fold_labels: Array | None  # The user's own folds, numbered from zero.
    splits: Sequence[Split] | None  # The user's own splits, as positions among the rows that are used.
    kept: Array | None  # Marks those among the rows of the data.
    row_data: RowData | None = None  # A fit does not keep this, so it is known only when the data has just been read.


def from_formula(formula: str, data: UserData, scope: Mapping[str, object], settings: DesignOptions) -> Design:
    table = Table(data)
    plan = Plan.of_formula(formula, table, scope, settings, rows=len(table))
    if plan.offsets and settings.family.has_several_slopes:
        raise ValueError(CANCELS)
    return _from_table(plan, table, settings)


def from_matrix(X: UserData, y: UserData, intercept: bool, settings: DesignOptions) -> Design:
    if isinstance(X, str) or isinstance(y, str):
        raise TypeError("fit_xy takes the values of X and y. To name columns, use fit('y ~ .', data).")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if not hasattr(X, "columns") and not isinstance(X, Mapping):
        X = _checked_matrix(X, settings.memory)
        if X.dtype.kind in NUMBER_KINDS:
            return _from_numbers(X, y, intercept, settings)
        # An array of text or objects needs the checks that the columns of a frame get.
        X = pd.DataFrame(X, index=_row_labels(X, y), columns=_column_names(X))

    table = Table(X, "X")
    response = SeparateResponse(y, table.index, by_label=True, family=settings.family)
    reserved = settings.reserved(table)
    for name in response.labels:
        if name in table and name not in reserved:
            raise DataError(f"The response {name!r} is also a column of X. Drop it from X, or rename the response.")
    names = [name for name in table.names if name not in reserved]
    require_room(rows=len(table), columns=len(names), entries=len(names), memory=settings.memory)
    terms: list[Term] = [(name,) for name in names]
    plan = Plan(terms=terms, offsets=[], intercept=intercept, from_dot=set(names), not_numbers=table.not_numbers)
    return _from_table(plan, table, settings, response)


def _from_table(plan: Plan, table: Table, settings: DesignOptions, response: SeparateResponse | None = None) -> Design:
    text_columns = sorted(table.position[name] for name in table.not_numbers)
    check_layout(table.frame, text_columns)
    plan = plan.without_empty([name for name in plan.unnamed if len(table) and table[name].isna().all()])
    plan = plan.with_dates(plan.day_orders(table))
    table = table.typed(plan.dates)
    positional = [] if plan.formula else table.names
    inputs = Inputs(positional, True, plan.column_types(table), response.durations() if response else {})

    # The rows are chosen first, so that levels, means and knots come only from rows that are used.
    row_data = table_row_data(plan, table, settings, response)
    check_rows(len(table), len(row_data.y), row_data.reasons)
    if plan.response and plan.response.stateful_calls() and row_data.frequency.max() > 1:
        plan.response.states.clear()  # It has learnt from each row once, as in scale(y), and must count the repeats.
        _learn_from_repeated_rows([plan.response], table.only(row_data.keep), row_data.frequency)
        row_data = table_row_data(plan, table, settings, response)
    table = table.only(row_data.keep)
    weights = row_data.total_weights
    imputed = {}
    if settings.impute:
        observed = Observed.of_table(table, plan.predictors, weights)
        table = table.filled(observed.fills())
        imputed = observed.counts

    _learn_from_repeated_rows([*plan.computed.values(), *plan.offsets, *plan.strata], table, row_data.frequency)
    variables = {key: Variable.learn(expression, table, weights) for key, expression in plan.computed.items()}
    plan.check_identifiers(variables, int(row_data.frequency.sum()))
    offsets = [Variable.learn(expression, table) for expression in plan.offsets]
    if offsets:
        row_data.offset += formula_offset(offsets, table)

    center = settings.absorbs_constant(plan.intercept)
    encoder = Encoder.build(
        plan.terms, variables, table, spans_one=center, rows=len(table), memory=settings.memory, absorbed=plan.strata
    )
    strata = None
    if plan.strata:
        strata, codes = Strata.of_formula(plan.strata, table)
        row_data.y = stratified(row_data.y, codes)
    X = encoder.matrix(table, center)
    _clear_rounded_constants(X, encoder.single_precision(table))
    _check_values(plan, table, row_data)
    layout = Layout.of(
        settings,
        row_data.outcome,
        inputs,
        encoder,
        plan.intercept,
        X.shift,
        row_data.counts(imputed),
        formula=plan.formula,
        left_side=response_variable(plan.response, table),
        offsets=offsets,
        strata=strata,
    )
    return _assemble(layout, X, row_data, table.frame, settings)


def _learn_from_repeated_rows(expressions: list[Expression], table: Table, frequency: Array) -> None:
    """Have scale(), bs() and the like learn their means and knots as if each row were written out as it occurs."""
    if frequency.max() == 1:
        return
    thinning = min(MAX_REPEATED_ROWS / frequency.sum(), 1)
    copies = np.ceil(frequency * thinning).astype(int)
    repeated = table.take(np.repeat(np.arange(len(table)), copies))
    for expression in expressions:
        if expression.stateful_calls():
            rows, _ = known_rows(expression, repeated)
            read(expression, rows)


def _check_values(plan: Plan, table: Table, row_data: RowData) -> None:
    """Warn of codes for missing values, of a row of totals, and of a predictor that has another role already."""
    response = row_data.outcome
    block = table.block(plan.plain)
    check_sentinels(plan.plain, block)
    check_packed_dates(plan.plain, block)
    if response.form == "numbers":
        check_sentinels([response.name], response.values[:, None])
        check_total(response.name, response.values)
    check_copies(plan.plain, block, plan.from_dot, row_data.roles)


def _checked_matrix(X: UserData, memory: float) -> ArrayOrSparse:
    """X with two dimensions, provided that a copy of it fits in memory."""
    X = as_matrix(X, "X")
    if X.ndim == 1:
        X = X.reshape(-1, 1)
    if X.ndim != 2:
        raise DataError(f"X must have rows and columns, but its shape is {X.shape}.")
    n, p = X.shape
    size = SPARSE_ENTRY_BYTES * X.nnz + COLUMN_BYTES * p if sparse.issparse(X) else FLOAT_BYTES * n * p
    require_memory(size, memory, f"A design of {n:,} × {p:,}")
    return X


def _column_names(X: ArrayOrSparse) -> list[str]:
    return [f"x{j}" for j in range(X.shape[1])]


def _row_labels(X: ArrayOrSparse, y: object) -> pd.Index:
    """A matrix has no index, so its rows take that of y if there is one."""
    if isinstance(y, pd.Series | pd.DataFrame) and len(y) == X.shape[0]:
        return y.index
    return pd.RangeIndex(X.shape[0])


def _from_numbers(X: ArrayOrSparse, y: UserData, intercept: bool, settings: DesignOptions) -> Design:
    data = X
    n, p = X.shape
    names = _column_names(X)
    index = _row_labels(X, y)
    for name, value in settings.per_row.items():
        if isinstance(value, str):
            raise DataError(f"{name}={value!r} names a column, but X has no column names. Give a value for each row.")
    response = SeparateResponse(y, index, by_label=False, family=settings.family)
    y_has_index = hasattr(y, "iloc")
    per_row = {name: aligned(name, value, index, by_label=y_has_index) for name, value in settings.per_row.items()}
    check_rows(total=n, used=n, reasons={})

    if sparse.issparse(X):
        X = sparse.csc_array(X)
    center = settings.absorbs_constant(intercept)
    matrix = _copy(X, center)
    # Copying finds the moments of the columns, which show at no extra cost where to look for missing values.
    gaps = {}
    for j in () if settings.impute else unsound_columns(matrix):
        missing = np.isnan(column_of(X, j))
        if missing.any():
            gaps[names[j]] = missing
    rows = usable_rows(response.gaps(), gaps, per_row, index, settings)
    row_data = read_row_data(response.outcome, rows, settings)
    check_rows(n, len(row_data.y), row_data.reasons)
    single_precision = np.full(p, is_single(X.dtype))
    fills = None
    imputed = {}
    if not row_data.keep.all():
        X = X[np.flatnonzero(row_data.keep)]
    if settings.impute:
        observed = Observed.of_matrix(X, names, row_data.total_weights)
        fills = observed.fills()
        imputed = observed.counts
        X = filled_matrix(X, names, fills)
    if imputed or not row_data.keep.all():
        del matrix  # The first copy is freed before the second is made.
        matrix = _copy(X, center)

    require_sound(matrix, [X], names, kept_labels(index, row_data.keep))
    _clear_rounded_constants(matrix, single_precision)
    encoder = Encoder([PlainColumns(names)], is_sparse=sparse.issparse(X), fills=fills)
    inputs = Inputs(names, named=False, times=response.durations())
    layout = Layout.of(settings, row_data.outcome, inputs, encoder, intercept, matrix.shift, row_data.counts(imputed))
    return _assemble(layout, matrix, row_data, data, settings)


def _copy(X: ArrayOrSparse, center: bool) -> Matrix:
    if sparse.issparse(X):
        return Sparse.copy_of(X, center)
    return Dense.copy_of([X], len(X), center)


def _assemble(layout: Layout, X: Matrix, row_data: RowData, data: UserData, settings: DesignOptions) -> Design:
    """`X` has only the rows that are used, whereas the user's `data` has them all."""
    family = settings.family
    encoder = layout.encoder
    labels = row_data.labels_of("strata")
    if labels is not None:
        strata, codes = Strata.of_option(settings.per_row["strata"], labels)
        row_data.y = stratified(row_data.y, codes)
        layout = replace(layout, strata=strata)
    check_response(layout.response, row_data.y, family, layout.counts)
    if encoder.is_sparse:
        family.require("a sparse design")

    folds = row_data.labels_of("folds")
    sample = Sample(
        X=X,
        y=row_data.y,
        weights=_normalised_weights(row_data),
        trials=row_data.trials,
        offset=row_data.offset,
        intercept=layout.intercept,
        frequency=row_data.frequency,
        exposure=row_data.exposure,
        cluster=_cluster_codes(row_data.labels_of("cluster"), folds),
        shape=layout.shape,
        mean_weight=float(np.average(row_data.weights, weights=row_data.trials * row_data.frequency)),
    )
    if family.has_baseline:
        layout = replace(layout, average=Average.of(sample))

    if "freq_weights" not in settings.per_row and sample.is_weighted and np.ptp(row_data.trials) == 0:
        weights = settings.per_row["weights"]
        name = weights if isinstance(weights, str) else getattr(weights, "name", None)
        check_table_counts(name, row_data.weights, sample, encoder.terms)
    family.caution(sample, [*encoder.names, row_data.outcome.name])

    fold_labels = None if folds is None else pd.factorize(folds, sort=True)[0]
    splits = None if settings.splits is None else splits_of_used_rows(settings.splits, data, row_data, family)
    used_index = kept_labels(row_data.index, row_data.keep).copy()
    return Design(layout, sample, used_index, fold_labels, splits, row_data.keep, row_data)


def _cluster_codes(cluster: pd.Series | None, folds: pd.Series | None) -> Array | None:
    """The clusters, numbered from zero. The user's own folds must keep each of them whole."""
    if cluster is None:
        return None
    check_rounded_labels("cluster", cluster)
    # The numbers decide the folds, so they must not follow the order of a category, which only sets its reference.
    codes, labels = pd.factorize(cluster.to_numpy(), sort=True)
    if len(labels) < 2:
        raise DataError(f"cluster is {show(labels[0])} in every row, but there must be at least two clusters.")
    if folds is not None:
        is_divided = folds.groupby(codes).nunique().to_numpy() > 1
        if is_divided.any():
            raise DataError(
                f"folds puts the rows of cluster {show(labels[is_divided.argmax()])} in different folds. "
                "Give each cluster one fold, or give folds as a number."
            )
    return np.asarray(codes)


def check_response(name: str, y: Array, family: Family, counts: RowCounts) -> None:
    fault = family.fault(y)
    if fault:
        dropped = after_dropping(counts.rows + counts.dropped, counts.rows, counts.reasons)
        raise DataError(f"The response {name!r} {fault}{dropped}.")
    size = np.abs(y).max()
    if not MIN_RESPONSE_SIZE < size < MAX_RESPONSE_SIZE:
        raise DataError(f"The response {name!r} reaches {size:g}. Change its units.")


def _normalised_weights(row_data: RowData) -> Array:
    """Each row's relative weight times the observations that it stands for, scaled to add up to their number."""
    observations = row_data.trials * row_data.frequency
    relative = row_data.weights / row_data.weights.max()
    scale = observations.sum() / (relative @ observations)
    return relative * (observations * scale)


def _clear_rounded_constants(X: Matrix, single_precision: Array) -> None:
    """Make a column exactly constant if it varies only by the rounding of single precision."""
    if single_precision.any():
        mean_squares = X.moments(np.full(X.n, 1 / X.n))[1]
        is_constant = single_precision & rounded_constants(mean_squares, X.shift)
        X.clear(np.flatnonzero(is_constant))

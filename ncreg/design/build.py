"""From a frame or a matrix to a Sample, and the Layout that describes it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError
from ..formula.expressions import Expression
from . import arrays, class_offsets, diagnosis
from .assembly import Design, assemble, clear_rounded_constants
from .encoder import Encoder
from .imputation import Observed
from .layout import Recipe
from .limits import require_room
from .plan import Plan
from .response import SeparateResponse, response_variable
from .row_data import RowData, formula_offset, table_row_data
from .rows import check_rows
from .settings import DesignOptions
from .strata import Strata, stratified
from .table import NUMBER_KINDS, Table, UserData, is_number
from .values import read
from .variables import Variable, known_rows

MAX_REPEATED_ROWS = 2_000_000  # Beyond this many, a proportional sample of the repeated rows stands for them.


def from_formula(formula: str, data: UserData, scope: Mapping[str, object], settings: DesignOptions) -> Design:
    table = Table(data)
    plan = Plan.of_formula(formula, table, scope, settings.reserved(table), rows=len(table), memory=settings.memory)
    if plan.offsets and settings.family.has_several_slopes:
        raise ValueError(class_offsets.CANCELS)
    return _from_table(plan, table, settings, formula=formula)


def from_matrix(X: UserData, y: UserData, intercept: bool, settings: DesignOptions) -> Design:
    if isinstance(X, str) or isinstance(y, str):
        raise TypeError("fit_xy takes the values of X and y. To name columns, use fit('y ~ .', data).")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if not hasattr(X, "columns") and not isinstance(X, Mapping):
        X = arrays.checked_matrix(X, settings.memory)
        if X.dtype.kind in NUMBER_KINDS:
            return arrays.from_numbers(X, y, intercept, settings)
        # An array of text or objects needs the checks that the columns of a frame get.
        X = pd.DataFrame(X, index=arrays.row_labels(X, y), columns=arrays.column_names(X))

    table = Table(X, "X")
    response = SeparateResponse(y, table.index, by_label=True, family=settings.family)
    reserved = settings.reserved(table)
    for name in response.labels:
        if name in table and name not in reserved:
            raise DataError(f"The response {name!r} is also a column of X. Drop it from X, or rename the response.")
    names = [name for name in table.names if name not in reserved]
    require_room(rows=len(table), columns=len(names), entries=len(names), memory=settings.memory)
    return _from_table(Plan.of_columns(names, intercept), table, settings, response=response)


def _from_table(
    plan: Plan,
    table: Table,
    settings: DesignOptions,
    *,
    formula: str | None = None,
    response: SeparateResponse | None = None,
) -> Design:
    text_columns = sorted(table.position[name] for name in table.not_numbers)
    diagnosis.check_layout(table.frame, text_columns)
    plain, expressions = plan.separate_plain(table)

    # The rows are chosen first, so that levels, means and knots come only from rows that are used.
    inputs = [name for expression in expressions.values() for name in expression.columns]
    predictors = plain + list(dict.fromkeys(inputs))
    row_data = table_row_data(plan, table, predictors, settings, response)
    check_rows(len(table), len(row_data.y), row_data.reasons)
    if plan.response and plan.response.stateful_calls() and row_data.frequency.max() > 1:
        plan.response.states.clear()  # It has learnt from each row once, as in scale(y), and must count the repeats.
        _learn_from_repeated_rows([plan.response], table.only(row_data.keep), row_data.frequency)
        row_data = table_row_data(plan, table, predictors, settings, response)
    table = table.only(row_data.keep)
    weights = row_data.total_weights
    imputed = {}
    if settings.impute:
        observed = Observed.of_table(table, list(dict.fromkeys(predictors)), weights)
        table = table.filled(observed.fills())
        imputed = observed.counts

    _learn_from_repeated_rows([*expressions.values(), *plan.offsets, *plan.strata], table, row_data.frequency)
    variables = {key: Variable.learn(expression, table, weights) for key, expression in expressions.items()}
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
    clear_rounded_constants(X, encoder.single_precision(table))
    _check_values(plain, plan.from_dot, table, row_data)
    recipe = Recipe(
        formula=formula,
        encoder=encoder,
        offsets=offsets,
        intercept=plan.intercept,
        columns=table.names,
        left_side=response_variable(plan, table),
        imputed=imputed,
        strata=strata,
    )
    return assemble(recipe, X, row_data, table.frame, table.frame.index, settings)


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


def _check_values(plain: list[str], from_dot: set[str], table: Table, row_data: RowData) -> None:
    """Warn of codes for missing values, of a row of totals, and of a predictor that has another role already."""
    response = row_data.outcome
    block = table.block(plain)
    diagnosis.check_sentinels(plain, block)
    diagnosis.check_packed_dates(plain, block)
    roles = {"weights": row_data.weights}
    if row_data.offset.ndim == 1:
        roles["offset"] = row_data.offset
    if response.form == "numbers":
        diagnosis.check_sentinels([response.name], response.values[:, None])
        diagnosis.check_total(response.name, response.values)
        roles["response"] = response.values
    elif response.form in ("Surv", "pair"):
        roles["first part of the response"], roles["second part of the response"] = response.values.T[:2]
    for role, labels in (("fold labels", row_data.folds), ("cluster labels", row_data.cluster)):
        if labels is not None and is_number(labels.dtype):
            roles[role] = labels.to_numpy(float)
    diagnosis.check_copies(plain, block, from_dot, roles)

"""The first pass, in which partitions agree on levels, classes and folds."""

import ast
import copy
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..compiled import Array
from ..control import require_memory
from ..curves import add_bends
from ..design.build import check_response
from ..design.diagnosis.numeric import CERTAIN_NAMES, warn_of_counts
from ..design.encoder import Encoder
from ..design.imputation import Observed
from ..design.layout import Layout
from ..design.new_rows import Inputs
from ..design.plan import DesignOptions, Plan
from ..design.response import formula_response, response_variable
from ..design.rows import RowCounts, WeightEvidence, check_rows, table_row_data, table_rows
from ..design.table import Table
from ..design.variables import Variable, check_factor, check_varies
from ..errors import DataError
from ..families import Family
from ..families.glm import GLM
from ..families.measures import RowMeasure
from ..families.response import Outcome
from ..formula.dates import DayOrder
from ..formula.expressions import Expression
from ..inference.nuisance import estimate
from ..options import Options
from ..selection.folds import Folds, first_places
from ..selection.tuning import Recipe
from .partitions import Partitions, add
from .reader import Reader, subsample
from .summary import FOLDS, RESPONSE, Summary, summarise, summarised
from .training_data import PartitionedData, PartitionedLikelihood, Totals

STRATA = 3  # No family deals its rows to folds in more strata than this.


def open_frame(
    formula: str, frame: dd.DataFrame, scope: Mapping[str, Any], options: Options
) -> tuple[Layout, PartitionedData, Recipe]:
    """Scan a Dask frame, and return the design's layout, its training data and the recipe of the fit."""
    options.family.require("Dask frames")
    _refuse_options(options)
    plan = _plan(formula, frame, scope, options.for_design)
    if plan.unnamed:
        counts = frame[plan.unnamed].count().compute()
        plan = plan.without_empty(list(counts.index[counts == 0]))
    try:
        return _scan(plan, frame, options)
    except DataError:  # The cause may be dates such as 13/01/2020. Finding their order takes a pass of its own.
        plan = plan.with_dates(_day_orders(plan, frame))
        if not plan.dates:
            raise
    return _scan(plan, frame, options)


def _day_orders(plan: Plan, frame: dd.DataFrame) -> dict[str, set[DayOrder]]:
    """The orders of day and month that fit all partitions."""
    if not plan.day_orders(Table(frame._meta)):
        return {}
    return Partitions(frame).reduce(
        lambda part, _: plan.day_orders(Table(part)),
        lambda left, right: {name: left[name] & right[name] for name in left.keys() & right.keys()},
    )


def _scan(plan: Plan, frame: dd.DataFrame, options: Options) -> tuple[Layout, PartitionedData, Recipe]:
    settings = options.for_design
    header = Table(frame._meta)
    assert plan.response
    _refuse_calls(summarised(plan), header)
    needed = settings.reserved(header).union(plan.plain, *(expression.columns for expression in plan.expressions))
    partitions = Partitions(frame, [label for label in frame.columns if str(label) in needed])

    # Two options need a pass of their own, before the one that summarises the rows.
    if "weights" in settings.per_row:
        settings = settings._replace(rates=_weights_make_counts(partitions, plan, settings))
    observed = partitions.reduce(functools.partial(_observed, plan, settings), add) if settings.impute else None
    fills = observed.fills() if observed else None
    summary = partitions.reduce(functools.partial(summarise, plan, settings, fills), add)
    check_rows(summary.total, summary.used, summary.reasons)
    assert summary.misreading
    summary.misreading.check(plan.plain, plan.from_dot, plan.response.label)

    # The summary says how every partition must read its rows.
    example = plan.table(summary.example).filled(fills)
    encoder, offsets = _encoder_and_offsets(plan, summary, example, settings)
    imputed = observed.counts if observed else {}
    dropped = summary.total - summary.used
    rows = RowCounts(summary.used, summary.used, dropped, dict(summary.reasons), summary.recoverable, imputed)
    response, counts, weight, totals = _response(summary, plan.response.label, options.family, rows)
    if settings.rates:
        response = response._replace(form="rates")
    elif str(settings.per_row.get("weights")).lower() in CERTAIN_NAMES:
        warn_of_counts()
    folds, fold_names = _folds(summary, options, len(encoder.names))
    rows_before = np.cumsum([np.zeros(STRATA, int), *counts], axis=0)
    reader = Reader(
        plan=plan,
        settings=settings,
        encoder=encoder,
        offsets=offsets,
        classes=response.levels or None,
        weight_unit=weight,
        folds=folds,
        fold_names=fold_names,
        places=first_places(counts.sum(axis=0)) + rows_before,
        single=encoder.single_precision(header),
    )
    source, recipe = _source_and_recipe(partitions, reader, totals, options)

    layout = Layout.of(
        settings,
        response,
        Inputs([], named=True, types=plan.column_types(example)),
        source.reader.encoder,
        plan.intercept,
        source.shift,
        rows,
        formula=plan.formula,
        left_side=response_variable(plan.response, example),
        offsets=offsets,
    )
    return layout, source, recipe


def _encoder_and_offsets(
    plan: Plan, summary: Summary, example: Table, settings: DesignOptions
) -> tuple[Encoder, list[Variable]]:
    _teach(summarised(plan), summary, example)
    variables = [_variable(k, expression, summary, settings.impute) for k, expression in enumerate(summarised(plan))]
    by_key = dict(zip(plan.computed, variables, strict=False))
    offsets = variables[len(by_key) :][: len(plan.offsets)]
    plan.check_identifiers(by_key, summary.used)
    return Encoder.build(plan.terms, by_key, example, plan.intercept, 1, settings.memory), offsets


def _folds(summary: Summary, options: Options, p: int) -> tuple[Folds, pd.Index | None]:
    """The folds, and their names if a column gives them."""
    names = pd.Index(summary.ordered_levels(FOLDS, "folds")) if FOLDS in summary.levels else None
    folds = options.fold_plan(None if names is None else np.arange(len(names)))
    _require_grams(folds, p, options)
    return folds, names


def _require_grams(folds: Folds, p: int, options: Options) -> None:
    gram = f"A Gram matrix of {p:,} columns for each of {folds.count:,} folds"
    require_memory(24 * (folds.count + 1) * p * p, options.control.max_memory, gram)


def _source_and_recipe(
    partitions: Partitions, reader: Reader, totals: Totals, options: Options
) -> tuple[PartitionedData, Recipe]:
    family = options.family
    written = reader.encoder
    null_level = None
    curves = None
    if family.nuisance or options.curves:
        rows = subsample(partitions, reader, totals.rows)
    if options.curves:
        encoder, rows, curves = add_bends(written, rows, totals.trials, options)
        _require_grams(reader.folds, len(encoder.names), options)
        single = np.pad(reader.single, (0, len(encoder.names) - len(written.names)))
        reader = replace(reader, encoder=encoder, single=single)
    if family.nuisance:
        factor = curves.column_factors if curves else options.column_factors(written)
        family = estimate(rows, family, factor, options.selecting_lam).family
        reader = replace(reader, settings=reader.settings._replace(family=family))
        if not family.models_variance:  # Its gradient is not linear in the response, so moments do not give it.
            null_level = float(family.loss(rows).evaluate(np.arange(0), np.zeros(0)).intercept)
    recipe = options.recipe(written, family, totals.mean)
    if curves:
        recipe = recipe.with_curves(curves)
    if recipe.cross_validates:
        reader.folds.check(totals.rows)
    if family.quadratic:
        return PartitionedData(partitions, reader, totals, options.measure), recipe
    model = recipe.models[0]
    return PartitionedLikelihood(partitions, reader, totals, options.measure, model, recipe.lam, null_level), recipe


def _weights_make_counts(partitions: Partitions, plan: Plan, settings: DesignOptions) -> bool:
    """Whether the weights are trials or exposures, which takes a pass because all partitions must agree."""
    if not settings.family.made_whole(np.ones(1), np.ones(1)):
        return False
    return all(partitions.reduce(functools.partial(_weight_evidence, plan, settings), WeightEvidence.merge))


def _weight_evidence(plan: Plan, settings: DesignOptions, frame: pd.DataFrame, _: int) -> WeightEvidence:
    table = plan.table(frame)
    rows = table_rows(plan, table, settings)
    if not rows.keep.any():
        return WeightEvidence()
    assert plan.response
    response = formula_response(copy.deepcopy(plan.response), table.only(rows.keep))
    return WeightEvidence.of(settings.family, response, rows.values_of("weights", 1.0))


def _observed(plan: Plan, settings: DesignOptions, frame: pd.DataFrame, _: int) -> Observed | None:
    """One partition's part in the means that fill the gaps, which must be known before any term is evaluated."""
    table = plan.table(frame)
    row_data = table_row_data(copy.deepcopy(plan), table, settings)
    if not len(row_data.y):
        return None
    return Observed.of_table(table.only(row_data.keep), plan.predictors, row_data.total_weights)


def _plan(formula: str, frame: dd.DataFrame, scope: Mapping[str, Any], settings: DesignOptions) -> Plan:
    try:
        return Plan.of_formula(formula, Table(frame._meta), scope, settings, rows=1)
    except DataError as error:
        if not str(error).startswith("There is no column"):
            raise
    # The first rows may show why, as when a title stands above the header.
    head = frame.map_partitions(pd.DataFrame.head, 20, meta=frame._meta).partitions[0].compute()
    return Plan.of_formula(formula, Table(head), scope, settings, rows=1)


def _refuse_options(options: Options) -> None:
    family = options.family
    settings = options.for_design
    if not isinstance(family, GLM):
        raise DataError(f"The {family.name} family needs all rows at once, so it cannot be fitted to a Dask frame.")
    if not family.quadratic and (options.method != "path" or options.control.trace):
        option = "Control(trace=True)" if options.control.trace else f"method={options.method!r}"
        raise DataError(
            f"{option} would take a pass over the Dask frame for every iteration of the {family.name} family."
        )
    if not isinstance(family.measure(options.measure), RowMeasure):
        raise DataError(
            f"measure={options.measure!r} ranks all the rows of a fold, so it cannot be used with a Dask frame. "
            "Use a measure that is a sum over rows, such as 'deviance' or 'class'."
        )
    if options.interactions:
        raise DataError(
            "interactions cannot be used with a Dask frame, because each fold's search for pairs needs its rows in "
            "memory. Find the pairs in a sample of the frame, and write them in the formula."
        )
    if options.splits is not None:
        raise DataError(
            "The rows of a Dask frame have no positions, so folds cannot be a splitter or a list of splits. "
            "Give a number, or the name of a column of fold labels."
        )
    if "freq_weights" in settings.per_row:
        raise DataError(
            "freq_weights cannot be used with a Dask frame yet, because its folds do not divide a row's count. "
            "A table of counts is usually small enough for data.compute()."
        )
    if "cluster" in settings.per_row:
        raise DataError(
            "cluster cannot be used with a Dask frame yet, because its folds are dealt row by row. "
            "To keep clusters whole, give folds= a column that has one fold label for each cluster."
        )
    for name, value in settings.per_row.items():
        if not isinstance(value, str):
            raise DataError(f"With a Dask frame, {name} must be the name of a column.")


def _refuse_calls(expressions: list[Expression], header: Table) -> None:
    for expression in expressions:
        for call in expression.stateful_calls():
            name = ast.unparse(call.func)
            nested = call.args and Expression(expression.label, ast.unparse(call.args[0])).stateful_calls()
            if nested or not call.args or not _learns_from_sums(expression, call, header):
                raise DataError(
                    f"In {expression.label}, {name}() needs all rows at once, so it cannot be used on a Dask frame. "
                    "Use bs(x, knots=[...]), ns(x, knots=[...]), cut(x, [...]), poly(x, 2, raw=True), scale(x) or "
                    "center(x)."
                )


def _learns_from_sums(expression: Expression, call: ast.Call, header: Table) -> bool:
    """Whether all that a stateful call learns is its argument's range, or its mean and deviation."""
    name = ast.unparse(call.func)
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if name in ("bs", "ns"):
        return "knots" in keywords
    if name == "poly":
        return "raw=True" in ast.unparse(call)
    if name == "cut":
        breaks = call.args[1] if len(call.args) > 1 else keywords.get("breaks")
        return breaks is not None and np.ndim(expression.evaluate(header, breaks)) > 0
    return name in ("scale", "center") and len(call.args) == 1 and not keywords


def _teach(expressions: list[Expression], summary: Summary, table: Table) -> None:
    """Each stateful call learns from two numbers that have the range, or the mean and deviation, of all rows."""
    for k, expression in enumerate(expressions):
        for call in expression.stateful_calls():
            moments, low, high = summary.inputs[k, ast.unparse(call)]
            spread = np.sqrt(moments.scatter[0, 0] / (moments.weight - 1) / 2)
            if ast.unparse(call.func) in ("bs", "ns", "cut"):
                stand_ins = np.array([low, high])
            else:
                stand_ins = moments.mean + np.array([-spread, spread])
            expression.teach(call, stand_ins, table)


def _variable(k: int, expression: Expression, summary: Summary, imputes: bool) -> Variable:
    if k in summary.levels:
        levels = summary.ordered_levels(k, expression.label)
        counts = np.array([summary.levels[k][level] for level in levels])
        check_factor(expression, levels, counts, is_category=k in summary.orders)
        weights = np.array([summary.weights[k][level] for level in levels])
        variable = Variable.factor(expression, levels, weights, missing=summary.weights[k][None])
    elif k in summary.numeric:
        fields, weight, total, ends = summary.numeric[k]
        check_varies(expression, np.array(ends), imputes)
        variable = Variable(expression, fields=fields, average=total / weight)
    else:
        raise DataError(f"{expression.label} cannot be evaluated in any row, because of missing values.")
    variable.times = summary.times.get(k, {})
    return variable


def _response(
    summary: Summary, name: str, family: Family, row_counts: RowCounts
) -> tuple[Outcome, Array, float, Totals]:
    """Return the response with its classes, each partition's rows in each stratum, the mean weight and the totals."""
    classes = tuple(summary.ordered_levels(RESPONSE, name)) if RESPONSE in summary.levels else ()
    response = Outcome(name, np.zeros(0), "labels" if classes else "numbers", classes)
    if classes:
        family.read(response)  # which refuses a third class
    counts = np.zeros((len(summary.strata), STRATA), int)
    sums = np.zeros(3)
    extremes: list[float] = []
    for k, kinds in enumerate(summary.strata):
        for kind, (rows, trials, weight, total, low, high) in kinds.items():
            if classes:
                low = float(kind == classes[-1])
                high = low
                total = weight * low
            counts[k, family.fold_strata(np.array([low]))[0]] += int(rows)
            sums += trials, weight, total
            extremes += low, high
    check_response(name, np.array(extremes), family, row_counts)
    trials, weight, total = sums.tolist()
    return response, counts, weight / trials, Totals(summary.used, trials, total / weight)

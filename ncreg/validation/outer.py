"""The outer loop of nested cross-validation: the whole call is made again without each fold, and tested on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.division import Split
from ..data.sample import Sample
from ..design.rows import RowData
from ..design.splits import are_pairs, is_splitter, splits_of_used_rows
from ..design.table import Table, UserData, aligned, as_frame
from ..errors import DataError, collected_warnings, counted, whole
from ..families import Family
from ..fitting import Scope, fit_call
from ..options import Options
from ..parallel import run_jobs
from ..results import terms
from ..results.path_set import Call
from ..results.scoring import ScoreOptions
from ..results.selection import Selection
from ..selection.folds import MOST_COPIES, Folds
from ..updating import repeatable
from . import tested
from .forecasts import per_exposure
from .tested import Tested

FOLDS = 10
REPEATS = 3
WATCHED_ROWS = 300  # Every outer fit predicts this many rows, to show how much a prediction moves.


class OuterFold(NamedTuple):
    """Positions among the rows that the fit used, and how many copies of each."""

    number: int
    repeat: int
    train: Array
    train_copies: Array
    test: Array
    test_copies: Array


class OuterFit(NamedTuple):
    rows: Tested
    variables: set[str]
    watched: Array  # its predictions of the watched rows
    warnings: list[str]


@dataclass(frozen=True)
class Refits:
    """What the outer loop found."""

    fits: list[OuterFit]
    failures: list[str]  # the error of each outer fit that failed
    are_random: bool
    repeats: int
    watched: Array  # the positions of the watched rows

    @property
    def attempts(self) -> int:
        return len(self.fits) + len(self.failures)


@dataclass(frozen=True)
class Procedure:
    """All that an outer fit needs. It may be sent to another machine, so it holds no design matrix."""

    call: Call
    scope: Scope
    row_data: RowData
    inner_splits: Sequence[Split] | None  # if the call lists its splits, as positions among the rows that are used
    cluster: Array | None
    classes: Sequence[object]
    time: float | None

    @classmethod
    def of(cls, selection: Selection, time: float | None) -> "Procedure":
        call, scope, design = repeatable(selection, "validate() without new rows")
        assert design.row_data
        splits = design.splits if are_pairs(call.arguments["folds"]) else None
        return cls(call, scope, design.row_data, splits, design.sample.cluster, design.layout.classes, time)

    @property
    def watched(self) -> Array:
        return np.unique(np.linspace(0, len(self.row_data.y) - 1, WATCHED_ROWS).astype(int))

    def labels(self, argument: str, given: UserData) -> pd.Series:
        """An argument's label for each row that is used."""
        return column_or_values(argument, given, self.call.data, self.row_data.index)[self.row_data.keep]

    def on_rows(self, rows: Array) -> Call:
        """The call on some of the rows that are used. It runs on one thread, since the outer fits share the cores."""
        changes: dict[str, UserData] = {"n_jobs": 1, "progress": False}
        if self.inner_splits is not None:
            changes["folds"] = None  # `_training_call` gives it the splits that lie within its rows.
        return Call(self.call.arguments | changes).on_rows(np.flatnonzero(self.row_data.keep)[rows])


def refits(
    selection: Selection, procedure: Procedure, folds: UserData, repeats: int | None, seed: int | None
) -> Refits:
    sample = selection.path_set.rows("validate()").sample
    family = selection.model.family
    arguments = procedure.call.arguments
    if folds is None and selection.path_set.folds.are_random:
        folds = min(FOLDS, sample.cluster_count or sample.nobs)
    folds = Options.checked(arguments if folds is None else arguments | {"folds": folds}).folds
    are_random = isinstance(folds, int)
    if are_random:
        repeats = whole("repeats", REPEATS if repeats is None else repeats, 1)
        seed = selection.path_set.folds.seed if seed is None else whole("seed", seed, 0)
        outer_folds = _random_folds(family, sample, folds, repeats, seed)
    elif repeats in (None, 1) and seed is None:
        outer_folds = _given_folds(family, procedure, folds)
    else:
        raise ValueError("repeats= and seed= are for random folds, and these folds are given. Leave them out.")

    with selection.path_set.running():
        results = run_jobs(_outer_fit, procedure, outer_folds, "validation")
    failures = [result for result in results if isinstance(result, str)]
    if len(failures) == len(results):
        raise DataError(f"The call failed in each of the {counted(len(results), 'training set')}: {failures[0]}")
    fits = [
        result._replace(rows=_as_in_sample(result.rows, fold, selection, sample))
        for fold, result in zip(outer_folds, results, strict=True)
        if isinstance(result, OuterFit)
    ]
    return Refits(fits, failures, are_random, outer_folds[-1].repeat + 1, procedure.watched)


def _random_folds(family: Family, sample: Sample, count: int, repeats: int, seed: int) -> list[OuterFold]:
    """The copies of a row are dealt one by one, as they would be if they were written out."""
    if count > sample.nobs:
        raise DataError(f"folds={count} is more than the {counted(sample.nobs, 'row')} that the fit used.")
    rng = np.random.default_rng([seed, 1])
    folds: list[OuterFold] = []
    for repeat in range(repeats):
        shuffled, origin = _shuffled(sample, rng)
        division = Folds(count, seed).by_label(family, shuffled)
        origin = origin if division.origin is None else origin[division.origin]
        for fold in range(count):
            places = division.test(fold)
            held_out = np.bincount(origin[places], division.sample.frequency[places], len(sample.y)).astype(np.int64)
            left = sample.frequency - held_out
            train, test = np.flatnonzero(left), np.flatnonzero(held_out)
            folds.append(OuterFold(len(folds), repeat, train, left[train], test, held_out[test]))
    return folds


def _shuffled(sample: Sample, rng: np.random.Generator) -> tuple[Sample, Array]:
    """The rows and clusters in a random order, without their columns, and the position that each row had.

    Dealing puts neighbours in different folds. In sorted data, that would make a fold's rows too easy to rank.
    """
    is_written_out = sample.nobs <= MOST_COPIES
    origin = rng.permutation(sample.copies() if is_written_out else len(sample.y))
    frequency = np.ones(len(origin), np.int64) if is_written_out else sample.frequency[origin]
    if sample.cluster is not None:
        sample = replace(sample, cluster=rng.permutation(sample.cluster_count)[sample.cluster])
    return sample.take(origin, frequency, columns=np.arange(0)), origin


def _given_folds(family: Family, procedure: Procedure, given: UserData) -> list[OuterFold]:
    """A split that tests some row again begins a new repeat."""
    row_data = procedure.row_data
    if not (is_splitter(given) or are_pairs(given)):
        labels = procedure.labels("folds", given)
        if labels.hasnans:
            raise DataError("folds is missing in some of the rows that the fit used.")
        used = np.flatnonzero(row_data.keep)
        given = [Split(np.delete(used, fold), used[fold]) for fold in tested.groups(pd.factorize(labels, sort=True)[0])]
    copies = row_data.frequency
    folds: list[OuterFold] = []
    repeat = 0
    is_tested = np.zeros(len(copies), bool)
    for train, test in splits_of_used_rows(given, procedure.call.data, row_data, family):
        if is_tested[test].any():
            repeat += 1
            is_tested[:] = False
        is_tested[test] = True
        folds.append(OuterFold(len(folds), repeat, train, copies[train], test, copies[test]))
    return folds


def column_or_values(argument: str, given: UserData, data: UserData, index: pd.Index) -> pd.Series:
    """A label for each row of the data, from the name of a column or from the labels themselves."""
    has_names = hasattr(data, "columns") or isinstance(data, dict)
    if not isinstance(given, str):
        return aligned(argument, given, index, by_label=has_names)
    if not has_names:
        raise DataError(f"{argument}={given!r} names a column, but the data has no names. Give a value for each row.")
    return Table(data).labels(given).reset_index(drop=True)


def _outer_fit(procedure: Procedure, fold: OuterFold) -> OuterFit | str:
    """The fit without one fold, or the reason why there is none."""
    try:
        # The outer fits are what is shared out, so the inner folds stay where they are.
        with collected_warnings() as warnings, joblib.parallel_config(backend="threading"):
            selection = fit_call(_training_call(procedure, fold), procedure.scope)
            if selection.layout.classes != procedure.classes:
                raise DataError("The training rows lack one of the classes.")
            rows = _predicted(selection, procedure, fold.test)
            watched = per_exposure(selection.model.family, _predicted(selection, procedure, procedure.watched))
    except ValueError as error:
        return str(error)
    return OuterFit(rows, set(terms.predictors(selection)), watched, warnings)


def _training_call(procedure: Procedure, fold: OuterFold) -> Call:
    arguments = procedure.on_rows(fold.train).arguments
    counts = arguments["freq_weights"]
    if isinstance(counts, str):  # The column must keep its role, or a dot would make it a predictor.
        name = "data" if "data" in arguments else "X"
        arguments[name] = as_frame(arguments[name]).copy(deep=False)
        arguments[name][counts] = fold.train_copies
    elif counts is not None:
        arguments["freq_weights"] = fold.train_copies
    if procedure.inner_splits is not None:
        arguments["folds"] = _splits_within(procedure.inner_splits, fold.train)
    elif isinstance(arguments["folds"], int):  # There may be a fold for each row, or for each cluster.
        units = fold.train_copies.sum() if procedure.cluster is None else len(np.unique(procedure.cluster[fold.train]))
        arguments["folds"] = max(min(arguments["folds"], int(units)), 2)
    return Call(arguments)


def _splits_within(splits: Sequence[Split], rows: Array) -> list[Split]:
    """What is left of the splits on some rows, as positions among those."""
    parts = [Split(*(np.flatnonzero(np.isin(rows, side)) for side in split)) for split in splits]
    left = [part for part in parts if len(part.train) and len(part.test)]
    if not left:
        raise DataError("None of the fit's own splits lies within the training rows.")
    return left


def _predicted(selection: Selection, procedure: Procedure, rows: Array) -> Tested:
    """Some of the used rows, read as new rows are. A level that the fit has not seen gets the average effect."""
    layout = selection.layout
    call = procedure.on_rows(rows)
    arguments = call.arguments
    options = ScoreOptions(
        y=arguments.get("y"),
        weights=arguments["weights"],
        freq_weights=1,
        offset=arguments["offset"] if layout.offsets.given else None,
        unseen="average",
        strata=arguments["strata"] if layout.strata and layout.strata.given else None,
    )
    return tested.new_rows(selection, call.data, options, procedure.time, new_strata="nan")


def _as_in_sample(rows: Tested, fold: OuterFold, selection: Selection, sample: Sample) -> Tested:
    """A fold's rows, with the numbers that their positions, strata and clusters have among all the rows."""
    position = fold.test[rows.position]
    copies = fold.test_copies[rows.position]
    return replace(
        rows,
        y=sample.y[position] if selection.model.family.has_baseline else rows.y,
        weights=rows.weights * copies,
        frequency=copies,
        position=position,
        cluster=None if sample.cluster is None else sample.cluster[position],
        fit=np.full(len(rows), fold.number),
        repeat=np.full(len(rows), fold.repeat),
    )

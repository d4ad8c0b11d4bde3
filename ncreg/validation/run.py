"""From the arguments of `validate` to its report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData, is_dask
from ..design.variables import UNSEEN
from ..errors import DataError, DataWarning, counted, number, one_of, show, warn
from ..results import scoring
from ..results.selection import Selection
from ..selection.training_data import InMemoryData
from . import horizon, measures, outer, tested
from .evidence import Evidence
from .report import ValidationReport, report
from .tested import Tested

MOST_GROUPS = 50
FOR_FOLDS = ("folds", "repeats", "seed")
FOR_NEW_ROWS = ("y", "weights", "freq_weights", "offset", "strata", "cluster", "unseen")


class Request(NamedTuple):
    """The arguments of `Fit.validate`, which documents them."""

    new: UserData
    y: UserData
    folds: UserData
    repeats: int | None
    time: UserData
    by: UserData
    level: float
    seed: int | None
    weights: UserData
    freq_weights: UserData
    offset: UserData
    strata: UserData
    cluster: UserData
    unseen: str | None


def validate(selection: Selection, request: Request) -> ValidationReport:
    _refuse_misplaced(request)
    level = number("level", request.level, above=0, below=1)
    time = _horizon(selection, request.time)
    evidence = (_internal if request.new is None else _external)(selection, request, time, level)
    with selection.path_set.running():
        return report(evidence, _apparent(selection, time))


def _refuse_misplaced(request: Request) -> None:
    if isinstance(request.new, int):
        raise TypeError(f"The first argument of validate is new rows. For folds, write folds={request.new}.")
    for name in FOR_NEW_ROWS if request.new is None else FOR_FOLDS:
        if getattr(request, name) is not None:
            raise ValueError(f"validate takes {name}= only {'with' if request.new is None else 'without'} new rows.")


def _horizon(selection: Selection, time: UserData) -> float | None:
    if time is None:
        return None
    family = selection.model.family
    if not family.has_baseline:
        raise ValueError(f"time= is the horizon of a survival model, and this fit's family is {family.name}.")
    if selection.layout.intervals:
        raise ValueError(
            "time= needs each row to be a subject who is followed from time zero, and start-stop rows are not. "
            "Leave it out, to validate the concordance and the calibration slope."
        )
    times = selection.layout.survival_times(time)
    if times is None or len(times) != 1:
        raise ValueError(f"time must be one horizon, not {show(time)}. Call validate once for each.")
    time = number("time", times[0], above=0)
    horizon.require_follow_up(selection.follow_up, time, "the training rows")
    return float(time)


def _internal(selection: Selection, request: Request, time: float | None, level: float) -> Evidence:
    procedure = outer.Procedure.of(selection, time)
    by = None if request.by is None else _groups(request.by, procedure.labels("by", request.by))
    refits = outer.refits(selection, procedure, request.folds, request.repeats, request.seed)
    if refits.failures:
        warn(
            f"The call failed in {len(refits.failures)} of {counted(refits.attempts, 'training set')}, so their "
            f"held-out rows are left out, and the estimates may flatter it. The first error: {refits.failures[0]}",
            DataWarning,
        )
    rows = Tested.joined([fit.rows for fit in refits.fits])
    index = selection.path_set.index
    return Evidence(selection, _with_predictions(rows), index, time, level, by, refits)


def _external(selection: Selection, request: Request, time: float | None, level: float) -> Evidence:
    new = request.new
    if is_dask(new):
        raise DataError("validate needs the new rows in memory. Use new.compute(), or score(new) for a Dask frame.")
    unseen = one_of("unseen", request.unseen or "raise", UNSEEN)
    options = scoring.ScoreOptions(
        request.y, request.weights, request.freq_weights, request.offset, unseen, request.strata
    )
    table = selection.layout.table(new)
    rows = _with_predictions(tested.new_rows(selection, new, options, time, new_strata=unseen))
    if time is not None:
        horizon.require_follow_up(rows.y[:, 0], time, "the new rows")
    cluster = request.cluster
    fitted_cluster = selection.layout.weighting.cluster
    if cluster is None and fitted_cluster and fitted_cluster != "given" and fitted_cluster in table:
        cluster = fitted_cluster
    if cluster is not None:
        rows = replace(rows, cluster=_cluster_codes(outer.column_or_values("cluster", cluster, new, table.index), rows))
    by = None
    if request.by is not None:
        by = _groups(request.by, outer.column_or_values("by", request.by, new, table.index), rows.position)
    return Evidence(selection, rows, table.index, time, level, by, refits=None)


def _cluster_codes(labels: pd.Series, rows: Tested) -> Array:
    codes = pd.factorize(labels.to_numpy()[rows.position], sort=True)[0]
    if codes.min() < 0:
        raise DataError(f"cluster is missing in {counted(int((codes < 0).sum()), 'new row')}.")
    return np.asarray(codes)


def _groups(by: UserData, labels: pd.Series, tested: Array | slice = slice(None)) -> pd.Series:
    """The labels of ``by=``, under its name."""
    levels = labels.iloc[tested].nunique()
    if not 0 < levels <= MOST_GROUPS:
        raise DataError(f"by must have from 1 to {MOST_GROUPS} levels, but has {levels:,}. See pd.cut.")
    return labels.rename(by if isinstance(by, str) else getattr(by, "name", None) or "group")


def _with_predictions(rows: Tested) -> Tested:
    lacking = rows.take(~rows.has_prediction)
    if len(lacking) == len(rows):
        raise DataError("No row can be validated: each lacks a value that its prediction needs, or has a new level.")
    if len(lacking):
        warn(
            f"The validation leaves out {counted(lacking.nobs, 'row')} of {rows.nobs:,} that could not be predicted, "
            "because of a missing value, a new level or a new stratum.",
            DataWarning,
        )
    return rows.take(rows.has_prediction)


def _apparent(selection: Selection, time: float | None) -> dict[str, float]:
    """The measures on the training rows. A fit that was saved without those has the ones that need no horizon."""
    if not isinstance(selection.path_set.source, InMemoryData):
        return selection.known.get("apparent", {})
    with np.errstate(all="ignore"):
        found = measures.findings(selection, tested.training_rows(selection, time), time)
    return {name: finding.value for name, finding in found.items()}


def remember_apparent(selection: Selection) -> None:
    """Keep the measures on the training rows with the fit, before it is saved without them."""
    if "apparent" not in selection.known:
        with selection.path_set.running():
            selection.known["apparent"] = _apparent(selection, None)

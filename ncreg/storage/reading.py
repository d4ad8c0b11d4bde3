"""Rebuilding a fit from the plain data of a saved file, which may be damaged and so is checked."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..control import Control
from ..data.dense import Dense
from ..data.division import Split
from ..data.factors import NUMBER, Factored
from ..data.matrix import Matrix
from ..data.sample import Sample
from ..data.shape import Shape
from ..data.sparse import Sparse
from ..design.columns import ColumnType
from ..design.encoder import Encoder
from ..design.layout import Average, Layout, Weighting
from ..design.new_rows import Inputs
from ..design.offsets import Offsets
from ..design.pieces import Piece, PlainColumns, RampColumns, Ramps, TermColumns
from ..design.rows import RowCounts
from ..design.strata import Strata
from ..design.variables import Variable
from ..errors import DataError, listing, one_of
from ..families import FAMILIES, Family
from ..families.held_out import FoldScores
from ..formula.expressions import Expression
from ..losses.survival import Survival
from ..penalties import PENALTIES, SCAD, Penalty, Piecewise
from ..results.path_set import Call, PathSet
from ..results.selection import Selection
from ..selection.folds import Folds
from ..selection.training_data import InMemoryData
from ..selection.tuning import FittedPath, Validation
from ..solvers.curves import Curves
from ..solvers.objective import GROUP_NORMS, Blocks
from ..solvers.path import METHODS
from ..solvers.problem import Model
from ..solvers.stages import Ending, Stages
from . import archive
from .archive import Record, from_record
from .migrations import upgrade

UserCode = Mapping[str, object]  # the user's own functions and penalty, by name
# The kernels are compiled for these types.
ROW_TYPES = {
    **dict.fromkeys(["y", "weights", "trials", "offset", "exposure"], "float64"),
    **dict.fromkeys(["frequency", "cluster"], "int64"),
}


def load(path: str | os.PathLike[str], functions: UserCode, max_memory: float) -> Selection:
    with open(os.path.expanduser(path), "rb") as file:
        try:
            version, document = archive.read(file, max_memory)
            upgrade(document, version)
            return _selection(document, functions)
        except DataError:
            raise
        except Exception as error:  # A file can be wrong in any way at all.
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise DataError(f"{os.fspath(path)!r} is damaged, or is not a saved ncreg fit: {reason}.") from error


def _expect(agree: bool | np.bool_, what: str) -> None:
    """The compiled kernels do not check bounds, so all sizes are checked on loading."""
    if not agree:
        raise ValueError(f"its {what} do not agree")


def _supplied(names: list[str], functions: UserCode) -> dict[str, object]:
    absent = [name for name in names if name not in functions]
    if absent:
        raise DataError(
            f"This fit uses your own {listing(absent)}, and a file holds no code. "
            f"Pass it in: load(path, functions={{{absent[0]!r}: ...}})."
        )
    return {name: functions[name] for name in names}


def _selection(document: Record, functions: UserCode) -> Selection:
    path_set = _path_set(document, functions)
    saved = document["choice"]
    path = path_set.paths[saved["path"]]
    fit = _stages(saved["fit"], len(path_set.layout.encoder.names), path.model)
    stage = saved["stage"]
    _expect(len(fit) == 1, "choice and path")
    _expect(stage is None or stage in range(len(path.stages)), "choice and path")
    return Selection(path_set, which=saved["path"], stage=stage, fit=fit, rule=saved["rule"], known=document["known"])


def _path_set(document: Record, functions: UserCode) -> PathSet:
    layout = _layout(document, functions)
    settings = document["study"]
    paths = [_path(saved, document["model"], layout, settings["measure"], functions) for saved in document["paths"]]
    _expect(document["model"]["classes"] == len(layout.offsets.of_classes) == len(layout.shape.slope_labels), "classes")
    rows = document["rows"]
    splits = None
    if settings["splits"]:
        splits = [Split(train, test) for train, test in rows["splits"]] if rows else []
    labels = rows["folds"] if rows else None
    folds = Folds(count=int(settings["folds"]), seed=int(settings["seed"]), labels=labels, splits=splits)
    source = None
    index = None
    if rows:
        sample = _sample(rows, layout, paths[0].model.family)
        _check_folds(folds, layout.counts.rows)
        source = InMemoryData(sample, paths[0].model.family, folds, settings["measure"])
        levels = [_index_level(saved) for saved in rows["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return PathSet(
        layout=layout,
        paths=paths,
        source=source,
        index=index,
        folds=folds,
        target=settings["target"],
        explicit=settings["explicit"],
        measure=settings["measure"],
        auto=bool(settings["auto"]),
        call=_call(document["call"], paths[0].model),
    )


def _call(saved: Record | None, model: Model) -> Call | None:
    if saved is None:
        return None
    penalty = model.penalty.key if isinstance(model.penalty, Piecewise) else model.penalty
    family = replace(model.family)  # An update makes its own estimates.
    arguments = {"penalty": penalty} | saved["options"] | {"family": family, "control": model.control}
    if "folds" in saved["lost"]:
        arguments["folds"] = 2  # It only has to be valid, since the saved labels or splits take its place.
    return Call(arguments, saved["lost"])


def _layout(document: Record, functions: UserCode) -> Layout:
    variables = [_variable(saved, functions) for saved in document["variables"]]
    pieces = [_piece(saved, variables) for saved in document["pieces"]]
    encoder = Encoder(pieces, is_sparse=document["sparse"], fills=document["fills"])
    p = len(encoder.names)
    saved = document["layout"]
    average = None
    if saved["average"]:
        columns, offset = saved["average"]
        _expect(columns.shape == (p,), "means and columns")
        average = Average(columns=columns, offset=offset)
    types = {name: from_record(ColumnType, column) for name, column in saved["types"].items()}
    offsets = [variables[position] for position in document["offsets"]]
    strata = document["strata"]
    layout = from_record(
        Layout,
        saved,
        shape=FAMILIES[document["model"]["family"]]().shape(saved["classes"]),
        left_side=_left_side(document["left_side"], functions),
        inputs=from_record(Inputs, saved, types=types),
        encoder=encoder,
        offsets=Offsets(offsets, saved["offset_given"], saved["class_offsets"]),
        weighting=from_record(Weighting, saved),
        counts=from_record(RowCounts, saved),
        strata=None if strata is None else from_record(Strata, strata, variable=_variable(strata, functions)),
        average=average,
    )
    _expect(layout.shift.shape == (p,) and isinstance(layout.intercept, bool), "names and columns")
    return layout


def _left_side(saved: Record | None, functions: UserCode) -> Variable | None:
    """Only `score` needs it, so a function of the user's in it need not be passed in."""
    if saved is None or any(name not in functions for name in saved["functions"]):
        return None
    return _variable(saved, functions)


def _variable(saved: Record, functions: UserCode) -> Variable:
    names = saved["values"] | _supplied(saved["functions"], functions)
    expression = from_record(Expression, saved, names=names)
    unsafe = expression.unsafe_part()
    if unsafe:
        raise DataError(f"The file asks to run {unsafe!r}, which is not an allowed operation. It was not loaded.")
    return from_record(Variable, saved, expression=expression)


def _piece(saved: Record, variables: list[Variable]) -> Piece:
    if "ramps" not in saved:
        return _written_piece(saved, variables)
    parts = [Ramps(_written_piece(source, variables), *map(np.array, numbers)) for source, *numbers in saved["ramps"]]
    _expect(all(len(values) == len(saved["names"]) for part in parts for values in part.numbers), "names and ramps")
    return RampColumns(term=saved["term"], parts=parts, names=saved["names"])


def _written_piece(saved: Record, variables: list[Variable]) -> PlainColumns | TermColumns:
    if "term" not in saved:
        return PlainColumns(names=saved["names"])
    parts = [(variables[position], reduced) for position, reduced in saved["parts"]]
    return TermColumns(term=saved["term"], parts=parts, names=saved["names"])


def _path(saved: Record, saved_model: Record, layout: Layout, measure: str, functions: UserCode) -> FittedPath:
    p = len(layout.encoder.names)
    penalty = _penalty(saved_model["penalty"], saved, functions)
    model = _model(saved_model, penalty, p, layout.shape)
    stages = _stages(saved["stages"], p, model)
    cv = None
    if saved["cv"]:
        mean, se, converged = saved["cv"]
        _expect(len(mean) == len(se) == len(converged) <= len(stages), "folds and stages")
        by_fold = FoldScores(*saved["by_fold"]) if saved["by_fold"] else None
        _expect(by_fold is None or by_fold.values.shape == (len(by_fold.weights), len(mean)), "folds and stages")
        cv = Validation(mean, se, converged, by_fold, model.family.measure(measure).larger_is_better)
    return FittedPath(model, stages, count=float(saved["count"]), cv=cv)


def _penalty(key: str | Record, saved_path: Record, functions: UserCode) -> Penalty:
    if key == "scad":
        return SCAD(saved_path["gamma"], knot=float(saved_path["knot"]))
    if isinstance(key, str):
        return PENALTIES[key](saved_path["gamma"])
    name = key["own"]
    penalty = _supplied([name], functions)[name]
    if not isinstance(penalty, Penalty):
        raise DataError(f"functions[{name!r}] must be an instance of your Penalty.")
    return penalty


def _model(saved: Record, penalty: Penalty, p: int, shape: Shape) -> Model:
    order, start = (part.astype(np.int64) for part in saved["blocks"])
    # The groups must hold each column exactly once, none may be empty, and each must have a penalty factor.
    _expect(np.array_equal(np.sort(order), np.arange(p)), "groups and columns")
    _expect(start[0] == 0 and start[-1] == p and (np.diff(start) > 0).all(), "groups and columns")
    _expect(saved["factor"].shape == (len(start) - 1,), "groups and columns")
    _expect(saved["group_norm"] in GROUP_NORMS, "groups and their norm")
    _expect(saved["bounds"] is None or saved["bounds"].shape == (p, 2), "bounds and columns")
    curves = from_record(Curves, saved["curves"]) if saved["curves"] else None
    _expect(curves is None or curves.column_factors.shape == (p,) == saved["factor"].shape, "variables and columns")
    return from_record(
        Model,
        saved,
        curves=curves,
        family=_family(saved["family"], saved["settings"], saved.get("estimates", {})),
        penalty=penalty,
        method=one_of("method", saved["method"], METHODS),
        blocks=Blocks(order=order, start=start),
        factor=saved["factor"].astype(float),
        control=from_record(Control, saved["control"]),
        shape=shape,
        bounds=None if saved["bounds"] is None else saved["bounds"].astype(float),
    )


def _family(name: str, settings: Record, estimates: Record) -> Family:
    family = FAMILIES[name](**settings).with_estimates(estimates)
    _expect(settings.keys() == family.settings.keys(), "family and settings")
    _expect(estimates.keys() == set(family.nuisance), "family and estimates")
    _expect(all(value >= 0 for value in family.estimates.values()), "family and estimates")
    return family


def _stages(saved: Record, p: int, model: Model) -> Stages:
    stages = from_record(Stages, saved, ending=Ending[saved["ending"]])
    count = len(stages)
    _expect(count > 0, "stages")
    for values in (stages.lam, stages.deviance, stages.omega, stages.iterations, stages.converged):
        _expect(values.shape == (count,), "stages")
    _expect(stages.intercept.shape == ((count, len(model.shape.labels)) if model.shape.labels else (count,)), "stages")
    _expect(stages.beta.shape == stages.theta.shape == (count, p * model.width), "coefficients")
    _expect(stages.sd.shape == (p,), "coefficients")
    _expect(stages.iterates.shape == (len(stages.trace), p * model.width), "coefficients")
    _expect(stages.rank.shape == model.factor.shape, "coefficients")
    return stages


def _matrix(saved: Record, shift: Array) -> Matrix:
    if sparse.issparse(saved["X"]):
        return Sparse(saved["X"], shift)
    values = saved["X"].astype(float, copy=False)
    if "codes" not in saved:
        return Dense(values, shift)
    codes = saved["codes"].astype(np.uint32)
    factor = saved["factor"].astype(np.int64)
    is_number = factor == NUMBER
    _expect(factor.shape == shift.shape and values.shape == (is_number.sum(), codes.shape[1]), "rows")
    _expect(codes.max(initial=0) <= len(factor) and NUMBER <= factor.min() <= factor.max() < len(codes), "factors")
    return Factored(Dense(values, shift[is_number]), np.ascontiguousarray(codes), factor)


def _sample(saved: Record, layout: Layout, family: Family) -> Sample:
    X = _matrix(saved, layout.shift)
    arrays = {name: saved[name].astype(kind) for name, kind in ROW_TYPES.items() if saved[name] is not None}
    sample = from_record(Sample, saved | arrays, X=X, intercept=layout.intercept, shape=layout.shape)
    n = layout.counts.rows
    _expect(sample.frequency.min() > 0 and sample.frequency.sum() == layout.nobs, "rows and frequencies")
    _expect(X.n == n and X.p == len(layout.shift), "rows")
    has_causes = "incidence" in family.types
    if layout.strata or layout.intervals or has_causes:
        _expect(sample.y.shape == (n, len(Survival._fields) if has_causes else 3 + layout.intervals), "rows")
        _check_survival(Survival.of(sample.y), len(layout.strata.levels) if layout.strata else 1)
    elif layout.shape.labels and layout.classes:
        _expect(sample.y.shape == (n, len(layout.classes or layout.shape.labels)), "rows and classes")
    else:
        _expect(sample.y.shape in ((n,), (n, 2)), "rows")
    predictors = len(layout.shape.slope_labels)
    _expect(sample.offset.shape == ((n, predictors) if predictors else (n,)), "rows")
    _expect(sample.weights.shape == sample.trials.shape == sample.frequency.shape == (n,), "rows")
    for values in (sample.exposure, sample.cluster):
        _expect(values is None or values.shape == (n,), "rows")
    _expect(sample.cluster_count == layout.counts.clusters, "rows and clusters")
    if sample.cluster is not None:
        _expect(sample.cluster.min() == 0 and sample.cluster.max() == layout.counts.clusters - 1, "rows and clusters")
    return sample


def _check_survival(y: Survival, strata: int) -> None:
    _expect(np.isfinite(y.y).all() and np.isin(y.strata, np.arange(strata)).all(), "rows and strata")
    _expect(np.isin(y.status, (0, 1)).all() and (y.start is None or (y.start < y.time).all()), "times and events")


def _check_folds(folds: Folds, n: int) -> None:
    if folds.splits is not None:
        _expect(len(folds.splits) == folds.count, "folds")
        for positions in itertools.chain.from_iterable(folds.splits):
            _expect(positions.dtype.kind == "i" and 0 <= positions.min() <= positions.max() < n, "folds")
    if folds.labels is None:
        return
    _expect(folds.labels.shape == (n,), "folds")
    # bincount refuses a negative label, and clipping keeps a huge one from taking memory.
    fold_sizes = np.bincount(folds.labels.clip(-1, n))
    _expect(len(fold_sizes) == folds.count, "folds")


def _index_level(saved: Record) -> pd.Index:
    level = pd.Index(saved["values"], name=saved["name"])
    if saved["zone"]:
        return level.tz_localize("UTC").tz_convert(saved["zone"])
    return level

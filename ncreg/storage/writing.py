"""Turning a fit into the plain data of a saved file. `reading` has the inverse of each function here."""

import os

import numpy as np
import pandas as pd

from ..data.dense import Dense
from ..data.factors import Factored
from ..data.matrix import Matrix
from ..data.sparse import Sparse
from ..design.columns import zone_name
from ..design.layout import Layout
from ..design.pieces import Piece, PlainColumns, RampColumns
from ..design.variables import Variable
from ..errors import DataError
from ..families import FAMILIES
from ..penalties import SCAD, Penalty, Piecewise
from ..results.path_set import DATA_ARGUMENTS, ROW_ARGUMENTS, Call, PathSet
from ..results.selection import Selection
from ..selection.tuning import FittedPath
from ..solvers.problem import Model
from ..solvers.stages import Stages
from . import archive
from .archive import Record, as_record


def save(selection: Selection, path: str | os.PathLike[str], with_rows: bool) -> None:
    path_set = selection.path_set
    layout = path_set.layout
    left_side = layout.left_side
    # Each variable is saved once, however many terms use it.
    variables = [*layout.offsets.variables, *layout.encoder.variables]
    positions = {variable: position for position, variable in enumerate(variables)}
    document = {
        "layout": _layout(layout),
        "variables": [_variable(variable) for variable in positions],
        "offsets": [positions[variable] for variable in layout.offsets.variables],
        "pieces": [_piece(piece, positions) for piece in layout.encoder.pieces],
        # Only `score` needs the left side, so code in it that cannot be saved does not stop the fit from being saved.
        "left_side": _variable(left_side) if left_side and not left_side.expression.unsafe_part() else None,
        "strata": _variable(layout.strata.variable) | {"given": layout.strata.given} if layout.strata else None,
        "sparse": layout.encoder.is_sparse,
        "fills": layout.encoder.fills,
        "model": _model(selection.model),
        "paths": [_path(fitted_path) for fitted_path in path_set.paths],
        "study": {
            "folds": path_set.folds.count,
            "seed": path_set.folds.seed,
            "target": path_set.target,
            "explicit": path_set.explicit,
            "splits": path_set.folds.splits is not None,
            "measure": path_set.measure,
            "auto": path_set.auto,
        },
        "call": _call(path_set.call),
        "choice": {
            "path": selection.which,
            "stage": selection.stage,
            "rule": selection.rule,
            "fit": _stages(selection.fit),
        },
        "known": _known(selection),
        "rows": _rows(path_set) if with_rows else None,
    }
    archive.write(path, document)


def _layout(layout: Layout) -> Record:
    """One flat record of its plain parts. Those that hold code have keys of their own in the document."""
    parts = ("inputs", "weighting", "counts", "offsets", "encoder", "left_side", "strata", "shape")
    return {
        **as_record(layout, *parts),
        **as_record(layout.inputs),
        **as_record(layout.weighting),
        **as_record(layout.counts),
        "types": {name: as_record(column) for name, column in layout.inputs.types.items()},
        "offset_given": layout.offsets.given,
        "class_offsets": layout.offsets.of_classes,
    }


def _call(call: Call | None) -> Record | None:
    """The options, without the data or any values for its rows. The model holds the family, control and any Penalty."""
    if call is None:
        return None
    options = {}
    lost = list(call.lost)
    for name, value in call.arguments.items():
        if name in ("family", "control") or isinstance(value, Penalty):
            continue
        is_by_row = name in DATA_ARGUMENTS or (name in ROW_ARGUMENTS and not isinstance(value, str | int | None))
        if name not in lost and (is_by_row or not archive.can_hold(value)):
            lost.append(name)
        options[name] = None if name in lost else value
    return {"options": options, "lost": lost}


def _variable(variable: Variable) -> Record:
    expression = variable.expression
    unsafe = expression.unsafe_part()
    if unsafe:
        raise DataError(
            f"The fit cannot be saved, because loading would have to run {unsafe!r} in {expression.label}. "
            "Put that step in a function of your own, call the function in the formula, and pass it to load."
        )
    constants = {name: value for name, value in expression.names.items() if archive.can_hold(value)}
    functions = [name for name in expression.names if name not in constants]
    names = {"values": constants, "functions": functions}
    return as_record(variable, "expression") | as_record(expression, "names") | names


def _piece(piece: Piece, positions: dict[Variable, int]) -> Record:
    if isinstance(piece, PlainColumns):
        return {"names": piece.names}
    if isinstance(piece, RampColumns):
        # A file has a member for each array, so these many short ones go in as lists.
        ramps = [
            [_piece(part.source, positions), *(values.tolist() for values in part.numbers)] for part in piece.parts
        ]
        return {"names": piece.names, "term": piece.term, "ramps": ramps}
    parts = [(positions[variable], reduced) for variable, reduced in piece.parts]
    return {"names": piece.names, "term": piece.term, "parts": parts}


def _model(model: Model) -> Record:
    """What all the paths share. The penalty's γ and knot are saved with each path."""
    if FAMILIES.get(model.family.name) is not type(model.family):
        raise DataError(
            f"A fit with your own family, {type(model.family).__name__}, cannot be saved, since it is code."
        )
    return {
        **as_record(model, "shape"),
        "classes": len(model.shape.slope_labels),
        "family": model.family.name,
        "settings": model.family.settings,
        "estimates": dict(model.family.estimates),
        # A file holds no code, so the user's own penalty is saved by its name alone.
        "penalty": model.penalty.key if isinstance(model.penalty, Piecewise) else {"own": model.penalty.name},
        "blocks": [model.blocks.order, model.blocks.start],
        "control": as_record(model.control),
        "curves": model.curves and as_record(model.curves),
    }


def _path(path: FittedPath) -> Record:
    penalty = path.model.penalty
    cv = None
    by_fold = None
    if path.cv is not None:
        cv = [path.cv.mean, path.cv.se, path.cv.converged]
        if path.cv.by_fold:
            by_fold = [path.cv.by_fold.values, path.cv.by_fold.weights, path.cv.by_fold.independent]
    return {
        "gamma": path.model.gamma,
        "knot": penalty.knot if isinstance(penalty, SCAD) else None,
        "count": path.count,
        "stages": _stages(path.stages),
        "cv": cv,
        "by_fold": by_fold,
    }


def _stages(stages: Stages) -> Record:
    return as_record(stages) | {"ending": stages.ending.name}


def _known(selection: Selection) -> Record:
    """What takes the training rows to compute, so that a fit loaded without them still has it."""
    known: Record = {**selection.known, "facts": selection.facts}
    if selection.has_term_moments:
        known["term_moments"] = selection.term_moments
    baseline_available = selection.path_set.source is not None or "baseline" in selection.known
    if selection.model.family.has_baseline and baseline_available:
        known["baseline"] = selection.baseline
        known["follow_up"] = selection.follow_up
    return known


def _rows(path_set: PathSet) -> Record:
    sample = path_set.rows("save(data=True)").sample
    index = path_set.index
    assert index is not None
    return {
        **as_record(sample, "intercept", "shape"),
        **_matrix(sample.X),
        "index": [_index_level(index.get_level_values(k)) for k in range(index.nlevels)],
        "folds": path_set.folds.labels,
        "splits": [[split.train, split.test] for split in path_set.folds.splits or ()],
    }


def _matrix(X: Matrix) -> Record:
    if isinstance(X, Factored):
        return {"X": X.numbers.values, "codes": X.codes.astype(np.int64), "factor": X.factor}
    assert isinstance(X, Dense | Sparse)
    return {"X": X.values}


def _index_level(level: pd.Index) -> Record:
    """One level of the index. Labels other than numbers, text, dates and durations become text."""
    zone = None
    if getattr(level, "tz", None):
        zone = zone_name(level.tz) or "UTC"
        level = level.tz_convert(None)
    values = level.to_numpy()
    if values.dtype == object:
        values = [label if isinstance(label, str | int | float | None) else str(label) for label in values]
    name = level.name if isinstance(level.name, str | int | None) else str(level.name)
    return {"name": name, "values": values, "zone": zone}

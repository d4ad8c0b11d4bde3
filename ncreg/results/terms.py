"""A fit as a sum of terms: the shape and the importance of each, and its part of the linear predictor."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.pieces import Piece, PlainColumns, RampColumns
from ..design.table import Table, UserData
from .selection import Selection

SHAPES = ("straight", "levels", "curved", "interaction")  # A term has the last that any of its columns has.


class Term(NamedTuple):
    """A term that has selected columns."""

    name: str
    columns: Array  # those that are selected
    shape: str
    mean: Array  # of its part of each linear predictor, over the training rows
    importance: float  # the SD of that part; or with several linear predictors, the norm of their SDs


def predictors(selection: Selection) -> list[str]:
    """The data's columns that the selected terms are made from, in the order of the formula."""
    encoder = selection.layout.encoder
    used = set(encoder.sources(np.flatnonzero(selection.selected)))
    return [name for name in dict.fromkeys(encoder.sources(np.arange(len(encoder.names)))) if name in used]


def variables(selection: Selection) -> list[str]:
    """The data's columns that prediction reads."""
    layout = selection.layout
    names = [*predictors(selection), *layout.offsets.columns]
    if layout.strata and not layout.strata.given:
        names += layout.strata.variable.expression.columns
    return list(dict.fromkeys(names))


def selected_terms(selection: Selection) -> list[Term]:
    """They are in the order of the design."""
    shape_of = term_shapes(selection)
    means, variances = selection.term_moments
    return [
        Term(name, columns, shape_of[name], mean, float(np.sqrt(variance.sum())))
        for (name, columns), mean, variance in zip(selection.term_columns.items(), means, variances, strict=True)
    ]


def by_importance(selection: Selection) -> list[Term]:
    return sorted(selected_terms(selection), key=lambda term: -term.importance)


def term_shapes(selection: Selection) -> dict[str, str]:
    """The shape of each selected term."""
    found: dict[str, str] = {}
    for piece, chosen in selection.layout.encoder.by_piece(np.flatnonzero(selection.selected)):
        shape = _shape(piece, chosen)
        names = piece.terms
        for j in chosen:
            found[names[j]] = max(found.get(names[j], shape), shape, key=SHAPES.index)
    return found


def _shape(piece: Piece, chosen: Array) -> str:
    if isinstance(piece, PlainColumns):
        return "straight"
    if len(piece.parts) > 1:
        return "interaction"
    if isinstance(piece, RampColumns):
        return "curved"
    (variable,) = piece.variables
    if variable.levels is not None:
        return "levels"
    is_first_power = variable.expression.function == "poly" and chosen.max() == 0
    return "straight" if len(piece.names) == 1 or is_first_power else "curved"


def table(selection: Selection, tests: pd.DataFrame | None = None) -> pd.DataFrame:
    """The frame of ``tidy(by="term")``. `tests` is that of ``infer(by="term")``."""
    rows = [(term.name, term.shape, term.importance) for term in by_importance(selection)]
    types = {"term": str, "shape": str, "importance": float}
    terms = pd.DataFrame(rows, columns=list(types)).astype(types)
    return terms if tests is None else _with_tests(terms, tests)


def _with_tests(terms: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """It keeps the `attrs` of the tests, and every significant term has a row."""
    significant = tests.index[tests["p_value"] < 1 - tests.attrs["level"]]
    absent = significant.difference(pd.Index(terms["term"]), sort=False)
    if len(absent):
        terms = pd.concat([terms, pd.DataFrame({"term": absent, "shape": "absent", "importance": 0.0})])
    terms = terms.join(tests, on="term").reset_index(drop=True)
    terms.attrs = tests.attrs
    return terms


def with_slopes(selection: Selection, terms: pd.DataFrame) -> pd.DataFrame:
    """A `table` with the coefficient of each straight term that has only one, under the name that `tidy()` gives it."""
    slopes = {}
    if not selection.model.shape.slope_labels:
        straight = terms["term"][terms["shape"] == "straight"]
        slopes = {name: selection.slopes[selection.term_columns[name][0], 0] for name in straight}
    title = "penalized" if "p_value" in terms else "estimate"
    return terms.assign(**{title: terms["term"].map(slopes).astype(float)})


def part(selection: Selection, term: Term, rows: Table, unseen: str) -> Array:
    """A term's centred part, with a row for each of these rows and a column for each linear predictor."""
    beta = np.zeros((len(selection.names), len(term.mean)))
    beta[term.columns] = selection.slopes[term.columns]
    return np.asarray(selection.layout.encoder.predict(rows, beta, unseen) - term.mean)


def predict(selection: Selection, new: UserData, unseen: str) -> pd.DataFrame:
    """The frame of ``predict(type="terms")``, for new rows or else for the training rows."""
    layout = selection.layout
    terms = selected_terms(selection)
    if new is not None:
        rows = layout.table(new).filled(layout.encoder.fills)
        return as_frame(selection, [part(selection, term, rows, unseen) for term in terms], rows.index)
    X = selection.path_set.rows("Prediction without new rows").sample.X
    parts = []
    for term in terms:
        slopes = selection.slopes[term.columns]
        centre = term.mean - layout.shift[term.columns] @ slopes
        parts.append(X.combine(term.columns, np.ascontiguousarray(slopes.T)).T - centre)
    assert selection.path_set.index is not None
    return as_frame(selection, parts, selection.path_set.index)


def without_rows(selection: Selection, index: pd.Index) -> pd.DataFrame:
    """The frame that `predict` gives for an empty `index`."""
    empty = np.zeros((0, selection.model.shape.slopes))
    return as_frame(selection, [empty] * len(selection.term_columns), index)


def as_frame(selection: Selection, parts: list[Array], index: pd.Index) -> pd.DataFrame:
    """With several linear predictors, the columns have two levels, and the constant is a dict."""
    shape = selection.model.shape
    names = list(selection.term_columns)
    means, _ = selection.term_moments
    intercept = 0.0 if shape.is_parallel else selection.intercept  # Cut-points are no part of the "link".
    constants = (means.sum(axis=0) + intercept).tolist()
    values = np.stack(parts, axis=2).reshape(len(index), shape.slopes * len(parts)) if parts else None
    if not shape.slope_labels:
        frame = pd.DataFrame(values, index, pd.Index(names, dtype=str), dtype=float)
        frame.attrs["constant"] = constants[0]
        return frame
    columns = pd.MultiIndex.from_product([shape.slope_labels, names], names=[shape.heading, "term"])
    frame = pd.DataFrame(values, index, columns, dtype=float)
    frame.attrs["constant"] = dict(zip(shape.slope_labels, constants, strict=True))
    return frame

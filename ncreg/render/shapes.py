"""The table in the summary of a fit with curves or pairs, which has a row for each term."""

import numpy as np
import pandas as pd

from ..errors import plural
from ..results.selection import Selection
from .estimates import SIGNIFICANCE, Estimates, formatted, stars, unpenalised_columns
from .numbers import column_format, p_value

ADJUSTED = {
    "fwer": ", and for the number of tests",
    "fdr": ". They bound the expected share of the significant terms that have no effect",
    "none": ", but not for the number of tests",
}


def shapes(selection: Selection, terms: pd.DataFrame, max_rows: int, as_ratios: bool) -> Estimates:
    """`terms` is the frame of `results.terms.with_slopes`. `as_ratios` says that it is exponentiated."""
    has_tests = "p_value" in terms
    is_shown = np.arange(len(terms)) < max_rows
    term_of = dict(zip(selection.names, selection.layout.encoder.terms, strict=True))
    is_shown |= terms["term"].isin([term_of[name] for name in unpenalised_columns(selection)])
    if has_tests:
        is_shown |= terms["p_value"] < 1 - terms.attrs["level"]
    shown = terms[is_shown]
    importance = shown["importance"]
    columns = {
        "Term": shown["term"].tolist(),
        "Shape": shown["shape"].tolist(),
        "Importance": list(map(column_format(importance, [importance.max()] * len(shown)), importance)),
    }
    if shown.empty:
        return Estimates(columns, [])
    notes = [_importance(selection)]
    if len(shown) < len(terms):
        notes.insert(0, f"... and {len(terms) - len(shown):,} more, of less importance; tidy(by='term') lists all.")
    ratio = selection.model.family.ratio if as_ratios else None
    slopes = shown["penalized" if has_tests else "estimate"]
    if slopes.notna().any():
        heading = (ratio or "slope").capitalize()
        columns[heading] = formatted(slopes, ratio)
        notes.append(f"{heading}: the fit's own, for one unit of a straight term. Any pair of that term adds to it.")
    notes.append("plot('effects') draws the terms, and equation() writes them out.")
    if has_tests:
        columns["P-value"] = [p_value(p) or "no test" for p in shown["p_value"]]
        columns[""] = list(map(stars, shown["p_value"]))
        adjusted = ADJUSTED[terms.attrs["adjust"]]
        notes += [SIGNIFICANCE, f"The p-values allow for selection{adjusted}.", *terms.attrs["notes"]]
    return Estimates(columns, notes)


def _importance(selection: Selection) -> str:
    shape = selection.model.shape
    text = "Importance: the standard deviation of the term's part of the linear predictor"
    return f"{text}, as a norm over the {plural(shape.heading)}." if shape.slope_labels else f"{text}."

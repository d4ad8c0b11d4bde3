"""The table of estimates in a fit's summary, and the notes that explain it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import counted, plural
from ..results import tables
from ..results.selection import Selection
from . import factors
from .document import yes_or_no
from .numbers import column_format, p_value

STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
SIGNIFICANCE = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
FINEST_RATIO = 1e-9  # A ratio nearer to one than this is shown as one.
ROOM_FOR_CLASSES = 48  # This many characters leave enough of a line for the names and the other columns.
MERGED = "A level that is not selected is merged with its reference."
MERGED_BESIDE_TESTS = "In the penalised fit, a level that is not selected is merged with its reference."
ADJUSTED = {
    "fwer": ", and hold for all columns at once",
    "fdr": ". They bound the expected share of the significant columns that have no effect, or whose interval misses",
    "none": ", but not for the number of tests: each holds for its column alone",
}


class Estimates(NamedTuple):
    columns: dict[str, list[str]]  # the cells, by heading
    notes: list[str]


def estimates(selection: Selection, terms: pd.DataFrame, max_rows: int, as_ratios: bool) -> Estimates:
    """`terms` is the frame of `tidy()`, with or without tests. `as_ratios` says that it is exponentiated."""
    has_tests = "p_value" in terms
    folded = factors.with_many_levels(selection, terms, max_rows)
    hidden = _hidden(terms, max_rows, folded, unpenalised_columns(selection))
    shown = terms.drop(hidden)
    family = selection.model.family
    ratio = family.ratio if as_ratios else None
    if ratio:  # The intercept's exponential is no ratio, and its size would spoil the format of those that are.
        shown = shown[shown["term"] != "Intercept"]
    without_tests = _side_by_side if _label_heading(terms) else _without_tests
    columns, notes = _with_tests(shown, ratio) if has_tests else without_tests(shown, ratio)
    if not has_tests and (shown["term"] == "Intercept").all():  # An intercept alone needs no explaining.
        return Estimates(columns, [])
    first_notes = []
    if shown["term"].isin(folded).any():
        columns = factors.on_one_line(columns, shown, folded, (ratio or "estimate").capitalize())
        first_notes.append("A factor of many levels is on one line; tidy() lists each level.")
    if len(hidden) > 0:
        first_notes.append(
            f"... and {terms['term'][hidden].nunique():,} more, with smaller effects per SD; tidy() lists all."
        )
    references = tables.reference_levels(selection, shown["term"])
    if references:
        levels = "; ".join(f"{factor} = {level}" for factor, level in references.items())
        merged = MERGED_BESIDE_TESTS if has_tests else MERGED
        first_notes.append(f"Reference levels: {levels}. {merged}")
    unlisted = set(selection.names) - set(terms["term"])
    if has_tests and unlisted:
        count = counted(len(unlisted), "column")
        first_notes.append(f"Neither selected nor significant, and so not shown: {count}. infer() lists all.")
    if ratio:
        notes.append(f"Each {ratio} is for an increase of one unit in its column. {family.ratio_note}".strip())
    elif family.estimates_note:
        notes.append(family.estimates_note)
    return Estimates(columns, first_notes + notes)


def unpenalised_columns(selection: Selection) -> list[str]:
    model = selection.model
    return [selection.names[j] for j in np.flatnonzero(model.blocks.spread(model.factor == 0))]


def _hidden(terms: pd.DataFrame, max_rows: int, folded: dict[str, str], unpenalised: list[str]) -> pd.Index:
    """The labels of the rows that do not fit. An unpenalised or significant column is always shown."""
    slopes = terms[terms["term"] != "Intercept"]
    line = slopes["term"].map(lambda name: folded.get(name, name))
    sizes = (slopes["std_estimate"] ** 2).groupby(line, sort=False).sum()  # over any classes or folded levels
    is_kept = slopes["term"].isin(unpenalised)
    if "p_value" in terms:
        is_kept |= slopes["p_value"] < 1 - terms.attrs["level"]
    hidden = sizes.sort_values(ascending=False, kind="stable").index[max_rows:].difference(line[is_kept])
    return slopes.index[line.isin(hidden)]


def _label_heading(terms: pd.DataFrame) -> list[str]:
    """The column, such as "class", that tells a term's coefficients apart, in a list that is empty if it has one."""
    return list(terms.columns[1 : terms.columns.get_loc("estimate")])


def _side_by_side(terms: pd.DataFrame, ratio: str | None) -> Estimates:
    """A column for each of a term's coefficients, if the page has room for them; otherwise, a row for each."""
    (heading,) = _label_heading(terms)
    if terms.empty:
        return _without_tests(terms, ratio)
    by_term = terms.groupby("term", sort=False)
    # A term's estimates share their units, so only the largest of them must be legible.
    scales = _scales(terms["estimate"], ratio).abs().groupby(terms["term"]).transform("max")
    cells = terms["estimate"].map(column_format(terms["estimate"], scales))
    # A class may be called "Term" or "Size", and a space keeps those headings distinct.
    by_label = {
        f"{label} " if label in ("Term", "Size", "Shrunk") else f"{label}": column.tolist()
        for label, column in cells.groupby(terms[heading], sort=False)
    }
    if sum(max(len(label) + 2, *map(len, column)) + 2 for label, column in by_label.items()) > ROOM_FOR_CLASSES:
        return _without_tests(terms, ratio)
    sizes = by_term["std_estimate"].agg(np.linalg.norm)
    columns = {"Term": sizes.index.tolist(), **by_label, "Size": _per_sd(sizes, None)}
    note = f"Size: the norm over the {plural(heading)} of the coefficients per standard deviation."
    return _with_shrinkage(columns, by_term["shrunk"].any(), note)


def _without_tests(terms: pd.DataFrame, ratio: str | None) -> Estimates:
    columns = {
        **_names(terms),
        (ratio or "estimate").capitalize(): formatted(terms["estimate"], ratio),
        "Per SD": _per_sd(terms["std_estimate"], ratio),
    }
    note = f"Per SD: the {ratio or 'estimate'} for an increase of one standard deviation."
    return _with_shrinkage(columns, terms.set_index("term")["shrunk"], note)


def _names(terms: pd.DataFrame) -> dict[str, list[str]]:
    return {name.capitalize(): list(map(str, terms[name])) for name in ("term", *_label_heading(terms))}


def _with_shrinkage(columns: dict[str, list[str]], shrunk: pd.Series, note: str) -> Estimates:
    """`shrunk` is indexed by term. If it holds for all or none, a sentence takes the place of a column."""
    is_slope = shrunk.index != "Intercept"
    if shrunk[is_slope].all():
        return Estimates(columns, [f"{note} The penalty shrinks all of these effects."])
    if not shrunk.any():
        return Estimates(columns, [f"{note} None of these effects is shrunk."])
    cells = shrunk.map(yes_or_no).where(is_slope, "").tolist()
    return Estimates(columns | {"Shrunk": cells}, [f"{note} Shrunk: whether the penalty makes the effect smaller."])


def _with_tests(terms: pd.DataFrame, ratio: str | None) -> Estimates:
    """What is particular to a method of testing comes worded, in the frame's `attrs`."""
    heading = (ratio or "estimate").capitalize()
    untested = terms["term"].isin(terms.attrs["untested"]) | terms.index.isin(terms.attrs["unbounded"])
    lower = terms["lower"].mask(untested)
    upper = terms["upper"].mask(untested)
    # An estimate and its bounds share a format, which is fine enough to tell the bounds apart.
    scale = (upper - lower).fillna(_scales(terms["estimate"], ratio))
    scale = np.fmin(scale, np.fmax(lower.abs(), upper.abs()))
    show = column_format([*terms["estimate"], *lower, *upper], [*scale] * 3, digits=2)
    columns = {
        **_names(terms),
        "Penalised": formatted(terms["penalized"], ratio, digits=2),
        heading: list(map(show, terms["estimate"])),
        "Lower": list(map(show, lower)),
        "Upper": list(map(show, upper)),
        "Pr(>|t|)": ["no test" if no else p_value(p) for no, p in zip(untested, terms["p_value"], strict=True)],
        "": [stars(p) for p in terms["p_value"]],
    }
    notes = [
        SIGNIFICANCE,
        f"Penalised: the value that this fit predicts with. {heading}: the value that is tested. The p-values and the "
        f"{100 * terms.attrs['level']:g}% intervals allow for selection{ADJUSTED[terms.attrs['adjust']]}.",
        *terms.attrs["notes"],
    ]
    return Estimates(columns, notes)


def _scales(values: pd.Series, ratio: str | None) -> pd.Series:
    """What must be legible in each value. An odds ratio of 1.0004 for each dollar says nothing as 1.00."""
    if not ratio:
        return values
    # One digit fewer is asked of the distance, so that an ordinary ratio reads 1.25 and not 1.250.
    distance = (values - 1).abs()
    return values.clip(upper=(10 * distance).where(distance > FINEST_RATIO, 1))


def formatted(values: pd.Series, ratio: str | None, digits: int = 3) -> list[str]:
    return list(map(column_format(values, _scales(values, ratio), digits), values))


def _per_sd(values: pd.Series, ratio: str | None) -> list[str]:
    """These share their units, so the largest sets the decimals, and a negligible one may show as no effect."""
    largest = pd.Series([values.abs().max()])
    if ratio:
        with np.errstate(over="ignore"):
            values = np.exp(values)
            largest = np.exp(-largest)
    scale = _scales(largest, ratio).item()
    return list(map(column_format(values, [scale] * len(values)), values))


def stars(p: float) -> str:
    for bound, mark in STARS:
        if p < bound:
            return mark
    return ""

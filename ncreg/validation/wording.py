"""The words of a validation's report: what was done, and what to beware of."""

import itertools
import math

import numpy as np
import pandas as pd

from ..errors import counted
from ..render.document import shorten
from ..render.numbers import column_format
from ..render.summary import LONGEST_FORMULA
from . import measures
from .evidence import Evidence
from .forecasts import is_amount, predicts_chances
from .outer import Refits
from .tested import Tested

LONGEST_MESSAGE = 200
ENOUGH_EVENTS = 100  # Vergouwe and others (2005), and Collins and others (2016)
ENOUGH_CLUSTERS = 20
STEADY = 0.6  # Two refits that have less than this share of their variables in common differ much.
MOST_LISTED = 6


def title(evidence: Evidence) -> str:
    model = evidence.selection.model.family.title
    return f"Internal validation of {model}" if evidence.refits else f"Validation of {model} on new rows"


def facts(evidence: Evidence) -> list[tuple[str, str]]:
    layout = evidence.selection.layout
    refits = evidence.refits
    lines = {
        "Formula": shorten(" ".join((layout.formula or f"{layout.response} ~ X").split()), LONGEST_FORMULA),
        "Rows": _rows(evidence, evidence.rows),
        "Horizon": "" if evidence.time is None else f"time {evidence.time:g}, with rows weighted for censoring",
        "Folds": _folds(evidence, refits) if refits else "",
        "Repeated": _repeated(evidence, refits) if refits else "nothing; the fit is tested as it stands",
        "Failed": _problems(refits.failures, refits) if refits else "",
        "Warned": _problems([fit.warnings[0] for fit in refits.fits if fit.warnings], refits) if refits else "",
        "Selected": _selected(evidence, refits) if refits else "",
    }
    return [(name, text) for name, text in lines.items() if text]


def _rows(evidence: Evidence, rows: Tested) -> str:
    parts = [f"{rows.nobs:,} tested"]
    if rows.cluster is not None:
        parts.append(f"in {counted(rows.units, 'cluster')}")
    events = measures.events(evidence.selection, rows, evidence.time)
    if events is not None:
        parts.append(f"with {_events(evidence, events)}")
    untested = len(evidence.index) - len(np.unique(rows.position))
    return ", ".join(parts) + (f"; {untested:,} left out" if untested else "")


def _events(evidence: Evidence, count: float) -> str:
    if evidence.selection.model.family.has_baseline:
        return counted(round(count), "event") + ("" if evidence.time is None else " by the horizon")
    return f"{round(count):,} of the {'rarer' if evidence.rows.y.ndim == 1 else 'rarest'} class"


def _folds(evidence: Evidence, refits: Refits) -> str:
    if not refits.are_random:
        return counted(refits.attempts, "given split")
    text = f"{refits.attempts // refits.repeats} at random"
    if refits.repeats > 1:
        text += f", drawn {refits.repeats} times"
    return text if evidence.rows.cluster is None else f"{text}, with each cluster whole"


def _repeated(evidence: Evidence, refits: Refits) -> str:
    selection = evidence.selection
    layout = selection.layout
    assert selection.path_set.call
    options = selection.path_set.call.arguments
    tuned = "lambda and gamma" if len(selection.path_set.paths) > 1 and np.ndim(options["gamma"]) else "lambda"
    rule = "cross-validation" if selection.rule in ("cv", "cv1se") else str(selection.rule).upper()
    steps = {
        "imputation": bool(layout.counts.imputed),
        "knots, scales": any(variable.expression.stateful_calls() for variable in layout.encoder.variables),
        "the pilot fit": bool(selection.model.family.nuisance),
        "the search for curves": bool(options.get("curves")),
        "the search for pairs": bool(options.get("interactions")),
        "the choice of penalty": selection.path_set.auto and selection.rule is not None,
        f"the choice of {tuned} by {rule}": selection.rule is not None,
        f"the fit at lambda = {selection.lam:.4g}, as given": selection.rule is None,
    }
    *earlier, last = [step for step, is_done in steps.items() if is_done]
    done = f"{', '.join(earlier)} and {last}" if earlier else last
    return f"the whole call, on each of {counted(refits.attempts, 'training set')}, including {done}"


def _problems(messages: list[str], refits: Refits) -> str:
    if not messages:
        return ""
    return (
        f'{len(messages)} of {counted(refits.attempts, "refit")}, first with "{shorten(messages[0], LONGEST_MESSAGE)}"'
    )


def _selected(evidence: Evidence, refits: Refits) -> str:
    shares = evidence.selected()
    assert shares is not None
    sizes = [len(fit.variables) for fit in refits.fits]
    span = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else f"{sizes[0]}"
    text = f"{span} of {counted(len(shares), 'variable')} in a refit"
    always = list(shares.index[shares == 1])
    if not always:
        return f"{text}; none in every refit"
    names = ", ".join(always) if len(always) <= MOST_LISTED else len(always)
    return f"{text}; {names} in every refit"


def header(evidence: Evidence) -> list[str]:
    return ["measure", "estimate", f"{100 * evidence.level:g}% interval", "apparent"]


def lines(table: pd.DataFrame) -> list[list[str]]:
    """A line for each measure. The deviance of least squares is its mean squared error, and is shown once."""
    found = []
    for label, *values in table.drop_duplicates("label").itertuples(index=False):
        size = abs(values[0]) if label.startswith("mean") else 0.5  # Only an error has units.
        write = column_format(values, [size] * len(values))
        estimate, lower, upper, apparent = map(write, values)
        found.append([label, estimate or "NaN", f"{lower} to {upper}" if lower else "", apparent])
    return found


def group_heading(evidence: Evidence, level: object, rows: Tested) -> list[str]:
    assert evidence.by is not None
    return [f"{evidence.by.name} = {level} ({counted(rows.nobs, 'row')})", "", "", ""]


def notes(evidence: Evidence, tables: list[pd.DataFrame]) -> list[str]:
    """`tables` has that of all rows, and then that of each group."""
    remarks = [
        _few_events(evidence),
        _clusters(evidence),
        _lone_clusters(evidence),
        _unsteady(evidence),
        _other_folds(evidence),
        _ungrouped(evidence),
        _unmeasured(tables),
    ]
    legend = '"apparent" is the value on the training rows, which flatters the fit.'
    if (
        evidence.selection.model.family.has_baseline
        and evidence.time is None
        and not evidence.selection.layout.intervals
    ):
        legend += " Give time= to validate the predicted risks at a horizon."
    return [*filter(None, remarks), legend]


def _few_events(evidence: Evidence) -> str:
    fewest = [measures.events(evidence.selection, rows, evidence.time) for rows in evidence.groups().values()]
    events = measures.events(evidence.selection, evidence.rows, evidence.time)
    advice = f"A precise validation needs about {ENOUGH_EVENTS} events or more."
    if events is None:
        return ""
    if events < ENOUGH_EVENTS:
        return f"Few events: the rows have only {_events(evidence, events)}. {advice}"
    short = sum(count is not None and count < ENOUGH_EVENTS for count in fewest)
    return f"Few events in {short} of {counted(len(fewest), 'group')}. {advice}" if short else ""


def _clusters(evidence: Evidence) -> str:
    rows = evidence.rows
    layout = evidence.selection.layout
    if rows.cluster is not None:
        return f"With only {counted(rows.units, 'cluster')}, the intervals are rough." * (rows.units < ENOUGH_CLUSTERS)
    if layout.weighting.cluster or layout.intervals:
        return "The rows are taken to be independent. If some share a subject or a cluster, name those with cluster=."
    return ""


def _lone_clusters(evidence: Evidence) -> str:
    rows = evidence.rows
    family = evidence.selection.model.family
    is_ranked = predicts_chances(family) or is_amount(family)
    if is_ranked and evidence.refits and rows.cluster is not None and rows.units * rows.repeats == len(set(rows.fit)):
        return "Each fold is one cluster, so rows are ranked only within their cluster. Fewer folds would mix them."
    return ""


def _unsteady(evidence: Evidence) -> str:
    if evidence.refits is None or len(evidence.refits.fits) < 2:
        return ""
    chosen = [fit.variables for fit in evidence.refits.fits[:100]]
    pairs = itertools.combinations(chosen, 2)
    overlap = np.mean([len(one & other) / len(one | other) if one | other else 1 for one, other in pairs])
    if overlap >= STEADY:
        return ""
    return (
        f"The selection is unstable: on average, two refits share only {overlap:.0%} of the variables that either "
        "uses. Do not read much into which ones this fit chose; see .selected."
    )


def _other_folds(evidence: Evidence) -> str:
    if evidence.refits and evidence.refits.are_random and not evidence.selection.path_set.folds.are_random:
        return "These folds are random, and ignore any order or grouping in the fit's own. To use those, omit folds=."
    return ""


def _ungrouped(evidence: Evidence) -> str:
    if evidence.by is None:
        return ""
    missing = int(evidence.by.iloc[np.unique(evidence.rows.position)].isna().sum())
    return f"{evidence.by.name} is missing in {counted(missing, 'row')}, which no group holds." if missing else ""


def _unmeasured(tables: list[pd.DataFrame]) -> str:
    if not any(math.isnan(value) for table in tables for value in table["estimate"]):
        return ""
    return (
        "NaN marks a measure that the rows cannot give. Ranking needs different outcomes within a fold, a slope needs "
        "predictions that vary but do not separate the outcomes, and a horizon needs rows that reach it."
    )

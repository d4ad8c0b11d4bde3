"""What `infer()` and `stability()` work on, where a fit has curves or pairs."""

import pandas as pd

from ..compiled import Array
from ..design.curves import as_written, independent_bends, written_pairs
from ..inference import variables
from ..inference.splitting import LEAST_SHARE, Screen
from ..selection.pairs import Search
from ..selection.training_data import InMemoryData
from ..solvers.curves import NONE, Curves
from ..solvers.problem import Model
from .selection import Selection

WHOLE_VARIABLES = "A variable's test is of whether it has any effect, straight or curved, and not of its shape."
PAIRS = (
    " Pairs are searched for again in each split, and one that few splits found has no test. A variable that acts only "
    "in a pair shows in the test of that pair."
)


def names(selection: Selection) -> list[str]:
    return list(dict.fromkeys(as_written(selection.layout.encoder).terms))


def _additive(selection: Selection, rows: InMemoryData) -> tuple[InMemoryData, Model, Search | None]:
    """The rows and the model of a fit with curves before its pairs were found, and any search for those."""
    rows, model = variables.additive(rows, selection.model)
    assert model.curves
    if not len(model.curves.paired):
        return rows, model, None
    return rows, model, Search.of(rows.sample, model, written_pairs(selection.layout.encoder))


def frequencies(selection: Selection, rows: InMemoryData, pairs: int, size: int, seed: int) -> Array:
    rows, model, search = _additive(selection, rows)
    return variables.stable_variables(rows, model, search, pairs, size, seed)


def to_test(
    selection: Selection, rows: InMemoryData, splits: int, seed: int
) -> tuple[InMemoryData, Model, list[str], Screen]:
    """What is tested in place of a fit with curves or pairs, and the term of each of its columns."""
    encoder = selection.layout.encoder
    rows, model, search = _additive(selection, rows)
    tested = variables.splines(rows, model, len(as_written(encoder).names), independent_bends(encoder))
    if search:
        tested = variables.with_pairs_of_halves(tested, rows, search, splits, seed)
    labels = names(selection)
    terms = [":".join(labels[v] for v in own if v != NONE) for own in tested.variables.tolist()]
    return tested.rows, tested.model, terms, tested.screen


def method(curves: Curves, asked: str, by: str) -> str:
    if by == "column":
        raise ValueError(
            "A curve or a pair has no one coefficient, and its columns were chosen from the data, so they have no "
            "tests. Use infer(by='term'), which tests whole variables."
        )
    if asked == "debiased":
        raise ValueError(
            "method='debiased' needs columns that the others do not nearly determine, and the bends of a curve are "
            "nearly collinear. Use method='auto'."
        )
    if not len(curves.paired):
        return asked
    if asked == "full":
        raise ValueError(
            "method='full' would test on the rows that chose the pairs, which overstates the evidence. "
            "Use method='split', which searches for them on other rows."
        )
    return "split"


def finished(selection: Selection, tests: pd.DataFrame) -> pd.DataFrame:
    """With a note on how to read them, and without the pairs that only the odd split found."""
    assert selection.model.curves
    if not len(selection.model.curves.paired):
        tests.attrs["notes"].append(WHOLE_VARIABLES)
        return tests
    tests.attrs["notes"].append(WHOLE_VARIABLES + PAIRS)
    return tests[tests.index.isin(names(selection)) | (tests["selected"] >= LEAST_SHARE)]

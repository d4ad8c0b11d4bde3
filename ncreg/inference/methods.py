"""The methods of `infer()`: which one suits the data, and the steps that they share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..errors import DataError
from ..parallel import spans
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .debiased import debiased_tests
from .full import unpenalised_tests
from .halves import effective_rows
from .local_model import informative_rows
from .multiplicity import Findings, simultaneous
from .oracle import Basis, redundant_bases
from .splitting import split_findings
from .wald import Hypotheses, Obstacle, Obstacles

ROWS_PER_COLUMN = 10  # With this many, the columns that are noise cost the full model little.
FEW_COLUMNS = 20  # Among so few there is no reason to expect most effects to be zero, as the other methods need.
ROWS_PER_FEW_COLUMNS = 3  # With fewer still, the full model's residuals say too little about the noise.
EVENTS_PER_COLUMN = 5  # With less information than this, the full model's estimates are biased outwards.
MOST_WORK = 1e12  # rows × columns², beyond which the full and the debiased tests take minutes
DENSE_COPIES = 12  # of the design, that those tests hold at one time
DENSE_PIECE = 1 << 20  # the elements of the design that are made dense at once, in order to choose a method


class Candidates(NamedTuple):
    """The columns that a test could be made of, as far as the design alone shows."""

    columns: Array
    bases: list[Basis]
    obstacles: Obstacles  # of the other columns


def candidates(rows: InMemoryData, model: Model, compound_terms: Iterable[Array]) -> Candidates:
    loss = rows.family.loss(rows.sample)
    bases = redundant_bases(loss, [columns[~model.left_out[columns]] for columns in compound_terms])
    obstacles = dict.fromkeys(np.flatnonzero(loss.variance == 0).tolist(), Obstacle.CONSTANT)
    obstacles |= dict.fromkeys(np.flatnonzero(model.left_out).tolist(), Obstacle.LEFT_OUT)
    for basis in bases:
        obstacles |= dict.fromkeys(basis.redundant.tolist(), Obstacle.REDUNDANT)
    return Candidates(np.setdiff1d(np.arange(rows.sample.X.p), list(obstacles)), bases, obstacles)


def suitable_method(rows: InMemoryData, model: Model, index: Array) -> str:
    """What "auto" means for the columns in `index`. Of the response, it reads only the mean and any dispersion."""
    sample = rows.sample
    p = len(index)
    work = sample.X.n * p**2 * _growth(rows) * model.width
    if work > MOST_WORK or _dense_bytes(rows, index) > model.control.max_memory:
        return "split"
    rows_needed = ROWS_PER_FEW_COLUMNS if p <= FEW_COLUMNS else ROWS_PER_COLUMN
    if _independent_rows(rows, index) < rows_needed * p:
        return "debiased"
    information_needed = float(EVENTS_PER_COLUMN * p)
    if rows.family.estimates_dispersion:  # Rows that each have their full worth were judged above.
        information_needed = min(information_needed, sample.count)
    return "full" if informative_rows(sample, rows.family) >= information_needed else "debiased"


def _independent_rows(rows: InMemoryData, index: Array) -> float:
    """The harmonic mean of what the rows are worth to each column."""
    sample = rows.sample
    if sample.cluster is None or not len(index):
        return sample.nobs
    pieces = [index[span] for span in spans(len(index), DENSE_PIECE // sample.X.n)]
    return len(index) / sum(len(piece) / effective_rows(rows, sample.frequency, piece) for piece in pieces)


def _growth(rows: InMemoryData) -> int:
    """With a linear predictor for each class, the tests work on this multiple of the design's entries."""
    classes = len(rows.sample.shape.labels)
    return max(classes * (classes - 1), 1)


def _dense_bytes(rows: InMemoryData, index: Array) -> float:
    return DENSE_COPIES * FLOAT_BYTES * rows.sample.X.n * len(index) * _growth(rows)


def findings(
    method: str,
    rows: InMemoryData,
    model: Model,
    testable: Candidates,
    hypotheses: Hypotheses,
    *,
    alpha: float,
    splits: int,
    seed: int,
) -> Findings:
    """The adjusted tests. A hypothesis that has none is NaN, and one of its columns has an obstacle."""
    if method == "split":
        found = split_findings(rows, model, testable.bases, hypotheses, splits, alpha, seed)
        is_empty = np.bincount(hypotheses.of_column[testable.columns].ravel(), minlength=len(hypotheses.is_joint)) == 0
        for name in ("lower", "upper", "p_value"):
            found.columns[name][is_empty] = np.nan
    else:
        found = _single_fit_findings(method, rows, model, testable, hypotheses, alpha)
    return found._replace(obstacles=found.obstacles | testable.obstacles)


def _single_fit_findings(
    method: str, rows: InMemoryData, model: Model, testable: Candidates, hypotheses: Hypotheses, alpha: float
) -> Findings:
    sample = rows.sample
    index = testable.columns
    call = f"infer({method!r})"
    advice = "Use infer('split'), or raise the limit with control=Control(max_memory=...)."
    require_memory(_dense_bytes(rows, index), model.control.max_memory, call, advice)
    if method == "full" and len(index) > 2 * sample.X.n + FEW_COLUMNS:  # This spares a huge matrix.
        raise DataError(
            f"{call} needs more rows than columns, but there are {sample.X.n:,} rows and {len(index):,} columns. "
            "Use infer('debiased')."
        )
    try:
        if method == "full" or not len(index):
            tests = unpenalised_tests(sample, model, index, hypotheses)
        else:
            tests = debiased_tests(rows, model, index, testable.bases, hypotheses)
    except (DataError, np.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".") if isinstance(error, DataError) else "its information matrix is singular"
        advice = " Use infer('debiased'), which fits fewer columns." if method == "full" else ""
        raise DataError(f"{call} has no fit to test: {reason}.{advice}") from None
    return simultaneous(tests, len(hypotheses.is_joint), alpha)

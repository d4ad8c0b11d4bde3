"""The methods of `infer()`: which one suits the data, and the steps that they share."""

from collections.abc import Iterable

import numpy as np

from ..compiled import Array
from ..control import require_memory
from ..errors import DataError
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .debiased import debiased_tests
from .double_selection import with_double_selection
from .full import bytes_to_test, unpenalised_tests
from .halves import effective_rows
from .multiplicity import adjusted
from .oracle import redundant_bases
from .pilot import pilot_fit
from .splitting import Screen, split_tests
from .wald import Hypotheses, Obstacle, Tests
from .working_model import informative_rows

ROWS_PER_COLUMN = 10  # With this many, the columns that are noise cost the full model little.
FEW_COLUMNS = 20  # Among so few there is no reason to expect most effects to be zero, as the other methods need.
ROWS_PER_FEW_COLUMNS = 3  # With fewer still, the full model's residuals say too little about the noise.
EVENTS_PER_COLUMN = 5  # With less information than this, the full model's estimates are biased outwards.
MOST_WORK = 1e12  # rows × columns², beyond which the full and the debiased tests take minutes
MOST_TARGETS = 20  # Each costs a fit, so any further unpenalised terms share those fits and their controls.


def state_hypotheses(
    rows: InMemoryData, model: Model, labels: Array, terms: Array, bases: Iterable[Array]
) -> Hypotheses:
    """`labels` gives each column's hypothesis, and `terms` its term. `bases` has the columns of each spline."""
    loss = rows.family.loss(rows.sample)
    redundant = redundant_bases(loss, [columns[~model.left_out[columns]] for columns in bases])
    obstacles = dict.fromkeys(np.flatnonzero(loss.variance == 0).tolist(), Obstacle.CONSTANT)
    obstacles |= dict.fromkeys(np.flatnonzero(model.left_out).tolist(), Obstacle.LEFT_OUT)
    for basis in redundant:
        obstacles |= dict.fromkeys(basis.redundant.tolist(), Obstacle.REDUNDANT)
    columns = np.setdiff1d(np.arange(len(labels)), list(obstacles))
    targets = _targets(model, columns, labels.reshape(len(labels), -1)[:, 0], terms) if len(columns) else []
    return Hypotheses(columns, obstacles, redundant, targets, labels, np.bincount(labels.ravel()) > 1)


def _targets(model: Model, columns: Array, labels: Array, terms: Array) -> list[Array]:
    """Term by term, the columns whose hypotheses are about an unpenalised one."""
    is_unpenalised = model.blocks.spread(model.factor == 0)
    targets = columns[np.isin(labels[columns], labels[is_unpenalised])]
    turn = np.unique(terms[targets], return_inverse=True)[1] % MOST_TARGETS
    return [targets[turn == k] for k in np.unique(turn)]


def suitable_method(rows: InMemoryData, model: Model, index: Array) -> str:
    """What "auto" means for the columns in `index`. Of the response, it reads only the mean and any dispersion."""
    sample = rows.sample
    p = len(index)
    work = sample.X.n * (p * model.width) ** 2 * (len(sample.shape.labels) or 1)
    if work > MOST_WORK or bytes_to_test(sample, len(index)) > model.control.max_memory:
        return "split"
    rows_needed = ROWS_PER_FEW_COLUMNS if p <= FEW_COLUMNS else ROWS_PER_COLUMN
    if effective_rows(sample, index, sample.cluster) < rows_needed * p:
        return "debiased"
    return "debiased" if full_fit_is_biased(rows, p) else "full"


def full_fit_is_biased(rows: InMemoryData, columns: int) -> bool:
    """Whether there is too little information for each column. Least squares has no such bias, however few its rows."""
    information_needed = float(EVENTS_PER_COLUMN * columns)
    if rows.family.estimates_dispersion:
        information_needed = min(information_needed, rows.sample.count)
    return informative_rows(rows.sample, rows.family) < information_needed


def adjusted_tests(
    method: str,
    rows: InMemoryData,
    model: Model,
    hypotheses: Hypotheses,
    adjust: str,
    alpha: float,
    splits: int,
    seed: int,
    screen: Screen | None = None,
) -> Tests:
    """A row for every hypothesis. One that has no test is NaN, and one of its columns has an obstacle."""
    if method == "split":
        table, obstacles = split_tests(rows, model, hypotheses, splits, adjust, alpha, seed, screen)
    else:
        table, obstacles = _tests_on_all_rows(method, rows, model, hypotheses)
        table = adjusted(table, adjust, alpha).reindex(range(len(hypotheses.is_joint)))
    return Tests(table, obstacles | hypotheses.obstacles)


def _tests_on_all_rows(method: str, rows: InMemoryData, model: Model, hypotheses: Hypotheses) -> Tests:
    sample = rows.sample
    index = hypotheses.columns
    call = f"infer({method!r})"
    advice = "Use infer('split'), or raise the limit with control=Control(max_memory=...)."
    require_memory(bytes_to_test(sample, len(index)), model.control.max_memory, call, advice)
    if method == "full" and len(index) > 2 * sample.X.n + FEW_COLUMNS:  # This spares a huge matrix.
        raise DataError(
            f"{call} needs more rows than columns, but there are {sample.X.n:,} rows and {len(index):,} columns. "
            "Use infer('debiased')."
        )
    try:
        if method == "debiased" and len(index):
            return debiased_tests(rows, model, hypotheses)
        tests = unpenalised_tests(sample, model, hypotheses, index)
        if hypotheses.targets and full_fit_is_biased(rows, len(index)):
            return with_double_selection(tests, rows, model, hypotheses, pilot_fit(rows, model, hypotheses.bases))
        return tests
    except (DataError, np.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".") if isinstance(error, DataError) else "its information matrix is singular"
        advice = " Use infer('debiased'), which fits fewer columns." if method == "full" else ""
        raise DataError(f"{call} has no fit to test: {reason}.{advice}") from None

"""From a frame to its sparse inverse covariance matrix: check the call, solve the columns, and join them."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..compiled import Array
from ..control import FLOAT_BYTES, Control, require_memory
from ..design.rows import after_dropping, check_rows
from ..design.table import Table, UserData, complete_rows
from ..design.values import numbers
from ..errors import ConvergenceWarning, DataError, DataWarning, counted, flag, listing, number, one_of, warn, whole
from ..families.elliptical import many_ties
from ..losses.base import LAST_DIGIT
from ..options import checked_control, checked_n_jobs, naming_unknown_options
from ..parallel import run_jobs, running, spans
from ..penalties import PENALTIES
from ..render.numbers import figure
from ..results.cautions import CONVERGENCE_ADVICE
from ..selection.folds import Folds
from .choice import Column, ColumnProblems
from .column_path import EXPLAINED
from .correlations import COVARIANCES
from .result import Precision, warn_of_fault

FOLDS = 10
COLUMNS_IN_A_JOB = 16
OTHER_MATRICES = 6  # This many of p × p are held at once, besides two for each fold.
FEWEST_ROWS = 3  # Two rows make every correlation one in size.
FEWEST_RANKED = 5  # With fewer test rows than this, sin(π τ / 2) is too far from unbiased to score a fit.


@naming_unknown_options
def precision(
    data: UserData,
    penalty: str = "mcp",
    *,
    covariance: str = "sample",
    gamma: float | None = None,
    select: str = "ebic",
    lam: float | None = None,
    folds: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    control: Control = Control(),
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Precision:
    """Estimate a sparse inverse covariance matrix column by column (SCIO), and the graph of its nonzero entries.

    For Gaussian data, two variables that no edge joins are independent given all the others.
    The variables are standardised, so their units do not change the graph.

    Parameters
    ----------
    data
        A frame or a matrix of numbers, with a column for each variable.
    penalty
        "mcp", "scad" or "lasso".
    gamma
        How soon MCP or SCAD stops shrinking, as in `fit`. The default is 3 for MCP and 3.7 for SCAD.
    covariance
        "sample", or "rank" for `rank_covariance`, which suits heavy tails and outliers.
    select
        How each column's λ is chosen: "ebic", or "cv" for cross-validation.
    lam
        One λ for all columns, with no selection. It is on the scale of a correlation.
    folds
        The number of folds for "cv", by default 10.
    seed
        The seed with which rows are dealt to the folds.
    missing
        "drop" incomplete rows, or "raise" an error.
    control
        As in `fit`. ``Control.max_terms`` is the most neighbours that a variable may have.
    n_jobs, progress
        As in `fit`.

    Returns
    -------
    Precision
        It has `matrix`, `edges`, `lam`, `nobs`, `positive_definite`, `summary()`, `plot()` and `refit()`.

    Examples
    --------
    >>> steps = np.random.default_rng(0).normal(size=(300, 4))
    >>> walk = pd.DataFrame(steps.cumsum(axis=1), columns=list("abcd"))
    >>> edges = ncreg.precision(walk).edges
    >>> sorted(edges["a"] + edges["b"])
    ['ab', 'bc', 'cd']
    """
    chosen_penalty = PENALTIES[one_of("For precision, penalty", penalty, PENALTIES)].make(gamma, curvature=1.0)
    covariance = one_of("covariance", covariance, COVARIANCES)
    select = one_of("select", select, ("cv", "ebic"))
    if folds is not None and select != "cv":
        raise ValueError("folds goes with select='cv'.")
    plan = Folds(FOLDS if folds is None else whole("folds", folds, 2), whole("seed", seed, 0))
    missing = one_of("missing", missing, ("drop", "raise"))
    if checked_control(control).trace:
        raise ValueError("precision keeps no record of its iterations, so it cannot take Control(trace=True).")
    if lam is not None:
        lam = number("lam", lam, least=0)
        if select != "ebic":
            raise ValueError(f"lam fixes lambda, so select={select!r} has nothing to choose. Give one of them.")

    with running(checked_n_jobs(n_jobs), None if progress is None else flag("progress", progress)):
        names, values, rows_text = _read(data, missing)
        p, n = values.shape
        tests = _test_rows(plan, n, covariance) if select == "cv" else []
        size = FLOAT_BYTES * p * p * (2 * len(tests) + OTHER_MATRICES)
        require_memory(size, control.max_memory, f"A graph of {p:,} variables", "Use fewer, or select='ebic'.")
        if covariance == "rank":
            _check_ties(names, values)
        correlations = COVARIANCES[covariance](values, tests)
        _check_copies(names, correlations.whole)
        problems = ColumnProblems(correlations, n, chosen_penalty, control)
        solve, how = _rule(problems, select, lam)
        columns = list(itertools.chain(*run_jobs(_solve_some, solve, spans(p, COLUMNS_IN_A_JOB), "columns")))
        standard = _symmetric(np.array([column.values for column in columns]))

    _warn_about(names, columns)
    lambdas = np.array([column.lam for column in columns])
    low, high = figure(lambdas.min(), 3), figure(lambdas.max(), 3)
    facts = {
        "Rows": rows_text,
        "Covariance": "of the sample" if covariance == "sample" else "from ranks (Kendall's tau)",
        "Penalty": chosen_penalty.name + (f", gamma = {chosen_penalty.gamma:g}" if chosen_penalty.gamma else ""),
        "Lambda": f"{low}, {how}" if low == high else f"from {low} to {high}, {how}",
    }
    title = "Sparse inverse covariance, estimated by columns (SCIO)"
    estimate = Precision(
        nobs=n,
        _names=names,
        _standard=standard,
        _sd=correlations.sd,
        _lam=lambdas,
        _correlation=correlations.whole,
        _title=title,
        _facts=facts,
        _max_memory=control.max_memory,
    )
    warn_of_fault(estimate)
    return estimate


def _read(data: UserData, missing: str) -> tuple[list[str], Array, str]:
    """The names, the complete rows with a row for each variable, and an account of those rows for the summary."""
    if isinstance(data, np.ndarray | list):
        data = pd.DataFrame(data).add_prefix("x")
    table = Table(data)
    names = table.names
    if len(names) < 2:
        raise DataError(f"A graph needs at least two variables, but the data has {counted(len(names), 'column')}.")
    gaps = table.gaps(names)
    if gaps and missing == "raise":
        raise DataError(f"Some values are missing in {listing(gaps)}, and missing='raise'. Use missing='drop'.")
    reasons = {f"missing {name}": int(mask.sum()) for name, mask in gaps.items()}
    used = table.only(complete_rows(gaps, len(table)))
    check_rows(len(table), len(used), reasons)
    dropped = after_dropping(len(table), len(used), reasons)
    if len(used) < FEWEST_ROWS:
        raise DataError(f"The data has {len(used)} rows{dropped}, and a graph needs at least {FEWEST_ROWS}.")
    values = np.array([numbers(name, used[name], used.index) for name in names])
    is_constant = np.ptp(values, axis=1) <= LAST_DIGIT * np.abs(values).max(axis=1)
    if is_constant.any():
        constant = listing(itertools.compress(names, is_constant))
        raise DataError(f"A constant has no finite precision, so leave out {constant}{dropped}.")
    return names, values, f"{len(used):,} used{dropped or ', none dropped'}"


def _test_rows(plan: Folds, rows: int, covariance: str) -> list[Array]:
    most = rows // FEWEST_RANKED if covariance == "rank" else rows
    if plan.count > most or rows - np.ceil(rows / plan.count) < FEWEST_ROWS:
        raise DataError(
            f"{rows:,} rows are too few for folds={plan.count} with the {covariance} covariance. "
            "Use another number of folds, or select='ebic', or give lam=."
        )
    labels = plan.deal(np.zeros(rows, int), np.zeros(1, int))
    return [np.flatnonzero(labels == fold) for fold in range(plan.count)]


def _check_ties(names: list[str], values: Array) -> None:
    tied = list(itertools.compress(names, many_ties(values)))
    if tied:
        warn(
            f"The rank covariance assumes continuous variables, but there are many ties in {listing(tied)}. "
            "Their correlations will be too small; use covariance='sample'.",
            DataWarning,
        )


def _check_copies(names: list[str], correlation: Array) -> None:
    copies = np.argwhere(np.triu(1 - correlation**2 <= EXPLAINED, 1))
    if len(copies):
        first, second = (names[j] for j in copies[0])
        raise DataError(
            f"{first!r} and {second!r} are perfectly correlated, so the covariance has no inverse. Leave out one."
        )


def _rule(problems: ColumnProblems, select: str, lam: float | None) -> tuple[Callable[[int], Column], str]:
    """What solves one column, and the words for it."""
    if lam is not None:
        return functools.partial(problems.at, lam=lam), "as given"
    if select == "ebic":
        return problems.by_ebic, "chosen for each variable by EBIC"
    folds = len(problems.correlations.folds)
    return problems.by_cross_validation, f"chosen for each variable by {folds}-fold cross-validation"


def _solve_some(solve: Callable[[int], Column], columns: slice) -> list[Column]:
    return [solve(j) for j in range(columns.start, columns.stop)]


def _symmetric(columns: Array) -> Array:
    """Of the two estimates of each entry, the one nearer zero. So an edge needs both of its ends to choose it."""
    upper = np.triu(np.where(np.abs(columns) <= np.abs(columns.T), columns, columns.T))
    return np.asarray(upper + np.triu(upper, 1).T)


def _warn_about(names: list[str], columns: list[Column]) -> None:
    singular = [name for name, column in zip(names, columns, strict=True) if column.is_singular]
    capped = [name for name, column in zip(names, columns, strict=True) if column.is_capped]
    unconverged = [name for name, column in zip(names, columns, strict=True) if not column.converged]
    messages = []
    if singular:
        messages.append(
            f"At a smaller lambda, other variables leave no variance in {listing(singular)}, so those paths end early "
            "and their edges are unreliable. Leave out any variable that is a sum of others, or give a larger lam."
        )
    if capped:
        messages.append(
            f"The search for {listing(capped)} stopped at the cap on the number of neighbours, and a smaller lambda "
            "might be better. Control.max_terms sets the cap."
        )
    if unconverged:
        messages.append(f"For {listing(unconverged)}, some values of lambda did not converge. {CONVERGENCE_ADVICE}")
    if messages:
        warn(" ".join(messages), ConvergenceWarning)

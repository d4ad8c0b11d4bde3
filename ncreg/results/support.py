"""The numbers of a support report: how well a fit recovers a known truth, or how firm its support is."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..data.shape import coordinates
from ..design.naming import Names
from ..errors import listing, suggest
from ..inference.oracle import aliased, separating, unpenalised
from ..selection.training_data import InMemoryData
from ..solvers.problem import Diverged
from ..solvers.stages import Stages
from . import path_tables
from .selection import Selection

NEAREST_COUNT = 5  # how many of the excluded columns a report lists


class Truth(NamedTuple):
    signal: Array  # whether each column's true coefficient is nonzero
    beta: Array | None  # in the solver's coordinates; None if the user said only which columns are signals


def read_truth(selection: Selection, truth: object) -> Truth:
    """The user may give names, a mask or coefficients, the last two by position or by name."""
    names = selection.names
    has_several = bool(selection.model.shape.slope_labels)
    if has_several and isinstance(truth, pd.DataFrame | np.ndarray | list) and np.ndim(truth) == 2:
        return _truth_from_matrix(selection, truth)
    if isinstance(truth, pd.Series):
        labels_are_names = set(map(str, truth.index)) <= set(names)
        by_position = truth.index.dtype.kind in "iu" and not labels_are_names
        truth = truth.tolist() if by_position else truth.to_dict()
    if isinstance(truth, Mapping):
        return _truth_from_values(selection, _in_column_order(truth, names))
    values = [truth]
    if isinstance(truth, Iterable) and np.iterable(truth) and not isinstance(truth, str):
        values = list(truth)
    given_names = [value for value in values if isinstance(value, str)]
    if len(given_names) < len(values):
        return _truth_from_values(selection, values)
    index = Names(selection.layout.encoder).columns("truth", [name for name in given_names if name != "Intercept"])
    return Truth(signal=np.isin(np.arange(len(names)), index), beta=None)


def _truth_from_matrix(selection: Selection, truth: object) -> Truth:
    """From a frame like `params`, or a matrix in its order."""
    shape = selection.model.shape
    labels = list(shape.slope_labels)
    frame = pd.DataFrame(truth) if isinstance(truth, pd.DataFrame) else pd.DataFrame(np.asarray(truth))
    if isinstance(truth, pd.DataFrame) and set(frame.columns) == set(labels):
        frame = frame[labels]
    elif isinstance(truth, pd.DataFrame) or frame.shape[1] != len(labels):
        raise ValueError(f"truth must have a column for each {shape.heading}: {listing(labels)}.")
    beta = np.column_stack([_by_column(selection, column.astype(float)) for _, column in frame.items()])
    if shape.sums_to_zero:  # Only differences count.
        beta = beta - beta[:, :1]
    return Truth(np.asarray(beta.any(axis=1)), shape.coordinates(beta).ravel())


def _by_column(selection: Selection, values: pd.Series) -> Array:
    by_position = values.index.dtype.kind in "iu"
    return _values(selection, values.tolist() if by_position else _in_column_order(values.to_dict(), selection.names))


def _in_column_order(truth: Mapping[object, object], names: list[str]) -> list[object]:
    given = {str(name): value for name, value in truth.items() if name != "Intercept"}
    unknown = sorted(given.keys() - set(names))
    if unknown:
        raise ValueError(f"truth names {listing(unknown)}, not among the columns.{suggest(unknown[0], names)}")
    # Filling with False leaves a mask a mask, and becomes zero among numbers. An empty mapping is all zeros.
    absent = False if given else 0.0
    return [given.get(name, absent) for name in names]


def _values(selection: Selection, values: list[object]) -> Array:
    p = len(selection.names)
    if selection.layout.intercept and len(values) == p + 1:
        values = values[1:]
    beta = np.asarray(values)
    if beta.shape != (p,) or beta.dtype.kind not in "biuf" or not np.isfinite(beta).all():
        raise ValueError(f"truth must be names, or a finite coefficient for each of the {p:,} columns.")
    return beta


def _truth_from_values(selection: Selection, values: list[object]) -> Truth:
    beta = _values(selection, values)
    if beta.dtype == bool or selection.model.shape.slope_labels:  # One number cannot be several coefficients.
        return Truth(signal=beta != 0, beta=None)
    return Truth(signal=beta != 0, beta=beta.astype(float))


def trace_with_errors(selection: Selection, truth: object) -> pd.DataFrame:
    """The solver's trace, with the distance from each iterate to the true coefficients."""
    trace = path_tables.trace(selection)
    beta = read_truth(selection, truth).beta
    if beta is None:
        raise ValueError("To plot the error, truth must give coefficients, not only names.")
    trace["error"] = _distances(selection.path.stages.iterates, beta)
    return trace


def _distances(betas: sparse.csr_array, target: Array | None) -> Array:
    """The Euclidean distance from each row to the target, or NaN without one."""
    if target is None:
        return np.full(betas.shape[0], np.nan)
    index = np.union1d(betas.indices, np.flatnonzero(target)).astype(int)
    return np.asarray(np.linalg.norm(betas[:, index].toarray() - target[index], axis=1))


def oracle_fit(selection: Selection, signal: Array) -> Array | None:
    """The unpenalised fit on the true columns, if the rows are at hand and determine one."""
    rows = selection.path_set.source
    index = np.flatnonzero(signal)
    if not isinstance(rows, InMemoryData) or len(index) >= rows.count:
        return None
    width = selection.model.width
    beta = np.zeros(len(signal) * width)
    places = coordinates(index, width)
    with selection.path_set.running(), suppress(Diverged):
        loss = rows.problem(selection.model).loss
        if aliased(loss, index).any():
            return None
        beta[places], _, converged = unpenalised(loss, selection.model, index)
        if converged and not len(separating(rows.sample, loss, index, beta[places], signal[index])):
            return beta
    return None


def recovery_table(stages: Stages, truth: Truth, oracle: Array | None) -> pd.DataFrame:
    true_positives = (stages.effects != 0) @ truth.signal.astype(int)
    false_positives = stages.size - true_positives
    misses = truth.signal.sum() - true_positives
    columns = {
        "lam": stages.lam,
        "tp": true_positives,
        "fp": false_positives,
        "fn": misses,
        "exact": (false_positives == 0) & (misses == 0),
        "l2_error": _distances(stages.beta, truth.beta),
        "oracle_distance": _distances(stages.beta, oracle),
    }
    return path_tables.by_stage(columns)


def same_support(selection: Selection) -> pd.DataFrame:
    """Whether each stage selects the columns that this fit does."""
    stages = selection.path.stages
    selected = selection.selected
    in_common = (stages.effects != 0) @ selected.astype(int)
    same = (in_common == selected.sum()) & (stages.size == selected.sum())
    return path_tables.by_stage({"lam": stages.lam, "size": stages.size, "same": same})


class Geometry(NamedTuple):
    nearest: pd.Series  # the largest gradients of excluded columns, as shares of the threshold for entering
    curvature: float  # the objective's least eigenvalue on the support
    at_rest: bool  # the loss's own gradient vanishes on the support


def geometry(selection: Selection) -> Geometry:
    problem = selection.path_set.rows("A support report without a truth").problem(selection.model)
    fit = selection.fit
    theta = fit.dense("theta")
    lam = fit.lam[0]
    blocks = problem.objective.blocks
    index, objective = problem.objective.on(np.flatnonzero(blocks.norms(theta)))
    theta = theta[index]
    point = problem.evaluate(index, theta)
    gradient = problem.evaluate_batch(index, theta[None], [point]).gradient[0]
    shares = problem.objective.entry_shares(fit.dense("theta"), gradient, lam)
    could_enter = ~selection.selected & (fit.sd > 0)
    nearest = pd.Series(shares, np.array(selection.names), name="share")[could_enter].nlargest(NEAREST_COUNT)
    if not len(index):
        return Geometry(nearest, np.inf, True)
    hessian = problem.hessian(point)(index, index) + objective.hessian(theta, lam)
    moved = objective.lengths(theta) > 0
    least, most = np.linalg.eigvalsh(hessian[moved][:, moved])[[0, -1]]
    curvature = float(least) if abs(least) > 1e-12 * abs(most) else 0.0  # collinear columns, but for rounding
    return Geometry(nearest, curvature, bool(np.abs(point.gradient[moved]).max() <= 10 * problem.tolerance(lam)))


def lambda_range(lambdas: Array, holds: Array, around: float | None = None) -> tuple[float, float] | None:
    """The least and greatest λ of a run of stages that hold: the longest, or that `around` a λ which itself holds."""
    if around is not None:
        place = int((lambdas > around).sum())
        lambdas = np.insert(lambdas, place, around)
        holds = np.insert(holds, place, True)
    runs = np.flatnonzero(np.diff(holds.astype(int), prepend=0, append=0)).reshape(-1, 2).tolist()
    if around is not None:
        runs = [[first, end] for first, end in runs if first <= place < end]
    if not runs:
        return None
    first, end = max(runs, key=lambda run: run[1] - run[0])
    return float(lambdas[end - 1]), float(lambdas[first])

"""Random halves of the rows, the short paths that select columns on them, and stability selection."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..errors import ConvergenceWarning, DataError, warn
from ..families import Family
from ..losses.likelihood import DENSE_PIECE
from ..parallel import run_jobs, spans
from ..selection.criteria import size_cap
from ..selection.training_data import InMemoryData
from ..selection.tuning import Recipe
from ..solvers.path import PathFollower
from ..solvers.problem import Model
from .working_model import informative_rows, membership

COARSE_TOLERANCE = 1e-2  # An error of this share of λ seldom changes which columns are selected.
FAILURES_ALLOWED = 0.1  # A smaller share of failed halves changes the result too little to warn of.


def half_samples(rows: InMemoryData, seed: int, draw: int) -> tuple[Array, Array]:
    return rows.folds.halves(rows.family, rows.sample, np.random.default_rng([seed, draw]))


def column_worth(sample: Sample, index: Array, labels: Array | None) -> Array:
    """How many independent rows each column is worth, if the rows that share one of the `labels` may be dependent.

    To a column that is constant within those, each label is one row.
    """
    worth = np.full(len(index), float(sample.nobs))
    if labels is None:
        return worth
    members = membership(labels)
    copies = sample.frequency
    sizes = copies @ members
    for span in spans(len(index), DENSE_PIECE // sample.X.n):
        columns = sample.X.columns(index[span])
        means = (columns * copies) @ members / sizes
        within = (columns - means @ members.T) ** 2 @ copies
        overall = (columns - (means @ sizes / sample.nobs)[:, None]) ** 2 @ copies
        worth[span] = len(sizes) + sample.nobs * within / np.where(overall > 0, overall, 1)
    return worth.clip(max=sample.nobs)


def effective_rows(sample: Sample, index: Array, labels: Array | None) -> float:
    """The harmonic mean of what the rows are worth to these columns."""
    if labels is None or not len(index):
        return sample.nobs
    return float(1 / np.mean(1 / column_worth(sample, index, labels)))


def capacity(sample: Sample, family: Family, worth: float) -> int:
    """How many columns a sample that is worth so many rows can test. Where events are rare, they count instead."""
    return max(int(min(size_cap(min(informative_rows(sample, family), worth), None), worth / 3)), 1)


def coarse(model: Model, eta: float) -> Model:
    """Only the support of these paths is used, so they can take longer steps and keep fewer digits."""
    control = model.control
    control = replace(control, eta=min(control.eta, eta), tol=max(control.tol, COARSE_TOLERANCE), trace=False)
    return replace(model, control=control)


def strengths(follower: PathFollower, stage: int = -1) -> Array:
    """The norm of each penalised block at a stage, and zero for the others."""
    model = follower.problem.model
    theta = follower.problem.dense(follower.stages[stage])
    return np.asarray(model.theta_blocks.norms(theta) * (model.factor > 0))


def leaders(follower: PathFollower, cost: Array, budget: float) -> Array:
    """Mark the unpenalised blocks, and those of the last stage until their cost reaches the budget.

    Many can enter in one step. Those that the stage before held go first, and then the largest.
    """
    model = follower.problem.model
    now = strengths(follower)
    before = strengths(follower, max(len(follower.stages) - 2, 0))
    selected = np.flatnonzero(now)
    is_new = before[selected] == 0
    ranked = selected[np.lexsort((-now[selected], is_new))]
    spent_before = np.cumsum(cost[ranked]) - cost[ranked]
    chosen = model.factor == 0
    chosen[ranked[spent_before < budget]] = True
    return np.asarray(chosen)


def note_failures(reasons: list[str], total: int, what: str, consequence: str) -> None:
    """Warn if many halves could not be fitted, giving the commonest reason. If none could, that is an error."""
    if len(reasons) <= FAILURES_ALLOWED * total:
        return
    reason = max(reasons, key=reasons.count).rstrip(".")
    reason = reason.removeprefix("in half of the rows, ")
    reason = f"in half of the rows, {reason[0].lower()}{reason[1:]}"
    if len(reasons) == total:
        raise DataError(f"None of the {total} {what} could be fitted: {reason}.")
    warn(f"{len(reasons)} of {total} {what} could not be fitted, and {consequence}: {reason}.", ConvergenceWarning)


def stable_frequencies(rows: InMemoryData, model: Model, pairs: int, size: int, seed: int) -> Array:
    """For each block, the share of half-samples whose path has it among its first `size` penalised blocks.

    This is stability selection on complementary halves (Meinshausen and Bühlmann 2010; Shah and Samworth 2013).
    """
    return shares_of_halves(functools.partial(_first_blocks, coarse(model, 0.9), size), rows, pairs, seed)


def _first_blocks(model: Model, size: int, half: InMemoryData) -> Array:
    recipe = Recipe([model], stop=lambda follower: bool(np.count_nonzero(strengths(follower)) >= size))
    return leaders(recipe.follow(half), np.ones(len(model.factor)), size)


def shares_of_halves(select: Callable[[InMemoryData], Array], rows: InMemoryData, pairs: int, seed: int) -> Array:
    """The mean, over complementary halves of the rows, of the mask that `select` gives."""
    in_pair = functools.partial(_select_in_pair, select, seed)
    chosen = [half for pair in run_jobs(in_pair, rows, range(pairs), "stability") for half in pair]
    note_failures([half for half in chosen if isinstance(half, str)], len(chosen), "half-samples", "select nothing")
    return np.asarray(sum(half for half in chosen if not isinstance(half, str))) / len(chosen)


def falsely_stable(frequency: Array, size: int, candidates: int) -> Array:
    """A bound on the expected noise blocks among those this frequent. There is none at or below one half."""
    return size**2 / candidates / np.where(frequency > 0.5, 2 * frequency - 1, np.nan)


def _select_in_pair(
    select: Callable[[InMemoryData], Array], seed: int, rows: InMemoryData, pair: int
) -> list[Array | str]:
    """What each half selects, or the reason why it failed."""
    chosen: list[Array | str] = []
    for half in half_samples(rows, seed, pair):
        try:
            chosen.append(select(rows.subset(half)))
        except DataError as error:
            chosen.append(str(error))
    return chosen

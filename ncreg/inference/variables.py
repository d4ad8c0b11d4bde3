"""Tests and stability of whole variables, in a fit whose curves and pairs were chosen from the data.

A variable is tested as the whole linear spline on its knots, which the response plays no part in choosing. Pairs
cannot be fixed in advance like that, so they are searched for again in each half of the rows that selects.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..parallel import run_jobs
from ..selection.hinges import with_products
from ..selection.pairs import Products, Search, best_products, united, with_pairs
from ..selection.training_data import InMemoryData
from ..selection.tuning import Recipe
from ..solvers.curves import NONE
from ..solvers.objective import Blocks
from ..solvers.path import PathFollower
from ..solvers.problem import Model
from .halves import coarse, effective_rows, half_samples, shares_of_halves
from .oracle import aliased
from .splitting import FAILURES, Screen, screen
from .working_model import informative_rows

ROWS_PER_COLUMN = 4
MOST_UNSCREENED = 400  # More columns than this would be slow to test in every split.


class Testable(NamedTuple):
    """A design whose columns do not depend on the rows that test them."""

    rows: InMemoryData
    model: Model
    variables: Array  # the one or two that each column is made from
    screen: Screen


def additive(rows: InMemoryData, model: Model) -> tuple[InMemoryData, Model]:
    """Without the columns of pairs."""
    assert model.curves
    model = model.with_curves(model.curves.without_pairs())
    return rows.on_sample(rows.sample.on_columns(np.arange(len(model.factor)))), model


def splines(rows: InMemoryData, model: Model, written: int, bends: Array) -> Testable:
    """The first columns, which are those as written, and one of the `bends` for each knot. A spline is one block."""
    assert model.curves
    columns = np.append(np.arange(written), bends)
    variables = model.curves.variables[columns]
    variable = variables[:, 0]
    first = np.unique(variable, return_index=True)[1][variable]  # of the columns of each column's variable
    is_in_spline = np.isin(variable, variable[written:])
    blocks = Blocks.from_labels(np.where(is_in_spline, first, columns))
    factor = model.factor[columns][blocks.order[blocks.start[:-1]]]
    plain = replace(model, blocks=blocks, factor=factor, curves=None).for_testing()
    rows = rows.on_sample(rows.sample.on_columns(columns))
    return Testable(rows, plain, variables, functools.partial(_screen, plain))


def suitable_method(rows: InMemoryData, model: Model) -> str:
    """What "auto" means for whole splines."""
    return "full" if _can_test_all(rows, model, share=1.0) else "split"


def _can_test_all(rows: InMemoryData, model: Model, share: float) -> bool:
    """Whether this share of the rows is enough to fit every column without a penalty."""
    columns = np.flatnonzero(~model.left_out)
    sample = rows.sample
    worth = min(informative_rows(sample, model.family), effective_rows(sample, columns, sample.cluster))
    return bool(share * worth >= ROWS_PER_COLUMN * len(columns) and len(columns) <= MOST_UNSCREENED)


def _screen(model: Model, rows: InMemoryData, half: Array, number: int) -> Array:
    """All the splines, if half of the rows can afford them. A screen may prefer a straight proxy to a real curve."""
    if _can_test_all(rows, model, share=0.5):
        return np.flatnonzero(~model.left_out)
    return screen(model, rows, half, number)


def with_pairs_of_halves(fixed: Testable, rows: InMemoryData, search: Search, splits: int, seed: int) -> Testable:
    """Add the products that stand out in the selecting half of any split. `rows` are those of `search`."""
    assert search.model.curves
    by_split = run_jobs(functools.partial(_clear_products, search, seed), rows, range(splits), "search for pairs")
    left, right, found = united(search, by_split)
    # The hinges refer to columns as written, which come first in both designs.
    sample, _ = with_products(fixed.rows.sample, [left, right], fixed.model.control.max_memory)
    pairs = search.model.curves.variables[np.column_stack([left.column, right.column]), 0]
    variables = np.vstack([fixed.variables, pairs])
    factor = np.append(fixed.model.blocks.spread(fixed.model.factor), np.ones(len(pairs)))
    model = replace(fixed.model, blocks=Blocks.singles(len(factor)), factor=factor)
    return Testable(rows.on_sample(sample), model, variables, functools.partial(_with_own, fixed, variables, found))


def _clear_products(search: Search, seed: int, rows: InMemoryData, number: int) -> Products:
    try:
        return best_products(search, rows.subset(half_samples(rows, seed, number)[0]), None, only_clear=True)
    except FAILURES:  # The split itself will fail, and say why.
        return set()


def _with_own(fixed: Testable, variables: Array, found: Array, rows: InMemoryData, half: Array, number: int) -> Array:
    """A pair is tested beside the whole splines of its variables, or it would take the credit for their curves."""
    products = len(fixed.variables) + np.flatnonzero(found[number])
    own_splines = np.flatnonzero(np.isin(fixed.variables[:, 0], variables[products]))
    own_splines = own_splines[~fixed.model.left_out[own_splines]]
    index = np.concatenate([np.union1d(fixed.screen(fixed.rows, half, number), own_splines), products])
    repeats = aliased(rows.family.loss(rows.subset(half, index).sample), np.arange(len(index)))
    return np.asarray(index[~repeats | (variables[index, 1] == NONE)])


def stable_variables(
    rows: InMemoryData, model: Model, search: Search | None, pairs: int, size: int, seed: int
) -> Array:
    """For each variable, the share of half-samples whose path uses it among its first `size` penalised variables."""
    return shares_of_halves(functools.partial(_first_variables, model, search, size), rows, pairs, seed)


def _first_variables(model: Model, search: Search | None, size: int, half: InMemoryData) -> Array:
    if search:
        found = with_pairs(half, search, in_folds=False)
        half = half.on_sample(found.sample)
        model = found.model
    assert model.curves
    recipe = Recipe([coarse(model, 0.9)], stop=lambda follower: bool(np.count_nonzero(_sizes(follower, -1)) >= size))
    follower = recipe.follow(half)
    # Many can enter in one step. Those that the stage before held go first, and then the largest.
    now = _sizes(follower, -1)
    before = _sizes(follower, max(len(follower.stages) - 2, 0))
    used = np.flatnonzero(now)
    chosen = model.curves.factor[:-1] == 0
    chosen[used[np.lexsort((-now[used], before[used] == 0))][:size]] = True
    return np.asarray(chosen)


def _sizes(follower: PathFollower, stage: int) -> Array:
    """Of the penalised variables, with zeros for the others."""
    model = follower.problem.model
    assert model.curves
    by_column = model.theta_blocks.norms(follower.problem.dense(follower.stages[stage]))
    sizes = np.zeros(len(model.curves.factor))
    np.add.at(sizes, model.curves.variables, by_column[:, None])
    return np.asarray(sizes * (model.curves.factor > 0))[:-1]

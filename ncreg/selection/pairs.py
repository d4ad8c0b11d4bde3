"""The search for pairs: which products of two variables the residuals of an additive fit ask for."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..errors import DataError
from ..parallel import run_jobs, spans
from ..penalties import Lasso
from ..solvers.path import PathFollower, start
from ..solvers.problem import Model, Problem
from .criteria import size_cap
from .hinges import BLOCK_ENTRIES, FEWEST_ROWS, Hinges, observations, sides, with_products
from .stopping import CLEAR, Short
from .training_data import InMemoryData

LEADERS = 20  # Among this many of the strongest variables, a pair needs no more than to rank well.
POOL = 100  # Among this many columns, it must also stand out from chance. No other product is looked at.
MOST_LEVELS = 20  # Of a factor, only the commonest levels are paired.
ROWS_PER_PRODUCT = 8
FEWEST_PRODUCTS = 20  # that are handed to the path
MOST_PRODUCTS = 150
CLEAR_SHARE = 5  # Products that are to be fitted without a penalty are fewer by this factor.
MOST_PILOT_COLUMNS = 200
PILOT_STEP = 0.7  # The pilot only ranks, so its path is coarse.
PILOT_TOLERANCE = 1e-2

Products = set[tuple[int, int]]  # each as two positions among the hinges of a search


class Search(NamedTuple):
    """Everything but the rows that a search needs."""

    model: Model  # with curves, and no pairs yet
    hinges: Hinges  # that may be multiplied
    excluded: set[tuple[int, int]]  # the pairs of variables that the formula has already

    @classmethod
    def of(cls, sample: Sample, model: Model, excluded: set[tuple[int, int]]) -> "Search":
        assert model.curves
        columns = model.curves.paired
        variable = model.curves.variables[columns, 0]
        rows_in_level = sample.X.moments(observations(sample))[0][columns] + sample.X.shift[columns] * sample.count
        order = np.lexsort((-rows_in_level.round(), variable))
        place_in_variable = np.arange(len(order)) - variable[order].searchsorted(variable[order])
        columns = np.sort(columns[order[place_in_variable < MOST_LEVELS]])
        return cls(model, sides(sample, columns), excluded)


class Pairs(NamedTuple):
    sample: Sample  # with a column for each product
    model: Model
    left: Hinges
    right: Hinges


def with_pairs(rows: InMemoryData, search: Search, in_folds: bool) -> Pairs:
    """Search on all rows, and if asked, without each fold. Each fit may use only the products that it found."""
    parts = [None, *range(rows.folds.count)] if in_folds else [None]
    by_part = run_jobs(functools.partial(best_products, search), rows, parts, "search for pairs")
    left, right, found = united(search, by_part)
    sample, surcharge = with_products(rows.sample, [left, right], search.model.control.max_memory)
    assert search.model.curves
    curves = search.model.curves.with_columns(left.column, right.column, surcharge, found)
    return Pairs(sample, search.model.with_curves(curves), left, right)


def united(search: Search, by_part: list[Products]) -> tuple[Hinges, Hinges, Array]:
    """The two sides of all products, pair after pair, and a row for each part that marks its own."""
    assert search.model.curves
    variable = search.model.curves.variables[search.hinges.column, 0]
    products = sorted(set().union(*by_part), key=lambda pair: (variable[pair[0]], variable[pair[1]], pair))
    left, right = np.array(products, np.int64).reshape(-1, 2).T
    found = np.array([[pair in own for pair in products] for own in by_part], bool)
    return search.hinges.at(left), search.hinges.at(right), found


def best_products(search: Search, rows: InMemoryData, fold: int | None, only_clear: bool = False) -> Products:
    """On the rows outside a fold. With `only_clear`, they are a few that stand out from chance."""
    sample = rows.sample
    if fold is not None:
        division = rows.divide()
        sample = division.sample.only(division.training(fold))
    model = search.model
    assert model.curves
    control = replace(model.control, eta=PILOT_STEP, tol=PILOT_TOLERANCE, trace=False, max_terms=None)
    problem = rows.problem(replace(model, penalty=Lasso(), control=control), fold)
    try:
        index, theta = _pilot(problem)
    except DataError:  # The path itself will say what is wrong.
        return set()
    residuals = model.family.loss(sample).evaluate(index, problem.beta(index, theta)).residual
    assert residuals is not None
    residuals = residuals.reshape(model.width, -1)

    variable = model.curves.variables[:, 0]
    strength = np.bincount(variable[index // model.width], theta**2, len(model.curves.factor))
    pool, is_leader = _pool(search.hinges, variable, strength, sample, residuals)
    is_leader &= not only_clear
    is_one_sided = search.hinges.is_one_sided[pool]
    kinds = [
        _candidates(search, pool[kind], is_leader[kind], sample, residuals) for kind in (is_one_sided, ~is_one_sided)
    ]
    left, right, score = map(np.concatenate, zip(*kinds, strict=True))
    most = int(np.clip(sample.count / ROWS_PER_PRODUCT, FEWEST_PRODUCTS, MOST_PRODUCTS))
    most = most // CLEAR_SHARE if only_clear else most
    best = np.argsort(-score.astype(np.float32), kind="stable")[:most]  # Rounding should not break ties.
    return set(zip(left[best].tolist(), right[best].tolist(), strict=True))


def _pilot(problem: Problem) -> tuple[Array, Array]:
    """The nonzero coordinates of the additive lasso that AIC chooses, and their values."""
    short = Short("aic", most=min(size_cap(problem.count, None), MOST_PILOT_COLUMNS))
    follower = PathFollower(problem, start)
    follower.advance(lambda path: short(path) or CLEAR.is_past(path, short.best(path)))
    if not follower.stages:
        raise DataError("Nothing can be fitted.")
    stage = follower.stages[short.best(follower)]
    return stage.index[stage.theta != 0], stage.theta[stage.theta != 0]


def _pool(hinges: Hinges, variable: Array, strength: Array, sample: Sample, residuals: Array) -> tuple[Array, Array]:
    """The hinges of the most promising columns, and a mask of those that belong to the leading variables.

    The strongest variables come first. A variable that acts only in a pair is absent from the additive fit, but the
    residuals are large where it is far from its mean, so that ranks the rest.
    """
    columns = np.unique(hinges.column)
    spread = _spread_of_residuals(sample, residuals)[columns]
    columns = columns[np.lexsort((-spread.astype(np.float32), -strength[variable[columns]].astype(np.float32)))][:POOL]
    leaders = list(dict.fromkeys(variable[columns].tolist()))[:LEADERS]
    pool = np.flatnonzero(np.isin(hinges.column, columns))
    return pool, np.isin(variable[hinges.column[pool]], leaders)


def _spread_of_residuals(sample: Sample, residuals: Array) -> Array:
    """Each column's variance with the rows weighted by their squared residuals, over its plain variance."""
    variances = []
    for weights in (_squares(sample, residuals), sample.weights):
        mean, mean_square = sample.X.moments(weights / (weights.sum() or 1))
        variances.append(mean_square - mean**2)
    return np.asarray(variances[0] / np.where(variances[1] > 0, variances[1], np.inf))


def _squares(sample: Sample, residuals: Array) -> Array:
    """Each row's part in the variance of a gradient. The residuals are weighted, and a row may stand for many."""
    return np.asarray((residuals**2).sum(axis=0) / sample.frequency)


def _candidates(
    search: Search, pool: Array, is_leader: Array, sample: Sample, residuals: Array
) -> tuple[Array, Array, Array]:
    """The products of these hinges that qualify, and the gradient of the loss along each once it is standardised."""
    assert search.model.curves
    hinges = search.hinges.at(pool)
    mean, mean_square, count, noise, gradient = _sums_of_products(hinges, sample, residuals)
    variance = mean_square - mean**2
    variable = search.model.curves.variables[hinges.column, 0]
    qualifies = (variable[:, None] < variable) & (count >= FEWEST_ROWS) & (variance > 1e-10 * mean_square)
    for first, second in search.excluded:
        qualifies[np.ix_(variable == first, variable == second)] = False
    stands_out = gradient**2 > 2 * np.log(max(qualifies.sum(), 1)) * noise
    left, right = np.nonzero(qualifies & (np.outer(is_leader, is_leader) | stands_out))
    return pool[left], pool[right], gradient[left, right] / np.sqrt(variance[left, right])


def _sums_of_products(hinges: Hinges, sample: Sample, residuals: Array) -> tuple[Array, ...]:
    """For each two hinges, what is needed of their product, which is itself never formed.

    That is its mean and mean square, the observations in which it is not zero, the variance of its gradient, and the
    size of that gradient.
    """
    size = len(hinges.column)
    weights = sample.weights / sample.weights.sum()
    squares = _squares(sample, residuals)
    counts = observations(sample)
    mean, mean_square, count, noise = np.zeros((4, size, size))
    gradients = np.zeros((len(residuals), size, size))
    used = np.flatnonzero(weights)
    columns, place = np.unique(hinges.column, return_inverse=True)
    for span in spans(len(used), BLOCK_ENTRIES // (size + 1)):
        rows = used[span]
        values = hinges._replace(column=place).values(sample.X.take(rows, columns))
        values /= (hinges.high - hinges.low)[:, None]  # A fourth power in the data's units could overflow.
        squared = values**2
        is_nonzero = (values != 0) * 1.0
        mean += (values * weights[rows]) @ values.T
        mean_square += (squared * weights[rows]) @ squared.T
        count += (is_nonzero * counts[rows]) @ is_nonzero.T
        noise += (squared * squares[rows]) @ squared.T
        for gradient, residual in zip(gradients, residuals, strict=True):
            gradient += (values * residual[rows]) @ values.T
    return mean, mean_square, count, noise, np.linalg.norm(gradients, axis=0)

"""P-values and intervals by repeated sample splitting (Meinshausen, Meier and Bühlmann 2009)."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ..compiled import Array
from ..control import require_memory
from ..errors import DataError
from ..parallel import run_jobs, spans
from ..penalties import Lasso
from ..selection.stopping import Short, has_all_columns
from ..selection.training_data import InMemoryData
from ..selection.tuning import Recipe
from ..solvers.problem import Diverged, Model, Problem
from .double_selection import retested, with_predictors
from .full import bytes_to_test, fit_unpenalised, unpenalised_tests
from .halves import capacity, coarse, effective_rows, half_samples, leaders, note_failures
from .multiplicity import step_up
from .oracle import without_redundant
from .wald import Hypotheses, Obstacle, Obstacles, Tests

# The paper's γ_min: a column must be significant in at least this share of splits. At the usual 0.05,
# the few splits whose screen misses a real column are enough to make its neighbour significant.
LEAST_SHARE = 0.25
FAILURES = (DataError, Diverged, np.linalg.LinAlgError)  # of a fit on half of the rows
TWIN = 0.95  # the correlation beyond which even the lasso may keep only the wrong one of two

Screen = Callable[[InMemoryData, Array, int], Array]  # the columns to test, from a split's first half and its number


def split_tests(
    rows: InMemoryData,
    model: Model,
    hypotheses: Hypotheses,
    splits: int,
    adjust: str,
    alpha: float,
    seed: int,
    own_screen: Screen | None = None,
) -> Tests:
    run_split = functools.partial(_run_split, model, hypotheses, own_screen or functools.partial(screen, model), seed)
    results = run_jobs(run_split, rows, range(splits), "sample splits")
    note_failures([result for result in results if isinstance(result, str)], splits, "splits", "find nothing")
    finished = [result for result in results if not isinstance(result, str)]
    every_test = pd.concat([tests.table.assign(tested=len(tests.table)) for tests in finished])

    count = len(hypotheses.is_joint)
    table = _adjusted(every_test, hypotheses.is_joint, splits, adjust, alpha)
    share_tested = np.bincount(every_test.index, minlength=count) / splits
    obstacles = _lasting_obstacles(finished, hypotheses, share_tested, splits)
    table["selected"] = share_tested
    table["df"] = every_test["df"].groupby(level=0).median().reindex(range(count)).mask(hypotheses.is_joint)
    has_test = np.isin(np.arange(count), hypotheses.of_column[hypotheses.columns])
    has_test[hypotheses.of_column[list(obstacles)]] = False
    table.loc[~has_test, table.columns.drop("selected")] = np.nan
    return Tests(table, obstacles)


def _adjusted(every_test: pd.DataFrame, is_joint: Array, splits: int, adjust: str, alpha: float) -> pd.DataFrame:
    """The paper's rules for the familywise error and, in its section 3.3, for the false discovery rate."""
    if adjust == "none":
        table = _combined(every_test.assign(tested=1), is_joint, splits, alpha)
    else:
        table = _combined(every_test, is_joint, splits, alpha)
    if adjust == "fdr":
        p_value, discoveries = step_up(table["p_value"].to_numpy(), alpha)
        table = _combined(every_test, is_joint, splits, alpha * discoveries)
        # No result is to be stronger than it is without any adjustment.
        single = _adjusted(every_test, is_joint, splits, "none", alpha)
        table["lower"] = np.minimum(table["lower"], single["lower"])
        table["upper"] = np.maximum(table["upper"], single["upper"])
        table["p_value"] = np.maximum(p_value, single["p_value"])
    return table.assign(p_value=table["p_value"].clip(upper=1))


def _combined(every_test: pd.DataFrame, is_joint: Array, splits: int, alpha: float) -> pd.DataFrame:
    """A row for each hypothesis. One that no split tested has no estimate, and an unbounded interval and p-value."""
    found = np.where(is_joint[:, None], [np.nan, np.nan, np.nan, np.inf], [np.nan, -np.inf, np.inf, np.inf])
    for k, own in every_test.groupby(level=0):
        estimate, _, scale, df, p_value, tested = own.to_numpy().T
        if is_joint[k]:
            found[k, -1] = combined_p_value(p_value, tested, splits)
        else:
            found[k] = np.median(estimate), *aggregate(estimate, scale, df, tested, splits, alpha)
    return pd.DataFrame(found, columns=["estimate", "lower", "upper", "p_value"])


def _lasting_obstacles(finished: list[Tests], hypotheses: Hypotheses, share_tested: Array, splits: int) -> Obstacles:
    """The columns that enough splits selected, but that too few of those could test; each with its commonest reason."""
    met: dict[int, Counter[Obstacle]] = defaultdict(Counter)
    for tests in finished:
        for column, obstacle in tests.obstacles.items():
            # The screen saw this column vary, so all of its variation was in the other half.
            met[column][Obstacle.ONE_UNIT if obstacle is Obstacle.CONSTANT else obstacle] += 1
    lasting = {}
    for column, reasons in met.items():
        share = share_tested[hypotheses.of_column[column]].min()
        if share < LEAST_SHARE <= share + reasons.total() / splits:
            lasting[column] = reasons.most_common(1)[0][0]
    return lasting


def aggregate(
    estimate: Array, se: Array, df: Array, tested: Array, splits: int, alpha: float
) -> tuple[float, float, float]:
    """One column's interval and p-value, from the splits that tested it. Each of those made `tested` tests.

    A value is rejected if, for some k, k splits reject it on the same side, each at level
    alpha·k / (splits · tested · (1 - log γ_min)). Where splits disagree, that rule can reject every value. So more
    than half of the splits must also reject it on that side at level alpha, which never rejects their median.
    The p-value, and `alpha`, are expected numbers of false rejections, and so may exceed one.
    """
    ranks, price = _prices(tested, splits)
    if not len(ranks):
        return -np.inf, np.inf, np.inf
    adjusted_reach = -stdtrit(df, np.minimum(alpha / price, 1) / 2) * se
    plain_reach = -stdtrit(df, min(alpha, 1) / 2) * se

    def upper_end(centers: Array) -> float:
        return max(_best_quantile(centers + adjusted_reach, ranks), _majority(centers + plain_reach))

    def p_value(sign: int) -> float:
        plain = 2 * stdtr(df, sign * estimate / se)
        return max(_best_quantile(price * plain, ranks), _majority(plain))

    return -upper_end(-estimate), upper_end(estimate), min(p_value(1), p_value(-1))


def combined_p_value(p_values: Array, tested: Array, splits: int) -> float:
    """The quantile rule for a test that has no sign."""
    ranks, price = _prices(tested, splits)
    if not len(ranks):
        return np.inf
    return _best_quantile(price * p_values, ranks)


def _prices(tested: Array, splits: int) -> tuple[Array, Array]:
    """The numbers of splits that may agree, and for each of those the factor on each split's p-value."""
    ranks = np.arange(int(np.ceil(LEAST_SHARE * splits)), len(tested) + 1)
    return ranks, (1 - np.log(LEAST_SHARE)) * splits / ranks[:, None] * tested


def _best_quantile(values: Array, ranks: Array) -> float:
    """The least, over the rows, of the value that has that row's rank in it."""
    ordered = np.sort(values, axis=1)
    return float(ordered[np.arange(len(ranks)), ranks - 1].min())


def _majority(values: Array) -> float:
    """The least number that more than half of the values do not exceed."""
    return float(np.sort(values)[len(values) // 2])


def _run_split(
    model: Model, hypotheses: Hypotheses, screen: Screen, seed: int, rows: InMemoryData, number: int
) -> Tests | str:
    """The tests of one split, or the reason why it failed."""
    first, second = half_samples(rows, seed, number)
    try:
        index = without_redundant(screen(rows, first, number), hypotheses.bases)
    except FAILURES as error:
        return _reason(error, model)
    half = rows.sample.take(np.flatnonzero(second), second[second > 0], index[:0])
    advice = "Raise it with control=Control(max_memory=...)."
    require_memory(bytes_to_test(half, len(index)), model.control.max_memory, "infer('split')", advice)
    try:
        tests = _test_half(rows, second, model, hypotheses, index)
        if not hypotheses.targets:
            return tests
        # The controls of a target come from the half that tests it, since that is where they could bias it.
        sample = rows.subset(second).sample
        working = fit_unpenalised(sample, model.family.loss(sample), model, index).model

        def test_of_target(target: Array) -> Tests:
            columns = with_predictors(working, model.family, target, np.union1d(index, target), hypotheses.columns)
            return _test_half(rows, second, model, hypotheses, columns)

        return retested(tests, hypotheses, test_of_target)
    except FAILURES as error:
        return _reason(error, model)


def _reason(error: Exception, model: Model) -> str:
    return str(error) if isinstance(error, DataError) else model.family.divergence


def _test_half(rows: InMemoryData, half: Array, model: Model, hypotheses: Hypotheses, index: Array) -> Tests:
    sample = rows.subset(half, index).sample
    hypotheses = hypotheses._replace(of_column=hypotheses.of_column[index])
    places = np.arange(len(index))
    # Fold labels may be subjects, or may be arbitrary. The tests allow for whichever is the worse.
    labels = _labels(rows, half) if sample.cluster is None else None
    most_df = np.inf if labels is None else effective_rows(sample, places, labels) - len(index) - sample.intercept
    if most_df < 1:
        raise DataError("there are too few fold labels to test the columns")
    table, obstacles = unpenalised_tests(sample, model, hypotheses, places, labels)
    table["df"] = np.minimum(table["df"], most_df)
    return Tests(table, {int(index[place]): obstacle for place, obstacle in obstacles.items()})


def _labels(rows: InMemoryData, half: Array) -> Array | None:
    """The clusters of a half's rows, or else the user's fold labels."""
    labels = rows.folds.labels if rows.sample.cluster is None else rows.sample.cluster
    return None if labels is None else labels[half > 0]


def screen(model: Model, rows: InMemoryData, half: Array, number: int) -> Array:
    """The columns that one half hands to the other to test, in whole blocks, with the unpenalised ones.

    A test is valid only if no real column is left out, since its correlates would take the credit. So the screen is
    generous. It uses the lasso whatever the fit's penalty: a nonconvex penalty keeps one of several correlated columns,
    and on half of the rows that is often the wrong one.
    """
    lasso = replace(model, penalty=Lasso(), method="path", control=replace(model.control, max_terms=None))
    part = rows.subset(half)
    short = Short("bic", most=capacity(part.sample, model.family, half.sum()))
    follower = Recipe([coarse(lasso, 0.8)], stop=lambda path: has_all_columns(path) or short(path)).follow(part)
    problem = follower.problem
    held = np.flatnonzero(model.blocks.spread(leaders(follower, problem.rank, short.most)) & problem.live)
    testable = capacity(part.sample, model.family, effective_rows(part.sample, held, _labels(rows, half)))
    chosen = leaders(follower, problem.rank, min(short.room(follower), testable))
    twins = _twins(problem, np.flatnonzero(model.blocks.spread(chosen) & problem.live))
    return np.flatnonzero(model.blocks.spread(chosen | (model.blocks.sums(twins) > 0)))


def _twins(problem: Problem, index: Array) -> Array:
    """Marks, for each of these columns, the one most correlated with it, if the two are nearly alike."""
    everything = np.arange(len(problem.sd))
    sd = np.where(problem.live, problem.sd, np.inf)
    marks = np.zeros(len(sd))
    for part in spans(len(index), (1 << 22) // len(sd)) if len(index) else ():
        correlation = np.abs(problem.loss.covariance(index[part], everything)) / np.outer(sd[index[part]], sd)
        correlation[np.arange(len(correlation)), index[part]] = 0
        marks[correlation.argmax(axis=1)[correlation.max(axis=1) > TWIN]] = 1
    return marks

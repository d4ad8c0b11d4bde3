"""Double selection (Belloni, Chernozhukov and Hansen 2014; for GLMs, Belloni, Chernozhukov and Wei 2016).

A *target* is a term that is in the model whatever the data say, such as an unpenalised treatment. It takes over the
effect of the controls that predict it, so selection for the response drops just the controls that would bias it. Its
test is therefore made in a fit that also has the controls that predict the target.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..compiled import Array
from ..errors import DataError
from ..families import Family
from ..losses.base import without_rounding
from ..parallel import checkpoint
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .full import UnpenalisedFit, unpenalised_tests
from .halves import capacity, column_worth
from .nodewise import EXPLAINED
from .pilot import pilot_fit
from .wald import Hypotheses, Obstacle, Tests
from .working_model import WorkingModel, centered_squares, centered_within

# Chance alone is expected to add this many controls. The choice looks at the design, so one too many only costs some
# precision, where one too few biases the estimate.
CHANCE_CONTROLS = 3


def double_selection(
    rows: InMemoryData, model: Model, hypotheses: Hypotheses, pilot: UnpenalisedFit, target: Array
) -> Array:
    """The columns to fit in order to test the `target`: those of the `pilot`, and the controls that it may have hidden.

    Those are the controls that predict the response in a model without the target, and those that predict the target.
    """
    columns = np.union1d(pilot.columns, target)
    if len(columns) == len(hypotheses.columns):
        return columns
    is_target = model.blocks.sums(np.isin(np.arange(rows.sample.X.p), target) * 1.0) > 0
    without_target = replace(model, factor=np.where(is_target, np.inf, model.factor))
    reduced_form = pilot_fit(rows, without_target, hypotheses.bases)
    columns = np.union1d(columns, reduced_form.columns)
    return with_predictors(pilot.model, model.family, target, columns, hypotheses.columns)


def with_double_selection(
    tests: Tests, rows: InMemoryData, model: Model, hypotheses: Hypotheses, pilot: UnpenalisedFit
) -> Tests:
    def test_of_target(target: Array) -> Tests:
        columns = double_selection(rows, model, hypotheses, pilot, target)
        return unpenalised_tests(rows.sample, model, hypotheses, columns)

    return retested(tests, hypotheses, test_of_target)


def retested(tests: Tests, hypotheses: Hypotheses, test_of_target: Callable[[Array], Tests]) -> Tests:
    """The `tests`, with those of each target made again."""
    table = tests.table
    obstacles = tests.obstacles
    for target in hypotheses.targets:
        try:
            again = test_of_target(target)
        except DataError:  # The controls that were added separate the outcomes.
            again = Tests(table[:0], dict.fromkeys(target.tolist(), Obstacle.INFINITE))
        own = hypotheses.of_column[target].ravel()
        table = pd.concat([table[~table.index.isin(own)], again.table[again.table.index.isin(own)]])
        obstacles = {column: reason for column, reason in obstacles.items() if column not in target}
        obstacles |= {column: reason for column, reason in again.obstacles.items() if column in target}
    return Tests(table, obstacles)


def with_predictors(working: WorkingModel, family: Family, target: Array, columns: Array, controls: Array) -> Array:
    """The `columns`, and those of the `controls` that predict the `target` beside them.

    Controls are added one at a time, each the one with the largest partial correlation with the target's columns, for
    as long as that is more than chance would give. It does not depend on how a factor or a spline is coded.
    """
    sample = working.sample
    worth = column_worth(sample, target, sample.cluster).min()
    controls = np.setdiff1d(controls, columns)
    if not len(controls):
        return columns
    chance = min(CHANCE_CONTROLS / len(controls), 1)
    remainder = _Remainder(working, target)
    for column in np.setdiff1d(columns, target).tolist():
        remainder.regress_out(column)
    for _ in range(min(capacity(sample, family, worth), (sample.nobs - len(columns)) // 3)):
        shares, rank = remainder.shares_of_target(controls)
        if not rank or worth * shares.max() <= max(chdtri(rank, chance), EXPLAINED):
            break
        best = int(controls[shares.argmax()])
        remainder.regress_out(best)
        columns = np.union1d(columns, best)
    return columns


class _Remainder:
    """The covariances of a design, weighted by a fit's information, as columns are regressed out of it.

    This is a pivoted Cholesky factorisation. It reads the design by products, so a sparse one stays sparse.
    """

    def __init__(self, working: WorkingModel, target: Array) -> None:
        self.X = working.sample.X
        self.weights = np.sum([margin.row_information for margin in working.margins()], axis=0)
        self.strata = working.strata
        self.target = target
        squares = centered_squares(self.X, self.strata, self.weights)
        self.left = without_rounding(squares, self.X.moments(self.weights)[1], np.zeros(self.X.p))
        self.variance = np.where(self.left > 0, self.left, np.inf)  # No share of a constant column is ever left.
        self.factor = np.zeros((0, self.X.p))
        self.with_target = self._covariances(target)

    def _covariances(self, index: Array) -> Array:
        centered = centered_within(self.strata, self.X.columns(index), self.weights)
        return np.asarray(self.X.inner(centered * self.weights) - self.factor[:, index].T @ self.factor)

    def regress_out(self, column: int) -> None:
        checkpoint()
        if self.left[column] > EXPLAINED * self.variance[column]:
            row = self._covariances(np.array([column])) / np.sqrt(self.left[column])
            self.factor = np.vstack([self.factor, row])
            self.left -= row[0] ** 2
            self.with_target -= row[:, self.target].T @ row

    def shares_of_target(self, controls: Array) -> tuple[Array, int]:
        """Each control's squared partial correlation with the target, and the rank that the target has left."""
        sd = np.sqrt(self.variance[self.target])
        variances, axes = np.linalg.eigh(self.with_target[:, self.target] / np.outer(sd, sd))
        varies = variances > EXPLAINED
        loadings = (axes[:, varies] / np.sqrt(variances[varies])).T / sd @ self.with_target[:, controls]
        left = np.where(self.left > EXPLAINED * self.variance, self.left, np.inf)
        return (loadings**2).sum(axis=0) / left[controls], int(varies.sum())

"""The penalty of a model with curves and pairs, whose concave part acts on each variable as a whole."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .. import penalties
from ..compiled import Array, brief
from .objective import Objective
from .quadratic import CONCAVITY, CONSTANT, KNOT, LINEAR, PenaltyArrays

NONE = -1  # stands for the second variable of a column that has only one
NO_FOLDS = np.zeros((0, 0))
# Part of each variable's penalty stays a lasso, which keeps every estimate finite. That part grows with the columns for
# each row, since unshrunk estimates then predict worse.
LEAST_LASSO = 0.1
MOST_LASSO = 0.5


@dataclass(frozen=True)
class Curves:
    """How the columns make up variables, and what each pays.

    Column j pays λ·f_j·|θ_j|, where f_j is its surcharge plus the factors of its variables. Variable v adds the concave
    part of the penalty, at λ·share·factor_v, on the sum of its columns' |θ_j|. A pair's columns count for both of its
    variables. So once a variable is strong it is shrunk little, and its bends and its pairs are cheaper.
    """

    variables: Array  # for each column, the one or two variables that it is made from
    factor: Array  # of each variable, with a zero at the end for NONE
    share: float
    surcharge: Array  # of each column. It is infinite for a pair that the rows did not suggest.
    fold_surcharge: Array  # the same for the last columns, which are the pairs, with a row for each fold
    paired: Array  # the columns among which pairs are searched for

    @classmethod
    def of_terms(cls, terms: list[str], factor: Array, paired: Array, count: float) -> "Curves":
        """For the columns as written, with their penalty factors, in `count` rows. Variables are numbered in order."""
        number = {term: k for k, term in enumerate(dict.fromkeys(terms))}
        variable = np.array([number[term] for term in terms], np.int64)
        least = np.full(len(number) + 1, np.inf)
        np.minimum.at(least, variable, factor)
        least[np.isinf(least)] = 0
        variables = np.column_stack([variable, np.full(len(terms), NONE)])
        share = 1 - min(LEAST_LASSO + np.count_nonzero(factor < np.inf) / count, MOST_LASSO)
        return cls(variables, least, share, factor - least[variable], NO_FOLDS, paired)

    @property
    def column_factors(self) -> Array:
        """The multiple of λ that each column pays while its variables are absent."""
        return np.asarray(self.factor[self.variables].sum(axis=1) + self.surcharge)

    def with_columns(
        self, first: Array, second: Array | None, surcharge: Array, found: Array | None = None
    ) -> "Curves":
        """Add columns made from the variables of the `first` columns, and of any `second` ones.

        `found` marks those that may be used, with a row for all the data and then one for each fold.
        """
        others = np.full(len(first), NONE) if second is None else self.variables[second, 0]
        variables = np.column_stack([self.variables[first, 0], others])
        mean_factor = self.factor[variables].sum(axis=1) / (1 if second is None else 2)
        surcharge = surcharge * np.where(mean_factor > 0, mean_factor, 1.0)
        by_part = surcharge[None] if found is None else np.where(found, surcharge, np.inf)
        variables = np.vstack([self.variables, variables])
        surcharge = np.append(self.surcharge, by_part[0])
        return replace(self, variables=variables, surcharge=surcharge, fold_surcharge=by_part[1:])

    def without_pairs(self) -> "Curves":
        alone = self.variables[:, 1] == NONE
        return replace(self, variables=self.variables[alone], surcharge=self.surcharge[alone], fold_surcharge=NO_FOLDS)

    def without_fold(self, fold: int) -> "Curves":
        """With the pairs that the rows outside this fold suggested."""
        if not self.fold_surcharge.size:
            return self
        own = self.fold_surcharge[fold]
        return replace(self, surcharge=np.append(self.surcharge[: -len(own)], own))


@dataclass(frozen=True)
class VariableObjective(Objective):
    """A weighted lasso on the columns, plus the penalty's concave part on each variable. Each column is a block."""

    variables: Array = field(kw_only=True)  # two rows, with each column's first and second variable
    variable_level: Array = field(kw_only=True)

    @cached_property
    def arrays(self) -> PenaltyArrays | None:
        return self._lasso(self.level).arrays if penalties.is_lasso(self.penalty) else None

    def _lasso(self, level: Array) -> Objective:
        return Objective(penalties.Lasso(), self.blocks, level, self.ridge, self.radius, width=self.width)

    def on(self, blocks: Array) -> tuple[Array, Self]:
        index, inside = super().on(blocks)
        present, variables = np.unique(self.variables[:, blocks].ravel(), return_inverse=True)
        return index, replace(inside, variables=variables.reshape(2, -1), variable_level=self.variable_level[present])

    def _totals(self, sizes: Array) -> Array:
        """The size of each variable, from those of the columns."""
        if sizes.ndim > 1:
            return np.array([self._totals(row) for row in sizes])
        first, second = self.variables
        count = len(self.variable_level)
        return np.bincount(first, sizes, count) + np.bincount(second, sizes, count)

    @cached_property
    def least_level(self) -> Array:
        return np.asarray(self.level - self.variable_level[self.variables].sum(axis=0))

    def value(self, theta: Array, lam: float) -> float:
        by_variable = penalties.value(self.penalty, self._totals(self.size(theta)), lam * self.variable_level)
        return float(by_variable.sum() + self._lasso(self.least_level).value(theta, lam))

    def slope(self, theta: Array, lam: float | Array) -> Array:
        by_variable = penalties.slope(self.penalty, self._totals(self.size(theta)), lam * self.variable_level)
        first, second = self.variables
        return np.asarray(lam * self.least_level + by_variable[..., first] + by_variable[..., second])

    def tangent(self, theta: Array, lam: float) -> Objective:
        return self._lasso(self._touching(theta, lam)[0])

    def _touching(self, theta: Array, lam: float) -> tuple[Array, float]:
        """The levels of the tangent at θ, and by how much the penalty there exceeds that lasso."""
        if not lam:
            return self.level, 0.0
        if not isinstance(self.penalty, penalties.Piecewise):
            level = self.slope(theta, lam) / lam
            return level, self.value(theta, lam) - self._lasso(level).value(theta, lam)
        level = self.least_level.copy()
        room = np.zeros(len(self.variable_level))
        excess = _add_slopes(
            self.size(theta), lam, self.variables, self.variable_level, self.penalty.pieces, room, level
        )
        return level, excess

    def around(self, index: Array, theta: Array, lam: float | Array) -> Objective:
        if self.arrays or not np.all(lam):
            return self
        everywhere = np.zeros((*theta.shape[:-1], len(self.blocks.order)))
        everywhere[..., index] = theta
        return self._lasso(self.slope(everywhere, lam) / lam)

    def hessian(self, theta: Array, lam: float) -> Array:
        totals = self._totals(self.size(theta))
        concavity = penalties.concavity(self.penalty, totals, lam * self.variable_level)
        growth = self._totals(np.eye(len(self.level))).T  # of each variable's size with each column's
        along = self.blocks.spread(growth) * self.signs(theta)
        return np.asarray(self.tangent(theta, lam).hessian(theta, lam) - (along.T * concavity) @ along)

    def assess(self, theta: Array, gradient: Array, lam: float) -> tuple[float, float]:
        level, excess = self._touching(theta, lam)
        value, omega = self._lasso(level).assess(theta, gradient, lam)
        return value + excess, omega


@brief
def _add_slopes(
    sizes: Array, lam: float, variables: Array, variable_level: Array, pieces: Array, by_variable: Array, level: Array
) -> float:
    """Add to each column's `level` the slopes of its variables' penalties, over λ. `by_variable` comes as zeros.

    Return the sum of the heights at which those tangents meet the axis.
    """
    for j in range(len(sizes)):
        by_variable[variables[0, j]] += sizes[j]
        by_variable[variables[1, j]] += sizes[j]
    height = 0.0
    for v in range(len(by_variable)):
        t = by_variable[v]
        threshold = lam * variable_level[v]
        k = len(pieces) - 1
        while t < pieces[k, KNOT] * threshold:
            k -= 1
        by_variable[v] = (pieces[k, LINEAR] * threshold - pieces[k, CONCAVITY] * t) / lam
        height += pieces[k, CONSTANT] * threshold**2 + pieces[k, CONCAVITY] * t**2 / 2
    for j in range(len(sizes)):
        level[j] += by_variable[variables[0, j]] + by_variable[variables[1, j]]
    return height

"""A *contrast* is the average change in the prediction, when some columns go from one set of values to another.

It is estimated in an unpenalised fit. Near that fit it is a combination of the parameters, so it has a direction as a
coefficient does, and the sandwich gives its standard error. This is the delta method.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr, stdtrit

from ..compiled import Array
from ..families import Family
from ..losses.base import Loss
from .covariance import parameter_directions
from .full import NO_WEIGHT, UnpenalisedFit
from .oracle import aliased
from .sandwich import Sandwich
from .working_model import membership

STEP = 1e-5  # in a linear predictor, over which the derivative of the mean is taken


class Contrast(NamedTuple):
    """Rows of the data that get the same values are of one *kind*, so that each set of values is held once."""

    before: Array  # the changing columns less their shift, with a row for each kind
    after: Array
    kind: Array  # of each row of the data
    weights: sparse.csr_array  # a row for each average that is wanted, with a weight for each row of the data

    @property
    def change(self) -> Array:
        """The averages of the change in each column."""
        return np.asarray(self.weights @ membership(self.kind) @ (self.after - self.before))


def is_determined(loss: Loss, index: Array, own: Array, changes: Array) -> Array:
    """Mark the `changes` in the `own` columns whose effect cannot be told from that of other columns in `index`.

    A change is estimable if it keeps every linear relation that holds among the columns in the rows.
    """
    is_constant = loss.variance[own] == 0
    moves_a_constant = (changes[:, is_constant] != 0).any(axis=1)
    varying = own[~is_constant]
    index = np.union1d(index[loss.variance[index] > 0], varying)
    lost = aliased(loss, index)
    if not lost.any():
        return np.asarray(moves_a_constant)
    sd = np.sqrt(loss.variance[index])
    moves = np.zeros((len(changes), len(index)))
    moves[:, np.searchsorted(index, varying)] = changes[:, ~is_constant]
    moves /= sd
    correlation = loss.identifying(index[~lost], index) / np.outer(sd[~lost], sd)
    relations = np.linalg.solve(correlation[:, ~lost], correlation[:, lost])
    broken = np.abs(moves[:, lost] - moves[:, ~lost] @ relations).max(axis=1)
    return np.asarray(moves_a_constant | (broken > NO_WEIGHT * np.linalg.norm(moves, axis=1)))


class Refit:
    """An unpenalised fit, in which contrasts move the `own` columns. Any that repeat others have no coefficient."""

    def __init__(self, fit: UnpenalisedFit, family: Family, own: Array) -> None:
        self.fit = fit
        self.family = family
        self.sample = fit.model.sample
        self.shape = self.sample.shape
        self._is_fitted = np.isin(own, fit.columns)
        self._places = np.searchsorted(fit.columns, own[self._is_fitted])
        self._directions = parameter_directions(fit.model, fit.columns)
        self._intercepts = len(fit.model.levels)
        self._sandwich = Sandwich(fit.model, fit.model.design(fit.columns), self.sample.cluster)

    def on_link(self, changes: Array) -> tuple[Array, Array]:
        """The estimates and their gradients in the parameters. Each change has one for each of a column's slopes."""
        moves = np.zeros((len(changes), len(self.fit.columns)))
        moves[:, self._places] = changes[:, self._is_fitted]
        gradients = np.kron(moves, self.fit.model.by_coefficient(np.eye(self.shape.width)))
        return gradients @ self.fit.beta, np.pad(gradients, ((0, 0), (self._intercepts, 0)))

    def on_response(self, contrasts: Iterable[Contrast]) -> tuple[Array, Array]:
        """The same for the mean. Each average has one for each class, if the mean has several."""
        estimates = []
        gradients = []
        for contrast in contrasts:
            before, gradient_before = self._average_mean(contrast, contrast.before)
            after, gradient_after = self._average_mean(contrast, contrast.after)
            estimates.append(after - before)
            gradients.append(gradient_after - gradient_before)
        return np.concatenate(estimates), np.vstack(gradients)

    def _average_mean(self, contrast: Contrast, values: Array) -> tuple[Array, Array]:
        shape = self.shape
        observed = self.sample.X.columns(self.fit.columns).T
        design = observed.copy()
        design[:, self._places] = values[:, self._is_fitted][contrast.kind]
        slopes = self.fit.beta.reshape(-1, shape.width) @ shape.basis
        eta = self.fit.model.eta.reshape(len(design), -1) + (design - observed) @ slopes
        if self.sample.exposure is not None:  # The response was given as a rate, and so is its prediction.
            eta -= np.log(self.sample.exposure)[:, None]

        def rate_along(direction: Array) -> Array:
            return (self._mean(eta + STEP * direction) - self._mean(eta - STEP * direction)) / (2 * STEP)

        # Each of these has an axis for the averages, the classes and the parameters.
        of_intercepts = [contrast.weights @ rate_along(level) for level in shape.intercept_basis[: self._intercepts]]
        rates = np.stack([rate_along(direction) for direction in shape.basis], axis=-1)
        by_class = [contrast.weights @ _row_products(design, rate) for rate in rates.transpose(1, 0, 2)]
        gradients = np.dstack([*of_intercepts, np.stack(by_class, axis=1)])
        return np.ravel(contrast.weights @ self._mean(eta)), gradients.reshape(-1, gradients.shape[-1])

    def _mean(self, eta: Array) -> Array:
        return self.family.mean(eta if self.shape.labels else eta[:, 0]).reshape(len(eta), -1)

    def is_infinite(self, changes: Array) -> Array:
        """Mark the changes whose effect rests on rows that the fit has separated from the others."""
        _, gradients = self.on_link(changes)
        is_infinite = self.fit.is_infinite(gradients @ self._directions)
        return np.asarray(is_infinite.reshape(len(changes), -1).any(axis=1))

    def tests(self, estimate: Array, gradients: Array, level: float) -> pd.DataFrame:
        """A row for each estimate. One that no parameter moves is exactly zero. `df` is zero if there is no test."""
        varies = gradients.any(axis=1)
        directions = gradients[varies] @ self._directions
        se = np.zeros(len(estimate))
        df = np.full(len(estimate), np.inf)
        excess = np.ones(len(estimate))
        se[varies] = np.linalg.norm(self._sandwich.influence(directions), axis=1)
        df[varies], excess[varies] = self._sandwich.calibration(directions)
        rounding = self.fit.least_se[self.fit.columns].repeat(self.shape.width)
        least_se = np.abs(gradients[:, self._intercepts :]) @ rounding
        scale = np.maximum(se / excess, least_se)
        reach = -stdtrit(df, (1 - level) / 2) * scale
        p_value = 2 * stdtr(df, -np.abs(estimate) / np.where(varies, scale, np.nan))
        columns = {"estimate": estimate, "se": np.maximum(se, least_se), "df": np.where(varies, df, np.nan)}
        return pd.DataFrame(columns).assign(lower=estimate - reach, upper=estimate + reach, p_value=p_value)


def _row_products(left: Array, right: Array) -> Array:
    """Each column of `left` times each of `right`. The columns of `right` vary fastest, as coordinates do."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

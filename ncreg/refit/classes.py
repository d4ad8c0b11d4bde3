"""A multinomial refit, as the result of statsmodels' MNLogit. Importing this file imports statsmodels.

MNLogit measures each class against the first. It has no weights and no offset, so they are added here.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax, softmax
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import discrete_model
from statsmodels.discrete.discrete_model import MultinomialResults, MultinomialResultsWrapper

from ..compiled import Array
from ..errors import one_of
from ..results.predictions import as_response
from .result import Unpenalised, View, refuse

UNWEIGHTED = "it would ignore the weights, frequencies or offset"


class MNLogit(discrete_model.MNLogit):
    """`weights` say how many observations each row is worth, and `class_offset` has a column for each class."""

    weights: Array | float = 1.0
    class_offset: Array | float = 0.0

    def predict(self, params: Array, exog: Array | None = None, which: str = "mean") -> Array:
        offset = self.class_offset if exog is None else 0.0
        design = self.exog if exog is None else np.atleast_2d(exog)
        slopes = np.asarray(params).reshape(self.K, -1, order="F")
        return _predicted(np.pad(design @ slopes, ((0, 0), (1, 0))) + offset, which)

    def _weighted(self, values: Array) -> Array:
        return np.asarray((values.T * self.weights).T)

    def loglikeobs(self, params: Array) -> Array:
        return self._weighted(self.wendog * log_softmax(self.predict(params, which="linear"), axis=1))

    def loglike(self, params: Array) -> float:
        return float(self.loglikeobs(params).sum())

    def score_factor(self, params: Array) -> Array:
        return self._weighted(self.wendog - self.predict(params))[:, 1:]

    def score_obs(self, params: Array) -> Array:
        return np.asarray(self.score_factor(params)[:, :, None] * self.exog[:, None]).reshape(len(self.exog), -1)

    def score(self, params: Array) -> Array:
        return np.asarray(self.score_factor(params).T @ self.exog).ravel()

    def loglike_and_score(self, params: Array) -> tuple[float, Array]:
        return self.loglike(params), self.score(params)

    def hessian_factor(self, params: Array) -> Array:
        chances = self.predict(params)[:, 1:]
        return self._weighted(chances[:, :, None] * (chances[:, None] - np.eye(self.J - 1)))

    def hessian(self, params: Array) -> Array:
        factors = self.hessian_factor(params).transpose(1, 2, 0)
        return np.block([[(self.exog.T * factor) @ self.exog for factor in row] for row in factors])


class ClassResults(View, MultinomialResults):
    def __init__(self, model: MNLogit, fit: Unpenalised) -> None:
        sample = fit.sample
        basis = sample.shape.basis
        # From each column's coordinates to statsmodels' order, which is class after class.
        to_params = np.einsum("ck,ij->kijc", basis[:, 1:] - basis[:, :1], np.eye(model.K)).reshape(fit.covariance.shape)
        params = (to_params @ fit.params).reshape(model.K, -1, order="F")
        solution = LikelihoodModelResults(model, params, to_params @ fit.covariance @ to_params.T)
        solution.mle_retvals = {"converged": fit.converged}
        solution.mle_settings = {"optimizer": "newton"}
        super().__init__(model, solution)
        self.show(fit)
        self.cov_params_default = self.normalized_cov_params
        self.nobs = sample.nobs
        lacking = ("get_prediction", "get_distribution", "get_influence", "wald_test_terms")
        self.withhold("statsmodels has none for several classes", *lacking)
        if np.ptp(sample.weights) or sample.offset.any():
            self.withhold(UNWEIGHTED, "get_margeff")

    @property
    def llnull(self) -> float:
        sample = self.fit.sample
        return float(-self.fit.family.loss(sample).evaluate(np.arange(0), np.zeros(0)).value * sample.count)

    @property
    def llr_pvalue(self) -> float:
        """NaN with clusters or unequal weights, under which the likelihood ratio is not χ²."""
        return float(super().llr_pvalue) if self.cov_type == "nonrobust" else np.nan

    @property
    def im_ratio(self) -> Array:
        if self.fit.sample.has_repeats:
            refuse("im_ratio", UNWEIGHTED)
        return np.asarray(super().im_ratio)

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """statsmodels would count one intercept, whether there are none or several."""
        prices = {"aic": 2, "bic": np.log(self.nobs)}
        return float(-2 * self.llf + prices[one_of("crit", crit.lower(), prices)] * (self.params.size + dk_params))

    aic = property(lambda self: self.info_criteria("aic"))
    bic = property(lambda self: self.info_criteria("bic"))
    fittedvalues = property(lambda self: self.model.predict(self.params, which="linear")[:, 1:])
    resid_response = property(lambda self: self.model.wendog - self.model.predict(self.params))
    resid_misclassified = property(lambda self: (self._likeliest() != self.model.endog).astype(float))

    def _likeliest(self) -> Array:
        return np.asarray(self.model.predict(self.params).argmax(axis=1))

    def pred_table(self) -> Array:
        """How many rows of each class (down) are predicted to be of each class (across)."""
        return np.asarray((self.model.wendog.T * self.fit.sample.frequency) @ np.eye(self.J)[self._likeliest()])

    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None, which: str = "mean") -> Any:
        """Each class's probability in the rows of a frame, of a design matrix, or of the training data."""
        if exog is None and offset is not None:
            raise ValueError("predict takes offset= only with new rows.")
        rows = self.fit.rows(exog, offset)
        values = _predicted(self.fit.eta(rows), which)
        return values if rows.labels is None else as_response(self.fit.columns.layout, values, rows.labels)

    def summary2(self, *arguments: Any, **options: Any) -> Any:
        """statsmodels would head each class's table with a number."""
        summary = super().summary2(*arguments, **options)
        for table, label in zip(summary.tables[1:], self.fit.sample.shape.labels[1:], strict=True):
            table.columns = [f"{self.model.endog_names} = {label}", *table.columns[1:]]
        return summary


def multinomial(fit: Unpenalised) -> MultinomialResultsWrapper:
    sample = fit.sample
    classes = list(sample.shape.labels)
    y = fit.response(pd.Categorical.from_codes(sample.y.argmax(axis=1), pd.Index(map(str, classes))))
    model = MNLogit(y, fit.X, check_rank=False)
    model.weights = sample.weights
    model.class_offset = sample.offset
    model.df_model = sample.X.p * (model.J - 1)
    model.df_resid = sample.nobs - len(fit.params)
    model.data.attach_columns = functools.partial(_with_classes, fit.X.columns, classes)
    model.data.attach_rows = functools.partial(_with_classes, fit.X.index, classes)
    return MultinomialResultsWrapper(ClassResults(model, fit))


def _predicted(eta: Array, which: str) -> Array:
    if one_of("which", which, ("mean", "linear", "var")) == "linear":
        return np.asarray(eta - eta[:, :1])
    chances = np.asarray(softmax(eta, axis=1))
    return chances if which == "mean" else chances * (1 - chances)


def _with_classes(index: pd.Index, classes: Sequence[object], values: Array) -> pd.Series | pd.DataFrame:
    """statsmodels would number the classes. Most of its results leave out the first."""
    return pd.DataFrame(values, index, classes[-values.shape[1] :]) if values.ndim > 1 else pd.Series(values, index)

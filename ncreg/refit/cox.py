"""A refit of Cox's model, as the result of statsmodels' PHReg. Importing this file imports statsmodels.

The baselines and residuals are ncreg's. statsmodels' own leave out the events at the time itself, and ignore
Efron's rule and the time before a row entered.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg, PHRegResults

from ..compiled import Array
from ..design.table import Table, UserData
from ..errors import DataError, one_of
from ..families import Cox
from ..losses.survival import Survival
from ..results.survival_curves import log_hazard
from .result import Refit, Unpenalised, View


class HazardPrediction(pd.Series):
    """A Series that also has the two members of statsmodels' predictions for Cox's model."""

    _metadata = ["_name", "standard_errors"]  # noqa: RUF012 (pandas' own hook)
    standard_errors: Array | None = None

    @property
    def predicted_values(self) -> Array:
        return np.asarray(self)


class CoxResults(View, PHRegResults):
    # The other refits come inside statsmodels' wrappers, and PHReg has none. Programs know a result by its module.
    __module__ = PHRegResults.__module__

    def __init__(self, model: PHReg, fit: Unpenalised) -> None:
        self._own = Refit(fit)
        super().__init__(model, self._own.params, fit.covariance)
        self.show(fit)
        self.nobs = fit.sample.nobs
        self.get_prediction = self._own.get_prediction
        self._eta = fit.eta(fit.rows())
        self._baseline = fit.family.baseline(fit.sample, self._eta)

        # statsmodels' tests need the coefficients without their labels.
        self._bare = PHRegResults(model, fit.params, fit.covariance)
        self._bare.use_t = self.use_t
        self._bare.df_resid_inference = fit.estimates.df if self.use_t else self.df_resid
        self.t_test = self._bare.t_test
        self.wald_test = self._bare.wald_test

    def __reduce__(self) -> tuple[Any, ...]:
        return proportional_hazards, (self.fit,)

    standard_errors = property(lambda self: self._own.bse)
    pvalues = property(lambda self: self._own.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._own.conf_int(alpha)

    def cov_params(self, *arguments: Any, **options: Any) -> Any:
        return self._bare.cov_params(*arguments, **options) if arguments or options else self._own.cov_params()

    summary2 = View.summary  # PHReg has only one

    @property
    def martingale_residuals(self) -> Array:
        return self.fit.family.residuals(self.fit.sample, self._eta)

    def _score_parts(self) -> tuple[Array, Array]:
        """Each row's score, and the part that is expected of it while it is at risk."""
        sample = self.fit.sample
        assert isinstance(self.fit.family, Cox)
        likelihood = self.fit.family.likelihood(sample)
        columns = sample.X.columns(np.arange(sample.X.p))
        hessian = likelihood.hessian(self._eta)
        return sample.count * likelihood.scores(self._eta, columns).T, sample.count * hessian(columns).T

    @property
    def score_residuals(self) -> Array:
        return self._score_parts()[0]

    @property
    def schoenfeld_residuals(self) -> Array:
        """NaN in the rows that are censored."""
        scores, expected = self._score_parts()
        return np.where(self.model.status[:, None] > 0, scores + expected, np.nan)

    @property
    def baseline_cumulative_hazard_function(self) -> dict[int, Any]:
        """For each stratum that has an event, a function of time."""
        strata = self.model.surv.stratum_names
        return {stratum: functools.partial(_cumulative_hazard, self._baseline, stratum) for stratum in strata}

    @property
    def baseline_cumulative_hazard(self) -> list[list[Array]]:
        """For each stratum that has an event: the times of events, the cumulative hazard, and the survival."""
        curves = zip(self.model.surv.ufailt, self.baseline_cumulative_hazard_function.values(), strict=True)
        return [[times, hazard(times), np.exp(-hazard(times))] for times, hazard in curves]

    def predict(
        self,
        endog: UserData = None,
        exog: UserData = None,
        strata: UserData = None,
        offset: UserData = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> HazardPrediction:
        """statsmodels takes times first. A frame or a matrix in their place can only be meant as the rows."""
        kind = one_of("pred_type", pred_type.lower(), ("lhr", "hr", "surv", "cumhaz"))
        if exog is None and (isinstance(endog, Mapping) or np.ndim(endog) == 2):
            exog, endog = endog, None
        rows = self.fit.rows(exog, offset)
        eta = self.fit.eta(rows)
        if kind == "lhr":
            prediction = HazardPrediction(eta, rows.labels)
            prediction.standard_errors = np.sqrt(self.fit.variance(rows))
            return prediction
        if kind == "hr":
            return HazardPrediction(self.fit.family.mean(eta), rows.labels)
        times = self.model.endog if endog is None and exog is None else np.asarray(endog, float)
        if times.shape != eta.shape:
            raise DataError(f"pred_type={pred_type!r} needs a time for each row: predict(times, rows, pred_type=...).")
        hazard = _cumulative_hazard(self._baseline, self._strata(exog, strata, len(eta)), times, eta)
        return HazardPrediction(hazard if kind == "cumhaz" else np.exp(-hazard), rows.labels)

    def _strata(self, exog: UserData, labels: UserData, rows: int) -> Array:
        """The number of each row's stratum, from the labels if any are given, and otherwise from the rows."""
        layout = self.fit.columns.layout
        if layout.strata is None:
            return np.zeros(rows, int)
        if labels is None and exog is None:
            return Survival.of(self.fit.sample.y).strata
        if labels is None:
            return layout.strata.as_fitted(layout.strata_source(layout.table(exog), None), unseen="raise")
        bare = layout.strata.as_values()
        table = bare.source(Table(pd.DataFrame(index=range(rows))), labels, by_label=False)
        return bare.as_fitted(table, unseen="raise")


def _cumulative_hazard(baseline: Array, strata: Any, times: Any, eta: Array | float = 0.0) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(eta + log_hazard(baseline, np.asarray(strata), np.asarray(times, float))))


def proportional_hazards(fit: Unpenalised) -> CoxResults | None:
    assert isinstance(fit.family, Cox)
    sample = fit.sample
    time, status, stratum, start, _ = Survival.of(sample.y)
    if sample.is_weighted or sample.has_repeats or (start is not None and start.min() < 0):
        return None  # PHReg takes no weights, and no negative times
    # PHReg counts a row as at risk at the very moment of its entry.
    entry = None if start is None else np.where(start > 0, np.nextafter(start, np.inf), 0)
    strata = None if stratum is None or not stratum.any() else stratum.astype(int)
    model = PHReg(time, fit.X, status, entry, strata, ties=fit.family.ties, offset=sample.offset)
    model.df_model = len(fit.params)
    model.df_resid = sample.nobs - len(fit.params)
    model.surv.n_obs = sample.nobs  # for the summary, which would leave out the rows that are in no risk set
    return CoxResults(model, fit)

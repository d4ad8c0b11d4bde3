"""Refits that predict one number for each row, as statsmodels' results. Importing this file imports statsmodels."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.regression import linear_model
from statsmodels.regression.linear_model import OLSResults, PredictionResults, RegressionResultsWrapper
from statsmodels.regression.quantile_regression import QuantReg, QuantRegResults
from statsmodels.robust.norms import HuberT
from statsmodels.robust.robust_linear_model import RLM, RLMResults, RLMResultsWrapper

from ..compiled import Array
from ..families import Huber, Quantile
from ..families.quasi import Dispersed
from ..inference.covariance import weight_unit
from .result import REPEATS, Refit, Unpenalised, View, refuse


class Linear(View):
    """A model of the response less its offset. The fitted values and the predictions have the offset put back."""

    @property
    def fittedvalues(self) -> Array:
        return self.fit.eta(self.fit.rows())

    @property
    def resid(self) -> Array:
        return np.asarray(self.fit.sample.y - self.fittedvalues)

    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> Any:
        """The fitted mean of the rows of a frame, of a design matrix, or of the training data."""
        rows = self.fit.rows(exog, offset)
        eta = self.fit.eta(rows)
        return eta if exog is None else rows.labelled(eta)


class WLS(linear_model.WLS):
    """Least squares on rows that each occur `frequency` times, which statsmodels lacks."""

    frequency: Array

    def loglike(self, params: Array) -> float:
        squares = np.sum((self.wendog - self.wexog @ np.asarray(params)) ** 2)
        spread = self.frequency @ np.log(self.weights / self.frequency)
        return float(spread - self.nobs * (np.log(2 * np.pi * squares / self.nobs) + 1)) / 2

    def fit(self, *arguments: Any, **options: Any) -> Any:
        refuse("model.fit()", REPEATS + ", or use get_robustcov_results()")


class LeastSquares(Linear, OLSResults):
    @property
    def nobs(self) -> float:
        return float(self.model.nobs)

    @property
    def wresid(self) -> Array:
        return np.asarray(self.model.whiten(self.resid))

    @property
    def resid_pearson(self) -> Array:
        return np.asarray(self.wresid / np.sqrt(self.scale * self.fit.sample.frequency))

    @property
    def f_pvalue(self) -> float:
        from scipy.stats import f

        return float(f.sf(self.fvalue, self.df_model, getattr(self, "df_resid_inference", self.df_resid)))

    def _sandwich(self, power: int) -> Array:
        """Each squared residual is divided by this power of one less its leverage."""
        frequency = self.fit.sample.frequency
        inverse = self.model.pinv_wexog
        leverage = np.einsum("ij,ji->i", self.model.wexog, inverse) / frequency
        self.het_scale = self.wresid**2 / frequency / (1 - leverage) ** power
        return np.asarray((inverse * self.het_scale) @ inverse.T)

    cov_HC0 = property(lambda self: self._sandwich(0))
    cov_HC1 = property(lambda self: self._sandwich(0) * self.nobs / self.df_resid)
    cov_HC2 = property(lambda self: self._sandwich(1))
    cov_HC3 = property(lambda self: self._sandwich(2))

    def show(self, fit: Unpenalised) -> None:
        super().show(fit)
        sample = fit.sample
        if sample.has_repeats:
            self.withhold(REPEATS, "compare_lm_test")
        if sample.has_repeats or sample.is_weighted:
            self.withhold("it would ignore the weights", "get_influence", "outlier_test", "el_test", "conf_int_el")
        if sample.cluster is not None:
            self.withhold("it would ignore the clusters. Use f_test()", "compare_lm_test", "el_test", "conf_int_el")

    def get_robustcov_results(self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any) -> Any:
        fit = self.fit
        if fit.sample.has_repeats and not cov_type.upper().startswith("HC"):
            refuse(f"covariance of the type {cov_type!r}", REPEATS)
        result = super().get_robustcov_results(cov_type, use_t, **options)
        described = {name: getattr(result, name) for name in ("cov_type", "cov_kwds", "use_t", "cov_params_default")}
        shifting = np.linalg.inv(fit.unshifting)
        df: Any = getattr(result, "df_resid_inference", self.df_resid) if result.use_t else np.inf
        estimates = fit.estimates._replace(covariance=shifting @ result.cov_params() @ shifting.T, kind=cov_type, df=df)
        notes = [note for note in fit.notes if "jackknife" not in note]
        result.show(replace(fit, estimates=estimates, notes=notes))
        vars(result).update(described)
        return result

    def get_prediction(
        self, exog: Any = None, transform: bool = True, weights: Any = None, row_labels: Any = None, offset: Any = None
    ) -> PredictionResults:
        """The predictions with standard errors and intervals; see `summary_frame()` of the result."""
        fit = self.fit
        rows = fit.rows(exog, offset)
        if weights is None:
            weights = self.model.weights / fit.sample.frequency if exog is None else 1.0
        noise = self.scale / np.asarray(weights)
        labels = rows.labels if row_labels is None else row_labels
        distribution = "t" if self.use_t else "norm"
        return PredictionResults(fit.eta(rows), fit.variance(rows), noise, fit.estimates.df, distribution, labels)

    def annotated(self, summary: Any) -> Any:
        if self.fit.sample.has_repeats:  # The tests of the residuals would count each row once.
            del summary.tables[2:]
        return super().annotated(summary)


def least_squares(fit: Unpenalised) -> RegressionResultsWrapper:
    sample = fit.sample
    y = fit.response(sample.y - sample.offset)
    hasconst = sample.intercept or None
    if sample.has_repeats:
        model = WLS(y, fit.X, sample.weights * sample.mean_weight, hasconst=hasconst)
        model.frequency = sample.frequency
    elif sample.is_weighted or sample.mean_weight != 1:
        model = linear_model.WLS(y, fit.X, sample.weights * sample.mean_weight, hasconst=hasconst)
    else:
        model = linear_model.OLS(y, fit.X, hasconst=hasconst)
    _describe(model, fit, model.weights)
    model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
    result = LeastSquares(model, fit.params, model.normalized_cov_params)
    result.show(fit)
    return RegressionResultsWrapper(result)


def _describe(model: Any, fit: Unpenalised, weights: Array) -> None:
    """Set what a linear model learns by being fitted. statsmodels would lose the rank beside a column near 1e12."""
    model.nobs = float(fit.sample.nobs)
    model.rank = len(fit.params)
    model.df_model = float(model.rank - model.k_constant)
    model.df_resid = model.nobs - model.rank
    model.pinv_wexog = fit.pseudo_inverse(weights)
    model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T


class Resistant(Linear):
    def get_prediction(self, exog: Any = None, offset: Any = None) -> Any:
        """The predictions with standard errors and intervals; see `summary_frame()` of the result."""
        return Refit(self.fit).get_prediction(exog, offset)

    def predict(self, exog: Any = None, offset: Any = None) -> Any:  # type: ignore[override]
        return Refit(self.fit).predict(exog, offset)


def _is_plain(fit: Unpenalised) -> bool:
    """Whether each row is one independent observation, which is all that RLM and QuantReg allow."""
    return not (fit.sample.is_weighted or fit.sample.has_repeats) and fit.sample.cluster is None


class HuberResults(Resistant, RLMResults):
    llf = property(functools.partial(refuse, "llf", "Huber's loss is no likelihood"))

    def __init__(self, model: RLM, fit: Unpenalised, scale: float) -> None:
        self.show(fit)
        model.cov = "H1"
        model.scale = scale
        model.weights = model.M.weights(self.resid / scale)
        super().__init__(model, fit.params, model.normalized_cov_params, scale)
        self.fit_history = {"iteration": 1}
        self.fit_options = {"cov": model.cov, "scale_est": "mad", "norm": "HuberT", "conv": "coefs"}

    @property
    def bcov_scaled(self) -> Array:
        return self.fit.covariance


def huber(fit: Unpenalised) -> RLMResultsWrapper | None:
    assert isinstance(fit.family, Huber)
    if not _is_plain(fit):
        return None
    model = RLM(fit.response(fit.sample.y - fit.sample.offset), fit.X, HuberT(fit.family.k))
    _describe(model, fit, fit.sample.weights)
    return RLMResultsWrapper(HuberResults(model, fit, fit.family.eta_unit))


class QuantileResults(Resistant, QuantRegResults):
    """statsmodels derives this class from that of least squares, much of which has no meaning for a quantile."""

    NOT_SQUARES = "a quantile is not fitted by least squares"
    resid_pearson = property(functools.partial(refuse, "resid_pearson", NOT_SQUARES))
    cov_HC0 = cov_HC1 = cov_HC2 = cov_HC3 = property(functools.partial(refuse, "HC covariance", NOT_SQUARES))
    HC0_se = HC1_se = HC2_se = HC3_se = cov_HC0


def quantile(fit: Unpenalised) -> RegressionResultsWrapper | None:
    assert isinstance(fit.family, Quantile)
    if not _is_plain(fit):
        return None
    model = QuantReg(fit.response(fit.sample.y - fit.sample.offset), fit.X)
    _describe(model, fit, fit.sample.weights)
    result = QuantileResults(model, fit.params, fit.covariance)
    result.show(fit)
    result.withhold(result.NOT_SQUARES, "compare_f_test", "compare_lm_test", "compare_lr_test", "get_robustcov_results")
    result.q = fit.family.tau
    result.iterations = 1
    result.bandwidth, result.sparsity = fit.family.kernel_sparsity(model.endog, result.resid, fit.sample.frequency)
    return RegressionResultsWrapper(result)


class Generalised(View, GLMResults):
    def __init__(self, model: GLM, fit: Unpenalised) -> None:
        found = fit.estimates
        super().__init__(model, fit.params, fit.covariance / found.dispersion, found.dispersion)
        self.show(fit)
        if found.kind != "nonrobust":
            inverse = fit.pseudo_inverse(model.weights)
            self.normalized_cov_params = inverse @ inverse.T
        self.nobs = fit.sample.nobs
        self.method = "Firth" if fit.is_firth else "IRLS"
        self.converged = fit.converged
        self.fit_history = {"iteration": 1}
        self.mle_settings = {"optimizer": self.method}

        # The same result for the shifted columns, on which statsmodels' formulas for predictions keep their digits.
        shifted = copy.copy(model)
        shifted.exog = fit.columns.shifted(model.exog)
        shifted.df_resid = found.df if self.use_t else model.df_resid
        covariance = found.covariance / found.dispersion
        self._shifted = GLMResults(shifted, found.params, covariance, found.dispersion, use_t=self.use_t)

        if fit.sample.has_repeats:
            self.withhold(REPEATS, "get_influence", "get_hat_matrix_diag")
        if fit.is_firth:
            self.withhold("the score is not zero at Firth's estimates", "score_test")
        if np.ptp(model.iweights):
            self.withhold("its average would ignore the rows' weights, trials or frequencies", "get_margeff")
        if fit.sample.exposure is not None or isinstance(fit.family, Dispersed):
            self.withhold("statsmodels has none for rates, or for this family", "get_distribution")

    @property
    def mu(self) -> Array:
        return np.asarray(self.model.mu)

    @property
    def bic(self) -> float:
        """From the likelihood. statsmodels 0.14 would take it from the deviance."""
        return float(self.bic_llf)

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """An estimated θ counts as a parameter."""
        return float(super().info_criteria(crit, scale, dk_params + ("theta" in self.fit.family.estimates)))

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        weights = self._shifted.model.hessian_factor(self._shifted.params, observed=observed)
        return np.asarray(np.einsum("ij,ji->i", self.model.exog, self.fit.pseudo_inverse(weights)) * np.sqrt(weights))

    def _rows(self, exog: Any, offset: Any, exposure: Any) -> tuple[Any, dict[str, Any]]:
        """The rows, and the arguments that give them to the shifted result."""
        if exposure is not None and offset is None and exog is not None:
            offset = 0.0  # the exposure takes the place of the formula's offset
        rows = self.fit.rows(exog, offset)
        design = None if exog is None else self.fit.columns.shifted(rows.design)
        return rows, {"exog": design, "offset": rows.offset, "exposure": exposure}

    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None, **options: Any
    ) -> Any:
        """The fitted mean of the rows of a frame, of a design matrix, or of the training data."""
        rows, arguments = self._rows(exog, offset, exposure)
        values = self._shifted.predict(**arguments, **options)
        return values if exog is None else rows.labelled(values)

    def get_prediction(self, exog: Any = None, exposure: Any = None, offset: Any = None, **options: Any) -> Any:
        """The same with standard errors and intervals; see `summary_frame()` of the result."""
        rows, arguments = self._rows(exog, offset, exposure)
        return self._shifted.get_prediction(**arguments, **{"row_labels": rows.labels, **options})

    def get_distribution(self, exog: Any = None, exposure: Any = None, offset: Any = None, **options: Any) -> Any:
        _, arguments = self._rows(exog, offset, exposure)
        return self._shifted.model.get_distribution(self._shifted.params, self.scale, **arguments, **options)


class QuasiPoisson(families.Poisson):
    def loglike_obs(self, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0) -> Array:
        """As in R, a quasi-likelihood has no log-likelihood and no AIC."""
        return np.full(np.shape(endog), np.nan)


class QuasiBinomial(families.Binomial):
    loglike_obs = QuasiPoisson.loglike_obs


def _loglike_of_proportions(trials: Array, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0) -> Any:
    yes = endog * trials
    no = trials - yes
    ways = gammaln(trials + 1) - gammaln(yes + 1) - gammaln(no + 1)
    return (ways + xlogy(yes, mu) + xlog1py(no, -mu)) * var_weights / trials


def _loglike_of_rates(
    counts: families.Family, exposure: Any, endog: Array, mu: Array, var_weights: Any = 1.0, scale: float = 1.0
) -> Any:
    return counts.loglike_obs(endog * exposure, mu * exposure, var_weights / exposure)


def _same_family(fit: Unpenalised, exposure: Array | float) -> families.Family | None:
    """statsmodels' family, if it has one. As in R, proportions and rates have the likelihood of their counts."""
    name = fit.family.name
    if name == "binomial":
        family = families.Binomial()
        family.loglike_obs = functools.partial(_loglike_of_proportions, fit.sample.trials)
        return family
    if name in ("poisson", "negbin"):
        alpha = 1 / fit.family.constants.get("theta", np.inf)
        counts = families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson()
        # A rate is weighted by its exposure, which divides all of its variance but should divide only Poisson's part.
        family = families.NegativeBinomial(alpha=alpha * exposure) if alpha else families.Poisson()
        family.loglike_obs = functools.partial(_loglike_of_rates, counts, exposure)
        return family
    if name == "tweedie":
        power = fit.family.settings["power"]
        return QuasiPoisson() if power == 1 else families.Tweedie(families.links.Log(), var_power=power)
    others = {
        "gamma": families.Gamma(families.links.Log()),
        "quasipoisson": QuasiPoisson(),
        "quasibinomial": QuasiBinomial(),
    }
    return others.get(name)


def generalised(fit: Unpenalised) -> GLMResultsWrapper | None:
    sample = fit.sample
    exposure = 1.0 if sample.exposure is None else sample.exposure  # The response is the rate that the user gave.
    family = _same_family(fit, exposure)
    if family is None:
        return None
    rows = fit.rows()
    model = GLM(
        fit.response(sample.y / exposure),
        fit.X,
        family,
        offset=rows.offset if np.abs(rows.offset).max() > 1e-14 else None,  # An exposure leaves only rounding.
        freq_weights=sample.frequency if sample.has_repeats else None,
        var_weights=sample.weights / sample.frequency * exposure * weight_unit(sample, fit.family),
        hasconst=sample.intercept or None,
    )
    # Without an intercept statsmodels still takes one off the columns, and adds it back for the AIC.
    model.df_model = len(fit.params) - 1
    model.df_resid = model.wnobs - len(fit.params)
    model.scale = fit.estimates.dispersion
    model.scaletype = "X2" if fit.family.estimates_dispersion else None
    model.mu = family.fitted(fit.eta(rows))
    model.weights = model.iweights * family.weights(model.mu)
    return GLMResultsWrapper(Generalised(model, fit))

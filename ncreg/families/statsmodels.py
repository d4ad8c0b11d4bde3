"""statsmodels' families, told what each row stands for. Importing this file imports statsmodels."""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy
from statsmodels.genmod import families

from ..compiled import Array


class Binomial(families.Binomial):
    """A response of proportions, with the likelihood of the counts behind them, as in R."""

    def __init__(self, trials: Array) -> None:
        super().__init__()
        self.trials = trials

    def loglike_obs(self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0) -> Array:
        yes = endog * self.trials
        no = self.trials - yes
        ways = gammaln(self.trials + 1) - gammaln(yes + 1) - gammaln(no + 1)
        return np.asarray((ways + xlogy(yes, mu) + xlog1py(no, -mu)) * var_weights / self.trials)


class Poisson(families.Poisson):
    """A response of rates, with the likelihood of the counts behind them."""

    def __init__(self, exposure: Array | None) -> None:
        super().__init__()
        self.exposure = 1.0 if exposure is None else exposure

    def loglike_obs(self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0) -> Array:
        counts = endog * self.exposure
        expected = mu * self.exposure
        return np.asarray((xlogy(counts, expected) - expected - gammaln(counts + 1)) * var_weights / self.exposure)


class NegativeBinomial(families.NegativeBinomial):
    """A response of counts, or of rates with the likelihood of the counts behind them."""

    theta: float
    exposure: Array | float

    @classmethod
    def of(cls, theta: float, exposure: Array | None) -> "NegativeBinomial":
        """statsmodels 0.14 reads the defaults of `__init__`, so that cannot be replaced."""
        exposures = 1.0 if exposure is None else exposure
        # A rate is weighted by its exposure, which divides all of its variance but should divide only Poisson's part.
        family = cls(alpha=exposures / theta)
        family.theta = theta
        family.exposure = exposures
        return family

    def loglike_obs(self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0) -> Array:
        of_counts = families.NegativeBinomial(alpha=1 / self.theta)
        weights = var_weights / self.exposure
        return np.asarray(of_counts.loglike_obs(endog * self.exposure, mu * self.exposure, weights))


class _WithoutLikelihood:
    """As in R, a quasi-likelihood has no log-likelihood and no AIC."""

    def loglike_obs(self, endog: Array, mu: Array, var_weights: Array | float = 1.0, scale: float = 1.0) -> Array:
        return np.full(np.shape(endog), np.nan)


class QuasiPoisson(_WithoutLikelihood, families.Poisson):
    pass


class QuasiBinomial(_WithoutLikelihood, families.Binomial):
    pass

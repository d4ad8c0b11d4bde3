"""mfdr(by="column")."""

import numpy as np
import pytest
from scipy import stats

import ncreg
from ncreg.inference.mfdr import local_rates


def test_the_statistic_is_that_of_the_partial_residual():
    data, truth = ncreg.simulate(120, 30, [1, -0.4])
    fit = ncreg.fit("y ~ .", data, lam=0.2, unpenalized=["x9"])
    X = data[truth.index]
    sigma = np.sqrt((fit.resid**2).sum() / (120 - len(fit.support) - 1))
    slopes = stats.zscore(X.to_numpy()).T @ fit.resid / 120 + fit.params[truth.index] * X.std(ddof=0)
    table = fit.mfdr(by="column")
    np.testing.assert_allclose(table["z"], slopes * np.sqrt(120) / sigma)
    assert list(table.index[table["mfdr"].isna()]) == ["x9"]
    assert list(table.index[table["selected"]]) == fit.support


def test_the_rates_are_near_those_of_the_true_mixture():
    z = np.random.default_rng(0).normal(size=20_000) * np.repeat([1, np.sqrt(17)], [18_000, 2000])
    noise = 0.9 * stats.norm.pdf(z)
    np.testing.assert_allclose(local_rates(z), noise / (noise + 0.1 * stats.norm.pdf(z, scale=np.sqrt(17))), atol=0.04)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_only_real_columns_have_low_rates(family):
    data, truth = ncreg.simulate(200, 60, 2, family=family)
    fit = ncreg.fit("Surv(time, status) ~ ." if family == "cox" else "y ~ .", data, family=family, select="ebic")
    assert (fit.mfdr(by="column")["mfdr"] < 0.1).equals(truth != 0)


def test_a_fit_that_is_full_of_noise_is_warned_of():
    fit = ncreg.fit("y ~ .", ncreg.simulate(60, 200, 1)[0], lam=0.05)
    with pytest.warns(ncreg.DataWarning, match="rates are too low"):
        fit.mfdr(by="column")

"""Prediction intervals cover, keep to the response's range, and need no training rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import by_formula, sample

import ncreg

DATA = sample(99)


def test_the_bounds_are_ranked_held_out_residuals():
    fit = by_formula(DATA)
    bounds = fit.predict(DATA, interval=0.9)
    residuals = np.sort(DATA.y - fit.cv_predict())
    assert list(bounds) == ["fit", "lower", "upper"]
    assert_allclose(bounds.fit, fit.predict())
    assert_allclose(bounds.lower - bounds.fit, residuals[4], rtol=0.01)
    assert_allclose(bounds.upper - bounds.fit, residuals[94], rtol=0.01)
    with pytest.warns(ncreg.DataWarning, match="covers about 98.0%"):
        fit.predict(DATA, interval=0.999)


def test_no_fold_chooses_the_lambda_of_its_own_residuals():
    data, _ = ncreg.simulate(n=39, p=30, signals=3, size=0.5, seed=1)
    half = np.arange(39) % 2
    grid = [0.5, 0.4, 0.3, 0.2, 0.15, 0.1]
    fit = ncreg.fit("y ~ .", data, penalty="lasso", lambdas=grid, folds=half)
    residuals = pd.DataFrame({lam: data.y - fit.at(lam).cv_predict() for lam in fit.cv.lam})
    best = (residuals**2).groupby(half).mean().idxmin(axis=1)
    assert best[0] != best[1]
    crossed = np.where(half == 0, residuals[best[1]], residuals[best[0]])
    bounds = fit.predict(interval=0.95)
    assert_allclose(bounds.upper - bounds.fit, crossed.max())
    assert_allclose(bounds.lower - bounds.fit, crossed.min())


@pytest.mark.parametrize("family", ["gaussian", "huber", "quantile", "gamma", "negbin", "tweedie"])
def test_coverage_and_a_saved_fit(family, tmp_path):
    data, _ = ncreg.simulate(n=5000, p=3, signals=2, size=0.5, family=family)
    fit = ncreg.fit("y ~ .", data[:1500], family=family, penalty="lasso", lam=0.01, folds=3)
    fit.save(tmp_path / "fit.ncreg")
    bounds = ncreg.load(tmp_path / "fit.ncreg").predict(data[1500:], interval=0.9)
    pd.testing.assert_frame_equal(bounds, fit.predict(data[1500:], interval=0.9))
    assert 0.88 < data.y[1500:].between(bounds.lower, bounds.upper).mean() < 0.93
    if data.y.min() >= 0:
        assert bounds.lower.min() >= 0
        assert (bounds.upper - bounds.lower).corr(bounds.fit, "spearman") > 0.99


def test_rare_counts_may_be_zero_and_rates_depend_on_exposure():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "years": rng.uniform(0.5, 2, 400)})
    data["claims"] = rng.poisson(0.05 * data.years * np.exp(data.x / 2))
    counts = by_formula(data, "claims ~ x + offset(log(years))", family="poisson").predict(data, interval=0.9)
    assert (counts.lower == 0).all()
    rates = by_formula(data, "I(claims / years) ~ x", family="poisson", weights="years")
    assert_allclose(rates.predict(data, interval=0.9).mul(data.years, axis=0), counts, rtol=1e-6)
    with pytest.raises(ncreg.DataError, match="depends on its exposure"):
        rates.predict(data[["x"]], interval=0.9)


def test_each_response_has_its_own_bounds():
    fit = by_formula(DATA.assign(tenfold=10 * DATA.y), "cbind(y, tenfold) ~ x + z", family="mgaussian")
    bounds = fit.predict(DATA, interval=0.8)
    assert_allclose(bounds["upper", "tenfold"], 10 * bounds["upper", "y"])


def test_refusals():
    with pytest.raises(ValueError, match="continuous response, a count or an amount"):
        by_formula(DATA, "b ~ x", family="binomial").predict(interval=0.9)
    with pytest.raises(ValueError, match="goes with type='response'"):
        by_formula(DATA).predict(type="link", interval=0.9)
    with pytest.raises(ValueError, match="interval must be"):
        by_formula(DATA).predict(interval=90)

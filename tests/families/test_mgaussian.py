"""Least squares for several responses, against glmnet, lm and the definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse
from stationarity import worst_omega

import ncreg
from ncreg.sklearn import NonconvexRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*because the grid ends")

RESPONSES = ["mpg", "qsec", "gear"]
COLUMNS = ["cyl", "disp", "hp", "drat", "wt"]
RIGHT = " + ".join(COLUMNS)


@pytest.fixture
def cars(r_data):
    return r_data("datasets", "mtcars")


def fit(cars, formula=f"cbind(mpg, qsec, gear) ~ {RIGHT}", **options):
    return ncreg.fit(formula, cars, family="mgaussian", **options)


def test_the_lasso_has_glmnets_coefficients_and_errors(cars):
    """From glmnet 4.1-10, with thresh=1e-22."""
    found = fit(cars, penalty="lasso", lam=0.5, weights="carb")
    assert list(found.params.columns) == RESPONSES
    assert_allclose(found.params["mpg"], [35.6580707, -1.0963165, 0, -0.0116355, 0, -2.3239471], atol=1e-5)
    assert_allclose(found.params["gear"], [5.4006886, -0.1460429, 0, 0.0042701, 0, -0.3968297], atol=1e-5)
    validated = fit(cars, penalty="lasso", lambdas=[2, 1, 0.5], folds=np.arange(32) % 4)
    assert_allclose(validated.cv["mean"], [15.1065724, 11.1296620, 9.9464677], rtol=1e-6)


def test_a_refit_has_the_covariance_of_lm(cars):
    refit = fit(cars, "cbind(mpg, qsec) ~ wt + hp", lam=0).refit()
    assert_allclose(refit.bse.T, [[1.5987875, 0.6327335, 0.00902971], [0.6718670, 0.2658970, 0.00379460]], rtol=1e-5)
    assert refit.cov_params().loc[("wt", "mpg"), ("wt", "qsec")] == pytest.approx(0.036116556)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.5}, {"groups": {"size": ["cyl", "disp"]}}, {"intercept": False}])
def test_a_path_is_stationary(cars, options):
    found = ncreg.fit_xy(cars[COLUMNS], cars[RESPONSES], family="mgaussian", select="bic", **options)
    lambdas = found.path.lambdas
    coefs = found.path.coefs.to_numpy().reshape(len(lambdas), -1, 3)
    checked = {"alpha": options.get("alpha", 1), "groups": [[0, 1], [2], [3], [4]] if "groups" in options else None}
    assert worst_omega(cars[COLUMNS], cars[RESPONSES], coefs, lambdas, "mgaussian", **checked) < 1e-6


def test_rotating_the_responses_rotates_the_coefficients(cars):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    X = sparse.csc_array(cars[COLUMNS].to_numpy())
    turned = ncreg.fit_xy(X, cars[RESPONSES].to_numpy() @ rotation, family="mgaussian", folds=4)
    assert list(turned.params.columns) == ["y0", "y1", "y2"]
    assert_allclose(turned.params, fit(cars, folds=4).params @ rotation, atol=1e-4)


def test_tests_of_one_response_are_those_of_least_squares(cars):
    tests = fit(cars, lam=1).infer("full")
    alone = ncreg.fit(f"qsec ~ {RIGHT}", cars, lam=1).infer("full")
    columns = ["estimate", "se", "p_single"]
    assert_frame_equal(tests.xs("qsec", level="response")[columns], alone[columns])


@pytest.mark.parametrize("rule", ["aic", "bic"])
def test_a_criterion_counts_every_response(cars, rule):
    found = fit(cars, lam=0.5)
    price = 2 if rule == "aic" else np.log(32)
    expected = 3 * np.log((found.resid**2).sum().sum() / 32) + price * 3 * len(found.support) / 32
    assert found.glance()[rule][0] == pytest.approx(expected)


def test_new_rows_are_matched_by_the_names_of_the_responses(cars):
    found = ncreg.fit_xy(cars[COLUMNS], cars[RESPONSES], family="mgaussian", lam=0.5)
    assert found.score(cars)["mse"] == pytest.approx((found.resid**2).sum(axis=1).mean())
    assert_series_equal(found.score(cars, cars[RESPONSES[::-1]]), found.score(cars))
    for wrong in (cars[["mpg", "qsec"]], cars[["mpg", "qsec", "am"]]):
        with pytest.raises(ncreg.DataError, match="must have the 3 columns"):
            found.score(cars, wrong)


def test_the_output_names_the_responses(cars):
    found = fit(cars.rename(columns={"qsec": "q sec"}), "cbind(log(mpg), `q sec`) ~ .", folds=4)
    assert list(found.predict(cars[:2]).columns) == ["log(mpg)", "q sec"]
    assert "Response" in str(found.summary("auto")) and "2 responses" in str(found.summary())
    assert [name.get_text() for name in found.plot("residuals").get_legend().get_texts()] == ["log(mpg)", "q sec"]
    data, truth = ncreg.simulate(200, 20, 3, family="mgaussian")
    assert fit(data, "cbind(y0, y1, y2) ~ .", select="hbic").support_report(truth).exact


def test_bad_input_is_named(cars):
    for formula, options, message in [
        ("mpg ~ wt", {}, "needs several responses"),
        ("cbind(mpg, mpg) ~ wt", {}, "names a response twice"),
        ("cbind(mpg, 0 * hp) ~ wt", {}, "has a constant column"),
        ("cbind(mpg, qsec) ~ wt + offset(hp)", {}, "one for each class or response"),
        ("cbind(mpg, qsec) ~ wt", {"bounds": (0, None)}, "several coefficients"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(cars, formula, **options)
    with pytest.raises(ncreg.DataError, match="must hold two columns"):
        ncreg.fit("cbind(am, vs, gear) ~ wt", cars, family="binomial")


def test_the_regressor_has_a_row_of_coefficients_for_each_response(cars):
    model = NonconvexRegressor(family="mgaussian", lam=0.5).fit(cars[COLUMNS], cars[RESPONSES])
    found = fit(cars, lam=0.5)
    assert_allclose(np.column_stack([model.intercept_, model.coef_]), found.params.T, atol=1e-4)
    assert_frame_equal(pd.DataFrame(model.predict(cars[COLUMNS]), columns=RESPONSES), found.predict(), atol=1e-4)

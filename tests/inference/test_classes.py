"""Refits and tests of the multinomial family, against statsmodels and the binomial family."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal
from scipy.special import softmax

import ncreg
from ncreg.inference import working_model

ROWS = 210
COLUMNS = ["x0", "x1", "x2"]
FORMULA = "y ~ x0 + x1 + x2"


@pytest.fixture
def data():
    rows, _ = ncreg.simulate(ROWS, 3, [1.5, -1], family="multinomial", design="autoregressive", seed=3)
    rows["y"] = np.array(["a", "b", "c"])[rows["y"]]
    rows["x1"] = 20 + 5 * rows["x1"]
    places = np.arange(ROWS)
    return rows.assign(times=1 + places % 3, w=0.5 + places % 4, shift=np.sin(places), site=places // 7)


def fit(data, formula=FORMULA, family="multinomial", lam=0.05, **options):
    return ncreg.fit(formula, data, family=family, lam=lam, **options)


def mnlogit(data):
    return sm.MNLogit(data["y"], sm.add_constant(data[COLUMNS])).fit(disp=False, tol=1e-12)


def test_a_refit_is_statsmodels_own(data):
    found = fit(data).oracle(".")
    expected = mnlogit(data)._results
    assert isinstance(found.model, sm.MNLogit)
    assert list(found.params.columns) == ["b", "c"]
    for name in ("params", "bse", "pvalues", "llf", "llnull", "aic", "bic", "df_resid", "fittedvalues"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-9)
    for name in ("cov_params", "conf_int", "pred_table", "predict"):
        np.testing.assert_allclose(np.ravel(getattr(found, name)()), np.ravel(getattr(expected, name)()), rtol=1e-5)
    np.testing.assert_allclose(found.get_margeff().margeff, expected.get_margeff().margeff, rtol=1e-5)
    assert_frame_equal(pickle.loads(pickle.dumps(found)).predict(data[::-1]), fit(data, lam=0).predict(data[::-1]))
    assert "conditional on the selection" in str(fit(data).refit().summary())


def test_a_refit_with_frequencies_is_that_of_the_repeated_rows(data):
    found = fit(data, freq_weights="times").oracle(".")
    expected = mnlogit(data.loc[data.index.repeat(data["times"])])
    for name in ("params", "bse", "llf", "llnull", "bic", "nobs"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)
    np.testing.assert_allclose(found.model.hessian(found.params), expected.model.hessian(expected.params.values), 1e-5)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "site"}, {"freq_weights": "times"}])
def test_two_classes_have_the_binomial_familys_tests(data, options):
    data["y"] = data["y"] == "a"
    two = fit(data, offset={True: "shift"}, lam=0.05 * np.sqrt(2), **options)
    one = fit(data, family="binomial", offset="shift", **options)
    np.testing.assert_allclose(two.oracle(".").params[True], one.oracle(".").params, rtol=1e-6)
    np.testing.assert_allclose(two.oracle(".").predict(data)[True], one.oracle(".").predict(data), rtol=1e-6)
    if "weights" not in options:  # The binomial refit takes weights as statsmodels' precisions.
        np.testing.assert_allclose(two.oracle(".").bse[True], one.oracle(".").bse, rtol=1e-5)
    for method in ("full", "debiased"):
        halves = two.infer(method).xs(True, level="class")
        expected = one.infer(method)
        np.testing.assert_allclose(2 * halves[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)
        np.testing.assert_allclose(halves["p_single"], expected["p_single"], rtol=1e-3)
    np.testing.assert_allclose(two.mfdr()["expected_false"], one.mfdr()["expected_false"], rtol=1e-3)
    np.testing.assert_allclose(two.mfdr("column")["z"], one.mfdr("column")["z"].abs(), rtol=1e-4)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_standard_errors_are_newton_steps_without_each_unit(data, cluster):
    full = mnlogit(data)
    params = full.params.to_numpy()
    X = sm.add_constant(data[COLUMNS]).to_numpy()
    scores = full.model.score_obs(params)
    chances = full.predict()[:, 1:]
    hessians = np.array([np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in zip(chances, X, strict=True)])
    units = np.arange(ROWS) if cluster is None else data[cluster].to_numpy()
    steps = [np.linalg.solve(hessians[units != u].sum(0), scores[units == u].sum(0)) for u in np.unique(units)]

    def symmetric(against_first):
        padded = np.vstack([np.zeros(4), against_first.reshape(2, 4)])
        return (padded - padded.mean(axis=0)).T[1:].ravel()

    tests = fit(data, cluster=cluster).infer("full")
    assert tests.index[:4].tolist() == [("x0", "a"), ("x0", "b"), ("x0", "c"), ("x1", "a")]
    np.testing.assert_allclose(tests["estimate"], symmetric(params.T), rtol=1e-6)
    np.testing.assert_allclose(tests["se"], np.linalg.norm([symmetric(step) for step in steps], axis=0), rtol=1e-5)


def test_a_term_is_tested_across_all_classes_whatever_their_order(data):
    tests = fit(data).infer("full", by="term")
    reordered = fit(data.assign(y=data["y"].map({"a": 2, "b": 0, "c": 1}))).infer("full", by="term")
    np.testing.assert_allclose(tests["p_value"], reordered["p_value"], rtol=1e-4)
    full = mnlogit(data)
    wald = full.wald_test(np.eye(8)[[3, 7]], scalar=True).pvalue
    assert tests.loc["x2", "p_single"] == pytest.approx(wald, abs=0.05)
    assert tests.loc["x0", "p_value"] < 1e-4


@pytest.mark.parametrize("method", ["debiased", "split"])
def test_the_real_columns_are_found_among_many(method):
    data, _ = ncreg.simulate(300, 60, [2, -2], family="multinomial")
    found = ncreg.fit("y ~ .", data, family="multinomial", select="ebic")
    options = {"splits": 4} if method == "split" else {}
    tests = found.infer(method, by="term", **options)
    assert tests.index[tests["p_value"] < 0.05].tolist() == ["x0", "x1"]
    assert found.stability(pairs=2, size=2).query("stable").index.tolist() == ["x0", "x1"]


def test_a_summary_with_tests_has_a_row_for_each_class(data):
    found = fit(data)
    tidy = found.tidy(infer="full").set_index(["term", "class"])
    assert tidy.loc[("x0", "b"), "estimate"] == found.infer("full").loc[("x0", "b"), "estimate"]
    assert tidy.loc[("x0", "b"), "penalized"] == found.params.loc["x0", "b"]
    assert found.summary("full").header[:2] == ["Term", "Class"]


def test_the_expected_false_selections_match_simulated_noise():
    """The classes are unequal, so a noise column's gradient is far from a multiple of χ²."""
    rng = np.random.default_rng(0)
    y = rng.choice(4, 400, p=[0.55, 0.3, 0.1, 0.05])
    X = rng.normal(size=(400, 4000))
    lam = 0.075
    found = ncreg.fit_xy(X[:, :1], y, family="multinomial", lambdas=[1.0, lam], select="bic", penalty_factor={})
    residuals = pd.get_dummies(y).to_numpy(float) - softmax(found.params.loc["Intercept"].to_numpy())
    norms = np.linalg.norm(((X - X.mean(0)) / X.std(0)).T @ residuals / 400, axis=1)
    assert not found.at(lam).support
    assert found.mfdr()["expected_false"].iloc[-1] == pytest.approx((norms > lam).mean(), rel=0.2)


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize(("method", "by"), [("full", "term"), ("debiased", "column")])
def test_tests_do_not_depend_on_how_the_rows_are_cut_into_pieces(data, monkeypatch, cluster, method, by):
    found = fit(data.sample(frac=1, random_state=0), cluster=cluster, weights="w", freq_weights="times")
    whole = found.infer(method, by)
    monkeypatch.setattr(working_model, "WORKING_PIECE", 1000)
    assert_frame_equal(found.infer(method, by), whole)


def test_memory_stays_within_the_limit_and_below_one_copy_of_the_working_rows():
    rows, columns, classes = 1200, 30, 12
    X = np.random.default_rng(0).normal(size=(rows, columns))
    found = ncreg.fit_xy(X, np.arange(rows) % classes, family="multinomial", lam=1.0, n_jobs=1)
    tracemalloc.start()
    found.infer("full")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * columns * classes**2
    with pytest.raises(ncreg.DataError, match="max_memory"):
        found.update(control=ncreg.Control(max_memory=peak)).infer("full")


def test_a_split_that_would_exceed_max_memory_is_refused(data):
    with pytest.raises(ncreg.DataError, match=r"infer\('split'\) needs"):
        fit(data, control=ncreg.Control(max_memory=50_000)).infer("auto", splits=2)

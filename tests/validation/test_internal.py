"""Nested cross-validation, against fits that are made by hand without each fold."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import QUICK, by_formula, sample, words
from scipy import sparse
from sklearn.model_selection import TimeSeriesSplit

import ncreg

DATA = sample()
THIRDS = np.arange(90) % 3


def by_hand(fit_on, data, labels):
    parts = [fit_on(data[labels != k]).predict(data[labels == k], unseen="average") for k in np.unique(labels)]
    return pd.concat(parts).sort_index()


@pytest.mark.filterwarnings("ignore:Some values lie outside")
def test_knots_imputation_and_tuning_are_repeated():
    def fit_on(rows, bent=np.abs):
        return ncreg.fit("y ~ bs(z, df=4) + bent(x) + x + g", rows, missing="impute", folds=3).select("cv1se")

    data = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 0), g=DATA.g.mask(DATA.index == 4, "rare"))
    data.loc[5, "y"] = np.nan
    fit = fit_on(data)
    report = fit.validate(folds=THIRDS)
    expected = by_hand(fit_on, data, THIRDS).drop(5)
    assert_allclose(report.predictions, expected)
    assert report.table.estimate["mse"] == pytest.approx(((data.y - expected) ** 2).mean())
    uses = np.mean(["g" in " ".join(fit_on(data[k != THIRDS]).support) for k in range(3)])
    assert report.selected["g"] == uses
    assert "imputation, knots, scales and the choice of lambda by cross-validation" in words(report)


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csc_array, pd.DataFrame])
def test_values_for_each_row_follow_their_rows(as_matrix):
    data = DATA.assign(site=THIRDS)
    expected = by_formula(data, "y ~ x + k", weights="z", offset="z").validate(folds="site")
    X = as_matrix(data[["x", "k"]].astype(float))
    found = ncreg.fit_xy(X, data.y, weights=data.z[::-1], offset=data.z.to_numpy(), **QUICK).validate(folds=THIRDS)
    assert_allclose(found.table, expected.table, rtol=1e-6)


def test_counted_rows_are_dealt_as_written_out_rows_are():
    data = DATA.assign(y=DATA.y > 5, count=1 + THIRDS)
    counted = by_formula(data, family="binomial", freq_weights="count").validate(folds=3, repeats=2)
    rows = data.loc[data.index.repeat(data["count"])].drop(columns="count")
    written_out = by_formula(rows, family="binomial").validate(folds=3, repeats=2)
    assert_allclose(counted.table.estimate, written_out.table.estimate, rtol=1e-6)
    assert_allclose(counted.predictions, written_out.predictions.groupby(level=0).mean(), rtol=1e-6)
    assert "180 tested" in str(counted)


def test_clusters_stay_whole():
    """Each cluster has a response and a column of its own, so a fit that saw part of it would predict it exactly."""
    cluster = np.arange(40) // 5
    fit = ncreg.fit_xy(np.eye(8)[cluster], np.sin(cluster), cluster=cluster, folds=8, penalty="lasso", lambdas=[1e-3])
    table = fit.validate(repeats=1).table
    assert table.estimate["r2"] < 0 < 0.99 < table.apparent["r2"]
    with pytest.raises(ncreg.DataError, match="both trains and tests on rows of cluster"):
        fit.validate(folds=np.arange(40) % 2)


def test_the_order_of_a_splitter_is_kept():
    splitter = TimeSeriesSplit(2)
    fit = ncreg.fit("y ~ .", DATA, folds=splitter)
    predictions = fit.validate().predictions
    assert predictions[:30].isna().all()
    assert_allclose(predictions[60:], fit.update(data=DATA[:60]).predict(DATA[60:]))
    assert "ignore any order" in words(fit.validate(folds=2, repeats=1))

    listed = ncreg.fit("y ~ .", DATA, folds=list(splitter.split(DATA)))
    with pytest.warns(ncreg.DataWarning, match="failed in 1 of 2 training sets.*None of the fit's own splits"):
        predictions = listed.validate().predictions
    earlier = ncreg.fit("y ~ .", DATA[:60], folds=[(range(30), range(30, 60))])
    assert_allclose(predictions[60:], earlier.predict(DATA[60:]))


def test_ranks_are_compared_within_a_fold():
    """Each fit has only an intercept, which is lowest in the fold that has the most events."""
    fit = by_formula(DATA.assign(y=(THIRDS == 0) | DATA.b), family="binomial", lam=10)
    table = fit.validate(folds=THIRDS).table
    assert table.estimate["auc"] == pytest.approx(0.5)
    assert np.isnan(table.estimate["calibration_slope"])


def test_small_folds_do_not_overcount_pairs_from_one_cluster_or_one_row():
    """Every fit orders the doses alike, so the AUC must be about that of all the rows together."""
    doses = pd.DataFrame({"x": np.arange(20.0), "yes": np.arange(20) + 1, "no": 20 - np.arange(20)})
    grouped = by_formula(doses, "cbind(yes, no) ~ x", family="binomial").validate(folds=5).table
    assert grouped.estimate["auc"] == pytest.approx(grouped.apparent["auc"], abs=0.02)
    trials = doses.melt("x", var_name="answer", value_name="count").assign(dose=lambda d: d.x)
    clustered = by_formula(trials, "answer ~ x", family="binomial", freq_weights="count", cluster="dose")
    assert clustered.validate(folds=5).table.estimate["auc"] == pytest.approx(grouped.apparent["auc"], abs=0.02)
    assert "Each fold is one cluster" in words(clustered.update(data=trials[trials.x < 3]).validate(repeats=1))


def test_the_slope_allows_for_a_fit_that_shrinks_more_than_its_refits():
    """The last third of the rows has no signal. No split uses it, so it weakens the fit and not the refit."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = x * (np.arange(600) < 400) + rng.normal(size=600) / 10
    fit = ncreg.fit_xy(x, y, lam=0)
    slope = fit.validate(folds=[(range(200), range(200, 400))]).table.loc["calibration_slope"]
    assert slope.estimate == pytest.approx(1, abs=0.02)
    assert slope.lower < 1 / fit.params["x0"] < slope.upper


def test_survival_folds_use_their_own_baselines(r_data):
    def fit_on(rows):
        return ncreg.fit("Surv(time, status) ~ karno + strata(celltype)", rows, family="cox", lam=0)

    data = r_data("survival", "veteran")
    half = np.arange(len(data)) % 2
    report = fit_on(data).validate(folds=half, time=90)
    survival = fit_on(data[half == 0]).predict(data[half == 1], type="survival", times=[90])[90]
    assert_allclose(report.predictions[half == 1], 1 - survival)


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    def table(n_jobs, seed=None):
        return ncreg.fit("y ~ .", DATA, folds=3, n_jobs=n_jobs).validate(folds=3, repeats=2, seed=seed).table

    expected = table(1)
    pd.testing.assert_frame_equal(table(2), expected, check_exact=True)
    with joblib.parallel_config(backend="sequential"):
        pd.testing.assert_frame_equal(table(2), expected, check_exact=True)
    assert not table(1, seed=1).equals(expected)


def test_failures_and_warnings_are_reported():
    data = DATA.assign(y=(THIRDS == 0) & DATA.b)
    with pytest.warns(ncreg.DataWarning, match="failed in 1 of 3 training sets"):
        report = by_formula(data, "y ~ x", family="binomial").validate(folds=THIRDS)
    assert len(report.failures) == 1
    assert "Failed: 1 of 3 refits" in words(report)
    assert "60 tested" in words(report)

    with pytest.warns(ncreg.ConvergenceWarning):
        separated = ncreg.fit("y ~ x", DATA.assign(y=DATA.x > 0), family="binomial", lam=0)
    assert "Warned: 2 of 2 refits" in words(separated.validate(folds=2, repeats=1))


def test_refusals(tmp_path):
    X = DATA[["x", "z"]].to_numpy(copy=True)
    fit = ncreg.fit_xy(X, DATA.y, **QUICK)
    for options, message in [
        ({"time": 1}, "horizon of a survival model"),
        ({"weights": DATA.z}, "only with new rows"),
        ({"folds": THIRDS, "repeats": 2}, "for random folds"),
        ({"folds": 91}, "more than the 90 rows"),
        ({"folds": np.zeros(90)}, "fewer than two training rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.validate(**options)
    fit.save(tmp_path / "fit.ncreg", data=True)
    with pytest.raises(ncreg.DataError, match="a saved file does not hold"):
        ncreg.load(tmp_path / "fit.ncreg").validate()
    X[0] = 9
    with pytest.raises(ncreg.DataError, match="changed since the fit"):
        fit.validate()


def test_the_report_and_its_plots():
    data, _ = ncreg.simulate(n=80, p=40, signals=3, size=0.4, family="binomial")
    report = ncreg.fit("y ~ .", data, family="binomial", penalty="lasso", lam=0.07).validate(folds=4, repeats=2)
    lines = str(report).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 80
    assert "Few events" in words(report)
    assert "selection is unstable" in words(report)
    assert "calibration slope" in report._repr_html_()
    for kind in ("calibration", "roc", "decision", "lift", "stability"):
        assert report.plot(kind).get_xlabel()
    with pytest.raises(ValueError, match="for classes or survival times"):
        by_formula(DATA).validate(DATA).plot("roc")


def test_the_calibration_curve_finds_a_known_miscalibration():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 2000)
    fit = ncreg.fit_xy(x, x, lam=0)
    predicted, observed = fit.validate(x, 1 + 2 * x + rng.normal(size=2000) / 10).plot().lines[0].get_data()
    assert_allclose(observed, 1 + 2 * predicted, atol=0.03)

"""Fine and Gray's model, against sums written from its definition, and R's cmprsk 2.2.12 and survival 3.8.3."""

import json
import math
import sqlite3
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import logsumexp
from statsmodels.tools.numdiff import approx_fprime

import ncreg
from ncreg import DataError, FineGray
from ncreg.losses.cox import StratifiedLikelihood
from ncreg.losses.survival import Survival
from ncreg.results.observed_risk import observed_risk
from ncreg.sklearn import NonconvexRegressor

R = json.loads(Path(__file__).with_name("r_survival.json").read_text())
FORMULA = "Surv(time, status) ~ x0 + x1 + x2"
LABELS = {0: "well", 1: "relapse", 2: "death"}


@pytest.fixture(scope="module")
def mgus(r_data):
    """Cause 1 is a malignancy and 2 is death. In years, 1,373 rows share about 35 times."""
    data = r_data("survival", "mgus2").dropna(subset="mspike")
    months = data.ptime.where(data.pstat == 1, data.futime)
    cause = np.where(data.pstat == 1, 1, 2 * data.death)
    return data.assign(months=months, years=np.ceil(months / 12), cause=cause, male=(data.sex == "M") * 1)


def tied(n=90, seed=0):
    """Events, other causes and censorings tie with each other. The first site has no events."""
    data, _ = ncreg.simulate(n, 3, [0.8, -0.6], family="finegray", seed=seed)
    site = np.where((data.status != 1) & (np.arange(n) % 9 == 0), 0, 1 + np.arange(n) % 3)
    return data.assign(time=np.ceil(4 * data.time), site=site, w=0.5 + np.arange(n) % 4)


def definition(data, eta):
    """Minus the weighted log partial likelihood, with a loop over events."""
    total = 0.0
    for _, rows in data.assign(eta=eta).query("w > 0").groupby("site"):
        time, status, w, eta = rows[["time", "status", "w", "eta"]].to_numpy().T
        kept = {t: 1 - w[(time == t) & (status == 0)].sum() / w[time >= t].sum() for t in time}
        uncensored = np.array([np.prod([share for t, share in kept.items() if t < own]) for own in time])
        for i in np.flatnonzero(status == 1):
            share = np.where(time >= time[i], 1, (status == 2) * uncensored[i] / uncensored)
            total += w[i] * (logsumexp(eta[share > 0], b=(w * share)[share > 0]) - eta[i])
    return total


@pytest.mark.parametrize("case", R["crr"])
def test_agrees_with_crr(mgus, case):
    """crr's errors allow for the estimation of the censoring weights, which moves them by little."""
    unit, event = case.split()
    expected = R["crr"][case]
    fit = ncreg.fit(f"Surv({unit}, cause) ~ age + male + mspike", mgus, family=FineGray(int(event)), lam=0)
    assert_allclose(fit.params, expected["coef"], rtol=1e-5)
    assert_allclose(fit.refit().bse, expected["se"], rtol=0.01)
    assert_allclose(fit.predict(mgus[:2], "incidence", times=expected["times"]), expected["incidence"], rtol=1e-5)


@pytest.mark.parametrize("ties", R["finegray"])
def test_strata_agree_with_coxph_on_the_rows_of_finegray(mgus, ties):
    """Where an event ties with a censoring, survival's rule is not cmprsk's. Here only events tie."""
    data = mgus.assign(time=mgus.years + 0.5 * (mgus.cause == 0))
    fit = ncreg.fit("Surv(time, cause) ~ age + mspike + strata(sex)", data, family=FineGray(ties=ties), lam=0)
    assert_allclose(fit.params, R["finegray"][ties]["coef"], rtol=1e-5)
    assert_allclose(fit.refit().bse, R["finegray"][ties]["se"], rtol=0.01)


def test_the_observed_risk_agrees_with_cuminc(mgus):
    y = Survival(mgus.years.to_numpy(), (mgus.cause == 1).to_numpy(float), competing=(mgus.cause == 2).to_numpy(float))
    assert_allclose(observed_risk(y, np.ones(len(mgus)))[[5.0, 10.0, 20.0]], R["cuminc"], rtol=1e-8)


@pytest.mark.parametrize("spread", [1, 300])
def test_the_loss_is_that_of_the_definition(spread):
    """Rows without weight, as a fold's test rows are, have no part in the weights for censoring either."""
    data = tied(60)
    data["w"] *= (np.arange(60) % 7 > 0) / data.w[np.arange(60) % 7 > 0].sum()
    y = Survival(data.time, data.status == 1, data.site, competing=data.status == 2).y
    likelihood = StratifiedLikelihood(y, np.array(data.w), efron=False)
    eta, direction = spread * np.array(data.x0), np.array(data.x1)
    found = likelihood.evaluate(eta)
    change = found.value - likelihood.evaluate(0 * eta).value
    assert change == pytest.approx(definition(data, eta) - definition(data, 0 * eta), rel=1e-11)
    step = 1e-5 * direction
    slope = (definition(data, eta + step) - definition(data, eta - step)) / 2e-5
    assert found.gradient @ direction == pytest.approx(slope, abs=1e-7)
    curvature = approx_fprime(eta, lambda trial: likelihood.evaluate(trial).gradient @ direction, 1e-5, centered=True)
    assert_allclose(likelihood.hessian(eta)(direction[None])[0], curvature, atol=1e-8)


def test_a_fold_is_fitted_as_its_training_rows_alone_would_be():
    data = tied()
    fold = np.arange(len(data)) % 3
    options = {"family": "finegray", "penalty": "lasso", "lam": 0.03, "standardize": False}
    held_out = ncreg.fit(FORMULA, data, folds=fold, **options).cv_predict("incidence", times=[2, 4])
    alone = ncreg.fit(FORMULA, data[fold > 0], **options).predict(data[fold == 0], "incidence", times=[2, 4])
    assert_frame_equal(held_out[fold == 0], alone, rtol=1e-4, check_index_type=False)


def test_with_one_cause_it_is_cox():
    data = tied().query("status < 2")
    ours = ncreg.fit(FORMULA, data, family="finegray")
    cox = ncreg.fit(FORMULA, data, family=ncreg.Cox("breslow"))
    assert_series_equal(ours.params, cox.params, atol=1e-6)
    assert_frame_equal(ours.predict(type="incidence"), 1 - cox.predict(type="survival"), atol=1e-6)


def test_concordance_sets_an_event_against_rows_of_other_causes_too():
    data = tied()
    fit = ncreg.fit(FORMULA, data, family="finegray", lam=0)
    time, status, eta = data.time.to_numpy(), data.status.to_numpy(), fit.predict(type="link").to_numpy()
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (status == 0)) | (status == 2)
    assert fit.score(data)["concordance"] == pytest.approx(
        (eta[:, None] > eta)[outlives & (status == 1)[:, None]].mean()
    )


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_causes_may_be_text(dtype, tmp_path):
    data = tied()
    text = data.assign(status=data.status.map(LABELS).astype(dtype))
    family = FineGray("relapse", censored="well")
    coded = ncreg.fit(FORMULA, data, family="finegray", lam=0.02)
    ncreg.fit(FORMULA, text, family=family, lam=0.02).save(tmp_path / "fit")
    fit = ncreg.load(tmp_path / "fit")
    assert_frame_equal(fit.predict(text, "incidence"), coded.predict(data, "incidence"))
    for rows in (data.status > 0, data.status < 2):  # Each lacks a label, which shifts the codes of the others.
        assert_series_equal(fit.score(text[rows]), coded.score(data[rows]))
    X = data[["x0", "x1", "x2"]]
    assert_series_equal(ncreg.fit_xy(X, text[["time", "status"]], family=family, lam=0.02).params, coded.params)
    estimator = NonconvexRegressor(family=family, lam=0.02).fit(X, text[["time", "status"]])
    assert_allclose(estimator.coef_, coded.params, atol=1e-5)


def test_simulated_data_follows_the_model_and_its_labels():
    family = FineGray("relapse", censored="well")
    data, truth = ncreg.simulate(20_000, 3, [0.8, -0.6], family=family)
    fit = ncreg.fit(FORMULA, data, family=family, lam=0)
    assert_allclose(fit.params, truth, atol=0.04)
    at_zero = fit.predict(0 * data[truth.index][:1], "incidence", times=[1, 3])
    assert_allclose(at_zero.iloc[0], (1 - np.exp([-1, -3])) / 2, atol=0.022)  # four standard errors


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("Surv(time, status)", "cox", r"two choices.*FineGray\(event=1\).*status == 1.*overstates"),
        ("Surv(time, text)", "cox", r"two choices.*FineGray\(event=\.\.\., censored.*status == 'death'"),
        ("Surv(time, status)", FineGray(3), "holds 0, 1, 2, so the event 3 never occurs"),
        ("Surv(time, text)", "finegray", "'death', 'relapse', 'well', so the event 1 never occurs"),
        ("Surv(time, text)", FineGray("relapse"), "Name the value that marks censoring"),
        ("Surv(0 * time, time, status)", "finegray", "start-stop rows"),
        ("Surv(-time, status)", "finegray", "must not be negative"),
        ("time", "finegray", r"needs Surv\(time, cause\)"),
        ("Surv(time, text)", "gaussian", "needs family='cox'"),
    ],
)
def test_a_response_that_does_not_suit_is_refused(response, family, message):
    data = tied().assign(text=lambda rows: rows.status.map(LABELS))
    with pytest.raises(DataError, match=message):
        ncreg.fit(f"{response} ~ x0", data, family=family)


def test_a_status_that_never_marks_censoring_is_pointed_out():
    data = tied().assign(status=lambda rows: rows.status.replace(0, 3))
    with pytest.warns(ncreg.DataWarning, match="no row counts as censored"):
        doubtful = ncreg.fit(FORMULA, data, family="finegray", lam=0)
    assert_series_equal(ncreg.fit(FORMULA, data, family=FineGray(censored=None), lam=0).params, doubtful.params)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="must differ"):
        FineGray(event=0)
    with pytest.raises(TypeError, match="one value"):
        FineGray(event=[1, 2])
    with pytest.raises(ValueError, match="incidence"):
        ncreg.fit(FORMULA, tied(), family="finegray", lam=0).predict(type="survival")
    with pytest.raises(ValueError, match="Dask"):
        ncreg.fit(FORMULA, dd.from_pandas(tied(), 2), family="finegray")


def test_the_plot_shows_the_incidence_of_groups():
    data = tied(300)
    fit = ncreg.fit(FORMULA, data, family="finegray", lam=0)
    ax = fit.plot("survival", new=data, groups=1)
    times, drawn = ax.lines[0].get_data()
    y = Survival(data.time.to_numpy(), (data.status == 1).to_numpy(float), competing=(data.status == 2).to_numpy(float))
    assert ax.get_ylabel() == "cumulative incidence"
    assert_allclose(drawn[1:], observed_risk(y, np.ones(300))[times[1:]])
    predicted = pd.Series(*ax.lines[1].get_data()[::-1])
    assert_allclose(predicted, fit.predict(type="incidence", times=predicted.index).mean())


def test_validation_takes_the_observed_risk_from_aalen_and_johansen(mgus):
    fit = ncreg.fit("Surv(years, cause) ~ age + mspike", mgus, family="finegray", lam=0)
    found = fit.validate(mgus, time=10).table.estimate
    risk = fit.predict(type="incidence", times=[10]).squeeze()
    assert found["observed_expected"] * risk.mean() == pytest.approx(R["cuminc"][1], rel=1e-8)
    assert found["calibration_slope"] == pytest.approx(1, abs=1e-4)


def test_a_row_of_another_cause_is_validated_as_one_without_the_event():
    data = tied().query("status > 0")
    fit = ncreg.fit(FORMULA, data, family=FineGray(censored=None), lam=0)
    found = fit.validate(data, time=4).table.estimate
    risk = fit.predict(type="incidence", times=[4]).squeeze().to_numpy()
    happened = ((data.status == 1) & (data.time <= 4)).to_numpy()
    assert found["brier"] == pytest.approx(np.mean((happened - risk) ** 2))
    assert found["auc"] == pytest.approx(np.mean(risk[happened, None] > risk[~happened]))


def test_a_curve_is_found_and_written_as_the_incidence():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 2)), columns=["x0", "x1"])
    data = data.assign(**FineGray().draw(1.2 * data.x0.abs().to_numpy() - 1, np.random.default_rng(1)))
    fit = ncreg.fit("Surv(time, status) ~ .", data, family="finegray", curves=True, select="cv1se", folds=4)
    assert fit.tidy(by="term").set_index("term")["shape"].to_dict() == {"x0": "curved"}
    assert list(fit.check_hazards().index) == ["x0", "GLOBAL"]
    database = sqlite3.connect(":memory:")
    database.create_function("EXP", 1, math.exp)
    data.to_sql("subjects", database)
    computed = database.execute(f"SELECT {fit.equation('sql', times=[1])} FROM subjects").fetchall()
    database.close()
    assert_allclose(computed, fit.predict(type="incidence", times=[1]), atol=1e-12)


def test_an_effect_has_the_estimate_and_the_error_of_crr(mgus):
    fit = ncreg.fit("Surv(months, cause) ~ age + male + mspike", mgus, family="finegray", lam=0)
    found = fit.effect(["age", "male", "mspike"])
    assert_allclose(found.estimate, R["crr"]["months 1"]["coef"], rtol=1e-5)
    assert_allclose(found.se, R["crr"]["months 1"]["se"], rtol=0.01)

"""Cox's model, against R's survival package, statsmodels, and sums written from the definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import logsumexp
from stationarity import worst_omega
from statsmodels.duration.hazard_regression import PHReg

import ncreg
from ncreg.losses.cox import PartialLikelihood

both_rules = pytest.mark.parametrize("ties", ["efron", "breslow"])

# coxph(Surv(time, status) ~ karno + age + trt + offset(o), veteran, weights = w, ties = ...), with w and o as below;
# survfit() of rows 1 and 50 at times 8, 100 and 400; resid() of rows 1, 10 and 77.
COXPH = {
    "efron": {
        "coef": [-0.037887181678, -0.008339574776, 0.139568578394],
        "se": [0.004893091071, 0.009844415994, 0.213144812253],
        "chisq": 59.62730551,
        "concordance": 0.7003620009,
        "survival": [[0.9463350127, 0.4528181932, 0.06471558057], [0.9636760031, 0.5877538100, 0.15937885065]],
        "resid": [0.4563951951, -0.5379060959, 0.9641198094],
    },
    "breslow": {
        "coef": [-0.037643556130, -0.008167280003, 0.135726569418],
        "se": [0.004829890808, 0.009780862058, 0.211702529406],
        "chisq": 59.01094759,
        "concordance": 0.700489981,
        "survival": [[0.9464946926, 0.4536798995, 0.06454954456], [0.9637281885, 0.5880047901, 0.15863713062]],
        "resid": [0.4581725827, -0.5380169118, 0.9527191120],
    },
}


def tied_rows(n=90, p=6, seed=0):
    """X, y, weights and an offset. Times are rounded, so events tie with each other and with censored rows."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)
    time = np.round(rng.exponential(np.exp(X[:, 1] - X[:, 0])), 1)
    return X, np.column_stack([time, rng.random(n) < 0.75]), rng.uniform(0.3, 3, n), rng.normal(0, 0.3, n)


def log_likelihood(y, eta, weights, ties):
    (time, status), total = y.T, 0.0
    for moment in np.unique(time[status == 1]):
        tied, at_risk = (time == moment) & (status == 1), time >= moment
        total += weights[tied] @ eta[tied]
        for k in range(tied.sum()):
            share = weights * (1 - (ties == "efron") * tied * k / tied.sum())
            total -= weights[tied].mean() * logsumexp(eta[at_risk], b=share[at_risk])
    return total


def deviance(y, eta, weights, ties):
    """The saturated model ranks all rows perfectly, with a censored row just below the events that it ties with."""
    perfect = -100.0 * (2 * np.unique(y[:, 0], return_inverse=True)[1] - y[:, 1])
    return 2 * (log_likelihood(y, perfect, weights, ties) - log_likelihood(y, eta, weights, ties))


@both_rules
def test_weights_and_an_offset_agree_with_coxph(r_data, ties):
    data, right = r_data("survival", "veteran"), COXPH[ties]
    row = np.arange(1, len(data) + 1)
    data = data.assign(w=0.5 + row % 4 / 2, o=row % 3 / 5)
    formula = "Surv(time, status) ~ karno + age + trt + offset(o)"
    fit = ncreg.fit(formula, data, family=ncreg.Cox(ties=ties), weights="w", lam=0)
    glance = fit.glance().iloc[0]
    assert fit.params.tolist() == pytest.approx(right["coef"], rel=1e-6)
    assert fit.refit().params.tolist() == pytest.approx(right["coef"], rel=1e-6)
    assert fit.refit().bse.tolist() == pytest.approx(np.multiply(right["se"], np.sqrt(137 / 134)), rel=1e-6)  # HC1
    assert (glance["null_deviance"] - glance["deviance"]) * data["w"].mean() == pytest.approx(right["chisq"])
    assert glance["concordance"] == pytest.approx(right["concordance"])
    assert fit.resid.iloc[[0, 9, 76]].tolist() == pytest.approx(right["resid"], rel=1e-6)
    survival = fit.predict(data.iloc[[0, 49]], type="survival", times=[8, 100, 400])
    np.testing.assert_allclose(survival, right["survival"], rtol=1e-6)


@both_rules
@pytest.mark.parametrize("penalty", ["mcp", "scad", "lasso"])
def test_the_path_ends_at_phreg(ties, penalty):
    X, y, _, offset = tied_rows()
    right = PHReg(y[:, 0], X, y[:, 1], ties=ties, offset=offset).fit()
    fit = ncreg.fit_xy(X, y, family=ncreg.Cox(ties=ties), penalty=penalty, offset=offset, lam=1e-8)
    np.testing.assert_allclose(fit.params, right.params, atol=1e-6)
    np.testing.assert_allclose(fit.refit().bse, right.bse, rtol=1e-6)


@both_rules
@pytest.mark.parametrize(("penalty", "p"), [("mcp", 6), ("scad", 25), ("lasso", 120), ("mcp", 120)])
def test_every_stage_is_stationary(ties, penalty, p):
    X, y, weights, offset = tied_rows(p=p)
    options = {"weights": weights, "offset": offset}
    fit = ncreg.fit_xy(X, y, family=ncreg.Cox(ties=ties), penalty=penalty, select="hbic", **options)
    path = fit.path
    assert len(path.lambdas) > 15
    assert worst_omega(X, y, path.coefs, path.lambdas, "cox", penalty, fit.gamma, ties=ties, **options) < 1e-6


def test_sparse_shifted_and_shuffled_rows_give_the_same_curves():
    X, y, weights, _ = tied_rows()
    order = np.random.default_rng(1).permutation(len(y))

    def curves(X, rows):
        fit = ncreg.fit_xy(X[rows], y[rows], family="cox", weights=weights[rows], lam=0.05)
        return fit.predict(X[:5], type="survival")

    right = curves(X, np.arange(len(y)))
    for other in (X, sparse.csr_array(X), X + np.array([1e6, 0, 0, 0, 0, 0])):
        pd.testing.assert_frame_equal(curves(other, order), right, atol=1e-6)


def test_with_breslows_rule_whole_weights_are_repeated_rows():
    X, y, weights, _ = tied_rows()
    times, options = np.ceil(weights).astype(int), {"family": ncreg.Cox(ties="breslow"), "lam": 0.04}
    weighted = ncreg.fit_xy(X, y, weights=times, **options)
    repeated = ncreg.fit_xy(X.repeat(times, axis=0), y.repeat(times, axis=0), **options)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)
    np.testing.assert_allclose(*(fit.predict(X, type="survival") for fit in (weighted, repeated)), atol=1e-6)


@both_rules
def test_cross_validation_is_the_deviance_of_all_rows_less_that_of_the_training_rows(ties):
    X, y, weights, offset = tied_rows()
    folds, options = np.arange(len(y)) % 3, {"family": ncreg.Cox(ties=ties), "lambdas": [0.2, 0.08, 0.02]}
    options |= {"penalty": "lasso"}
    fit = ncreg.fit_xy(X, y, weights=weights, offset=offset, folds=folds, **options)
    totals = np.zeros((3, 3))
    for fold in range(3):
        kept = folds != fold
        part = ncreg.fit_xy(X[kept], y[kept], weights=weights[kept], offset=offset[kept], select="bic", **options)
        for stage, eta in enumerate(part.path.coefs.to_numpy() @ X.T + offset):
            totals[fold, stage] = deviance(y, eta, weights, ties) - deviance(y[kept], eta[kept], weights[kept], ties)
    share, mean = np.bincount(folds, weights), totals.sum(axis=0) / weights.sum()
    np.testing.assert_allclose(fit.cv["mean"], mean, rtol=1e-6)
    spread = np.average((totals / share[:, None] - mean) ** 2, axis=0, weights=share)
    np.testing.assert_allclose(fit.cv["se"], np.sqrt(spread / 2), rtol=1e-4)


@pytest.mark.parametrize("lam", [0.01, 10])
def test_concordance_is_a_direct_count(lam):
    X, y, weights, _ = tied_rows(p=2)
    fit = ncreg.fit_xy(np.round(X), y, family="cox", weights=weights, lam=lam)
    (time, status), eta = y.T, fit.predict(type="link").to_numpy()
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (status == 0))
    pairs = outlives * np.outer(weights * status, weights)
    right = (pairs * (1 + np.sign(eta[:, None] - eta)) / 2).sum() / pairs.sum()
    assert fit.glance()["concordance"][0] == pytest.approx(right)


def test_the_null_models_curve_is_nelson_and_aalens():
    data = pd.DataFrame({"time": [1, 2, 2, 2, 3, 5], "status": [1, 1, 1, 0, 0, 1], "x": [0, 1, 0, 1, 0, 1]})
    for ties, tied in (("breslow", 2 / 5), ("efron", 1 / 5 + 1 / 4)):
        fit = ncreg.fit("Surv(time, status) ~ x", data, family=ncreg.Cox(ties=ties), lam=10)
        assert list(fit.predict(type="survival")) == [1, 2, 5]
        with pytest.warns(ncreg.DataWarning, match="last follow-up was at time 5"):
            curve = fit.predict(data.head(1), type="survival", times=[9, 0, 1, 1.5, 2]).iloc[0]
        assert (-np.log(curve)).tolist() == pytest.approx([1 / 6 + tied + 1, 0, 1 / 6, 1 / 6, 1 / 6 + tied])


def test_a_missing_value_gives_a_missing_curve():
    data, _ = ncreg.simulate(80, 2, 2, family="cox")
    fit = ncreg.fit("Surv(time, status) ~ .", data, family="cox", lam=0.01)
    curves = fit.predict(data.head(3).assign(x0=[np.nan, 1e4, -1e4]), type="survival", times=[0, 1])
    assert curves.iloc[0].isna().all()
    assert sorted(curves.iloc[1:].to_numpy().tolist()) == [[1, 0], [1, 1]]


@both_rules
@pytest.mark.parametrize("spread", [1, 500])
def test_the_likelihood_and_its_derivatives_hold_for_any_spread_of_risks(ties, spread):
    X, y, weights, _ = tied_rows(n=40)
    weights /= weights.sum()
    likelihood, eta, step = PartialLikelihood(y, weights, ties == "efron"), X[:, 0] - spread * y[:, 0], 1e-5 * X[:, 1]
    value, gradient, _ = likelihood.evaluate(eta)
    assert 2 * value == pytest.approx(deviance(y, eta, weights, ties))
    above, below = likelihood.evaluate(eta + step), likelihood.evaluate(eta - step)
    assert gradient @ step == pytest.approx((above[0] - below[0]) / 2, rel=1e-5)
    np.testing.assert_allclose(likelihood.hessian(eta)(step[None])[0], (above[1] - below[1]) / 2, atol=1e-12)


def test_an_outlier_that_fails_first_does_not_stop_the_fit():
    X, y, _, _ = tied_rows(p=2)
    y[:, 0] += 1
    right = PHReg(y[:, 0], X, y[:, 1], ties="efron").fit().params
    fit = ncreg.fit_xy(np.vstack([X, [5000, 0]]), np.vstack([y, [0.5, 1]]), family="cox", lam=0)
    np.testing.assert_allclose(fit.params, right, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The chosen lambda is the last one available, because the grid ends")
def test_many_rows_need_no_matrix_of_risk_sets():
    X, y, _, _ = tied_rows(n=100_000, p=2)  # such a matrix would take 80 GB
    y[::2, 0] += np.linspace(0, 0.01, len(y) // 2)
    fit = ncreg.fit_xy(X, y, family="cox", lambdas=[0.3, 0.27], folds=2, n_jobs=1)
    assert fit.support == ["x0", "x1"]
    assert 0.7 < fit.glance()["concordance"][0] < 0.8


@both_rules
def test_all_times_may_be_tied(ties):
    X, y, _, _ = tied_rows(p=3)
    y = np.column_stack([np.ones(len(y)), X[:, 0] + y[:, 1] > 1])
    fit = ncreg.fit_xy(X, y, family=ncreg.Cox(ties=ties))
    assert "x0" in fit.support
    np.testing.assert_allclose(fit.at(0).params, PHReg(y[:, 0], X, y[:, 1], ties=ties).fit().params, atol=1e-6)


def test_a_column_that_orders_all_events_is_warned_of():
    X, y, _, _ = tied_rows(p=3)
    y[:, 0] = np.exp(-X[:, 0] - 0.1 * X[:, 1] - 0.01 * X[:, 2])
    with pytest.warns(ncreg.ConvergenceWarning, match="order the events|separable"):
        fit = ncreg.fit_xy(X, y, family="cox")
    assert np.isfinite(fit.params).all()
    assert fit.params["x0"] > 1


def test_a_level_without_events_is_warned_of():
    X, y, _, _ = tied_rows(p=3)
    X[:, 2] = (y[:, 1] == 0) & (np.arange(len(y)) % 2 == 0)
    with pytest.warns(ncreg.ConvergenceWarning, match="separable by 'x2'"):
        ncreg.fit_xy(X, y, family="cox", lam=0.001)


def test_few_events():
    X, y, _, _ = tied_rows(n=60, p=3)
    y[:, 1] = np.isin(np.arange(60), np.argsort(y[:, 0])[[10, 30]])
    assert np.isfinite(ncreg.fit_xy(X, y, family="cox").cv["mean"]).all()
    y[y[:, 1].argmax(), 1] = 0
    with pytest.raises(ncreg.DataError, match=r"folds.*no events"):
        ncreg.fit_xy(X, y, family="cox")


@pytest.mark.parametrize(
    ("time", "status", "message"),
    [
        ([1, 2, 3, 4], [0, 0, 0, 0], "no events"),
        ([2, 2, 2, 2], [1, 1, 1, 1], "nothing to explain"),
        ([1, 2, 3, 4], [0, 0, 0, 1], "nothing to explain"),
        ([1, 2, 3, 4], [0, 1, 2, 1], "Say which is the event"),
        ([1, -2, 3, 4], [0, 1, 1, 1], "negative"),
    ],
)
def test_responses_that_cannot_be_fitted(time, status, message):
    data = pd.DataFrame({"time": time, "status": status, "x": [1, 0, 2, 1]})
    with pytest.raises(ncreg.DataError, match=message):
        ncreg.fit("Surv(time, status) ~ x", data, family="cox", lam=0.1)


@pytest.mark.parametrize("censored", [True, False])
def test_each_coding_of_the_status_gives_the_same_fit(censored):
    data, _ = ncreg.simulate(60, 3, 1, family="cox")
    status = data["status"] | (not censored)
    fits = [
        ncreg.fit("Surv(time, status) ~ .", data.assign(status=coded), family="cox", lam=0.05).params.tolist()
        for coded in (status.astype(int), status + 1, status == 1)
    ]
    assert fits[0] == fits[1] == fits[2]


def test_risk_is_relative_to_the_average_row(r_data):
    """predict(coxph(...), type = "risk") of survival 3.5.3."""
    data = r_data("survival", "veteran").eval("score = karno + 40000")
    fit = ncreg.fit("Surv(time, status) ~ score", data, family="cox", lam=0)
    assert list(fit.predict(data.head(2), type="risk")) == pytest.approx([0.9533074, 0.6824573], rel=1e-4)
    np.testing.assert_allclose(fit.predict(type="risk"), fit.predict(data, type="risk"))
    for underflowing in (lambda: fit.predict(data), lambda: fit.fittedvalues):
        with pytest.warns(ncreg.DataWarning, match="underflows in 137 rows.*type='risk'"):
            underflowing()


def test_the_average_row_has_the_weights_and_the_offset(r_data):
    data = r_data("survival", "veteran")
    fit = ncreg.fit("Surv(time, status) ~ karno + offset(age / 50)", data, family="cox", weights="diagtime", lam=0)
    assert np.average(np.log(fit.predict(data, "risk")), weights=data["diagtime"]) == pytest.approx(0, abs=1e-12)


def test_times_that_differ_by_rounding_alone_are_tied(r_data):
    data = r_data("survival", "veteran").assign(time=lambda d: d.time // 60 + 1.0)
    entry = np.random.default_rng(0).uniform(0, 50, len(data))
    exact, noisy, distant = (
        ncreg.fit("Surv(time, status) ~ karno + age", data.assign(time=time), family="cox", lam=0).params.tolist()
        for time in (data.time, (entry + data.time) - entry, data.time + 1e9)
    )
    assert noisy == pytest.approx(exact)
    assert distant == pytest.approx(exact)


@pytest.mark.parametrize("event", [("dead", bool), ("event", int)])
def test_a_record_array_may_hold_the_event_first(event):
    X, y, _, _ = tied_rows()
    records = np.array([(status, time) for time, status in y], dtype=[event, ("days", float)])
    expected = ncreg.fit_xy(X, y, family="cox", lam=0.05).params
    for response in (records, records[["days", event[0]]], pd.DataFrame(records)):
        pd.testing.assert_series_equal(ncreg.fit_xy(X, response, family="cox", lam=0.05).params, expected)

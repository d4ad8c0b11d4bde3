"""Cox's model with strata and start-stop rows, against R's survival package and sums written from the definitions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse
from scipy.special import logsumexp
from sklearn.model_selection import cross_val_score
from stationarity import cox_residuals, worst_omega

import ncreg
from ncreg.losses.cox import StratifiedLikelihood
from ncreg.losses.survival import Survival
from ncreg.sklearn import NonconvexRegressor

both_rules = pytest.mark.parametrize("ties", ["efron", "breslow"])

# From survival 3.5.3: coxph(formula, data, weights = w, ties = ..., robust = TRUE) on the data of `r_case`; resid() of
# rows 1, 10 and 77; survfit() of rows 1 and 50. "se" is from the fit without weights.
COXPH = {
    ("veteran", "efron"): {
        "coef": [-0.03990838182, -0.01388216242, 0.35605966027],
        "robust_se": [0.005144759118, 0.010828059675, 0.214320700824],
        "chisq": 59.04023914,
        "concordance": 0.6962256209,
        "resid": [0.6968099211, -0.2386976281, 0.8230057867],
        "survival": [[0.9667756328, 0.6971587025, 0.5689137848], [0.9467861848, 0.3028371887, 0.1074605048]],
        "median": [242, 92],
        "se": [0.005710153380, 0.009726733597, 0.207336511450],
    },
    ("veteran", "breslow"): {
        "coef": [-0.03960457701, -0.01380861723, 0.35167835928],
        "robust_se": [0.005073763221, 0.010754778234, 0.212720993504],
        "chisq": 58.40423386,
        "concordance": 0.6962256209,
        "resid": [0.6964917310, -0.2397877158, 0.7726307774],
        "survival": [[0.9675838191, 0.6967951691, 0.5681830258], [0.9470278027, 0.3011662278, 0.1066924545]],
        "median": [242, 92],
        "se": [0.005698960654, 0.009727399417, 0.207104487175],
    },
    ("cgd", "efron"): {
        "coef": [-1.09195757948, -0.03221864304, 0.88645464496],
        "robust_se": [0.30487843422, 0.01524873003, 0.59278413229],
        "chisq": 27.81387814,
        "concordance": 0.6699288816,
        "resid": [0.8113029317, -0.4877044755, -0.4677135091],
        "survival": [[0.9443577887, 0.8422066665, 0.7263822172], [0.7430305181, 0.4102669362, 0.1904209439]],
        "median": [np.nan, 16],
        "se": [0.27106750618, 0.01512354346, 0.57372395011],
    },
    ("cgd", "breslow"): {
        "coef": [-1.08288425922, -0.03183506531, 0.87397790363],
        "robust_se": [0.3020414673, 0.0150820349, 0.5830315293],
        "chisq": 27.33966039,
        "concordance": 0.6699288816,
        "resid": [0.8065186400, -0.4885436580, -0.4680794638],
        "survival": [[0.9450396291, 0.8428949360, 0.7276047510], [0.7487118743, 0.4168618332, 0.1963201213]],
        "median": [np.nan, 16],
        "se": [0.27094136882, 0.01513254533, 0.57478118911],
    },
}
FORMULA = "Surv(start, stop, status) ~ x0 + x1 + x2 + strata(site)"
COLUMNS = ["x0", "x1", "x2"]


def r_case(r_data, name):
    """The data, the formula and the times of the curves. Coarse times make ties."""
    data = r_data("survival", name)
    formula = "Surv(time, status) ~ karno + age + trt + strata(celltype) + offset(o)"
    times = [8, 100, 150]
    if name == "cgd":
        data = data.assign(tstart=data.tstart // 10, tstop=data.tstop // 10).query("tstart < tstop")
        formula = "Surv(tstart, tstop, status) ~ treat + age + steroids + strata(hos.cat) + offset(o)"
        times = [5, 20, 30]
    row = np.arange(1, len(data) + 1)
    return data.assign(w=0.5 + row % 4 / 2, o=row % 3 / 5), formula, times


def intervals(n=120, p=3, seed=0):
    """Starts, stops and events tie with each other. One site has no events, and sorts first."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)
    start = rng.integers(0, 12, n) * (rng.random(n) < 0.7)
    stop = start + np.ceil(8 * rng.exponential(np.exp(X[:, 1] - X[:, 0])))
    site = rng.choice(list("abcd"), n, p=[0.04, 0.48, 0.28, 0.2])
    status = (rng.random(n) < 0.75) & (site != "a")
    data = pd.DataFrame(X).add_prefix("x").assign(start=start, stop=stop, status=status * 1, site=site)
    return data.assign(w=rng.uniform(0.3, 3, n), subject=np.arange(n) // 2)


def response(data):
    return data[["start", "stop", "status"]].to_numpy(float)


def log_likelihood(data, eta, ties):
    total = 0.0
    for (site, moment), events in data[data.status == 1].groupby(["site", "stop"]):
        at_risk = ((data.site == site) & (data.start < moment) & (moment <= data.stop)).to_numpy()
        tied = data.index.isin(events.index)
        total += events.w @ eta[tied]
        for k in range(len(events)):
            share = data.w.to_numpy() * (1 - (ties == "efron") * tied * k / len(events))
            total -= events.w.mean() * logsumexp(eta[at_risk], b=share[at_risk])
    return total


def deviance(data, eta, ties):
    perfect = -100.0 * (2 * data.stop - data.status).to_numpy()
    return 2 * (log_likelihood(data, perfect, ties) - log_likelihood(data, eta, ties))


@pytest.mark.parametrize(("name", "ties"), COXPH)
def test_a_whole_analysis_agrees_with_coxph(r_data, name, ties, monkeypatch):
    data, formula, times = r_case(r_data, name)
    right = COXPH[name, ties]
    fit = ncreg.fit(formula, data, family=ncreg.Cox(ties=ties), weights="w", lam=0)
    glance = fit.glance().iloc[0]
    assert fit.params.tolist() == pytest.approx(right["coef"], rel=1e-6)
    assert (glance["null_deviance"] - glance["deviance"]) * data.w.mean() == pytest.approx(right["chisq"])
    assert [glance["concordance"], fit.score(data)["concordance"]] == pytest.approx([right["concordance"]] * 2)
    assert fit.resid.iloc[[0, 9, 76]].tolist() == pytest.approx(right["resid"], rel=1e-6)
    rows = data.iloc[[0, 49]]
    np.testing.assert_allclose(fit.predict(rows, "survival", times=times), right["survival"], rtol=1e-6)
    np.testing.assert_array_equal(fit.predict(rows, "median"), right["median"])
    assert_frame_equal(fit.predict(type="survival"), fit.predict(data, "survival"))
    # R's robust errors allow neither for the coefficients nor for the baselines, and are a little too small.
    assert (fit.refit().bse / right["robust_se"]).between(1, 1.1).all()
    with monkeypatch.context() as patch:
        patch.setattr(StratifiedLikelihood, "baseline_leverage", lambda _, eta: 0 * eta)
        hc1 = np.sqrt(len(data) / (len(data) - 3))
        np.testing.assert_allclose(fit.refit().bse, hc1 * np.array(right["robust_se"]), rtol=1e-6)
    np.testing.assert_allclose(fit.update(weights=None).refit().bse, right["se"], rtol=1e-6)


def test_slopes_by_stratum_and_crossed_strata_agree_with_coxph(r_data):
    def params(right_side):
        data = r_data("survival", "veteran")
        return ncreg.fit(f"Surv(time, status) ~ {right_side}", data, family="cox", lam=0).params.tolist()

    by_cell = [-0.0434923121, -0.0068489670, 0.0214348687, 0.0056306774]
    assert params("karno * strata(celltype)") == pytest.approx(by_cell, rel=1e-6)
    assert len(params("C(trt) * strata(celltype)")) == 4
    for crossed in ("strata(celltype, trt)", "strata(celltype) + strata(trt == 2)"):
        assert params(f"karno + {crossed}") == pytest.approx([-0.0342266187], rel=1e-6)


@both_rules
@pytest.mark.parametrize("spread", [1, 3, 500, -500])
def test_the_likelihood_and_its_derivatives_hold_for_any_spread_of_risks(ties, spread):
    """With a large spread, sums that subtract the rows that leave a risk set would have no digits left."""
    data = intervals(n=70)
    data["w"] /= data.w.sum()
    strata = pd.factorize(data.site)[0]
    y = Survival(data.stop, data.status, strata, data.start).y
    likelihood = StratifiedLikelihood(y, np.array(data.w), ties == "efron")
    eta = np.array(data.x0 + (spread - 1) * data.start)
    value, gradient, _ = likelihood.evaluate(eta)
    assert 2 * value == pytest.approx(deviance(data, eta, ties), rel=1e-10)
    np.testing.assert_allclose(
        gradient, cox_residuals(response(data), eta, data.w.to_numpy(), ties, strata), atol=1e-13
    )
    step = 1e-5 * data.x1.to_numpy()
    change = (likelihood.evaluate(eta + step).gradient - likelihood.evaluate(eta - step).gradient) / 2
    np.testing.assert_allclose(likelihood.hessian(eta)(step[None])[0], change, atol=1e-12)


@both_rules
@pytest.mark.parametrize(("penalty", "p"), [("mcp", 6), ("scad", 20), ("lasso", 130)])
def test_every_stage_is_stationary(ties, penalty, p):
    data = intervals(p=p)
    X = data.filter(regex="^x").to_numpy()
    options = {"weights": data.w.to_numpy(), "offset": data.subject.to_numpy() / 99, "strata": data.site.to_numpy()}
    fit = ncreg.fit_xy(X, response(data), family=ncreg.Cox(ties=ties), penalty=penalty, select="hbic", **options)
    coefs = fit.path.coefs[::3]
    lambdas = fit.path.lambdas[::3]
    assert len(lambdas) > 5
    assert worst_omega(X, response(data), coefs, lambdas, "cox", penalty, fit.gamma, ties=ties, **options) < 1e-6


@both_rules
def test_cutting_follow_up_into_pieces_changes_nothing(ties):
    data = intervals().assign(start=0)
    middle = data.stop // 2
    pieces = pd.concat([data.assign(stop=middle, status=0)[middle > 0], data.assign(start=middle)])
    options = {"family": ncreg.Cox(ties), "lam": 0}
    whole = ncreg.fit("Surv(stop, status) ~ x0 + x1", data, **options)
    cut = ncreg.fit("Surv(start, stop, status) ~ x0 + x1", pieces, **options)
    assert_series_equal(cut.params, whole.params)
    assert_frame_equal(cut.predict(data, "survival"), whole.predict(data, "survival"))
    assert cut.glance()["concordance"][0] == pytest.approx(whole.glance()["concordance"][0])


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    exposed = np.repeat([[1, 0], [0, 1], [1, 1], [0, 0]], [30, 12, 7, 9], axis=0).ravel()
    data = pd.DataFrame({"x": exposed, "time": 1, "case": [1, 0] * 58, "pair": np.arange(116) // 2})
    fit = ncreg.fit("Surv(time, case) ~ . + strata(pair)", data, family="cox", lam=0)
    assert fit.params.to_dict() == pytest.approx({"x": np.log(30 / 12)})
    assert fit.refit().bse["x"] == pytest.approx(np.sqrt(1 / 30 + 1 / 12))
    assert fit.score(data.assign(pair=data.pair + 100))["concordance"] == pytest.approx((30 + 16 / 2) / 58)


@pytest.mark.filterwarnings("ignore:.*because the grid ends")
@both_rules
def test_cross_validation_is_the_deviance_of_all_rows_less_that_of_the_training_rows(ties):
    data = intervals(n=60).assign(fold=np.arange(60) % 2)
    options = {"family": ncreg.Cox(ties), "penalty": "lasso", "lambdas": [0.1, 0.02], "weights": "w", "select": "bic"}
    totals = np.zeros(2)
    for _, part in data.groupby("fold"):
        for stage, beta in enumerate(ncreg.fit(FORMULA, part, **options).path.coefs.to_numpy()):
            both, training = (deviance(rows, rows[COLUMNS].to_numpy() @ beta, ties) for rows in (data, part))
            totals[stage] += both - training
    np.testing.assert_allclose(
        ncreg.fit(FORMULA, data, folds="fold", **options).cv["mean"], totals / data.w.sum(), 1e-6
    )


@both_rules
def test_frequencies_are_repeated_rows(ties):
    data = intervals().assign(times=1 + np.arange(120) % 3)
    options = {"family": ncreg.Cox(ties), "lam": 0.02}
    short = ncreg.fit(FORMULA, data, freq_weights="times", **options)
    long = ncreg.fit(FORMULA, data.loc[data.index.repeat(data.times)], **options)
    assert_frame_equal(short.predict(data, "survival"), long.predict(data, "survival"), atol=1e-6)
    assert_frame_equal(short.glance(), long.glance(), rtol=1e-5)
    assert_series_equal(short.refit().bse, long.refit().bse)


def test_a_matrix_gives_the_fit_of_the_formula_and_both_survive_saving(tmp_path):
    data = intervals()
    data.loc[5, "site"] = None
    X = data[COLUMNS].to_numpy()
    y = response(data)
    options = {"family": "cox", "lam": 0.03}
    right = ncreg.fit(FORMULA, data, **options)
    assert right.nobs == 119
    curves = right.predict(data, "survival")
    assert curves.loc[5].isna().all()
    labels = {"strata": data.site.to_numpy()}
    known = data.site.notna().to_numpy()
    cases = [
        (right, data, {}),
        (ncreg.fit_xy(data[[*COLUMNS, "site"]], y, strata="site", **options), data, {}),
        (ncreg.fit_xy(X, y, **labels, **options), X, labels),
        (ncreg.fit_xy(sparse.csr_array(X), y, **labels, **options), X, labels),
    ]
    for fit, new, given in cases:
        fit.save(tmp_path / "light")
        fit.save(tmp_path / "whole", data=True)
        loaded = ncreg.load(tmp_path / "light")
        assert_frame_equal(loaded.predict(new, "survival", **given), curves, atol=1e-6)
        with pytest.warns(ncreg.DataWarning, match="leave out 1 row"):
            np.testing.assert_allclose(loaded.score(new, y, **given), right.score(data[known]), rtol=1e-5)
        again = ncreg.load(tmp_path / "whole").update(lam=0.01)
        np.testing.assert_allclose(again.params, right.at(0.01).params, atol=1e-6)
    with pytest.raises(ValueError, match="new rows need theirs"):
        fit.predict(X, "median")
    with pytest.raises(ValueError, match="leave out strata="):
        right.predict(data, "median", **labels)


def test_curves_of_new_empty_and_lazy_strata():
    data = intervals()
    fit = ncreg.fit(FORMULA, data, family="cox", lam=0.03)
    new = data.head(3).assign(site=["a", "b", "z"])
    for unseen in ("raise", "average"):
        with pytest.raises(ncreg.DataError, match="not seen in fitting: 'z'"):
            fit.predict(new, "survival", unseen=unseen)
    with pytest.warns(ncreg.DataWarning, match="last follow-up in a stratum"):
        curves = fit.predict(new, "survival", times=[500], unseen="nan")[500]
    assert curves[0] == 1 and curves[1] < 0.5 and np.isnan(curves[2])
    assert fit.predict(new, "median", unseen="nan").isna().tolist() == [True, False, True]
    assert_series_equal(fit.predict(new[COLUMNS], "risk"), fit.predict(data.head(3), "risk"))
    lazy = fit.predict(dd.from_pandas(data, npartitions=2), "median")
    assert_series_equal(lazy.compute(scheduler="sync"), fit.predict(data, "median"))


def test_a_refit_is_phreg_with_the_right_risk_sets_residuals_and_curves():
    data = intervals()
    fit = ncreg.fit(FORMULA, data, family="cox", lam=0)
    refit = fit.refit()
    np.testing.assert_allclose(refit.model.score(refit.params.to_numpy()), 0, atol=1e-6)
    assert refit.llf == pytest.approx(log_likelihood(data.assign(w=1), fit.predict(type="link").to_numpy(), "efron"))
    np.testing.assert_allclose(refit.martingale_residuals, fit.resid, atol=1e-8)
    right = fit.predict(data, "survival", times=[9])[9]
    times = np.full(len(data), 9)
    np.testing.assert_allclose(refit.predict(times, data, pred_type="surv"), right, atol=1e-8)
    np.testing.assert_allclose(refit.predict(times, data[COLUMNS], data.site, pred_type="surv"), right, atol=1e-8)
    assert "cluster=" in str(refit.summary())


def test_a_column_that_the_baseline_absorbs_stays_at_zero():
    data = intervals().assign(beds=lambda d: d.site.map({"a": 1e3, "b": 0.1, "c": 7, "d": 50}))
    right = ncreg.fit(FORMULA, data, family="cox", lam=0).params
    with pytest.warns(ncreg.DataWarning, match="absorbs 'beds'"):
        fit = ncreg.fit(f"{FORMULA} + beds", data, family="cox", lam=0, unpenalized=["beds"])
    assert fit.params.to_dict() == pytest.approx({**right, "beds": 0})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(stop, start, status) ~ x0", "each start must be before its stop"),
        ("Surv(stop, stop, status) ~ x0", "fails in 120 rows"),
        ("Surv(start, status, stop) ~ x0", "Say which is the event"),
        ("Surv(start, stop, status) ~ x0 + strata(w)", "no event that another row of its risk set outlives"),
    ],
)
def test_responses_that_cannot_be_fitted(formula, message):
    with pytest.raises(ncreg.DataError, match=message):
        ncreg.fit(formula, intervals(), family="cox", lam=0.1)


def test_other_families_refuse_strata():
    data = intervals()
    with pytest.raises(ncreg.DataError, match="only family='cox'"):
        ncreg.fit_xy(data[COLUMNS], data.stop, strata=data.site)
    with pytest.raises(ncreg.DataError, match="only family='cox'"):
        ncreg.fit("stop ~ x0 + strata(site)", dd.from_pandas(data, npartitions=2))


def test_start_stop_rows_point_to_cluster():
    data = intervals()
    with pytest.warns(ncreg.DataWarning, match="share a subject.*cluster="):
        fit = ncreg.fit(FORMULA, data, family="cox", folds=3)
    text = " ".join(str(fit.summary()).split())
    assert "name the subjects with cluster=" in text
    assert "4 by strata(site), each with its own baseline hazard" in text
    assert "name the subjects" not in " ".join(str(fit.update(cluster="subject").summary()).split())


def test_each_fold_predicts_from_its_own_baselines():
    data = intervals()
    data["fold"] = np.where(data.site == "d", 0, np.arange(120) % 3)  # The first fold never sees that site.
    options = {"family": "cox", "penalty": "lasso", "lam": 0.03}
    fit = ncreg.fit(FORMULA, data, folds="fold", **options)
    tested = data[data.fold == 0]
    fold_fit = ncreg.fit(FORMULA, data[data.fold != 0], **options)
    right = fold_fit.predict(tested, "survival", times=[5, 12], unseen="nan")
    assert right[5].isna().equals(tested.site == "d")
    assert_frame_equal(fit.cv_predict("survival", times=[5, 12]).loc[tested.index], right, atol=1e-5)
    assert list(fit.cv_predict("survival")) == sorted(set(data.stop[data.status == 1]))


def test_risk_groups_need_a_stratum_that_folds_share():
    fit = ncreg.fit(FORMULA, intervals(), family="cox", lam=0.03, folds="site")
    with pytest.raises(ncreg.DataError, match="Each stratum lies in one fold"):
        fit.plot("survival")


def test_the_estimator_fits_predicts_and_is_scored_by_concordance():
    data = intervals().set_axis(np.arange(120)[::-1])
    X = data[COLUMNS]
    y = data[["start", "stop", "status"]]
    right = ncreg.fit(FORMULA, data, family="cox", lam=0.03, weights="w")
    model = NonconvexRegressor(family="cox", lam=0.03).fit(X, y, data.w, strata=data.site)
    np.testing.assert_allclose(model.coef_, right.params, atol=1e-6)
    np.testing.assert_allclose(model.predict(X), right.predict(data, "risk"), rtol=1e-5)
    assert model.score(X, y, data.w, strata=data.site) == pytest.approx(right.score(data)["concordance"])
    event_first = np.rec.fromarrays([data.status == 1, data.stop], names="dead,days")  # as in scikit-survival
    assert cross_val_score(NonconvexRegressor(family="cox", cv=3), X, event_first, cv=2).min() > 0.65

"""The members of each kind of refit, against R's answers, which answers.R writes, and against definitions."""

import io
import json
import pickle
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHRegResults

import ncreg
from ncreg.refit import result

R = json.loads(Path(__file__).with_name("answers.json").read_text(encoding="utf-8"))
RESPONSES = {
    "gaussian": "bwt",
    "gamma": "bwt",
    "binomial": "low",
    "quasibinomial": "low",
    "poisson": "visits",
    "quasipoisson": "visits",
    "negbin": "visits",
}
OPTIONS = {"plain": {}, "weights": {"weights": "w"}, "freq_weights": {"freq_weights": "f"}}
pytestmark = pytest.mark.filterwarnings("ignore:The weights are whole numbers")


@pytest.fixture(scope="module")
def births(r_data):
    data = r_data("MASS", "birthwt")
    row = np.arange(1, len(data) + 1)
    return data.assign(w=1 + row % 5, f=1 + row % 3, o=np.sin(row) / 4, id=row % 20, visits=data["ftv"] ** 2)


def full(formula, data, family="gaussian", **options):
    return ncreg.fit(formula, data, family=family, lam=1e4, n_jobs=1, **options).oracle(".")


def assert_members(refit, right, names, rtol=1e-5):
    """Of a member that has a value for each row, R's answer holds the first few."""
    for name in names.split():
        found = np.asarray(getattr(refit, name))
        assert_allclose(found[:6] if found.ndim else found, right[name], rtol=rtol, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.parametrize("family", RESPONSES)
def test_a_regression_is_rs(births, family, case):
    refit = full(f"{RESPONSES[family]} ~ lwt + smoke + offset(o)", births, family, **OPTIONS[case])
    right = R[family][case]
    assert_members(refit, right, "params bse df_resid scale fittedvalues")
    assert_allclose(refit.pvalues, right["pvalues"], rtol=1e-4, atol=1e-12)
    assert_allclose(refit.get_prediction(births.head(6)).se_mean, right["mean_se"], rtol=1e-5)
    if family == "gaussian":  # R counts the variance as a parameter, and statsmodels does not.
        assert [refit.ssr, refit.llf, refit.aic + 2] == pytest.approx([right["deviance"], right["llf"], right["aic"]])
        assert_allclose(refit.resid_pearson[:6] * np.sqrt(refit.scale), right["resid_pearson"], rtol=1e-6)
    else:
        assert_members(refit, right, "deviance null_deviance resid_pearson resid_deviance resid_working")
    if family in ("poisson", "negbin") or (family == "binomial" and case != "weights"):  # R would round the weights.
        assert_members(refit, right, "llf aic bic")
    if case == "plain" or (case == "weights" and family != "gaussian"):
        influence = refit.get_influence() if family == "gaussian" else refit.get_influence(observed=False)
        assert_allclose(influence.hat_matrix_diag[:6], right["leverage"], rtol=1e-5)
        assert_allclose(np.asarray(influence.cooks_distance[0])[:6], right["cooks"], rtol=1e-4)


def test_weighted_least_squares_is_rs(births):
    refit = full("bwt ~ lwt + smoke", births, weights="w")
    right = R["least_squares"]
    assert_members(refit, right, "rsquared rsquared_adj fvalue")
    assert refit.compare_f_test(full("bwt ~ lwt", births, weights="w"))[1] == pytest.approx(right["nested"])
    assert_allclose([getattr(refit, f"HC{k}_se") for k in range(4)], right["HC"], rtol=1e-6)
    assert_allclose(refit.get_prediction(births.head(6)).conf_int(obs=True)[:, 0], right["interval"], rtol=1e-6)
    robust = refit.get_robustcov_results("HC3")
    assert robust.get_prediction({"lwt": [0], "smoke": [0]}).se_mean == pytest.approx(right["HC"][3][0])
    assert "HC3" in str(robust.summary())


def test_a_saved_fit_keeps_the_units_of_its_weights(births, tmp_path):
    ncreg.fit("bwt ~ lwt + smoke + offset(o)", births, weights="w", lam=1e4).save(tmp_path / "fit", data=True)
    assert ncreg.load(tmp_path / "fit").oracle(".").scale == pytest.approx(R["gaussian"]["weights"]["scale"])


def test_the_overall_test_allows_for_clusters(births):
    refit = full("bwt ~ lwt + smoke", births, cluster="id")
    assert refit.f_pvalue == pytest.approx(stats.f.sf(refit.f_test("lwt, smoke").fvalue, 2, 19))
    assert np.isnan(full("race ~ lwt", births, "multinomial", cluster="id").llr_pvalue)


def test_a_multinomial_refit_is_rs(births):
    refit = full("race ~ lwt + smoke", births, "multinomial", freq_weights="f")
    assert_members(refit, R["multinomial"], "params bse llf aic bic", rtol=1e-4)
    assert refit.info_criteria("bic") == refit.bic
    assert refit.resid_misclassified @ births["f"] == refit.nobs - np.trace(refit.pred_table())
    assert "race = 3" in str(refit.summary2())


def test_a_family_that_statsmodels_lacks_has_a_refit_in_its_own_shape(births):
    differences = full("race ~ lwt + smoke", births, "multinomial", cluster="id")
    own = result.Refit(differences.fit)
    assert_allclose(own.params.sub(own.params[1], axis=0)[[2, 3]], differences.params)
    covariance = own.cov_params().loc["lwt", "lwt"].to_numpy()
    assert [-1, 0, 1] @ covariance @ [-1, 0, 1] == pytest.approx(differences.bse.loc["lwt", 3] ** 2)
    pd.testing.assert_frame_equal(own.predict(births), differences.predict(births))
    assert "lwt, 3" in str(own.summary())


@pytest.mark.parametrize("family", ["huber", ncreg.Quantile(0.3)])
def test_a_robust_refit_on_frequencies_is_that_of_the_repeated_rows(births, family):
    short = full("bwt ~ lwt + age", births, family, freq_weights="f")
    long = full("bwt ~ lwt + age", births.loc[births.index.repeat(births["f"])][::-1], family)
    assert_allclose(short.conf_int(), long.conf_int(), rtol=1e-6)
    if family == "huber":  # rlm rounds the constant of its scale.
        assert_members(short, R["huber"], "params bse", rtol=1e-3)
    else:
        assert_allclose(short.params, R["quantile"], rtol=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ("plain", "Surv(stop, event) ~ age + year"),
        ("strata", "Surv(stop, event) ~ age + year + strata(surgery)"),
        ("intervals", "Surv(start, stop, event) ~ age + year + strata(surgery)"),
    ],
)
def test_a_cox_refit_is_rs(r_data, ties, case, formula):
    data = r_data("survival", "heart")
    refit = pickle.loads(pickle.dumps(full(formula, data, ncreg.Cox(ties))))
    right = R[ties][case]
    assert isinstance(refit, PHRegResults)
    assert_members(refit, right, "params bse llf martingale_residuals score_residuals")
    assert_allclose(np.nansum(refit.schoenfeld_residuals**2, axis=0), right["schoenfeld_squares"], rtol=1e-6)
    rows = data.iloc[[3, 59, 99]]
    assert_allclose(refit.predict([16, 16, 16], rows, pred_type="surv"), right["survival"], rtol=1e-6)
    times, _, survival = refit.baseline_cumulative_hazard[0]
    assert survival[times == 16] ** refit.predict(rows, pred_type="hr").iloc[0] == pytest.approx(right["survival"][0])
    assert refit.t_test("age = 0").pvalue == pytest.approx(refit.pvalues["age"])
    assert refit.wald_test("year = 0", scalar=True).pvalue == pytest.approx(refit.pvalues["year"])


def test_marginal_effects_are_statsmodels(births):
    right = smf.logit("low ~ lwt + smoke", births).fit(disp=False).get_margeff()
    found = full("low ~ lwt + smoke", births, "binomial").get_margeff()
    assert_allclose([found.margeff, found.margeff_se], [right.margeff, right.margeff_se], rtol=1e-5)


@pytest.mark.parametrize("empty", ["a", "c"])
@pytest.mark.parametrize("twin", [sm.families.Poisson(), sm.families.Binomial(), sm.families.Tweedie(var_power=1.5)])
def test_a_level_without_events_leaves_the_other_terms_alone(births, twin, empty):
    data = births.assign(g=np.resize(["a", "b", "c"], len(births))).eval("y = low * (g != @empty)")
    with pytest.warns(ncreg.ConvergenceWarning, match="separable"):
        refit = full("y ~ lwt + g", data, type(twin).__name__.lower())
    right = smf.glm("y ~ lwt + g", data[data["g"] != empty], family=twin).fit(tol=1e-12)
    assert refit.params["lwt"] == pytest.approx(right.params["lwt"], rel=1e-4)
    assert refit.bse["lwt"] / refit.scale**0.5 == pytest.approx(right.bse["lwt"] / right.scale**0.5, rel=1e-3)
    assert refit.deviance == pytest.approx(right.deviance, rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "options", "member"),
    [
        ("bwt ~ lwt", "gaussian", {"weights": "w"}, "get_influence"),
        ("bwt ~ lwt", "gaussian", {"freq_weights": "f"}, "outlier_test"),
        ("bwt ~ lwt", "gaussian", {"cluster": "id"}, "el_test"),
        ("bwt ~ lwt", "quantile", {}, "get_robustcov_results"),
        ("bwt ~ lwt", "quantile", {}, "HC1_se"),
        ("low ~ lwt", "binomial", {"freq_weights": "f"}, "get_margeff"),
        ("low ~ lwt", "binomial", {"freq_weights": "f"}, "get_influence"),
        ("visits ~ lwt", "quasipoisson", {}, "get_distribution"),
        ("race ~ lwt", "multinomial", {"weights": "w"}, "get_margeff"),
    ],
)
def test_a_member_that_would_be_wrong_says_why(births, formula, family, options, member):
    refit = full(formula, births, family, **options)
    with pytest.raises(NotImplementedError, match=r"This refit has no .*, because"):
        getattr(refit, member)()


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_a_summary_keeps_a_level_as_text_in_html(births, method):
    data = births.assign(g=pd.Categorical.from_codes(births["smoke"], ["seen", "<LOD"]))
    summary = getattr(full("bwt ~ g", data), method)()
    page = ElementTree.parse(io.StringIO(f"<div>{summary._repr_html_()}</div>"))
    assert "g[T.<LOD]" in "".join(page.getroot().itertext())
    assert "g[T.<LOD]" in str(summary)


def test_a_refit_is_refused_before_it_makes_a_sparse_design_dense():
    X = sparse.eye_array(1000, format="csr")
    fit = ncreg.fit_xy(X, np.sin(np.arange(1000)), lam=1, control=ncreg.Control(max_memory=2**22))
    with pytest.raises(ncreg.DataError, match=r"A refit of 1,000 columns.*max_memory"):
        fit.oracle(".")


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_firths_fit_is_brglm2s_where_a_level_has_no_events(births, family, case):
    data = births.assign(heavy=(births["lwt"] > 180) * 1e-9, y=births["low"] * (births["lwt"] <= 180))
    fit = ncreg.fit("y ~ I(age + 1e9) + heavy + offset(o)", data, family=family, lam=1e4, **OPTIONS[case])
    with pytest.warns(ncreg.ConvergenceWarning, match=r"separable by 'heavy'.*firth=True"):
        fit.oracle(".")
    refit = fit.oracle(".", firth=True)
    right = R["firth"][family][case]
    for name in ("params", "bse"):
        assert_allclose(getattr(refit, name)[1:] * [1, 1e-9], right[name][1:], rtol=1e-6)
    assert refit.deviance == pytest.approx(right["deviance"])
    assert "Firth's" in str(refit.summary())


@pytest.mark.filterwarnings("ignore::ncreg.ConvergenceWarning")
def test_firths_fit_of_a_table_adds_a_half_to_each_cell():
    table = pd.DataFrame({"x": [0, 1], "yes": [0, 7], "no": [9, 0], "years": [2.0, 3.0]})
    fit = ncreg.fit("cbind(yes, no) ~ x", table, family="binomial", penalty="lasso", lam=0.1)
    with pytest.raises(ncreg.DataError, match=r"separable.*firth=True"):
        fit.refit()
    assert_allclose(fit.refit(firth=True).predict(table), [0.5 / 10, 7.5 / 8])
    assert_allclose(fit.oracle([], firth=True).predict(table), 7.5 / 17)
    rates = ncreg.fit("I(yes / years) ~ x", pd.concat([table] * 2), family="poisson", weights="years", lam=1e4)
    assert_allclose(rates.oracle(".", firth=True).predict(table), [0.5 / 4, 14.5 / 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "quasibinomial"}, "binomial and Poisson"),
        ({"family": "negbin"}, "binomial and Poisson"),
        ({"family": "binomial", "cluster": "id"}, "cluster="),
    ],
)
def test_firths_fit_is_refused_where_it_has_no_meaning(births, options, message):
    with pytest.raises(ValueError, match=message):
        ncreg.fit("low ~ lwt", births, lam=1e4, **options).refit(firth=True)

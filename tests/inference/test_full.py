"""infer("full"), and with it the robust standard errors that every method uses. Constants are from R's sandwich."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import ncreg

COLUMNS = ["x0", "x1", "x2"]


def full(formula, data, by="column", **options):
    return ncreg.fit(formula, data, lam=1e3, **options).infer("full", by)


def test_the_errors_are_those_of_vcovhc(r_data):
    wt = full("mpg ~ wt + hp + qsec", r_data("datasets", "mtcars")).loc["wt"]
    assert [wt["estimate"], wt["se"]] == pytest.approx([-4.3587972, 0.950065225])
    births = full("low ~ age + lwt + factor(race) + smoke + ht", r_data("MASS", "birthwt"), family="binomial")
    assert births.loc["smoke", "se"] == pytest.approx(0.397136799, rel=1e-4)


def test_weights_and_offsets_give_statsmodels_hc3():
    rng = np.random.default_rng(1)
    data = ncreg.simulate(60, 3, 2)[0].assign(w=rng.uniform(0.2, 3, 60), shift=rng.normal(size=60))
    right = sm.WLS(data["y"] - data["shift"], sm.add_constant(data[COLUMNS]), data["w"]).fit(cov_type="HC3")
    tests = full("y ~ .", data, weights="w", offset="shift")
    np.testing.assert_allclose(tests["estimate"], right.params[COLUMNS])
    np.testing.assert_allclose(tests["se"], right.bse[COLUMNS])


def test_cox_errors_lie_between_the_plain_sandwich_and_the_jackknife(r_data):
    """Those of coxph(robust = TRUE), and of refitting coxph without each row."""
    tests = full("Surv(time, status) ~ karno + age + trt", r_data("survival", "veteran"), family="cox")
    np.testing.assert_allclose(tests["estimate"], [-0.03444389684, -0.00386441787, 0.18954644192], rtol=1e-5)
    assert tests["se"].between([0.00477997, 0.00978247, 0.202720], [0.00535526, 0.01069419, 0.222636]).all()


def test_clustered_errors_are_those_of_leaving_out_each_cluster(r_data):
    chicks = r_data("datasets", "ChickWeight")
    X = np.column_stack([np.ones(len(chicks)), chicks["Time"], *(chicks["Diet"] == diet for diet in (2, 3, 4))])

    def slopes(keep):
        return np.linalg.lstsq(X[keep], chicks["weight"][keep])[0][1:]

    changes = np.array([slopes(chicks["Chick"] != k) - slopes(chicks["Chick"] > 0) for k in range(1, 51)])
    tests = full("weight ~ Time + factor(Diet)", chicks, cluster="Chick")
    np.testing.assert_allclose(tests["se"], np.linalg.norm(changes, axis=0))


def test_two_groups_have_welchs_interval():
    """For a group of three beside a large one, that has about two degrees of freedom."""
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=3000), "rare": np.arange(3000) < 3})
    right = stats.ttest_ind(data["y"][:3], data["y"][3:], equal_var=False).confidence_interval()
    np.testing.assert_allclose(full("y ~ rare", data)[["lower", "upper"]].iloc[0], right, rtol=0.02)


def test_the_adjustment_is_sidaks_and_agrees_with_the_intervals():
    fit = ncreg.fit("y ~ .", ncreg.simulate(100, 3, [0.3, 0.2])[0], lam=1)
    tests = fit.infer("full")
    assert list(tests) == ["estimate", "se", "lower", "upper", "p_value", "p_single", "df"]
    np.testing.assert_allclose(tests["p_value"], 1 - (1 - tests["p_single"]) ** 3)
    on_the_edge = fit.infer("full", level=1 - tests.loc["x0", "p_value"])
    assert on_the_edge.loc["x0", "lower"] == pytest.approx(0, abs=1e-8)


def test_a_terms_test_is_near_the_robust_wald_test_and_ignores_the_coding():
    rng = np.random.default_rng(0)
    level = rng.integers(4, size=2000)
    data = pd.DataFrame({"g": np.array(list("abcd"))[level], "y": 0.15 * (level == 2) + rng.normal(size=2000)})
    right = sm.OLS.from_formula("y ~ g", data).fit(cov_type="HC3").wald_test_terms(scalar=True).table.loc["g"]
    tests = full("y ~ g", data, "term")
    assert tests.loc["g", "p_value"] == pytest.approx(right["pvalue"], rel=0.1)
    assert tests.loc["g", ["estimate", "se", "lower", "upper"]].isna().all()
    recoded = full("y ~ g", data.assign(g=np.array(list("dbac"))[level]), "term")
    assert recoded.loc["g", "p_value"] == pytest.approx(tests.loc["g", "p_value"])


def test_more_columns_than_rows_are_refused_with_a_remedy():
    for p in (30, 200):
        with pytest.raises(ncreg.DataError, match=r"infer\('debiased'\)"):
            full("y ~ .", ncreg.simulate(25, p, 1)[0])

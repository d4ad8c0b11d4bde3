"""Tests of unpenalised terms, which need double selection."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import ncreg

ROWS = 120
METHODS = [("debiased", {}), ("split", {"splits": 2})]


def confounded(seed=0, controls=150):
    """x0 drives both the treatment d and the response. Beside d it has too little of its own to be selected."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(ROWS, controls))).add_prefix("x")
    return data.assign(d=data["x0"] + 0.2 * rng.normal(size=ROWS), y=data["x0"] + rng.normal(size=ROWS))


def infer(data, method="debiased", by="column", formula="y ~ .", splits=None, **options):
    options = {"unpenalized": ["d"], "lam": 1e3, "n_jobs": 1} | options
    return ncreg.fit(formula, data, **options).infer(method, by, splits=splits)


@pytest.mark.parametrize(("method", "options"), METHODS)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial", "cox"])
def test_a_treatment_does_not_take_the_credit_of_a_control_that_predicts_it(family, method, options):
    data = confounded(controls=30)
    y = data.pop("y")
    responses = {
        "gaussian": {"y": y},
        "binomial": {"y": y > 0},
        "poisson": {"y": np.random.default_rng(1).poisson(np.exp(data["x0"]))},
        "multinomial": {"y": pd.qcut(y, 3, labels=False)},
        "cox": {"time": np.exp(-y), "status": 1},
    }
    data = data.assign(**responses[family])
    response = "Surv(time, status)" if family == "cox" else "y"
    naive = infer(data, "full", formula=f"{response} ~ d", family=family).loc[["d"]]
    oracle = infer(data, "full", formula=f"{response} ~ d + x0", family=family).loc[["d"]]
    tests = infer(data, method, formula=f"{response} ~ .", family=family, **options)
    found = tests.loc[["d"]]
    assert (naive["se"] < 0.4 * oracle["se"]).all()
    assert (found["upper"] - found["lower"] > oracle["upper"] - oracle["lower"]).all()
    assert oracle["estimate"].between(found["lower"], found["upper"]).all()
    assert "double selection" in " ".join(tests.attrs["notes"])


def test_with_few_controls_the_test_is_that_of_least_squares_on_all():
    data = confounded(controls=3)
    right = sm.OLS(data["y"], sm.add_constant(data.drop(columns="y"))).fit(cov_type="HC3")
    np.testing.assert_allclose(infer(data).loc["d", ["estimate", "se"]], [right.params["d"], right.bse["d"]])


def test_the_test_of_a_factor_does_not_depend_on_its_reference_level():
    data = confounded()
    level = pd.qcut(data["d"], 3, labels=False)
    p_values = [infer(data.assign(d=np.array(list(names))[level]), by="term").p_single["d"] for names in ("abc", "bac")]
    assert p_values[0] > 0.05
    assert p_values[0] == pytest.approx(p_values[1])


def test_units_order_and_sparsity_change_nothing():
    data = confounded()
    right = infer(data).loc["d"]
    other = data.assign(x0=1e6 + 1e3 * data["x0"], x1=1e-6 * data["x1"])
    pd.testing.assert_series_equal(infer(other.iloc[::-1, ::-1]).loc["d"], right)
    X = sparse.csr_array(data.drop(columns="y").to_numpy())
    np.testing.assert_allclose(
        ncreg.fit_xy(X, data["y"], unpenalized=["x150"], lam=1e3).infer("debiased").iloc[-1], right
    )


def test_a_treatment_that_the_controls_determine_has_no_test():
    data = confounded().assign(d=lambda data: data["x1"] - data["x2"])
    with pytest.warns(ncreg.DataWarning, match="collinear"):
        assert np.isnan(infer(data).loc["d", "p_value"])


@pytest.mark.parametrize("method", ["full", "debiased"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial", ncreg.Cox(ties="breslow")])
@pytest.mark.parametrize(("by", "cluster"), [("column", None), ("column", "site"), ("term", "site")])
def test_frequencies_are_repeated_rows_beside_weights_and_clusters(method, family, by, cluster):
    place = np.arange(ROWS)
    data = confounded(controls=8).assign(w=1 + place % 4, times=1 + place % 3, site=place % 25)
    data = data.assign(g=np.array(list("abcde"))[place // 7 % 5], time=np.exp(-data["y"]), status=place % 6 > 0)
    responses = {"gaussian": "y", "binomial": "I(y > 0)", "multinomial": "cut(y, c(-Inf, -1, 1, Inf))"}
    formula = responses.get(family, "Surv(time, status)") + " ~ d + g + " + " + ".join(data.columns[:8])
    options = {"family": family, "weights": "w", "cluster": cluster, "unpenalized": ["d", "g"]}
    counted = infer(data, method, by, formula, freq_weights="times", **options)
    repeated = infer(data.loc[data.index.repeat(data["times"])], method, by, formula, **options)
    pd.testing.assert_frame_equal(counted, repeated, rtol=1e-4)


def test_a_full_fit_with_few_events_for_each_column_leaves_the_treatment_to_double_selection():
    data = confounded(controls=12)
    data["y"] = data["y"] > 0
    full, debiased = (infer(data, method, family="binomial") for method in ("full", "debiased"))
    columns = ["estimate", "se", "p_single"]
    np.testing.assert_allclose(full.loc["d", columns], debiased.loc["d", columns])
    assert any("biased away from zero" in note for note in full.attrs["notes"])
    mle = sm.Logit(data["y"], sm.add_constant(data.drop(columns="y"))).fit(disp=False).params
    np.testing.assert_allclose(full["estimate"].drop("d"), mle.drop(["const", "d"]), atol=1e-6)

"""Defaults that could mislead either do the right thing or say so."""

import numpy as np
import pandas as pd
import pytest
from stationarity import worst_omega

import ncreg
from ncreg import ConvergenceWarning, DataError, DataWarning


@pytest.mark.parametrize("level", [4, 8, 14])
def test_default_scad_leaves_strong_effects_unshrunk_with_large_counts(level, tmp_path):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 40))
    y = rng.poisson(np.exp(level + 0.1 * X[:, 0] - 0.1 * X[:, 1]))
    fit = ncreg.fit_xy(X, y, family="poisson", penalty="scad")
    assert not fit.tidy().set_index("term").loc[["x0", "x1"], "shrunk"].any()
    assert fit.path.table["converged"].all()
    path = fit.path
    assert worst_omega(X, y, path.coefs[:90], path.lambdas[:90], "poisson", "scad", fit.gamma, knot=1 / y.mean()) < 1e-6
    again = ncreg.fit_xy(X, y, family="poisson", penalty="scad", gamma=fit.gamma, lam=fit.lam)
    pd.testing.assert_series_equal(again.params, fit.params, atol=1e-7)
    fit.save(tmp_path / "fit")
    assert str(ncreg.load(tmp_path / "fit").summary()) == str(fit.summary())


def test_a_ridge_part_that_depends_on_the_units_of_the_response_is_named(r_data):
    homes = r_data("modeldata", "ames")[["Sale_Price", "Gr_Liv_Area", "Year_Built", "Garage_Area"]]
    with pytest.warns(DataWarning, match="alpha=0.5.*outweighs"):
        ncreg.fit("Sale_Price ~ .", homes, alpha=0.5, lam=1000)
    with pytest.warns(DataWarning, match="alpha=0.5.*almost no effect"):
        ncreg.fit("I(Sale_Price / 1e9) ~ .", homes, alpha=0.5, lam=1e-6)
    assert len(ncreg.fit("scale(Sale_Price) ~ .", homes, alpha=0.5, lam=0.1).support) == 3


def test_hbic_at_its_cap_points_to_a_stricter_rule():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2000))
    with pytest.warns(ConvergenceWarning, match="select='ebic' keeps 2") as caught:
        fit = ncreg.fit_xy(X, 3 * X[:, 0] - 3 * X[:, 1] + rng.normal(size=40), select="hbic")
    assert "smaller" not in str(caught[0].message)
    assert fit.select("ebic").support == ["x0", "x1"]


def test_the_elliptical_family_names_a_skewed_column():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"income": np.exp(1.5 * rng.normal(size=500)), "z": rng.normal(size=500)})
    with pytest.warns(DataWarning, match="skewed: 'income'"):
        ncreg.fit("y ~ .", data.assign(y=data.income + data.z + rng.normal(size=500)), family="elliptical", lam=0.1)


@pytest.mark.parametrize(
    "options",
    [
        *({"family": name} for name in ("quasipoisson", "negbinomial", "nbinomial", "multinomial", "quasibinomial")),
        *({"penalty": name} for name in ("grlasso", "alasso", "gmcp")),
        *({"select": name} for name in ("aicc", "gcv", "mbic")),
        {"nlambda": 50},
        {"class_weight": "balanced"},
    ],
)
def test_no_suggestion_names_a_different_model(options):
    with pytest.raises((ValueError, TypeError)) as error:
        ncreg.fit("y ~ x", {"y": [1, 2], "x": [1, 3]}, **options)
    assert "Did you mean" not in str(error.value)


@pytest.mark.parametrize("penalty", ["mcp", "lasso"])
@pytest.mark.parametrize(
    "options", [{"lam": 0}, {"alpha": 0.5}, {"groups": "terms"}, {"method": "proximal", "lam": 0.1}]
)
def test_an_infinite_penalty_factor_leaves_a_column_out(penalty, options):
    data, _ = ncreg.simulate(120, 3, [2, -1, 1])
    fit = ncreg.fit("y ~ .", data, penalty=penalty, penalty_factor={"x1": np.inf}, **options)
    without = ncreg.fit("y ~ . - x1", data, penalty=penalty, **options)
    assert fit.params["x1"] == 0
    pd.testing.assert_series_equal(fit.params.drop("x1"), without.params, atol=1e-6)
    pd.testing.assert_frame_equal(fit.infer(splits=4).drop("x1"), without.infer(splits=4))


def test_a_single_precision_constant_is_constant():
    data, _ = ncreg.simulate(120, 3, [2, -1])
    total = np.random.default_rng(4).dirichlet([1, 1, 1], 120).astype("float32").sum(axis=1)
    assert np.ptp(total) > 0
    assert ncreg.fit("y ~ .", data.assign(total=total), lam=0).params["total"] == 0
    X = np.column_stack([data["x0"], total]).astype("float32")
    assert ncreg.fit_xy(X, data["y"], lam=0).support == ["x0"]


def test_the_check_of_stationarity_fails_on_nan():
    X = np.random.default_rng(0).normal(size=(20, 2))
    assert worst_omega(X, X[:, 0], [[0, np.nan, 0]], [0.1]) == np.inf


def with_a_barren_level(barren):
    """Every kind of outcome is at its lowest in one level of g."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=150), "g": rng.choice(list("abc"), 150)})
    data["count"] = rng.poisson(np.exp(0.5 + 0.4 * data.x)) * (data.g != barren)
    return data.assign(event=data["count"] > 0, time=rng.exponential(size=150), kind=data["count"].clip(upper=2))


@pytest.mark.parametrize("options", [{"penalty": "lasso"}, {"alpha": 0.5}, {"alpha": 0}])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "poisson"),
        ("count", "tweedie"),
        ("event", "binomial"),
        ("I(count == 0)", "binomial"),
        ("Surv(time, event)", "cox"),
        ("kind", "multinomial"),
    ],
)
def test_a_level_without_events_is_named_under_any_penalty(response, family, options):
    with pytest.warns(ConvergenceWarning, match=r"in the rows of 'g\[T.c\]'\. "):
        ncreg.fit(f"{response} ~ x + g", with_a_barren_level("c"), family=family, lam=0.02, **options)


@pytest.mark.parametrize(
    ("term", "name"),
    [("g", "g at its reference level"), ("C(g, contr.sum)", r"\[S.a\]"), ("flag", "'flag'"), ("rest", "rest at its")],
)
def test_a_level_without_events_is_found_in_any_coding(term, name):
    data = with_a_barren_level("a").eval("flag = 1.0 * (g == 'a')").eval("rest = 1 - flag")
    with pytest.warns(ConvergenceWarning, match=f"no events in the rows of .*{name}"):
        fit = ncreg.fit(f"count ~ x + {term}", data, family="poisson", penalty="lasso", lam=0.02)
    fit.at(0.4)  # The level is hardly set apart here, so there is nothing to warn of.


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("Surv(time, event) ~ x + x:log(time)", "cox", "time"),
        ("Surv(time, count > 1) ~ x + I(count == 1)", "cox", "count"),
        ("Surv(start, time, event) ~ x:time", "cox", "time"),
        ("log(time) ~ x + sqrt(time)", "gaussian", "time"),
    ],
)
def test_the_response_among_the_predictors_is_named(formula, family, name):
    data = with_a_barren_level(None).eval("start = time / 2")
    with pytest.warns(DataWarning, match=f"The predictors use '{name}', which is part of the response"):
        ncreg.fit(formula, data, family=family, penalty="lasso", lam=1)


def test_a_predictor_may_share_a_column_with_the_response():
    data = with_a_barren_level(None).eval("start = time / 2").eval("after = x + time")
    assert ncreg.fit("I(after - x) ~ x", data, lam=0).support == ["x"]
    assert ncreg.fit("Surv(start, time, event) ~ x:start", data, family="cox", lam=0).support == ["x:start"]
    with pytest.warns(DataWarning, match="'copy' is among the predictors, and equals the first part"):
        ncreg.fit_xy(data[["x"]].assign(copy=data.time), data[["time", "event"]], family="cox", lam=10)


def test_advice_on_several_causes_says_what_survival_then_means(r_data):
    with pytest.raises(DataError, match="one minus survival overstates its risk"):
        ncreg.fit("Surv(time, status) ~ age", r_data("survival", "pbc"), family="cox")


def test_survival_past_the_last_follow_up(r_data, tmp_path):
    veterans = r_data("survival", "veteran")
    fit = ncreg.fit("Surv(time, status) ~ karno + strata(trt)", veterans, family="cox", lam=0)
    assert veterans.groupby("trt").time.max().tolist() == [553, 999]
    fit.predict(veterans.query("trt == 2"), "survival", times=[999])
    fit.save(tmp_path / "fit")
    for each in (fit, ncreg.load(tmp_path / "fit")):
        with pytest.warns(DataWarning, match="was at time 553, so the data say nothing of survival at 600"):
            each.predict(veterans, "survival", times=[553, 600])
    with pytest.warns(DataWarning, match="was at time 553"):
        fit.cv_predict("survival", times=[600])


def test_survival_curves_are_refused_beyond_max_memory():
    data, _ = ncreg.simulate(600, 2, [1], family="cox")
    fit = ncreg.fit("Surv(time, status) ~ .", data, family="cox", lam=0, control=ncreg.Control(max_memory=2**20))
    for predict in (fit.predict, fit.cv_predict):
        with pytest.raises(DataError, match=r"max_memory.*Give a few times="):
            predict(type="survival")
    assert fit.predict(type="survival", times=[1]).shape == (600, 1)


def test_glance_names_the_penalty_in_effect():
    data, _ = ncreg.simulate(80, 3, [1])
    for options, name in [({"gamma": np.inf}, "lasso"), ({"alpha": 0}, "ridge"), ({}, "MCP")]:
        assert ncreg.fit("y ~ .", data, lam=0.1, **options).glance()["penalty"].item() == name


def test_compare_says_when_scores_are_of_different_losses():
    counts = ncreg.fit("count ~ x", with_a_barren_level(None), family="poisson", folds=3)
    with pytest.warns(DataWarning, match=r"differ in their losses \('poisson', 'gaussian'\)"):
        ncreg.compare(counts, counts.update(family="gaussian"))
    with pytest.warns(DataWarning, match="differ in their responses"):
        ncreg.compare(counts, counts.update("kind ~ ."))
    ncreg.compare(counts, counts.update(family="quasipoisson"), counts.update(". ~ . + g"))
    ncreg.compare(counts.update(measure="mse"), counts.update(family="gaussian", measure="mse"))


@pytest.mark.parametrize("column", ["g[T.b]", "g[T.c]"])
def test_the_error_of_a_divided_group_names_the_column_that_was_given(column):
    with pytest.raises(ValueError, match=r"sets .* apart") as error:
        ncreg.fit("x ~ g", with_a_barren_level(None), groups="terms", unpenalized=[column])
    assert column in str(error.value)

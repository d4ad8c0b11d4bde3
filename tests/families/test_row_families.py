"""What the families with estimates share: stationarity under every option, saving, and errors for a wrong response."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse
from stationarity import worst_omega

import ncreg
from ncreg.distributed import reader
from ncreg.sklearn import NonconvexClassifier, NonconvexRegressor

FAMILIES = {
    "negbin": "negbin",
    "quasipoisson": "quasipoisson",
    "quasibinomial": "quasibinomial",
    "gamma": "gamma",
    "tweedie": ncreg.Tweedie(power=1.3),
    "huber": ncreg.Huber(k=1.0),
    "quantile": ncreg.Quantile(tau=0.8),
}
COARSE = ncreg.Control(eta=0.7)
every_family = pytest.mark.parametrize("name", FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore:.*at the cap on size")


def example(name, n=150, p=8):
    data, truth = ncreg.simulate(n, p, [0.8, -0.6], family=FAMILIES[name], design="autoregressive", seed=2)
    return data[truth.index].to_numpy(), data["y"].to_numpy(float)


def omega(fit, X, y, name, penalty, **options):
    family = fit._selection.model.family
    constants = family.settings | family.constants | {"unit": family.eta_unit}
    knot = getattr(fit._selection.model.penalty, "knot", 1)
    path = fit.path
    return worst_omega(
        X, y, path.coefs, path.lambdas, name, penalty, fit.gamma, knot=knot, constants=constants, **options
    )


@every_family
def test_every_stage_is_stationary(name):
    X, y = example(name)
    rng = np.random.default_rng(0)
    settings = {"family": FAMILIES[name], "select": "bic", "control": COARSE}
    by_row = {"weights": rng.uniform(0.5, 2, len(y)), "offset": rng.normal(0, 0.2, len(y))}
    if name == "negbin":
        by_row["weights"] = np.ceil(by_row["weights"])
    fit = ncreg.fit_xy(X, y, penalty="scad", alpha=0.8, **by_row, **settings)
    assert omega(fit, X, y, name, "scad", alpha=0.8, **by_row) <= 1e-6
    fit = ncreg.fit_xy(X, y, groups={"pair": ["x0", "x1"]}, **settings)
    assert omega(fit, X, y, name, "mcp", groups=[[0, 1], *([j] for j in range(2, 8))]) <= 1e-6
    thin = X * (np.abs(X) > 0.7)
    fit = ncreg.fit_xy(sparse.csc_array(thin), y, penalty="lasso", bounds=(-0.2, None), **settings)
    assert omega(fit, thin, y, name, "lasso", bounds=np.tile([-0.2, np.inf], (8, 1))) <= 1e-6
    X, y = example(name, 100, 150)
    assert omega(ncreg.fit_xy(X, y, **settings), X, y, name, "mcp") <= 1e-6


@every_family
def test_each_method_of_testing_finds_the_real_columns_alone(name):
    X, y = example(name, 400)
    fit = ncreg.fit_xy(X, y, family=FAMILIES[name], gamma="auto", folds=3, control=COARSE)
    for tests in (fit.infer("full"), fit.infer("debiased"), fit.infer("split", splits=4)):
        assert list(tests.index[tests["p_value"] < 0.01]) == ["x0", "x1"]
    assert list(fit.mfdr(by="column")["mfdr"][["x0", "x1"]] < 0.01) == [True, True]


@pytest.mark.parametrize("name", ["negbin", "tweedie", "huber", "quantile"])
def test_a_file_keeps_the_settings_and_an_update_estimates_again(name, tmp_path):
    X, y = example(name)
    fit = ncreg.fit_xy(X, y, family=FAMILIES[name], lam=0.1)
    fit.save(tmp_path / "fit")
    loaded = ncreg.load(tmp_path / "fit")
    assert loaded._selection.model.family == fit._selection.model.family
    assert_series_equal(loaded.score(X, y), fit.score(X, y))
    fresh = ncreg.fit_xy(X[:90], y[:90], family=FAMILIES[name], lam=0.1)
    assert_frame_equal(loaded.update(X=X[:90], y=y[:90]).glance(), fresh.glance())


@every_family
def test_the_estimators_give_the_same_fit(name):
    X, y = example(name)
    model = NonconvexRegressor(family=FAMILIES[name], lam=0.05).fit(X, y)
    np.testing.assert_allclose(model.predict(X), ncreg.fit_xy(X, y, family=FAMILIES[name], lam=0.05).predict(), 1e-4)


def test_the_classifier_takes_the_quasibinomial_family():
    X, y = example("quasibinomial")
    labels = np.where(y > 0.5, "yes", "no")
    quasi = NonconvexClassifier(family="quasibinomial", lam=0.05).fit(X, labels)
    np.testing.assert_allclose(quasi.coef_, NonconvexClassifier(lam=0.05).fit(X, labels).coef_)


def test_a_large_dask_frame_estimates_from_a_part_of_its_rows(monkeypatch):
    monkeypatch.setattr(reader, "PILOT_ENTRIES", 20_000)
    data, _ = ncreg.simulate(6000, 2, [1, -1], family="huber")
    data["y"] = 1e6 + 1e4 * data["y"]
    near = ncreg.fit("y ~ .", data, family="huber", lam=0, control=COARSE)
    with dask.config.set(scheduler="sync"):
        far = ncreg.fit("y ~ .", dd.from_pandas(data, npartitions=3), family="huber", lam=0, control=COARSE)
    assert 0 < abs(far.glance()["scale"].item() / near.glance()["scale"].item() - 1) < 0.1
    assert_series_equal(far.params, near.params, rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "y", "value", "advice"),
    [
        ("poisson", [1, -2, 3], "-2", "gaussian"),
        ("negbin", [1, -2, 3], "-2", "gaussian"),
        ("quasipoisson", [1, -2.5, 3], "-2.5", "gaussian"),
        ("tweedie", [1, -2.5, 3], "-2.5", "gaussian"),
        ("gamma", [1, -2.5, 3], "-2.5", "gaussian"),
        ("gamma", [1.5, 0, 3], "0", "tweedie"),
        ("gamma", [1, 0, 3], "0", "negbin"),
        (ncreg.Tweedie(2), [1.5, 0, 3], "0", "tweedie"),
        ("quasibinomial", [0.5, 0.2, 1.5], "1.5", "gamma"),
        ("quasibinomial", [0.5, -0.2, 1], "-0.2", "gaussian"),
        ("binomial", [0.5, 0.2, 1], "0.5", "quasibinomial"),
        ("huber", ["a", "b", "a"], "'a'", "binomial"),
        ("quantile", ["a", "b", "c"], "'a'", "multinomial"),
    ],
)
def test_a_response_out_of_range_is_named_with_a_family_that_fits(family, y, value, advice):
    data = pd.DataFrame({"y": y * 4, "x": np.arange(12.0)})
    with pytest.raises(ncreg.DataError, match=f"{value}.*'{advice}'"):
        ncreg.fit("y ~ x", data, family=family)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "quasibinomial"])
def test_weights_do_not_make_a_negative_rate_a_count(family):
    data = pd.DataFrame({"y": [0.5, -0.5, 1, 0] * 3, "x": np.arange(12.0), "w": 2})
    with pytest.raises(ncreg.DataError, match=r"-0\.5"):
        ncreg.fit("y ~ x", data, family=family, weights="w")


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (ncreg.NegativeBinomial, "theta", 0),
        (ncreg.Tweedie, "power", 2.5),
        (ncreg.Huber, "k", -1),
        (ncreg.Quantile, "tau", 1),
        (ncreg.Quantile, "tau", [0.1, 0.9]),
    ],
)
def test_a_setting_out_of_range_is_refused(kind, setting, value):
    with pytest.raises(ValueError, match=f"{setting} must be"):
        kind(**{setting: value})

"""The penalty on each group's sum of absolute coefficients, with every other option."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import words
from scipy import sparse
from scipy.stats import norm
from stationarity import worst_omega

import ncreg
from ncreg.sklearn import NonconvexRegressor

MEMBERS = [[0, 4, 8], [1, 2, 3, 9], [5, 6], [7]]
GROUPS = {f"g{k}": [f"x{j}" for j in members] for k, members in enumerate(MEMBERS)}
WITHIN = {"groups": GROUPS, "group_norm": 1, "control": ncreg.Control(eta=0.7), "n_jobs": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*at the cap on size")


def example(family="gaussian", n=150, p=10):
    data, truth = ncreg.simulate(n, p, [0.6, -0.5], family=family, design="autoregressive", seed=1)
    X = data[truth.index] * np.linspace(0.5, 3, p)
    return X, data[["time", "status"]] if family == "cox" else data["y"]


def omega(fit, X, y, family="gaussian", penalty="mcp", groups=MEMBERS, **options):
    path = fit.path
    assert path.table["converged"].all()
    coefs = path.coefs.to_numpy()
    if family == "multinomial":
        y = pd.get_dummies(y)
        coefs = np.array([fit.at(lam).params for lam in path.lambdas])
    return worst_omega(X, y, coefs, path.lambdas, family, penalty, fit.gamma, groups=groups, group_norm=1, **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "gamma", "multinomial"])
def test_every_stage_is_stationary(family):
    X, y = example("gaussian" if family == "multinomial" else family)
    if family == "multinomial":
        y = pd.qcut(y, 3, labels=["a", "b", "c"])
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    fit = ncreg.fit_xy(X, y, family=family, weights=weights, select="bic", **WITHIN)
    assert omega(fit, X, y, family, weights=weights) <= 1e-6


@pytest.mark.parametrize(
    ("given", "checked"),
    [
        ({"penalty": "scad", "alpha": 0.8}, {"penalty": "scad", "alpha": 0.8}),
        ({"standardize": False}, {"standardize": False}),
        ({"bounds": (-0.1, 0.5)}, {"bounds": np.tile([-0.1, 0.5], (10, 1))}),
        ({"bounds": (0, None)}, {"bounds": np.tile([0, np.inf], (10, 1))}),
        ({"penalty_factor": {"g0": 2, "g2": 0}}, {"factors": np.array([2, 1, 1, 1, 2, 0, 0, 1, 2, 1])}),
    ],
)
def test_stationary_with_other_options(given, checked):
    X, y = example()
    assert omega(ncreg.fit_xy(X, y, select="bic", **given, **WITHIN), X, y, **checked) <= 1e-6


def test_stationary_on_a_wide_sparse_design_with_a_constant_column():
    X, y = example(n=80, p=300)
    X = np.where(np.abs(X) > 0.5, X, 0) * (np.arange(300) != 2)
    members = np.arange(300).reshape(3, 100).T.tolist()
    groups = {str(k): [f"x{j}" for j in columns] for k, columns in enumerate(members)}
    fit = ncreg.fit_xy(sparse.csc_array(X), y, select="bic", **WITHIN | {"groups": groups})
    assert omega(fit, X, y, groups=members) <= 1e-6


@pytest.mark.parametrize("method", ["proximal", "multistage", "sparsenet"])
def test_methods_agree_where_the_problem_is_convex(method):
    X, y = example()
    options = WITHIN | {"gamma": 40, "lam": 0.05}
    expected = ncreg.fit_xy(X, y, **options).params
    assert ncreg.fit_xy(X, y, method=method, **options).params.to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "elliptical"])
def test_it_reduces_to_the_fit_without_groups(family):
    X, y = example(family)
    for options in ({"penalty": "lasso"}, {"groups": "terms"}):
        options = WITHIN | options | {"family": family, "folds": 3}
        plain = ncreg.fit_xy(X, y, **options | {"groups": None, "group_norm": 2})
        fit = ncreg.fit_xy(X, y, **options)
        assert fit.params.to_numpy() == pytest.approx(plain.params, abs=1e-5)


@pytest.fixture(scope="module")
def fit():
    X, y = example()
    return ncreg.fit("y ~ .", X.assign(y=y), gamma=12, lam=0.15, **WITHIN)


def test_reports_speak_of_the_columns_that_are_selected(fit):
    X, y = example()
    assert fit.support == ["x0", "x1"]
    assert "sum of absolute coefficients" in words(fit.summary())
    Z = (X - X.mean()) / X.std(ddof=0)
    size = (fit.params[["x0", "x1"]] * X.std(ddof=0)).dropna().abs()
    slopes = pd.Series(0.15, X.columns)
    slopes[GROUPS["g0"]] -= size["x0"] / 12
    slopes[GROUPS["g1"]] -= size["x1"] / 12
    report = fit.support_report()
    shares = (Z.T @ fit.resid / len(y)).abs() / slopes
    assert report.nearest.to_numpy() == pytest.approx(shares[report.nearest.index])
    least = np.linalg.eigvalsh(X[["x0", "x1"]].corr())[0] - 1 / 12
    assert f"least curvature {least:.2g}" in words(report)
    pd.testing.assert_frame_equal(fit.infer("debiased"), fit.update(groups=None).infer("debiased"))


def test_a_noise_group_enters_if_any_of_its_columns_would():
    X, y = example(n=2000)
    y = np.random.default_rng(0).normal(size=len(y))
    (false,) = ncreg.fit_xy(X, y, lambdas=[0.05], select="bic", **WITHIN).mfdr()["expected_false"]
    alone = 2 * norm.sf(0.05 * np.sqrt(2000) / y.std())
    assert false == pytest.approx(sum(1 - (1 - alone) ** len(members) for members in MEMBERS), rel=0.03)


def test_saving_updating_dask_and_scikit_learn_keep_the_norm(fit, tmp_path):
    X, y = example()
    fit.save(tmp_path / "fit.ncreg", data=True)
    loaded = ncreg.load(tmp_path / "fit.ncreg")
    options = WITHIN | {"gamma": 12, "lam": 0.1}
    expected = fit.at(0.1).params.to_numpy()
    others = [
        loaded.at(0.1),
        loaded.update(lam=0.1),
        ncreg.fit("y ~ .", dd.from_pandas(X.assign(y=y), 2), **options),
        NonconvexRegressor(**options).fit(X, y).result_,
    ]
    for other in others:
        assert other.params.to_numpy() == pytest.approx(expected, abs=1e-5)


def test_dask_follows_the_same_logistic_path():
    X, y = example("binomial")
    data = X.assign(y=y)
    options = WITHIN | {"family": "binomial", "gamma": 40, "lam": 0.03}
    expected = ncreg.fit("y ~ .", data, **options).params
    assert ncreg.fit("y ~ .", dd.from_pandas(data, 2), **options).params.to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"group_norm": 3}, "1 or 2"),
        ({"group_norm": True}, "1 or 2"),
        ({"groups": None}, "needs groups"),
        ({"alpha": 0}, "no part"),
        ({"unpenalized": ["x0"]}, "share one penalty"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(ValueError, match=reason):
        ncreg.fit_xy(*example(), **WITHIN | options)

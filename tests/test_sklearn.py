"""The scikit-learn adapters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import QUICK, sample
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import ncreg
from ncreg.sklearn import NonconvexClassifier, NonconvexRegressor


def draw(family="gaussian"):
    data, truth = ncreg.simulate(n=300, p=12, signals=3, size=1, family=family)
    return data[truth.index].add_prefix("the "), data["y"], truth.to_numpy()


@parametrize_with_checks([NonconvexRegressor(), NonconvexClassifier()])
@pytest.mark.filterwarnings("ignore:.*(the classes|Some outcomes) are separable")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", [NonconvexRegressor(lam=0.1), NonconvexClassifier(lam=0.1)])
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_the_result_is_that_of_fit_xy_under_the_frames_names():
    X, y, _ = draw()
    model, expected = NonconvexRegressor("scad", select="cv1se").fit(X, y), ncreg.fit_xy(X, y, penalty="scad")
    expected = expected.select("cv1se")
    pd.testing.assert_series_equal(model.result_.params, expected.params)
    np.testing.assert_allclose([model.intercept_, *model.coef_, model.lam_], [*expected.params, expected.lam])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), X @ model.coef_ + model.intercept_)


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_weighted_lasso_is_scikit_learns(form, intercept):
    X, y, _ = draw()
    X, weights = X.where(X > 0, 0), np.arange(300) % 4
    ours = NonconvexRegressor("lasso", lam=0.05, standardize=False, fit_intercept=intercept).fit(form(X), y, weights)
    theirs = Lasso(0.05, fit_intercept=intercept, tol=1e-12).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-5)


def test_classifier_without_penalty_is_logistic_regression():
    X, y, _ = draw("binomial")
    model = NonconvexClassifier(lam=0).fit(X, np.where(y, "yes", "no"))
    expected = sm.Logit(y, sm.add_constant(X)).fit(disp=0).predict()
    assert list(model.classes_) == ["no", "yes"]
    np.testing.assert_allclose(model.predict_proba(X), np.column_stack([1 - expected, expected]), atol=1e-8)
    np.testing.assert_array_equal(model.predict(X), np.where(expected > 0.5, "yes", "no"))
    assert "yes" in str(model.result_.summary())


def test_poisson_predicts_means():
    X, y, _ = draw("poisson")
    model = NonconvexRegressor(family="poisson", select="hbic").fit(X, y)
    np.testing.assert_allclose(model.predict(X), np.exp(X @ model.coef_ + model.intercept_))


def test_a_splitter_gives_the_cross_validation_of_scikit_learn():
    X, y, _ = draw()
    splitter = KFold(5, shuffle=True, random_state=0)
    model = NonconvexRegressor(cv=splitter).fit(X, y)
    errors = -cross_val_score(NonconvexRegressor(lam=model.lam_), X, y, cv=splitter, scoring="neg_mean_squared_error")
    assert model.result_.cv["mean"].min() == pytest.approx(errors.mean(), rel=1e-6)
    splitter = ShuffleSplit(3, random_state=0)
    model = NonconvexRegressor(cv=splitter, measure="mae").fit(X, y)
    errors = -cross_val_score(NonconvexRegressor(lam=model.lam_), X, y, cv=splitter, scoring="neg_mean_absolute_error")
    assert model.result_.cv["mean"].min() == pytest.approx(errors.mean(), rel=1e-6)


def test_the_options_of_an_everyday_analysis():
    X, y, _ = draw("binomial")
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.02)
    cluster = np.arange(len(y)) // 3
    options = {"gamma": "auto", "measure": "auc", "missing": "impute", "folds": GroupKFold(3)}
    model = clone(NonconvexClassifier(control=ncreg.Control(), **options)).fit(X, y, cluster=cluster)
    direct = ncreg.fit_xy(X, y, family="binomial", cluster=cluster, **options)
    assert model.gamma_ == direct.gamma
    assert model.predict_proba(X)[:, 1] == pytest.approx(direct.predict(X).to_numpy())
    with pytest.raises(ValueError, match="NaN"):
        NonconvexClassifier().fit(X, y)
    with pytest.raises(ValueError, match="missing must be one of 'raise', 'impute'"):
        NonconvexClassifier(missing="drop").fit(X.fillna(0), y)


@pytest.mark.parametrize(("family", "model"), [("gaussian", NonconvexRegressor()), ("binomial", NonconvexClassifier())])
@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_pipeline_in_a_grid_search(family, model, sparse_threshold):
    X, y, truth = draw(family)
    columns = make_column_transformer(
        (StandardScaler(), list(X)), (OneHotEncoder(drop="first"), ["g"]), sparse_threshold=sparse_threshold
    )
    pipeline, X = make_pipeline(columns, clone(model)), X.assign(g=np.resize(list("abc"), 300))
    step = pipeline.steps[-1][0]
    grid = {f"{step}__lam": [100, 0.05 if family == "binomial" else 0.25], f"{step}__penalty": ["mcp", "scad"]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise")
    weights = np.resize([1.0, 1.2], 300)
    search.fit(X, y, **{f"{step}__sample_weight": weights})
    assert search.best_params_[f"{step}__lam"] < 100
    best, design = search.best_estimator_[-1], search.best_estimator_[0].transform(X)
    expected = ncreg.fit_xy(design, y, family=family, penalty=best.penalty, lam=best.lam, weights=weights)
    np.testing.assert_allclose(best.coef_.ravel(), expected.params[1:], atol=1e-5)
    assert best.coef_.ravel()[np.flatnonzero(truth)].all()


def test_wrong_settings_are_named():
    X, y, _ = draw("binomial")
    with pytest.raises(ValueError, match="penalty must be one of"):
        NonconvexRegressor("mpc").fit(X, y)
    with pytest.raises(ValueError, match="must be one of binomial"):
        NonconvexClassifier(family="poisson").fit(X, y)
    with pytest.raises(ValueError, match="control must be"):
        NonconvexRegressor(control={}).fit(X, y)


def test_select_from_model_keeps_the_selected_columns_at_the_documented_threshold():
    from sklearn.feature_selection import SelectFromModel

    data, truth = ncreg.simulate(100, 4, [1, 1])
    selector = SelectFromModel(NonconvexRegressor(select="bic"), threshold=1e-300)
    selector.fit(data[truth.index] * [1e8, 1, 1, 1], data["y"])
    assert list(selector.get_feature_names_out()) == selector.estimator_.result_.support == ["x0", "x1"]


def raw_frame():
    """Its index is shuffled, and one of its columns has the name that the response would take."""
    data = sample().sample(frac=1, random_state=0)
    return data.drop(columns="y").rename(columns={"z": "y"}), data["y"].rename("outcome")


def test_a_formula_takes_a_raw_frame_and_the_options_that_name_terms():
    X, y = raw_frame()
    X.loc[::7, ["x", "g"]] = None
    options = {"unpenalized": ["h"], "penalty_factor": {"k": 9}, "groups": "terms", "missing": "impute", **QUICK}
    model = clone(NonconvexRegressor(formula="~ . - y + ns(y, 2)", **options)).fit(X, y, sample_weight=X.y)
    expected = ncreg.fit("outcome ~ . - y + ns(y, 2)", X.join(y), weights=X.y, **options)
    pd.testing.assert_series_equal(model.result_.params, expected.params)
    np.testing.assert_allclose([model.intercept_, *model.coef_], expected.params)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), expected.predict(X))
    assert list(model.feature_names_in_) == list(X)


@pytest.mark.parametrize(
    ("kind", "options", "response"),
    [
        (NonconvexRegressor, {"fit_intercept": False}, lambda y: y),
        (NonconvexRegressor, {"family": "mgaussian"}, lambda y: np.column_stack([y, y**2])),
        (NonconvexRegressor, {"family": "cox"}, lambda y: pd.DataFrame({"event": y % 1 < 0.7, "time": np.exp(-y)})),
        (NonconvexClassifier, {}, lambda y: np.where(y > 5, "yes", "no")),
        (NonconvexClassifier, {}, lambda y: pd.qcut(y, 3, ["low", "middle", "high"])),
        (NonconvexClassifier, {"family": "ordinal"}, lambda y: pd.qcut(y, 3, ["low", "middle", "high"])),
    ],
)
@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_a_dot_on_numbers_is_the_fit_without_a_formula(kind, options, response, form):
    X, y = raw_frame()
    X, y = form(X[["x", "y", "k"]]), response(y)
    plain, dotted = (kind(formula=formula, **QUICK, **options).fit(X, y) for formula in (None, "~ ."))
    np.testing.assert_allclose(dotted.coef_, plain.coef_, atol=1e-8)
    assert dotted.score(X, y) == pytest.approx(plain.score(X, y))


def test_formulas_can_be_searched_although_a_fold_has_a_new_level():
    X, y = raw_frame()
    X.iloc[0, X.columns.get_loc("g")] = "rare"
    search = GridSearchCV(
        NonconvexRegressor(unseen="average", **QUICK), {"formula": ["~ x", "~ ."]}, error_score="raise"
    )
    assert search.fit(X, y).best_params_ == {"formula": "~ ."}


def test_what_a_formula_cannot_take_is_refused():
    X, y = raw_frame()
    model = NonconvexRegressor(formula="~ x + g", **QUICK)
    with pytest.raises(ValueError, match="must begin with ~"):
        clone(model).set_params(formula="k ~ x").fit(X, y)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        model.fit(X, y[1:])
    with pytest.raises(ValueError, match=r"strata\(site\)"):
        model.fit(X, y, strata=X.h)
    model.fit(X.assign(h=None), y)
    with pytest.raises(ValueError, match="missing values in 'x'"):
        model.predict(X.assign(x=np.nan))
    with pytest.raises(ncreg.DataError, match="not seen in fitting"):
        model.predict(X.assign(g="new"))


def test_curves_and_pairs_are_those_of_fit():
    X, y = raw_frame()
    y = y + 3 * X.x.abs()
    options = {"curves": ["x"], "interactions": True, "folds": 2, **QUICK}
    model = NonconvexRegressor(formula="~ .", **options).fit(X, y)
    np.testing.assert_allclose(model.predict(X), ncreg.fit("outcome ~ .", X.assign(outcome=y), **options).predict(X))
    assert model.result_.tidy(by="term").set_index("term")["shape"]["x"] == "curved"

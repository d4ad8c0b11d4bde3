"""Proportional odds, against MASS::polr, the binomial family and the definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse
from scipy.special import expit
from stationarity import slope

import ncreg
from ncreg.sklearn import NonconvexClassifier, NonconvexRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*because the grid ends")

LEVELS = ["none", "mild", "bad", "awful"]  # not in sorted order
COLUMNS = [f"x{j}" for j in range(6)]
GRID = np.geomspace(0.3, 0.01, 8)


@pytest.fixture
def data():
    rows, _ = ncreg.simulate(200, 6, [1, -1, 0.5], design="autoregressive", noise=1.8)
    rows["y"] = pd.cut(rows["y"], [-np.inf, -1.5, 0, 2, np.inf], labels=LEVELS)
    rows["x1"] = 50 + 10 * rows["x1"]
    return rows


def fit(data, formula="y ~ .", **options):
    defaults = {} if "lam" in options else {"lambdas": GRID, "folds": 3}
    return ncreg.fit(formula, data, family="ordinal", **defaults | options)


def test_a_table_of_counts_has_the_fit_of_polr(r_data):
    homes = r_data("MASS", "housing")
    homes["Sat"] = pd.Categorical(homes["Sat"], ["Low", "Medium", "High"], ordered=True)
    homes["Infl"] = pd.Categorical(homes["Infl"], ["Low", "Medium", "High"])
    homes["Type"] = pd.Categorical(homes["Type"], ["Tower", "Apartment", "Atrium", "Terrace"])
    homes["Cont"] = pd.Categorical(homes["Cont"], ["Low", "High"])
    found = fit(homes, "Sat ~ Infl + Type + Cont", freq_weights="Freq", lam=0)
    assert_allclose(found.params, [0.5663937, 1.2888191, -0.5723500, -0.3661864, -1.0910146, 0.3602840], atol=1e-6)
    assert_series_equal(found.cutpoints, pd.Series({"Low|Medium": -0.4961351, "Medium|High": 0.6907082}), atol=1e-6)
    assert found.glance()["deviance"][0] == pytest.approx(3479.1493)
    errors = [0.1046528, 0.1271561, 0.1192380, 0.1551733, 0.1514860, 0.0955358, 0.1248472, 0.1254719]
    assert_allclose(found.refit().bse, errors, rtol=1e-5)


def test_numbers_and_an_offset_have_the_refit_of_polr(r_data):
    refit = fit(r_data("datasets", "mtcars"), "gear ~ wt + qsec + offset(drat)", lam=0).refit()
    assert list(refit.params.index) == ["wt", "qsec", "3|4", "4|5"]
    assert_allclose(refit.params, [-1.803601, -0.496994, -11.274033, -8.134008], rtol=1e-4)
    assert_allclose(refit.bse, [0.680193, 0.262000, 6.002850, 5.583643], rtol=1e-3)


@pytest.mark.parametrize("penalty", ["mcp", "lasso"])
def test_a_fit_is_stationary_by_the_definition(data, penalty):
    weights = 1 + np.arange(len(data)) % 3
    found = fit(data, penalty=penalty, weights=weights, lam=0.04)
    weights = weights / weights.sum()
    X = data[COLUMNS].to_numpy()
    sd = np.sqrt(weights @ (X - weights @ X) ** 2)

    def loss(params):
        cuts = np.concatenate([[-np.inf], params[:3], [np.inf]])
        eta = (X - weights @ X) / sd @ params[3:]
        return -weights @ np.log(expit(cuts[data["y"].cat.codes + 1] - eta) - expit(cuts[data["y"].cat.codes] - eta))

    theta = found.params.to_numpy() * sd
    params = np.append(found.cutpoints - weights @ X @ found.params, theta)
    gradient = np.array([loss(params + step) - loss(params - step) for step in 1e-6 * np.eye(9)]) / 2e-6
    pull = np.array([slope(abs(value), 0.04, penalty, found.gamma) for value in theta])
    assert 0 < np.count_nonzero(theta) < 6
    assert_allclose(gradient[:3], 0, atol=1e-8)
    assert_allclose(np.where(theta != 0, gradient[3:] + pull * np.sign(theta), 0), 0, atol=1e-7)
    assert (np.abs(gradient[3:]) <= pull + 1e-7).all()


def test_two_classes_give_the_binomial_family(data):
    data["y"] = data["y"] > "mild"
    ours = fit(data)
    logistic = ncreg.fit("y ~ .", data, family="binomial", lambdas=GRID, folds=3)
    assert_series_equal(ours.params, logistic.params.drop("Intercept"), atol=1e-6)
    assert ours.cutpoints["False|True"] == pytest.approx(-logistic.params["Intercept"], abs=1e-5)
    assert_frame_equal(ours.cv, logistic.cv, atol=1e-6)
    assert_allclose(ours.infer("full")["se"], logistic.infer("full")["se"], rtol=1e-5)


def test_reversing_the_order_changes_the_signs(data):
    reverse = fit(data.assign(y=data["y"].cat.reorder_categories(LEVELS[::-1])), lam=0.03)
    found = fit(data, lam=0.03)
    assert_series_equal(reverse.params, -found.params, atol=1e-6)
    assert_frame_equal(reverse.predict()[LEVELS], found.predict(), atol=1e-6)


def test_predictions_follow_from_the_cutpoints(data):
    found = fit(data)
    new = data[:40].copy()
    new.loc[0, "x0"] = np.nan
    eta = new[COLUMNS] @ found.params
    chances = found.predict(new)
    assert_allclose(found.predict(new, "link"), eta, atol=1e-12)
    assert_allclose(chances.cumsum(axis=1)[LEVELS[:3]], expit(found.cutpoints.to_numpy() - eta.to_numpy()[:, None]))
    assert_series_equal(found.predict(new, "class")[1:], chances[1:].idxmax(axis=1), check_names=False)
    assert set(found.predict(type="class")) == set(found.cv_predict("class")) == set(LEVELS)
    chosen = found.predict().to_numpy()[np.arange(len(data)), data["y"].cat.codes]
    assert found.score(data.astype({"y": str}))["deviance"] == pytest.approx(-2 * np.log(chosen).mean())


def test_many_classes_sparse_columns_groups_and_bounds(data):
    y = np.arange(len(data)) // 5
    X = data[COLUMNS].assign(x0=data["x0"] + y / 10).to_numpy()
    dense, thin = (ncreg.fit_xy(kind(X), y / 2, family="ordinal", lam=0.03) for kind in (np.array, sparse.csc_array))
    assert_series_equal(dense.cutpoints, thin.cutpoints, atol=1e-5)
    assert len(dense.cutpoints) == 39 and dense.cutpoints.is_monotonic_increasing
    assert {"x0", "x5"} <= set(fit(data, groups={"both": ["x0", "x5"]}, lam=0.05).support)
    assert fit(data, bounds=(0, None), lam=0.01).params.min() == 0


def test_the_summary_and_the_plots_name_the_classes(data):
    found = fit(data, cluster=np.arange(len(data)) // 4)
    text = str(found.summary("auto", exponentiate=True))
    assert "none < mild < bad < awful" in text and "Cut-points:    none|mild" in text and "Intercept" not in text
    for kind in ("roc", "calibration", "residuals"):
        assert [name.get_text().split()[0] for name in found.plot(kind).get_legend().get_texts()] == LEVELS


def test_bad_input_is_named(data):
    for y in (data["y"].astype(str), data["y"].cat.as_unordered()):
        with pytest.raises(ncreg.DataError, match="needs classes in an order"):
            fit(data.assign(y=y))
    with pytest.raises(ncreg.DataError, match="No row that is used has the level 'bad'"):
        fit(data.assign(x0=data["x0"].mask(data["y"] == "bad")))
    with pytest.raises(ValueError, match="cut-points take the intercept's place"):
        fit(data, "y ~ 0 + x0")
    with pytest.raises(AttributeError, match="Only an ordinal fit"):
        _ = ncreg.fit("x0 ~ x1", data, lam=0).cutpoints


def test_the_classifier_keeps_the_declared_order(data):
    model = NonconvexClassifier(family="ordinal", lam=0.03).fit(data[COLUMNS], data["y"])
    found = fit(data, lam=0.03)
    assert_allclose(model.predict_proba(data[COLUMNS]), found.predict()[model.classes_], atol=1e-6)
    assert_allclose([*model.coef_[0], *model.intercept_], [*found.params, *-found.cutpoints], atol=1e-5)
    with pytest.raises(ncreg.DataError, match="needs classes in an order"):
        model.fit(data[COLUMNS], data["y"].astype(str))
    with pytest.raises(ValueError, match="needs NonconvexClassifier"):
        NonconvexRegressor(family="ordinal").fit(data[COLUMNS], data["y"].cat.codes)

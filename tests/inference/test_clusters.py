"""cluster= in folds, halves, refits and files."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import ncreg
from ncreg.inference.halves import half_samples

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lambda is the last one")  # Short grids keep these quick.


def clustered(family="gaussian", p=3, seed=0):
    """30 clusters of one to five rows."""
    data, _ = ncreg.simulate(90, p, [0.8], family=family, seed=seed)
    return data.assign(id=np.array([f"s{k}" for k in range(30)]).repeat(1 + np.arange(30) % 5))


def formula(family):
    return "Surv(time, status) ~ ." if family == "cox" else "y ~ ."


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "elliptical"])
def test_folds_and_halves_keep_clusters_whole(family):
    data = clustered(family)
    fit = ncreg.fit(formula(family), data, family=family, cluster="id", folds=5, freq_weights=1 + np.arange(90) % 2)
    rows = fit._selection.path_set.source
    assert list(fit.params.index.drop("Intercept", errors="ignore")) == ["x0", "x1", "x2"]
    folds = pd.Series(rows.divide().labels).groupby(data["id"])
    assert (folds.nunique() == 1).all()
    assert list(folds.first().value_counts()) == [6] * 5
    assert (pd.Series(half_samples(rows, 0, 0)[0] > 0).groupby(data["id"]).nunique() == 1).all()
    assert "30 clusters by id" in " ".join(str(fit.summary()).split())


def test_copies_of_a_row_do_not_shrink_the_standard_error_of_cross_validation():
    data = ncreg.simulate(100, 3, 1)[0].assign(id=np.arange(100))
    once, tenfold = (ncreg.fit("y ~ .", rows, cluster="id").cv for rows in (data, pd.concat([data] * 10)))
    np.testing.assert_allclose(tenfold["se"][:20], once["se"][:20], rtol=1e-4)


def test_a_refit_has_the_jackknifes_covariance():
    data = clustered()
    refit = ncreg.fit("y ~ .", data, cluster="id", lam=0).refit()

    def params(rows):
        return sm.OLS(rows["y"], sm.add_constant(rows[["x0", "x1", "x2"]])).fit().params.to_numpy()

    changes = np.array([params(data[data["id"] != label]) - params(data) for label in set(data["id"])])
    covariance = changes.T @ changes
    np.testing.assert_allclose(refit.cov_params(), covariance, rtol=1e-3)
    np.testing.assert_allclose(refit.pvalues, 2 * stats.t.sf(abs(refit.params / refit.bse), 29))
    at_zero = refit.get_prediction({"x0": [0], "x1": [0], "x2": [0]}).conf_int()
    np.testing.assert_allclose(at_zero[0], refit.conf_int().loc["Intercept"])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.parametrize("weights", [None, 1 + np.arange(90) % 7 / 7])
def test_copies_of_a_row_do_not_shrink_a_refits_intervals(family, weights):
    data = clustered(family).assign(w=1.0 if weights is None else weights)
    options = {"family": ncreg.Cox(ties="breslow") if family == "cox" else family, "cluster": "id", "weights": "w"}
    once, thrice = (ncreg.fit(formula(family), d, lam=0, **options).refit() for d in (data, pd.concat([data] * 3)))
    np.testing.assert_allclose(thrice.conf_int(), once.conf_int(), rtol=1e-5)
    np.testing.assert_allclose(once.conf_int()[1] - once.params, stats.t.isf(0.025, 29) * once.bse)
    assert "30 clusters" in str(once.summary())


def test_clusters_go_with_matrices_and_files(tmp_path):
    data = clustered()
    right = ncreg.fit("y ~ .", data, cluster="id")
    X = data[["x0", "x1", "x2"]].to_numpy()
    for matrix in (X, sparse.csr_array(X)):
        ncreg.fit_xy(matrix, data["y"], cluster=data["id"].tolist()).save(tmp_path / "fit", data=True)
        loaded = ncreg.load(tmp_path / "fit")
        np.testing.assert_allclose(loaded.cv["se"][:20], right.cv["se"][:20], rtol=1e-4)
        np.testing.assert_allclose(loaded.oracle(".").bse, right.oracle(".").bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": np.zeros(90)}, "at least two clusters"),
        ({"cluster": np.arange(90) % 4}, "folds=10 is more than the 4 clusters"),
        ({"cluster": "id", "folds": np.arange(90) % 3}, "rows of cluster 's1' in different folds"),
        ({"cluster": "idd"}, "Did you mean 'id'"),
        ({"cluster": [1, 2]}, "cluster"),
    ],
)
def test_clusters_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(ncreg.DataError, match=message):
        ncreg.fit("y ~ x0", clustered(), **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial", "elliptical", "cox"])
def test_clusters_of_one_row_leave_cross_validation_as_it_is(family):
    data = clustered(family).drop(columns="id")
    options = {"family": family, "folds": 3, "penalty": "lasso", "lambdas": [0.1, 0.03]}
    plain, singles = (ncreg.fit(formula(family), data, cluster=labels, **options) for labels in (None, np.arange(90)))
    pd.testing.assert_frame_equal(singles.cv, plain.cv)


def test_the_standard_error_of_cross_validation_is_that_of_a_clustered_mean():
    data = clustered().assign(w=1 + np.arange(90) % 7)
    fit = ncreg.fit("y ~ .", data, cluster="id", weights="w", folds=3)
    errors = (data["y"] - fit.cv_predict()) ** 2
    groups = {"groups": pd.factorize(data["id"])[0]}
    right = sm.WLS(errors, np.ones(90), data["w"]).fit(cov_type="cluster", cov_kwds=groups)
    np.testing.assert_allclose(fit.glance()[["cv_error", "cv_se"]].iloc[0], [right.params.item(), right.bse.item()])


def test_frequencies_give_the_folds_of_repeated_rows():
    data = clustered("binomial")
    data["y"] = 1 * (np.arange(90) % 3 == 0)
    data["count"] = 1 + 3 * data["y"]  # This makes the rarer class the commoner one.
    options = {"family": "binomial", "cluster": "id", "folds": 5, "penalty": "lasso", "lambdas": [0.05, 0.01]}
    counted = ncreg.fit("y ~ x0 + x1", data, freq_weights="count", **options)
    repeated = ncreg.fit("y ~ x0 + x1", data.loc[data.index.repeat(data["count"])], **options)
    pd.testing.assert_frame_equal(counted.cv, repeated.cv, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "effects", "units"),
    [
        ("gaussian", ["id"], "cluster"),
        ("gaussian", ["id", "x2", "id:x2"], "cluster"),
        ("gaussian", ["id", "x2"], "folds"),
        ("poisson", ["id", "x2"], "cluster"),
        ("multinomial", ["id", "x2"], "cluster"),
        ("cox", ["id"], "cluster"),
    ],
)
def test_cross_validation_of_fixed_effects_ignores_the_reference_level(family, effects, units):
    data, _ = ncreg.simulate(400, 3, [0.5], family=family)
    model = formula(family).replace(".", " + ".join(["x0", "x1", *effects]))
    options = {"family": family, "unpenalized": effects, "penalty": "lasso", "lambdas": [0.1, 0.02], "folds": 5}
    labels = np.arange(400) % 10
    first, second = (
        ncreg.fit(model, data.assign(id=pd.Categorical(labels, order)), **options | {units: labels})
        for order in (range(10), range(9, -1, -1))
    )
    pd.testing.assert_frame_equal(first.cv, second.cv, rtol=1e-4)
    kind = "risk" if family == "cox" else "link"
    np.testing.assert_allclose(first.at(0.05).cv_predict(kind), second.at(0.05).cv_predict(kind), atol=1e-4)


def test_a_held_out_cluster_gets_the_average_fixed_effect():
    data = clustered().assign(fold=lambda rows: pd.factorize(rows["id"])[0] % 3)
    options = {"unpenalized": ["id"], "penalty": "lasso", "lam": 0.1}
    predicted = ncreg.fit("y ~ x0 + id", data, cluster="id", folds="fold", **options).cv_predict()
    right = ncreg.fit("y ~ x0 + id", data.query("fold > 0"), **options).predict(
        data.query("fold == 0"), unseen="average"
    )
    np.testing.assert_allclose(predicted[right.index], right, atol=1e-5)

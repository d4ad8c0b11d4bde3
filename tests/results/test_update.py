"""update() is the same call with changes."""

import pickle

import numpy as np
import pytest
from samples import QUICK, assert_same, by_formula, sample
from scipy import sparse

import ncreg
from ncreg import DataError, DataWarning
from ncreg.fitting import fit_call

DATA = sample()


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ .", ". ~ . - x", "y ~ . - x"),
        ("y ~ x + g", "~ . + log(z)", "y ~ x + g + log(z)"),
        ("y ~ x + g", ". ~ .^2", "y ~ x * g"),
        ("y ~ 0 + x + g", ".~z + .", "y ~ 0 + z + x + g"),
        ("y ~ x + z", ". ~ . * h", "y ~ (x + z) * h"),
        ("z ~ .", "log(. + 0.5) ~ .", "log(z + 0.5) ~ ."),
        ("y ~ .", "z ~ .", "z ~ . - y"),
        ("y ~ x + I(g == '~')", "y ~ z", "y ~ z"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*same in every row")
def test_formulas(old, change, new):
    assert_same(by_formula(DATA, old).update(change), by_formula(DATA, new))


def test_options(r_data):
    cars = r_data("datasets", "mtcars")
    fit = ncreg.fit("mpg ~ .", cars, seed=3)
    changed = fit.update(". ~ . - wt", penalty="scad")
    assert changed.params.equals(ncreg.fit("mpg ~ . - wt", cars, seed=3, penalty="scad").params)
    assert fit.update(folds=4, measure="mae").cv.equals(ncreg.fit("mpg ~ .", cars, seed=3, folds=4, measure="mae").cv)
    assert_same(fit.update(data=cars[5:], weights="wt"), ncreg.fit("mpg ~ .", cars[5:], seed=3, weights="wt"))
    assert_same(fit.select("cv1se").update(penalty="lasso"), fit.update(penalty="lasso", select="cv1se"))
    assert fit.at(0.7).update(penalty="lasso").lam == 0.7
    with pytest.raises(TypeError, match=r"update\(\) has no option 'penalti'. Did you mean 'penalty'"):
        fit.update(penalti="scad")
    with pytest.raises(DataError, match="has no ~"):
        fit.update(". - wt")


def test_old_options_give_way_to_changes_that_they_cannot_go_with():
    tuned = ncreg.fit("y ~ x + z", DATA, gamma="auto", select="bic")
    assert_same(tuned.update(penalty="lasso"), ncreg.fit("y ~ x + z", DATA, penalty="lasso", select="bic"))
    fixed = tuned.update(lam=0.3)
    assert_same(fixed, ncreg.fit("y ~ x + z", DATA, gamma=tuned.gamma, lam=0.3))
    assert_same(fixed.update(select="bic"), tuned)
    with pytest.raises(ValueError, match="The lasso has no gamma"):
        tuned.update(penalty="lasso", gamma="auto")


def test_later_edits_do_not_reach_an_update():
    data = DATA.copy()
    weights = data.z.to_numpy(copy=True)
    degree = 2
    fit = ncreg.fit("y ~ poly(x, degree)", data, weights=weights, **QUICK)
    expected = ncreg.fit("y ~ poly(x, degree) + k", data, weights=weights, **QUICK)
    data["k"] = 0
    weights[:5] = 9
    degree = 3  # noqa: F841 (the formula would see it)
    assert_same(pickle.loads(pickle.dumps(fit)).update(". ~ . + k"), expected)
    assert len(fit.update(". ~ poly(x, degree)").params) == 4


def test_a_matrix_that_has_changed_is_noticed():
    X = DATA[["x", "z"]].to_numpy(copy=True)
    fit = ncreg.fit_xy(X, DATA.y, **QUICK)
    assert_same(fit.update(intercept=False), ncreg.fit_xy(X, DATA.y, intercept=False, **QUICK))
    expected = ncreg.fit_xy(X, DATA.y, **QUICK | {"lam": 0.5})
    X[[3, 4], 0] = X[[4, 3], 0]
    assert_same(fit.update(lam=0.5), expected)
    with pytest.raises(DataError, match="X has been changed since the fit"):
        fit.update(intercept=False)
    with pytest.raises(ValueError, match="no formula"):
        fit.update(". ~ . - x0")


def test_after_loading(tmp_path):
    weights = DATA.z.to_numpy() + 1
    fit = ncreg.fit("y ~ x + g", DATA, weights=weights, folds=np.arange(90) % 3, gamma="auto", unpenalized=["x"])
    fit.save(tmp_path / "fit", data=True)
    loaded = ncreg.load(tmp_path / "fit")
    assert_same(loaded.update(penalty="scad").update(measure="mae"), fit.update(penalty="scad", measure="mae"))
    with pytest.raises(DataError, match=r"does not hold 'data', 'folds', 'weights'"):
        loaded.update(". ~ . + k")
    assert_same(loaded.update(". ~ . + k", data=DATA, weights=weights, folds=4), fit.update(". ~ . + k", folds=4))


@pytest.mark.parametrize("option", ["weights", "freq_weights", "offset", "cluster", "folds"])
def test_values_for_the_old_rows_are_not_laid_on_others_in_silence(option):
    by_position = by_formula(DATA, "y ~ x", **{option: DATA.k.to_numpy()})
    by_label = by_formula(DATA, "y ~ x", **{option: DATA.k})
    reordered = DATA.sort_values("x")
    for fit, data in [(by_position, reordered), (by_label, reordered[:50].reset_index(drop=True))]:
        with pytest.warns(DataWarning, match=rf"as in update\(data=..., {option}=...\)"):
            fit.update(data=data)
    assert_same(by_label.update(data=reordered), by_label)
    assert_same(by_position.update(data=DATA.assign(z=0, new=1).set_axis(DATA.index + 5)), by_position)


def test_an_old_response_is_not_laid_on_a_reordered_matrix_in_silence():
    X = DATA[["x", "z"]].to_numpy()
    fit = ncreg.fit_xy(X, DATA.y.to_numpy(), **QUICK)
    with pytest.warns(DataWarning, match="the values of 'y'"):
        fit.update(X=X[::-1])
    assert fit.update(X=2 * X).support == fit.support


@pytest.mark.parametrize("form", ["frame", "matrix", "sparse"])
def test_a_call_on_some_rows_learns_nothing_from_the_others(form):
    rows = np.arange(0, 90, 2)

    def fit(data):
        options = {"weights": data.z[::-1], "offset": list(data.x), "folds": data.k.to_numpy(), "family": "huber"}
        if form == "frame":
            return ncreg.fit("y ~ bs(z, df=4) + g", data, **options)
        X = data[["x", "z"]].to_numpy()
        return ncreg.fit_xy(sparse.coo_array(X) if form == "sparse" else X, data.y, **options | {"weights": data.z})

    call = fit(DATA)._selection.path_set.call
    assert_same(ncreg.Fit(fit_call(call.on_rows(rows), {})), fit(DATA.iloc[rows]))

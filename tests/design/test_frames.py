"""Frames as people bring them give the clean frame's fit, or a message that names the cause."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import QUICK, assert_same, by_formula, by_matrix, sample
from scipy import sparse

import ncreg
from ncreg import DataError, DataWarning


@pytest.fixture(params=[by_formula, by_matrix])
def fit(request):
    return request.param


@pytest.fixture
def data():
    return sample()


def with_gaps(data):
    return data.assign(
        x=data.x.where(data.index != 3), g=data.g.where(data.index != 5), k=data.k.where(data.index != 5)
    )


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"g": "string", "h": "string[pyarrow]"}),
    "object": lambda d: d.astype(object),
    "category": lambda d: d.astype({"g": "category", "h": pd.CategoricalDtype(["u", "unused", "v"], ordered=True)}),
    "small": lambda d: d.astype({"x": "float32", "y": "float32", "k": "UInt8", "b": "int8"}),
    "sparse": lambda d: d.astype({"x": "Sparse[float]", "b": "Sparse[bool]"}),
    "decimal": lambda d: d.assign(z=[decimal.Decimal(value) for value in d.z]),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "lists": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_dtypes_do_not_matter(fit, data, form):
    assert_same(fit(FORMS[form](data)), by_formula(data))
    assert_same(fit(FORMS[form](with_gaps(data))), by_formula(data.drop([3, 5])))


def test_matrices_of_every_kind_agree(data):
    X, y = data[["x", "z", "k"]].to_numpy(), data.y.to_numpy()
    expected = ncreg.fit_xy(np.delete(X, 3, axis=0), np.delete(y, 3), **QUICK)
    masked = np.ma.array(X, mask=np.arange(X.size).reshape(X.shape) == 10)
    X = masked.filled(np.nan)
    for form in (masked, X.tolist(), X.astype(object), X.astype("f4"), np.asfortranarray(X), sparse.coo_array(X)):
        assert_same(ncreg.fit_xy(form, y[:, None], **QUICK), expected)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(90) % 7),
        pd.Index(np.random.default_rng(0).permutation(90)),
        pd.MultiIndex.from_product([list("abc"), np.arange(30) // 2]),
        pd.Index([np.nan, *range(89)]),
    ],
)
def test_rows_are_dropped_by_position(fit, data, index):
    result = fit(with_gaps(data).set_axis(index))
    assert_same(result, fit(data.drop([3, 5])))
    assert result.fittedvalues.index.equals(index.delete([3, 5]))


def test_a_series_is_matched_by_its_index(data):
    X, shuffled = data[["x", "z"]], data.sample(frac=1, random_state=1)
    with pytest.warns(ncreg.DataWarning, match="X has the default index"):
        matched = ncreg.fit_xy(X, shuffled.y, weights=shuffled.k, **QUICK)
    assert_same(matched, by_formula(data, "y ~ x + z", weights="k"))
    with pytest.warns(ncreg.DataWarning, match="y has the default index"):
        ncreg.fit_xy(shuffled[["x", "z"]], data.y, **QUICK)
    named = data.rename("row {}".format)
    assert_same(ncreg.fit_xy(named[["x", "z"]], named.y[::-1], weights=named.k, **QUICK), matched)
    with pytest.raises(DataError, match=r"matched to the rows by index.*to_numpy"):
        ncreg.fit_xy(X, data.y.set_axis(data.index + 1))


@pytest.mark.parametrize(
    "name", ["HLA-A", "a b", "Sepal.Length", "âge", "1", "class", "C", "np", "a`b", "a(b", "5%", "it's", "1/0", ".x", 7]
)
def test_odd_names_are_kept_and_usable(fit, data, name):
    renamed, ticked = data.rename(columns={"z": name}), "`" + str(name).replace("`", r"\`") + "`"
    assert fit(renamed).params.to_dict() == pytest.approx(fit(data).params.rename({"z": str(name)}).to_dict())
    named = by_formula(renamed, f"y ~ {ticked} + np.log({ticked}):C(g)")
    assert named.params.index[1] == str(name)
    assert named.predict(renamed).tolist() == pytest.approx(by_formula(data, "y ~ z + log(z):g").predict().tolist())


def test_clashing_names_are_refused(fit, data):
    with pytest.raises(DataError, match="More than one column is named 'x'"):
        fit(data.rename(columns={"z": "x"}))
    with pytest.raises(DataError, match="named 'Intercept'"):
        fit(data.assign(Intercept=1))
    with pytest.raises(DataError, match=r"Two terms give a column named 'g\[T.b\]'"):
        fit(data.rename(columns={"z": "g[T.b]"}))


@pytest.mark.parametrize("response", ["scale(y)", "log(y + 10)", "I(y / z)", "np.exp(`y` / 9)", "Q('y')"])
def test_the_response_is_never_a_predictor(data, response):
    names = by_formula(data, f"{response} ~ .").params.index
    assert "y" not in names
    assert ("z" in names) == ("z" not in response)


@pytest.mark.parametrize("role", ["weights", "offset", "folds"])
def test_a_column_with_another_role_is_not_a_predictor(fit, data, role):
    expected = fit(data.drop(columns="k"), **{role: data.k.to_numpy()})
    assert_same(fit(data, **{role: "k"}), expected)
    assert_same(fit(data, **{role: data.k}), expected)
    with pytest.warns(DataWarning, match="'k' is among the predictors, and equals the"):
        fit(data, **{role: data.k.to_numpy()})


def test_a_response_left_in_x_is_noticed(data):
    for y in (data.y, np.log(data.y + 10), data[["y", "b"]]):
        with pytest.raises(DataError, match="'y' is also a column of X"):
            ncreg.fit_xy(data, y)
    with pytest.warns(DataWarning, match="'y' is among the predictors, and equals the response"):
        ncreg.fit_xy(data, data.y.to_numpy(), **QUICK)


def test_declared_factors_may_look_like_numbers(data):
    text, expected = data.assign(k=data.k.astype(str)), by_formula(data, "y ~ C(k)")
    with pytest.raises(DataError, match=r"'k' holds numbers that were read as text.*C\(k\)"):
        by_formula(text)
    assert_same(by_formula(text, "y ~ C(k)"), expected)
    assert by_formula(text.astype({"k": "category"}), "y ~ k").params.tolist() == pytest.approx(
        expected.params.tolist()
    )


def test_numbers_made_a_category_with_all_other_text_are_noticed(fit, data):
    with pytest.warns(DataWarning, match=r"'z' holds numbers that were read as text, because of 'n\.a\.'"):
        fit(data.assign(z=data.z.astype(str).where(data.index != 4, "n.a.").astype("category")))


def test_identifiers_under_the_dot(fit, data):
    with pytest.warns(DataWarning, match="'Unnamed: 0'.*index_col=0"):
        fit(data.assign(**{"Unnamed: 0": data.index}))
    with pytest.warns(DataWarning, match="'who' differs in nearly every row"):
        fit(data.assign(who=[f"id{i}" for i in data.index]), lam=1)
    with pytest.raises(DataError, match="'who' differs in nearly every row"):
        fit(sample(2000).assign(who=[f"id{i}" for i in range(2000)]))


@pytest.mark.parametrize("spelling", ["A", " a", "a\u00a0", "a.", "ａ", "a\u200b"])
def test_levels_that_are_nearly_the_same(fit, data, spelling):
    data.loc[0, "g"] = spelling
    with pytest.warns(DataWarning, match="Levels of 'g' differ only by .*'a'"):
        fit(data)


def test_a_state_is_not_a_mark_for_missing_values(fit, data):
    assert "g[T.ND]" in fit(data.replace({"g": {"a": "MN", "b": "ND", "c": "SD"}})).params


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ scale(x) + g", "y ~ poly(x, 2):g", "scale(y) ~ bs(x, df=4) + C(g)"])
def test_missing_values_are_dropped_before_anything_is_learned(data, formula):
    gaps = with_gaps(data).reindex(range(91))
    result = by_formula(gaps, formula)
    assert_same(result, by_formula(data.drop([3, 5]), formula))
    summary = " ".join(str(result.summary()).split())
    assert "3 dropped" in summary
    assert "x: 2" in summary
    assert "g: 2" in summary


def test_only_the_columns_in_use_cost_rows(data):
    assert by_formula(with_gaps(data), "y ~ . - x - g - k").nobs == 90


def test_missing_values_can_be_refused(fit, data):
    with pytest.raises(DataError, match=r"is missing in 1 row, first in row [35]"):
        fit(with_gaps(data), missing="raise")


def test_losing_most_rows_is_reported(fit, data):
    with pytest.warns(DataWarning, match=r"Only 30 of 90 rows.*missing x: 60"):
        fit(data.assign(x=data.x[:30]))
    with pytest.raises(DataError, match=r"only one class after dropping 9 rows \(missing x: 9\)"):
        fit(data.assign(y=data.index < 9, x=data.x[9:]), family="binomial")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.nan}, "'x' is empty"),
        ({"g": None}, "'g' is empty"),
        ({"x": lambda d: d.x.where(d.index != 7, -np.inf)}, "'x' is -inf in row 7"),
        ({"y": lambda d: d.y.where(d.index != 7, np.inf)}, "'y' is inf in row 7"),
        ({"x": lambda d: d.x * 1e200}, "'x' holds .* too large"),
        ({"x": lambda d: d.x + 1j}, "'x' holds .* neither real numbers nor text"),
        ({"g": lambda d: [1, "a", "b"] * 30}, "'g' mixes text and numbers"),
        ({"y": 3.0}, "'y' is constant"),
    ],
)
def test_unusable_columns_are_named(fit, data, change, message):
    with pytest.raises(DataError, match=message):
        fit(data.assign(**change))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_an_infinity_in_a_matrix_is_named(data, form):
    X = data[["x", "z"]].to_numpy(copy=True)
    X[7, 1] = np.inf
    with pytest.raises(DataError, match="'x1' is inf in row 7"):
        ncreg.fit_xy(form(X), data.y)


@pytest.mark.parametrize(("value", "shown"), [(0, "-inf"), (-2, "nan")])
def test_a_log_outside_its_domain_is_not_a_missing_value(data, value, shown):
    data.loc[4, "z"] = value
    with pytest.raises(DataError, match=rf"'log\(z\)' is {shown} in row 4, where z = {value}"):
        by_formula(data, "y ~ log(z)")


@pytest.mark.filterwarnings("ignore::ncreg.ConvergenceWarning")
def test_degenerate_columns_do_no_harm(fit, data):
    clean = fit(data)
    constant = fit(data.assign(constant=0.1, zero=0, single="only"))
    assert constant.params[["constant", "zero"]].tolist() == [0, 0]
    assert constant.params[clean.params.index].tolist() == pytest.approx(clean.params.tolist())
    assert fit(data.assign(twin=data.x)).predict().tolist() == pytest.approx(clean.predict().tolist())
    rare = fit(data.assign(rare=data.index == 0), lam=None, control=ncreg.Control())
    assert np.isfinite(rare.cv.to_numpy()).all()


@pytest.mark.parametrize(
    ("no", "yes", "dtype"),
    [
        *((False, True, dtype) for dtype in (bool, "boolean", object)),
        *((no, yes, int) for no, yes in ((0, 1), (1, 2), (-1, 1))),
        ("healthy", "ill", "string"),
        ("well", "ill", pd.CategoricalDtype(["well", "unused", "ill"])),
    ],
)
def test_a_binary_response_in_any_coding(fit, data, no, yes, dtype):
    event = data.y + np.random.default_rng(1).logistic(0, 2, 90) > 6
    coded = pd.Series([yes if e else no for e in event]).astype(dtype)
    result = fit(data.assign(y=coded), family="binomial")
    assert_same(result, fit(data.assign(y=event * 1.0), family="binomial"))
    assert result.predict(data, "class").tolist() == [yes if p > 0.5 else no for p in result.predict(data)]
    assert f"y = {yes}" in str(result.summary()).replace("'", "")


def test_the_formula_can_choose_the_event(data):
    flipped = by_formula(data, "factor(h, levels=c('v', 'u')) ~ y + x", family="binomial")
    assert flipped.params.tolist() == pytest.approx((-by_formula(data, "h ~ y + x", family="binomial").params).tolist())


def test_labels_survive_a_missing_response(fit, data):
    labels = fit(data.assign(y=(data.y > 5).astype(object)[1:]), family="binomial", lam=0.1).predict(type="class")
    assert labels.dtype == bool


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        (["no", "yes"] * 45, "gaussian", "family='binomial'"),
        (["a", "b", "c"] * 30, "binomial", "two classes, but 'y' has 3"),
        (np.arange(90), "binomial", "family='poisson'"),
        (np.arange(90) - 1, "poisson", "holds -1.*family='gaussian'"),
        (0, "poisson", "no events"),
        (np.arange(90), "cox", r"Surv\(time, status\)"),
    ],
)
def test_a_response_that_does_not_suit_the_family(fit, data, y, family, message):
    with pytest.raises(DataError, match=message):
        fit(data.assign(y=y), family=family)


def test_a_status_given_as_labels(data):
    with pytest.raises(DataError, match="Say which is the event"):
        by_formula(data, "Surv(z, h) ~ x", family="cox")
    with pytest.raises(DataError, match="no events"):
        by_formula(data, "Surv(z, k > 5) ~ x", family="cox")


def test_the_smallest_models(data):
    assert ncreg.fit("y ~ 1", data).params.to_dict() == pytest.approx({"Intercept": data.y.mean()})
    assert ncreg.fit("y ~ x", data, lam=0).params.tolist() == pytest.approx(np.polyfit(data.x, data.y, 1)[::-1])
    through_origin = ncreg.fit("y ~ 0 + x", data, lam=0).params.to_dict()
    assert through_origin == pytest.approx({"x": data.x @ data.y / (data.x @ data.x)})


def test_the_fewest_rows(fit, data):
    assert fit(data[:3]).nobs == 3
    with pytest.raises(DataError, match="folds=10 is more than the 3 rows"):
        fit(data[:3], lam=None)
    for rows in (0, 1):
        with pytest.raises(DataError, match=f"The data has {rows} row"):
            fit(data[:rows])


def test_far_more_columns_than_rows(fit):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(25, 3000)))
    assert fit(wide.assign(y=5 * wide[17]), lam=0.5).support == ["17"]


def test_the_data_and_the_fit_leave_each_other_alone(fit, data):
    data = data.assign(w=data.z + 1).rename_axis("row")
    before = data.copy(deep=True)
    result = fit(data, weights="w")
    pd.testing.assert_frame_equal(data, before)
    resid, further = result.resid.copy(deep=True), result.at(0.003)
    data.loc[:, ["x", "z", "y", "w"]] = 0.0
    data.index.name = "changed"
    assert (result.resid == resid).all()
    assert result.resid.index.name == "row"
    assert_same(result.at(0.003), further)


def test_arrays_are_copied(data):
    X, y, weights = (data[names].to_numpy(float, copy=True) for names in (["x", "z"], "y", "k"))
    result = ncreg.fit_xy(X, y, weights=weights, **QUICK)
    further = result.at(0.003)
    X[:], y[:], weights[:] = 0, 0, 1
    assert_same(result.at(0.003), further)


@pytest.mark.parametrize("arrow", [True, False])
def test_the_levels_of_polars_columns_do_not_depend_on_the_order_of_rows(arrow, monkeypatch):
    def without_pyarrow(frame):
        raise ModuleNotFoundError("pyarrow")

    if not arrow:
        monkeypatch.setattr(pl.DataFrame, "to_pandas", without_pyarrow)
    data = sample()
    frame = pl.DataFrame({"x": data.x.to_numpy(), "g": data.g.tolist(), "ill": np.where(data.y > 5, "yes", "no")})
    types = {"ill": pl.Categorical, "g": pl.Enum(["c", "a", "b"])}
    up, down = (
        by_formula(frame.sort("ill", descending=d).cast(types), "ill ~ .", family="binomial") for d in (False, True)
    )
    assert_same(up, down)
    assert up.params["x"] > 0
    assert list(up.params.index) == ["Intercept", "x", "g[T.a]", "g[T.b]"]

"""A fit by its terms: its variables, each term's shape, importance and part, and the page of effects."""

import re

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import QUICK, by_formula, sample, words
from scipy import sparse

import ncreg
from ncreg import DataError

EXACT = {"lam": 0, "control": ncreg.Control(tol=1e-10)}


def test_the_parts_are_those_of_r(r_data):
    """The answers are from predict(type="terms") of lm and glm."""
    cars = r_data("datasets", "mtcars")
    fit = ncreg.fit("mpg ~ poly(wt, 2) + factor(cyl) + hp + hp:am", cars, **EXACT)
    parts = fit.predict(cars.iloc[[0, 19]], type="terms")
    assert list(parts) == ["poly(wt, 2)", "factor(cyl)", "hp", "hp:am"]
    expected = [
        [1.806296349, -0.868950259, 1.104979472, 0.234638625],
        [5.913264574, 0.948082752, 2.460320562, 0.054050907],
    ]
    assert_allclose(parts, expected, atol=1e-6)
    assert parts.attrs["constant"] == pytest.approx(20.090625)
    terms = fit.tidy(by="term")
    assert list(terms.term) == ["poly(wt, 2)", "hp", "factor(cyl)", "hp:am"]
    assert list(terms["shape"]) == ["curved", "straight", "levels", "interaction"]
    assert_allclose(terms.importance, [3.4379540528, 2.0325017491, 0.7185548617, 0.3243138565], atol=1e-6)

    looms = r_data("datasets", "warpbreaks")
    looms["tension"] = pd.Categorical(looms.tension, ["L", "M", "H"])
    parts = ncreg.fit("breaks ~ wool * tension", looms, family="poisson", **EXACT).predict(type="terms")
    assert_allclose(parts.iloc[0], [0.2283135801, 0.4048272485, -0.13775666467], atol=1e-6)
    assert parts.attrs["constant"] == pytest.approx(3.301352686)


def awkward():
    data = sample(150)
    data["count"] = np.round(np.exp(data.y / 4))
    data["grade"] = pd.qcut(data.y, 3, ["low", "middle", "high"])
    data["time"] = np.exp(-data.y / 3)
    data["when"] = pd.date_range("2002-01-01", periods=150, freq="3D", tz="Europe/Oslo")
    data["stay"] = pd.to_timedelta(data.z, unit="D")
    return data.assign(x=data.x.mask(data.index % 9 == 0), g=data.g.mask(data.index % 11 == 0))


MODELS = [
    ("y ~ 0 + x * g + ns(z, 3) + when", {"weights": "z"}),
    ("count ~ x + g:h + pd.isna(x) + I(x / k) + offset(log(z))", {"family": "poisson"}),
    ("grade ~ x * z + g", {"family": "multinomial"}),
    ("grade ~ x + g + stay:k + cut(z, 3)", {"family": "ordinal"}),
    ("cbind(y, z) ~ x + g + x:k:h", {"family": "mgaussian"}),
    ("Surv(time, b) ~ x + g + when:z + strata(h)", {"family": "cox"}),
]


@pytest.mark.filterwarnings("ignore::ncreg.ConvergenceWarning")
@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_the_parts_are_centred_and_add_up_to_the_link(formula, options, tmp_path):
    data = awkward()
    fit = by_formula(data, formula, missing="impute", **options)
    parts = fit.predict(data[fit.variables], type="terms")
    link = fit.predict(data, type="link")
    if "offset" in formula:
        link -= np.log(data.z)
    constant = parts.attrs["constant"]
    if link.ndim == 1:
        assert_allclose(parts.sum(axis=1) + constant, link, atol=1e-9)
    else:
        assert_allclose(pd.DataFrame({k: parts[k].sum(axis=1) + constant[k] for k in link}), link, atol=1e-9)
    pd.testing.assert_frame_equal(fit.predict(type="terms"), parts, atol=1e-9)

    weights = data.z if "weights" in options else None
    assert_allclose(np.average(parts, 0, weights), 0, atol=1e-9)
    squares = pd.Series(np.average(parts**2, 0, weights), parts.columns.get_level_values(-1))
    terms = fit.tidy(by="term").set_index("term")
    assert_allclose(terms.importance, np.sqrt(squares.groupby(level=0).sum())[terms.index])

    fit.save(tmp_path / "fit.ncreg")
    loaded = ncreg.load(tmp_path / "fit.ncreg")
    pd.testing.assert_frame_equal(loaded.predict(data, type="terms"), parts)
    pd.testing.assert_frame_equal(loaded.tidy(by="term"), fit.tidy(by="term"))
    titles = [ax.get_title("left") for ax in loaded.plot("effects", new=data)]
    assert list(dict.fromkeys(titles)) == list(terms.index)


def test_counts_give_the_terms_of_repeated_rows():
    data = sample()
    counted = by_formula(data, "y ~ x * g + ns(z, 3)", freq_weights="k")
    repeated = by_formula(data.loc[data.index.repeat(data.k)], "y ~ x * g + ns(z, 3)")
    pd.testing.assert_frame_equal(counted.tidy(by="term"), repeated.tidy(by="term"), atol=1e-6)
    pd.testing.assert_frame_equal(counted.predict(data, "terms"), repeated.predict(data, "terms"), atol=1e-6)


def test_a_dask_frame_and_a_sparse_matrix_give_the_same_terms():
    data = sample()
    fit = by_formula(data, "y ~ x * g + z", weights="k")
    with dask.config.set(scheduler="sync"):
        frame = dd.from_pandas(data, 2)
        lazy = by_formula(frame, "y ~ x * g + z", weights="k")
        pd.testing.assert_frame_equal(lazy.tidy(by="term"), fit.tidy(by="term"), atol=1e-6)
        assert_allclose(lazy.predict(frame, "terms").compute(), fit.predict(data, "terms"), atol=1e-6)
    X = data[["x", "z", "k"]].to_numpy()
    dense, thin = (ncreg.fit_xy(matrix, data.y, **QUICK) for matrix in (X, sparse.csr_array(X)))
    assert_allclose(thin.predict(sparse.csr_array(X), "terms"), dense.predict(type="terms"), atol=1e-6)
    assert_allclose(thin.tidy(by="term").importance, dense.tidy().std_estimate[1:].abs().nlargest(3), atol=1e-6)
    assert len(thin.plot("effects")) == 3


def test_variables_are_those_that_prediction_needs():
    data = sample().assign(noise=np.cos(np.arange(90)))
    fit = by_formula(data, "y ~ noise + I(x - x.mean()) + x:g + log(z) + offset(k)", penalty_factor={"noise": np.inf})
    assert fit.variables == ["x", "z", "g", "k"]


def test_a_gap_or_a_new_level_spoils_only_its_own_term():
    fit = by_formula(sample(), "y ~ x + g")
    new = {"x": [np.nan, 1], "g": ["a", "new"]}
    assert fit.predict(new, "terms", unseen="nan").isna().to_numpy().tolist() == [[True, False], [False, True]]
    assert fit.predict(new, "terms", unseen="average").g[1] == pytest.approx(0, abs=1e-12)


def test_terms_with_tests_include_the_significant_ones_that_were_not_selected():
    fit = by_formula(sample(), "y ~ x + z + g", lam=1.4)
    terms = fit.tidy(by="term", infer="full").set_index("term")
    assert dict(terms["shape"]) == {"x": "straight", "z": "absent", "g": "absent"}
    assert_allclose(terms.p_value, fit.infer("full", "term").p_value[terms.index])


def test_a_fit_of_no_terms():
    data = sample()
    fit = by_formula(data, lam=100)
    assert fit.variables == []
    assert fit.tidy(by="term").shape == (0, 3)
    parts = fit.predict(data, "terms")
    assert parts.shape == (90, 0)
    assert parts.attrs["constant"] == pytest.approx(data.y.mean())
    with pytest.raises(DataError, match="No term is selected"):
        fit.plot("effects")


def test_what_cannot_be_given_is_refused(tmp_path):
    data = sample()
    fit = by_formula(data)
    with pytest.raises(ValueError, match="no one ratio"):
        fit.tidy(exponentiate=True, by="term")
    with pytest.raises(ValueError, match="leave out offset="):
        fit.predict(data, "terms", offset=data.x)
    with pytest.raises(ValueError, match="type must be"):
        fit.cv_predict("terms")
    with pytest.raises(ValueError, match="6 panels"):
        fit.plot("effects", ax=plt.subplots(2)[1])
    fit.save(tmp_path / "fit.ncreg")
    loaded = ncreg.load(tmp_path / "fit.ncreg")
    with pytest.raises(DataError, match="as new="):
        loaded.plot("effects")
    with pytest.raises(DataError, match="data=True"):
        loaded.at(fit.path.lambdas[2]).tidy(by="term")


def test_the_page_of_effects_draws_the_parts_on_one_scale():
    data = sample()
    fit = by_formula(data, "y ~ x + ns(z, 3) + g + x:k")
    panels = {ax.get_title("left"): ax for ax in fit.plot("effects")}
    row = data.iloc[0].to_dict()

    z, curve = panels["ns(z, 3)"].lines[1].get_data()
    assert_allclose(curve, fit.predict(pd.DataFrame(row | {"z": z}), "terms")["ns(z, 3)"])
    levels = [label.get_text() for label in panels["g"].get_xticklabels()]
    assert_allclose(panels["g"].lines[1].get_ydata(), fit.predict(pd.DataFrame(row | {"g": levels}), "terms").g)
    assert panels["x"].get_ylim() == panels["g"].get_ylim() == panels["ns(z, 3)"].get_ylim()

    pair = panels["x:k"]
    corner = row | {pair.get_xlabel(): pair.get_xlim()[1], pair.get_ylabel(): pair.get_ylim()[0]}
    assert pair.collections[0].get_array()[0, -1] == pytest.approx(fit.predict(corner, "terms")["x:k"][0])
    assert fit.plot("effects", max_terms=2)[0].figure.get_suptitle() == "The 2 most important of 4 terms"


def test_the_page_of_effects_names_the_levels_that_matter():
    data = sample(600).assign(site=[f"s{k % 30}" for k in range(600)])
    data["y"] += 5 * (data.site == "s29")
    (ax,) = by_formula(data, "y ~ site").plot("effects")
    assert ax.get_xlabel() == "site (12 of 30 levels)"
    assert "s29" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 5)), columns=list("abcde")).assign(g=rng.choice(["u", "v"], 400))
    data["y"] = data.a + 3 * data.b.abs() + 1.5 * data.c * data.d + (data.g == "v") + rng.normal(size=400) / 4
    return data, ncreg.fit("y ~ .", data, curves=True, interactions=True, lam=0.1, folds=2)


def test_curves_and_pairs_are_terms(curved):
    data, fit = curved
    assert fit.variables == ["a", "b", "c", "d", "g"]
    parts = fit.predict(data, "terms")
    assert_allclose(parts.sum(axis=1) + parts.attrs["constant"], fit.predict(data))
    assert np.corrcoef(parts["b"], data.b.abs())[0, 1] > 0.99
    assert np.corrcoef(parts["c:d"], data.c * data.d)[0, 1] > 0.97
    assert [ax.get_title("left") for ax in fit.plot("effects")[:4]] == ["b", "c:d", "a", "g"]


def test_the_summary_of_curves_speaks_of_terms(curved, tmp_path):
    _, fit = curved
    summary = fit.summary()
    assert [row[:2] for row in summary.rows[:4]] == [
        ("b", "curved"),
        ("c:d", "interaction"),
        ("a", "straight"),
        ("g", "levels"),
    ]
    assert float(summary.rows[2][3]) == pytest.approx(fit.params["a"], abs=0.005)
    assert "5 of 6 variables, with 1 curve and 1 pair" in words(summary)
    assert not re.search(r"above\(|below\(|around\(|column|penalty factors", str(summary))
    assert "more, of less importance" in words(fit.summary(max_rows=2))
    fit.save(tmp_path / "fit.ncreg")
    assert ncreg.load(tmp_path / "fit.ncreg").summary() == summary


def test_the_summary_of_curves_tests_whole_terms_and_shows_ratios(curved):
    data = curved[0].assign(y=lambda data: data.y + data.e.sample(frac=1, random_state=0).to_numpy() * 2 > 3)
    fit = ncreg.fit("y ~ a + b", data, family="binomial", curves=["b"], lam=0.02)
    summary = fit.summary("full", exponentiate=True)
    assert list(summary.header[:5]) == ["Term", "Shape", "Importance", "Odds ratio", "P-value"]
    assert float(summary.rows[1][3]) == pytest.approx(np.exp(fit.params["a"]), abs=0.005)
    assert_allclose(summary.__maketables_coef_table__.p, fit.infer("full", "term").p_value[["b", "a"]])

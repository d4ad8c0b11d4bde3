"""infer(), mfdr() and stability(). Their error rates are measured at length by benchmarks/inference.py."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import ncreg
from ncreg.inference import splitting
from ncreg.inference.halves import half_samples

PRICE = 1 - np.log(0.25)  # of searching over quantiles, in Meinshausen, Meier and Bühlmann's (2.3)


def fit(data, family="gaussian", formula=None, **options):
    """Resampling chooses λ anew, so one stage will do."""
    formula = formula or ("Surv(time, status) ~ ." if family == "cox" else "y ~ .")
    return ncreg.fit(formula, data, family=family, **({} if "select" in options else {"lam": 0.3}) | options)


def halves(result, draw=0):
    return [np.flatnonzero(half) for half in half_samples(result._selection.path_set.source, 0, draw)]


def resampled(result):
    return pd.concat([result.infer(splits=6), result.stability(pairs=3)], axis=1)


@pytest.fixture(scope="module")
def data():
    return ncreg.simulate(120, 30, [1, -1])[0]


def test_splits_are_combined_by_the_papers_quantile_rule():
    rng = np.random.default_rng(0)
    estimate, se, df, tested = (
        rng.normal(1, 0.1, 31),
        rng.uniform(0.2, 0.3, 31),
        np.full(31, 40),
        rng.integers(5, 9, 31),
    )
    lower, upper, p_value = splitting.aggregate(estimate, se, df, tested, 40, 0.05)

    def by_the_paper(null):
        p = np.append(2 * stats.t.sf(abs(estimate - null) / se, df) * tested, [np.inf] * 9)
        shares = np.arange(10, 41) / 40
        return PRICE * (np.quantile(p, shares - 1e-9, method="inverted_cdf") / shares).min()

    assert p_value == pytest.approx(by_the_paper(0))
    assert [by_the_paper(lower), by_the_paper(upper)] == pytest.approx([0.05, 0.05])
    assert splitting.aggregate(estimate[:9], se[:9], df[:9], tested[:9], 40, 0.05) == (-np.inf, np.inf, np.inf)


def test_splits_that_disagree_give_an_interval_that_holds_their_median():
    """The quantile rule alone rejects every value here."""
    estimate = np.repeat([1.0, 2.0, 3.0], [16, 8, 16])
    lower, upper, p_value = splitting.aggregate(estimate, np.full(40, 0.01), np.full(40, 50), np.full(40, 5), 40, 0.05)
    assert [lower, upper] == pytest.approx(2 + np.array([-0.01, 0.01]) * stats.t.isf(0.025, 50))
    assert p_value < 1e-6
    assert splitting.aggregate(estimate - 2, np.full(40, 0.01), np.full(40, 50), np.full(40, 5), 40, 0.05)[2] == 1


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_one_split_is_the_full_models_test_on_the_second_half(family):
    rng = np.random.default_rng(0)
    data, _ = ncreg.simulate(200, 3, [0.8, 0.4], family=family)
    data = data.assign(shift=rng.normal(0, 0.4, 200), w=rng.uniform(0.5, 2, 200))
    result = fit(data, family, offset="shift", weights="w")
    right = fit(data.iloc[halves(result)[1]], family, offset="shift", weights="w").infer("full")
    tests = result.infer(splits=1)
    np.testing.assert_allclose(tests["estimate"], right["estimate"], rtol=1e-5)
    np.testing.assert_allclose(tests["p_value"], np.minimum(right["p_single"] * 3 * PRICE, 1), rtol=1e-4)


def test_infer_finds_two_signals_among_more_columns_than_rows():
    data, truth = ncreg.simulate(120, 200, 2)
    tests = fit(data).infer()
    assert list(tests) == ["estimate", "lower", "upper", "p_value", "selected", "df"]
    assert ((tests["p_value"] < 0.05) == (truth != 0)).all()
    assert ((tests["lower"] > 0) | (tests["upper"] < 0)).equals(tests["p_value"] < 0.05)
    assert truth.between(tests["lower"], tests["upper"]).all()
    assert np.isinf(tests["upper"]).equals(tests["selected"] < 0.25)


@pytest.mark.parametrize("rho", [0.9, 0.995])
def test_a_signals_neighbours_do_not_take_its_credit(rho):
    """Screening with the fit's own MCP path made this error in most draws."""
    errors = 0
    for seed in range(12):
        data, truth = ncreg.simulate(120, 60, 2, design="autoregressive", rho=rho, seed=seed)
        errors += (fit(data).infer(splits=16)["p_value"][truth == 0] < 0.05).any()
    assert errors <= 1


@pytest.mark.parametrize("p", [10, 60])  # fewer columns than a half has subjects, and more
def test_rows_with_one_label_stay_together_and_count_as_dependent(p):
    for seed in range(4):
        data, _ = ncreg.simulate(80, p, [1.5], seed=seed)
        data = data.assign(subject=np.arange(80)).loc[np.arange(80).repeat(12)]
        result = fit(data, folds="subject")
        assert not set.intersection(*(set(data["subject"].iloc[half]) for half in halves(result, seed)))
        assert list(result.infer(splits=12).query("p_value < 0.05").index) == ["x0"]


def test_with_labels_the_standard_error_is_the_jackknifes():
    data, _ = ncreg.simulate(60, 2, 2)
    data = data.assign(subject=np.arange(60)).loc[np.arange(60).repeat(1 + np.arange(60) % 5)]
    result = fit(data, folds="subject")
    half = data.iloc[halves(result)[1]]

    def slopes(rows):
        return sm.OLS(rows["y"], sm.add_constant(rows[["x0", "x1"]])).fit().params.iloc[1:]

    changes = np.array([slopes(half[half["subject"] != label]) - slopes(half) for label in set(half["subject"])])
    reach = np.sqrt(29 / 30 * (changes**2).sum(axis=0)) * stats.t.isf(0.05 / 2 / 2 / PRICE, 30 - 3)
    found = result.infer(splits=1).eval("upper - estimate")
    assert found["x1"] == pytest.approx(reach[1], rel=1e-3)
    assert reach[0] < found["x0"] < 1.03 * reach[0]  # Its rows give it a little under 27 degrees of freedom.


def test_ordinary_fold_labels_keep_the_power(data):
    for count in (2, 3, 10):
        tests = fit(data, folds=np.arange(120) % count).infer(splits=8)
        assert list(tests.query("p_value < 0.05").index) == ["x0", "x1"]


def test_resampling_follows_the_seed_and_not_the_threads(data):
    first = resampled(fit(data, n_jobs=1))
    assert first.equals(resampled(fit(data, n_jobs=3)))
    other = fit(data, seed=1)
    assert not first.equals(resampled(other))
    assert other.infer(splits=6, seed=0).equals(first.iloc[:, :6])
    assert other.stability(pairs=3, seed=0).equals(first.iloc[:, 6:])


def test_resampling_shows_progress(data, capsys):
    resampled(fit(data, progress=True))
    shown = capsys.readouterr().err
    assert "sample splits" in shown
    assert "stability" in shown


def test_resampling_keeps_offsets_and_weights(data):
    shifted = fit(data.assign(y=data["y"] + 5 * data["x9"]), offset=5 * data["x9"])
    pd.testing.assert_frame_equal(resampled(shifted), resampled(fit(data)))
    spoilt = np.arange(120) % 6 == 0
    table = resampled(fit(data.assign(y=data["y"] + 100 * spoilt * data["x9"]), weights=np.where(spoilt, 1e-9, 1)))
    assert list(table.query("p_value < 0.05").index) == list(table.query("stable").index) == ["x0", "x1"]


def test_resampling_keeps_groups_and_unpenalised_terms(data):
    level = np.array(list("abcd"))[np.arange(120) % 4]
    table = resampled(fit(data.assign(g=level, y=data["y"] + 3 * (level == "c")), groups="terms", unpenalized=["x9"]))
    always = ["x9", "g[T.b]", "g[T.c]", "g[T.d]"]
    assert (table.loc[always, ["selected", "frequency"]] == 1).all(axis=None)
    assert list(table.query("p_value < 0.05").index) == ["x0", "x1", "g[T.c]"]
    assert np.isnan(table.loc["x9", "expected_false"])


def test_sparse_equals_dense():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 40)) * (rng.random((200, 40)) < 0.15)
    y = 3 * X[:, 0] + rng.standard_normal(200)
    dense, thin = (ncreg.fit_xy(matrix, y, lam=0.1) for matrix in (X, sparse.csr_array(X)))
    pd.testing.assert_frame_equal(resampled(dense), resampled(thin))
    pd.testing.assert_frame_equal(dense.mfdr(), thin.mfdr())


def test_units_do_not_matter(data):
    other = fit(data.assign(y=1e12 * data["y"], x0=1e-12 * data["x0"], x1=data["x1"] + 1e6), lam=1e12)
    columns = ["p_value", "selected", "frequency"]
    pd.testing.assert_frame_equal(resampled(other)[columns], resampled(fit(data))[columns], rtol=1e-4)


def test_the_screen_ignores_the_fits_penalty_and_cap(data):
    other = fit(data, penalty="scad", method="lla", lam=5, control=ncreg.Control(max_terms=1))
    assert other.infer(splits=4).equals(fit(data).infer(splits=4))


def test_collinear_columns_are_not_tested_but_the_others_are(data):
    with pytest.warns(ncreg.DataWarning, match="no test of 'x0'.* 'copy': collinear"):
        tests = fit(data.assign(copy=data["x0"], constant=1.0)).infer(splits=8)
    assert tests.loc[["x0", "copy", "constant"], "p_value"].isna().all()
    assert tests.loc["x1", "p_value"] < 1e-3


def test_rounding_is_not_significant_in_an_exact_fit(data):
    tests = fit(data.assign(y=data["x0"] / 3), unpenalized=[f"x{j}" for j in range(1, 20)]).infer(splits=8)
    assert list(tests.query("p_value < 0.5").index) == ["x0"]


@pytest.mark.parametrize(("formula", "lam"), [("y ~ 1", 0.3), ("y ~ x0", 0.3), ("y ~ 0 + x0 + x1", 0.3), ("y ~ .", 9)])
def test_few_or_no_terms_give_the_same_frames(data, formula, lam):
    result, usual = fit(data, formula=formula, lam=lam), fit(data)
    table = resampled(result)
    assert table.dtypes.equals(resampled(usual).dtypes)
    assert list(table.index) == list(result.params.index.drop("Intercept", errors="ignore"))
    assert result.mfdr().dtypes.equals(usual.mfdr().dtypes)


def test_splits_that_cannot_be_fitted_are_reported(data):
    with pytest.raises(ncreg.DataError, match="too few to test"):
        fit(data.head(4)).infer()
    with pytest.raises(ncreg.DataError, match=r"None of the 4 splits.*separable"):
        fit(data.assign(y=data["x0"] > 0), "binomial").infer(splits=4)
    lone = fit(data.assign(y=np.arange(120) == 0), "binomial")
    with pytest.warns(ncreg.ConvergenceWarning, match="4 of 8 half-samples could not be fitted"):
        assert not lone.stability(pairs=4)["stable"].any()


def test_rare_events_are_tested_on_few_columns():
    data, _ = ncreg.simulate(600, 30, [1.5])
    tests = fit(data.assign(y=data["y"].rank() > 570), "binomial").infer(splits=8)
    assert list(tests.query("p_value < 0.05").index) == ["x0"]
    assert tests["selected"].sum() <= 5


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [("infer", "splits", 0), ("infer", "level", 95), ("infer", "seed", -1), ("stability", "threshold", 0.5)],
)
def test_bad_arguments_are_named(data, method, option, value):
    with pytest.raises(ValueError, match=option):
        getattr(fit(data), method)(**{option: value})


@pytest.mark.parametrize("method", ["infer", "mfdr"])
def test_the_elliptical_family_refuses_with_a_reason(data, method):
    with pytest.raises(ValueError, match=rf"elliptical family does not support {method}\(\): \w"):
        getattr(fit(data, "elliptical"), method)()


def test_the_summary_shows_the_tests(data):
    result = fit(data, lam=0.15)
    lines = str(result.summary(infer=True)).splitlines()
    assert max(map(len, lines)) <= 80
    assert any("Pr(>|t|)" in line for line in lines)
    assert [line.split()[0] for line in lines if line.endswith("***")] == ["x0", "x1"]
    assert not any("mFDR" in line for line in lines)


def test_mfdr_is_brehenys_formula_for_least_squares(data):
    result = fit(data, penalty="lasso", lam=0.12, unpenalized=["x9"])
    table, path = result.mfdr(), result.path.table
    sigma = np.sqrt(path["deviance"] / (120 - path["size"] - 1))
    expected = 2 * 29 * stats.norm.cdf(-np.sqrt(120) * path["lam"] / sigma)
    np.testing.assert_allclose(table["expected_false"], expected)
    np.testing.assert_array_equal(table["selected"], path["size"] - 1)
    np.testing.assert_allclose(table["mfdr"][1:], np.minimum(expected / table["selected"], 1)[1:])
    assert table["mfdr"][0] == 0


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_mfdr_is_miller_and_brehenys_formula_for_likelihoods(family):
    data, truth = ncreg.simulate(200, 20, 2, family=family)
    factor = 1 + (np.arange(20) == 5)
    result = fit(data, family, lam=0.08, alpha=0.9, penalty_factor={"x5": 2})
    X, mean = stats.zscore(data[truth.index].to_numpy()), result.fittedvalues.to_numpy()
    variance = (data["status"] - result.resid).to_numpy() if family == "cox" else mean * (1 - mean)
    information = variance @ (X - np.average(X, axis=0, weights=variance)) ** 2
    expected = 2 * stats.norm.cdf(-200 * 0.08 * 0.9 * factor / np.sqrt(information)).sum()
    assert result.mfdr()["expected_false"].iloc[-1] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["weights", "groups"])
def test_mfdr_counts_the_noise_that_is_selected(kind):
    false, expected = [], []
    for seed in range(8):
        data, truth = ncreg.simulate(1000, 150, 0, seed=seed)
        options = {"lam": 0.075, "weights": np.random.default_rng(seed).exponential(size=1000)}
        if kind == "groups":
            options = {"lam": 0.047, "groups": {f"g{k}": list(truth.index[k::50]) for k in range(50)}}
        last = fit(data, penalty="lasso", **options).mfdr().iloc[-1]
        false.append(last["selected"])
        expected.append(last["expected_false"])
    assert sum(false) > 20
    assert abs(sum(false) - sum(expected)) < 3 * np.sqrt(sum(expected))


@pytest.mark.parametrize(("family", "n", "lam"), [("gaussian", 60, 0.05), ("binomial", 100, 0.055)])
def test_mfdr_is_not_fooled_by_a_path_that_fits_the_noise(family, n, lam):
    """The published formula falls with the residuals, here to under half of the truth."""
    data, truth = ncreg.simulate(n, 300, 2, family=family, seed=int(family == "gaussian"))
    result = fit(data, family, lam=lam, control=ncreg.Control(eta=0.9))
    false = (result.path.coefs[truth.index[truth == 0]] != 0).sum(axis=1)
    assert false.max() >= 7
    assert (result.mfdr()["expected_false"] >= 0.75 * false)[false >= 7].all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_stability_finds_the_signals_and_states_its_bound(family):
    data, truth = ncreg.simulate(240, 40, 2, size=1.5, family=family)
    table = fit(data, family).stability(pairs=8, threshold=0.9)
    assert table["stable"].equals(truth != 0)
    assert table.attrs == {"threshold": 0.9, "size": 5, "expected_false": pytest.approx(25 / 40 / 0.8)}
    assert table["frequency"].sum() == pytest.approx(5)
    frequent = table["frequency"].where(table["frequency"] > 0.5)
    np.testing.assert_allclose(table["expected_false"], 25 / 40 / (2 * frequent - 1))


def test_the_first_column_to_enter_a_half_is_its_most_correlated():
    data, truth = ncreg.simulate(100, 20, 0)
    result = fit(data, control=ncreg.Control(eta=0.9))
    parts = [data.iloc[half] for pair in range(10) for half in halves(result, pair)]
    assert all(len(part) == 50 for part in parts)
    first = pd.Series([part[truth.index].corrwith(part["y"]).abs().idxmax() for part in parts])
    right = first.value_counts(normalize=True).reindex(truth.index, fill_value=0)
    assert (result.stability(pairs=10, size=1)["frequency"] - right).abs().sum() <= 0.1  # one near tie may differ


def test_the_stability_plot_names_the_frequent_columns(data):
    axes = fit(data).plot("stability", pairs=4)
    assert {"x0", "x1"} <= {label.get_text() for label in axes.get_yticklabels()}

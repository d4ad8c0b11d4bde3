"""The plots draw the right numbers, and keep what matters in view."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import trapezoid
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score
from statsmodels.duration.survfunc import SurvfuncRight

import ncreg

COARSE = {"control": ncreg.Control(eta=0.8), "folds": 4}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 200), "z": rng.normal(size=200), "g": rng.choice(list("abc"), 200)})
    data["when"] = pd.date_range("2020-01-01", periods=200).astype(str)
    data["y"] = data.x**2 + data.x * data.z + 2 * (data.g == "b") + np.arange(200) / 50
    data["ill"] = np.where(rng.logistic(size=200) < data.x, "yes", "no")
    return data


@pytest.fixture(scope="module")
def logistic(data):
    return ncreg.fit("ill ~ x + z + g", data, family="binomial", **COARSE)


@pytest.fixture(scope="module")
def veterans(r_data):
    return r_data("survival", "veteran")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_path_leaves_out_its_flat_tail_and_no_part_of_a_name(r_data):
    cars = r_data("datasets", "mtcars").rename(columns={"wt": "the weight of the car, in thousands of pounds, unladen"})
    fit = ncreg.fit("mpg ~ .", cars, penalty="lasso", **COARSE)
    ax = fit.plot("path")
    left, right = np.log(ax.get_xlim())
    assert 0.3 < (left - np.log(fit.lam)) / (left - right) < 0.9
    assert right > np.log(fit.path.lambdas.min()) + 2
    assert {" ".join(name.split()) for name in legend(ax)} == set(fit.support)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1


@pytest.mark.parametrize("measure", ["deviance", "auc"])
def test_the_one_standard_error_lines(logistic, measure):
    fit = logistic.update(measure=measure)
    _, level, mark = fit.plot("cv").lines[:3]
    best = fit.cv.set_index("lam").loc[fit.lam]
    assert level.get_ydata()[0] == pytest.approx(best["mean"] + (-1 if measure == "auc" else 1) * best["se"])
    assert mark.get_xdata()[0] == fit.select("cv1se").lam


def test_intervals_are_those_of_the_tests(logistic, data):
    tests = logistic.tidy(infer="full").set_index("term")
    for exponentiate in (False, True):
        ax = logistic.plot("coef", infer="full", exponentiate=exponentiate)
        assert ax.get_yticklabels()[0].get_text() == "x"
        bounds = tests.loc["x", ["lower", "upper"]].to_numpy(float)
        expected = np.exp(bounds) if exponentiate else bounds * data.x.std(ddof=0)
        np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], expected)


def test_effects_are_the_true_functions(data, tmp_path):
    fit = ncreg.fit("y ~ poly(x, 2) + x:z + g + when", data, lam=0)
    x, curve = fit.plot("effect", term="x").lines[-1].get_xydata().T
    np.testing.assert_allclose(curve, x**2 + x * data.z.mean() - (data.x**2 + data.x * data.z).mean(), atol=1e-4)
    by_z = fit.plot("effect", term="x:z").lines[-3:]
    for line, z in zip(by_z, data.z.quantile([0.25, 0.5, 0.75]), strict=True):
        np.testing.assert_allclose(line.get_ydata() - curve, x * (z - data.z.mean()), atol=1e-4)
    levels = fit.plot("effect", term="g")
    assert [label.get_text() for label in levels.get_yticklabels()] == ["a", "b", "c"]
    np.testing.assert_allclose(levels.lines[-1].get_xdata(), [0, 2, 0] - 2 * (data.g == "b").mean(), atol=1e-4)
    in_time = fit.plot("effect", term="when").lines[-1]
    assert in_time.get_xdata()[0] == np.datetime64("2020-01-01")
    assert np.ptp(in_time.get_ydata()) == pytest.approx(199 / 50, abs=1e-4)

    fit.save(tmp_path / "fit")
    with pytest.raises(ncreg.DataError, match="give rows that hold 'x', 'z' as new="):
        ncreg.load(tmp_path / "fit").plot("effect", term="x")
    np.testing.assert_allclose(
        ncreg.load(tmp_path / "fit").plot("effect", term="x", new=data).lines[-1].get_ydata(), curve
    )


def test_an_effect_after_fit_xy_with_gaps_and_after_loading(data, tmp_path):
    X = data[["x", "z"]].to_numpy().copy()
    X[::9, 1] = np.nan
    fit = ncreg.fit_xy(X, data.y, lam=0, missing="impute")
    fit.save(tmp_path / "fit", data=True)
    for version in (fit, ncreg.load(tmp_path / "fit")):
        z, curve = version.plot("effect", term="x1").lines[-1].get_xydata().T
        np.testing.assert_allclose(curve, fit.params["x1"] * (z - np.nanmean(X[:, 1])))


def test_an_effect_from_sparse_rows_that_repeat(data):
    X = sparse.csr_array(data[["x", "z"]].to_numpy())
    times = 1 + 3 * (data.x > 0).to_numpy()
    fit = ncreg.fit_xy(X, data.y.to_numpy(), lam=0, freq_weights=times)
    for new, centre in ((None, np.average(data.x, weights=times)), (X[:50], data.x[:50].mean())):
        x, curve = fit.plot("effect", term="x0", new=new).lines[-1].get_xydata().T
        np.testing.assert_allclose(curve, fit.params["x0"] * (x - centre))


def test_roc_and_calibration_agree_with_scikit_learn(logistic, data):
    for new, predicted in ((None, logistic.cv_predict()), (data[:100], logistic.predict(data[:100]))):
        ill = data.ill[predicted.index] == "yes"
        ax = logistic.plot("roc", new=new)
        false, true = ax.lines[-1].get_xydata().T
        assert trapezoid(true, false) == pytest.approx(roc_auc_score(ill, predicted))
        assert legend(ax) == [f"ill = yes\nAUC {roc_auc_score(ill, predicted):.3f}"]
        points = logistic.plot("calibration", new=new, bins=5).lines[-1].get_xydata()
        np.testing.assert_allclose(points.T[::-1], calibration_curve(ill, predicted, n_bins=5, strategy="quantile"))


def test_residuals_of_classes_are_binned_and_trials_count_as_rows(data):
    rows = data.assign(x=data.x.round(1), yes=data.ill == "yes", no=data.ill == "no")
    table = rows.groupby("x", as_index=False)[["yes", "no"]].sum()
    by_row = ncreg.fit("yes ~ x", rows, family="binomial", lam=0)
    assert len(by_row.plot("residuals").lines[-1].get_ydata()) == 14
    by_cell = ncreg.fit("cbind(yes, no) ~ x", table, family="binomial", lam=0)
    for kind, options in (("residuals", ({}, {})), ("calibration", ({"new": rows}, {"new": table}))):
        first, second = (fit.plot(kind, **given) for fit, given in zip((by_row, by_cell), options, strict=True))
        np.testing.assert_allclose(first.lines[-1].get_xydata(), second.lines[-1].get_xydata(), atol=1e-5)
        np.testing.assert_allclose(first.dataLim.extents, second.dataLim.extents, atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "gamma", "negbin"])
def test_residuals_of_counts_and_amounts_are_deviance_residuals(data, family):
    fit = ncreg.fit("count ~ x + g", data.assign(count=np.ceil(np.exp(data.x + data.z))), family=family, lam=0)
    ax = fit.plot("residuals")
    assert ax.get_ylabel() == "deviance residual"
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.refit().resid_deviance, atol=1e-4)


def test_ratios_are_in_the_order_of_what_is_drawn(data):
    fit = ncreg.fit("ill ~ I(100 * x) + z", data, family="binomial", lam=0)
    for exponentiate, first in ((False, "I(100 * x)"), (True, "z")):
        assert fit.plot("coef", exponentiate=exponentiate).get_yticklabels()[0].get_text() == first


def test_each_of_several_classes_is_set_against_the_rest(data):
    fit = ncreg.fit("g ~ x + y", data, family="multinomial", penalty="lasso", **COARSE)
    held_out = fit.cv_predict()
    assert legend(fit.plot("roc")) == [f"{g}\nAUC {roc_auc_score(data.g == g, held_out[g]):.3f}" for g in "abc"]
    assert legend(fit.plot("calibration", new=data)) == legend(fit.plot("residuals")) == list("abc")
    y, curve = fit.plot("effect", term="y").lines[-2].get_xydata().T
    np.testing.assert_allclose(curve, fit.params.loc["y", "b"] * (y - data.y.mean()))


@pytest.mark.filterwarnings("ignore:The last follow-up")
@pytest.mark.parametrize("right", ["karno + age", "karno + age + strata(trt)"])
def test_survival_curves(veterans, right):
    fit = ncreg.fit(f"Surv(time, status) ~ {right}", veterans, family="cox", lam=0, **COARSE)
    times, curve = fit.plot("survival", new=veterans[::100]).lines[1].get_xydata().T
    np.testing.assert_allclose(curve, fit.predict(veterans[::100], "survival", times=times).iloc[1])

    risk = fit.cv_predict("risk")
    ax = fit.plot("survival", groups=2)
    size = int(legend(ax)[1].removeprefix("high risk (").split()[0])
    high = veterans.loc[risk.nlargest(size).index]
    expected = SurvfuncRight(high["time"], high["status"])
    drawn = pd.Series(ax.lines[2].get_ydata()[1:], ax.lines[2].get_xdata()[1:])
    assert abs(size - 68.5) < 2
    is_drawn = expected.n_risk >= size / 10
    assert drawn.index[-1] < expected.surv_times[~is_drawn][0]
    np.testing.assert_allclose(drawn[expected.surv_times[is_drawn]], expected.surv_prob[is_drawn], atol=1e-12)


def numbers_at_risk(ax):
    """The table below a survival plot, with a column for each tick."""
    cells = np.reshape([text.get_text() for text in ax.texts[1:]], (-1, 1 + len(ax.get_xticks())))
    return pd.DataFrame(cells[:, 1:].astype(int), cells[:, 0], ax.get_xticks())


@pytest.mark.parametrize("is_new", [False, True])
def test_survival_by_a_column_has_the_numbers_at_risk(veterans, is_new):
    data = veterans.assign(age=veterans["age"].where(veterans.index > 0), count=1 + veterans.index % 2)
    fit = ncreg.fit("Surv(time, status) ~ age", data, family="cox", lam=0, freq_weights="count", **COARSE)
    table = numbers_at_risk(fit.plot("survival", new=data[1:] if is_new else None, groups="celltype"))
    for time, counts in table.items():
        expected = (data["count"] * (data["time"] >= time))[1:].groupby(data["celltype"]).sum()
        assert counts.to_dict() == expected.to_dict()


def test_many_new_rows_are_drawn_in_groups(veterans):
    fit = ncreg.fit("Surv(time, status) ~ karno + age", veterans, family="cox", lam=0, **COARSE)
    new = veterans.sample(600, replace=True, random_state=0)
    assert len(fit.plot("survival", new=new).lines) == 6
    ax = fit.plot("survival", new=new[["karno", "age"]])
    assert len(ax.lines) == 3
    assert ax.lines[0].get_xdata()[-1] == veterans["time"].nlargest(10).min()
    assert numbers_at_risk(ax).loc["training rows", 0] == 137


def test_start_stop_rows_give_the_curve_of_their_subjects(r_data):
    heart = r_data("survival", "heart")
    fit = ncreg.fit("Surv(start, stop, event) ~ age", heart, family="cox", cluster="id", lam=0, **COARSE)
    (line,) = fit.plot("survival", groups=1).lines
    subjects = heart.groupby("id")[["stop", "event"]].max()
    expected = SurvfuncRight(subjects["stop"], subjects["event"])
    enough = expected.n_risk >= 10
    drawn = pd.Series(*line.get_data()[::-1])
    np.testing.assert_allclose(drawn[expected.surv_times[enough]], expected.surv_prob[enough])


@pytest.mark.parametrize("kind", ["path", "cv", "criterion", "coef", "residuals", "roc", "calibration"])
def test_an_empty_model_can_be_drawn(logistic, kind):
    logistic.at(9).plot(kind).figure.canvas.draw()


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("effect", {}, ValueError, "needs term=, a term or a column such as 'x'"),
        ("effect", {"term": "w"}, ValueError, "'w', which is not a term"),
        ("survival", {}, ValueError, "for a model of survival times, and this fit's family is binomial"),
        ("roc", {"unseen": "nan"}, ValueError, "takes unseen= only with new rows"),
        ("roc", {"new": {"x": 1, "z": 1, "g": "a", "ill": "no"}}, ncreg.DataError, "needs rows of two classes"),
        ("calibration", {"bins": 0}, ValueError, "bins must be"),
        ("coef", {"intervals": True}, TypeError, r"no option 'intervals'. It takes 'infer', 'exponentiate'"),
    ],
)
def test_bad_requests_are_named(logistic, kind, options, error, message):
    with pytest.raises(error, match=message):
        logistic.plot(kind, **options)

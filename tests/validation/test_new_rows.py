"""Validation on new rows, against R's survival package, statsmodels and the definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import words
from scipy import stats

import ncreg
from ncreg.families import FAMILIES
from ncreg.families.ranking import concordance
from ncreg.losses.survival import Survival
from ncreg.validation.pairs import of_events


def se(report, measure, scale=lambda value: value, slope=lambda value: 1):
    """The standard error behind an interval that is symmetric on some scale."""
    line = report.table.loc[measure]
    critical = stats.t.ppf(0.975, report.predictions.count() - 1)
    return (scale(line.upper) - scale(line.lower)) / (2 * critical * slope(line.estimate))


def se_of_share(report, measure):
    return se(report, measure, lambda share: np.log(share / (1 - share)), lambda share: 1 / (share * (1 - share)))


@pytest.fixture(scope="module")
def cancer(r_data):
    return r_data("survival", "gbsg")


def test_a_logistic_model(r_data):
    """The standard errors are DeLong's, and that of glm."""
    fit = ncreg.fit("type ~ glu + bmi + ped", r_data("MASS", "Pima.tr"), family="binomial", lam=0)
    new = r_data("MASS", "Pima.te")
    report = fit.validate(new)
    measures = ["auc", "mse", "calibration_slope", "observed_expected"]
    assert_allclose(report.table.estimate[measures], [0.8488501, 0.1452472, 0.9988580, 0.9826935], atol=1e-5)
    assert se_of_share(report, "auc") == pytest.approx(0.022379, rel=0.01)
    assert se(report, "calibration_slope") == pytest.approx(0.117871, rel=1e-3)
    assert_allclose(report.table.apparent[["calibration_slope", "observed_expected"]], 1, rtol=1e-5)
    pd.testing.assert_series_equal(report.predictions, fit.predict(new))

    risk = fit.predict(new)
    thresholds, benefit = report.plot("decision").lines[1].get_data()
    gains = np.where(new.type == "Yes", 1, -thresholds[40] / (1 - thresholds[40]))
    assert benefit[40] == pytest.approx(np.mean(gains * (risk >= thresholds[40])))


def test_a_cox_model_at_a_horizon(cancer):
    fit = ncreg.fit("Surv(rfstime, status) ~ nodes + pgr + hormon", cancer[::2], family="cox", lam=0)
    report = fit.validate(cancer[1::2], time=1095)
    found = report.table.estimate[["observed_expected", "brier", "auc", "calibration_slope"]]
    assert_allclose(found, [1.3439, 0.21867, 0.72916, 0.775], rtol=5e-3)
    assert_allclose(report.predictions, 1 - fit.predict(cancer[1::2], type="survival", times=[1095])[1095])


def test_the_observed_risk_has_kaplan_and_meiers_value_and_greenwoods_error(cancer):
    fit = ncreg.fit("Surv(rfstime, status) ~ nodes", cancer[::2], family="cox", lam=10)
    report = fit.validate(cancer[1::2], time=1095)
    expected = report.predictions.mean()
    assert report.table.estimate["observed_expected"] * expected == pytest.approx(1 - 0.5956791274)
    error = se(report, "observed_expected", np.log, np.reciprocal) * expected
    assert error == pytest.approx(0.0280338454 * np.sqrt(343 / 342), rel=1e-6)
    assert np.isnan(report.table.estimate["calibration_slope"])
    assert "NaN marks a measure" in words(report)


def test_a_stratified_model_agrees_with_survival(cancer):
    fit = ncreg.fit("Surv(rfstime, status) ~ nodes + pgr + hormon + strata(meno)", cancer[::2], family="cox", lam=0)
    report = fit.validate(cancer[1::2])
    assert_allclose(report.table.estimate[["concordance", "calibration_slope"]], [0.6908223, 0.7650868], rtol=1e-5)
    assert se_of_share(report, "concordance") == pytest.approx(0.0205976, rel=0.002)
    # Unlike coxph's, our sandwich makes up for what the baselines of strata take from the residuals.
    assert 1 < se(report, "calibration_slope") / 0.1712183 < 1.05


def test_the_influence_on_the_concordance_is_its_derivative():
    rng = np.random.default_rng(0)
    start = rng.integers(0, 4, 40)
    y = Survival(start + rng.integers(1, 5, 40), rng.integers(0, 2, 40), rng.integers(0, 2, 40), start).y.astype(float)
    eta = rng.integers(0, 6, 40).astype(float)
    weights = rng.uniform(1, 2, 40)
    nudged = [concordance(y, eta, weights * (1 + 1e-7 * row)) for row in np.eye(40)]
    derivatives = (np.array(nudged) - concordance(y, eta, weights)) / 1e-7
    ordered, pairs = of_events(y, eta, weights)(np.zeros(40, int))
    assert_allclose(2 * (ordered - concordance(y, eta, weights) * pairs) / pairs.sum(), derivatives, atol=1e-7)


def test_counts_with_exposure(r_data):
    claims = r_data("MASS", "Insurance").assign(rate=lambda d: d.Claims / d.Holders)
    old, new = claims[:32], claims[32:]
    fit = ncreg.fit("Claims ~ Group + Age + offset(log(Holders))", old, family="poisson", lam=0)
    table = fit.validate(new).table
    rate = fit.predict(new) / new.Holders
    lorenz = new.groupby(rate.round(10))[["Holders", "Claims"]].sum().cumsum() / new[["Holders", "Claims"]].sum()
    x, y = np.vstack([[0, 0], lorenz]).T
    assert table.estimate["gini"] == pytest.approx(1 - np.diff(x) @ (y[1:] + y[:-1]))
    assert table.estimate["observed_expected"] == pytest.approx(new.Claims.sum() / fit.predict(new).sum())
    again = sm.GLM(new.Claims, sm.add_constant(np.log(rate)), sm.families.Poisson(), exposure=new.Holders).fit()
    assert table.estimate["calibration_slope"] == pytest.approx(again.params.iloc[1], rel=1e-5)
    as_rates = ncreg.fit("rate ~ Group + Age", old, family="poisson", weights="Holders", lam=0).validate(new)
    assert_allclose(as_rates.table, table, rtol=1e-5)
    assert_allclose(as_rates.predictions, rate, rtol=1e-5)


def simulated(family):
    data, _ = ncreg.simulate(n=160, p=3, signals=2, size=0.6, family=family)
    responses = [name for name in data if not name.startswith("x")]
    left = responses[0] if len(responses) == 1 else f"{'Surv' if 'time' in data else 'cbind'}({', '.join(responses)})"
    return f"{left} ~ x0 + x1 + x2" if "x0" in data else f"{left} ~ x1 + x2 + x3", data


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_its_scores_and_counts_rows_as_often_as_they_occur(family, tmp_path):
    formula, data = simulated(family)
    fit = ncreg.fit(formula, data[:100], family=family, penalty="lasso", lam=0.02)
    new = data[100:].assign(count=np.arange(60) % 3)
    table = fit.validate(new, freq_weights="count").table
    scores = fit.score(new, freq_weights="count")
    assert_allclose(table.estimate[scores.index], scores)
    assert_allclose(table.apparent[scores.index], fit.score(data[:100]))
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()

    fit.save(tmp_path / "fit.ncreg")
    written_out = ncreg.load(tmp_path / "fit.ncreg").validate(new.loc[new.index.repeat(new["count"])]).table
    assert_allclose(written_out[["estimate", "apparent"]], table[["estimate", "apparent"]], rtol=1e-5)
    # The jackknife of a deviance that is no sum over rows takes its groups at random.
    assert_allclose(written_out.drop("deviance"), table.drop("deviance"), rtol=0.01)
    assert_allclose(written_out, table, rtol=0.2)

    internal = fit.validate(folds=3, repeats=2)
    assert list(internal.table.index) == list(table.index)
    assert ((internal.table.lower < internal.table.estimate) & (internal.table.estimate < internal.table.upper)).all()
    assert internal.predictions.shape == fit.predict().shape


def test_clusters_count_once():
    formula, data = simulated("gaussian")
    data["id"] = np.arange(160)
    fit = ncreg.fit(formula, data[:100], cluster="id", lam=0.02)
    thrice = pd.concat([data[100:]] * 3)
    assert_allclose(fit.validate(thrice).table, fit.validate(data[100:]).table, rtol=1e-6)
    assert "taken to be independent" in words(fit.validate(thrice.drop(columns="id")))


def test_each_group_is_validated_alone(cancer):
    fit = ncreg.fit("Surv(rfstime, status) ~ nodes + pgr", cancer[::2], family="cox", lam=0)
    new = cancer[1::2]
    report = fit.validate(new, by="hormon", time=1000)
    pd.testing.assert_frame_equal(report.table.loc[1], fit.validate(new[new.hormon == 1], time=1000).table)
    assert "hormon = 1 (121 rows)" in str(report)
    assert "Few events in 2 of 2 groups" in words(report)


def test_perfect_and_impossible_measures():
    data = pd.DataFrame({"x": np.arange(40.0), "y": np.arange(40) >= 20})
    fit = ncreg.fit("y ~ x", data, family="binomial", penalty="lasso", lam=0.1)
    table = fit.validate(data).table
    assert list(table.loc["auc"][:3]) == pytest.approx([1, 0.025 ** (1 / 20), 1])
    assert np.isnan(table.estimate["calibration_slope"])
    assert np.isnan(fit.validate(data[:20]).table.estimate["auc"])
    assert fit.validate(data[:1]).table.loc["mse", ["lower", "upper"]].isna().all()
    with pytest.warns(ncreg.DataWarning, match="leaves out 1 row of 40"):
        assert fit.validate(data.assign(x=data.x.shift())).predictions.count() == 39


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 5}, "only without new rows"),
        ({"time": 2500}, "past the last follow-up of the new rows"),
        ({"time": 9000}, "past the last follow-up of the training rows"),
        ({"time": [100, 200]}, "one horizon"),
        ({"level": 95}, "level must be"),
        ({"by": "absent"}, "absent"),
        ({"by": "pid"}, "from 1 to 50 levels"),
    ],
)
def test_refusals(cancer, options, message):
    fit = ncreg.fit("Surv(rfstime, status) ~ nodes", cancer, family="cox", lam=0)
    with pytest.raises(ValueError, match=message):
        fit.validate(cancer[cancer.rfstime < 2000], **options)

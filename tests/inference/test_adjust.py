"""adjust= and level=: ordinary intervals, and the false discovery rate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ncreg

ADJUSTMENTS = ("none", "fdr", "fwer")


@pytest.fixture(scope="module")
def fit():
    data, _ = ncreg.simulate(300, 14, [0.8, 0.6, 0.4, 0.25, 0.2, 0.15, 0.15])
    return ncreg.fit("y ~ .", data, select="hbic")


def test_ordinary_intervals_of_two_large_groups_are_welchs():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=600), "g": np.arange(600) < 200, "x": rng.normal(size=600)})
    tests = ncreg.fit("y ~ g + x", data, lam=0).infer("full", adjust="none", level=0.9)
    right = stats.ttest_ind(data["y"][:200], data["y"][200:], equal_var=False)
    np.testing.assert_allclose(tests.iloc[0][["lower", "upper"]], right.confidence_interval(0.9), atol=0.005)
    assert tests["df"].iloc[0] == pytest.approx(right.df, rel=0.1)
    assert tests["p_value"].equals(tests["p_single"])


@pytest.mark.parametrize("method", ["full", "debiased"])
def test_fdr_is_benjamini_and_hochbergs_with_intervals_for_the_discoveries(fit, method):
    tests = fit.infer(method, adjust="fdr")
    np.testing.assert_allclose(tests["p_value"], stats.false_discovery_control(tests["p_single"]))
    share = (tests["p_value"] < 0.05).mean()
    single = fit.infer(method, adjust="none", level=1 - 0.05 * share)
    np.testing.assert_allclose(tests[["lower", "upper"]], single[["lower", "upper"]])


@pytest.mark.parametrize("method", ["full", "split"])
def test_adjustments_are_in_order_and_agree_with_their_intervals(fit, method):
    options = {"splits": 8} if method == "split" else {}
    none, fdr, fwer = (fit.infer(method, adjust=adjust, level=0.9, **options) for adjust in ADJUSTMENTS)
    for tests in (none, fdr, fwer):
        assert ((tests["lower"] > 0) | (tests["upper"] < 0)).equals(tests["p_value"] < 0.1)
        assert tests["p_value"].between(0, 1).all()
    found = fwer["p_value"] < 0.1
    assert found.sum() > 1
    assert (none["upper"][found] < fdr["upper"][found]).all()
    assert (fdr["upper"][found] < fwer["upper"][found]).all()
    assert (none["p_value"] <= fdr["p_value"]).all()


def test_summary_and_tidy_pass_them_on(fit):
    tests = fit.infer("full", adjust="none", level=0.9)
    table = fit.tidy(infer="full", adjust="none", level=0.9).set_index("term").drop("Intercept")
    np.testing.assert_allclose(table[list(tests)], tests.loc[table.index])
    text = " ".join(str(fit.summary("full", adjust="none", level=0.9)).split())
    assert "90% intervals allow for selection, but not for the number of tests" in text
    by_term = fit.tidy(infer="full", by="term", adjust="none")
    assert by_term["p_value"].equals(by_term["p_single"])


def test_they_are_refused_without_tests(fit):
    with pytest.raises(ValueError, match="apply to tests"):
        fit.summary(adjust="none")
    with pytest.raises(ValueError, match="apply to tests"):
        fit.tidy(level=0.9)
    with pytest.raises(ValueError, match="adjust must be one of"):
        fit.infer("full", adjust="holm")

"""gamma="auto" sets a nonconvex penalty against the lasso, and leaves the lasso only on evidence."""

import re

import numpy as np
import pandas as pd
import pytest
from samples import words

import ncreg

COARSE = {"control": ncreg.Control(eta=0.8), "folds": 5}


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("method", ["path", "proximal", "lla", "sparsenet"])
def test_an_infinite_gamma_is_the_lasso(penalty, method):
    data, _ = ncreg.simulate(n=60, p=8, signals=3)
    fit = ncreg.fit("y ~ .", data, penalty=penalty, gamma=np.inf, method=method, lam=0.2)
    pd.testing.assert_series_equal(fit.params, ncreg.fit("y ~ .", data, penalty="lasso", lam=0.2).params, atol=1e-5)
    assert fit.gamma == np.inf


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "cox", "elliptical"])
def test_the_fit_is_that_of_the_winning_gamma(family, penalty):
    data, _ = ncreg.simulate(n=150, p=8, signals=2, size=0.7, family=family)
    formula = "Surv(time, status) ~ ." if family == "cox" else "y ~ ."
    fit = ncreg.fit(formula, data, family=family, penalty=penalty, gamma="auto", **COARSE)
    pd.testing.assert_series_equal(fit.params, fit.update(gamma=fit.gamma).params)


def test_a_few_strong_effects_go_to_mcp():
    data, truth = ncreg.simulate(n=120, p=200, signals=6, size=2)
    fit = ncreg.fit("y ~ .", data, gamma="auto", select="cv1se", **COARSE)
    assert fit.gamma == 8
    assert fit.support_report(truth).exact
    legend = [text.get_text() for text in fit.plot("cv").get_legend().get_texts()]
    assert legend[:2] == ["γ = 8, chosen", "γ = ∞ (lasso)"]


def test_the_lasso_is_left_only_for_a_standard_error_of_the_paired_difference(tmp_path):
    labels = np.arange(60) % 5
    outcomes = set()
    for seed in range(12):
        data, _ = ncreg.simulate(n=60, p=12, signals=3, size=0.8, seed=seed)
        fit = ncreg.fit("y ~ .", data, gamma="auto", **COARSE | {"folds": labels})
        errors = [(fit.update(gamma=gamma).cv_predict() - data.y) ** 2 for gamma in (np.inf, 8)]
        gain = (errors[0] - errors[1]).groupby(labels).mean()
        assert fit.gamma == (8 if gain.mean() >= gain.sem() else np.inf)
        shown = re.search(
            r"is (\S+) for MCP and (\S+) for the lasso \(SE of the difference (\S+)\)", words(fit.summary())
        )
        assert float(shown[1]) == pytest.approx(errors[1].mean(), rel=1e-3)
        assert float(shown[2]) == pytest.approx(errors[0].mean(), rel=1e-3)
        assert float(shown[3]) == pytest.approx(gain.sem(), rel=0.05)
        if gain.mean() > 0 and fit.gamma == np.inf:
            fit.save(tmp_path / "fit")
            assert ncreg.load(tmp_path / "fit").select("cv").gamma == np.inf
            assert fit.update(gamma=[8, np.inf]).gamma == 8
            assert "lasso (MCP with gamma = inf), chosen by auto over gamma = 8" in str(fit.summary())
        outcomes.add((bool(gain.mean() > 0), fit.gamma))
    assert outcomes == {(True, 8), (True, np.inf), (False, np.inf)}


def test_an_infinite_estimate_is_not_preferred_to_the_lasso(tmp_path):
    data, _ = ncreg.simulate(n=150, p=5, signals=1, family="binomial")
    data["rare"] = (data["y"] == 1) & (np.arange(150) % 3 == 0)
    with pytest.warns(ncreg.ConvergenceWarning, match="separable by 'rare'"):
        bare = ncreg.fit("y ~ .", data, family="binomial", gamma=[32, np.inf], **COARSE)
    assert bare.params["rare"] > 10
    with pytest.warns(ncreg.ConvergenceWarning, match="Only one outcome occurs in the rows of 'rare'"):
        fit = bare.update(gamma="auto")
    assert 0 < fit.params["rare"] < 10
    fit.save(tmp_path / "fit")
    assert ncreg.load(tmp_path / "fit").select("cv").params.equals(fit.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "The lasso has no gamma"),
        ({"lam": 0.1}, "cannot go with lam"),
        ({"gamma": "best"}, "a list of numbers or 'auto', not 'best'"),
        ({"gamma": [3, -np.inf]}, "gamma for MCP must be"),
    ],
)
def test_refusals(options, message):
    data, _ = ncreg.simulate(n=30, p=3, signals=1)
    with pytest.raises(ValueError, match=message):
        ncreg.fit("y ~ .", data, **{"gamma": "auto"} | options)

"""Summaries, tables and plots."""

import dataclasses
import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import words

import ncreg

PLOTS = ["path", "cv", "criterion", "coef", "residuals", "support", "convergence"]
NAMES = ["<b>x</b>", "a_b", "p|q", "$x^$", "50% & #1", "_first"]


@pytest.fixture(scope="module")
def hitters(r_data):
    return r_data("ISLR", "Hitters")


@pytest.fixture(scope="module")
def fit(hitters):
    return ncreg.fit("log(Salary) ~ .", hitters)


@pytest.fixture(scope="module")
def oddly_named():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 6)), columns=NAMES)
    return ncreg.fit_xy(X, X.sum(axis=1), lam=0.01)


def test_the_summary_states_the_facts(fit):
    text, row = words(fit.summary()), fit.cv.set_index("lam").loc[fit.lam]
    for fact in (
        "log(Salary) ~ .",
        "MCP, gamma = 3",
        "263 used, 59 dropped (missing Salary: 59)",
        f"{fit.lam:.4g}, by 10-fold cross-validation",
        f"{len(fit.support)} of 19 columns",
        f"In sample: mean squared error {(fit.resid**2).mean():.4f}",
        f"Tuning scores: cross-validated mean squared error {row['mean']:.4f}",
        *fit.support,
    ):
        assert fact in text


def test_tidy_by_hand(fit, hitters):
    tidy, coefs = fit.tidy().set_index("term"), fit.path.coefs
    assert list(tidy.index) == ["Intercept", *fit.support]
    assert tidy["estimate"].tolist() == fit.params[tidy.index].tolist()
    assert tidy["std_estimate"]["Hits"] == pytest.approx(fit.params["Hits"] * hitters.dropna()["Hits"].std(ddof=0))
    for term in fit.support:
        assert tidy["entered"][term] == fit.path.lambdas[(coefs[term] != 0).idxmax()]
        assert tidy["shrunk"][term] == (abs(tidy["std_estimate"][term]) < 3 * fit.lam)


def test_a_long_summary_is_cut_and_fits_80_columns():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 40))).add_prefix("a very long name " * 6)
    text = str(ncreg.fit_xy(X, X @ np.geomspace(1e9, 1e11, 40), lam=1).summary())
    assert max(map(len, text.splitlines())) <= 80 and "and 15 more" in text


def test_every_format_holds_the_same_numbers(fit):
    summary = fit.summary()
    forms = str(summary), summary.as_markdown(), summary.as_latex(), re.sub("<.*?>", " ", summary._repr_html_())
    assert len({tuple(re.findall(r"-?\d+\.\d{2,}", form)) for form in forms}) == 1


def test_names_stay_text(oddly_named):
    summary = oddly_named.summary()
    assert "<b>" not in summary.as_html() and all(name in html.unescape(summary.as_html()) for name in NAMES)
    assert all(text in summary.as_markdown() for text in ("&lt;b&gt;", r"a\_b", r"p\|q", r"\$x^\$"))
    assert all(text in summary.as_latex() for text in (r"a\_b", r"p\textbar{}q", r"50\% \& \#1", r"\textless{}b"))
    axes = oddly_named.plot("path")
    axes.figure.canvas.draw()  # "$x^$" would fail as mathematics
    assert {text.get_text().replace("\\", "") for text in axes.get_legend().get_texts()} == set(NAMES)


@pytest.mark.parametrize(("lam", "size"), [(9, 0), (2.5, 1), (1.5, 2)])
def test_few_terms_give_the_same_types(lam, size):
    X = np.random.default_rng(0).normal(size=(400, 5))
    fit = ncreg.fit_xy(X, X[:, :3] @ [3, 2, 1], lam=lam, control=ncreg.Control(trace=True, eta=0.7), folds=3)
    assert isinstance(fit.support, list) and len(fit.support) == size
    assert fit.tidy().shape == (size + 1, 5) and fit.tidy()["shrunk"].dtype == bool
    assert len(fit.glance()) == 1 and isinstance(fit.predict(X[:1]), pd.Series)
    assert f"{size} of 5 columns" in str(fit.summary())
    for kind in PLOTS:
        assert np.ravel(fit.plot(kind))[0].get_xlabel()


def test_plots_show_the_fits_numbers(fit):
    mine = plt.subplots()[1]
    assert fit.plot("cv", ax=mine) is mine
    assert mine.lines[0].get_xdata()[0] == fit.lam
    np.testing.assert_array_equal(mine.lines[-1].get_xydata(), fit.cv[["lam", "mean"]])
    np.testing.assert_allclose(fit.plot("residuals").lines[-1].get_xydata().T, [fit.fittedvalues, fit.resid])
    assert {label.get_text() for label in fit.plot("coef").get_yticklabels()} == set(fit.support)
    assert min(fit.plot("criterion", rule="bic").lines[-1].get_ydata()) == fit.select("bic").glance()["bic"][0]


def test_compare_sets_fits_side_by_side(fit):
    small = fit.select("hbic")
    table = ncreg.compare(cv=fit, hbic=small)
    assert table["hbic"]["(size)"] == len(small.support)
    assert table["cv"][fit.support].tolist() == fit.params[fit.support].tolist()


def test_a_fit_cannot_be_changed(fit):
    before = str(fit.summary())
    for table in (fit.params, fit.path.lambdas, fit.path.coefs, fit.cv, fit.fittedvalues):
        table.iloc[:] = 0.0
    assert str(fit.summary()) == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.lam = 1

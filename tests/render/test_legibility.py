"""The summary and the plot of coefficients say what is news, and stay legible on awkward data."""

import numpy as np
import pandas as pd
import pytest
from samples import words

import ncreg
from ncreg.render.document import shorten_apart

COARSE = ncreg.Control(eta=0.7)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=["x", "z", "w", "treated"])
    state = np.arange(400) % 20
    frame["state"] = [f"s{k:02}" for k in state]
    frame["y"] = 3 * frame.x + 2 * frame.z**2 + state + rng.normal(size=400)
    frame["ill"] = rng.random(400) < 1 / (1 + np.exp(frame.z - frame.x))
    return frame


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("ill", "binomial")])
def test_the_head_has_at_most_ten_lines(data, response, family):
    text = str(ncreg.fit(f"{response} ~ x + z + w", data, family=family).summary())
    assert len(text.split("\n\n")[0].splitlines()) <= 10
    assert "converged" not in text


@pytest.mark.filterwarnings("ignore:.*converge")
def test_a_solver_that_did_not_converge_is_news():
    data, _ = ncreg.simulate(100, 20, 5, design="equicorrelated", rho=0.9)
    fit = ncreg.fit("y ~ .", data, lam=0.05, method="proximal", control=ncreg.Control(max_iter=2))
    assert "DID NOT CONVERGE" in dict(fit.summary().facts)["Solver"]


def test_the_false_discovery_rate_is_shown_only_where_it_helps(data):
    fit = ncreg.fit("ill ~ x + z + w", data, family="binomial", lam=0.1)
    assert f"mFDR {fit.mfdr()['mfdr'].iloc[-1]:.0%}" in words(fit.summary())
    loose = words(fit.update(lam=1e-4).summary())
    assert "mFDR" not in loose and "Selection is no test" in loose
    plain = fit.update(lam=0).summary()
    assert plain.title == "Unpenalised logistic regression"
    assert not any(word in words(plain) for word in ("mFDR", "MCP", "Selection"))


@pytest.mark.parametrize("options", [{}, {"curves": True}])
def test_an_unpenalised_term_is_always_shown(data, options):
    fit = ncreg.fit("y ~ state + x + z + treated", data, lam=0.1, unpenalized=["treated"], **options)
    assert "treated" in [row[0] for row in fit.summary(max_rows=1).rows]


def test_a_factor_of_many_levels_takes_one_line(data):
    fit = ncreg.fit("y ~ x + state + treated", data, lam=0)
    rows = fit.summary().rows
    assert [row[0] for row in rows] == ["Intercept", "x", "state (19 levels)", "treated"]
    levels = fit.params.filter(like="state")
    assert list(map(float, rows[2][1].split(" to "))) == pytest.approx([levels.min(), levels.max()], abs=0.01)
    significant = (fit.infer("full")["p_value"].filter(like="state") < 0.05).sum()
    assert f"{significant} signif." in fit.summary("full").rows[2]
    assert len(fit.summary(max_rows=60).rows) == 22


def test_shortened_labels_stay_distinct():
    names = [
        f"how satisfied were you with the {thing} during your last stay with us" for thing in ("bed", "bar", "spa")
    ]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=names)
    text = str(ncreg.fit_xy(X, X.sum(axis=1) + X.iloc[::-1, 0].to_numpy(), lam=0.01).summary("full"))
    assert all(thing in text for thing in (" bed ", " bar ", " spa "))
    twice = [f"{'a' * 30}{first}{'b' * 30}{second}{'c' * 30}" for first in "12" for second in "12"]
    assert len(set(shorten_apart(twice, 26))) == 4


def test_a_very_wide_interval_names_its_row(data):
    odd = data.set_axis(data.index + 1000)
    odd.loc[1003, "x"] = np.nan
    odd.loc[1017, "w"] = 30
    assert "row labelled 1017 holds" in words(ncreg.fit("y ~ x + w", odd, lam=0).summary("full"))


@pytest.mark.filterwarnings("ignore:There is no test")
def test_the_plot_marks_what_was_not_tested(data):
    fit = ncreg.fit("y ~ x + twin + z", data.assign(twin=data.x), lam=0.01)
    (marks,) = [line for line in fit.plot("coef", infer="full").lines if line.get_label() == "not tested"]
    assert len(marks.get_xdata()) == len({"x", "twin"} & set(fit.support))


@pytest.mark.parametrize("infer", [False, "full"])
def test_extreme_ratios_are_drawn_per_standard_deviation(data, infer):
    fit = ncreg.fit("ill ~ I(x / 500) + I(z / 500) + w", data, family="binomial", lam=0)
    ax = fit.plot("coef", infer=infer, exponentiate=True)
    assert ax.get_xlabel().startswith("odds ratio per standard deviation")
    drawn = np.concatenate([line.get_xdata() for line in ax.lines[1:]])
    np.testing.assert_allclose(np.sort(drawn), np.sort(np.exp(fit.tidy()["std_estimate"][1:])), rtol=1e-3)


def test_plots_of_curves_speak_of_terms(data):
    fit = ncreg.fit("y ~ x + z", data, curves=True, lam=0.1, control=COARSE)
    assert len(fit.support) > 2
    assert {text.get_text() for text in fit.plot("path").get_legend().get_texts()} == {"x", "z"}
    with pytest.raises(ValueError, match=r"plot\('effects'\)"):
        fit.plot("coef")


def test_the_summary_sends_an_unpenalised_treatment_to_effect():
    data, _ = ncreg.simulate(100, 5, 2)
    found = ncreg.fit("y ~ .", data, unpenalized=["x0"], lam=0.2)
    assert "use effect()" in " ".join(str(found.summary()).split())
    for summary in (found.summary("auto"), found.at(0).summary(), found.update(unpenalized=None).summary()):
        assert "effect()" not in str(summary)

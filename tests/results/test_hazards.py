"""The check of proportional hazards, against cox.zph of R's survival 3.8.3."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ncreg

R = json.loads((Path(__file__).parents[1] / "families" / "r_survival.json").read_text())
TIED = "Surv(weeks, status) ~ karno + age"
CASES = {
    "efron": (f"{TIED} + celltype", {}),
    "breslow": (f"{TIED} + celltype", {"family": ncreg.Cox("breslow")}),
    "strata": (f"{TIED} + strata(celltype) + offset(o)", {}),
    "spline": ("Surv(time, status) ~ ns(karno, df=3) + age", {}),
    "weights": (TIED, {"weights": "w"}),  # R was given them at a mean of one.
    "start-stop": ("Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat)", {}),
}


@pytest.fixture(scope="module")
def veterans(r_data):
    data = r_data("survival", "veteran")
    row = np.arange(1, len(data) + 1)
    return data.assign(weeks=np.ceil(data.time / 14), w=0.5 + row % 4 / 2, o=row % 3 / 5)


def cox(formula, data, **options):
    return ncreg.fit(formula, data, **{"family": "cox", "lam": 0} | options)


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_cox_zph(veterans, r_data, case):
    formula, options = CASES[case]
    table = cox(formula, r_data("survival", "cgd") if case == "start-stop" else veterans, **options).check_hazards()
    expected = R["zph"][case]
    assert [term.replace(" ", "") for term in table.index] == [term.replace(" ", "") for term in expected["terms"]]
    assert_allclose(table.chisq, expected["chisq"], rtol=1e-5)
    assert list(table.df) == expected["df"]
    if case != "weights":
        assert_allclose(table.p_value, expected["p"], rtol=1e-4)


@pytest.mark.parametrize("term", R["residuals"])
def test_the_plot_draws_the_residuals_of_cox_zph(veterans, term):
    ax = cox(CASES["efron"][0], veterans).plot("hazards", term=term)
    assert_allclose(np.quantile(ax.lines[0].get_ydata(), np.linspace(0, 1, 5)), R["residuals"][term], rtol=1e-5)


def test_it_tests_the_refit_of_the_selected_columns(veterans):
    fit = cox(TIED, veterans, penalty="lasso", lam=0.2)
    assert fit.support == ["karno"]
    assert_frame_equal(fit.check_hazards(), cox("Surv(weeks, status) ~ karno", veterans).check_hazards(), rtol=1e-6)


@pytest.mark.parametrize("family", ["cox", "finegray"])
def test_counts_units_and_order_change_nothing(family):
    data, _ = ncreg.simulate(100, 2, 2, family=family)
    data["count"] = 1 + np.arange(100) % 3
    long = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=0)
    long = long.assign(x0=1e6 * long.x0 + 1e7, time=long.time**2)
    formula = "Surv(time, status) ~ x0 + x1"
    short = cox(formula, data, family=family, freq_weights="count")
    assert_frame_equal(short.check_hazards(), cox(formula, long, family=family).check_hazards(), rtol=1e-5)


def test_copies_within_a_cluster_add_no_evidence():
    data = ncreg.simulate(2000, 2, 2, family="cox")[0].rename_axis("subject").reset_index()
    options = {"family": ncreg.Cox("breslow"), "cluster": "subject"}
    once = cox("Surv(time, status) ~ x0 + x1", data, **options).check_hazards()
    thrice = cox("Surv(time, status) ~ x0 + x1", data.loc[data.index.repeat(3)], **options).check_hazards()
    assert_allclose(once.design_effect, 1, atol=0.25)
    assert_allclose(thrice.design_effect, 3 * once.design_effect, rtol=1e-6)
    assert_allclose(thrice.p_value, once.p_value, rtol=1e-5)


def test_a_failure_says_what_to_do(veterans):
    failed = cox(TIED, veterans).check_hazards()
    for text in (" ".join(str(failed).split()), failed._repr_html_().replace("&#x27;", "'")):
        assert "not proportional for 'karno'" in text and "plot('hazards', term='karno')" in text and "strata()" in text
    assert "proportional" not in str(cox("Surv(weeks, status) ~ age", veterans).check_hazards())


def test_a_term_that_varies_at_only_one_event_time_is_not_tested(veterans):
    first = veterans.weeks == 1
    data = veterans.assign(first=first, early=veterans.age * first)
    table = cox("Surv(weeks, status) ~ karno + early + strata(first)", data).check_hazards()
    assert list(table.df) == [1, 0, 1]
    assert "cannot show a change over time in 'early'" in str(table)


def test_what_cannot_be_checked_is_refused(veterans):
    with pytest.raises(ValueError, match="model of survival times"):
        ncreg.fit("time ~ karno", veterans, lam=0).check_hazards()
    with pytest.raises(ncreg.DataError, match="selected no column"):
        cox(TIED, veterans, lam=9).check_hazards()
    with pytest.raises(ncreg.DataError, match="at one time"):
        cox(TIED, veterans.assign(weeks=1)).check_hazards()
    with pytest.raises(ValueError, match="one of the selected terms: 'karno'"):
        cox(TIED, veterans, lam=0.2).plot("hazards", term="age")

"""Dates and durations count as days, and text that can be read in two ways is refused."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from samples import assert_same, by_formula, by_matrix, sample

import ncreg
from ncreg import DataError, DataWarning

DATA = sample()
MOMENTS = pd.date_range("2002-01-01", periods=90, freq="33D1h7min")
DATES = MOMENTS.normalize()
MONTHS = MOMENTS.to_period("M").to_timestamp()
SPANS = MOMENTS - MOMENTS[5]
CLOCK = MOMENTS - DATES


def days(times):
    if isinstance(times, pd.DatetimeIndex):
        times = times - pd.Timestamp("1970-01-01")
    return times.total_seconds() / 86400


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *((form, MOMENTS) for form in (MOMENTS, MOMENTS.as_unit("s"), MOMENTS.astype(str), MOMENTS.to_pydatetime())),
        (MOMENTS.tz_localize("UTC").tz_convert("Asia/Kolkata"), MOMENTS),
        (MOMENTS.tz_localize("UTC").tz_convert("America/St_Johns").astype(str), MOMENTS),
        (MOMENTS.strftime("%Y-%m-%dT%H:%M:%S.000Z"), MOMENTS),
        (pd.array(MOMENTS, "timestamp[ms][pyarrow]"), MOMENTS),
        (pd.array(DATES.date, "date32[pyarrow]"), DATES),
        *((form, DATES) for form in (DATES.date, DATES.to_period("D"))),
        *((DATES.strftime(form), DATES) for form in ("%Y-%m-%d", " %Y/%m/%d", "%b %d, %Y", "%d %B %Y")),
        *((MONTHS.strftime(form), MONTHS) for form in ("%Y-%m", "%Y %b")),
        (DATES.to_period("Q").astype(str), DATES.to_period("Q").to_timestamp()),
        *((form, SPANS) for form in (SPANS, SPANS.astype(str), [str(span) for span in SPANS.to_pytimedelta()])),
        *((form, CLOCK) for form in (MOMENTS.time, MOMENTS.strftime("%H:%M"), [span.isoformat() for span in CLOCK])),
    ],
)
def test_times_count_as_days(given, meant):
    data = DATA.assign(when=given, y=DATA.y + days(meant) / days(meant).to_numpy().std())
    fit = by_formula(data)
    assert fit.params["when"] != 0
    assert_same(fit, by_formula(data.assign(when=days(meant))))
    assert fit.predict(data.tail(1)).item() == pytest.approx(fit.fittedvalues.iloc[-1])


def test_the_summary_says_so_and_any_form_predicts(tmp_path):
    data = DATA.assign(when=DATES, wait=SPANS, y=DATA.y + days(DATES) / 500)
    by_matrix(data).save(tmp_path / "fit")
    fit = ncreg.load(tmp_path / "fit")
    assert "when counted in days since 1970-01-01 (UTC); wait counted in days" in " ".join(str(fit.summary()).split())
    assert fit.predict(data.assign(when=DATES.astype(str))).tolist() == pytest.approx(fit.predict(data).tolist())


def test_new_rows_must_hold_the_kind_that_was_fitted():
    data = DATA.assign(when=DATES, y=DATA.y + days(DATES) / 500)
    fit = by_formula(data, "y ~ when + x")
    for wrong in (2020, pd.Timedelta(3, "D")):
        with pytest.raises(DataError, match="'when' held dates in fitting"):
            fit.predict(data.assign(when=wrong))
    with pytest.raises(DataError, match="'x' held numbers in fitting"):
        fit.predict(data.assign(x=DATES))
    with pytest.raises(DataError, match="format='%d/%m/%Y'"):
        fit.predict(data.assign(when="13/04/2021"))
    assert np.isnan(fit.predict({"when": [None], "x": [1.0]}).item())


@pytest.mark.parametrize("term", ["ns({}, df=3)", "scale({}):g", "I({} / 365)", "I(end - {})", "cut({}, 2, c(1, 2))"])
@pytest.mark.parametrize("form", [DATES, DATES.astype(str)])
def test_dates_inside_terms(term, form):
    end = DATES + pd.to_timedelta(DATA.k.to_numpy(), "D")
    formula = "y ~ " + term.format("when")
    assert_same(
        by_formula(DATA.assign(when=form, end=end), formula),
        by_formula(DATA.assign(when=days(DATES), end=days(end)), formula),
    )


def test_dates_keep_their_own_methods_and_can_be_levels():
    data = DATA.assign(start=DATES, end=DATES + pd.to_timedelta(DATA.k.to_numpy(), "D"))
    fit = by_formula(data, "y ~ I((end - start).dt.days)")
    assert fit.params.tolist() == pytest.approx(by_formula(data, "y ~ k").params.tolist())
    assert "1970" not in str(fit.summary())
    waves = DATA.assign(day=DATA.k.map("2020-01-0{}".format), month=DATA.k.map("2020-0{}".format))
    assert "C(day)[T.2020-01-02]" in by_formula(waves, "y ~ C(day)").params
    assert "month[T.2020-02]" in by_formula(waves, "y ~ month").params


def test_a_duration_can_be_a_survival_time_but_a_date_is_no_response():
    data = DATA.assign(start=DATES, end=DATES + pd.to_timedelta(DATA.z.to_numpy(), "D"))
    fit = by_formula(data, "Surv(end - start, b) ~ x", family="cox")
    assert_same(fit, by_formula(data, "Surv(z, b) ~ x", family="cox"))
    with pytest.raises(DataError, match="'end' holds dates or times"):
        by_formula(data, "end ~ x")


@pytest.mark.parametrize("form", ["%m/%d/%Y %I:%M %p", "%d.%m.%y", "%d-%b-%y", "%b-%y", "%A, %B %d, %Y"])
def test_other_spellings_are_refused_with_the_call_that_converts_them(form):
    with pytest.raises(DataError, match=re.escape(f"pd.to_datetime(data['when'], format={form!r})")):
        by_formula(DATA.assign(when=MOMENTS.strftime(form)))


def test_faults_among_dates_are_named():
    text = pd.Series(DATES.astype(str))
    with pytest.raises(DataError, match=r"format='%m/%d/%Y'\), or with format='%d/%m/%Y'"):
        by_formula(DATA.assign(when=np.resize(["03/04/2021", "05/06/2021"], 90)))
    with pytest.raises(DataError, match=r"na_values=\['n.a.'\]"):
        by_formula(DATA.assign(when=text.mask(text.index == 4, "n.a.")))
    with pytest.raises(DataError, match="but also 'pending'"):  # A few distinct dates must not turn into a factor.
        by_formula(DATA.assign(when=["2021-03-04", "2021-05-06", "2021-07-01"] * 29 + ["pending"] * 3))
    with pytest.raises(DataError, match="'2021-02-30' is spelt as a date, but there is no such date"):
        by_formula(DATA.assign(when=text.mask(text.index == 4, "2021-02-30")))
    with pytest.raises(DataError, match="one spelling"):
        by_formula(DATA.assign(when=text.mask(text.index == 4, "03/04/2021")))
    with pytest.raises(DataError, match="neither real numbers nor text"):
        by_formula(DATA.assign(when=[datetime.date(2020, 1, 1), datetime.timedelta(1)] * 45))
    with pytest.warns(DataWarning, match="look like dates, such as 20020101"):
        by_formula(DATA.assign(when=DATES.strftime("%Y%m%d").astype(int)))


def test_intervals_of_dates_are_named_by_their_days():
    data = DATA.assign(when=pd.date_range("2021-01-01", periods=90).astype(str))
    fit = ncreg.fit("y ~ cut(when, 2)", data, lam=0)
    assert fit.support == ["cut(when, 2)[T.(2021-02-14,2021-03-31]]"]
    assert fit.predict({"when": pd.Timestamp("2021-03-01")}).item() == pytest.approx(data.y[45:].mean())


def test_a_duration_may_run_to_hundreds_of_hours():
    hours = np.arange(90) * 3
    text = DATA.assign(wait=[f"{count}:30:00" for count in hours])
    assert_same(by_formula(text), by_formula(DATA.assign(wait=(hours + 0.5) / 24)))


def test_a_real_series(r_data):
    text = r_data("ggplot2", "economics")
    numbers = text.assign(date=days(pd.DatetimeIndex(text.date)))
    assert_same(*(ncreg.fit("pce ~ date + unemploy", data, lam=0) for data in (text, numbers)))

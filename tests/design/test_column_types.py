"""A column keeps its type on the way in, and new rows are brought to that type before any term is computed."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, by_formula, by_matrix, sample

import ncreg
from ncreg import DataError, DataWarning
from ncreg.results.effects import effect

DATA = sample()
GRADES = ["low", "medium", "high"]
GRADE = pd.Categorical.from_codes(DATA.k - 1, GRADES, ordered=True)
DOSE = (DATA.k / 10).astype("float32")
HOURS = pd.date_range("2021-01-01", periods=90, freq="h", tz="America/Chicago")
DAYS = pd.date_range("2020-01-01", periods=90)
STAY = pd.to_timedelta(DATA.k, "D")
UNIT = pd.Series(np.arange(90) // 9)
LONG_LABELS = {
    "gaps": (10**17 + UNIT).astype("Int64"),
    "unsigned": UNIT.astype("uint64") + 2**63,
    "huge": UNIT.map(lambda unit: 10**30 + unit),
    "whole decimals": UNIT.map(lambda unit: Decimal(10**17 + unit)),
    "long fractions": UNIT.map(lambda unit: 1 + Decimal(unit) / 10**20),
}


def unpenalised(formula, data, **options):
    return ncreg.fit(formula, data, lam=0, **options)


def is_above(values, threshold):
    return values > threshold


def reopened(fit, folder):
    fit.save(folder / "fit")
    return ncreg.load(folder / "fit", functions={"is_above": is_above})


def assert_splits(fit, marked):
    """The fit is that of one indicator, which marks these rows."""
    below, above = DATA.y.groupby(np.asarray(marked)).mean()
    assert_allclose(fit.params, [below, above - below], atol=1e-5)


@pytest.mark.parametrize("labels", LONG_LABELS.values(), ids=LONG_LABELS)
def test_long_labels_stay_distinct(labels, tmp_path):
    short = DATA.assign(unit=UNIT)[1:]
    long = DATA.assign(unit=labels.astype(labels.dtype if labels.dtype == "Int64" else object).mask(UNIT.index == 0))
    right = unpenalised("y ~ x", short, cluster="unit").refit().bse
    for cluster in ("unit", [None, *labels[1:].tolist()]):
        assert_allclose(unpenalised("y ~ x", long, cluster=cluster).refit().bse, right)
    for formula, family in (("y ~ C(unit)", "gaussian"), ("Surv(z, b) ~ x + strata(unit)", "cox")):
        fit = reopened(unpenalised(formula, DATA.assign(unit=labels)[1:], family=family), tmp_path)
        right = unpenalised(formula, short, family=family)
        assert_allclose(fit.params, right.params)
        assert_allclose(fit.predict(long[1:5]), right.predict(short[:4]))


def test_long_labels_in_a_dict_or_polars_and_in_a_comparison():
    polars = pytest.importorskip("polars")
    columns = {"y": DATA.y, "x": DATA.x, "unit": [None, *(10**17 + UNIT[1:]).tolist()]}
    for frame in (columns, polars.DataFrame(columns)):
        assert "(10 clusters by unit)" in str(unpenalised("y ~ x", frame, cluster="unit").summary())
    assert_splits(unpenalised("y ~ I(unit == 100000000000000003)", DATA.assign(unit=10**17 + UNIT)), UNIT == 3)


def test_labels_that_were_rounded_before_they_came_are_pointed_out():
    rounded = DATA.assign(unit=1e17 + 5.0 * UNIT)
    for formula, cluster in (("y ~ x", "unit"), ("y ~ C(unit)", None)):
        with pytest.warns(DataWarning, match="too long to be exact"):
            unpenalised(formula, rounded, cluster=cluster)


TEXT = np.array(GRADE)
FORMS = {
    "I(v >= 'medium')": (GRADE, DATA.k >= 2, [TEXT, pd.Categorical(TEXT), pd.Categorical(TEXT, ordered=True)]),
    "is_above(v, 'low')": (GRADE, DATA.k >= 2, [TEXT]),
    "I(v >= 'low')": (TEXT, DATA.k <= 2, [GRADE]),
    "I(v > 0.2)": (DOSE, DATA.k > 2, [DATA.k / 10, DOSE.astype("Float32")]),
    "I(10 * v > 2)": (DOSE, DATA.k > 2, [DATA.k / 10]),
    "is_above(v, 0.2)": (DOSE, DATA.k > 2, [DATA.k / 10]),
    "I(v %in% c(0.2, 0.3))": (DOSE, DATA.k > 1, [DATA.k / 10]),
    "cut(v, c(0, 0.2, 0.3))": (DOSE, DATA.k > 2, [DATA.k / 10]),
    "I(v >= '2021-01-02')": (
        HOURS,
        HOURS.day > 1,
        [HOURS.tz_convert("UTC"), HOURS.astype(str), HOURS.tz_localize(None)],
    ),
    "I(v %in% c('2021-01-02'))": (HOURS.normalize(), HOURS.day == 2, [HOURS.date]),
    "I(v >= '2021-01-03')": (HOURS.tz_convert(None), HOURS.tz_convert(None).day > 2, [HOURS]),
    "I(v > '2020-01-31')": (DAYS.date, DAYS.month > 1, [DAYS, DAYS.astype(str)]),
    "I(v >= '2020-02-01')": (DAYS.strftime("%d/%m/%Y"), DAYS.month > 1, [DAYS]),
    "I(v == '2020-01-02')": (DAYS.astype(str), DAYS.day_of_year == 2, [DAYS, DAYS.strftime("%d %b %Y")]),
    "I(v > '2021-01-02')": (
        pd.array(HOURS, "timestamp[s, tz=America/Chicago][pyarrow]"),
        HOURS > "2021-01-02",
        [HOURS],
    ),
    "I(v > 2)": (STAY, DATA.k > 2, [STAY.astype(str)]),
    "I(v > '1 days')": (STAY, DATA.k > 1, [STAY.astype(str)]),
}


@pytest.mark.parametrize("term", FORMS)
def test_a_comparison_is_made_in_the_type_of_the_training_column(term, tmp_path):
    column, marked, others = FORMS[term]
    fit = unpenalised(f"y ~ {term}", DATA.assign(v=column))
    assert_splits(fit, marked)
    loaded = reopened(fit, tmp_path)
    for other in (column, *others):
        new = DATA.assign(v=other)
        assert_allclose(loaded.predict(new), fit.fittedvalues)
        assert_allclose(fit.refit().predict(new), fit.fittedvalues, atol=1e-5)
        assert fit.score(new)["mse"] == pytest.approx(np.mean(fit.resid**2))


def test_a_level_that_has_no_place_in_the_order_is_refused():
    fit = unpenalised("y ~ I(grade >= 'medium')", DATA.assign(grade=GRADE))
    with pytest.raises(DataError, match="only the levels that had a place in that order"):
        fit.predict({"grade": ["low", "severe"]})
    assert np.isnan(fit.predict({"grade": ["low", None]})).tolist() == [False, True]


def test_a_polars_enum_is_ordered():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"y": DATA.y, "grade": polars.Series(TEXT.tolist(), dtype=polars.Enum(GRADES))})
    assert_splits(unpenalised("y ~ I(grade >= 'medium')", frame), DATA.k >= 2)


def test_an_effect_plot_keeps_the_order_of_a_category():
    fit = unpenalised("y ~ I(grade >= 'medium')", DATA.assign(grade=GRADE))
    curve = effect(fit._selection, "grade", None).curves.iloc[:, 0]
    assert_allclose(curve[GRADES] - curve["low"], np.array([0, 1, 1]) * fit.params.iloc[1], atol=1e-9)


WAVES = pd.DatetimeIndex(DAYS[7 * DATA.k])


@pytest.mark.parametrize("fitted", [WAVES, WAVES.astype(str), WAVES.date, pd.Categorical(WAVES)])
def test_dates_as_levels_are_found_in_any_spelling(fitted):
    fit = unpenalised("y ~ C(day)", DATA.assign(day=fitted))
    cox = unpenalised("Surv(z, b) ~ x + strata(day)", DATA.assign(day=fitted), family="cox")
    for given in (WAVES, WAVES.astype(str), WAVES.strftime("%d %b %Y")):
        new = DATA.assign(day=given)
        assert_allclose(fit.predict(new), DATA.y.groupby(DATA.k).transform("mean"), atol=1e-5)
        assert_allclose(cox.predict(new, "survival", times=[2]), cox.predict(type="survival", times=[2]))


def test_times_may_be_durations_if_the_response_was_in_days():
    timed = DATA.assign(stay=pd.to_timedelta(DATA.z, "D"))
    hours = pd.to_timedelta([48, 60], "h")
    for fit in (
        unpenalised("Surv(stay, b) ~ x", timed, family="cox", folds=2),
        ncreg.fit_xy(timed[["x"]], timed[["stay", "b"]], family="cox", lam=0, folds=2),
    ):
        pd.testing.assert_frame_equal(*(fit.predict(timed, "survival", times=times) for times in (hours, [2, 2.5])))
        pd.testing.assert_frame_equal(*(fit.cv_predict("survival", times=times) for times in (hours, [2, 2.5])))
    for response in ("Surv(z, b)", "Surv(stay / 7, b)"):
        with pytest.raises(ValueError, match="times holds durations, but the unit"):
            unpenalised(f"{response} ~ x", timed, family="cox").predict(timed, "survival", times=hours)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y %H:%M"])
def test_dates_that_fit_one_order_of_day_and_month_are_read_in_it(form, tmp_path):
    typed = DATA.assign(when=DAYS.where(DATA.index != 20), y=DATA.y + DATA.index / 9)
    text = typed.assign(when=typed.when.dt.strftime(form))
    for missing in ("drop", "impute"):
        right = by_formula(typed, missing=missing)
        for fit in (by_formula(text, missing=missing), reopened(by_matrix(text, missing=missing), tmp_path)):
            assert_same(fit, right)
            assert_allclose(fit.predict(text[1:9]), right.predict(typed[1:9]))  # Alone, these fit both orders.
            assert_allclose(fit.predict(typed), right.predict(typed))


def test_dates_in_another_order_are_refused_and_labels_are_left_alone():
    text = DATA.assign(when=DAYS.strftime("%d/%m/%Y"), wave=DATA.k.map("1{}/01/2020".format))
    with pytest.raises(DataError, match="'01/13/2020' is not a date with the day first"):
        unpenalised("y ~ when", text).predict({"when": "01/13/2020"})
    with pytest.raises(DataError, match="Write a date as '2020-01-13'"):
        unpenalised("y ~ I(when > '13/01/2020')", text)
    with pytest.raises(DataError, match="if that is their order"):
        unpenalised("y ~ I(when > '2020-01-05')", text[:12])
    assert "C(wave)[T.13/01/2020]" in unpenalised("y ~ C(wave)", text).params
    assert "wave[T.13/01/2020]" in unpenalised("y ~ wave", text.astype({"wave": "category"})).params
    assert_splits(unpenalised("y ~ I(wave == '13/01/2020')", text), DATA.k == 3)


def test_a_response_can_be_made_from_dates_with_the_day_first():
    spelt = {"start": DAYS.strftime("%d/%m/%Y"), "end": pd.DatetimeIndex(DAYS + STAY).strftime("%d/%m/%Y")}
    fit = unpenalised("Surv(end - start, h == 'u') ~ x", DATA.assign(**spelt), family="cox")
    right = unpenalised("Surv(k, h == 'u') ~ x", DATA, family="cox")
    assert_same(fit, right)
    assert_allclose(fit.score(DATA.assign(**spelt)[:9]), right.score(DATA[:9]))


@pytest.mark.parametrize("term", ["np.isnan(x)", "pd.isna(x)", "I(x.isna())", "ifelse(np.isnan(x), 1, 0)"])
def test_a_term_that_asks_for_gaps_sees_them_before_they_are_filled(term):
    gappy = DATA.assign(x=DATA.x.mask(DATA.k == 1))
    filled = DATA.assign(x=gappy.x.fillna(gappy.x.mean()), b=DATA.k == 1)
    fit = ncreg.fit(f"y ~ x + {term}", gappy, missing="impute", lam=0)
    right = unpenalised("y ~ x + b", filled)
    assert_allclose(fit.params, right.params, atol=1e-6)
    assert_allclose(fit.predict(gappy), right.fittedvalues, atol=1e-6)
    with pytest.warns(DataWarning, match="unless you give missing='impute'"):
        ncreg.fit(f"y ~ x + {term}", gappy, lam=0)


def test_a_function_that_cannot_see_the_gaps_is_pointed_out():
    def is_absent(values):
        return values.isna()

    with pytest.warns(DataWarning, match="Gaps are filled before your function sees them"):
        ncreg.fit("y ~ is_absent(x)", DATA.assign(x=DATA.x.mask(DATA.b)), missing="impute", lam=0)


def test_imputation_leaves_the_last_level_as_the_reference_of_contr_sas():
    gappy = DATA.assign(g=DATA.g.mask(DATA.b))
    fit = unpenalised("y ~ C(g, contr.SAS)", gappy, missing="impute")
    means = DATA.y.groupby(gappy.g.fillna("(missing)")).mean()
    assert fit.params["Intercept"] == pytest.approx(means["c"], abs=1e-5)
    assert fit.params["C(g, contr.SAS)[T.(missing)]"] == pytest.approx(means["(missing)"] - means["c"], abs=1e-5)


def test_a_number_with_a_value_label_is_pointed_out():
    file = io.BytesIO()
    DATA[["y", "k"]].astype({"k": "int8"}).to_stata(file, write_index=False, value_labels={"k": {3: "3 or more"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(DataWarning, match="labels such as '3 or more'.*convert_categoricals=False"):
        unpenalised("y ~ k", data)
    assert len(unpenalised("y ~ C(k)", data).params) == 3


def test_codes_with_an_underscore_are_levels_but_thousands_are_not():
    assert len(unpenalised("y ~ cell", DATA.assign(cell=[f"{k % 3}_{k % 4}" for k in range(90)])).params) == 12
    with pytest.raises(DataError, match="thousands='_'"):
        unpenalised("y ~ cost", DATA.assign(cost=[f"{1000 + k:_}" for k in range(90)]))


def test_the_advice_on_a_status_in_words_does_not_choose_the_event():
    with pytest.raises(DataError, match=r"status == 'Dead'\) or Surv\(time, status == 'Living'\)"):
        unpenalised("Surv(z, s) ~ x", DATA.assign(s=np.where(DATA.b, "Dead", "Living")), family="cox")


def test_a_dask_frame_has_the_same_types():
    dask_frames = pytest.importorskip("dask.dataframe")
    data = DATA[["y"]].assign(when=DAYS.strftime("%d/%m/%Y"), grade=GRADE, dose=DOSE[::-1].to_numpy(), at=HOURS)
    data = data.assign(x=DATA.x.mask(DATA.b), **{"Unnamed: 6": np.nan})
    formula = "y ~ . - grade - dose - at + I(grade >= 'medium') + I(dose > 0.2) + I(at >= '2021-01-02') + np.isnan(x)"
    frame = dask_frames.from_pandas(data, chunksize=12)  # The dates of the first partition fit both orders.
    with pytest.warns(DataWarning, match="leave out 'Unnamed: 6'"):
        fit, right = (by_formula(rows, formula, missing="impute") for rows in (frame, data))
    assert_allclose(fit.params, right.params, rtol=1e-6)
    new = data.assign(grade=TEXT, dose=DATA.k[::-1].to_numpy() / 10, at=HOURS.tz_convert("UTC"))
    assert_allclose(fit.predict(dask_frames.from_pandas(new, chunksize=12)).compute(), right.fittedvalues, rtol=1e-6)

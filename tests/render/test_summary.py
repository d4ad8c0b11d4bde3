"""The summary's words, and its numbers."""

import re

import numpy as np
import pandas as pd
import pytest
from samples import words
from sklearn.metrics import roc_auc_score

import ncreg
from ncreg.render.numbers import aligned, ordinal

COARSE = ncreg.Control(eta=0.7)


@pytest.fixture(scope="module")
def births(r_data):
    data = r_data("MASS", "birthwt")
    return data.assign(race=data["race"].map({1: "white", 2: "black", 3: "other"}))


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, "MCP-penalised least squares"),
        ({"penalty": "lasso"}, "Lasso-penalised least squares"),
        ({"gamma": np.inf}, "Lasso-penalised least squares"),
        ({"penalty": "lasso", "alpha": 0.5}, "Elastic net least squares"),
        ({"penalty": "scad", "alpha": 0.5}, "SCAD- and ridge-penalised least squares"),
        ({"penalty": "lasso", "groups": "terms"}, "Group lasso-penalised least squares"),
    ],
)
def test_the_title_names_the_penalty(births, options, title):
    assert ncreg.fit("log(bwt) ~ race + lwt", births, lam=0.02, **options).summary().title == title


@pytest.mark.parametrize("largest", range(-9, 10, 2))
@pytest.mark.parametrize("spread", [0, 3, 9, 18])
def test_a_column_has_one_format_and_three_digits(largest, spread):
    values = np.array([9.996, -1.234, 5.678]) * np.logspace(largest, largest - spread, 3)
    cells = aligned(values)
    assert len({re.sub(r"\d", "0", cell.partition(".")[2]).replace("-", "+") for cell in cells}) == 1
    assert max(map(len, cells)) <= 13
    np.testing.assert_allclose(np.array(cells, float), values, rtol=5e-3)


def test_ordinals():
    assert [ordinal(k) for k in (1, 2, 3, 11, 21, 112, 65)] == ["1st", "2nd", "3rd", "11th", "21st", "112th", "65th"]


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 1e4])
def test_a_ratio_near_one_stays_legible(births, unit):
    fit = ncreg.fit("low ~ lwt + smoke", births.assign(lwt=births["lwt"] * unit), family="binomial", lam=0.001)
    shown = {row[0]: float(row[1]) for row in fit.summary(exponentiate=True).rows}
    assert list(shown) == ["lwt", "smoke"]
    if unit >= 1e-4:  # Otherwise the ratio underflows, and only the effect per standard deviation can be read.
        assert np.log(shown["lwt"]) == pytest.approx(fit.params["lwt"], rel=0.05)
    per_sd = float(fit.summary(exponentiate=True).rows[0][2])
    assert per_sd == pytest.approx(np.exp(fit.tidy()["std_estimate"][1]), abs=1e-3)


@pytest.mark.parametrize(
    ("term", "note"),
    [
        ("race", "Reference levels: race = black."),
        ("C(race, Treatment('white'))", "Reference levels: C(race, Treatment('white')) = white."),
        ("C(race, contr.SAS)", "Reference levels: C(race, contr.SAS) = white."),
        ("lwt + lwt:race + factor(ui)", "race = black"),
        ("C(race, contr.sum)", None),
        ("0 + race", None),
    ],
)
def test_reference_levels_are_named(births, term, note):
    text = words(ncreg.fit(f"bwt ~ {term}", births, lam=0).summary())
    assert note in text if note else "Reference" not in text


def test_classes_get_their_auc_and_accuracy_out_of_sample(births, tmp_path):
    labels = np.arange(len(births)) % 4
    fit = ncreg.fit("low ~ . - bwt", births, family="binomial", penalty="lasso", folds=labels, control=COARSE)
    held_out = pd.Series(np.nan, births.index)
    areas = []
    for fold in range(4):
        test = births[labels == fold]
        held_out[test.index] = fit.update(data=births[labels != fold], lam=fit.lam, folds=10).predict(test)
        areas.append(roc_auc_score(test["low"], held_out[test.index]))
    accuracy = ((held_out > 0.5) == births["low"]).mean()
    expected = f"accuracy {accuracy:.3f}, AUC {np.average(areas, weights=np.bincount(labels)):.3f}"
    assert expected in words(fit.summary())

    by_criterion = fit.update(select="aic")
    assert "AUC" not in words(by_criterion.summary())
    assert len(by_criterion.cv) and "AUC" in words(by_criterion.summary())
    for data in (False, True):
        fit.save(tmp_path / "fit", data=data)
        assert expected in words(ncreg.load(tmp_path / "fit").summary())
    assert expected in words(ncreg.load(tmp_path / "fit").select("cv").summary())


def test_survival_gets_its_concordance_out_of_sample(r_data):
    fit = ncreg.fit("Surv(time, status) ~ .", r_data("survival", "veteran"), family="cox", folds=3, control=COARSE)
    by_concordance = fit.update(measure="concordance", lambdas=fit.path.lambdas)
    expected = by_concordance.cv.set_index("lam")["mean"][fit.lam]
    assert fit.glance()["cv_concordance"].item() == pytest.approx(expected)
    assert f"concordance {expected:.3f}; optimistic" in words(fit.summary())
    assert dict(by_concordance.summary().facts)["Tuning scores"].count("concordance") == 1


def test_folds_of_one_row_have_no_auc(births):
    fit = ncreg.fit("low ~ lwt", births.iloc[::8], family="binomial", folds=np.arange(24), control=COARSE)
    assert "accuracy" in dict(fit.summary().facts)["Tuning scores"]
    assert "AUC" not in words(fit.summary())


@pytest.mark.parametrize(("prefix", "header"), [("", ["Term", "black"]), ("mothers who are ", ["Term", "Class"])])
def test_classes_share_one_format_and_the_page(births, prefix, header):
    data = births.assign(race=prefix + births["race"])
    fit = ncreg.fit("race ~ bwt + smoke", data, family="multinomial", penalty="lasso", lam=0.02, control=COARSE)
    summary = fit.summary()
    assert summary.header[:2] == header
    assert max(map(len, str(summary).splitlines())) <= 80
    cells = [cell for row in summary.rows for cell in (row[2:3] if prefix else row[1:4])]
    assert len({len(cell.partition(".")[2]) for cell in cells}) == 1
    np.testing.assert_allclose(np.array(cells, float), fit.params.to_numpy().ravel(), atol=1e-6)
    assert not fit.at(9).summary(exponentiate=True).rows

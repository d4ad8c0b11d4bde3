"""Measures, imputation, dates and scores on a Dask frame are those of the frame in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import sample
from sklearn.model_selection import KFold

import ncreg
from ncreg import DataError

QUICK = {"folds": 3, "control": ncreg.Control(eta=0.5)}


@pytest.fixture(autouse=True)
def _in_this_process():
    with dask.config.set(scheduler="sync"):
        yield


def gappy():
    data = sample(200).assign(when=pd.date_range("2002-01-01", periods=200, freq="3D").astype(str))
    rng = np.random.default_rng(0)
    data["c"] = data.y + rng.normal(0, 4, 200) > 5
    for name in ("x", "k", "g", "when"):
        data[name] = data[name].mask(rng.random(200) < 0.1)
    data["h"] = data.h.mask(data.index < 100)  # One partition has none of it.
    return data


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * g + h + C(k) + scale(when) + ns(z, knots=[2, 3])", {"measure": "mae", "weights": "z"}),
        ("y ~ x + when + cut(z, [0, 2, 9]) + I(g == 'b')", {"gamma": "auto"}),
        ("c ~ x + g", {"family": "binomial", "measure": "class", "gamma": "auto"}),
    ],
)
def test_the_workflow(formula, options):
    data = gappy()
    frame = dd.from_pandas(data, npartitions=2)
    fit, expected = (ncreg.fit(formula, rows, missing="impute", **QUICK, **options) for rows in (frame, data))
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-4, atol=1e-7)
    assert fit.gamma == pytest.approx(expected.gamma)
    assert fit.glance()["cv_error"].item() == pytest.approx(expected.glance()["cv_error"].item(), rel=1e-5)
    assert str(fit.summary()).split("lambda")[0] == str(expected.summary()).split("lambda")[0]
    new = data.assign(g=data.g.replace("c", "new"))
    lazy = dd.from_pandas(new, npartitions=2)
    pd.testing.assert_series_equal(fit.score(lazy, unseen="average"), expected.score(new, unseen="average"), rtol=1e-4)
    found = fit.predict(lazy, unseen="average").compute()
    pd.testing.assert_series_equal(found, expected.predict(new, unseen="average"), rtol=1e-4)


def test_update_and_what_is_refused():
    data = gappy()
    frame = dd.from_pandas(data, npartitions=2)
    fit = ncreg.fit("y ~ z", frame, **QUICK).update(". ~ . + x + k + g")
    pd.testing.assert_series_equal(fit.params, ncreg.fit("y ~ z + x + k + g", data, **QUICK).params)
    assert "missing='impute' would keep" in str(fit.summary())
    with pytest.raises(DataError, match="needs all training rows in memory"):
        fit.cv_predict()
    with pytest.raises(DataError, match="ranks all the rows of a fold"):
        ncreg.fit("c ~ z", frame, family="binomial", measure="auc")
    with pytest.raises(DataError, match="have no positions"):
        ncreg.fit("y ~ z", frame, folds=KFold(3))
    for term in ("ns(z, df=3)", "cut(z, 3)"):
        with pytest.raises(DataError, match="needs all rows at once"):
            ncreg.fit(f"y ~ {term}", frame)

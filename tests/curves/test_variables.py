"""Tests and stability of whole variables, and curves on a Dask frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ncreg

QUICK = {"folds": 2, "lam": 0.1}


def draw(n=400, seed=0):
    """The noise variable e follows b and c, so it would take the credit for a curve or a pair that was left out."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdef"))
    data["e"] = (data.e + np.abs(data.b) + data.c * data.d) / 2
    return data.assign(y=data.a + 1.5 * np.abs(data.b) + rng.normal(size=n) / 2)


def significant(tests):
    return set(tests.index[tests.p_value < 0.05])


@pytest.mark.parametrize("method", ["full", "auto", "split"])
def test_a_curve_is_significant_and_its_neighbour_is_not(method):
    fit = ncreg.fit("y ~ .", draw(), curves=True, **QUICK)
    tests = fit.infer(method, by="term", splits=6 if method == "split" else None)
    assert list(tests.index) == list("abcdef")
    assert significant(tests) == {"a", "b"}


def test_the_test_of_a_variable_is_that_of_its_whole_spline_whatever_was_selected():
    data = draw()
    fit = ncreg.fit("y ~ a + b + f", data, curves=["f"], lam=0.5)
    knots = np.sort(data.f)[[40, 120, 200, 280, 360]].tolist()
    spline = ncreg.fit(f"y ~ a + b + bs(f, knots={knots}, degree=1)", data, lam=0)
    assert "f" not in fit.variables
    assert_allclose(*(each.infer("full", by="term").p_value.iloc[-1] for each in (fit, spline)), rtol=1e-4)


def test_pairs_are_tested_and_counted_on_rows_that_did_not_choose_them():
    data = draw()
    fit = ncreg.fit("y ~ .", data.assign(y=data.y + data.c * data.d), curves=True, interactions=True, **QUICK)
    assert significant(fit.infer("auto", by="term", splits=6)) == {"a", "b", "c:d"}
    stability = fit.stability(pairs=3, size=5)
    assert list(stability.index) == list("abcdef")
    assert stability.stable[list("abcd")].all() and not stability.stable["f"]
    with pytest.raises(ValueError, match="chose the pairs"):
        fit.infer("full", by="term")
    with pytest.raises(ValueError, match="nearly collinear"):
        fit.infer("debiased", by="term")
    with pytest.raises(ValueError, match="by='term'"):
        fit.infer()
    with pytest.raises(ValueError, match="one threshold"):
        fit.mfdr()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_curves_on_a_dask_frame_are_those_in_memory(family):
    dask = pytest.importorskip("dask")
    dd = pytest.importorskip("dask.dataframe")
    data = draw(300)
    data = data.assign(y=data.y > 1) if family == "binomial" else data
    options = {"family": family, "curves": True, "lam": 0.03, "control": ncreg.Control(eta=0.7)}
    frame = dd.from_pandas(data, npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        fit = ncreg.fit("y ~ a + b + f", frame, **options)
    assert_allclose(fit.predict(data), ncreg.fit("y ~ a + b + f", data, **options).predict(data), atol=1e-4)
    with pytest.raises(ncreg.DataError, match="rows in memory"):
        ncreg.fit("y ~ .", frame, interactions=True)

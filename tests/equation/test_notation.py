"""The equation as text and as LaTeX."""

import re
import textwrap

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import by_formula, sample

import ncreg

EXACT = {"lam": 0, "control": ncreg.Control(tol=1e-12)}


def exact_fit(name="x", level="b"):
    """y = 1 + 2x - 3[g = b] + 4(z - 2)₊, where the mean of x fills its gap."""
    rows = pd.DataFrame({name: [1, 2, 3, 6, np.nan, 3, 0, 6], "z": [0, 1, 2, 3, 4, 5, 1, 3]})
    rows["g"] = ["a", "a", level, level, "a", level, "a", None]
    rows["y"] = 1 + 2 * rows[name].fillna(3) - 3 * (rows.g == level) + rows.g.isna() + 4 * (rows.z - 2).clip(0)
    return ncreg.fit(f"y ~ `{name}` + g + pmax(z - 2, 0)", rows, missing="impute", **EXACT)


def test_text_has_the_levels_and_the_fills():
    expected = """\
        predicted y = 1 + 2 * x + f1(g) + 4 * max(z - 2, 0)

        f1(g) =
            if g is missing: 1
            if g = 'a':      0
            if g = 'b':      -3

        A missing value is replaced by its column's mean: x = 3, z = 2.375."""
    assert exact_fit().equation() == textwrap.dedent(expected)


def test_latex_keeps_names_and_levels_as_text():
    latex = exact_fit("50% $_#", r"b}\input{a}^&").equation("latex")
    assert r"&= 1 + 2 \cdot \text{50\% \$\_\#} + f_{1}(\text{g})" in latex
    assert r"b\}\textbackslash{}input\{a\}\textasciicircum{}\&" in latex
    assert not re.search(r"(?<!\\)[%$#]", latex)


def test_a_spline_is_a_polynomial_between_its_knots():
    rows = pd.DataFrame({"x": np.arange(7.0)})
    fit = ncreg.fit("y ~ bs(x, knots=[2], degree=1)", rows.assign(y=1 + 3 * abs(rows.x - 2)), **EXACT)
    assert fit.equation().splitlines() == [
        "predicted y = 7 + f1(x)",
        "",
        "f1(u) =",
        "    if u < 0:       -3 * u",
        "    if 0 <= u < 2:  -3 * u",
        "    if 2 <= u <= 6: -6 + 3 * (u - 2)",
        "    if u > 6:       6 + 3 * (u - 6)",
    ]


def test_text_has_the_brackets_that_its_value_needs():
    data = sample()
    terms = "I(-x^2) + I((-x)^2 * z) + I(x - (z - k)) + I(k / (z * k + 1)) + I((z^k)^-0.5) + I(z^(k / 2)) + scale(x):z"
    fit = by_formula(data, f"y ~ {terms} + I(-(x + k) / z / k)", lam=1e-4)
    code = " ".join(fit.equation().removeprefix("predicted y =").split()).replace("^", "**")
    assert_allclose(eval(code, dict(data.astype({"k": float}))), fit.predict(data), atol=1e-4)


def test_text_holds_dates_and_an_offset_that_was_given_as_values():
    data = sample().assign(day=pd.date_range("2020-01-01", periods=90))
    text = by_formula(data, "y ~ day", offset=data.x).equation()
    assert "* day + offset" in text
    assert text.endswith("Counted in days since 1970-01-01 (UTC): day.")


def test_the_arguments_are_checked():
    fit = by_formula(sample())
    with pytest.raises(ValueError, match="format must be"):
        fit.equation("excel")
    with pytest.raises(ValueError, match="times= is for a model of survival"):
        fit.equation(times=[1])

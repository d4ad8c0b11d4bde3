"""Formulas give formulaic's columns under formulaic's names, and read R's spellings as R does."""

import math
import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import QUICK, assert_same, by_formula, sample

import ncreg
from ncreg import DataError, DataWarning
from ncreg.design.build import from_formula
from ncreg.design.plan import DesignOptions
from ncreg.families import FAMILIES

DATA = sample()


def design(formula, data=DATA, **scope):
    """The design matrix, from the layer that is under test."""
    built = from_formula(formula, data, scope, DesignOptions(FAMILIES["gaussian"](), {}, True, 2**30))
    X = built.sample.X
    columns = pd.DataFrame(X.original(np.arange(X.p)), columns=built.layout.encoder.names)
    if built.layout.intercept:
        columns.insert(0, "Intercept", 1.0)
    return columns


def assert_as_formulaic(right):
    expected = formulaic.model_matrix(f"y ~ {right}", DATA.astype({"g": object, "h": object, "b": float})).rhs
    ours = design(f"y ~ {right}")
    assert list(ours) == list(expected)
    np.testing.assert_allclose(ours, expected.to_numpy(float), atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        *(".", ". - x", ". - 1", "0 + .", ". + x:g", "(. - b)^2", ".:x", ". * g", "1", "x - x + z", "-1 + x", "x + 0"),
        *("x * z", "g * h", "g:h", "0 + g:h", "g + g:h", "h + g:h", "x:g", "x + x:g", "0 + g + h", "g * h * x"),
        *("g:h:C(k)", "g:h + h:C(k)", "x:g:h + x", "g / h", "g / (x + z)", "(g + h) / x", "x %in% g", "z:x + x:z"),
        *("(x + z + g)^2", "(x + z + g + h)**3", "(x + g)^2 - x:g", "(x + z):(g + h)", "(x + g) * (x + g)"),
        *("(h + x:g + z)^2", "(g * x + z:h)^3"),
        *("log(z)", "np.log(z) * g", "exp(x):log10(z)", "I(x**2)", "I(x*z+1)", "{x + z}", "I((x > 0) & (z < 3))"),
        *("C(k)", "C(k) * x", "C(g, Treatment('b'))", "C(g, contr.sum) * h", "C(g, contr.helmert)", "C(g, contr.poly)"),
        *("C(g, contr.diff):x", "C(g, levels=['c', 'a', 'b'])", "0 + C(g, contr.sum)", "C(g, contr.SAS)"),
        *("scale(x)", "center(z):g", "poly(x, 3)", "poly(x, degree=2) * g", "poly(x, 2):poly(z, 2)"),
        *("poly(z, 2, raw=True)", "bs(x, df=5)", "bs(z, knots=[2, 3], degree=2)", "g:bs(x, df=4)", "cr(x, df=4)"),
        *("cc(z, df=4)", "poly(log(z), 2)", "scale(log(z))", "`x` + `z`:g"),
    ],
)
def test_columns_and_names_are_formulaics(right):
    assert_as_formulaic(right)


TERMS = st.recursive(
    st.sampled_from(["x", "z", "g", "h", "C(k)", "log(z)", "poly(x, 2)"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("++*:/"), inner),
    max_leaves=5,
)


@settings(max_examples=20)
@given(st.sampled_from(["", "0 + "]), TERMS)
def test_generated_formulas_agree_with_formulaic(start, terms):
    assert_as_formulaic(start + terms)


x, z, k, g, b = (DATA[name] for name in "xzkgb")


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x^2)", x**2),
        ("I(-x^2 + k^-1)", -(x**2) + 1 / k),
        ("I(k^50)", k.astype(float) ** 50),
        ("I(b + b)", 2 * b),
        ("I(x > 0 & b)", (x > 0) & b),
        ("I(k == 1 | x > 0 & z < 3)", (k == 1) | ((x > 0) & (z < 3))),
        ("I(!b && k != 2)", ~b & (k != 2)),
        ("I(((x > 0) & (z < 3)).astype(int))", (x > 0) & (z < 3)),
        ("I(g %in% c('a', 'c'))", g != "b"),
        ("I(g not in ['a', 'c'])", g == "b"),
        ("I(g == 'a' | g == '&|^')", g == "a"),
        ("I(k %% 2 + k %/% 2)", k % 2 + k // 2),
        ("I(b == TRUE)", b),
        ("log(z, 2)", np.log2(z)),
        ("log(z, base=10)", np.log10(z)),
        ("pmin(x, z - 3, k - 2)", np.min([x, z - 3, k - 2], axis=0)),
        ("ifelse(x > 0, z, 0)", z * (x > 0)),
        ("round(z, 1)", z.round(1)),
        ("np.clip(x, 0, None)", x.clip(0)),
        ("sin(2 * pi * z)", np.sin(2 * np.pi * z)),
        ("scale(x, scale=F)", x - x.mean()),
        ("I(scale(x).clip(0))", ((x - x.mean()) / x.std()).clip(0)),
        ("I(g.map({'a': 1, 'b': 5, 'c': 2}))", g.map({"a": 1, "b": 5, "c": 2})),
        ("I(z.apply(lambda v: log(v) if v > 2 and v < 4 else 0))", np.log(z) * ((z > 2) & (z < 4))),
    ],
)
def test_expressions_have_their_meaning_in_r(term, values):
    expected = np.asarray(values, float)
    np.testing.assert_allclose(design(f"y ~ {term}").iloc[:, 1], expected, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("I(x^2)", ["Intercept", "I(x ^ 2)"]),
        ("factor(k)", ["Intercept", "factor(k)[T.2]", "factor(k)[T.3]"]),
        ("factor(h, c('v', 'u'))", ["Intercept", "factor(h, c('v', 'u'))[T.u]"]),
        ("(x - 1)", ["x"]),
        ("x + (z - x + 0)", ["x", "z"]),
        ("0 + x + 1", ["Intercept", "x"]),
        ("x +\n z", ["Intercept", "x", "z"]),
        (". - g - h - b + offset(log(z))", ["Intercept", "x", "k"]),
    ],
)
def test_rs_spellings(right, names):
    assert list(design(f"y ~ {right}")) == names


def test_dotted_names(r_data):
    iris = r_data("datasets", "iris")
    columns = design("log(Sepal.Length) ~ Sepal.Width + log(Petal.Length):Petal.Width + I(Petal.Width.abs())", iris)
    assert list(columns)[1:] == ["Sepal.Width", "I(Petal.Width.abs())", "log(Petal.Length):Petal.Width"]
    np.testing.assert_allclose(columns.iloc[:, -1], np.log(iris["Petal.Length"]) * iris["Petal.Width"])


def test_a_spline_of_few_values_still_tells_them_apart():
    assert np.linalg.matrix_rank(design("y ~ bs(k, df=6)"), 1e-8) == 3


def test_offsets_and_pairs_equal_their_options():
    offsets = by_formula(DATA, "y ~ x + offset(log(z)) + offset(k)")
    assert_same(offsets, by_formula(DATA, "y ~ x", offset=np.log(z) + k))
    for response, family, y in [("cbind(k, 4 - k)", "binomial", [k, 4 - k]), ("Surv(z, k > 1)", "cox", [z, k > 1])]:
        pair = ncreg.fit_xy(DATA[["x", "y"]], np.column_stack(y), family=family, **QUICK)
        assert_same(by_formula(DATA, f"{response} ~ x + y", family=family), pair)


def test_the_callers_functions_and_constants():
    def hinge(values, at):
        return np.maximum(values - at, 0)

    knot, scale, z = [0.5], np.float32(2), "not the column"  # noqa: F841
    fit = ncreg.fit("y ~ hinge(x, knot[0]) + I(z * scale)", DATA, **QUICK)
    expected = by_formula(DATA.assign(x=hinge(DATA.x, 0.5), z=2 * DATA.z), "y ~ x + z").predict()
    knot[0] = 99
    np.testing.assert_allclose(fit.predict(DATA), expected)


def test_the_callers_function_wins_over_a_built_in_unless_it_is_a_namesake():
    np.testing.assert_allclose(design("y ~ center(x)", center=lambda v: v - 7).iloc[:, 1], x - 7)
    np.testing.assert_allclose(design("y ~ log(z)", log=math.log).iloc[:, 1], np.log(z))


def test_a_function_may_reorder_its_rows_or_write_to_them():
    def ranked(values):
        values *= 2
        return values.sort_values()

    np.testing.assert_allclose(design("y ~ ranked(x) + x", ranked=ranked).iloc[:, 1:], np.c_[2 * x, x], atol=1e-12)


@pytest.mark.parametrize("outside", [z[::-1], z.to_numpy()])
def test_values_from_outside_the_frame_are_refused(outside):
    with pytest.raises(DataError, match="uses w, which has a value for each row but is not a column"):
        design("y ~ I(x * w)", w=outside)


def test_a_factor_with_thousands_of_levels_stays_sparse():
    rng = np.random.default_rng(0)
    codes, slope = rng.permutation(np.arange(24_000) % 6000), rng.normal(size=24_000)
    data = pd.DataFrame({"site": [f"s{code}" for code in codes], "x": slope, "y": slope + 30 * (codes == 17)})
    # Dense, it would take 2 GiB.
    fit = by_formula(data, "y ~ site * x", lam=0.25, control=ncreg.Control(max_memory=2**24))
    assert len(fit.params) == 12_000
    assert {"site[T.s17]", "x"} <= set(fit.support) <= {"site[T.s17]", "x", "site[T.s17]:x"}
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-9)


def test_sparse_interactions_have_the_right_columns():
    data = sample(900).assign(site=[f"s{i % 150}" for i in range(900)]).astype({"g": object, "site": object})
    expected = formulaic.model_matrix("y ~ site * g + site:x", data).rhs
    ours = design("y ~ site * g + site:x", data)
    assert list(ours) == list(expected)
    np.testing.assert_allclose(ours, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "needs a response"),
        ("y ~ x +", "ends too soon"),
        ("y ~ (x", "ends too soon"),
        ("y ~ log(x", "is not closed"),
        ("y ~ x z", "'z' is out of place"),
        ("y ~ x + (1 | g)", "'|' is out of place"),
        ("y / z ~ x", "I() for arithmetic"),
        ("y ~ 2 * x", "2 is not a term"),
        ("y ~ (x + z)^0.5", "positive whole number"),
        ("y ~ y + x", "'y' is also among the predictors"),
        ("y ~ X", "Did you mean 'x'?"),
        ("y ~ log(zz)", "Did you mean 'z'?"),
        ("y ~ s(x, 3)", "use ns(x, df=4)"),
        ("y ~ as.factor(k)", "Use factor()"),
        ("y ~ relevel(g, 'b')", "Treatment("),
        ("y ~ log(g)", "needs numbers, not values such as"),
        ("y ~ sqrt(z, x)", "sqrt takes one argument"),
        ("y ~ I(k == '2')", "compares text with numbers"),
        ("y ~ poly(k, 3)", "less than the 3 distinct values"),
        ("y ~ C(g, Treatment('q'))", "do not suit its levels"),
        ("y ~ C(g, levels=['a', 'b'])", "not among the given levels: 'c'"),
        ("y ~ x:offset(z)", "cannot be part of an interaction"),
        ("y ~ offset(g)", "one number for each row"),
        ("y ~ cbind(x, z)", "can only be the response"),
        ("y ~ I(x.mean())", "one value for each of the 90 rows"),
        ("y ~ x + strata(g)", "only family='cox' and FineGray have"),
    ],
)
def test_a_wrong_formula_is_explained(formula, message):
    with pytest.raises(DataError, match=re.escape(message)):
        by_formula(DATA, formula)


def test_a_column_that_is_nearly_there():
    with pytest.raises(DataError, match="Did you mean `HLA-A`"):
        by_formula(DATA.rename(columns={"x": "HLA-A"}), "y ~ HLA-A")
    with pytest.raises(DataError, match="It is in the index"):
        by_formula(DATA.set_index("x"), "y ~ x")


@pytest.mark.parametrize(("right", "message"), [("x + x^2", "write I(x^2)"), ("I(g == 'B')", "same in every row")])
def test_a_term_that_does_nothing_is_warned_of(right, message):
    with pytest.warns(DataWarning, match=re.escape(message)):
        by_formula(DATA, f"y ~ {right}")


def test_arguments_in_the_wrong_place():
    with pytest.raises(TypeError, match="The formula comes first"):
        ncreg.fit(DATA, "y ~ .")
    with pytest.raises(TypeError, match="use fit"):
        ncreg.fit_xy(DATA, "y")

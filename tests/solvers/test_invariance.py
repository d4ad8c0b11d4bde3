"""Properties over generated inputs: what must not change a fit, and what must not crash one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import by_formula, sample

import ncreg

SEEDS = st.integers(0, 10_000)
FAMILIES = st.sampled_from(["gaussian", "binomial", "poisson", "cox"])
CONTROL = ncreg.Control(tol=1e-9, eta=0.7)


def problem(seed, family):
    """A formula, and a frame with noise columns, missing values, weights and folds."""
    rng, data = np.random.default_rng(seed), sample(150, seed)
    eta = (data.y - data.y.mean()) / 4
    data = data.assign(**{f"noise{j}": rng.normal(size=150) for j in range(4)})
    data = data.assign(x=data.x.mask(rng.random(150) < 0.03), w=rng.integers(1, 4, 150), fold=np.arange(150) % 3)
    if family == "cox":
        times = np.ceil(20 * rng.exponential(np.exp(-eta)))
        return "Surv(y, status) ~ .", data.assign(y=times, status=rng.random(150) < 0.8)
    draws = {"binomial": eta + rng.logistic(size=150) > 0, "poisson": rng.poisson(np.exp(eta))}
    return "y ~ .", data.assign(y=draws.get(family, data.y))


def fit(formula, data, family, **options):
    return ncreg.fit(formula, data, family=family, weights="w", folds="fold", control=CONTROL, n_jobs=1, **options)


def assert_same_choice(first, second, unit=1.0):
    assert set(first.support) == set(second.support)
    assert second.lam == pytest.approx(first.lam * unit, rel=1e-6)


@settings(max_examples=8)
@given(SEEDS, FAMILIES, st.sampled_from(["mcp", "scad", "lasso"]))
def test_row_order(seed, family, penalty):
    formula, data = problem(seed, family)
    first, second = (fit(formula, d, family, penalty=penalty) for d in (data, data.sample(frac=1, random_state=seed)))
    assert_same_choice(first, second)
    np.testing.assert_allclose(second.params, first.params, atol=1e-6)
    np.testing.assert_allclose(second.fittedvalues.sort_index(), first.fittedvalues, rtol=1e-6, atol=1e-6)


@settings(max_examples=8)
@given(
    SEEDS, FAMILIES, st.sampled_from([{"penalty": "lasso"}, {"gamma": 200}, {"penalty": "lasso", "groups": "terms"}])
)
def test_column_order_on_convex_problems(seed, family, options):
    formula, data = problem(seed, family)
    first, second = (fit(formula, d, family, **options) for d in (data, data.sample(frac=1, axis=1, random_state=seed)))
    assert_same_choice(first, second)
    np.testing.assert_allclose(second.params[first.params.index], first.params, atol=1e-6)


DTYPES = {
    "x": ["float32", "Float64", "double[pyarrow]", object],
    "z": ["float16", "Float32", "Sparse[float]"],
    "k": ["int8", "uint64", "Int16", "int32[pyarrow]", float, object],
    "g": ["category", "string", "string[pyarrow]", object],
    "b": ["boolean", "bool[pyarrow]", "uint8", object],
    "w": ["uint8", "Int64", "float32"],
    "fold": ["category", str, float],
}


@settings(max_examples=8)
@given(SEEDS, FAMILIES, st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in DTYPES.items()}))
def test_dtypes(seed, family, dtypes):
    formula, data = problem(seed, family)
    formula += " + I(k * 100 * k) + z:b"  # which would overflow in a small type
    first, second = (fit(formula, d, family) for d in (data, data.astype(dtypes)))
    pd.testing.assert_series_equal(second.params, first.params, atol=1e-7)


UNITS = st.sampled_from([(1e-12, 0), (1e12, 0), (1, 1e9), (-1, -1e9), (2.54, 32)])


@settings(max_examples=12)
@given(SEEDS, FAMILIES, UNITS, UNITS, UNITS)
def test_units(seed, family, of_x, of_z, of_y):
    formula, data = problem(seed, family)
    scale, shift = of_y if family == "gaussian" else (1, 0)
    other = data.assign(x=data.x * of_x[0] + of_x[1], z=data.z * of_z[0] + of_z[1], y=data.y * scale + shift)
    first, second = fit(formula, data, family), fit(formula, other, family)
    assert_same_choice(first, second, abs(scale))
    assert second.params.x * of_x[0] / scale == pytest.approx(first.params.x, abs=1e-6)
    before, after = first.predict(data, "link"), (second.predict(other, "link") - shift) / scale
    if family == "cox":  # whose linear predictor has no fixed origin
        before, after = before - before.mean(), after - after.mean()
    np.testing.assert_allclose(after, before, atol=1e-5)


@pytest.mark.parametrize("term", ["poly(z, 3)", "bs(z, df=5)", "scale(z)", "cr(z, df=4)"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_units_inside_a_basis(term, scale, shift):
    data = sample()
    other = data.assign(z=data.z * scale + shift)
    first, second = (by_formula(d, f"y ~ x + {term}").predict(d) for d in (data, other))
    np.testing.assert_allclose(second, first, atol=1e-5)


SMALL = sample(30)
NAMES = st.one_of(
    st.text(max_size=6),
    st.text("ab1._ `\\'\"()[]{}~+-*:^%#,=\n", max_size=5),
    st.sampled_from(["C", "I", "Q", "T", "np", "log", "in", "None", "TRUE", "lambda", "_column0_", "Intercept", "."]),
)


@pytest.mark.filterwarnings("ignore:The predictors include ''")
@settings(max_examples=30)
@given(st.lists(NAMES, min_size=2, max_size=2, unique=True).filter(lambda names: not {"y", "Intercept"} & set(names)))
def test_any_names_give_the_same_fit(names):
    data = SMALL[["z", "g", "y"]]
    renamed = data.set_axis([*names, "y"], axis=1)
    number, factor = ("`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`" for name in names)
    formulas = {"y ~ .": "y ~ ."} | ({f"y ~ log({number}):{factor}": "y ~ log(z):g"} if all(names) else {})
    for formula, plain in formulas.items():
        np.testing.assert_allclose(by_formula(renamed, formula).predict(renamed), by_formula(data, plain).predict())


ATOMS = st.sampled_from([*"xzkghby.012", "one", "nope", "`x`", "'a'", "TRUE", "-1", "0.5", "None", "[1, 2]"])
CALLS = "log I C factor scale poly bs cr offset cbind Surv c pmin ifelse round np.exp np.mean abs Q Treatment".split()
TEXTS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from([*"+++**::-/^&|>", "==", "%in%"]), inner),
        st.builds("({})".format, inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), st.lists(inner, max_size=3).map(", ".join)),
    ),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::ncreg.DataWarning")
@settings(max_examples=150)
@given(
    st.one_of(st.just("y"), st.just("y"), TEXTS), st.one_of(TEXTS, TEXTS, st.text("xg1.+-*:^()`~ ,{}[]%'", max_size=8))
)
def test_any_formula_gives_a_fit_or_our_error(left, right):
    data = SMALL.assign(one="only")
    try:
        result = by_formula(data, f"{left} ~ {right}", lam=0.3)
        predicted = result.predict(data)
    except ncreg.DataError:
        return
    np.testing.assert_allclose(predicted, result.fittedvalues, rtol=1e-7, atol=1e-7)

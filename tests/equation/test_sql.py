"""The SQL of a fit gives its predictions, in SQLite and in DuckDB."""

import math
import re
import sqlite3
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ncreg
from ncreg import DataError

# Ridge leaves no column out, and solves at once whatever is collinear.
EVERY_COLUMN = {"alpha": 0, "penalty": "lasso", "lambdas": [0.05], "select": "aic"}
NASTY = 'it\'s "so"; DROP TABLE rows; -- {0} 100% \\ é\n'
NUMBERS = """x; k; b; single; log(z); log(z, 3); np.log2(z); log10(z); log1p(z); exp(x); exp2(x); expm1(x)
    sqrt(z); cbrt(x); square(x); abs(x); sign(k - 3); floor(x); ceil(x); sin(x); cos(x); tan(z / 9); arcsin(z / 9)
    arccos(z / 9); arctan(x); sinh(x); cosh(x); tanh(x); arcsinh(x); round(k / 2); round(x, 1); round(5 * k, -1)
    I(k / 2); I(x %% 0.3); I(x %/% 0.1); I(k %% -2); I(-x^2 - -z); I(2^-x); I(x - (z - k)); I(x / (z * pi)); power(z, x)
    pmin(x, z, 1); maximum(x, k - 3); clip(x, -1, 0.5); clip(x, None, z - 2); ifelse(x > 0, z, 1); I(x > 0 & z < 3)
    I(!b | 2 <= k); I(single > 0.2); I(k %in% c(1, 4)); isin(g, ['a', 'b']); I(g != 'a'); I(k == 2); I(grade >= 'mid')
    logical_or(b, k > 3); I(x > z - 3); I(z > k); scale(z); center(x); standardize(log(z)); scale(x, 2, 3); poly(z, 4)
    poly(x, 3, raw=True); bs(z, df=6); bs(x, knots=[0, 0, 1], degree=2); bs(z, df=3, degree=0); bs(x, df=3); bs(k, df=9)
    bs(pmax(x, 0), df=6); bs(pmin(x, 0), df=6, extrapolation='clip'); bs(x, df=5, include_intercept=True)
    bs(z, df=4, extrapolation='clip'); bs(z, df=4, extrapolation='zero'); ns(x, df=4); ns(log(z), 1)
    ns(z, knots=[3], Boundary.knots=[2, 4]); cr(x, df=4); cr(z, df=3, constraints='center'); cc(z, df=4); cs(x, df=3)"""
FACTORS = """g; h; grade; C(k); C(b); C(id); factor(k / 2); C(g, contr.sum); C(h, Treatment('v')); C(grade, contr.poly)
    C(k, contr.helmert); C(x > 0); cut(z, 3); cut(k, c(0, 2, 4, Inf), right=FALSE); ifelse(x > 0, 'up', 'down')
    cut(k, c(1, 3, 5), labels=['few', 'many'], include.lowest=TRUE); C(cut(z, 3), contr.sum); C(single)
    ifelse(b, h, 'w'); C(h < 'v')"""
TERMS = [*re.split(r"; |\n +", f"{NUMBERS}; {FACTORS}"), '`a "b"; c`']


def frame(seed, n=120, spread=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": np.round(rng.normal(size=n) * spread, 1),
            "z": rng.uniform(3 - 2 * spread**0.5, 3 + 2 * spread, n),
            "k": rng.integers(1, 6, n),
            "b": rng.random(n) < 0.5,
            "single": rng.choice([0.1, 0.2, 0.3], n).astype(np.float32),
            "id": 2**60 + rng.integers(0, 3, n),
            'a "b"; c': rng.normal(size=n),
            "g": rng.choice(["a", "b", "c, d", NASTY], n),
            "h": rng.choice(["u", "v"], n),
            "grade": pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], ordered=True),
        }
    )
    y = data.x + np.sin(data.z) + rng.normal(size=n)
    return data.assign(y=y, time=np.exp(-y), count=rng.poisson(data.z), three=pd.qcut(y, 3, ["one", 'tw"o', "three"]))


def with_gaps(data, seed, names=("x", "z", "g", "grade", 'a "b"; c')):
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.08) for name in names})


def in_sqlite(sql, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        try:
            database.execute("SELECT EXP(1)")
        except sqlite3.OperationalError:  # SQLite can be built without its mathematical functions.
            names = "exp sqrt floor ceil sin cos tan sinh cosh tanh asin acos atan log10".split()
            functions = {name: name for name in names} | {"ln": "log", "power": "pow", "mod": "fmod"}
            for name, ours in functions.items():
                database.create_function(name, -1, lambda *x, f=ours: None if None in x else getattr(math, f)(*x))
        rows.to_sql("rows", database, index=False)
        return pd.read_sql(f"SELECT {sql} FROM rows", database)


@pytest.fixture(scope="module")
def check():
    """Compare the SQL with `predict`, where a new level gives NaN."""
    database = duckdb.connect(config={"threads": 1, "enable_external_access": False})

    def agree(fit, rows, kind="response", times=None):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some values lie outside")
            expected = fit.predict(rows, kind, times=times, unseen="nan")
        assert expected.notna().any(axis=None)
        sql = fit.equation("sql", times=times)
        database.register("rows", rows)
        for found in (in_sqlite(sql, rows), database.execute(f"SELECT {sql} FROM rows").df()):
            assert_allclose(found.astype(float), pd.DataFrame(expected), rtol=1e-8, atol=1e-9, err_msg=sql)
        return found

    yield agree
    database.close()


def new_rows(seed):
    """They go beyond the training range, and have gaps and new levels."""
    rows = with_gaps(frame(seed, spread=1.6), seed, ("x", "z", "g", "h", "grade", 'a "b"; c'))
    rows.loc[::17, "g"] = "new"
    rows.loc[::19, "k"] = 7
    return rows


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("start", range(5))
def test_every_built_in_term(check, start, missing):
    fit = ncreg.fit(f"y ~ {' + '.join(TERMS[start::5])}", with_gaps(frame(0), 0), missing=missing, **EVERY_COLUMN)
    check(fit, new_rows(1))


@pytest.mark.parametrize("seed", range(6))
def test_random_formulas(check, seed):
    rng = np.random.default_rng(seed)
    terms = [":".join(rng.choice(TERMS, size, replace=False)) for size in rng.integers(1, 4, 3)]
    formula = f"y ~ {rng.choice(['', '0 + '])}{' + '.join(terms)}"
    options = EVERY_COLUMN if seed % 3 else {"penalty": "lasso", "lam": 0.05}
    fit = ncreg.fit(formula, with_gaps(frame(seed), seed), missing=["drop", "impute"][seed % 2], **options)
    check(fit, new_rows(seed + 1))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("b ~ x + g", {"family": "binomial", "offset": "z"}),
        (
            "count ~ x + pd.isna(x) + I(pd.isna(x) + (x != 0) * z) + offset(log(z))",
            {"family": "poisson", "missing": "impute"},
        ),
        ("three ~ x + g", {"family": "multinomial", "offset": {"one": "z"}}),
        ("three ~ x + g", {"family": "ordinal"}),
        ("cbind(y, k) ~ ns(x, 2) + g", {"family": "mgaussian"}),
        ("Surv(time, b) ~ x + g", {"family": "cox"}),
    ],
)
def test_families(check, formula, options):
    fit = ncreg.fit(formula, with_gaps(frame(0), 0), penalty="lasso", lam=0.01, **options)
    found = check(fit, new_rows(1))
    if found.shape[1] > 1:
        assert list(found) == list(fit.predict(frame(1)))


@pytest.mark.parametrize("strata", ["", "+ strata(h)", "+ strata(g, k > 2)", "+ strata(b) + strata(cut(z, 2))"])
def test_survival_at_given_times(check, strata, tmp_path):
    data = frame(0, 400).assign(event=np.arange(400) % 4 > 0, x=lambda data: data.x + 2000)
    fit = ncreg.fit(f"Surv(time, event) ~ x {strata}", data, family="cox", penalty="lasso", lam=0.01)
    fit.save(tmp_path / "fit.ncreg")
    rows = new_rows(1).assign(x=lambda data: data.x + 2000)
    check(ncreg.load(tmp_path / "fit.ncreg"), rows, "survival", [0, 0.5, 2])


def test_incidence_at_a_given_time(check):
    data = frame(0).assign(cause=np.arange(120) % 3)
    fit = ncreg.fit("Surv(time, cause) ~ x + g", data, family="finegray", penalty="lasso", lam=0.01)
    check(fit, new_rows(1), "incidence", [1])


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_curves_and_pairs(check, missing):
    data = frame(0, 300)
    data["y"] += 4 * abs(data.x) + 2 * data.x * (data.z - 3) + 3 * (data.g == "b") * (data.x + (data.h == "v"))
    options = {"curves": True, "interactions": True, "lam": 0.03, "folds": 2, "missing": missing}
    fit = ncreg.fit("y ~ x + log(z) + g + C(h, contr.sum) + I(grade == 'mid')", with_gaps(data, 0), **options)
    shapes = fit.tidy(by="term").set_index("term")["shape"]
    assert list(shapes[["x", "x:log(z)", "x:g", "g:C(h, contr.sum)"]]) == ["curved", *["interaction"] * 3]
    check(fit, new_rows(1))


def test_thousands_of_terms_are_not_too_deep(check):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(20, 1200))).add_prefix("x")
    check(ncreg.fit_xy(X, rng.normal(size=20), **EVERY_COLUMN), X)


def test_a_level_that_has_no_place_in_the_order_gives_null():
    fit = ncreg.fit("y ~ I(grade > 'low')", frame(0), **EVERY_COLUMN)
    found = in_sqlite(fit.equation("sql"), pd.DataFrame({"grade": ["low", "new"]}))
    assert list(found.iloc[:, 0].isna()) == [False, True]


def own(x):
    return x**3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ own(x)", {}, r"own\(\) is not built in"),
        ("y ~ I(x.abs())", {}, r"x.abs\(\) is not built in"),
        ("y ~ poly(z, 16)", {}, "powers above 15"),
        ("y ~ scale(poly(z, 2))", {}, "inside another function"),
        ("y ~ x", {"offset": np.ones(120)}, "offset= was given as values"),
        ("y ~ I(text == '2020-3-1')", {}, "days of 'text'"),
        ("y ~ I(text / 7 > 2612)", {}, "days of 'text'"),
        ("y ~ day", {}, "days of 'day'"),
        ("y ~ I(text >= '2020-03-01')", {}, "days of 'text'"),
    ],
)
def test_what_sql_cannot_hold_is_refused(formula, options, message):
    days = pd.date_range("2020-01-01", periods=120)
    fit = ncreg.fit(formula, frame(0).assign(day=days, text=days.astype(str)), **EVERY_COLUMN, **options)
    with pytest.raises(DataError, match=message):
        fit.equation("sql")

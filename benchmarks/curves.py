"""What curves=True with interactions=True achieves: python benchmarks/curves.py PART [ARGUMENT ...].

first, further [MODEL ...]  test loss on the real sets of curves_sets.py, beside the lasso's. A model is curves,
                            additive (no pairs), mcp, forest, boosting or ebm, which needs the package interpret-core.
straight [DRAWS]            how often a straight, sparse truth comes out straight
level [DRAWS]               how often infer(by="term") finds a variable or a pair that has no effect
size ROWS COLUMNS           the time and the memory of one fit

Times are CPU seconds on one thread.
"""

import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from curves_sets import FIRST, FURTHER, frame
from prediction_sets import Problem
from scipy.special import expit
from tabulate import tabulate

import ncreg

BOTH = {"curves": True, "interactions": True}
CALLS = {"lasso": {"penalty": "lasso"}, "mcp": {}, "additive": {"curves": True}, "curves": BOTH}
SPLITS = 4  # Each row is held out once.
SUREST = 0.995  # A forest can give a probability of one, which would make its deviance infinite.


def peer(model: str, is_binary: bool) -> Any:
    ending = "Classifier" if is_binary else "Regressor"
    if model == "ebm":
        from interpret import glassbox

        return getattr(glassbox, f"ExplainableBoosting{ending}")(outer_bags=2, n_jobs=1)
    from sklearn import ensemble

    if model == "forest":
        return getattr(ensemble, f"RandomForest{ending}")(
            200, max_features="sqrt" if is_binary else 0.5, random_state=0
        )
    return getattr(ensemble, f"HistGradientBoosting{ending}")()


def predict(model: str, X: pd.DataFrame, y: pd.Series, family: str, test: np.ndarray) -> tuple[np.ndarray, int]:
    """The predicted means of the test rows, and the number of the data's columns that they need."""
    if model in CALLS:
        fit = ncreg.fit("response ~ .", X.assign(response=y)[~test], family=family, folds=5, n_jobs=1, **CALLS[model])
        return fit.predict(X[test], unseen="average").to_numpy(), len(fit.variables)
    matrix = pd.get_dummies(X, drop_first=True).to_numpy(float)
    fit = peer(model, family == "binomial").fit(matrix[~test], y[~test])
    if family == "binomial":
        return fit.predict_proba(matrix[test])[:, 1].clip(1 - SUREST, SUREST), X.shape[1]
    return fit.predict(matrix[test]), X.shape[1]


def measure(model: str, X: pd.DataFrame, y: pd.Series, family: str) -> pd.Series:
    start = time.process_time()
    found = []
    for split in range(SPLITS):
        test = np.random.default_rng(1).permutation(len(y)) % SPLITS == split
        mean, variables = predict(model, X, y, family, test)
        errors = -2 * np.log(np.where(y[test] == 1, mean, 1 - mean)) if family == "binomial" else (y[test] - mean) ** 2
        found.append([np.mean(errors), max(variables, 1)])
    return pd.Series([*np.mean(found, axis=0), time.process_time() - start], ["loss", "variables", "time"])


def real_data(problems: dict[str, Problem], models: list[str]) -> None:
    for name in ("mtcars", "birthwt"):  # This only warms up.
        measure("curves", *frame(FIRST[name]), FIRST[name].family)
    ratios = {}
    for name, problem in problems.items():
        data = (*frame(problem), problem.family)
        lasso = measure("lasso", *data)
        if np.isinf(lasso["loss"]):
            losses = {model: round(measure(model, *data)["loss"], 3) for model in models}
            print(f"On {name} the lasso's loss is infinite, so it has no ratios. The other losses are {losses}.")
            continue
        ratios[name] = pd.concat([(measure(model, *data) / lasso).add_prefix(f"{model}: ") for model in models])
    table = pd.DataFrame(ratios).T
    overall = {"geometric mean": np.exp(np.log(table).mean()), "median": table.median(), "worst": table.max()}
    print(tabulate(pd.concat([table, pd.DataFrame(overall).T]), "keys", "github", floatfmt=".3f"))


def correlated(rng: np.random.Generator, n: int, p: int) -> pd.DataFrame:
    """Normal columns, in which neighbours have a correlation of one half."""
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = X[:, j - 1] / 2 + np.sqrt(0.75) * X[:, j]
    return pd.DataFrame(X).add_prefix("x")


def straight(draws: int = 50) -> None:
    rows = []
    for n, p in [(100, 10), (500, 20)]:
        for seed in range(draws):
            rng = np.random.default_rng([n, seed])
            X = correlated(rng, n, p)
            fit = ncreg.fit_xy(X, X.x0 - X.x3 + X.x6 / 2 + rng.normal(size=n), select="cv1se", n_jobs=1, **BOTH)
            is_straight = (fit.tidy(by="term")["shape"] == "straight").all()
            is_exact = is_straight and fit.variables == ["x0", "x3", "x6"]
            rows.append({"design": f"{n} × {p}", "all straight": is_straight, "and the true variables": is_exact})
    print(tabulate(pd.DataFrame(rows).groupby("design").mean(), "keys", "github", floatfmt=".2f"))


def level(draws: int = 100) -> None:
    """A test is false if it names a variable that has no effect, or a pair that has none."""
    settings = [
        ("gaussian", 400, 8, False, "full"),
        ("gaussian", 150, 30, False, "split"),
        ("binomial", 600, 8, False, "split"),
        ("gaussian", 400, 8, True, "split"),
        ("gaussian", 300, 30, True, "split"),
    ]
    rows = []
    for family, n, p, has_pair, method in settings:
        real = {"x0", "x2"} | ({"x4", "x5", "x4:x5"} if has_pair else set())
        for seed in range(draws):
            rng = np.random.default_rng([n, p, seed])
            X = correlated(rng, n, p)
            eta = X.x0 + 2 * np.sin(1.5 * X.x2) + has_pair * X.x4 * X.x5
            y = rng.random(n) < expit(eta) if family == "binomial" else eta + rng.normal(size=n)
            # The tests depend on neither λ nor the folds.
            fit = ncreg.fit_xy(X, y, family=family, curves=True, interactions=has_pair, lam=0.3, folds=2, n_jobs=1)
            tests = fit.infer(method, by="term", splits=10 if method == "split" else None)
            found = set(tests.index[tests.p_value < 0.05])
            setting = f"{family}, {n} × {p}, {'a pair' if has_pair else 'curves'}, {method}"
            rows.append({"setting": setting, "any false": bool(found - real), "finds the curve": "x2" in found})
    print(tabulate(pd.DataFrame(rows).groupby("setting", sort=False).mean(), "keys", "github", floatfmt=".2f"))


def size(n: int, p: int) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = 2 * X[:, 0] + 3 * np.abs(X[:, 1]) + X[:, 0] * X[:, 2] + X[:, 2] + rng.normal(size=n)
    start = time.process_time()
    fit = ncreg.fit_xy(X, y, n_jobs=1, **BOTH)
    gibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.process_time() - start:.0f} s, and at most {gibibytes:.1f} GiB")
    print(fit.tidy(by="term").head())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    part, *arguments = sys.argv[1:] or ["further"]
    if part in ("first", "further"):
        real_data(FIRST if part == "first" else FURTHER, arguments or ["curves"])
    else:
        {"straight": straight, "level": level, "size": size}[part](*map(int, arguments))

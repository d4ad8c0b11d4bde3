"""The error rates, the power and the cost of infer(), by simulation. Prints the tables in docs/error-rates.md.

    python benchmarks/inference.py [levels] [fdr] [treatment] [peer] [cost] [--draws 500] [--keep draws.jsonl]

"levels" runs every method in every setting, and "fdr" runs "auto" there with adjust="fdr".
"treatment" tests an unpenalised treatment among controls that confound it.
"peer" compares "debiased" with hidimstat's desparsified lasso, which must be installed. "cost" times "debiased" on
200 × 2,000. Set OMP_NUM_THREADS=1, since the times are processor times.
With --keep, each result is written as it is done, and a run that was stopped goes on from there.
The exit status is 1 if a target is missed.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from inference_records import Record, collect
from inference_settings import (
    BY_NAME,
    CONFOUNDED,
    LONG_CHAIN,
    UNKNOWABLE,
    WIDE_CHAIN,
    Confounded,
    Draw,
    Setting,
    confound,
    simulate,
)
from scipy.stats import norm
from tabulate import tabulate

import ncreg

Result = TypeVar("Result")
ALPHA = 0.05
CRITICAL_Z = norm.isf(ALPHA / 2)
SPLITS = 10  # Fewer than by default keep the run short.
NOTHING_SELECTED = 1e3  # The tests do not depend on the fit's λ, so the cheapest fit will do.
LEAST_COVERAGE = 0.93
EFFECT = 0.3  # of a treatment that has one
TREATMENT_SPLITS = 2
MOST_REJECTIONS = 0.07
LEAST_TREATMENT_COVERAGE = 0.92
LEAST_POWER = 0.65
LEAST_SPEEDUP = 10  # over hidimstat
MOST_FITS = 20  # the cost of "debiased" on 200 × 2,000, in cross-validated fits
METHODS = ("debiased", "full", "split")
PEERS = ("hidimstat, defaults", "hidimstat, nodewise lassos")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def score(tests: pd.DataFrame, truth: np.ndarray) -> Record:
    """`tests` has adjusted p-values, and may have simultaneous intervals and standard errors."""
    columns = dict(zip(tests.columns, tests.to_numpy().T, strict=True))
    found = columns["p_value"] < ALPHA
    is_real = truth != 0
    record = {"error": found[~is_real].any(), "power": found[is_real].mean()}
    if "lower" in columns:
        record["all_covered"] = not ((truth < columns["lower"]) | (truth > columns["upper"])).any()
    if "se" in columns:
        z = (columns["estimate"] - truth) / columns["se"]
        z = z[is_real] if is_real.any() else z
        record["coverage"] = (np.abs(z[~np.isnan(z)]) < CRITICAL_Z).mean()
    return {key: float(value) for key, value in record.items()}


def _tests(name: str, seed: int, method: str, adjust: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The tests of one draw, and the truth."""
    setting = BY_NAME[name]
    draw = simulate(setting, seed)
    has_factors = setting.feature == "factors"
    X = draw.X if has_factors else draw.X.to_numpy()
    fit = ncreg.fit_xy(
        X, draw.y, family=setting.family, cluster=draw.cluster, lam=NOTHING_SELECTED, seed=seed, n_jobs=1
    )
    splits = SPLITS if method == "split" else None
    return fit.infer(method, "term" if has_factors else "column", splits=splits, adjust=adjust), draw.truth.to_numpy()


def tested(name: str, seed: int, method: str) -> Record:
    try:
        tests, truth = _tests(name, seed, method, "fwer")
    except ncreg.DataError:
        return {"used": "refused"}
    return score(tests, truth) | {"used": tests.attrs["method"]}


def discovered(name: str, seed: int, method: str) -> Record:
    """The shares of the discoveries that are false, and whose intervals miss. Without discoveries, both are zero."""
    tests, truth = _tests(name, seed, method.removesuffix(", fdr"), "fdr")
    found = tests["p_value"].to_numpy() < ALPHA
    misses = (truth < tests["lower"].to_numpy()) | (truth > tests["upper"].to_numpy())
    discoveries = max(found.sum(), 1)
    shares = {"false": (found & (truth == 0)).sum() / discoveries, "missed": (found & misses).sum() / discoveries}
    return {key: float(value) for key, value in (shares | {"power": found[truth != 0].mean()}).items()}


def percent(share: float) -> str:
    return "–" if np.isnan(share) else f"{share:.1%}"


def show(rows: list[dict[str, str]]) -> None:
    print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n")


def error_allowed(draws: int) -> float:
    """The level, and two standard errors of the simulation."""
    return float(ALPHA + 2 * np.sqrt(ALPHA * (1 - ALPHA) / draws))


def levels(draws: int, other_draws: int, keep: Path | None, only: str) -> list[str]:
    names = [name for name in BY_NAME if re.search(only, name)]
    auto = collect([(name, seed, "auto") for seed in range(draws) for name in names], tested, keep)
    # The method that "auto" chose is not run a second time.
    chosen = dict(zip(zip(auto["setting"], auto["seed"], strict=True), auto["used"], strict=True))
    keys = [(name, seed, method) for name, seed in chosen if seed < other_draws for method in METHODS]
    others = collect([key for key in keys if chosen[key[:2]] != key[2]], tested, keep)
    results = pd.concat([auto, auto.assign(method=auto["used"]), others])
    measures = ["error", "power", "coverage", "all_covered"]
    groups = results.groupby(["setting", "method"])
    means = groups[measures].mean()
    used = groups["used"].agg(lambda methods: " or ".join(sorted(set(methods))))

    def auto_row(name: str) -> dict[str, str]:
        headings = ["familywise error", "power", "coverage, singly", "coverage, all at once"]
        cells = dict(zip(headings, map(percent, means.loc[name, "auto"]), strict=True))
        return {"setting": name, "method": used[name, "auto"], **cells}

    def methods_row(name: str) -> dict[str, str]:
        cells = {"setting": name}
        for method in METHODS:
            shares = means.loc[(name, method), ["error", "power", "all_covered"]]
            cells[method] = "refused" if used[name, method] == "refused" else ", ".join(map(percent, shares))
        return cells

    show([auto_row(name) for name in names])
    if other_draws:
        show([methods_row(name) for name in names])
    for (name, method), refusals in groups["used"].agg(lambda methods: (methods == "refused").mean()).items():
        if 0 < refusals < 1:
            print(f"{name}: {method} was refused in {refusals:.1%} of the draws, which are left out.")
    checked = [BY_NAME[name] for name in names if name != UNKNOWABLE.name]
    return [text for setting in checked for text in shortfalls(setting, means.loc[setting.name, "auto"], draws)]


def shortfalls(setting: Setting, auto: pd.Series, draws: int) -> list[str]:
    is_met = {
        "familywise error": auto["error"] <= error_allowed(draws),
        "coverage, singly": auto["coverage"] >= LEAST_COVERAGE,
        "coverage, all at once": auto["all_covered"] >= LEAST_COVERAGE,
        "power": setting not in (WIDE_CHAIN, LONG_CHAIN) or auto["power"] >= LEAST_POWER,
    }
    return [f"{setting.name}: {target}" for target, met in is_met.items() if not met]


def false_discovery_rates(draws: int, keep: Path | None, only: str) -> list[str]:
    names = [name for name in BY_NAME if re.search(only, name)]
    keys = [(name, seed, "auto, fdr") for seed in range(draws) for name in names]
    groups = collect(keys, discovered, keep).groupby("setting", sort=False)
    means = groups[["false", "missed", "power"]].mean()
    headings = ["false discovery rate", "intervals that miss", "power"]
    show([{"setting": name, **dict(zip(headings, map(percent, means.loc[name]), strict=True))} for name in names])
    is_too_high = means["false"] > ALPHA + 2 * groups["false"].sem()
    return [f"{name}: false discovery rate" for name in means.index[is_too_high] if name != UNKNOWABLE.name]


def treated(name: str, seed: int, method: str) -> Record:
    """Whether the test rejects a treatment that has no effect, and whether its interval holds a real effect."""
    setting = next(setting for setting in CONFOUNDED if setting.name == name)
    if method == "full" and setting.p >= setting.n:
        return {"rejects": np.nan}
    try:
        idle = _treatment_test(setting, 0.0, seed, method)
        real = _treatment_test(setting, EFFECT, seed, method)
    except ncreg.DataError:
        return {"rejects": np.nan}
    if np.isnan([idle["p_value"], real["p_value"]]).any():
        return {"rejects": np.nan}
    covers = real["lower"] <= EFFECT <= real["upper"]
    return {"rejects": float(idle["p_value"] < ALPHA), "covers": float(covers), "width": real["upper"] - real["lower"]}


def _treatment_test(setting: Confounded, effect: float, seed: int, method: str) -> pd.Series:
    """The treatment's own p-value and 95% interval. Those of "split" keep the default adjustment."""
    draw, weights = confound(setting, effect, seed)
    options = {"family": setting.family, "cluster": draw.cluster, "weights": weights, "seed": seed, "n_jobs": 1}
    fit = ncreg.fit_xy(draw.X.to_numpy(), draw.y, unpenalized=["x0"], lam=NOTHING_SELECTED, **options)
    if method == "split":
        return fit.infer(method, splits=TREATMENT_SPLITS).loc["x0"]
    return fit.infer(method, adjust="none").loc["x0"]


def treatment(draws: int, keep: Path | None) -> list[str]:
    keys = [
        (setting.name, seed, method) for setting in CONFOUNDED for method in setting.methods for seed in range(draws)
    ]
    groups = collect(keys, treated, keep).groupby(["setting", "method"])
    rows = []
    missed = []
    for setting in CONFOUNDED:
        cells = {"setting": setting.name} | dict.fromkeys(METHODS, "not run")
        for method in setting.methods:
            results = groups.get_group((setting.name, method)).dropna()
            if results.empty:
                cells[method] = "refused"
                continue
            if len(results) < draws:
                print(f"{setting.name}: {method} had no test in {draws - len(results)} draws, which are left out.")
            rejects, covers = results[["rejects", "covers"]].mean()
            cells[method] = f"{percent(rejects)}, {percent(covers)}, {results['width'].median():.2f}"
            if rejects > MOST_REJECTIONS or covers < LEAST_TREATMENT_COVERAGE:
                missed.append(f"{setting.name}: {method}")
        rows.append(cells)
    show(rows)
    return missed


def desparsified_lasso(draw: Draw, seed: int, method: str) -> pd.DataFrame:
    """In hidimstat 0.4.0 the nodewise lassos have a penalty of one by default, at which they select nothing here.

    With `preconfigure_model_x_path=None`, each has its documented penalty: 1% of the least that selects nothing.
    """
    from hidimstat import DesparsifiedLasso

    options = {} if method == PEERS[0] else {"preconfigure_model_x_path": None}
    model = DesparsifiedLasso(random_state=seed, **options)
    model.fit_importance(draw.X.to_numpy(), draw.y)
    return pd.DataFrame({"p_value": 1 - (1 - model.pvalues_) ** len(draw.truth)}, draw.truth.index)


def raced(name: str, seed: int, method: str) -> Record:
    """Each is timed from the data to the p-values, which have Šidák's adjustment."""
    draw = simulate(BY_NAME[name], seed)
    if method in PEERS:
        tests, seconds = timed(lambda: desparsified_lasso(draw, seed, method))
    else:
        X = draw.X.to_numpy()
        tests, seconds = timed(lambda: ncreg.fit_xy(X, draw.y, lam=NOTHING_SELECTED, n_jobs=1).infer("debiased"))
    least_idle = tests["p_value"][draw.truth == 0].min()
    real = {f"real_{k}": float(p) for k, p in enumerate(tests["p_value"][draw.truth != 0])}
    return score(tests, draw.truth.to_numpy()) | {"seconds": seconds, "least_idle": float(least_idle)} | real


def peer(draws: int, nodewise_draws: int, keep: Path | None) -> list[str]:
    counts = {"ncreg": draws, PEERS[0]: draws, PEERS[1]: nodewise_draws}
    counts = {method: count for method, count in counts.items() if count}
    keys = [(WIDE_CHAIN.name, seed, method) for seed in range(draws) for method in counts if seed < counts[method]]
    results = dict(list(collect(keys, raced, keep).groupby("method")))
    rows = []
    missed = []
    for method in counts:
        theirs = results[method]
        ours = results["ncreg"].head(len(theirs))
        speedup = np.median(theirs["seconds"].to_numpy() / ours["seconds"].to_numpy())
        cells = {"familywise error": theirs["error"].mean(), "power": theirs["power"].mean()}
        cells["power at a true 5%"] = power_at_true_level(theirs)
        timing = {"seconds": f"{theirs['seconds'].median():.3f}", "times ncreg's": f"{speedup:.1f}"}
        rows.append({"": method, "draws": str(len(theirs))} | {k: percent(v) for k, v in cells.items()} | timing)
        if method in PEERS:
            missed += [f"{method}: power"] * (power_at_true_level(ours) < power_at_true_level(theirs))
            missed += [f"{method}: time"] * bool(speedup < LEAST_SPEEDUP)
    show(rows)
    return missed


def power_at_true_level(results: pd.DataFrame) -> float:
    """The power at the threshold that would have made a false discovery in 5% of these draws."""
    threshold = results["least_idle"].quantile(ALPHA)
    return float((results.filter(like="real_") < threshold).mean(axis=None))


def cost(repeats: int = 3) -> list[str]:
    rows = []
    missed = []
    for family, rho in [("gaussian", 0.0), ("gaussian", 0.5), ("gaussian", 0.9), ("binomial", 0.5), ("cox", 0.5)]:
        fit_time, infer_time = np.median([_times(family, rho, seed) for seed in range(repeats)], axis=0)
        fits = infer_time / fit_time
        cells = {"fit, seconds": f"{fit_time:.2f}", "debiased, seconds": f"{infer_time:.2f}", "fits": f"{fits:.1f}"}
        rows.append({"family": family, "chain": f"{rho:g}", **cells})
        missed += [f"200 × 2,000, {family}, chain of {rho:g}: time"] * bool(fits > MOST_FITS)
    show(rows)
    return missed


def _times(family: str, rho: float, seed: int) -> tuple[float, float]:
    data, _ = ncreg.simulate(200, 2000, 3, family=family, design="autoregressive", rho=rho, seed=seed)
    X = data.filter(regex="^x").to_numpy()
    y = data.drop(columns=data.filter(regex="^x").columns).squeeze().to_numpy()
    fit, fit_time = timed(lambda: ncreg.fit_xy(X, y, family=family, n_jobs=1))
    return fit_time, timed(lambda: fit.infer("debiased"))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["levels", "fdr", "treatment", "peer", "cost"])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--other-draws", type=int, default=500, help='of the methods that "auto" does not choose')
    parser.add_argument("--nodewise-draws", type=int, default=500, help="of hidimstat with its nodewise lassos")
    parser.add_argument("--only", default="", help='a pattern for the names of the settings of "levels" and "fdr"')
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "levels": lambda: levels(options.draws, options.other_draws, options.keep, options.only),
        "fdr": lambda: false_discovery_rates(options.draws, options.keep, options.only),
        "treatment": lambda: treatment(options.draws, options.keep),
        "peer": lambda: peer(options.draws, min(options.draws, options.nodewise_draws), options.keep),
        "cost": cost,
    }
    if missed := [text for part in options.parts for text in parts[part]()]:
        sys.exit("Missed:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()

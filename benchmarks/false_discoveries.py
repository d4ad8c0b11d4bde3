"""The errors of a naive refit, and the bounds of mfdr() and stability(), by simulation. See docs/error-rates.md.

    python benchmarks/false_discoveries.py [--draws 500] [--keep draws.jsonl]

With --keep, each draw is written as it is done, and a run that was stopped goes on from there.
The exit status is 1 if a count of false selections exceeds its bound by more than simulation error.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from inference_records import Record, collect
from inference_settings import BLOCK, BY_NAME, PLAIN, simulate
from tabulate import tabulate

import ncreg

DEEPER = 3  # the expected false selections at which the path is looked at a second time
COUNTS = {
    "chosen": "false at chosen λ (mfdr)",
    "deeper": "false further down (mfdr)",
    "stable": "falsely stable (bound)",
}


def naive(fit: ncreg.Fit, truth: pd.Series) -> dict[str, float]:
    """The errors of the p-values and intervals that a refit prints."""
    if not fit.support:
        return {"error": 0, "covered": 0, "intervals": 0}
    refit = fit.refit()
    selected = truth[fit.support]
    ends = refit.conf_int().loc[fit.support]
    return {
        "error": ((refit.pvalues[fit.support] < 0.05) & (selected == 0)).any(),
        "covered": selected.between(ends[0], ends[1]).sum(),
        "intervals": len(selected),
    }


def counted(name: str, seed: int, _method: str) -> Record:
    setting = BY_NAME[name]
    X, y, truth, _ = simulate(setting, seed)
    folds = 10 if setting.p > setting.n else 5  # Fewer than by default keep the run short.
    fit = ncreg.fit_xy(X, y, family=setting.family, folds=folds, seed=seed, n_jobs=1)
    stability = fit.stability(pairs=5)
    mfdr = fit.mfdr()
    independent = truth.index[BLOCK:] if setting.rho else truth.index[truth == 0]
    false = (fit.path.coefs[independent] != 0).sum(axis=1)
    expected = mfdr["expected_false"]
    chosen = (mfdr["lam"] == fit.lam).idxmax()
    deeper = expected.clip(upper=DEEPER).idxmax()
    record = naive(fit, truth) | {
        "chosen_false": false[chosen],
        "chosen_bound": expected[chosen],
        "deeper_false": false[deeper],
        "deeper_bound": expected[deeper],
        "stable_false": stability["stable"][truth == 0].sum(),
        "stable_bound": stability.attrs["expected_false"],
    }
    return {key: float(value) for key, value in record.items()}


def line(name: str, draws: pd.DataFrame) -> dict[str, str]:
    mean = draws.mean(numeric_only=True)
    coverage = mean["covered"] / mean["intervals"] if mean["intervals"] else np.nan
    cells = {"setting": name, "refit's error": f"{mean['error']:.1%}", "refit's coverage": f"{coverage:.1%}"}
    for kind, heading in COUNTS.items():
        cells[heading] = f"{mean[f'{kind}_false']:.2f} ({mean[f'{kind}_bound']:.2f})"
    return cells


def shortfalls(name: str, draws: pd.DataFrame) -> list[str]:
    excess = {heading: draws[f"{kind}_false"] - draws[f"{kind}_bound"] for kind, heading in COUNTS.items()}
    return [f"{name}: {heading}" for heading, values in excess.items() if values.mean() > 2 * values.sem()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ncreg.ConvergenceWarning)
    keys = [(setting.name, seed, "selection") for seed in range(options.draws) for setting in PLAIN]
    settings = list(collect(keys, counted, options.keep).groupby("setting", sort=False))
    print(tabulate([line(*setting) for setting in settings], "keys", "github", disable_numparse=True))
    if missed := [text for setting in settings for text in shortfalls(*setting)]:
        sys.exit("Beyond the bound:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()

"""How often the intervals of effect() hold the truth, and how wide they are. Prints the table in docs/error-rates.md.

    python benchmarks/effects.py [--draws 500] [--peer-draws 0] [--only PATTERN] [--keep draws.jsonl]

The oracle is the unpenalised fit on the treatment and the real controls, in their true form. The peer is DoubleML,
which must be installed. With --keep, each result is written as it is done, and a run that was stopped goes on from
there. The exit status is 1 if effect() covers too seldom or too often.
"""

import argparse
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from inference import NOTHING_SELECTED, percent, show
from inference_records import Record, collect
from inference_settings import FOR_EFFECTS, Confounded, Draw, as_they_act, confound
from scipy.special import expit

import ncreg

BY_NAME = {setting.name: setting for setting in FOR_EFFECTS}
EFFECT = 0.3
LEAST_COVERAGE = 0.92
MOST_COVERAGE = 0.98
PEER = "DoubleML"


def has_peer(setting: Confounded) -> bool:
    """Its partially linear model is for least squares, and its interactive model for a binary treatment."""
    return setting.family == "gaussian" or setting.feature == "binary treatment"


def estimated(name: str, seed: int, method: str) -> Record:
    setting = BY_NAME[name]
    draw, weights = confound(setting, EFFECT, seed)
    X = draw.X.to_numpy()
    real = as_they_act(setting, X[:, 1:])
    truth = EFFECT
    scale = "link"
    if setting.feature == "binary treatment":
        untreated = real @ draw.truth.to_numpy()[1 : 1 + real.shape[1]]
        truth = np.mean(expit(untreated + EFFECT) - expit(untreated))
        scale = "response"

    if method == PEER:
        estimate, lower, upper = double_ml(setting, draw, seed)
    else:
        options = {"family": setting.family, "cluster": draw.cluster, "weights": weights, "n_jobs": 1}
        if method == "oracle":
            fit = ncreg.fit_xy(np.column_stack([X[:, 0], real]), draw.y, lam=0, **options)
        else:
            options |= {"curves": True} if setting.feature == "curves" else {}
            fit = ncreg.fit_xy(X, draw.y, unpenalized=["x0"], lam=NOTHING_SELECTED, **options)
        estimate, lower, upper = fit.effect("x0", scale=scale).iloc[0][["estimate", "lower", "upper"]]
    return {"covers": float(lower <= truth <= upper), "width": float(upper - lower), "error": float(estimate - truth)}


def double_ml(setting: Confounded, draw: Draw, seed: int) -> tuple[float, float, float]:
    """Five-fold cross-fitting of cross-validated lassos, on splines if the controls are curved. It takes no weights."""
    import doubleml
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import SplineTransformer, StandardScaler

    np.random.seed(seed)
    frame = draw.X.assign(y=draw.y)
    clusters = {}
    if draw.cluster is not None:
        frame["cluster"] = draw.cluster
        clusters = {"cluster_cols": "cluster"}
    data = doubleml.DoubleMLData(frame, "y", "x0", list(draw.X.columns[1:]), **clusters)
    if setting.feature == "binary treatment":
        learner = LogisticRegressionCV(Cs=np.geomspace(0.01, 1, 8), l1_ratios=[1], solver="liblinear", cv=3)
        model = doubleml.DoubleMLIRM(data, learner.set_params(scoring="neg_log_loss"), learner)
    else:
        learner = LassoCV(alphas=20, eps=0.01, cv=3)
        if setting.feature == "curves":
            splines = SplineTransformer(n_knots=10, knots="quantile", extrapolation="linear")
            learner = make_pipeline(splines, StandardScaler(), learner)
        model = doubleml.DoubleMLPLR(data, learner, learner)
    lower, upper = model.fit().confint().iloc[0]
    return model.coef[0], lower, upper


def report(results: pd.DataFrame) -> list[str]:
    """Each cell has the coverage and the median width. Returns the settings in which effect() misses its range."""
    rows = []
    missed = []
    for name, of_setting in results.groupby("setting", sort=False):
        cells = {"setting": name, "effect()": "", "its bias": "", "oracle": "", PEER: "–"}
        for method, own in of_setting.groupby("method"):
            cells[method] = f"{percent(own['covers'].mean())}, {own['width'].median():.2f}"
        ours = of_setting[of_setting["method"] == "effect()"]
        cells["its bias"] = f"{ours['error'].mean():.3f}"
        rows.append(cells)
        if not LEAST_COVERAGE <= ours["covers"].mean() <= MOST_COVERAGE:
            missed.append(name)
    show(rows)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--peer-draws", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the names of the settings to run")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [name for name in BY_NAME if re.search(options.only, name)]
    keys = [
        (name, seed, method) for seed in range(options.draws) for name in names for method in ("effect()", "oracle")
    ]
    keys += [(name, seed, PEER) for seed in range(options.peer_draws) for name in names if has_peer(BY_NAME[name])]
    if missed := report(collect(keys, estimated, options.keep)):
        sys.exit("Missed:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()

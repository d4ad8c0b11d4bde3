"""What the tests of `infer()` and `effect()` assume, and why some could not be made, in the words that are printed."""

import numpy as np
import pandas as pd

from ..errors import DataWarning, counted, listing, warn
from ..inference.wald import Obstacle
from ..selection.training_data import InMemoryData

MOST_FOLDS = 20  # More fold labels than this are more likely to be subjects than folds.
WIDE = 10  # An interval reaches this many standard errors only if it has very few degrees of freedom.
MOST_EXPLAINED = 3  # how many wide intervals have their rows named
EXTREME = 0.1  # A row is named if it holds this share of a column's variance.

METHODS = {
    "full": "the unpenalised fit on all columns",
    "debiased": "debiased estimates from an MCP fit",
    "split": "{splits}, each selecting on half of the rows and testing on the rest",
}
ASSUMPTIONS = {
    "full": "that the model's form is right",
    "debiased": "that the model's form is right, that few columns have an effect",
    "split": "that the model's form is right, that half of the rows are enough to select every real column",
}
NOT_SPARSE = (
    "These data cannot show that few columns have an effect. If many do, a column can take the credit of those that "
    "are correlated with it."
)
BIASED_OUTWARDS = (
    "With so few events for each column, the full fit is biased away from zero, and its intervals can miss a large "
    "effect. infer('debiased') fits fewer columns."
)
DOUBLE_SELECTION = (
    "An unpenalised term is tested beside the columns that predict the response and those that predict the term "
    "(double selection)."
)
IMPUTED = (
    "They take imputed values as observed, so a column with many gaps can pass part of its effect to the columns "
    "that are correlated with it."
)
REASONS = {
    Obstacle.LEFT_OUT: "left out by an infinite penalty factor",
    Obstacle.CONSTANT: "constant",
    Obstacle.REDUNDANT: "the rest of its basis and the intercept already span it",
    Obstacle.COLLINEAR: "collinear with other columns",
    Obstacle.COLLINEAR_IF_SEPARATED: (
        "some outcomes are separable, and the rows that remain cannot tell this effect from those of other columns"
    ),
    Obstacle.DETERMINED: "the controls determine the variable there, as when a combination of levels has no rows",
    Obstacle.INFINITE: (
        "the estimate is infinite, because some outcomes are separable (if that is so for every level of a factor, "
        "try another reference level)"
    ),
    Obstacle.ONE_UNIT: (
        "too few {unit}s bear on the estimate to measure its noise, as when a level is rare, or when columns are "
        "collinear in all but a few {unit}s"
    ),
}
EVIDENT = (Obstacle.LEFT_OUT, Obstacle.CONSTANT, Obstacle.REDUNDANT)  # These leave the user nothing to mend.


def wording(
    rows: InMemoryData, method: str, asked: str, splits: int, obstacles: dict[str, Obstacle], has_imputed: bool
) -> dict[str, object]:
    """The `attrs` from which a summary describes the tests. `asked` is the method that the user named."""
    errors = "robust (HC3)" if rows.sample.cluster is None else "cluster-robust (CR3)"
    chosen = ", chosen by 'auto'" if asked == "auto" else ""
    what = METHODS[method].format(splits=counted(splits, "sample split"))
    notes = [f"The tests assume {ASSUMPTIONS[method]}, and that {_unit(rows)}s are independent."]
    if method == "debiased":
        notes.append(NOT_SPARSE)
    if has_imputed:
        notes.append(IMPUTED)
    if method == "split":
        notes.append("A column has no test if under a quarter of the splits selected it.")
        notes.append("Each split tests on half of the rows, so these tests have less power than those on all rows.")
    return {
        "description": f"method {method!r}{chosen}: {what}, with {errors} standard errors",
        "notes": notes + untested_sentences(rows, obstacles),
        "untested": {name: reason(rows, obstacle) for name, obstacle in obstacles.items()},
    }


def effect_notes(
    rows: InMemoryData, quantity: str, level: float, controls: list[int], candidates: int | None, has_imputed: bool
) -> list[str]:
    """`controls` counts those of each variable. `candidates` is None if they were not selected."""
    errors = "robust" if rows.sample.cluster is None else "cluster-robust"
    notes = [
        f"Estimate: {quantity}, averaged over the training rows. The {100 * level:g}% intervals use {errors} standard "
        "errors with a small-sample correction, and are not adjusted for the number of tests."
    ]
    sparsity = ""
    if candidates is None:
        notes.append("The controls are all the other columns.")
    else:
        count = f"{min(controls):,}" + (f" to {max(controls):,}" if max(controls) > min(controls) else "")
        notes.append(
            f"Double selection took {count} of the model's {counted(candidates, 'column')} as controls. To keep a term "
            "whole, such as fixed effects, name it in unpenalized=."
        )
        sparsity = "that few controls matter, "
    notes.append(
        f"The intervals assume that no confounder is missing from the model, {sparsity}that the model's form is "
        f"right, and that {_unit(rows)}s are independent."
    )
    return [*notes, IMPUTED] if has_imputed else notes


def wide_interval_notes(
    rows: InMemoryData, tests: pd.DataFrame, columns: list[str], index: pd.Index | None
) -> list[str]:
    """Say why an interval is far wider than its standard error suggests. `columns` and `index` label the `rows`."""
    if "se" not in tests:
        return []
    is_wide = tests["upper"] - tests["estimate"] > WIDE * tests["se"]
    names = tests.index[is_wide].unique("term").tolist()
    if not names:
        return []
    sentences = [
        f"The interval is very wide for {listing(names)}: the estimate rests on very few {_unit(rows)}s, as when a "
        "value is extreme or a level is rare."
    ]
    for name in names[:MOST_EXPLAINED]:
        if name in columns and index is not None:
            sentences += _extreme_rows(rows, name, columns.index(name), index)
    return [" ".join(sentences)]


def _extreme_rows(rows: InMemoryData, name: str, column: int, index: pd.Index) -> list[str]:
    values = rows.sample.X.columns(np.array([column]))[0]
    weights = rows.sample.weights
    squares = weights * (values - np.average(values, weights=weights)) ** 2
    shares = squares / squares.sum()
    is_extreme = shares >= EXTREME
    if not is_extreme.any():
        return []
    labels = index[is_extreme].tolist()
    subject = "The row labelled {} holds" if len(labels) == 1 else "The rows labelled {} hold"
    return [
        f"{subject.format(', '.join(map(str, labels)))} {shares[is_extreme].sum():.0%} of the variance of {name!r}."
    ]


def warn_about_tests(rows: InMemoryData, method: str, obstacles: dict[str, Obstacle]) -> None:
    unexpected = {name: obstacle for name, obstacle in obstacles.items() if obstacle not in EVIDENT}
    sentences = untested_sentences(rows, unexpected)
    labels = rows.folds.labels
    if method != "split" and labels is not None and rows.sample.cluster is None:
        count = len(np.unique(labels))
        if MOST_FOLDS < count < rows.sample.nobs:
            sentences.append(
                f"folds= has {count:,} labels, but method {method!r} takes rows with one label to be independent. "
                "If they are not, give the labels as cluster=."
            )
    if sentences:
        warn(" ".join(sentences), DataWarning)


def untested_sentences(rows: InMemoryData, obstacles: dict[str, Obstacle]) -> list[str]:
    sentences = []
    for kind in Obstacle:
        names = [name for name, obstacle in obstacles.items() if obstacle is kind]
        if names:
            sentences.append(f"There is no test of {listing(names)}: {reason(rows, kind)}.")
    return sentences


def reason(rows: InMemoryData, obstacle: Obstacle) -> str:
    return REASONS[obstacle].format(unit=_unit(rows))


def _unit(rows: InMemoryData) -> str:
    return "row" if rows.sample.cluster is None else "cluster"

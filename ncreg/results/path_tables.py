"""The frames that describe a whole path. Each has one row for each value of λ, unless it says otherwise."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..selection.tuning import choose
from .selection import Selection


def by_stage(columns: dict[str, Array]) -> pd.DataFrame:
    """The arrays are copied, so that a user who edits the frame does not change the fit."""
    return pd.DataFrame(columns, copy=True).rename_axis("stage")


def lambdas(selection: Selection) -> pd.Series:
    return by_stage({"lam": selection.path.stages.lam})["lam"]


def coefs(selection: Selection) -> pd.DataFrame:
    stages = selection.path.stages
    shape = selection.model.shape
    values = shape.coefficients(stages.beta.toarray())
    labels = selection.names
    if selection.lists_intercept:
        values = np.concatenate([selection.intercepts(stages)[:, None], values], axis=1)
        labels = ["Intercept", *labels]
    if shape.slope_labels:
        labels = pd.MultiIndex.from_product([labels, shape.slope_labels], names=["term", shape.heading])
    return pd.DataFrame(values.reshape(len(stages), len(labels)), columns=labels).rename_axis("stage")


def standardised_coefs(selection: Selection) -> pd.DataFrame:
    """The coefficients per standard deviation, of only the columns that are nonzero somewhere on the path.

    A column that has several coefficients is shown by their norm.
    """
    stages = selection.path.stages
    index, values = stages.packed("effects")
    names = selection.names
    return pd.DataFrame(values * stages.sd[index], columns=[names[j] for j in index])


def overview(selection: Selection) -> pd.DataFrame:
    path = selection.path
    stages = path.stages
    columns = {
        "lam": stages.lam,
        "size": stages.size,
        "deviance": stages.deviance / path.model.family.deviance_unit,
        "hbic": path.criterion("hbic"),
        "omega": stages.omega,
        "iterations": stages.iterations,
        "converged": path.converged,
    }
    return by_stage(columns)


def cv(selection: Selection) -> pd.DataFrame:
    """The held-out error at the values of λ that all folds reached. This runs the folds if need be."""
    selection.path_set.validate()
    path = selection.path
    assert path.cv is not None
    reached = len(path.cv.mean)
    return by_stage({"lam": path.stages.lam[:reached], "mean": path.cv.mean, "se": path.cv.se})


def one_standard_error(selection: Selection) -> tuple[int, float, float] | None:
    """The path and the λ that "cv1se" takes, and the score that they must reach; or None without a standard error."""
    paths = selection.path_set.paths
    which, best = choose(paths, "cv")
    curve = paths[which].cv
    assert curve
    if np.isnan(curve.se[best]):
        return None
    allowance = -curve.se[best] if curve.larger_is_better else curve.se[best]
    which, stage = choose(paths, "cv1se")
    return which, float(paths[which].stages.lam[stage]), float(curve.mean[best] + allowance)


def trace(selection: Selection) -> pd.DataFrame:
    """One row for each iteration of the solver."""
    if not selection.model.control.trace:
        raise ValueError("Iterations were not recorded. Fit with control=ncreg.Control(trace=True).")
    stages = selection.path.stages
    table = pd.DataFrame(stages.trace, columns=["stage", "objective", "omega", "L"], copy=True)
    table = table.astype({"stage": int})
    table.insert(1, "lam", stages.lam[table["stage"]])
    table.insert(2, "iteration", table.groupby("stage").cumcount())
    return table

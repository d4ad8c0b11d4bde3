"""`Path`, and the other frames that describe a whole path. Most have one row for each value of λ."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..compiled import Array
from .selection import Selection


@dataclass(frozen=True, repr=False, eq=False)
class Path:
    """The fits at every value of λ, from the largest down. Each is called a stage, and they are numbered from 0."""

    _selection: Selection

    @property
    def lambdas(self) -> pd.Series:
        """The values of λ."""
        return by_stage({"lam": self._selection.path.stages.lam})["lam"]

    @property
    def coefs(self) -> pd.DataFrame:
        """One row for each value of λ, with the columns of ``params``. It is built anew on each use."""
        selection = self._selection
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

    @property
    def table(self) -> pd.DataFrame:
        """One row for each value of λ. `converged` is false if the solver fell short in the fit or in any fold."""
        path = self._selection.path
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

    @property
    def trace(self) -> pd.DataFrame:
        """The solver's iterations, after ``Control(trace=True)``.

        Each has the objective and ω, the distance from a stationary point. L is the inverse step size of the
        proximal method. Iteration 0 is where a stage starts, at the solution of the one before.
        """
        return trace(self._selection)

    @property
    def ending(self) -> str:
        """Why the path goes no further."""
        return self._selection.path.ending

    def __repr__(self) -> str:
        lam = self._selection.path.stages.lam
        return f"<Path: {len(lam)} values of lambda, from {lam[0]:.4g} to {lam[-1]:.4g}; {self.ending}>"


def by_stage(columns: dict[str, Array]) -> pd.DataFrame:
    """The arrays are copied, so that a user who edits the frame does not change the fit."""
    return pd.DataFrame(columns, copy=True).rename_axis("stage")


def cv(selection: Selection) -> pd.DataFrame:
    """The held-out error at the values of λ that all folds reached. This runs the folds if need be."""
    selection.path_set.validate()
    path = selection.path
    assert path.cv is not None
    reached = len(path.cv.mean)
    return by_stage({"lam": path.stages.lam[:reached], "mean": path.cv.mean, "se": path.cv.se})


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

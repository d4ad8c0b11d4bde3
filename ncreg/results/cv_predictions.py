"""Each training row's prediction from the folds that did not train on it: `cv_predict()`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..design.layout import Layout
from ..errors import DataWarning, warn
from ..families.held_out import PathCoefficients
from ..solvers.problem import Model
from . import predictions, survival_curves
from .selection import Selection


@dataclass(frozen=True)
class _FoldFit:
    """One fold's fit at the chosen λ. What it knows of the rows, such as Cox's baseline, comes from its own."""

    layout: Layout
    model: Model
    training: Sample  # The other rows have no weight.
    fit: PathCoefficients

    def linear_predictor(self, rows: Array) -> Array:
        """On the scale of `Selection.linear_predictor`."""
        eta = self.fit.predict(self.training, rows)[0]
        if self.training.exposure is not None:
            eta -= np.log(self.training.exposure[rows])
        if not self.model.family.has_intercept:  # Only then can the columns be shifted with nothing to absorb it.
            eta += self.fit.coefs[0] @ self.layout.shift[self.fit.index]
        return np.asarray(eta)

    @cached_property
    def _all_rows(self) -> Array:
        return self.linear_predictor(np.arange(len(self.training.y)))

    @property
    def average_linear_predictor(self) -> float:
        return float(np.average(self._all_rows, weights=self.training.weights))

    @property
    def baseline(self) -> Array:
        return self.model.family.baseline(self.training, self._all_rows)


def warn_of_unequal_levels(selection: Selection, kind: str) -> None:
    """Without an intercept, the level of a fold's predictions depends on where each column has its zero."""
    if kind in ("response", "link") and not selection.model.family.has_intercept:
        warn(
            f"With type={kind!r}, each fold's predictions have a level of their own, so rows can be compared only "
            "within a fold. Use type='risk' to compare all rows.",
            DataWarning,
        )


def cv_predict(selection: Selection, kind: str, times: Sequence[float] | None) -> pd.Series | pd.DataFrame:
    """A row that several folds test gets the mean of their predictions, and one that none tests gets NaN."""
    rows = selection.path_set.rows("cv_predict()")
    if kind == "class":
        probability = cv_predict(selection, "response", None)
        return predictions.from_linear_predictor(selection, probability - 0.5, "class", None)
    if kind == "survival" and times is None:
        times = survival_curves.event_times(selection.baseline).tolist()
    if times is not None:
        survival_curves.require_room(len(rows.sample.y), np.size(times), selection.model.control.max_memory)
    division = rows.divide()
    parts = []
    tested = []
    for fold, fit in enumerate(selection.fold_fits(rows)):
        test = division.test(fold)
        fold_fit = _FoldFit(selection.layout, selection.model, division.sample.only(division.training(fold)), fit)
        eta = selection.layout.labelled(fold_fit.linear_predictor(test), None)
        strata = predictions.strata_of_training_rows(selection.layout, fold_fit.training)
        test_strata = None if strata is None else strata[test]
        parts.append(predictions.from_linear_predictor(fold_fit, eta, kind, times, test_strata))
        tested.append(test)
    found = pd.concat(parts)
    places = np.concatenate(tested)
    origin = places if division.origin is None else division.origin[places]
    values = _mean_by_row(found.to_numpy(), origin, division.sample.frequency[places], len(rows.sample.y))
    if isinstance(found, pd.DataFrame):
        return pd.DataFrame(values, selection.path_set.index, found.columns)
    return pd.Series(values[:, 0], selection.path_set.index, name=found.name)


def _mean_by_row(values: Array, origin: Array, copies: Array, rows: int) -> Array:
    """`values` has one entry, or one row, for each time that a row was tested."""
    values = values.reshape(len(origin), -1)
    tests = np.bincount(origin, copies, rows)
    means = np.zeros((rows, values.shape[1]))
    np.add.at(means, origin, values * (copies / tests[origin])[:, None])
    means[tests == 0] = np.nan
    return means

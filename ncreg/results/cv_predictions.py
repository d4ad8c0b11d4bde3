"""Each training row's prediction from the folds that did not train on it: `cv_predict()`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Intercept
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

    @property
    def intercept(self) -> Intercept:
        """For the columns as the user gave them."""
        shape = self.model.shape
        shift = np.kron(self.layout.shift[:, None], shape.basis)[self.fit.index]
        return np.asarray(self.fit.intercept[0] - self.fit.coefs[0] @ shift)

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
    model = selection.model
    if kind in ("response", "link") and model.family.has_baseline:
        comparable = "risk"
    elif kind == "link" and model.shape.is_parallel:
        comparable = "response"
    else:
        return
    warn(
        f"With type={kind!r}, each fold's predictions have a level of their own, so rows can be compared only "
        f"within a fold. Use type={comparable!r} to compare all rows.",
        DataWarning,
    )


def cv_predict(selection: Selection, kind: str, times: Sequence[float] | None) -> pd.Series | pd.DataFrame:
    rows = selection.path_set.rows("cv_predict()")
    if kind == "class":
        probability = cv_predict(selection, "response", None)
        return predictions.most_probable(selection, probability.to_numpy(), probability.index)
    if kind in predictions.OVER_TIME and times is None:
        times = survival_curves.event_times(selection.baseline).tolist()
    if times is not None:
        survival_curves.require_room(len(rows.sample.y), np.size(times), selection.model.control.max_memory)
    return _held_out(selection, lambda fit, test: predictions.predict(fit, test, kind, times))


def held_out_eta(selection: Selection) -> Array:
    shape = selection.model.shape
    return np.asarray(_held_out(selection, lambda _, test: shape.labelled(test.eta, None)))


def _held_out(
    selection: Selection, predict: Callable[[_FoldFit, predictions.Rows], pd.Series | pd.DataFrame]
) -> pd.Series | pd.DataFrame:
    """A row that several folds test gets the mean of their predictions, and one that none tests gets NaN."""
    rows = selection.path_set.rows("cv_predict()")
    division = rows.divide()
    parts = []
    tested = []
    for fold, fit in enumerate(selection.fold_fits(rows)):
        test = division.test(fold)
        fold_fit = _FoldFit(selection.layout, selection.model, division.sample.only(division.training(fold)), fit)
        strata = predictions.strata_of_training_rows(selection.layout, fold_fit.training)
        test_strata = None if strata is None else strata[test]
        parts.append(predict(fold_fit, predictions.Rows(fold_fit.linear_predictor(test), None, test_strata)))
        tested.append(test)
    found = pd.concat(parts)
    places = np.concatenate(tested)
    origin = places if division.origin is None else division.origin[places]
    values = mean_by_row(found.to_numpy(), origin, division.sample.frequency[places], len(rows.sample.y))
    if isinstance(found, pd.DataFrame):
        return pd.DataFrame(values, selection.path_set.index, found.columns)
    return pd.Series(values[:, 0], selection.path_set.index, name=found.name)


def mean_by_row(values: Array, origin: Array, copies: Array, rows: int) -> Array:
    """`values` has one entry, or one row, for each time that a row was tested."""
    values = values.reshape(len(origin), -1)
    tests = np.bincount(origin, copies, rows)
    means = np.zeros((rows, values.shape[1]))
    np.add.at(means, origin, values * (copies / tests[origin])[:, None])
    means[tests == 0] = np.nan
    return means

"""Rows whose response is set against a prediction. They may be new rows, held-out rows or the training rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..compiled import Array
from ..design.table import UserData
from ..families.measures import Predicted
from ..results import predictions, scoring
from ..results.selection import Selection
from . import horizon


@dataclass(frozen=True)
class Tested:
    """Each field has an entry for each time that a row was tested. One repeat tests no copy of a row twice."""

    y: Array
    eta: Array  # In a model with a baseline hazard, the average training row has zero, so that fits can be pooled.
    offset: Array  # the part of η that was not fitted, with the log of any exposure
    prediction: Array  # as the user sees it: the mean, the relative hazard, or the risk by the horizon
    weights: Array  # These include the trials and the frequency.
    trials: Array
    frequency: Array
    position: Array  # of the row in its data
    cluster: Array | None
    fit: Array  # the number of the fit that made the prediction
    repeat: Array

    def __len__(self) -> int:
        return len(self.y)

    def _given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def take(self, keep: Array) -> "Tested":
        return replace(self, **{name: getattr(self, name)[keep] for name in self._given()})

    @staticmethod
    def joined(parts: Sequence["Tested"]) -> "Tested":
        names = parts[0]._given()
        return replace(parts[0], **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    @property
    def predicted(self) -> Predicted:
        return Predicted(self.y, self.eta, self.weights, self.frequency)

    @property
    def has_prediction(self) -> Array:
        return np.asarray(~np.isnan(np.column_stack([self.eta, self.prediction])).any(axis=1))

    @cached_property
    def repeats(self) -> int:
        return len(np.unique(self.repeat))

    def by_repeat(self) -> Iterator["Tested"]:
        return map(self.take, groups(self.repeat))

    def total(self, values: Array) -> Array:
        """The sum of a value over the distinct rows, each counted as often as it occurs."""
        tests = np.zeros(self.position.max(initial=0) + 1)
        for repeat in groups(self.repeat):
            tests[self.position[repeat]] += 1  # This adds one even if the row's copies lie in several folds.
        return np.asarray(self.frequency / tests[self.position] @ values)

    @cached_property
    def nobs(self) -> int:
        return round(float(self.total(np.ones(len(self)))))

    @property
    def units(self) -> int:
        """How many independent things were tested: clusters, or else rows."""
        return self.nobs if self.cluster is None else len(np.unique(self.cluster))


def groups(labels: Array) -> list[Array]:
    """The places of each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def training_rows(selection: Selection, time: float | None) -> Tested:
    sample = selection.path_set.rows("validate()").sample
    rows = predictions.training_rows(selection, "validate()")
    eta = rows.eta if sample.exposure is None else rows.eta + np.log(sample.exposure)
    predicted = Predicted(sample.y, eta, sample.weights, sample.frequency)
    found = scoring.NewRows(predicted, np.arange(len(eta)), sample.offset, sample.trials, sample.exposure)
    return _tested(selection, found, rows.strata, time)


def new_rows(
    selection: Selection, new: UserData, options: scoring.ScoreOptions, time: float | None, new_strata: str
) -> Tested:
    """The rows that have a response. `new_strata` is the ``unseen=`` for a stratum that has no baseline hazard."""
    layout = selection.layout
    found = scoring.read_rows(selection, options, new)
    if found is None:
        raise scoring.nothing_to_score(layout)
    strata = None
    if layout.strata and time is not None:
        source = layout.strata_source(layout.table(new), options.strata)
        strata = layout.strata.as_fitted(source, new_strata)[found.positions]
    return _tested(selection, found, strata, time)


def _tested(selection: Selection, found: scoring.NewRows, strata: Array | None, time: float | None) -> Tested:
    family = selection.model.family
    y, eta, weights, frequency = found.predicted
    if family.has_baseline:
        risk = None if time is None else horizon.predicted_risk(selection, eta, strata, time)
        eta = eta - selection.average_linear_predictor
        prediction = family.mean(eta) if risk is None else risk
    else:
        prediction = family.mean(eta) if found.exposure is None else family.mean(eta) / found.exposure
    first = np.zeros(len(y), int)
    return Tested(
        y=y,
        eta=eta,
        offset=found.offset,
        prediction=prediction,
        weights=weights,
        trials=found.trials,
        frequency=frequency,
        position=found.positions,
        cluster=None,
        fit=first,
        repeat=first,
    )

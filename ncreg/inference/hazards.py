"""The score test of proportional hazards (Grambsch and Therneau 1994), with its exact information.

The alternative lets a term's coefficients change along a scale of time, g. Its score and its information are those of
the partial likelihood, with each event's part multiplied by g or g².
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..losses.cox import StratifiedLikelihood
from .working_model import ScalarModel, membership

NO_INFORMATION = 1e-9  # A direction that keeps less than this share of its information cannot be tested.


class ScoreTest(NamedTuple):
    chisq: float
    df: int
    design_effect: float  # the mean ratio of the scores' robust variance to the one that the model gives them


class ChangeOverTime:
    """At the unpenalised fit on `columns`, which have a row each. `scale` is g at each row's time, from zero to one."""

    def __init__(
        self, sample: Sample, likelihood: StratifiedLikelihood, eta: Array, columns: Array, scale: Array
    ) -> None:
        model = ScalarModel(sample, likelihood, eta)
        columns = model.centered(columns)
        columns /= np.sqrt(np.einsum("ij,ij->i", model.weighted(columns), columns))[:, None]
        factors = 1 + scale  # A factor of zero would lose its event, and the test ignores a constant in g.
        once = likelihood.with_events_scaled(factors)
        twice = likelihood.with_events_scaled(factors**2)
        mixed = once.hessian(eta)(columns) @ columns.T
        # What the constant coefficients can fit is taken out of the scores, and of their information.
        fitted = np.linalg.solve(model.weighted(columns) @ columns.T, mixed).T
        self._information = twice.hessian(eta)(columns) @ columns.T - fitted @ mixed
        scores = once.scores(eta, columns) - fitted @ likelihood.scores(eta, columns)
        self._score = scores.sum(axis=1)
        self._count = sample.count
        scores *= model.residual_scale
        by_unit = scores / np.sqrt(sample.frequency) if sample.cluster is None else scores @ membership(sample.cluster)
        self._robust_information = sample.count * by_unit @ by_unit.T

    def test(self, places: Array) -> ScoreTest:
        """Whether the coefficients of some of the columns change, if the others do not."""
        block = np.ix_(places, places)
        values, vectors = np.linalg.eigh(self._information[block])
        testable = values > NO_INFORMATION
        if not testable.any():
            return ScoreTest(np.nan, 0, np.nan)
        whitener = vectors[:, testable] / np.sqrt(values[testable])
        chisq = self._count * np.sum((self._score[places] @ whitener) ** 2)
        design_effect = np.diag(whitener.T @ self._robust_information[block] @ whitener).mean()
        return ScoreTest(float(chisq), int(testable.sum()), float(design_effect))


def scaled_residuals(sample: Sample, likelihood: StratifiedLikelihood, eta: Array, columns: Array) -> Array:
    """Schoenfeld's residuals of the rows that have an event, scaled to estimate the change in each coefficient then."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    is_event = sample.y[:, 1] > 0
    weights = likelihood.weights[is_event]
    expected = likelihood.hessian(eta)(columns)
    residuals = (likelihood.scores(eta, columns) + expected)[:, is_event] / weights
    return np.asarray(np.linalg.solve(expected @ columns.T, residuals) * weights.sum())

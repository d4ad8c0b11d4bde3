"""The covariance that `refit()` and `oracle()` report. The tests of `infer()` use `sandwich.py` directly."""

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..families import Family
from ..losses.base import Loss
from .sandwich import Sandwich
from .vector_model import working_model
from .working_model import ScalarModel, WorkingModel, residual_inflation


def class_covariance(model: WorkingModel, columns: Array) -> Array:
    """As `Estimates.covariance`, for any intercepts and then the coordinates of these columns, which are as given."""
    sample = model.sample
    widened = model.widened(columns)
    directions = model.directions(np.vstack([model.levels, widened]))
    if sample.cluster is not None:
        influence = Sandwich(model, widened, sample.cluster).influence(directions)
    elif sample.is_weighted:
        by_row = model.scores(directions)
        influence = by_row * np.sqrt(residual_inflation(sample, len(columns) + sample.intercept) / sample.frequency)
    else:
        return np.asarray(model.weighted(directions) @ directions.T / sample.count)
    return np.asarray(influence @ influence.T)


class Estimates:
    """The unpenalised estimates `beta` of the columns in `index`, and the covariance that a refit reports."""

    def __init__(self, sample: Sample, family: Family, loss: Loss, index: Array, beta: Array) -> None:
        self.sample = sample
        self.family = family
        model = working_model(sample, loss, index, beta)
        assert isinstance(model, ScalarModel)
        self.model = model
        columns = sample.X.columns(index)
        self.means = columns @ model.row_information / model.row_information.sum()
        self.centered = self.model.centered(columns)
        self.directions = self.model.directions(self.centered)
        self.parameters = len(index) + sample.intercept

    def covariance(self) -> Array:
        """The model's own, unless it has none, or clusters or unequal weights call for a sandwich.

        Any intercept comes first. It is the one for columns that are centred at `means`.
        """
        if self.sample.cluster is not None:
            return self._jackknife()
        if self.sample.is_weighted or not self.family.models_variance:
            return self._sandwich()
        return self._model_based()

    def _jackknife(self) -> Array:
        sandwich = Sandwich(self.model, self.centered, self.sample.cluster)
        influence = sandwich.influence(self.directions)
        if self.sample.intercept:
            influence = np.vstack([sandwich.intercept_influence(), influence])
        return np.asarray(influence @ influence.T)

    def _sandwich(self) -> Array:
        """HC1."""
        model = self.model
        influence = model.scores(self.directions)
        if self.sample.intercept:
            influence = np.vstack([model.row_scores / model.row_information.sum(), influence])
        inflation = residual_inflation(self.sample, self.parameters)
        return np.asarray((influence / self.sample.frequency) @ influence.T * inflation)

    def _model_based(self) -> Array:
        model = self.model
        total = model.row_information.sum()
        # Row by row, the variance of the gradient is proportional to the information.
        ratio = model.gradient_variance(self.family, self.parameters).sum() / total
        covariance = ratio * model.weighted(self.directions) @ self.directions.T
        if self.sample.intercept:
            covariance = np.pad(covariance, (1, 0))
            covariance[0, 0] = ratio / total
        return np.asarray(covariance)

"""All that inference asks of a family: its scores and its information, near one fit.

A family gets every test by giving its `Likelihood` the methods `row_gradient`, `row_information`, `information` and
`scores`. Near a fit these make it a weighted least-squares problem, and the rest of this package works on that.

A *direction* is a vector over the rows. The score along an estimate's direction is that estimate's error, so the
direction is all that a standard error needs. Arrays have a row for each direction or column, as the design's do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..families import Family
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss, Likelihood
from .strata import centered_within, residual_scale

# A row that a fit has separated from the others keeps this share of the mean information. With none at all, a column
# that rests on such rows would make the information matrix singular, and no other column could be tested.
LEAST_INFORMATION = 1e-14


class Units(NamedTuple):
    """The parts of the data that are independent of each other."""

    labels: Array | None  # the unit of each row, numbered from zero; None if each row is one
    copies: Array  # how many times each unit occurs


class LocalModel:
    """A likelihood near one linear predictor, where it acts as weighted least squares does."""

    def __init__(self, sample: Sample, likelihood: Likelihood, eta: Array) -> None:
        self.sample = sample
        self.likelihood = likelihood
        self.eta = eta
        self.weights = sample.weights / sample.weights.sum()
        information = likelihood.row_information(eta)
        floor = LEAST_INFORMATION * (self.weights @ information)
        self.row_information = self.weights * np.maximum(information, floor)
        self.row_scores = -self.weights * likelihood.row_gradient(eta)
        self._information = likelihood.information(eta)
        if not callable(self._information):
            self._information = np.maximum(self._information, self.weights * floor)

    @cached_property
    def residual_scale(self) -> Array | float:
        return residual_scale(self.sample, self.likelihood, self.eta)

    @property
    def levels(self) -> Array:
        """The column of the intercept, if there is one."""
        return np.ones((int(self.sample.intercept), self.sample.X.n))

    def design(self, index: Array) -> Array:
        """Some columns of the design, centred."""
        return self.centered(self.sample.X.columns(index))

    def spread(self, values: Array) -> Array:
        """From a value for each row of the data, to one for each row of this model. Here they are the same."""
        return values

    def per_class(self, values: Array) -> Array:
        """From a row for each coordinate, to one for each coefficient. Here they are the same."""
        return values

    def units(self, cluster: Array | None) -> Units:
        if cluster is None:
            return Units(None, self.sample.frequency)
        distinct, labels = np.unique(cluster, return_inverse=True)
        return Units(labels, np.ones(len(distinct), int))

    def means(self, columns: Array) -> Array:
        """The means, weighted by information, about which columns are orthogonal to the intercept."""
        return np.asarray(columns @ self.row_information / self.row_information.sum())

    def centered(self, columns: Array) -> Array:
        if not self.likelihood.ignores_level:
            return columns
        if self.likelihood.strata is not None:
            return centered_within(self.likelihood.strata, columns, self.row_information)
        return np.asarray(columns - self.means(columns)[:, None])

    def weighted(self, centered: Array) -> Array:
        """Centred columns, times the information matrix of the linear predictor."""
        if callable(self._information):
            return self._information(centered)
        return np.asarray(centered * self._information)

    def scores(self, columns: Array) -> Array:
        """Each row's part in the score along each of these columns, scaled so that its square estimates a variance."""
        scores = self.likelihood.scores(self.eta, columns)
        return scores if self.likelihood.strata is None else np.asarray(scores * self.residual_scale)

    def directions(self, centered: Array) -> Array:
        """The directions of the coefficients of these columns, in the unpenalised fit on all of them."""
        information = self.weighted(centered) @ centered.T
        scale = np.sqrt(np.diag(information))[:, None]  # This is taken out first, so that units cost no digits.
        inverse = np.linalg.inv(information / scale / scale.T)
        return np.asarray(inverse @ (centered / scale) / scale)


def likelihood_of(loss: Loss) -> Likelihood:
    """A family whose loss is no likelihood refuses every method that would come here."""
    assert isinstance(loss, DesignLoss) and isinstance(loss.likelihood, Likelihood)
    return loss.likelihood


def local_model(sample: Sample, loss: Loss, index: Array, beta: Array) -> LocalModel:
    """The likelihood near the fit in which the columns in `index` have the coefficients `beta`."""
    eta = loss.evaluate(index, beta).eta
    assert eta is not None
    return LocalModel(sample, likelihood_of(loss), eta)


def gradient_variance(sample: Sample, family: Family, likelihood: Likelihood, eta: Array, parameters: int) -> Array:
    """The variance of each row's part in the gradient, after fitting so many parameters.

    With unequal weights the model cannot say whether they are precisions or sampling weights. The squared
    derivatives are right for both, and for a family that has no model of the variance.
    """
    weights = sample.weights / sample.weights.sum()
    gradient = likelihood.row_gradient(eta)
    inflation = residual_inflation(sample, parameters)
    if sample.is_weighted or not family.models_variance:
        gradient = gradient * residual_scale(sample, likelihood, eta)
        return np.asarray((weights * gradient) ** 2 / sample.frequency * inflation)
    information = np.maximum(likelihood.row_information(eta), np.finfo(float).tiny)
    observations = sample.trials * sample.frequency
    pearson = float(observations @ (gradient**2 / information)) / sample.nobs * inflation
    return np.asarray(weights**2 * information / observations * family.dispersion(sample, pearson))


def residual_inflation(sample: Sample, parameters: int) -> float:
    """Residuals are smaller than errors, by the degrees of freedom that the fit has used."""
    return sample.nobs / max(sample.nobs - parameters, 1)


def null_curvature(sample: Sample, family: Family) -> float:
    """The information in one observation, under the model without columns."""
    return family.curvature(np.average(sample.y, axis=0, weights=sample.weights))


def informative_rows(sample: Sample, family: Family) -> float:
    """What the rows are worth to a test. Where events are rare, that is about the number of events."""
    if sample.shape.sums_to_zero:  # A column needs a coefficient for the rarest class too.
        shares = np.average(sample.y, axis=0, weights=sample.weights)
        return float(sample.count * np.min(shares * (1 - shares)))
    return sample.count * family.information(np.average(sample.y, axis=0, weights=sample.weights))

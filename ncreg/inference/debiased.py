"""Debiased tests (Zhang and Zhang 2014; van de Geer, Bühlmann, Ritov and Dezeure 2014), from an MCP fit.

Each estimate is one Newton step from the pilot fit, along the residual of its column on the others. The residual is
exactly orthogonal to the pilot's other columns, so their coefficients cannot bias it. A real column that the pilot
missed can. The pilot misses only a column whose t statistic, given the pilot's own, is modest. So each column is
penalised in the nodewise lasso by the deviation that it has left, given the pilot's. The bias, in standard errors, is
then at most a small multiple of the missed column's t, even if that is nearly a copy of a selected one.
"""

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import coordinates
from ..families import Family
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .bias_bound import correlation_bound
from .full import UnpenalisedFit
from .local_model import gradient_variance
from .nodewise import EXPLAINED, Regressors, nodewise_residuals
from .oracle import Basis
from .pilot import pilot_fit
from .sandwich import Sandwich
from .wald import Coefficients, Hypotheses, Obstacle, Tests, rounding_error, wald_tests


def debiased_tests(rows: InMemoryData, model: Model, index: Array, bases: list[Basis], hypotheses: Hypotheses) -> Tests:
    """Test the columns in `index`, which are all those that vary and are not left out."""
    sample = rows.sample
    loss = model.family.loss(sample)
    pilot = pilot_fit(rows, loss, model, bases)
    local = pilot.model
    width = model.width
    term = hypotheses.of_column[index].reshape(len(index), -1)[:, 0].repeat(width)
    in_one_unit = _varies_in_one_unit(sample, index, sample.intercept or not model.family.has_intercept)
    columns = local.design(index)
    weighted = local.weighted(columns)
    scale = np.sqrt(np.einsum("ij,ij->i", columns, weighted).clip(min=np.finfo(float).tiny))[:, None]
    in_pilot = coordinates(np.searchsorted(index, pilot.columns), width)
    sandwich = Sandwich(local, pilot.centered, sample.cluster)
    standardised = columns / scale
    bound = correlation_bound(pilot, sandwich, index, standardised).repeat(width)
    residuals = _residuals(standardised, weighted / scale, in_pilot, term, bound)
    directions = _directions(residuals, weighted, term)
    collinear = index.repeat(width)[~directions.any(axis=1)]

    beta = np.zeros(len(term))
    beta[in_pilot] = pilot.beta
    directions = local.per_class(directions)
    estimate = local.per_class(beta) + directions @ local.row_scores
    tested = index.repeat(model.shape.slopes)
    sd = np.sqrt(loss.variance)
    least_se = rounding_error(pilot.beta, sd[pilot.columns].repeat(width), sd[tested])
    least_se = np.maximum(least_se, _model_se(sample, model.family, pilot, directions))
    obstacles = pilot.infinite(tested, directions) | pilot.obstacles
    # Separated rows have no information, so a design of full rank can be collinear without them.
    kind = Obstacle.COLLINEAR_IF_SEPARATED if pilot.separates else Obstacle.COLLINEAR
    obstacles |= dict.fromkeys(collinear.tolist(), kind)
    obstacles |= dict.fromkeys(index[in_one_unit].tolist(), Obstacle.ONE_UNIT)
    return wald_tests(sandwich, Coefficients(tested, estimate, directions, least_se), hypotheses, obstacles)


def _varies_in_one_unit(sample: Sample, index: Array, ignores_level: bool) -> Array:
    """Mark the columns that only one row or cluster can tell from the intercept, whether or not the pilot has them."""
    columns = sample.X.columns(index)
    if ignores_level:
        columns = columns - np.average(columns, axis=1, weights=sample.weights)[:, None]
    unit = np.arange(sample.X.n) if sample.cluster is None else sample.cluster
    farthest = np.abs(columns).argmax(axis=1)
    is_outside = unit != unit[farthest, None]
    lowest = columns.min(axis=1, where=is_outside, initial=np.inf)
    highest = columns.max(axis=1, where=is_outside, initial=-np.inf)
    is_flat_outside = (lowest == highest) & (ignores_level | (lowest == 0))
    if sample.cluster is None:
        is_flat_outside &= sample.frequency[farthest] == 1
    return np.asarray(is_flat_outside)


def _residuals(columns: Array, weighted: Array, in_pilot: Array, term: Array, bound: Array) -> Array:
    """The residual of each standardised column, on the pilot's columns without a penalty and on the rest with one."""
    selected = columns[in_pilot]
    covariances = columns @ weighted[in_pilot].T
    inverse = np.linalg.inv(covariances[in_pilot])
    slopes = covariances @ inverse
    partial = Regressors(columns - slopes @ selected, weighted - slopes @ weighted[in_pilot], np.ones(len(columns)))
    partial = partial._replace(level=np.sqrt(partial.variance.clip(min=0)))

    residuals = np.zeros_like(columns)
    unselected = np.flatnonzero(~np.isin(term, term[in_pilot]))
    if len(unselected):
        residuals[unselected] = nodewise_residuals(partial, unselected, term, bound)
    for label in np.unique(term[in_pilot]):
        # A selected term is not to be projected out of its own regressions, so its part of each column is put back.
        own = np.flatnonzero(term[in_pilot] == label)
        unique_part = np.linalg.solve(inverse[np.ix_(own, own)], inverse[own])
        values = partial.values + slopes[:, own] @ (unique_part @ selected)
        weighted_values = partial.weighted + slopes[:, own] @ (unique_part @ weighted[in_pilot])
        nodes = np.flatnonzero(term == label)
        residuals[nodes] = nodewise_residuals(Regressors(values, weighted_values, partial.level), nodes, term, bound)
    return residuals


def _directions(residuals: Array, weighted: Array, term: Array) -> Array:
    """Scale the residuals so that each has unit covariance with its own column, and none with the rest of its term.

    A direction is zero where that cannot be done, because the column is collinear.
    """
    own = np.einsum("ij,ij->i", residuals, weighted)
    directions = residuals / np.where(own != 0, own, 1)[:, None]
    for label in np.flatnonzero(np.bincount(term) > 1):
        members = np.flatnonzero((term == label) & (own != 0))
        scale = np.linalg.norm(weighted[members], axis=1)
        covariances = (directions[members] * scale[:, None]) @ (weighted[members] / scale[:, None]).T
        inverse = np.linalg.pinv(covariances, rcond=EXPLAINED)
        is_estimable = np.abs(np.diag(inverse @ covariances) - 1) < EXPLAINED**0.5
        unmixed = inverse @ (directions[members] * scale[:, None]) / scale[:, None]
        directions[members] = unmixed * is_estimable[:, None]
    return np.asarray(directions)


def _model_se(sample: Sample, family: Family, pilot: UnpenalisedFit, directions: Array) -> Array:
    """The standard errors that the model implies, which serve as a floor.

    The residuals alone can be far too calm, as when a rare column's rows happen to have no event.
    """
    local = pilot.model
    if sample.shape.labels or (sample.is_weighted and not family.estimates_dispersion):
        variances = local.row_information * local.spread(local.weights / (sample.trials * sample.frequency))
    else:
        parameters = len(pilot.columns) + sample.intercept
        variances = gradient_variance(sample, family, local.likelihood, local.eta, parameters)
    return np.asarray(np.sqrt(directions**2 @ variances))

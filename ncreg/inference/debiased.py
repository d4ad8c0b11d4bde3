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
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .double_selection import with_double_selection
from .full import UnpenalisedFit
from .halves import column_worth
from .nodewise import EXPLAINED, Regressors, nodewise_residuals
from .pilot import pilot_fit
from .sandwich import Sandwich
from .wald import Hypotheses, Obstacle, Tests, wald_tests
from .working_model import residual_inflation

CORRELATION_MULTIPLE = 1.8  # The bound is this multiple of √(log p / n), unless the pilot seems to have missed much.
LARGEST_CORRELATION = 0.5  # With very few rows, that formula would bound nothing.
# The bound is divided by 1 + TIGHTENING · (z - CHANCE_SIGNAL), where z is the evidence that the pilot missed effects.
# Tightening sooner or faster costs power where the truth is sparse.
CHANCE_SIGNAL = 0.5
TIGHTENING = 3.0


def debiased_tests(rows: InMemoryData, model: Model, hypotheses: Hypotheses) -> Tests:
    """One step from the pilot for every column, and double selection from it for those that are not penalised."""
    pilot = pilot_fit(rows, model, hypotheses.bases)
    return with_double_selection(_one_step_tests(pilot, model, hypotheses), rows, model, hypotheses, pilot)


def _one_step_tests(pilot: UnpenalisedFit, model: Model, hypotheses: Hypotheses) -> Tests:
    sample = pilot.model.sample
    index = hypotheses.columns
    pilot = pilot._replace(model=pilot.model.spanning(index))
    working = pilot.model
    width = model.width
    term = hypotheses.of_column[index].reshape(len(index), -1)[:, 0].repeat(width)
    columns = working.design(index)
    weighted = working.weighted(columns)
    scale = np.sqrt(np.einsum("ij,ij->i", columns, weighted).clip(min=np.finfo(float).tiny))[:, None]
    in_pilot = coordinates(np.searchsorted(index, pilot.columns), width)
    sandwich = Sandwich(working, columns[in_pilot], sample.cluster)
    standardised = columns / scale
    bound = _correlation_bound(pilot, sandwich, index, standardised).repeat(width)
    residuals = _residuals(standardised, weighted / scale, in_pilot, term, bound)
    directions = _directions(residuals, weighted, term)
    collinear = index.repeat(width)[~directions.any(axis=1)]

    beta = np.zeros(len(term))
    beta[in_pilot] = pilot.beta
    directions = working.by_coefficient(directions)
    estimate = working.by_coefficient(beta) + working.step(directions)
    # The residuals alone can be far too calm, as when a rare column's rows happen to have no event.
    model_variances = working.model_variances(directions, model.family, len(pilot.columns) + sample.intercept)
    least_se = np.maximum(np.sqrt(model_variances), pilot.least_se[index].repeat(model.shape.slopes))
    obstacles = pilot.infinite(index, directions) | pilot.obstacles
    # Separated rows have no information, so a design of full rank can be collinear without them.
    kind = Obstacle.COLLINEAR_IF_SEPARATED if pilot.separates else Obstacle.COLLINEAR
    obstacles |= dict.fromkeys(collinear.tolist(), kind)
    in_one_unit = _varies_in_one_unit(sample, index, ignores_level=working.strata is not None)
    obstacles |= dict.fromkeys(index[in_one_unit].tolist(), Obstacle.ONE_UNIT)
    return wald_tests(sandwich, hypotheses, obstacles, index, estimate, directions, least_se)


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


def _correlation_bound(pilot: UnpenalisedFit, sandwich: Sandwich, index: Array, columns: Array) -> Array:
    """For each column in `index`, a correlation of about the size that chance gives it with the nearest other one.

    A loose bound gives short intervals, and lets the real columns that the pilot missed bias them. Many small effects
    escape the pilot one by one, but their biases add up. Where the pilot's residuals show them, the bound is tightened.
    That takes more rows than columns, since otherwise no residual could meet it.
    """
    sample = pilot.model.sample
    count = len(index)
    rows = column_worth(sample, index, sample.cluster)
    bound = np.minimum(CORRELATION_MULTIPLE * np.sqrt(np.log(max(count, 2)) / rows), LARGEST_CORRELATION)
    if count >= rows.max():
        return np.asarray(bound)
    evidence = max(_missed_signal(pilot, sandwich, columns) - CHANCE_SIGNAL, 0)
    return np.asarray(bound * np.clip(count / rows, 1 / (1 + TIGHTENING * evidence), 1))


def _missed_signal(pilot: UnpenalisedFit, sandwich: Sandwich, columns: Array) -> float:
    """A statistic that is about standard normal if the pilot has every real column, and larger if it has not.

    It is the sum of the other columns' squared score statistics, against the mean and the deviation that this sum
    would have if each unit's score had a random sign. The `columns` are centred, and have unit information.
    """
    working = pilot.model
    sample = working.sample
    fitted = working.design(pilot.columns)
    partial = columns - (columns @ working.weighted(fitted).T) @ working.directions(fitted)
    partial = partial[np.einsum("ij,ij->i", partial, working.weighted(partial)) > EXPLAINED]
    by_unit = sandwich.influence(partial)
    se = np.linalg.norm(by_unit, axis=1)
    by_unit = by_unit[se > 0] / se[se > 0, None]
    z = working.step(partial[se > 0]) / se[se > 0]
    mean = len(z) / residual_inflation(sample, len(pilot.columns) + sample.intercept)  # HC3 is too large by this.
    own_terms = (by_unit**2).sum(axis=0) ** 2 / sandwich.copies
    variance = 2 * (np.sum((by_unit @ by_unit.T) ** 2) - own_terms.sum())
    return float((z @ z - mean) / np.sqrt(variance)) if variance > 0 else 0.0

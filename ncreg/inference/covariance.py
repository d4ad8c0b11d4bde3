"""The estimates of an unpenalised fit and their covariance, as plain arrays. `infer()` uses `sandwich.py` directly."""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import coordinates
from ..families import Family, Quantile
from ..families.glm import GLM
from ..families.robust import Robust
from ..losses.base import Loss
from ..losses.likelihood import DesignLoss
from ..losses.vector import VectorLikelihood
from .oracle import Oracle
from .sandwich import Sandwich
from .working_model import WorkingModel, residual_inflation, working_model_at


class Estimates(NamedTuple):
    """Any intercepts, and then each column's coordinates; see data/shape.py.

    They are for the columns as the sample holds them, less their shift, where a distant origin costs no digits.
    """

    params: Array
    covariance: Array  # NaN in a family that has no standard errors
    kind: str = "nonrobust"  # or "HC1" or "cluster", as statsmodels names a covariance
    df: float = np.inf  # of the tests
    dispersion: float = 1.0  # at a weight of one, in the user's units


def estimates(
    sample: Sample, family: Family, loss: Loss, index: Array, solution: Oracle, robust: bool = False
) -> Estimates:
    """The covariance is the model's own, unless `robust`, clusters or unequal weights call for a sandwich."""
    levels = sample.shape.intercept_basis @ np.atleast_1d(solution.intercept) if sample.intercept else []
    params = np.append(levels, solution.beta)
    if "infer()" in family.refuses or not len(params):
        return Estimates(params, np.full((len(params), len(params)), np.nan))
    parameters = len(index) + sample.intercept
    residual_df = sample.nobs - parameters
    if isinstance(family, Robust) and sample.cluster is None and not (robust or sample.is_weighted):
        params, covariance = _classical(sample, family, index, params)
        if np.isfinite(covariance).all():
            return Estimates(params, covariance, df=residual_df if isinstance(family, Quantile) else np.inf)

    shape = sample.shape
    slopes = shape.combine(sample.X, coordinates(index, shape.width), solution.beta[None])[0]
    eta = shape.with_intercept(slopes + sample.offset, solution.intercept)  # Firth's intercept is not the likeliest.
    model = working_model_at(sample, loss, eta).spanning(index)
    directions = parameter_directions(model, index)
    if loss.quadratic:  # A second step wins back the digits that nearly collinear columns cost the solver.
        params = params + model.step(directions)

    df = residual_df if family.estimates_dispersion and family.models_variance else np.inf
    dispersion = model.pearson(residual_df) if family.estimates_dispersion else np.ones((1, 1))
    weights_are_precisions = isinstance(family, GLM)
    likelihood = loss.likelihood if isinstance(loss, DesignLoss) else None
    if sample.cluster is not None:
        kind = "cluster"
        df = sample.cluster_count - 1
        influence = Sandwich(model, model.design(index), sample.cluster).influence(directions)
        covariance = influence @ influence.T
    elif robust or family.needs_sandwich or (sample.is_weighted and not weights_are_precisions):
        kind = "HC1"
        influence = model.scores(directions)
        covariance = (influence / sample.frequency) @ influence.T * residual_inflation(sample, parameters)
    elif isinstance(likelihood, VectorLikelihood) and likelihood.loss.hessian_depends_on_y:
        return Estimates(params, _from_observed_information(sample, loss, likelihood, index, solution.beta))
    else:
        kind = "nonrobust"
        covariance = _model_based(model, directions, dispersion) / sample.count
    return Estimates(params, covariance, kind, df, dispersion[0, 0] * weight_unit(sample, family))


def parameter_directions(model: WorkingModel, index: Array) -> Array:
    """The directions of any intercepts, and then of the coordinates of these columns, in the fit on all of them."""
    columns = model.widened(model.sample.X.columns(index))
    of_slopes = model.directions(model.centered(columns))
    of_levels = model.directions(model.levels)
    # Those are the intercepts of the centred columns, so the centring is taken back out.
    means = of_levels @ model.weighted(columns).T
    return np.vstack([of_levels - means @ of_slopes, of_slopes])


def weight_unit(sample: Sample, family: Family) -> float:
    """What a weight of one in the sample is reported as. Where the dispersion is fixed, weights are only relative."""
    return sample.mean_weight if family.estimates_dispersion else 1.0


def unshifting(sample: Sample, shift: Array) -> Array:
    """The matrix that turns the `params` of columns that have had `shift` taken off into those of the data's."""
    shape = sample.shape
    moves = np.kron(shift, shape.intercept_basis @ shape.basis.T)[: None if sample.intercept else 0]
    matrix = np.eye(sum(moves.shape))
    matrix[: len(moves), len(moves) :] = -moves
    return matrix


def _model_based(model: WorkingModel, directions: Array, dispersion: Array) -> Array:
    """The covariance that one observation would give the estimates."""
    if len(dispersion) == 1:
        return np.asarray(model.weighted(directions) @ directions.T * dispersion)
    covariance = np.zeros((len(directions), len(directions)))
    for piece in model.pieces():
        whitened = (piece.values(directions) * np.sqrt(piece.information)).reshape(len(directions), -1, len(dispersion))
        covariance += np.tensordot(whitened @ dispersion, whitened, axes=([1, 2], [1, 2]))
    return covariance


def _from_observed_information(
    sample: Sample, loss: Loss, likelihood: VectorLikelihood, index: Array, beta: Array
) -> Array:
    """The inverse of the Hessian in the intercepts and the slopes, as R's polr has it."""
    shape = sample.shape
    places = coordinates(index, shape.width)
    point = loss.evaluate(places, beta)
    assert point.eta is not None
    of_slopes = loss.hessian(point)(places, places)
    scale = np.sqrt(np.outer(np.diag(of_slopes), np.diag(of_slopes)))  # so that units cost no digits
    covariance = np.linalg.pinv(of_slopes / scale, hermitian=True) / scale / sample.count
    if not sample.intercept:
        return np.asarray(covariance)
    predictors = likelihood.predictors(point.eta)
    of_intercepts = np.linalg.pinv(likelihood.intercept_hessian(predictors), hermitian=True)
    mixed = np.empty((len(of_intercepts), len(places)))
    for c, direction in enumerate(shape.basis):
        curvatures = likelihood.loss.hessian(likelihood.y, predictors, direction).T * likelihood.weights
        mixed[:, c :: shape.width] = sample.X.inner(shape.intercept_basis @ curvatures, index)
    moves = -of_intercepts @ mixed  # of the best intercepts, with each slope
    between = moves @ covariance
    return np.block([[of_intercepts / sample.count + between @ moves.T, between], [between.T, covariance]])


def _classical(sample: Sample, family: Robust, index: Array, params: Array) -> tuple[Array, Array]:
    """The family's textbook estimates. It is given columns of one size, so that units cost no digits."""
    X = np.vstack([np.ones((int(sample.intercept), sample.X.n)), sample.X.columns(index)]).T
    scale = np.sqrt(np.average(X**2, axis=0, weights=sample.frequency))
    params, covariance = family.classical(sample.y - sample.offset, X / scale, sample.frequency, params * scale)
    return params / scale, covariance / np.outer(scale, scale)

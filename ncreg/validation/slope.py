"""The calibration slope: the coefficient of the linear predictor, when the family is fitted to that one column."""

from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..data.dense import Dense
from ..data.sample import Sample
from ..families import Family
from ..families.ranking import ranks
from ..inference.oracle import separating, unpenalised
from ..inference.working_model import working_model
from ..solvers.problem import Diverged, Model
from .forecasts import is_amount
from .tested import Tested, groups
from .uncertainty import Estimate, sampling_variance

COLUMN = np.arange(1)


def has_slope(model: Model) -> bool:
    """It needs a likelihood, and one coefficient for each column."""
    return not model.shape.slope_labels and "infer()" not in model.family.refuses


def calibration_slope(model: Model, rows: Tested) -> Estimate:
    """It is NaN if no fit tells any rows apart, or if the predictions separate the outcomes."""
    unknown = Estimate(np.nan, np.full(len(rows), np.nan))
    family = model.family.unconstrained()
    predictor, offset = _predictor_and_offset(family, rows)
    if family.fault(rows.y) or not _varies(predictor, rows):
        return unknown
    sample = Sample(
        X=Dense.copy_of([predictor[:, None]], len(rows), center=True),
        y=rows.y,
        weights=rows.weights * (rows.trials @ rows.frequency / rows.weights.sum()),
        trials=rows.trials,
        offset=offset,
        intercept=family.has_intercept,
        frequency=rows.frequency,
        cluster=rows.cluster,
        shape=model.shape,
    )
    loss = family.loss(sample)
    try:
        solution = unpenalised(loss, replace(model, family=family), COLUMN, start=np.ones(1))
    except Diverged:
        return unknown
    if not solution.converged or len(separating(sample, loss, COLUMN, solution.beta, np.ones(1, bool))):
        return unknown
    working = working_model(sample, loss, COLUMN, solution.beta)
    try:
        direction = working.directions(working.design(COLUMN))
    except np.linalg.LinAlgError:  # The predictions differ only between strata.
        return unknown
    influence = working.scores(direction)[0]
    if _has_known_variance(family, sample) and not np.ptp(rows.fit):
        influence *= np.sqrt(working.model_variances(direction, family, 2)[0] / sampling_variance(rows, influence))
    return Estimate(float(solution.beta[0]), influence)


def _predictor_and_offset(family: Family, rows: Tested) -> tuple[Array, Array]:
    offset = rows.offset if is_amount(family) else np.zeros(len(rows))
    return rows.eta.reshape(len(rows), -1).mean(axis=1) - offset, offset  # Cut-points shift all rows alike.


def relative_spread(family: Family, held_out: Tested, training: Tested) -> float:
    """The slope of the held-out linear predictors on the fit's own. It is one if those do not vary.

    A fit that shrinks twice as much as its refits has about twice their calibration slope, and this is then two.
    """
    own, _ = _predictor_and_offset(family, training.take(held_out.position))
    if not _varies(own, held_out):
        return 1.0
    covariance = np.cov(own, _predictor_and_offset(family, held_out)[0], aweights=held_out.weights, ddof=0)
    return float(covariance[0, 1] / covariance[0, 0])


def _has_known_variance(family: Family, sample: Sample) -> bool:
    """The chance of a class fixes its variance, so one fit's slope gets the usual standard error, as from R's glm."""
    is_plain = sample.cluster is None and not sample.is_weighted and sample.trials.max() == 1
    return is_plain and "class" in family.types and not family.estimates_dispersion


def _varies(predictor: Array, rows: Tested) -> bool:
    """Fits that have only an intercept differ from each other, but that is no evidence of a slope."""
    size = np.abs(rows.eta).max()  # Taking off an offset leaves rounding errors in proportion to this.
    rank = ranks(np.append(predictor, size))[:-1]
    shared = [fit for fit in groups(rows.fit) if len(fit) > 1]
    return any(np.ptp(rank[fit]) > 0 for fit in shared or [np.arange(len(rows))])

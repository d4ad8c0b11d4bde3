"""Estimates of what a family needs besides the coefficients: a dispersion, a scale, or the negative binomial's θ.

They come from one unpenalised *pilot* fit, and are then held fixed along the path and in the folds. So every stage
has the same loss, and their deviances can be compared. The same fit shows whether counts need a dispersion at all.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..compiled import Array
from ..control import Control
from ..data.sample import Sample
from ..errors import DataError
from ..families import Family
from ..families.base import Pilot
from ..families.glm import GLM
from ..penalties import MCP
from ..selection.criteria import size_cap
from ..selection.stopping import CLEAR, Short
from ..selection.training_data import InMemoryData
from ..selection.tuning import Recipe
from ..solvers.objective import Blocks
from ..solvers.problem import Diverged, Model, Problem
from .oracle import aliased, unpenalised

MOST_FULL_COLUMNS = 200  # With more, the full model would cost more than the path does.
FEW_COLUMNS = 10  # So few columns all go into the pilot fit,
ROWS_PER_FEW_COLUMNS = 3  # even with only this many rows for each.
NO_PENALTY = 1e-3  # A λ below this share of the first one asks for the unpenalised fit, or very nearly.
MOST_FITS = 40  # on one set of columns. A median can leave the estimates circling, very near their limit.
MOST_SELECTIONS = 6
CLEAR_EXCESS = 2.0  # Real counts are often a little overdispersed, with no great harm to a fit.
CLEAR_EVIDENCE = 1e-3  # the chance of so large a dispersion under the model
COARSE = Control(tol=1e-3, eta=0.85)  # Only the support of these paths is used.


class Estimated(NamedTuple):
    """A family with its estimates, and the fit that they agree with."""

    family: Family
    pilot: Pilot
    index: Array  # type: ignore[assignment]
    beta: Array


def estimate(sample: Sample, family: Family, factor: Array, lam: float | None = None) -> Estimated:
    """The full model if there are rows enough, or if `lam` asks for it; and otherwise the columns that MCP selects.

    `factor` is each column's penalty factor. All that counts is whether it is zero or infinite.
    """
    family = family.unconstrained().starting(sample)
    factor = np.where((factor == 0) | np.isinf(factor), factor, 1.0)
    model = Model(family, MCP(np.inf), "path", Blocks.singles(len(factor)), factor, 1.0, True, COARSE)
    problem = Problem(family.loss(sample), model, sample.count)
    candidates = np.flatnonzero(problem.live)
    unpenalised_fit = lam is not None and lam <= NO_PENALTY * problem.first_lambda(problem.null_gradient)
    p = len(candidates)
    rows_needed = p * (ROWS_PER_FEW_COLUMNS if p <= FEW_COLUMNS else family.rows_per_pilot_column)
    if (unpenalised_fit and p + 1 < sample.nobs) or (p <= MOST_FULL_COLUMNS and rows_needed <= sample.nobs):
        with suppress(Diverged):  # Fewer columns may not separate the outcomes.
            return estimate_on(sample, model, candidates)
    return _sparse_pilot(sample, model)


def estimate_on(sample: Sample, model: Model, index: Array, beta: Array | None = None) -> Estimated:
    """Fit these columns without a penalty and estimate from the residuals, in turn, until the estimates settle."""
    family = model.family
    kept = ~aliased(family.loss(sample), index)
    index = index[kept]
    beta = None if beta is None else beta[kept]
    for _ in range(MOST_FITS):
        loss = family.loss(sample)
        beta = unpenalised(loss, replace(model, family=family), index, beta).beta
        eta = loss.evaluate(index, beta).eta
        assert eta is not None
        found = Estimated(family, Pilot(sample, eta, len(index) + sample.intercept), index, beta)
        if not family.nuisance:
            break
        family = family.with_estimates(family.estimate(found.pilot))
        if _agree(found.family, family):
            break
    return found


def _agree(old: Family, new: Family) -> bool:
    return old.estimates.keys() == new.estimates.keys() and all(
        np.isclose(old.estimates[name], value, rtol=new.estimate_tolerance, atol=0)
        for name, value in new.estimates.items()
    )


def _sparse_pilot(sample: Sample, model: Model) -> Estimated:
    """Select columns with the estimates at hand, and estimate again on those, until a selection comes round again.

    The null model's estimates count the signal as noise, so the first selection uses the less strict criterion.
    """
    found = estimate_on(sample, model, np.arange(0))
    seen: list[Array] = []
    rule = "bic"
    with suppress(Diverged, DataError):  # The last sound fit stands, and the path will say what is wrong.
        for _ in range(MOST_SELECTIONS):
            model = replace(model, family=found.family)
            beta = _select(sample, model, rule)
            index = np.flatnonzero(beta)
            if any(np.array_equal(index, earlier) for earlier in seen):
                break
            seen.append(index)
            found = estimate_on(sample, model, index, beta[index])
            rule = "hbic"
    return found


def _select(sample: Sample, model: Model, rule: str) -> Array:
    """The coefficients that a criterion chooses on the path of MCP."""
    short = Short(rule, most=size_cap(sample.nobs, None), spare=CLEAR.spare)
    follower = Recipe.pilot(model, sample, short).follow(InMemoryData(sample, model.family))
    return follower.result().dense("beta", short.best(follower))


def clear_overdispersion(family: GLM, fit: Pilot, factor: Array) -> float | None:
    """Pearson's dispersion, if it is clearly above one both in this fit and in the pilot fit.

    A large λ leaves signal in the residuals, and that is no fault of the family. The unpenalised pilot rules it out.
    """
    if not _is_clear(family, fit):
        return None
    pilot = estimate(fit.sample, family, factor).pilot
    return pilot.dispersion(family.row_loss) if _is_clear(family, pilot) else None


def _is_clear(family: GLM, fit: Pilot) -> bool:
    """Each squared Pearson residual is weighted by its precision, so that one rare event cannot raise the alarm."""
    sample = fit.sample
    loss = family.row_loss
    squares = sample.trials * fit.squared_pearson_residuals(loss)
    information = sample.trials * loss.information(fit.eta)
    # The variance of a squared residual is at most 2 + 1 / information.
    precision = sample.frequency * family.shows_dispersion(sample.trials) * information / (2 * information + 1)
    if not precision.sum() > 0 or fit.parameters >= sample.nobs:
        return False
    left = fit.residual_df / sample.nobs
    dispersion = np.average(squares, weights=precision) / left
    df = 2 * precision.sum() * left
    return bool(dispersion > CLEAR_EXCESS and chdtrc(df, df * dispersion) < CLEAR_EVIDENCE)

"""Estimates of what a family needs besides the coefficients: a dispersion, a scale, or the negative binomial's θ.

They come from one unpenalised *pilot* fit, and are then held fixed along the path and in the folds. So every stage
has the same loss, and their deviances can be compared.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..control import Control
from ..data.sample import Sample
from ..errors import DataError
from ..families import Family
from ..families.pilot import Pilot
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
COARSE = Control(tol=1e-3, eta=0.85)  # Only the support of these paths is used.


class Estimated(NamedTuple):
    """A family with its estimates, and the fit that they agree with."""

    family: Family
    pilot: Pilot
    index: Array  # type: ignore[assignment]
    beta: Array


def pilot_fit(sample: Sample, family: Family, factor: Array, lam: float | None = None) -> Estimated:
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

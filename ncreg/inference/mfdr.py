"""Marginal false discoveries (Breheny 2019; Miller and Breheny 2019), and local rates (Miller and Breheny 2023).

A column that is independent of everything is selected when its gradient, which is nearly normal, exceeds its penalty
level. Adding up that chance over all columns, as if all were noise, gives the number expected.

A column's own statistic is its score against the fit without it, over that score's standard deviation. For independent
noise it is standard normal. All the statistics together are fitted by a mixture of that and of wider normal
distributions (Stephens 2017). A column's local rate is the chance that its statistic came from the standard one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, softmax

from ..compiled import Array
from ..errors import DataError, DataWarning, warn
from ..families.held_out import PathCoefficients
from ..losses.base import Loss
from ..losses.likelihood import DENSE_PIECE
from ..parallel import progress_bar, spans
from ..selection.training_data import InMemoryData
from ..selection.tuning import FittedPath
from ..solvers.problem import Model
from ..solvers.stages import Stages
from .working_model import Margin, ScalarModel, centered_squares, membership, residual_inflation, working_model_at

OVERFITTED = 5  # expected false selections, from which on the residuals no longer show the size of the noise
# The narrowest alternative has effects with this standard deviation. Narrower ones could not be told from noise, and
# would take over its share of the mixture.
LEAST_SPREAD = 2.0
PRIOR_NOISE_COLUMNS = 9  # The mixture starts as if it had seen this many noise columns, which errs towards caution.
MOST_NOISE_PER_ROW = 0.1  # With more noise columns in the fit than this, its residuals are much too small.
LARGEST_Z = 1e6  # An exact fit has infinite statistics.
MOST_STEPS = 1000  # of the EM algorithm
SETTLED = 1e-7  # A smaller change in the mixture's shares moves no rate by enough to show.


class Discoveries(NamedTuple):
    selected: int  # the penalised blocks that a fit selects
    false: float  # how many chance alone would select, which may be more


def expected_false(rows: InMemoryData, path: FittedPath, fits: Sequence[Stages]) -> list[Discoveries]:
    """`false_discoveries` of some fits on a path, mended where the path overfits.

    A nonconvex penalty lets noise columns soak up the residuals, after which chance seems able to
    select very little. So once the path overfits, no later fit is credited with more real blocks.
    """
    loss = rows.family.loss(rows.sample)
    least_lam = min(fit.lam[0] for fit in fits)
    onset, real = _onset_of_overfitting(rows, loss, path, least_lam)
    found = []
    for fit in progress_bar(fits, "mfdr", len(fits)):
        selected, false = false_discoveries(rows, loss, path.model, fit)
        if fit.lam[0] < onset:
            false = max(false, selected - real)
        found.append(Discoveries(selected, false))
    return found


def false_discoveries(rows: InMemoryData, loss: Loss, model: Model, fit: Stages, k: int = 0) -> Discoveries:
    """The published formula, at stage k."""
    objective = model.objective(fit.rank)
    blocks = model.blocks
    tested = (objective.level > 0) & (fit.rank > 0)
    selected = int(np.count_nonzero(model.theta_blocks.norms(fit.dense("theta", k))[tested]))
    if _is_saturated(rows, fit, k):
        return Discoveries(selected, float(tested.sum()))
    varies = fit.sd > 0
    scale = np.where(varies & model.standardize, fit.sd, 1)
    beta = fit.dense("beta", k)
    index = np.flatnonzero(beta)
    eta = PathCoefficients(index, beta[None, index], fit.intercept[[k]]).predict(rows.sample)[0]
    working = working_model_at(rows.sample, loss, eta)
    shares = working.coordinate_shares(from_residuals=rows.family.estimates_dispersion)
    variance = _score_variances(rows, working.margins(), fit.size[k]) * varies / scale**2
    threshold = fit.lam[k] * objective.level
    with np.errstate(divide="ignore", invalid="ignore"):
        if model.group_norm == 1:  # Any one column brings its group in. Correlation only lowers that chance (Šidák).
            by_column = _chance_above(blocks.spread(threshold) ** 2 / variance, np.ones(1), shares)
            chance = -np.expm1(blocks.sums(np.log1p(-np.where(varies, by_column, 0))))
        else:
            mean_variance = blocks.sums(variance) / blocks.sums(varies * 1.0)
            chance = _chance_above(threshold**2 / mean_variance, fit.rank, shares)
    return Discoveries(selected, float(np.nan_to_num(chance[tested], nan=1).sum()))


def _chance_above(bound: Array, rank: Array, shape: Array) -> Array:
    """The chance that the squared norms of `rank` normal vectors, with the covariance `shape`, add up to more.

    The sum is taken to be a shifted and scaled χ² with the same three moments (Pearson 1959). That is exact if the
    covariance is a multiple of the identity.
    """
    variances = np.linalg.eigvalsh(shape)
    squares = np.sum(variances**2)
    scale = np.sum(variances**3) / squares
    df = rank * squares / scale**2
    return np.asarray(chdtrc(df, np.maximum((bound - (rank - scale * df)) / scale, 0)))


def _is_saturated(rows: InMemoryData, fit: Stages, k: int = 0) -> bool:
    """Whether the fit leaves nothing to measure the noise by."""
    return bool(fit.size[k] + rows.sample.intercept >= rows.sample.count)


def _score_variances(rows: InMemoryData, margins: Sequence[Margin], size: int) -> Array:
    """The variance that the gradient would have on each column if it were noise, summed over its coefficients.

    The `margins` are those of a fit that has `size` columns.
    """
    sample = rows.sample
    parameters = size + sample.intercept
    variances = np.zeros(sample.X.p)
    for margin in margins:
        if sample.cluster is None:
            variances += centered_squares(sample.X, margin.strata, margin.gradient_variance(rows.family, parameters))
        else:
            variances += _between_clusters(margin, sample.cluster) * residual_inflation(sample, parameters)
    return variances


def _between_clusters(margin: Margin, cluster: Array) -> Array:
    """The sum over clusters of each column's squared score."""
    X = margin.sample.X
    members = membership(cluster)
    variances = np.zeros(X.p)
    for span in spans(X.p, DENSE_PIECE // X.n):
        columns = margin.centered(X.columns(np.arange(X.p)[span]))
        scores = (columns * (margin.row_scores * margin.residual_scale)) @ members
        variances[span] = scores.var(axis=1, ddof=1) * members.shape[1]
    return variances


def _onset_of_overfitting(rows: InMemoryData, loss: Loss, path: FittedPath, least_lam: float) -> tuple[float, float]:
    """The λ at which the path overfits, if that is above `least_lam`, and the most blocks that looked real until then.

    The search starts from EBIC's choice, since noise that comes before the real columns leaves again.
    """
    stages = path.stages
    model = path.model
    start = int(path.scores("ebic").argmin())
    norms = model.theta_blocks.norms(stages.dense("theta", start))
    real = float(np.count_nonzero(norms[model.factor > 0]))
    later = (stages.lam < stages.lam[start]) & (stages.lam > least_lam) & (stages.size > stages.size[start])
    for k in np.flatnonzero(later).tolist():
        selected, false = false_discoveries(rows, loss, model, stages, k)
        real = max(real, selected - false)
        if false >= OVERFITTED:
            return stages.lam[k], real
    return 0.0, real


def require_residuals(rows: InMemoryData, path: FittedPath, fit: Stages) -> None:
    """Object to a fit whose residuals are too small to measure the noise by, since noise has been fitted."""
    advice = "Use a larger lambda, such as that of select('ebic')."
    if _is_saturated(rows, fit):
        raise DataError(
            f"At lambda = {fit.lam[0]:.4g} the fit has a column for every row, so no rate is known. {advice}"
        )
    selected, false = expected_false(rows, path, [fit])[0]
    fitted_noise = min(selected, false)
    if fitted_noise > OVERFITTED and fitted_noise > MOST_NOISE_PER_ROW * rows.sample.nobs:
        warn(
            f"At lambda = {fit.lam[0]:.4g}, about {fitted_noise:.0f} of the selected columns may be noise. They "
            f"shrink the residuals, so the local false discovery rates are too low. {advice}",
            DataWarning,
        )


def z_statistics(rows: InMemoryData, fit: Stages) -> Array:
    """Each column's statistic, which is NaN for a column that is constant or is left out.

    If the column has a coefficient for each class, this is the norm of a statistic for each contrast.
    """
    sample = rows.sample
    working = working_model_at(sample, rows.family.loss(sample), rows.linear_predictor(fit))
    margins = working.margins()
    score = sample.X.inner(np.array([margin.row_scores for margin in margins])).T
    score = sample.shape.coordinates(score) if sample.shape.slope_labels else score
    information = np.sum([centered_squares(sample.X, one.strata, one.row_information) for one in margins], axis=0)
    if isinstance(working, ScalarModel) and working.likelihood.strata is not None:
        # Beside a baseline hazard, a column that drifts with time has much less than its variance.
        selected = np.flatnonzero(fit.dense("beta"))
        columns = working.design(selected)
        information[selected] = np.einsum("ij,ij->i", working.weighted(columns), columns)
    # Taking a column's own term out of the fit raises its score by this much.
    own_part = information[:, None] * fit.dense("beta").reshape(score.shape) @ working.coordinate_shares()
    shares = working.coordinate_shares(from_residuals=rows.family.estimates_dispersion)
    uncorrelated = np.linalg.solve(np.linalg.cholesky(shares), (score + own_part).T)
    size = np.linalg.norm(uncorrelated, axis=0) if sample.shape.slope_labels else uncorrelated[0]
    sd = np.sqrt(_score_variances(rows, margins, fit.size[0]))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.nan_to_num(size / sd).clip(-LARGEST_Z, LARGEST_Z)
    return np.where(fit.sd > 0, z, np.nan)


def local_rates(z: Array, width: int = 1) -> Array:
    """The chance that each statistic is noise, under the mixture that fits them best. Each is the norm of `width`."""
    if not len(z):
        return z
    doublings = np.log2(max(np.abs(z).max(), LEAST_SPREAD) / LEAST_SPREAD)
    spreads = np.append(0, LEAST_SPREAD * 2 ** np.arange(doublings + 1))
    variances = 1 + spreads**2
    densities = softmax(-(z[:, None] ** 2 / variances + width * np.log(variances)) / 2, axis=1)
    prior_counts = PRIOR_NOISE_COLUMNS * (spreads == 0)
    shares = np.full(len(spreads), 1 / len(spreads))
    for _ in range(MOST_STEPS):
        counts = shares * ((1 / (densities @ shares)) @ densities) + prior_counts
        previous = shares
        shares = counts / counts.sum()
        if np.abs(shares - previous).max() < SETTLED:
            break
    return np.asarray(shares[0] * densities[:, 0] / (densities @ shares))

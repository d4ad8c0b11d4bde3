"""Local false discovery rates of single columns (Miller and Breheny 2023).

A column's statistic is its score against the fit without it, over that score's standard deviation. For independent
noise it is standard normal. All the statistics together are fitted by a mixture of that and of wider normal
distributions (Stephens 2017). A column's rate is the chance that its statistic came from the standard one.
"""

import numpy as np
from scipy.special import softmax

from ..compiled import Array
from ..errors import DataError, DataWarning, warn
from ..selection.training_data import InMemoryData
from ..selection.tuning import FittedPath
from ..solvers.stages import Stages
from .class_model import margins, score_shape
from .local_model import LocalModel
from .mfdr import OVERFITTED, centered_squares, expected_false, is_saturated, score_variances

# The narrowest alternative has effects with this standard deviation. Narrower ones could not be told from noise, and
# would take over its share of the mixture.
LEAST_SPREAD = 2.0
PRIOR_NOISE_COLUMNS = 9  # The mixture starts as if it had seen this many noise columns, which errs towards caution.
MOST_NOISE_PER_ROW = 0.1  # With more noise columns in the fit than this, its residuals are much too small.
LARGEST_Z = 1e6  # An exact fit has infinite statistics.
MOST_STEPS = 1000  # of the EM algorithm
SETTLED = 1e-7  # A smaller change in the mixture's shares moves no rate by enough to show.


def require_residuals(rows: InMemoryData, path: FittedPath, fit: Stages) -> None:
    """Object to a fit whose residuals are too small to measure the noise by, since noise has been fitted."""
    advice = "Use a larger lambda, such as that of select('ebic')."
    if is_saturated(rows, fit):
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
    eta = rows.linear_predictor(fit)
    parts = margins(sample, rows.family.loss(sample), eta)
    models = [LocalModel(*part) for part in parts]
    score = sample.X.inner(np.array([model.row_scores for model in models]))
    score = sample.shape.coordinates(score.T).T if sample.shape.slope_labels else score
    shape = score_shape(sample, eta)
    pairs = zip(parts, models, strict=True)
    information = np.sum([centered_squares(part, model.row_information) for part, model in pairs], axis=0)
    if parts[0].likelihood.strata is not None:  # A column that drifts with time has much less than its variance.
        selected = np.flatnonzero(fit.dense("beta"))
        columns = models[0].design(selected)
        information[selected] = np.einsum("ij,ij->i", models[0].weighted(columns), columns)
    # Taking a column's own term out of the fit raises its score by this much.
    own_part = information * (shape @ fit.dense("beta").reshape(-1, len(shape)).T)
    uncorrelated = np.linalg.solve(np.linalg.cholesky(shape), score + own_part)
    size = np.linalg.norm(uncorrelated, axis=0) if sample.shape.slope_labels else uncorrelated[0]
    sd = np.sqrt(score_variances(rows, parts, fit.size[0]))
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

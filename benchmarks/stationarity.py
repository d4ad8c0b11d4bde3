"""A check of stationarity, written from the definitions. It shares no code with ncreg."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import expit, softmax


def slope(t: float, lam: float, penalty: str, gamma: float, knot: float = 1.0) -> float:
    if penalty == "mcp":
        return max(lam - t / gamma, 0)
    if penalty == "scad" and t > knot * lam:
        return max(gamma * lam - t, 0) / (gamma - knot)
    return lam


def row_slopes(family: str, y: np.ndarray, eta: np.ndarray, constants: Mapping[str, float]) -> np.ndarray:
    """The derivative of each row's loss in eta. `constants` has the family's settings and its estimates."""
    if family == "gaussian":
        return eta - y
    if family in ("binomial", "quasibinomial"):
        return expit(eta) - y
    if family == "huber":
        bend = constants["k"] * constants["scale"]
        return np.clip(eta - y, -bend, bend)
    if family == "quantile":
        return constants["sparsity"] * (expit((eta - y) / constants["bandwidth"]) - constants["tau"])
    mean = np.exp(eta)
    if family == "negbin":
        return (mean - y) / (1 + mean / constants["theta"])
    power = {"poisson": 1, "quasipoisson": 1, "gamma": 2, "tweedie": constants.get("power")}[family]
    return (mean - y) * mean ** (1 - power)


def cox_residuals(
    y: np.ndarray, eta: np.ndarray, weights: np.ndarray, ties: str, strata: np.ndarray | None = None
) -> np.ndarray:
    """The derivative of minus the log partial likelihood in eta, one event at a time.

    `y` is (time, status) or (start, stop, status).
    """
    time, status = y.T[-2:]
    start = y[:, 0] if y.shape[1] == 3 else -np.inf
    strata = np.zeros(len(y)) if strata is None else np.asarray(strata)
    out = -weights * status
    for stratum, moment in set(zip(strata[status == 1], time[status == 1], strict=True)):
        at_risk = (strata == stratum) & (start < moment) & (moment <= time)
        tied = at_risk & (time == moment) & (status == 1)
        risk = weights * np.exp(np.where(at_risk, eta - eta[at_risk].max(), -np.inf))
        for k in range(tied.sum()):
            share = risk * (1 - (ties == "efron") * tied * k / tied.sum())
            out = out + weights[tied].mean() * share / share.sum()
    return out


def worst_omega(
    X: np.ndarray,
    y: np.ndarray,
    coefs: np.ndarray,
    lambdas: Sequence[float],
    family: str = "gaussian",
    penalty: str = "mcp",
    gamma: float = 3.0,
    *,
    weights: np.ndarray | None = None,
    offset: np.ndarray | float = 0.0,
    factors: np.ndarray | None = None,
    groups: Sequence[Sequence[int]] | None = None,
    group_norm: int = 2,
    alpha: float = 1.0,
    ties: str = "efron",
    strata: np.ndarray | None = None,
    standardize: bool = True,
    knot: float = 1.0,
    bounds: np.ndarray | None = None,
    constants: Mapping[str, float] | None = None,
) -> float:
    """The largest ω / λ along a path. `coefs` has a row a stage, with any intercept first.

    The ridge part of a Huber or quantile fit is divided by the `unit` among the `constants`. For the multinomial
    family, `coefs` and `offset` have a last axis of classes, and `y` has an indicator for each.
    The mgaussian family has the same axis, of responses.
    """
    constants = constants or {}
    X, y, coefs = (np.asarray(part, float) for part in (X, y, coefs))
    if not all(np.isfinite(part).all() for part in (X, y, coefs, lambdas)):
        return np.inf
    (n, p) = X.shape
    intercept = coefs.shape[1] > X.shape[1]
    weights = np.full(n, 1 / n) if weights is None else np.asarray(weights) / np.sum(weights)
    factors = np.ones(p) if factors is None else factors
    centered = X - weights @ X if intercept or family == "cox" else X
    bases = []  # for each group: its columns, an orthonormal basis for them, and the map from β to that basis
    for columns in groups if groups and group_norm == 2 else [[j] for j in range(p)]:
        left, sizes, right = np.linalg.svd(centered[:, columns] * np.sqrt(weights)[:, None], full_matrices=False)
        kept = sizes > max(1e-6 * sizes[0], 1e-13 * np.abs(X[:, columns]).max())
        sizes = sizes if standardize else np.ones(len(left.T))
        bases.append((columns, centered[:, columns] @ right[kept].T / sizes[kept], sizes[kept, None] * right[kept]))
    worst = 0.0
    for row, lam in zip(coefs, lambdas, strict=True):
        beta = row[-p:]
        eta = X @ beta + intercept * row[0] + offset
        if family == "cox":
            residual = cox_residuals(y, eta, weights, ties, strata)
        elif family == "multinomial":
            residual = weights[:, None] * (softmax(eta, axis=1) - y)
        elif family == "mgaussian":
            residual = weights[:, None] * (eta - y)
        else:
            residual = weights * row_slopes(family, y, eta, constants)
        if not np.isfinite(residual).all():  # max() would pass over a NaN
            return np.inf
        worst = max(worst, intercept * np.linalg.norm(residual.sum(axis=0)) / lam)
        sizes = np.array([np.linalg.norm(to_theta @ beta[columns]) for columns, _, to_theta in bases])
        totals = sizes.copy()  # what the penalty acts on
        for columns in groups if group_norm == 1 else ():
            totals[columns] = sizes[columns].sum()
        for (columns, basis, to_theta), size, total in zip(bases, sizes, totals, strict=True):
            gradient = basis.T @ residual
            theta = to_theta @ beta[columns]
            factor = factors[columns[0]]
            level = lam * alpha * factor * np.sqrt(len(theta))
            threshold = slope(total, level, penalty, gamma, knot)
            if size:
                ridge = lam * (1 - alpha) * factor / constants.get("unit", 1)
                pull = threshold / size + ridge
                gradient = gradient + pull * theta
            if bounds is not None and len(columns) == 1:
                low, high = bounds[columns[0]]
                value = beta[columns[0]]
                if not low <= value <= high:
                    return np.inf
                downhill = -np.sum(gradient @ to_theta)
                if value == (high if downhill > 0 else low):
                    continue
            worst = max(worst, (np.linalg.norm(gradient) - (0 if size else threshold)) / lam)
    return float(worst)

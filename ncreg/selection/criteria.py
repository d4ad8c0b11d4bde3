"""Information criteria, each a measure of misfit plus a price on size, all over n."""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from ..compiled import Array

PERFECT_FIT = 1e-13  # A deviance below this share of the null model's is only rounding error.
TINY = 1e-300  # This keeps the logarithm finite if the null deviance is zero too.
CRITERION_TIE = 1e-11  # Values of a criterion that are this close differ only by rounding.


def _hbic(size: Array, df: Array, n: float, p: int) -> Array:
    if p > 1 and n >= 3:
        return np.asarray(df * (np.log(np.log(n)) * np.log(p)))
    return _bic(size, df, n, p)  # Here HBIC's own price would not be positive.


def _ebic(size: Array, df: Array, n: float, p: int) -> Array:
    log_models_of_this_size = gammaln(p + 1) - gammaln(size + 1) - gammaln(p - size + 1)
    return np.asarray(_bic(size, df, n, p) + 2 * log_models_of_this_size)


def _bic(size: Array, df: Array, n: float, p: int) -> Array:
    return np.asarray(df * np.log(n))


def _aic(size: Array, df: Array, n: float, p: int) -> Array:
    return 2.0 * df


Price = Callable[[Array, Array, float, int], Array]  # from a model's columns and free coefficients, and n and p
PRICES: dict[str, Price] = {"hbic": _hbic, "ebic": _ebic, "bic": _bic, "aic": _aic}
RULES = ("cv", "cv1se", *PRICES)


def criterion(
    rule: str, deviance: Array, size: Array, n: float, p: int, dispersion: float | None, width: int = 1
) -> Array:
    """`deviance` is summed over rows, and begins with the null model's, which scales what counts as zero.

    `size` counts columns, each of which has `width` free coefficients. Without a `dispersion`, each fit's own
    deviance estimates it, as in least squares, where each row has `width` responses.
    """
    null = deviance[0]
    deviance = deviance[1:]
    floor = PERFECT_FIT * null + TINY
    if dispersion is None:
        misfit = width * np.log(np.maximum(deviance, floor) / n)
    else:
        misfit = deviance / n / max(dispersion, floor / n)
    price = PRICES[rule](size, size * width, n, p) / n
    return level_ties(misfit + price, CRITERION_TIE)


def size_cap(n: float, max_terms: int | None) -> float:
    """The largest model that a criterion may choose. Without a cap, a saturated fit would win."""
    return max_terms or float(n / max(np.log(n), 1))


def level_ties(scores: Array, within: float) -> Array:
    """Make neighbours that differ only by rounding equal, so that a plateau's first stage always wins."""
    with np.errstate(invalid="ignore"):
        starts = ~(np.abs(np.diff(scores, prepend=np.inf)) <= within)
    plateau = np.cumsum(starts) - 1
    return np.asarray(scores[starts][plateau])

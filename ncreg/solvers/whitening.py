"""The matrix T that makes a group's columns X orthonormal, as XT. The penalty is the same for any such T."""

import numpy as np
from scipy import sparse

from ..compiled import Array

RANK_TOLERANCE = 1e-10  # A group has no variance in a direction whose eigenvalue is below this share of the largest.
LARGE_GROUP = 100  # From this size on, a dense T costs more than the rest of a fit.
SHARE_ROUNDING = 1e-10  # A share of the rows that is below this is rounding error.


def whiten(covariance: Array, scale: Array) -> tuple[sparse.coo_array, int]:
    """T, and the group's rank. Each column's `scale` standardises it, or is zero to leave it out."""
    live = np.flatnonzero(scale)
    shares = _level_shares(covariance[live].take(live, axis=1)) if len(live) >= LARGE_GROUP else None
    if shares is not None:
        contrasts = _haar_contrasts(shares)
        entries = (contrasts.data, (live[contrasts.row], live[contrasts.col]))
        return sparse.coo_array(entries, covariance.shape), contrasts.shape[1]
    # The symmetric inverse root of the correlations is unique.
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > RANK_TOLERANCE * max(values[-1], 1)
    root = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
    return sparse.coo_array(root * np.outer(scale, scale > 0)), int(kept.sum())


def _level_shares(covariance: Array) -> Array | None:
    """If this is the covariance of a factor's indicators, diag(π) - ππ', the shares π of their levels."""
    a, b, c = np.argsort(np.diag(covariance))[-3:]
    if not max(covariance[a, b], covariance[a, c], covariance[b, c]) < 0:
        return None
    share = np.sqrt(-covariance[a, b] * covariance[a, c] / covariance[b, c])
    shares = -covariance[a] / share
    shares[a] = share
    if not shares.min() > 0:
        return None
    misfit = covariance / shares[:, None] + shares - np.eye(len(shares))
    return shares if np.abs(misfit).max() < SHARE_ROUNDING else None


def _haar_contrasts(shares: Array) -> sparse.coo_array:
    """Contrasts between two halves of the levels, between the halves of each half, and so on.

    They are uncorrelated, and L levels need only about 2L·log₂L entries. The reference level, which has the share that
    is left, is the last. It has no row, so its value is taken from all the others.
    """
    reference = 1 - shares.sum()
    levels = np.append(shares, reference) if reference > SHARE_ROUNDING else shares
    columns: list[tuple[Array, Array, Array]] = []
    ranges = [(0, len(levels))]
    for low, high in ranges:
        middle = (low + high) // 2
        left = levels[low:middle].sum()
        right = levels[middle:high].sum()
        values = np.repeat([1 / left, -1 / right], [middle - low, high - middle]) / np.sqrt(1 / left + 1 / right)
        if high > len(shares):
            values = np.append(np.zeros(low), values[:-1]) - values[-1]
        first = min(high, len(shares)) - len(values)
        columns.append((values, first + np.arange(len(values)), np.full(len(values), len(columns))))
        ranges += [(start, end) for start, end in ((low, middle), (middle, high)) if end - start > 1]
    values, row, column = (np.concatenate(part) for part in zip(*columns, strict=True))
    return sparse.coo_array((values, (row, column)), (len(shares), len(columns)))

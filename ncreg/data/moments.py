"""Weighted means and cross-products, which are all that least squares needs of the rows."""

import math
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..parallel import share, spans
from .dense import Dense
from .matrix import Matrix
from .sample import fold_chunks


@dataclass(frozen=True)
class Moments:
    """Held about the mean, and merged by the rule of Chan, Golub and LeVeque, to keep precision."""

    weight: float
    mean: Array
    scatter: Array

    def __add__(self, other: "Moments") -> "Moments":
        if self.weight == 0:
            return other
        if other.weight == 0:
            return self
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        scatter = np.outer(gap, gap * (self.weight * other.weight / weight))
        scatter += self.scatter
        scatter += other.scatter
        return Moments(weight, self.mean + gap * (other.weight / weight), scatter)

    def __sub__(self, part: "Moments") -> "Moments":
        return self + Moments(-part.weight, part.mean, -part.scatter)


def fold_moments(X: Matrix, y: Array, weights: Array, folds: Array, count: int) -> list[Moments]:
    """The moments of [X, y] in each of `count` folds, from one pass. The columns should lie near zero."""
    level = float(np.average(y, weights=weights))
    # With two more columns, the response and a constant, the products give all the sums.
    margins = np.stack([y - level, np.ones(X.n)])
    if isinstance(X, Dense):
        products = _dense_products(X, margins, weights, folds, count)
    else:
        products = share(lambda fold: _products(X, margins, weights, np.flatnonzero(folds == fold)), range(count))
    result = []
    for sums in products:
        weight = sums[-1, -1]
        mean = sums[-1, :-1] / (weight or 1)
        sums[:-1, :-1] -= weight * np.outer(mean, mean)
        result.append(Moments(weight, mean + np.append(np.zeros(X.p), level), sums[:-1, :-1]))
    return result


def _products(X: Matrix, margins: Array, weights: Array, rows: Array) -> Array:
    X = X.take(rows)
    everything = np.arange(X.p)
    weighted = margins[:, rows] * weights[rows]
    across = X.inner(weighted)
    square = X.cross(everything, everything, weights[rows])
    return np.block([[square, across.T], [across, weighted @ margins[:, rows].T]])


def _dense_products(X: Dense, margins: Array, weights: Array, folds: Array, count: int) -> list[Array]:
    """The same for all folds at once, a few rows at a time, so as not to copy the design."""
    p = X.p
    root = np.sqrt(weights)
    everything = np.arange(p)
    margins = margins * root
    size = 4096 if count > 1 else 1024
    chunks = fold_chunks(folds, size)

    def accumulate(span: slice) -> Array:
        sums = np.zeros((count, p + 2, p + 2))
        space = np.empty((p + 2) * min(size, X.n))
        for rows, parts in chunks[span]:
            block = space[: (p + 2) * len(rows)].reshape(p + 2, -1)
            X.block(rows, everything, root, out=block[:p])
            block[p:] = margins[:, rows]
            for fold, at in parts:
                sums[fold] += block[:, at] @ block[:, at].T
        return sums

    pieces = 2 * int(np.clip(X.n // (40 * count * (p + 2)), 1, 8))  # There are few, since each keeps its own sums.
    chunks_in_piece = math.ceil(len(chunks) / pieces)
    total, *others = share(accumulate, spans(len(chunks), chunks_in_piece))
    for other in others:
        total += other
    return list(total)

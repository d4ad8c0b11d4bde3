"""Robust variances: HC3 for independent rows, its clustered form CR3, and their degrees of freedom.

A *unit* is a cluster, or without clusters one copy of a row. The variance of an estimate is the sum, over the units,
of the squared change that a Newton step would make to it without that unit (MacKinnon and White 1985).

An estimate is given by its direction, which `working_model.py` defines.
"""

import numpy as np
from scipy import sparse

from ..compiled import Array
from .working_model import FULL_LEVERAGE, Piece, WorkingModel, membership

NO_SHARE = 1e-8  # A smaller share of an estimate's variance is rounding error.


class Sandwich:
    """The robust covariance of estimates, after an unpenalised fit of the `centered` columns."""

    def __init__(self, model: WorkingModel, centered: Array, cluster: Array | None) -> None:
        self.model = model
        self._pieces = model.pieces(cluster)
        fitted = np.vstack([model.levels, centered])
        to_basis = self._orthonormaliser(fitted)
        self._parts = [_Units(model, piece, cluster, fitted, to_basis) for piece in self._pieces]
        self.copies = np.concatenate([part.copies for part in self._parts])  # how many times each unit occurs

    def _orthonormaliser(self, directions: Array) -> Array:
        """The combinations of these directions that are orthonormal under the information of the rows."""
        triangle = np.zeros((0, len(directions)))
        for piece in self._pieces:
            whitened = piece.values(directions) * np.sqrt(piece.information)
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, whitened.T]), mode="r"))
        return np.linalg.inv(triangle).T

    def influence(self, directions: Array) -> Array:
        """The change in each estimate without each unit. Times its own transpose, this is their covariance."""
        return np.hstack([part.influence(directions) for part in self._parts])

    def calibration(self, directions: Array) -> tuple[Array, Array]:
        """The degrees of freedom `df` and the `excess` of each estimate's robust standard error.

        If the model is right, that is about excess · √(χ²/df) times the true one. Dividing by the excess, and referring
        to t, is Hansen's adjustment of the jackknife, without which few rows for each column would be penalised twice.

        The degrees of freedom are Satterthwaite's, after Bell and McCaffrey (2002). They count the units that the
        estimate mostly rests on, less what the fit has used of those. They are zero for an estimate that cannot be made
        without some one unit, and are otherwise at least one.
        """
        shares, expected, indispensable = self._variance_parts(directions)
        df = expected.sum(axis=1) * shares.sum(axis=1) / (expected**2 / self.copies).sum(axis=1).clip(min=1e-300)
        excess = np.sqrt(expected.sum(axis=1) / shares.sum(axis=1))
        return np.where(indispensable, 0.0, np.maximum(df, 1)), excess

    def contrasts(self, directions: Array) -> Array:
        """Combinations of the estimates that are orthonormal under the model. Those of least leverage come first."""
        combinations = self._orthonormaliser(directions)
        excess = np.zeros_like(combinations)
        for part in self._parts:
            loadings = part.to_eigenvectors(part.whitened(combinations @ directions))
            excess += (loadings * (part.inflation - 1)) @ loadings.T
        return np.asarray(np.linalg.eigh(excess)[1].T @ combinations)

    def wishart_df(self, directions: Array) -> float:
        """The degrees of freedom of the covariance of some `contrasts` (Pustejovsky and Tipton 2018)."""
        shares, expected, _ = self._variance_parts(directions)
        totals = expected.sum(axis=1, keepdims=True)
        trace = (expected / totals).sum(axis=0)
        concentration = np.concatenate([part.concentration(directions) for part in self._parts])
        variation = (trace**2 * (1 + concentration) / self.copies).sum()
        return max(float((len(directions) + 1) * (shares / totals).sum() / variation), 1.0)

    def _variance_parts(self, directions: Array) -> tuple[Array, Array, Array]:
        """Under the model, each unit's part in each variance and in its estimate; and which variances have none."""
        by_piece = [part.variance_parts(directions) for part in self._parts]
        shares, excess, unmeasured = map(np.hstack, zip(*by_piece, strict=True))
        totals = shares.sum(axis=1, keepdims=True)
        mean_weight = np.concatenate([part.mean_weight for part in self._parts])
        # Sampling weights enter a variance squared, so a heavy unit has more of it than its information shows.
        scale = mean_weight / totals
        return shares * scale, (shares + excess) * scale, (unmeasured / totals).sum(axis=1) > NO_SHARE


class _Units:
    """The units in one piece of the working rows. `to_basis` makes the `fitted` columns orthonormal."""

    def __init__(
        self, model: WorkingModel, piece: Piece, cluster: Array | None, fitted: Array, to_basis: Array
    ) -> None:
        sample = model.sample
        self._piece = piece
        self._root = np.sqrt(piece.information)
        distinct, unit = np.unique(piece.origin if cluster is None else cluster[piece.origin], return_inverse=True)
        self.copies = sample.frequency[distinct] if cluster is None else np.ones(len(distinct), int)
        self._members = None if cluster is None and len(distinct) == len(unit) else membership(unit)
        frequency = sample.frequency[piece.origin]
        self.mean_weight = self.by_unit(sample.relative_weights[piece.origin] * frequency) / self.by_unit(frequency)

        values = piece.values(fitted)
        basis = (to_basis @ (values * self._root)).T
        unit_scores = to_basis @ self.by_unit(piece.scores(values)) / self.copies
        # The leverages are the eigenvalues of each unit's block of the hat matrix. A row has just one, and no vector.
        if self._members is None:
            leverage, self._vectors, self._owner = (basis**2).sum(axis=1) / self.copies, None, unit
        else:
            leverage, self._vectors, self._owner = _cluster_leverages(basis / np.sqrt(self.copies[unit, None]), unit)
        # Where the leverage is one, a residual shows nothing.
        self.inflation = (leverage < FULL_LEVERAGE) / (1 - np.minimum(leverage, FULL_LEVERAGE))
        # Leaving a unit out moves its fitted values away from it, and this is what that adds to its rows' scores.
        moved = self.to_eigenvectors(np.einsum("ij,ji->i", basis, unit_scores[:, unit])) * self.inflation
        self._pull = self._root * (moved if self._vectors is None else moved @ self._vectors)

    def by_unit(self, values: Array) -> Array:
        return values if self._members is None else np.asarray(values @ self._members)

    def to_eigenvectors(self, values: Array) -> Array:
        return values if self._vectors is None else np.asarray(values @ self._vectors.T)

    def whitened(self, directions: Array) -> Array:
        return np.asarray(self._piece.values(directions) * self._root)

    def influence(self, directions: Array) -> Array:
        values = self._piece.values(directions)
        return np.asarray(self.by_unit(self._piece.scores(values) + values * self._pull) / np.sqrt(self.copies))

    def variance_parts(self, directions: Array) -> tuple[Array, Array, Array]:
        """Each unit's part in each variance; what the jackknife adds to that; and the part that no residual shows."""
        whitened = self.whitened(directions)
        loadings = self.to_eigenvectors(whitened) ** 2
        excess = loadings * (self.inflation - 1)
        if self._vectors is not None:
            excess = excess @ membership(self._owner)
        return self.by_unit(whitened**2), excess, loadings[:, self.inflation == 0]

    def concentration(self, directions: Array) -> Array:
        """A unit adds a matrix to the covariance. Its squared norm over its squared trace is one if its rank is one."""
        if self._members is None:
            return np.ones(len(self.copies))
        whitened = self.whitened(directions)
        squared_norm = sum((self.by_unit(whitened * row) ** 2).sum(axis=0) for row in whitened)
        squared_trace = self.by_unit((whitened**2).sum(axis=0)) ** 2
        return np.asarray(squared_norm / np.where(squared_trace > 0, squared_trace, 1))


def _cluster_leverages(basis: Array, cluster: Array) -> tuple[Array, sparse.csr_array | None, Array]:
    """The eigenvalues, their vectors as rows, and their clusters. Clusters of one size are decomposed together."""
    sizes = np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    if not basis.shape[1]:
        basis = np.zeros((len(cluster), 1))
    values = []
    blocks = []
    units = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        rows = order[starts[members, None] + np.arange(size)]
        vectors, singular_values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        rank = singular_values.shape[1]
        entries = vectors.transpose(0, 2, 1).ravel()
        places = rows.repeat(rank, axis=0).ravel()
        ends = np.arange(0, len(entries) + 1, size)
        blocks.append(sparse.csr_array((entries, places, ends), shape=(len(ends) - 1, len(cluster))))
        values.append(singular_values.ravel() ** 2)
        units.append(members.repeat(rank))
    return np.concatenate(values), sparse.vstack(blocks, format="csr"), np.concatenate(units)

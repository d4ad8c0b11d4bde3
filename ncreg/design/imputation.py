"""The means that take the place of missing values, under missing="impute"."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..formula.dates import TimeKind, iso_text
from .columns import NUMBER_KINDS
from .rows import empty_column
from .table import ArrayOrSparse, Fills, Table
from .values import days_of


@dataclass(frozen=True)
class Observed:
    """Sums over the values that some columns have. Those of separate rows can be added."""

    names: Sequence[str]
    rows: int
    gaps: Array  # This and the next four have an entry for each name.
    total: Array
    weight: Array  # It is zero for a column that has no mean, such as text.
    least: Array
    greatest: Array
    times: dict[str, TimeKind]

    @classmethod
    def of_table(cls, table: Table, names: Sequence[str], weights: Array) -> "Observed":
        numeric = [name for name in names if name not in table.not_numbers]
        others = [name for name in names if name in table.not_numbers]
        columns = []
        times = {}
        for name in others:
            series = table[name]
            days = days_of(name, series)
            if days and not days.may_be_labels:
                times[name] = days.kind
                series = days.values
            if series.dtype.kind in NUMBER_KINDS:
                columns.append(series.to_numpy(float))
            else:  # An infinity is neither a gap nor a part of the mean.
                columns.append(np.where(series.isna(), np.nan, np.inf))
        block = np.column_stack([table.block(numeric), *columns])
        position = {name: j for j, name in enumerate(numeric + others)}
        return cls._of_dense(block[:, [position[name] for name in names]], names, weights, times)

    @classmethod
    def of_matrix(cls, X: ArrayOrSparse, names: Sequence[str], weights: Array) -> "Observed":
        if not sparse.issparse(X):
            return cls._of_dense(np.asarray(X, float), names, weights, {})
        entries = sparse.coo_array(X)
        finite = np.isfinite(entries.data)
        values = np.where(finite, entries.data, 0.0)
        entry_weights = weights[entries.row]
        unknown = np.bincount(entries.col, entry_weights * ~finite, len(names))
        gaps = np.bincount(entries.col[np.isnan(entries.data)], minlength=len(names))
        total = np.bincount(entries.col, entry_weights * values, len(names))
        unbounded = np.full(len(names), np.inf)
        return cls(names, X.shape[0], gaps, total, weights.sum() - unknown, -unbounded, unbounded, {})

    @classmethod
    def _of_dense(cls, block: Array, names: Sequence[str], weights: Array, times: dict[str, TimeKind]) -> "Observed":
        finite = np.isfinite(block)  # An infinity gets an error of its own when the design is built.
        return cls(
            names=names,
            rows=len(block),
            gaps=np.isnan(block).sum(axis=0),
            total=weights @ np.where(finite, block, 0.0),
            weight=weights @ finite,
            least=block.min(axis=0, where=finite, initial=np.inf),
            greatest=block.max(axis=0, where=finite, initial=-np.inf),
            times=times,
        )

    def __add__(self, other: "Observed") -> "Observed":
        return Observed(
            names=self.names,
            rows=self.rows + other.rows,
            gaps=self.gaps + other.gaps,
            total=self.total + other.total,
            weight=self.weight + other.weight,
            least=np.minimum(self.least, other.least),
            greatest=np.maximum(self.greatest, other.greatest),
            times=self.times | other.times,
        )

    def fills(self) -> Fills:
        """The mean of each column that has one, whether or not it has gaps, since new rows may."""
        if (self.gaps == self.rows).any():
            raise empty_column(self.names[int((self.gaps == self.rows).argmax())])
        fills: Fills = {}
        for j in np.flatnonzero(self.weight > 0).tolist():
            name = self.names[j]
            # The bounds keep a constant column exactly constant.
            mean = float(min(max(self.total[j] / self.weight[j], self.least[j]), self.greatest[j]))
            fills[name] = iso_text(mean, self.times[name]) if name in self.times else mean
        return fills

    @property
    def counts(self) -> dict[str, int]:
        """The number of gaps in each column that has any."""
        return {self.names[j]: int(self.gaps[j]) for j in np.flatnonzero(self.gaps).tolist()}

"""Read the rows to predict, in any of the forms that a user may pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..errors import DataError
from ..formula.dates import TimeKind
from .columns import ColumnType
from .table import ArrayOrSparse, Table, UserData, as_dense, as_matrix
from .values import not_finite


@dataclass(frozen=True)
class Inputs:
    """The columns of the training data, as far as it takes to read new rows like them."""

    positional: list[str]  # After fit_xy, the columns of X in order, so that a bare matrix can be read.
    named: bool  # Whether the data had column names of its own.
    types: dict[str, ColumnType] = field(default_factory=dict)  # Plain numbers need none.
    times: dict[str, TimeKind] = field(default_factory=dict)  # The columns that are counted in days.

    def table(self, new: UserData) -> Table:
        """A formula always finds its columns by name."""
        new = _series_as_frame(new, self.positional)
        by_position = self.positional or not self.named
        table = _rows_for_matrix(new, self.positional, self.named) if by_position else Table(new, "new")
        return table.typed(self.types)


def _rows_for_matrix(new: UserData, names: list[str], named: bool) -> Table:
    """New rows for a model from `fit_xy`. `names` are the columns of X, and `named` says whether X supplied them."""
    width = len(names)
    if isinstance(new, Mapping):
        return Table(new, "new")
    if hasattr(new, "columns"):
        table = Table(new, "new")
        # A frame of the same width that only shares some of the invented names, as x1 to x10 does, has its own.
        shared = len(set(table.names).intersection(names))
        if named or shared == width or (shared and len(table.names) != width):
            return table
        new = table.frame
    else:
        new = as_matrix(new, "new")
        if new.ndim == 1:  # This is the only predictor, or else one row.
            new = new.reshape(-1, 1 if width == 1 else len(new))

    if new.ndim != 2 or new.shape[1] != width:
        raise DataError(f"new must have the {width:,} columns that X had, but its shape is {new.shape}.")
    if sparse.issparse(new):
        return _SparseRows(new, names)
    return Table(pd.DataFrame(new, copy=False).set_axis(names, axis=1), "new")


def _series_as_frame(new: UserData, names: list[str]) -> UserData:
    """A Series is either one row or the only predictor. Anything else is returned as it is."""
    if not isinstance(new, pd.Series):
        return new
    if len(names) == 1:
        return new.to_frame(names[0])
    is_row = len(names) > 1 or new.index.inferred_type == "string"
    return new.to_frame().T if is_row else new.to_frame()


class _SparseRows(Table):
    """A sparse matrix, with as much of a table's behaviour as prediction needs."""

    def __init__(self, X: ArrayOrSparse, names: list[str]) -> None:
        super().__init__(pd.DataFrame(index=pd.RangeIndex(X.shape[0])))
        self.X = sparse.csc_array(X, dtype=float)
        self.position = {name: j for j, name in enumerate(names)}

    def __getitem__(self, name: str) -> pd.Series:
        return pd.Series(as_dense(self.block([name]))[:, 0], name=name)

    def gaps(self, names: Sequence[str]) -> dict[str, Array]:
        """Prediction does not ask which column is missing, so all the gaps are given under one empty name."""
        entries = sparse.coo_array(self.block(names))
        is_infinite = np.isinf(entries.data)
        if is_infinite.any():
            first = is_infinite.argmax()
            raise not_finite(names[entries.col[first]], entries.data[first], entries.row[first])
        incomplete = np.zeros(len(self), bool)
        incomplete[entries.row[np.isnan(entries.data)]] = True
        return {"": incomplete}

    def _read_block(self, names: Sequence[str]) -> ArrayOrSparse:
        return self.X[:, [self.position[name] for name in names]]

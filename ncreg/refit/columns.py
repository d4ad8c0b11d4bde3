"""The columns of a refit: their names, their shift, and how to make them from new rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..design.layout import Layout
from ..design.offsets import offsets_of_classes
from ..design.table import Table, as_frame, as_matrix
from ..errors import DataError, DataWarning, listing, warn

AMBIGUOUS_MATRIX = (
    "This matrix is as wide as X, but its first column is all ones, so it is read as the refit's own columns with "
    "the intercept first. If it holds rows of X, give it as a frame with the names of X's columns."
)


class NewRows(NamedTuple):
    design: Array  # on the data's scale, with the intercept's column
    offset: Array
    labels: pd.Index | None  # None for a bare design matrix, whose predictions are a bare array

    def labelled(self, values: Array) -> Any:
        return values if self.labels is None else pd.Series(values, self.labels)


@dataclass(frozen=True)
class Columns:
    layout: Layout
    index: Array  # the columns' places in the fit's design

    @property
    def names(self) -> list[str]:
        return [self.layout.encoder.names[j] for j in self.index]

    @property
    def labels(self) -> list[str]:
        return ["Intercept"] * self.layout.intercept + self.names

    @property
    def shift(self) -> Array:
        return np.asarray(self.layout.shift[self.index])

    def with_intercept(self, columns: Array) -> Array:
        return np.column_stack([np.ones(len(columns)), columns]) if self.layout.intercept else columns

    def shifted(self, design: Array) -> Array:
        """The columns as the sample holds them. Without an intercept the shift would change η, so it stays in."""
        return np.asarray(design - design[:, :1] * np.append(0, self.shift)) if self.layout.intercept else design

    def read(self, new: Any, offset: Any) -> NewRows:
        """Rows of data, read by name through the formula; or a matrix of the refit's own columns.

        An `offset` that is given takes the place of the formula's.
        """
        design = self._as_design(new)
        if design is not None:
            labels = new.index if isinstance(new, pd.DataFrame) else None
            if offset is None and self.layout.has_offset:
                warn("The model has an offset, which a design matrix lacks, so it is zero. Give offset=.", DataWarning)
            return NewRows(design, self._offset_values(offset, len(design)), labels)
        table = self.layout.table(new)
        design = self.with_intercept(self.layout.encoder.columns(table, self.index))
        if offset is None or self.layout.offsets.given:
            return NewRows(design, self.layout.offset(table, offset), table.index)
        return NewRows(design, self._offset_values(offset, len(design)), table.index)

    def _as_design(self, new: Any) -> Array | None:
        """`new` as a matrix of the refit's columns, or None if it holds data that has yet to be encoded."""
        if isinstance(new, pd.Series) and new.index.inferred_type == "string":
            return self._frame_as_design(new.to_frame().T.infer_objects())
        if isinstance(new, Mapping) or hasattr(new, "columns"):
            return self._frame_as_design(as_frame(new, "new"))
        if sparse.issparse(new):
            return None
        width = len(self.labels)
        matrix = as_matrix(new, "new")
        if matrix.ndim < 2:
            matrix = matrix.reshape(-1, 1) if width == 1 else matrix.reshape(1, -1)
        after_fit_xy = bool(self.layout.inputs.positional)
        if matrix.shape[1] != width:
            if after_fit_xy:
                return None
            raise DataError(
                f"A refit predicts from a frame, or from a matrix of its {width} columns ({listing(self.labels)}), "
                f"but this matrix has shape {matrix.shape}."
            )
        could_be_x = self.layout.intercept and width == len(self.layout.inputs.positional)
        if could_be_x and not (matrix[:, 0] == 1).all():
            return None
        if could_be_x:
            warn(AMBIGUOUS_MATRIX, DataWarning)
        return np.asarray(matrix, float)

    def _frame_as_design(self, frame: pd.DataFrame) -> Array | None:
        table = Table(frame, "new")
        layout = self.layout
        sources = layout.encoder.sources(self.index)
        has_sources = table.position.keys() >= set(sources)
        shaped_as_design = len(table.names) == len(self.labels) and not table.not_numbers
        if layout.intercept:
            shaped_as_design = shaped_as_design and table.names[0] in ("Intercept", "const", "0")
        if has_sources and (table.position.keys() >= set(layout.offsets.columns) or not shaped_as_design):
            return None
        if table.position.keys() >= set(self.names):
            return self.with_intercept(table.block(self.names))
        # Only a frame that plainly is a design matrix is read by position.
        if shaped_as_design and (layout.intercept or table.names[0] == "0"):
            return self._as_design(table.block(table.names))
        return None

    def _offset_values(self, offset: Any, rows: int) -> Array:
        if classes := self.layout.shape.slope_labels:
            return offsets_of_classes(Table(pd.DataFrame(index=pd.RangeIndex(rows))), offset, classes, by_label=False)
        values = np.asarray(0.0 if offset is None else offset, float)
        if values.shape not in ((), (rows,)):
            raise DataError(f"offset must have one value for each of the {rows:,} rows, but has shape {values.shape}.")
        return np.full(rows, values)

"""How a worker turns a partition into samples, a chunk at a time, and sums a function over them."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..design.encoder import Encoder
from ..design.offsets import formula_offset
from ..design.plan import DesignOptions, Plan
from ..design.rows import RowData, table_row_data
from ..design.table import Table
from ..design.variables import Variable
from ..errors import DataError
from ..parallel import spans
from ..selection.folds import Folds
from .partitions import CHANGED, add

# A function of a sample and the fold of each row. Its results, whatever their shape, can be summed by `add`.
RowSum = Callable[[Sample, Array], Any]

CHUNK = 1 << 20  # A worker holds about this many entries of the design at once.


@dataclass(frozen=True)
class Reader:
    """How a worker turns rows into a Sample. It holds what all partitions have agreed on."""

    plan: Plan
    settings: DesignOptions
    encoder: Encoder
    offsets: list[Variable]
    classes: tuple[str | int | float, ...] | None
    weight_unit: float
    folds: Folds
    fold_names: pd.Index | None
    places: Array  # for each partition and one more, how many rows of each stratum are dealt to folds before it
    single: Array  # marks the columns that are held in single precision

    def total(self, function: RowSum, frame: pd.DataFrame, partition: int) -> Any:
        """The sum of a function of rows and their folds, over one partition."""
        return functools.reduce(add, (function(*chunk) for chunk in self._chunks(frame, partition)), None)

    def _chunks(self, frame: pd.DataFrame, partition: int) -> Iterator[tuple[Sample, Array]]:
        """Samples, each shifted to its own means, with the fold of each row."""
        places = self.places[partition].copy()
        family = self.settings.family
        p = len(self.encoder.names)
        for span in spans(len(frame), max(CHUNK // (p + 8), 5 * p)):
            table = self.plan.table(frame.iloc[span])
            row_data = table_row_data(self.plan, table, self.settings, classes=self.classes)
            if len(row_data.y):
                table = table.only(row_data.keep)
                strata = family.fold_strata(row_data.y)
                if self.fold_names is None:
                    folds = self.folds.deal(strata, places)
                else:
                    folds = self.fold_names.get_indexer(row_data.labels_of("folds"))
                places += np.bincount(strata, minlength=len(places))
                yield self._sample(table, row_data), folds
        if (places != self.places[partition + 1]).any():
            raise DataError(CHANGED)

    def _sample(self, table: Table, row_data: RowData) -> Sample:
        X = self.encoder.matrix(table, self.plan.intercept, dense=True)
        weights = row_data.weights * row_data.trials / self.weight_unit
        offset = formula_offset(self.offsets, table)
        return Sample(
            X, row_data.y, weights, row_data.trials, row_data.offset + offset, self.plan.intercept, row_data.frequency
        )

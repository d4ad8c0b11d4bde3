"""How a worker turns a partition into samples, a chunk at a time, to be summed over or drawn from."""

import functools
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.dense import Dense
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
from .partitions import CHANGED, Partitions, add

# A function of a sample and the fold of each row. Its results, whatever their shape, can be summed by `add`.
RowSum = Callable[[Sample, Array], Any]

CHUNK = 1 << 20  # A worker holds about this many entries of the design at once.
MOST_SAVING = 6  # Factors held as codes allow more rows, but at most this many times more, since sums expand them.
PILOT_ENTRIES = 1 << 22  # A pilot fit gets about this many numbers, or all that there are.
OTHER_ENTRIES = 8  # What a row holds besides its columns counts as so many numbers.
ROWS_PER_COLUMN = 2  # No fewer rows are taken. The Gram matrices of the folds are larger still.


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
        held = max(self.encoder.numbers_in_row, p // MOST_SAVING)
        for span in spans(len(frame), max(CHUNK // (held + OTHER_ENTRIES), 5 * p)):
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


def subsample(partitions: Partitions, reader: Reader, rows: int, shift: Array | None = None) -> Sample:
    """A random part of a frame of so many rows that fits in memory, for a pilot fit or a check of the dispersion.

    It takes a pass. The columns have `shift` taken off, or else about their means.
    """
    p = len(reader.encoder.names)
    wanted = max(PILOT_ENTRIES / (p + OTHER_ENTRIES), ROWS_PER_COLUMN * p)
    draw = functools.partial(_draw, wanted / rows)
    parts = partitions.reduce(functools.partial(reader.total, draw), add)  # Adding tuples joins them.
    if shift is None:
        shift = np.mean([part.X.shift for part in parts], axis=0)
    columns = np.hstack([part.X.columns(np.arange(p)) + (part.X.shift - shift)[:, None] for part in parts])
    by_row = ("y", "weights", "trials", "offset", "frequency")
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in by_row}
    return Sample(X=Dense(np.ascontiguousarray(columns), shift), intercept=reader.plan.intercept, **joined)


def _draw(share: float, sample: Sample, folds: Array) -> tuple[Sample, ...]:
    """The seed comes from the rows, so that chunks of one size do not all give up the same positions."""
    rng = np.random.default_rng(zlib.crc32(sample.y.tobytes()))
    rows = np.flatnonzero(rng.random(len(folds)) < share)
    return (sample.take(rows, sample.frequency[rows]),) if len(rows) else ()

"""Evidence that a file was misread, which no one partition can judge.

Each partition keeps a few numbers that stand for its rows. The client shows those to the checks that serve a frame in
memory, so that the messages are the same.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.diagnosis.files import check_layout
from ..design.diagnosis.numeric import SENTINELS, check_copies, check_packed_dates, check_sentinels, check_total
from ..design.rows import RowData
from ..design.table import Table

FEW = 7  # This many values are enough for a check to take a column seriously.
MAX_TEXT_COLUMNS = 20  # A footer shows in the first few text columns, so the others need not travel.


@dataclass(frozen=True)
class MisreadingEvidence:
    """What some rows show of codes for missing values, copied columns, a row of totals, or a footer."""

    extremes: Array  # of the plain columns, and then the response
    copies: set[tuple[int, str]]  # plain columns that equal the response, weights, offset or fold labels
    largest: Array  # the response's largest absolute values
    total: float  # of the response
    last: float  # the response in the last row
    tail: pd.DataFrame  # the last two rows of those columns whose last label is a new one

    @classmethod
    def of(cls, plain: list[str], table: Table, row_data: RowData) -> "MisreadingEvidence":
        block = table.block(plain)
        response = row_data.outcome
        y = response.values if response.form == "numbers" else np.zeros(len(block))
        copies = {
            (j, role)
            for role, values in row_data.roles.items()
            for j in np.flatnonzero(block[0] == values[0]).tolist()
            if np.array_equal(block[:, j], values)
        }
        return cls(
            extremes=np.hstack([_extremes(block), _extremes(y[:, None])]),
            copies=copies,
            largest=_largest(y),
            total=y.sum(),
            last=y[-1],
            tail=_tail(table),
        )

    def __add__(self, later: "MisreadingEvidence") -> "MisreadingEvidence":
        return MisreadingEvidence(
            extremes=_extremes(np.vstack([self.extremes, later.extremes])),
            copies=self.copies & later.copies,
            largest=_largest(np.append(self.largest, later.largest)),
            total=self.total + later.total,
            last=later.last,
            tail=later.tail,
        )

    def check(self, plain: list[str], from_dot: set[str], response: str) -> None:
        if self.tail.size:
            check_layout(self.tail, range(self.tail.shape[1]))
        check_sentinels([*plain, response], np.tile(self.extremes, (2, 1)))
        check_packed_dates(plain, self.extremes[:, :-1])
        if len(self.largest) == FEW and self.largest[0] and abs(self.last) > 2 * self.largest[-2]:
            check_total(response, np.append([(self.total - self.last) / FEW] * FEW, self.last))
        for j, role in sorted(self.copies):
            check_copies([plain[j]], self.extremes[:, [j]], from_dot, {role: self.extremes[:, j]})


def _tail(table: Table) -> pd.DataFrame:
    """The last two rows of those text columns whose last label appears nowhere above it."""
    positions = sorted(table.position[name] for name in table.not_numbers)
    text = table.frame.iloc[:, positions[:MAX_TEXT_COLUMNS]]
    ends_with_new_label = [not text.iloc[:, j].duplicated().iloc[-1] for j in range(text.shape[1])]
    return text.iloc[-2:, ends_with_new_label].reset_index(drop=True)


def _extremes(block: Array) -> Array:
    """Each column's least and greatest values, and then the next to them if either may be a code for missing."""
    rows = np.array([block.min(axis=0), block.max(axis=0)] * 2)
    for j in np.flatnonzero(np.isin(rows[:2], SENTINELS).any(axis=0) & (rows[0] < rows[1])):
        column = block[:, j]
        rows[2, j] = column[column > rows[0, j]].min()
        rows[3, j] = column[column < rows[1, j]].max()
    return rows


def _largest(values: Array) -> Array:
    return np.sort(np.abs(values))[-FEW:]

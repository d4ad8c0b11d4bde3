"""One pass over a Dask frame, which runs a function on each partition and merges the results."""

import functools
import re
import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..errors import DataError
from ..parallel import running

Result = TypeVar("Result")
Checked = tuple[list[int], Result]  # a result, with the checksums of the partitions behind it
FAN_IN = 4  # Results are merged this many at a time, which bounds what a worker holds.
CHANGED = (
    "The rows of the Dask frame have changed since they were first read. Keep its files as they are, "
    "and give any random step a seed, or call .persist() first."
)


class Partitions:
    """A frame's partitions, laid out once so that every pass cuts the rows in the same places."""

    def __init__(self, frame: dd.DataFrame, columns: list[Hashable] | None = None) -> None:
        """If `columns` are given, the others are read only where they are needed to put the rows in order."""
        if columns is None:
            columns = list(frame.columns)
        self.checksums: list[int] = []  # of each partition, from the first pass
        if _is_shuffled(frame):
            self.parts = [dask.delayed(_in_fixed_order)(part)[columns] for part in frame.to_delayed()]
        else:
            self.parts = frame[columns].to_delayed()

    def reduce(self, function: Callable[[pd.DataFrame, int], Result], merge: Callable[..., Result]) -> Result:
        """Merge in a fixed tree, in row order, so that the result does not depend on which worker ran what."""
        sent = dask.delayed(_Opaque(function), traverse=False, pure=False)  # All tasks share this one copy.
        join = functools.partial(_merge_checked, merge)
        parts = [dask.delayed(_run)(sent, part, k) for k, part in enumerate(self.parts)]
        while len(parts) > 1:
            parts = [dask.delayed(functools.reduce)(join, parts[k : k + FAN_IN]) for k in range(0, len(parts), FAN_IN)]
        try:
            checksums, result = parts[0].compute()
        except ValueError as error:
            if str(error).startswith("Mismatched dtypes"):
                raise _misread(str(error)) from error
            raise
        if self.checksums and checksums != self.checksums:
            raise DataError(CHANGED)
        self.checksums = checksums
        return cast(Result, result)


def _is_shuffled(frame: dd.DataFrame) -> bool:
    """Whether a merge or a sort moves rows between partitions in such a way that they arrive in any order."""
    steps = [type(step).__name__ for step in frame.optimize(fuse=False).expr.walk()]
    return any("DiskShuffle" in step or "P2P" in step for step in steps)


def _in_fixed_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sorted by a hash of all of a row's values, so that it has the same fold in every pass and for every formula."""
    hashes = pd.util.hash_pandas_object(frame, index=False, categorize=False)
    return frame.iloc[np.argsort(hashes.to_numpy())]


def _checksum(frame: pd.DataFrame) -> int:
    """A checksum of a few cells, by which to notice that a partition's rows have changed their order."""
    rows, columns = frame.shape
    cells = frame.iloc[:: rows // 50 + 1, :: columns // 6 + 1]
    return zlib.crc32(repr([column.tolist() for _, column in cells.items()]).encode())


def _merge_checked(merge: Callable[..., Result], left: Checked[Result], right: Checked[Result]) -> Checked[Result]:
    left_checksums, left_result = left
    right_checksums, right_result = right
    return left_checksums + right_checksums, merge(left_result, right_result)


class _Opaque:
    """Keeps Dask from looking inside a function's arguments."""

    def __init__(self, function: Callable[[pd.DataFrame, int], object]) -> None:
        self.function = function


def _run(sent: _Opaque, frame: pd.DataFrame, partition: int) -> Checked[object]:
    try:
        with running(1, False):
            return [_checksum(frame)], sent.function(frame, partition)
    except DataError as error:
        error.add_note(f"Rows and counts are those of partition {partition} of the Dask frame.")
        raise


def _misread(report: str) -> DataError:
    """Dask guesses a file's dtypes from its first rows. Its advice, to read strays as text, would make a factor."""
    stray = re.search(r"^- (.+)\n +\w+\(.*: ('.*')", report, re.MULTILINE)
    if stray:
        name, value = stray.groups()
        return DataError(
            f"{name!r} begins with numbers or gaps, but later holds text, such as {value}. If that marks a missing "
            f"value, use read_csv(..., na_values=[{value}], assume_missing=True); if the column is a factor, "
            f"use dtype={{{name!r}: str}}."
        )
    return DataError(f"Dask guessed the wrong dtypes from the first rows of the file. {report}")


def add(left: Any, right: Any) -> Any:
    """Add two results of any shape. Lists and plain dicts add item by item, and None counts as zero."""
    if left is None:
        return right
    if right is None:
        return left
    if isinstance(left, list):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    if type(left) is dict:
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    return left + right

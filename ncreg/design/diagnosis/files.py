"""Faults in reading a whole file: a header that hides a column's name, columns out of place, and a row of totals."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import DataWarning, listing, show, suggest, warn

SEPARATORS = ";\t|,"
# A header that was read as data lies near the top, so only this corner of the frame is searched for it.
ROWS_SEARCHED = 20
COLUMNS_SEARCHED = 200
NUMERIC_NAMES_SHARE = 0.3  # If more of the names than this are decimals, they are probably a row of data.
MAX_NAMES_COMPARED = 50_000  # Looking for a similar spelling among more names would make the error slow.
SUMMARY_LABEL = re.compile(r"(?i)\s*(grand )?(totals?|sum|average|mean):?\s*")
TEXT_COLUMNS_SEARCHED = 20  # A row of totals has its label near the left.


def absent_column(name: str, frame: pd.DataFrame) -> str:
    """A message which says that there is no such column, and gives the likeliest cause."""
    names = [str(label) for label in frame.columns]
    cause = (
        _padded_name(name, names)
        or _wrong_separator(name, names)
        or _title_above_header(name, frame)
        or _unreadable_header(name, names)
        or _in_index(name, frame)
    )
    if cause:
        return f"There is no column {name!r}. {cause}"
    return f"There is no column {name!r}.{_nearest(name, names)} The columns are {listing(names, 8) or 'none'}."


def _padded_name(name: str, names: list[str]) -> str | None:
    for found in names:
        bare = found.removeprefix("ï»¿").strip("\ufeff\u200b\u00a0 \t\"'")
        if bare == name:
            return (
                f"There is {found!r}, with spaces, quotes or a byte-order mark around it. Use "
                "read_csv(..., encoding='utf-8-sig', skipinitialspace=True), or strip the names: "
                "df.columns = df.columns.str.strip()."
            )
    return None


def _wrong_separator(name: str, names: list[str]) -> str | None:
    for separator in SEPARATORS:
        parts = separator.join(names).split(separator)
        if names and any(part.strip(" \"'") == name for part in parts):
            return (
                f"The header {show(','.join(names))} was not split, so the file was read with the wrong "
                f"separator. Use read_csv(..., sep={separator!r}), with decimal=',' if its numbers have decimal commas."
            )
    return None


def _title_above_header(name: str, frame: pd.DataFrame) -> str | None:
    corner = frame.iloc[:ROWS_SEARCHED, :COLUMNS_SEARCHED]
    for row, (label, *cells) in enumerate(corner.itertuples()):
        line = ",".join(map(str, [*np.atleast_1d(label), *cells]))
        if name in re.split(f"[{SEPARATORS}]", line):
            return (
                f"That name is in row {row} of the data, so the file seems to have a title above its header. "
                "Use read_csv(..., skiprows=k) to skip the k lines before the header."
            )
    return None


def _unreadable_header(name: str, names: list[str]) -> str | None:
    if len(names) == 1 and name in names[0].split():
        return f"The header {show(names[0])} was not split. Use read_csv(..., sep=r'\\s+')."
    if any("\x00" in found or found.startswith("ÿþ") for found in names):
        return "The names look like UTF-16 text. Use read_csv(..., encoding='utf-16')."
    decimals = [found for found in names if re.fullmatch(r"-?\d*\.\d+", found)]
    if len(names) > 1 and len(decimals) > NUMERIC_NAMES_SHARE * len(names):
        return "The names are numbers, so the file may have no header. Use read_csv(..., names=[...])."
    return None


def _in_index(name: str, frame: pd.DataFrame) -> str | None:
    if name in map(str, frame.index.names):
        return "It is in the index. Use .reset_index()."
    return None


def _nearest(name: str, names: list[str]) -> str:
    for found in names:
        first_word = re.split(r"[^\w.]+", found)[0]
        if first_word == name and not found.isidentifier():
            return f" Did you mean `{found}`? A name with spaces or symbols needs those backticks."
    return suggest(name, names[:MAX_NAMES_COMPARED])


def check_layout(frame: pd.DataFrame, text_columns: Sequence[int]) -> None:
    """Warn of columns that are out of place, and of a last row that is a summary."""
    if len(frame) < 2:
        return
    _check_shifted_columns(frame)
    _check_split_decimals(frame)
    for j in text_columns[:TEXT_COLUMNS_SEARCHED]:
        _check_summary_row(frame, j)


def _check_shifted_columns(frame: pd.DataFrame) -> None:
    last = frame.iloc[:, -1]
    has_unexplained_index = frame.index.names == [None] and not frame.index.equals(pd.RangeIndex(len(frame)))
    if has_unexplained_index and last.isna().all() and not str(last.name).startswith("Unnamed"):
        warn(
            f"The last column, {show(last.name)}, is empty. If the file's rows end with a separator, pandas has moved "
            "every column one place to the left; use read_csv(..., index_col=False).",
            DataWarning,
        )


def _check_split_decimals(frame: pd.DataFrame) -> None:
    if frame.index.nlevels == 1 or any(frame.index.names):
        return
    fractions = frame.select_dtypes("floating") % 1
    if not fractions.any(axis=None):
        warn(
            "The index has several unnamed levels, and no column holds a fraction. pandas does this to a file with "
            "more fields than names, as when decimal commas are taken for separators. If the index is meant, name it.",
            DataWarning,
        )


def _check_summary_row(frame: pd.DataFrame, column: int) -> None:
    label = frame.iat[-1, column]
    if not isinstance(label, str) or not SUMMARY_LABEL.fullmatch(label):
        return
    occurrences = (frame.iloc[:, column] == label).sum()
    if occurrences == 1:
        warn(f"The last row is labelled {label!r}. If it is a summary, use read_csv(..., skipfooter=1).", DataWarning)

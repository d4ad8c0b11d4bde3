"""The user's frame, read by name and by position, whatever its dtypes and index."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ..compiled import Array
from ..errors import DataError, listing, show
from ..formula.dates import with_gaps_filled
from ..parallel import share, spans
from .columns import MAX_EXACT_WHOLE, ColumnType, Dtype, is_number, is_single, tidy_labels, tidy_series
from .diagnosis.files import absent_column

# Data as the user passed it. It may come from polars, Arrow or Dask, which are optional, so their types are not named.
UserData: TypeAlias = Any
# A NumPy array or a SciPy sparse matrix. They have no common base class, and SciPy's have no type annotations.
ArrayOrSparse: TypeAlias = Any
# What takes the place of a missing value, by column: a number, or a date or duration as text.
Fills: TypeAlias = dict[str, float | str]

# Columns are searched for missing values in pieces of about this size, which are large enough to be worth a thread.
CELLS_PER_PIECE = 2**21
MIN_COLUMNS_PER_PIECE = 256

_ADVICE_BY_TYPE = {
    "str": " The formula comes first, then the data. To read a file, use pandas.read_csv.",
    "ndarray": " A formula needs named columns. To work with matrices, fit with ncreg.fit_xy(X, y).",
    "list": " For a list of rows, use pd.DataFrame(rows).",
    "LazyFrame": " Use .collect().",
}


def is_dask(data: object) -> bool:
    return hasattr(data, "map_partitions") and hasattr(data, "to_delayed")


def is_record_array(data: object) -> bool:
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def as_frame(data: UserData, argument: str = "data") -> pd.DataFrame:
    """The data as a pandas frame. `argument` is what an error calls it."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or is_record_array(data):
        is_one_row = isinstance(data, Mapping) and len(data) > 0 and all(map(types.is_scalar, data.values()))
        if isinstance(data, Mapping):
            data = {name: _unrounded(values) for name, values in data.items()}
        try:
            return pd.DataFrame([data] if is_one_row else data)
        except ValueError as error:
            raise DataError(f"{argument} must hold columns with one dimension and equal lengths: {error}") from None
    if hasattr(data, "get_columns"):
        return _from_polars(data)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), argument)
    kind = type(data).__name__
    advice = _ADVICE_BY_TYPE.get(kind, "")
    raise TypeError(f"{argument} must be a DataFrame or a dict of columns, not {kind}.{advice}")


def _unrounded(values: UserData) -> UserData:
    """Given a list with None in it, pandas would make floats of its whole numbers, and round the long ones."""
    if isinstance(values, list) and any(value is None for value in values):
        return tidy_labels(pd.Series(values, dtype=object)).to_numpy()
    return values


def _from_polars(data: UserData) -> pd.DataFrame:
    """An Enum keeps its declared order. A Categorical has only the order of its rows, so its levels are sorted."""
    try:
        frame = data.to_pandas()
    except ImportError:  # polars needs pyarrow for that conversion.
        frame = pd.DataFrame(data.to_dict(as_series=False))
    for name, dtype in data.schema.items():
        kind = type(dtype).__name__
        if kind in ("Enum", "Categorical"):
            levels = dtype.categories.to_list() if kind == "Enum" else None
            frame[name] = pd.Categorical(frame[name].astype(object), levels, ordered=kind == "Enum")
        elif dtype.is_integer() and frame[name].dtype.kind == "f" and frame[name].abs().max() >= MAX_EXACT_WHOLE:
            frame[name] = np.array(data[name].to_list(), object)  # A gap has made floats of them, and rounded them.
    return frame


def as_matrix(X: UserData, argument: str) -> ArrayOrSparse:
    """An array or a sparse matrix, with masked entries as NaN."""
    if sparse.issparse(X):
        return X
    try:
        return np.ma.filled(X.astype(float), np.nan) if np.ma.isMaskedArray(X) else np.asarray(X)
    except ValueError:
        raise DataError(f"{argument} must be a matrix, but its rows differ in length.") from None


def as_dense(block: ArrayOrSparse) -> Array:
    return block.toarray() if sparse.issparse(block) else block


def column_of(block: ArrayOrSparse, j: int) -> Array:
    return np.ravel(as_dense(block[:, [j]]))


class Table:
    """A frame, or some of its rows. Column names are text here, so that an integer label can be used in a formula."""

    def __init__(self, data: UserData, argument: str = "data") -> None:
        self.frame = as_frame(data, argument)
        labels = self.frame.columns
        if labels.nlevels > 1:
            raise DataError(f"The columns of {argument} have {labels.nlevels} levels of names. Flatten them to one.")
        self.names = [str(label) for label in labels.tolist()]
        self.position = {name: j for j, name in enumerate(self.names)}
        if len(self.position) < len(self.names):
            names = pd.Index(self.names)
            repeated = names[names.duplicated()].unique()
            raise DataError(f"More than one column is named {listing(repeated)}. Rename or drop the copies.")
        dtypes = self.frame.dtypes.tolist()
        self.not_numbers = _names_where(lambda dtype: not is_number(dtype), self.names, dtypes)
        self.singles = _names_where(is_single, self.names, dtypes)  # The columns held in single precision.
        self.rows: Array | None = None  # The positions of this table's rows in the frame. None means all of them.
        self.fills: Fills | None = None  # None means that missing values are not imputed.
        self.types: Mapping[str, ColumnType] = {}  # Columns are converted to these as they are read.
        self._cached_names: Sequence[str] | None = None
        self._cached_block = np.zeros(0)

    def __len__(self) -> int:
        return len(self.frame if self.rows is None else self.rows)

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    def only(self, keep: Array) -> "Table":
        """The rows that a mask marks."""
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Array) -> "Table":
        """The rows at these positions. The frame itself is not copied."""
        table = copy.copy(self)
        table.rows = rows if self.rows is None else self.rows[rows]
        return table

    def typed(self, column_types: Mapping[str, ColumnType]) -> "Table":
        """The same rows, with these columns in these types."""
        table = copy.copy(self)
        table.types = column_types
        return table

    def filled(self, fills: Fills | None) -> "Table":
        """The same rows, with these values in place of missing ones; or, given None, with their gaps as they were."""
        if fills is self.fills:
            return self
        table = copy.copy(self)
        table.fills = fills
        # pandas types a column of dates as numbers if it holds nothing but gaps.
        table.not_numbers = self.not_numbers | {name for name, fill in (fills or {}).items() if isinstance(fill, str)}
        return table

    def __contains__(self, name: str) -> bool:
        return name in self.position

    def explain_absence(self, name: str) -> str:
        return absent_column(name, self.frame)

    def require(self, name: str) -> int:
        """The position of a column, which must exist."""
        if name not in self.position:
            raise DataError(self.explain_absence(name))
        return self.position[name]

    def __getitem__(self, name: str) -> pd.Series:
        return self._read(name, tidy_series)

    def labels(self, name: str) -> pd.Series:
        """A column whose values must stay distinct, however many digits they have."""
        return self._read(name, tidy_labels)

    def example(self, name: str) -> pd.Series:
        """A column's first value that is not missing, which shows its type without the cost of reading it all."""
        known = self.frame.iloc[:, self.require(name)].notna().to_numpy()
        return tidy_series(self.frame.iloc[np.flatnonzero(known)[:1], self.position[name]])

    def _read(self, name: str, tidy: Callable[[pd.Series], pd.Series]) -> pd.Series:
        series = self.frame.iloc[:, self.require(name)]
        if self.rows is not None:
            series = series.iloc[self.rows]
        series = tidy(series)
        if name in self.types:
            try:
                series = self.types[name].convert(series)
            except ValueError as error:
                raise DataError(f"In {name!r}, {error}. Correct it, or make it a missing value.") from None
        if self.fills and name in self.fills and series.hasnans:
            series = _filled_series(series, self.fills[name])
        return series.rename(name)

    def complete(self, names: Sequence[str]) -> Array:
        """Which rows have a value in all of these columns."""
        for name in names:
            self.require(name)
        return complete_rows(self.gaps(names), len(self))

    def gaps(self, names: Sequence[str]) -> dict[str, Array]:
        """For each of these columns that has missing values, a mask of the rows that they are in."""
        masks = {name: self[name].isna().to_numpy() for name in names if name in self.not_numbers}
        numeric = [name for name in names if name not in self.not_numbers]
        if numeric and len(self):
            block = self.block(numeric)
            # A missing value makes its column's sum NaN, and sums are quicker than a test of every entry.
            for j in np.flatnonzero(np.isnan(_column_sums(block))):
                masks[numeric[j]] = np.isnan(block[:, j])
        return {name: mask for name, mask in masks.items() if mask.any()}

    def block(self, names: Sequence[str]) -> Array:
        """Numeric columns as one array, which may be a view of the frame."""
        # The checks and the encoder ask for the same columns in turn, so the last block is kept.
        if self._cached_names != names:
            self._cached_block = self._read_block(names)
            self._cached_names = names
        block = self._cached_block if self.rows is None else self._cached_block[self.rows]
        return filled_matrix(block, names, self.fills) if self.fills else block

    def _read_block(self, names: Sequence[str]) -> Array:
        positions = np.array([self.position[name] for name in names], int)
        are_adjacent = len(positions) > 0 and (np.diff(positions) == 1).all()
        # A slice lets pandas give a view, where a list of positions would make a copy.
        columns = slice(positions[0], positions[-1] + 1) if are_adjacent else positions
        part = self.frame.iloc[:, columns]
        try:
            block = part.to_numpy(float)
        except (TypeError, ValueError):  # A column holds pd.NA.
            block = part.to_numpy(float, na_value=np.nan)
        return np.asarray(block)


def _filled_series(series: pd.Series, fill: float | str) -> pd.Series:
    """A column of another type than was fitted is left as it is, for the encoder to report."""
    if isinstance(fill, str):
        return with_gaps_filled(series, fill)
    return series.fillna(series.dtype.type(fill)) if series.dtype.kind == "f" else series


def filled_matrix(X: ArrayOrSparse, names: Sequence[str], fills: Fills) -> ArrayOrSparse:
    """A matrix of numbers, with each missing value replaced by its column's fill. `X` itself is not changed."""
    missing = np.isnan(X.data if sparse.issparse(X) else X)
    if not missing.any():
        return X
    values = np.array([fills.get(name, np.nan) for name in names], float)
    if not sparse.issparse(X):
        return np.where(missing, values, X)
    entries = sparse.coo_array(X, dtype=float)
    data = np.where(np.isnan(entries.data), values[entries.col], entries.data)
    return sparse.csc_array((data, (entries.row, entries.col)), X.shape)


def _names_where(test: Callable[[Dtype], bool], names: list[str], dtypes: list[Dtype]) -> set[str]:
    """The columns whose dtype passes a test. Thousands of columns share a few dtypes, so each is tested once."""
    distinct = {id(dtype): dtype for dtype in dtypes}
    passing = {key for key, dtype in distinct.items() if test(dtype)}
    if not passing:
        return set()
    return {name for name, dtype in zip(names, dtypes, strict=True) if id(dtype) in passing}


def _column_sums(block: Array) -> Array:
    rows, columns = block.shape
    ones = np.ones(rows)

    def sums(piece: slice) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(ones @ block[:, piece])

    pieces = spans(columns, max(MIN_COLUMNS_PER_PIECE, CELLS_PER_PIECE // rows))
    return np.concatenate(share(sums, pieces))


def complete_rows(gaps: dict[str, Array], rows: int) -> Array:
    """A mask of the rows that are in none of the gaps."""
    complete = np.ones(rows, bool)
    for missing in gaps.values():
        complete &= ~missing
    return complete


def kept_labels(index: pd.Index, keep: Array) -> pd.Index:
    return index if keep.all() else index[keep]


def aligned(argument: str, values: UserData, index: pd.Index, by_label: bool = True) -> pd.Series:
    """One value for each row. A Series is matched by its index, and anything else by position."""
    if by_label and isinstance(values, pd.Series) and not values.index.equals(index):
        values = _matched_by_label(argument, values, index)
    is_polars = hasattr(values, "to_frame") and not isinstance(values, pd.Series | pd.Index)
    if is_polars:
        values = as_frame(values.to_frame()).iloc[:, 0]
    if np.shape(values) != (len(index),):
        got = f"has shape {np.shape(values)}" if np.ndim(values) else f"is {show(values)}"
        raise DataError(f"{argument} must have one value for each of the {len(index):,} rows, but {got}.")
    return pd.Series(_unrounded(values)).reset_index(drop=True).rename(argument)


def _matched_by_label(argument: str, values: pd.Series, index: pd.Index) -> pd.Series:
    if values.index.is_unique:
        positions = values.index.get_indexer(index)
        if (positions >= 0).all():
            return values.iloc[positions]
        problem = f"lacks the label {show(index[positions.argmin()])}"
    else:
        problem = "has repeats"
    raise DataError(
        f"{argument} is a Series, so it is matched to the rows by index, but its index {problem}. "
        "Give it the data's index, or pass .to_numpy() to match by position."
    )

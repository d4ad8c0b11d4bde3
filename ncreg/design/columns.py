"""The type of one column: the few forms in which columns are read, and how new rows get a training column's type."""

import datetime
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionDtype

from ..control import FLOAT_BYTES
from ..formula.dates import DayOrder, as_times, with_year_first, zone_of

Dtype: TypeAlias = np.dtype | ExtensionDtype
Level = str | int | float  # These are the types that a saved file can hold.

# These are NumPy's codes for kinds of dtype. Booleans count as numbers.
NUMBER_KINDS = "biuf"
TIME_KINDS = "mM"
# The kind of number that a column of objects holds, by pandas' description of it.
_KIND_OF_OBJECTS = {
    "boolean": "b",
    "integer": "i",
    "floating": "f",
    "mixed-integer-float": "f",
    "decimal": "f",
    "empty": "f",
}
_INT64_LIMIT = 2**63
MAX_EXACT_WHOLE = 2**53  # Floating point cannot hold every whole number above this.


def is_number(dtype: Dtype) -> bool:
    is_numeric = types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    return bool(is_numeric and dtype.kind in NUMBER_KINDS)


def is_single(dtype: Dtype) -> bool:
    """Whether these are floating-point numbers of less than double precision."""
    return bool(dtype.kind == "f" and getattr(dtype, "itemsize", FLOAT_BYTES) < FLOAT_BYTES)


def tidy_series(series: pd.Series) -> pd.Series:
    """The series indexed by position, and in one of a few forms: NumPy numbers or bools, categories, times, objects."""
    series = series.reset_index(drop=True)
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        # These are Arrow's categories, and this way of converting them keeps their order.
        return pd.Series(series.array.__arrow_array__().to_pandas())
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in TIME_KINDS:
        return series
    if is_number(dtype):
        return _as_numpy_numbers(series, dtype.kind)
    series = series.astype(object)
    kind = _KIND_OF_OBJECTS.get(types.infer_dtype(series, skipna=True))
    return series if kind is None else _as_numpy_numbers(series, kind)


def _as_numpy_numbers(series: pd.Series, kind: str) -> pd.Series:
    """Booleans and integers keep their type where NumPy can hold them, since they may be the levels of a factor."""
    if kind != "f" and not series.hasnans:
        if kind == "b":
            return pd.Series(series.to_numpy(bool))
        if series.empty or -_INT64_LIMIT < series.min() <= series.max() < _INT64_LIMIT:
            return pd.Series(series.to_numpy(np.int64))
    is_float32 = kind == "f" and getattr(series.dtype, "numpy_dtype", series.dtype) == np.float32
    return pd.Series(series.to_numpy(np.float32 if is_float32 else float, na_value=np.nan))


def tidy_labels(series: pd.Series) -> pd.Series:
    """As `tidy_series`, but long numbers stay exact objects, since floating point could make two labels one."""
    tidy = tidy_series(series)
    if tidy.dtype.kind != "f" or series.dtype.kind == "f":
        return tidy
    has_long_decimals = series.dtype.kind == "O" and any(isinstance(as_level(v), str) for v in series.dropna().unique())
    if has_long_decimals or tidy.abs().max() >= MAX_EXACT_WHOLE:
        return series.astype(object).reset_index(drop=True)
    return tidy


def as_level(value: object) -> Level:
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, Decimal) and value == value.to_integral_value():
        return int(value)
    if isinstance(value, Decimal) and value == Decimal(repr(float(value))):
        return float(value)
    return value if isinstance(value, Level) else str(value)


def zone_name(zone: datetime.tzinfo | str) -> str | None:
    """A name by which pandas can find this time zone again, if there is one."""
    if isinstance(zone, datetime.tzinfo) and (offset := zone.utcoffset(None)) is not None:
        zone = datetime.timezone(offset)
    name = re.sub(r"tzfile\('(.*zoneinfo/)?(.*)'\)", r"\2", str(zone))  # dateutil shows the path of a zone's file.
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        return None
    return name


@dataclass(frozen=True)
class ColumnType:
    """What a training column was, as far as the value of a term can depend on it."""

    kind: Literal["text", "category", "float32", "date", "duration"]
    categories: list[Level] | None = None
    ordered: bool = False
    zone: str | None = None
    day_order: DayOrder | None = None  # This is set for text such as 13/01/2020.

    @classmethod
    def of(cls, series: pd.Series) -> "ColumnType | None":
        """The type of a tidy series, or None for plain numbers, which need none."""
        if isinstance(series.dtype, pd.CategoricalDtype):
            return cls("category", list(map(as_level, series.cat.categories)), bool(series.cat.ordered))
        if series.dtype.kind == "M":
            zone = zone_of(series)
            name = zone_name(zone) if zone else None
            return None if zone and not name else cls("date", zone=name)
        if series.dtype.kind == "m":
            return cls("duration")
        if series.dtype.kind == "O":
            return cls("text")
        return cls("float32") if series.dtype == np.float32 else None

    def convert(self, series: pd.Series) -> pd.Series:
        """The same values in this type. Values of another kind are left as they are, for the encoder to report."""
        if self.day_order and series.dtype.kind == "O":
            return with_year_first(series.astype(object), self.day_order)
        if ColumnType.of(series) == self:
            return series
        if self.kind == "float32":
            return series.astype(np.float32) if series.dtype.kind == "f" else series
        if self.kind == "category":
            return self._as_category(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype(object)
        if self.kind == "text":  # Dates as text were read in UTC.
            return as_times(series, "date", None) if zone_of(series) else series
        return as_times(series, self.kind, self.zone)

    def _as_category(self, series: pd.Series) -> pd.Series:
        """A new level comes last. It has no place in an order, so with one the category is unordered."""
        categories = self.categories or []
        codes, found = pd.factorize(series)
        levels = list(map(as_level, found))
        if series.dtype.kind in NUMBER_KINDS and levels and set(levels).isdisjoint(categories):
            return series
        everything = pd.Index(dict.fromkeys([*categories, *levels]).keys())
        positions = np.append(everything.get_indexer(pd.Index(levels, dtype=object)), -1)  # A gap has the code -1.
        ordered = self.ordered and len(everything) == len(categories)
        return pd.Series(pd.Categorical.from_codes(positions[codes], everything, ordered))

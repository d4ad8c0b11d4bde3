"""Dates and durations as numbers of days. Dates are counted from 1970-01-01, in UTC."""

import datetime
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..errors import show

TimeKind = Literal["date", "duration"]
DayOrder = Literal["day first", "month first"]

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
DAY = datetime.timedelta(days=1)
SECONDS_IN_A_DAY = 86_400
FEW_LABELS = 12  # Up to this many values such as 2020-03 or 08:30 are as likely to be the levels of a factor.

_MONTHS = "january february march april may june july august september october november december".split()
_MONTH_OF_NAME = {spelling: k for k, name in enumerate(_MONTHS, 1) for spelling in (name, name[:3])} | {"sept": 9}
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTH_OF_NAME)})\.?"
_CLOCK = r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(:(?P<seconds>[0-5]\d([.,]\d+)?))?"
_TIME = rf"([T ]{_CLOCK} ?(?P<zoned>Z|UTC|GMT|(?P<zone>[-+]\d\d)(:?(?P<zone_minutes>[0-5]\d))?)?)?"
_AMOUNT = r"\d+([.,]\d+)?"
YEAR_LAST = re.compile(r"\s*(\d\d?)([-/.])(\d\d?)\2(\d{4})\b(.*)")  # as in 13/01/2020 and 01/13/2020


class _Spelling(NamedTuple):
    kind: TimeKind
    pattern: re.Pattern[str]
    partial: bool = False  # Whether it lacks the day or the seconds, and so might only be a label.


# Each of these can be read in one way only. Text such as 03/04/2021 is not among them.
_SPELLINGS = (
    _Spelling("date", re.compile(rf"(?P<year>\d{{4}})([-/])(?P<month>\d\d?)\2(?P<day>\d\d?){_TIME}")),
    _Spelling("date", re.compile(rf"(?i)(?P<day>\d\d?)[- ]{_MONTH_NAME}[- ](?P<year>\d{{4}}){_TIME}")),
    _Spelling("date", re.compile(rf"(?i){_MONTH_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}}){_TIME}")),
    _Spelling("date", re.compile(r"(?P<year>(1[6-9]|20)\d\d)-(?P<month>0[1-9]|1[0-2])"), partial=True),
    _Spelling("date", re.compile(rf"(?i)(?P<year>\d{{4}})[- ]{_MONTH_NAME}"), partial=True),
    _Spelling("date", re.compile(rf"(?i){_MONTH_NAME}[- ](?P<year>\d{{4}})"), partial=True),
    _Spelling("date", re.compile(r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])"), partial=True),
    _Spelling("duration", re.compile(rf"((?P<days>-?\d+) days?,? \+?)?(?=\d+:\d\d:){_CLOCK}")),
    _Spelling("duration", re.compile(rf"(?=([01]?\d|2[0-3]):){_CLOCK}"), partial=True),
    _Spelling("duration", re.compile(r"(?P<days>-?\d+) days?"), partial=True),
    _Spelling(
        "duration",
        re.compile(
            rf"P(?=T?\d)((?P<days>{_AMOUNT})D)?"
            rf"(T((?P<hours>{_AMOUNT})H)?((?P<minutes>{_AMOUNT})M)?((?P<seconds>{_AMOUNT})S)?)?"
        ),
    ),
)


class Days(NamedTuple):
    values: pd.Series  # These are floats, with NaN for a missing value.
    kind: TimeKind
    may_be_labels: bool = False
    zoned: bool = False  # Whether the values said which time zone they are in.


class _Reading(NamedTuple):
    days: float
    kind: TimeKind
    partial: bool = False
    zoned: bool = False


def as_days(series: pd.Series) -> Days | None:
    """The series in days, or None unless its values are all dates or all durations.

    A time of day is the duration since midnight. Raises ValueError for a date that does not exist.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind in "mM":
        series = series.astype(object)
    if series.dtype.kind == "M":
        in_utc = series.dt.tz_convert(None) if series.dt.tz else series
        since_epoch = in_utc.to_numpy() - np.datetime64(0, "D")
        return Days(pd.Series(since_epoch / np.timedelta64(1, "D"), series.index), "date", zoned=bool(series.dt.tz))
    if series.dtype.kind == "m":
        return Days(pd.Series(series.to_numpy() / np.timedelta64(1, "D"), series.index), "duration")
    return _objects_as_days(series) if series.dtype.kind in "OU" else None


def _objects_as_days(series: pd.Series) -> Days | None:
    # Most text is not dates, and its first value shows that without a pass over the rest.
    first = next((value for value in series if pd.isna(value) is not True), None)
    if _read(first) is None:
        return None
    codes, distinct = pd.factorize(series)
    readings = []
    for value in distinct:
        reading = _read(value)
        if reading is None:
            return None
        readings.append(reading)
    if len({reading.kind for reading in readings}) > 1:
        return None
    days = np.array([*(reading.days for reading in readings), np.nan])  # The code of a missing value is -1.
    may_be_labels = len(readings) <= FEW_LABELS and all(reading.partial for reading in readings)
    zoned = any(reading.zoned for reading in readings)
    return Days(pd.Series(days[codes], series.index), readings[0].kind, may_be_labels, zoned)


def time_of(value: object) -> tuple[TimeKind, float] | None:
    """The kind of one date or duration and its days, which are the same in any spelling; or None for other values."""
    try:
        reading = _read(value)
    except ValueError:
        return None
    return (reading.kind, reading.days) if reading else None


def is_readable(text: str) -> bool:
    """Whether this text is spelt as a date or a duration that `as_days` reads."""
    return any(spelling.pattern.fullmatch(text.strip()) for spelling in _SPELLINGS)


def _read(value: object) -> _Reading | None:
    if isinstance(value, str):
        return _read_text(value.strip())
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime):
        moment = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
        return _Reading((moment - EPOCH) / DAY, "date", zoned=bool(value.tzinfo))
    if isinstance(value, datetime.date):
        return _Reading((value - EPOCH.date()).days, "date")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return _Reading(pd.Timedelta(value) / DAY, "duration")
    if isinstance(value, datetime.time):
        since_midnight = datetime.datetime.combine(EPOCH, value, value.tzinfo or datetime.UTC) - EPOCH
        return _Reading(since_midnight / DAY, "duration")
    return None


def _read_text(text: str) -> _Reading | None:
    for spelling in _SPELLINGS:
        found = spelling.pattern.fullmatch(text)
        if found:
            parts = {name: part for name, part in found.groupdict().items() if part}
            days = _calendar_day(text, parts) if spelling.kind == "date" else _amount(parts, "days")
            seconds = days * SECONDS_IN_A_DAY + _seconds(parts)
            return _Reading(seconds / SECONDS_IN_A_DAY, spelling.kind, spelling.partial, zoned="zoned" in parts)
    return None


def _calendar_day(text: str, parts: dict[str, str]) -> int:
    """A month or a quarter stands for its first day."""
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    else:
        month = _MONTH_OF_NAME.get(parts["month"].lower()) or int(parts["month"])
    try:
        date = datetime.date(int(parts["year"]), month, int(parts.get("day", 1)))
        if _amount(parts, "hours") > 24:
            raise ValueError("no such hour")
    except ValueError:
        raise ValueError(f"{show(text)} is spelt as a date, but there is no such date") from None
    return (date - EPOCH.date()).days


def _seconds(parts: dict[str, str]) -> float:
    """The seconds since midnight in UTC."""
    local = 3600 * _amount(parts, "hours") + 60 * _amount(parts, "minutes") + _amount(parts, "seconds")
    ahead_of_utc = 3600 * abs(_amount(parts, "zone")) + 60 * _amount(parts, "zone_minutes")
    return local + ahead_of_utc if parts.get("zone", "").startswith("-") else local - ahead_of_utc


def _amount(parts: dict[str, str], name: str) -> float:
    return float(parts.get(name, "0").replace(",", "."))


def iso_text(days: float, kind: TimeKind) -> str:
    """A number of days as text that `as_days` reads back, to the microsecond."""
    if kind == "date":
        return (EPOCH + days * DAY).isoformat()
    duration = days * DAY
    return f"{duration.days} days {datetime.timedelta(0, duration.seconds, duration.microseconds)}"


def from_days(days: pd.Series, kind: TimeKind) -> pd.Series:
    """Numbers of days as durations, or as dates in UTC, to the microsecond."""
    microseconds = np.round(days.to_numpy(float) * SECONDS_IN_A_DAY * 1e6)
    durations = pd.Series(microseconds.astype("timedelta64[us]"), days.index)
    return durations if kind == "duration" else durations + pd.Timestamp(EPOCH)


def zone_of(series: pd.Series) -> datetime.tzinfo | str | None:
    return getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "tz", None)


def as_times(series: pd.Series, kind: TimeKind, zone: datetime.tzinfo | str | None) -> pd.Series:
    """Times in any form, as a column of durations or of dates in this zone. Anything else is returned as it is.

    A date that names no zone is taken to be in this one already, and no zone at all stands for UTC.
    """
    found = as_days(series) if series.notna().any() else Days(pd.Series(np.nan, series.index), kind)
    if found is None or found.kind != kind:
        return series
    times = from_days(found.values, kind)
    if kind == "duration":
        return times
    if found.zoned:
        return times.dt.tz_convert(zone)
    first_of_two = np.ones(len(times), bool)  # An hour occurs twice when the clocks go back.
    return times.dt.tz_localize(None).dt.tz_localize(zone, ambiguous=first_of_two, nonexistent="shift_forward")


def with_gaps_filled(series: pd.Series, text: str) -> pd.Series:
    """Times in any form, as a column of dates or durations in which `text` takes the place of each missing value."""
    fill = _read_text(text)
    assert fill
    found = as_days(series)
    if series.notna().any() and (found is None or found.kind != fill.kind):
        return series  # These are not the times that were fitted, which the encoder will report.
    days = found.values.fillna(fill.days) if found else pd.Series(fill.days, series.index)
    times = from_days(days, fill.kind)
    return times if fill.kind == "duration" else times.dt.tz_convert(zone_of(series))


def orders_that_fit(series: pd.Series) -> set[DayOrder]:
    """The orders of day and month in which every value is a date, spelt with its year last."""
    orders: set[DayOrder] = {"day first", "month first"}
    if isinstance(series.dtype, pd.CategoricalDtype):  # A category is a factor, whatever its labels.
        return set()
    return {order for order in orders if all(_year_first(value, order) for value in series.dropna().unique())}


def with_year_first(series: pd.Series, order: DayOrder) -> pd.Series:
    """Spell text such as 13/01/2020 as 2020-01-13. Raises ValueError for a date that does not exist in this order."""
    spellings = {}
    for value in series.dropna().unique():
        spellings[value] = _year_first(value, order) if YEAR_LAST.fullmatch(str(value)) else value
        if spellings[value] is None:
            raise ValueError(f"{show(value)} is not a date with the {order}, as those in fitting were")
    return series.map(spellings).astype(object)


def _year_first(value: object, order: DayOrder) -> str | None:
    found = YEAR_LAST.fullmatch(str(value))
    if not found:
        return None
    first, _, second, year, time = found.groups()
    day, month = (first, second) if order == "day first" else (second, first)
    text = f"{year}-{month:0>2}-{day:0>2}{time}"
    return text if time_of(text) else None

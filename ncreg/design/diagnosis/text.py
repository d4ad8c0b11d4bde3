"""Text that was not meant to be a factor, such as numbers or dates, and levels that were not meant to differ."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ...compiled import Array
from ...errors import DataError, DataWarning, listing, show, warn
from ...formula.dates import FEW_LABELS, is_readable

MAX_VALUES_SAMPLED = 5000  # About this many distinct values are enough to judge a column by.
FEW_LEVELS = 20  # Up to this many values, such as "10 mg", are as likely to be the levels of a factor.

# A column is taken for numbers if it has more than MANY_NUMBERS distinct ones, and they fill most of the rows or are
# nearly all of the distinct values. It is also taken for numbers if one stray word is all that spoils it.
MANY_NUMBERS = 10
MOST_ROWS = 0.5
NEARLY_ALL_VALUES = 0.8
NEARLY_ALL_ROWS = 0.9

MAX_MARKS_SHOWN = 5
MANY_LEVELS = 50  # Among this many levels, one such as "NA" is likely to be a real code.
REAL_LEVELS = ("ND", "nd", "Na")  # These look like marks of a missing value, but are also North Dakota and sodium.

MIN_IDENTIFIER_ROWS = 10  # In fewer rows, a real factor may well differ in each.
MAX_IDENTIFIER_LEVELS = 1000  # With more levels the fit would be slow as well as useless, so it is refused.

MISSING_MARK = re.compile(
    r"(?i)|[-–—.?*_/]+|n\.? ?[/\\]? ?[ad]\.?|nan|null|nil|missing|\\N|<na>|#[\w/]+[!?]?|\((blank|null|missing)\)"
)
_DIGITS = r"(\d([\d.,'’ \u00a0\u202f\u2009]|_(?=\d{3}(?!\d)))*|[.,]\d+)([eE][-+]?\d+)?"
_MONEY = r"([$€£¥₹]|US\$|R\$|USD|EUR|GBP|CHF|kr\.?)"
NUMBER = re.compile(rf"""['"=]*\(?[-+−–]?\s*{_MONEY}?\s*[-+−–]?{_DIGITS}\s*(%|{_MONEY})?[-−]?\)?['"]*""")
MEASURE = re.compile(rf"[<>≤≥~]?=?\s*[-+]?{_DIGITS}\s*[^\W\d]{{0,6}}[*°]*[CF]?")
# Each entry is a pattern in a number that was read as text, its description, and the option of read_csv that reads it.
REMEDIES = (
    (rf"{_MONEY}|%", "a currency or per cent sign", "converters="),
    (r"\d\.\d{3},\d", "decimal commas, and points between thousands", "decimal=',', thousands='.'"),
    (r"\d,\d{3}[.,]\d", "commas between thousands", "thousands=','"),
    (r"\d[\s'’_]\d{3}", "a separator between thousands", "thousands={separator!r}"),
    (r"(?<![\d,])(0|\d{4,}),\d|,(\d\d?|\d{4,})(?![\d,])", "decimal commas", "decimal=','"),
    (r"\d,\d{3}", "commas, between thousands or as decimal marks", "thousands=',' or decimal=','"),
    (r"\d\.\d{3}\.\d", "points between thousands", "thousands='.', decimal=','"),
    (r"[−–(]|\d-", "an unusual minus sign", "converters="),
)

DATE_SHARE = 0.9  # A column holds dates if they make up more than this share of its distinct values or its rows.
MAX_DATES_TRIED = 500  # This many values nearly always tell the day from the month.


_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORD = r"[^\W\d_]{3,}\.?"  # This is the name of a month or of a weekday, in any language.
_DAY = r"\d\d?(st|nd|rd|th|er|\.)?"
DATE = re.compile(
    rf"(?i)({_WORD},? )?(\d{{4}}(?P<a>[-/.]) ?\d\d?(?P=a) ?\d\d?\.?|\d\d?(?P<b>[-/.]) ?\d\d?(?P=b) ?\d\d(\d\d)?"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}|{_MONTH}[- ]{_DAY},?[- ]\d{{2,4}}|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
    rf"|{_DAY}[- ](de |of )?{_WORD},?[- ](de )?(19|20)\d\d|\d{{4}} ?[年년] ?\d\d? ?[月월] ?\d\d? ?[日일])"
    r"([T ,:]+\d\d?:\d\d.*)?|(\d+ days?,? )?\d+:\d\d:\d\d.*|\d{8}T\d{4,6}.*|\d{4}-W\d\d-\d"
    rf"|{_WORD} {_MONTH} +\d\d? \d\d:\d\d.* \d{{4}}"
)
PART_DATE = re.compile(
    rf"(?i)\d{{4}}[- /]?({_MONTH}|[QW]\d\d?)|({_MONTH}|Q[1-4])[- /]?\d{{2,4}}|\d\d?[- ]{_MONTH}"
    r"|(19|20)\d\d[-/M](0\d|1[0-2])|\d\d?/\d{4}|\d\d?:\d\d ?([ap]m)?"
)

_ORDERS = ("%m{0}%d{0}%Y", "%d{0}%m{0}%Y", "%Y{0}%m{0}%d", "%m{0}%d{0}%y", "%d{0}%m{0}%y", "%y{0}%m{0}%d")
_DATE_FORMATS = (
    *(order.format(separator) for separator in "/.-" for order in _ORDERS),
    *("%d-%b-%y", "%d %b %y", "%d%b%Y", "%d/%b/%Y", "%A, %B %d, %Y", "%b-%y", "%m/%Y", "%Y/%m"),
)
_TIME_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
FORMATS = [date + time for date in _DATE_FORMATS for time in _TIME_FORMATS] + ["%I:%M %p", "%I:%M:%S %p"]


def _in_formula(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def check_text(name: str, levels: Sequence[str], counts: Array) -> list[str]:
    """Refuse text that is really numbers or dates. If it is only mostly numbers, return the values that are not."""
    is_mark = _matching(MISSING_MARK, levels)
    marks = list(itertools.compress(levels, is_mark))
    values = list(itertools.compress(levels, ~is_mark))
    if not values:
        return []
    step = max(len(values) // MAX_VALUES_SAMPLED, 1)
    values = values[::step]
    counts = counts[~is_mark][::step]
    check_dates(name, values, counts, marks)

    is_number = _matching(NUMBER, values)
    words = list(itertools.compress(values, ~is_number))
    row_share = counts[is_number].sum() / counts.sum()
    numbers_prevail = row_share > MOST_ROWS or is_number.mean() > NEARLY_ALL_VALUES
    has_many_numbers = is_number.sum() > MANY_NUMBERS and numbers_prevail
    has_one_stray = len(words) == 1 and row_share >= NEARLY_ALL_ROWS
    if not words or has_many_numbers or has_one_stray:
        raise DataError(f"{name!r} holds numbers that were read as text{_why_text(name, values, marks + words)}")
    if len(values) > FEW_LEVELS and _matching(MEASURE, words).all():
        raise DataError(
            f"{name!r} holds numbers with units or marks, such as {show(words[0])}. "
            "Strip them, with read_csv(..., converters=...)."
        )
    return words if row_share > MOST_ROWS else []


def _matching(pattern: re.Pattern[str], values: Sequence[str]) -> Array:
    return np.array([bool(pattern.fullmatch(value.strip())) for value in values], bool)


def check_text_factor(name: str, levels: Sequence[str], counts: Array, is_category: bool) -> None:
    """Check text that is about to become a factor.

    A category gets only a warning. It is checked at all because people often convert all their text at once.
    """
    if is_category and (len(levels) <= FEW_LEVELS or all(level.isdecimal() for level in levels)):
        return
    override = f"If it really is a factor, write C({_in_formula(name)}) in a formula"
    try:
        words = check_text(name, levels, counts)
    except DataError as doubt:
        if not is_category:
            raise DataError(f"{doubt} {override}, or make it a category.") from None
        warn(f"{doubt} It is a category, so it is fitted with {len(levels):,} levels. {override}.", DataWarning)
        return
    if words:
        warn(
            f"{name!r} is mostly numbers, but is fitted as a factor because of {listing(words)}. {override}.",
            DataWarning,
        )


def warn_of_value_labels(name: str, labels: Sequence[str], levels: int) -> None:
    """Stata and SPSS let a number have labels for a few of its values, and pandas reads that as a category."""
    warn(
        f"{name!r} is a category of numbers and of labels such as {listing(labels)}, so it is fitted as a factor with "
        f"{levels:,} levels. For its numbers, use read_stata or read_spss with convert_categoricals=False. "
        f"If it really is a factor, write C({_in_formula(name)}) in a formula.",
        DataWarning,
    )


def _why_text(name: str, values: Sequence[str], strays: Sequence[str]) -> str:
    """The end of a sentence on why numbers were read as text. `strays` are the values that are not numbers."""
    not_numbers = set(strays)
    numbers = [value.strip() for value in values if value not in not_numbers]
    for pattern, cause, option in REMEDIES:
        for value in numbers:
            found = re.search(pattern, value)
            if found:
                remedy = option.format(separator=found.group()[1:2])
                if option == "converters=":
                    remedy += f"{{{name!r}: f}}, where f makes such text a number"
                return f": it has {cause}, as in {show(value)}. Use read_csv with {remedy}."
    if strays and not "".join(strays).strip():
        return ", because its empty cells hold spaces. Use read_csv with skipinitialspace=True."
    if name in strays:
        return f": the header {name!r} is repeated among the rows. Drop those rows, and use pd.to_numeric."
    if strays:
        examples = list(strays[:MAX_MARKS_SHOWN])
        return (
            f", because of {listing(strays)}. If that marks a missing value, use read_csv(..., "
            f"na_values={examples!r}); if it is a row of units or totals, use skiprows= or skipfooter=."
        )
    return (
        f", such as {show(values[0])}. Use pd.to_numeric, or read_csv without dtype=str; "
        "if the file has a row of units or notes, skip it with skiprows= or skipfooter=."
    )


def check_levels(name: str, levels: Sequence[str]) -> None:
    """Warn of levels that were probably not meant to be levels of their own."""
    spellings = defaultdict(list)
    for level in levels:
        visible = re.sub(r"[\x00\u200b\ufeff]", "", unicodedata.normalize("NFKC", level))
        plain = " ".join(visible.split()).casefold().rstrip(".")
        spellings[plain].append(level)
    alike = []
    for group in spellings.values():
        if len(group) > 1:
            alike += group
    if alike:
        warn(
            f"Levels of {name!r} differ only by case, spaces, a full stop or Unicode form, and are fitted as distinct: "
            f"{listing(alike, 8)}. To join them, use .str.normalize('NFKC').str.strip(' .').str.lower().",
            DataWarning,
        )
    marks = [level for level in levels if level not in REAL_LEVELS and MISSING_MARK.fullmatch(level.strip())]
    if marks and len(levels) < MANY_LEVELS:
        marks = marks[:MAX_MARKS_SHOWN]
        warn(
            f"{name!r} has {listing(marks)} as a level. If that marks a missing value, "
            f"use read_csv(..., na_values={marks!r}).",
            DataWarning,
        )


def check_identifier(name: str, levels: int, rows: int) -> None:
    """Object to a factor that has a level for nearly every row."""
    if rows >= MIN_IDENTIFIER_ROWS and levels > NEARLY_ALL_ROWS * rows:
        message = (
            f"{name!r} differs in nearly every row ({levels:,} values in {rows:,}), like an identifier. "
            f"Leave it out with '. - {_in_formula(name)}', or make it the index."
        )
        if levels > MAX_IDENTIFIER_LEVELS:
            raise DataError(message)
        warn(message, DataWarning)


def check_dates(name: str, values: Sequence[str], counts: Array, marks: Sequence[str]) -> None:
    """Refuse text that is mostly dates. `marks` are its further values, which look like marks of a missing one."""
    patterns = [DATE, PART_DATE] if len(values) > FEW_LABELS else [DATE]
    is_date = [any(pattern.fullmatch(value.strip()) for pattern in patterns) for value in values]
    if max(np.mean(is_date), np.average(is_date, weights=counts)) <= DATE_SHARE:
        return
    dates = list(itertools.compress(values, is_date))
    strays = [*marks, *(value for value, matches in zip(values, is_date, strict=True) if not matches)]
    unread = [value for value in dates if not is_readable(value)]
    problem = f"{name!r} holds dates or times, such as {show((unread or dates)[0])}"
    if strays and not unread:
        raise DataError(
            f"{problem}, but also {listing(strays)}. If that marks a missing value, use read_csv(..., "
            f"na_values={strays[:5]!r}); if it is a row of notes or totals, use skiprows= or skipfooter=."
        )
    raise DataError(f"{problem}, which cannot be read safely as text. {_conversion(name, dates, bool(strays))}")


def _conversion(name: str, dates: Sequence[str], has_strays: bool) -> str:
    """The call that converts these dates, or the choice of calls if more than one format fits them all."""
    sample = dates[:: len(dates) // MAX_DATES_TRIED + 1]
    formats = [format for format in FORMATS if all(_fits(value, format) for value in sample)]
    if not formats:
        return "Give them all one spelling, and convert them with pd.to_datetime(..., format=...) or pd.to_timedelta."
    coerce = ", errors='coerce'" if has_strays else ""
    advice = f"Convert them with pd.to_datetime(data[{name!r}], format={formats[0]!r}{coerce})"
    if len(formats) > 1:
        advice += f", or with format={formats[1]!r} if that is their order"
    if "%y" in formats[0]:
        advice += ", and check the century"
    return f"{advice}."


def _fits(value: str, format: str) -> bool:
    try:
        datetime.strptime(value.strip(), format)
    except ValueError:
        return False
    return True

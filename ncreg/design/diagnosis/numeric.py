"""Numbers that are not what they seem: codes for a missing value, totals, copies, and counts given as weights."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ...compiled import Array
from ...data.sample import Sample
from ...errors import DataWarning, warn
from ...formula.dates import time_of
from ...parallel import share, spans

# A sentinel is a number that is commonly written in place of a missing value.
LOW_SENTINELS = (-99, -999, -9999, -99999)
HIGH_SENTINELS = (999, 9999, 99999, 999999)
SENTINELS = LOW_SENTINELS + HIGH_SENTINELS
# A sentinel is suspect if its distance from the other values exceeds either of these.
GAP_IN_RANGES = 2  # This is a multiple of the range of the other values.
GAP_IN_SENTINELS = 0.9  # This is a share of the sentinel's own size.
MIN_OTHER_VALUES = 3  # Fewer values say too little about their range.

# Columns are scanned in pieces small enough to be still in the cache for the maximum, after the minimum.
CELLS_IN_CACHE = 2**16
MIN_COLUMNS_PER_PIECE = 32

PACKED_RANGE = (1700_01_01, 2100_12_31)  # A date written as the number yyyymmdd lies within this range.

MIN_ADDENDS = 6  # With fewer nonzero values, the last may equal their sum by chance.
TOTAL_OVER_LARGEST = 2  # A total stands out by being more than this many times any other value.
TOTAL_TOLERANCE = 1e-4  # This is relative, and allows for values that were rounded when the file was written.

CERTAIN_NAMES = ("freq", "frequency")
# Weights with these names may also be the sizes of groups whose means are the response.
LIKELY_NAMES = ("count", "counts", "n", "number")
MAX_TABLE_COLUMNS = 200  # A table has few variables.
# In a table each value of a variable recurs, so its distinct values are at most this share of the rows.
MAX_DISTINCT_SHARE = 0.6
# Rows and cells may differ in number by this factor, since a table omits empty cells and a model may omit variables.
CELL_SLACK = 16


def check_sentinels(names: Sequence[str], block: Array) -> None:
    """Warn of codes such as -999 that lie far from all other values."""

    def extremes(columns: slice) -> tuple[Array, Array]:
        return block[:, columns].min(axis=0), block[:, columns].max(axis=0)

    pieces = spans(len(names), max(MIN_COLUMNS_PER_PIECE, CELLS_IN_CACHE // len(block)))
    lowest, highest = np.hstack(share(extremes, pieces))
    ends_low = np.isin(lowest, LOW_SENTINELS)
    ends_high = np.isin(highest, HIGH_SENTINELS)
    for j in np.flatnonzero(ends_low | ends_high).tolist():
        code = lowest[j] if ends_low[j] else highest[j]
        others = block[block[:, j] != code, j]
        if len(others) < MIN_OTHER_VALUES:
            continue
        gap = np.abs(others - code).min()
        if gap > min(GAP_IN_RANGES * np.ptp(others), GAP_IN_SENTINELS * abs(code)):
            warn(
                f"{names[j]!r} holds {code:g}, far from its other values. If that marks a missing value, "
                f"use read_csv(..., na_values=[{code:g}]).",
                DataWarning,
            )


def check_total(name: str, values: Array) -> None:
    """Warn if the last value is the sum of the others."""
    others = values[:-1]
    if np.count_nonzero(others) < MIN_ADDENDS:
        return
    last = values[-1]
    stands_out = abs(last) > TOTAL_OVER_LARGEST * np.abs(others).max()
    if stands_out and np.isclose(last, others.sum(), rtol=TOTAL_TOLERANCE, atol=0):
        warn(
            f"The last value of {name!r} is the sum of the others. "
            "If that row is a total, use read_csv(..., skipfooter=1).",
            DataWarning,
        )


def check_rounded_labels(name: str, labels: pd.Series) -> None:
    """Warn of labels that came as floating-point numbers with more digits than those can hold."""
    if labels.dtype.kind == "f" and np.spacing(labels.abs().max()) > 1:
        warn(
            f"The labels of {name} are {labels.dtype} numbers, and too long to be exact, so some may have merged. "
            "Read them as text, or as whole numbers with read_csv(..., dtype={...: 'Int64'}).",
            DataWarning,
        )


def check_copies(names: Sequence[str], block: Array, unnamed: Collection[str], roles: Mapping[str, Array]) -> None:
    """Warn of a predictor that equals the response, the weights or another of `roles`.

    Only the `unnamed` columns are suspect, which are those that became predictors without being asked for by name.
    """
    for role, values in roles.items():
        lowest_row = values.argmin()
        highest_row = values.argmax()
        if lowest_row == highest_row:  # The values are constant, as the default weights are.
            continue
        # Two rows rule out nearly every column, so few are compared in full.
        rows = [lowest_row, highest_row]
        agrees = (block[rows] == values[rows, None]).all(axis=0)
        for j in np.flatnonzero(agrees).tolist():
            if names[j] in unnamed and np.array_equal(block[:, j], values):
                warn(f"{names[j]!r} is among the predictors, and equals the {role}. Leave it out.", DataWarning)


def check_table_counts(name: object, weights: Array, sample: Sample, terms: Sequence[str]) -> None:
    """Warn if the weights look like frequencies. `terms` has the term of each column of the design."""
    label = str(name).lower()
    if label == "sample_weight":  # These came through scikit-learn, which has no other kind of weight to offer.
        return
    if (weights % 1).any():
        return
    if label in CERTAIN_NAMES:
        warn_of_counts()
        return
    is_whole = not (sample.y % 1).any()
    is_categorical = is_whole and _distinct_rows(sample.y) <= MAX_DISTINCT_SHARE * len(weights)
    if is_categorical and (label in LIKELY_NAMES or _is_table(sample, terms)):
        warn_of_counts()


def warn_of_counts() -> None:
    warn(
        "The weights are whole numbers that look like the counts of a table. weights= are relative, so criteria and "
        "tests count each row once. If a row stands for that many observations, use freq_weights= instead.",
        DataWarning,
    )


def _distinct_rows(values: Array) -> int:
    return len(np.unique(values, axis=0))


def _is_table(sample: Sample, terms: Sequence[str]) -> bool:
    """Whether there is about one row for each combination of the values of the response and the main effects."""
    rows = sample.X.n
    if sample.X.p > MAX_TABLE_COLUMNS:
        return False
    cells = _distinct_rows(sample.y)
    main_effects = dict.fromkeys(term for term in terms if ":" not in term)
    for term in main_effects:
        columns = np.flatnonzero(np.array(terms) == term)
        levels = _distinct_rows(sample.X.original(columns))
        cells *= levels
        if levels > MAX_DISTINCT_SHARE * rows or cells > CELL_SLACK * rows:
            return False
    return rows <= CELL_SLACK * cells


def check_packed_dates(names: Sequence[str], block: Array) -> None:
    """Warn of numbers such as 20210304, in which the step from one month to the next is far more than a day."""
    low, high = PACKED_RANGE
    for j in np.flatnonzero((block[0] >= low) & (block[0] <= high)).tolist():
        values = np.unique(block[:, j])
        in_range = len(values) > 1 and low <= values[0] and values[-1] <= high and not (values % 1).any()
        if in_range and all(
            time_of(f"{value // 10_000:.0f}-{value // 100 % 100:.0f}-{value % 100:.0f}") for value in values
        ):
            warn(
                f"{names[j]!r} is fitted as plain numbers, but they look like dates, such as {values[0]:.0f}. "
                f"If they are, convert them with pd.to_datetime(data[{names[j]!r}], format='%Y%m%d').",
                DataWarning,
            )

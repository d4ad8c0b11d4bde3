"""Signs that a file was misread, and messages that say how to read it properly."""

from .dates import check_packed_dates
from .files import absent_column, check_layout
from .numeric import (
    CERTAIN_NAMES,
    SENTINELS,
    check_copies,
    check_rounded_labels,
    check_sentinels,
    check_table_counts,
    check_total,
    warn_of_counts,
)
from .text import check_factor, check_identifier, check_levels, check_text, warn_of_value_labels

__all__ = [
    "CERTAIN_NAMES",
    "SENTINELS",
    "absent_column",
    "check_copies",
    "check_factor",
    "check_identifier",
    "check_layout",
    "check_levels",
    "check_packed_dates",
    "check_rounded_labels",
    "check_sentinels",
    "check_table_counts",
    "check_text",
    "check_total",
    "warn_of_counts",
    "warn_of_value_labels",
]

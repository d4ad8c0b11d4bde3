"""Errors, warnings, and the wording that their messages share."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import TypeGuard

MAX_SHOWN_LENGTH = 70  # A longer value is cut short, so that it does not swamp its message.
MAX_OPTIONS_LISTED = 12  # This is enough to list every choice that any option has.
SHORT_WORD = 4  # Among names of up to this many letters, such as "aic" and "bic", one letter changes the meaning.

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DataError(ValueError):
    """The data or the formula cannot give the model that was asked for."""


class DataWarning(UserWarning):
    """The data can be fitted, but something in it looks unintended."""


class ConvergenceWarning(UserWarning):
    """A fit did not converge, the path ended before it should have, or an estimate is infinite."""


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how many levels above our own caller it is."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    return frame, level


def caller_scope() -> Mapping[str, object]:
    """The names that the user's calling line can see."""
    frame, _ = caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line and not at ours."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    _, level = caller()
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, and give none. Python's own filters are shared by all threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def show(value: object) -> str:
    """A short repr, free of NumPy's wrappers."""
    if isinstance(value, numbers.Number | str) and hasattr(value, "item"):
        value = value.item()
    text = repr(value)
    if len(text) <= MAX_SHOWN_LENGTH:
        return text
    ending = "..." + text[-1]  # The last character is often a closing quote or bracket.
    return text[: MAX_SHOWN_LENGTH - len(ending)] + ending


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, and the number of others."""
    values = list(values)
    text = ", ".join(show(value) for value in values[:most])
    if len(values) > most:
        text += f" and {len(values) - most:,} more"
    return text


def counted(count: int, noun: str) -> str:
    """A phrase such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    return f"{noun}es" if noun.endswith("s") else f"{noun}s"


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def one_of(argument: str, value: object, options: Collection[str]) -> str:
    """The option that `value` spells, in any letter case."""
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    word = str(value).lower()
    hint = suggest(value, [option for option in options if _misspells(word, option)])
    raise ValueError(f"{argument} must be one of {listing(options, MAX_OPTIONS_LISTED)}, not {show(value)}.{hint}")


def _misspells(word: str, option: str) -> bool:
    """Whether a word is a slip for an option. "quasipoisson", "aicc" and "mbic" are not: they name other things."""
    if option.startswith(word) or word == f"{option}s" or sorted(word) == sorted(option):
        return True
    if len(option) <= SHORT_WORD or option in word:
        return False
    return word[:1] == option[0] and abs(len(word) - len(option)) <= 1


def _is_real(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(
    argument: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> float:
    """`value` as a finite float within the given bounds."""
    if _is_real(value) and above < value < below and least <= value <= most:
        return float(value)
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    limits = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
    requirement = f"a finite number {limits}".rstrip()
    raise ValueError(f"{argument} must be {requirement}, not {show(value)}.")


def whole(argument: str, value: object, least: int) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{argument} must be a whole number, at least {least}, not {show(value)}.")


def flag(argument: str, value: object) -> bool:
    """`value` as True or False."""
    is_array = bool(getattr(value, "shape", None))
    if isinstance(value, str) or is_array or value not in (True, False):
        raise ValueError(f"{argument} must be True or False, not {show(value)}.")
    return bool(value)

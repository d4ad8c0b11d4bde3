"""Which terms may bend or pair, and the pieces that the encoder gains for them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..selection.hinges import Hinges
from .encoder import Encoder
from .naming import Names
from .pieces import PlainColumns, RampColumns, Ramps, TermColumns

Terms = bool | Sequence[str]  # the value of curves= or interactions=


def as_written(encoder: Encoder) -> Encoder:
    """Without the columns of curves and pairs, which come last."""
    return replace(encoder, pieces=[piece for piece in encoder.pieces if not isinstance(piece, RampColumns)])


def independent_bends(encoder: Encoder) -> Array:
    """The columns of one bend for each knot."""
    ramps = [piece.independent for piece in encoder.pieces if isinstance(piece, RampColumns)]
    return len(as_written(encoder).names) + np.flatnonzero(np.concatenate([np.zeros(0, bool), *ramps]))


def columns_to_bend(encoder: Encoder, terms: Terms, factor: Array) -> Array:
    """`factor` is each column's penalty factor."""
    can_bend = _kinds(encoder) == "number"
    can_bend &= (factor > 0) & (factor < np.inf)
    return _asked_for("curves", terms, encoder, can_bend, "a penalised number; factors and bases stay as written")


def columns_to_pair(encoder: Encoder, terms: Terms, factor: Array) -> Array:
    """An unpenalised term is paired only if it is named, since a pair changes what its coefficient means."""
    can_pair = (_kinds(encoder) != "") & (factor < np.inf)
    if terms is True:
        can_pair &= factor > 0
    columns = _asked_for("interactions", terms, encoder, can_pair, "a single number or factor that may enter the model")
    if not isinstance(terms, bool) and len({encoder.terms[j] for j in columns}) < 2:
        raise ValueError("interactions names the terms among which to look for pairs, so it needs at least two.")
    return columns


def _asked_for(option: str, terms: Terms, encoder: Encoder, is_able: Array, able: str) -> Array:
    if isinstance(terms, bool):
        return np.flatnonzero(is_able & terms)
    columns = Names(encoder).columns(option, terms)
    unable = columns[~is_able[columns]]
    if len(unable):
        raise ValueError(f"{option} names {encoder.terms[unable[0]]!r}, which is not {able}.")
    return columns


def _kinds(encoder: Encoder) -> Array:
    """For each column, "number" or "factor". It is empty for one of a basis or an interaction."""
    kinds = []
    for piece in encoder.pieces:
        kind = "number"
        if len(piece.variables) > 1 or any(variable.fields for variable in piece.variables):
            kind = ""
        elif any(variable.levels for variable in piece.variables):
            kind = "factor"
        kinds += [kind] * len(piece.names)
    return np.array(kinds, str)


def written_pairs(encoder: Encoder) -> set[tuple[int, int]]:
    """The pairs that the formula has already, by the places of their two terms among all terms, the earlier first."""
    place = {term: k for k, term in enumerate(dict.fromkeys(as_written(encoder).terms))}
    halves = [(term[:k], term[k + 1 :]) for term in place for k, letter in enumerate(term) if letter == ":"]
    places = [(place[left], place[right]) for left, right in halves if left in place and right in place]
    return {(min(pair), max(pair)) for pair in places}


def with_ramps(encoder: Encoder, parts: list[Hinges]) -> Encoder:
    """Add a column for each hinge, or for each product of two. Those of one term must be adjacent."""
    sources = _sources(encoder)
    names = [_names(encoder, part) for part in parts]
    terms = zip(*([encoder.terms[j] for j in part.column.tolist()] for part in parts), strict=True)
    pieces = list(encoder.pieces)
    start = 0
    for term, run in itertools.groupby(terms):
        span = slice(start, start + len(list(run)))
        start = span.stop
        ramps = []
        for hinges in (part.at(span) for part in parts):
            source, first = sources[hinges.column[0]]
            ramps.append(Ramps(source, hinges.column - first, hinges.low, hinges.high, hinges.origin))
        labels = [":".join(product) for product in zip(*(own[span] for own in names), strict=True)]
        pieces.append(RampColumns(":".join(term), ramps, labels))
    return replace(encoder, pieces=pieces)


def _sources(encoder: Encoder) -> list[tuple[PlainColumns | TermColumns, int]]:
    """For each column as written, a piece that holds its term alone, and where that begins in the design."""
    sources: list[tuple[PlainColumns | TermColumns, int]] = []
    for piece in encoder.pieces:
        start = len(sources)
        if isinstance(piece, PlainColumns):
            sources += [(PlainColumns([name]), start + k) for k, name in enumerate(piece.names)]
        elif isinstance(piece, TermColumns):
            sources += [(piece, start)] * len(piece.names)
    return sources


def _names(encoder: Encoder, hinges: Hinges) -> list[str]:
    """Such as "above(x, 2.5)". A knot has as many digits as tell it from the others of its column."""
    rows = list(zip(*(values.tolist() for values in hinges), strict=True))
    origins: dict[int, set[float]] = {}
    for j, _, _, origin in rows:
        origins.setdefault(j, set()).add(origin)
    digits = {j: _digits_to_tell_apart(own) for j, own in origins.items()}
    names = []
    for j, low, high, origin in rows:
        side = "above" if origin == low else "below" if origin == high else "around"
        names.append(f"{side}({encoder.names[j]}, {origin:.{digits[j]}g})")
    return names


def _digits_to_tell_apart(numbers: set[float]) -> int:
    return next(digits for digits in range(4, 18) if len({f"{x:.{digits}g}" for x in numbers}) == len(numbers))

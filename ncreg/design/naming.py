"""Options that refer to terms or columns by name: unpenalized, penalty_factor, groups and bounds."""

import math
import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..compiled import Array
from ..errors import listing, number, show, suggest
from ..solvers.objective import Blocks
from .encoder import Encoder
from .pieces import TermColumns

# This is "terms", or a mapping from the name of a group to its terms.
Groups = str | Mapping[str, Sequence[str]]

Range = tuple[float | None, float | None]  # None leaves that end open.
Bounds = Range | Mapping[str, Range]


class Names:
    """Finds design columns by their own names or their terms', however those are spaced or ordered."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self.exact: dict[str, list[int]] = defaultdict(list)
        for j, (name, term) in enumerate(zip(encoder.names, encoder.terms, strict=True)):
            for label in {name, term}:
                self.exact[label].append(j)

    def find(self, argument: str, name: object) -> list[int]:
        """The columns of one term or column. `argument` is the option that an error refers to."""
        name = str(name)
        for label in (name, name.strip("`")):
            if label in self.exact:
                return self.exact[label]
        products = [piece for piece in self.encoder.pieces if isinstance(piece, TermColumns)]
        for piece in products:
            if _normal_form(piece.term) == _normal_form(name):
                return self.exact[piece.term]
        # Offer a term that uses the column, such as log(x) for x, or else a similar spelling.
        users = [piece for piece in products if any(name in part.expression.columns for part in piece.variables)]
        hint = f" Did you mean {users[0].term!r}?" if users else suggest(name, self.exact)
        raise ValueError(f"{argument} names {name!r}, which is not a term or column of the model.{hint}")

    def columns(self, argument: str, names: object) -> Array:
        """The sorted columns of one name, or of a list of names."""
        if isinstance(names, str):
            names = [names]
        if not isinstance(names, Iterable):
            raise ValueError(f"{argument} must be a list of terms, not {show(names)}.")
        found = [j for name in names for j in self.find(argument, name)]
        return np.unique(found).astype(np.int64)


def _normal_form(term: str) -> list[str]:
    """The variables of a term, in a form that ignores their order, spacing and quoting."""
    compact = re.sub(r"[\s`]", "", term)
    compact = compact.replace("**", "^").replace('"', "'")
    return sorted(compact.split(":"))


def penalty_structure(
    encoder: Encoder,
    unpenalized: Sequence[str] | None,
    penalty_factor: Mapping[str, float] | None,
    groups: Groups | None,
) -> tuple[Blocks, Array]:
    """The blocks of columns that are selected together, and the penalty factor of each block."""
    p = len(encoder.names)
    if unpenalized is None and penalty_factor is None and groups is None:
        return Blocks.singles(p), np.ones(p)
    names = Names(encoder)
    blocks = _blocks(names, groups)
    free = names.columns("unpenalized", [] if unpenalized is None else unpenalized)
    by_column = np.ones(p) if penalty_factor is None else _column_factors(names, penalty_factor, groups, free)
    by_column[free] = 0

    first_columns = blocks.order[blocks.start[:-1]]
    by_block = by_column[first_columns]
    is_mixed = blocks.sums((blocks.spread(by_block) != by_column).astype(float)) > 0
    set_apart = np.flatnonzero(blocks.spread(is_mixed) & (by_column != 1))
    if set_apart.size:
        raise ValueError(
            "The columns of a group share one penalty, but unpenalized or penalty_factor sets "
            f"{encoder.names[set_apart[0]]!r} apart from the rest of its group."
        )
    return blocks, by_block


def _column_factors(names: Names, penalty_factor: Mapping[str, float], groups: Groups | None, free: Array) -> Array:
    """The penalty factor of each column. A key may name a group, a term or a column."""
    if not hasattr(penalty_factor, "items"):
        raise ValueError("penalty_factor must be a mapping from term or column to factor, as in {'age': 0.5}.")
    members = groups if isinstance(groups, Mapping) else {}
    entries = []
    for key, value in penalty_factor.items():
        columns = names.columns("penalty_factor", members.get(key, [key]))
        entries.append((columns, key, value))
    # The widest come first, so that the factor of a column overrides that of its term.
    entries.sort(key=lambda entry: len(entry[0]), reverse=True)

    factors = np.ones(len(names.encoder.names))
    for columns, key, value in entries:
        if isinstance(value, float) and value == np.inf:
            factors[columns] = np.inf
        else:
            factors[columns] = number(f"penalty_factor[{key!r}]", value, least=0)
        if value and np.isin(columns, free).all():
            raise ValueError(f"{key!r} is in both unpenalized and penalty_factor. Keep one.")
    return factors


def _blocks(names: Names, groups: Groups | None) -> Blocks:
    encoder = names.encoder
    p = len(encoder.names)
    if groups is None or p == 0:
        return Blocks.singles(p)
    if isinstance(groups, str) and groups == "terms":
        first_column_of_term = [names.exact[term][0] for term in encoder.terms]
        return Blocks.from_labels(np.array(first_column_of_term))
    if not isinstance(groups, Mapping):
        raise ValueError(f"groups must be 'terms' or a mapping from group name to terms, not {show(groups)}.")
    # A column on its own is labelled by its position, and the groups are labelled from p upwards.
    labels = np.arange(p)
    for label, members in enumerate(groups.values(), start=p):
        columns = names.columns("groups", members)
        already_grouped = [encoder.names[j] for j in columns if labels[j] >= p]
        if already_grouped:
            raise ValueError(f"groups must not overlap, but more than one holds {listing(already_grouped)}.")
        labels[columns] = label
    return Blocks.from_labels(labels)


def checked_bounds(bounds: object) -> Bounds | None:
    """Check all that can be checked without the data."""
    if bounds is None:
        return None
    if hasattr(bounds, "items"):
        return {name: _checked_range(f"bounds[{name!r}]", pair) for name, pair in bounds.items()}
    return _checked_range("bounds", bounds)


def _checked_range(label: str, pair: object) -> tuple[float, float]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(map(_is_end, ends)):
        raise ValueError(f"{label} must be a pair (low, high), such as (0, None), not {show(pair)}.")
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low <= 0 <= high:
        raise ValueError(f"{label} is {show(pair)}, but it must hold zero, since the path starts with no columns.")
    return low, high


def _is_end(end: object) -> bool:
    return end is None or (isinstance(end, numbers.Real) and not isinstance(end, bool) and not math.isnan(end))


def column_bounds(encoder: Encoder, bounds: Bounds | None, rotated: Blocks | None) -> Array | None:
    """The low and the high bound of each column, or None if none has any. Groups that are `rotated` have none."""
    if bounds is None:
        return None
    ranges = np.tile([-np.inf, np.inf], (len(encoder.names), 1))
    if isinstance(bounds, Mapping):
        names = Names(encoder)
        entries = [(names.find("bounds", name), pair) for name, pair in bounds.items()]
        # The widest come first, so that the bounds of a column override those of its term.
        for columns, pair in sorted(entries, key=lambda entry: len(entry[0]), reverse=True):
            ranges[columns] = pair
    else:
        ranges[:] = bounds
    is_bounded = np.isfinite(ranges).any(axis=1)
    in_group = rotated is not None and rotated.spread(np.diff(rotated.start)) > 1
    if (is_bounded & in_group).any():
        name = encoder.names[int(np.argmax(is_bounded & in_group))]
        raise ValueError(
            f"{name!r} has bounds and is in a group. A group is rotated to orthonormal columns, on which those bounds "
            "have no counterpart. Bound only columns that are selected alone, or use group_norm=1."
        )
    return ranges if is_bounded.any() else None

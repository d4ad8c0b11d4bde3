"""The linear predictor as algebra. Each piece of the design is a sum of products of its variables' columns."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..design.layout import Layout
from ..design.pieces import PlainColumns, RampColumns, Ramps, TermColumns
from ..design.table import ArrayOrSparse, Fills, as_dense
from ..design.variables import MISSING_LEVEL, Variable
from .algebra import (
    ZERO,
    Argument,
    Cases,
    Column,
    Constant,
    Function,
    Given,
    Named,
    Node,
    Operation,
    any_of,
    apply,
    estimate,
    less,
    product,
    total,
)
from .bases import broken_line
from .translation import Translation, column

ROOM_FOR_LEVELS = 36  # in characters


class Levels(NamedTuple):
    """The columns of a factor."""

    conditions: list[Node]
    coding: ArrayOrSparse  # with a row for each condition


class Numbers(NamedTuple):
    """The columns of a numeric variable."""

    combination: Callable[[Array], Node]  # their sum, with these weights


def linear_predictor(layout: Layout, beta: Array, intercept: float, k: int | None) -> Named:
    """`k` says which it is, if there are several. It is missing wherever the fit's own prediction is."""
    reader = _Reader(layout)
    summands: list[Node] = [estimate(intercept)]
    summands += reader.terms(beta)
    summands += reader.offsets(k)
    unless = [*reader.gaps, *(test for translation in reader.translations for test in translation.unordered)]
    label = None if k is None else layout.shape.slope_labels[k]
    return Named("eta", label, total(summands), tuple(dict.fromkeys(unless)))


class _Reader:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.imputes = layout.encoder.fills is not None
        self.fills = layout.encoder.fills or {}
        self.gaps: list[Node] = []  # those that leave no prediction
        self.translations: list[Translation] = []

    def terms(self, beta: Array) -> list[Node]:
        """A curve takes in the straight column of its term, and stands in its place."""
        encoder = self.layout.encoder
        chosen = np.flatnonzero(beta)
        coefficients = iter(beta[chosen])
        by_term: dict[str, list[Node]] = {term: [] for term in encoder.terms}
        for piece, own in encoder.by_piece(chosen):
            weights = np.zeros(len(piece.names))
            weights[own] = [next(coefficients) for _ in own]
            if isinstance(piece, PlainColumns):
                for j in own:
                    by_term[piece.names[j]] = [product(estimate(weights[j]), self._column(piece.names[j]))]
            elif isinstance(piece, TermColumns):
                by_term[piece.term].append(self._product(piece, weights))
            elif len(piece.parts) == 1:
                slope = beta[encoder.terms.index(piece.term)]
                by_term[piece.term] = [broken_line(self._source(piece.parts[0]), piece.parts[0], weights, slope)]
            else:
                by_term[piece.term].append(self._pair(piece, weights))
        return [node for nodes in by_term.values() for node in nodes]

    def _source(self, ramps: Ramps) -> Node:
        """The number that the ramps are of."""
        if isinstance(ramps.source, PlainColumns):
            return self._column(ramps.source.names[0])
        return self._product(ramps.source, np.ones(1))

    def _pair(self, piece: RampColumns, beta: Array) -> Node:
        chosen = np.flatnonzero(beta)
        parts = [self._ramps(ramps, chosen) for ramps in piece.parts]
        parts.sort(key=lambda part: isinstance(part, Numbers))
        return _expanded(parts, np.diag(beta[chosen]))

    def _ramps(self, ramps: Ramps, chosen: Array) -> Levels | Numbers:
        low, high, origin = ramps.low[chosen], ramps.high[chosen], ramps.origin[chosen]
        if isinstance(ramps.source, TermColumns) and ramps.source.variables[0].levels is not None:
            levels = self._part(*ramps.source.parts[0])
            assert isinstance(levels, Levels)
            values = as_dense(levels.coding[:, ramps.column[chosen]])
            return Levels(levels.conditions, np.clip(values, low, high) - origin)
        x = self._source(ramps)
        columns: list[Node] = [
            Function(less(apply("clip", Argument(), Constant(float(start)), Constant(float(stop))), zero), x)
            for start, stop, zero in zip(low, high, origin, strict=True)
        ]
        return Numbers(functools.partial(_combination, columns))

    def _product(self, piece: TermColumns, beta: Array) -> Node:
        if isinstance(piece, RampColumns):
            raise ValueError(f"equation() cannot write the curve or pair {piece.term!r}.")
        parts = [self._part(variable, reduced) for variable, reduced in piece.parts]
        widths = [_width(variable, part) for variable, part in zip(piece.variables, parts, strict=True)]
        weights = beta.reshape(widths, order="F")  # The columns of the first variable vary fastest.
        # A factor's levels lead, so that a reader finds a slope or a curve for each. A basis comes last, to stay whole.
        order = sorted(range(len(parts)), key=lambda k: (isinstance(parts[k], Numbers), widths[k] > 1))
        return _expanded([parts[k] for k in order], weights.transpose(order))

    def offsets(self, k: int | None) -> list[Node]:
        offsets = self.layout.offsets
        summands: list[Node] = [Given("offset")] if offsets.given else []
        for variable in offsets.variables:
            translation = self._translation(variable, {})
            self._require(translation)
            summands.append(translation.number())
        of_class = None if k is None else offsets.of_classes[k]
        return [*summands, column(of_class, self.layout.inputs, {})] if of_class else summands

    def _column(self, name: str) -> Column:
        return column(name, self.layout.inputs, self.fills)

    def _translation(self, variable: Variable, fills: Fills) -> Translation:
        self.translations.append(Translation(variable.expression, self.layout.inputs, fills))
        return self.translations[-1]

    def _require(self, translation: Translation) -> None:
        self.gaps += _gaps(translation, translation.expression.columns)

    def _part(self, variable: Variable, reduced: bool) -> Levels | Numbers:
        expression = variable.expression
        translation = self._translation(variable, self._fills(variable))
        gaps: list[Node] = []
        if self.imputes:
            unfilled = [
                name for name in expression.columns if name not in (*translation.fills, *expression.gap_columns)
            ]
            gaps = _gaps(translation, unfilled)
        else:
            self._require(translation)
        if variable.levels is not None:
            return _levels(variable, reduced, translation, gaps)
        return _numbers(variable, translation, gaps)

    def _fills(self, variable: Variable) -> Fills:
        """Those that `known_rows` gives it."""
        expression = variable.expression
        if expression.declares_factor or expression.function == "cut":
            return {}
        names = set(expression.columns).intersection(self.fills).difference(expression.gap_columns)
        return {name: self.fills[name] for name in names}


def _gaps(translation: Translation, names: list[str]) -> list[Node]:
    return [apply("missing", translation.column(name, is_number=False)) for name in names]


def _levels(variable: Variable, reduced: bool, translation: Translation, gaps: list[Node]) -> Levels:
    """A row that has one of the `gaps` takes the level for missing values, or else the average of the levels."""

    levels = variable.levels or []
    coding, _ = variable.coding(translation.contrasts(), reduced)
    written = [k for k, level in enumerate(levels) if level != MISSING_LEVEL or not gaps]
    conditions = [translation.has_level(levels[k]) for k in written]
    if not gaps:
        return Levels(conditions, coding)
    shares = variable.average
    if MISSING_LEVEL in levels:
        shares = np.array([level == MISSING_LEVEL for level in levels], float)
    assert shares is not None
    of_gap = sparse.csr_array(shares[None] @ coding)
    return Levels([any_of(gaps), *conditions], sparse.vstack([of_gap, coding[written]], format="csr"))


def _numbers(variable: Variable, translation: Translation, gaps: list[Node]) -> Numbers:
    """A row that has one of the `gaps` takes the variable's average."""
    basis = translation.basis()

    def combination(weights: Array) -> Node:
        value = basis.combination(weights) if basis else product(estimate(weights[0]), translation.number())
        if not gaps or value == ZERO:
            return value
        return Cases(((any_of(gaps), estimate(np.dot(np.asarray(variable.average), weights))),), value)

    return Numbers(combination)


def _combination(columns: list[Node], weights: Array) -> Node:
    """A column that occurs several times is written once."""
    merged = dict.fromkeys(columns, 0.0)
    for node, weight in zip(columns, weights, strict=True):
        merged[node] += weight
    return total(product(estimate(weight), node) for node, weight in merged.items())


def _width(variable: Variable, part: Levels | Numbers) -> int:
    return int(part.coding.shape[1]) if isinstance(part, Levels) else len(variable.fields or [""])


def _expanded(parts: Sequence[Levels | Numbers], weights: Array) -> Node:
    """The sum of all products of one column from each part. `weights` has an axis for each part."""
    if not parts:
        return estimate(weights.item())
    first, *rest = parts
    if isinstance(first, Levels):
        by_level = first.coding @ weights.reshape(len(weights), -1)
        return by_case(first.conditions, [_expanded(rest, row.reshape(weights.shape[1:])) for row in by_level])
    if not rest:
        return first.combination(weights)
    unit = np.eye(len(weights))
    return total(product(first.combination(unit[k]), _expanded(rest, weights[k])) for k in range(len(weights)))


def by_case(conditions: list[Node], values: list[Node]) -> Cases:
    """Levels that have one value share a case, as far as a line has room for their names."""
    cases: list[tuple[list[Node], Node]] = []
    latest: dict[Node, list[Node]] = {}  # the last case of each value that can take more levels
    for condition, value in zip(conditions, values, strict=True):
        group = latest.get(value, [])
        if group and sum(map(_width_of_level, [*group, condition])) <= ROOM_FOR_LEVELS:
            group.append(condition)
        else:
            latest[value] = [condition]
            cases.append((latest[value], value))
    return Cases(tuple((any_of(group), value) for group, value in cases))


def _width_of_level(condition: Node) -> int:
    """With its quotes and its comma. Any other condition, such as an interval, takes a whole line."""
    match condition:
        case Operation(name="=", operands=(_, Constant(value=level))):
            return len(str(level)) + 4
    return ROOM_FOR_LEVELS

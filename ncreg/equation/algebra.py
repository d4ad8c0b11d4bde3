"""The few kinds of node that an equation is made of, and builders that leave out what is zero."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..design.columns import Level
from ..formula.dates import TimeKind

COMPARISONS = ("=", "!=", "<", "<=", ">", ">=")
# These operations are true or false. "[]" makes a number of any of them.
CONDITIONS = (*COMPARISONS, "in", "and", "or", "not", "missing")


@dataclass(frozen=True)
class Constant:
    value: Level
    is_estimate: bool = False  # An estimate may be shown with fewer digits than a knot or a threshold.


@dataclass(frozen=True)
class Column:
    name: str
    is_number: bool = True  # Otherwise its values are labels.
    fill: float | str | None = None  # what takes the place of a missing value
    time: TimeKind | None = None


@dataclass(frozen=True)
class Given:
    """An option, such as the offset, whose values were given to the fit apart from the data."""

    option: str


@dataclass(frozen=True)
class Operation:
    name: str  # a symbol, or a function by its name in a formula
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Cases:
    """The value of the first case whose condition holds. If none does, it is `otherwise`, or else is missing."""

    cases: tuple[tuple["Node", "Node"], ...]
    otherwise: "Node | None" = None


@dataclass(frozen=True)
class Argument:
    """What a `Function` is applied to."""


@dataclass(frozen=True)
class Function:
    """A spline, say, which is written once in terms of its `Argument`."""

    body: "Node"
    argument: "Node"


@dataclass(frozen=True)
class Named:
    """A quantity that a reader sees defined apart, such as the linear predictor."""

    symbol: str
    label: Level | None  # a class or a time, if the symbol stands for one of several
    value: "Node"
    unless: tuple["Node", ...] = ()  # It is missing if one of these conditions holds, whatever `value` is.


Node: TypeAlias = Constant | Column | Given | Operation | Cases | Argument | Function | Named


class Output(NamedTuple):
    """One column of a prediction."""

    title: str  # such as "P(y = yes)"
    label: Level
    value: Node


class Statement(NamedTuple):
    outputs: list[Output]
    notes: list[str]


ZERO = Constant(0.0)
ONE = Constant(1.0)


def apply(name: str, *operands: Node) -> Operation:
    return Operation(name, operands)


def estimate(value: float) -> Constant:
    return Constant(float(value), is_estimate=True) if value else ZERO


def total(summands: Iterable[Node]) -> Node:
    flat = [part for summand in summands for part in operands_of("+", summand) if part != ZERO]
    if len(flat) < 2:
        return flat[0] if flat else ZERO
    return Operation("+", tuple(flat))


def product(*factors: Node) -> Node:
    """Constants come first."""
    flat = [part for factor in factors for part in operands_of("*", factor) if not _is_one(part)]
    if ZERO in flat:
        return ZERO
    if len(flat) < 2:
        return flat[0] if flat else ONE
    return Operation("*", tuple(sorted(flat, key=lambda factor: not isinstance(factor, Constant))))


def _is_one(node: Node) -> bool:
    return isinstance(node, Constant) and node.value == 1


def less(node: Node, origin: float) -> Node:
    if origin == 0:
        return node
    return apply("-" if origin > 0 else "+", node, Constant(abs(float(origin))))


def power(node: Node, exponent: int) -> Node:
    if exponent < 2:
        return node if exponent else ONE
    return apply("^", node, Constant(exponent))


def any_of(conditions: list[Node]) -> Node:
    """Tests of one thing for several values become one test."""
    if len(conditions) == 1:
        return conditions[0]
    equalities = [node.operands for node in conditions if isinstance(node, Operation) and node.name == "="]
    if len(equalities) == len(conditions) and len({subject for subject, _ in equalities}) == 1:
        return apply("in", equalities[0][0], *(value for _, value in equalities))
    return apply("or", *conditions)


def as_number(node: Node) -> Node:
    return apply("[]", node) if is_condition(node) else node


def as_condition(node: Node) -> Node:
    if isinstance(node, Operation) and node.name == "[]":
        return node.operands[0]
    return node if is_condition(node) else apply("!=", node, ZERO)


def is_condition(node: Node) -> bool:
    return isinstance(node, Operation) and node.name in CONDITIONS


def operands_of(name: str, node: Node) -> tuple[Node, ...]:
    """The summands of a sum, say. Anything else is its own only summand."""
    return node.operands if isinstance(node, Operation) and node.name == name else (node,)


def columns_in(node: Node) -> Iterator[Column]:
    match node:
        case Column():
            yield node
        case Operation(operands=operands):
            for operand in operands:
                yield from columns_in(operand)
        case Cases(cases=cases, otherwise=otherwise):
            for part in [*(part for case in cases for part in case), otherwise or ZERO]:
                yield from columns_in(part)
        case Function(argument=inner) | Named(value=inner):
            yield from columns_in(inner)

"""An equation as standard SQL. It has no place for definitions, so each is written out wherever it is used."""

import functools
import math
import sys

from ..design.columns import Level
from ..errors import DataError
from .algebra import Argument, Cases, Column, Constant, Function, Given, Named, Node, Operation, Statement, operands_of

LONGEST_CHAIN = 50  # Databases limit the depth of an expression, and each link of a + b + c adds one.
CHAINS = {"+": " + ", "*": " * ", "and": " AND ", "or": " OR "}
_SAME_NAME = "exp sqrt abs floor ceil sin cos tan sinh cosh tanh".split()
_REMAINDER = "MOD({0}, {1})"  # It has the sign of the dividend, where R's has that of the divisor.
_MOD = f"({_REMAINDER} + CASE WHEN {_REMAINDER} * {{1}} < 0 THEN {{1}} ELSE 0 END)"
# LEAST and GREATEST are not used, since some databases lack them, and others let them ignore a NULL.
TEMPLATES = {
    **{name: f"{name.upper()}({{0}})" for name in _SAME_NAME},
    **{symbol: f"({{0}} {symbol} {{1}})" for symbol in ("-", "/", "=", "<", "<=", ">", ">=")},
    "negative": "(- {0})",
    "^": "POWER({0}, {1})",
    "mod": _MOD,
    "div": f"FLOOR(({{0}} - {_MOD}) / {{1}} + 5e-1)",
    "!=": "(({0} = {1}) IS NOT TRUE)",  # As in the fit, a missing value is equal to nothing.
    "not": "({0} IS NOT TRUE)",
    "missing": "({0} IS NULL)",
    "[]": "CASE WHEN {0} THEN 1e0 ELSE 0e0 END",
    "ifelse": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "min": "CASE WHEN {0} < {1} THEN {0} WHEN {0} >= {1} THEN {1} END",
    "max": "CASE WHEN {0} > {1} THEN {0} WHEN {0} <= {1} THEN {1} END",
    "clip": "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END",
    "sign": "CASE WHEN {0} > 0 THEN 1e0 WHEN {0} < 0 THEN -1e0 ELSE {0} END",
    "round": "CASE WHEN {0} - FLOOR({0}) = 5e-1 THEN 2 * FLOOR({0} / 2 + 5e-1) ELSE FLOOR({0} + 5e-1) END",  # to even
    "log": "LN({0})",
    "log2": "(LN({0}) / LN(2e0))",
    "log10": "LOG10({0})",
    "log1p": "LN(1 + {0})",
    "expm1": "(EXP({0}) - 1)",
    "cbrt": "(CASE WHEN {0} < 0 THEN -1e0 ELSE 1e0 END * POWER(ABS({0}), 1e0 / 3))",
    "arcsin": "ASIN({0})",
    "arccos": "ACOS({0})",
    "arctan": "ATAN({0})",
    "arcsinh": "(CASE WHEN {0} < 0 THEN -1e0 ELSE 1e0 END * LN(ABS({0}) + SQRT({0} * {0} + 1)))",
}


def as_sql(statement: Statement) -> str:
    """One expression; or for a prediction of several columns, a list of them for SELECT, each under its name."""
    if len(statement.outputs) == 1:
        return _sql(statement.outputs[0].value)
    return ",\n".join(f"{_sql(output.value)} AS {_name(str(output.label))}" for output in statement.outputs)


def _sql(node: Node, argument: str = "") -> str:
    match node:
        case Constant(value=value):
            return _literal(value)
        case Column():
            return _column(node)
        case Given(option=option):
            raise DataError(f"SQL can read only columns, and {option}= was given as values. Fit with a column's name.")
        case Argument():
            return argument
        case Function():
            return _sql(node.body, _sql(node.argument))
        case Named():
            return _named(node)
        case Cases():
            cases = [f"WHEN {_sql(test, argument)} THEN {_sql(value, argument)}" for test, value in node.cases]
            otherwise = [f"ELSE {_sql(node.otherwise, argument)}"] if node.otherwise else []
            return " ".join(["CASE", *cases, *otherwise, "END"])
        case Operation():
            return _operation(node, argument)


def _named(node: Named) -> str:
    """A line for each summand."""
    value = _chain("\n  + ", [_sql(summand) for summand in operands_of("+", node.value)])
    gaps = [_sql(condition) for condition in node.unless]
    return f"CASE WHEN {_chain(' OR ', gaps)} THEN NULL ELSE\n  {value} END" if gaps else value


def _operation(node: Operation, argument: str) -> str:
    operands = [_sql(operand, argument) for operand in node.operands]
    if node.name in ("=", "!=", "in"):  # A whole number must stay exact, since it may be a long label.
        operands = [_label(each) or text for each, text in zip(node.operands, operands, strict=True)]
    if node.name in CHAINS:
        return _chain(CHAINS[node.name], operands)
    if node.name == "in":
        return f"({operands[0]} IN ({', '.join(operands[1:])}))"
    if node.name in ("min", "max"):
        return functools.reduce(TEMPLATES[node.name].format, operands)
    return TEMPLATES[node.name].format(*operands)


def _chain(link: str, operands: list[str]) -> str:
    while len(operands) > LONGEST_CHAIN:
        operands = [_chain(link, operands[k : k + LONGEST_CHAIN]) for k in range(0, len(operands), LONGEST_CHAIN)]
    return f"({link.join(operands)})"


def _column(column: Column) -> str:
    if column.time:
        raise DataError(
            f"SQL has no standard way to count the days of {column.name!r}, which holds dates or durations. "
            "Make it a column of numbers, such as days since a date, and fit that."
        )
    value = _name(column.name)
    if column.is_number:  # Otherwise whole numbers would be divided without a remainder, and booleans not at all.
        value = f"CAST({value} AS DOUBLE PRECISION)"
    return value if column.fill is None else f"COALESCE({value}, {_literal(column.fill)})"


def _label(node: Node) -> str | None:
    return str(node.value) if isinstance(node, Constant) and type(node.value) is int else None


def _literal(value: Level) -> str:
    """A number has an exponent, without which some databases would take it for a decimal of few digits."""
    if isinstance(value, str):
        return _quoted(value, "'")
    if math.isnan(value):
        return "NULL"
    text = repr(max(min(float(value), sys.float_info.max), -sys.float_info.max))  # SQL has no infinity.
    return text if "e" in text else f"{text}e0"


def _name(name: str) -> str:
    return _quoted(name, '"')


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise DataError(f"SQL cannot hold {text!r}, which has a null character. Rename it.")
    return mark + text.replace(mark, 2 * mark) + mark

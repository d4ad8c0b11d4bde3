"""From one variable of a formula to algebra. It mirrors how `formula/expressions.py` evaluates one."""

import ast
import inspect
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.columns import ColumnType, Level, as_level
from ..design.new_rows import Inputs
from ..design.table import Fills, Table
from ..errors import DataError
from ..formula.dates import TimeKind, time_of
from ..formula.expressions import Expression
from ..formula.functions import BUILT_IN, FACTOR_FUNCTIONS, Value
from ..formula.scope import dotted_name
from .algebra import ONE, Cases, Column, Constant, Node, any_of, apply, as_condition, as_number, less
from .bases import BASES, HIGHEST_DEGREE, Basis

ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Mod: "mod",
    ast.FloorDiv: "div",
}
COMPARISONS = {ast.Eq: "=", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
ORDERINGS = ("<", "<=", ">", ">=")
SYNONYMS = {
    "absolute": "abs",
    "power": "^",
    "minimum": "min",
    "pmin": "min",
    "maximum": "max",
    "pmax": "max",
    "where": "ifelse",
    "isnan": "missing",
    "pd.isna": "missing",
    "logical_and": "and",
    "logical_or": "or",
    "logical_not": "not",
}
# In the level of strata(a, b), a value that has a comma is quoted.
_PART_OF_STRATUM = re.compile(r"""(?:^|, )('(?=[^']*,)(?:[^'\\]|\\.)*'|"(?=[^"]*,)(?:[^"\\]|\\.)*"|[^,]*)""")


class Translation:
    """`fills` are the values that this expression takes for missing ones."""

    def __init__(self, expression: Expression, inputs: Inputs, fills: Fills) -> None:
        _require_built_in(expression)
        self.expression = expression
        self.inputs = inputs
        self.fills = fills
        self.root = _unwrapped(expression.tree)
        self.unordered: list[Node] = []  # These say that a level which it compares has no place in the order.

    def column(self, name: str, is_number: bool = True) -> Column:
        return column(name, self.inputs, self.fills, is_number)

    def basis(self) -> Basis | None:
        """None unless the variable is a polynomial or a spline."""
        name = _function(self.root)
        if name not in BASES:
            return None
        arguments = self._arguments(self.root)
        x = self.number(arguments.pop("x"))
        options = {key: self._constant(node) for key, node in arguments.items()}
        basis = Basis(name, x, options, self.expression.states.get(ast.unparse(self.root), {}))
        if basis.degree > HIGHEST_DEGREE and not options.get("raw"):
            raise self._refusal(f"powers above {HIGHEST_DEGREE} cannot be written without losing their digits")
        return basis

    def contrasts(self) -> Value:
        given = self._arguments(self.root).get("contrasts") if _function(self.root) == "C" else None
        return None if given is None else self._constant(given)

    def has_level(self, level: Level, node: ast.expr | None = None) -> Node:
        """The condition that the factor has this level."""
        node = _unwrapped(node or self.root)
        name = _function(node)
        if name == "cut":
            return self._is_in_interval(node, level)
        if name not in FACTOR_FUNCTIONS:
            return apply("=", self._label(node, level), Constant(level))
        assert isinstance(node, ast.Call)
        if name != "strata" or len(node.args) == 1:
            return self.has_level(level, node.args[0] if node.args else self._arguments(node)["values"])
        texts = _PART_OF_STRATUM.findall(str(level))
        if len(texts) != len(node.args):
            raise self._refusal(f"its level {level!r} cannot be told into one value for each of its columns")
        pairs = zip(texts, node.args, strict=True)
        return apply("and", *(self.has_level(self._level_of_text(text, part), part) for text, part in pairs))

    def number(self, node: ast.expr | None = None) -> Node:
        return as_number(self._value(node or self.root))

    def _label(self, node: ast.expr, example: Level) -> Node:
        """A value to compare with others like the `example`. Whole numbers stay whole, so that they are exact."""
        part = self._part(node)
        if part.is_column:
            return self.column(part.columns[0], is_number=isinstance(example, float | bool))
        if isinstance(example, str) and _function(_unwrapped(node)) == "ifelse":
            test, *branches = self._arguments(_unwrapped(node)).values()
            return apply("ifelse", self._condition(test), *(self._label(branch, example) for branch in branches))
        return self.number(node)

    def _value(self, node: ast.expr) -> Node:
        node = _unwrapped(node)
        part = self._part(node)
        if not part.columns:
            return Constant(self._scalar(node))
        if part.is_column:
            quantity = self.column(part.columns[0])
            # Text can serve as a quantity only if it spells times.
            return replace(quantity, time=quantity.time or "date") if self._is_text(node) else quantity
        match node:
            case ast.BinOp(op=op, left=left, right=right):
                return apply(ARITHMETIC[type(op)], self.number(left), self.number(right))
            case ast.BoolOp(op=op, values=values):
                return apply("and" if isinstance(op, ast.And) else "or", *map(self._condition, values))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.number(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return apply("negative", self.number(operand))
            case ast.UnaryOp(operand=operand):
                return apply("not", self._condition(operand))
            case ast.Compare(left=left, ops=[ast.In()], comparators=[right]):
                return self._is_among(left, right)
            case ast.Compare(left=left, ops=[ast.NotIn()], comparators=[right]):
                return apply("not", self._is_among(left, right))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._comparison(COMPARISONS[type(op)], left, right)
            case ast.Call():
                return self._call(node)
        raise self._refusal(f"{_as_written(ast.unparse(node))} is not one value for each row")

    def _condition(self, node: ast.expr) -> Node:
        return as_condition(self._value(node))

    def _call(self, call: ast.Call) -> Node:
        name = str(_function(call))
        if name in (*BASES, *FACTOR_FUNCTIONS, "cut", "c"):
            raise self._refusal(f"{name}() is inside another function. Make it a term of its own")
        if name in ("scale", "center", "standardize"):
            state = self.expression.states[ast.unparse(call)]
            centred = less(self.number(self._arguments(call)["x"]), float(state["center"] or 0))
            return centred if state["scale"] is None else apply("/", centred, Constant(float(state["scale"])))
        given = list(self._arguments(call).values()) if call.keywords else call.args
        if name == "isin":
            return self._is_among(*given)
        if name in ("and", "or", "not"):
            return apply(name, *map(self._condition, given))
        if name == "ifelse":
            return apply(name, self._condition(given[0]), *map(self.number, given[1:]))
        if name == "clip":
            return self._clip(*given)
        if name == "square":
            return apply("^", self.number(given[0]), Constant(2))
        if name == "exp2":
            return apply("^", Constant(2), self.number(given[0]))
        operands = [self.number(node) for node in given if not self._is_none(node)]
        if name == "log" and len(operands) == 2:
            return apply("/", *(apply("log", operand) for operand in operands))
        if name == "round" and len(operands) == 2:
            return self._rounded(operands[0], int(self._scalar(given[1])))
        return apply(name, *operands)

    def _clip(self, x: ast.expr, low: ast.expr, high: ast.expr) -> Node:
        value = self.number(x)
        if not self._is_none(low) and not self._is_none(high):
            ends = self.number(low), self.number(high)
            if all(isinstance(end, Constant) for end in ends) and float(self._scalar(low)) <= float(self._scalar(high)):
                return apply("clip", value, *ends)
        for name, end in (("max", low), ("min", high)):
            if not self._is_none(end):
                value = apply(name, value, self.number(end))
        return value

    def _rounded(self, x: Node, decimals: int) -> Node:
        """These are NumPy's steps, whose rounding decides the ties."""
        unit = Constant(10 ** abs(decimals))
        there, back = ("*", "/") if decimals >= 0 else ("/", "*")
        return apply(back, apply("round", apply(there, x, unit)), unit)

    def _comparison(self, symbol: str, left: ast.expr, right: ast.expr) -> Node:
        if not self._part(left).columns:  # The constant goes on the right.
            return self._comparison(symbol.translate(str.maketrans("<>", "><")), right, left)
        order = self._order(left) or self._order(right)
        if order and symbol in ORDERINGS:
            return apply(symbol, self._rank(left, order), self._rank(right, order))
        if self._part(right).columns:
            if symbol in ORDERINGS:
                return apply(symbol, self.number(left), self.number(right))
            return apply(symbol, self._label(left, 0), self._label(right, 0))
        value = self._as_stored(left, self._scalar(right))
        is_duration = self._is_text(left) and not isinstance(value, str)
        subject = self.number(left) if is_duration else self._label(left, value)
        if isinstance(subject, Column) and isinstance(value, str):
            time = time_of(value)
            if time:  # The fit compares them as times, however they are spelt.
                subject = replace(subject, time=time[0])
            elif symbol in ORDERINGS and subject.name not in self.inputs.types:
                raise self._refusal(f"this older file does not hold the order of {subject.name!r}. Fit it again")
        return apply(symbol, subject, Constant(value))

    def _is_among(self, left: ast.expr, right: ast.expr) -> Node:
        among = self._constant(right)
        values = [self._as_stored(left, as_level(v)) for v in (among if pd.api.types.is_list_like(among) else [among])]
        tests: list[Node] = [apply("=", self._label(left, values[0]), Constant(value)) for value in values]
        return any_of(tests) if tests else apply("!=", ONE, ONE)

    def _as_stored(self, subject: ast.expr, value: Level) -> Level:
        """A constant is compared with single-precision columns in their precision."""
        kinds = {getattr(self.inputs.types.get(name), "kind", None) for name in self._part(subject).columns}
        return float(np.float32(value)) if kinds == {"float32"} and isinstance(value, float) else value

    def _order(self, node: ast.expr) -> list[Level]:
        """The levels of an ordered category, from lowest to highest. Anything else has none."""
        fitted = self._type(node)
        return fitted.categories or [] if fitted and fitted.ordered else []

    def _rank(self, node: ast.expr, order: list[Level]) -> Node:
        if not self._part(node).columns:
            return Constant(order.index(self._scalar(node)) + 1)
        is_known = any_of([self.has_level(level, node) for level in order])
        self.unordered.append(apply("not", apply("or", is_known, apply("missing", self._label(node, "")))))
        return Cases(tuple((self.has_level(level, node), Constant(k)) for k, level in enumerate(order, 1)))

    def _is_in_interval(self, call: ast.expr, level: Level) -> Node:
        arguments = self._arguments(call)
        x = self.number(arguments.pop("x"))
        options = {key: self._constant(node) for key, node in arguments.items()}
        state = self.expression.states[ast.unparse(call)]
        breaks = state["breaks"]
        is_date = isinstance(x, Column) and x.time == "date"
        no_rows = pd.Series([], dtype="datetime64[us]" if is_date else float)
        names = BUILT_IN["cut"](no_rows, **options, _state=state).values.cat.categories
        k = names.get_loc(level)
        is_closed = [not options.get("right", True), options.get("right", True)]
        if options.get("include_lowest"):
            is_closed = [is_closed[0] or k == 0, is_closed[1] or k == len(breaks) - 2]
        above = apply(">=" if is_closed[0] else ">", x, Constant(breaks[k]))
        below = apply("<=" if is_closed[1] else "<", x, Constant(breaks[k + 1]))
        finite = [test for test, end in ((above, breaks[k]), (below, breaks[k + 1])) if np.isfinite(end)]
        return finite[0] if len(finite) == 1 else apply("and", above, below)

    def _level_of_text(self, text: str, node: ast.expr) -> Level:
        """The value of one of the columns of strata(), from its part of a level."""
        node = _unwrapped(node)
        if "," in text:
            return str(ast.literal_eval(text))
        if _function(node) in FACTOR_FUNCTIONS:
            assert isinstance(node, ast.Call)
            if len(node.args) > 1 and _function(node) == "strata":
                raise self._refusal("strata() is inside another")
            return self._level_of_text(text, node.args[0])
        fitted = self._type(node)
        if fitted and fitted.categories:
            return next((level for level in fitted.categories if str(level) in (text, f"{text}.0")), text)
        if (fitted and fitted.kind != "float32") or _function(node) == "cut":
            return text
        try:
            return as_level(ast.literal_eval(text))
        except (ValueError, SyntaxError):
            return text

    def _is_text(self, node: ast.expr) -> bool:
        fitted = self._type(node)
        return fitted is not None and fitted.kind == "text"

    def _type(self, node: ast.expr) -> ColumnType | None:
        """That of a bare column, unless it holds plain numbers."""
        part = self._part(node)
        return self.inputs.types.get(part.columns[0]) if part.is_column else None

    def _arguments(self, call: ast.expr) -> dict[str, ast.expr]:
        """The arguments of a built-in function, by name and in its order."""
        assert isinstance(call, ast.Call)
        signature = inspect.signature(BUILT_IN[str(dotted_name(call.func))])
        bound = signature.bind_partial(*call.args, **{str(word.arg): word.value for word in call.keywords}).arguments
        others = bound.pop("options", {})
        return {**bound, **others}

    def _part(self, node: ast.expr) -> Expression:
        return Expression(self.expression.label, ast.unparse(node), self.expression.names)

    def _is_none(self, node: ast.expr) -> bool:
        return not self._part(node).columns and self._constant(node) is None

    def _constant(self, node: ast.expr) -> Value:
        part = self._part(node)
        if part.columns:
            raise self._refusal(f"{_as_written(ast.unparse(node))} is where a constant is needed")
        return part.evaluate(Table(pd.DataFrame()))

    def _scalar(self, node: ast.expr) -> Level:
        value = self._constant(node)
        if np.ndim(value):
            raise self._refusal(f"{_as_written(ast.unparse(node))} is not one value")
        return as_level(value.item() if isinstance(value, np.ndarray) else value)

    def _refusal(self, reason: str) -> DataError:
        return DataError(f"The equation cannot hold {self.expression.label}: {reason}.")


def column(name: str, inputs: Inputs, fills: Mapping[str, float | str], is_number: bool = True) -> Column:
    time: TimeKind | None = inputs.times.get(name)
    fitted = inputs.types.get(name)
    if fitted and fitted.kind in ("date", "duration"):
        time = "date" if fitted.kind == "date" else "duration"
    return Column(name, is_number, fills.get(name), time)


def _require_built_in(expression: Expression) -> None:
    own = [f"{name}()" for name, value in expression.names.items() if callable(value)]
    code = own[0] if own else expression.unsafe_part()
    if code:
        raise DataError(
            f"The equation cannot hold {expression.label}, because {_as_written(code)} is not built in. "
            "Write the term with built-in functions, or make it a column of the data."
        )


def _as_written(code: str) -> str:
    return re.sub(r"\bQ\('(.*?)'\)", r"\1", code)


def _function(node: ast.expr) -> str | None:
    """The function that a node calls, under the one name that the algebra has for it."""
    if not isinstance(node, ast.Call):
        return None
    name = str(dotted_name(node.func)).removeprefix("np.")
    return SYNONYMS.get(name, name)


def _unwrapped(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.Call) and _function(node) in ("I", "offset"):
        node = node.args[0] if node.args else node.keywords[0].value
    return node

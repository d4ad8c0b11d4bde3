"""One variable of a formula, such as ``log(x)``, and how it is evaluated on a table."""

import ast
import copy
import functools
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, show
from .dates import YEAR_LAST, as_days, as_times, time_of, zone_of
from .functions import BUILT_IN, FACTOR_FUNCTIONS, GAP_FUNCTIONS, MAX_DF, STATEFUL, State, Value, as_float, is_in
from .scope import ColumnSource, bound_names, dotted_name
from .syntax import parse_python, translate

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}
_COMPARISONS: dict[type, Callable[[Value, Value], Value]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: is_in,
    ast.NotIn: lambda values, among: ~is_in(values, among),
}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(eq=False)
class Expression:
    """An expression, with all that is needed to evaluate it again on new rows.

    Arithmetic, comparisons and calls to known functions are interpreted here. Anything else is left to Python's
    `eval`, and such an expression cannot be saved. A call is stateful if it learns from the training rows, as
    scale() learns their mean.
    """

    label: str  # This is the expression as results show it.
    code: str  # This is Python, with each column written as Q('name').
    names: dict[str, Value] = field(default_factory=dict)  # The caller's functions and constants.
    states: dict[str, State] = field(default_factory=dict)  # What each stateful call has learned.

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, f"Q({name!r})")

    @classmethod
    def read(cls, text: str, table: ColumnSource, scope: Mapping[str, object]) -> "Expression":
        return cls(*translate(text, table, scope))

    @cached_property
    def tree(self) -> ast.expr:
        return parse_python(self.code, self.label)

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that it reads, each once."""
        return _columns_in(ast.walk(self.tree))

    @cached_property
    def gap_columns(self) -> list[str]:
        """The columns whose missing values it asks about, as np.isnan(x) and x.isna() do."""
        calls = [node for node in ast.walk(self.tree) if _last_name(node) in GAP_FUNCTIONS]
        return _columns_in(node for call in calls for node in ast.walk(call))

    @property
    def measured_columns(self) -> list[str]:
        """The columns that it takes as quantities. The others are labels to it, or go to the caller's own code."""
        if self.runs_user_code:
            return []
        nodes = list(ast.walk(self.tree))
        labels = {child for node in nodes if _takes_labels(node) for child in ast.iter_child_nodes(node)}
        return _columns_in(node for node in nodes if node not in labels)

    @property
    def runs_user_code(self) -> bool:
        return any(map(callable, self.names.values())) or bool(self.unsafe_part())

    @property
    def is_column(self) -> bool:
        return _column_name(self.tree) is not None

    @property
    def function(self) -> str | None:
        """The name of the outermost function, if the expression is a call."""
        return _function_name(self.tree)

    @property
    def bare_arguments(self) -> list[str]:
        """The columns that the outermost call takes as they are."""
        arguments = self.tree.args if isinstance(self.tree, ast.Call) else []
        return _columns_in(arguments)

    @property
    def parts(self) -> list["Expression"]:
        """The arguments of Surv() or cbind(), or else the expression as a whole."""
        if not isinstance(self.tree, ast.Call) or self.function not in ("Surv", "cbind"):
            return [self]
        arguments = [*self.tree.args, *(keyword.value for keyword in self.tree.keywords)]
        return [Expression(_with_plain_names(argument), ast.unparse(argument)) for argument in arguments]

    @property
    def declares_factor(self) -> bool:
        return self.function in FACTOR_FUNCTIONS

    @property
    def width(self) -> int:
        """The number of columns that a basis such as bs(x, df=5) asks for, found without computing it."""
        if not isinstance(self.tree, ast.Call) or self.function not in STATEFUL:
            return 1
        by_position = self.tree.args[1:2]
        by_keyword = [keyword.value for keyword in self.tree.keywords if keyword.arg in ("df", "degree")]
        width = 1
        for argument in by_position + by_keyword:
            size = self._constant(argument)
            if isinstance(size, int) and size <= MAX_DF:  # A larger size gets its own error when it is evaluated.
                width = max(width, size)
        return width

    @property
    def compares(self) -> bool:
        return any(isinstance(node, ast.Compare) for node in ast.walk(self.tree))

    @property
    def rescales(self) -> bool:
        """Whether it multiplies or divides, and so may change a unit."""
        return any(isinstance(node, ast.Mult | ast.Div | ast.FloorDiv) for node in ast.walk(self.tree))

    @property
    def counts_days(self) -> bool:
        """Whether any dates among its columns are taken as numbers, and not compared, labelled or passed to code."""
        return not (self.declares_factor or self.compares or self.runs_user_code)

    def stateful_calls(self) -> list[ast.Call]:
        ours = STATEFUL.keys() - self.names.keys()
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if _function_name(call) in ours]

    def teach(self, call: ast.Call, values: Array, table: ColumnSource) -> None:
        """Have a stateful call learn from `values`, in place of its first argument."""
        arguments = self._operands(call) or []
        others = [self.evaluate(table, argument) for argument in arguments[1:]]
        self._call(call, [values, *others])

    def unsafe_part(self) -> str | None:
        """The first part that is not arithmetic, a comparison, or a call to a known function."""
        pending = [self.tree]
        while pending:
            node = pending.pop()
            operands = self._operands(node)
            if operands is None:
                return ast.unparse(node)
            pending += operands
        return None

    def evaluate(self, table: ColumnSource, node: ast.expr | None = None) -> Value:
        """The value of the whole expression, or of one node. The first evaluation teaches the stateful calls."""
        if self.is_column:
            return table[self.columns[0]]
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are reported later, with their row.
                return self._evaluate(node or self.tree, table)
        except DataError:
            raise
        except Exception as error:
            # Python begins some messages with the name of our private function, which the user never wrote.
            reason = re.sub(r"^[\w.<>]+\(\) ", "it ", str(error).rstrip("."))
            raise DataError(f"{self.label} cannot be evaluated: {reason or type(error).__name__}.") from error

    def _operands(self, node: ast.expr) -> list[ast.expr] | None:
        """The operands of a node that `_evaluate` interprets, or None if Python must evaluate it."""
        if _column_name(node) is not None or isinstance(node, ast.Constant) or self._is_known(node):
            return []
        if isinstance(node, ast.Call):
            if self._is_known(node.func) and all(map(_is_safe_keyword, node.keywords)):
                return node.args + [keyword.value for keyword in node.keywords]
        elif isinstance(node, ast.List | ast.Tuple):
            return node.elts
        elif isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return [node.left, node.right]
        elif isinstance(node, ast.BoolOp):
            return node.values
        elif isinstance(node, ast.UnaryOp):
            return [node.operand]
        elif isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
            return [node.left, *node.comparators]
        return None

    def _constant(self, node: ast.expr) -> object:
        """The value of a literal, or of one of the caller's names. It is None for anything else."""
        if isinstance(node, ast.Constant):
            return node.value
        return self.names.get(str(dotted_name(node)))

    def _is_known(self, node: ast.expr) -> bool:
        name = dotted_name(node)
        return name in self.names or name in BUILT_IN

    def _look_up(self, node: ast.expr) -> Value:
        name = str(dotted_name(node))
        return self.names[name] if name in self.names else BUILT_IN[name]

    def _evaluate(self, node: ast.expr, table: ColumnSource, exact: bool = False) -> Value:
        column = _column_name(node)
        if column is not None:
            series = table.labels(column) if exact else table[column]
            if series.dtype == np.int64 and not exact:
                return series.astype(float)  # Integers would overflow in silence.
            return series.copy()  # The caller's function may change its argument.
        if isinstance(node, ast.Constant):
            return node.value
        if self._is_known(node):
            return self._look_up(node)
        operands = self._operands(node)
        if operands is None:
            return self._evaluate_in_python(node, table)

        exact = _function_name(node) in FACTOR_FUNCTIONS or isinstance(node, ast.Compare)
        values = [self._evaluate(operand, table, exact) for operand in operands]
        if isinstance(node, ast.Call):
            return self._call(node, values)
        if isinstance(node, ast.Compare):
            if {table[name].dtype for name in _columns_in(ast.walk(node))} == {np.dtype(np.float32)}:
                values = [_in_single_precision(value) for value in values]
            return _compare(type(node.ops[0]), *values)
        if isinstance(node, ast.BinOp | ast.BoolOp | ast.UnaryOp):
            return _calculate(type(node.op), values)
        return values  # The node is a list or a tuple.

    def _call(self, call: ast.Call, values: list[Value]) -> Value:
        """`values` has the positional arguments, followed by the keyword arguments."""
        function = self._look_up(call.func)
        positional = values[: len(call.args)]
        keywords = [str(keyword.arg) for keyword in call.keywords]
        options = dict(zip(keywords, values[len(call.args) :], strict=True))
        if any(function is stateful for stateful in STATEFUL.values()):
            options["_state"] = self.states.setdefault(ast.unparse(call), {})
        return function(*positional, **options)

    def _evaluate_in_python(self, node: ast.expr, table: ColumnSource) -> Value:
        """Evaluate anything else that a user typed. `unsafe_part` keeps such code out of saved files."""
        bound = bound_names(node)
        namespace: dict[str, Value] = {}

        def substitute(part: ast.expr) -> ast.Name | None:
            if not self._must_interpret(part, bound):
                return None
            name = f"_value{len(namespace)}"
            namespace[name] = self._evaluate(part, table)
            return ast.Name(name)

        remainder = _Substitution(substitute).visit(copy.deepcopy(node))
        return eval(ast.unparse(remainder), namespace)

    def _must_interpret(self, part: ast.expr, bound: set[str]) -> bool:
        """Python does not know our names, has no elementwise ``and``, and would not give a stateful call its state."""
        if self._is_known(part):
            return True
        is_negation = isinstance(part, ast.UnaryOp) and isinstance(part.op, ast.Not)
        if not is_negation and not isinstance(part, ast.Call | ast.BoolOp):
            return False
        names = (inner.id for inner in ast.walk(part) if isinstance(inner, ast.Name))
        return bound.isdisjoint(names) and self._operands(part) is not None


class _Substitution(ast.NodeTransformer):
    """Replaces the outermost parts of a tree for which `substitute` gives a name."""

    def __init__(self, substitute: Callable[[ast.expr], ast.Name | None]) -> None:
        self.substitute = substitute

    def visit(self, node: ast.AST) -> ast.AST:
        name = self.substitute(node) if isinstance(node, ast.expr) else None
        return name or self.generic_visit(node)


def _with_plain_names(node: ast.expr) -> str:
    """The code, with each column under its own name."""

    def plain(part: ast.expr) -> ast.Name | None:
        name = _column_name(part)
        return None if name is None else ast.Name(name)

    return ast.unparse(_Substitution(plain).visit(copy.deepcopy(node)))


def _is_safe_keyword(keyword: ast.keyword) -> bool:
    """``out=`` writes into an array, ``_state=`` is private, and ``**options`` could hide either."""
    return keyword.arg is not None and keyword.arg != "out" and not keyword.arg.startswith("_")


def _calculate(operation: type, values: list[Value]) -> Value:
    if operation is ast.USub and isinstance(values[0], int):
        return -values[0]  # A negative whole number stays whole, since it may be a level or a number of decimals.
    function = _ARITHMETIC[operation]
    if operation in (ast.FloorDiv, ast.Mod):  # pandas would round a duration to its own ticks, and not to days.
        return _apply(function, [as_float(value) for value in values])
    try:
        return _apply(function, [_as_operand(value) for value in values])
    except TypeError:  # pandas has no such arithmetic for times, as in date / 365, so they count as days.
        return _apply(function, [as_float(value) for value in values])


def _apply(function: np.ufunc, operands: list[Value]) -> Value:
    if len(operands) == 1:
        return function(operands[0])
    return functools.reduce(function, operands)


def _as_operand(value: Value) -> Value:
    """Arithmetic is in floating point, so that nothing overflows in silence, and text is never repeated or joined."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return value
    if isinstance(value, pd.Series) and value.dtype.kind in "mM":
        return value
    return as_float(value)


def _in_single_precision(value: Value) -> Value:
    """In double precision, a single-precision 0.2 would exceed the constant 0.2."""
    if np.asarray(value).dtype.kind != "f":
        return value
    return value.astype(np.float32) if isinstance(value, pd.Series) else np.float32(value)


def _compare(comparison: type, left: Value, right: Value) -> Value:
    """Compare by meaning. What would give a constant or the order of the alphabet in silence is refused."""
    left, right = _without_arrow(left), _without_arrow(right)
    examples = [_example(left), _example(right)]
    texts = [example for example in examples if isinstance(example, str)]
    has_number = any(isinstance(example, int | float | np.number) for example in examples)
    has_duration = any(time and time[0] == "duration" for time in map(time_of, examples))
    looks_like_times = has_duration or all(map(time_of, texts)) or any(map(YEAR_LAST.fullmatch, texts))
    categories = [side for side in (left, right) if isinstance(getattr(side, "dtype", None), pd.CategoricalDtype)]
    if categories and comparison in _ORDERINGS:
        if not all(side.cat.ordered for side in categories):
            raise TypeError("it needs an ordered category, and only the levels that had a place in that order")
    elif (has_duration and has_number) or (_are_untyped_times(left) and _are_untyped_times(right)):
        left, right = as_float(left), as_float(right)
    elif texts and has_number:
        raise TypeError(f"it compares text with numbers, such as {show(examples[0])} with {show(examples[1])}")
    elif len(texts) == 2 and comparison in _ORDERINGS and looks_like_times:
        raise TypeError(
            f"not all its text, such as {show(texts[0])} and {show(texts[1])}, can be read as times. "
            "Write a date as '2020-01-13', and convert a column with pd.to_datetime or pd.to_timedelta"
        )
    return _COMPARISONS[comparison](left, right)


def _without_arrow(value: Value) -> Value:
    """Arrow's times cannot be compared with text, as pandas' own can."""
    if not isinstance(getattr(value, "dtype", None), pd.ArrowDtype):
        return value
    return as_times(value, "date" if value.dtype.kind == "M" else "duration", zone_of(value))


def _are_untyped_times(value: Value) -> bool:
    """Whether these are times as text or as objects, which pandas would not compare as times."""
    values = pd.Series(value)
    return bool(time_of(_example(value)) and values.dtype.kind == "O" and as_days(values))


def _example(value: Value) -> object:
    return next(iter(value), None) if pd.api.types.is_list_like(value) else value


def _function_name(node: ast.AST) -> str | None:
    return dotted_name(node.func) if isinstance(node, ast.Call) else None


def _last_name(node: ast.AST) -> str | None:
    """The name of a called function or method, without its module or object."""
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else None


def _takes_labels(node: ast.AST) -> bool:
    """Whether it asks only which of its operands are equal."""
    if isinstance(node, ast.Compare):
        return not isinstance(node.ops[0], _ORDERINGS)
    return _function_name(node) in FACTOR_FUNCTIONS


def _columns_in(nodes: Iterable[ast.AST]) -> list[str]:
    return list(dict.fromkeys(name for name in map(_column_name, nodes) if name is not None))


def _column_name(node: ast.AST) -> str | None:
    """The name in Q('name'), or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None

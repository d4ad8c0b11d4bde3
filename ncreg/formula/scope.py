"""What the names in an expression refer to: the columns of the data, and the caller's own functions and constants."""

import ast
import builtins
import copy
import inspect
from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd

from ..errors import DataError
from .functions import BUILT_IN, RESERVED, unknown_function

# A log or a scale from these libraries means the same as ours, and ours is used because it remembers the training rows.
_EQUIVALENT_LIBRARIES = ("builtins", "math", "numpy", "formulaic", "patsy", "sklearn")
# Python's other built-ins, such as id and type, are far more often misspelt columns unless they are called.
_BUILT_IN_TYPES = ("int", "float", "str")


class ColumnSource(Protocol):
    """Named columns of equal length. `design.table.Table` is the implementation."""

    def __len__(self) -> int:
        """The number of rows."""

    def __contains__(self, name: str) -> bool:
        """Whether there is a column of this name."""

    def __getitem__(self, name: str) -> pd.Series:
        """The values of a column."""

    def labels(self, name: str) -> pd.Series:
        """The same, with any numbers that floating point would round kept exact."""

    def require(self, name: str) -> int:
        """The position of a column. Raises a DataError if there is no such column."""

    def explain_absence(self, name: str) -> str:
        """A message which says that there is no such column, and gives the likely cause."""


def dotted_name(node: ast.AST) -> str | None:
    """The name that a node spells, such as "np.log", or None if it is not a name."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        if owner:
            return f"{owner}.{node.attr}"
    return None


def bound_names(tree: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.arg):
            names.add(node.arg)
    return names


def capture_names(
    tree: ast.expr, columns: set[str], table: ColumnSource, scope: Mapping[str, object]
) -> dict[str, object]:
    """The caller's objects that an expression uses. Values are copied, so that later changes do not reach the fit."""
    nodes = list(ast.walk(tree))
    prefixes = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    local_names = columns | bound_names(tree)
    captured = {}
    for node in nodes:
        name = dotted_name(node)
        if not name or node in prefixes or name.split(".")[0] in local_names:
            continue
        is_called = node in called
        if _means_our_built_in(name, is_called, scope):
            continue
        try:
            value = _look_up(name, is_called, scope)
        except AttributeError:
            if is_called:
                raise unknown_function(name) from None
            raise DataError(table.explain_absence(name)) from None
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (len(table),):
            raise DataError(
                f"The formula uses {name}, which has a value for each row but is not a column of the data, "
                "so it would not follow the rows that are dropped or predicted. Add it as a column."
            )
        captured[name] = value if _is_code(value) else copy.deepcopy(value)
    return captured


def _is_code(value: object) -> bool:
    return callable(value) or inspect.ismodule(value)


def _means_our_built_in(name: str, is_called: bool, scope: Mapping[str, object]) -> bool:
    """As in R, the caller's function can replace a built-in function, and the caller's value a built-in value."""
    if name not in BUILT_IN:
        return False
    if name not in scope or (is_called and name in RESERVED):
        return True
    theirs = scope[name]
    if not is_called:
        return _is_code(theirs)
    library = str(getattr(theirs, "__module__", None)).partition(".")[0]
    return not callable(theirs) or isinstance(theirs, np.ufunc) or library in _EQUIVALENT_LIBRARIES


def _look_up(name: str, is_called: bool, scope: Mapping[str, object]) -> object:
    """The object that a dotted name refers to. Raises AttributeError if there is none."""
    if name in scope:  # A fit that is being updated passes on what it captured, under whole dotted names.
        return scope[name]
    first, *attributes = name.split(".")
    if first in scope:
        value = scope[first]
    elif first == "np":
        value = np
    elif is_called or first in _BUILT_IN_TYPES:
        value = getattr(builtins, first)
    else:
        raise AttributeError(first)
    for attribute in attributes:
        value = getattr(value, attribute)
    return value

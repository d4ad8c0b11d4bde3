"""The formula and the options, set against the columns of a frame. This is what is known before rows are encoded."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from ..families import Family
from ..formula.dates import DayOrder, orders_that_fit
from ..formula.expressions import Expression
from ..formula.parser import DOT, Node, parse_formula
from ..formula.size import MAX_COLUMNS, count_columns
from ..formula.terms import INTERCEPT, Term, VariableKey, expand
from .columns import ColumnType
from .diagnosis.text import check_identifier
from .encoder import require_room
from .table import Table, UserData
from .values import tally
from .variables import Variable

# Once interactions add this many columns, counting the levels of factors is quicker than listing the terms.
MANY_INTERACTIONS = 1000


class DesignOptions(NamedTuple):
    family: Family
    # Those of weights, freq_weights, offset, cluster, strata and folds that were given, as a column or row by row.
    per_row: dict[str, UserData]
    drop_missing: bool
    memory: float  # This is the limit, in bytes.
    rates: bool | None = None  # Whether the weights are trials or exposures. If None, the rows at hand decide.
    impute: bool = False  # Whether a row is kept although a predictor is missing in it.
    splits: UserData = None  # This is folds=, if it is a splitter or a list of training and test positions.

    def reserved(self, table: Table) -> set[str]:
        """The columns that serve as weights, offset, cluster, strata or folds, and so are not predictors in "y ~ ."."""
        names = [_column_meant(value, table) for value in self.per_row.values()]
        return {name for name in names if name is not None}

    def absorbs_constant(self, intercept: bool) -> bool:
        """Whether the columns may be centred. Cox's model has no intercept, but its baseline absorbs any constant."""
        return intercept or not self.family.has_intercept


def _column_meant(value: object, table: Table) -> str | None:
    """The column that an option stands for, either by naming it or by being that column."""
    if isinstance(value, str):
        table.require(value)
        return value
    if not isinstance(value, pd.Series) or str(value.name) not in table:
        return None
    name = str(value.name)
    column = table.frame.iloc[:, table.position[name]]
    is_same = column.equals(value) or (value.index.is_unique and column.equals(value.reindex(column.index)))
    return name if is_same else None


@dataclass(frozen=True, kw_only=True)
class Plan:
    formula: str | None = None  # This and the response are None for fit_xy, whose response is given separately.
    response: Expression | None = None
    terms: list[Term]  # These exclude the intercept and the offsets.
    offsets: list[Expression]
    intercept: bool
    from_dot: set[str]  # The columns that only the "." brought in, which the user may not have meant as predictors.
    not_numbers: set[str]  # The columns of the frame whose dtype is not numeric.
    strata: tuple[Expression, ...] = ()  # The calls to strata(), which are terms only as parts of interactions.
    dates: dict[str, ColumnType] = field(default_factory=dict)  # The columns whose order of day and month is known.

    @classmethod
    def of_formula(
        cls, formula: str, table: Table, scope: Mapping[str, object], settings: DesignOptions, rows: int
    ) -> "Plan":
        """A design of this many `rows` must fit in memory."""
        reserved = settings.reserved(table)
        left_side, right_side = parse_formula(formula)
        expressions: dict[str, Expression] = {}
        response_key = _variable_of(left_side, table, scope, expressions)
        response = _as_expression(response_key)
        leaves = [leaf for leaf in right_side.leaves() if leaf.is_variable]
        variables = {leaf: _variable_of(leaf, table, scope, expressions) for leaf in leaves}
        offsets = [expression for expression in expressions.values() if expression.function == "offset"]

        dot = []
        if DOT in right_side.leaves():
            taken = reserved.union(response.columns)
            for offset in offsets:
                taken.update(offset.columns)
            for expression in expressions.values():
                if expression.function == "strata":
                    taken.update(expression.bare_arguments)
            dot = [name for name in table.names if name not in taken]
        _check_size(right_side, variables, dot, table, rows, settings.memory)

        terms = expand(right_side, variables, dot)
        intercept = terms[:1] == [INTERCEPT]
        if intercept:
            terms = terms[1:]
        if offsets:
            terms, offsets = _separate_offsets(terms, offsets)
        strata: tuple[Expression, ...] = ()
        if any(expression.function == "strata" for expression in expressions.values()):
            terms, strata = _separate_strata(terms)
        if (response_key,) in terms:
            raise DataError(f"The response {response.label!r} is also among the predictors. Leave it out.")
        named = {key for key in variables.values() if isinstance(key, str)}
        return cls(
            formula=formula,
            response=response,
            terms=terms,
            offsets=offsets,
            intercept=intercept,
            from_dot=set(dot) - named,
            not_numbers=table.not_numbers,
            strata=strata,
        )

    @property
    def unnamed(self) -> list[str]:
        """The columns that the dot brought in, if pandas or polars found no header for them."""
        return sorted(name for name in self.from_dot if name.startswith("Unnamed: ") or not name)

    def without_empty(self, empty: Collection[str]) -> "Plan":
        """Leave out those `unnamed` columns that hold nothing, and warn of the others."""
        if others := [name for name in self.unnamed if name not in empty]:
            warn(
                f"The predictors include {listing(others)}, which pandas names a column without a header, "
                "usually a saved index. Use read_csv(..., index_col=0), or drop it.",
                DataWarning,
            )
        if not empty:
            return self
        warn(
            f"The predictors leave out {listing(empty)}, which has no header and no values. "
            "A separator at the end of each line of a file gives such a column.",
            DataWarning,
        )
        return replace(self, terms=[term for term in self.terms if set(term).isdisjoint(empty)])

    @cached_property
    def computed(self) -> dict[VariableKey, Expression]:
        """Every variable of the terms, except for the numeric columns that enter the design only as they are."""
        interacting = {key for term in self.terms if len(term) > 1 for key in term}
        not_plain = interacting | self.not_numbers
        keys = (key for term in self.terms for key in term)
        return {key: _as_expression(key) for key in keys if not isinstance(key, str) or key in not_plain}

    @cached_property
    def plain(self) -> list[str]:
        """The columns that are not `computed`."""
        computed = self.computed
        return [str(term[0]) for term in self.terms if term[0] not in computed]

    @cached_property
    def predictors(self) -> list[str]:
        """Every column that a term reads."""
        in_expressions = [name for expression in self.computed.values() for name in expression.columns]
        return list(dict.fromkeys(self.plain + in_expressions))

    @property
    def expressions(self) -> list[Expression]:
        return [*self.computed.values(), *self.offsets, *self.strata, *filter(None, [self.response])]

    def day_orders(self, table: Table) -> dict[str, set[DayOrder]]:
        """For each column that may be dates with the year last, the orders of day and month that fit all of it."""
        measured = {name for expression in self.expressions for name in expression.measured_columns}
        likely = [name for name in measured & self.not_numbers if orders_that_fit(table.example(name))]
        return {name: orders_that_fit(table[name]) for name in likely}

    def with_dates(self, day_orders: Mapping[str, set[DayOrder]]) -> "Plan":
        """Read a column of text such as 13/01/2020 as dates, if just one order fits it."""
        settled = {name: min(orders) for name, orders in day_orders.items() if len(orders) == 1}
        return replace(self, dates={name: ColumnType("text", day_order=order) for name, order in settled.items()})

    def column_types(self, table: Table) -> dict[str, ColumnType]:
        """The types that new rows must be brought to."""
        types = {}
        for expression in self.expressions:
            for name in expression.columns:
                found = ColumnType.of(table.example(name))
                if found and not (found.kind == "category" and expression.is_column):  # Its levels say all.
                    types[name] = found
        return types | self.dates

    def table(self, frame: pd.DataFrame) -> Table:
        """Rows of the training data."""
        return Table(frame).typed(self.dates)

    def check_identifiers(self, variables: Mapping[VariableKey, Variable], rows: int) -> None:
        """Object to a factor that the dot brought in, if it has a level for nearly every row."""
        for key, variable in variables.items():
            if variable.levels and isinstance(key, str) and key in self.from_dot:
                check_identifier(key, len(variable.levels), rows)


def _variable_of(leaf: Node, table: Table, scope: Mapping[str, object], seen: dict[str, Expression]) -> VariableKey:
    """The variable that a leaf names. `seen` collects expressions by their code, so that a repeat is one variable."""
    if leaf.kind == "name":
        table.require(leaf.text)
        return leaf.text
    expression = Expression.read(leaf.text, table, scope)
    if not expression.columns:
        raise DataError(f"{expression.label} uses no column of the data. Add its values as a column.")
    if expression.is_column:
        return expression.columns[0]
    return seen.setdefault(expression.code, expression)


def _as_expression(key: VariableKey) -> Expression:
    return Expression.column(key) if isinstance(key, str) else key


def _separate_offsets(terms: list[Term], offsets: list[Expression]) -> tuple[list[Term], list[Expression]]:
    """The terms that are not offsets, and the offsets that the formula has not removed with a minus sign."""
    for term in terms:
        if len(term) > 1 and any(key in offsets for key in term):
            raise DataError("An offset cannot be part of an interaction. Add it on its own: + offset(...).")
    remaining = [offset for offset in offsets if (offset,) in terms]
    predictors = [term for term in terms if term[0] not in remaining]
    return predictors, remaining


def _separate_strata(terms: list[Term]) -> tuple[list[Term], tuple[Expression, ...]]:
    """The terms that are not made of strata alone, and the calls to strata(). As in R, x:strata(g) stratifies too."""
    keys = dict.fromkeys(key for term in terms for key in term)
    strata = tuple(key for key in keys if isinstance(key, Expression) and key.function == "strata")
    return [term for term in terms if not set(term).issubset(strata)], strata


def _check_size(
    right_side: Node, variables: Mapping[Node, VariableKey], dot: list[str], table: Table, rows: int, memory: float
) -> None:
    """Refuse a huge design before its terms are listed, or a basis is computed. The encoder makes the exact count."""
    keys_of_leaf: dict[Node, Sequence[VariableKey]] = {leaf: [key] for leaf, key in variables.items()}
    keys_of_leaf[DOT] = dot

    def count(width: Callable[[VariableKey], int]) -> int:
        widths = {leaf: {key: width(key) for key in keys} for leaf, keys in keys_of_leaf.items()}
        return count_columns(right_side, widths)

    entries = count(lambda key: 1 if isinstance(key, str) else key.width)  # A factor has one value in each row.
    columns = entries
    main_effects = len(variables) + len(dot)
    if main_effects + MANY_INTERACTIONS < entries <= MAX_COLUMNS:
        columns = count(lambda key: _columns(key, table))
    require_room(rows, columns, entries, memory)


def _columns(key: VariableKey, table: Table) -> int:
    """How many columns a variable has in the design, where a factor has one fewer than its levels."""
    if isinstance(key, str):
        name = key
        if name not in table.not_numbers or table[name].dtype.kind != "O":
            return 1
    elif key.function == "strata":
        return 1  # By itself it has no columns, however many its levels.
    elif key.declares_factor:
        name = key.columns[0]
    else:
        return key.width
    levels, _ = tally(name, table[name])
    return max(len(levels) - 1, 1)

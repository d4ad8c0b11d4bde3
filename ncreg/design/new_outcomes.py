"""Read the response and the weights of new rows, in the way that those of the training rows were read."""

from collections.abc import Callable

import numpy as np

from ..compiled import Array
from ..errors import DataError, listing, show
from ..families import Family
from ..families.response import Outcome
from .layout import Layout
from .plan import DesignOptions
from .response import SeparateResponse, formula_response
from .rows import RowData, read_row_data, usable_rows
from .table import Table, UserData, aligned
from .variables import require_rowwise


def new_row_data(
    layout: Layout, family: Family, table: Table, y: UserData, given: dict[str, UserData], by_label: bool
) -> RowData:
    """The rows that have a response and some weight. `given` holds the user's weights and freq_weights, or None."""
    gaps, read = _response(layout, family, table, y, by_label)
    per_row = {}
    for name, fitted in (("weights", layout.weighting.weights), ("freq_weights", layout.weighting.freq_weights)):
        values = _weights(name, given[name], fitted, table)
        if values is not None:
            per_row[name] = aligned(name, values, table.index, by_label)
    rates = layout.weighting.rates
    if rates and "weights" not in per_row:
        raise DataError(f"The fit's weights were the {family.weight_unit} of each row, so score needs weights= too.")
    settings = DesignOptions(family, per_row, drop_missing=True, memory=np.inf, rates=rates)
    rows = usable_rows(gaps, {}, per_row, table.index, settings)
    row_data = read_row_data(lambda keep: _coded_as_fitted(read(keep), layout), rows, settings)
    if rates and len(row_data.y) and not family.made_whole(row_data.outcome.values, rows.values_of("weights", 1)):
        raise DataError(f"In the new rows, {layout.response!r} times its {family.weight_unit} is not a whole number.")
    return row_data


def _response(
    layout: Layout, family: Family, table: Table, y: UserData, by_label: bool
) -> tuple[dict[str, Array], Callable[[Array], Outcome]]:
    """Where the response is missing, and a function that reads it in the rows that a mask marks."""
    if y is None and layout.formula is None:
        names = [layout.response] if layout.response in table else layout.response.split(", ")
        _require_response(layout, names, table)
        y = table.frame.iloc[:, [table.position[name] for name in names]]
    if y is not None:
        separate = SeparateResponse(y, table.index, by_label, family)
        return separate.gaps(), separate.outcome
    if layout.left_side is None:
        raise DataError(
            f"This fit was loaded without the code that computes {layout.response}. Pass its values: score(new, y)."
        )
    require_rowwise(layout.left_side)
    expression = layout.left_side.expression
    _require_response(layout, expression.columns, table)
    return table.gaps(expression.columns), lambda keep: formula_response(expression, table.only(keep))


def _require_response(layout: Layout, columns: list[str], table: Table) -> None:
    absent = [name for name in columns if name not in table]
    if absent:
        raise DataError(
            f"score needs the response {layout.response}, but the new rows have no column {listing(absent)}. "
            "Add it, or pass its values: score(new, y)."
        )


def _weights(name: str, given: UserData, fitted: str | None, table: Table) -> UserData:
    """The values that the user gave, or else the column that the fit used. Its bare values were for other rows."""
    if given is None and fitted not in (None, "given"):
        if fitted not in table:
            raise DataError(
                f"The fit took {name} from the column {fitted!r}, which the new rows lack. "
                f"Add it, or give {name}=1 to count each row once."
            )
        given = fitted
    if isinstance(given, str):
        return table[given].to_numpy()
    return np.full(len(table), given) if isinstance(given, int | float) else given


def _in_fitted_order(outcome: Outcome, names: list[str]) -> Outcome:
    """Several responses are matched by name if they have any of the fit's names, and otherwise by position."""
    by_name = not set(names).isdisjoint(outcome.columns)
    if outcome.values.shape[1] != len(names) or (by_name and set(names) != set(outcome.columns)):
        raise DataError(f"The response of the new rows must have the {len(names)} columns {listing(names)}.")
    order = [outcome.columns.index(name) for name in names] if by_name else slice(None)
    return outcome._replace(values=outcome.values[:, order], columns=tuple(names))


def _coded_as_fitted(outcome: Outcome, layout: Layout) -> Outcome:
    """New rows may hold only one class or one status, so its meaning must come from the training rows."""
    if outcome.values.ndim > 1 and layout.shape.slope_labels:
        return _in_fitted_order(outcome, [str(label) for label in layout.shape.slope_labels])
    if outcome.values.ndim > 1:
        return outcome._replace(levels=tuple(layout.statuses))
    if not layout.classes:
        return outcome
    if outcome.form == "labels":
        found, places = list(outcome.levels), outcome.values
    else:
        distinct, places = np.unique(outcome.values, return_inverse=True)
        found = distinct.tolist()
    for label in found:
        if label not in layout.classes:
            raise DataError(
                f"In the new rows, {outcome.name!r} holds {show(label)}, but its classes are {listing(layout.classes)}."
            )
    codes = np.array([layout.classes.index(label) for label in found])[places]
    return Outcome(outcome.name, codes, "labels", tuple(layout.classes))

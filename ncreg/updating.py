"""Make a fit's call again, with changes: `update()`."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .compiled import Array
from .data.sample import Sample
from .design.build import Design
from .design.layout import Layout
from .design.table import UserData, as_frame
from .errors import DataError, DataWarning, collected_warnings, listing, warn
from .fitting import Scope, fit_call, read_design
from .formula.updating import outside_the_dot, sides, updated
from .options import Options, refuse_unknown_options
from .results.path_set import DATA_ARGUMENTS, ROW_ARGUMENTS, Call
from .results.selection import Selection
from .selection.training_data import InMemoryData

# A change in any of these changes the design. Other changes need only the rows that the fit holds.
DESIGN_ARGUMENTS = {"formula", "intercept", "family", "missing", *DATA_ARGUMENTS, *ROW_ARGUMENTS}
ROUNDING = 1e-13  # Sums of the same numbers can differ by this share, when threads add them in another order.
COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3  # From then on, a user's edits never reach a shallow copy.


def update(selection: Selection, formula: str | None, changes: Mapping[str, UserData], scope: Scope) -> Selection:
    call = selection.path_set.call
    if call is None:
        raise DataError("update needs the options of the fit, which ncreg 0.1 did not save. Call fit again.")
    refuse_unknown_options("update", changes, list(call.arguments))
    changes = Call.of(changes).arguments
    layout = selection.layout
    released = _released_columns(call, changes)
    if layout.formula is not None and released:  # A column of weights must not turn into a predictor.
        layout = replace(layout, formula=outside_the_dot(layout.formula, released))
        changes["formula"] = layout.formula
    if formula is not None:
        changes["formula"] = _formula(layout, formula)
    lost = [name for name in call.lost if name not in changes]
    inherited = call.arguments | _as_selected(selection, call, changes) | _giving_way(selection, changes)
    new_call = Call(inherited | changes, lost)

    design = _reusable_design(selection, changes)
    needed = [name for name in lost if design is None or name not in DESIGN_ARGUMENTS]
    if needed:
        example = ", ".join(f"{name}=..." for name in needed)
        raise DataError(
            f"This fit was loaded from a file, which does not hold {listing(needed)}. Use update({example})."
        )
    captured = _captured_names(selection.layout)
    if design is None and not {"data", "X"} & changes.keys():
        _require_unchanged_data(selection, call, ChainMap(captured, dict(scope)))
    # A name keeps the value that it was fitted with, unless the new formula spells it out again.
    spelt_again = set(re.findall(r"[\w.]+", formula or ""))
    kept = {name: value for name, value in captured.items() if name not in spelt_again}
    new_selection = fit_call(new_call, ChainMap(kept, dict(scope), captured), design)
    _warn_of_old_values(call, changes)
    return new_selection


def repeatable(selection: Selection, purpose: str) -> tuple[Call, Scope, Design]:
    """The call that makes this very fit, the names that its formula needs, and the design that it reads."""
    call = selection.path_set.call
    if call is None or call.lost:
        raise DataError(
            f"{purpose} makes the whole call again from the data as it was given, which a saved file does not hold. "
            "Give new rows, or fit the model again with update(data=...)."
        )
    sample = selection.path_set.rows(purpose).sample
    scope = _captured_names(selection.layout)
    return Call(call.arguments | _as_selected(selection, call, {})), scope, _read_again(sample, call, scope)


def _warn_of_old_values(call: Call, changes: Mapping[str, UserData]) -> None:
    """An array that the old call gave for each row is laid on new data by position, and a Series by its index."""
    name = "data" if "data" in call.arguments else "X"
    if name not in changes:
        return
    inherited = {key: call.arguments.get(key) for key in ("y", *ROW_ARGUMENTS) if key not in changes}
    by_row = {key: values for key, values in inherited.items() if _has_rows(values)}
    misplaced = [key for key, values in by_row.items() if _rows_differ(call.arguments[name], changes[name], values)]
    if misplaced:
        example = ", ".join(f"{key}=..." for key in [name, *misplaced])
        warn(
            f"The new {name} seems to hold other rows, or the same in another order, but the values of "
            f"{listing(misplaced)} are those given for the old rows. Give them again, as in update({example}).",
            DataWarning,
        )


def _has_rows(values: UserData) -> bool:
    """Whether an argument holds values or positions of rows, and not names of columns, a count or a splitter."""
    if isinstance(values, Mapping):
        return any(map(_has_rows, values.values()))
    return bool(pd.api.types.is_list_like(values))


def _rows_differ(old: UserData, new: UserData, values: UserData) -> bool:
    """Whether most of the columns that two data sets share have changed, once rows are matched as `values` is."""
    has_names = hasattr(old, "columns") and (hasattr(new, "columns") or isinstance(new, Mapping))
    if not has_names:
        return _is_reordered(old, new)
    old = as_frame(old)
    new = as_frame(new)
    if isinstance(values, pd.Series) and old.index.is_unique and not new.index.equals(old.index):
        if not new.index.isin(old.index).all():
            return False  # The Series has labels that the old data lacked, so it was made for more rows.
        old = old.loc[new.index]
    shared = old.columns.intersection(new.columns)
    if shared.empty:
        return not new.index.equals(old.index)
    is_kept = [np.array_equal(_hashes(old[name]), _hashes(new[name])) for name in shared]
    return bool(np.mean(is_kept) < 0.5)


def _hashes(rows: pd.Series | pd.DataFrame) -> Array:
    return np.asarray(pd.util.hash_pandas_object(rows, index=False))


def _is_reordered(old: UserData, new: UserData) -> bool:
    """A bare matrix has no names by which to find its old columns, so only a new order of its rows can be seen."""
    if np.shape(old) != np.shape(new) or np.ndim(old) != 2:
        return False
    before, after = (_hashes(pd.DataFrame(X.sum(axis=1) if sparse.issparse(X) else X)) for X in (old, new))
    return not np.array_equal(before, after) and np.array_equal(np.sort(before), np.sort(after))


def _released_columns(call: Call, changes: Mapping[str, UserData]) -> list[str]:
    """The columns that an argument such as weights= named, and that none names any longer."""

    def named_by(arguments: Mapping[str, UserData]) -> set[str]:
        return {arguments[name] for name in ROW_ARGUMENTS if isinstance(arguments.get(name), str)}

    released = named_by(call.arguments) - named_by({**call.arguments, **changes})
    if "data" in changes:
        released &= set(getattr(changes["data"], "columns", released))
    return sorted(released)


def _formula(layout: Layout, change: object) -> str:
    if not isinstance(change, str):
        raise TypeError(f"formula must be text such as '. ~ . + x', not {type(change).__name__}.")
    if layout.formula is None:
        raise ValueError("This fit came from fit_xy, so it has no formula to update. Give X= for other columns.")
    left, _ = sides(change)
    former = layout.left_side.expression.columns if layout.left_side else []
    still_used = re.search(r"(?<!\w)\.(?!\w)", left)
    return updated(layout.formula, change, [] if still_used else former)


def _as_selected(selection: Selection, call: Call, changes: Mapping[str, UserData]) -> dict[str, UserData]:
    """The arguments that stand for a later `select` or `at`, so that the update is of this fit and not its parent."""
    if selection.rule is not None:
        return {} if "lam" in changes else {"select": selection.rule, "lam": None}
    is_as_called = selection.path_set.target is not None and selection.stage == len(selection.path.stages) - 1
    if is_as_called or changes.keys() & {"lam", "lambdas", "select"}:
        return {}
    gamma = selection.model.gamma if len(selection.path_set.paths) > 1 else call.arguments["gamma"]
    return {"lam": selection.lam, "select": "cv", "lambdas": None, "gamma": gamma}


def _giving_way(selection: Selection, changes: Mapping[str, UserData]) -> dict[str, UserData]:
    """Values for the old arguments that could not go with the changes, as a γ cannot go with the lasso."""
    replacements: dict[str, UserData] = {}
    if changes.get("lam") is not None:
        replacements.update(select="cv", lambdas=None)
        if len(selection.path_set.paths) > 1:
            replacements["gamma"] = selection.model.gamma
    elif "select" in changes or changes.get("lambdas") is not None:
        replacements["lam"] = None
    penalty = changes.get("penalty", "mcp")
    if not isinstance(penalty, str) or penalty.lower() == "lasso":
        replacements["gamma"] = None
    if "groups" in changes and changes["groups"] is None:
        replacements["group_norm"] = 2
    return replacements


def _reusable_design(selection: Selection, changes: Mapping[str, UserData]) -> Design | None:
    path_set = selection.path_set
    folds = path_set.folds
    changed = DESIGN_ARGUMENTS.intersection(changes)
    if folds.are_random and isinstance(changes.get("folds"), int):
        changed.remove("folds")
    if changed or not isinstance(path_set.source, InMemoryData):
        return None
    assert path_set.index is not None
    return Design(path_set.layout, path_set.source.sample, path_set.index, folds.labels, folds.splits, path_set.kept)


def _captured_names(layout: Layout) -> dict[str, object]:
    """The user's own functions and constants, as they were when the formula was fitted."""
    variables = [*filter(None, [layout.left_side]), *layout.encoder.variables, *layout.offsets.variables]
    if layout.strata:
        variables.append(layout.strata.variable)
    return {name: value for variable in variables for name, value in variable.expression.names.items()}


def _require_unchanged_data(selection: Selection, call: Call, scope: Scope) -> None:
    is_safe = COPY_ON_WRITE and isinstance(call.data, pd.DataFrame)
    if not (is_safe or call.lost) and isinstance(selection.path_set.source, InMemoryData):
        _read_again(selection.path_set.source.sample, call, scope)


def _read_again(sample: Sample, call: Call, scope: Scope) -> Design:
    """The fit refers to the user's predictors and has no copy of them, so it checks that they still give its design."""
    options = Options.checked(call.arguments)
    with collected_warnings():  # The fit has given these once.
        design = read_design(call, options, scope)
    if options.finds_shapes:  # Their columns come last, and follow from the others.
        sample = sample.on_columns(np.arange(min(design.sample.X.p, sample.X.p)))
    if not _same_rows(design.sample, sample):
        name = "data" if "data" in call.arguments else "X"
        raise DataError(f"{name} has been changed since the fit. To fit it as it is now, use update({name}=...).")
    return design


def _same_rows(first: Sample, second: Sample) -> bool:
    if (first.X.n, first.X.p) != (second.X.n, second.X.p):
        return False
    # A change in any entry changes a random combination of the columns, which takes far less memory than they do.
    everything = np.arange(first.X.p)
    mix = np.random.default_rng(0).uniform(1, 2, (1, first.X.p))
    pairs = [
        (first.X.combine(everything, mix), second.X.combine(everything, mix)),
        (first.X.shift, second.X.shift),
        (first.y, second.y),
        (first.weights, second.weights),
        (first.offset, second.offset),
    ]
    return all(np.allclose(one, other, rtol=0, atol=ROUNDING * np.abs(other).max(initial=0)) for one, other in pairs)

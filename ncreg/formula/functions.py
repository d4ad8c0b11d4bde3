"""What a formula may call without help from its caller. A loaded fit may call nothing else."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import DataError, DataWarning, flag, listing, show, warn
from . import intervals, natural_spline
from .dates import as_days, as_times, zone_of

# A formula can call the user's own functions, so the value of an expression can have any type at all.
Value: TypeAlias = Any
# What a stateful function has learned from the training rows, such as their mean or the knots of a spline.
State = dict[str, Value]

# These limits are far above any sensible model. They stop a slip of the keyboard from exhausting memory.
MAX_DEGREE = 50
MAX_DF = 2000

FACTOR_FUNCTIONS = ("C", "factor", "strata")
# These functions and methods ask where values are missing, so imputation must not fill the gaps before them.
GAP_FUNCTIONS = ("isnan", "isfinite", "isna", "isnull", "notna", "notnull", "fillna")


class Factor(NamedTuple):
    """Values that the user has declared to be levels."""

    values: Value
    contrasts: Value = None
    # What is wrong, if some values are outside the declared levels. In new rows they count as unseen levels.
    complaint: str | None = None


class Columns(NamedTuple):
    """A response of several columns, such as Surv(time, status). `form` says how they were put together."""

    form: str
    parts: tuple[Value, ...]  # In a survival response, any start comes after the stop and the status.


def as_float(value: Value) -> Value:
    """Convert numbers to floats, keeping a Series a Series. Dates and durations become days."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        days = as_days(value if isinstance(value, pd.Series) else pd.Series(array.ravel()))
        if days:
            return days.values if isinstance(value, pd.Series) else days.values.to_numpy().reshape(array.shape)[()]
        if not all(isinstance(item, int | float) for item in array.flat):
            raise TypeError(f"it needs numbers, not values such as {show(str(next(array.flat)))}")
    elif isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise TypeError("it needs numbers, not categories")
    if isinstance(value, pd.Series):
        return value.astype(float)
    return array.astype(float)[()]  # The empty index makes a single number a scalar again.


def _on_scale_of(column: Value, constants: Value) -> Value:
    """Constants as numbers, to set against a column's own: in its time zone, or rounded to its precision."""
    dtype = getattr(column, "dtype", np.dtype(float))
    if dtype.kind == "M":
        constants = as_times(pd.Series(constants), "date", zone_of(column))
    numbers = np.ravel(as_float(constants))
    return numbers.astype(dtype).astype(float) if dtype == np.float32 else numbers


def is_in(values: Value, among: Value) -> pd.Series:
    among = list(among) if pd.api.types.is_list_like(among) else [among]
    values = pd.Series(values)
    if values.dtype.kind in "mM" or values.dtype == np.float32:  # pandas would not match a date with its own text.
        return as_float(values).isin(_on_scale_of(values, among))
    return values.isin(among)


def _elementwise(function: np.ufunc) -> Callable[..., Value]:
    """Check the number of arguments, because NumPy would overwrite an extra one with its result."""
    expected = "one argument" if function.nin == 1 else "two arguments"

    def checked(*values: Value) -> Value:
        if len(values) != function.nin:
            raise TypeError(f"{function.__name__} takes {expected}")
        return function(*map(as_float, values))

    return checked


def _log(x: Value, base: Value = None) -> Value:
    natural = np.log(as_float(x))
    return natural if base is None else natural / np.log(as_float(base))


def _clip(x: Value, low: Value, high: Value) -> Value:
    x = as_float(x)
    if low is not None:
        x = np.maximum(x, as_float(low))
    if high is not None:
        x = np.minimum(x, as_float(high))
    return x


def _factor(values: Value, contrasts: Value = None, levels: Value = None) -> Factor:
    if isinstance(values, Factor):  # As in C(cut(x, 3), contr.sum).
        return _factor(values.values, contrasts, levels)._replace(complaint=values.complaint)
    if levels is None:
        return Factor(values, contrasts)
    values = pd.Series(values).astype(object)
    extra = list(values[~values.isin(list(levels))].unique())
    complaint = f"it has values that are not among the given levels: {listing(extra)}" if extra else None
    return Factor(values.astype(pd.CategoricalDtype([*levels, *extra])), contrasts, complaint)


def _cut(
    x: Value, breaks: Value, labels: Value = None, include_lowest: bool = False, right: bool = True, *, _state: State
) -> Factor:
    times = as_days(x) if isinstance(x, pd.Series) else None
    column = x
    x = np.asarray(as_float(column))
    right = flag("right", right)
    closed_ends = flag("include.lowest", include_lowest)
    if not np.isfinite(x).all():
        raise ValueError(f"it needs finite values, not {show(x[~np.isfinite(x)][0])}")
    if not _state:
        _state["breaks"] = _breaks(x, _on_scale_of(column, breaks) if np.ndim(breaks) else breaks)
    ends = _state["breaks"]
    are_dates = np.ndim(breaks) == 1 and all(isinstance(end, str) for end in breaks)
    if are_dates:
        texts = sorted(breaks, key=as_float)
    else:
        texts = intervals.spelt_as_dates(ends) if times and times.kind == "date" else intervals.spelt(ends)
    names = intervals.interval_labels(texts, right, closed_ends)
    outside = f"outside {names[0][0]}{texts[0]},{texts[-1]}{names[-1][-1]}"
    if labels is not None:
        if np.ndim(labels) != 1 or len(set(labels)) != len(names) or len(labels) != len(names):
            raise ValueError(f"labels must hold a different name for each of the {len(names)} intervals")
        names = [str(label) for label in labels]

    position = intervals.interval_of(x, ends, right, closed_ends)
    complaint = None
    if (position < 0).any():
        complaint = (
            f"the value {x[position.argmin()]:g} is {outside}. "
            "Widen the breaks, for example to -Inf and Inf, or give include.lowest=TRUE"
        )
    codes = np.where(position < 0, len(names), position)
    return Factor(pd.Series(pd.Categorical.from_codes(codes, pd.Index([*names, outside]))), None, complaint)


def _breaks(x: np.ndarray, breaks: Value) -> list[float]:
    """`breaks` is the number of intervals, or their ends."""
    if np.ndim(breaks) == 0:
        count = _bounded("breaks", breaks, MAX_DF)
        if count < 2:
            raise ValueError("breaks must be a number of intervals, at least 2, or a list of their ends")
        return intervals.equal_breaks(x, count)
    ends = np.sort(np.ravel(as_float(breaks)))
    if len(ends) < 2 or not (ends[:-1] < ends[1:]).all():
        raise ValueError(f"breaks must hold two or more different numbers, not {listing(ends)}")
    return list(ends.tolist())


def _surv(time: Value, time2: Value = None, event: Value = None) -> Columns:
    """As in R, the second of two arguments is the status, and the second of three is the end of an interval."""
    if time2 is not None and event is not None:
        return Columns("Surv", (time2, event, time))
    status = time2 if event is None else event
    return Columns("Surv", (time, np.ones(len(time)) if status is None else status))


def _strata(*variables: Value) -> Factor:
    """A level for each combination of the values that occurs."""
    factors = [_factor(variable) for variable in variables]
    if len(factors) == 1:
        return factors[0]
    labels = [pd.Series(factor.values).astype(object).map(_stratum_label).to_numpy(object) for factor in factors]
    joined = functools.reduce(lambda left, right: left + ", " + right, labels)
    return Factor(pd.Series(joined, dtype=object), None, next(filter(None, (f.complaint for f in factors)), None))


def _stratum_label(value: Value) -> str:
    """Equal numbers get one label whatever their type, and text with a comma cannot pass for two values."""
    if pd.isna(value):
        raise ValueError("one of its values is missing")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value)
    return repr(text) if "," in text else text


def _bounded(name: str, value: Value, most: int) -> int:
    if np.ndim(value) or value != int(value) or not 0 <= value <= most:
        raise ValueError(f"{name} must be a whole number, at most {most}")
    return int(value)


def _poly(x: Value, degree: int = 1, raw: bool = False, *, _state: State) -> Value:
    degree = _bounded("degree", degree, MAX_DEGREE)
    x = np.asarray(as_float(x))
    if not raw and not _state and degree >= len(np.unique(x)):
        raise ValueError(f"the degree must be less than the {len(np.unique(x))} distinct values")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _spline(name: str) -> Callable[..., Value]:
    def spline(x: Value, df: int | None = None, *, _state: State, **options: Value) -> Value:
        if df is not None:
            df = _bounded("df", df, MAX_DF)
        if "degree" in options:
            options["degree"] = _bounded("degree", options["degree"], MAX_DEGREE)
        x = np.asarray(as_float(x))
        if "knots" in options:
            options["knots"] = sorted(np.ravel(options["knots"]).tolist())
        if name == "bs" and "extrapolation" not in options:
            options["extrapolation"] = "extend"  # R also extrapolates, with a warning.
            if _state:
                _warn_if_outside(x, _state["lower_bound"], _state["upper_bound"])
        return TRANSFORMS[name](x, df, _state=_state, **options)

    return spline


def _ns(
    x: Value,
    df: int | None = None,
    knots: Value = None,
    intercept: bool = False,
    Boundary_knots: Value = None,
    *,
    _state: State,
) -> dict[int, np.ndarray]:
    x = np.asarray(as_float(x))
    intercept = flag("intercept", intercept)
    if not np.isfinite(x).all():
        raise ValueError(f"it needs finite values, not {show(x[~np.isfinite(x)][0])}")
    if not _state:
        boundary = [x.min(), x.max()] if Boundary_knots is None else np.sort(np.ravel(as_float(Boundary_knots)))
        if len(boundary) != 2 or not -np.inf < boundary[0] < boundary[1] < np.inf:
            raise ValueError(f"it needs two different boundary knots, but they are {listing(boundary)}")
        boundary = [float(end) for end in boundary]
        _state.update(knots=_interior_knots(x, df, knots, intercept, boundary), boundary=boundary)
    columns = natural_spline.basis(x, _state["knots"], _state["boundary"], intercept).T
    return dict(enumerate(columns, 1))


def _interior_knots(x: np.ndarray, df: int | None, knots: Value, intercept: bool, boundary: list[float]) -> list[float]:
    without_knots = 1 + intercept  # This many columns make a straight line.
    if knots is None:
        count = 0 if df is None else _bounded("df", df, MAX_DF) - without_knots
        if count < 0:
            raise ValueError(f"df must be at least {without_knots}")
        return natural_spline.quantile_knots(x, count, boundary)
    given = np.sort(np.ravel(as_float(knots)))
    if df is not None and df != len(given) + without_knots:
        raise ValueError(f"these knots give {len(given) + without_knots} columns, and not df={df}. Give one of them")
    if not ((given > boundary[0]) & (given < boundary[1])).all():
        raise ValueError(f"the knots must lie between {boundary[0]:g} and {boundary[1]:g}, but are {listing(given)}")
    return list(given.tolist())


def _warn_if_outside(x: np.ndarray, low: float, high: float) -> None:
    if x.min() < low or x.max() > high:
        warn(f"Some values lie outside {low:g} to {high:g}, where bs() was fitted, so it is extrapolated.", DataWarning)


def _scale(x: Value, center: Value = True, scale: Value = True, ddof: int = 1, *, _state: State) -> Value:
    x = np.asarray(as_float(x))
    if not _state and scale is True and np.ptp(x) == 0:
        scale = False  # A constant column would otherwise become 0 / 0.
    return TRANSFORMS["scale"](x, center, scale, ddof, _state=_state)


# These learn from the training rows, and keep what they learn in `_state`.
STATEFUL: dict[str, Callable[..., Value]] = {
    "poly": _poly,
    "scale": _scale,
    "center": lambda x, *, _state: _scale(x, scale=False, _state=_state),
    "standardize": lambda x, *, _state: _scale(x, ddof=0, _state=_state),
    "bs": _spline("bs"),
    "ns": _ns,
    "cut": _cut,
    "cr": _spline("cr"),
    "cs": _spline("cs"),
    "cc": _spline("cc"),
}
_UFUNCS = (
    "log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs absolute sign floor ceil sin cos tan arcsin "
    "arccos arctan sinh cosh tanh arcsinh isnan minimum maximum power logical_and logical_or logical_not"
).split()
_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(getattr(np, name)) for name in _UFUNCS},
    "log": _log,
    "round": lambda x, decimals=0: np.round(as_float(x), decimals),
    "clip": _clip,
    "where": lambda test, yes, no: np.where(as_float(test), yes, no),
    "isin": is_in,
}
# These are part of the formula language, so the caller's functions never replace them.
RESERVED: dict[str, Value] = {
    "I": lambda x: x,
    "offset": lambda x: x,
    "C": _factor,
    "factor": lambda values, levels=None: _factor(values, levels=levels),
    "cbind": lambda yes, no, *more: Columns("cbind", (yes, no, *more)),
    "Surv": _surv,
    "strata": _strata,
}
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_R_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
BUILT_IN: dict[str, Value] = {
    **RESERVED,
    **STATEFUL,
    **_ELEMENTWISE,
    **{f"np.{name}": function for name, function in _ELEMENTWISE.items()},
    **{name: TRANSFORMS[name] for name in _CONTRASTS},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _R_CONTRASTS},
    "c": lambda *values: list(values),
    "pmin": lambda *values: functools.reduce(np.minimum, map(as_float, values)),
    "pmax": lambda *values: functools.reduce(np.maximum, map(as_float, values)),
    "pd.isna": pd.isna,
    "ifelse": _ELEMENTWISE["where"],
    "T": True,
    "F": False,
    "Inf": np.inf,
    "pi": np.pi,
    "np.pi": np.pi,
    "np.e": np.e,
    "np.inf": np.inf,
}


_ADVICE_FOR_R_FUNCTIONS = {
    "s": " For a spline, use ns(x, df=4).",
    "as.factor": " Use factor().",
    "as.numeric": " Convert the column first, with pd.to_numeric.",
    "is.na": " Use pd.isna(x) with missing='impute', or make the indicator a column first.",
    "relevel": " To choose the reference level, write C(g, Treatment('level')).",
    "mean": " To centre a column, use center().",
    "sd": " To standardise a column, use scale().",
    "cluster": " Name the column with the option cluster=.",
    "tt": " For a covariate that changes over time, give each period a row, with Surv(start, stop, status).",
}


def unknown_function(name: str) -> DataError:
    advice = _ADVICE_FOR_R_FUNCTIONS.get(name, "")
    return DataError(f"The formula calls {name}(), which is neither built in nor defined where fit was called.{advice}")

"""Folds that are given as a scikit-learn splitter, or as pairs of training and test positions."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.division import Split
from ..errors import DataError, show
from ..families import Family
from .rows import RowData
from .table import UserData


def is_splitter(folds: object) -> bool:
    return not isinstance(folds, str | bytes) and callable(getattr(folds, "split", None))


def are_pairs(folds: object) -> bool:
    """Whether this is a list of splits, and not a label for each row. A label is never made of lists."""
    if not isinstance(folds, list | tuple) or not folds or not pd.api.types.is_list_like(folds[0]):
        return False
    return isinstance(folds[0], list | np.ndarray) or any(map(pd.api.types.is_list_like, folds[0]))


def checked_pairs(pairs: Sequence[UserData]) -> list[Split]:
    """Copies of the user's splits, checked as far as they can be without the data."""
    splits = []
    for number, pair in enumerate(pairs, 1):
        if not pd.api.types.is_list_like(pair) or len(pair) != 2 or any(np.ndim(part) != 1 for part in pair):
            raise ValueError(
                f"Each split in folds must be a pair (train, test) of lists of positions, but split {number} is "
                f"{show(pair)}."
            )
        split = Split(*map(np.array, pair))
        for role, positions in zip(("training", "test"), split, strict=True):
            if len(positions) and positions.dtype.kind not in "biu":
                raise ValueError(
                    f"The {role} rows of split {number} in folds must be whole-number positions, counted from 0, "
                    f"not values such as {show(positions[0])}."
                )
        splits.append(split)
    return splits


def splits_of_used_rows(folds: UserData, data: UserData, row_data: RowData, family: Family) -> list[Split]:
    """`folds` refers to the rows of `data` as it was given. The result refers to those that are fitted."""
    given = checked_pairs(_split(folds, data, row_data, family)) if is_splitter(folds) else folds
    keep = row_data.keep
    place_among_used = np.cumsum(keep) - 1
    splits = []
    for number, split in enumerate(given, 1):
        train = _positions(split.train, len(keep), f"training rows of split {number}")
        test = _positions(split.test, len(keep), f"test rows of split {number}")
        shared = np.intersect1d(train, test, assume_unique=True)
        if len(shared):
            raise DataError(f"Split {number} in folds both trains and tests on the row at position {shared[0]}.")
        if not len(test):
            raise DataError(f"Split {number} in folds has no test rows.")
        used = Split(place_among_used[train[keep[train]]], place_among_used[test[keep[test]]])
        if not len(used.test):
            continue  # All its rows were dropped, and a fold label would vanish with them too.
        if row_data.frequency[used.train].sum() < 2:
            raise DataError(f"Split {number} in folds has fewer than two training rows that can be used.")
        _require_whole_clusters(number, used, row_data.labels_of("cluster"))
        splits.append(used)
    if not splits:
        raise DataError("No split in folds has a test row that can be used.")
    return splits


def _split(splitter: UserData, data: UserData, row_data: RowData, family: Family) -> list[UserData]:
    groups = row_data.per_row.get("cluster")
    if groups is not None and groups.hasnans:
        groups = pd.Series(pd.factorize(groups, sort=True)[0])
    try:
        with warnings.catch_warnings():
            # A splitter that ignores the clusters is refused later, if it does divide one.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            labels = None if groups is None else groups.to_numpy()
            return list(splitter.split(data, _target(row_data, family), labels))
    except ValueError as error:
        advice = " Name the groups with cluster=." if groups is None and "groups" in str(error) else ""
        reason = str(error).rstrip(".")
        raise DataError(f"folds={type(splitter).__name__}(...) cannot split the rows: {reason}.{advice}") from error


def _target(row_data: RowData, family: Family) -> Array:
    """What a stratified splitter balances. A row that is dropped gets the commonest value, and so disturbs least."""
    strata = family.fold_strata(row_data.y)
    values = strata if strata.any() else row_data.y
    distinct, counts = np.unique(values, return_counts=True)
    target = np.full(len(row_data.keep), distinct[counts.argmax()])
    target[row_data.keep] = values
    return target


def _positions(given: Array, rows: int, what: str) -> Array:
    """Sorted positions, from positions or from a mask."""
    if given.dtype.kind == "b":
        if len(given) != rows:
            raise DataError(f"The {what} in folds are a mask of length {len(given):,}, but the data has {rows:,} rows.")
        return np.flatnonzero(given)
    positions = np.sort(given.astype(np.int64))
    outside = positions[(positions < 0) | (positions >= rows)]
    if len(outside):
        raise DataError(
            f"The {what} in folds are out of range: they include position {outside[-1]}, "
            f"and the data's run from 0 to {rows - 1}."
        )
    repeated = positions[1:][np.diff(positions) == 0]
    if len(repeated):
        raise DataError(f"The {what} in folds list position {repeated[0]} more than once.")
    return positions


def _require_whole_clusters(number: int, split: Split, cluster: pd.Series | None) -> None:
    if cluster is None:
        return
    tested = cluster.iloc[split.test]
    divided = tested[tested.isin(cluster.iloc[split.train])]
    if len(divided):
        raise DataError(
            f"Split {number} in folds both trains and tests on rows of cluster {show(divided.iloc[0])}. "
            "Use a splitter that keeps groups whole, such as GroupKFold, or give folds as a number."
        )

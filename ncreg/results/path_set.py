"""One call to `fit`: its arguments, and its paths with the data that they came from."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..design.layout import Layout
from ..design.splits import are_pairs
from ..design.table import UserData, as_frame
from ..errors import DataError, listing
from ..parallel import running
from ..selection.folds import Folds
from ..selection.training_data import InMemoryData, TrainingData
from ..selection.tuning import FittedPath, cross_validate
from ..solvers.stages import Stages

DATA_ARGUMENTS = ("data", "X", "y")
# These may hold a value for each row.
ROW_ARGUMENTS = ("weights", "freq_weights", "offset", "cluster", "strata", "folds")


@dataclass(frozen=True)
class Call:
    """The arguments that a fit was made with, which `update` starts from."""

    arguments: dict[str, UserData]  # All those of `fit` or of `fit_xy`, by name.
    lost: list[str] = field(default_factory=list)  # Those that a saved file did not hold.

    @classmethod
    def of(cls, arguments: Mapping[str, UserData]) -> "Call":
        return cls({name: _kept(name, value) for name, value in arguments.items()})

    @property
    def data(self) -> UserData:
        """The frame or the matrix."""
        return self.arguments.get("data", self.arguments.get("X"))

    def on_rows(self, rows: Array) -> "Call":
        """The same call on the rows of its data at these positions, so that it learns nothing from the others."""
        if self.lost:
            raise DataError(f"This fit was loaded from a file, which does not hold {listing(self.lost)}.")
        if are_pairs(self.arguments["folds"]):
            raise DataError("A list of splits refers to all the rows. Give folds as a number, labels or a splitter.")
        # A matrix has no index, so its rows take that of y if there is one.
        labelled = [part for part in (self.data, self.arguments.get("y")) if isinstance(part, pd.Series | pd.DataFrame)]
        index = labelled[0].index if labelled else None
        names = self.arguments.keys() & {*DATA_ARGUMENTS, *ROW_ARGUMENTS}
        return Call(self.arguments | {name: _taken(self.arguments[name], rows, index) for name in names})


def _taken(value: UserData, rows: Array, index: pd.Index | None) -> UserData:
    """An argument on some rows. A name, a count or a splitter serves for any."""
    if isinstance(value, Mapping):
        return {key: _taken(part, rows, index) for key, part in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        is_matched_by_label = index is not None and not value.index.equals(index)
        return (value.loc[index] if is_matched_by_label else value).iloc[rows]
    if sparse.issparse(value):
        return sparse.csr_array(value)[rows]
    if isinstance(value, list | tuple | range):
        return [value[row] for row in rows]
    return value[rows] if pd.api.types.is_list_like(value) else value


def _kept(name: str, value: UserData) -> UserData:
    """A value that the user's later edits do not reach. The predictors are too large to copy, and are checked later."""
    if name in ("data", "X"):
        if isinstance(value, Mapping):
            return as_frame(value, name)
        return value.copy(deep=False) if isinstance(value, pd.DataFrame) else value
    if isinstance(value, Iterator):  # It can be read only once.
        return list(value)
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list):
        return value.copy()
    return copy.deepcopy(value) if isinstance(value, dict) else value


@dataclass(frozen=True)
class PathSet:
    """One path for each γ. The fits that `Fit.select` and `Fit.at` return share it with the original."""

    layout: Layout
    paths: list[FittedPath]  # Each gains its cross-validation when that is first needed.
    source: TrainingData | None  # None if the fit was saved without its rows
    index: pd.Index | None  # the labels of the training rows
    folds: Folds
    target: float | None  # the user's lam=, if one was given
    explicit: bool  # whether the user gave the grid of λ
    n_jobs: int | None = None
    progress: bool | None = None
    measure: str = "deviance"  # what cross-validation scores
    auto: bool = False  # whether the paths are those of gamma="auto", which has its own rule for choosing among them
    call: Call | None = None  # None if the fit was saved by ncreg 0.1
    kept: Array | None = None  # marks the rows of the call's data that were used, since their labels may repeat

    def running(self) -> AbstractContextManager[None]:
        """Compute with the threads and the progress bar that the user asked for."""
        return running(self.n_jobs, self.progress)

    def needs_source(self, purpose: str) -> TrainingData:
        """The training data, wherever it is. If there is none, the error names `purpose`."""
        if self.source is None:
            raise DataError(
                f"{purpose} needs the training rows, and this fit was saved without them. Use save(path, data=True)."
            )
        return self.source

    def rows(self, purpose: str) -> InMemoryData:
        """The training data, for a `purpose` that needs it all in memory."""
        source = self.needs_source(purpose)
        if not isinstance(source, InMemoryData):
            raise DataError(
                f"{purpose} needs all training rows in memory, and this fit's are in a Dask frame. "
                "Use predict() on the frame, or fit a sample of it."
            )
        return source

    def validate(self) -> None:
        """Cross-validate the paths in place, unless that has been done."""
        if self.paths[0].cv is None:
            with self.running():
                self.paths[:] = cross_validate(self.needs_source("Cross-validation"), self.paths)

    def with_path(self, which: int, path: FittedPath) -> "PathSet":
        """A copy in which one path is replaced, so that other fits do not see the change."""
        paths = self.paths.copy()
        paths[which] = path
        return replace(self, paths=paths)

    def solve(self, path: FittedPath, lam: float, start: int | None) -> Stages:
        """Solve at λ, going on from the stage `start`, or from the null model if that is None."""
        source = self.needs_source(f"Solving at lam={lam:.4g}")
        with self.running():
            if start is None:
                return source.solve_at(path.model, lam, None, None)
            return source.solve_at(path.model, lam, path.stages.lam[start], path.stages.dense("theta", start))

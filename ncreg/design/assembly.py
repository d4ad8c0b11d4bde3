"""The last step for a frame and a matrix alike, which joins the predictors to the response and the weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.division import Split
from ..data.matrix import Matrix, rounded_constants
from ..data.sample import Sample
from ..errors import DataError, show
from ..families import Family
from .counts import check_table_counts
from .layout import Average, Layout, Recipe
from .row_data import RowData
from .rows import after_dropping
from .settings import DesignOptions
from .splits import splits_of_used_rows
from .strata import Strata, stratified
from .table import UserData

# Within these limits, sums of squares of the response are in no danger of underflow or overflow.
MIN_RESPONSE_SIZE = 1e-100
MAX_RESPONSE_SIZE = 1e100


class Design(NamedTuple):
    layout: Layout
    sample: Sample
    index: pd.Index  # type: ignore[assignment]
    fold_labels: Array | None  # The user's own folds, numbered from zero.
    splits: Sequence[Split] | None  # The user's own splits, as positions among the rows that are used.


def assemble(
    recipe: Recipe, X: Matrix, row_data: RowData, data: UserData, index: pd.Index, settings: DesignOptions
) -> Design:
    """`X` has only the rows that are used, whereas the user's `data` and its `index` have them all."""
    family = settings.family
    encoder = recipe.encoder
    total = len(index)
    used = len(row_data.y)
    if row_data.strata is not None:
        strata, codes = Strata.of_option(settings.per_row["strata"], row_data.strata)
        row_data.y = stratified(row_data.y, codes)
        recipe = recipe._replace(strata=strata)
    _check_response(row_data, family, total)
    if encoder.is_sparse:
        family.require("a sparse design")

    layout = Layout.of(recipe, X.shift, row_data.outcome, settings, total=total, used=used, reasons=row_data.reasons)
    sample = Sample(
        X=X,
        y=row_data.y,
        weights=_normalised_weights(row_data),
        trials=row_data.trials,
        offset=row_data.offset,
        intercept=layout.intercept,
        frequency=row_data.frequency,
        exposure=row_data.exposure,
        cluster=_cluster_codes(row_data),
        shape=layout.shape,
        mean_weight=float(np.average(row_data.weights, weights=row_data.trials * row_data.frequency)),
    )
    average = Average.of(sample) if family.has_baseline else None
    layout = replace(
        layout, nobs=sample.nobs, clusters=sample.cluster_count, average=average, recoverable=row_data.recoverable
    )

    if "freq_weights" not in settings.per_row and sample.is_weighted and np.ptp(row_data.trials) == 0:
        weights = settings.per_row["weights"]
        name = weights if isinstance(weights, str) else getattr(weights, "name", None)
        check_table_counts(name, row_data.weights, sample, encoder.terms)
    family.caution(sample, [*encoder.names, row_data.outcome.name])

    fold_labels = None
    if row_data.folds is not None:
        fold_labels, _ = pd.factorize(row_data.folds, sort=True)
    splits = None
    if settings.splits is not None:
        splits = splits_of_used_rows(settings.splits, data, row_data, family)
    used_index = index.copy() if used == total else index[row_data.keep]
    return Design(layout, sample, used_index, fold_labels, splits)


def _cluster_codes(row_data: RowData) -> Array | None:
    """The clusters, numbered from zero. The user's own folds must keep each of them whole."""
    if row_data.cluster is None:
        return None
    codes, labels = pd.factorize(row_data.cluster, sort=True)
    if len(labels) < 2:
        raise DataError(f"cluster is {show(labels[0])} in every row, but there must be at least two clusters.")
    if row_data.folds is not None:
        is_divided = row_data.folds.groupby(codes).nunique().to_numpy() > 1
        if is_divided.any():
            raise DataError(
                f"folds puts the rows of cluster {show(labels[is_divided.argmax()])} in different folds. "
                "Give each cluster one fold, or give folds as a number."
            )
    return np.asarray(codes)


def _check_response(row_data: RowData, family: Family, total_rows: int) -> None:
    name = row_data.outcome.name
    fault = family.fault(row_data.y)
    if fault:
        dropped = after_dropping(total_rows, len(row_data.y), row_data.reasons)
        raise DataError(f"The response {name!r} {fault}{dropped}.")
    size = np.abs(row_data.y).max()
    if not MIN_RESPONSE_SIZE < size < MAX_RESPONSE_SIZE:
        raise DataError(f"The response {name!r} reaches {size:g}. Change its units.")


def _normalised_weights(row_data: RowData) -> Array:
    """Each row's relative weight times the observations that it stands for, scaled to add up to their number."""
    observations = row_data.trials * row_data.frequency
    relative = row_data.weights / row_data.weights.max()
    scale = observations.sum() / (relative @ observations)
    return relative * (observations * scale)


def clear_rounded_constants(X: Matrix, single_precision: Array) -> None:
    """Make a column exactly constant if it varies only by the rounding of single precision."""
    if single_precision.any():
        mean_squares = X.moments(np.full(X.n, 1 / X.n))[1]
        is_constant = single_precision & rounded_constants(mean_squares, X.shift)
        X.clear(np.flatnonzero(is_constant))

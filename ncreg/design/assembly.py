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
from .diagnosis.numeric import check_rounded_labels, check_table_counts
from .layout import Average, Layout
from .plan import DesignOptions
from .rows import RowCounts, RowData, after_dropping
from .splits import splits_of_used_rows
from .strata import Strata, stratified
from .table import UserData, kept_labels

# Within these limits, sums of squares of the response are in no danger of underflow or overflow.
MIN_RESPONSE_SIZE = 1e-100
MAX_RESPONSE_SIZE = 1e100


class Design(NamedTuple):
    layout: Layout
    sample: Sample
    index: pd.Index  # type: ignore[assignment]
    fold_labels: Array | None  # The user's own folds, numbered from zero.
    splits: Sequence[Split] | None  # The user's own splits, as positions among the rows that are used.


def assemble(layout: Layout, X: Matrix, row_data: RowData, data: UserData, settings: DesignOptions) -> Design:
    """`X` has only the rows that are used, whereas the user's `data` has them all."""
    family = settings.family
    encoder = layout.encoder
    labels = row_data.labels_of("strata")
    if labels is not None:
        strata, codes = Strata.of_option(settings.per_row["strata"], labels)
        row_data.y = stratified(row_data.y, codes)
        layout = replace(layout, strata=strata)
    check_response(layout.response, row_data.y, family, layout.counts)
    if encoder.is_sparse:
        family.require("a sparse design")

    folds = row_data.labels_of("folds")
    sample = Sample(
        X=X,
        y=row_data.y,
        weights=_normalised_weights(row_data),
        trials=row_data.trials,
        offset=row_data.offset,
        intercept=layout.intercept,
        frequency=row_data.frequency,
        exposure=row_data.exposure,
        cluster=_cluster_codes(row_data.labels_of("cluster"), folds),
        shape=layout.shape,
        mean_weight=float(np.average(row_data.weights, weights=row_data.trials * row_data.frequency)),
    )
    if family.has_baseline:
        layout = replace(layout, average=Average.of(sample))

    if "freq_weights" not in settings.per_row and sample.is_weighted and np.ptp(row_data.trials) == 0:
        weights = settings.per_row["weights"]
        name = weights if isinstance(weights, str) else getattr(weights, "name", None)
        check_table_counts(name, row_data.weights, sample, encoder.terms)
    family.caution(sample, [*encoder.names, row_data.outcome.name])

    fold_labels = None if folds is None else pd.factorize(folds, sort=True)[0]
    splits = None
    if settings.splits is not None:
        splits = splits_of_used_rows(settings.splits, data, row_data, family)
    used_index = kept_labels(row_data.index, row_data.keep).copy()
    return Design(layout, sample, used_index, fold_labels, splits)


def _cluster_codes(cluster: pd.Series | None, folds: pd.Series | None) -> Array | None:
    """The clusters, numbered from zero. The user's own folds must keep each of them whole."""
    if cluster is None:
        return None
    check_rounded_labels("cluster", cluster)
    # The numbers decide the folds, so they must not follow the order of a category, which only sets its reference.
    codes, labels = pd.factorize(cluster.to_numpy(), sort=True)
    if len(labels) < 2:
        raise DataError(f"cluster is {show(labels[0])} in every row, but there must be at least two clusters.")
    if folds is not None:
        is_divided = folds.groupby(codes).nunique().to_numpy() > 1
        if is_divided.any():
            raise DataError(
                f"folds puts the rows of cluster {show(labels[is_divided.argmax()])} in different folds. "
                "Give each cluster one fold, or give folds as a number."
            )
    return np.asarray(codes)


def check_response(name: str, y: Array, family: Family, counts: RowCounts) -> None:
    fault = family.fault(y)
    if fault:
        dropped = after_dropping(counts.rows + counts.dropped, counts.rows, counts.reasons)
        raise DataError(f"The response {name!r} {fault}{dropped}.")
    size = np.abs(y).max()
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

"""The unpenalised fit on some columns, with every check of whether it exists."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import coordinates
from ..errors import ConvergenceWarning, DataError, DataWarning, counted, listing, warn
from ..inference.covariance import Estimates, class_covariance
from ..inference.nuisance import estimate_on
from ..inference.oracle import Oracle, aliased, redundant_bases, separating, unpenalised
from ..inference.vector_model import working_model
from ..losses.base import Loss
from ..results.cautions import separation_message
from ..results.selection import Selection
from ..solvers.problem import Diverged
from .columns import Columns, NewRows
from .result import Refit

CONDITIONAL = (
    "Standard errors and p-values are conditional on the selection: they treat the\n"
    "columns as fixed in advance, and so overstate the evidence. infer() does not."
)
INDEPENDENT_INTERVALS = (
    "Standard errors treat the start-stop rows as independent. If a subject can have several events, "
    "name the subjects with cluster=."
)
THETA = "Theta is estimated at {:.4g} on these columns, and the standard errors take it as known."
CLUSTERED = (
    "Standard errors are a jackknife over the {clusters:,} clusters, and tests use t on {df:,} degrees of freedom."
)


def refit(selection: Selection, index: Array, selected: bool) -> Any:
    """`selected` says whether the data chose these columns, which the summary then points out."""
    path_set = selection.path_set
    layout = path_set.layout
    family = selection.model.family
    sample = path_set.rows("A refit").sample
    with path_set.running():
        loss = family.loss(sample)
        index, notes = _estimable(selection, sample, loss, index)
        if family.nuisance:
            selection = _with_own_estimates(selection, sample, index)
            family = selection.model.family
            loss = family.loss(sample)
            notes += [THETA.format(family.estimates["theta"])] if "theta" in family.estimates else []
        solution = _solve(selection, sample, loss, index)
        notes += _beyond_bounds(selection, index, solution.beta)
        if selected:
            notes.append(CONDITIONAL)
        center = layout.shift[index] + sample.X.moments(sample.weights / sample.weights.sum())[0][index]
        columns = Columns(layout, index, center * layout.intercept, np.sqrt(loss.variance[index]))
        X = pd.DataFrame(columns.with_intercept(sample.X.original(index)), path_set.index, columns.labels)
        clustered = sample.cluster is not None and "infer()" not in family.refuses
        df = layout.clusters - 1 if clustered else np.inf
        if clustered:
            notes.insert(0, CLUSTERED.format(clusters=layout.clusters, df=df))
        elif layout.intervals:
            notes.insert(0, INDEPENDENT_INTERVALS)
        if sample.shape.labels:
            return _refit_classes(sample, loss, columns, solution, X, notes)
        y = pd.Series(sample.y, path_set.index, name=layout.response) if sample.y.ndim == 1 else None
        intercept = solution.intercept - solution.beta @ layout.shift[index]
        params = pd.Series(np.append([intercept] * layout.intercept, solution.beta), columns.labels)
        model = family.statsmodels(sample, y, X) if len(params) else None
        if model is not None and y is not None and family.models_variance:
            from .adapters import Clustered, regression

            robust = (
                Clustered(_scaled_covariance(selection, sample, loss, columns, solution), df) if clustered else None
            )
            return regression(
                model,
                family.statsmodels(sample, y, _scaled(columns, X)),
                columns,
                params,
                sample.offset,
                notes,
                family.estimates_dispersion,
                robust,
            )
        scaled = _scaled_covariance(selection, sample, loss, columns, solution)
        spread = columns.unscaling @ scaled @ columns.unscaling.T
        if sample.is_weighted and len(index) and not clustered:
            notes.insert(0, "Standard errors are robust to the weights.")
        training = NewRows(X.to_numpy(), sample.offset, X.index)
        own = Refit(params, layout.nobs, spread, family, columns, training, notes, df)
        if model is None:
            return own
        if not family.models_variance:
            from .robust import robust_regression

            scaled_model = family.statsmodels(sample, y, _scaled(columns, X))
            assert scaled_model is not None
            return robust_regression(model, scaled_model, own)
        from .adapters import proportional_hazards

        result = proportional_hazards(model, own)
        if layout.strata or layout.intervals:
            from .stratified import mend

            mend(result, family, sample, columns)
        return result


def _refit_classes(
    sample: Sample, loss: Loss, columns: Columns, solution: Oracle, X: pd.DataFrame, notes: list[str]
) -> Any:
    """The coefficients of each class less those of the first, which is how statsmodels has them."""
    from .classes import multinomial

    if not columns.labels:
        raise DataError("There is nothing to refit: the model has no intercept, and no column is selected.")
    index = columns.index
    beta = sample.shape.coefficients(solution.beta)
    params = np.vstack([solution.intercept - columns.layout.shift[index] @ beta, beta])[-len(columns.labels) :]
    model = working_model(sample, loss, index, solution.beta)
    scaled = class_covariance(model, columns.scaled(X.to_numpy()).T[int(sample.intercept) :])
    basis = sample.shape.basis
    differences = basis[:, 1:] - basis[:, :1]
    to_params = np.einsum("ck,ij->kijc", differences, columns.unscaling).reshape(scaled.shape)
    null_loglike = -loss.evaluate(index[:0], np.zeros(0)).value * sample.count
    return multinomial(
        sample,
        X,
        columns,
        params[:, 1:] - params[:, :1],
        to_params @ scaled @ to_params.T,
        null_loglike=null_loglike,
        converged=solution.converged,
        notes=notes,
    )


def _scaled(columns: Columns, X: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(columns.scaled(X.to_numpy()), X.index, X.columns)


def _with_own_estimates(selection: Selection, sample: Sample, index: Array) -> Selection:
    """A refit estimates θ or the scale again, from its own columns, as R's glm.nb and rlm would."""
    try:
        family = estimate_on(sample, selection.model, index, selection.beta[index]).family
    except Diverged:
        return selection  # Solving will say why.
    path = replace(selection.path, model=replace(selection.model, family=family))
    return replace(selection, path_set=selection.path_set.with_path(selection.which, path))


def _estimable(selection: Selection, sample: Sample, loss: Loss, index: Array) -> tuple[Array, list[str]]:
    """The columns that do not repeat earlier ones, and a note that names the others."""
    layout = selection.path_set.layout
    too_many = DataError(
        f"A refit needs more rows than columns, but there are {layout.nobs:,} rows and "
        f"{len(index) + layout.intercept:,} columns. Use oracle(terms) with fewer of them."
    )
    if len(index) > 2 * sample.X.n + 100:  # spares a huge matrix
        raise too_many
    lost = index[aliased(loss, index)]
    kept = np.setdiff1d(index, lost)
    if len(kept) + layout.intercept >= sample.count:
        raise too_many
    if not len(lost):
        return kept, []
    names = [layout.encoder.names[j] for j in lost]
    note = f"Left out as constant, or collinear with earlier columns: {listing(names, 12)}."
    # A basis that repeats the intercept by its nature gives the user nothing to mend.
    bases = redundant_bases(loss, layout.encoder.compound_terms())
    if not all(any(j in basis.redundant for basis in bases) for j in lost):
        warn(f"The refit cannot estimate {counted(len(lost), 'column')}. {note}", DataWarning)
    return kept, [note]


def _beyond_bounds(selection: Selection, index: Array, beta: Array) -> list[str]:
    """A refit has no bounds, since the usual standard errors do not hold at one. Say so where that matters."""
    bounds = selection.model.bounds
    if bounds is None:
        return []
    low, high = bounds[index].T
    names = [selection.names[j] for j in index[(beta < low) | (beta > high)]]
    if not names:
        return []
    note = f"The refit is not held to the fit's bounds, and goes beyond them for {listing(names)}."
    warn(note, DataWarning)
    return [note]


def _solve(selection: Selection, sample: Sample, loss: Loss, index: Array) -> Oracle:
    start = selection.fit.dense("beta")[coordinates(index, selection.model.width)]
    try:
        solution = unpenalised(loss, selection.model, index, start)
    except Diverged:
        raise DataError(f"There is no unpenalised fit on these columns: {selection.model.family.divergence}.") from None
    infinite = separating(sample, loss, index, solution.beta, np.ones(len(index), bool))
    if len(infinite):
        warn(separation_message([selection.path_set.layout.encoder.names[j] for j in infinite]), ConvergenceWarning)
    elif not solution.converged:
        warn("The refit did not converge, so its estimates and standard errors may be wrong.", ConvergenceWarning)
    return solution


def _scaled_covariance(selection: Selection, sample: Sample, loss: Loss, columns: Columns, solution: Oracle) -> Array:
    """The covariance of the coefficients of the scaled columns. It is NaN for a family without standard errors."""
    family = selection.model.family
    index = columns.index
    size = len(index) + sample.intercept
    if "infer()" in family.refuses or not size:
        return np.full((size, size), np.nan)
    estimates = Estimates(sample, family, loss, index, solution.beta)
    to_scaled = np.diag(np.append([1.0] * sample.intercept, columns.scale))
    if sample.intercept:
        to_scaled[0, 1:] = (columns.center - sample.X.shift[index]) - estimates.means
    return np.asarray(to_scaled @ estimates.covariance() @ to_scaled.T)

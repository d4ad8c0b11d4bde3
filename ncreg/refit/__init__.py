"""The unpenalised fit on some columns, with every check of whether it exists.

ncreg computes its numbers, by one route for every family. `result.py` holds them, and the other files show them as
statsmodels' results. A family that has no such view gets a `Refit`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..compiled import Array
from ..control import FLOAT_BYTES, require_memory
from ..data.sample import Sample
from ..data.shape import coordinates
from ..errors import ConvergenceWarning, DataError, DataWarning, counted, flag, listing, warn
from ..inference.covariance import Estimates, estimates
from ..inference.firth import bias_reduced, require_firth
from ..inference.nuisance import estimate_on
from ..inference.oracle import Oracle, aliased, redundant_bases, separating, unpenalised
from ..losses.base import Loss
from ..results.cautions import separation_message
from ..results.selection import Selection
from ..solvers.problem import Diverged, Model
from .columns import Columns
from .result import Refit, Unpenalised

__all__ = ["refit"]

CONDITIONAL = (
    "Standard errors and p-values are conditional on the selection: they treat the\n"
    "columns as fixed in advance, and so overstate the evidence. infer() does not."
)
INDEPENDENT_INTERVALS = (
    "Standard errors treat the start-stop rows as independent. If a subject can have several events, "
    "name the subjects with cluster=."
)
THETA = "Theta is estimated at {:.4g} on these columns, and the standard errors take it as known."
CLUSTERED = "Standard errors are a jackknife over the {:,} clusters, and tests use t on {:,} degrees of freedom."
FIRTH = "The estimates are Firth's, with reduced bias. The likelihood and the deviance leave out his penalty."
DENSE_COPIES = 4  # of the columns, which a refit holds at once


def refit(selection: Selection, index: Array, selected: bool, firth: bool) -> Any:
    """`selected` says whether the data chose these columns, which the summary then points out."""
    path_set = selection.path_set
    sample = path_set.rows("A refit").sample
    if flag("firth", firth):
        require_firth(sample, selection.model.family)
    with path_set.running():
        index, notes = _estimable(selection, sample, index)
        model = _with_own_estimates(selection, sample, index)
        family = model.family
        loss = family.loss(sample)
        solution = _solve(selection, model, sample, loss, index, firth)
        found = estimates(sample, family, loss, index, solution)

        notes = _how_errors_are_made(selection, sample, found) + notes
        if firth:
            notes.append(FIRTH)
        if "theta" in family.estimates:
            notes.append(THETA.format(family.estimates["theta"]))
        notes += _beyond_bounds(selection, index, solution.beta)
        if selected:
            notes.append(CONDITIONAL)
        rows = replace(sample, X=sample.X.take(np.arange(sample.X.n), index))
        columns = Columns(path_set.layout, index)
        return _shown(Unpenalised(family, rows, path_set.index, columns, found, solution.converged, firth, notes))


def _shown(fit: Unpenalised) -> Any:
    """As a result of statsmodels, if that has the model. It is imported only here, since that is slow."""
    from .classes import multinomial
    from .cox import proportional_hazards
    from .regression import generalised, huber, least_squares, quantile

    views = {
        "gaussian": least_squares,
        "huber": huber,
        "quantile": quantile,
        "cox": proportional_hazards,
        "multinomial": multinomial,
    }
    view = views.get(fit.family.name, generalised)(fit) if len(fit.params) else None
    return Refit(fit) if view is None else view


def _estimable(selection: Selection, sample: Sample, index: Array) -> tuple[Array, list[str]]:
    """The columns that do not repeat earlier ones, and a note that names the others."""
    layout = selection.path_set.layout
    too_many = DataError(
        f"A refit needs more rows than columns, but there are {layout.nobs:,} rows and "
        f"{len(index) + layout.intercept:,} columns. Use oracle(terms) with fewer of them."
    )
    if len(index) > 2 * sample.X.n + 100:  # spares a huge matrix
        raise too_many
    size = DENSE_COPIES * FLOAT_BYTES * len(index) * sample.shape.width * sample.X.n * (len(sample.shape.labels) or 1)
    what = f"A refit of {counted(len(index), 'column')} on {sample.X.n:,} rows"
    require_memory(size, selection.model.control.max_memory, what)

    loss = selection.model.family.loss(sample)
    lost = index[aliased(loss, index)]
    kept = np.setdiff1d(index, lost)
    if len(kept) + layout.intercept >= sample.count:
        raise too_many
    if not len(lost):
        return kept, []
    names = [selection.names[j] for j in lost]
    note = f"Left out as constant, or collinear with earlier columns: {listing(names, 12)}."
    # A basis that repeats the intercept by its nature gives the user nothing to mend.
    bases = redundant_bases(loss, layout.encoder.compound_terms())
    if not all(any(j in basis.redundant for basis in bases) for j in lost):
        warn(f"The refit cannot estimate {counted(len(lost), 'column')}. {note}", DataWarning)
    return kept, [note]


def _with_own_estimates(selection: Selection, sample: Sample, index: Array) -> Model:
    """A refit estimates θ or the scale again, from its own columns, as R's glm.nb and rlm would."""
    model = selection.model
    if not model.family.nuisance:
        return model
    try:
        return replace(model, family=estimate_on(sample, model, index, selection.beta[index]).family)
    except Diverged:
        return model  # Solving will say why.


def _solve(selection: Selection, model: Model, sample: Sample, loss: Loss, index: Array, firth: bool) -> Oracle:
    family = model.family
    start = selection.fit.dense("beta")[coordinates(index, sample.shape.width)]
    try:
        solution = bias_reduced(sample, family, index) if firth else unpenalised(loss, model, index, start)
    except Diverged:
        message = f"There is no unpenalised fit on these columns: {family.divergence}.{family.firth_advice}"
        raise DataError(message) from None
    infinite = separating(sample, loss, index, solution.beta, free=np.full(len(index), not firth))
    if len(infinite):
        warn(separation_message(selection, infinite), ConvergenceWarning)
    elif not solution.converged:
        warn("The refit did not converge, so its estimates and standard errors may be wrong.", ConvergenceWarning)
    return solution


def _how_errors_are_made(selection: Selection, sample: Sample, found: Estimates) -> list[str]:
    if found.kind == "cluster":
        return [CLUSTERED.format(sample.cluster_count, found.df)]
    notes = ["Standard errors are robust to the weights."] if found.kind == "HC1" and sample.is_weighted else []
    return [*notes, INDEPENDENT_INTERVALS] if selection.path_set.layout.intervals else notes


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

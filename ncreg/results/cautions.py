"""The warnings about a selection. Each check returns its message, or None if all is well."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..design.curves import as_written
from ..errors import ConvergenceWarning, DataWarning, counted, listing, warn
from ..families.base import Pilot
from ..families.glm import GLM
from ..inference.nuisance import clear_overdispersion
from ..losses.survival import Survival
from ..selection.criteria import PRICES, size_cap
from ..selection.training_data import InMemoryData
from ..solvers.stages import Ending
from .selection import Selection

NEAR_CAP = 0.9  # Columns can enter several at a time, so a model of this share of the cap counts as at the cap.
SET_APART = 1.0  # A level without events matters once the fit moves its linear predictor this far from the rest.
CONVERGENCE_ADVICE = "Raise Control.max_iter or Control.tol."


def warn_about(selection: Selection, new_path: bool = False) -> None:
    """Warn of whatever makes a selection doubtful, with at most one warning of each category.

    Faults of the path as a whole are reported only if `new_path`, so that `select` and `at` do not repeat them.
    """
    doubt = _at_size_cap(selection) or _last_available(selection)
    if doubt is None and new_path:
        doubt = _ended_early(selection)
    separating = np.arange(0) if doubt else selection.separating_columns()  # These tend to have one cause.
    infinite = separation_message(selection, separating) if len(separating) else _levels_without_events(selection)
    _warn_once([_unconverged(selection, new_path), doubt, infinite], ConvergenceWarning)
    if new_path:
        checks = (_response_among_predictors, _ridge_out_of_scale, _subjects_divided, _overdispersed)
        _warn_once([check(selection) for check in checks], DataWarning)


def _warn_once(messages: list[str | None], category: type[Warning]) -> None:
    if any(messages):
        warn(" ".join(filter(None, messages)), category)


def _unconverged(selection: Selection, new_path: bool) -> str | None:
    if not selection.fit.converged[0]:
        return f"The fit at lambda = {selection.lam:.4g} did not converge. {CONVERGENCE_ADVICE}"
    failed = sum(int((~path.converged).sum()) for path in selection.path_set.paths)
    if new_path and failed:
        return (
            f"The fit or a fold did not converge at {counted(failed, 'value')} of lambda; "
            f"path.table marks them, and none is chosen. {CONVERGENCE_ADVICE}"
        )
    return None


def _at_size_cap(selection: Selection) -> str | None:
    """A criterion that is stopped only by the cap on size has found no minimum, and may be fitting noise."""
    path = selection.path
    if selection.rule not in PRICES or path.model.control.max_terms:
        return None
    cap = size_cap(path.count, None)
    sizes = path.stages.size
    size = selection.fit.size[0]
    path_crosses_cap = sizes.min() <= cap < sizes.max()
    near_cap = size >= NEAR_CAP * int(cap) and size > sizes.min()
    if not (path_crosses_cap and near_cap):
        return None
    advice = "Compare with select='cv'."
    ebic_size = sizes[path.scores("ebic").argmin()]
    if ebic_size < size:
        advice = f"The stricter select='ebic' keeps {ebic_size}, and select='cv' is another check."
    return (
        f"{selection.rule.upper()} chose {counted(size, 'column')}, at the cap on size of n / log n = {cap:.1f}. "
        "With so few rows, a criterion can keep falling as noise is fitted. "
        f"{advice} Control.max_terms raises the cap."
    )


def _last_available(selection: Selection) -> str | None:
    """A rule that chooses the last stage open to it might have preferred a smaller λ."""
    path = selection.path
    stages = path.stages
    if selection.rule is None or selection.stage is None:
        return None
    if len(stages) == 1 or stages.ending is Ending.FINISHED:
        return None
    later_scores = path.scores(selection.rule)[selection.stage + 1 :]
    if np.isfinite(later_scores).any() or _is_full_model(selection):
        return None
    if len(later_scores) == 0 or stages.ending is Ending.DIVERGED:
        reason = path.ending
    elif selection.rule in PRICES:
        reason = "smaller ones exceed the cap on the model's size (Control.max_terms)"
    else:
        reason = f"smaller ones fail in a fold, where {selection.model.family.divergence}"
    return f"The chosen lambda is the last one available, because {reason}. A smaller one might be better."


def _is_full_model(selection: Selection) -> bool:
    """Whether every column that varies is selected and unshrunk, so that a smaller λ would change nothing."""
    varies = selection.path.stages.sd > 0
    return selection.fit.size[0] == varies.sum() and not selection.shrunk[varies].any()


def _ended_early(selection: Selection) -> str | None:
    path_set = selection.path_set
    path = selection.path
    stages = path.stages
    if stages.ending not in (Ending.DIVERGED, Ending.MAX_TERMS):
        return None
    ends = f"The path ends at lambda = {stages.lam[-1]:.4g}"
    if path_set.target is not None:
        return f"{ends}, short of lam={path_set.target:.4g}, because {path.ending}. This is its last fit."
    # With many columns any classes can be separated, so a path on the default grid is expected to end that way.
    few_columns = np.count_nonzero(stages.sd) < path.count / 2
    if stages.ending is Ending.DIVERGED and (path_set.explicit or few_columns):
        return f"{ends}, because {path.ending}. The fits up to there are not affected."
    return None


def separation_message(selection: Selection, columns: Array) -> str:
    names = [selection.names[j] for j in columns]
    return (
        f"Some outcomes are separable by {listing(names)}, so the true estimate is infinite and the size shown is "
        "arbitrary. The lasso, alpha < 1, or merging rare levels keeps estimates finite."
        + selection.model.family.firth_advice
    )


def _levels_without_events(selection: Selection) -> str | None:
    """A penalty keeps the estimate of such a level finite, but the data put no bound on it."""
    rows = selection.path_set.source
    if not isinstance(rows, InMemoryData) or selection.model.family.ratio is None:
        return None
    terms = np.array(selection.layout.encoder.terms)
    is_large = np.abs(selection.effects) > SET_APART / 2
    if selection.model.curves:  # A curve or a pair can be flat in places, but it has no levels.
        is_large &= ~np.isin(terms, terms[len(as_written(selection.layout.encoder).names) :])
    names = []
    for term in dict.fromkeys(terms[is_large]):
        columns = np.flatnonzero(terms == term)
        for level in _levels_set_apart(selection, rows.sample, columns):
            names += _names_of_level(selection, rows.sample, columns, level)
    if not names:
        return None
    lack = "Only one outcome occurs" if selection.layout.classes else "There are no events"
    return (
        f"{lack} in the rows of {listing(names)}. The data alone would make that effect infinite, so the penalty "
        "sets its size, and predictions for such rows may be far too certain. Merge the level with another, or "
        "leave its rows out."
    )


def _levels_set_apart(selection: Selection, sample: Sample, columns: Array) -> list[Array]:
    """Masks of the levels of one term that have no events or only one class, and that the fit sets far apart."""
    coefs = selection.beta[columns].reshape(len(columns), -1)
    effects = sample.X.combine(columns, np.ascontiguousarray(coefs.T))
    # Single precision keeps rounding from dividing a level.
    level, distinct = pd.factorize(effects[0].astype(np.float32))
    if len(distinct) > len(columns) + 1:  # The term is neither a factor nor an indicator.
        return []
    outcomes, effects = selection.model.family.outcomes(sample.y, effects)
    occurs = np.array([np.bincount(level, outcome) > 0 for outcome in outcomes])  # for each outcome and level
    is_far_below = np.zeros(len(distinct), bool)
    for outcome, effect, occurs_in_level in zip(outcomes, effects, occurs, strict=True):
        usual = np.average(effect, weights=sample.weights * outcome) if outcome.any() else -np.inf
        is_far_below |= (np.bincount(level, effect < usual - SET_APART) > 0) & ~occurs_in_level
    # Among several classes, it is ordinary for a level to lack one.
    return [level == k for k in np.flatnonzero(is_far_below & (occurs.sum(axis=0) <= 1))]


def _names_of_level(selection: Selection, sample: Sample, columns: Array, level: Array) -> list[str]:
    """The indicator columns of the level that a mask marks. A reference level has none."""
    means = sample.X.inner(level[None] / level.sum(), columns)[0] + sample.X.shift[columns]
    own = columns[means * level.sum() > 0.5]
    return [selection.names[j] for j in own] or [f"{selection.layout.encoder.terms[columns[0]]} at its reference level"]


def _response_among_predictors(selection: Selection) -> str | None:
    """A predictor may share a column with the response, as in I(after - before) ~ before, but not give a part away."""
    layout = selection.layout
    if layout.left_side is None:
        return None
    encoder = layout.encoder
    used = set(encoder.names)
    # A variable that is not row by row, such as a lag, takes the response from other rows.
    used.update(name for variable in encoder.variables if variable.rowwise for name in variable.expression.columns)
    parts = layout.left_side.expression.parts
    if layout.intervals:
        parts = parts[1:]  # The start of a period is known when it begins.
    names = [name for part in parts if used.issuperset(part.columns) for name in part.columns]
    if not names:
        return None
    advice = "Leave it out."
    if layout.statuses:
        advice += " For an effect that changes with time, split the rows as Surv(start, stop, status), and use start."
    return (
        f"The predictors use {listing(dict.fromkeys(names))}, which is part of the response. The model is then told "
        f"the outcome, so its estimates and scores are not valid. {advice}"
    )


def _subjects_divided(selection: Selection) -> str | None:
    """Rows that start when others stop are usually the periods of one subject, which random folds would part."""
    path_set = selection.path_set
    layout = selection.layout
    if not layout.intervals or layout.weighting.cluster or selection.path.cv is None or not path_set.folds.are_random:
        return None
    y = Survival.of(path_set.rows("Cross-validation").sample.y)
    assert y.start is not None
    if not np.isin(y.start, y.time).any():
        return None
    return (
        "Start-stop rows usually share a subject, but the folds were drawn row by row, so a subject can be both "
        "trained on and tested. Name the column of subjects with cluster=, as in cluster='id'."
    )


def _overdispersed(selection: Selection) -> str | None:
    model = selection.model
    family = model.family
    if not (isinstance(family, GLM) and family.overdispersion_advice):
        return None
    sample = selection.path_set.needs_source("A check of the dispersion").rows_to_check(selection.fit.deviance[0])
    if sample is None or not family.shows_dispersion(sample.trials).any():
        return None
    index, coefs = selection.fit.packed()
    with selection.path_set.running():
        eta = sample.X.combine(index, coefs)[0] + selection.fit.intercept[0] + sample.offset
        fit = Pilot(sample, eta, len(index) + sample.intercept)
        dispersion = clear_overdispersion(family, fit, model.blocks.spread(model.factor))
    if dispersion is None:
        return None
    return (
        f"The response is overdispersed: it varies about {dispersion:,.1f} times as much as the {family.name} family "
        "allows. Information criteria will then select too many columns, and a refit's standard errors will be too "
        f"small. Use {family.overdispersion_advice}."
    )


def _ridge_out_of_scale(selection: Selection) -> str | None:
    """In least squares λ has the units of the response, and the ridge part λ·(1 - alpha) should have none."""
    model = selection.model
    if model.alpha in (0, 1) or not model.family.quadratic:
        return None
    response_sd = np.sqrt(selection.fit.null_deviance / selection.path.count)
    ridge = selection.lam * (1 - model.alpha)
    if response_sd > 100 or (response_sd > 10 and ridge > 1):
        effect = "outweighs the part that selects columns"
    elif 0 < response_sd < 0.01:
        effect = "has almost no effect"
    else:
        return None
    return (
        f"With alpha={model.alpha:g}, the ridge part depends on the units of the response. Its standard deviation "
        f"is {response_sd:.3g}, so the ridge part {effect}. "
        "Divide the response by its standard deviation, as glmnet does."
    )

"""The folds' fits at one λ, and how well they classify or rank the rows that they did not see."""

from collections.abc import Callable, Container, Sequence

import numpy as np

from ..compiled import Array
from ..errors import ConvergenceWarning, DataError, warn
from ..families.held_out import PathCoefficients
from ..selection.training_data import FoldRequest, InMemoryData
from ..solvers.problem import Model

# The name of each fact, by the measure that gives it. These are reported whichever measure chose λ.
FACT_OF_MEASURE = {"class": "cv_accuracy", "auc": "cv_auc", "concordance": "cv_concordance"}


def fits_at_stage(paths: Sequence[PathCoefficients], stage: int) -> list[PathCoefficients]:
    return [path._replace(coefs=path.coefs[[stage]], intercept=path.intercept[[stage]]) for path in paths]


def fits_at_lambda(rows: InMemoryData, model: Model, grid: Array) -> list[PathCoefficients]:
    """A nonconvex fit depends on the path that led to it, so each fold follows the whole grid to its last λ."""
    lam = grid[-1]
    (paths,) = rows.fold_paths([FoldRequest(model, grid)])
    if min(map(len, paths)) < len(grid):
        raise DataError(
            f"One fold has no fit at lambda = {lam:.4g}, because {model.family.divergence}. "
            "Use select('cv'), which chooses among the values that all folds reach."
        )
    if not all(path.converged[-1] for path in paths):
        warn(f"The fit at lambda = {lam:.4g} did not converge in every fold.", ConvergenceWarning)
    return rows.for_test_rows(model, fits_at_stage([path.fits for path in paths], len(grid) - 1))


def held_out_quality(
    rows: InMemoryData, known: Container[str], fold_fits: Callable[[], list[PathCoefficients]]
) -> dict[str, float]:
    """The facts that are not yet `known`. Each is a mean over the folds that have it, and is NaN if none does."""
    if rows.family.has_fractions(rows.sample):
        return {}
    wanted = {FACT_OF_MEASURE.get(measure.name): measure for measure in rows.family.measures()}
    measures = {name: measure for name, measure in wanted.items() if name and name not in known}
    fits = fold_fits() if measures else []
    facts = {}
    for name, measure in measures.items():
        by_fold = measure.curve(rows.divide(), fits).by_fold
        values = by_fold.values[:, 0]
        measured = ~np.isnan(values)  # A fold with one class has no AUC.
        mean = float(np.average(values[measured], weights=by_fold.weights[measured])) if measured.any() else np.nan
        facts[name] = mean if measure.larger_is_better else 1 - mean
    return facts

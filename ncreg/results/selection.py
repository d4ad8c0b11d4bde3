"""One solution chosen from a set of paths, and the numbers that follow from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypedDict

import numpy as np

from ..compiled import Array
from ..data.shape import Intercept, coordinates
from ..design.layout import Layout
from ..errors import DataError
from ..families.held_out import PathCoefficients
from ..families.measures import Measure
from ..inference.mfdr import expected_false
from ..inference.oracle import separating
from ..losses.survival import Survival
from ..selection.criteria import PRICES
from ..selection.training_data import InMemoryData
from ..selection.tuning import FittedPath, choose
from ..solvers.path import Unsound
from ..solvers.problem import Model
from ..solvers.stages import Stages
from . import survival_curves
from .path_set import PathSet

SAME_LAMBDA = 1e-12  # Values of λ within this relative distance differ only by rounding.

# The loss counts as flat where its slope is below the sum of a small share of λ, a multiple of the
# error ω that the solver left, and a floor for when both of those are zero.
FLAT_SHARE_OF_LAMBDA = 1e-3
FLAT_MULTIPLE_OF_OMEGA = 100
FLAT_FLOOR = 1e-9

# The name of each fact, by the measure that gives it. These are reported whichever measure chose λ.
FACT_OF_MEASURE = {"class": "cv_accuracy", "auc": "cv_auc", "concordance": "cv_concordance"}


class Known(TypedDict, total=False):
    """What has been computed from the training rows so far. A fit that is saved without its rows keeps this."""

    facts: dict[str, float]
    baseline: Array
    follow_up: Array
    term_moments: Array
    residual_quantiles: Array  # for prediction intervals
    apparent: dict[str, float]  # the measures of `validate` on the training rows


@dataclass(frozen=True)
class Selection:
    """The solution at one λ and γ. A `Fit` is a labelled view of it."""

    path_set: PathSet
    which: int  # the position of the chosen path in `path_set.paths`
    stage: int | None  # the position of λ on that path; None if it lies between two stages
    fit: Stages  # the solution, as a path of one stage
    rule: str | None  # None if λ was given
    known: Known = field(default_factory=lambda: Known())

    @property
    def layout(self) -> Layout:
        return self.path_set.layout

    @property
    def names(self) -> list[str]:
        """The names of the design's columns, without the intercept."""
        return self.layout.encoder.names

    @property
    def path(self) -> FittedPath:
        return self.path_set.paths[self.which]

    @property
    def model(self) -> Model:
        return self.path.model

    @property
    def penalty_name(self) -> str:
        """The penalty that is in effect. MCP and SCAD are the lasso when γ is infinite."""
        if self.model.is_ridge:
            return "ridge"
        return "lasso" if self.model.gamma == np.inf else self.model.penalty.name

    @property
    def measure(self) -> Measure:
        """What cross-validation scores."""
        return self.model.family.measure(self.path_set.measure)

    @property
    def lam(self) -> float:
        return float(self.fit.lam[0])

    @property
    def beta(self) -> Array:
        """A coefficient for each column; or a row of them, if it has several."""
        return self.model.shape.coefficients(self.fit.dense("beta"))

    @cached_property
    def slopes(self) -> Array:
        """`beta` with a row for each column, even if that holds only one coefficient."""
        return self.beta.reshape(len(self.names), self.model.shape.slopes)

    @property
    def effects(self) -> Array:
        """Each column's coefficient; or if it has several, their norm."""
        return np.asarray(np.linalg.norm(self.beta, axis=1)) if self.model.shape.slope_labels else self.beta

    @property
    def selected(self) -> Array:
        """Marks the columns that are in the model."""
        return np.asarray(self.effects != 0)

    @cached_property
    def term_columns(self) -> dict[str, Array]:
        """The selected columns of each term that has any, in the order of the design."""
        terms = self.layout.encoder.terms
        columns: dict[str, list[int]] = {term: [] for term in terms}
        for j in np.flatnonzero(self.selected).tolist():
            columns[terms[j]].append(j)
        return {term: np.array(index) for term, index in columns.items() if index}

    @property
    def has_term_moments(self) -> bool:
        return self.path_set.source is not None or "term_moments" in self.known

    @property
    def term_moments(self) -> Array:
        """The means over the training rows, and then the variances, of each term's part of each linear predictor."""
        if "term_moments" not in self.known:
            source = self.path_set.needs_source("Measuring the terms of a newly chosen lambda, or of an older file,")
            means, variances = source.column_moments()
            means = means + self.layout.shift
            moments = np.zeros((2, len(self.term_columns), self.model.shape.slopes))
            for k, index in enumerate(self.term_columns.values()):
                slopes = self.slopes[index]
                moments[0, k] = means[index] @ slopes
                moments[1, k] = source.variances(index, slopes) if len(index) > 1 else variances[index] @ slopes**2
            self.known["term_moments"] = moments
        return self.known["term_moments"]

    @property
    def shrunk(self) -> Array:
        """Marks the columns on which the penalty or a bound still pulls: the converse of (4.16)."""
        model = self.model
        objective = model.objective(self.fit.rank)
        pull = objective.slope(self.fit.dense("theta"), self.lam) + self.lam * objective.ridge
        is_shrunk = model.blocks.spread(pull > 1e-12 * self.lam)
        if model.bounds is not None:
            is_shrunk = is_shrunk | (model.bounds == self.fit.dense("beta")[:, None]).any(axis=1)
        return is_shrunk

    @property
    def intercept(self) -> Intercept:
        intercept: Intercept = self.intercepts(self.fit)[0]
        return intercept

    @property
    def lists_intercept(self) -> bool:
        """Whether tables of coefficients begin with the intercept. Cut-points are shown apart."""
        return self.layout.intercept and not self.model.shape.is_parallel

    def intercepts(self, stages: Stages) -> Array:
        """The intercept at each stage, for the columns as the user gave them. It is zero if the model has none."""
        if not self.layout.intercept:
            return np.zeros_like(stages.intercept)
        # With collinear columns the terms are huge and cancel, so they are summed in extended precision.
        shift = self.layout.shift.astype(np.longdouble)
        if self.model.shape.labels:
            shift = np.kron(shift[:, None], self.model.shape.basis)
        return np.asarray(stages.intercept - stages.beta @ shift, float)

    @property
    def ball_binds(self) -> bool:
        """Whether the bound on the length of the coefficients is holding them in."""
        return bool(self.model.objective(self.fit.rank).binds(self.fit.dense("theta")))

    def separating_columns(self) -> Array:
        """The columns whose true estimate is infinite, because they separate some outcomes from the rest."""
        source = self.path_set.source
        model = self.model
        if source is None or model.family.quadratic or self.ball_binds:
            return np.arange(0)
        if not isinstance(source, InMemoryData):
            return source.separating(model, self.lam)
        index = np.flatnonzero(self.selected)
        beta = self.fit.dense("beta")[coordinates(index, model.width)]
        with self.path_set.running():
            free = ~self.shrunk[index]
            # A reweighted lasso can still hold back a column that is past the flat point.
            flat = FLAT_SHARE_OF_LAMBDA * self.lam + FLAT_MULTIPLE_OF_OMEGA * self.fit.omega[0] + FLAT_FLOOR
            return separating(source.sample, model.family.loss(source.sample), index, beta, free, flat)

    def without_rows(self) -> "Selection":
        """A copy that can predict, and is small enough to send to every worker."""
        known = self.known.copy()
        if self.has_term_moments:
            known["term_moments"] = self.term_moments
        if self.model.family.has_baseline:
            known["baseline"] = self.baseline
            known["follow_up"] = self.follow_up
        path = FittedPath(self.model, self.fit, self.path.count)
        folds = replace(self.path_set.folds, labels=None, splits=None)
        path_set = replace(self.path_set, paths=[path], source=None, index=None, folds=folds, call=None, kept=None)
        return Selection(path_set, which=0, stage=0, fit=self.fit, rule=self.rule, known=known)

    def linear_predictor(self, purpose: str) -> Array:
        """The linear predictor of the training rows. If the response was given as rates, it leaves out exposure."""
        rows = self.path_set.rows(purpose)
        eta = rows.linear_predictor(self.fit)
        if rows.sample.exposure is not None:
            eta -= np.log(rows.sample.exposure)
        if not self.layout.intercept:  # No intercept has absorbed the shift of the columns.
            eta += self.layout.shift @ self.beta
        return eta

    def residuals(self, purpose: str) -> Array:
        """The residuals of the training rows, on the scale on which the response was given."""
        rows = self.path_set.rows(purpose)
        residuals = self.model.family.residuals(rows.sample, rows.linear_predictor(self.fit))
        if rows.sample.exposure is None:
            return residuals
        return residuals / rows.sample.exposure

    @property
    def average_linear_predictor(self) -> float:
        average = self.layout.average
        if average is None:
            raise DataError(
                "type='risk' needs the average training row, which ncreg 0.1 did not save for a fit with weights, an "
                "offset or a sparse design. Fit the model again, or use type='link'."
            )
        return float(self.beta @ (self.layout.shift + average.columns)) + average.offset

    @property
    def facts(self) -> dict[str, float]:
        """The measures of fit that need the rows. It is empty if they are neither known nor in memory."""
        rows = self.path_set.source
        family = self.model.family
        if "facts" not in self.known and isinstance(rows, InMemoryData):
            with self.path_set.running():
                facts = family.quality(rows.sample, rows.linear_predictor(self.fit))
                if "mfdr()" not in family.refuses and not (self.model.is_ridge or self.model.curves):
                    facts["tested"], facts["expected_false"] = expected_false(rows, self.path, [self.fit])[0]
            self.known["facts"] = facts
        # The folds may be run after the other facts are known, as when `cv` is read from a fit that a criterion chose.
        if isinstance(rows, InMemoryData) and self.is_validated:
            self.known["facts"] |= self._held_out_facts(rows)
        return dict(self.known.get("facts", {}))

    @property
    def is_validated(self) -> bool:
        """Whether every fold has been fitted at this λ."""
        cv = self.path.cv
        return cv is not None and self.stage is not None and self.stage < len(cv.mean)

    def fold_fits(self, rows: InMemoryData) -> list[PathCoefficients]:
        """The fit without each fold at this λ. It is computed only if cross-validation has not left it behind."""
        cv = self.path.cv
        stage = self.stage
        if cv and cv.folds and stage is not None and self.is_validated and cv.converged[stage]:
            folds = cv.folds
        else:
            lambdas = self.path.stages.lam
            above = lambdas[lambdas > self.lam * (1 + SAME_LAMBDA)]
            stage = len(above)
            with self.path_set.running():
                folds = rows.folds_down_to(self.model, np.append(above, self.lam))
        return rows.for_test_rows(self.model, [fold.fits.at([stage]) for fold in folds])

    def _held_out_facts(self, rows: InMemoryData) -> dict[str, float]:
        """Those that are not yet known. Each is a mean over the folds that have it, and is NaN if none does."""
        if rows.family.has_fractions(rows.sample):
            return {}
        wanted = {FACT_OF_MEASURE.get(measure.name): measure for measure in rows.family.measures()}
        measures = {name: measure for name, measure in wanted.items() if name and name not in self.known["facts"]}
        fits = self.fold_fits(rows) if measures else []
        facts = {}
        for name, measure in measures.items():
            by_fold = measure.curve(rows.divide(), fits).by_fold
            values = by_fold.values[:, 0]
            measured = ~np.isnan(values)  # A fold with one class has no AUC.
            mean = float(np.average(values[measured], weights=by_fold.weights[measured])) if measured.any() else np.nan
            facts[name] = mean if measure.larger_is_better else 1 - mean
        return facts

    @property
    def baseline(self) -> Array:
        """For Cox's model, each event time and the log cumulative hazard there of a row of zeros."""
        if "baseline" not in self.known:
            purpose = "A survival curve at a newly chosen lambda"
            sample = self.path_set.rows(purpose).sample
            self.known["baseline"] = self.model.family.baseline(sample, self.linear_predictor(purpose))
        return np.asarray(self.known["baseline"])

    @property
    def follow_up(self) -> Array:
        """For Cox's model, the last time that was observed in each stratum. It is infinite where it is not known."""
        rows = self.path_set.source
        if isinstance(rows, InMemoryData):
            return survival_curves.follow_up(Survival.of(rows.sample.y))
        strata = self.layout.strata
        return self.known.get("follow_up", np.full(len(strata.levels) if strata else 1, np.inf))


def select_by_rule(path_set: PathSet, rule: str | None) -> Selection:
    """Select the stage that the rule chooses. Without a rule, select the last stage."""
    if rule is None:
        which = 0
        stage = len(path_set.paths[0].stages) - 1
    else:
        if rule not in PRICES:
            path_set.validate()
        which, stage = choose(path_set.paths, rule, path_set.auto)
    try:
        selection = _select_stage(path_set, which, stage, rule)
        if not (path_set.auto and stage > 0 and _lasso_would_be_finite(selection)):
            return selection
    except Unsound:  # Solving the stage precisely has shown that it diverges.
        if stage == 0:
            raise
    shorter = path_set.paths[which].diverging_at(stage)
    return select_by_rule(path_set.with_path(which, shorter), rule)


def _lasso_would_be_finite(selection: Selection) -> bool:
    """Whether a penalised column has an infinite estimate. The folds can favour that, but it predicts recklessly."""
    model = selection.model
    if model.gamma == np.inf:
        return False
    return bool(model.blocks.spread(model.factor)[selection.separating_columns()].any())


def select_at(path_set: PathSet, which: int, lam: float) -> Selection:
    """Select any λ on one path. Between stages it is solved, starting from the stage above."""
    path = path_set.paths[which]
    above = np.flatnonzero(path.stages.lam >= lam * (1 - SAME_LAMBDA))
    nearest = int(above[-1]) if len(above) else None
    if nearest is not None and path.stages.lam[nearest] <= lam * (1 + SAME_LAMBDA):
        return _select_stage(path_set, which, nearest, rule=None)
    fit = path_set.solve(path, lam, nearest)
    return Selection(path_set, which, stage=None, fit=fit, rule=None)


def _select_stage(path_set: PathSet, which: int, stage: int, rule: str | None) -> Selection:
    """The paper's proximal method solves a stage only to within λ/4, so a stage that is selected is finished here."""
    path = path_set.paths[which]
    stages = path.stages
    lam = stages.lam[stage]
    if path.model.method == "proximal" and stages.omega[stage] > path.model.control.tol * lam:
        stages = stages.refined(stage, path_set.solve(path, lam, stage))
        path_set = path_set.with_path(which, replace(path, stages=stages))
    return Selection(path_set, which, stage, fit=stages.row(stage), rule=rule)

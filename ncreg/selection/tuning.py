"""How far to follow the path, and which stage to choose."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..compiled import Array
from ..errors import DataError
from ..families.held_out import FoldScores, PathCoefficients
from ..solvers.fold_path import FoldPath
from ..solvers.path import PathFollower
from ..solvers.problem import Model
from ..solvers.stages import Ending, Stages
from .criteria import PRICES, criterion, level_ties, size_cap
from .training_data import FoldRequest, TrainingData

PATH_TIE = 1e-10  # Paths whose best scores are within this relative distance tie, and the first of them wins.
# A path is well past its best stage when it is this many stages on, and has twice the columns and this many more.
CLEAR_STAGES = 5
CLEAR_COLUMNS = 20
CLEAR_FIT = 3.0  # With several classes, a fall in the deviance by this factor does as well as more columns.
CHEAP_COLUMNS = 100  # Models of up to this size cost so little that a criterion's path always goes through them.
CV_TIE = 1e-8  # Cross-validated errors within this relative distance tie, since the solver cannot tell them apart.
CV_TIE_IN_ROWS = 1e-3  # With many rows a tie is narrower, so that it stays below this share of one row's error.
OUTLIER_ROUNDING = 1e-7  # A tie within this share of the errors is about as narrow as their rounding.
EVIDENCE = 1.0  # gamma="auto" leaves the lasso for a gain of this many standard errors of the difference.
FAR_BEHIND = 3.0  # A lasso that trails by this many is followed only while it may catch up.
# The lasso's squared bias is proportional to λ². So once λ has fallen by the factor RECENT, there is about 1.5 times
# as much still to gain as that fall has gained. GAINS_TO_COME allows for twice that.
RECENT = 0.78
GAINS_TO_COME = 3.0


@dataclass
class Validation:
    """Cross-validation, on the stages that all folds reached."""

    mean: Array
    spread: Array | Callable[[], Array]  # the standard errors, or how to get them if they are wanted
    converged: Array  # in every fold
    by_fold: FoldScores | None  # None if the fit was saved by ncreg 0.1
    larger_is_better: bool
    fits: Sequence[PathCoefficients] = ()  # each fold's coefficients, which a saved file does not hold

    @property
    def se(self) -> Array:
        if callable(self.spread):
            self.spread = self.spread()
        return self.spread

    def head(self, stages: int) -> "Validation":
        by_fold = self.by_fold and self.by_fold._replace(values=self.by_fold.values[:, :stages])
        converged = self.converged[:stages]
        return replace(self, mean=self.mean[:stages], spread=self.se[:stages], converged=converged, by_fold=by_fold)


@dataclass(frozen=True)
class FittedPath:
    """The path for one γ."""

    model: Model
    stages: Stages
    count: float
    cv: Validation | None = None

    @property
    def converged(self) -> Array:
        converged = self.stages.converged.copy()
        if self.cv:
            converged[: len(self.cv.mean)] &= self.cv.converged
        return converged

    @property
    def ending(self) -> str:
        """Why the path goes no further, in words."""
        if self.stages.ending is Ending.DIVERGED:
            return self.model.family.divergence
        return str(self.stages.ending.value)

    def diverging_at(self, k: int) -> "FittedPath":
        """The path cut off before stage k, which has been found to diverge."""
        cv = self.cv.head(k) if self.cv else None
        return replace(self, stages=self.stages.head(k, Ending.DIVERGED), cv=cv)

    def criterion(self, rule: str, stages: Stages | None = None) -> Array:
        if stages is None:
            stages = self.stages
        deviance = np.append(stages.null_deviance, stages.deviance)
        p = np.count_nonzero(stages.sd)
        dispersion = self.model.family.criterion_dispersion
        return criterion(rule, deviance, stages.effective_size, self.count, int(p), dispersion, self.model.width)

    def scores(self, rule: str) -> Array:
        """What the rule minimises; infinite at stages that it may not choose."""
        size = self.stages.effective_size
        if rule in PRICES:
            cap = max(size_cap(self.count, self.model.control.max_terms), size.min())
            return np.where(self.stages.converged & (size <= cap), self.criterion(rule), np.inf)
        assert self.cv
        errors = -self.cv.mean if self.cv.larger_is_better else self.cv.mean
        scores = np.append(errors, np.full(len(size) - len(self.cv.mean), np.inf))
        return np.where(self.converged & np.isfinite(scores), scores, np.inf)


def choose(paths: Sequence[FittedPath], rule: str, auto: bool = False) -> tuple[int, int]:
    """Return the position of the best path, and of its best stage. With `auto`, the last path is the lasso's."""
    scores = [path.scores(rule) for path in paths]
    least = np.array([score.min() for score in scores])
    if not np.isfinite(least.min()):
        raise DataError(
            "No lambda can be chosen, because none converged in every fit. Raise Control.max_iter or Control.tol."
        )
    which = int(np.argmax(least <= least.min() + PATH_TIE * abs(least.min())))
    stage = int(scores[which].argmin())
    cv = paths[which].cv
    # A nonconvex penalty has a jagged curve, whose least value flatters it, so a bare win is not enough.
    if rule == "cv" and auto and not _leads(paths[which], paths[-1], EVIDENCE):
        return len(paths) - 1, int(scores[-1].argmin())
    if rule != "cv1se":
        return which, stage
    # Each path offers its largest λ within a standard error of the best. Take the smallest model, then the best.
    assert cv
    limit = least[which] + np.nan_to_num(cv.se[stage])
    offers = []
    for k, score in enumerate(scores):
        if least[k] <= limit:
            first = int(np.argmax(score <= limit))
            offers.append((paths[k].stages.size[first], score[first], k, first))
    _, _, which, stage = min(offers)
    return which, stage


def _leads(path: FittedPath, other: FittedPath, standard_errors: float) -> bool:
    """Whether a path's best score beats another's by this many standard errors of their difference, fold by fold."""
    best = path.scores("cv").min()
    other_best = other.scores("cv").min()
    if not np.isfinite([best, other_best]).all():
        return bool(np.isfinite(best))
    rounding = PATH_TIE * abs(best)
    return bool(other_best - best + rounding >= standard_errors * np.nan_to_num(paired_se(path, other)))


def paired_se(path: FittedPath, other: FittedPath) -> float:
    """The standard error of the difference between two paths' best scores, from that difference in each fold."""
    assert path.cv and path.cv.by_fold and other.cv and other.cv.by_fold
    values = path.cv.by_fold.values[:, [path.scores("cv").argmin()]]
    other_values = other.cv.by_fold.values[:, [other.scores("cv").argmin()]]
    return float(path.cv.by_fold._replace(values=values - other_values).se[0])


def cross_validate(source: TrainingData, paths: Sequence[FittedPath]) -> list[FittedPath]:
    """Return the paths with their cross-validation filled in."""
    fold_paths = source.fold_paths([FoldRequest(path.model, path.stages.lam) for path in paths])
    return [
        replace(path, cv=_validation(source, path.model, folds)) for path, folds in zip(paths, fold_paths, strict=True)
    ]


def _validation(source: TrainingData, model: Model, folds: Sequence[FoldPath]) -> Validation:
    """Score the paths that were fitted without each fold, at the stages that all of them reached."""
    shared = min(map(len, folds))
    if shared == 0:
        raise DataError(
            f"In one fold, even at the largest lambda, {model.family.divergence}. "
            "Use penalty='lasso' or a larger gamma, or choose without folds by select='hbic'."
        )
    fits = source.for_test_rows(model, [fold.head(shared) for fold in folds])
    mean, se, by_fold = source.held_out(fits)
    size = abs(mean.min())
    if not model.family.models_variance:  # An outlier adds much to the mean error, and nothing to the solver's.
        size = min(size, max(model.family.eta_unit**2 / model.family.deviance_unit, OUTLIER_ROUNDING * size))
    tie = min(CV_TIE, CV_TIE_IN_ROWS / source.count) * size
    converged = np.all([fold.converged[:shared] for fold in folds], axis=0)
    return Validation(level_ties(mean, tie), se, converged, by_fold, source.measure.larger_is_better, fits)


def tune(
    source: TrainingData, models: Sequence[Model], rule: str, lambdas: Array | None, auto: bool = False
) -> list[FittedPath]:
    """A path for each model: on the given grid, or until the rule is well past its minimum.

    HBIC scouts the way whatever the rule, since it costs nothing. Where cross-validation then
    prefers a later stage, the path is extended, and so are those of the folds. `auto` is as in `choose`.
    """
    followers = {k: _scouted(source.follow(model, lambdas), rule) for k, model in enumerate(models)}
    paths = [_fitted_path(follower) for follower in followers.values()]
    if rule in PRICES:
        return paths
    # A path that has ended cannot be extended, so its follower would only take up memory.
    followers = {k: follower for k, follower in followers.items() if not follower.ending}
    pending = list(range(len(models)))
    fold_paths: list[list[FoldPath]] = [[] for _ in models]
    while pending:
        requests = [FoldRequest(models[k], paths[k].stages.lam, fold_paths[k]) for k in pending]
        for k, folds in zip(pending, source.fold_paths(requests), strict=True):
            fold_paths[k] = folds
            paths[k] = replace(paths[k], cv=_validation(source, models[k], folds))
        leaders = {len(paths) - 1: paths[0]} if auto and _leads(paths[0], paths[-1], FAR_BEHIND) else {}
        pending = [k for k in pending if k in followers and _extend(followers[k], paths[k], leaders.get(k))]
        for k in pending:
            paths[k] = _fitted_path(followers[k])
    return paths


def target(source: TrainingData, model: Model, lam: float) -> FittedPath:
    """The path down to a given λ."""
    return _fitted_path(source.follow(model, None).down_to(lam))


def _fitted_path(follower: PathFollower) -> FittedPath:
    model = follower.problem.model
    if not follower.stages:
        reason = model.family.divergence
        if follower.ending is Ending.MAX_TERMS:
            reason = f"the model has more than max_terms={model.control.max_terms} columns"
        raise DataError(f"Nothing can be fitted: even at the largest lambda, {reason}.")
    return FittedPath(model, follower.result(), follower.problem.count)


def _scouted(follower: PathFollower, rule: str) -> PathFollower:
    """Follow a given grid to its end, and the default grid until the criteria are well past their minima."""
    if follower.explicit:
        return follower.advance(lambda follower: False)
    follower.advance(functools.partial(_past_minimum, rule="hbic"))
    if rule in PRICES:
        follower.advance(functools.partial(_past_minimum, rule=rule))
    return follower


def _past_minimum(follower: PathFollower, rule: str) -> bool:
    """Progress is counted in columns as well as stages, since a nonconvex path can rest for many stages."""
    problem = follower.problem
    sizes = follower.sizes
    if sizes[-1] <= sizes[0] + CLEAR_COLUMNS:
        return False
    cap = size_cap(problem.count, problem.control.max_terms)
    if sizes[-1] <= min(cap, CHEAP_COLUMNS):
        return False
    if sizes[-1] > cap:
        return True
    deviance = problem.count * np.array([problem.null_deviance, *(stage.deviance for stage in follower.stages)])
    p = int(problem.live.sum())
    dispersion = problem.model.family.criterion_dispersion
    best = criterion(rule, deviance, np.array(sizes), problem.count, p, dispersion, problem.model.width).argmin()
    return bool(len(sizes) > best + CLEAR_STAGES and sizes[-1] >= 2 * sizes[best] + CLEAR_COLUMNS)


def _extend(follower: PathFollower, path: FittedPath, leader: FittedPath | None) -> bool:
    """Go on with a path whose cross-validated error is not yet well past its minimum. Say whether it grew.

    A path that is far behind a `leader` goes on only while it may catch up, since its large models cost the most.
    """
    assert path.cv
    before = len(follower.stages)
    best = int(path.scores("cv").argmin())
    size = follower.sizes[best]
    has_grown = follower.sizes[-1] >= 1.5 * size + CLEAR_COLUMNS / 2 or _fits_closer(follower, best, CLEAR_FIT)
    settled = before > best + CLEAR_STAGES and has_grown
    folds_reached_end = len(path.cv.mean) == before

    def far_enough(follower: PathFollower) -> bool:
        if leader:
            return len(follower.stages) >= before + CLEAR_STAGES
        has_grown = follower.sizes[-1] >= 2 * size + CLEAR_COLUMNS or _fits_closer(follower, best, CLEAR_FIT + 1)
        return len(follower.stages) > max(best + 2 * CLEAR_STAGES, before) and has_grown

    if folds_reached_end and not settled and (leader is None or _may_catch_up(path, leader)):
        follower.advance(far_enough)
    return len(follower.stages) > before


def _fits_closer(follower: PathFollower, stage: int, factor: float) -> bool:
    """Whether a model with several coefficients for each column has cut its deviance by this factor since a stage.

    Such a model soon gains no more columns, and goes on overfitting through those that it has.
    """
    stages = follower.stages
    return follower.problem.model.width > 1 and factor * stages[-1].deviance <= stages[stage].deviance


def _may_catch_up(path: FittedPath, leader: FittedPath) -> bool:
    scores = path.scores("cv")
    lam = path.stages.lam
    with np.errstate(invalid="ignore"):
        recent_gain = scores[lam > lam[-1] / RECENT].min(initial=np.inf) - scores.min()
    return bool(scores.min() - GAINS_TO_COME * recent_gain < leader.scores("cv").min())

"""The recipe that turns rows into paths, and the choice of a stage from them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..errors import DataError
from ..families.held_out import FoldScores
from ..penalties import MCP
from ..solvers.curves import Curves
from ..solvers.path import FoldPath, PathFollower
from ..solvers.problem import Model
from ..solvers.stages import Ending, Stages
from .criteria import PRICES, criterion, level_ties, size_cap
from .stopping import extend, is_decided
from .training_data import FoldRequest, TrainingData

PATH_TIE = 1e-10  # Paths whose best scores are within this relative distance tie, and the first of them wins.
CV_TIE = 1e-8  # Cross-validated errors within this relative distance tie, since the solver cannot tell them apart.
CV_TIE_IN_ROWS = 1e-3  # With many rows a tie is narrower, so that it stays below this share of one row's error.
OUTLIER_ROUNDING = 1e-7  # A tie within this share of the errors is about as narrow as their rounding.
EVIDENCE = 1.0  # gamma="auto" leaves the lasso for a gain of this many standard errors of the difference.
FAR_BEHIND = 3.0  # A lasso that trails by this many is followed only while it may catch up.


@dataclass
class Validation:
    """Cross-validation, on the stages that all folds reached."""

    mean: Array
    spread: Array | Callable[[], Array]  # the standard errors, or how to get them if they are wanted
    converged: Array  # in every fold
    by_fold: FoldScores | None  # None if the fit was saved by ncreg 0.1
    larger_is_better: bool
    folds: Sequence[FoldPath] = ()  # the path without each fold, which a saved file does not hold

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

    @classmethod
    def of(cls, follower: PathFollower, cv: Validation | None = None) -> "FittedPath":
        return cls(follower.problem.model, follower.result(), follower.problem.count, cv)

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
    """Return the paths with their cross-validation filled in. Folds that have been started are taken further."""
    requests = [FoldRequest(path.model, path.stages.lam, path.cv.folds if path.cv else ()) for path in paths]
    fold_paths = source.fold_paths(requests)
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
    fits = source.for_test_rows(model, [fold.fits.at(slice(shared)) for fold in folds])
    mean, se, by_fold = source.held_out(fits)
    size = abs(mean.min())
    if not model.family.models_variance:  # An outlier adds much to the mean error, and nothing to the solver's.
        size = min(size, max(model.family.eta_unit**2 / model.family.deviance_unit, OUTLIER_ROUNDING * size))
    tie = min(CV_TIE, CV_TIE_IN_ROWS / source.count) * size
    converged = np.all([fold.converged[:shared] for fold in folds], axis=0)
    return Validation(level_ties(mean, tie), se, converged, by_fold, source.measure.larger_is_better, folds)


@dataclass(frozen=True)
class Recipe:
    """How to get paths from rows: which models to fit, and how far to follow them.

    It holds no rows, so the same recipe serves all of them, a half, or any other part.
    """

    models: Sequence[Model]  # one for each γ
    rule: str | None = None  # what will choose λ
    lam: float | None = None  # a target, at which the path ends
    lambdas: Array | None = None  # a grid, which is followed to its end
    auto: bool = False  # as in `choose`
    stop: Callable[[PathFollower], bool] | None = None  # an earlier end than that well past the rule's choice

    @classmethod
    def pilot(cls, model: Model, sample: Sample, stop: Callable[[PathFollower], bool]) -> "Recipe":
        """MCP with its default γ, whatever the model's own penalty is. All penalised columns are treated alike."""
        curvature = model.family.curvature(np.average(sample.y, 0, sample.weights))
        is_special = (model.factor == 0) | np.isinf(model.factor)
        model = replace(
            model,
            penalty=MCP.make(None, curvature),
            method="path",
            factor=np.where(is_special, model.factor, 1.0),
            alpha=1.0,
            standardize=True,
            control=replace(model.control, max_terms=None),
        )
        return cls([model], stop=stop)

    def with_curves(self, curves: Curves) -> "Recipe":
        return replace(self, models=[model.with_curves(curves) for model in self.models])

    @property
    def cross_validates(self) -> bool:
        return self.rule is not None and self.rule not in PRICES

    def follow(self, rows: TrainingData, which: int = 0) -> PathFollower:
        """One model's path, as far as it goes without cross-validation."""
        model = self.models[which]
        follower = rows.follow(model, self.lambdas)
        if self.lam is not None:
            follower.down_to(self.lam)
        elif self.lambdas is not None:
            follower.advance(lambda follower: False)
        elif self.stop:
            follower.advance(self.stop)
        else:
            follower.advance(functools.partial(is_decided, "cv"))  # This costs nothing, so it scouts for any rule.
            if self.rule in PRICES:
                follower.advance(functools.partial(is_decided, self.rule))
        if not follower.stages:
            reason = model.family.divergence
            if follower.ending is Ending.MAX_TERMS:
                reason = f"the model has more than max_terms={model.control.max_terms} columns"
            raise DataError(f"Nothing can be fitted: even at the largest lambda, {reason}.")
        return follower

    def paths(self, rows: TrainingData) -> list[FittedPath]:
        """A path for each model. While cross-validation prefers a late stage, the path and its folds are extended."""
        followers = {k: self.follow(rows, k) for k in range(len(self.models))}
        paths = [FittedPath.of(follower) for follower in followers.values()]
        if not self.cross_validates:
            return paths
        pending = list(followers)
        # A path that has ended cannot be extended, so its follower would only take up memory.
        followers = {k: follower for k, follower in followers.items() if not follower.ending}
        while pending:
            for k, path in zip(pending, cross_validate(rows, [paths[k] for k in pending]), strict=True):
                paths[k] = path
            pending = [k for k in pending if k in followers and self._extend(rows, followers[k], paths, k)]
            for k in pending:
                paths[k] = FittedPath.of(followers[k], paths[k].cv)
        return paths

    def _extend(self, rows: TrainingData, follower: PathFollower, paths: list[FittedPath], which: int) -> bool:
        path = paths[which]
        assert path.cv
        if len(path.cv.mean) < len(path.stages):  # A fold has ended already.
            return False
        is_far_behind = self.auto and path is paths[-1] and _leads(paths[0], path, FAR_BEHIND)
        to_beat = paths[0].scores("cv").min() if is_far_behind else None
        return extend(follower, path.scores("cv"), rows.measure.name == "deviance", to_beat)

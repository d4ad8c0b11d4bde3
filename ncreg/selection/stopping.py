"""When a path is well past its best stage, so that it need go no further.

Progress is counted in columns as well as stages, since a nonconvex path can rest for many stages.

With many more rows than columns, the best model may hold most of the columns, so that the path can never grow well past
it. Such a path ends when it is flat, which is when all that the fit can still gain could not bring the best score back.
On wide data an elastic net stops growing as it comes to interpolate, and ends when its scores level off.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..penalties import Lasso
from ..solvers.path import PathFollower
from .criteria import PRICES, criterion, size_cap

CHEAP_COLUMNS = 100  # Models of up to this size cost so little that a criterion's path always goes through them.
# The lasso's squared bias is proportional to λ². So once λ has fallen by the factor RECENT, there is about 1.5 times
# as much still to gain as that fall has gained. GAINS_TO_COME allows for twice that.
RECENT = 0.78
GAINS_TO_COME = 3.0

COSTLY_DESIGN = 1 << 18  # With fewer rows × columns than this, a flat stretch costs too little to be worth foreseeing.
TALL = 10  # With this many rows for each coefficient, the gain on the training rows bounds that on others.
CHANCE = 2.0  # A cross-validated score may gain this many standard deviations more than that.
NEARLY_EXACT = 3e-4  # A fit that leaves this share of the null deviance nearly interpolates.
LEVELLED = 4.0  # Its scores may go on to move this many times as far as is foreseen.
SCORE_ROUNDING = 1e-5  # A rise by this share may be only the solver's tolerance.
LEAVING = 2  # A later model may have this many columns fewer.
LITTLE = 0.1  # A path looks flat once it has this share to gain of what as many columns of noise would.
FURTHER = 6.0  # A path that is not yet flat goes on until what it has to gain has fallen by at most this factor.


class Margin(NamedTuple):
    """A path is past a stage when it is so many `stages` on, and has `growth` times its size and `spare` more."""

    stages: int
    growth: float
    spare: int
    # A model with several coefficients for each column soon gains no more columns, and goes on overfitting through
    # those that it has. So there, a fall in the deviance by this factor does as well as more columns.
    fall: float | None = None
    drop: float = 4.0  # Curves never run out of bends to add, so for them a drop in λ by this factor does as well.

    def size_beyond(self, size: int) -> float:
        return self.growth * size + self.spare

    def is_past(self, follower: PathFollower, best: int) -> bool:
        stages = follower.stages
        has_grown = follower.sizes[-1] >= self.size_beyond(follower.sizes[best])
        if self.fall and follower.problem.model.width > 1:
            has_grown |= self.fall * stages[-1].deviance <= stages[best].deviance
        if follower.problem.model.curves:
            has_grown |= self.drop * stages[-1].lam <= stages[best].lam
        return bool(len(stages) > best + self.stages and has_grown)


CLEAR = Margin(stages=5, growth=2, spare=20)  # of the best value of a criterion
SETTLED = Margin(stages=5, growth=1.5, spare=10, fall=3, drop=2.5)  # of the best cross-validated score
EXTENDED = Margin(stages=10, growth=2, spare=20, fall=4)  # A path that has not settled goes on to this.


def _criterion(rule: str, follower: PathFollower, *further: tuple[float, int]) -> Array:
    """At each stage, and then at any further pairs of a deviance and a size."""
    problem = follower.problem
    model = problem.model
    deviances = [stage.deviance for stage in follower.stages] + [deviance for deviance, _ in further]
    deviance = problem.count * np.array([problem.null_deviance, *deviances])
    sizes = np.array(follower.sizes + [size for _, size in further])
    p = int(problem.live.sum())
    return criterion(rule, deviance, sizes, problem.count, p, model.family.criterion_dispersion, model.width)


def is_past_minimum(rule: str, follower: PathFollower) -> bool:
    """Whether a path that the user will see is well past the minimum of a criterion."""
    size = follower.sizes[-1]
    cap = size_cap(follower.problem.count, follower.problem.control.max_terms)
    is_cheap = size <= max(follower.sizes[0] + CLEAR.spare, min(cap, CHEAP_COLUMNS))
    if is_cheap and not follower.problem.model.curves:
        return False
    return size > cap or CLEAR.is_past(follower, int(_criterion(rule, follower).argmin()))


def _gain_to_come(follower: PathFollower) -> float:
    """The most by which the mean deviance can still fall. It is infinite where that is not worth finding out."""
    problem = follower.problem
    columns = np.count_nonzero(problem.live)  # This runs at every stage, and is many times faster than a sum.
    is_tall = problem.count >= TALL * columns * problem.model.width and problem.count * columns >= COSTLY_DESIGN
    is_plain = problem.model.method == "path" and not problem.model.curves
    if not (is_tall and is_plain) or 2 * follower.sizes[-1] < columns:
        return np.inf
    return max(follower.stages[-1].deviance - follower.least_deviance, 0.0)


def _noise(follower: PathFollower) -> float:
    """The dispersion over n, which is what a column of noise takes off the mean deviance."""
    problem = follower.problem
    return max(follower.stages[-1].deviance, problem.model.family.criterion_dispersion or 0.0) / problem.count


def _tolerable_gain(follower: PathFollower, scores: Array) -> float:
    """The largest gain to come that could not undo the rise in the `scores`, which estimate the deviance of new rows.

    A change in the fit that gains G on the training rows changes the score by a normal amount whose variance is 4G
    times the noise, and whose mean is no less than -G.
    """
    recent = scores[-SETTLED.stages :]
    recent_fall = (np.maximum.accumulate(recent) - recent).max()  # A nonconvex path's jagged curve may fall so again.
    rise = max(recent.min() - recent_fall - scores.min(), 0.0)
    noise = CHANCE**2 * _noise(follower)
    return float((np.sqrt(noise + rise) - np.sqrt(noise)) ** 2)


def _looks_flat(follower: PathFollower) -> bool:
    """Whether there is far less to gain than columns of noise would give, so that the best is probably past."""
    problem = follower.problem
    gain = _gain_to_come(follower)
    return bool(gain < np.inf and gain < LITTLE * problem.live.sum() * problem.model.width * _noise(follower))


def _misfit_left(follower: PathFollower) -> float:
    """The share of the null deviance that an elastic net of least squares leaves. It is infinite for other models."""
    problem = follower.problem
    is_elastic_net = problem.loss.quadratic and problem.model.alpha < 1 and isinstance(problem.model.penalty, Lasso)
    if not is_elastic_net or problem.live.sum() < problem.count or not problem.null_deviance > 0:
        return np.inf
    return follower.stages[-1].deviance / problem.null_deviance


def _has_levelled_off(follower: PathFollower, scores: Array) -> bool:
    """Whether the scores of a path that nearly interpolates stay well above their best.

    Such a path is linear in λ, so that its scores have as far still to move as they did while λ last halved.
    """
    lam = np.array([stage.lam for stage in follower.stages])
    recent = scores[np.count_nonzero(lam > 2 * lam[-1]) - 1 :]
    if len(recent) < 2 or not np.isfinite(recent).all():
        return False
    return bool(recent.min() - scores.min() > LEVELLED * np.ptp(recent) + SCORE_ROUNDING * scores.min())


def is_decided(rule: str, follower: PathFollower) -> bool:
    """Whether the path has gone far enough for a criterion, or for cross-validation to be tried."""
    if rule not in PRICES:
        return is_past_minimum("hbic", follower) or _looks_flat(follower)
    if is_past_minimum(rule, follower):
        return True
    if not _looks_flat(follower):
        return False
    at_best = (follower.least_deviance, follower.sizes[-1] - LEAVING)
    return bool(_criterion(rule, follower, at_best).argmin() < len(follower.stages))


@dataclass(frozen=True)
class Short:
    """The end of a path from which only a set of columns is taken. It counts the columns that the path has added."""

    rule: str  # a criterion
    most: float
    spare: int = 10

    def best(self, follower: PathFollower) -> int:
        """The stage that the criterion chooses, among those that have added at most `most` columns."""
        added = np.array(follower.sizes) - follower.sizes[0]
        return int(np.where(added <= self.most, _criterion(self.rule, follower), np.inf).argmin())

    def room(self, follower: PathFollower) -> float:
        """How many columns the path may add, if the best stage is the best so far."""
        best = _criterion(self.rule, follower).argmin()
        added = follower.sizes[best] - follower.sizes[0]
        return min(CLEAR._replace(spare=self.spare).size_beyond(added), self.most)

    def __call__(self, follower: PathFollower) -> bool:
        added = follower.sizes[-1] - follower.sizes[0]
        return added >= min(self.spare, self.most) and added >= self.room(follower)  # The first test is far cheaper.


def has_all_columns(follower: PathFollower) -> bool:
    problem = follower.problem
    return bool(follower.sizes[-1] - follower.sizes[0] >= problem.rank @ (problem.model.factor > 0))


def extend(follower: PathFollower, scores: Array, are_deviances: bool, to_beat: float | None) -> bool:
    """Go on with a path whose cross-validated `scores` are not yet well past their minimum. Say whether it grew.

    A path that is far behind a score `to_beat` goes on only while it may catch up, since large models cost the most.
    """
    before = len(follower.stages)
    best = int(scores.argmin())
    gain = _gain_to_come(follower)
    tolerable = 0.0
    if gain < np.inf and are_deviances and np.isfinite(scores).all():
        tolerable = _tolerable_gain(follower, scores * (follower.stages[0].deviance / scores[0]))
        if gain < tolerable:
            return False

    misfit = _misfit_left(follower)
    if misfit < NEARLY_EXACT and are_deviances and _has_levelled_off(follower, scores):
        return False

    def may_be_flat(follower: PathFollower) -> bool:
        if _misfit_left(follower) < min(NEARLY_EXACT, misfit / FURTHER**3):
            return are_deviances
        return are_deviances and _looks_flat(follower) and _gain_to_come(follower) < max(tolerable, gain / FURTHER)

    def advance_to(end: Callable[[PathFollower], bool]) -> None:
        follower.advance(lambda follower: len(follower.stages) > before and (end(follower) or may_be_flat(follower)))

    if gain < np.inf and not is_past_minimum("hbic", follower):  # The path only looked flat.
        advance_to(functools.partial(is_past_minimum, "hbic"))
    elif SETTLED.is_past(follower, best):
        return False
    elif to_beat is None:
        advance_to(lambda follower: EXTENDED.is_past(follower, best))
    elif _may_catch_up(np.array([stage.lam for stage in follower.stages]), scores, to_beat):
        follower.advance(lambda follower: len(follower.stages) >= before + SETTLED.stages)
    return len(follower.stages) > before


def _may_catch_up(lam: Array, scores: Array, to_beat: float) -> bool:
    with np.errstate(invalid="ignore"):
        recent_gain = scores[lam > lam[-1] / RECENT].min(initial=np.inf) - scores.min()
    return bool(scores.min() - GAINS_TO_COME * recent_gain < to_beat)

"""When a path is well past its best stage, so that it need go no further.

Progress is counted in columns as well as stages, since a nonconvex path can rest for many stages.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..solvers.path import PathFollower
from .criteria import criterion, size_cap

CHEAP_COLUMNS = 100  # Models of up to this size cost so little that a criterion's path always goes through them.
# The lasso's squared bias is proportional to λ². So once λ has fallen by the factor RECENT, there is about 1.5 times
# as much still to gain as that fall has gained. GAINS_TO_COME allows for twice that.
RECENT = 0.78
GAINS_TO_COME = 3.0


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


def _criterion(rule: str, follower: PathFollower) -> Array:
    problem = follower.problem
    model = problem.model
    deviance = problem.count * np.array([problem.null_deviance, *(stage.deviance for stage in follower.stages)])
    sizes = np.array(follower.sizes)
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


def extend(follower: PathFollower, scores: Array, to_beat: float | None) -> bool:
    """Go on with a path whose cross-validated `scores` are not yet well past their minimum. Say whether it grew.

    A path that is far behind a score `to_beat` goes on only while it may catch up, since large models cost the most.
    """
    before = len(follower.stages)
    best = int(scores.argmin())
    if SETTLED.is_past(follower, best):
        return False
    if to_beat is None:
        follower.advance(lambda follower: len(follower.stages) > before and EXTENDED.is_past(follower, best))
    elif _may_catch_up(np.array([stage.lam for stage in follower.stages]), scores, to_beat):
        follower.advance(lambda follower: len(follower.stages) >= before + SETTLED.stages)
    return len(follower.stages) > before


def _may_catch_up(lam: Array, scores: Array, to_beat: float) -> bool:
    with np.errstate(invalid="ignore"):
        recent_gain = scores[lam > lam[-1] / RECENT].min(initial=np.inf) - scores.min()
    return bool(scores.min() - GAINS_TO_COME * recent_gain < to_beat)

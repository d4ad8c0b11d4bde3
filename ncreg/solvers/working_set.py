"""The working set: the blocks on which stages are solved, and the Hessian of the loss on them."""

import numpy as np

from ..compiled import Array
from ..control import require_memory
from ..parallel import spans
from .problem import Problem
from .quadratic import MAX_WORK, Quadratic

COPY_ENTRIES = 1 << 15  # The old Hessian is copied in pieces of this size, which spares a third copy of it.
ROW_WORK = 50  # The loss of a row costs about this many multiplications.
FEWEST_STEPS = 60  # between two checks


class WorkingSet:
    """Some blocks, and the loss's Hessian on them.

    For a likelihood the Hessian costs as much as dozens of gradients, and only the speed of convergence depends on it.
    So it is kept from stage to stage, until slow steps have cost more than a new one would.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.members = np.arange(0)  # the blocks
        self.index = np.arange(0)  # their columns
        self.units = np.zeros(0)  # the standard deviation of each of those columns of θ, over `eta_unit`
        self.hessian_point = problem.null  # where the Hessian was computed
        self.quadratic = Quadratic(np.zeros((0, 0)))
        self.lost_steps = 0.0  # an estimate of the steps that a new Hessian would have saved

    def revise(self, keep: Array, new: Array) -> None:
        """Keep the members marked in `keep` and add the `new` ones, computing only the new part of the Hessian."""
        problem = self.problem
        blocks = problem.objective.blocks
        _, old_blocks = blocks.columns(self.members)
        kept_columns = old_blocks.spread(keep)
        self.members = np.concatenate([self.members[keep], new])
        self.index, _ = blocks.columns(self.members)
        self.units = problem.units[self.index] / problem.eta_unit
        if len(new) or not kept_columns.all():
            self.quadratic.revise(self._revised_gram(kept_columns), kept_columns)

    def _revised_gram(self, kept_columns: Array) -> Array:
        index = self.index
        size = len(index)
        require_memory(24 * size**2, self.problem.control.max_memory, f"A model of {size:,} columns")
        old = self.quadratic.gram
        rows = np.flatnonzero(kept_columns)
        kept = len(rows)
        gram = np.empty((size, size))
        for span in spans(kept, COPY_ENTRIES // (kept + 1)):
            gram[span, :kept] = old[span] if kept == len(old) else old[rows[span]].take(rows, axis=1)
        if size > kept:
            added = self.problem.hessian(self.hessian_point)(index[kept:], index)
            gram[kept:] = added
            gram[:kept, kept:] = added[:, :kept].T
        return gram

    @property
    def hessian_cost(self) -> float:
        """In Newton steps."""
        size = len(self.index)
        problem = self.problem
        if problem.model.width == 1:
            return 0.5 + size / 10
        # With several coefficients for each column they can far outnumber the rows. The work of a step is then
        # mostly in the quadratic model, and that of a new Hessian in its factor.
        rows = problem.loss.residual_size / problem.model.width
        return 0.5 + size / 10 * (rows + size / 10) / (rows + 2 * size)

    @property
    def step_work(self) -> int:
        """The multiplications in a Newton step."""
        size = len(self.index)
        rows = self.problem.loss.residual_size // self.problem.model.width
        return rows * (size + ROW_WORK) + size * size

    @property
    def is_complete(self) -> bool:
        """Whether it holds every block that can enter."""
        return bool(len(self.members) == np.count_nonzero(self.problem.rank))

    @property
    def steps_between_checks(self) -> float:
        """Steps are wasted if the set lacks a block, or if the path has gone far enough.

        So a check is due once they have cost as much as it does, or have taken a noticeable time.
        """
        check_cost = np.inf if self.is_complete else 2 * self.problem.dimension / max(len(self.index), 1)
        return max(FEWEST_STEPS, min(check_cost, MAX_WORK / max(self.step_work, 1)))

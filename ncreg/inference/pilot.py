"""The MCP fit that the debiased tests start from.

It is chosen here, and not taken from the user's fit. That may be a lasso, or at a λ that leaves out real columns, or
chosen by cross-validation, which lets in noise columns that soak up the residuals.
"""

import numpy as np

from ..errors import DataError
from ..losses.base import Loss
from ..selection.criteria import size_cap
from ..selection.stopping import Short
from ..selection.training_data import InMemoryData
from ..selection.tuning import FittedPath, Recipe
from ..solvers.problem import Model
from .full import UnpenalisedFit, fit_unpenalised
from .halves import coarse
from .mfdr import false_discoveries
from .oracle import Basis, without_redundant

FALSE_ALLOWED = 0.5  # The pilot has the least λ at which chance alone is expected to select at most this many.
STEP = 0.9  # the ratio of one λ to the one before


def pilot_fit(rows: InMemoryData, model: Model, bases: list[Basis]) -> UnpenalisedFit:
    """The unpenalised fit on the columns that MCP selects. By the oracle property, MCP's own fit is at or near it."""
    loss = model.family.loss(rows.sample)
    short = Short("ebic", most=size_cap(rows.count, None))
    follower = Recipe.pilot(coarse(model, STEP), rows.sample, short).follow(rows)
    path = FittedPath.of(follower)
    stage = _choose_stage(rows, loss, path, short.best(follower), short.most)
    while True:
        beta = path.stages.dense("beta", stage)
        support = without_redundant(np.unique(np.flatnonzero(beta) // model.width), bases)
        try:
            return fit_unpenalised(rows.sample, loss, model, support, beta)
        except DataError:
            if stage == 0:
                raise
            stage -= 1  # These columns separate the outcomes, and fewer may not.


def _choose_stage(rows: InMemoryData, loss: Loss, path: FittedPath, stage: int, most: float) -> int:
    """Go up or down from EBIC's `stage`, until about `FALSE_ALLOWED` false selections are expected.

    That expectation allows for dispersion, weights and clusters, as EBIC does not. But it is too small
    far down the path, where noise has been fitted, so it cannot be the only guide.
    """
    stages = path.stages

    def is_strict(stage: int) -> bool:
        return false_discoveries(rows, loss, path.model, stages, stage).false <= FALSE_ALLOWED

    allowed = stages.size - stages.size[0] <= most
    if is_strict(stage):
        while stage + 1 < len(stages) and allowed[stage + 1] and is_strict(stage + 1):
            stage += 1
        return stage
    while stage > 0 and not is_strict(stage):
        stage -= 1
    return stage

"""The words and plots of the support reports. `results.support` computes their numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import counted, listing
from ..results import support
from ..results.selection import Selection
from . import path_plots
from .document import Document, yes_or_no
from .numbers import aligned, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Recovery(Document):
    """A comparison of a fit with the truth. Errors leave out the intercept, and are NaN where they cannot be known.

    Attributes
    ----------
    tp
        The number of true columns that were selected.
    fp
        The number of other columns that were selected.
    fn
        The number of true columns that were missed.
    exact
        Whether just the true columns were selected.
    l2_error
        The Euclidean distance to the true coefficients.
    oracle_distance
        The distance to the unpenalised fit on the true columns.
    table
        The same, with one row for each value of λ.
    lam_range
        The least and greatest λ of the longest run of stages with exact recovery, or None.
    """

    lam: float
    tp: int
    fp: int
    fn: int
    exact: bool
    l2_error: float
    oracle_distance: float
    table: pd.DataFrame
    lam_range: tuple[float, float] | None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """True and false positives along the path."""
        table = self.table[["lam", "tp", "fp"]].rename(columns={"tp": "true positives", "fp": "false positives"})
        return path_plots.counts(table, self.lam, self.lam_range, "exact recovery", ax)


@dataclass(frozen=True, repr=False)
class Firmness(Document):
    """How much the set of selected columns changes with λ, and how near the others are to entering.

    Attributes
    ----------
    unshrunk
        The selected columns that are large enough for the penalty to have stopped shrinking them.
    equals_refit
        Whether the fit is the unpenalised one on its columns, as it is when none of them is shrunk.
    nearest
        The columns that are closest to entering, each with its gradient as a share of what it needs to enter.
    lam_range
        The least and greatest λ of the stages around this one with the same support.
    locally_convex
        Whether the objective is strictly convex in the selected coefficients here.
    table
        One row for each value of λ: `lam`, `size`, and whether it has the `same` support.
    """

    lam: float
    unshrunk: list[str]
    equals_refit: bool
    nearest: pd.Series
    lam_range: tuple[float, float]
    locally_convex: bool
    table: pd.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The size of the model along the path, with the range of λ that gives this support."""
        table = self.table[["lam", "size"]].rename(columns={"size": "selected"})
        return path_plots.counts(table, self.lam, self.lam_range, "this support", ax)


def support_report(selection: Selection, truth: object) -> Recovery | Firmness:
    return _firmness(selection) if truth is None else _recovery(selection, support.read_truth(selection, truth))


def _recovery(selection: Selection, truth: support.Truth) -> Recovery:
    oracle = support.oracle_fit(selection, truth.signal)
    table = support.recovery_table(selection.path.stages, truth, oracle)
    chosen = support.recovery_table(selection.fit, truth, oracle).to_dict("records")[0]
    lam_range = support.lambda_range(selection.path.stages.lam, table["exact"].to_numpy())
    names = np.array(selection.names)
    signals = f"{chosen['tp']} of {chosen['tp'] + chosen['fn']}"
    if chosen["fn"]:
        signals += f"; missed {listing(names[truth.signal & ~selection.selected].tolist())}"
    false_positives = f"{chosen['fp']}"
    if chosen["fp"]:
        false_positives += f": {listing(names[selection.selected & ~truth.signal].tolist())}"
    facts = [
        ("Lambda", figure(chosen["lam"])),
        ("Signals found", signals),
        ("False positives", false_positives),
        ("Exact recovery", f"{yes_or_no(bool(chosen['exact']))}; the path has it {_between(lam_range)}"),
    ]
    if truth.beta is not None:
        error = figure(chosen["l2_error"], 3)
        if oracle is not None:
            error += f" (the oracle's is {figure(float(np.linalg.norm(oracle - truth.beta)), 3)})"
        facts.append(("L2 error", error))
    if oracle is not None:
        facts.append(("Distance to oracle", figure(chosen["oracle_distance"], 3)))
    return Recovery("Support recovery", facts, header=[], rows=[], notes=[], table=table, lam_range=lam_range, **chosen)


def _firmness(selection: Selection) -> Firmness:
    with selection.path_set.running():
        nearest, curvature, at_rest = support.geometry(selection)
    names = np.array(selection.names)
    is_shrunk = selection.shrunk
    unshrunk = names[selection.selected & ~is_shrunk].tolist()
    still_shrunk = names[selection.selected & is_shrunk].tolist()
    equals_refit = bool(at_rest and not still_shrunk)
    table = support.same_support(selection)
    lam_range = support.lambda_range(selection.path.stages.lam, table["same"].to_numpy(), around=selection.lam)
    assert lam_range
    size = len(unshrunk) + len(still_shrunk)
    past_flat_point = f"{len(unshrunk)} of {size}"
    if still_shrunk:
        past_flat_point += f"; still shrunk: {listing(still_shrunk)}"
    locally_convex = curvature > 0
    convexity = yes_or_no(locally_convex)
    if size > 0:
        convexity += f" (least curvature {figure(curvature, 2)})"
    notes = []
    if len(nearest) > 0:
        notes.append("A column would lower the objective by entering once this ratio passes 1.")
    return Firmness(
        title="Firmness of the support",
        facts=[
            ("Support", f"{counted(size, 'column')} at lambda = {figure(selection.lam)}"),
            ("Unchanged", _between(lam_range)),
            ("Past the flat point", past_flat_point),
            ("Equals its refit", yes_or_no(equals_refit)),
            ("Locally convex", convexity),
        ],
        header=["Nearest excluded", "Gradient / threshold"],
        rows=list(zip(nearest.index, aligned(nearest.tolist()), strict=True)),
        notes=notes,
        lam=selection.lam,
        unshrunk=unshrunk,
        equals_refit=equals_refit,
        nearest=nearest,
        lam_range=lam_range,
        locally_convex=locally_convex,
        table=table,
    )


def _between(lam_range: tuple[float, float] | None) -> str:
    if lam_range is None:
        return "at no stage"
    low, high = (figure(lam, 3) for lam in lam_range)
    if low == high:
        return f"at lambda = {low} alone"
    return f"for lambda from {low} to {high}"

"""The columns beside which `effect()` refits a variable."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..data.sample import Sample
from ..design.pieces import RampColumns
from ..inference.double_selection import double_selection
from ..inference.halves import capacity, effective_rows
from ..inference.methods import state_hypotheses
from ..inference.pilot import pilot_fit
from ..selection.hinges import joined
from ..selection.training_data import InMemoryData
from ..solvers.problem import Model
from .scenarios import Focus


class Controlled(NamedTuple):
    """The `columns` of the `sample` that are to be fitted. Any that the fit's own design lacks come last."""

    sample: Sample
    columns: Array
    names: list[str]  # of all the sample's columns


def with_controls(focus: Focus, rows: InMemoryData, model: Model) -> Controlled:
    names = focus.selection.names
    if focus.selection.lam == 0:
        return Controlled(rows.sample, focus.usable, names)
    columns = _selected_twice(focus, rows, model)
    bases = _curved_controls(focus, rows, columns)
    if not len(bases):
        return Controlled(rows.sample, columns, names)
    # What straight pieces miss of a confounder's curve is left in both the variable and the response, and so biases
    # the effect. With each piece's square, the pieces are parabolas, which miss a tenth as much or less.
    X = joined(rows.sample.X, rows.sample.X.columns(bases) ** 2)
    columns = np.append(np.union1d(columns, bases), np.arange(len(names), X.p))
    return Controlled(replace(rows.sample, X=X), columns, [*names, *(f"{names[j]}^2" for j in bases)])


def _selected_twice(focus: Focus, rows: InMemoryData, model: Model) -> Array:
    """The variable's own columns, whatever the fit made of them, and the controls of double selection."""
    encoder = focus.selection.layout.encoder
    everything = np.arange(len(encoder.names))
    held = np.union1d(focus.own, focus.marginal)
    is_held = model.blocks.sums(np.isin(everything, held) * 1.0) > 0
    is_usable = model.blocks.sums(np.isin(everything, focus.usable) * 1.0) > 0
    model = replace(model, factor=np.select([is_held, is_usable], [0.0, model.factor], np.inf))
    hypotheses = state_hypotheses(rows, model, everything, np.array(encoder.terms), encoder.compound_terms())
    pilot = pilot_fit(rows, model, hypotheses.bases)
    target = np.intersect1d(focus.own, hypotheses.columns)
    return np.union1d(double_selection(rows, model, hypotheses, pilot, target), held)


def _curved_controls(focus: Focus, rows: InMemoryData, columns: Array) -> Array:
    """The whole basis of each curve that has several of the chosen `columns`, as far as the rows can bear them.

    Chance often selects one bend of a curve, but seldom two. Curves that have the most go first.
    """
    encoder = focus.selection.layout.encoder
    controls = np.setdiff1d(columns, focus.own)
    terms = np.array(encoder.terms)
    curves = []
    for piece, _ in encoder.by_piece(controls):
        if isinstance(piece, RampColumns) and len(piece.parts) == 1:
            of_term = np.flatnonzero(terms == piece.term)  # the straight column, and then the bends
            curves.append((np.isin(of_term, controls).sum(), of_term[np.append(True, piece.independent)]))
    sample = rows.sample
    room = capacity(sample, rows.family, effective_rows(sample, focus.own, sample.cluster)) - len(columns)
    bases: list[int] = []
    for chosen, basis in sorted(curves, key=lambda curve: -curve[0]):
        added = 2 * len(basis) - chosen
        if chosen > 1 and added <= room:
            bases += basis.tolist()
            room -= added
    return np.array(bases, np.int64)

"""What curves= and interactions= add to a design and to its recipe, and how to take that away again."""

from dataclasses import replace

import numpy as np

from .data.sample import Sample
from .design.build import Design
from .design.curves import as_written, columns_to_bend, columns_to_pair, with_ramps, written_pairs
from .design.encoder import Encoder
from .design.layout import Average
from .errors import DataError
from .options import Options
from .selection.hinges import bends, with_products
from .selection.pairs import Search, with_pairs
from .selection.training_data import InMemoryData
from .solvers.curves import Curves
from .solvers.problem import Model


def add_bends(encoder: Encoder, sample: Sample, count: float, options: Options) -> tuple[Encoder, Sample, Curves]:
    """`count` is that of all the rows, of which the `sample` may be only a part."""
    factor = options.column_factors(encoder)
    paired = columns_to_pair(encoder, options.interactions, factor)
    hinges = bends(sample, columns_to_bend(encoder, options.curves, factor))
    sample, surcharge = with_products(sample, [hinges], options.control.max_memory)
    curves = Curves.of_terms(encoder.terms, factor, paired, count).with_columns(hinges.column, None, surcharge)
    return with_ramps(encoder, [hinges]), sample, curves


def add_pairs(encoder: Encoder, rows: InMemoryData, model: Model) -> tuple[Encoder, Sample, Curves]:
    """The folds get their own pairs whatever chooses λ, since a fit can be cross-validated later."""
    search = Search.of(rows.sample, model, written_pairs(encoder))
    pairs = with_pairs(rows, search, in_folds=_can_divide(rows))
    assert pairs.model.curves
    return with_ramps(encoder, [pairs.left, pairs.right]), pairs.sample, pairs.model.curves


def _can_divide(rows: InMemoryData) -> bool:
    try:
        rows.divide()
    except DataError:  # Cross-validation will raise it again, if it is ever asked for.
        return False
    return True


def with_columns(design: Design, encoder: Encoder, sample: Sample) -> Design:
    """The same rows, with other columns."""
    average = None if design.layout.average is None else Average.of(sample)
    layout = replace(design.layout, encoder=encoder, shift=sample.X.shift, average=average)
    return design._replace(layout=layout, sample=sample)


def without_curves(design: Design) -> Design:
    encoder = as_written(design.layout.encoder)
    if len(encoder.names) == design.sample.X.p:
        return design
    return with_columns(design, encoder, design.sample.on_columns(np.arange(len(encoder.names))))

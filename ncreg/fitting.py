"""From the arguments of a call to a selection: read the data, follow the paths, and choose."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .control import require_memory
from .design.assembly import Design
from .design.build import from_formula, from_matrix
from .design.layout import Layout
from .design.table import is_dask
from .errors import flag
from .options import Options
from .parallel import running
from .results.call import Call
from .results.cautions import warn_about
from .results.path_set import PathSet
from .results.selection import Selection, select_by_rule
from .selection.folds import Folds, check_class_sizes
from .selection.training_data import InMemoryData, TrainingData
from .selection.tuning import Recipe
from .solvers.problem import Model

Scope = Mapping[str, object]  # The functions and constants that a formula may use.


def fit_call(call: Call, scope: Scope, design: Design | None = None) -> Selection:
    """Make the fit. If its `design` is known already, the data is not read again."""
    options = Options.checked(call.arguments)
    # An iterator can be read only once, so the call keeps what was read from it.
    call = replace(call, arguments=call.arguments | {"folds": options.folds, "lambdas": options.lambdas})
    if is_dask(call.arguments.get("X")):
        raise TypeError("For a Dask frame, use ncreg.fit with a formula.")
    with running(options.n_jobs, options.progress):
        if design or not is_dask(call.arguments.get("data")):
            return _fit_in_memory(design or read_design(call, options, scope), options, call)
        from .distributed import open_frame

        layout, source, models = open_frame(call.arguments["formula"], call.arguments["data"], scope, options)
        return _solve(layout, source, None, source.folds, models, options, call)


def read_design(call: Call, options: Options, scope: Scope) -> Design:
    given = call.arguments
    if "formula" in given:
        return from_formula(given["formula"], given["data"], scope, options.for_design)
    return from_matrix(given["X"], given["y"], flag("intercept", given["intercept"]), options.for_design)


def _fit_in_memory(design: Design, options: Options, call: Call) -> Selection:
    sample = design.sample
    folds = options.fold_plan(design.fold_labels, design.splits)
    require_memory(options.family.memory(sample), options.control.max_memory, f"The {options.family.name} loss")
    options = options.with_estimates(design.layout.encoder, sample)
    mean_response = sample.weights @ sample.y / sample.weights.sum()
    models = options.models(design.layout.encoder, mean_response, sample.shape)
    if sample.has_repeats and folds.are_random and sample.cluster is None:
        # A row that occurs several times is copied into each fold that gets some of its occurrences.
        growth = np.minimum(sample.frequency, folds.count).mean()
        require_memory(growth * sample.X.nbytes, options.control.max_memory, "Dividing the rows' counts among folds")
    rows = InMemoryData(sample, options.family, folds, options.measure)
    if options.cross_validates:
        check_class_sizes(sample, design.layout.classes)
        rows.divide()
    return _solve(design.layout, rows, design.index, folds, models, options, call)


def _solve(
    layout: Layout,
    source: TrainingData,
    index: pd.Index | None,
    folds: Folds,
    models: list[Model],
    options: Options,
    call: Call,
) -> Selection:
    """Follow the paths, and choose a model from them unless `lam` has fixed it."""
    rule = options.select if options.lam is None else None
    paths = Recipe(models, rule, options.lam, options.lambdas, options.auto).paths(source)
    path_set = PathSet(
        layout=layout,
        paths=paths,
        source=source,
        index=index,
        folds=folds,
        target=options.lam,
        explicit=options.lambdas is not None,
        n_jobs=options.n_jobs,
        progress=options.progress,
        measure=options.measure,
        auto=options.auto,
        call=call,
    )
    selection = select_by_rule(path_set, rule)
    warn_about(selection, new_path=True)
    return selection

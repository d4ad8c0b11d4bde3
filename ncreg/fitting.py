"""From the arguments of a call to a selection: read the data, follow the paths, and choose."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .control import require_memory
from .curves import add_bends, add_pairs, with_columns, without_curves
from .design.build import Design, from_formula, from_matrix
from .design.table import is_dask
from .errors import flag
from .inference.nuisance import estimate
from .options import Options
from .parallel import running
from .results.cautions import warn_about
from .results.path_set import Call, PathSet
from .results.selection import Selection, select_by_rule
from .selection.folds import check_class_sizes
from .selection.training_data import InMemoryData, TrainingData
from .selection.tuning import Recipe

Scope = Mapping[str, object]  # The functions and constants that a formula may use.


def fit_call(call: Call, scope: Scope, design: Design | None = None) -> Selection:
    """Make the fit. If its `design` is known already, the data is not read again."""
    options = Options.checked(call.arguments)
    # An iterator can be read only once, so the call keeps what was read from it.
    call = replace(call, arguments=call.arguments | {"folds": options.folds, "lambdas": options.lambdas})
    if is_dask(call.arguments.get("X")):
        raise TypeError("For a Dask frame, use ncreg.fit with a formula.")
    with running(options.n_jobs, options.progress):
        source: TrainingData
        if design or not is_dask(call.arguments.get("data")):
            design = without_curves(design) if design else read_design(call, options, scope)
            design, source, recipe = _in_memory(design, options)
            layout = design.layout
        else:
            from .distributed import open_frame

            layout, source, recipe = open_frame(call.arguments["formula"], call.arguments["data"], scope, options)
        path_set = PathSet(
            layout=layout,
            paths=recipe.paths(source),
            source=source,
            index=design.index if design else None,
            folds=source.folds,
            target=recipe.lam,
            explicit=recipe.lambdas is not None,
            n_jobs=options.n_jobs,
            progress=options.progress,
            measure=options.measure,
            auto=recipe.auto,
            call=call,
            kept=design.kept if design else None,
        )
        selection = select_by_rule(path_set, recipe.rule)
        warn_about(selection, new_path=True)
    return selection


def read_design(call: Call, options: Options, scope: Scope) -> Design:
    given = call.arguments
    if "formula" in given:
        return from_formula(given["formula"], given["data"], scope, options.for_design)
    return from_matrix(given["X"], given["y"], flag("intercept", given["intercept"]), options.for_design)


def _in_memory(design: Design, options: Options) -> tuple[Design, InMemoryData, Recipe]:
    """The design with any curves and pairs, its rows with their folds, and the recipe.

    The recipe's family has what it needs from the rows, such as a scale.
    """
    written = encoder = design.layout.encoder
    sample = design.sample
    family = options.family
    require_memory(family.memory(sample), options.control.max_memory, f"The {family.name} loss")
    curves = None
    if options.finds_shapes:
        encoder, sample, curves = add_bends(encoder, sample, sample.count, options)
    if family.nuisance:
        factor = curves.column_factors if curves else options.column_factors(encoder)
        family = estimate(sample, family, factor, options.selecting_lam).family
    mean_response = sample.weights @ sample.y / sample.weights.sum()
    recipe = options.recipe(written, family, mean_response, sample.shape)
    folds = options.fold_plan(design.fold_labels, design.splits)
    if sample.has_repeats and folds.are_random and sample.cluster is None:
        # A row that occurs several times is copied into each fold that gets some of its occurrences.
        growth = np.minimum(sample.frequency, folds.count).mean()
        require_memory(growth * sample.X.nbytes, options.control.max_memory, "Dividing the rows' counts among folds")
    if recipe.cross_validates and "class" in family.types:
        check_class_sizes(sample, design.layout.classes)
    rows = InMemoryData(sample, family, folds, options.measure)
    if curves and len(curves.paired):
        encoder, sample, curves = add_pairs(encoder, rows, recipe.models[0].with_curves(curves))
        rows = rows.on_sample(sample)
    if curves:
        design = with_columns(design, encoder, sample)
        recipe = recipe.with_curves(curves)
    if recipe.cross_validates:
        rows.divide()
    return design, rows, recipe

"""The frames that say how far a selection can be trusted: `mfdr()`, `stability()` and `infer()`."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.shape import Shape
from ..errors import flag, number, one_of, whole
from ..inference import methods, variables
from ..inference.halves import falsely_stable, stable_frequencies
from ..inference.mfdr import expected_false, local_rates, require_residuals, z_statistics
from ..inference.multiplicity import ADJUSTMENTS
from ..selection.training_data import InMemoryData
from . import assumptions, whole_variables
from .path_tables import by_stage
from .selection import Selection

METHODS = ("auto", "full", "debiased", "split")
DEFAULT_SPLITS = 50
LEVEL = 0.95


def mfdr(selection: Selection, by: str) -> pd.DataFrame:
    by = one_of("by", by, ("stage", "column"))
    selection.model.family.require("mfdr()")
    selection.model.require_selection("mfdr()")
    if selection.model.curves:
        raise ValueError(
            "mfdr() counts on one threshold for each column, which curves and pairs do not have. "
            "Use infer(by='term') or stability()."
        )
    rows = selection.path_set.rows("mfdr()")
    return _mfdr_by_stage(selection, rows) if by == "stage" else _mfdr_by_column(selection, rows)


def _mfdr_by_column(selection: Selection, rows: InMemoryData) -> pd.DataFrame:
    """The local false discovery rate of each penalised column, at the selected λ."""
    model = selection.model
    with selection.path_set.running():
        require_residuals(rows, selection.path, selection.fit)
        z = z_statistics(rows, selection.fit)
    is_candidate = model.blocks.spread(model.factor > 0) & ~np.isnan(z)
    rate = np.full(len(z), np.nan)
    rate[is_candidate] = local_rates(z[is_candidate], model.width)
    columns = {"estimate": selection.effects, "z": z, "mfdr": rate, "selected": selection.selected}
    return _by_column(selection, columns, lam=selection.lam)


def _mfdr_by_stage(selection: Selection, rows: InMemoryData) -> pd.DataFrame:
    stages = selection.path.stages
    fits = [stages.row(k) for k in range(len(stages))]
    with selection.path_set.running():
        counts = expected_false(rows, selection.path, fits)
    selected = np.array([count for count, _ in counts])
    false = np.array([count for _, count in counts])
    rate = np.minimum(false, selected) / np.maximum(selected, 1)
    return by_stage({"lam": stages.lam, "selected": selected, "expected_false": false, "mfdr": rate})


def stable(
    selection: Selection, pairs: int = 50, threshold: float = 0.75, size: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """Stability selection, with one row for each column; or for a fit with curves or pairs, each variable."""
    rows = selection.path_set.rows("stability()")
    model = selection.model
    model.require_selection("stability()")
    threshold = number("threshold", threshold, above=0.5, most=1)
    penalised = model.factor > 0
    varies = selection.fit.rank > 0
    if model.curves:
        penalised = model.curves.factor[:-1] > 0
        varies = np.bincount(model.curves.variables[:, 0], varies, len(penalised)) > 0
    candidates = max(int(np.count_nonzero(penalised & varies)), 1)
    if size is None:  # Take the largest size at which at most one false selection is expected.
        size = max(int(np.sqrt((2 * threshold - 1) * candidates)), 1)
    size = min(whole("size", size, 1), candidates)
    pairs = whole("pairs", pairs, 1)
    with selection.path_set.running():
        if model.curves:
            frequency = whole_variables.frequencies(selection, rows, pairs, size, _seed(selection, seed))
        else:
            frequency = model.blocks.spread(stable_frequencies(rows, model, pairs, size, _seed(selection, seed)))
            penalised = model.blocks.spread(penalised)
    bound = np.where(penalised, falsely_stable(frequency, size, candidates), np.nan)
    columns = {"frequency": frequency, "stable": frequency >= threshold, "expected_false": bound}
    names = whole_variables.names(selection) if model.curves else selection.names
    table = pd.DataFrame(columns, index=pd.Index(names, name="term"))
    bound_at_threshold = float(falsely_stable(np.array(threshold), size, candidates))
    table.attrs.update(threshold=threshold, size=size, expected_false=bound_at_threshold)
    return table


def inference(
    selection: Selection,
    method: str,
    by: str = "column",
    splits: int | None = None,
    level: float = LEVEL,
    seed: int | None = None,
    adjust: str = "fwer",
) -> pd.DataFrame:
    """P-values and intervals, with one row for each column or term."""
    asked = one_of("method", method, METHODS)
    by = one_of("by", by, ("column", "term"))
    if splits is not None and asked in ("full", "debiased"):
        raise ValueError(f"method={asked!r} does not split the rows, so it takes no splits=.")
    splits = whole("splits", DEFAULT_SPLITS if splits is None else splits, 1)
    level = number("level", level, above=0, below=1)
    adjust = one_of("adjust", adjust, ADJUSTMENTS)
    seed = _seed(selection, seed)
    model = selection.model.for_testing()
    model.family.require("infer()")
    method = whole_variables.method(model.curves, asked, by) if model.curves else asked
    rows = selection.path_set.rows("infer()")
    encoder = selection.layout.encoder
    terms = encoder.terms
    screen = None

    with selection.path_set.running():
        if model.curves:
            rows, model, terms, screen = whole_variables.to_test(selection, rows, splits, seed)
            method = variables.suitable_method(rows, model) if method == "auto" else method
        names = encoder.names if by == "column" else terms
        labels, index = _labels(names, model.shape, by)
        hypotheses = methods.state_hypotheses(rows, model, labels, np.array(terms), encoder.compound_terms())
        method = methods.suitable_method(rows, model, hypotheses.columns) if method == "auto" else method
        found = methods.adjusted_tests(method, rows, model, hypotheses, adjust, 1 - level, splits, seed, screen)
    table = found.table.set_axis(index)
    has_no_test = np.isnan(table["p_value"].to_numpy()[labels])
    obstacles = {names[j]: obstacle for j, obstacle in sorted(found.obstacles.items()) if has_no_test[j].any()}
    assumptions.warn_about_tests(rows, method, obstacles)
    words = assumptions.wording(
        rows, method, asked, splits, obstacles, has_imputed=bool(selection.layout.counts.imputed)
    )
    table.attrs = {"method": method, "level": level, "adjust": adjust, **words}
    is_biased = method == "full" and methods.full_fit_is_biased(rows, len(hypotheses.columns))
    if is_biased:
        table.attrs["notes"].append(assumptions.BIASED_OUTWARDS)
    if hypotheses.targets and (method != "full" or is_biased):
        table.attrs["notes"].append(assumptions.DOUBLE_SELECTION)
    columns = [] if selection.model.curves else encoder.names  # With curves, the tests have columns of their own.
    table.attrs["notes"] += assumptions.wide_interval_notes(rows, table, columns, selection.path_set.index)
    if method == "split":
        table.attrs["splits"] = splits
    return whole_variables.finished(selection, table) if selection.model.curves else table


def _labels(names: list[str], shape: Shape, by: str) -> tuple[Array, pd.Index]:
    """Columns of one name are tested together. So are a column's several coefficients, in the test of a term."""
    classes = shape.slope_labels
    labels, distinct = pd.factorize(pd.Index(names, dtype=str))
    index = distinct.rename("term")
    if classes and by == "term":
        labels = np.tile(labels[:, None], len(classes))
    elif classes:
        index = pd.MultiIndex.from_product([index, classes], names=["term", shape.heading])
        labels = np.arange(len(index)).reshape(-1, len(classes))
    return labels, index


def _by_column(selection: Selection, columns: dict[str, Array], **attrs: object) -> pd.DataFrame:
    table = pd.DataFrame(columns, index=pd.Index(selection.names, name="term"))
    table.attrs.update(attrs)
    return table


def _seed(selection: Selection, seed: int | None) -> int:
    if seed is None:
        return selection.path_set.folds.seed
    return whole("seed", seed, 0)


def method_of(infer: object) -> str | None:
    """The method that an argument ``infer=`` asks for, if it asks for any."""
    if isinstance(infer, str):
        return one_of("infer", infer, METHODS)
    if isinstance(infer, pd.DataFrame):
        raise ValueError("infer takes the name of a method, such as 'auto', and not the frame that infer() returns.")
    return "split" if flag("infer", infer) else None


def tests_for_table(selection: Selection, infer: object, by: str, adjust: str, level: float) -> pd.DataFrame | None:
    """The tests that an argument ``infer=`` asks for, if it asks for any."""
    method = method_of(infer)
    if method:
        return inference(selection, method, by, level=level, adjust=adjust)
    if adjust != "fwer" or level != LEVEL:
        raise ValueError("adjust= and level= apply to tests. Ask for those with infer='auto'.")
    return None

"""The words of a fit's summary: what was fitted, what was selected, and how well it predicts."""

import math

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import counted
from ..penalties import SCAD, Lasso
from ..results import tables
from ..results.selection import Selection
from ..results.terms import predictors, term_shapes
from ..selection.tuning import paired_se
from ..solvers.stages import Ending
from . import journal
from .document import Document, shorten
from .estimates import estimates
from .numbers import figure, ordinal
from .shapes import shapes

LONGEST_FORMULA = 250
MOST_REASONS = 6  # how many reasons for dropping rows are listed
MANY_DROPPED = 0.2  # Losing more than this share of the rows is worth a pointer to imputation.
LOOSE = 0.2  # A higher false discovery rate than this could be misread as saying that nothing is real.
EARLY_ENDINGS = (Ending.DIVERGED, Ending.SATURATED, Ending.STALLED, Ending.MAX_TERMS)
QUALITY = {
    "accuracy": "accuracy {:.3f}",
    "dispersion": "Pearson dispersion {:.3g}",
    "concordance": "concordance {:.3f}",
}
HELD_OUT_QUALITY = {"cv_accuracy": "accuracy {:.3f}", "cv_auc": "AUC {:.3f}", "cv_concordance": "concordance {:.3f}"}


def summarise(selection: Selection, terms: pd.DataFrame, glance: pd.Series, max_rows: int, as_ratios: bool) -> Document:
    """`terms` is the frame of `tidy()`, with or without tests. `as_ratios` says that it is exponentiated."""
    facts = [
        ("Formula", _formula(selection)),
        ("Family", _family(selection)),
        ("Rows", _rows(selection)),
        ("Strata", _strata(selection)),
        ("Subjects", _subjects(selection)),
        ("Missing", _missing(selection)),
        ("Times", _times(selection)),
        ("Penalty", _penalty(selection)),
        ("Selected", _selected(selection)),
        ("Cut-points", _cutpoints(selection)),
        ("In sample", _in_sample(selection, glance)),
        ("Tuning scores", _tuning_scores(selection, glance)),
        ("Compared", _compared(selection)),
        ("Solver", _convergence(selection)),
    ]
    facts = [(name, text) for name, text in facts if text]
    table = shapes if selection.model.curves else estimates
    columns, notes = table(selection, terms, max_rows, as_ratios)
    if "p_value" in terms:
        notes.append(f"Tests: {terms.attrs['description']}.")
    else:
        notes += _by_chance(selection) + _beside_selected_controls(selection)
    rows = list(zip(*columns.values(), strict=True))
    coefficients = journal.coefficients(selection, terms, as_ratios)
    statistics = journal.statistics(selection, terms, glance, as_ratios)
    response = selection.layout.response
    return journal.Summary(_title(selection), facts, list(columns), rows, notes, coefficients, response, statistics)


def _title(selection: Selection) -> str:
    model = selection.model
    if selection.lam == 0:
        return f"Unpenalised {model.family.title}"
    if model.alpha == 0:
        penalty = "ridge"
    elif _is_lasso(selection):
        penalty = "lasso-penalised" if model.alpha == 1 else "elastic net"
    else:
        penalty = (
            f"{model.penalty.name}-penalised" if model.alpha == 1 else f"{model.penalty.name}- and ridge-penalised"
        )
    title = f"{penalty} {model.family.title}"
    if model.blocks.grouped and not (model.group_norm == 1 and _is_lasso(selection)):
        return f"Group {title}"
    return title[0].upper() + title[1:]


def _is_lasso(selection: Selection) -> bool:
    return isinstance(selection.model.penalty, Lasso) or selection.model.gamma == math.inf


def _formula(selection: Selection) -> str:
    layout = selection.layout
    formula = layout.formula or f"{layout.response} ~ X"
    return shorten(" ".join(formula.split()), LONGEST_FORMULA)


def _family(selection: Selection) -> str:
    family = selection.model.family
    layout = selection.layout
    parts = [family.name]
    settings = {setting: value for setting, value in family.settings.items() if value is not None}
    # The radius is mentioned only where it matters, below.
    parts += [f"{setting} = {value}" for setting, value in settings.items() if setting != "radius"]
    parts += [f"{name} = {figure(value, 3)} (estimated)" for name, value in family.estimates.items()]
    parts += filter(None, [family.describe(layout.response, layout.classes)])
    if selection.ball_binds:
        parts.append(f"radius = {family.ball:g} binds, so it shrinks the estimates")
    if layout.weighting.weights:
        parts.append(_weights(selection))
    for variable in layout.offsets.variables:
        label = variable.expression.label
        parts.append(label if label.startswith("offset(") else f"offset {label}")
    if any(layout.offsets.of_classes):
        parts.append(f"offsets {', '.join(filter(None, layout.offsets.of_classes))}")
    if layout.offsets.given:
        parts.append("offset values")
    return ", ".join(parts) if len(parts) > 1 else ""  # The title has the name.


def _weights(selection: Selection) -> str:
    layout = selection.layout
    unnamed = layout.weighting.weights == "given"
    if layout.weighting.rates:
        source = "the weights" if unnamed else layout.weighting.weights
        return f"{selection.model.family.weight_unit} from {source}"
    return "weighted" if unnamed else f"weighted by {layout.weighting.weights}"


def _penalty(selection: Selection) -> str:
    model = selection.model
    parts = _penalty_settings(selection) if selection.lam else ["none"]
    if model.bounds is not None:
        parts.append(_bounds(model.bounds, selection.beta))
    if model.method != "path":
        parts.append(f"method {model.method}")
    return f"{', '.join(parts)}; lambda = {_lambda(selection)}"


def _penalty_settings(selection: Selection) -> list[str]:
    model = selection.model
    parts = [_shape(selection)]
    if isinstance(model.penalty, SCAD) and model.penalty.knot != 1:
        parts.append(f"first knot at {model.penalty.knot:.4g} lambda")
    if 0 < model.alpha < 1:
        parts.append(f"alpha = {model.alpha:g} (so {100 * (1 - model.alpha):g}% of the penalty is ridge)")
    if model.blocks.grouped:
        parts.append(counted(len(model.factor), "group"))
    if model.group_norm == 1:
        parts.append("each by its sum of absolute coefficients")
    factor = model.factor
    if model.curves:
        factor = model.curves.factor[:-1]  # The columns of curves and pairs have factors that the user did not give.
        parts += [] if _is_lasso(selection) else ["on whole variables"]
    unpenalised = factor == 0
    if unpenalised.any():
        parts.append(f"{unpenalised.sum()} unpenalised")
    if (factor[~unpenalised] != 1).any():
        parts.append("with penalty factors")
    if not model.standardize:
        parts.append("columns not standardised")
    return parts


def _bounds(bounds: Array, beta: Array) -> str:
    bounded = int(np.isfinite(bounds).any(axis=1).sum())
    reached = int(((bounds == beta[:, None]).any(axis=1) & (beta != 0)).sum())
    text = f"bounds on {counted(bounded, 'column')}"
    return f"{text} ({reached:,} at a nonzero bound)" if reached else text


def _shape(selection: Selection) -> str:
    """The penalty with its γ, and what it was preferred to."""
    model = selection.model
    name = model.penalty.name
    paths = selection.path_set.paths
    if model.alpha == 0:
        return "ridge"
    if model.gamma is None:
        return "elastic net" if _is_lasso(selection) and model.alpha < 1 else name
    text = f"lasso ({name} with gamma = inf)" if _is_lasso(selection) else f"{name}, gamma = {model.gamma:.4g}"
    others = [path.model.gamma for path in paths if path is not selection.path]
    if not others:
        return text
    rivals = ", ".join("the lasso" if gamma == math.inf else f"{gamma:.4g}" for gamma in others)
    if others[0] != math.inf:
        rivals = f"gamma = {rivals}"
    return f"{text}, chosen {'by auto ' if selection.path_set.auto else ''}over {rivals}"


def _rows(selection: Selection) -> str:
    layout = selection.layout
    text = f"{layout.nobs:,} used"
    if layout.weighting.freq_weights:
        source = "freq_weights" if layout.weighting.freq_weights == "given" else layout.weighting.freq_weights
        text += f" ({counted(layout.counts.rows, 'row')}, repeated by {source})"
    if layout.weighting.cluster:
        source = "" if layout.weighting.cluster == "given" else f" by {layout.weighting.cluster}"
        text += f" ({layout.counts.clusters:,} clusters{source})"
    if "events" in selection.facts:
        competing = (
            f", and {selection.facts['competing']:,.0f} of other causes" if "competing" in selection.facts else ""
        )
        text += f" ({counted(int(selection.facts['events']), 'event')}{competing})"
    if selection.path.count != layout.nobs:
        text += f" ({counted(round(selection.path.count), 'trial')})"
    if not layout.counts.reasons:
        return f"{text}, none dropped"
    commonest_first = sorted(layout.counts.reasons.items(), key=lambda item: -item[1])
    reasons = [f"{reason}: {count:,}" for reason, count in commonest_first]
    return f"{text}, {layout.counts.dropped:,} dropped ({_listed(reasons)})"


def _strata(selection: Selection) -> str:
    strata = selection.layout.strata
    if strata is None:
        return ""
    source = "" if strata.given else f" by {strata.label}"
    return f"{len(strata.levels):,}{source}, each with its own baseline hazard"


def _subjects(selection: Selection) -> str:
    if selection.layout.weighting.cluster or not selection.layout.intervals:
        return ""
    return "each start-stop row is taken for a separate subject; if rows share one, name the subjects with cluster="


def _missing(selection: Selection) -> str:
    """The gaps that were filled, or a pointer to filling them if many rows were lost."""
    layout = selection.layout
    if layout.counts.imputed:
        commonest_first = sorted(layout.counts.imputed.items(), key=lambda item: -item[1])
        columns = _listed([f"{name}: {count:,}" for name, count in commonest_first])
        total = counted(sum(layout.counts.imputed.values()), "value")
        return f"{total} imputed, by the mean or as a level of a factor ({columns})"
    if layout.counts.recoverable and layout.counts.dropped > MANY_DROPPED * (
        layout.counts.rows + layout.counts.dropped
    ):
        return f"missing='impute' would keep {counted(layout.counts.recoverable, 'more row')}"
    return ""


def _times(selection: Selection) -> str:
    parts = []
    for kind, unit in (("date", "days since 1970-01-01 (UTC)"), ("duration", "days")):
        names = [name for name, found in selection.layout.inputs.times.items() if found == kind]
        if names:
            parts.append(f"{_listed(names, ', ')} counted in {unit}")
    return "; ".join(parts)


def _listed(items: list[str], separator: str = "; ") -> str:
    if len(items) > MOST_REASONS:
        listed = items[: MOST_REASONS - 1]
        items = [*listed, f"and {len(items) - len(listed):,} more columns"]
    return separator.join(items)


def _lambda(selection: Selection) -> str:
    text = f"{figure(selection.lam)}, {_how_chosen(selection)}"
    count = len(selection.path.stages)
    if selection.rule and count > 1 and selection.stage == count - 1:  # A smaller λ might have been better.
        text += f" (the {ordinal(count)} and last value)"
    return text


def _how_chosen(selection: Selection) -> str:
    path_set = selection.path_set
    if selection.rule in ("cv", "cv1se"):
        folds = path_set.folds
        text = f"by {folds.count}-fold cross-validation"
        if folds.splits is not None:
            text = f"by cross-validation on {counted(folds.count, 'given split')}"
        if path_set.measure != "deviance":
            text += f", scored by {selection.measure.label}"
        return text if selection.rule == "cv" else f"{text}, one-standard-error rule"
    if selection.rule:
        return f"by {selection.rule.upper()}"
    stages = selection.path.stages
    missed_target = path_set.target is not None and stages.ending is not Ending.TARGET
    if missed_target and selection.stage == len(stages) - 1:
        return f"short of the target {path_set.target:.4g}"
    return "as given"


def _selected(selection: Selection) -> str:
    if selection.model.curves:
        return _selected_variables(selection)
    blocks = selection.model.blocks
    beta = selection.effects
    text = f"{selection.fit.size[0]:,} of {counted(len(beta), 'column')}"
    if blocks.grouped:
        groups = int((blocks.norms(beta) > 0).sum())
        text += f", in {counted(groups, 'group')}"
    return text


def _selected_variables(selection: Selection) -> str:
    encoder = selection.layout.encoder
    offered = len(set(encoder.sources(np.arange(len(encoder.names)))))
    found = list(term_shapes(selection).values())
    text = f"{len(predictors(selection)):,} of {counted(offered, 'variable')}"
    counts = {"curve": found.count("curved"), "pair": found.count("interaction")}
    extras = [counted(count, noun) for noun, count in counts.items() if count]
    return f"{text}, with {' and '.join(extras)}" if extras else text


def _cutpoints(selection: Selection) -> str:
    if not selection.model.shape.is_parallel:
        return ""
    cutpoints = [f"{name} {figure(value, 3)}" for name, value in tables.cutpoints(selection).items()]
    if len(cutpoints) > MOST_REASONS:
        cutpoints[2:-2] = ["..."]
    return ", ".join(cutpoints)


def _by_chance(selection: Selection) -> list[str]:
    """What selection alone shows, for a summary without tests."""
    tested = selection.facts.get("tested")
    if not tested or selection.lam == 0:
        return []
    false = selection.facts["expected_false"]
    if false > LOOSE * tested:
        return ["Selection is no test: noise can enter at this lambda. summary(infer='auto') tests each effect."]
    count = "under 0.01" if false < 0.01 else f"about {figure(false, 2)}"
    return [
        f"If all columns were independent noise, {count} would be selected (mFDR {false / tested:.0%}; see mfdr())."
    ]


def _beside_selected_controls(selection: Selection) -> list[str]:
    """An unpenalised treatment takes over the effects of the controls that selection drops or shrinks."""
    is_unpenalised = selection.model.factor == 0
    if selection.lam == 0 or not is_unpenalised.any() or is_unpenalised.all():
        return []
    return ["An unpenalised term can stand in for columns that the penalty holds back. For its effect, use effect()."]


def _in_sample(selection: Selection, glance: pd.Series) -> str:
    family = selection.model.family
    facts = selection.facts
    parts = []
    # A partial likelihood has another scale out of sample, so it is not shown for comparison.
    if family.deviance_by_row:
        parts.append(f"mean {family.misfit} {figure(glance['deviance'] / selection.path.count)}")
    parts.append(f"{family.explained} {glance['explained']:.3f}")
    parts += [template.format(facts[name]) for name, template in QUALITY.items() if name in facts]
    return ", ".join(parts)


def _tuning_scores(selection: Selection, glance: pd.Series) -> str:
    cv = selection.path.cv
    family = selection.model.family
    if cv is None or pd.isna(glance["cv_error"]):
        return ""
    text = f"cross-validated {selection.measure.label} {figure(glance['cv_error'])}"
    if pd.notna(glance["cv_se"]):
        text += f" (SE {figure(glance['cv_se'], 3)})"
    if family.deviance_by_row and selection.path_set.measure == "deviance":
        text += f", {family.explained.removeprefix('deviance ')} {glance['cv_explained']:.3f}"
    for name, template in HELD_OUT_QUALITY.items():
        if pd.notna(glance.get(name)) and name != f"cv_{selection.measure.name}":
            text += f", {template.format(glance[name])}"
    if len(cv.mean) < len(selection.path.stages):
        text += f"; the folds share only the first {counted(len(cv.mean), 'value')} of lambda"
    return f"{text}; optimistic: see validate()"


def _compared(selection: Selection) -> str:
    """The evidence on which gamma="auto" chose between the nonconvex penalty and the lasso."""
    if not selection.path_set.auto or selection.rule != "cv":
        return ""
    nonconvex, lasso = selection.path_set.paths
    assert nonconvex.cv and lasso.cv
    scores = nonconvex.scores("cv")
    lasso_scores = lasso.scores("cv")
    if not np.isfinite([scores.min(), lasso_scores.min()]).all():
        return ""
    penalty = selection.model.penalty.name
    best = figure(nonconvex.cv.mean[scores.argmin()])
    lasso_best = figure(lasso.cv.mean[lasso_scores.argmin()])
    text = f"the best {selection.measure.label} is {best} for {penalty} and {lasso_best} for the lasso"
    se = paired_se(nonconvex, lasso)
    if not math.isnan(se):
        text += f" (SE of the difference {figure(se, 2)})"
    if _is_lasso(selection) and scores.min() < lasso_scores.min():
        text += f"; {penalty} must win by one SE, with finite estimates"
    return text


def _convergence(selection: Selection) -> str:
    """It is empty if the solver converged all along the path."""
    stages = selection.path.stages
    model = selection.model
    failed = int((~selection.path.converged).sum())
    values = f"{len(stages):,} values of lambda"
    if not selection.fit.converged[0]:
        text = "DID NOT CONVERGE at this lambda, so the estimates are unfinished"
    elif failed:
        text = f"converged at this lambda, but not at {failed:,} of the {values}"
    elif model.method == "proximal":
        text = "converged at this lambda; the others are solved roughly, as in the paper"
    elif stages.ending in EARLY_ENDINGS:
        text = "converged"
    else:
        return ""
    if stages.ending in EARLY_ENDINGS:
        text += f"; the path ends at lambda = {figure(stages.lam[-1], 3)} because {selection.path.ending}"
    return text

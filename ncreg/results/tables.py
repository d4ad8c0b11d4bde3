"""The frames that describe the selected solution: `params`, `tidy()` and `glance()`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.columns import Level
from ..design.pieces import TermColumns
from ..families import Family
from ..selection.criteria import PRICES
from ..selection.training_data import InMemoryData
from .selection import Selection

TERM_COLUMNS = {"term": str, "estimate": float, "std_estimate": float, "entered": float, "shrunk": bool}


def params(selection: Selection) -> pd.Series | pd.DataFrame:
    shape = selection.model.shape
    if selection.lists_intercept:
        return shape.labelled(np.concatenate([[selection.intercept], selection.beta]), ["Intercept", *selection.names])
    return shape.labelled(selection.beta, selection.names)


def cutpoints(selection: Selection) -> pd.Series:
    model = selection.model
    if not model.shape.is_parallel:
        raise AttributeError(f"Only an ordinal fit has cut-points, and this one's family is {model.family.name}.")
    return model.shape.labelled(-np.asarray(selection.intercept), list(map(str, model.shape.labels)))


def terms(selection: Selection) -> pd.DataFrame:
    """One row for the intercept and one for each selected column; or for each coefficient, if a column has several."""
    return _for_each_coefficient(selection, _terms(selection, np.flatnonzero(selection.selected)))


def tested_terms(selection: Selection, tests: pd.DataFrame) -> pd.DataFrame:
    """`terms` joined to the frame of `infer()`, whose `attrs` it keeps. Every significant column has a row."""
    significant = tests["p_value"].to_numpy() < 1 - tests.attrs["level"]
    keys = list(tests.index.names)
    shown = selection.selected | significant.reshape(len(selection.names), -1 if len(tests) else 1).any(axis=1)
    table = _for_each_coefficient(selection, _terms(selection, np.flatnonzero(shown)))
    table = table.rename(columns={"estimate": "penalized"}).join(tests, on=keys)
    first = [*keys, *tests.columns]
    table = table[first + [name for name in table.columns if name not in first]]
    # Once exponentiated, a large finite bound could not be told from an infinite one.
    table.attrs = tests.attrs | {"unbounded": table.index[table["upper"] == np.inf].tolist()}
    return table


def require_ratios(family: Family) -> None:
    if family.ratio is None:
        raise ValueError(
            f"exponentiate=True needs a log or logit link. The coefficients of the {family.name} family are "
            "differences in the response, and their exponentials are not ratios."
        )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A table of terms, with its estimates and their bounds as ratios. Standard errors stay on the link's scale."""
    table = table.copy()
    columns = table.columns.intersection(["estimate", "penalized", "lower", "upper"])
    with np.errstate(over="ignore"):
        table[columns] = np.exp(table[columns])
    return table


def _for_each_coefficient(selection: Selection, table: pd.DataFrame) -> pd.DataFrame:
    """A table of `_terms` with each row repeated for its coefficients, if it has several."""
    shape = selection.model.shape
    if not shape.slope_labels:
        return table
    estimates = params(selection).loc[table["term"]].to_numpy().ravel()
    table = table.merge(pd.Series(shape.slope_labels, name=shape.heading), how="cross")
    table["estimate"] = estimates
    table["std_estimate"] = estimates * table["term"].map(pd.Series(selection.fit.sd, selection.names)).astype(float)
    return table[["term", shape.heading, *list(TERM_COLUMNS)[1:]]]


def _terms(selection: Selection, index: Array) -> pd.DataFrame:
    """A column that has several coefficients is shown by their norm."""
    model = selection.model
    beta = selection.effects
    std_beta = beta * selection.fit.sd
    is_shrunk = selection.shrunk
    # Between two stages a column can be selected before the path shows it. An unpenalised one never enters.
    entered = np.full(len(beta), selection.lam)
    stages = selection.path.stages
    np.maximum.at(entered, stages.effects.indices, np.repeat(stages.lam, stages.size))
    entered[model.blocks.spread(model.factor == 0)] = np.nan
    entered[beta == 0] = np.nan
    names = selection.names
    rows = [(names[j], beta[j], std_beta[j], entered[j], is_shrunk[j]) for j in index]
    if selection.lists_intercept:
        intercept = np.nan if model.shape.labels else selection.intercept
        rows.insert(0, ("Intercept", intercept, np.nan, np.nan, False))
    return pd.DataFrame(rows, columns=list(TERM_COLUMNS)).astype(TERM_COLUMNS)


def largest_terms(selection: Selection) -> pd.DataFrame:
    """The selected columns, indexed by name, with the largest standardised estimate first."""
    table = _terms(selection, np.flatnonzero(selection.selected)).set_index("term").drop("Intercept", errors="ignore")
    sizes = table["std_estimate"].abs().to_numpy()
    return table.iloc[np.argsort(-sizes, kind="stable")]


def for_plotting(selection: Selection, table: pd.DataFrame, most: int, per_sd: bool) -> pd.DataFrame:
    """The terms that are largest per standard deviation, by name, in the order of the estimates that are shown.

    The columns of one term stay together, in their own order. ``attrs["total"]`` is the number that there were.
    A column that could not be tested keeps its penalised estimate.
    """
    table = table.set_index("term").drop("Intercept", errors="ignore")
    index = pd.Index(selection.names).get_indexer(table.index)
    heading = selection.model.shape.heading
    if heading in table:
        table.index = pd.Index([f"{name} ({label})" for name, label in table[heading].items()], name="term")
    if "penalized" in table:
        table["estimate"] = table["estimate"].fillna(table["penalized"])
    sd = selection.fit.sd[index]
    size = (table["estimate"] * sd).abs()
    if per_sd:
        columns = table.columns.intersection(["estimate", "lower", "upper"])
        table[columns] = table[columns].mul(sd, axis=0)
    term = pd.Series(np.array(selection.layout.encoder.terms)[index], table.index)
    kept = size.index.isin(size.nlargest(most).index)
    size_of_term = table["estimate"].abs()[kept].groupby(term).transform("max")
    shown = table.loc[size_of_term.sort_values(ascending=False, kind="stable").index]
    shown.attrs = {"total": len(table)}
    return shown


def reference_levels(selection: Selection, names: Iterable[str]) -> dict[str, Level]:
    """The reference level of each factor behind these columns, if it is coded by treatment contrasts."""
    wanted = set(names)
    references = {}
    for piece in selection.layout.encoder.pieces:
        if not isinstance(piece, TermColumns) or wanted.isdisjoint(piece.names):
            continue
        all_names = "\n".join(piece.names)
        for variable in piece.variables:
            label = variable.expression.label
            if variable.levels and f"{label}[T." in all_names:
                without_column = (level for level in variable.levels if f"{label}[T.{level}]" not in all_names)
                references[label] = next(without_column, variable.levels[0])
    return references


def glance(selection: Selection) -> pd.DataFrame:
    """One row with the settings of the fit and the measures of its quality."""
    path = selection.path
    model = selection.model
    fit = selection.fit
    unit = model.family.deviance_unit
    null_deviance = fit.null_deviance or np.nan  # There is no share of zero to explain.
    cv_error, cv_se = _cv_error(selection)
    cv_explained = np.nan
    if model.family.deviance_by_row and selection.path_set.measure == "deviance":
        cv_explained = 1 - cv_error * unit * path.count / null_deviance
    criteria = {rule: path.criterion(rule, fit)[0] for rule in PRICES}
    facts = {name: value for name, value in selection.facts.items() if name != "tested"}
    row = {
        "family": model.family.name,
        "penalty": selection.penalty_name,
        "method": model.method,
        "gamma": model.gamma or np.nan,
        "select": selection.rule or "given",
        "lam": fit.lam[0],
        "size": fit.size[0],
        "nobs": selection.layout.nobs,
        "deviance": fit.deviance[0] / unit,
        "null_deviance": fit.null_deviance / unit,
        "explained": 1 - fit.deviance[0] / null_deviance,
        "cv_error": cv_error,
        "cv_se": cv_se,
        "cv_explained": cv_explained,
        **criteria,
        "converged": fit.converged[0],
        **facts,
        **model.family.constants,
        "measure": selection.path_set.measure,
    }
    return pd.DataFrame([row])


def _cv_error(selection: Selection) -> tuple[float, float]:
    """The cross-validated error at the selected λ and its standard error, with NaN for what is not known."""
    cv = selection.path.cv
    stage = selection.stage
    if cv is None or stage is None or not selection.is_validated:
        return np.nan, np.nan
    if callable(cv.spread) and not isinstance(selection.path_set.source, InMemoryData):
        return cv.mean[stage], np.nan  # The standard error alone is not worth a pass over a cluster.
    return cv.mean[stage], cv.se[stage]

"""A fit's summary, with the attributes through which the package maketables sets it in a journal's table."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..results.selection import Selection
from ..results.terms import predictors
from .document import Document

LABELS = {
    "selected": "Variables selected",
    "explained": "Deviance explained",
    "cv_explained": "Deviance explained, cross-validated",
    "lam": "Lambda",
    "estimates": "Estimates",
    "adjust": "Adjustment of p-values",
}
ESTIMATES = {"full": "full model", "debiased": "debiased", "split": "sample splitting"}
ADJUSTMENTS = {"fwer": "familywise", "fdr": "false discovery rate", "none": "none"}


@dataclass(frozen=True, repr=False)
class Summary(Document):
    """The report of `Fit.summary`."""

    __maketables_coef_table__: pd.DataFrame = field(compare=False)
    __maketables_depvar__: str
    _statistics: dict[str, object] = field(compare=False)

    def __maketables_stat__(self, key: str) -> object:
        return self._statistics.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return LABELS

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """A reader must be told what the estimates are, and whether the stars allow for the number of tests."""
        # Tests choose their own controls, so beside them the fit's size would be misread.
        last = ("estimates", "adjust") if "adjust" in self._statistics else ("selected", "estimates")
        return [key for key in ("N", "n_clusters", "events", *last) if key in self._statistics]


def coefficients(selection: Selection, terms: pd.DataFrame, as_ratios: bool) -> pd.DataFrame:
    """The frame of `tidy()` under maketables' names. What was not computed is NaN, and shows as a dash."""
    if as_ratios or "p_value" in terms:  # The intercept is neither a ratio nor tested.
        terms = terms[terms["term"] != "Intercept"]
    heading = selection.model.shape.heading
    names = terms["term"] + " (" + terms[heading].astype(str) + ")" if heading in terms else terms["term"]
    level = 100 * terms.attrs.get("level", 0.95)
    titles = {"estimate": "b", "se": "se", "p_value": "p", "lower": f"ci{level:g}l", "upper": f"ci{level:g}u"}
    table = terms.reindex(columns=list(titles)).rename(columns=titles).set_axis(pd.Index(names, name="Coefficient"))
    with np.errstate(divide="ignore"):  # A ratio can be too small to hold.
        table["t"] = (np.log(table["b"]) if as_ratios else table["b"]) / table["se"]
    if as_ratios:
        # A standard error that stands under a ratio is read in its units, so the delta method gives it those.
        table["se"] *= table["b"]
    return table


def statistics(selection: Selection, terms: pd.DataFrame, glance: pd.Series, as_ratios: bool) -> dict[str, object]:
    """The numbers of `glance()`, and those that maketables has names for."""
    layout = selection.layout
    family = selection.model.family
    kind = ESTIMATES[terms.attrs["method"]] if "p_value" in terms else "penalised"
    found = {str(key): value for key, value in glance.items()}
    found["N"] = layout.nobs
    found["selected"] = len(predictors(selection))
    found["estimates"] = f"{family.ratio}, {kind}" if as_ratios else kind
    if "p_value" in terms:
        found["adjust"] = ADJUSTMENTS[terms.attrs["adjust"]]
    if layout.weighting.cluster:
        found["n_clusters"] = layout.counts.clusters
    return found

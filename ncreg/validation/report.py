"""What `Fit.validate` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import one_of
from ..render.document import Document
from . import figures, wording
from .evidence import Evidence


@dataclass(frozen=True, repr=False, eq=False)
class ValidationReport(Document):
    """How well a model predicts rows that it has not seen. It prints and converts as a summary does.

    Attributes
    ----------
    table : DataFrame
        A row for each measure, with its `estimate`, the `lower` and `upper` ends of its interval, and its `apparent`
        value on all the training rows. With ``by=``, it has those rows for each level.
    predictions : Series or DataFrame
        Each row's prediction from fits that did not see it, averaged over the repeats, or NaN if it was not tested.
        For a survival model it is the risk by ``time=``, or else the hazard relative to the average training row.
    selected : Series or None
        For each variable, the share of the refits that used it. It is None for new rows, which need no refits.
    failures : list of str
        The error of each refit that failed.
    """

    table: pd.DataFrame
    predictions: pd.Series | pd.DataFrame
    selected: pd.Series | None
    failures: list[str]
    _evidence: Evidence

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def plot(self, kind: str = "calibration", ax: Any = None) -> Any:
        """Draw a plot, and return its matplotlib axes. Each class, and each level of ``by=``, has a curve.

        Parameters
        ----------
        kind
            One of these. For a survival model, all but "stability" need ``validate(time=)``.

            - "calibration": a smooth curve of the observed response against the prediction, with a band.
            - "roc": the true against the false positive rate.
            - "decision": the net benefit of treating the rows whose risk reaches each threshold.
            - "lift": the observed and the predicted mean in each tenth of the rows, in order of prediction.
            - "stability": how much a row's prediction moves between the refits.
        ax
            The axes to draw on. By default, a new figure is made.
        """
        return figures.KINDS[one_of("kind", kind, figures.KINDS)](self._evidence, ax)


def report(evidence: Evidence, apparent: dict[str, float]) -> ValidationReport:
    groups = evidence.groups()
    tables = [evidence.table(rows) for rows in [evidence.rows, *groups.values()]]
    for table in tables:
        table["apparent"] = [apparent.get(name, np.nan) for name in table.index]
    shown = tables[0].copy()
    if not (evidence.refits or evidence.selection.model.family.deviance_by_row):
        shown.loc["deviance", "apparent"] = np.nan  # That of a partial likelihood grows with the number of rows.
    lines = wording.lines(shown)
    for (level, rows), table in zip(groups.items(), tables[1:], strict=True):
        lines += [[""] * 4, wording.group_heading(evidence, level, rows), *wording.lines(table.assign(apparent=np.nan))]
    table = tables[0] if evidence.by is None else pd.concat(tables[1:], keys=list(groups), names=[evidence.by.name])
    return ValidationReport(
        title=wording.title(evidence),
        facts=wording.facts(evidence),
        header=wording.header(evidence),
        rows=lines,
        notes=wording.notes(evidence, tables),
        table=table.drop(columns="label"),
        predictions=evidence.predictions(),
        selected=evidence.selected(),
        failures=evidence.refits.failures if evidence.refits else [],
        _evidence=evidence,
    )

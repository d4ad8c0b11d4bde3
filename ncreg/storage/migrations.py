"""Bringing the document of an older file up to the present format."""

import numpy as np

from ..compiled import Array
from .archive import Record


def upgrade(document: Record, version: int) -> None:
    """Change the document in place, one version at a time."""
    if version < 2:
        _from_version_1(document)
    if version < 3:
        _from_version_2(document)


def _from_version_2(document: Record) -> None:
    """Give each key that version 3 adds the value that an older fit had in effect."""
    document["layout"]["types"] = {}
    document["model"].update(group_norm=2, curves=None)
    if document["call"]:
        document["call"]["options"].update(group_norm=2, curves=False, interactions=False)
    if document["rows"]:
        document["rows"]["mean_weight"] = 1.0


def _from_version_1(document: Record) -> None:
    """Give each key that version 2 adds the value that an older fit had in effect."""
    document.update(call=None, fills=None, strata=None, left_side=_plain_response(document))
    document["study"].update(splits=False, measure="deviance", auto=False)
    for variable in document["variables"]:
        variable.update(average=None, times={})
    document["model"].update(classes=0, bounds=None, curvature=1.0)  # Only ridge, which is new, uses the curvature.
    layout = document["layout"]
    layout.update(rows=layout["nobs"], freq_weights=None, rates=False, class_offsets=[], cluster=None, clusters=0)
    layout.update(statuses=[], imputed={}, recoverable=0, times={}, intervals=False)
    layout["average"] = _average_row(document)
    for path in document["paths"]:
        path.update(knot=1.0, by_fold=None)
        path["stages"]["spectrum"] = None
    document["choice"]["fit"]["spectrum"] = None
    rows = document["rows"]
    if rows:
        rows.update(frequency=np.ones(len(rows["y"]), int), exposure=None, cluster=None)


def _plain_response(document: Record) -> Record | None:
    """Version 1 kept only the label of the response, which is enough to read it if it is the name of a column."""
    name = document["layout"]["response"]
    if document["layout"]["formula"] is None or "(" in name:
        return None
    variable = {"label": name, "code": f"Q({name!r})", "levels": None, "fields": None, "rowwise": True}
    return variable | {"states": {}, "values": {}, "functions": [], "average": None, "times": {}}


def _average_row(document: Record) -> tuple[Array, float] | None:
    """The mean shifted columns and the mean offset; None if they are not needed or cannot be recovered."""
    if document["model"]["family"] != "cox":
        return None
    rows = document["rows"]
    if rows:
        weights = rows["weights"] / rows["weights"].sum()
        return rows["X"] @ weights, float(rows["offset"] @ weights)
    layout = document["layout"]
    if layout["weights"] or layout["offset_given"] or document["offsets"] or document["sparse"]:
        return None
    # A dense design is shifted by its unweighted mean, so its shifted columns average zero.
    return np.zeros_like(layout["shift"]), 0.0

"""The frame that sets several fits side by side."""

import numpy as np
import pandas as pd

from ..errors import DataWarning, listing, warn
from . import tables
from .selection import Selection

MEASURES = ["gamma", "lam", "size", "explained", "cv_error", "cv_se", "hbic"]
SAME_DEVIANCE = 1e-6  # Null deviances within this relative distance differ only by the error of their fits.


def compare(unnamed: list[Selection], named: dict[str, Selection]) -> pd.DataFrame:
    """One column for each fit, with its measures and then its estimates of the terms that any fit selects."""
    selections = [*unnamed, *named.values()]
    glances = pd.concat([tables.glance(selection) for selection in selections], ignore_index=True)
    difference = _unlike_errors(glances) or _unlike_losses(selections, glances)
    if difference:
        warn(difference, DataWarning)
    measures = glances[MEASURES].T.rename("({})".format)
    estimates = pd.concat([_estimates(selection) for selection in selections], axis=1, sort=False)
    ever_selected = (estimates.fillna(0) != 0).any(axis=1)
    titles = [*_titles(glances)[: len(unnamed)], *named]
    numbered = titles.copy()
    for k in range(len(unnamed)):
        if titles.count(titles[k]) > 1:
            numbered[k] += f" ({k + 1})"
    return pd.concat([measures, estimates[ever_selected]]).set_axis(numbered, axis=1)


def _unlike_errors(glances: pd.DataFrame) -> str | None:
    validated = glances[glances["cv_error"].notna()]
    for column, what in (("measure", "measures"), ("nobs", "numbers of rows")):
        values = validated[column].unique().tolist()
        if len(values) > 1:
            return f"The fits differ in their {what} ({listing(values)}), so cv_error does not rank them."
    return None


def _unlike_losses(selections: list[Selection], glances: pd.DataFrame) -> str | None:
    """Fits with one null deviance have one loss, whatever their names, as the Poisson and the quasi-Poisson do."""
    if np.allclose(glances["null_deviance"], glances["null_deviance"][0], rtol=SAME_DEVIANCE, atol=0):
        return None
    responses = dict.fromkeys(selection.layout.response for selection in selections)
    if len(responses) > 1:
        return f"The fits differ in their responses ({listing(responses)}), so their scores do not rank them."
    losses = dict.fromkeys(map(_loss_name, selections))
    if len(losses) > 1 and (glances["measure"] == "deviance").any():
        return (
            f"The fits differ in their losses ({listing(losses)}), so explained, cv_error and hbic do not rank them. "
            "Give them all one measure= other than the deviance, and compare cv_error."
        )
    return None


def _loss_name(selection: Selection) -> str:
    family = selection.model.family
    settings = [f"{name} = {value}" for name, value in family.settings.items() if isinstance(value, str | float)]
    # A dispersion is no part of the loss.
    estimates = [f"{name} = {value:.4g}" for name, value in family.estimates.items() if name != "dispersion"]
    return ", ".join([family.name, *settings, *estimates])


def _estimates(selection: Selection) -> pd.Series:
    params = tables.params(selection)
    if params.ndim == 1:
        return params
    labels = [f"{term} ({label})" for term in params.index for label in params.columns]
    return pd.Series(params.to_numpy().ravel(), labels)


def _titles(glances: pd.DataFrame) -> list[str]:
    """Name each fit by the settings in which the fits differ."""
    differing = [key for key in ("family", "penalty", "method", "select", "measure") if glances[key].nunique() > 1]
    if differing:
        return [" ".join(settings) for settings in glances[differing].to_numpy()]
    if glances["gamma"].nunique() > 1:
        return [f"gamma = {gamma:.4g}" for gamma in glances["gamma"]]
    return list(glances["penalty"])

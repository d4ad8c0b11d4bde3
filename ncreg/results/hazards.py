"""Whether the hazards are proportional: `check_hazards()`, and the residuals that its plot draws."""

import html
import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..compiled import Array
from ..data.sample import Sample
from ..design.naming import Names
from ..errors import ConvergenceWarning, DataError, listing, warn
from ..families import Cox
from ..inference.hazards import ChangeOverTime, scaled_residuals
from ..inference.oracle import aliased, separating, unpenalised
from ..losses.cox import StratifiedLikelihood
from ..losses.survival import Survival
from ..solvers.problem import Diverged
from .observed_risk import observed_risk
from .selection import Selection

ALL_TERMS = "GLOBAL"
LEVEL = 0.05
NOTE_WIDTH = 80
DESIGN_EFFECT = (
    "Each p-value is that of chisq / design_effect, which allows for weights, clusters and competing causes. "
    "The design effect is the robust variance of the score over the model's."
)


class HazardTests(pd.DataFrame):
    """A frame that prints ``attrs["notes"]`` below itself. Any frame that is made from it is a plain one."""

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *(textwrap.fill(note, NOTE_WIDTH) for note in self.attrs["notes"])])

    def _repr_html_(self) -> str:
        return self.to_html() + "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs["notes"])


class Residuals(NamedTuple):
    """A term's scaled Schoenfeld residuals, with an entry for each event. Their mean estimates its effect then."""

    time: Array
    scale: Array  # the time, on the scale that the test uses
    values: Array
    weights: Array
    frequency: Array
    constant: float  # the effect that proportional hazards give it
    is_coefficient: bool  # If not, the term has several columns, and the effect is a factor on their fitted sum.


class _Refit(NamedTuple):
    sample: Sample
    index: Array  # type: ignore[assignment]
    beta: Array
    columns: Array
    eta: Array
    likelihood: StratifiedLikelihood
    scale: Array  # each row's time, as the observed risk just before it
    terms: dict[str, Array]  # the places of each term's columns

    def as_one_column(self, places: Array) -> Array:
        """Several columns are replaced by their part of the linear predictor, as in R's cox.zph."""
        return np.asarray(self.columns[places[0]] if len(places) == 1 else self.beta[places] @ self.columns[places])


def check_hazards(selection: Selection) -> pd.DataFrame:
    with selection.path_set.running():
        fit = _refit(selection, "check_hazards()")
        change = ChangeOverTime(fit.sample, fit.likelihood, fit.eta, fit.columns, fit.scale)
        tests = [change.test(places) for places in (*fit.terms.values(), np.arange(len(fit.index)))]
    table = HazardTests(tests, pd.Index([*fit.terms, ALL_TERMS], name="term"))
    design_effect = table.pop("design_effect")
    sample = fit.sample
    is_robust = sample.is_weighted or sample.cluster is not None or selection.model.family.needs_sandwich
    table["p_value"] = chdtrc(table["df"], table["chisq"] / (design_effect if is_robust else 1))
    table.attrs["notes"] = _advice(selection, table["p_value"])
    if is_robust:
        table["design_effect"] = design_effect
        table.attrs["notes"].append(DESIGN_EFFECT)
    return table


def _advice(selection: Selection, p_values: pd.Series) -> list[str]:
    """A term is blamed only if its test allows for the number of terms, or else if the global test needs a culprit."""
    by_term = p_values.iloc[:-1].dropna().sort_values()
    untested = p_values.index[:-1].difference(by_term.index)
    notes = [f"The events cannot show a change over time in {listing(untested)}."] if len(untested) else []
    suspects = by_term.index[by_term * len(by_term) < LEVEL].tolist()
    if suspects:
        finding = f"The hazards are not proportional for {listing(suspects)}."
    elif p_values.iloc[-1] < LEVEL:
        suspects = by_term.index[:1].tolist()
        finding = f"The hazards are not proportional, and the strongest sign of it is in {listing(suspects)}."
    else:
        return notes
    if "incidence" in selection.model.family.types:
        otherwise = "censor the rows at the time that matters to you, and predict only up to it"
    else:
        otherwise = "split the rows as Surv(start, stop, status), and let it interact with the period"
    advice = (
        f"{finding} A hazard ratio is then an average over time, and predicted curves can be wrong. See how the effect "
        f"changes with plot('hazards', term={suspects[0]!r}). If you do not need the term's own ratio, put it in "
        f"strata(), after cut() if it is a number. Otherwise {otherwise}."
    )
    return [advice, *notes]


def residuals(selection: Selection, term: str | None) -> Residuals:
    with selection.path_set.running():
        fit = _refit(selection, "plot('hazards')")
        named = [] if term is None else Names(selection.layout.encoder).find("term", term)
        is_own = np.isin(fit.index, named)
        if not is_own.any():
            raise ValueError(f"plot('hazards') needs term=, one of the selected terms: {listing(fit.terms)}.")
        is_coefficient = bool(is_own.sum() == 1)
        constant = float(fit.beta[is_own][0]) if is_coefficient else 1.0
        others = [places[~is_own[places]] for places in fit.terms.values()]
        columns = [fit.as_one_column(places) for places in (np.flatnonzero(is_own), *others) if len(places)]
        changes = scaled_residuals(fit.sample, fit.likelihood, fit.eta, np.array(columns))[0]
    time, status = fit.sample.y.T[:2]
    events = status > 0
    return Residuals(
        time=time[events],
        scale=fit.scale[events],
        values=constant + changes,
        weights=fit.sample.weights[events],
        frequency=fit.sample.frequency[events],
        constant=constant,
        is_coefficient=is_coefficient,
    )


def _refit(selection: Selection, purpose: str) -> _Refit:
    """The unpenalised fit on those of the selected columns that do not repeat others."""
    family = selection.model.family
    if not isinstance(family, Cox):
        raise ValueError(f"{purpose} is for a model of survival times, and this fit's family is {family.name}.")
    sample = selection.path_set.rows(purpose).sample
    survival = Survival.of(sample.y)
    if np.ptp(survival.time[survival.status > 0]) == 0:
        raise DataError(f"{purpose} looks for effects that change over time, but all the events are at one time.")
    loss = family.loss(sample)
    index = np.flatnonzero(selection.selected)
    if not len(index):
        raise DataError(f"The fit selected no column, so {purpose} has nothing to check. Try a smaller lambda by at().")
    index = index[~aliased(loss, index)]
    try:
        solution = unpenalised(loss, selection.model, index, selection.beta[index])
    except Diverged:
        raise DataError(f"{purpose} needs a refit, but {family.divergence}. Try a larger lambda by at().") from None
    beta = solution.beta
    if not solution.converged or len(separating(sample, loss, index, beta, free=np.ones(len(index), bool))):
        warn(f"The refit did not reach finite estimates, so {purpose} may be wrong. See refit().", ConvergenceWarning)
    columns = sample.X.columns(index)
    weights = sample.weights / sample.weights.sum()
    likelihood = StratifiedLikelihood(sample.y, weights, family.ties == "efron", sample.frequency)
    risk = observed_risk(survival, sample.frequency)  # As in R's cox.zph, the scale ignores relative weights.
    scale = np.append(0, risk)[np.searchsorted(risk.index, survival.time)]
    eta = beta @ columns + sample.offset
    codes, names = pd.factorize(np.array(selection.layout.encoder.terms, object)[index])
    terms = {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
    return _Refit(sample, index, beta, columns, eta, likelihood, scale / risk.iloc[-1], terms)

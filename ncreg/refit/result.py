"""The numbers of a refit, and what its results share, whether they are statsmodels' or ncreg's own."""

import copy
import functools
import html
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import stdtr, stdtrit

from ..compiled import Array
from ..data.sample import Sample
from ..errors import number
from ..families import Family
from ..inference.covariance import Estimates, unshifting
from ..render.document import Document
from ..render.numbers import aligned, p_value
from ..results.predictions import as_response
from .columns import Columns, NewRows

REPEATS = "it would count a row once, whatever its frequency. Fit the repeated rows"


@dataclass(frozen=True)
class Unpenalised:
    """`params` and `covariance` are on the data's scale. Predictions come from `estimates`, which keep more digits."""

    family: Family
    sample: Sample  # with only the refit's columns
    row_labels: pd.Index | None
    columns: Columns
    estimates: Estimates
    converged: bool
    is_firth: bool
    notes: list[str]

    @cached_property
    def unshifting(self) -> Array:
        return unshifting(self.sample, self.columns.shift)

    @cached_property
    def params(self) -> Array:
        return np.asarray(self.unshifting @ self.estimates.params)

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self.unshifting @ self.estimates.covariance @ self.unshifting.T)

    @cached_property
    def X(self) -> pd.DataFrame:
        design = self.columns.with_intercept(self.sample.X.original(np.arange(self.sample.X.p)))
        return pd.DataFrame(design, self.row_labels, self.columns.labels)

    def response(self, values: Any) -> pd.Series:
        return pd.Series(values, self.row_labels, name=self.columns.layout.response)

    def rows(self, exog: Any = None, offset: Any = None) -> NewRows:
        """New rows, or the training rows. Like the response, their offset leaves out any exposure."""
        if exog is not None:
            return self.columns.read(exog, offset)
        if offset is None:
            exposure = self.sample.exposure
            offset = self.sample.offset if exposure is None else self.sample.offset - np.log(exposure)
        return NewRows(self.X.to_numpy(), np.asarray(offset, float), self.row_labels)

    def eta(self, rows: NewRows) -> Array:
        shape = self.sample.shape
        levels, beta = np.split(self.estimates.params, [len(shape.intercept_basis) * self.sample.intercept])
        design = self.columns.shifted(rows.design)
        if not self.sample.intercept:
            return np.asarray(design @ shape.coefficients(beta) + rows.offset)
        slopes = design[:, 1:] @ shape.coefficients(beta) + rows.offset
        intercepts = np.outer(design[:, 0], levels @ shape.intercept_basis)
        return shape.with_intercept(slopes, intercepts if shape.labels else intercepts[:, 0])

    def variance(self, rows: NewRows) -> Array:
        """That of η, in a model that has one linear predictor."""
        design = self.columns.shifted(rows.design)
        return np.asarray(np.einsum("ij,ij->i", design @ self.estimates.covariance, design))

    def pseudo_inverse(self, weights: Array) -> Array:
        """That of the design, after multiplying each row by the root of its weight."""
        whitened = self.columns.shifted(self.X.to_numpy()) * np.sqrt(weights)[:, None]
        scale = np.linalg.norm(whitened, axis=0)
        return np.asarray(self.unshifting / scale @ np.linalg.pinv(whitened / scale))


class Refit:
    """An unpenalised fit, with the members of a statsmodels result. `bse` is NaN where no formula is known."""

    def __init__(self, fit: Unpenalised) -> None:
        self._fit = fit
        self.nobs = fit.sample.nobs
        self._terms, to_terms = _terms(fit)
        self._params = to_terms @ fit.params
        self._covariance = to_terms @ fit.covariance @ to_terms.T
        self._errors = np.sqrt(np.abs(np.diag(self._covariance)))

    def _labelled(self, values: Array) -> Any:
        """With a column for each linear predictor, if each has slopes of its own."""
        labels = self._fit.sample.shape.slope_labels
        if labels:
            return pd.DataFrame(values.reshape(-1, len(labels)), self._fit.columns.labels, list(labels))
        return pd.Series(values, self._terms)

    @property
    def params(self) -> Any:
        return self._labelled(self._params)

    @property
    def bse(self) -> Any:
        return self._labelled(self._errors)

    @property
    def tvalues(self) -> Any:
        return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        return 2 * stdtr(self._fit.estimates.df, -self.tvalues.abs())

    @property
    def fittedvalues(self) -> Any:
        return self.predict()

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, self._terms, self._terms, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        reach = stdtrit(self._fit.estimates.df, 1 - number("alpha", alpha, above=0, below=1) / 2) * self._errors
        return pd.DataFrame({0: self._params - reach, 1: self._params + reach}, self._terms)

    def predict(self, exog: Any = None, offset: Any = None) -> Any:
        """The mean of new rows or of the training rows. For Cox's model it is the log hazard ratio."""
        fit = self._fit
        rows = fit.rows(exog, offset)
        eta = fit.eta(rows)
        values = fit.family.mean(eta) if fit.family.has_intercept else eta
        return as_response(fit.columns.layout, values, rows.labels)

    def get_prediction(self, exog: Any = None, offset: Any = None) -> Any:
        """The linear predictor with its standard errors, as a statsmodels object that has `summary_frame()`."""
        from statsmodels.base._prediction_inference import PredictionResultsBase

        fit = self._fit
        fit.family.require("infer()")
        if fit.sample.shape.labels:
            refuse("get_prediction", "the model has several linear predictors. Use predict()")
        rows = fit.rows(exog, offset)
        df = fit.estimates.df
        distribution = "t" if np.isfinite(df) else "norm"
        return PredictionResultsBase(
            fit.eta(rows), fit.variance(rows), df=df, dist=distribution, row_labels=rows.labels
        )

    def summary(self) -> Document:
        terms = [", ".join(map(str, term)) if isinstance(term, tuple) else term for term in self._terms]
        columns = {"Term": terms, "Estimate": aligned(self._params.tolist())}
        notes = self._fit.notes
        if np.isfinite(self._errors).any():
            columns["Std. error"] = aligned(self._errors.tolist())
            columns["P-value"] = [p_value(p) for p in np.ravel(self.pvalues)]
        else:
            notes = [note for note in notes if not note.startswith("Standard errors")]
        rows = list(zip(*columns.values(), strict=True))
        title = f"Unpenalised {self._fit.family.title}"
        return Document(title, [("Rows", f"{self.nobs:,}")], list(columns), rows, notes)

    def __repr__(self) -> str:
        return repr(self.summary())


def _terms(fit: Unpenalised) -> tuple[pd.Index, Array]:
    """The labels of the coefficients, and the matrix that makes them from the coordinates."""
    shape = fit.sample.shape
    names = fit.columns.names
    if shape.is_parallel:  # The slopes come before the cut-points, which are minus the intercepts.
        matrix = block_diag(-shape.intercept_basis.T, np.eye(len(names)))
        return pd.Index([*names, *shape.labels]), np.roll(matrix, len(names), axis=0)
    labels = fit.columns.labels
    terms = pd.MultiIndex.from_product([labels, shape.labels]) if shape.labels else pd.Index(labels)
    return terms, np.kron(np.eye(len(labels)), shape.basis.T)


def refuse(member: str, reason: str, /, *arguments: Any, **options: Any) -> NoReturn:
    raise NotImplementedError(f"This refit has no {member}, because {reason}.")


class View:
    """What turns one of statsmodels' classes of results into a view of ncreg's numbers. It goes first in the bases."""

    fit: Unpenalised

    def show(self, fit: Unpenalised) -> None:
        self.fit = fit
        found = fit.estimates
        self.cov_type = found.kind
        self.use_t = bool(np.isfinite(found.df))
        if found.kind != "nonrobust":  # This is what statsmodels sets for its own robust covariances.
            self.cov_params_default = fit.covariance
            self.cov_kwds = {"use_t": self.use_t, "description": f"Standard errors are robust ({found.kind})."}
        if found.kind == "cluster":
            self.df_resid_inference = found.df
        self.withhold("statsmodels does not know the formula. Use t_test()", "t_test_pairwise")

    def withhold(self, reason: str, *methods: str) -> None:
        """Make methods that would give wrong numbers say why they cannot be used."""
        for method in methods:
            setattr(self, method, functools.partial(refuse, f"{method}()", reason))

    def summary(self, *arguments: Any, **options: Any) -> Any:
        return self.annotated(super().summary(*arguments, **options))  # type: ignore[misc]

    def summary2(self, *arguments: Any, **options: Any) -> Any:
        return self.annotated(super().summary2(*arguments, **options))  # type: ignore[misc]

    def annotated(self, summary: Any) -> Any:
        """One of statsmodels' summaries, with our notes below it."""
        for note in self.fit.notes:
            if hasattr(summary, "add_text"):
                summary.add_text(note)
            else:
                summary.add_extra_txt([*filter(None, [summary.extra_txt]), "", textwrap.fill(note, 78)])
        summary.as_html = functools.partial(_as_html, summary)
        return summary


def _as_html(summary: Any) -> str:
    """statsmodels does not escape text, so a browser would take a level such as <LOD for a tag."""
    safe = copy.copy(summary)
    safe.tables = [_escaped_table(table) for table in summary.tables]
    notes = summary.extra_txt
    safe.extra_txt = list(map(_escaped, notes)) if isinstance(notes, list) else _escaped(notes)
    return str(type(summary).as_html(safe))


def _escaped_table(table: Any) -> Any:
    if isinstance(table, pd.DataFrame):
        return table.map(_escaped).rename(index=_escaped, columns=_escaped)
    table = copy.deepcopy(table)
    for row in table:
        for cell in row:
            cell.data = _escaped(cell.data)
    return table


def _escaped(value: Any) -> Any:
    return html.escape(value, quote=False) if isinstance(value, str) else value

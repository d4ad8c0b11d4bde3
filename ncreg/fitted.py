"""Fit: the public, labelled view of a selection. `results` computes what it returns."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import storage, validation
from .design.naming import Names
from .design.table import is_dask
from .design.variables import UNSEEN
from .equation import equation
from .errors import caller_scope, counted, flag, number, one_of, whole
from .refit import refit
from .render import figures
from .render.document import Document
from .render.recovery import Firmness, Recovery, support_report
from .render.summary import summarise
from .results import (
    comparison,
    cv_predictions,
    hazards,
    intervals,
    path_tables,
    predictions,
    resampling,
    scoring,
    tables,
    terms,
)
from .results.cautions import warn_about
from .results.one_effect import effect
from .results.path_tables import Path
from .results.selection import Selection, select_at, select_by_rule
from .results.survival_curves import warn_past_follow_up
from .selection.criteria import RULES
from .updating import update


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, from `ncreg.fit`, `ncreg.fit_xy` or `ncreg.load`.

    It holds the fits at all values of λ, which are called the path, and describes the one that was chosen.
    It never changes: methods such as `select` and `update` return a new one.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=200, p=50, signals=3, size=2)
    >>> fit = ncreg.fit("y ~ .", data).select("hbic")
    >>> fit.support == list(truth[truth != 0].index)
    True
    >>> fit.predict(data.head(2)).shape
    (2,)
    """

    _selection: Selection

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficient of every column, on the data's scale. A frame has those of each class or response."""
        return tables.params(self._selection)

    @property
    def cutpoints(self) -> pd.Series:
        """The cut-points of an ordinal fit, in which P(y ≤ k) = expit(cut_k - η). Other fits have none."""
        return tables.cutpoints(self._selection)

    @property
    def support(self) -> list[str]:
        """The names of the selected columns, which are those with nonzero coefficients, without the intercept."""
        names = self._selection.names
        return [names[j] for j in np.flatnonzero(self._selection.selected)]

    @property
    def variables(self) -> list[str]:
        """The data's columns that prediction needs: those of the selected terms, and then of any offset and strata."""
        return terms.variables(self._selection)

    @property
    def lam(self) -> float:
        """The λ in use, which is the strength of the penalty."""
        return self._selection.lam

    @property
    def gamma(self) -> float | None:
        """The γ in use. It is inf if the lasso was chosen over MCP or SCAD, and None if the penalty has no γ."""
        return self._selection.model.gamma

    @property
    def nobs(self) -> int:
        """The number of rows that were used. With `freq_weights`, it is the sum of their counts."""
        return self._selection.layout.nobs

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted mean of each row that was used. For Cox's model, it is the hazard relative to a row of zeros."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less its fitted mean. For Cox's model, these are martingale residuals."""
        selection = self._selection
        return predictions.as_response(selection.layout, selection.residuals("resid"), selection.path_set.index)

    @property
    def path(self) -> Path:
        """The fits at all values of λ, with their `lambdas`, their `coefs`, and a `table` that describes them."""
        return Path(self._selection)

    @property
    def cv(self) -> pd.DataFrame:
        """The cross-validation curve: `lam`, and the `mean` and standard error `se` of the held-out measure.

        It has a row for each λ that all folds reached. If the folds have not been run, this runs them.
        """
        return path_tables.cv(self._selection)

    def select(self, rule: str) -> "Fit":
        """The fit that another rule chooses from the same path: "cv", "cv1se", "hbic", "ebic", "bic" or "aic"."""
        selection = select_by_rule(self._selection.path_set, one_of("rule", rule, RULES))
        warn_about(selection)
        return Fit(selection)

    def at(self, lam: float) -> "Fit":
        """The fit at any λ. A value off the grid is solved exactly, starting from the next larger one on it."""
        selection = select_at(self._selection.path_set, self._selection.which, number("lam", lam, least=0))
        warn_about(selection)
        return Fit(selection)

    def predict(
        self,
        new: Any = None,
        type: str = "response",
        *,
        times: Sequence[float] | None = None,
        interval: float | None = None,
        offset: Any = None,
        strata: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """Predict the rows of `new`, or else the training rows.

        The result is a Series with the rows' index. With several classes or responses, it is a frame with a column
        for each, unless `type` is "class". An ordinal model's "link" is one Series, without the cut-points.

        Parameters
        ----------
        new
            A frame with the columns that the selected terms use, or a matrix after `fit_xy`. A row that lacks
            one of those values gets NaN, unless the fit imputes. A Dask frame gives a lazy result.
        type
            "response" is the mean or the probability, "link" is the linear predictor, and "class" is the most
            probable class. For Cox's model, "response" is the hazard relative to a row of zeros, and "risk" is
            the hazard relative to the average training row. "survival" gives a frame of survival probabilities.
            "median" is the median survival time, which is NaN if the curve stays above a half. `FineGray` has
            "incidence" in place of those two: the chance of the event by each time.
            "terms" gives a frame of each selected term's part of the linear predictor, centred on the training
            rows. With ``attrs["constant"]`` and any offset, the parts add up to "link".
        times
            The times of a curve of survival or of incidence. The default is the training data's event times.
        interval
            A level such as 0.9, for a frame of `fit`, `lower` and `upper`. That share of new responses lie between
            the two, on average over rows like the training rows, though not for each kind of row. It comes from
            cross-validated residuals, and is for a continuous response, a count or an amount.
        offset
            The offset of the new rows, if the fit was given its offset as values and not as a column.
        strata
            The strata of the new rows, if the fit was given its strata as values.
        unseen
            What to do with a factor's level that was not seen in fitting: "raise" an error, predict "nan", or
            give the factor its "average" effect over the training rows.
        """
        selection = self._selection
        unseen = one_of("unseen", unseen, UNSEEN)
        kind = predictions.check_type(selection.model.family, type, times, also=["terms"])
        times = selection.layout.survival_times(times)
        level = None if interval is None else intervals.checked_level(selection.model.family, kind, interval)
        if kind == "terms" and (offset is not None or strata is not None):
            raise ValueError("Offsets and strata are no part of type='terms', so leave out offset= and strata=.")
        if kind == "terms" and not is_dask(new):
            return terms.predict(selection, new, unseen)
        if new is None:
            if offset is not None or strata is not None:
                raise ValueError("predict takes offset= and strata= only with new rows.")
            rows = predictions.training_rows(selection, "Prediction without new rows")
        elif is_dask(new):
            return _predict_lazily(selection, new, kind, times, level, offset=offset, strata=strata, unseen=unseen)
        else:
            rows = predictions.new_rows(selection, kind, new, offset, strata, unseen)
        if level is not None:
            return intervals.predict(selection, rows, intervals.exposure_of(selection, new), level)
        predicted = predictions.predict(selection, rows, kind, times)
        if times is not None:
            warn_past_follow_up(selection.follow_up, rows.strata, times)
        return predicted

    def cv_predict(self, type: str = "response", *, times: Sequence[float] | None = None) -> Any:
        """Each training row's prediction from the fold that did not see it, at this fit's λ and γ.

        `type` and `times` are as in `predict`. A row that no fold tests gets NaN, and one that several test
        gets the mean of their predictions. The folds are fitted again if cross-validation has not kept them.
        For Cox's model, rank the rows by ``type="risk"``, since "response" and "link" have a level for each fold.
        """
        kind = predictions.check_type(self._selection.model.family, type, times)
        times = self._selection.layout.survival_times(times)
        cv_predictions.warn_of_unequal_levels(self._selection, kind)
        predicted = cv_predictions.cv_predict(self._selection, kind, times)
        if times is not None:
            warn_past_follow_up(self._selection.follow_up, None, times)
        return predicted

    def score(
        self,
        new: Any,
        y: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        unseen: str = "raise",
    ) -> pd.Series:
        """Measure how well the fit predicts new rows, such as a test set.

        The result has each of the family's measures, under the names that ``measure=`` takes. For least squares
        it also has ``r2``, the share of variance explained.

        Parameters
        ----------
        new
            Rows as for `predict`, which also hold the response. Rows in which it is missing are left out.
        y
            The response, if `new` does not hold it, as after `fit_xy`.
        weights
            The weights of the new rows. By default, they come from the column that the fit used, if any.
        freq_weights
            The counts of the new rows, with the same default.
        offset, strata, unseen
            As in `predict`.
        """
        options = scoring.ScoreOptions(y, weights, freq_weights, offset, one_of("unseen", unseen, UNSEEN), strata)
        return scoring.score(self._selection, new, options)

    def validate(
        self,
        new: Any = None,
        y: Any = None,
        *,
        folds: Any = None,
        repeats: int | None = None,
        time: Any = None,
        by: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        cluster: Any = None,
        unseen: str | None = None,
    ) -> validation.ValidationReport:
        """Estimate how well the model predicts rows that it has not seen, with intervals, calibration and plots.

        Without `new`, this is nested cross-validation. The whole call, with its imputation, knots and tuning, is
        made again without each fold, and is tested on that fold. With `new`, the fit is tested on those rows.

        Parameters
        ----------
        new, y, weights, freq_weights, offset, strata, unseen
            New rows and their response, as in `score`.
        folds
            The outer folds, in any form that `ncreg.fit` takes. The default is ten at random, unless the fit was
            given its folds as labels or splits. Those then serve here too, so that they keep their order or groups.
        repeats
            How often random folds are drawn; by default, three times. Once is quicker, but gives rougher intervals.
        time
            For a survival model, the horizon at which to validate the predicted risks.
        by
            A column's name, or a label for each row. The measures are then given for each level.
        level
            That of the intervals.
        seed
            For random folds; by default, the fit's.
        cluster
            A column's name, or a label for each new row. The default is the column that the fit used, if any.

        Returns
        -------
        ValidationReport
            It prints as a summary does, and has a `table`, `predictions`, `selected` and ``plot()``.
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        return validation.validate(self._selection, validation.Request(**options))

    def update(self, formula: str | None = None, **options: Any) -> "Fit":
        """The same call with changes, as in R: ``fit.update(". ~ . - age", penalty="scad")``.

        In `formula`, a dot stands for what the old formula had on that side. `options` are any arguments
        of `ncreg.fit` or `ncreg.fit_xy`, including the data.
        """
        return Fit(update(self._selection, formula, options, caller_scope()))

    def summary(
        self,
        infer: bool | str = False,
        *,
        exponentiate: bool = False,
        max_rows: int = 25,
        adjust: str = "fwer",
        level: float = 0.95,
    ) -> Document:
        """Report what was fitted, which columns were selected, and how well the model predicts.

        A fit with `curves` or `interactions` lists its terms, with their shapes, in order of importance.

        Parameters
        ----------
        infer
            Adds p-values and intervals that allow for selection. It names a method of `Fit.infer`, of which
            "auto" is recommended. True means "split".
        exponentiate
            Whether to show odds, rate or hazard ratios in place of coefficients.
        max_rows
            How many columns to list. Those with the largest standardised estimates are shown, and so is every
            column that is unpenalised or that the tests find significant. A factor that would take more than
            eight rows, and more than a third of `max_rows`, takes one.
        adjust, level
            Those of `Fit.infer`. ``adjust="none"`` gives ordinary intervals.

        Returns
        -------
        Document
            It prints as text, shows as HTML in a notebook, and has ``as_markdown()``, ``as_latex()`` and ``as_html()``.
        """
        max_rows = whole("max_rows", max_rows, 1)
        if self._selection.model.curves:
            if flag("exponentiate", exponentiate):
                tables.require_ratios(self._selection.model.family)
            table = terms.with_slopes(self._selection, self.tidy(infer=infer, by="term", adjust=adjust, level=level))
            table = tables.exponentiated(table) if exponentiate else table
        else:
            table = self.tidy(exponentiate, infer, adjust=adjust, level=level)
        return summarise(self._selection, table, self.glance().iloc[0], max_rows, exponentiate)

    def tidy(
        self,
        exponentiate: bool = False,
        infer: bool | str = False,
        *,
        by: str = "column",
        adjust: str = "fwer",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A frame with one row for the intercept and one for each selected column, or else for each selected term.

        `estimate` is on the data's scale, and `std_estimate` is for one standard deviation of the column.
        `entered` is the λ at which the column joined the path, and `shrunk` says whether the penalty makes its
        effect smaller.

        Parameters
        ----------
        exponentiate
            Whether to give the estimates and their intervals as odds, rate or hazard ratios. `std_estimate` and
            `se` stay on the scale of the linear predictor.
        infer
            A method of `Fit.infer`, or True for "split". It adds that method's results, and a row for each
            significant column that was not selected. `estimate` is then the one that the interval belongs to,
            and the fit's own estimate is `penalized`.
        by
            "column", or "term" for a row for each term, with the most important first. Its `shape` is "straight",
            "curved", "levels" or "interaction", and its `importance` is the standard deviation of its part of the
            linear predictor. `infer` then tests whole terms.
        adjust, level
            Those of `Fit.infer`.
        """
        by = one_of("by", by, ("column", "term"))
        if flag("exponentiate", exponentiate):
            if by == "term":
                raise ValueError("A whole term has no one ratio, so by='term' does not go with exponentiate=True.")
            tables.require_ratios(self._selection.model.family)
            return tables.exponentiated(self.tidy(infer=infer, adjust=adjust, level=level))
        tests = resampling.tests_for_table(self._selection, infer, by, adjust, level)
        if by == "term":
            return terms.table(self._selection, tests)
        return tables.terms(self._selection) if tests is None else tables.tested_terms(self._selection, tests)

    def glance(self) -> pd.DataFrame:
        """A frame of one row, with the fit's settings, its size, and its quality in and out of sample.

        `explained` is the share of the null model's deviance that the fit removes. `cv_error` and `cv_se` are the
        cross-validated measure and its standard error.
        """
        return tables.glance(self._selection)

    def equation(self, format: str = "text", *, times: Sequence[float] | None = None) -> str:
        """Write out the whole model, with its knots, its levels and the values that fill gaps.

        A term that calls a function of your own is refused.

        Parameters
        ----------
        format
            "text"; "latex", which needs the package amsmath; or "sql", an expression for what `predict` gives.
            That is NULL for a new level. If the prediction has several columns, it is a list for SELECT.
        times
            For a model of survival, the times at which to give the baseline, and the survival or the incidence.
        """
        return equation(self._selection, format, self._selection.layout.survival_times(times))

    def plot(self, kind: str = "path", ax: Any = None, **options: Any) -> Any:
        """Draw a plot, and return its matplotlib axes.

        Parameters
        ----------
        kind
            One of these, each with the options that it names:

            - "path": each coefficient as λ falls.
            - "cv": the cross-validated measure as λ falls.
            - "criterion": an information criterion as λ falls. It takes ``rule=``.
            - "coef": the estimates. It takes ``infer=`` for intervals and ``exponentiate=``, as `tidy` does.
            - "effect": the fitted curve or the levels of one ``term=``. It takes ``exponentiate=``. With
              ``band=True`` it shows the estimates and intervals of `effect`, and takes ``reference=`` and ``level=``.
            - "effects": the whole model, with a panel for each term, in order of importance and on one scale. It
              takes ``max_terms=``, and rows as ``new=`` if the fit lacks its own. It returns an array of axes.
            - "residuals": residuals against fitted values. For classes, they are averaged in bins.
            - "roc" and "calibration": for classes, from cross-validated predictions, or else from the rows of
              ``new=`` with the options of `score`. "calibration" takes ``bins=``.
            - "survival": curves of survival or of incidence, with the numbers at risk. A few rows of ``new=`` get
              one each. Other rows are put in ``groups=``, which is a number of groups by risk, or a column.
            - "hazards": how the effect of one ``term=`` changes over time. See `check_hazards`.
            - "support": the size of the model as λ falls, or its true and false columns given ``truth=``.
            - "stability": how often half-samples select each column. It takes the options of `stability`.
            - "convergence": the solver's progress, on three axes. It needs ``Control(trace=True)``, and takes
              ``truth=``.
        ax
            The axes to draw on. By default, a new figure is made.
        """
        return figures.draw(self._selection, kind, ax, options)

    def refit(self, firth: bool = False) -> Any:
        """Fit the selected columns without a penalty, and return a statsmodels result where it has the model.

        The result predicts from a frame by name, through the formula. Columns that repeat others are left out,
        and its summary names them. Its standard errors and p-values ignore the selection, so they are too small.
        For valid ones, use `infer`.

        ``firth=True`` gives Firth's bias-reduced fit, which is finite even if the outcomes are separable. It is for
        the binomial and Poisson families, without clusters.
        """
        return refit(self._selection, np.flatnonzero(self._selection.selected), selected=True, firth=firth)

    def oracle(self, terms: Sequence[str], firth: bool = False) -> Any:
        """Fit the given terms or columns without a penalty, as `refit` does. ``oracle(".")`` is the full model.

        Given the true columns of a simulation, this is the "oracle" estimator, from which the name comes.
        """
        terms = [terms] if isinstance(terms, str) else list(terms)
        named = [term for term in terms if term not in ("Intercept", ".")]
        index = Names(self._selection.layout.encoder).columns("terms", named)
        if "." in terms:
            index = np.union1d(index, np.flatnonzero(~self._selection.model.left_out))
        return refit(self._selection, index, selected=False, firth=firth)

    def check_hazards(self) -> pd.DataFrame:
        """Test whether the hazards are proportional, for each selected term and for all together (``GLOBAL``).

        It is the score test of R's ``cox.zph``, on the refit. The frame has `chisq`, `df` and `p_value`. A small
        p-value says that an effect changes over time, and the frame then prints what to do about it.
        """
        return hazards.check_hazards(self._selection)

    def support_report(self, truth: object = None) -> Recovery | Firmness:
        """Compare the selected columns with `truth`, which is the true coefficients or the true columns' names.

        Without `truth`, it reports how much the set of selected columns changes with λ, and how near the others
        are to entering.
        """
        return support_report(self._selection, truth)

    def mfdr(self, by: str = "stage") -> pd.DataFrame:
        """Marginal false discovery rates, which count only noise that is independent of the real columns.

        With ``by="stage"``, each value of λ has a row: how many columns are selected, how many would be on
        average if all were noise, and their ratio. With ``by="column"``, each column has its local false
        discovery rate at this fit's λ: the estimated chance that a column with such a statistic is noise.
        """
        return resampling.mfdr(self._selection, by)

    def stability(
        self, *, pairs: int = 50, threshold: float = 0.75, size: int | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Count how often each column is selected in random halves of the rows, which is stability selection.

        For a fit with `curves` or `interactions` it counts variables, and each half searches for its own pairs.

        Parameters
        ----------
        pairs
            How many times the rows are split in two.
        threshold
            A column counts as stable if at least this share of the halves select it.
        size
            The most terms that one half selects. The default is the most that keeps the expected number of
            falsely stable terms at or below one.
        seed
            The seed for the splits. The default is the fit's.

        Returns
        -------
        DataFrame
            It has each column's `frequency`, and whether it is `stable`. `expected_false` bounds the expected
            number of noise columns that are selected at least that often.
        """
        return resampling.stable(self._selection, pairs, threshold, size, seed)

    def infer(
        self,
        method: str = "split",
        by: str = "column",
        *,
        splits: int | None = None,
        level: float = 0.95,
        seed: int | None = None,
        adjust: str = "fwer",
    ) -> pd.DataFrame:
        """Test the coefficients, with p-values and intervals that remain valid after selection.

        Parameters
        ----------
        method
            "auto" is recommended. It takes one of the others, from the shape of the data alone.
            "full" tests the unpenalised fit on all columns, which needs many more rows than columns.
            "debiased" corrects a penalised fit by one Newton step, and allows more columns than rows.
            "split" screens columns on half of the rows and tests them on the rest, many times over.
        by
            "column", or "term" to test all the columns of a factor or a spline together.
        splits
            How often "split" divides the rows; by default, 50 times.
        level
            The confidence level of the intervals.
        seed
            For the random splits of "split"; by default, the fit's.
        adjust
            How the p-values and the intervals allow for the number of tests. "fwer" controls the chance of any false
            discovery, with intervals that hold for all columns at once. "fdr" controls the expected share of false
            discoveries. "none" gives ordinary p-values and intervals, which hold for each column alone.

        Returns
        -------
        DataFrame
            It has `estimate`, `lower`, `upper`, the adjusted `p_value`, and the test's degrees of freedom `df`.
            "full" and "debiased" add the robust standard error `se` and the unadjusted `p_single`. "split" adds
            `selected`, the share of splits that tested the column.
            A test that cannot be made is NaN, and ``attrs["untested"]`` says why.
            ``attrs["method"]`` names the method that was used.
        """
        return resampling.inference(self._selection, method, by, splits, level, seed, adjust)

    def effect(
        self,
        variable: str | Sequence[str],
        between: Sequence[Any] | None = None,
        by: str | None = None,
        scale: str = "link",
        exponentiate: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate how the prediction changes with a column of the data, averaged over the training rows.

        The change is per unit of a number, or for each level of a factor against its reference. It follows the
        column through splines and interactions. It is estimated without a penalty, beside the controls that predict
        the response and those that predict the column, so its interval allows for their selection. That assumes that
        no confounder is missing, and that few controls matter. At ``lam=0`` the controls are all the other columns.

        Parameters
        ----------
        variable
            The column, or a list of columns, each of which gets its own controls.
        between
            Two values. The change is then that from the first to the second.
        by
            A column of groups, within each of which the change is averaged.
        scale
            "link" for the linear predictor, or "response" for the mean or the probability.
        exponentiate
            Whether to give odds, rate or hazard ratios. `se` stays on the scale of the linear predictor.
        level
            The chance that each interval holds its true value.

        Returns
        -------
        DataFrame
            It has `estimate`, the robust `se` with its `df`, `lower`, `upper` and `p_value`, none of them adjusted
            for the number of rows. It prints what it assumes. ``attrs["controls"]`` has each variable's controls.
        """
        return effect(self._selection, variable, between, by, scale, exponentiate, level)

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write one file that `ncreg.load` reads. The training rows are included only with ``data=True``."""
        with_rows = flag("data", data)
        intervals.remember_quantiles(self._selection)
        validation.remember_apparent(self._selection)
        storage.save(self._selection, path, with_rows)

    def __repr__(self) -> str:
        model = self._selection.model
        columns = len(self._selection.names)
        size = f"{len(self.support):,} of {columns:,} columns"
        if model.curves:
            size = counted(len(self._selection.term_columns), "term")
        return f"<Fit: {model.family.name}, {self._selection.penalty_name}, lambda = {self.lam:.4g}, {size}>"


def _predict_lazily(
    selection: Selection, new: Any, kind: str, times: Sequence[float] | None, level: float | None, **options: Any
) -> Any:
    """Predict each partition of a Dask frame, with a copy of the fit that carries no training rows."""
    if level is not None:
        intervals.residual_quantiles(selection)  # The copy needs them, and cannot compute them.
    light_fit = Fit(selection.without_rows())
    predict = functools.partial(light_fit.predict, type=kind, times=times, interval=level, **options)
    # Dask learns the columns and types of the result from a prediction for no rows.
    if kind == "terms":
        return new.map_partitions(predict, meta=terms.without_rows(selection, new._meta.index))
    no_rows = predictions.Rows(np.zeros((0, *np.shape(selection.intercept))), new._meta.index)
    if level is not None:
        return new.map_partitions(predict, meta=intervals.predict(selection, no_rows, 1.0, level))
    meta = predictions.predict(selection, no_rows, kind, times)
    return new.map_partitions(predict, meta=meta)


def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """Set fits side by side in a frame, with a column for each.

    The first rows, whose labels are in brackets, give each fit's settings and quality, as `Fit.glance` does. The
    rest give its estimates, for the terms that some fit selects. To name the columns, pass the fits as keywords.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=100, p=10, signals=2)
    >>> list(ncreg.compare(ncreg.fit("y ~ .", data), ncreg.fit("y ~ .", data, penalty="lasso")))
    ['MCP', 'lasso']
    """
    everything = [*fits, *named.values()]
    if not everything or not all(isinstance(fit, Fit) for fit in everything):
        raise TypeError("compare takes fits, each as an argument of its own: compare(first, second).")
    unnamed_selections = [fit._selection for fit in fits]
    named_selections = {name: fit._selection for name, fit in named.items()}
    return comparison.compare(unnamed_selections, named_selections)


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, object] | None = None, max_memory: float = 16 * 2**30
) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The file to read.
    functions
        Any functions of your own that the formula calls, and any penalty of your own, each under its name.
    max_memory
        A file that unpacks to more bytes than this is refused.

    Examples
    --------
    >>> data, _ = ncreg.simulate(n=100, p=10, signals=2)
    >>> fit = ncreg.fit("y ~ .", data)
    >>> fit.save("model.ncreg")
    >>> ncreg.load("model.ncreg").support == fit.support
    True
    """
    max_memory = number("max_memory", max_memory, above=0)
    return Fit(storage.load(path, functions or {}, max_memory))

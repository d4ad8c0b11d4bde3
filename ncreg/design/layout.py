"""What a fit remembers of its design: enough to describe it and to predict, with none of the rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Intercept, Shape
from ..families.response import Outcome
from ..formula.dates import TimeKind
from ..formula.expressions import Expression
from . import class_offsets
from .encoder import Encoder
from .new_rows import rows_for_formula, rows_for_matrix
from .settings import DesignOptions
from .strata import Strata
from .table import Table, UserData, aligned
from .values import Level, numbers
from .variables import Variable, require_rowwise


class Recipe(NamedTuple):
    """How the predictors and offsets were made from the data."""

    formula: str | None
    encoder: Encoder
    offsets: list[Variable]
    intercept: bool
    columns: list[str] | None  # These are the columns of the data, or None for a bare matrix.
    left_side: Variable | None  # This is None after fit_xy.
    imputed: dict[str, int]  # The number of gaps that were filled in each column.
    strata: Strata | None = None


class Average(NamedTuple):
    """The weighted mean of the training rows."""

    columns: Array  # These are the means of the columns after `Layout.shift` is subtracted.
    offset: float

    @classmethod
    def of(cls, sample: Sample) -> "Average":
        weights = sample.weights / sample.weights.sum()
        means = sample.X.moments(weights)[0]
        return cls(columns=means, offset=float(weights @ sample.offset))


@dataclass(frozen=True)
class Layout:
    formula: str | None  # This is None after fit_xy.
    response: str
    classes: list[Level]  # Those of the response. In the binomial family, the second is the event.
    shape: Shape  # It follows from the family and the classes.
    encoder: Encoder
    intercept: bool
    shift: Array  # What was subtracted from each column before fitting.
    offsets: list[Variable]
    offset_given: bool  # Whether an offset was given as bare values, which the columns of new rows cannot supply.
    weights: str | None  # The name of their column, or "given" for bare values.
    positional: list[str]  # After fit_xy, the columns of X in order, so that a bare matrix can be read.
    named: bool  # Whether the data had column names of its own.
    nobs: int  # This counts each row as often as it occurs.
    dropped: int
    reasons: dict[str, int]  # The number of rows that each cause removed.
    rows: int  # The number of rows of the data that were used.
    freq_weights: str | None = None
    rates: bool = False  # Whether the weights were trials or exposures.
    average: Average | None = None  # This is kept only if predictions are relative to it, as Cox's risks are.
    cluster: str | None = None  # The name of the column of clusters, or "given" for bare labels.
    clusters: int = 0  # Their number, which is zero if none were declared.
    left_side: Variable | None = None  # How to read the response of new rows, if a formula says so.
    statuses: list[float] = field(default_factory=list)  # The codes of a survival response, such as 1 and 2.
    imputed: dict[str, int] = field(default_factory=dict)  # The number of gaps that were filled in each column.
    recoverable: int = 0  # The number of rows that were dropped only because a predictor is missing.
    times: dict[str, TimeKind] = field(default_factory=dict)  # The columns that are counted in days.
    strata: Strata | None = None  # Those of Cox's model.
    intervals: bool = False  # Whether the response was Surv(start, stop, status).
    # If each class has a linear predictor, this has an entry for each: the column that holds its offset, or None.
    class_offsets: list[str | None] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        shift: Array,
        response: Outcome,
        settings: DesignOptions,
        total: int,
        used: int,
        reasons: dict[str, int],
    ) -> "Layout":
        """The data had `total` rows. Of those, `used` were fitted, and the others were dropped for these `reasons`."""
        family = settings.family
        offset = settings.per_row.get("offset")
        offsets = list(recipe.offsets)
        if isinstance(offset, str):
            offsets.append(Variable(Expression.column(offset)))
        classes = family.classes(response)
        shape = family.shape(classes)
        sources = class_offsets.sources(settings.per_row, shape.slope_labels)
        offset_given = any(not isinstance(source, str | None) for source in [offset, *sources])
        positional = []
        if recipe.formula is None:
            positional = recipe.columns or recipe.encoder.names
        variables = [*filter(None, [recipe.left_side]), *recipe.encoder.variables, *offsets]
        statuses = np.unique(response.values[:, 1]).tolist() if family.has_baseline else []
        return cls(
            formula=recipe.formula,
            response=response.name,
            classes=classes,
            shape=shape,
            class_offsets=[None if offset_given else source for source in sources],
            encoder=recipe.encoder,
            intercept=recipe.intercept and family.has_intercept,
            shift=shift,
            offsets=offsets,
            offset_given=offset_given,
            weights=_source_of(settings.per_row.get("weights")),
            positional=positional,
            named=recipe.columns is not None,
            nobs=used,
            dropped=total - used,
            reasons=reasons,
            rows=used,
            freq_weights=_source_of(settings.per_row.get("freq_weights")),
            rates=response.form == "rates",
            left_side=recipe.left_side,
            statuses=statuses,
            imputed=recipe.imputed,
            times={name: kind for variable in variables for name, kind in variable.times.items()},
            cluster=_source_of(settings.per_row.get("cluster")),
            strata=recipe.strata,
            intervals=bool(statuses) and response.values.shape[1] == 3,
        )

    @property
    def by_class(self) -> bool:
        """Whether coefficients and linear predictors have a last axis, of classes."""
        return bool(self.class_offsets)

    def labelled(self, values: Array, index: pd.Index | list[str] | None) -> pd.Series | pd.DataFrame:
        """A Series, or a frame with a column for each class."""
        return pd.DataFrame(values, index, self.classes) if self.by_class else pd.Series(values, index)

    def as_response(self, values: Array, index: pd.Index | None) -> pd.Series | pd.DataFrame:
        """The same, under the name of the response."""
        if self.by_class:
            return self.labelled(values, index)
        return pd.Series(values, index, name=self.response)

    def linear_predictor(
        self, new: UserData, beta: Array, intercept: Intercept, offset: UserData, unseen: str
    ) -> pd.Series | pd.DataFrame:
        table = self.table(new)
        eta = self.encoder.predict(table, beta, unseen) + intercept
        return self.labelled(eta + self.offset(table, offset), table.index)

    @property
    def has_offset(self) -> bool:
        return bool(self.offsets) or self.offset_given or any(self.class_offsets)

    def offset(self, table: Table, offset: UserData) -> Array:
        """The offset of new rows: that of the formula, plus `offset` if the fit was given one as values."""
        if offset is None and self.offset_given:
            raise ValueError("The fit was given offset= as values, so new rows need theirs: predict(new, offset=...).")
        if offset is not None and not self.offset_given:
            raise ValueError("predict takes offset= only when the fit was given offset= as values.")
        if self.by_class:
            return self.offsets_of_classes(table, offset if self.offset_given else self.class_offsets, self.named)
        eta = _offset_values(table, offset, self.named)
        for variable in self.offsets:
            require_rowwise(variable)
            complete = table.complete(variable.expression.columns)
            eta[~complete] = np.nan
            if complete.any():
                eta[complete] += variable.encode(table.only(complete), reduced=False)[:, 0]
        return eta

    def offsets_of_classes(self, table: Table, offset: UserData, by_label: bool) -> Array:
        """A column for each class, from an offset in any of the forms that `fit` takes."""
        sources = class_offsets.sources(class_offsets.split(offset), self.shape.slope_labels)
        return np.column_stack([_offset_values(table, source, by_label) for source in sources])

    def strata_source(self, table: Table, given: UserData) -> Table:
        """The table that holds the strata of new rows. `given` is the user's strata=."""
        if self.strata:
            return self.strata.source(table, given, by_label=self.named)
        if given is not None:
            raise ValueError("The fit has no strata, so leave out strata=.")
        return table

    def table(self, new: UserData) -> Table:
        """New rows as a table whose columns have the names that the fit knows."""
        if self.formula is not None:
            return rows_for_formula(new)
        return rows_for_matrix(new, self.positional, self.named)


def _offset_values(table: Table, offset: UserData, by_label: bool) -> Array:
    """From the name of a column, or a value for each row, or None."""
    eta = np.zeros(len(table))
    if offset is None:
        return eta
    values = table[offset] if isinstance(offset, str) else aligned("offset", offset, table.index, by_label)
    known = values.notna().to_numpy()
    eta[~known] = np.nan
    eta[known] += numbers("offset", values[known], table.index[known])
    return eta


def _source_of(option: object) -> str | None:
    if option is None or isinstance(option, str):
        return option
    return "given"

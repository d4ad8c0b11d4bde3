"""What a fit remembers of its design: enough to describe it and to predict, with none of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compiled import Array
from ..data.sample import Sample
from ..data.shape import Shape
from ..families.response import Outcome
from ..formula.dates import as_days
from .columns import Level
from .encoder import Encoder
from .new_rows import Inputs
from .offsets import Offsets
from .plan import DesignOptions
from .rows import RowCounts
from .strata import Strata
from .table import Table, UserData
from .variables import Variable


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
class Weighting:
    """Where the options that say what a row stands for came from: a column's name, or "given" for bare values."""

    weights: str | None
    freq_weights: str | None
    cluster: str | None
    rates: bool  # Whether the weights were trials or exposures.

    @classmethod
    def of(cls, per_row: Mapping[str, UserData], response: Outcome) -> "Weighting":
        def source(name: str) -> str | None:
            option = per_row.get(name)
            return option if isinstance(option, str | None) else "given"

        return cls(source("weights"), source("freq_weights"), source("cluster"), rates=response.form == "rates")


@dataclass(frozen=True)
class Layout:
    formula: str | None  # This is None after fit_xy.
    response: str
    classes: list[Level]  # Those of the response. In the binomial family, the second is the event.
    shape: Shape  # It follows from the family and the classes.
    left_side: Variable | None  # How to read the response of new rows, if a formula says so.
    statuses: list[float]  # The codes of a survival response, such as 1 and 2.
    intervals: bool  # Whether the response was Surv(start, stop, status).
    inputs: Inputs
    encoder: Encoder
    intercept: bool
    shift: Array  # What was subtracted from each column before fitting.
    offsets: Offsets
    weighting: Weighting
    counts: RowCounts
    strata: Strata | None = None  # Those of Cox's model.
    average: Average | None = None  # This is kept only if predictions are relative to it, as Cox's risks are.

    @classmethod
    def of(
        cls,
        settings: DesignOptions,
        response: Outcome,
        inputs: Inputs,
        encoder: Encoder,
        intercept: bool,
        shift: Array,
        counts: RowCounts,
        *,
        formula: str | None = None,
        left_side: Variable | None = None,
        offsets: Sequence[Variable] = (),
        strata: Strata | None = None,
    ) -> "Layout":
        """The keywords are for the parts of a formula."""
        family = settings.family
        if not intercept:
            family.require("a model without an intercept")
        classes = family.classes(response)
        shape = family.shape(classes)
        statuses = np.unique(response.values[:, 1]).tolist() if family.has_baseline else []
        variables = [*filter(None, [left_side]), *encoder.variables, *offsets]
        times = {name: kind for variable in variables for name, kind in variable.times.items()}
        return cls(
            formula=formula,
            response=response.name,
            classes=classes,
            shape=shape,
            left_side=left_side,
            statuses=statuses,
            intervals=bool(statuses) and response.values.shape[1] == 3,
            inputs=replace(inputs, times=inputs.times | times),
            encoder=encoder,
            intercept=intercept and family.has_intercept,
            shift=shift,
            offsets=Offsets.of(offsets, settings.per_row, shape.slope_labels),
            weighting=Weighting.of(settings.per_row, response),
            counts=counts,
            strata=strata,
        )

    @property
    def nobs(self) -> int:
        return self.counts.nobs

    @property
    def has_offset(self) -> bool:
        return self.offsets.given or bool(self.offsets.columns)

    def offset(self, table: Table, offset: UserData) -> Array:
        """The offset of new rows. `offset` is the user's offset=."""
        return self.offsets.read(table, offset, self.shape.slope_labels, self.inputs.named)

    def strata_source(self, table: Table, given: UserData) -> Table:
        """The table that holds the strata of new rows. `given` is the user's strata=."""
        if self.strata:
            return self.strata.source(table, given, by_label=self.inputs.named)
        if given is not None:
            raise ValueError("The fit has no strata, so leave out strata=.")
        return table

    def table(self, new: UserData) -> Table:
        """New rows as a table whose columns have the names and the types that the fit knows."""
        return self.inputs.table(new)

    def survival_times(self, times: UserData) -> Sequence[float] | None:
        """The user's times=. Durations among them become days, if that is the unit of the response."""
        if times is None:
            return None
        days = as_days(pd.Series(np.ravel(times)))
        if days is None or days.kind != "duration":
            return list(np.ravel(times))
        expression = self.left_side.expression if self.left_side else None
        columns = expression.columns if expression else self.response.split(", ")
        if self.inputs.times.keys().isdisjoint(columns) or (expression and expression.rescales):
            raise ValueError(
                f"times holds durations, but the unit of {self.response} is not known. Give numbers in it."
            )
        return list(days.values)

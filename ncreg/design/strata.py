"""The strata of Cox's model: reading them from the training rows, and from new ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..compiled import Array
from ..errors import DataError, listing
from ..families import Family
from ..formula.expressions import Expression
from ..formula.functions import Factor
from ..losses.survival import Survival
from .columns import Level
from .table import Table, UserData, aligned
from .values import factorize, read, spelt_as_fitted
from .variables import Variable, require_rowwise

NO_STRATUM = -1  # stands for a stratum that is missing, or that has no baseline
OPTION = "strata"


@dataclass(frozen=True)
class Strata:
    variable: Variable  # a factor, whose levels are the strata
    given: bool  # Whether they were given as bare values, which the columns of new rows cannot supply.

    @classmethod
    def of_formula(cls, calls: Sequence[Expression], table: Table) -> tuple["Strata", Array]:
        """The strata that calls to strata() give together, and the number of each row's."""
        expression = calls[0]
        if len(calls) > 1:
            label = " + ".join(call.label for call in calls)
            code = f"strata({', '.join(call.code for call in calls)})"
            names = {name: value for call in calls for name, value in call.names.items()}
            expression = Expression(label, code, names)
        return cls._learn(expression, table.filled(None), given=False)

    @classmethod
    def _learn(cls, expression: Expression, table: Table, given: bool) -> tuple["Strata", Array]:
        variable = Variable.learn(expression, table)
        factor = read(expression, table, fitted_as="levels")
        assert isinstance(factor, Factor)
        return cls(variable, given), factorize(expression.label, factor.values)[0]

    @classmethod
    def of_option(cls, option: UserData, labels: pd.Series) -> tuple["Strata", Array]:
        """The strata that ``strata=`` gives, and the number of each row's. `labels` are those of the rows used."""
        is_column = isinstance(option, str)
        name = option if is_column else OPTION
        expression = Expression(name, f"strata(Q({name!r}))")
        return cls._learn(expression, Table(pd.DataFrame({name: labels})), given=not is_column)

    @property
    def label(self) -> str:
        return self.variable.expression.label

    @property
    def levels(self) -> list[Level]:
        return self.variable.levels or []

    def as_values(self) -> "Strata":
        """The same strata, read from bare labels."""
        return Strata(Variable(Expression(self.label, f"strata(Q({OPTION!r}))"), self.levels), given=True)

    def source(self, table: Table, given: UserData, by_label: bool) -> Table:
        """The table that holds the strata of new rows: their own, or one made from the values that were `given`."""
        if not self.given:
            if given is not None:
                raise ValueError(f"The strata are read from the new rows, as {self.label}, so leave out strata=.")
            return table
        if given is None:
            raise ValueError("The fit was given strata= as values, so new rows need theirs: give strata= here too.")
        labels = table.labels(given) if isinstance(given, str) else aligned(OPTION, given, table.index, by_label)
        return Table(pd.DataFrame({OPTION: labels}))

    def numbered(self, table: Table) -> tuple[Array, list[Level]]:
        """The position of each row's stratum among those that occur, and those strata."""
        require_rowwise(self.variable)
        expression = self.variable.expression
        table = table.filled(None)
        known = table.complete(expression.columns)
        codes = np.full(len(table), NO_STRATUM)
        if not known.any():
            return codes, []
        factor = read(expression, table.only(known), fitted_as="levels")
        assert isinstance(factor, Factor)
        codes[known], found = factorize(self.label, factor.values)
        return codes, found

    def as_fitted(self, table: Table, unseen: str) -> Array:
        """The number that each row's stratum had in fitting."""
        codes, found = self.numbered(table)
        found = spelt_as_fitted(found, self.levels)
        position = {level: k for k, level in enumerate(self.levels)}
        new = [level for level in found if level not in position]
        if new and unseen != "nan":
            raise DataError(
                f"{self.label} has a level that was not seen in fitting: {listing(new)}. Its levels are "
                f"{listing(position)}. A new stratum has no baseline hazard, and there is no average one. "
                "Use unseen='nan', or type='risk', which needs none."
            )
        # The last entry serves the rows whose stratum is missing.
        return np.array([*(position.get(level, NO_STRATUM) for level in found), NO_STRATUM])[codes]


def require_baseline(family: Family, what: str) -> None:
    if not family.has_baseline:
        raise DataError(
            f"{what} gives each stratum a baseline hazard, which only family='cox' and FineGray have. "
            f"With the {family.name} family, make it a factor among the predictors, and name it in unpenalized=."
        )


def stratified(y: Array, codes: Array) -> Array:
    """A survival response, with the number of each row's stratum."""
    return Survival.of(y)._replace(stratum=codes).y

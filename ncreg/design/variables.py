"""A variable as it was in the training rows, which says how to encode it in any others."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from scipy import sparse

from ..compiled import Array
from ..errors import DataError, DataWarning, listing, show, warn
from ..formula.dates import TimeKind
from ..formula.expressions import Expression
from ..formula.functions import Factor, Value
from .columns import Level
from .diagnosis.numeric import check_rounded_labels
from .diagnosis.text import check_levels, check_text_factor, warn_of_value_labels
from .table import ArrayOrSparse, Table
from .values import Numeric, check_levels_as_text, factorize, read, spelt_as_fitted, tally, time_columns

# Vectorised arithmetic may round differently on fewer rows, so values that agree this closely count as the same.
ROUNDING_OF_VALUE = 1e-9
ROUNDING_OF_LARGEST = 1e-12
_DENSE_CONTRASTS = re.compile(r"(?i)\b(helmert|diff|poly)\b")
_LAST_IS_REFERENCE = re.compile(r"\bcontr\.SAS\b")

MISSING_LEVEL = "(missing)"
UNSEEN = ("raise", "nan", "average")


@dataclass(eq=False)
class Variable:
    """Where a method takes `reduced`, it says whether a factor leaves out its reference level."""

    expression: Expression
    levels: list[Level] | None = None  # Only a factor has levels.
    fields: list[str] | None = None  # Only a numeric matrix, such as a spline basis, has names for its columns.
    rowwise: bool = True  # Whether the value in a row is independent of the other rows.
    average: Array | None = None  # Over the training rows, the share of each level or the mean of each column.
    times: dict[str, TimeKind] = field(default_factory=dict)  # The columns that it counts in days.

    @classmethod
    def learn(cls, expression: Expression, table: Table, weights: Array | None = None) -> "Variable":
        if weights is None:
            weights = np.ones(len(table))
        table, known = known_rows(expression, table)
        if not known.any():
            raise DataError(f"{expression.label} cannot be evaluated in any row, because of missing values.")
        value = read(expression, table)
        if isinstance(value, Factor):
            levels, counts = tally(expression.label, value.values)
            check_factor(expression, levels, counts, is_category=value.values.dtype != object)
            check_rounded_labels(expression.label, value.values)
            codes, _ = factorize(expression.label, value.values)
            variable = cls.factor(expression, levels, np.bincount(codes, weights[known]), weights[~known].sum())
        else:
            variable = cls(expression, fields=value.fields, average=np.average(value.matrix, 0, weights[known]))
            check_varies(expression, value.matrix, imputes=table.fills is not None)
        if variable.levels is None or not expression.is_column:  # A date is then a number to it, and not a label.
            variable.times = time_columns(expression, table)
        variable.rowwise = is_rowwise_predictor(expression, table, value)
        return variable

    @classmethod
    def factor(cls, expression: Expression, levels: list[Level], weights: Array, missing: float) -> "Variable":
        """A factor whose levels have these weights. Rows in which it is missing, if any have weight, add a level."""
        weight_of_level = dict(zip(levels, weights.tolist(), strict=True))
        if missing:
            weight_of_level[MISSING_LEVEL] = weight_of_level.get(MISSING_LEVEL, 0.0) + missing
            if _LAST_IS_REFERENCE.search(expression.code):  # The reference must stay a real level, so it moves back.
                weight_of_level[levels[-1]] = weight_of_level.pop(levels[-1])
        totals = np.array(list(weight_of_level.values()))
        return cls(expression, list(weight_of_level), average=totals / totals.sum())

    @cached_property
    def dense(self) -> bool:
        """This is False for a factor with indicator columns, of which at most one is nonzero in a row."""
        return self.levels is None or bool(_DENSE_CONTRASTS.search(self.expression.code))

    def names(self, table: Table, reduced: bool) -> list[str]:
        """The names of its columns in the design."""
        label = self.expression.label
        if self.levels is not None:
            rows, _ = known_rows(self.expression, table)
            _, names = self.coding(self._read_factor(rows).contrasts, reduced)
            return names
        if self.fields is not None:
            return [f"{label}[{field}]" for field in self.fields]
        return [label]

    def encode(self, table: Table, reduced: bool, average_unseen: bool = False) -> ArrayOrSparse:
        """Its columns in the design, which are dense for numbers and sparse for a factor."""
        if self.levels is None:
            return self._encode_numbers(table)
        factor, codes = self._codes(table, allow_unseen=average_unseen)
        coding, _ = self.coding(factor.contrasts, reduced)
        if codes.max(initial=0) >= len(self.levels):
            average_row = sparse.csr_array(self._training_average()[None] @ coding)
            coding = sparse.vstack([coding, average_row], format="csr")
        return coding[np.minimum(codes, len(self.levels))]

    def has_unseen_level(self, table: Table) -> Array:
        """A mask of the rows whose level was not among the training rows."""
        if self.levels is None:
            return np.zeros(len(table), bool)
        _, codes = self._codes(table, allow_unseen=True)
        return np.asarray(codes == len(self.levels))

    def _codes(self, table: Table, allow_unseen: bool) -> tuple[Factor, Array]:
        """The position of each row's level. Next after the levels comes an unseen one, and then a gap that has none."""
        label = self.expression.label
        position = {level: k for k, level in enumerate(self.levels or [])}
        rows, known = known_rows(self.expression, table)
        factor = self._read_factor(rows)
        places, found = factorize(label, factor.values)
        found = spelt_as_fitted(found, list(position))
        unseen = [level for level in found if level not in position]
        if unseen and not allow_unseen:
            raise DataError(
                f"{label} has a level that was not seen in fitting: {listing(unseen)}. "
                f"Its levels are {listing(position)}. Recode those rows, or use the fit's predict or score with "
                "unseen='average' or unseen='nan'."
            )
        if unseen and len(unseen) == len(found):
            _require_same_type(label, unseen[0], next(iter(position)))
        codes = np.full(len(table), position.get(MISSING_LEVEL, len(position) + 1))
        codes[known] = np.array([position.get(level, len(position)) for level in found], int)[places]
        return factor, codes

    def _training_average(self) -> Array:
        if self.average is None:
            raise DataError(
                f"unseen='average' needs the share of each level of {self.expression.label}, which ncreg 0.1 did not "
                "save. Fit the model again, or use unseen='nan'."
            )
        return self.average

    def _encode_numbers(self, table: Table) -> Array:
        rows, known = known_rows(self.expression, table)
        if known.all():
            return self._read_numbers(rows)
        # The gap is in text, as in I(site == "Oslo"). Text has no mean, so the variable takes its own.
        matrix = np.tile(self._training_average(), (len(table), 1))
        if known.any():
            matrix[known] = self._read_numbers(rows)
        return matrix

    def _read_numbers(self, table: Table) -> Array:
        self._require_same_times(table)
        value = read(self.expression, table, fitted_as="numbers")
        if isinstance(value, Factor):
            raise DataError(
                f"{self.expression.label!r} was numeric in fitting, but here it is text or a category, such as "
                f"{show(value.values.iloc[0])}. Convert it with pd.to_numeric."
            )
        return value.matrix

    def _require_same_times(self, table: Table) -> None:
        """A number where a date was fitted could be a year or a count of seconds, so it is not taken for days."""
        found = time_columns(self.expression, table)
        for name in self.expression.columns:
            fitted = self.times.get(name)
            if found.get(name) == fitted:
                continue
            if fitted and table[name].dtype == object:
                check_levels_as_text(name, *tally(name, table[name]))
            converter = {"date": "pd.to_datetime", "duration": "pd.to_timedelta", None: "pd.to_numeric"}[fitted]
            raise DataError(
                f"{name!r} held {fitted or 'number'}s in fitting, but here it holds values such as "
                f"{show(table[name].iloc[0])}. Convert it with {converter}."
            )

    def _read_factor(self, table: Table) -> Factor:
        if not len(table):  # Every value is missing, so there are only the contrasts to read.
            contrasts = self.expression.evaluate(table).contrasts if self.expression.declares_factor else None
            return Factor(pd.Series([], dtype=object), contrasts)
        if self.times:
            self._require_same_times(table)
        value = read(self.expression, table, fitted_as="levels")
        if isinstance(value, Numeric):
            levels = listing(self.levels or [])
            raise DataError(
                f"{self.expression.label!r} was a factor in fitting, with levels {levels}, but here it is "
                f"numeric, such as {show(value.matrix[0, 0])}. Give its levels, as text or with .astype('category')."
            )
        return value

    def coding(self, given: Value, reduced: bool) -> tuple[sparse.csr_array, list[str]]:
        """The matrix of the `given` contrasts, which has a row for each level, and the names of its columns."""
        levels = self.levels or []
        label = self.expression.label
        if len(levels) == 1 and reduced:
            return sparse.csr_array((1, 0)), []
        try:
            contrasts = _as_contrasts(given)
            matrix = sparse.csr_array(contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float)
            template = contrasts.get_factor_format(levels, reduced)
            fields = contrasts.get_coding_column_names(levels, reduced)
            if matrix.shape != (len(levels), len(fields)):
                raise ValueError("they need a row for each level")
        except Exception as error:
            raise DataError(f"The contrasts of {label} do not suit its levels {listing(levels)}: {error}") from None
        return matrix, [template.format(name=label, field=field) for field in fields]


def known_rows(expression: Expression, table: Table) -> tuple[Table, Array]:
    """The rows in which an expression can be evaluated, and their mask. Without imputation that is all of them."""
    fills = table.fills
    if fills is None:
        return table, np.ones(len(table), bool)
    if expression.declares_factor or expression.function == "cut":
        table = table.filled(None)  # A mean is no level.
    elif expression.gap_columns:
        table = table.filled({name: fill for name, fill in fills.items() if name not in expression.gap_columns})
    known = table.complete([name for name in expression.columns if name not in expression.gap_columns])
    return table.only(known), known


def check_factor(expression: Expression, levels: list[Level], counts: Array, is_category: bool) -> None:
    """Check that text was meant to be a factor."""
    texts = [level for level in levels if isinstance(level, str)]
    if levels and len(texts) == len(levels):
        if not expression.declares_factor:
            check_text_factor(expression.label, texts, counts, is_category)
        check_levels(expression.label, texts)
    elif texts and not expression.declares_factor:
        warn_of_value_labels(expression.label, texts, len(levels))


def check_varies(expression: Expression, values: Array, imputes: bool) -> None:
    if expression.gap_columns and not imputes:
        advice = "Rows with a missing value are dropped, unless you give missing='impute'."
    elif expression.compares:
        advice = "Check the value that it compares with."
    elif expression.runs_user_code and imputes and not expression.gap_columns:
        advice = "Gaps are filled before your function sees them. To mark them, write pd.isna(x) in the formula."
    else:
        return
    if np.ptp(values) == 0:
        warn(f"{expression.label} is the same in every row. {advice}", DataWarning)


def _require_same_type(label: str, found: Level, fitted: Level) -> None:
    """Levels such as "1" for 1 are all unseen, but averaging them would hide the slip."""
    if isinstance(found, str) != isinstance(fitted, str):
        raise DataError(
            f"{label} had levels such as {show(fitted)} in fitting, but here it holds {show(found)}. "
            "Give it the type that it had."
        )


def _as_contrasts(given: Value) -> Contrasts:
    """The user may give nothing, a class such as Sum, an instance of one, or a matrix."""
    if inspect.isclass(given):
        given = given()
    if given is None:
        return TreatmentContrasts()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def is_rowwise(expression: Expression, table: Table, values: Callable[[Table], Array]) -> bool:
    """Whether a few rows alone get the `values` that they get in the whole table, as ``x - x.mean()`` would not."""
    if not expression.names and not expression.unsafe_part():
        return True  # Every built-in function works row by row, or remembers the training rows.
    whole = values(table)
    position = np.arange(len(table))
    last_row = position == len(table) - 1
    every_third_row = position % 3 == 0
    try:
        return all(_agrees(values(table.only(keep)), whole, keep) for keep in (last_row, every_third_row))
    except (ValueError, AttributeError, TypeError):
        return False


def _agrees(part: Array, whole: Array, keep: Array) -> bool:
    if whole.dtype.kind != "f":
        return np.array_equal(part, whole[keep])
    return np.allclose(part, whole[keep], rtol=ROUNDING_OF_VALUE, atol=ROUNDING_OF_LARGEST * np.abs(whole).max())


def is_rowwise_predictor(expression: Expression, table: Table, whole: Numeric | Factor) -> bool:
    def values(rows: Table) -> Array:
        found = whole if rows is table else read(expression, rows, "levels" if isinstance(whole, Factor) else "numbers")
        return np.asarray(found.values, object) if isinstance(found, Factor) else found.matrix

    return is_rowwise(expression, table, values)


def require_rowwise(variable: Variable) -> None:
    if not variable.rowwise:
        raise DataError(
            f"The value of {variable.expression.label} in one row depends on the other rows, so it cannot be "
            "computed for a different set of rows. Use scale(), center(), poly() or bs(), which remember the "
            "training data, or add it to the data as a column."
        )

"""`effect()`: how the prediction changes with one variable, in a refit beside controls that are selected twice."""

import html
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..compiled import Array
from ..control import require_memory
from ..data.sample import Sample
from ..design.values import factorize
from ..design.variables import MISSING_LEVEL
from ..errors import DataError, DataWarning, flag, listing, number, one_of, show, warn
from ..inference.contrasts import Refit, is_determined
from ..inference.full import bytes_to_test, fit_unpenalised
from ..inference.wald import Obstacle
from ..losses.links import IDENTITY
from ..selection.training_data import InMemoryData
from . import assumptions, tables
from .controls import with_controls
from .data_columns import training_columns
from .scenarios import Comparison, Focus
from .selection import Selection

MOST_GROUPS = 50  # A number with more values than this is not meant as the labels of groups.
MOST_COMPARED = 3000  # With more columns, to ask whether they all determine the variable takes too long.
LINE = 80


class Effects(pd.DataFrame):
    """A frame that prints its `attrs["notes"]`. Any frame that is made from it is a plain one."""

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, LINE) for note in self.attrs.get("notes", [])]
        table = self.to_string(max_rows=pd.get_option("display.max_rows"), float_format="{:.5g}".format)
        return "\n".join([table, "", *notes])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        return table and f"{table}<p><small>{html.escape(' '.join(self.attrs.get('notes', [])))}</small></p>"


def effect(
    selection: Selection, variable: object, between: object, by: object, scale: str, exponentiate: bool, level: float
) -> Effects:
    names = _names(variable)
    pair = _pair(between)
    question = Question(selection, by, scale, exponentiate, level)
    foci = [Focus(selection, name) for name in names]
    comparisons = [focus.comparisons(pair) for focus in foci]
    parts = list(map(question.answer, foci, comparisons))
    table = Effects(pd.concat(parts))
    table.attrs = question.attrs(foci)
    return table


def _names(variable: object) -> list[str]:
    names = list(variable) if pd.api.types.is_list_like(variable) else [variable]  # type: ignore[call-overload]
    if not names:
        raise ValueError("variable must name a column of the data, or be a list of some.")
    return list(dict.fromkeys(map(str, names)))


def _pair(between: object) -> Sequence[object] | None:
    if between is None:
        return None
    if not isinstance(between, list | tuple | np.ndarray | pd.Series | pd.Index) or len(between) != 2:
        raise ValueError(f"between must be two values, as in between=(30, 50), not {show(between)}.")
    pair = list(between)
    if np.all(pair[0] == pair[1]):
        raise ValueError(f"between must be two different values, but both are {show(pair[0])}.")
    return pair


class Question:
    """What is asked of each variable. The arguments are the user's."""

    def __init__(self, selection: Selection, by: object, scale: str, exponentiate: bool, level: float) -> None:
        self.selection = selection
        self.model = replace(selection.model.for_testing(), curves=None)
        self.scale = one_of("scale", scale, ("link", "response"))
        self.exponentiate = flag("exponentiate", exponentiate)
        self.level = number("level", level, above=0, below=1)
        self._require_meaning()
        self.rows = selection.path_set.rows("effect()")
        self.groups, self.weights = _groups(selection, self.rows, by)
        self.controls: dict[str, list[str]] = {}
        self.untested: dict[str, Obstacle] = {}

    def _require_meaning(self) -> None:
        family = self.model.family
        if "infer()" in family.refuses:
            raise ValueError(f"The {family.name} family does not support effect(): {family.refuses['infer()']}.")
        if self.exponentiate:
            tables.require_ratios(family)
        if self.exponentiate and self.scale == "response":
            raise ValueError("exponentiate=True gives ratios from the link's scale, so leave out scale='response'.")
        if family.has_baseline and self.scale == "response":
            raise ValueError(
                f"The {family.name} family knows hazards only relative to each other, so a difference in them has no "
                "meaning. Leave out scale='response', and use exponentiate=True for hazard ratios."
            )

    @property
    def _is_linear(self) -> bool:
        return self.scale == "link" or self.model.family.link == IDENTITY

    def answer(self, focus: Focus, comparisons: list[Comparison]) -> pd.DataFrame:
        """A row for each comparison, in each group, and for each class or response if the effect has several."""
        if focus.pairs:
            warn(
                f"The effect follows {listing(focus.pairs)}, which the fit found by a search that the interval does "
                "not allow for. For one that is valid, write the interactions that you expect into the formula.",
                DataWarning,
            )
        changes = np.vstack([contrast.change for contrast in focus.contrasts(comparisons, self.weights)])
        with self.selection.path_set.running():
            determined = self._determined(focus, self.rows.sample, self._comparable(focus), changes)
            with _blaming(focus):
                sample, columns, names = with_controls(focus, self.rows, self.model)
            determined |= self._determined(focus, sample, columns, changes)
            refit = self._refit(focus, sample, columns)
            if self._is_linear:
                estimates = refit.on_link(changes)
            else:
                estimates = refit.on_response(focus.contrasts(comparisons, self.weights))
            table = refit.tests(*estimates, self.level).set_axis(self._index(comparisons))
            infinite = refit.is_infinite(changes)
        self.controls[focus.name] = [names[j] for j in np.setdiff1d(refit.fit.columns, focus.own)]

        outcomes = len(table) // len(changes)
        obstacles = {
            Obstacle.ONE_UNIT: table["df"].to_numpy() == 0,
            Obstacle.INFINITE: infinite.repeat(outcomes),
            Obstacle.DETERMINED: determined.repeat(outcomes),
        }
        untested: dict[str, Obstacle] = {}
        for obstacle, is_hindered in obstacles.items():
            table.loc[is_hindered] = np.nan
            untested |= dict.fromkeys(map(_row_name, table.index[is_hindered]), obstacle)
        if untested:
            warn(" ".join(assumptions.untested_sentences(self.rows, untested)), DataWarning)
        self.untested |= untested
        return tables.exponentiated(table) if self.exponentiate else table

    def _comparable(self, focus: Focus) -> Array:
        """The formula's columns, unless they are so many that they would determine any variable."""
        are_few = len(focus.written) + 1 < min(self.rows.sample.X.n, MOST_COMPARED)
        return focus.written if are_few else np.union1d(focus.own, focus.marginal)

    def _determined(self, focus: Focus, sample: Sample, columns: Array, changes: Array) -> Array:
        """Mark the changes that these columns leave no estimate of. If that is all of them, it is an error."""
        if len(columns) + sample.intercept >= sample.nobs:
            raise DataError(
                f"The effect of {focus.name!r} needs a fit of {len(columns):,} columns, of which {len(focus.own):,} "
                f"hold it, but there are only {sample.nobs:,} rows. Give it fewer interactions or levels."
            )
        determined = is_determined(self.model.family.loss(sample), columns, focus.own, changes)
        if determined.any() and determined[changes.any(axis=1)].all():
            advice = "Leave out the controls that repeat it."
            if focus.partners:
                advice += f" Or else it does not vary at some value of {listing(focus.partners)}; by= shows which."
            raise DataError(
                f"The controls determine {focus.name!r}, so its effect cannot be told from theirs. {advice}"
            )
        return determined

    def _refit(self, focus: Focus, sample: Sample, columns: Array) -> Refit:
        family = self.model.family
        advice = "Raise it with control=Control(max_memory=...)."
        require_memory(bytes_to_test(sample, len(columns)), self.model.control.max_memory, "effect()", advice)
        with _blaming(focus):
            return Refit(fit_unpenalised(sample, family.loss(sample), self.model, columns), family, focus.own)

    def _index(self, comparisons: list[Comparison]) -> pd.Index:
        layout = self.selection.layout
        shape = layout.shape
        axes = [pd.Index([comparison.label for comparison in comparisons], name="term")]
        if self.groups is not None:
            axes.append(self.groups)
        if self._is_linear and shape.slope_labels:
            axes.append(pd.Index(shape.slope_labels, name=shape.heading))
        elif not self._is_linear and shape.labels:
            axes.append(pd.Index(layout.classes, name="class"))
        return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)

    def attrs(self, foci: list[Focus]) -> dict[str, object]:
        selection = self.selection
        family = self.model.family
        quantity = f"the change in the predicted {selection.layout.response}"
        if family.ratio and self.scale == "link":
            quantity = f"the {family.ratio}" if self.exponentiate else f"the log {family.ratio}"
        elif "class" in family.types:
            quantity = "the change in the probability"
        group = None if self.groups is None else str(self.groups.name)
        notes = assumptions.effect_notes(
            self.rows,
            quantity,
            self.level,
            [len(names) for names in self.controls.values()],
            candidates=len(selection.names) if selection.lam > 0 else None,
            has_imputed=bool(selection.layout.counts.imputed),
        )
        if self.exponentiate:
            notes.append("The standard error is that of the ratio's logarithm.")
        alike = [focus.name for focus in foci if group and group not in (focus.name, *focus.partners)]
        if alike:
            notes.append(
                f"The model has no interaction of {group!r} with {listing(alike)}, so it assumes one effect on the "
                "link's scale for all groups. To estimate how the effect differs, add the interaction to the formula."
            )
        notes += assumptions.untested_sentences(self.rows, self.untested)
        untested = {name: assumptions.reason(self.rows, obstacle) for name, obstacle in self.untested.items()}
        return {
            "level": self.level,
            "scale": self.scale,
            "controls": self.controls,
            "untested": untested,
            "notes": notes,
        }


@contextmanager
def _blaming(focus: Focus) -> Iterator[None]:
    """Say which variable a fit that fails was made for."""
    try:
        yield
    except (DataError, np.linalg.LinAlgError) as error:
        reason = str(error).rstrip(".") if isinstance(error, DataError) else "its information matrix is singular"
        raise DataError(f"There is no fit in which to estimate the effect of {focus.name!r}: {reason}.") from None


def _groups(selection: Selection, rows: InMemoryData, by: object) -> tuple[pd.Index | None, sparse.csr_array]:
    """The levels of `by`, and the weights of the rows in each. Rows count as they did in the fit."""
    sample = rows.sample
    weights = sample.weights if sample.exposure is None else sample.weights * sample.exposure
    if by is None:
        return None, sparse.csr_array(weights[None])
    if not isinstance(by, str):
        raise ValueError(f"by must name one column of the data, not {show(by)}.")
    values = training_columns(selection, [by])[by]
    codes, levels = factorize(by, values)
    if values.dtype.kind in "iufmM" and len(levels) > MOST_GROUPS:
        raise ValueError(f"by takes a column of groups, but {by!r} has {len(levels):,} values. Use pd.cut first.")
    if (codes < 0).any():
        codes = np.where(codes < 0, len(levels), codes)
        levels = [*levels, MISSING_LEVEL]
    return pd.Index(levels, name=by), sparse.csr_array((weights, (codes, np.arange(len(codes)))))


def _row_name(label: object) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)

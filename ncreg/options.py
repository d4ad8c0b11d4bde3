"""The options of `fit` and `fit_xy`, checked before any data is read."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import penalties
from .compiled import Array
from .control import Control
from .data.division import Split
from .data.shape import SINGLE, Shape
from .design.curves import Terms
from .design.encoder import Encoder
from .design.naming import Bounds, Groups, checked_bounds, column_bounds, penalty_structure
from .design.offsets import split_by_class
from .design.plan import DesignOptions
from .design.splits import are_pairs, checked_pairs, is_splitter
from .design.strata import require_baseline
from .design.table import UserData
from .errors import flag, number, one_of, show, suggest, whole
from .families import Family, as_family
from .penalties import PENALTIES, Penalty
from .selection.criteria import RULES
from .selection.folds import Folds
from .selection.tuning import Recipe
from .solvers.objective import GROUP_NORMS
from .solvers.path import METHODS
from .solvers.problem import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Splitter(Protocol):
    """Such as scikit-learn's KFold."""

    def split(self, X: UserData, y: UserData, groups: UserData) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


FoldsArgument: TypeAlias = int | str | ArrayLike | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]

CHECKED_WITH_DATA = ("weights", "freq_weights", "offset", "cluster", "unpenalized", "penalty_factor", "groups")
# What users of R and scikit-learn may type, where spelling alone would not find our name.
SYNONYMS = {
    "lambda": "lam",
    "lambda_": "lam",
    "foldid": "folds",
    "cv": "folds",
    "id": "cluster",
    "subject": "cluster",
    "random_state": "seed",
    "l1_ratio": "alpha",
    "sample_weight": "weights",
    "var_weights": "weights",
    "fit_intercept": "intercept",
    "criterion": "select",
    "scoring": "measure",
    "metric": "measure",
    "verbose": "progress",
    "lower_limits": "bounds",
    "upper_limits": "bounds",
    "positive": "bounds",
}
# Options of other packages whose names are near one of ours that means something else.
FALSE_FRIENDS = {
    "nlambda": "The spacing of the grid is control=ncreg.Control(eta=...).",
    "n_lambda": "The spacing of the grid is control=ncreg.Control(eta=...).",
    "lambda_min": "The path goes as far as it needs to. To stop at a given value, use lam=.",
    "lambda_min_ratio": "The path goes as far as it needs to. To stop at a given value, use lam=.",
    "alphas": "A grid of penalty levels is lambdas=. Here alpha is the mix with ridge, as in R.",
    "n_alphas": "The spacing of the grid is control=ncreg.Control(eta=...).",
    "class_weight": "Give each row its class's weight, in weights=.",
    "selection": "The rule that chooses lambda is select=.",
}


def naming_unknown_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function, so that an unknown keyword gets advice in place of Python's bare error."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        refuse_unknown_options(function.__name__, options, known)
        return function(*arguments, **options)

    return checked


def refuse_unknown_options(function: str, given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"{function}() has no option {name!r}.{_advice(name, known)}")


def _advice(name: str, known: list[str]) -> str:
    if name in Control.__dataclass_fields__:
        return f" Use control=ncreg.Control({name}=...)."
    if name in FALSE_FRIENDS:
        return f" {FALSE_FRIENDS[name]}"
    if name == "intercept":
        return " To leave out the intercept, write 0 + in the formula."
    if name == "strata":
        return " Write + strata(g) in the formula."
    return suggest(SYNONYMS.get(name, name), known)


@dataclass(kw_only=True)
class Options:
    """The options after checking. `ncreg.fit` documents each of them."""

    family: Family
    penalty: str | Penalty
    gamma: list[float | None]  # None stands for the penalty's default.
    auto: bool  # Whether gamma was "auto". The penalty then has its own list, in place of `gamma`.
    select: str
    measure: str
    lam: float | None
    lambdas: Array | None
    folds: UserData  # This is a count, the name of a column, a label for each row, a splitter or a list of splits.
    seed: int
    method: str
    weights: UserData
    freq_weights: UserData
    offset: UserData
    cluster: UserData
    strata: UserData
    unpenalized: Sequence[str] | None
    penalty_factor: Mapping[str, float] | None
    alpha: float
    groups: Groups | None
    group_norm: int
    bounds: Bounds | None
    curves: Terms
    interactions: Terms
    standardize: bool
    missing: str
    control: Control
    n_jobs: int | None
    progress: bool | None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        """Check the arguments of `fit` or `fit_xy`. Those that refer to the data are checked when it is read."""
        lam = given["lam"]
        lambdas = given["lambdas"]
        progress = given["progress"]
        family = as_family(given["family"])
        options = cls(
            family=family,
            measure=family.measure(given["measure"]).name,
            gamma=_gammas(given["gamma"]),
            auto=isinstance(given["gamma"], str),
            penalty=_penalty(given["penalty"]),
            select=one_of("select", given["select"], RULES),
            method=one_of("method", given["method"], METHODS),
            missing=one_of("missing", given["missing"], ("drop", "raise", "impute")),
            lam=None if lam is None else number("lam", lam, least=0),
            lambdas=None if lambdas is None else _grid(lambdas),
            seed=whole("seed", given["seed"], 0),
            alpha=number("alpha", given["alpha"], least=0, most=1),
            standardize=flag("standardize", given["standardize"]),
            progress=None if progress is None else flag("progress", progress),
            folds=_folds(given["folds"]),
            n_jobs=checked_n_jobs(given["n_jobs"]),
            control=checked_control(given["control"]),
            group_norm=_group_norm(given["group_norm"]),
            bounds=checked_bounds(given["bounds"]),
            curves=_terms("curves", given["curves"]),
            interactions=_terms("interactions", given["interactions"]),
            strata=given.get("strata"),  # Only fit_xy has it.
            **{name: given[name] for name in CHECKED_WITH_DATA},
        )
        options._check_combinations()
        return options

    def _check_combinations(self) -> None:
        if not self.gamma:
            raise ValueError("gamma is an empty list.")
        if self.lam is not None:
            if self.lambdas is not None:
                raise ValueError(
                    "Give lam or lambdas, not both. For one value on your own grid, use fit(lambdas=...).at(lam)."
                )
            if self.select != "cv":
                raise ValueError(
                    f"lam fixes lambda, so select={self.select!r} has nothing to choose. Give one of them."
                )
            if len(self.gamma) > 1:
                raise ValueError("A list of gamma is tuned together with lambda, so it cannot go with lam.")
            if self.auto:
                raise ValueError("gamma='auto' is tuned together with lambda, so it cannot go with lam.")
        if self.auto and self.penalty == "lasso":
            raise ValueError("The lasso has no gamma. For gamma='auto', use penalty='mcp' or 'scad', which include it.")
        if isinstance(self.penalty, Penalty):
            if self.auto or self.gamma != [None]:
                raise ValueError("gamma applies to MCP and SCAD. Your own Penalty holds its own settings.")
            if self.method == "sparsenet":
                raise ValueError("method='sparsenet' lowers gamma step by step, so it needs MCP or SCAD.")
        if self.penalty == "lasso" and self.method not in ("path", "proximal"):
            raise ValueError(f"method={self.method!r} needs a nonconvex penalty, not the lasso.")
        self._check_groups()
        if self.finds_shapes:
            self._check_curves()
        if self.strata is not None:
            require_baseline(self.family, "strata=")
        self._offsets()  # This refuses an offset of the wrong form.
        if self.weights is not None:
            self.family.require("weights")
        if self.alpha == 0:
            self._check_ridge()
        if self.bounds is not None and self.family.has_several_slopes:
            raise ValueError("bounds cannot go with a family in which a column has several coefficients.")
        if self.bounds is not None and self.method == "proximal":
            raise ValueError("method='proximal' is the paper's algorithm, which has no bounds. Use method='path'.")

    def _check_groups(self) -> None:
        if self.groups is None:
            if self.group_norm == 1:
                raise ValueError("group_norm=1 says how to penalise a group, so it needs groups=.")
        elif self.group_norm == 2:
            if not self.standardize:
                raise ValueError("groups are orthonormalised unless group_norm=1, so cannot go with standardize=False.")
            self.family.require("groups")

    @property
    def finds_shapes(self) -> bool:
        return bool(self.curves or self.interactions)

    def _check_curves(self) -> None:
        self.family.require("curves or interactions")
        obstacles = {
            "groups, since the penalty acts on each variable as a whole already": self.groups is not None,
            "bounds, since a variable has no one coefficient to bound": self.bounds is not None,
            "standardize=False, since a bend or a product has no natural unit": not self.standardize,
            "alpha=0, since ridge would keep every bend and pair": self.alpha == 0,
            f"method={self.method!r}, which penalises each column by itself": self.method != "path",
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise ValueError(f"{'curves' if self.curves else 'interactions'} cannot go with {obstacle}.")

    def _check_ridge(self) -> None:
        ridge = "alpha=0 is ridge alone, which selects no columns"
        if self.auto or self.gamma != [None]:
            raise ValueError(f"{ridge}, so it has no gamma.")
        if self.group_norm == 1:
            raise ValueError(f"{ridge}, so group_norm=1 would play no part.")
        if self.method != "path":
            raise ValueError(f"{ridge}, so it cannot go with method={self.method!r}.")
        if isinstance(self.penalty, Penalty):
            raise ValueError(f"{ridge}, so your own Penalty would play no part.")

    def _offsets(self) -> dict[str, UserData]:
        return split_by_class(self.offset) if self.family.has_several_slopes else {"offset": self.offset}

    @property
    def splits(self) -> UserData:
        """The splitter or the list of splits, if folds is one of those."""
        return self.folds if is_splitter(self.folds) or are_pairs(self.folds) else None

    @property
    def for_design(self) -> DesignOptions:
        per_row = {
            "weights": self.weights,
            "freq_weights": self.freq_weights,
            **self._offsets(),
            "cluster": self.cluster,
            "strata": self.strata,
            "folds": None if isinstance(self.folds, int) or self.splits is not None else self.folds,
        }
        given = {name: value for name, value in per_row.items() if value is not None}
        return DesignOptions(
            family=self.family,
            per_row=given,
            drop_missing=self.missing != "raise",
            memory=self.control.max_memory,
            impute=self.missing == "impute",
            splits=self.splits,
        )

    def fold_plan(self, labels: Array | None, splits: Sequence[Split] | None = None) -> Folds:
        """Random folds, unless the user gave `labels` or `splits`."""
        if splits is not None:
            return Folds(len(splits), self.seed, splits=splits)
        if labels is None:
            return Folds(self.folds, self.seed)
        return Folds(int(labels.max()) + 1, self.seed, labels)

    @property
    def selecting_lam(self) -> float | None:
        """The user's λ, if it is on the scale of the lasso's, as that of ridge is not."""
        return None if self.alpha == 0 and self.lam else self.lam

    def column_factors(self, encoder: Encoder) -> Array:
        blocks, factor = penalty_structure(encoder, self.unpenalized, self.penalty_factor, self.groups)
        return blocks.spread(factor)

    def recipe(self, encoder: Encoder, family: Family, mean_response: float | Array, shape: Shape = SINGLE) -> Recipe:
        """It has a model for each value of γ. The `family` is that of the options, with its estimates."""
        blocks, factor = penalty_structure(encoder, self.unpenalized, self.penalty_factor, self.groups)
        bounds = column_bounds(encoder, self.bounds, blocks if self.group_norm == 2 else None)
        curvature = family.curvature(np.asarray(mean_response))
        if isinstance(self.penalty, Penalty):
            candidates = [self.penalty]
        else:
            kind = PENALTIES[self.penalty if self.alpha else "lasso"]  # Ridge has no γ to report.
            gammas = kind.auto_gammas(curvature) if self.auto else self.gamma
            candidates = [kind.make(gamma, curvature) for gamma in gammas]
        models = [
            Model(
                family=family,
                penalty=penalty,
                method=self.method,
                blocks=blocks,
                factor=factor,
                alpha=self.alpha,
                standardize=self.standardize,
                control=self.control,
                shape=shape,
                bounds=bounds,
                curvature=curvature,
                group_norm=self.group_norm,
            )
            for penalty in candidates
        ]
        rule = self.select if self.lam is None else None
        return Recipe(models, rule, self.lam, self.lambdas, self.auto)


def _penalty(penalty: object) -> str | Penalty:
    if isinstance(penalty, Penalty):
        penalties.validate(penalty)
        return penalty
    return one_of("penalty", penalty, PENALTIES)


def _group_norm(norm: object) -> int:
    if isinstance(norm, bool) or not isinstance(norm, numbers.Real) or norm not in GROUP_NORMS:
        raise ValueError(f"group_norm must be 1 or 2, not {show(norm)}.")
    return 1 if norm == 1 else 2


def _terms(option: str, terms: object) -> Terms:
    if isinstance(terms, bool | np.bool_):
        return bool(terms)
    if not isinstance(terms, Iterable) or isinstance(terms, Mapping):
        raise ValueError(f"{option} must be True, False or a list of terms, not {show(terms)}.")
    return [terms] if isinstance(terms, str) else list(terms)


def _gammas(gamma: UserData) -> list[float | None]:
    """The distinct values, in the order given. The penalty checks each of them, and has its own for "auto"."""
    if isinstance(gamma, str):
        if gamma.lower() != "auto":
            raise ValueError(f"gamma must be a number, a list of numbers or 'auto', not {show(gamma)}.")
        return [None]
    return list(dict.fromkeys(gamma)) if np.ndim(gamma) == 1 else [gamma]


def _grid(lambdas: UserData) -> Array:
    """The distinct values, from largest to smallest."""
    if np.ndim(lambdas) != 1 or not len(lambdas):
        raise ValueError(
            f"lambdas must be a list of one or more values, not {show(lambdas)}. For a single value, use lam=."
        )
    values = [number("Each of lambdas", lam, least=0) for lam in lambdas]
    return np.unique(values)[::-1]


def _folds(folds: UserData) -> UserData:
    if folds is None or isinstance(folds, numbers.Number):
        return whole("folds", folds, 2)
    if isinstance(folds, type):
        raise ValueError(f"folds is the class {folds.__name__}. Give an instance, as in {folds.__name__}(5).")
    if isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, list) and not folds:
        raise ValueError("folds is empty. If it was a generator of splits, it has been used up: make it a list.")
    return checked_pairs(folds) if are_pairs(folds) else folds


def checked_n_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of threads, or -1 for all cores, not {show(n_jobs)}.")
    return n_jobs


def checked_control(control: object) -> Control:
    if not isinstance(control, Control):
        raise ValueError(f"control must be an ncreg.Control, such as Control(tol=1e-8), not {show(control)}.")
    return control

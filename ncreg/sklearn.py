"""scikit-learn estimators, for pipelines and grid searches. They need the sklearn extra."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit, softmax

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import BaseCrossValidator, check_cv
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ncreg.sklearn needs scikit-learn 1.7 or later. Install ncreg with its [sklearn] extra."
    ) from error

from . import api
from .compiled import Array
from .control import Control
from .design.naming import Bounds, Groups
from .design.table import ArrayOrSparse, Table, UserData, as_frame
from .errors import listing, one_of, show
from .families import FAMILIES, Family, as_family
from .fitted import Fit
from .options import FoldsArgument
from .penalties import Penalty

__all__ = ["NonconvexClassifier", "NonconvexRegressor"]

DEFAULT_TOL = 1e-9  # scikit-learn expects equivalent fits to agree to seven digits.


class _Nonconvex(BaseEstimator):
    def __init__(
        self,
        penalty: str | Penalty = "mcp",
        *,
        formula: str | None = None,
        family: str | Family | None = None,
        gamma: float | Sequence[float] | str | None = None,
        select: str = "cv",
        measure: str = "deviance",
        lam: float | None = None,
        folds: FoldsArgument = 10,
        cv: int | BaseCrossValidator | Iterable[tuple[Array, Array]] | None = None,
        seed: int = 0,
        alpha: float = 1.0,
        unpenalized: Sequence[str] | None = None,
        penalty_factor: Mapping[str, float] | None = None,
        groups: Groups | None = None,
        group_norm: int = 2,
        bounds: Bounds | None = None,
        curves: bool | Sequence[str] = False,
        interactions: bool | Sequence[str] = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        missing: str = "raise",
        unseen: str = "raise",
        control: Control | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.formula = formula
        self.family = family
        self.gamma = gamma
        self.select = select
        self.measure = measure
        self.lam = lam
        self.folds = folds
        self.seed = seed
        self.alpha = alpha
        self.unpenalized = unpenalized
        self.penalty_factor = penalty_factor
        self.groups = groups
        self.group_norm = group_norm
        self.bounds = bounds
        self.curves = curves
        self.interactions = interactions
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.control = control
        self.n_jobs = n_jobs

    def _fit(
        self,
        X: ArrayOrSparse,
        y: Array | pd.Categorical,
        sample_weight: ArrayLike | None,
        cluster: ArrayLike | None,
        strata: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Fit, and give the intercept and the coefficients."""
        options = self.get_params(deep=False)
        for name in ("formula", "fit_intercept", "cv", "unseen"):
            del options[name]
        options["family"] = self.family or self._default_family()
        options["weights"] = _as_weights(sample_weight)
        options["cluster"] = _without_index(cluster)
        if self.control is None:
            options["control"] = Control(tol=DEFAULT_TOL)
        if self.cv is not None:
            options["folds"] = self._splits(np.asarray(y))
        one_of("For an estimator, missing", self.missing, ("raise", "impute"))
        one_of("For an estimator, unseen", self.unseen, ("raise", "average"))
        if self.formula is None:
            self.result_ = self._fit_matrix(X, y, strata, options)
        elif strata is None:
            self.result_ = self._fit_formula(X, y, options)
        else:
            raise ValueError("With a formula, the strata are a column of X, named in it as in '~ . + strata(site)'.")
        self.lam_ = self.result_.lam
        self.gamma_ = self.result_.gamma
        return np.array(self.result_._selection.intercept), np.array(self.result_._selection.beta)

    def _fit_matrix(self, X: ArrayOrSparse, y: UserData, strata: UserData, options: dict[str, UserData]) -> Fit:
        if hasattr(self, "feature_names_in_") and not sparse.issparse(X):
            # Validation removed the names of the columns, and the result should use them.
            X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        return api.fit_xy(X, y, intercept=self.fit_intercept, strata=_without_index(strata), **options)

    def _fit_formula(self, X: pd.DataFrame, y: UserData, options: dict[str, UserData]) -> Fit:
        """The response joins the frame, under names that none of its columns has."""
        if not isinstance(self.formula, str) or not self.formula.lstrip().startswith("~"):
            raise ValueError(f"The response is y, so formula must begin with ~, as in '~ .', not {show(self.formula)}.")
        family = self._family()
        columns = [column for _, column in pd.DataFrame(y).items()]
        names = ["y"]
        if len(columns) > 1:
            columns = family.arranged(columns)
            names = [f"y{k}" for k in range(len(columns))]
        while X.columns.isin(names).any():
            names = [f"{name}_" for name in names]
        response = names[0] if len(names) == 1 else f"{'Surv' if family.has_baseline else 'cbind'}({', '.join(names)})"
        formula = f"{response} {self.formula.strip()}{'' if self.fit_intercept else ' - 1'}"
        return api.fit(formula, X.assign(**dict(zip(names, columns, strict=True))), **options)

    def _training_rows(self, X: UserData, y: UserData, **checks: object) -> tuple[UserData, Array]:
        """X and y as scikit-learn checks them, and with the names of X recorded. A formula takes X as it is."""
        if self.formula is None:
            checks |= {"accept_sparse": "csc", "ensure_min_samples": 2, "ensure_all_finite": self._finite()}
            return tuple(validate_data(self, X, y, **checks))
        response = validate_data(self, y=y, **checks)
        validate_data(self, X, y, skip_check_array=True)
        check_consistent_length(X, response)
        return _as_raw_frame(X), response

    def _predict(self, X: UserData, kind: str) -> Array:
        rows = self._checked(X)
        return np.array(self.result_.predict(rows, kind, unseen=self.unseen))

    def _family(self) -> Family:
        """Anything that is not a family counts as least squares here, since `fit_xy` will object to it."""
        try:
            return as_family(self.family)
        except (TypeError, ValueError):
            return as_family("gaussian")

    def _default_family(self) -> str:
        raise NotImplementedError

    def _splits(self, y: Array) -> FoldsArgument:
        """What `cv` stands for. A count means scikit-learn's own folds, which are not shuffled."""
        if isinstance(self.cv, Iterable):
            return [(train, test) for train, test in self.cv if len(test)]
        splitter: FoldsArgument = check_cv(self.cv, y, classifier=is_classifier(self))
        return splitter

    def _checked(self, X: UserData) -> ArrayOrSparse:
        check_is_fitted(self)
        if self.formula is None:
            return validate_data(self, X, accept_sparse="csr", reset=False, ensure_all_finite=self._finite())
        frame = _as_raw_frame(validate_data(self, X, reset=False, skip_check_array=True))
        needed = self.result_._selection.layout.offsets.columns if self.missing == "impute" else self.result_.variables
        gaps = Table(frame, "X").gaps(needed)
        if gaps:
            raise ValueError(f"X has missing values in {listing(gaps)}, and an estimator may not predict NaN.")
        return frame

    def _finite(self) -> bool | str:
        """Gaps are let through only to be imputed, since an estimator may not drop rows or predict NaN."""
        return "allow-nan" if self.missing == "impute" else True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.formula is None
        tags.input_tags.string = tags.input_tags.categorical = self.formula is not None
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags


def _as_raw_frame(X: UserData) -> pd.DataFrame:
    """Its rows are matched to y by position. The columns of an array are called x0, x1, and so on."""
    if isinstance(X, np.ndarray | list):
        return pd.DataFrame(X).infer_objects().add_prefix("x")
    return as_frame(X, "With a formula, X").reset_index(drop=True)


def _without_index(labels: ArrayLike | None) -> Array | None:
    """Validation has removed the index of X, so rows are matched by position."""
    return None if labels is None else np.asarray(labels)


def _as_survival(y: UserData) -> Array:
    """A frame becomes a record array, which has no index but keeps the names and types that tell status from time."""
    return y.to_records(index=False) if isinstance(y, pd.DataFrame) else np.asarray(y)


def _as_weights(sample_weight: ArrayLike | None) -> pd.Series | Array | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight)
    if weights.ndim == 0:  # One number weights all rows equally.
        return None
    if weights.ndim == 1:  # The name prevents advice to use freq_weights=, which the estimators do not have.
        return pd.Series(weights, name="sample_weight")
    return weights  # fit_xy says what is wrong with the shape.


class NonconvexRegressor(RegressorMixin, _Nonconvex):
    """Least squares (or any other `family` for a numeric response), with the main options of `ncreg.fit`.

    `alpha` is not λ, as it is in scikit-learn's Lasso. As in R, it is the mix of the penalty with ridge,
    scikit-learn's ``l1_ratio``. λ is `lam`, and is chosen by cross-validation unless it is given.

    With a `formula` such as ``"~ ."``, X is a raw frame, which may hold text, categories and dates. `unseen` says
    whether a new level should "raise" or take the "average" effect. With a formula, `curves` or `interactions`, `coef_`
    is for the columns that ``result_.params`` names, and not for those of X.

    `cv`, a scikit-learn splitter, takes the place of `folds`; its groups are the `cluster` argument of `fit`.
    `missing` is "raise" or "impute". The default `control` has ``tol=1e-9``. After fitting, `coef_`,
    `intercept_`, `lam_` and `gamma_` hold the chosen model, and `result_` the whole `Fit`.

    scikit-learn's ``SelectFromModel`` keeps only the columns whose coefficients are larger than average. To keep
    all that were selected, give it ``threshold=1e-300``.

    With ``family="mgaussian"``, y has a column for each response, and `coef_` a row for each.
    With ``family="cox"``, y has the columns that `ncreg.fit_xy` takes, and `fit` and `score` take `strata`.
    `predict` then gives the hazard relative to the average training row, and `score` the concordance.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=200, p=20, signals=3)
    >>> model = ncreg.sklearn.NonconvexRegressor().fit(data[truth.index], data["y"])
    >>> model.coef_.shape
    (20,)
    """

    def _default_family(self) -> str:
        return "gaussian"

    def fit(
        self,
        X: UserData,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        family = self._family()
        if "class" in family.types and family.simulated_classes(2):  # The binomial mean is one number.
            raise ValueError(f"The {family.name} family predicts classes, so it needs NonconvexClassifier.")
        if family.has_baseline:
            response = _as_survival(y)
            X, _ = self._training_rows(X, np.zeros(len(response)))  # scikit-learn cannot check times with a status.
            if pd.DataFrame(response).isna().any(axis=None):
                raise ValueError("y has missing values, and an estimator may not drop rows. Drop them first.")
        else:
            X, response = self._training_rows(X, y, y_numeric=True, multi_output=family.has_several_slopes)
        intercept, coefficients = self._fit(X, response, sample_weight, cluster, strata)
        self.intercept_ = intercept if intercept.ndim else float(intercept)
        self.coef_ = coefficients.T
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._family().has_several_slopes
        tags.target_tags.single_output = not tags.target_tags.multi_output
        return tags

    def predict(self, X: UserData) -> Array:
        return self._predict(X, "risk" if self._family().has_baseline else "response")

    def score(
        self, X: UserData, y: ArrayLike, sample_weight: ArrayLike | None = None, strata: ArrayLike | None = None
    ) -> float:
        """R², or for Cox's model the concordance."""
        if not self._family().has_baseline and strata is None:
            return float(super().score(X, y, sample_weight))
        rows = self._checked(X)
        weights = _without_index(sample_weight)
        strata = _without_index(strata)
        scores = self.result_.score(rows, _as_survival(y), weights=weights, strata=strata, unseen=self.unseen)
        return float(scores["concordance"])


class NonconvexClassifier(ClassifierMixin, _Nonconvex):
    """Logistic regression, with the main options of `ncreg.fit`. With more than two classes it is multinomial.

    With ``family="ordinal"``, y must be numbers or an ordered category, and `intercept_` is minus the cut-points.

    `alpha` is not λ, as it is in scikit-learn's Lasso. As in R, it is the mix of the penalty with ridge,
    scikit-learn's ``l1_ratio``. λ is `lam`, and is chosen by cross-validation unless it is given.

    With a `formula` such as ``"~ ."``, X is a raw frame, which may hold text, categories and dates. `unseen` says
    whether a new level should "raise" or take the "average" effect. With a formula, `curves` or `interactions`, `coef_`
    is for the columns that ``result_.params`` names, and not for those of X.

    `cv`, a scikit-learn splitter, takes the place of `folds`; its groups are the `cluster` argument of `fit`.
    `missing` is "raise" or "impute". The default `control` has ``tol=1e-9``. After fitting, `coef_`,
    `intercept_`, `lam_` and `gamma_` hold the chosen model, and `result_` the whole `Fit`.

    scikit-learn's ``SelectFromModel`` keeps only the columns whose coefficients are larger than average. To keep
    all that were selected, give it ``threshold=1e-300``.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=200, p=20, signals=3, family="binomial")
    >>> model = ncreg.sklearn.NonconvexClassifier().fit(data[truth.index], data["y"])
    >>> model.predict_proba(data[truth.index]).shape
    (200, 2)
    """

    def _default_family(self) -> str:
        return "multinomial" if len(self.classes_) > 2 else "binomial"

    def fit(
        self, X: UserData, y: ArrayLike, sample_weight: ArrayLike | None = None, cluster: ArrayLike | None = None
    ) -> Self:
        declared = getattr(y, "dtype", None)
        X, y = self._training_rows(X, y)
        check_classification_targets(y)
        if self.family is not None and "class" not in self._family().types:
            able = [name for name, kind in FAMILIES.items() if "class" in kind.types]
            raise ValueError(f"The classifier's family must be one of {', '.join(able)}, not {self.family!r}.")
        self.classes_, codes = np.unique(y, return_inverse=True)
        response = pd.Categorical.from_codes(codes, pd.Index(self.classes_.tolist()))
        is_parallel = self._family().shape(self.classes_.tolist()).is_parallel
        if is_parallel:  # The order of the classes is the user's, which validation has removed.
            response = pd.Series(y, dtype=declared).array
        intercept, coefficients = self._fit(X, response, sample_weight, cluster)
        self.intercept_ = intercept if is_parallel else self._as_scores(intercept[None], absent=-np.inf).ravel()
        self.coef_ = np.atleast_2d(self._as_scores(coefficients, absent=0.0).T)
        return self

    def decision_function(self, X: UserData) -> Array:
        check_is_fitted(self)
        if not self.result_._selection.model.shape.is_parallel:
            return self._as_scores(self._predict(X, "link"), absent=-np.inf)
        with np.errstate(divide="ignore"):
            return self._as_scores(np.log(self._predict(X, "response")), absent=-np.inf)

    def predict_proba(self, X: UserData) -> Array:
        scores = self.decision_function(X)
        if scores.ndim > 1:
            return np.asarray(softmax(scores, axis=1))
        return np.column_stack([expit(-scores), expit(scores)])

    def predict(self, X: UserData) -> Array:
        scores = self.decision_function(X)
        return np.asarray(self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else (scores > 0).astype(int)])

    def _as_scores(self, values: Array, absent: float) -> Array:
        """In scikit-learn's form, which for two classes is the log odds, and otherwise has a column for each.

        A class whose rows all have no weight is not in the fit, and gets the value `absent`.
        """
        if values.ndim == 1:
            return values
        by_class = pd.DataFrame(values, columns=self.result_._selection.layout.classes)
        scores = by_class.reindex(columns=self.classes_.tolist(), fill_value=absent).to_numpy(copy=True)
        return np.asarray(scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores)

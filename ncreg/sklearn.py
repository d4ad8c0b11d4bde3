"""scikit-learn estimators, for pipelines and grid searches. They need the sklearn extra."""

from collections.abc import Iterable, Sequence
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
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "ncreg.sklearn needs scikit-learn 1.7 or later. Install ncreg with its [sklearn] extra."
    ) from error

from .api import fit_xy
from .compiled import Array
from .control import Control
from .design.naming import Bounds, Groups
from .design.table import ArrayOrSparse, UserData
from .errors import one_of
from .families import FAMILIES, Family, as_family
from .options import FoldsArgument
from .penalties import Penalty

__all__ = ["NonconvexClassifier", "NonconvexRegressor"]

DEFAULT_TOL = 1e-9  # scikit-learn expects equivalent fits to agree to seven digits.


class _Nonconvex(BaseEstimator):
    def __init__(
        self,
        penalty: str | Penalty = "mcp",
        *,
        family: str | Family | None = None,
        gamma: float | Sequence[float] | str | None = None,
        select: str = "cv",
        measure: str = "deviance",
        lam: float | None = None,
        folds: FoldsArgument = 10,
        cv: int | BaseCrossValidator | Iterable[tuple[Array, Array]] | None = None,
        seed: int = 0,
        alpha: float = 1.0,
        groups: Groups | None = None,
        group_norm: int = 2,
        bounds: Bounds | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        missing: str = "raise",
        control: Control | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.family = family
        self.gamma = gamma
        self.select = select
        self.measure = measure
        self.lam = lam
        self.folds = folds
        self.seed = seed
        self.alpha = alpha
        self.groups = groups
        self.group_norm = group_norm
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.standardize = standardize
        self.missing = missing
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
        options["intercept"] = options.pop("fit_intercept")
        options["family"] = self.family or self._default_family()
        if self.control is None:
            options["control"] = Control(tol=DEFAULT_TOL)
        del options["cv"]
        if self.cv is not None:
            options["folds"] = self._splits(np.asarray(y))
        options["strata"] = _without_index(strata)
        one_of("For an estimator, missing", self.missing, ("raise", "impute"))
        if hasattr(self, "feature_names_in_") and not sparse.issparse(X):
            # Validation removed the names of the columns, and the result should use them.
            X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        self.result_ = fit_xy(X, y, weights=_as_weights(sample_weight), cluster=_without_index(cluster), **options)
        self.lam_ = self.result_.lam
        self.gamma_ = self.result_.gamma
        return np.array(self.result_._selection.intercept), np.array(self.result_._selection.beta)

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
        return validate_data(self, X, accept_sparse="csr", reset=False, ensure_all_finite=self._finite())

    def _finite(self) -> bool | str:
        """Gaps are let through only to be imputed, since an estimator may not drop rows or predict NaN."""
        return "allow-nan" if self.missing == "impute" else True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags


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
        checks = {"accept_sparse": "csc", "ensure_min_samples": 2, "ensure_all_finite": self._finite()}
        if family.has_baseline:
            X = validate_data(self, X, **checks)
            response = _as_survival(y)
            if pd.DataFrame(response).isna().any(axis=None):
                raise ValueError("y has missing values, and an estimator may not drop rows. Drop them first.")
        else:
            X, response = validate_data(self, X, y, y_numeric=True, multi_output=family.has_several_slopes, **checks)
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
        X = self._checked(X)
        return np.array(self.result_.predict(X, "risk" if self._family().has_baseline else "response"))

    def score(
        self, X: UserData, y: ArrayLike, sample_weight: ArrayLike | None = None, strata: ArrayLike | None = None
    ) -> float:
        """R², or for Cox's model the concordance."""
        if not self._family().has_baseline and strata is None:
            return float(super().score(X, y, sample_weight))
        rows = self._checked(X)
        weights = _without_index(sample_weight)
        scores = self.result_.score(rows, _as_survival(y), weights=weights, strata=_without_index(strata))
        return float(scores["concordance"])


class NonconvexClassifier(ClassifierMixin, _Nonconvex):
    """Logistic regression, with the main options of `ncreg.fit`. With more than two classes it is multinomial.

    With ``family="ordinal"``, y must be numbers or an ordered category, and `intercept_` is minus the cut-points.

    `alpha` is not λ, as it is in scikit-learn's Lasso. As in R, it is the mix of the penalty with ridge,
    scikit-learn's ``l1_ratio``. λ is `lam`, and is chosen by cross-validation unless it is given.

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
        X, y = validate_data(self, X, y, accept_sparse="csc", ensure_min_samples=2, ensure_all_finite=self._finite())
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
        X = self._checked(X)
        selection = self.result_._selection
        if not selection.model.shape.is_parallel:
            return self._as_scores(np.array(self.result_.predict(X, type="link")), absent=-np.inf)
        with np.errstate(divide="ignore"):
            return self._as_scores(np.log(np.array(self.result_.predict(X))), absent=-np.inf)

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

"""The two ways in: a formula with a frame, and a matrix with a response."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from .control import Control
from .design.naming import Bounds
from .design.table import UserData
from .errors import caller_scope
from .families import Family
from .fitted import Fit
from .fitting import fit_call
from .options import FoldsArgument, naming_unknown_options
from .penalties import Penalty
from .results.path_set import Call


@naming_unknown_options
def fit(
    formula: str,
    data: UserData,
    *,
    family: str | Family = "gaussian",
    penalty: str | Penalty = "mcp",
    gamma: float | Sequence[float] | str | None = None,
    select: str = "cv",
    measure: str = "deviance",
    lam: float | None = None,
    lambdas: ArrayLike | None = None,
    folds: FoldsArgument = 10,
    seed: int = 0,
    method: str = "path",
    weights: str | ArrayLike | None = None,
    freq_weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    unpenalized: Sequence[str] | None = None,
    penalty_factor: Mapping[str, float] | None = None,
    alpha: float = 1.0,
    groups: str | Mapping[str, Sequence[str]] | None = None,
    group_norm: int = 2,
    bounds: Bounds | None = None,
    curves: bool | Sequence[str] = False,
    interactions: bool | Sequence[str] = False,
    standardize: bool = True,
    missing: str = "drop",
    control: Control = Control(),
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a sparse regression from a formula and a data frame.

    A penalty sets some coefficients to zero, and λ is its strength. The model is fitted along a path of
    decreasing values of λ, and one of them is chosen, by default by ten-fold cross-validation. The
    recommended call is ``ncreg.fit("y ~ .", data, gamma="auto")``.

    Parameters
    ----------
    formula
        The model, as in R, such as ``"y ~ ."`` or ``"Surv(time, status) ~ log(x) + C(g)"``. A formula is
        code, so do not take one from someone you do not trust.
    data
        A pandas, polars or Dask frame, or a dict of columns.
    family
        The kind of response. Use "gaussian" for least squares, and "huber", "quantile" or "elliptical" to
        resist outliers. Use "binomial", "quasibinomial" or "multinomial" for classes, and "ordinal" if they have an
        order; "poisson", "quasipoisson" or "negbin" for counts; "gamma" or "tweedie" for amounts that cannot be
        negative; "mgaussian" for several measurements, as in ``cbind(a, b)``; "cox" for survival times; and
        "finegray" for competing risks. To change a family's settings, pass an object such as
        ``Cox(ties="breslow")`` or ``FineGray(event=2)``.
    penalty
        "lasso" shrinks every coefficient. "mcp" and "scad" stop shrinking a coefficient once it is large.
        It may also be a `Penalty` of your own.
    gamma
        How soon MCP or SCAD stops shrinking, which is at a standardised coefficient of γλ. For least squares
        the default is 3 for MCP and 3.7 for SCAD, and other families rescale it. ``inf`` is the lasso.
        "auto" tries both the penalty and the lasso, and keeps the lasso unless the penalty is clearly
        better. If you give a list, the best of its values is chosen together with λ.
    select
        The rule that chooses λ. "cv" takes the best cross-validated score, and "cv1se" takes the simplest
        model within one standard error of it. "hbic", "ebic", "bic" and "aic" are information criteria,
        which need no folds.
    measure
        What cross-validation scores. Every family has "deviance", and most have the mean squared and absolute
        errors, "mse" and "mae". Classes also have the misclassification rate "class", the binomial family has
        "auc", and Cox's model has "concordance".
    lam
        A value of λ to use, in place of choosing one.
    lambdas
        Your own grid of values of λ, from which one is chosen.
    folds
        The number of random folds. It may instead be the name of a column of fold labels, a label for each
        row, a scikit-learn splitter, or a list of ``(train, test)`` positions in the data as given.
    seed
        The seed for random folds, and the default seed for `Fit.infer` and `Fit.stability`.
    method
        The solver. The default, "path", is the one to use. "proximal" is the algorithm of Wang, Liu and Zhang
        (2014), and "lla", "multistage", "cccp" and "sparsenet" are the procedures that they compare it with.
    weights
        A column name, or a weight for each row. Weights are relative, with one exception: if their product
        with a binomial proportion or a Poisson rate is a whole number, they are its trials or its exposure.
    freq_weights
        A column name, or how many times each row occurs, as in a table of counts. The fit is the same as that
        of the repeated rows.
    offset
        A column name, or a value for each row, which is added to the linear predictor. The multinomial and
        mgaussian families take one for each class or response, as a mapping to columns or as a matrix.
    cluster
        A column name, or a label for each row. Rows with the same label may be dependent, as the repeated
        measures of a subject are. Folds keep them together, and standard errors allow for them.
    unpenalized
        Terms or columns that are always in the model, and are not shrunk.
    penalty_factor
        A mapping from a term, column or group to a factor that multiplies its λ. An infinite factor leaves it out.
    alpha
        The share of the penalty that selects columns, as in R. The rest is ridge, so ``alpha=0`` is ridge
        regression, and a value between 0 and 1 with ``penalty="lasso"`` is the elastic net.
    groups
        Sets of columns that are selected together or not at all. "terms" makes a group of each factor or
        spline. It may also be a mapping from a group's name to its terms.
    group_norm
        With 2, the penalty acts on the Euclidean length of a group's coefficients. With 1, it acts on the sum of
        their absolute values, so that columns are selected within a group too.
    bounds
        ``(low, high)`` for every coefficient, or a mapping from a term or column to such a pair. Bounds are on
        the data's scale, and must include zero. None leaves an end open, so ``(0, None)`` means not negative.
    curves
        Whether each numeric predictor may come out curved, as well as absent or straight. It may be a list of the
        terms that may. The penalty then acts on each variable as a whole. Bases and unpenalised terms stay as written.
    interactions
        Whether to search for pairs of predictors, factors among them, which enter where they help. It may be a list of
        the terms among which to search. The search is made again in each fold.
    standardize
        Whether to scale the columns to unit variance before they are penalised. The coefficients are reported
        on the data's scale either way.
    missing
        What to do with incomplete rows: "drop" them, "raise" an error, or "impute". With "impute", a gap in a
        numeric predictor takes the training mean, and a gap in a factor takes a level of its own.
    control
        The numerical settings, as a `Control`.
    n_jobs
        The number of threads, counted as in joblib. The default is all cores. It never changes the result.
    progress
        Whether to show a progress bar. By default, one appears on a terminal or in a notebook after two seconds.

    Returns
    -------
    Fit
        The chosen model, with the whole path. Start with its ``summary()``.

    Notes
    -----
    The fit minimises the weighted mean of the loss, which is half the squared error or the negative
    log-likelihood, plus ``sum(p(|b_j|; lam * alpha * f_j) + lam * (1 - alpha) * f_j * b_j**2 / 2)``. Here p is
    the penalty, ``f_j`` is the penalty factor of column j, and ``b_j`` is its standardised coefficient. The
    intercept is not penalised.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=200, p=500, signals=3, size=2)
    >>> fit = ncreg.fit("y ~ .", data, penalty="mcp", select="cv1se")
    >>> fit.support_report(truth).exact
    True
    """
    call = Call.of(locals())
    return Fit(fit_call(call, caller_scope()))  # The formula may use the caller's own functions and constants.


@naming_unknown_options
def fit_xy(
    X: UserData,
    y: UserData,
    *,
    intercept: bool = True,
    strata: str | ArrayLike | None = None,
    family: str | Family = "gaussian",
    penalty: str | Penalty = "mcp",
    gamma: float | Sequence[float] | str | None = None,
    select: str = "cv",
    measure: str = "deviance",
    lam: float | None = None,
    lambdas: ArrayLike | None = None,
    folds: FoldsArgument = 10,
    seed: int = 0,
    method: str = "path",
    weights: str | ArrayLike | None = None,
    freq_weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
    unpenalized: Sequence[str] | None = None,
    penalty_factor: Mapping[str, float] | None = None,
    alpha: float = 1.0,
    groups: str | Mapping[str, Sequence[str]] | None = None,
    group_norm: int = 2,
    bounds: Bounds | None = None,
    curves: bool | Sequence[str] = False,
    interactions: bool | Sequence[str] = False,
    standardize: bool = True,
    missing: str = "drop",
    control: Control = Control(),
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a sparse regression from a matrix of predictors and a response.

    It takes all the options of `ncreg.fit`, and those below.

    Parameters
    ----------
    X
        An array, a frame or a SciPy sparse matrix. Columns without names are called x0, x1, and so on.
    y
        A value for each row. Binomial counts have two columns, of successes and failures. A Cox response has
        the two columns time and status, or the three columns start, stop and status. The mgaussian family
        takes a column for each response.
    intercept
        Whether the model has an intercept.
    strata
        For Cox's model, a column name or a label for each row. Each stratum has its own baseline hazard.

    Returns
    -------
    Fit
        The chosen model, with the whole path.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 20))
    >>> ncreg.fit_xy(X, 3 * X[:, 0] - 2 * X[:, 5], lam=0.1).params[["x0", "x5"]].round(6).tolist()
    [3.0, -2.0]
    """
    return Fit(fit_call(Call.of(locals()), scope={}))

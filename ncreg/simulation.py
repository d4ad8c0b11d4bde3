"""Seeded data with a known sparse truth."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .compiled import Array
from .data.shape import Shape
from .errors import number, one_of, show, whole
from .families import Family, as_family

CLASSES = 3  # of a response that has classes, unless `signals` has a column for each


def simulate(
    n: int = 200,
    p: int = 1000,
    signals: int | ArrayLike = 10,
    *,
    size: float = 1.0,
    family: str | Family = "gaussian",
    design: str = "independent",
    rho: float | None = None,
    df: float | None = None,
    noise: float | None = None,
    seed: int = 0,
) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame]:
    """Draw a frame, and give the true coefficients with it.

    Parameters
    ----------
    n
        The number of rows.
    p
        The number of predictors. They are named x0, x1, and so on, and each has unit variance.
    signals
        How many coefficients are not zero. They are placed at random, with random signs. It may instead be
        a list of the leading coefficients themselves. For "multinomial", each is the log odds ratio of one
        of three classes, taken in turn, against the others; or give a matrix with a column for each class.
        "mgaussian" does the same with three responses.
    size
        A factor on all the coefficients, which are otherwise ±1 or as listed.
    family
        As in `fit`. The response is `y`, except for "cox" and "finegray", which have `time` and `status`, and
        "mgaussian", which has `y0`, `y1` and so on. About 70% of Cox's rows have an event, and 40% of Fine and
        Gray's. An ordinal response has three classes, cut at -1 and 1.
    design
        Whether the predictors are "independent", "autoregressive" or "equicorrelated".
    rho
        The correlation in the last two designs, by default 0.5.
    df
        Degrees of freedom, above 2, for multivariate t predictors and t noise. The default is
        Gaussian; but 5 for the elliptical family, and 3 for Huber and quantile regression.
    noise
        The standard deviation of additive noise (by default 1), in the families that have it.

    Returns
    -------
    data : DataFrame
    truth : Series
        For "multinomial" and "mgaussian", a frame with a column for each class or response.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=50, p=4, signals=[2, -1], design="autoregressive")
    >>> data.shape, truth.tolist()
    ((50, 5), [2.0, -1.0, 0.0, 0.0])
    """
    n = whole("n", n, 1)
    p = whole("p", p, 1)
    rng = np.random.default_rng(whole("seed", seed, 0))
    model = as_family(family)
    design = one_of("design", design, ("independent", "autoregressive", "equicorrelated"))
    if design == "independent" and rho:
        raise ValueError("rho needs design='autoregressive' or 'equicorrelated'.")
    if noise is not None and not model.additive_noise:
        raise ValueError(f"The {model.name} family has no additive noise. Change size instead.")
    rho = number("rho", 0.5 if rho is None else rho, least=0 if design == "equicorrelated" else -1, most=1)
    df = model.tails if df is None else number("df", df, above=2)

    X = _normal_columns(n, p, design, rho, rng) * _tails(n, df, rng)
    shape = model.shape(model.simulated_classes(np.shape(signals)[1] if np.ndim(signals) == 2 else CLASSES))
    beta = _several_coefficients(signals, p, shape, rng) if shape.slope_labels else _coefficients(signals, p, rng)
    beta *= number("size", size)
    names = [f"x{j}" for j in range(p)]
    eta = (beta.T @ X).T
    if model.additive_noise:
        noise = number("noise", 1.0 if noise is None else noise, least=0)
        eta += (noise * rng.standard_normal(eta.T.shape) * _tails(n, df, rng)).T
    data = pd.concat([pd.DataFrame(model.draw(eta, rng)), pd.DataFrame(X.T, columns=names)], axis=1)
    return data, shape.labelled(beta, names)


def _normal_columns(n: int, p: int, design: str, rho: float, rng: np.random.Generator) -> Array:
    X = rng.standard_normal((p, n))
    if design == "equicorrelated":
        X = np.sqrt(rho) * rng.standard_normal(n) + np.sqrt(1 - rho) * X
    elif design == "autoregressive":
        for j in range(1, p):
            X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    return X


def _tails(n: int, df: float | None, rng: np.random.Generator) -> Array:
    """A factor for each row that turns normal draws into t draws of the same variance."""
    return np.ones(n) if df is None else np.sqrt((df - 2) / rng.chisquare(df, n))


def _coefficients(signals: Any, p: int, rng: np.random.Generator) -> Array:
    beta = np.zeros(p)
    if (len(signals) if np.ndim(signals) else whole("signals", signals, 0)) > p:
        raise ValueError(f"signals={show(signals)} is more than the p={p} predictors.")
    if np.ndim(signals):
        beta[: len(signals)] = [number("Each of signals", value) for value in signals]
    else:
        beta[rng.choice(p, signals, replace=False)] = rng.choice([-1.0, 1.0], signals)
    return beta


def _several_coefficients(signals: Any, p: int, shape: Shape, rng: np.random.Generator) -> Array:
    """A column for each linear predictor."""
    if np.ndim(signals) == 2:
        if np.shape(signals)[1] != shape.slopes or shape.slopes < 2:
            raise ValueError(f"A matrix of signals needs a column for each {shape.heading}, and two or more.")
        beta = np.column_stack([_coefficients(column, p, rng) for column in np.transpose(signals)])
    else:
        sizes = _coefficients(signals, p, rng)
        favoured = (np.cumsum(sizes != 0) - 1) % shape.slopes
        beta = sizes[:, None] * np.eye(shape.slopes)[favoured]
    return np.asarray(beta - beta.mean(axis=1, keepdims=True)) if shape.sums_to_zero else beta

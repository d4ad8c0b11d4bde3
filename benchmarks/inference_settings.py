"""The simulated data of inference.py, effects.py and false_discoveries.py."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import ncreg

BLOCK = 20  # the leading columns, which hold the signals
CLUSTERS = 30


class Setting(NamedTuple):
    name: str
    family: str = "gaussian"
    size: float = 0.5  # of each signal
    rho: float = 0.0  # Columns i and j have correlation rho^|i - j|,
    correlated: int = BLOCK  # if both are among this many.
    signals: tuple[int, ...] = (3, 10, 17)
    signs: tuple[int, ...] = ()  # random, unless they are given
    n: int = 200
    p: int = 40
    feature: str = ""  # what else is awkward about the data


class Draw(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    truth: pd.Series  # the coefficient of each column; for a factor, 1 if it has an effect and otherwise 0
    cluster: np.ndarray | None


MODELS = [("least squares", "gaussian", 0.5), ("logistic", "binomial", 1.3), ("Cox", "cox", 0.7)]
PLAIN = [
    *(
        setting
        for title, family, size in MODELS
        for setting in (
            Setting(f"{title}, independent", family, size),
            Setting(f"{title}, correlated", family, size, rho=0.8),
            Setting(f"{title}, pure noise", family, 0.0),
        )
    ),
    Setting("120 × 200, independent", size=1.0, signals=(3, 10), n=120, p=200),
]
WIDE_CHAIN = Setting("120 × 200, chain of 0.5", rho=0.5, correlated=200, signs=(1, -1, 1), n=120, p=200)
LONG_CHAIN = Setting("200 × 40, chain of 0.8", rho=0.8, correlated=40, signs=(1, -1, 1))
MANY_SMALL = Setting("many small effects", size=0.1, rho=0.5, correlated=40, signals=tuple(range(0, 40, 2)))
ONE_SIGN = MANY_SMALL._replace(name="many of one sign", size=0.17, signs=(1,) * 20)
AWKWARD = [
    Setting("noise grows with a column", rho=0.5, feature="unequal noise"),
    Setting("t₃ noise", rho=0.5, feature="heavy tails"),
    Setting("30 clusters", rho=0.5, n=300, feature="clusters"),
    Setting("overdispersed counts", "poisson", 0.4, rho=0.5, feature="overdispersion"),
    Setting("five-level factors", rho=0.5, feature="factors"),
    MANY_SMALL,
    ONE_SIGN,
    ONE_SIGN._replace(name="many of one sign, 400 × 40", n=400),
    Setting("logistic, 400 × 18", "binomial", 0.8, rho=0.5, correlated=18, n=400, p=18),
]
# The truth is not sparse and the columns outnumber the rows, so no method is sure to be valid.
UNKNOWABLE = ONE_SIGN._replace(name="many of one sign, 120 × 200", size=0.3, correlated=200, n=120, p=200)
SEVERAL_PREDICTORS = [
    Setting("ordinal, correlated", "ordinal", 0.9, rho=0.8),
    Setting("ordinal, 400 × 18", "ordinal", 0.6, rho=0.5, correlated=18, n=400, p=18),
    Setting("three responses, correlated", "mgaussian", rho=0.8),
    Setting("three responses, 400 × 18", "mgaussian", 0.3, rho=0.5, correlated=18, n=400, p=18),
]
COMPETING = [
    Setting("Fine-Gray, independent", "finegray", 0.7),
    Setting("Fine-Gray, correlated", "finegray", 0.7, rho=0.8),
    Setting("Fine-Gray, pure noise", "finegray", 0.0),
    Setting("Fine-Gray, 400 × 18", "finegray", 0.5, rho=0.5, correlated=18, n=400, p=18),
]
RESPONSE_SCALES = np.array([1.0, 3.0, 0.5])
SETTINGS = [*PLAIN, WIDE_CHAIN, LONG_CHAIN, *AWKWARD, UNKNOWABLE, *SEVERAL_PREDICTORS, *COMPETING]
BY_NAME = {setting.name: setting for setting in SETTINGS}


def simulate(setting: Setting, seed: int) -> Draw:
    rng = np.random.default_rng([SETTINGS.index(setting), seed])
    X = rng.standard_normal((setting.n, setting.p))
    cluster = None
    if setting.feature == "clusters":
        cluster = np.sort(np.append(np.arange(CLUSTERS), rng.integers(CLUSTERS, size=setting.n - CLUSTERS)))
    for j in range(1, setting.correlated):
        X[:, j] = setting.rho * X[:, j - 1] + np.sqrt(1 - setting.rho**2) * X[:, j]
    if cluster is not None:  # Every fourth column, one of the signals among them, is measured once for each cluster.
        X[:, 2::4] = X[np.searchsorted(cluster, cluster), 2::4]
    beta = np.zeros(setting.p)
    signs = np.array(setting.signs) if setting.signs else rng.choice([-1, 1], len(setting.signals))
    beta[list(setting.signals)] = setting.size * signs
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(setting.p)])
    truth = pd.Series(beta, frame.columns)
    eta = X @ beta
    if setting.feature == "factors":
        real, *idle = rng.choice(5, (5, setting.n), p=[0.4, 0.25, 0.15, 0.12, 0.08])
        eta += np.array([0, 0.8, -0.8, 0.8, 0])[real]
        factors = {f"f{k}": pd.Categorical(levels) for k, levels in enumerate([real, *idle])}
        frame = frame.assign(**factors)
        truth = pd.concat([truth, pd.Series([1.0, 0, 0, 0, 0], list(factors))])
    if cluster is not None:
        eta += 0.7 * rng.standard_normal(CLUSTERS)[cluster]
    if setting.family == "mgaussian":
        truth = pd.Series(np.outer(beta, RESPONSE_SCALES).ravel())
    return Draw(frame, _response(setting, X, eta, rng), truth, cluster)


def _response(setting: "Setting | Confounded", X: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if setting.family == "cox":
        event = rng.exponential(np.exp(-eta))
        censoring = rng.exponential(3.0, setting.n)
        return np.column_stack([np.minimum(event, censoring), event <= censoring])
    if setting.family == "finegray":
        return np.column_stack(list(ncreg.FineGray().draw(eta, rng).values()))
    if setting.family == "binomial":
        return rng.binomial(1, expit(eta))
    if setting.family == "ordinal":
        return np.searchsorted([-1.5, 0.0, 0.5, 2.0], eta + rng.logistic(size=setting.n))
    if setting.family == "mgaussian":  # The responses have unequal scales, and noise with a correlation of a half.
        noise = (rng.standard_normal((setting.n, 1)) + rng.standard_normal((setting.n, 3))) / np.sqrt(2)
        return (eta[:, None] + noise) * RESPONSE_SCALES
    if setting.feature == "overdispersion":  # negative binomial, with a variance of μ + μ² / 2
        return rng.poisson(np.exp(1 + eta) * rng.gamma(2, 1 / 2, setting.n))
    if setting.family == "poisson":
        return rng.poisson(np.exp(eta))
    if setting.feature == "noisy treatment":  # The noise is least where the treatment is near its mean.
        return eta + rng.standard_normal(setting.n) * (0.3 + np.abs(X[:, 0]) / X[:, 0].std()) / 1.25
    if setting.feature == "heavy tails":
        return eta + rng.standard_t(3, setting.n) / np.sqrt(3)
    if setting.feature == "unequal noise":  # It grows with one real column and with one that has no effect.
        return eta + rng.standard_normal(setting.n) * np.exp((X[:, 3] + X[:, 30]) / 2 - 0.5)
    return eta + rng.standard_normal(setting.n)


class Confounded(NamedTuple):
    """Five controls drive both a treatment and the response, as in Belloni, Chernozhukov and Hansen (2014)."""

    name: str
    family: str
    n: int
    p: int
    to_response: float  # the first control's effect on the response,
    to_treatment: float = 1.7  # and on the treatment
    decay: int = 2  # Control j has those effects divided by j to this power.
    feature: str = ""
    methods: tuple[str, ...] = ("debiased", "full", "split")


CONFOUNDED = [
    Confounded("least squares, 100 × 200", "gaussian", 100, 200, 1.7),
    Confounded("least squares, 100 × 200, equal and weak", "gaussian", 100, 200, 0.2, 0.3, 0),
    Confounded("least squares, 300 × 100, weights and 30 clusters", "gaussian", 300, 100, 1.0, feature="clusters"),
    Confounded("logistic, 400 × 100", "binomial", 400, 100, 0.8),
    Confounded("logistic, 200 × 300", "binomial", 200, 300, 0.8),
    Confounded("Cox, 300 × 60", "cox", 300, 60, 0.5),
    Confounded("Cox, 150 × 200", "cox", 150, 200, 0.5),
    # These have the rows that "full" needs, so "auto" takes it.
    Confounded("least squares, 300 × 20", "gaussian", 300, 20, 1.7, methods=("full",)),
    Confounded("logistic, 600 × 20", "binomial", 600, 20, 0.8, methods=("full",)),
    Confounded("Cox, 300 × 20", "cox", 300, 20, 0.5, methods=("full",)),
]
FOR_EFFECTS = [
    Confounded("strong confounding, 500 × 200", "gaussian", 500, 200, 1.7),
    Confounded("weak confounding, 500 × 200", "gaussian", 500, 200, 0.1, 0.15, 0),
    Confounded("strong confounding, 100 × 200", "gaussian", 100, 200, 1.7),
    Confounded("weak confounding, 100 × 200", "gaussian", 100, 200, 0.2, 0.3, 0),
    Confounded("uneven noise, 300 × 100", "gaussian", 300, 100, 1.0, 0.5, feature="noisy treatment"),
    Confounded("weights and 30 clusters, 300 × 100", "gaussian", 300, 100, 1.0, feature="clusters"),
    Confounded("logistic, 400 × 100", "binomial", 400, 100, 0.8),
    Confounded("Poisson, 300 × 100", "poisson", 300, 100, 0.3, 0.7),
    Confounded("Cox, 300 × 60", "cox", 300, 60, 0.5),
    Confounded("curved confounders, 500 × 20", "gaussian", 500, 20, 1.0, 1.0, 1, feature="curves"),
    Confounded("risk difference, 600 × 100", "binomial", 600, 100, 0.8, 0.8, feature="binary treatment"),
]
CONFOUNDERS = 5


def as_they_act(setting: Confounded, controls: np.ndarray) -> np.ndarray:
    """The real controls, in the form in which they drive the treatment and the response."""
    real = controls[:, :CONFOUNDERS].copy()
    if setting.feature == "curves":
        real[:, 0] = (real[:, 0] ** 2 - 1) / np.sqrt(2)
        real[:, 1] = np.sqrt(2) * np.sin(2 * real[:, 1])
    return real


def confound(setting: Confounded, effect: float, seed: int) -> tuple[Draw, np.ndarray | None]:
    """A draw whose first column is the treatment, and any weights. The controls form a chain of 0.5."""
    rng = np.random.default_rng([SETTINGS.index(UNKNOWABLE) + 1 + [*CONFOUNDED, *FOR_EFFECTS].index(setting), seed])
    cluster = np.arange(setting.n) % CLUSTERS if setting.feature == "clusters" else None

    def noise(*shape: int) -> np.ndarray:
        """Any clusters have half of its variance."""
        values = rng.standard_normal((setting.n, *shape))
        return values if cluster is None else (values + rng.standard_normal((CLUSTERS, *shape))[cluster]) / np.sqrt(2)

    X = noise(setting.p)
    for j in range(1, setting.p):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    shares = np.pad(1 / np.arange(1, CONFOUNDERS + 1) ** setting.decay, (0, setting.p - CONFOUNDERS))
    drive = as_they_act(setting, X) @ shares[:CONFOUNDERS]
    treatment = setting.to_treatment * drive + noise()
    if setting.feature == "binary treatment":
        treatment = (treatment > 0) * 1.0
    X = np.column_stack([treatment, X])
    beta = np.append(effect, setting.to_response * shares)
    eta = effect * treatment + setting.to_response * drive
    is_plain = setting.family == "gaussian" and setting.feature != "noisy treatment"
    y = eta + noise() if is_plain else _response(setting, X, eta, rng)
    weights = None if cluster is None else rng.gamma(2, size=setting.n)
    frame = pd.DataFrame(X).add_prefix("x")
    return Draw(frame, y, pd.Series(beta, frame.columns), cluster), weights

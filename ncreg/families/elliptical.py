"""Semiparametric elliptical design regression: least squares on a rank-based covariance (the paper's §2.2)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.division import Division
from ..data.sample import Sample
from ..errors import DataWarning, flag, listing, one_of, warn
from ..losses.base import Loss
from ..losses.links import IDENTITY
from ..losses.rank import RankLoss, capped_squares
from ..losses.scales import SCALES
from ..parallel import spans
from .base import Family
from .held_out import Curve, PathCoefficients, cluster_sums
from .measures import Measure, Predicted, errors_of_the_mean, r_squared

SKEW = 0.25  # the least imbalance worth a warning; an exponential variable has 0.42
TIED = 0.1  # the share of tied pairs of rows beyond which a variable is not continuous


@dataclass(frozen=True)
class Elliptical(Family):
    """Regression from Kendall's tau and robust scales, for heavy tails and outliers.

    Parameters
    ----------
    scale
        How each variable's standard deviation is estimated. Catoni's method, ``"catoni"``, suits heavy tails.
        The median absolute deviation, ``"mad"``, also resists corrupted rows.
    psd
        Clip the negative eigenvalues of the rank correlations, so that the objective is bounded
        below. This needs the whole p × p matrix.

    Examples
    --------
    >>> data, truth = ncreg.simulate(n=300, p=20, signals=3, df=3)
    >>> fit = ncreg.fit("y ~ .", data, family=ncreg.Elliptical(scale="mad"), select="hbic")
    >>> fit.support_report(truth).fn
    0
    """

    scale: str = "catoni"
    psd: bool = False

    name = "elliptical"
    title = "elliptical regression"
    misfit = "capped squared error"
    explained = "R-squared"
    link = IDENTITY
    estimates_dispersion = True
    quadratic = True
    additive_noise = True
    tails = 5.0
    divergence = "the rank covariance is indefinite and the loss turns negative (Elliptical(psd=True) prevents this)"
    refuses = {  # noqa: RUF012 (a ClassVar of the base)
        "weights": "its ranks and medians are unweighted",
        "groups": "a block of the rank covariance need not be positive definite, so it cannot be orthonormalised",
        "curves or interactions": "bends and products of columns are not elliptical",
        "a sparse design": "columns that are mostly zero are not elliptical",
        "mfdr()": "the distribution of its gradient under the null is not known",
        "infer()": "its refit has no standard errors",
    }

    def __post_init__(self) -> None:
        vars(self).update(scale=one_of("scale", self.scale, SCALES), psd=flag("psd", self.psd))

    def caution(self, sample: Sample, names: Sequence[str]) -> None:
        everything = np.arange(sample.X.p)
        blocks = itertools.chain((sample.X.columns(everything[at]) for at in spans(sample.X.p, 256)), [sample.y[None]])
        tied, skewed = np.hstack([(many_ties(block), _skewed(block, len(names))) for block in blocks])
        if tied.any():
            warn(
                "The elliptical family assumes continuous variables, but there are many ties in "
                f"{listing(itertools.compress(names, tied))}. "
                "Their coefficients will be biased; use family='gaussian' with factors or counts.",
                DataWarning,
            )
        if (skewed & ~tied).any():
            warn(
                "The elliptical family assumes symmetric variables, but these are skewed: "
                f"{listing(itertools.compress(names, skewed & ~tied))}. The coefficients will be biased. "
                "Transform the variables, for example by log(), or use family='gaussian'.",
                DataWarning,
            )

    def draw(self, eta: Array, rng: np.random.Generator) -> dict[str, Array]:
        return {"y": eta}

    def memory(self, sample: Sample) -> float:
        return 24.0 * sample.X.p * (sample.nobs + 2 * self.psd * sample.X.p)

    def loss(self, sample: Sample) -> Loss:
        return RankLoss(sample, self.scale, self.psd)

    def measures(self) -> list[Measure]:
        return [CappedSquares("deviance", f"mean {self.misfit}"), *errors_of_the_mean(self.mean)]

    def further_scores(self, rows: Predicted) -> dict[str, float]:
        return {"r2": r_squared(rows)}


class CappedSquares(Measure):
    """The mean squared error, with each error capped at a multiple of the median of them all."""

    def value(self, rows: Predicted) -> float:
        return float(capped_squares(np.repeat(rows.y - rows.eta, rows.frequency)).mean())

    def curve(self, division: Division, fits: Sequence[PathCoefficients]) -> Curve:
        sample = division.sample
        tests = [division.test(fold) for fold in range(len(fits))]
        copies = [np.repeat(rows, sample.frequency[rows]) for rows in tests]
        residuals = [sample.y[rows] - fit.predict(sample, rows) for rows, fit in zip(copies, fits, strict=True)]
        ends = np.cumsum([len(rows) for rows in copies])
        errors = np.split(capped_squares(np.hstack(residuals)), ends[:-1], axis=1)
        if sample.cluster is None:
            sums = [np.stack([part.sum(axis=1), (part**2).sum(axis=1)]) for part in errors]
            return Curve.from_rows(np.array(sums), division.weights, division.tested.nobs, division.independent_folds)
        sums = [
            cluster_sums(part, np.ones(len(rows)), sample.cluster[rows])
            for part, rows in zip(errors, copies, strict=True)
        ]
        return Curve.from_clusters(np.array(sums), division)


def many_ties(values: Array) -> Array:
    """For each variable, whether it varies and yet has many tied pairs of rows."""
    values = np.sort(values, axis=1)
    place = np.arange(values.shape[1])
    is_new = np.diff(values, axis=1, prepend=np.inf) != 0
    first_equal = np.maximum.accumulate(place * is_new, axis=1)
    tied_pairs = (place - first_equal).sum(axis=1)
    return np.asarray((tied_pairs > TIED * place.sum()) & (values[:, 0] < values[:, -1]))


def _skewed(values: Array, variables: int) -> Array:
    """For each variable, whether one outer eighth begins clearly further from the median than the other.

    Quantiles are used so that a few outliers, which this family is meant for, do not count.
    """
    low, middle, high = np.quantile(values, [0.125, 0.5, 0.875], axis=1)
    # For a symmetric variable with heavy tails, the ratio below has a standard error of about 1.2 / √n.
    by_chance = 1.2 * np.sqrt(2 * np.log(1000 * variables) / values.shape[1])
    return np.asarray(np.abs(high + low - 2 * middle) > max(SKEW, by_chance) * (high - low))

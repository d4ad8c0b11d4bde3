"""Adjusting p-values and intervals for the number of tests."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..compiled import Array

ADJUSTMENTS = ("fwer", "fdr", "none")


def adjusted(tests: pd.DataFrame, adjust: str, alpha: float) -> pd.DataFrame:
    """The table of `wald_tests`, with intervals. Each leaves out zero just when its p-value is below `alpha`."""
    p_single = tests["p_value"].to_numpy()
    rule = {"fwer": _sidak, "fdr": _benjamini_hochberg}.get(adjust)
    p_value, single_alpha = rule(p_single, alpha) if rule and len(tests) else (p_single, alpha)
    reach = -stdtrit(tests["df"], single_alpha / 2) * tests["scale"]
    return tests[["estimate", "se"]].assign(
        lower=tests["estimate"] - reach,
        upper=tests["estimate"] + reach,
        p_value=np.maximum(p_value, p_single),
        p_single=p_single,
        df=tests["df"].where(tests["estimate"].notna()),
    )


def _sidak(p_single: Array, alpha: float) -> tuple[Array, float]:
    """The max-t adjustment for independent tests, which is safe under any correlation.

    A stepwise rule such as Holm's would find a little more, but its p-values would contradict the intervals.
    """
    count = len(p_single)
    with np.errstate(divide="ignore"):
        return -np.expm1(count * np.log1p(-p_single)), -np.expm1(np.log1p(-alpha) / count)


def _benjamini_hochberg(p_single: Array, alpha: float) -> tuple[Array, float]:
    """With the intervals of Benjamini and Yekutieli (2005), which bound the share of discoveries that they miss."""
    count = len(p_single)
    p_value, discoveries = step_up(count * p_single, alpha)
    return p_value, alpha * discoveries / count


def step_up(expected_false: Array, alpha: float) -> tuple[Array, int]:
    """P-values that control the false discovery rate, and the number of discoveries, counted as at least one.

    `expected_false` bounds how many true hypotheses would look as significant as each one. It may exceed one.
    """
    order = np.argsort(expected_false)
    rates = expected_false[order] / np.arange(1, len(order) + 1)
    p_value = np.empty(len(order))
    p_value[order] = np.fmin.accumulate(rates[::-1])[::-1].clip(max=1)
    return p_value, max(int(np.count_nonzero(p_value < alpha)), 1)

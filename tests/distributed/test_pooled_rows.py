"""Pooling the rows of a partition that have the same predictors leaves a pass's sums as they were."""

import numpy as np
import pytest

from ncreg.data.dense import Dense
from ncreg.data.sample import Sample
from ncreg.distributed import expansions
from ncreg.families import as_family


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("events", [0, 0.4])
def test_the_sums_are_those_of_the_rows(family, events, monkeypatch):
    rng = np.random.default_rng(0)
    n = 300
    X = Dense.copy_of([rng.integers(2, size=(n, 3))], n, center=True)
    ones = np.ones(n, int)
    sample = Sample(X, 1.0 * (rng.random(n) < events), rng.random(n), ones, rng.integers(2, size=n) / 2, True, ones)
    query = expansions.Query(rng.normal(size=(5, 4)), np.array([1, expansions.ALL_ROWS, 0, 1, 2]), np.array([3, 1, 0]))
    arguments = (as_family(family), np.full(3, 0.4), query, sample, rng.integers(3, size=n))
    pooled = expansions.derivative_sums(*arguments)
    monkeypatch.setattr(expansions, "FEW_DISTINCT", 0)
    for found, expected in zip(pooled, expansions.derivative_sums(*arguments), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)

"""Pooling the rows of a partition that have the same predictors leaves a pass's sums as they were."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ncreg
from ncreg.data.dense import Dense
from ncreg.data.factors import Factored
from ncreg.data.sample import Sample
from ncreg.design import encoder
from ncreg.distributed import expansions
from ncreg.families import as_family
from ncreg.selection import stopping

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lambda is the last one")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("events", [0, 0.4])
def test_the_sums_are_those_of_the_rows(family, events, monkeypatch):
    rng = np.random.default_rng(0)
    n = 300
    columns = np.eye(5)[rng.integers(5, size=n), 1:]
    X = Factored.copy_of([sparse.csr_array(columns), rng.integers(2, size=(n, 1))], n, center=True)
    ones = np.ones(n, int)
    sample = Sample(X, 1.0 * (rng.random(n) < events), rng.random(n), ones, rng.integers(2, size=n) / 2, True, ones)
    query = expansions.Query(rng.normal(size=(5, 6)), np.array([1, expansions.ALL_ROWS, 0, 1, 2]), np.array([3, 1, 0]))
    arguments = (as_family(family), np.full(5, 0.4), query)
    folds = rng.integers(3, size=n)
    pooled = expansions.derivative_sums(*arguments, sample, folds)
    dense = replace(sample, X=Dense(X.columns(np.arange(5)), X.shift))
    monkeypatch.setattr(expansions, "FEW_DISTINCT", 0)
    for found, expected in zip(pooled, expansions.derivative_sums(*arguments, dense, folds), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_partitions_whose_factors_are_codes_give_the_fit_in_memory(family, monkeypatch):
    rng = np.random.default_rng(0)
    level, x = rng.integers(6, size=600), rng.integers(3, size=600)
    data = pd.DataFrame({"g": np.array(list("abcdef"))[level], "x": x, "y": rng.poisson(1 + level / 3 + x)})
    options = {"family": family, "penalty": "lasso", "lambdas": [0.1, 0.01], "folds": "fold"}
    data["fold"] = np.arange(600) % 3
    in_memory = ncreg.fit("y ~ g + x", data, **options)
    monkeypatch.setattr(encoder, "MANY_INDICATORS", 0)
    on_dask = ncreg.fit("y ~ g + x", dd.from_pandas(data, 2), **options)
    np.testing.assert_allclose(on_dask.path.coefs, in_memory.path.coefs, atol=1e-5)
    np.testing.assert_allclose(on_dask.cv["mean"], in_memory.cv["mean"], rtol=1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_folds_go_on_from_where_they_stopped_as_they_do_in_memory(penalty, monkeypatch):
    """Each path is cut short as if it looked flat, so that it must be extended."""
    monkeypatch.setattr(stopping, "COSTLY_DESIGN", 0)
    monkeypatch.setattr(stopping, "LITTLE", 10)
    data = ncreg.simulate(600, 8, [0.5, -0.3, 0.2, 0.1, 0.1], family="poisson")[0].assign(fold=np.arange(600) % 3)
    options = {"family": "poisson", "penalty": penalty, "folds": "fold", "control": ncreg.Control(eta=0.7)}
    in_memory, on_dask = (ncreg.fit("y ~ .", rows, **options) for rows in (data, dd.from_pandas(data, 2)))
    np.testing.assert_allclose(on_dask.cv["mean"], in_memory.cv["mean"], rtol=1e-6)

"""A design whose factors are held as codes gives the answers of the same columns held dense."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ncreg
from ncreg.data.factors import Factored
from ncreg.design import encoder
from ncreg.solvers import whitening

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lambda is the last one")


def indicators(codes, levels):
    return sparse.csr_array(np.eye(levels)[codes][:, 1:])


@pytest.mark.parametrize("numbers", [0, 3])
@pytest.mark.parametrize("n", [9, 2500])
def test_products(n, numbers):
    rng = np.random.default_rng(n)
    first, second, small = (indicators(rng.integers(levels, size=n), levels) for levels in (7, 30, 1 + numbers))
    blocks = [first, 5 + rng.normal(size=(n, numbers)), second, small]
    matrix = Factored.copy_of(blocks, n, center=True)
    X = sparse.hstack([sparse.csr_array(block) for block in blocks]).toarray() - matrix.shift
    assert matrix.nbytes == n * (2 * 4 + 2 * numbers * 8)
    weights, index, rows = rng.random(n), rng.permutation(matrix.p), rng.integers(n, size=20)
    vectors, coefs = rng.normal(size=(3, n)), rng.normal(size=(3, matrix.p))
    np.testing.assert_allclose(matrix.inner(vectors), vectors @ X, atol=1e-10)
    np.testing.assert_allclose(matrix.moments(weights), [weights @ X, weights @ X**2], atol=1e-10)
    for some in (index, index[:10], index[:0], np.arange(6)):
        np.testing.assert_allclose(matrix.inner(vectors, some), vectors @ X[:, some], atol=1e-10)
        np.testing.assert_allclose(matrix.combine(some, coefs[:, some]), coefs[:, some] @ X[:, some].T, atol=1e-10)
        np.testing.assert_allclose(matrix.take(rows, some).columns(np.arange(len(some))), X[rows][:, some].T)
        for other in (index, some):
            expected = X[:, some].T * weights @ X[:, other]
            np.testing.assert_allclose(matrix.cross(some, other, weights), expected, atol=1e-10)
    matrix.clear(index[:20])
    X[:, index[:20]] = 0
    np.testing.assert_allclose(matrix.columns(index), X[:, index].T)


def frame(family, n=900, levels=8):
    """Many rows have the same predictors and offset."""
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(levels, size=n), rng.integers(5, size=n), rng.integers(3, size=n)
    eta = 0.6 * rng.normal(size=levels)[a] + 0.3 * (b == 2) - 0.3 * x
    y = {
        "gaussian": eta + rng.normal(size=n),
        "binomial": eta + rng.logistic(size=n) > 0,
        "poisson": rng.poisson(np.exp(eta)),
        "negbin": rng.poisson(np.exp(eta) * rng.gamma(2, 1, n)),
        "multinomial": (np.outer(eta, [1, 0, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1),
    }.get(family, rng.gamma(2, np.exp(eta)))
    columns = {"a": pd.Categorical(a), "b": pd.Categorical(b), "x": x, "y": y, "status": rng.random(n) < 0.7}
    return pd.DataFrame(columns).assign(o=0.2 * rng.integers(2, size=n), w=rng.integers(1, 4, size=n))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negbin", "gamma", "cox", "multinomial"])
def test_a_fit_is_that_of_the_dense_columns(family, monkeypatch, tmp_path):
    data = frame(family)
    formula = {"cox": "Surv(y, status) ~ a + x + b", "multinomial": "y ~ a + x + b"}.get(family, "y ~ a+x+b+offset(o)")
    options = {"family": family, "penalty": "lasso", "freq_weights": "w", "folds": 3, "control": ncreg.Control(eta=0.7)}
    dense = ncreg.fit(formula, data, **options)
    monkeypatch.setattr(encoder, "MANY_INDICATORS", 0)
    ncreg.fit(formula, data, **options).save(tmp_path / "fit.ncreg", data=True)
    coded = ncreg.load(tmp_path / "fit.ncreg")
    stages = min(len(dense.cv), len(coded.cv))
    np.testing.assert_allclose(coded.cv["mean"][:stages], dense.cv["mean"][:stages], rtol=1e-6)
    np.testing.assert_allclose(coded.path.table["deviance"][:stages], dense.path.table["deviance"][:stages], rtol=1e-6)
    np.testing.assert_allclose(coded.at(0.02).params, dense.at(0.02).params, atol=1e-5)
    np.testing.assert_allclose(coded.infer("full")["se"], dense.infer("full")["se"], rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ a + x", "y ~ 0 + a + x"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_sparse_contrasts_penalise_a_large_factor_as_the_dense_root_does(family, formula, monkeypatch):
    data = frame(family, n=3000, levels=120)
    options = {"family": family, "penalty": "lasso", "groups": "terms", "lambdas": [0.03, 0.01], "folds": 3}
    by_contrasts = ncreg.fit(formula, data, **options)
    monkeypatch.setattr(whitening, "LARGE_GROUP", np.inf)
    by_root = ncreg.fit(formula, data, **options)
    assert len(by_root.support) > 100
    np.testing.assert_allclose(by_contrasts.path.coefs, by_root.path.coefs, atol=1e-5)
    np.testing.assert_allclose(by_contrasts.cv["mean"], by_root.cv["mean"], rtol=1e-6)


@pytest.mark.parametrize("levels", [np.arange(1, 130), np.arange(130)])
def test_a_large_factor_is_made_orthonormal_with_few_entries(levels):
    shares = np.random.default_rng(0).dirichlet(np.ones(130))[levels]
    covariance = np.diag(shares) - np.outer(shares, shares)
    root, rank = whitening.whiten(covariance, np.ones(len(levels)))
    assert rank == 129 and root.nnz < 20 * len(levels)
    np.testing.assert_allclose((root.T @ covariance @ root)[:rank, :rank], np.eye(rank), atol=1e-9)

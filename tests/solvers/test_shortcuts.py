"""What makes the solver fast must not change its answers."""

import numpy as np
import pytest
from scipy import sparse
from stationarity import worst_omega
from test_stationarity import draw_response

import ncreg
from ncreg.solvers import quadratic

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lambda is the last one", "ignore:.*at the cap on size")


def example(n, p, family="gaussian"):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return X, draw_response(family, X[:, :4] @ [0.5, -0.5, 0.3, -0.3], rng)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_kernels_and_gram_matrices_agree_with_the_methods_of_the_loss(family):
    """A sparse design has neither, so it has its loss evaluated in Python and solves each fold from its rows."""
    X, y = example(150, 70, family)
    options = {"family": family, "penalty": "lasso", "lambdas": np.geomspace(0.3, 0.03, 15), "folds": 3}
    quick, plain = (ncreg.fit_xy(design, y, **options) for design in (X, sparse.csc_array(X)))
    np.testing.assert_allclose(quick.path.coefs, plain.path.coefs, atol=1e-5)
    np.testing.assert_allclose(quick.cv[["mean", "se"]], plain.cv[["mean", "se"]], rtol=1e-5)


def correlated(family, seed):
    """Its MCP path jumps between local minima, so that any change in the steps shows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 80)) + 1.5 * rng.normal(size=(150, 1))
    eta = X[:, :6] @ [0.6, -0.6, 0.4, -0.4, 0.3, -0.3]
    if family == "multinomial":
        return X, (np.outer(eta, [1, 0, -1]) + rng.gumbel(size=(150, 3))).argmax(axis=1)
    return X, draw_response(family, eta, rng)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "multinomial"])
def test_neither_a_trace_nor_sparse_input_changes_a_nonconvex_path(family):
    """About one such path in a hundred has a jump that rounding decides, so that even the order of the rows matters."""
    agreements = 0
    for seed in range(5):
        X, y = correlated(family, seed)
        options = {"family": family, "select": "aic"}
        plain = ncreg.fit_xy(X, y, **options).path
        traced = ncreg.fit_xy(X, y, **options, control=ncreg.Control(trace=True)).path
        np.testing.assert_array_equal(traced.coefs, plain.coefs)
        assert traced.trace["stage"].nunique() == len(plain.lambdas)
        coefs = ncreg.fit_xy(sparse.csc_array(X), y, **options).path.coefs
        agreements += coefs.shape == plain.coefs.shape and np.allclose(coefs, plain.coefs, atol=1e-4)
    assert agreements >= 4


def test_a_loss_without_kernels_follows_the_same_nonconvex_path(monkeypatch):
    X, y = correlated("binomial", 0)
    with_kernels = ncreg.fit_xy(X, y, family="binomial", select="aic").path
    monkeypatch.setattr(type(ncreg.Binomial.row_loss), "compiled", lambda *arguments: None)
    without = ncreg.fit_xy(X, y, family="binomial", select="aic").path
    np.testing.assert_allclose(without.coefs, with_kernels.coefs, atol=1e-4)


def test_an_elastic_net_with_more_columns_than_rows_is_stationary():
    """Its factor serves as a preconditioner while the ridge changes."""
    X, y = example(40, 400)
    path = ncreg.fit_xy(X, y, penalty="lasso", alpha=0.1, lambdas=np.geomspace(8, 0.01, 60), select="aic").path
    assert path.table["size"].max() > 3 * quadratic.FEWEST_DRIFTING
    assert worst_omega(X, y, path.coefs[::5], path.lambdas[::5], penalty="lasso", alpha=0.1) <= 1e-6


def test_a_large_nonconvex_model_is_stationary():
    """It is solved by accelerated sweeps."""
    X, y = example(700, 500)
    path = ncreg.fit_xy(X, y, lambdas=[0.05, 0.02, 0.012], select="hbic").path
    assert path.table["size"].max() > quadratic.LARGE_MODEL
    assert worst_omega(X, y, path.coefs, path.lambdas) <= 1e-6


def test_folds_that_are_resumed_end_where_unbroken_ones_do():
    """With many small effects the best stage is far beyond HBIC's, so the path is extended several times."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(120, 200))
    y = X @ rng.normal(size=200) + rng.normal(size=120)
    resumed = ncreg.fit_xy(X, y, penalty="lasso", folds=4)
    assert len(resumed.path.lambdas) > len(ncreg.fit_xy(X, y, penalty="lasso", select="hbic").path.lambdas)
    unbroken = ncreg.fit_xy(X, y, penalty="lasso", folds=4, lambdas=resumed.path.lambdas)
    np.testing.assert_allclose(resumed.cv["mean"], unbroken.cv["mean"], rtol=1e-6)

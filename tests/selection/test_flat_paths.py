"""A path that ends because it is flat chooses what the whole path does."""

import numpy as np
import pytest

import ncreg
from ncreg.selection import stopping

pytestmark = pytest.mark.filterwarnings("ignore:The chosen lambda is the last one")


def both(X, y, monkeypatch, **options):
    """The fit whose path may end early, and the one whose path may not."""
    fits = []
    for size in (0, np.inf):
        monkeypatch.setattr(stopping, "COSTLY_DESIGN", size)
        fits.append(ncreg.fit_xy(X, y, penalty="lasso", folds=4, **options))
    return fits


@pytest.mark.parametrize("select", ["cv", "cv1se", "aic", "bic"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_choice_is_that_of_the_whole_path(family, select, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 50))
    eta = X[:, :15] @ np.linspace(0.1, 0.5, 15)
    y = eta + rng.normal(size=1000) if family == "gaussian" else eta + rng.logistic(size=1000) > 0
    short, whole = both(X, y, monkeypatch, family=family, select=select)
    assert len(short.path.lambdas) < 0.7 * len(whole.path.lambdas)
    assert short.lam == whole.lam


def test_a_long_flat_stretch_does_not_hide_a_later_gain(monkeypatch):
    """The response depends on the small difference between two columns, which the lasso finds only at a tiny λ."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 20))
    difference = rng.normal(size=1000)
    X[:, 1] = X[:, 0] + 1e-3 * difference
    y = X[:, 2] + 0.5 * difference + rng.normal(size=1000)
    short, whole = both(X, y, monkeypatch)
    assert short.lam == whole.lam
    assert short.params.iloc[2] > 300


def test_an_elastic_net_that_comes_to_interpolate_ends_when_its_scores_level_off(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 100))
    y = X[:, :3].sum(axis=1) + rng.normal(size=30)
    options = {"penalty": "lasso", "alpha": 0.02, "folds": 5}
    short = ncreg.fit_xy(X, y, **options)
    monkeypatch.setattr(stopping, "NEARLY_EXACT", 0)
    whole = ncreg.fit_xy(X, y, **options)
    assert len(short.path.lambdas) < 0.7 * len(whole.path.lambdas)
    assert short.lam == whole.lam

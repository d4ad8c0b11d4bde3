"""Compiling every kernel ahead of its first use, by small problems that between them call them all."""

import warnings

import numpy as np
from scipy import sparse

from .api import fit, fit_xy
from .data.dense import Dense
from .data.factors import Factored
from .data.sketch import Sketch
from .families import FAMILIES
from .losses import kendall
from .simulation import simulate


def precompile() -> None:
    """Compile all of ncreg's inner loops now, so that no later fit waits for them.

    The first call takes about a minute. The machine code is kept on disk, in the folder ``NUMBA_CACHE_DIR`` if that is
    set, so this suits the step that builds a container image. A processor of another kind compiles it again.

    Examples
    --------
    >>> ncreg.precompile()  # doctest: +SKIP
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _fit_each_family()
        _use_each_matrix()


def _fit_each_family() -> None:
    for family in FAMILIES:
        data, truth = simulate(n=120, p=3, signals=1, family=family)
        predictors = [name for name in data if name in truth.index]
        fit_xy(data[predictors], data.drop(columns=predictors).squeeze(axis=1), family=family, lam=0.1)
    data, _ = simulate(n=120, p=3, signals=1, family="cox")
    cox = fit("Surv(time, status) ~ .", data, family="cox", lam=0.1)
    cox.score(data)
    cox.validate(data)
    cox.update(curves=True)
    in_strata = data.assign(centre=np.arange(len(data)) % 2)
    fit("Surv(time, status) ~ . + strata(centre) - centre", in_strata, family="cox", lam=0.1).infer("debiased")


def _use_each_matrix() -> None:
    """These kernels serve only large or unusual designs."""
    rng = np.random.default_rng(0)
    n = kendall.PACKED_ROWS + 1
    X = rng.normal(size=(n, 40))
    weights = rng.random(n)
    dense = Dense.copy_of([X], n, center=True)
    factored = Factored.copy_of([sparse.csr_array(np.eye(5)[np.arange(n) % 5])], n, center=True)
    for matrix in (dense, factored):
        columns = np.arange(matrix.p)
        matrix.moments(weights)
        matrix.inner(matrix.combine(columns, np.ones((1, matrix.p))))
        matrix.cross(columns, columns, weights)
        matrix.take(np.arange(2))
    sketch = Sketch(dense.p, n)
    sketch.fill(dense.values, slice(None))
    sketch.inner(weights[None], np.ones(dense.p), np.ones(1))
    for values in (dense.values[:2], np.eye(2, 10)):  # Kendall's tau has kernels for many rows, and for ties.
        kendall.Kendall(values).tau(np.arange(2), np.arange(2))

"""Sparse regression with nonconvex penalties, in the style of R.

>>> data, truth = ncreg.simulate(n=200, p=1000, signals=5)
>>> fit = ncreg.fit("y ~ .", data=data, penalty="mcp")
>>> fit.support_report(truth).tp
5
"""

import importlib
from typing import Any

from .api import fit, fit_xy
from .control import Control
from .covariance import rank_covariance
from .errors import ConvergenceWarning, DataError, DataWarning
from .families import Binomial, Cox, Elliptical, FineGray, Huber, NegativeBinomial, Quantile, Tweedie
from .fitted import Fit, compare, load
from .graphs import precision
from .penalties import Penalty
from .precompiling import precompile
from .simulation import simulate

__version__ = "0.3.0"
__all__ = [
    "Binomial",
    "Control",
    "ConvergenceWarning",
    "Cox",
    "DataError",
    "DataWarning",
    "Elliptical",
    "FineGray",
    "Fit",
    "Huber",
    "NegativeBinomial",
    "Penalty",
    "Quantile",
    "Tweedie",
    "compare",
    "fit",
    "fit_xy",
    "load",
    "precision",
    "precompile",
    "rank_covariance",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "sklearn":  # imported on first use, since scikit-learn is optional
        return importlib.import_module(".sklearn", __name__)
    raise AttributeError(f"module 'ncreg' has no attribute {name!r}")

"""What survival times show without a model: how many rows were at risk, and the chance of the event by each time."""

import numpy as np
import pandas as pd

from ..compiled import Array
from ..losses.survival import Survival


def at_risk(y: Survival, weights: Array, times: Array) -> Array:
    """The weight of the rows that are under observation at each time, in all strata together."""
    leaving = _weight_from(y.time, weights, times)
    return leaving if y.start is None else leaving - _weight_from(y.start, weights, times)


def _weight_from(moments: Array, weights: Array, times: Array) -> Array:
    """The weight of the rows whose moment is not before each time."""
    order = np.argsort(moments)
    from_here = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    return np.asarray(from_here[np.searchsorted(moments[order], times)])


def observed_risk(y: Survival, weights: Array) -> pd.Series:
    """Aalen and Johansen's estimate at each time in `y`. With one cause, it is one minus Kaplan and Meier's."""
    times, place = np.unique(y.time, return_inverse=True)
    exposed = at_risk(y, weights, times)

    def hazard(ends: Array) -> Array:
        ending = np.bincount(place, weights * ends)
        return np.divide(ending, np.maximum(exposed, ending), out=np.zeros(len(times)), where=ending > 0)

    of_any_cause = hazard(y.status if y.competing is None else y.status + y.competing)
    still_free = np.append(1, np.cumprod(1 - of_any_cause)[:-1])
    return pd.Series(np.cumsum(still_free * hazard(y.status)), times)

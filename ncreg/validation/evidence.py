"""All that a validation has gathered, and the frames that it gives the user."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..results import predictions
from ..results.cv_predictions import mean_by_row
from ..results.selection import Selection
from . import measures, slope
from .outer import Refits
from .tested import Tested, training_rows


@dataclass(frozen=True)
class Evidence:
    selection: Selection
    rows: Tested
    index: pd.Index  # the labels of the rows, by their position
    time: float | None
    level: float
    by: pd.Series | None  # each row's group, by its position
    refits: Refits | None  # None if the rows are new

    def groups(self) -> dict[object, Tested]:
        """The rows of each level of ``by=``, in the order of the levels."""
        if self.by is None:
            return {}
        codes, levels = pd.factorize(self.by.iloc[self.rows.position], sort=True)
        return {level: self.rows.take(codes == code) for code, level in enumerate(levels)}

    def table(self, rows: Tested) -> pd.DataFrame:
        origin: measures.Origin = "new"
        if self.refits:
            origin = "random folds" if self.refits.are_random else "given folds"
        table = measures.table(self.selection, rows, self.time, self.level, origin)
        if self.refits and "calibration_slope" in table.index:
            # The interval must hold the refits' slope on the scale of this fit too.
            ends = table.loc["calibration_slope", ["lower", "upper"]].to_numpy(float)
            ratio = slope.relative_spread(self.selection.model.family, rows, training_rows(self.selection, None))
            both = np.append(ends, ratio * ends)
            table.loc["calibration_slope", ["lower", "upper"]] = both.min(), both.max()
        return table

    def predictions(self) -> pd.Series | pd.DataFrame:
        rows = self.rows
        means = mean_by_row(rows.prediction, rows.position, rows.frequency, len(self.index))
        return predictions.as_response(self.selection.layout, means.reshape(-1, *rows.prediction.shape[1:]), self.index)

    def selected(self) -> pd.Series | None:
        if self.refits is None:
            return None
        encoder = self.selection.layout.encoder
        candidates = pd.Index(encoder.sources(np.arange(len(encoder.names))), name="variable").unique()
        uses = pd.Series([name for fit in self.refits.fits for name in fit.variables], dtype=object).value_counts()
        shares = uses.reindex(candidates, fill_value=0) / len(self.refits.fits)
        return shares.sort_values(ascending=False, kind="stable").rename("selected")

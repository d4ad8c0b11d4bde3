"""A factor of many levels, on one line of a summary's table."""

import pandas as pd

from ..design.pieces import TermColumns
from ..results.selection import Selection

MOST_LEVELS = 8  # A factor is listed in full if it has no more rows than these, or than a third of the table.


def with_many_levels(selection: Selection, terms: pd.DataFrame, max_rows: int) -> dict[str, str]:
    """For each column in `terms` that belongs to such a factor, the label of the factor's line."""
    listed = set(terms["term"])
    folded: dict[str, str] = {}
    for piece in selection.layout.encoder.pieces:
        if not isinstance(piece, TermColumns) or all(variable.levels is None for variable in piece.variables):
            continue
        names = [name for name in piece.names if name in listed]
        if len(names) > max(MOST_LEVELS, max_rows // 3):
            noun = "levels" if len(piece.variables) == 1 else "columns"
            folded |= dict.fromkeys(names, f"{piece.term} ({len(names):,} {noun})")
    return folded


def on_one_line(
    columns: dict[str, list[str]], terms: pd.DataFrame, folded: dict[str, str], heading: str
) -> dict[str, list[str]]:
    """Replace each factor's rows of cells by one, with the range of those under `heading`, or a count of its tests."""
    cells = pd.DataFrame(columns)
    line = cells["Term"].map(folded)
    for label, levels in cells.groupby(line):
        row = dict.fromkeys(columns, "") | {"Term": str(label)}
        if heading in levels and "p_value" not in terms:  # A table of tests has no room for a range.
            values = sorted(filter(None, levels[heading]), key=float)
            row[heading] = f"{values[0]} to {values[-1]}" if values else ""
        if "Shrunk" in levels:
            row["Shrunk"] = levels["Shrunk"].iloc[0] if levels["Shrunk"].nunique() == 1 else "some"
        if "p_value" in terms:
            p_values = terms["p_value"][terms["term"].isin(levels["Term"])]
            significant = (p_values < 1 - terms.attrs["level"]).sum()
            row["Pr(>|t|)"] = f"{significant:,} signif." if (levels["Pr(>|t|)"] != "no test").any() else "no test"
        cells.loc[levels.index[0]] = list(row.values())
    cells = cells[line.isna() | ~line.duplicated()]
    return {title: cells[title].tolist() for title in columns}

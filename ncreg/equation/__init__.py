"""`Fit.equation`: a fit is turned into algebra once, and that is written as text, LaTeX or SQL."""

from collections.abc import Sequence

from ..errors import one_of
from ..results.selection import Selection
from .model import statement
from .notation import Latex, PlainText
from .sql import as_sql

FORMATS = ("text", "latex", "sql")


def equation(selection: Selection, form: str, times: Sequence[float] | None) -> str:
    form = one_of("format", form, FORMATS)
    model = statement(selection, times)
    if form == "sql":
        return as_sql(model)
    return (Latex() if form == "latex" else PlainText()).write(model)

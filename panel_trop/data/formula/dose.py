"""``dose(x)``: a treatment that is on where x is not zero, and whose amount is x."""

from __future__ import annotations

import numpy as np
from formulaic.parser.types import Factor

from panel_trop.aliases import Floats
from panel_trop.data.formula.roles import is_column, outer_calls
from panel_trop.data.source import Source, name_cells
from panel_trop.exceptions import FormulaError, PanelError

MISPLACED = (
    "dose(x) stands once, as the treatment, and outside arms() and other calls. It may be "
    "multiplied by a binary term, as in dose(x):post."
)


def dose_argument(factor: Factor) -> Factor | None:
    """Return the x of a factor ``dose(x)``; None for any other factor."""
    text = factor.expr
    calls = [] if is_column(factor) else outer_calls(text, "dose")
    if not calls or (calls[0].start, calls[0].stop) != (0, len(text)):
        return None
    if len(calls[0].arguments) != 1:
        raise FormulaError(f"{text} must have one argument: the amount of treatment.")
    (inner,) = calls[0].arguments
    if inner.isidentifier() or (inner.count("`") == 2 and inner[0] == inner[-1] == "`"):
        return Factor(inner.strip("`"), eval_method="lookup")
    return Factor(inner, eval_method="python")


def cell_doses(
    source: Source, name: str, rows: Floats, treatment: Floats, aggregate: str | None
) -> Floats:
    """Return the dose of each cell: zero where it is untreated, and NaN where that is unknown."""
    treated = treatment == 1.0
    rows = np.where(treated.ravel()[source.cells], rows, 0.0)
    if aggregate == "sum":  # a row could hold its own dose, or that of its cell
        grid = source.shared(name, rows, " Make a column that holds each cell's whole dose.")
    else:
        grid = source.average(rows)
    grid = np.where(treated, grid, treatment)
    unknown = treated & source.present & ~(np.abs(grid) > 0.0)
    if unknown.any():
        place = name_cells(source.units, source.periods.labels, unknown)
        raise PanelError(f"{name!r} has no value in some treated cells: {place}.")
    if (rows > 0.0).any() and (rows < 0.0).any():
        raise PanelError(
            f"{name!r} has positive doses and negative ones, as at {source.where(rows < 0.0)}. "
            "They would cancel in the sum that the effect is divided by. Fit rises and cuts "
            "apart, or as arms(rise=I(x > 0), cut=I(x < 0))."
        )
    return grid

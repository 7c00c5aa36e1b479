"""Dates on which treatment begins, and the ways in which people write "never"."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar.periods import Periods
from panel_trop.data.source import Source
from panel_trop.data.tables import values as read
from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.numerals import NUMBER, is_mark, tidy
from panel_trop.data.tables.values import Mask
from panel_trop.exceptions import PanelError, listed


def _means_never(item: Any, periods: Periods) -> bool:
    if isinstance(item, str):
        text = tidy(item).casefold()
        if not NUMBER.fullmatch(text):
            return not text or is_mark(text) or text in ("never", "never treated")
        item = float(text)
    if not isinstance(item, Real):
        return False
    zero = any(not reading.calendar and 0.0 in reading.start for reading in periods.readings)
    return item in (np.inf, -np.inf) or (
        item == 0 and not zero and 0 not in periods.labels.tolist()
    )


def place_dates(periods: Periods, dates: pd.Series, containing: bool = False) -> tuple[Codes, Mask]:
    """Return the two rows of `Periods.place` for each date, and flags for those that mean never."""
    codes, items = read.distinct(dates)
    labels = set(periods.labels.tolist())
    never = np.array(
        [_means_never(item, periods) and item not in labels for item in items] + [True]
    )
    bounds = np.full((2, len(never)), len(periods.labels))
    if not never.all():
        real = [item for item, skip in zip(items, never, strict=False) if not skip]
        bounds[:, ~never] = periods.place(real, containing)
    return bounds[:, codes], never[codes]


def adopted(name: str, dates: pd.Series, source: Source) -> tuple[Mask, list[str]]:
    """Flag the rows from their unit's date of adoption on. Also returns notes for the summary."""
    (n_units, n_periods), periods = source.shape, source.periods
    if pd.api.types.infer_dtype(dates) == "boolean":
        raise PanelError(f"adopted() takes the date on which treatment begins, not {name}.")
    (start, _), never = place_dates(periods, dates, containing=True)
    unit, period = np.divmod(source.cells, n_periods)
    first = np.full(n_units, n_periods)
    first[unit[~never]] = start[~never]
    if (differs := ~never & (start != first[unit])).any():
        raise PanelError(
            f"adopted({name}) needs one date for each unit, but it varies within "
            f"{listed(source.units[np.unique(unit[differs])])}. For treatment that switches on "
            "and off, give a column of 0 and 1."
        )
    inside = not np.array_equal(start, place_dates(periods, dates)[0][0])
    note = f"A date in {name!r} that falls inside a period makes that period the first treated one."
    return period >= first[unit], [note] * inside

"""Each period's slot on a regular grid, by which event time, seasons and lags count."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panel_trop.data.calendar.spans import DAY, WEEK, Spans, are_years
from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import PanelTropWarning, UnevenSpacingWarning, listed

_SLACK = 0.05  # of a step
_MOST_TICKS = 50  # for each period, closed ones included


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the periods stand among those that the calendar would have with no holes.

    Attributes
    ----------
    slots : (T,) array
        Counts the holes, but not closures that recur, such as weekends. On an irregular calendar
        it is the position.
    ticks : (T,) array
        Counts the closures too.
    cycles : pairs
        The ticks in each cycle that has closures, and how many of them are open.
    doubt : str
        Says where the spacing is uneven, if the slots may not be what a user means.
    """

    slots: Codes
    ticks: Codes
    cycles: tuple[tuple[int, int], ...] = ()
    doubt: str = ""

    def __getitem__(self, periods: slice) -> Grid:
        slots, ticks = self.slots[periods], self.ticks[periods]
        return replace(self, slots=slots - slots[:1], ticks=ticks - ticks[:1])

    def _counts_closures(self, season: float | None) -> bool:
        """On working days, a season of 5 counts those, and one of 7 the weekends too."""
        return any(
            season and (season == whole or (season % whole == 0 and season % open_ != 0))
            for whole, open_ in self.cycles
        )

    def positions(self, season: float | None = None) -> Codes:
        """Return each period's place, as a season of this length counts."""
        return self.ticks if self._counts_closures(season) else self.slots

    def notices(self, user: str, season: float | None = None) -> list[PanelTropWarning]:
        """Warn if the calendar is irregular. `user` names what relies on the spacing."""
        message = (
            f"{self.doubt}, but {user} counts periods by position. If a period is absent for "
            "every unit, add rows for it with a missing outcome."
        )
        certain = not self.doubt or self._counts_closures(season)
        return [] if certain else [UnevenSpacingWarning(message)]


def unevenness(labels: pd.Index, clock: Floats) -> str:
    """Say where the steps between the periods are longer, if they are anywhere."""
    steps = clock[1:] - clock[:-1]
    if not (longer := steps > (1.0 + _SLACK) * steps.min(initial=np.inf)).any():
        return ""
    return (
        f"The periods in {labels.name!r} are unevenly spaced, with longer steps after "
        f"{listed(labels[:-1][longer])}"
    )


def _cycles(spans: Spans, step: float, ticks: Codes) -> Iterator[tuple[int, int]]:
    """Yield the cycles in which closures may recur, and how often one must to count as such."""
    if spans.counts == "numbers":
        if len(apart := np.diff(ticks[1:][np.diff(ticks) > 1])):
            yield int(np.bincount(apart).argmax()), 3
        return
    lengths = {"months": (12.0,), "weeks": ()}.get(spans.counts, (DAY, WEEK))
    yield from ((int(size // step), 2) for size in lengths if size > step and size % step == 0)


def _closures(spans: Spans, step: float, ticks: Codes) -> tuple[Mask, list[tuple[int, int]]]:
    """Flag the ticks at a point of a cycle that never has a period, and return those cycles."""
    every = np.arange(ticks[-1] + 1)
    closed, cycles = np.zeros(len(every), bool), []
    if spans.counts == "seconds" and step <= DAY:  # a weekend need not recur to be one
        weekday = ((spans.at[0] + step * every) // DAY + 3) % 7
        closed = (weekday >= 5) & ~np.isin(weekday, weekday[ticks])
    for whole, often in _cycles(spans, step, ticks):
        phase = every % whole
        closed |= ~np.isin(phase, phase[ticks]) & (np.bincount(phase)[phase] >= often)
        if shut := len(np.setdiff1d(phase[closed], phase[ticks])):
            cycles.append((whole, whole - shut))
    return closed, cycles


def _regular(spans: Spans, clock: Floats) -> Grid | None:
    """Return the grid of a clock that mostly moves by one step, and otherwise by several."""
    steps = np.diff(clock)
    if not steps.min() > 0.0 or steps.sum() > _MOST_TICKS * len(clock) * steps.min():
        return None
    step = float(np.median(steps[steps <= (1.0 + _SLACK) * steps.min()]))
    moves = np.rint(steps / step).astype(np.intp)
    carries = ((steps >= 40) & (clock[1:] % 100 <= 1)).any()  # as 2352 to 2401 does
    if (carries and spans.counts == "numbers") or np.abs(steps / step - moves).max() > _SLACK:
        return None
    ticks = np.r_[0, np.cumsum(moves)]
    if are_years(clock) or (spans.counts == "months" and step % 12 == 0):
        return Grid(ticks, ticks)  # years that are absent are holes, however many there are
    closed, cycles = _closures(spans, step, ticks)
    slots = ticks - np.cumsum(closed)[ticks]
    if np.mean(np.diff(slots) == 1) < 0.5:
        return None
    return Grid(slots, ticks, tuple(cycles))


def find_grid(labels: pd.Index, clock: Floats, spans: Spans | None) -> Grid:
    """Return the grid of some periods. Without `spans`, nothing says what a step is."""
    positions, doubt = np.arange(len(labels)), unevenness(labels, clock)
    grids = []
    if doubt and spans is not None:
        # Opening hours follow the wall clock, and a meter that never stops follows UTC.
        clocks = [clock, spans.at] if spans.offset is not None else [clock]
        grids = list(filter(None, (_regular(spans, own) for own in clocks)))
    if spans is None or not grids:
        return Grid(positions, positions, doubt=doubt)
    grid = min(grids, key=lambda found: int(found.slots[-1]))
    # Monday follows Friday for everyone, but whether June follows last August is not known.
    return replace(grid, doubt=doubt) if grid.cycles and spans.counts != "seconds" else grid

"""The validated panel, as the rest of the package reads it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask
from panel_trop.data.arms import Arms
from panel_trop.data.formula.scale import Scale
from panel_trop.data.source import Source
from panel_trop.data.tables.labels import factorise
from panel_trop.data.tables.values import read_numbers
from panel_trop.data.validation.screening import Cells
from panel_trop.exceptions import PanelError, PanelTropWarning, settle


@dataclass(frozen=True, eq=False)
class PanelData:
    """A panel as the rest of the package reads it: read-only N × T arrays, NaN where missing.

    `notes` tell the summary how the data were read. `aggregate` and `row_weights` say how the rows
    of a cell were combined. `given_sizes` take the place of those columns in `sizes`. With
    `arms`, the treatment is that of any arm. `within` names the columns that make the strata.
    With `strict`, a suspicion that arises later, as about a column of clusters, is refused.
    `date_slots` place each unit's date of adoption in the calendar's grid, if dates were given.
    `by_position` marks a panel from a file whose masks and leads skip the absent periods.
    `dose` is the amount of treatment under ``dose(x)``, and is zero in untreated cells.
    `baseline` names those of the `covariates` that have a slope for each period.
    """

    source: Source
    outcome_name: str
    treatment_name: str | None
    outcome: Floats
    treatment: Floats
    covariates: Mapping[str, Floats]
    cells: Cells
    scale: Scale
    notices: tuple[PanelTropWarning, ...]
    notes: tuple[str, ...] = ()
    row_weights: Hashable | None = None
    given_sizes: Mapping[Hashable, Floats] = field(default_factory=dict)
    arms: Arms | None = None
    within: tuple[Hashable, ...] = ()
    aggregate: str | None = None
    strict: bool = False
    date_slots: Floats | None = None
    by_position: bool = False
    dose: Floats | None = None
    baseline: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for array in (self.outcome, self.treatment, *self.covariates.values()):
            array.flags.writeable = False
        if self.dose is not None:
            self.dose.flags.writeable = False

    def declared(self, log: bool | None) -> PanelData:
        """Return the panel with its scale as the option ``log`` settles it."""
        return self if log is None else replace(self, scale=self.scale.declared(log))

    def settled(self, strict: bool) -> PanelData:
        """Return the panel as the option ``strict`` leaves it, or refuse what is suspect."""
        if strict not in (True, False):
            raise PanelError(f"strict must be True or False, not {strict!r}.")
        settle(self.notices, strict)
        return replace(self, strict=bool(strict))

    @property
    def units(self) -> pd.Index:
        return self.source.units

    @property
    def periods(self) -> pd.Index:
        return self.source.periods.labels

    @property
    def adoption(self) -> NDArray[np.intp]:
        """The position of each unit's first treated period, or −1."""
        on = self.treatment == 1.0
        return np.where(on.any(axis=1), on.argmax(axis=1), -1)

    @property
    def assigned_dose(self) -> Floats | None:
        """Each cell's dose were it treated: its own, or else its unit's mean under treatment."""
        if self.dose is None:
            return None
        given = np.abs(self.dose) > 0.0
        means = np.nansum(self.dose, axis=1) / np.maximum(given.sum(axis=1), 1)
        return np.where(given, self.dose, means[:, None])

    @property
    def steps(self) -> NDArray[np.intp]:
        """Each period's place in the calendar, which includes the absent periods."""
        slots = self.source.periods.grid.slots
        return np.arange(len(slots)) if self.by_position else slots

    @property
    def event_time(self) -> NDArray[np.intp]:
        """The steps of the calendar since each treated unit's first treatment, as N × T.

        They count from its date of adoption, if it has no rows from then to its first treated one.
        """
        slots = self.steps
        start = slots[self.adoption]
        if self.date_slots is not None:
            earlier = self.source.present & (slots < start[:, None])
            last_seen = np.where(earlier, slots, -1).max(axis=1)
            unseen = (last_seen < self.date_slots) & (self.date_slots < start)
            start = np.where(unseen, self.date_slots, start).astype(np.intp)
        times: NDArray[np.intp] = slots - start[:, None]
        return times

    @property
    def reversals(self) -> Mask:
        """Flags the untreated cells that come after a treated one."""
        started = np.logical_or.accumulate(self.treatment == 1.0, axis=1)
        return np.logical_and(started, self.treatment == 0.0)

    @property
    def design(self) -> str:
        """``"block"``, ``"staggered"``, ``"on and off"`` or ``"untreated"``."""
        on = (self.treatment == 1.0) & self.cells.targets.any(axis=1, keepdims=True)
        if not on.any():
            return "untreated"
        if self.reversals.any():
            return "on and off"
        late = self.treatment[on.any(axis=1), on.any(axis=0).argmax() :] == 0.0
        return "staggered" if late.any() else "block"

    def numbers(self, name: Hashable) -> Floats:
        """Return a numeric column of the data as an N × T array of cell means."""
        source = self.source
        return source.average(read_numbers(str(name), source.column(name), source.where))

    def sizes(self, name: Hashable) -> Floats:
        """Return a column that weights cells. The row weights add up; any other is per cell."""
        source = self.source
        if name in self.given_sizes:
            return self.given_sizes[name]
        if self.row_weights is not None and source.find(name) == source.find(self.row_weights):
            return source.total(np.ones(len(source.cells)))
        advice = " Make a column that holds each cell's total, or name the row_weights."
        return source.shared(
            name, read_numbers(str(name), source.column(name), source.where), advice
        )

    def categories(self, name: Hashable) -> tuple[NDArray[np.intp], pd.Index]:
        """Return a column as N × T codes, −1 where it is missing, and their labels."""
        codes, labels = factorise(self.source.column(name))
        grid = self.source.shared(name, np.where(codes < 0, np.nan, codes))
        return np.nan_to_num(grid, nan=-1).astype(np.intp), labels


def plain(labels: pd.Index) -> pd.Index:
    """Return labels in a NumPy or date type, which xarray can hold."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or isinstance(labels.dtype, np.dtype):
        return labels
    items = labels.tolist()
    text = any(isinstance(item, str) for item in items)
    return pd.Index(items, dtype=object if text else None, name=labels.name)

"""The option ``weights``: a column that says how many copies of each cell there are."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.data.spells import with_cells
from panel_trop.exceptions import PanelError, counted


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of N units and of their N × T cells, on one scale.

    A unit's weight is the mean of its cells' before its first treatment, or of its untreated
    cells' if it starts treated. These average one over the panel, so only ratios matter.
    """

    units: Floats
    cells: Floats

    @classmethod
    def of(cls, panel: PanelData, name: Hashable) -> Weighting:
        """Read a column that `without_weightless` has checked. Unused cells get their unit's."""
        untreated = panel.cells.untreated
        used = untreated | panel.cells.treated
        cells = np.where(used, panel.sizes(name), 0.0)
        cells /= cells.max()
        before = untreated & ~np.logical_or.accumulate(panel.treatment == 1.0, axis=1)
        before = np.where(before.any(axis=1, keepdims=True), before, untreated)
        units = (cells * before).sum(axis=1) / np.maximum(before.sum(axis=1), 1)
        cells = np.where(used, cells, units[:, None])
        mean = units[untreated.any(axis=1)].mean()
        return cls(units / mean, cells / mean)

    def take(self, units: NDArray[np.intp]) -> Weighting:
        """Return those of some units."""
        return Weighting(self.units[units], self.cells[units])

    def until(self, stop: int) -> Weighting:
        """Return those of the periods before `stop`."""
        return Weighting(self.units, self.cells[:, :stop])


def without_weightless(panel: PanelData, name: Hashable | None) -> PanelData:
    """Refuse a weight that is missing or negative, and drop the cells whose weight is zero."""
    if name is None:
        return panel
    weights = panel.sizes(name)
    cells = panel.cells
    used = cells.untreated | cells.treated
    for problem, bad in (("missing", np.isnan(weights)), ("negative", weights < 0.0)):
        if (bad & used).any():
            raise PanelError(
                f"weights={name!r} is {problem} at "
                f"{name_cells(panel.units, panel.periods, bad & used)}. Give each cell a "
                "positive weight, or 0 to drop it."
            )
    zero = used & (weights == 0.0)
    if not zero.any():
        return panel
    for kind, side in (("treated", cells.treated), ("untreated", cells.untreated)):
        if zero[side].all():
            raise PanelError(
                f"weights={name!r} is zero in every {kind} cell. To weight only the average of "
                "the treated cells' effects, use effect_weights=."
            )
    note = f"Dropped for a weight of zero: {counted(int(zero.sum()), 'cell')}."
    cause = f"the cells dropped in which weights={name!r} is zero"
    return with_cells(panel, cells.untreated & ~zero, cells.treated & ~zero, cause, note)

"""Masks the cells that the options exclude: those around a spell, and those of no weight."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from panel_trop.aliases import Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.data.validation.screening import Cells, left_out
from panel_trop.exceptions import PanelError, counted
from panel_trop.runtime.two_way import linked


def periods_since(panel: PanelData, way: int = 1) -> np.ndarray:
    """Return the steps of the calendar since each unit was last treated: 0 while it is, or inf.

    If `way` is −1, return the steps until it is next treated.
    """
    steps = way * panel.steps[::way]
    treated = np.where(panel.treatment[:, ::way] == 1.0, steps, -np.inf)
    result: np.ndarray = (steps - np.maximum.accumulate(treated, axis=1))[:, ::way]
    return result


def before_adoption(panel: PanelData, nearest: int, furthest: int) -> Mask:
    """Flag the cells from `furthest` to `nearest` steps before their unit's first treatment."""
    back = -panel.event_time
    cells: Mask = (panel.adoption >= 0)[:, None] & (nearest <= back) & (back <= furthest)
    return cells


def with_cells(
    panel: PanelData, untreated: Mask, treated: Mask, cause: str, note: str
) -> PanelData:
    cells = Cells(untreated, treated, treated & linked(untreated))
    if not cells.targets.any():
        raise PanelError(f"With {cause}, no treated cell has an untreated period to compare with.")
    known = treated & panel.cells.treated & ~panel.cells.targets  # these have been reported
    lost = left_out(panel.units, panel.periods, replace(cells, treated=treated & ~known))
    return replace(
        panel.with_masks(cells), notices=(*panel.notices, *lost), notes=(*panel.notes, note)
    )


def mask_edges(panel: PanelData, anticipation: int, carryover: int) -> PanelData:
    """Mask that many untreated periods before and after each spell."""
    sides = {"anticipation": (anticipation, -1), "carryover": (carryover, 1)}
    for name, (size, way) in sides.items():
        if size:
            near = (periods_since(panel, way) <= size) | before_adoption(panel, 1, -way * size)
            near &= panel.cells.untreated
            note = (
                f"Masked for {name}: {counted(size, 'period')} {'after' if way > 0 else 'before'} "
                f"each spell of treatment, {counted(int(near.sum()), 'cell')} in all."
            )
            untreated = panel.cells.untreated & ~near
            treated = panel.cells.treated
            panel = with_cells(panel, untreated, treated, f"{name}={size}", note)
    return panel


def without_weightless(panel: PanelData, name: Hashable | None) -> PanelData:
    """Refuse a weight that is missing or negative, and drop the cells whose weight is zero."""
    if name is None:
        return panel
    weights = panel.array(("weights", name))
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

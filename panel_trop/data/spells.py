"""The cells around each spell of treatment, and a panel with those masked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.aliases import Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.validation.screening import Cells, left_out, linked
from panel_trop.exceptions import PanelError, counted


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
    lost = left_out(panel.source, replace(cells, treated=treated & ~known))
    return replace(panel, cells=cells, notices=(*panel.notices, *lost), notes=(*panel.notes, note))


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

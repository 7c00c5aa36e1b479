"""The panel under ``relative=True``: which cells and units have a size to divide by."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.aliases import Floats, Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.data.validation.screening import Cells, left_out
from panel_trop.estimators.preprocessing import unit_sizes
from panel_trop.estimators.sample import plain_sample
from panel_trop.exceptions import PanelError, UnidentifiedCellsWarning, counted, listed
from panel_trop.runtime.two_way import linked

_CHANCE = 1e-3  # that an open unit has a run of zeros which is read as closed


def closed_periods(outcome: Floats, untreated: Mask, treated: Mask) -> Mask:
    """Flag each unit's longest run of zeros before its treatment, if that is no chance.

    The run has the unit's first period or several, and the unit has values after it. A sum of
    random sales is zero with a chance of at most ``exp(−mean² / variance)``, which the unit's
    other periods give. Zeros that all units share are a season.
    """
    waiting = untreated & ~np.logical_or.accumulate(treated, axis=1)
    positive = waiting & (outcome > 0.0)
    reopens = np.logical_or.accumulate(positive[:, ::-1], axis=1)[:, ::-1]
    zeros = waiting & ~positive & reopens & positive.any(axis=0)
    closed = np.zeros_like(zeros)
    if not zeros.any():
        return closed
    step = np.diff(np.unique(outcome[untreated])).min()  # counts vary at least as Poisson's do
    for unit in np.flatnonzero(zeros.any(axis=1)):
        runs = np.cumsum(positive[unit])
        longest = np.bincount(runs[zeros[unit]]).argmax()
        run = zeros[unit] & (runs == longest)
        rest = outcome[unit, untreated[unit] & ~run]
        if len(rest) > 1 and (longest == 0 or run.sum() > 1):
            variance = max(rest.var(ddof=1), step * rest.mean())
            chance = np.exp(-run.sum() * rest.mean() ** 2 / variance)
            closed[unit] = run & (chance * untreated[unit].sum() < _CHANCE)
    return closed


def _without_closed(panel: PanelData) -> PanelData:
    """Mask the periods in which a unit was not open, whose zeros would shrink its size."""
    cells = panel.cells
    closed = closed_periods(panel.outcome, cells.untreated, cells.treated)
    if not closed.any():
        return panel
    untreated = cells.untreated & ~closed
    note = (
        f"Under relative=True, a run of zeros is read as closed, and masked, in "
        f"{listed(panel.units[closed.any(axis=1)])}: {counted(int(closed.sum()), 'cell')} in all."
    )
    left = Cells(untreated, cells.treated, cells.targets & linked(untreated))
    lost = left_out(panel.units, panel.periods, replace(left, treated=cells.targets))
    return replace(
        panel.with_masks(left), notes=(*panel.notes, note), notices=(*panel.notices, *lost)
    )


def sized(panel: PanelData) -> PanelData:
    """Refuse an outcome that has no sizes. Set aside closed periods, and units with no size."""
    cells = panel.cells
    name = panel.outcome_name
    if panel.scale.is_log:
        raise PanelError(
            f"relative=True divides by a unit's size, and {name} is a logarithm, whose effects "
            "are in proportion already. Fit the quantity itself, or drop the option."
        )
    negative = (cells.untreated | cells.treated) & (panel.outcome < 0.0)
    if negative.any():
        raise PanelError(
            f"relative=True needs an outcome that is never negative, but {name!r} is at "
            f"{name_cells(panel.units, panel.periods, negative)}."
        )
    usable = cells.untreated.any(axis=1)
    sample = plain_sample(
        np.where(cells.untreated | cells.treated, panel.outcome, np.nan), cells.treated
    )
    lacking = np.zeros_like(usable)
    lacking[usable] = np.isnan(unit_sizes(sample.take(np.flatnonzero(usable))))
    if not lacking.any():
        return _without_closed(panel)
    kept = ~lacking[:, None]
    untreated = cells.untreated & kept
    named = listed(panel.units[lacking])
    left = Cells(untreated, cells.treated & kept, cells.targets & kept & linked(untreated))
    if not (left.targets if cells.targets.any() else untreated).any():
        raise PanelError(
            f"relative=True needs treated units and controls with a size, but {name!r} is zero "
            f"before treatment in {named}."
        )
    message = (
        f"{counted(int(lacking.sum()), 'unit')} with no size, since {name!r} is zero before "
        f"treatment, set aside under relative=True: {named}."
    )
    lost = int(cells.targets.sum() - left.targets.sum())
    if lost:
        message += f" That leaves {counted(lost, 'treated cell')} out of the average."
    notices = (*panel.notices, UnidentifiedCellsWarning(message))
    return _without_closed(replace(panel.with_masks(left), notices=notices))

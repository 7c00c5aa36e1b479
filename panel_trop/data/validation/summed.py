"""What can go wrong where rows are summed: cells with no rows, and periods that are cut short."""

from __future__ import annotations

import numpy as np

from panel_trop.data.source import Source, name_cells
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import PanelTropWarning, SuspectDataWarning, counted, label

_MOST_UNITS = 0.8
_MARGIN = 0.13  # in logarithms: six days of seven fall short by more


def _carried(treatment: Floats) -> Floats:
    """Fill in the status that a unit's other rows settle; elsewhere it stays NaN.

    A treatment that never switches off settles a cell before an untreated row, or after a treated
    one. Nothing else does, since the treatment may be the very reason why there are no rows.
    """
    after_treated = np.logical_or.accumulate(treatment == 1.0, axis=1)
    before_untreated = np.logical_or.accumulate(treatment[:, ::-1] == 0.0, axis=1)[:, ::-1]
    if (after_treated & before_untreated).any():
        return treatment
    return np.select([after_treated, before_untreated], [1.0, 0.0], np.nan)


def settle_empty_cells(
    source: Source, name: str, treatment: Floats, absent: str | None
) -> tuple[Floats, list[PanelTropWarning]]:
    """Return the treatment, carried into the cells that count as zero, and the suspicions."""
    empty = source.flags(source.added) & np.isnan(treatment)
    treatment = np.where(empty, _carried(treatment), treatment)
    if absent is None:
        cells = ~source.present
        problem = (
            "A sum of no rows may be zero or unknown. Pass absent='zero' if no rows means zero, "
            "and absent='mask' if not"
        )
    else:
        cells = empty & np.isnan(treatment)
        problem = (
            f"With absent='zero', the treatment {name!r} is unknown where there are no rows, and "
            "may be why there are none. Write it as adopted(date), or as a rule in the unit and "
            "the time"
        )
    if not cells.any():
        return treatment, []
    where = name_cells(source.units, source.periods.labels, cells)
    message = f"{problem}. It concerns {counted(int(cells.sum()), 'cell')}: {where}."
    return treatment, [SuspectDataWarning(message)]


def short_sums(source: Source, name: str, missing: Mask) -> list[PanelTropWarning]:
    """Suspect the sums in which some rows have a value and others are `missing`."""
    short = missing & source.flags(~missing).ravel()[source.cells]
    if not short.any():
        return []
    message = (
        f"{name!r} is missing in {counted(int(short.sum()), 'row')}, so the sums of the other rows "
        f"fall short at {source.where(short)}. Fill in those rows, or drop them if they are zero."
    )
    return [SuspectDataWarning(message)]


def partial_periods(source: Source) -> list[PanelTropWarning]:
    """Suspect a first or last period with fewer rows than the next, in nearly every unit.

    Rows count by the day where months or the like differ in length. The fall must be sharper than
    any between other periods, by as much as those vary.
    """
    counts = np.bincount(source.cells[~source.added], minlength=np.prod(source.shape))
    lengths = [own.end - own.start for own in source.periods.dates if own.counts == "months"]
    notices = list[PanelTropWarning]()
    for which, way in (("first", 1), ("last", -1)) if source.shape[1] > 2 else ():
        seen = source.present[:, ::way][:, 0]  # the others are masked
        rows = counts.reshape(source.shape)[seen]
        rates = rows / lengths[0] if lengths and np.ptp(rows, axis=1).all() else rows
        rates = rates[:, ::way]
        falls = -np.diff(np.log(np.maximum(rates.sum(axis=0)[:-1], 1e-300)))
        others = np.clip(falls[1:], -1.0, 1.0) if len(falls) > 1 else np.zeros(1)
        limit = others.min() - np.clip(np.ptp(others), _MARGIN / len(others), _MARGIN)
        fewer = (rates[:, 0] < rates[:, 1])[rates[:, 1] > 0]
        if falls[0] < min(limit, 0.0) and fewer.mean() >= _MOST_UNITS:
            message = (
                f"The {which} period, {label(source.periods.labels[::way][0])}, sums only "
                f"{np.exp(falls[0]):.0%} as many rows as the one beside it, in nearly all units. "
                "If it is incomplete, drop it: units of unequal size lose unequal amounts, which "
                "passes for an effect."
            )
            notices.append(SuspectDataWarning(message))
    return notices

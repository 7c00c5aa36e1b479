"""What can go wrong where rows are summed: cells with no rows, and periods that are cut short."""

from __future__ import annotations

import numpy as np

from panel_trop.data.source import Source, name_cells
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import PanelTropWarning, SuspectDataWarning, counted, label

_NEIGHBOURS = 3
_SHORT = 0.88  # of the neighbours' rows: six days of seven are short, and a February is not
_MARGIN = 0.95  # below the sharpest rise or fall between any other two periods
_MOST_UNITS = 0.8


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
    """Suspect a first or last period in which nearly every unit has far fewer rows."""
    counts = np.bincount(source.cells[~source.added], minlength=np.prod(source.shape))
    counts, notices = counts.reshape(source.shape), list[PanelTropWarning]()
    for which, way in (("first", 1), ("last", -1)) if source.shape[1] > 2 else ():
        edge, rest = counts[:, ::way][:, 0], counts[:, ::way][:, 1:-1]
        seen = (edge > 0) | source.flags(source.added)[:, ::way][:, 0]  # the others are masked
        usual, sums = np.median(rest[seen, :_NEIGHBOURS], axis=1), rest[seen].sum(axis=0)
        steps = sums[:-1] / np.maximum(sums[1:], 1)  # as growth or a season may explain
        share = edge.sum() / max(usual.sum(), 1.0)
        fewer = (edge[seen] < usual)[usual > 0]
        short = share < min(_SHORT, _MARGIN * steps.min(initial=1.0))
        if short and len(fewer) and fewer.mean() >= _MOST_UNITS:
            period = label(source.periods.labels[::way][0])
            message = (
                f"The {which} period, {period}, sums only {share:.0%} as many rows as those "
                "beside it, in nearly all units. If it is incomplete, drop it: units of "
                "unequal size lose unequal amounts, which passes for an effect."
            )
            notices.append(SuspectDataWarning(message))
    return notices

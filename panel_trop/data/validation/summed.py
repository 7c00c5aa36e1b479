"""What can go wrong where rows are summed: cells with no rows, and periods that are cut short."""

from __future__ import annotations

import numpy as np

from panel_trop.data.source import Source, name_cells
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import (
    MissingDataWarning,
    PanelTropWarning,
    SuspectDataWarning,
    counted,
    label,
)

_NEIGHBOURS = 3
_SHORT = 0.88  # of the neighbours' rows: six days of seven are short, and a February is not
_MARGIN = 0.95  # below the sharpest rise or fall between any other two periods
_MOST_UNITS = 0.8


def _neighbouring(treatment: Floats) -> tuple[Floats, Floats]:
    """Return each cell's last known status, and its next one; NaN where there is none."""
    known, steps = ~np.isnan(treatment), np.arange(treatment.shape[1])
    earlier = np.maximum.accumulate(np.where(known, steps, 0), axis=1)
    later = np.minimum.accumulate(np.where(known, steps, steps[-1])[:, ::-1], axis=1)[:, ::-1]
    return np.take_along_axis(treatment, earlier, 1), np.take_along_axis(treatment, later, 1)


def _carried(treatment: Floats, empty: Mask) -> tuple[Floats, Mask]:
    """Give empty cells the status on either side, and flag those where that is only a guess.

    A treatment that stays on settles a cell before an untreated row, or after a treated one.
    Nothing else does, since the treatment may be the very reason why there are no rows.
    """
    before, after = _neighbouring(treatment)
    switches_off = ((before == 1.0)[:, :-1] & (treatment == 0.0)[:, 1:]).any()
    first = np.where(np.isnan(before) & (after == 0.0), 0.0, before)
    last = np.where(np.isnan(after) & ((before == 0.0) | ~switches_off), before, after)
    carried = empty & (first == last)
    unsettled = switches_off | (np.isnan(after) & (before == 0.0))
    some_treated = np.logical_or.accumulate((treatment == 1.0).any(axis=0))
    return np.where(carried, first, treatment), carried & unsettled & some_treated


def settle_empty_cells(
    source: Source, name: str, treatment: Floats, absent: str | None
) -> tuple[Floats, list[PanelTropWarning]]:
    """Return the treatment, carried into the cells that count as zero, and the warnings."""
    empty = source.flags(source.added) & np.isnan(treatment)
    treatment, guessed = _carried(treatment, empty)
    remedy = "Write it as adopted(date), or as a rule in the unit and the time."
    cases = [
        (
            ~source.present & (absent is None),
            "{count} with no rows, masked and not summed to zero: {where}. If no rows means zero, "
            "pass absent='zero'.",
        ),
        (
            empty & np.isnan(treatment),
            "The treatment is unknown in {count} with no rows, where it may have changed: {where}. "
            + remedy,
        ),
        (
            guessed,
            "{name!r} is in doubt in {count} with no rows: {where}. Each keeps the status of its "
            "unit's nearest rows, which is wrong if the treatment is why it has none. " + remedy,
        ),
    ]
    return treatment, [
        MissingDataWarning(
            text.format(
                name=name,
                count=counted(int(cells.sum()), "cell"),
                where=name_cells(source.units, source.periods.labels, cells),
            )
        )
        for cells, text in cases
        if cells.any()
    ]


def partial_periods(source: Source) -> list[PanelTropWarning]:
    """Warn of a first or last period in which nearly every unit has far fewer rows."""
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

"""Decides which cells can be used, and says what was set aside and why."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.data.source import Source, name_cells
from panel_trop.exceptions import (
    MissingDataWarning,
    PanelError,
    PanelTropWarning,
    TreatedCellsLostWarning,
    UnidentifiedCellsWarning,
    counted,
    listed,
)
from panel_trop.runtime.two_way import linked


@dataclass(frozen=True)
class Cells:
    """N × T masks. `targets` are the `treated` cells that can be predicted."""

    untreated: Mask
    treated: Mask
    targets: Mask


def left_out(units: pd.Index, periods: pd.Index, cells: Cells) -> list[PanelTropWarning]:
    """Name the treated cells that are no targets, by the reason."""
    unit = str(units.name)
    time = str(periods.name)
    lost = cells.treated & ~cells.targets
    always = np.logical_and(lost.any(axis=1), ~cells.untreated.any(axis=1))
    lost = lost & ~always[:, None]
    everyone = lost.any(axis=0) & ~cells.untreated.any(axis=0)
    lost = lost & ~everyone
    messages = []
    if always.any():
        messages.append(
            f"{counted(int(always.sum()), 'always-treated unit')} in {unit!r}, with no usable "
            f"untreated period, left out of the average: {listed(units[always])}."
        )
    if everyone.any():
        messages.append(
            f"{counted(int(everyone.sum()), 'period')} in {time!r}, in which all units are "
            f"treated, left out of the average: {listed(periods[everyone])}."
        )
    if lost.any():
        messages.append(
            f"{counted(int(lost.sum()), 'treated cell')}, which no chain of untreated cells "
            f"connects to the rest, left out of the average: {name_cells(units, periods, lost)}."
        )
    return [UnidentifiedCellsWarning(message) for message in messages]


def _no_control(source: Source, name: str, cells: Cells) -> PanelError:
    n_units, n_periods = source.shape
    cause = ""
    if 2 * n_periods > len(source.rows) > n_periods - 1 and n_units > 1:
        cause = f" Nearly every row has its own {source.index[1]!r}: round it to a period."
    elif not cells.untreated[cells.treated.any(axis=1)].any():
        cause = " The treatment must be 1 only in the treated periods, not for the whole group."
    return PanelError(
        f"There is no usable control for {name!r}: a treated cell needs an untreated period of "
        f"its own unit, and an untreated unit in its own period. None has both; see "
        f"{name_cells(source.units, source.periods.labels, cells.treated)}.{cause}"
    )


def screen(
    source: Source,
    names: tuple[str, str],
    outcome: Floats,
    treatment: Floats,
    missing_covariates: Mapping[str, Mask],
    needs_treatment: bool = True,
) -> tuple[Cells, list[PanelTropWarning]]:
    """Return the usable cells and the notices about the rest. `names` are outcome, treatment."""

    def where(flagged: Mask) -> str:
        return name_cells(source.units, source.periods.labels, flagged)

    present = source.present
    missing = {names[0]: np.isnan(outcome), names[1]: np.isnan(treatment), **missing_covariates}
    missing = {name: flags & present for name, flags in missing.items()}
    masked = functools.reduce(np.logical_or, missing.values())
    on = treatment == 1.0
    untreated = present & ~masked & ~on
    treated = on & ~masked
    notices: list[PanelTropWarning] = []
    any_missing = masked.any()
    if any_missing:
        causes = [f"{name!r} in {flags.sum():,}" for name, flags in missing.items() if flags.any()]
        count = counted(int(masked.sum()), "cell")
        message = f"{count} masked for missing values ({', '.join(causes)}): {where(masked)}."
        notices.append(MissingDataWarning(message))
    if not needs_treatment and untreated.any():
        return Cells(untreated, treated, treated), notices
    if needs_treatment and not on.any():
        raise PanelError(f"There is no treated cell: {names[1]!r} is never 1.")
    if needs_treatment and any_missing and missing[names[1]].any() and not (treatment == 0.0).any():
        raise PanelError(
            f"The treatment {names[1]!r} is 1 or blank, and a blank is never taken for untreated: "
            f"{where(missing[names[1]])}. If it is, fill the blanks with fillna(0)."
        )
    measured = on & ~missing[names[0]]
    if any_missing and not measured.any():
        raise PanelError(f"{names[0]!r} is missing in every treated cell: {where(on)}.")
    if any_missing and 2 * treated.sum() < measured.sum():
        costs = [
            f"{name!r} is missing in {(flags & measured).sum():,}"
            for name, flags in missing_covariates.items()
            if (flags & measured).any()
        ]
        raise PanelError(
            f"Covariates cost more than half of the {measured.sum():,} treated cells: "
            f"{', '.join(costs)}; see {where(measured & masked)}. What is left would not "
            "estimate the same effect. Drop the covariate, or fill in its missing values."
        )
    cells = Cells(untreated, treated, treated & linked(untreated))
    if not cells.targets.any():
        raise _no_control(source, names[1], cells)
    if any_missing and (on & masked).any():
        causes = [name for name, flags in missing.items() if (flags & on).any()]
        message = (
            f"The average uses {cells.targets.sum():,} of {on.sum():,} treated cells, because "
            f"{listed(causes)} is missing at {where(on & masked)}."
        )
        notices.append(TreatedCellsLostWarning(message))
    if (cells.targets != treated).any():
        notices += left_out(source.units, source.periods.labels, cells)
    return cells, notices

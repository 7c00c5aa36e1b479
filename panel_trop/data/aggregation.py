"""From a row for each person or sale to one value for each cell, and what can spoil a sum."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Floats, Mask
from panel_trop.data.source import Source, name_cells
from panel_trop.data.tables.values import read_numbers
from panel_trop.exceptions import (
    MissingDataWarning,
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    counted,
    label,
)
from panel_trop.runtime.arguments import check_choice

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


@dataclass(frozen=True)
class Aggregation:
    """The options ``aggregate``, ``row_weights`` and ``absent``."""

    how: str | None = None
    weights: Hashable | None = None
    absent: str | None = None

    def __post_init__(self) -> None:
        if self.how is not None:
            check_choice("aggregate", self.how, ("mean", "sum"))
        if not isinstance(self.weights, str | int | None):
            raise PanelError("row_weights must be the name of one column of the data.")
        if self.weights is not None and self.how is None:
            raise PanelError(
                "row_weights weights the rows of a cell, so it needs aggregate=. To weight "
                "whole cells, use weights=."
            )
        if self.absent is not None:
            check_choice("absent", self.absent, ("mask", "zero"))
        if self.absent == "zero" and self.how != "sum":
            raise PanelError("absent='zero' needs aggregate='sum': no rows have no mean.")


@dataclass(frozen=True)
class Columns:
    """The variables of a formula, over rows or over cells.

    `missing` flags where each covariate's term has no value.

    With `of_cells`, each row holds its cell's outcome already.
    """

    outcome: Floats
    treatment: Floats
    covariates: Mapping[str, Floats]
    missing: Mapping[str, Mask]
    of_cells: bool = False


def prepare(source: Source, options: Aggregation) -> Source:
    """Give the rows their weights, and add one for each absent cell that counts as zero."""
    if options.how is None:
        return source
    weights = None
    if options.weights is not None:
        weights = read_numbers(str(options.weights), source.column(options.weights), source.where)
        bad = ~(weights >= 0.0)
        if bad.any():
            raise PanelError(
                f"row_weights={options.weights!r} is missing or negative in "
                f"{counted(int(bad.sum()), 'row')}, at {source.where(bad)}."
            )
    added = np.flatnonzero(~source.present) if options.absent == "zero" else source.cells[:0]
    if len(added):
        source = replace(source, cells=np.concatenate([source.cells, added]))
    return replace(source, weights=None if weights is None else np.r_[weights, np.ones(len(added))])


def _note(source: Source, options: Aggregation) -> str:
    weighted = "" if options.weights is None else f", weighted by {options.weights!r}"
    cells = int(source.flags(~source.added).sum())
    note = (
        f"{counted(len(source.rows), 'row')} are aggregated to {counted(cells, 'cell')} by their "
    )
    note += f"{options.how}{weighted}."
    if options.how == "sum":
        zeros = f" {counted(int(source.added.sum()), 'cell')} with no rows count as zero."
        note += zeros if options.absent == "zero" else " A cell with no rows is masked."
    return note


def to_cells(
    source: Source, options: Aggregation, names: tuple[str, str], rows: Columns
) -> tuple[Columns, list[PanelTropWarning], list[str]]:
    """Return the variables as N × T arrays, with notices and notes.

    A mean uses the rows that have every variable, so that the outcome and the covariates
    describe the same people. A sum uses every row that has an outcome.
    """
    if options.how is None:
        covariates = {name: source.spread(values) for name, values in rows.covariates.items()}
        missing = {name: source.spread(flags, False) for name, flags in rows.missing.items()}
        grids = source.spread(rows.outcome), source.spread(rows.treatment)
        return Columns(*grids, covariates, missing), [], []
    advice = " Make the unit finer, as in state:group, or the period shorter."
    treatment = source.shared(names[1], rows.treatment, advice)
    outcome = rows.outcome if rows.of_cells else np.where(source.added, 0.0, rows.outcome)
    lacking = {names[0]: np.isnan(outcome), names[1]: np.isnan(rows.treatment), **rows.missing}
    incomplete = np.any(list(lacking.values()), axis=0)
    notices: list[PanelTropWarning] = []
    left_out = incomplete & source.flags(~incomplete).ravel()[source.cells]
    if options.how == "mean":
        combined = source.average(np.where(left_out, np.nan, outcome))
    else:
        if rows.of_cells:
            combined = source.shared(names[0], outcome, " Put every such column inside total().")
        else:
            combined = np.where(source.flags(~lacking[names[0]]), source.total(outcome), np.nan)
        treatment, empty = settle_empty_cells(source, names[1], treatment, options.absent)
        notices += [*empty, *partial_periods(source)]
        if options.absent == "zero":
            notices += source.periods.spacing_notices("absent='zero'")
        notices += short_sums(source, names[0], lacking[names[0]])
    if left_out.any():
        causes = [
            f"{n!r} in {(flags & left_out).sum():,}"
            for n, flags in lacking.items()
            if (flags & left_out).any()
        ]
        message = f"{counted(int(left_out.sum()), 'row')} with missing values ({', '.join(causes)})"
        message += f", left out of the cells' means: {source.where(left_out)}."
        notices.append(MissingDataWarning(message))
    covariates = {
        name: source.average(np.where(left_out, np.nan, values))
        for name, values in rows.covariates.items()
    }
    unusable = np.any([np.isnan(grid) for grid in covariates.values()], axis=0)
    missing = {name: unusable & source.flags(flags) for name, flags in rows.missing.items()}
    if covariates:  # rows of no weight give a sum, but no mean
        combined = np.where(unusable & ~np.any(list(missing.values()), axis=0), np.nan, combined)
    return Columns(combined, treatment, covariates, missing), notices, [_note(source, options)]

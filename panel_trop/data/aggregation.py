"""From a row for each person or sale to one value for each cell."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.data.source import Source
from panel_trop.data.tables.values import Floats, Mask, read_numbers
from panel_trop.data.validation.summed import partial_periods, settle_empty_cells, short_sums
from panel_trop.exceptions import MissingDataWarning, PanelError, PanelTropWarning, counted
from panel_trop.options import check_choice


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
    """The variables of a formula, over rows or over cells. `gaps` are the covariates', by term.

    With `of_cells`, each row holds its cell's outcome already.
    """

    outcome: Floats
    treatment: Floats
    covariates: Mapping[str, Floats]
    gaps: Mapping[str, Mask]
    of_cells: bool = False


def prepare(source: Source, options: Aggregation) -> Source:
    """Give the rows their weights, and add one for each absent cell that counts as zero."""
    if options.how is None:
        return source
    weights = None
    if options.weights is not None:
        weights = read_numbers(str(options.weights), source.column(options.weights), source.where)
        if (bad := ~(weights >= 0.0)).any():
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
        gaps = {name: source.spread(gap, False) for name, gap in rows.gaps.items()}
        grids = source.spread(rows.outcome), source.spread(rows.treatment)
        return Columns(*grids, covariates, gaps), [], []
    advice = " Make the unit finer, as in state:group, or the period shorter."
    treatment = source.shared(names[1], rows.treatment, advice)
    outcome = rows.outcome if rows.of_cells else np.where(source.added, 0.0, rows.outcome)
    lacking = {names[0]: np.isnan(outcome), names[1]: np.isnan(rows.treatment), **rows.gaps}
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
            f"{n!r} in {(gap & left_out).sum():,}"
            for n, gap in lacking.items()
            if (gap & left_out).any()
        ]
        message = f"{counted(int(left_out.sum()), 'row')} with missing values ({', '.join(causes)})"
        message += f", left out of the cells' means: {source.where(left_out)}."
        notices.append(MissingDataWarning(message))
    covariates = {
        name: source.average(np.where(left_out, np.nan, values))
        for name, values in rows.covariates.items()
    }
    unusable = np.any([np.isnan(grid) for grid in covariates.values()], axis=0)
    gaps = {name: unusable & source.flags(gap) for name, gap in rows.gaps.items()}
    if covariates:  # rows of no weight give a sum, but no mean
        combined = np.where(unusable & ~np.any(list(gaps.values()), axis=0), np.nan, combined)
    return Columns(combined, treatment, covariates, gaps), notices, [_note(source, options)]

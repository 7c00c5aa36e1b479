"""Cuts a table into a sample for each value of a column."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.data.source import Source
from panel_trop.data.tables.codes import factorise
from panel_trop.data.tables.frames import Index, column_of, to_pandas
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import MissingDataWarning, PanelError, PanelTropWarning, counted, listed
from panel_trop.runtime.limits import FITS


@dataclass(frozen=True)
class Split:
    """A table, and each row's position among the `labels` of the samples; −1 if it has none."""

    frame: pd.DataFrame
    codes: Positions
    labels: list[Hashable]
    notices: list[PanelTropWarning]

    def frames(self) -> dict[Hashable, Any]:
        """Return the rows of each sample."""
        return {label: self.frame[self.codes == k] for k, label in enumerate(self.labels)}

    def on_one_grid(self, whole: Source) -> dict[Hashable, Any]:
        """Return the samples with all the units and periods of the `whole` table.

        That is for samples which share cells, as products do. Where each cell belongs to one
        sample, as with regions, the cells of the others are not the sample's own zeros.
        """
        codes = self.codes[whole.rows]
        owner = whole.spread(codes, -1).ravel()
        if (owner[whole.cells] == codes).all():
            return self.frames()
        sample = replace(whole, whole=whole)
        return {
            label: replace(sample, rows=whole.rows[codes == k], cells=whole.cells[codes == k])
            for k, label in enumerate(self.labels)
        }


def split_table(
    data: Any, index: Index | None, split: Hashable | None, max_cells: int, fits: int
) -> Split:
    """Convert a table once, and find its samples. With no `split` there is one, named None.

    Each sample is to have so many `fits`.
    """
    if split is None:
        frame = to_pandas(data, index, max_cells)
        return Split(frame, np.zeros(len(frame), np.intp), [None], [])
    if not isinstance(split, str | int):
        raise PanelError("split must be the name of one column of the data.")
    # A Dataset keeps only the dimensions that are named.
    frame = to_pandas(data, index and ((*index[0], split), index[1]), max_cells)
    values = column_of(frame, split)
    codes, labels = factorise(values)
    FITS.check(fits * len(labels), f"split={split!r}, which has {len(labels):,} values,")
    if labels.empty:
        raise PanelError(f"split={split!r} has no value in any row.")
    if index is None and frame.index.nlevels == 3 and values.name in frame.index.names:
        # The two levels that remain are the unit and the time.
        frame = frame.reset_index(values.name, drop=values.name in frame.columns)
    notices = similar_labels(split, labels)
    lost = np.flatnonzero(codes < 0)
    lost = lost[frame.iloc[lost].notna().any(axis=1).to_numpy()]
    if len(lost):
        message = f"split={split!r} is missing in {counted(len(lost), 'row')}, which no fit uses"
        notices.append(MissingDataWarning(f"{message}: at positions {listed(lost)}."))
    return Split(frame, codes, labels.tolist(), notices)

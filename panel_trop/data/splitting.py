"""Converts a table once, and cuts it into a sample for each value of a column."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.tables.frames import Index, column_of, to_pandas
from panel_trop.data.tables.labels import factorise
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import MissingDataWarning, PanelError, PanelTropWarning, counted, listed


def samples_of(
    data: Any, index: Index | None, split: Hashable | None
) -> tuple[dict[Hashable, pd.DataFrame], list[PanelTropWarning]]:
    """Return the rows of each value of `split`, in sorted order, or all the rows under None."""
    if split is None:
        return {None: to_pandas(data, index)}, []
    if not isinstance(split, str | int):
        raise PanelError("split must be the name of one column of the data.")
    # A Dataset keeps only the dimensions that are named.
    frame = to_pandas(data, index and ((*index[0], split), index[1]))
    values = column_of(frame, split)
    codes, labels = factorise(values)
    if labels.empty:
        raise PanelError(f"split={split!r} has no value in any row.")
    if index is None and frame.index.nlevels == 3 and values.name in frame.index.names:
        # The two levels that remain are the unit and the time.
        frame = frame.reset_index(values.name, drop=values.name in frame.columns)
    notices = similar_labels(split, labels)
    lost = np.flatnonzero(codes < 0)
    if len(lost := lost[frame.iloc[lost].notna().any(axis=1).to_numpy()]):
        message = f"split={split!r} is missing in {counted(len(lost), 'row')}, which no fit uses"
        notices.append(MissingDataWarning(f"{message}: at positions {listed(lost)}."))
    return {value: frame[codes == k] for k, value in enumerate(labels.tolist())}, notices

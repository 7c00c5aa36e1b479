"""Columns that group whole units: clusters, and strata."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from panel_trop.aliases import Positions
from panel_trop.data.panel_data import PanelData
from panel_trop.data.tables.labels import combine
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import PanelError, PanelTropWarning, listed, settle


def unit_groups(
    panel: PanelData, name: Hashable, option: str
) -> tuple[Positions, list[PanelTropWarning]]:
    """Return each unit's code in a column. `option` is for the error."""
    codes, labels = panel.categories(name)
    highest = codes.max(axis=1)
    for bad, problem in (
        (highest < 0, "is missing for"),
        (((codes >= 0) & (codes != highest[:, None])).any(axis=1), "varies within"),
    ):
        bad = bad & panel.cells.untreated.any(axis=1)
        if bad.any():
            raise PanelError(
                f"{option}={name!r} must group whole units, but it {problem} "
                f"{listed(panel.units[bad])}."
            )
    return highest, settle(similar_labels(name, labels), panel.strict)


def with_strata(panel: PanelData, names: Sequence[Hashable]) -> PanelData:
    """Return the panel with those columns as its strata. It may have the same ones already."""
    if not names or [*map(panel.source.find, names)] == [*map(panel.source.find, panel.within)]:
        return panel
    if panel.within:
        raise PanelError(
            f"The formula has the strata {listed(panel.within)}, and within= has {listed(names)}. "
            "Give them once. After the bar, a:b:time crosses two columns."
        )
    notices = [notice for name in names for notice in unit_groups(panel, name, "within")[1]]
    return replace(panel, within=tuple(names), notices=(*panel.notices, *notices))


def stratum_codes(panel: PanelData) -> Positions | None:
    """Return the stratum of each of the panel's units; None if there are no strata."""
    if not panel.within:
        return None
    columns = [unit_groups(panel, name, "within")[0] for name in panel.within]
    return combine([np.maximum(codes, 0) for codes in columns])[0]

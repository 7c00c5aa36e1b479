"""The columns that options name: weights, clusters, strata, and those of a distance.

They are read into the panel's Dataset before a fit, which then has no need of the table.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from panel_trop.aliases import Floats, Positions
from panel_trop.data.panel_data import DIMS, PanelData
from panel_trop.data.tables.codes import combine
from panel_trop.data.tables.values import read_numbers
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import PanelError, PanelTropWarning, listed, settle


def _weights(panel: PanelData, name: Hashable) -> Floats:
    """Read a column that weights cells. The row weights add up; any other is per cell."""
    source = panel.source
    if panel.row_weights is not None and source.find(name) == source.find(panel.row_weights):
        return source.total(np.ones(len(source.cells)))
    advice = " Make a column that holds each cell's total, or name the row_weights."
    return source.shared(name, read_numbers(str(name), source.column(name), source.where), advice)


def _groups(panel: PanelData, name: Hashable) -> xr.Variable:
    codes, labels = panel.categories(name)
    return xr.Variable(DIMS, codes, {"labels": labels})


def _read(panel: PanelData, role: str, name: Hashable) -> Floats | xr.Variable:
    if role == "weights":
        return _weights(panel, name)
    return panel.numbers(name) if role == "distance" else _groups(panel, name)


def with_columns(panel: PanelData, columns: Iterable[tuple[str, Hashable]]) -> PanelData:
    """Return the panel with each ``(role, name)`` in its Dataset. Those that it has are kept."""
    variables = {key: _read(panel, *key) for key in columns if key not in panel.dataset}
    return panel.assign(variables) if variables else panel


def unit_groups(
    panel: PanelData, role: str, name: Hashable
) -> tuple[Positions, list[PanelTropWarning]]:
    """Return each unit's code in a column whose `role` is ``"cluster"`` or ``"stratum"``."""
    codes, labels = panel.codes((role, name))
    option = "within" if role == "stratum" else role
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
    panel = with_columns(panel, [("stratum", name) for name in names])
    notices = [notice for name in names for notice in unit_groups(panel, "stratum", name)[1]]
    return replace(panel, within=tuple(names), notices=(*panel.notices, *notices))


def stratum_codes(panel: PanelData) -> Positions | None:
    """Return the stratum of each of the panel's units; None if there are no strata."""
    if not panel.within:
        return None
    columns = [unit_groups(panel, "stratum", name)[0] for name in panel.within]
    return combine([np.maximum(codes, 0) for codes in columns])[0]

"""The limit on the unit × period grid."""

from __future__ import annotations

from collections.abc import Sequence

from panel_trop.exceptions import PanelError

MAX_CELLS = 50_000_000


def check_size(shape: tuple[int, int], names: Sequence[object], n_rows: int, limit: int) -> None:
    """Refuse a grid past the limit, before it is allocated."""
    if shape[0] * shape[1] <= limit:
        return
    cause = ""
    if 10 * n_rows < shape[0] * shape[1]:
        cause = (
            f" Only {n_rows:,} of them have a row: probably {names[1]!r} is a timestamp that "
            f"needs rounding to a period, or {names[0]!r} numbers the rows."
        )
    raise PanelError(
        f"{shape[0]:,} units in {names[0]!r} x {shape[1]:,} periods in {names[1]!r} make "
        f"{shape[0] * shape[1]:,} cells, past the limit of {limit:,}.{cause} "
        "If the panel really is that large, raise max_cells."
    )

"""Where in a history the trial studies are placed, and whether it is long enough for them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from panel_trop.estimators.sample import Rows
from panel_trop.exceptions import PanelError, counted
from panel_trop.options import check_integer

FEWEST = 2  # windows that share no treated period
ENOUGH = 4  # with fewer of those, a plan warns
_SOUGHT = 3  # for so many, windows start before the middle of the history
_SHORTEST_PAST = 4


def whole_numbers(name: str, value: Any) -> list[int]:
    """Return one positive whole number, or several, as a sorted list."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise PanelError(f"{name} is empty.")
    return sorted({check_integer(name, item, 1) for item in values})


def shortest_past(n_post: int) -> int:
    """Return the fewest periods that a window is predicted from."""
    return max(n_post, _SHORTEST_PAST)


def require_length(size: int, n_post: int, searched: int = 0) -> None:
    """Refuse a history that cannot hold two windows after the `searched` ones."""
    k = FEWEST + searched
    if size < (least := shortest_past(n_post) + k * n_post):
        longest = min(size // (k + 1), (size - _SHORTEST_PAST) // k)
        raise PanelError(
            f"The history has {counted(size, 'period')}. With n_post={n_post} it needs at least "
            f"{least:,}: {shortest_past(n_post):,} to predict from, and {k} windows that do not "
            "overlap."
            + f" The longest study that it can plan has n_post={longest}."
            * (longest > 0)
        )


def enough_history(n_post: int, searched: int = 0) -> int:
    """Return the fewest periods whose later half holds `ENOUGH` windows, after all else."""
    return max(2 * ENOUGH * n_post, shortest_past(n_post) + (searched + ENOUGH) * n_post)


def first_start(size: int, n_post: int, searched: int = 0) -> int:
    """Return the first period that a reported window treats.

    It is the middle, since the real study will have all the history and not a sliver of it, unless
    that leaves too few windows.
    """
    earliest = shortest_past(n_post) + searched * n_post
    return max(earliest, min(size // 2, size - _SOUGHT * n_post))


def stops(first: int, size: int, n_post: int, most: int) -> Rows:
    """Return the ends of up to `most` windows, evenly spread over ``first:size``."""
    count = min(most, size - first - n_post + 1)
    return np.linspace(size, first + n_post, count).round().astype(np.intp)[::-1]


def reported_stops(first: int, size: int, n_post: int, most: int) -> Rows:
    """The same, but moved where that keeps them from falling short of `ENOUGH` by rounding."""
    ends = stops(first, size, n_post, most)
    wanted = min(ENOUGH, len(ends), (size - first) // n_post)
    if independent(ends.tolist(), n_post) >= wanted:
        return ends
    apart, others = stops(first, size, n_post, wanted), ends.tolist()
    for end in apart:
        others.remove(min(others, key=lambda other: abs(other - end)))
    return np.unique(np.r_[apart, others].astype(np.intp))


def independent(ends: Iterable[int], n_post: int) -> int:
    """Count the most windows, among those with these ends, that share no treated period."""
    count, free = 0, -np.inf
    for end in sorted(ends):
        if end - n_post >= free:
            count, free = count + 1, end
    return count

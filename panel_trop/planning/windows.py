"""Where in a history the trial studies are placed, and whether it is long enough for them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from panel_trop.estimators.sample import Rows
from panel_trop.exceptions import InferenceWarning, PanelError, counted, emit
from panel_trop.options import check_integer

FEWEST = 2  # windows that share no treated period
_ENOUGH = 3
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
    """Refuse a history that cannot hold two windows after the `searched` ones, or warn of two."""
    least, enough = (shortest_past(n_post) + (searched + k) * n_post for k in (FEWEST, _ENOUGH))
    start = f"The history has {counted(size, 'period')}. With n_post={n_post}"
    if size < least:
        k = FEWEST + searched
        longest = min(size // (k + 1), (size - _SHORTEST_PAST) // k)
        raise PanelError(
            f"{start} it needs at least {least:,}: {shortest_past(n_post):,} to predict from, and "
            f"{k} windows that do not overlap."
            + f" The longest study that it can plan has n_post={longest}."
            * (longest > 0)
        )
    if size < enough:
        message = (
            f"{start} only {FEWEST} windows that do not overlap stand behind the figures, so they "
            f"are rough. {enough:,} periods would give {_ENOUGH}."
        )
        emit([InferenceWarning(message)])


def first_start(size: int, n_post: int, searched: int = 0) -> int:
    """Return the first period that a reported window treats.

    It is the middle, since the real study will have all the history and not a sliver of it, unless
    that leaves too few windows.
    """
    earliest = shortest_past(n_post) + searched * n_post
    return max(earliest, min(size // 2, size - _ENOUGH * n_post))


def stops(first: int, size: int, n_post: int, most: int) -> Rows:
    """Return the ends of up to `most` windows, evenly spread over ``first:size``."""
    count = min(most, size - first - n_post + 1)
    return np.linspace(size, first + n_post, count).round().astype(np.intp)[::-1]


def independent(ends: Iterable[int], n_post: int) -> int:
    """Count the most windows, among those with these ends, that share no treated period."""
    count, free = 0, -np.inf
    for end in sorted(ends):
        if end - n_post >= free:
            count, free = count + 1, end
    return count

"""Where the A/A tests fall: their windows in time, and their named or randomly drawn units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.exceptions import PanelError, counted, listed
from panel_trop.inference.method import noun
from panel_trop.inference.variance import Choice, choose
from panel_trop.planning.analysis import TREATED
from panel_trop.planning.history import Case, UntreatedHistory
from panel_trop.runtime.arguments import check_integer

_FEWEST_CONTROLS = 2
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
    least = shortest_past(n_post) + k * n_post
    if size < least:
        longest = min(size // (k + 1), (size - _SHORTEST_PAST) // k)
        remedy = f" The longest study that it can plan has n_post={longest}." if longest > 0 else ""
        raise PanelError(
            f"The history has {counted(size, 'period')}. With n_post={n_post} it needs at least "
            f"{least:,}: {shortest_past(n_post):,} to predict from, and {k} windows that do not "
            f"overlap.{remedy}"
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


def stops(first: int, size: int, n_post: int, most: int) -> Positions:
    """Return the ends of up to `most` windows, evenly spread over ``first:size``."""
    count = min(most, size - first - n_post + 1)
    return np.linspace(size, first + n_post, count).round().astype(np.intp)[::-1]


def reported_stops(first: int, size: int, n_post: int, most: int) -> Positions:
    """Return `stops`, moved where rounding would leave fewer than `ENOUGH` disjoint windows."""
    ends = stops(first, size, n_post, most)
    wanted = min(ENOUGH, len(ends), (size - first) // n_post)
    if independent(ends.tolist(), n_post) >= wanted:
        return ends
    apart = stops(first, size, n_post, wanted)
    others = ends.tolist()
    for end in apart:
        others.remove(min(others, key=lambda other: abs(other - end)))
    return np.unique(np.r_[apart, others].astype(np.intp))


def independent(ends: Iterable[int], n_post: int) -> int:
    """Count the most windows, among those with these ends, that share no treated period."""
    count = 0
    free = -np.inf
    for end in sorted(ends):
        if end - n_post >= free:
            count = count + 1
            free = end
    return count


class Size(NamedTuple):
    """The size of a study. With arms, `n_treated` is that of one arm."""

    n_treated: int
    n_post: int


def _as_list(arms: Any) -> Any:
    """Return names in any ordered collection as a list, and anything else as it is."""
    if isinstance(arms, np.ndarray | pd.Index | pd.Series):
        return arms.tolist()
    return list(arms) if isinstance(arms, tuple) else arms


def arm_names(arms: Any) -> tuple[str, ...]:
    """Return the arms' columns, given their number or their names. One arm is ``treated``."""
    if arms is None:
        return (TREATED,)
    arms = _as_list(arms)
    if not isinstance(arms, list):
        count = check_integer("arms", arms, 1)
        return tuple(f"arm_{k + 1}" for k in range(count)) if count > 1 else (TREATED,)
    named = all(isinstance(name, str) and name.strip() and "`" not in name for name in arms)
    if not named or len(set(arms)) < max(len(arms), 2):
        raise PanelError(f"The arms' names must be two or more different texts, not {arms!r}.")
    return tuple(arms)


def named_arms(history: UntreatedHistory, units: Any, arms: Any) -> dict[str, Positions]:
    """Return each arm's rows, from labels, a list of lists of them, or a dict of such lists."""
    arms = _as_list(arms)
    if isinstance(units, Mapping):
        if arms is not None and arms not in (len(units), list(units)):
            raise PanelError(f"units names the arms {listed(units)}, but arms={arms!r}.")
        arms = list(units)
        units = list(units.values())
    items = [units] if history.is_label(units) else list(units)
    nested = [not history.is_label(item) for item in items]
    if any(nested) and not all(nested) and arms is None:
        raise PanelError("units must be labels, or a list of labels for each arm, and not both.")
    one_label_per_arm = isinstance(arms, list) and len(items) == len(arms)
    lists = items if any(nested) or one_label_per_arm else [items]
    names = arm_names(len(lists) if arms is None else arms)
    if len(names) != len(lists):
        raise PanelError(
            f"With {counted(len(names), 'arm')}, units must hold a list for each, such as "
            f"[['a', 'b'], ['c', 'd']], but it has {counted(len(lists), 'list')}."
        )
    found = {name: history.find("units", own) for name, own in zip(names, lists, strict=True)}
    empty = [name for name, rows in found.items() if not len(rows)]
    if empty:
        which = f" for {listed(empty)}" if len(names) > 1 else ""
        raise PanelError(f"units is empty{which}.")
    rows, counts = np.unique(np.concatenate(list(found.values())), return_counts=True)
    if (counts > 1).any():
        shared = listed(history.names(rows[counts > 1]))
        raise PanelError(f"Arms must have no unit in common, but they share {shared}.")
    return found


def require_controls(history: UntreatedHistory, n_treated: int) -> None:
    """Refuse a study that would leave too few controls."""
    total = int(history.clusters.max()) + 1
    what = noun(history.inference)
    if total - n_treated < _FEWEST_CONTROLS:
        raise PanelError(
            f"Treating {n_treated:,} of the history's {counted(total, what)} leaves fewer than "
            f"{_FEWEST_CONTROLS} controls."
        )


def require_test(history: UntreatedHistory, cases: Sequence[Case]) -> Choice:
    """Return the kind of test, or refuse, before any fit, cases in none of which it can run."""
    reason = "The treated units are not observed in the windows."
    for study in map(history.study, reversed(cases)):
        if study.sample.targets.any():
            choice = choose(study, history.inference, history.estimator.traits)
            if choice.runs:
                return choice
            reason = str(choice.obstacle)
    raise PanelError(f"The test cannot run in any window. {reason}")


def draw_assignments(
    history: UntreatedHistory, n_treated: int, n_arms: int, count: int, stream: int
) -> list[list[Positions]]:
    """Draw `count` assignments of clusters to arms, and return each arm's rows.

    Each permutation of the clusters is cut into as many assignments as it holds, so that every
    cluster is treated about equally often. `stream` keeps the draws for different purposes apart.
    """
    groups = history.clusters
    rng = np.random.default_rng([history.inference.seed, stream, n_treated])
    total = int(groups.max()) + 1
    assignments = list[Positions]()
    while len(assignments) < count:
        drawn = rng.permutation(total)[: total - total % (n_arms * n_treated)]
        assignments += list(drawn.reshape(-1, n_arms, n_treated))
    return [
        [np.flatnonzero(np.isin(groups, arm)) for arm in assignment]
        for assignment in assignments[:count]
    ]


def random_cases(history: UntreatedHistory, size: Size, n_arms: int, count: int) -> list[Case]:
    """Return windows that each have units of their own, drawn at random."""
    first = first_start(history.size, size.n_post)
    ends = np.resize(reported_stops(first, history.size, size.n_post, count)[::-1], count)
    assignments = draw_assignments(history, size.n_treated, n_arms, count, stream=7)
    return [
        Case(tuple(assignment), size.n_post, int(end))
        for assignment, end in zip(assignments, np.sort(ends), strict=True)
    ]


def named_cases(
    history: UntreatedHistory, arms: Sequence[Positions], n_post: int, first: int, most: int
) -> list[Case]:
    """Return the windows of some arms' units, from the period `first` on."""
    ends = reported_stops(first, history.size, n_post, most)
    return [Case(tuple(arms), n_post, int(end)) for end in ends]

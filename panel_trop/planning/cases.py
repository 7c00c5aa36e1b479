"""The studies that are rehearsed: named or drawn units, in their windows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.exceptions import PanelError, counted, listed
from panel_trop.inference.method import noun
from panel_trop.inference.variance import Choice, choose
from panel_trop.planning import history as placing
from panel_trop.planning.analysis import TREATED
from panel_trop.planning.evidence import Size
from panel_trop.planning.history import Case, History
from panel_trop.runtime.arguments import check_integer

_FEWEST_CONTROLS = 2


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


def named_arms(history: History, units: Any, arms: Any) -> dict[str, Positions]:
    """Return each arm's rows, from labels, a list of lists of them, or a dict of such lists."""
    arms = _as_list(arms)
    if isinstance(units, Mapping):
        if arms is not None and arms not in (len(units), list(units)):
            raise PanelError(f"units names the arms {listed(units)}, but arms={arms!r}.")
        units, arms = list(units.values()), list(units)
    items = [units] if history.is_label(units) else list(units)
    nested = [not history.is_label(item) for item in items]
    if any(nested) and not all(nested) and arms is None:
        raise PanelError("units must be labels, or a list of labels for each arm, and not both.")
    lists = (
        items if any(nested) or (isinstance(arms, list) and len(items) == len(arms)) else [items]
    )
    names = arm_names(len(lists) if arms is None else arms)
    if len(names) != len(lists):
        raise PanelError(
            f"With {counted(len(names), 'arm')}, units must hold a list for each, such as "
            f"[['a', 'b'], ['c', 'd']], but it has {counted(len(lists), 'list')}."
        )
    found = {name: history.find("units", own) for name, own in zip(names, lists, strict=True)}
    empty = [name for name, rows in found.items() if not len(rows)]
    if empty:
        raise PanelError("units is empty" + f" for {listed(empty)}" * (len(names) > 1) + ".")
    rows, counts = np.unique(np.concatenate(list(found.values())), return_counts=True)
    if (counts > 1).any():
        shared = listed(history.names(rows[counts > 1]))
        raise PanelError(f"Arms must have no unit in common, but they share {shared}.")
    return found


def require_controls(history: History, n_treated: int) -> None:
    """Refuse a study that would leave too few controls."""
    total = int(history.clusters.max()) + 1
    what = noun(history.inference)
    if total - n_treated < _FEWEST_CONTROLS:
        raise PanelError(
            f"Treating {n_treated:,} of the history's {counted(total, what)} leaves fewer than "
            f"{_FEWEST_CONTROLS} controls."
        )


def require_test(history: History, cases: Sequence[Case]) -> Choice:
    """Return the kind of test, or refuse, before any fit, cases in none of which it can run."""
    reason = "The treated units are not observed in the windows."
    for study in map(history.study, reversed(cases)):
        if study.sample.targets.any():
            choice = choose(study, history.inference, history.estimator.traits)
            if choice.runs:
                return choice
            reason = str(choice.obstacle)
    raise PanelError(f"The test cannot run in any window. {reason}")


def deal(
    history: History, n_treated: int, n_arms: int, count: int, stream: int
) -> list[list[Positions]]:
    """Deal the clusters out like cards, so that each is treated about equally often."""
    groups = history.clusters
    rng = np.random.default_rng([history.inference.seed, stream, n_treated])
    total = int(groups.max()) + 1
    hands = list[Positions]()
    while len(hands) < count:
        dealt = rng.permutation(total)[: total - total % (n_arms * n_treated)]
        hands += list(dealt.reshape(-1, n_arms, n_treated))
    return [[np.flatnonzero(np.isin(groups, arm)) for arm in hand] for hand in hands[:count]]


def random_cases(history: History, size: Size, n_arms: int, count: int) -> list[Case]:
    """Return windows that each have units of their own, drawn at random."""
    first = placing.first_start(history.size, size.n_post)
    ends = np.resize(placing.reported_stops(first, history.size, size.n_post, count)[::-1], count)
    hands = deal(history, size.n_treated, n_arms, count, stream=7)
    return [
        Case(tuple(hand), size.n_post, int(end))
        for hand, end in zip(hands, np.sort(ends), strict=True)
    ]


def named_cases(
    history: History, arms: Sequence[Positions], n_post: int, first: int, most: int
) -> list[Case]:
    """Return the windows of some arms' units, from the period `first` on."""
    ends = placing.reported_stops(first, history.size, n_post, most)
    return [Case(tuple(arms), n_post, int(end)) for end in ends]

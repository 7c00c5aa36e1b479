"""`choose_units`: the units to treat, found on earlier windows and judged on later ones."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, collecting, emit
from panel_trop.model import Data
from panel_trop.planning import history as placing
from panel_trop.planning.candidates import candidates_of, limits_of, unit_shares
from panel_trop.planning.cases import arm_names, require_controls
from panel_trop.planning.evidence import Goal, Money, Size
from panel_trop.planning.history import History, read_history
from panel_trop.planning.plan import Plan
from panel_trop.planning.results import ChoiceResult
from panel_trop.planning.selection import OverBudget, Pick, Selection
from panel_trop.results.panel import Panel
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.limits import limited


class _Found(NamedTuple):
    """The end of one search, with the warnings that it has held back."""

    plan: Plan
    picks: dict[Size, Pick]
    notices: list[PanelTropWarning]


def _affordable(selections: Mapping[Size, Selection]) -> dict[Size, Pick]:
    """Return the pick of each size that the budget can pay for."""
    picks = {}
    refusals = list[OverBudget]()
    for size, selection in sorted(selections.items()):
        try:
            picks[size] = selection.pick()
        except OverBudget as refusal:
            refusals.append(refusal)
    if not picks:
        raise PanelError(str(min(refusals, key=lambda refusal: refusal.needed)))
    emit(InferenceWarning(f"{refusal} That size is left out.") for refusal in refusals)
    return picks


def _table(plan: Plan, picks: Mapping[Size, Pick]) -> pd.DataFrame:
    rows = {}
    shares = unit_shares(plan.history)
    for size, pick in picks.items():
        for rank, (arms, scores) in enumerate(zip(pick.designs, pick.scores, strict=True), 1):
            for name, units, score in zip(plan.arms, arms, scores, strict=True):
                key = *size, rank, *[name] * plan.has_arms
                rows[key] = plan.history.names(units), shares[units].sum(), score
    index = pd.MultiIndex.from_tuples(rows, names=[*plan.levels[:2], "rank", *plan.levels[2:]])
    return pd.DataFrame(list(rows.values()), index, ["units", "share", "score"])


@limited
def choose_units(
    formula: str | Panel,
    data: Data = None,
    *,
    n_treated: int | Iterable[int],
    n_post: int | Iterable[int],
    arms: int | Sequence[str] | None = None,
    cost_per_effect: float | Sequence[float] | Mapping[str, float] | None = None,
    budget: float | None = None,
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    share: tuple[float | None, float | None] | None = None,
    minimize: str = "mde",
    estimator: str | Callable[..., Any] = "adaptive",
    alpha: float = 0.05,
    power: float = 0.8,
    alternative: str = "two-sided",
    windows: int = 8,
    log: bool | None = None,
    **options: Any,
) -> ChoiceResult:
    """Find the units to treat for which the smallest effect can be detected.

    The search sees only the earlier part of the history. The figures come from windows in the
    later part, because the best of many sets looks better than it is. Chosen units are not
    randomised, so the effect that the study finds is theirs alone.

    Parameters
    ----------
    n_treated, n_post : int or list of int
        The numbers of treated units and periods. Each pair has a search of its own. With
        ``cluster=``, whole clusters are chosen, and `n_treated` counts those.
    arms : int or list of str, optional
        The number of arms, or their names. Each has `n_treated` units of its own.
    budget : float, optional
        Rules out the sets whose ``investment``, summed over the arms, is more. It needs
        `cost_per_effect`.
    include, exclude : labels, optional
        Units that must be treated, in any arm, and units that must stay controls. A unit stands
        for its whole cluster. Labels that are not those of units may be those of clusters.
    share : (low, high), optional
        The range for each arm's share of the outcome, such as ``(0.05, 0.2)``.
    minimize : {"mde", "mde_percent"}
        In the outcome's units the search favours small units, and in percent large ones.
    formula, data, cost_per_effect, estimator, alpha, power, alternative, windows, log, **options
        As in `power`, but there can be no strata.

    Examples
    --------
    >>> import panel_trop as pt
    >>> history = pt.datasets.load_prop99().query("year < 1989")
    >>> pick = pt.choose_units("packs ~ 1 | state + year", history, n_treated=1, n_post=2,
    ...                        exclude=["Utah"])
    >>> len(pick.units), bool(pick.mde < 10)
    (1, True)
    """
    goal = Goal(alpha, power, windows, alternative)
    names = arm_names(arms)
    lengths = placing.whole_numbers("n_post", n_post)
    counts = placing.whole_numbers("n_treated", n_treated)
    check_choice("minimize", minimize, ("mde", "mde_percent"))
    history = read_history("choose_units", formula, data, estimator, log, options)
    if history.sample.strata is not None:
        raise PanelError(
            "choose_units compares all units with each other, so it takes no strata. Choose "
            "without them, or in each stratum's rows, and give the units to pt.power with them."
        )
    limits = limits_of(history, include, exclude, share)
    treatable = np.flatnonzero(np.isin(history.clusters, np.r_[limits.included, limits.free]))
    money = Money.read(cost_per_effect, budget, names, history.obstacle(treatable))
    require_controls(history, counts[-1] * len(names))
    percent = minimize == "mde_percent" and history.scale.kind == "level"
    placing.require_length(history.size, lengths[-1], searched=1)
    several = any(isinstance(value, Iterable) for value in (n_post, n_treated))

    def search(past: History) -> _Found:
        selections = {}
        with collecting() as notices:
            for length in lengths:
                candidates = candidates_of(past, limits, length, money)
                for size in (Size(count, length) for count in counts):
                    selections[size] = Selection(
                        past, candidates, size, len(names), goal, money, percent
                    )
            picks = _affordable(selections)
        evidence = {size: pick.evidence for size, pick in picks.items()}
        return _Found(Plan(past, goal, money, names, evidence, "chosen", several), picks, notices)

    found = search(history)
    other = history.for_percentages() if found.plan.is_uneven else None
    if other is not None:
        with suppress(PanelError):  # as when nothing fits the budget: the first plan then stands
            second = search(other)
            found = second if second.plan.finds_less_than(found.plan) else found
    emit(found.notices)
    found.plan.warn()
    return ChoiceResult(found.plan, _table(found.plan, found.picks))

"""`choose_units`: select the treated units on earlier windows, and estimate power on later ones."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from panel_trop.aliases import Floats, Positions
from panel_trop.exceptions import (
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    collecting,
    counted,
    emit,
)
from panel_trop.fitting.request import Data
from panel_trop.inference.method import noun
from panel_trop.planning.aa_tests import RESAMPLED
from panel_trop.planning.eligibility import Candidates, candidates_of, limits_of, unit_shares
from panel_trop.planning.history import Case, UntreatedHistory, read_history
from panel_trop.planning.plan import Money, Plan, investments, title
from panel_trop.planning.power_curve import Goal, PowerEstimate, estimate_power
from panel_trop.planning.results import ChoiceResult
from panel_trop.planning.shortlist import (
    Screen,
    best_designs,
    overall,
    refitted,
    screen_of,
    unit_errors,
)
from panel_trop.planning.windows import (
    Size,
    arm_names,
    named_cases,
    require_controls,
    require_length,
    require_test,
    shortest_past,
    stops,
    whole_numbers,
)
from panel_trop.presentation.formatting import amount
from panel_trop.results.panel import Panel
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.limits import limited

_SHORTLIST = 8  # designs that are refitted
_QUICK_WINDOWS = 2
_SCREENED = 24  # windows
_REFITTED = 6  # windows
_QUICK_ERROR = 4.0  # the most by which quick fits overstate a cost; twice what real panels showed
_SCREEN_ERROR = 2.0  # the same, for the screen's guess at one design against another
_TRIES = 4  # designs that are judged against a budget
_HEADROOM = 0.9  # of the budget, that a further try aims at


class OverBudget(Exception):
    """No design of one size fits. `needed` is the least that was found, or only `guessed`."""

    def __init__(self, size: Size, budget: float, needed: float, guessed: bool = False) -> None:
        self.needed = needed
        # Rounded up, so that a budget of the printed amount is enough for that design.
        figure = amount(float(Context(3, ROUND_CEILING).create_decimal(float(needed))))
        cheapest = (
            f"two quick fits put the cheapest near {figure}, which may be far off"
            if guessed
            else f"the cheapest found needs about {figure}"
        )
        super().__init__(
            f"No set of {title(size)} was found that fits the budget of {amount(budget)}: "
            f"{cheapest}. Raise the budget, or treat fewer units or periods."
        )


class Pick(NamedTuple):
    """The best designs' rows and scores by arm, and the first one's power in later windows."""

    designs: list[tuple[Positions, ...]]
    scores: Floats
    estimates: list[PowerEstimate]


class UnitSearch:
    """The search for one size of study: screen all designs, refit the best, test the winner.

    Making it checks all that can be checked without a fit.
    """

    def __init__(
        self,
        history: UntreatedHistory,
        candidates: Candidates,
        size: Size,
        n_arms: int,
        goal: Goal,
        money: Money | None,
        percent: bool,
    ) -> None:
        self.history = history
        self.candidates = candidates
        self.size = size
        self.goal = goal
        self.money = money
        self.percent = percent
        self.shape = (n_arms, size.n_treated)
        self.budget = np.inf if money is None else money.budget
        candidates.require_room(size.n_treated, n_arms)
        if percent:
            candidates.require_percentages(history)
        some = np.r_[candidates.limits.included, candidates.limits.free][: n_arms * size.n_treated]
        kind = require_test(history, self._later(some.reshape(self.shape))).kind
        self.resampled = kind in RESAMPLED and size.n_treated > 1

    def _later(self, design: Positions) -> list[Case]:
        """Return a design's A/A tests in the windows that the search does not see."""
        arms = self.candidates.arms(design)
        split = self.candidates.early.size
        return named_cases(self.history, arms, self.size.n_post, split, self.goal.windows)

    def _earlier(self, most: int) -> Positions:
        """Return the ends of up to `most` windows that the search may see."""
        n_post = self.size.n_post
        split = self.candidates.early.size
        first = max(shortest_past(n_post), min(split // 3, split - n_post))
        return stops(first, split, n_post, most)

    def _screen(self, ends: Positions) -> Screen:
        """Return the screen, from leave-one-unit-out errors in the windows with these ends."""
        early = self.candidates.early
        errors = unit_errors(early, self.size.n_post, ends)
        if np.isnan(errors).all():
            raise PanelError("Too few units are observed in the earlier windows to compare them.")
        screen = screen_of(early, errors, self.goal, self.percent)
        if self.percent and self.resampled:
            critical = special.stdtrit(self.size.n_treated - 1, self.goal.quantile)
            return replace(screen, resampling=float(critical))
        return screen

    def _best(self, screen: Screen, cap: float, keep: int) -> tuple[Positions, Floats]:
        """Return the best designs, and what the screen expects them to cost."""
        limits = replace(self.candidates.limits, cap=cap)
        designs = best_designs(screen, limits, self.shape, keep, self.history.inference.seed)
        if not len(designs):
            wanted = counted(self.size.n_treated, noun(self.history.inference))
            each = " for each arm" if self.shape[0] > 1 else ""
            raise PanelError(
                f"The search found no set of {wanted} with a share from {limits.low:g} to "
                f"{limits.high:g}{each}. Widen the range."
            )
        return designs, limits.spending(designs, screen.needed(designs))

    def _require_plausible_budget(self) -> None:
        """Refuse a budget that two quick fits show to be far too small."""
        screen = self._screen(self._earlier(_SCREENED)[-_QUICK_WINDOWS:])
        least = self._best(screen, 0.0, 1)[1][0]
        if least > _QUICK_ERROR * self.budget:
            raise OverBudget(self.size, self.budget, least, guessed=True)

    def _judged(self, screen: Screen, designs: Positions) -> tuple[Pick, int]:
        """Refit some designs, and test the best in the later windows. Also returns its place."""
        arms = [self.candidates.arms(design) for design in designs]
        ends = self._earlier(_REFITTED)
        seen = refitted(self.history, arms, self.size.n_post, ends)
        scores = screen.scores(designs, screen.needed(designs, seen))
        order = np.argsort(overall(scores), kind="stable")
        cases = {self.size: self._later(designs[order[0]])}
        estimates = estimate_power(self.history, self.goal, cases)[self.size]
        scores = scores[order] * (100.0 if self.percent else 1.0)
        return Pick([arms[k] for k in order], scores, estimates), int(order[0])

    def pick(self) -> Pick:
        """Return the best design whose investment, in the later windows, fits the budget.

        The screen only guesses at that investment. So a design that turns out too dear shows how
        far off the guess is, and the next search is held to a lower one.
        """
        if self.budget < np.inf:
            self._require_plausible_budget()
        screen = self._screen(self._earlier(_SCREENED))
        cap = _SCREEN_ERROR * self.budget
        tried = list[bytes]()
        least = np.inf
        for turn in range(1, _TRIES + 1):
            designs, expected = self._best(screen, cap, _SHORTLIST + len(tried))
            new = np.array([np.sort(design).tobytes() not in tried for design in designs])
            if not new.any():
                break
            # If none is under the cap, the cheapest comes first, and is tried alone.
            kept = np.flatnonzero(new & (expected <= max(cap, expected[new][0])))[:_SHORTLIST]
            pick, place = self._judged(screen, designs[kept])
            if self.money is None:
                return pick
            needed = sum(investments(pick.estimates, self.money))
            if needed <= self.budget:
                return pick
            least = min(least, needed)
            if expected[kept[place]] > cap and needed > _SCREEN_ERROR * self.budget:
                break  # that was the cheapest, and it is far off
            tried.append(np.sort(designs[kept[place]]).tobytes())
            cap = _HEADROOM * expected[kept[place]] * self.budget / needed
            if turn >= _TRIES - 1:
                cap = 0.0  # the last try takes the cheapest design
        raise OverBudget(self.size, self.budget, least)


class _Found(NamedTuple):
    """The end of one search, with the warnings that it has held back."""

    plan: Plan
    picks: dict[Size, Pick]
    notices: list[PanelTropWarning]


def _affordable(searches: Mapping[Size, UnitSearch]) -> dict[Size, Pick]:
    """Return the pick of each size that the budget can pay for."""
    picks = {}
    refusals = list[OverBudget]()
    for size, unit_search in sorted(searches.items()):
        try:
            picks[size] = unit_search.pick()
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
                key = (*size, rank, name) if plan.has_arms else (*size, rank)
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
    lengths = whole_numbers("n_post", n_post)
    counts = whole_numbers("n_treated", n_treated)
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
    require_length(history.size, lengths[-1], searched=1)
    several = any(isinstance(value, Iterable) for value in (n_post, n_treated))

    def search(past: UntreatedHistory) -> _Found:
        searches = {}
        with collecting() as notices:
            for length in lengths:
                candidates = candidates_of(past, limits, length, money)
                for size in (Size(count, length) for count in counts):
                    searches[size] = UnitSearch(
                        past, candidates, size, len(names), goal, money, percent
                    )
            picks = _affordable(searches)
        estimates = {size: pick.estimates for size, pick in picks.items()}
        return _Found(Plan(past, goal, money, names, estimates, "chosen", several), picks, notices)

    found = search(history)
    other = history.for_percentages() if found.plan.is_uneven else None
    if other is not None:
        with suppress(PanelError):  # as when nothing fits the budget: the first plan then stands
            second = search(other)
            found = second if second.plan.finds_less_than(found.plan) else found
    emit(found.notices)
    found.plan.warn()
    return ChoiceResult(found.plan, _table(found.plan, found.picks))

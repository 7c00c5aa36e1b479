"""The choice for one size of study: screen, refit the best, and judge the winner later on."""

from __future__ import annotations

from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np
from scipy import special

from panel_trop.aliases import Floats, Positions
from panel_trop.exceptions import PanelError, counted
from panel_trop.inference.method import noun
from panel_trop.planning import history as placing
from panel_trop.planning import search as screening
from panel_trop.planning.candidates import Candidates
from panel_trop.planning.cases import named_cases, require_test
from panel_trop.planning.evidence import Evidence, Goal, Money, Size, amount, gather
from panel_trop.planning.history import Case, History
from panel_trop.planning.plan import investments, title
from panel_trop.planning.rehearsal import RESAMPLED
from panel_trop.planning.search import Screen, best_designs, overall

_SHORTLIST = 8
_GLANCED = 2
_SCREENED = 24
_REFITTED = 6  # windows
_GLANCE_ERROR = 4.0  # the most by which a glance overstates a cost; twice what real panels showed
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
    """The best designs' rows and scores by arm, and the later evidence on the first of them."""

    designs: list[tuple[Positions, ...]]
    scores: Floats
    evidence: list[Evidence]


class Selection:
    """One search. Making it checks all that can be checked without a fit."""

    def __init__(
        self,
        history: History,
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
        arms = self.candidates.arms(design)
        split = self.candidates.early.size
        return named_cases(self.history, arms, self.size.n_post, split, self.goal.windows)

    def _earlier(self, most: int) -> Positions:
        n_post = self.size.n_post
        split = self.candidates.early.size
        first = max(placing.shortest_past(n_post), min(split // 3, split - n_post))
        return placing.stops(first, split, n_post, most)

    def _screen(self, ends: Positions) -> Screen:
        early = self.candidates.early
        errors = screening.unit_errors(early, self.size.n_post, ends)
        if np.isnan(errors).all():
            raise PanelError("Too few units are observed in the earlier windows to compare them.")
        screen = screening.screen_of(early, errors, self.goal, self.percent)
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
            raise PanelError(
                f"The search found no set of {wanted} with a share from {limits.low:g} to "
                f"{limits.high:g}{' for each arm' * (self.shape[0] > 1)}. Widen the range."
            )
        return designs, limits.spending(designs, screen.needed(designs))

    def _glance(self) -> None:
        """Refuse a budget that two quick fits show to be far too small."""
        screen = self._screen(self._earlier(_SCREENED)[-_GLANCED:])
        least = self._best(screen, 0.0, 1)[1][0]
        if least > _GLANCE_ERROR * self.budget:
            raise OverBudget(self.size, self.budget, least, guessed=True)

    def _judged(self, screen: Screen, designs: Positions) -> tuple[Pick, int]:
        """Refit some designs, and test the best in the later windows. Also returns its place."""
        arms = [self.candidates.arms(design) for design in designs]
        ends = self._earlier(_REFITTED)
        seen = screening.refitted(self.history, arms, self.size.n_post, ends)
        scores = screen.scores(designs, screen.needed(designs, seen))
        order = np.argsort(overall(scores), kind="stable")
        cases = {self.size: self._later(designs[order[0]])}
        evidence = gather(self.history, self.goal, cases)[self.size]
        scores = scores[order] * (100.0 if self.percent else 1.0)
        return Pick([arms[k] for k in order], scores, evidence), int(order[0])

    def pick(self) -> Pick:
        """Return the best design whose investment, in the later windows, fits the budget.

        The screen only guesses at that investment. So a design that turns out too dear shows how
        far off the guess is, and the next search is held to a lower one.
        """
        if self.budget < np.inf:
            self._glance()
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
            needed = sum(investments(pick.evidence, self.money))
            if needed <= self.budget:
                return pick
            least = min(least, needed)
            if expected[kept[place]] > cap and needed > _SCREEN_ERROR * self.budget:
                break  # that was the cheapest, and it is far off
            tried.append(np.sort(designs[kept[place]]).tobytes())
            cap = _HEADROOM * expected[kept[place]] * self.budget / needed * (turn < _TRIES - 1)
        raise OverBudget(self.size, self.budget, least)

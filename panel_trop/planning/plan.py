"""A finished plan: its figures as frames, its doubts, and the units that it treats."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from panel_trop.exceptions import InferenceWarning, PanelError, counted, emit, listed
from panel_trop.planning.cases import deal
from panel_trop.planning.evidence import Evidence, Goal, Money, Size, amount
from panel_trop.planning.history import ENOUGH, History, enough_history

_UNEVEN = 1.25  # times the total of equal amounts, from which a percentage's total gets a word
Key = tuple[Any, ...]  # n_treated, n_post and, if there are several, the arm


def title(key: Key) -> str:
    """Name a size of study, or one arm of it."""
    size = f"{key[0]} treated for {counted(key[1], 'period')}"
    return size if len(key) == 2 else f"{size} in {key[2]}"


def investments(arms: Sequence[Evidence], money: Money) -> list[float]:
    """Return what each arm must spend to reach its detectable effect."""
    return [evidence.total * money.costs[evidence.arm] for evidence in arms]


@dataclass(frozen=True, eq=False)
class Plan:
    """The evidence for each size of study and each arm. With `several`, sizes came as lists."""

    history: History
    goal: Goal
    money: Money | None
    arms: tuple[str, ...]
    evidence: Mapping[Size, Sequence[Evidence]]
    origin: Literal["named", "drawn", "chosen"]
    several: bool

    @property
    def has_arms(self) -> bool:
        return len(self.arms) > 1

    @property
    def levels(self) -> list[str]:
        """The names of the parts of a key."""
        return [*Size._fields, *["arm"] * self.has_arms]

    def items(self) -> Iterator[tuple[Key, Size, Evidence]]:
        """Yield each arm of each size of study."""
        for size, arms in self.evidence.items():
            for name, own in zip(self.arms, arms, strict=True):
                named = self.origin == "named"  # such arms may differ in size
                count = len(own.cases[0].arms[own.arm]) if named else size.n_treated
                yield (count, size.n_post, *[name] * self.has_arms), size, own

    def tidied(self, table: Any) -> Any:
        """Drop the levels of a size that was not given as a list."""
        return table if self.several else table.droplevel(list(Size._fields))

    def stacked(self, table_of: Callable[[Evidence], pd.DataFrame]) -> pd.DataFrame:
        """Put a table for each key under one index."""
        tables = {key: table_of(evidence) for key, _, evidence in self.items()}
        table: pd.DataFrame = self.tidied(pd.concat(tables, names=self.levels))
        return table

    def figure(self, column: pd.Series) -> Any:
        """Return a column of the summary, or its value if there is but one."""
        return self.tidied(column) if self.several or self.has_arms else column.item()

    def summary(self) -> pd.DataFrame:
        rows: dict[Key, dict[str, Any]] = {}
        for key, size, evidence in self.items():
            rows[key] = {
                "mde": evidence.mde,
                "mde_lower": evidence.mde / evidence.doubt,
                "mde_upper": evidence.mde * evidence.doubt,
                "mde_percent": evidence.mde_percent,
                "false_positive_rate": evidence.false_alarms,
                "bias": evidence.column("error").mean(),
                "windows": len(evidence.cases),
                "independent_windows": evidence.independent,
            }
            if self.money is not None:
                needs = investments(self.evidence[size], self.money)
                rows[key]["investment"] = needs[evidence.arm]
                if self.money.budget < np.inf:
                    rows[key]["within_budget"] = sum(needs) <= self.money.budget
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=self.levels))

    def _false_alarms(self) -> Iterator[str]:
        """Say where the test rejected a true null more often than chance explains."""
        for key, _, evidence in self.items():
            rate = evidence.false_alarms
            n = evidence.effective
            k = int(n * rate)
            if k and special.bdtrc(k - 1, n, self.goal.alpha) < 0.05:
                yield (
                    f"With {title(key)} and no effect, the test rejected in {rate:.0%} of the "
                    "windows. It does not suit these units: what it finds need not be an effect."
                )

    def rough(self) -> Iterator[str]:
        """Say so if few windows stand behind the figures."""
        fewest = min((evidence for *_, evidence in self.items()), key=lambda e: e.independent)
        if fewest.independent >= ENOUGH:
            return
        enough = enough_history(fewest.n_post, searched=self.origin == "chosen")
        remedy = ""
        capped = self.goal.windows < ENOUGH
        if self.history.size < enough:
            also = f", with windows={ENOUGH} or more" * capped
            remedy = f" A history of {enough:,} periods would give {ENOUGH}{also}."
        elif capped:
            remedy = f" Pass windows={ENOUGH} or more."
        yield (
            f"With n_post={fewest.n_post} the figures rest on only "
            f"{counted(fewest.independent, 'independent window')}, so they are rough: see "
            f"mde_interval.{remedy}"
        )

    @property
    def is_uneven(self) -> bool:
        """Whether the test finds a percentage much less readily than equal amounts."""
        return any(evidence.uneven > _UNEVEN for *_, evidence in self.items())

    def finds_less_than(self, other: Plan) -> bool:
        """Say whether the largest of its detectable percentages is below that of another plan."""
        ours, theirs = (plan.summary()["mde_percent"].fillna(np.inf) for plan in (self, other))
        return bool(ours.max() < theirs.max())

    def uneven(self) -> Iterator[str]:
        """Say what the plan's figures are for, if it `is_uneven`."""
        if not self.is_uneven:
            return
        worst = max(evidence.uneven for *_, evidence in self.items())
        need = "no percentage, however large, is found often enough"
        if worst < np.inf:
            need = f"a percentage must add up to {worst:.1f} times as much as equal amounts"
        yield (
            "The treated units differ in size, and a test that resamples them counts their "
            f"unequal gains as noise: {need}. The mde, and any investment, are for the same "
            "amount in every unit. For a percentage, plan and analyse with relative=True and "
            "the default cov_type."
        )

    def impossible(self) -> Iterator[str]:
        """Say where the detectable fall is more than there is to lose."""
        for key, _, evidence in self.items():
            if evidence.exceeds_outcome:
                yield (
                    f"With {title(key)}, the detectable fall is larger than "
                    f"{self.history.outcome_name!r} itself. Unless that can be negative, no "
                    "spending would be enough."
                )

    def _unaffordable(self) -> Iterator[str]:
        if self.money is not None:
            least = min(sum(investments(arms, self.money)) for arms in self.evidence.values())
            if least > self.money.budget:
                yield (
                    f"The budget of {amount(self.money.budget)} is too small: to be found that "
                    f"often, the effect needs {amount(least)}."
                )

    def warn(self) -> None:
        """Issue the doubts. Those on the effect's size warn only where money rests on them."""
        emit({str(n): n for *_, evidence in self.items() for n in evidence.notices}.values())
        doubts = self.uneven(), self.impossible(), self._unaffordable()
        priced = itertools.chain(*doubts) if self.money is not None else ()
        emit(map(InferenceWarning, (*self._false_alarms(), *self.rough(), *priced)))

    def treated(self, n_treated: Any, n_post: Any) -> tuple[dict[str, list[Hashable]], int]:
        """Return each arm's units, and the study's length, for the one size that is meant."""
        wanted = (n_treated, n_post)
        found = {}
        for size, arms in self.evidence.items():
            if all(given is None or given == own for given, own in zip(wanted, size, strict=True)):
                rows: Sequence[Any] = arms[0].cases[0].arms
                if self.origin == "drawn":  # afresh, so that no rehearsal favours the draw
                    rows = deal(self.history, size.n_treated, len(self.arms), 1, stream=11)[0]
                found[tuple(tuple(self.history.names(units)) for units in rows)] = size.n_post
        if len(found) != 1:
            raise PanelError(
                "Say which study is meant, with n_treated= and n_post=. The plan has "
                f"{listed(map(tuple, self.evidence), 12)}."
            )
        ((units, length),) = found.items()
        return dict(zip(self.arms, map(list, units), strict=True)), length

"""A finished plan: its figures, its tables and its warnings."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from panel_trop.exceptions import (
    InferenceWarning,
    PanelError,
    counted,
    emit,
    listed,
)
from panel_trop.planning.history import UntreatedHistory
from panel_trop.planning.power_curve import Goal, PowerEstimate
from panel_trop.planning.windows import (
    ENOUGH,
    Size,
    draw_assignments,
    enough_history,
)
from panel_trop.presentation.formatting import amount, fixed, percentage

_UNEVEN = 1.25  # times the total of equal amounts, from which a percentage's total gets a word
RowKey = tuple[Any, ...]  # n_treated, n_post and, if there are several, the arm


def _positive(name: str, value: Any) -> float:
    number = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    if not number or not 0.0 < float(value) < np.inf:
        raise PanelError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Money:
    """What one more unit of the outcome costs in each arm, and the most that all may spend."""

    costs: tuple[float, ...]
    budget: float = np.inf

    @classmethod
    def read(
        cls, cost: Any, budget: Any, arms: Sequence[str], obstacle: str | None
    ) -> Money | None:
        """Check the options ``cost_per_effect`` and ``budget``. With neither there is no money.

        `obstacle` is the reason, if there is one, why the effects have no total.
        """
        if cost is None:
            if budget is not None:
                raise PanelError(
                    "A budget needs cost_per_effect: what it costs to move the outcome by one."
                )
            return None
        if obstacle is not None:
            raise PanelError(f"cost_per_effect prices a total, and there is none: {obstacle}")
        if isinstance(cost, Mapping | pd.Series):
            if set(cost.keys()) != set(arms):
                raise PanelError(f"cost_per_effect must have the keys {listed(arms, 12)}.")
            cost = [cost[arm] for arm in arms]
        cost = cost.tolist() if isinstance(cost, np.ndarray) else cost
        several = isinstance(cost, Iterable) and not isinstance(cost, str | Set)  # sets lack order
        costs = [_positive("cost_per_effect", c) for c in (cost if several else [cost] * len(arms))]
        if len(costs) != len(arms):
            raise PanelError(
                f"cost_per_effect has {counted(len(costs), 'number')}, but the plan has "
                f"{counted(len(arms), 'arm')}."
            )
        return cls(tuple(costs), np.inf if budget is None else _positive("budget", budget))


def title(key: RowKey) -> str:
    """Name a size of study, or one arm of it."""
    size = f"{key[0]} treated for {counted(key[1], 'period')}"
    return size if len(key) == 2 else f"{size} in {key[2]}"


def investments(arms: Sequence[PowerEstimate], money: Money) -> list[float]:
    """Return what each arm must spend to reach its detectable effect."""
    return [estimate.total * money.costs[estimate.arm] for estimate in arms]


@dataclass(frozen=True, eq=False)
class Plan:
    """The power estimates for each size of study and arm. With `several`, sizes came as lists."""

    history: UntreatedHistory
    goal: Goal
    money: Money | None
    arms: tuple[str, ...]
    estimates: Mapping[Size, Sequence[PowerEstimate]]
    origin: Literal["named", "drawn", "chosen"]
    several: bool

    @property
    def has_arms(self) -> bool:
        return len(self.arms) > 1

    @property
    def levels(self) -> list[str]:
        """The names of the parts of a key."""
        return [*Size._fields, "arm"] if self.has_arms else list(Size._fields)

    def items(self) -> Iterator[tuple[RowKey, Size, PowerEstimate]]:
        """Yield each arm of each size of study."""
        for size, arms in self.estimates.items():
            for name, own in zip(self.arms, arms, strict=True):
                named = self.origin == "named"  # such arms may differ in size
                count = len(own.cases[0].arms[own.arm]) if named else size.n_treated
                key = (count, size.n_post, name) if self.has_arms else (count, size.n_post)
                yield key, size, own

    def tidied(self, table: Any) -> Any:
        """Drop the levels of a size that was not given as a list."""
        return table if self.several else table.droplevel(list(Size._fields))

    def stacked(self, table_of: Callable[[PowerEstimate], pd.DataFrame]) -> pd.DataFrame:
        """Put a table for each key under one index."""
        tables = {key: table_of(estimate) for key, _, estimate in self.items()}
        table: pd.DataFrame = self.tidied(pd.concat(tables, names=self.levels))
        return table

    def figure(self, column: pd.Series) -> Any:
        """Return a column of the summary, or its value if there is but one."""
        return self.tidied(column) if self.several or self.has_arms else column.item()

    def summary(self) -> pd.DataFrame:
        """Tabulate the minimum detectable effects, and the A/A tests behind them."""
        rows: dict[RowKey, dict[str, Any]] = {}
        for key, size, estimate in self.items():
            rows[key] = {
                "mde": estimate.mde,
                "mde_lower": estimate.mde / estimate.mde_factor,
                "mde_upper": estimate.mde * estimate.mde_factor,
                "mde_percent": estimate.mde_percent,
                "false_positive_rate": estimate.false_positive_rate,
                "bias": estimate.column("error").mean(),
                "windows": len(estimate.cases),
                "independent_windows": estimate.independent,
            }
            if self.money is not None:
                needs = investments(self.estimates[size], self.money)
                rows[key]["investment"] = needs[estimate.arm]
                if self.money.budget < np.inf:
                    rows[key]["within_budget"] = sum(needs) <= self.money.budget
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=self.levels))

    def _over_rejections(self) -> Iterator[str]:
        """Say where the test rejected a true null more often than chance explains."""
        for key, _, estimate in self.items():
            rate = estimate.false_positive_rate
            n = estimate.effective
            k = int(n * rate)
            if k and special.bdtrc(k - 1, n, self.goal.alpha) < 0.05:
                yield (
                    f"With {title(key)} and no effect, the test rejected in {percentage(rate)} of "
                    "the windows. It does not suit these units: what it finds need not be an "
                    "effect."
                )

    def rough(self) -> Iterator[str]:
        """Say so if few windows stand behind the figures."""
        fewest = min((estimate for *_, estimate in self.items()), key=lambda e: e.independent)
        if fewest.independent >= ENOUGH:
            return
        enough = enough_history(fewest.n_post, searched=self.origin == "chosen")
        remedy = ""
        capped = self.goal.windows < ENOUGH
        if self.history.size < enough:
            also = f", with windows={ENOUGH} or more" if capped else ""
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
        return any(estimate.uneven > _UNEVEN for *_, estimate in self.items())

    def finds_less_than(self, other: Plan) -> bool:
        """Say whether the largest of its detectable percentages is below that of another plan."""
        ours = self.summary()["mde_percent"].fillna(np.inf)
        theirs = other.summary()["mde_percent"].fillna(np.inf)
        return bool(ours.max() < theirs.max())

    def uneven(self) -> Iterator[str]:
        """Say what the plan's figures are for, if it `is_uneven`."""
        if not self.is_uneven:
            return
        worst = max(estimate.uneven for *_, estimate in self.items())
        need = "no percentage, however large, is found often enough"
        if worst < np.inf:
            need = f"a percentage must add up to {fixed(worst, 1)} times as much as equal amounts"
        yield (
            "The treated units differ in size, and a test that resamples them counts their "
            f"unequal gains as noise: {need}. The mde, and any investment, are for the same "
            "amount in every unit. For a percentage, plan and analyse with relative=True and "
            "the default cov_type."
        )

    def impossible(self) -> Iterator[str]:
        """Say where the detectable fall is more than there is to lose."""
        for key, _, estimate in self.items():
            if estimate.exceeds_outcome:
                yield (
                    f"With {title(key)}, the detectable fall is larger than "
                    f"{self.history.outcome_name!r} itself. Unless that can be negative, no "
                    "spending would be enough."
                )

    def _unaffordable(self) -> Iterator[str]:
        if self.money is not None:
            least = min(sum(investments(arms, self.money)) for arms in self.estimates.values())
            if least > self.money.budget:
                yield (
                    f"The budget of {amount(self.money.budget)} is too small: to be found that "
                    f"often, the effect needs {amount(least)}."
                )

    def warn(self) -> None:
        """Issue the warnings. Those on the effect's size are given only if there is a cost."""
        emit({str(n): n for *_, estimate in self.items() for n in estimate.notices}.values())
        messages = [*self._over_rejections(), *self.rough()]
        if self.money is not None:
            messages += [*self.uneven(), *self.impossible(), *self._unaffordable()]
        emit(map(InferenceWarning, messages))

    def treated(self, n_treated: Any, n_post: Any) -> tuple[dict[str, list[Hashable]], int]:
        """Return each arm's units, and the study's length, for the one size that is meant."""
        wanted = (n_treated, n_post)
        found = {}
        for size, arms in self.estimates.items():
            if all(given is None or given == own for given, own in zip(wanted, size, strict=True)):
                rows: Sequence[Any] = arms[0].cases[0].arms
                if self.origin == "drawn":  # afresh, so that no A/A test favours the draw
                    rows = draw_assignments(
                        self.history, size.n_treated, len(self.arms), 1, stream=11
                    )[0]
                found[tuple(tuple(self.history.names(units)) for units in rows)] = size.n_post
        if len(found) != 1:
            raise PanelError(
                "Say which study is meant, with n_treated= and n_post=. The plan has "
                f"{listed(map(tuple, self.estimates), 12)}."
            )
        ((units, length),) = found.items()
        return dict(zip(self.arms, map(list, units), strict=True)), length

"""What the user asks of a plan: the test's size and side, the power, and the money."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError, counted, listed
from panel_trop.inference.intervals import ALTERNATIVES
from panel_trop.options import check_choice, check_integer
from panel_trop.planning import windows as placing


@dataclass(frozen=True)
class Goal:
    """The test's size and side, the power wanted, and the most windows for each size of study."""

    alpha: float
    power: float
    windows: int
    alternative: str

    def __post_init__(self) -> None:
        check_integer("windows", self.windows, placing.FEWEST)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        if not isinstance(self.alpha, Real) or not 0.0 < self.alpha < 0.5:
            raise PanelError(f"alpha must lie between 0 and 0.5, such as 0.05, not {self.alpha!r}.")
        if not isinstance(self.power, Real) or not 0.5 < self.power < 1.0:
            raise PanelError(f"power must lie between 0.5 and 1, such as 0.8, not {self.power!r}.")

    @property
    def quantile(self) -> float:
        """That of the t distribution beyond which the test rejects."""
        return 1.0 - self.alpha / (2.0 if self.alternative == "two-sided" else 1.0)

    @property
    def sign(self) -> float:
        """That of the effect which the figures describe."""
        return -1.0 if self.alternative == "less" else 1.0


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


def amount(value: float) -> str:
    """Write a figure to four digits, and a large one with no exponent."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"

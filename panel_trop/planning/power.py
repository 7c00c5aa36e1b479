"""`power`: how large an effect a planned study would find."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.panel import Panel
from panel_trop.estimators.sample import Rows
from panel_trop.exceptions import PanelError, counted
from panel_trop.inference.rules import decide, noun
from panel_trop.model import Data
from panel_trop.options import check_integer
from panel_trop.planning import windows as placing
from panel_trop.planning.evidence import Size, gather
from panel_trop.planning.history import Case, History, read_history
from panel_trop.planning.results import PowerResult, reported

_FEWEST_CONTROLS = 2


@dataclass(frozen=True)
class Goal:
    """The test's size, the power wanted, and the most windows to run for each size of study."""

    alpha: float
    power: float
    windows: int

    def __post_init__(self) -> None:
        check_integer("windows", self.windows, placing.FEWEST)
        if not isinstance(self.alpha, Real) or not 0.0 < self.alpha < 0.5:
            raise PanelError(f"alpha must lie between 0 and 0.5, such as 0.05, not {self.alpha!r}.")
        if not isinstance(self.power, Real) or not 0.5 < self.power < 1.0:
            raise PanelError(f"power must lie between 0.5 and 1, such as 0.8, not {self.power!r}.")


def clusters(history: History) -> Rows:
    """Number the cluster of each of the sample's units."""
    return history.test.study(history.sample).clusters


def require_controls(history: History, n_treated: int) -> None:
    """Refuse a study that would leave too few controls."""
    total, what = int(clusters(history).max()) + 1, noun(history.test.inference)
    if total - n_treated < _FEWEST_CONTROLS:
        raise PanelError(
            f"Treating {n_treated:,} of the history's {counted(total, what)} leaves fewer than "
            f"{_FEWEST_CONTROLS} controls."
        )


def require_test(history: History, cases: list[Case]) -> None:
    """Refuse, before any fit, cases in none of which the test can run."""
    world, reason = history.of(cases), "The treated units are not observed in the windows."
    for index in reversed(range(len(cases))):
        if (sample := world.draw((index,))[0]).targets.any():
            study, options = history.test.study(sample), history.test.inference
            verdict = decide(study, options, history.estimator.traits)
            if verdict.runs:
                return
            reason = str(verdict.notices[0]).removeprefix("The standard error is NaN. ")
    raise PanelError(f"The test cannot run in any window. {reason}")


def _random_cases(history: History, size: Size, count: int) -> list[Case]:
    """Deal the clusters out like cards, so that each is treated about equally often."""
    groups, (n_treated, n_post) = clusters(history), size
    rng = np.random.default_rng([history.test.inference.seed, 7, n_treated])
    total, hands = int(groups.max()) + 1, list[Rows]()
    while len(hands) < count:
        hands += list(rng.permutation(total)[: total - total % n_treated].reshape(-1, n_treated))
    ends = placing.stops(placing.first_start(history.size, n_post), history.size, n_post, count)
    return [
        Case(np.flatnonzero(np.isin(groups, hand)), n_post, int(end))
        for hand, end in zip(hands, np.sort(np.resize(ends[::-1], count)), strict=False)
    ]


def named_cases(history: History, units: Rows, n_post: int, first: int, most: int) -> list[Case]:
    """Return the windows of some units, from the period `first` on."""
    return [
        Case(units, n_post, int(end)) for end in placing.stops(first, history.size, n_post, most)
    ]


def _sizes(effects: Any) -> list[float] | None:
    if effects is None:
        return None
    values = list(effects) if isinstance(effects, Iterable) else [effects]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise PanelError(f"effects must be numbers in the outcome's units, not {effects!r}.")
    return sorted({0.0, *map(float, values)})


def power(
    formula: str | Panel,
    data: Data = None,
    *,
    n_post: int | Iterable[int],
    units: Hashable | Iterable[Hashable] | None = None,
    n_treated: int | Iterable[int] | None = None,
    estimator: str | Callable[..., Any] = "adaptive",
    effects: Iterable[float] | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
    windows: int = 20,
    log: bool | None = None,
    **options: Any,
) -> PowerResult:
    """Find the smallest effect that a planned study would detect, from its own history.

    A window slides over the later half of the history. In each, the units are treated with no
    effect, and the estimator and its test are run on the data up to the window's end. Every effect
    is then planted upward and downward.

    Parameters
    ----------
    formula, data
        ``"outcome ~ 1 | unit + time"``, with any covariates after the 1. If the formula has a
        treatment, the history is the periods before it starts.
    n_post : int or list of int
        The number of treated periods.
    units : labels, optional
        The units that will be treated.
    n_treated : int or list of int, optional
        In place of `units`: so many are drawn at random in each window. With ``cluster=`` it
        counts clusters.
    estimator : {"adaptive", "trop", "sdid", "sc", "difp", "did", "mc"}
        Or the function of that name.
    effects : list of float, optional
        The sizes in the table, in the outcome's units. The default runs to twice the minimum.
    alpha, power : float
        The size of the two-sided test, and the power that defines the minimum detectable effect.
    windows : int
        The most windows for each size of study. Each costs one fit with its standard error.
    log : bool, optional
        Whether the outcome is a natural logarithm, for the percentages. A logarithm that the
        formula takes is recognised without it.
    **options
        Those of the estimator's function, such as ``cov_type``, ``reps``, ``cluster``, ``seed``,
        ``n_jobs`` and ``progress``. Give the ones that the real analysis will use.

    Examples
    --------
    >>> import panel_trop as pt
    >>> history = pt.datasets.load_prop99().query("year < 1989")
    >>> plan = pt.power("packs ~ 1 | state + year", history, units=["California"], n_post=3,
    ...                 estimator="sdid")
    >>> round(plan.mde), plan.independent_windows
    (12, 3)
    """
    goal, lengths = Goal(alpha, power, windows), placing.whole_numbers("n_post", n_post)
    if (units is None) == (n_treated is None):
        raise PanelError(
            "Give either units, to name the treated units, or n_treated, to draw them."
        )
    sizes = _sizes(effects)
    history = read_history("power", formula, data, estimator, 1.0 - alpha, log, options)
    named = history.find("units", units)
    if units is not None and not len(named):
        raise PanelError("units is empty.")
    counts = [len(named)] if n_treated is None else placing.whole_numbers("n_treated", n_treated)
    require_controls(history, len(pd.unique(clusters(history)[named])) or counts[-1])
    cases = {}
    for length in lengths[::-1]:
        placing.require_length(history.size, length)
    for size in (Size(count, length) for count in counts for length in lengths):
        if units is None:
            cases[size] = _random_cases(history, size, windows)
        else:
            first = placing.first_start(history.size, size.n_post)
            cases[size] = named_cases(history, named, size.n_post, first, windows)
        require_test(history, cases[size])
    several = any(isinstance(value, Iterable) for value in (n_post, n_treated))
    return reported(history, gather(history, cases), goal.power, several, sizes)

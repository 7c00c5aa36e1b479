"""`power`: how large an effect a planned study would find."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from panel_trop.exceptions import PanelError
from panel_trop.fitting.request import Data
from panel_trop.planning.history import read_history
from panel_trop.planning.plan import Money, Plan
from panel_trop.planning.power_curve import Goal, estimate_power
from panel_trop.planning.results import PowerResult
from panel_trop.planning.windows import (
    Size,
    arm_names,
    first_start,
    named_arms,
    named_cases,
    random_cases,
    require_controls,
    require_length,
    require_test,
    whole_numbers,
)
from panel_trop.results.panel import Panel
from panel_trop.runtime.limits import limited


def _sizes(effects: Any, goal: Goal) -> list[float] | None:
    if effects is None:
        return None
    values = list(effects) if isinstance(effects, Iterable) else [effects]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise PanelError(f"effects must be numbers in the outcome's units, not {effects!r}.")
    if goal.alternative == "greater" and min(values, default=0.0) < 0.0:
        raise PanelError("With alternative='greater' the effects cannot be negative.")
    return sorted({0.0, *map(float, values)})


@limited
def power(
    formula: str | Panel,
    data: Data = None,
    *,
    n_post: int | Iterable[int],
    units: Hashable | Iterable[Hashable] | None = None,
    n_treated: int | Iterable[int] | None = None,
    arms: int | Sequence[str] | None = None,
    cost_per_effect: float | Sequence[float] | Mapping[str, float] | None = None,
    budget: float | None = None,
    estimator: str | Callable[..., Any] = "adaptive",
    effects: Iterable[float] | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
    alternative: str = "two-sided",
    windows: int = 20,
    log: bool | None = None,
    **options: Any,
) -> PowerResult:
    """Find the smallest effect that a planned study would detect, from its own history.

    A window slides over the later half of the history. In each, the units are treated with no
    effect, and the estimator and its test are run on the data up to the window's end. Effects are
    then planted: the same amount in every cell for ``mde``, and the same percentage for
    ``mde_percent``. Where the default test would hardly find a percentage in units of unequal size,
    the plan is for one that does, such as that of ``relative=True``, and its ``call`` says so.

    Parameters
    ----------
    formula, data
        ``"outcome ~ 1 | unit + time"``, with any covariates after the 1. If the formula has a
        treatment, the history is the periods before it starts.
    n_post : int or list of int
        The number of treated periods.
    units : labels, optional
        The units that will be treated. For several arms that share the controls, give a list of
        disjoint lists, or a dict of them by the arms' names.
    n_treated : int or list of int, optional
        In place of `units`: so many are drawn at random in each window. With ``cluster=`` it
        counts clusters.
    arms : int or list of str, optional
        The number of arms, or their names. Each has `n_treated` units.
    cost_per_effect : float, optional
        What it costs to move the outcome's total by one, or a list with a cost for each arm. If
        the outcome is a logarithm, it is the cost of one more of the quantity itself.
    budget : float, optional
        The most that all arms may spend. The summary says which sizes of study fit, and the plan
        warns if none does.
    estimator : {"adaptive", "trop", "sdid", "sc", "difp", "did", "mc"}
        Or the function of that name.
    effects : list of float, optional
        The sizes in the table, in the outcome's units. The default runs to twice the minimum.
    alpha, power : float
        The size of the test, and the power that defines the minimum detectable effect.
    alternative : {"two-sided", "greater", "less"}
        The side on which the test looks. With ``"less"`` the figures are the sizes of a fall.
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
    >>> plan = pt.power("packs ~ 1 | state + year", history, units=["California"], n_post=2,
    ...                 estimator="sdid")
    >>> round(plan.mde), plan.independent_windows
    (6, 5)
    """
    goal = Goal(alpha, power, windows, alternative)
    lengths = whole_numbers("n_post", n_post)
    sizes = _sizes(effects, goal)
    if (units is None) == (n_treated is None):
        raise PanelError(
            "Give either units, to name the treated units, or n_treated, to draw them."
        )
    history = read_history("power", formula, data, estimator, log, options)
    if units is None:
        names = arm_names(arms)
        named = []
        counts = whole_numbers("n_treated", n_treated)
        require_controls(history, counts[-1] * len(names))
    else:
        by_arm = named_arms(history, units, arms)
        names = tuple(by_arm)
        named = list(by_arm.values())
        counts = [max(map(len, named))]
        require_controls(history, len(set(history.clusters[np.concatenate(named)])))
    treatable = np.concatenate(named) if named else np.arange(len(history.sample.rows))
    money = Money.read(cost_per_effect, budget, names, history.obstacle(treatable))
    cases = {}
    require_length(history.size, lengths[-1])
    for size in (Size(count, length) for count in counts for length in lengths):
        if units is None:
            cases[size] = random_cases(history, size, len(names), windows)
        else:
            first = first_start(history.size, size.n_post)
            cases[size] = named_cases(history, named, size.n_post, first, windows)
        require_test(history, cases[size])
    several = any(isinstance(value, Iterable) for value in (n_post, n_treated))
    estimates = estimate_power(history, goal, cases)
    plan = Plan(history, goal, money, names, estimates, "named" if named else "drawn", several)
    other = history.for_percentages() if plan.is_uneven else None
    if other is not None:
        second = replace(plan, history=other, estimates=estimate_power(other, goal, cases))
        plan = second if second.finds_less_than(plan) else plan
    plan.warn()
    return PowerResult(plan, sizes)

"""`choose_units`: the units to treat, found on earlier windows and judged on later ones."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.panel import Panel
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.ordering import content_order
from panel_trop.estimators.sample import Rows
from panel_trop.exceptions import MissingDataWarning, PanelError, counted, emit, listed
from panel_trop.model import Data
from panel_trop.options import check_choice
from panel_trop.planning import screening
from panel_trop.planning import windows as placing
from panel_trop.planning.evidence import Size, gather
from panel_trop.planning.history import History, read_history
from panel_trop.planning.power import Goal, named_cases, require_controls, require_test
from panel_trop.planning.results import ChoiceResult, reported
from panel_trop.planning.search import Limits, best_sets

_SHORTLIST = 8
_SCREENED, _REFITTED = 24, 6  # windows


def _shares(history: History) -> Floats:
    """Return each unit's share of the outcome; NaN where that has no meaning."""
    sample, scale = history.sample, history.scale
    with np.errstate(over="ignore", invalid="ignore"):
        values = scale.amounts(sample.outcome) if scale.is_known else sample.outcome * np.nan
        means = screening.unit_means(sample, values)
        shares: Floats = means / means.sum() if (means >= 0.0).all() else means * np.nan
    return shares


def _range(history: History, share: Any) -> tuple[float, float]:
    if share is None:
        return -np.inf, np.inf
    pair = tuple(share) if isinstance(share, Iterable) else ()
    if len(pair) == 2:
        pair = (0.0 if pair[0] is None else pair[0], 1.0 if pair[1] is None else pair[1])
    if (
        len(pair) != 2
        or not all(isinstance(v, Real) for v in pair)
        or not 0 <= pair[0] <= pair[1] <= 1
    ):
        raise PanelError(f"share must be two proportions, such as (0.05, 0.2), not {share!r}.")
    if np.isnan(_shares(history)).any():
        raise PanelError(
            f"A unit has no share of {history.outcome_name!r}, which is negative for some, is "
            "transformed or may be a logarithm. Say which with log=True or log=False."
        )
    return float(pair[0]), float(pair[1])


def _limits(history: History, include: Any, exclude: Any, share: Any) -> Limits:
    included, excluded = history.find("include", include), history.find("exclude", exclude)
    if len(both := np.intersect1d(included, excluded)):
        raise PanelError(f"{listed(history.names(both))}: both in include and in exclude.")
    free = np.setdiff1d(np.arange(len(history.sample.outcome)), np.r_[included, excluded])
    return Limits(included, free, np.nan_to_num(_shares(history)), *_range(history, share))


def _earlier(history: History, limits: Limits, n_post: int) -> tuple[History, Limits, Rows]:
    """Return what the search may see, and its rows in the history. Later data set no order."""
    split = placing.first_start(history.size, n_post, searched=1)
    sample = history.sample.until(split)
    order = content_order(sample, (), None)
    early = replace(history, sample=sample.take(order))
    places, seen, past = np.argsort(order), history.sample.untreated, placing.shortest_past(n_post)
    weights = screening.unit_means(history.sample, history.sample.cell_weights)
    usable = (seen[:, :split].sum(axis=1) > past) & seen[:, split - n_post : split].any(axis=1)
    usable &= seen[:, -n_post:].any(axis=1) & (weights > 0.0)
    values = np.ma.masked_array(sample.outcome, ~sample.untreated)
    usable &= (values.max(axis=1) > values.min(axis=1)).filled(False)
    reason = "too few observed periods, none at the end, a constant outcome or no weight"
    if len(bad := limits.included[~usable[limits.included]]):
        raise PanelError(f"include names {listed(history.names(bad))}, with {reason}.")
    if len(bad := limits.free[~usable[limits.free]]):
        emit([MissingDataWarning(f"Not candidates, for {reason}: {listed(history.names(bad))}.")])
    free, included = np.sort(places[limits.free[usable[limits.free]]]), places[limits.included]
    return early, replace(limits, included=included, free=free, shares=limits.shares[order]), order


def _require_room(limits: Limits, n_treated: int) -> None:
    wanted, own = n_treated - len(limits.included), limits.shares[limits.included].sum()
    if wanted < 0:
        raise PanelError(f"include names {len(limits.included)} units, but n_treated={n_treated}.")
    if wanted > len(limits.free):
        most = counted(len(limits.included) + len(limits.free), "unit")
        raise PanelError(f"n_treated={n_treated}, but only {most} may be treated.")
    shares = np.sort(limits.shares[limits.free])
    least, largest = own + shares[:wanted].sum(), own + shares[::-1][:wanted].sum()
    if least > limits.high + 1e-12 or largest < limits.low - 1e-12:
        raise PanelError(
            f"No set of {counted(n_treated, 'unit')} has a share from {limits.low:g} to "
            f"{limits.high:g}. Their shares run from {least:.3g} to {largest:.3g}."
        )


def _search(
    early: History, limits: Limits, size: Size, goal: Goal, relative: bool
) -> tuple[Rows, Floats]:
    """Return the best few sets, in order, and their scores."""
    n_post, seed = size.n_post, early.test.inference.seed
    first = max(placing.shortest_past(n_post), min(early.size // 3, early.size - n_post))
    errors = screening.unit_errors(
        early, n_post, placing.stops(first, early.size, n_post, _SCREENED)
    )
    if np.isnan(errors).all():
        raise PanelError("Too few units are observed in the earlier windows to compare them.")
    screen = screening.screen_of(early, errors, goal.power, relative)
    sets = best_sets(screen, limits, size.n_treated, _SHORTLIST, seed)
    if not len(sets):
        raise PanelError(
            f"The search found no set of {counted(size.n_treated, 'unit')} with a share from "
            f"{limits.low:g} to {limits.high:g}. Widen the range."
        )
    ends = placing.stops(first, early.size, n_post, _REFITTED)
    scores = screen.scores(sets, screening.refitted(early, sets, n_post, ends))
    order = np.argsort(scores, kind="stable")
    return sets[order], scores[order] * (100.0 if relative else 1.0)


def choose_units(
    formula: str | Panel,
    data: Data = None,
    *,
    n_treated: int | Iterable[int],
    n_post: int | Iterable[int],
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    share: tuple[float | None, float | None] | None = None,
    minimize: str = "mde",
    estimator: str | Callable[..., Any] = "adaptive",
    alpha: float = 0.05,
    power: float = 0.8,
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
        The numbers of treated units and periods. Each pair has a search of its own.
    include, exclude : labels, optional
        Units that must be treated, and units that must stay controls.
    share : (low, high), optional
        The range for the treated units' share of the outcome, such as ``(0.05, 0.2)``.
    minimize : {"mde", "mde_percent"}
        In the outcome's units the search favours small units, and in percent large ones.
    formula, data, estimator, alpha, power, windows, log, **options
        As in `power`, but for ``cluster``.

    Examples
    --------
    >>> import panel_trop as pt
    >>> history = pt.datasets.load_prop99().query("year < 1989")
    >>> pick = pt.choose_units("packs ~ 1 | state + year", history, n_treated=1, n_post=3,
    ...                        exclude=["Utah"])
    >>> len(pick.units), bool(pick.mde < 10)
    (1, True)
    """
    goal, lengths = Goal(alpha, power, windows), placing.whole_numbers("n_post", n_post)
    counts = placing.whole_numbers("n_treated", n_treated)
    check_choice("minimize", minimize, ("mde", "mde_percent"))
    if options.get("cluster") is not None:
        raise PanelError("choose_units treats single units. Aggregate the data to the clusters.")
    history = read_history("choose_units", formula, data, estimator, 1.0 - alpha, log, options)
    require_controls(history, counts[-1])
    relative = minimize == "mde_percent" and history.scale.kind == "level"
    if relative and not screening.unit_means(history.sample, history.sample.outcome).min() > 0.0:
        raise PanelError(f"{history.outcome_name!r} is not positive, so it has no percentages.")
    limits, searches = _limits(history, include, exclude, share), {}
    for length in lengths[::-1]:
        placing.require_length(history.size, length, searched=1)
    for length, (early, own, order) in ((n, _earlier(history, limits, n)) for n in lengths):
        for count in counts:
            _require_room(own, count)
            some = order[np.r_[own.included, own.free][:count]]
            require_test(history, named_cases(history, some, length, early.size, windows))
            searches[Size(count, length)] = early, own, order
    cases, rows, shares = {}, [], _shares(history)
    for size, (early, own, order) in sorted(searches.items()):
        sets, scores = _search(early, own, size, goal, relative)
        cases[size] = named_cases(history, order[sets[0]], size.n_post, early.size, windows)
        for rank, (units, score) in enumerate(zip(order[sets], scores, strict=True), 1):
            rows.append((*size, rank, history.names(units), shares[units].sum(), score))
    table = pd.DataFrame(rows, columns=[*Size._fields, "rank", "units", "share", "score"])
    several = any(isinstance(value, Iterable) for value in (n_post, n_treated))
    plan = reported(history, gather(history, cases), goal.power, several)
    return ChoiceResult(plan, table.set_index([*Size._fields, "rank"]))

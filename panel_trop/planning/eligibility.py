"""The units or clusters that may be treated, over the earlier periods that the search sees."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.tables.codes import position
from panel_trop.estimators.ordering import content_order
from panel_trop.estimators.sample import Sample, plain_sample
from panel_trop.exceptions import MissingDataWarning, PanelError, counted, emit, listed
from panel_trop.inference.draws import indicator
from panel_trop.inference.method import noun
from panel_trop.planning.history import UntreatedHistory
from panel_trop.planning.plan import Money
from panel_trop.planning.shortlist import Limits, unit_means
from panel_trop.planning.windows import (
    first_start,
    shortest_past,
)
from panel_trop.presentation.formatting import general


@dataclass(frozen=True, eq=False)
class Candidates:
    """`early` has a row for each candidate. `owners` gives the candidate of each of the units."""

    early: UntreatedHistory
    owners: Positions
    limits: Limits

    def arms(self, design: Positions) -> tuple[Positions, ...]:
        """Return the history's rows in each arm of a design."""
        return tuple(np.flatnonzero(np.isin(self.owners, arm)) for arm in design)

    def require_percentages(self, history: UntreatedHistory) -> None:
        """Refuse candidates whose outcome is not positive where the search sees it."""
        sample = self.early.sample
        limits = self.limits
        allowed = np.r_[limits.included, limits.free]
        bad = allowed[~(unit_means(sample, sample.outcome)[allowed] > 0.0)]
        if len(bad):
            names = listed(history.names(np.flatnonzero(np.isin(self.owners, bad))))
            raise PanelError(
                f"{history.outcome_name!r} is not positive on average for {names}, so it has no "
                "percentages there. Put those in exclude, or pass minimize='mde'."
            )

    def require_room(self, n_treated: int, n_arms: int) -> None:
        """Refuse limits that no design of this size can meet."""
        limits = self.limits
        what = noun(self.early.inference)
        asked = f"n_treated={n_treated}"
        if n_arms > 1:
            asked += f" in each of {n_arms} arms"
        wanted = n_arms * n_treated - len(limits.included)
        if wanted < 0:
            raise PanelError(f"include names {counted(len(limits.included), what)}, but {asked}.")
        if wanted > len(limits.free):
            most = counted(len(limits.included) + len(limits.free), what)
            raise PanelError(f"{asked}, but only {most} may be treated.")
        shares = np.sort(limits.shares[limits.free])
        own = limits.shares[limits.included].sum()
        least = (own + shares[:wanted].sum()) / n_arms
        largest = (own + shares[::-1][:wanted].sum()) / n_arms
        if least > limits.high + 1e-12 or largest < limits.low - 1e-12:
            each = " in each arm" if n_arms > 1 else ""
            raise PanelError(
                f"No set of {counted(n_treated, what)}{each} has a share from {limits.low:g} to "
                f"{limits.high:g}. Their shares run from {general(least, 3)} to "
                f"{general(largest, 3)}."
            )


def unit_shares(history: UntreatedHistory) -> Floats:
    """Return each unit's share of the outcome; NaN where that has no meaning."""
    sample = history.sample
    scale = history.scale
    with np.errstate(over="ignore", invalid="ignore"):
        values = scale.amounts(sample.outcome)
        means = unit_means(sample, values)
        shares: Floats = means / means.sum() if (means >= 0.0).all() else means * np.nan
    return shares


def _range(history: UntreatedHistory, share: Any) -> tuple[float, float]:
    """Return the option ``share`` as its two limits."""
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
    if np.isnan(unit_shares(history)).any():
        raise PanelError(
            f"A unit has no share of {history.outcome_name!r}, which is negative for some, is "
            "transformed or may be a logarithm. Say which with log=True or log=False."
        )
    return float(pair[0]), float(pair[1])


def _named(history: UntreatedHistory, option: str, names: Any) -> Positions:
    """Return the rows of some units or, if they are not all units' labels, of some clusters."""
    if names is None:
        names = []
    items = [names] if history.is_label(names) else list(names)
    known = history.group_labels
    groups = history.groups
    if isinstance(names, Mapping) or not all(map(history.is_label, items)):
        raise PanelError(
            f"{option} is one list of labels, for all arms together. To set each arm's units "
            "yourself, give them to pt.power."
        )
    if known is None or groups is None:
        return history.find(option, items)
    if not set(items) <= set(history.labels.units) and set(items) <= set(known):
        codes = [position(known, item) for item in items]
        return np.flatnonzero(np.isin(groups[history.sample.rows], codes))
    return history.find(option, items)


def limits_of(history: UntreatedHistory, include: Any, exclude: Any, share: Any) -> Limits:
    """Return the user's limits, over the history's clusters. A unit brings its whole cluster."""
    clusters = history.clusters
    units = _named(history, "include", include), _named(history, "exclude", exclude)
    included, excluded = (pd.unique(clusters[rows]) for rows in units)
    both = np.intersect1d(included, excluded)
    if len(both):
        names = listed(history.names(np.flatnonzero(np.isin(clusters, both))))
        whole = " A cluster is treated whole." if history.groups is not None else ""
        raise PanelError(f"{names}: both in include and in exclude.{whole}")
    free = np.setdiff1d(np.arange(clusters.max() + 1), np.r_[included, excluded])
    shares = np.bincount(clusters, np.nan_to_num(unit_shares(history))).astype(float)
    return Limits(included, free, shares, *_range(history, share))


def _merged(sample: Sample, clusters: Positions) -> Sample:
    """Return the sample of the clusters' mean paths. Missing cells are interpolated first."""
    steps = np.arange(sample.outcome.shape[1])
    seen = sample.untreated
    weights = unit_means(sample, sample.cell_weights) * seen.any(axis=1)
    mass = np.bincount(clusters, weights)
    weights = np.where(mass[clusters] > 0.0, weights, seen.any(axis=1))
    membership = indicator(clusters, len(mass), weights)

    def mean(values: Floats) -> Floats:
        rows = zip(values, seen, strict=True)
        whole = [
            np.interp(steps, steps[on], row[on]) if on.any() else 0 * steps for row, on in rows
        ]
        means: Floats = (
            membership @ np.array(whole) / np.maximum(membership.sum(axis=1), 1e-300)[:, None]
        )
        return means

    present = membership @ (1.0 * seen) > 0.0
    merged = plain_sample(
        np.where(present, mean(sample.outcome), np.nan), present & False, sample.grid
    )
    covariates = np.reshape([mean(x) * present for x in sample.covariates], (-1, *present.shape))
    return replace(merged, covariates=covariates, weights=mass[:, None] * present)


def _usable(history: UntreatedHistory, split: int, n_post: int) -> Mask:
    """Flag the units that can be judged before `split`, and are still there at the end."""
    sample = history.sample
    past = shortest_past(n_post)
    seen = sample.untreated
    values = np.ma.masked_array(sample.outcome, ~sample.untreated)[:, :split]
    long_enough = seen[:, :split].sum(axis=1) > past
    seen_before_split = seen[:, split - n_post : split].any(axis=1)
    seen_at_end = seen[:, -n_post:].any(axis=1)
    weighted = unit_means(sample, sample.cell_weights) > 0.0
    varies = (values.max(axis=1) > values.min(axis=1)).filled(False)
    usable: Mask = long_enough & seen_before_split & seen_at_end & weighted & varies
    return usable


def _totals(history: UntreatedHistory, sample: Sample, n_post: int) -> Floats:
    """Return what a small effect of one adds up to in each unit, over a study."""
    if not history.scale.is_log:
        return np.full(len(sample.outcome), float(n_post))
    return (
        n_post * abs(history.scale.rate) * unit_means(sample, history.scale.amounts(sample.outcome))
    )


def candidates_of(
    history: UntreatedHistory, limits: Limits, n_post: int, money: Money | None
) -> Candidates:
    """Return what the search may see. Later data set no order."""
    split = first_start(history.size, n_post, searched=1)
    clusters = history.clusters
    units = history.sample.until(split)
    sample = units if history.groups is None else _merged(units, clusters)
    order = content_order(sample, (), None)
    places = np.argsort(order)
    usable = np.bincount(clusters, _usable(history, split, n_post)) > 0

    def unusable(some: Positions) -> str:
        return listed(history.names(np.flatnonzero(np.isin(clusters, some[~usable[some]]))))

    reason = "too few observed periods, none at the end, a constant outcome or no weight"
    names = unusable(limits.included)
    if names:
        raise PanelError(f"include names {names}, with {reason}.")
    names = unusable(limits.free)
    if names:
        emit([MissingDataWarning(f"Not candidates, for {reason}: {names}.")])
    free = np.sort(places[limits.free[usable[limits.free]]])
    included = places[limits.included]
    limits = replace(limits, included=included, free=free, shares=limits.shares[order])
    if money is not None:
        totals = np.bincount(clusters, _totals(history, units, n_post)).astype(float)
        limits = replace(limits, totals=totals[order], costs=money.costs)
    early = replace(history, sample=sample.take(order), groups=None)
    return Candidates(early, places[clusters], limits)

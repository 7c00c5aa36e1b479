"""The arrays that an estimator sees: the panel itself, a draw from it, or a changed copy."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.metrics import TimeDistance, UnitDistance
from panel_trop.runtime.memory import Remembers
from panel_trop.runtime.spacing import Spacing
from panel_trop.runtime.two_way import two_way_fit


@dataclass(frozen=True, eq=False)
class Metric:
    """The user's distances, and what they read, in the order of the panel's units."""

    time: TimeDistance | None = None
    unit: UnitDistance | None = None
    labels: NDArray[Any] | None = None
    columns: Mapping[Hashable, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of N units and of their N × T cells, on one scale.

    A unit's weight is the mean of its cells' before its first treatment, or of its untreated
    cells' if it starts treated. These average one over the panel, so only ratios matter.
    """

    units: Floats
    cells: Floats

    def take(self, units: Positions) -> Weighting:
        """Return those of some units."""
        return Weighting(self.units[units], self.cells[units])

    def until(self, stop: int) -> Weighting:
        """Return those of the periods before `stop`."""
        return Weighting(self.units, self.cells[:, :stop])


@dataclass(frozen=True, eq=False)
class Sample(Remembers):
    """N units over T periods. The outcome counts only where a cell is untreated or treated.

    Attributes
    ----------
    untreated, treated : (N, T) masks
    targets : (N, T) mask
        The treated cells whose effects are wanted.
    covariates : (K, N, T) array
        Zero in the other cells.
    counts : (N,) array
        How many copies of each unit a fit sees: its weight, times how often it was drawn.
    rows : (N,) array
        Each unit's row in the panel.
    weights : (N, T) array, optional
        Those of the cell effects in an average. None means the `weighting`'s, or equal ones.
    grid : Spacing, optional
        Where the periods stand in their calendar. None means one after another.
    slopes : (K,) array, optional
        Those of the covariates, where they are not left to the first stage.
    strata : (N,) array, optional
        Codes. A unit is compared only with those of its own stratum.
    arms : (N, T) array, optional
        Each cell's arm, as `Arms` codes it.
    weighting : Weighting, optional
        The option ``weights``, which no draw multiplies.
    baseline : (N, J) array, optional
        The terms ``baseline(x)``, standardised. Each has a slope for each period.
    """

    outcome: Floats
    untreated: Mask
    treated: Mask
    targets: Mask
    covariates: Floats
    counts: Floats
    rows: Positions
    metric: Metric = field(default_factory=Metric)
    weights: Floats | None = None
    grid: Spacing | None = None
    slopes: Floats | None = None
    strata: Positions | None = None
    arms: Positions | None = None
    weighting: Weighting | None = None
    baseline: Floats | None = None
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the memory behind: each process that holds the sample fills its own."""
        return {**self.__dict__, "_memory": {}}

    def forget(self) -> None:
        """Free what `remember` holds."""
        self._memory.clear()

    @property
    def controls(self) -> Positions:
        """The units that are never treated."""
        return np.flatnonzero(~self.treated.any(axis=1))

    @property
    def treated_units(self) -> Positions:
        """The units that have a target."""
        return np.nonzero(self.targets.any(axis=1))[0]

    @property
    def cell_weights(self) -> Floats:
        """The weight of each cell's effect."""
        if self.weights is not None:
            return self.weights
        return np.ones(self.outcome.shape) if self.weighting is None else self.weighting.cells

    @property
    def weights_per_copy(self) -> Floats:
        """The weight of each cell's effect, for each of the copies that `counts` counts."""
        if self.weighting is None:
            return self.cell_weights
        return self.cell_weights / self.weighting.units[:, None]

    @property
    def cell_counts(self) -> Floats:
        """Each cell's weight in least squares: `counts`, with the cell's weight for its unit's."""
        if self.weighting is None:
            return np.broadcast_to(self.counts[:, None], self.outcome.shape)
        return self.weighting.cells * (self.counts / self.weighting.units)[:, None]

    @property
    def unit_weights(self) -> Floats:
        """Each unit's mean weight over its targets, which is used at its untreated cells."""
        totals: Floats = np.where(self.targets, self.cell_weights, 0.0).sum(axis=1)
        return totals / np.maximum(self.targets.sum(axis=1), 1)

    def by_stratum(self) -> list[Positions]:
        """Return the units of each stratum. With no strata, all the units are one."""
        if self.strata is None:
            return [np.arange(len(self.outcome))]
        order = np.argsort(self.strata, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1)

    def additive(self, values: Floats, usable: Mask | None = None) -> Floats:
        """Return the fit of unit effects, and each stratum's period effects, in every cell.

        It rests on the `usable` cells, by default the untreated ones, and is NaN if undetermined.
        """
        usable = self.untreated if usable is None else usable
        counts = self.cell_counts
        if self.strata is None:
            return two_way_fit(values, usable, counts)
        fitted = np.empty(values.shape)
        for rows in self.by_stratum():
            fitted[rows] = two_way_fit(values[rows], usable[rows], counts[rows])
        return fitted

    def net_of_strata(self, values: Floats) -> Floats:
        """Return the values less their stratum's mean path, which no shock to a stratum moves."""
        if self.strata is None:
            return values
        fitted = self.additive(values)
        net = values.astype(float)
        for rows in self.by_stratum():
            mass = self.counts[rows] @ ~np.isnan(fitted[rows])
            net[rows] -= self.counts[rows] @ np.nan_to_num(fitted[rows]) / np.maximum(mass, 1e-300)
        return net

    def positions(self, season: float | None) -> Positions:
        """Return each period's place as a season counts, which includes the absent periods."""
        return self.grid.positions(season) if self.grid else np.arange(self.outcome.shape[1])

    def take(self, units: Positions, counts: Floats | None = None) -> Sample:
        """Return the sample of some units."""
        return Sample(
            self.outcome.take(units, 0),
            self.untreated.take(units, 0),
            self.treated.take(units, 0),
            self.targets.take(units, 0),
            self.covariates.take(units, 1),
            self.counts[units] if counts is None else counts,
            self.rows[units],
            self.metric,
            None if self.weights is None else self.weights[units],
            self.grid,
            self.slopes,
            None if self.strata is None else self.strata[units],
            None if self.arms is None else self.arms[units],
            self.weighting and self.weighting.take(units),
            None if self.baseline is None else self.baseline[units],
        )

    def without(self, units: Positions | int) -> Sample:
        """Return the sample as if the data lacked some units: any weights average one again."""
        rest = self.take(np.delete(np.arange(len(self.outcome)), units))
        if rest.weighting is None:
            return rest
        mean = rest.weighting.units.mean()
        weighting = Weighting(rest.weighting.units / mean, rest.weighting.cells / mean)
        return replace(rest, counts=rest.counts / mean, weighting=weighting)

    def until(self, stop: int) -> Sample:
        """Return the sample of the periods before `stop`."""
        columns = {name: values[:, :stop] for name, values in self.metric.columns.items()}
        return replace(
            self,
            outcome=self.outcome[:, :stop].copy(),
            untreated=self.untreated[:, :stop].copy(),
            treated=self.treated[:, :stop].copy(),
            targets=self.targets[:, :stop].copy(),
            covariates=self.covariates[..., :stop].copy(),
            metric=replace(self.metric, columns=columns),
            weights=None if self.weights is None else self.weights[:, :stop],
            grid=self.grid and self.grid[:stop],
            arms=None if self.arms is None else self.arms[:, :stop],
            weighting=self.weighting and self.weighting.until(stop),
        )

    def placebo_factors(self, units: Positions, other: Sample, treated: Positions) -> Floats:
        """Return what turns the weights of `treated` in `other` into those of the placebo `units`.

        Under ``weights`` a placebo unit keeps its own, and divides it among its treated units.
        """
        if self.weighting is None or other.weighting is None:
            return np.ones(len(units))
        own = self.weighting.units[units] / np.bincount(units)[units]
        return own / other.weighting.units[treated]

    def imitate(self, units: Positions, other: Sample, originals: Positions) -> Sample:
        """Give control `units` the masks and weights of the treated `originals` in `other`.

        They become placebo units. One may take the place of several that have the same cells.
        """
        weights = None
        if other.weights is not None or other.weighting or len(set(units.tolist())) < len(units):
            weights = np.zeros(self.outcome.shape)
            factors = self.placebo_factors(units, other, originals)
            np.add.at(weights, units, other.cell_weights[originals] * factors[:, None])
        untreated = self.untreated.copy()
        treated = self.treated.copy()
        targets = self.targets.copy()
        free = untreated.take(units, 0)
        treated[units] = other.treated.take(originals, 0) & free
        targets[units] = other.targets.take(originals, 0) & free
        untreated[units] = other.untreated.take(originals, 0) & free
        arms = None
        if other.arms is not None:
            arms = np.full(self.outcome.shape, -1, np.intp)
            arms[units] = other.arms[originals]
        return replace(
            self, untreated=untreated, treated=treated, targets=targets, weights=weights, arms=arms
        )

    def hiding(self, cells: Mask) -> Sample:
        """Treat some untreated cells too, and make them the only targets."""
        treated = self.treated | cells
        weights = self.weights
        if weights is not None:
            weights = np.where(cells, self.unit_weights[:, None], weights)
        untreated = self.untreated & ~cells
        return replace(self, untreated=untreated, treated=treated, targets=cells, weights=weights)


def as_units(counts: Floats) -> Floats:
    """Return counts that add up to at least the number of units, however little those weigh."""
    return counts / min(float(counts.mean()), 1.0)


def plain_sample(outcome: Floats, treated: Mask, grid: Spacing | None = None) -> Sample:
    """Return the sample of an outcome with no covariates, NaN where it is missing."""
    seen = ~np.isnan(outcome)
    n = len(outcome)
    on = treated & seen
    none = np.empty((0, *outcome.shape))
    return Sample(outcome, seen & ~treated, on, on, none, np.ones(n), np.arange(n), grid=grid)


@dataclass(frozen=True, eq=False)
class Change:
    """`targets` are untreated cells that become the only targets. `masked` cells do not count.

    The units `without` are removed, so a change that names any cannot be drawn from. `weights` are
    those of the new targets; by default each has its unit's mean weight. The targets that
    `kept` flags stay beside the new ones.
    """

    targets: Mask | None = None
    masked: Mask | None = None
    without: Positions | None = None
    weights: Floats | None = None
    kept: Mask | None = None

    def apply(self, sample: Sample) -> Sample:
        """Return the changed sample."""
        if self.targets is not None:
            sample = sample.hiding(self.targets)
        if self.kept is not None:
            sample = replace(sample, targets=sample.targets | self.kept)
        if self.weights is not None:
            sample = replace(sample, weights=self.weights)
        if self.masked is not None:
            kept = ~self.masked
            untreated = sample.untreated & kept
            treated = sample.treated & kept
            sample = replace(
                sample, untreated=untreated, treated=treated, targets=sample.targets & kept
            )
        if self.without is not None:
            sample = sample.without(self.without)
        return sample


def fill_missing(outcome: Floats, additive: Floats, known: Mask, missing: Mask) -> Floats:
    """Return the outcome with `additive` plus the unit's interpolated residual where `missing`."""
    outcome = outcome.copy()
    for unit in np.flatnonzero(missing.any(axis=1)):
        seen = np.flatnonzero(known[unit])
        wanted = np.flatnonzero(missing[unit])
        residual = (outcome[unit] - additive[unit])[seen]
        nearby = np.interp(wanted, seen, residual) if len(seen) else np.nan
        outcome[unit, wanted] = additive[unit, wanted] + nearby
    return outcome

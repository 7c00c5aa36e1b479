"""Which weighted problems a method solves, and the distances in each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.metrics import Seasonal, UnitView, checked
from panel_trop.estimators.sample import Sample
from panel_trop.solver.batch import Problems
from panel_trop.solver.path_distances import path_distances


@dataclass(frozen=True)
class Layout:
    """P problems. Problem p measures distances from ``blocks[block[p]]`` and ``centre[p]``.

    It predicts ``cells[bounds[p]:bounds[p + 1]]``, and stands for ``merged[p]`` identical ones.
    With `held_out`, it has one untreated cell, which it masks.
    """

    blocks: Sequence[Positions]
    block: Positions
    centre: Floats
    cells: Positions
    bounds: Positions
    merged: Floats
    held_out: bool = False

    def __len__(self) -> int:
        return len(self.block)

    def part(self, start: int, stop: int) -> Layout:
        """Return some consecutive problems."""
        if start == 0 and stop >= len(self):
            return self
        bounds = self.bounds[start : stop + 1]
        chosen = slice(start, stop)
        used, block = np.unique(self.block[chosen], return_inverse=True)
        return Layout(
            [self.blocks[k] for k in used],
            block,
            self.centre[chosen],
            self.cells[bounds[0] : bounds[-1]],
            bounds - bounds[0],
            self.merged[chosen],
            self.held_out,
        )


def held_out_layout(cells: Positions) -> Layout:
    """Return the problems of equation 5: each untreated cell is hidden and predicted."""
    index = np.arange(len(cells) + 1)
    centre = cells[:, 1].astype(float)
    return Layout(list(cells[:, :1]), index[:-1], centre, cells, index, np.ones(len(cells)), True)


def _positions(sample: Sample) -> Positions:
    """Return the periods' places in time. Only a season counts those that are absent."""
    own = sample.metric.time
    if isinstance(own, Seasonal):
        return sample.positions(own.period)
    return np.arange(sample.outcome.shape[1])


def _spells(sample: Sample, unit: Positions, period: Positions) -> tuple[Positions, Positions]:
    """Return the first and last period of each cell's spell. Only an untreated cell ends one."""
    i, t = np.nonzero(sample.treated)
    n_periods = sample.treated.shape[1]
    key = i * n_periods + np.cumsum(sample.untreated, axis=1)[i, t]
    own = key[np.searchsorted(i * n_periods + t, unit * n_periods + period)]
    return t[np.searchsorted(key, own)], t[np.searchsorted(key, own, "right") - 1]


def _nearest_targets(
    sample: Sample, unit: Positions, period: Positions
) -> tuple[Positions, Positions]:
    """Return the treated units' untreated cells, and the nearest of the targets that are given."""
    i, t = np.nonzero(sample.untreated & sample.targets.any(axis=1, keepdims=True))
    stride = 3 * sample.targets.shape[1]  # on one line, with the units too far apart to mix
    places = unit * stride + period
    nearest = (places[:-1] + places[1:]).searchsorted(2 * (i * stride + t))
    return np.array([i, t]).T, nearest


def target_layout(
    sample: Sample, method: str, lambdas: Lambdas | None = None, detailed: bool = False
) -> Layout:
    """Return a method's problems, in an order that suits warm starts.

    Given `lambdas`, problems that a zero rate makes identical are merged. `detailed` adds
    the untreated cells of treated units to the cells predicted. The method "paths", which only
    tuning uses, is "pooled" with each unit in a block of its own.
    """
    unit, period = sample.targets.nonzero()
    n_periods = sample.targets.shape[1]
    places = _positions(sample)
    if method == "local":
        units = np.unique(unit)
        block = units.searchsorted(unit)
        blocks = list(units[:, None])
        twice_centre = 2 * places[period]
        share = sample.counts[unit]
    else:
        first, last = _spells(sample, unit, period)
        if method == "joint":
            first = np.full_like(first, first.min())
            last = np.full_like(last, last.max())
        spell = first * n_periods + last
        if method == "paths":
            spell = spell * len(sample.outcome) + unit
        spells = np.unique(spell)
        block = spells.searchsorted(spell)
        blocks = [np.unique(unit[block == k]) for k in range(len(spells))]
        twice_centre = places[first] + places[last] + 1
        share = 1.0 / np.bincount(block)[block]
    if lambdas is not None and lambdas.unit == 0.0:
        blocks = blocks[:1]
        block = 0 * block
    if lambdas is not None and lambdas.time == 0.0:
        twice_centre = 0 * twice_centre
    by_unit = lambdas is not None and lambdas.nn == np.inf  # there is nothing to start from
    centres = 2 * int(places[-1]) + 3
    key = block * centres + twice_centre if by_unit else twice_centre * len(blocks) + block
    keys = np.unique(key)
    owner = keys.searchsorted(key)
    block, twice_centre = (
        np.divmod(keys, centres) if by_unit else np.divmod(keys, len(blocks))[::-1]
    )
    cells = np.array([unit, period]).T
    merged = np.bincount(owner, share).astype(float)
    if detailed:
        more, nearest = _nearest_targets(sample, unit, period)
        cells = np.concatenate([cells, more])
        owner = np.concatenate([owner, owner[nearest]])
    order = owner.argsort(kind="stable")
    bounds = owner[order].searchsorted(np.arange(len(keys) + 1))
    return Layout(blocks, block, twice_centre / 2.0, cells.take(order, 0), bounds, merged)


def _visible(sample: Sample) -> Floats:
    return sample.remember(
        "visible", lambda: np.where(sample.untreated, first_stage(sample).adjusted, np.nan)
    )


def _mean_path(sample: Sample, units: Positions) -> Floats:
    weights = sample.counts[units, None] * sample.untreated[units]
    sums = (np.where(weights > 0.0, _visible(sample)[units], 0.0) * weights).sum(axis=0)
    mass = weights.sum(axis=0)
    path: Floats = sums / np.where(mass > 0.0, mass, np.nan)
    return path


def _own_distances(sample: Sample, layout: Layout) -> Floats:
    metric = sample.metric
    rows = []
    assert metric.unit is not None and metric.labels is not None
    labels = metric.labels[sample.rows]
    columns = {name: values[sample.rows] for name, values in metric.columns.items()}
    for index, units in enumerate(layout.blocks):
        outcomes = _visible(sample).copy()
        if layout.held_out:
            outcomes[tuple(layout.cells[index])] = np.nan
        view = UnitView(outcomes, units.copy(), labels, sample.counts.copy(), columns)
        rows.append(checked("unit_distance", metric.unit(view), len(labels)))
    return np.array(rows)


def unit_distances(sample: Sample, layout: Layout) -> Floats:
    """Return each block's distances. A unit that cannot be compared gets the largest found."""
    if sample.metric.unit is not None:
        distances = _own_distances(sample, layout)
    else:
        visible = _visible(sample)
        paths = np.array(
            [visible[b[0]] if len(b) == 1 else _mean_path(sample, b) for b in layout.blocks]
        )
        if layout.held_out:
            paths[np.arange(len(paths)), layout.cells[:, 1]] = np.nan
        distances = path_distances(visible, paths)
    unknown = np.isnan(distances)
    if unknown.any():
        largest = np.where(unknown, 0.0, distances).max(axis=1, keepdims=True)
        distances = np.where(unknown, largest, distances)
    return distances


def time_distances(sample: Sample, centres: Floats) -> Floats:
    """Return the distance of every period from each centre."""
    positions = _positions(sample).astype(float)
    own = sample.metric.time
    if own is None:
        return np.abs(positions - centres[:, None])
    distinct, index = np.unique(centres, return_inverse=True)
    rows = [own(positions.copy(), float(centre)) for centre in distinct]
    return np.array([checked("time_distance", row, len(positions)) for row in rows])[index]


def build_problems(sample: Sample, layout: Layout, lambdas: Lambdas | None = None) -> Problems:
    """Return the problems as the solver takes them. Without `lambdas`, those are left unset."""
    size = len(layout)
    table = np.empty((size, 6), np.int64)
    rates = np.empty((size, 3))
    table[:, 0] = layout.block
    table[:, 1] = np.arange(size)
    table[:, 2:4] = layout.cells if layout.held_out else -1
    table[:, 4] = layout.bounds[:-1]
    table[:, 5] = layout.bounds[1:]
    rates[:] = np.nan if lambdas is None else (lambdas.unit, lambdas.time, lambdas.nn)
    if lambdas is not None and lambdas.unit == 0.0:
        across = np.zeros((len(layout.blocks), len(sample.outcome)))
    else:
        across = unit_distances(sample, layout)
    centres = _positions(sample)[layout.cells[:, 1]] if layout.held_out else layout.centre
    return Problems(
        across, time_distances(sample, centres.astype(float)), table, rates, layout.cells
    )

"""Cuts any pattern of treatment and missing cells into complete blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.adaptive.block import DonorBlock, Hyperparameters
from panel_trop.estimators.adaptive.time_model import TINY
from panel_trop.estimators.base import CellWeights, Estimate, Profile
from panel_trop.estimators.sample import Sample, fill_missing


def with_holes(sample: Sample, slots: Positions) -> Sample:
    """Return the sample with its periods at `slots`, and nothing observed between them."""

    def spread(values: Any, fill: Any = 0) -> Any:
        wide = np.full((*values.shape[:-1], slots[-1] + 1), fill, values.dtype)
        wide[..., slots] = values
        return wide

    weighting = sample.weighting
    if weighting is not None:
        weighting = replace(weighting, cells=spread(weighting.cells))
    return Sample(
        outcome=spread(sample.outcome, np.nan),
        untreated=spread(sample.untreated),
        treated=spread(sample.treated),
        targets=spread(sample.targets),
        covariates=spread(sample.covariates),
        counts=sample.counts,
        rows=sample.rows,
        weights=None if sample.weights is None else spread(sample.weights),
        slopes=sample.slopes,
        weighting=weighting,
        baseline=sample.baseline,
    )


def estimate_at(estimate: Estimate, slots: Positions) -> Estimate:
    """Return an estimate of `with_holes` over the sample's own periods."""
    effects = estimate.effects[:, slots]
    counterfactual = estimate.counterfactual[:, slots]
    return replace(estimate, effects=effects, counterfactual=counterfactual)


def weights_at(weights: CellWeights, slots: Positions) -> CellWeights:
    """Return weights over the sample's own periods. A hole's goes to its neighbours."""
    cells = weights.cells
    every = np.arange(slots[-1] + 1)
    place = np.interp(every, slots, np.arange(len(slots)))
    theta = weights.time.raw()
    left = place.astype(np.intp)
    share = place % 1.0
    moved = np.bincount(np.r_[left, left + 1], np.r_[theta * (1.0 - share), theta * share])
    cells = np.column_stack([cells[:, 0], slots.searchsorted(cells[:, 1])])
    return CellWeights(cells, weights.unit, Profile(moved[:-1].astype(float)))


_KEPT = 0.8  # of the donors that a run of periods starts with
_LONGEST_HISTORY = 400


class Segment(NamedTuple):
    """Periods ``start:stop`` of the cohort adopting at `first`, and its history ``entry:end``."""

    entry: int
    end: int
    first: int
    start: int
    stop: int


def first_treated(sample: Sample) -> Positions:
    """Return each unit's first treated period; T if it has none."""
    on = sample.treated
    return np.where(on.any(axis=1), on.argmax(axis=1), on.shape[1])


def history(sample: Sample) -> Mask:
    """Flag the observed cells that come before a unit's first treatment."""
    steps = np.arange(sample.treated.shape[1])
    return sample.remember(
        "history", lambda: sample.untreated & (steps < first_treated(sample)[:, None])
    )


def segments(sample: Sample, season: int) -> Iterator[Segment]:
    """Yield each cohort's runs of periods. A run ends before too many of its donors adopt."""
    adoption = first_treated(sample)
    known = history(sample)
    waiting = (adoption[:, None] > np.arange(known.shape[1])).sum(axis=0)
    for first in np.unique(adoption[sample.treated_units]).tolist():
        treated = sample.treated_units[adoption[sample.treated_units] == first]
        wanted = np.flatnonzero(sample.targets[treated].any(axis=0) & known.any(axis=0))
        earlier = np.flatnonzero(known[treated].any(axis=0))
        while len(wanted) and len(earlier):
            end = int(earlier[-1]) + 1
            entry = max(int(earlier[0]), end - max(_LONGEST_HISTORY, 2 * season))
            run = wanted[waiting[wanted] >= _KEPT * waiting[wanted[0]]]
            yield Segment(entry, end, first, int(run[0]), int(run[-1]) + 1)
            wanted = wanted[len(run) :]


def units_of(sample: Sample, segment: Segment) -> tuple[Positions, Positions, Mask]:
    """Return a segment's donors, its treated units, and those units' estimable cells in it."""
    adoption = first_treated(sample)
    known = history(sample)
    before = known[:, segment.entry : segment.end]
    run = slice(segment.start, segment.stop)
    donors = (adoption >= segment.stop) & before.any(axis=1) & known[:, run].any(axis=1)
    cells = sample.targets[:, run] & known[donors, run].any(axis=0)
    treated = (
        (adoption == segment.first) & cells.any(axis=1) & (before @ before[donors].any(axis=0))
    )
    return np.flatnonzero(donors), np.flatnonzero(treated), cells[treated]


_STRAY = 0.1  # of the history: so few missing periods cost nothing, unless the last is one
_TRIALS = 2000
_FEWEST_TRIED = 10
_MOST_TRIED = 100  # in all, and donors for each pattern of missing periods
_FOLDS = 5
_MOST_DONORS = 1000
_CHUNK = 500_000  # numbers held at once


def _mean_errors(
    paths: Floats,
    seen: Mask,
    counts: Floats,
    tried: Positions,
    masks: Mask,
    length: int,
    parameters: Hyperparameters | None,
) -> Floats:
    """Return (masks × tried) mean errors of some donors, seen only where each mask is true."""
    before = masks.shape[1]
    rest = np.setdiff1d(np.arange(len(paths)), tried)
    copies = np.tile(paths[tried], (len(masks), 1))
    known = np.tile(seen[tried], (len(masks), 1))
    kept = np.pad(np.repeat(masks, len(tried), axis=0), ((0, 0), (0, paths.shape[1] - before)))
    common = np.broadcast_to(paths[rest].mean(axis=0), copies.shape)
    filled = fill_missing(copies, common, kept, ~kept & (np.arange(paths.shape[1]) < before))
    stacked = np.vstack([paths[rest], filled])
    observed = np.vstack([seen[rest], known & kept])
    block = DonorBlock(stacked, observed, counts[rest], before, length, parameters)
    errors = (copies - block.synthetic)[:, -length:] - block.offsets()
    means: Floats = errors.mean(axis=1).reshape(len(masks), -1)
    return means


def error_inflation(
    paths: Floats,
    seen: Mask,
    counts: Floats,
    histories: Mask,
    length: int,
    parameters: Hyperparameters | None,
) -> Floats:
    """Return ``RMSE(history) / RMSE(complete)``, at least 1, for each of the `histories`.

    Each RMSE is that of donors as placebo units, with the history's missing periods hidden.
    The first three arrays are the donors', as a `DonorBlock` takes them.
    """
    factors = np.ones(len(histories))
    short = ~histories[:, -1] | (histories.mean(axis=1) < 1.0 - _STRAY)
    if not short.any() or len(paths) < 2:
        return factors
    masks, kinds = np.unique(histories[short], axis=0, return_inverse=True)
    rows = np.random.default_rng(0).permutation(len(paths))
    rows = rows[np.argsort(-seen[rows].sum(axis=1), kind="stable")][:_MOST_DONORS]
    donors = paths[rows], seen[rows], counts[rows]
    n = min(len(rows), int(np.clip(_TRIALS // len(masks), _FEWEST_TRIED, _MOST_TRIED)))
    masks = np.vstack([np.ones_like(masks[:1]), masks])
    folds = np.array_split(np.arange(n), min(n, _FOLDS))
    parts = np.array_split(masks, min(len(masks), 1 + masks.size * len(folds[0]) // _CHUNK))
    errors = np.block(
        [
            [_mean_errors(*donors, fold, part, length, parameters) for fold in folds]
            for part in parts
        ]
    )
    # Each donor counts at its own noise, or the largest would decide alone.
    own = donors[0][:n] - np.median(donors[0], axis=0)
    noise = np.abs(np.diff(own, axis=1)).mean(axis=1)
    squares = ((errors / (noise + 0.25 * np.median(noise) + TINY)) ** 2).sum(axis=1)
    factors[short] = np.sqrt(np.maximum(squares[1:] / (squares[0] + TINY), 1.0))[kinds.ravel()]
    return factors

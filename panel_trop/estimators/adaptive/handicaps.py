"""What gaps in a treated unit's history cost, found by giving the same gaps to donors."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.adaptive.block import Block, Lesson
from panel_trop.estimators.adaptive.time_model import TINY
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.filling import fill_gaps
from panel_trop.estimators.sample import Mask, Rows

_STRAY = 0.1  # of the history: gaps that cost next to nothing, unless the last period is one
_TRIALS, _FEWEST_TRIED, _MOST_TRIED = 2000, 10, 100  # in all, and donors for each set of gaps
_FOLDS = 5
_MOST_DONORS = 1000
_CHUNK = 500_000  # numbers held at once


def _mean_errors(
    paths: Floats,
    seen: Mask,
    counts: Floats,
    tried: Rows,
    masks: Mask,
    length: int,
    lesson: Lesson | None,
) -> Floats:
    """Return (masks × tried) errors of some donors, predicted from the rest with those gaps."""
    before, rest = masks.shape[1], np.setdiff1d(np.arange(len(paths)), tried)
    copies, known = np.tile(paths[tried], (len(masks), 1)), np.tile(seen[tried], (len(masks), 1))
    kept = np.pad(np.repeat(masks, len(tried), axis=0), ((0, 0), (0, paths.shape[1] - before)))
    common = np.broadcast_to(paths[rest].mean(axis=0), copies.shape)
    filled = fill_gaps(copies, common, kept, ~kept & (np.arange(paths.shape[1]) < before))
    cast = np.vstack([paths[rest], filled]), np.vstack([seen[rest], known & kept])
    block = Block(*cast, counts[rest], before, length, lesson)
    errors = (copies - block.synthetic)[:, -length:] - block.offsets()
    means: Floats = errors.mean(axis=1).reshape(len(masks), -1)
    return means


def handicaps(
    paths: Floats, seen: Mask, counts: Floats, histories: Mask, length: int, lesson: Lesson | None
) -> Floats:
    """Return how many times larger the donors' errors are with each of the `histories`.

    The first three arrays are the donors', as a `Block` takes them.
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
        [[_mean_errors(*donors, fold, part, length, lesson) for fold in folds] for part in parts]
    )
    # Each donor counts at its own noise, or the largest would decide alone.
    own = donors[0][:n] - np.median(donors[0], axis=0)
    noise = np.abs(np.diff(own, axis=1)).mean(axis=1)
    squares = ((errors / (noise + 0.25 * np.median(noise) + TINY)) ** 2).sum(axis=1)
    factors[short] = np.sqrt(np.maximum(squares[1:] / (squares[0] + TINY), 1.0))[kinds.ravel()]
    return factors

"""Orders the units by their content, so that no random choice depends on names or row order."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.sample import Sample


@functools.lru_cache(maxsize=8)
def _mixing(n_periods: int) -> Floats:
    return np.random.default_rng(0).random((3, n_periods))


def _signature(values: Floats, cells: Mask) -> Floats:
    """Reduce each unit's cells to one number that a shift or a rescaling leaves alone."""
    cells = cells & ~np.isnan(values)
    used = values[cells]
    if not len(used):
        return np.zeros(len(values))
    centre = used.sum() / len(used)
    used = used - centre
    squares = used * used
    spread = math.sqrt(squares.sum() / len(used))
    if spread <= 1e-13 * abs(centre):
        return np.zeros(len(values))
    scaled = np.where(cells, values - centre, 0.0) / math.copysign(spread, (squares * used).sum())
    signature: Floats = (scaled * _mixing(values.shape[1])[0]).sum(axis=1)
    return signature


def content_order(
    sample: Sample, extras: Iterable[Floats], clusters: Positions | None
) -> Positions:
    """Return the units in order.

    Treated outcomes only order units that are alike in everything that tuning sees.
    """
    mixing = _mixing(sample.outcome.shape[1])
    key = _signature(sample.outcome, sample.untreated)
    key += (sample.untreated * mixing[1] + sample.treated * mixing[2]).sum(axis=1)
    if len(set(key.tolist())) == len(key):
        return key.argsort(kind="stable")
    used = sample.untreated | sample.treated
    keys = [key, *(_signature(values, used) for values in (*sample.covariates, *extras))]
    treated = _signature(sample.outcome, sample.treated)
    for values in (key, treated):
        if clusters is not None:
            keys.append(np.bincount(clusters, values).astype(float)[clusters].round(9))
    return np.lexsort([treated, *keys[::-1]])


@dataclass(frozen=True)
class DrawOrder:
    """The labels of a study's clusters, and of its units, in the order of its draws."""

    clusters: tuple[Hashable, ...]
    units: tuple[Hashable, ...]

    def suits(self, other: DrawOrder) -> bool:
        """Say whether the two studies have the same clusters."""
        return set(self.clusters) == set(other.clusters)

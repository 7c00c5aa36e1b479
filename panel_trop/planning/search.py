"""Searches sets of units for a small detectable effect, from each unit's own past errors."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows

_EXHAUSTIVE = 100_000  # sets
_STARTS = 30
_CHUNK = 5_000


@dataclass(frozen=True, eq=False)
class Screen:
    """Scores a set as the effect that it needs: its interval's half-width, and then its own error.

    Attributes
    ----------
    errors : (N, windows) array
        Each unit's error, were it alone treated.
    variances : (N,) array
        That of each unit's error, as a test would judge it.
    weights : (N,) array
        Those of the units in a set's average.
    levels : (N,) array
        The score is divided by their average, which gives percentages or, with ones, nothing.
    critical, margin : float
        The normal quantiles for the test's size and for its power.
    """

    errors: Floats
    variances: Floats
    weights: Floats
    levels: Floats
    critical: float
    margin: float

    def scores(self, sets: Rows, seen: Floats | None = None) -> Floats:
        """Score each row of `sets`. `seen` replaces the mean square of the sums of their errors."""
        shares = self.weights[sets] / self.weights[sets].sum(axis=1, keepdims=True)
        judged = (shares**2 * self.variances[sets]).sum(axis=1)
        if seen is None:
            seen = (np.einsum("sk,skw->sw", shares, self.errors[sets]) ** 2).mean(axis=1)
        needed = self.critical * np.sqrt(judged) + self.margin * np.sqrt((judged + seen) / 2.0)
        scores: Floats = needed / (shares * self.levels[sets]).sum(axis=1)
        return scores


@dataclass(frozen=True, eq=False)
class Limits:
    """A set holds all of `included`, and others from `free`, with `shares` that sum to a range."""

    included: Rows
    free: Rows
    shares: Floats
    low: float = -np.inf
    high: float = np.inf

    def excess(self, sets: Rows) -> Floats:
        """Return how far each set's share lies outside the range."""
        share = self.shares[sets].sum(axis=1)
        excess: Floats = np.maximum(np.maximum(self.low - share, share - self.high) - 1e-12, 0.0)
        return excess

    def whole(self, picks: Rows) -> Rows:
        """Add the included units to each row."""
        return np.hstack([np.tile(self.included, (len(picks), 1)), picks]).astype(np.intp)


def _ranked(screen: Screen, limits: Limits, picks: Rows) -> Rows:
    """Order some picks: first by how far they break the limits, and then by their score."""
    sets = limits.whole(picks)
    scores = [screen.scores(sets[k : k + _CHUNK]) for k in range(0, len(sets), _CHUNK)]
    return picks[np.lexsort([np.concatenate(scores), limits.excess(sets)])]


def _descend(screen: Screen, limits: Limits, pick: Rows, keep: int) -> Rows:
    """Swap one unit at a time while that helps. Returns the best sets around the last one."""
    while True:
        near, start = [], set(pick.tolist())
        for place in range(len(pick)):
            others = np.setdiff1d(limits.free, pick)
            swaps = np.tile(pick, (len(others) + 1, 1))
            swaps[1:, place] = others
            near.append(_ranked(screen, limits, swaps)[:keep])
            pick = near[-1][0]
        if set(pick.tolist()) == start:
            return np.vstack(near)


def best_sets(screen: Screen, limits: Limits, size: int, keep: int, seed: int) -> Rows:
    """Return up to `keep` sets of `size` units within the limits, the best first."""
    wanted = size - len(limits.included)
    if math.comb(len(limits.free), wanted) <= _EXHAUSTIVE:
        picks = np.array(list(itertools.combinations(limits.free, wanted)), np.intp)
    else:
        rng = np.random.default_rng([seed, 8])
        starts = (rng.choice(limits.free, wanted, replace=False) for _ in range(_STARTS))
        found = np.vstack([_descend(screen, limits, start, keep) for start in starts])
        picks = np.unique(np.sort(found, axis=1), axis=0)
    sets = limits.whole(_ranked(screen, limits, picks)[:keep])
    return sets[limits.excess(sets) == 0.0]

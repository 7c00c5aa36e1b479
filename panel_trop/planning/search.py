"""Searches sets of candidates for a small detectable effect, from each one's own past errors.

A design is an array of (arms × size) candidates. Arms share none.
"""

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
_WEAKEST = 4.0  # the power of the mean over arms: high, since a test is as good as its worst arm
_HOPELESS = 0.1  # of the room that a bootstrap leaves a percentage; below it, none is counted on


@dataclass(frozen=True, eq=False)
class Screen:
    """Scores a set as the effect that it needs: its interval's half-width, and then its own error.

    Attributes
    ----------
    errors : (N, windows) array
        Each candidate's error, were it alone treated.
    variances : (N,) array
        That of each candidate's error, as a test would judge it.
    weights : (N,) array
        Those of the candidates in a set's average.
    levels : (N,) array
        The score is divided by their average, which gives percentages or, with ones, nothing.
    critical, margin : float
        The normal quantiles for the test's size and for its power.
    resampling : float
        The critical value of a test that resamples the treated units; zero for a placebo.
    handicaps : (N,) array, optional
        A set's score is multiplied by their mean. Its cost is not.
    """

    errors: Floats
    variances: Floats
    weights: Floats
    levels: Floats
    critical: float
    margin: float
    resampling: float = 0.0
    handicaps: Floats | None = None

    def _shares(self, sets: Rows) -> Floats:
        shares: Floats = self.weights[sets] / self.weights[sets].sum(axis=-1, keepdims=True)
        return shares

    def needed(self, sets: Rows, seen: Floats | None = None) -> Floats:
        """Return the amount that each set needs. `seen` replaces its errors' mean square."""
        shares = self._shares(sets)
        judged = (shares**2 * self.variances[sets]).sum(axis=-1)
        if seen is None:
            seen = (np.einsum("...k,...kw->...w", shares, self.errors[sets]) ** 2).mean(axis=-1)
        needed: Floats = self.critical * np.sqrt(judged) + self.margin * np.sqrt(
            (judged + seen) / 2
        )
        return needed

    def scores(self, sets: Rows, needed: Floats) -> Floats:
        """Return what each set needs, over its level."""
        shares, levels = self._shares(sets), self.levels[sets]
        level = (shares * levels).sum(axis=-1)
        scores: Floats = needed / level
        if self.handicaps is not None:
            scores = scores * self.handicaps[sets].mean(axis=-1)
        if self.resampling:  # unequal gains widen such a test, until it finds no percentage at all
            used = self.resampling**2 * (shares**2 * (levels / level[..., None] - 1) ** 2).sum(-1)
            scores = scores / np.where(
                used < 1 - _HOPELESS, np.sqrt(abs(1 - used)), _HOPELESS / (1 + used)
            )
        return scores


def overall(scores: Floats) -> Floats:
    """Return each design's score, from those of its arms."""
    worst = np.maximum(scores.max(axis=-1), 1e-300)
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(scores / worst[..., None], nan=1.0)
    mean: Floats = worst * np.mean(ratios**_WEAKEST, axis=-1) ** (1.0 / _WEAKEST)
    return mean


@dataclass(frozen=True, eq=False)
class Limits:
    """A design holds all of `included`, and others from `free`.

    Each arm's `shares` sum to a range. An effect of one in a candidate adds up to its `totals`,
    which cost each arm its `costs`, and all arms together spend at most the `cap`.
    """

    included: Rows
    free: Rows
    shares: Floats
    low: float = -np.inf
    high: float = np.inf
    totals: Floats | None = None
    costs: tuple[float, ...] = ()
    cap: float = np.inf

    def excess(self, designs: Rows) -> Floats:
        """Return how far the arms' shares lie outside the range."""
        share = self.shares[designs].sum(axis=-1)
        excess = np.maximum(np.maximum(self.low - share, share - self.high) - 1e-12, 0.0)
        summed: Floats = excess.sum(axis=-1)
        return summed

    def spending(self, designs: Rows, needed: Floats) -> Floats:
        """Return what the designs would cost, if their arms need these amounts."""
        if self.totals is None:
            return np.zeros(len(designs))
        spent: Floats = (needed * self.totals[designs].sum(axis=-1)) @ np.array(self.costs)
        return spent


def _ranked(screen: Screen, limits: Limits, designs: Rows) -> Rows:
    """Order designs by how far they break the shares, then the cap, and then by their score."""
    parts = (designs[k : k + _CHUNK] for k in range(0, len(designs), _CHUNK))
    needed = np.concatenate([screen.needed(part) for part in parts])
    over = np.maximum(limits.spending(designs, needed), limits.cap)
    return designs[
        np.lexsort([overall(screen.scores(designs, needed)), over, limits.excess(designs)])
    ]


def _moves(limits: Limits, design: Rows, arm: int, place: int) -> Rows:
    """Return the design, and all that differ from it by who stands in one place."""
    own, (n_arms, size) = design[arm, place], design.shape
    outside = limits.free[:0] if own in limits.included else np.setdiff1d(limits.free, design)
    rivals = np.flatnonzero(np.arange(design.size) // size != arm)  # the other arms' places
    moves = np.tile(design.ravel(), (1 + len(outside) + len(rivals), 1))
    moves[1:, arm * size + place] = np.r_[outside, design.ravel()[rivals]]
    moves[1 + len(outside) + np.arange(len(rivals)), rivals] = own
    return moves.reshape(-1, n_arms, size)


def _descend(screen: Screen, limits: Limits, design: Rows, keep: int) -> Rows:
    """Swap one candidate at a time while that helps. Returns the best designs near the last."""
    visited = set()
    while (mark := np.sort(design).tobytes()) not in visited:
        visited.add(mark)
        near = []
        for arm, place in np.ndindex(design.shape):
            near.append(_ranked(screen, limits, _moves(limits, design, arm, place))[:keep])
            design = near[-1][0]
    return np.concatenate(near)


def _distinct(designs: Rows, alike: bool) -> Rows:
    """Drop repeats. Arms that are `alike` can change places."""
    designs = np.sort(designs)
    if alike:
        designs = np.take_along_axis(designs, np.argsort(designs[..., :1], axis=1), axis=1)
    return np.unique(designs, axis=0)


def best_designs(
    screen: Screen, limits: Limits, shape: tuple[int, int], keep: int, seed: int
) -> Rows:
    """Return up to `keep` designs of (arms, size) within the shares, the best first.

    Those over the cap come last, the cheapest first.
    """
    n_arms, size = shape
    wanted = n_arms * size - len(limits.included)
    if n_arms == 1 and math.comb(len(limits.free), wanted) <= _EXHAUSTIVE:
        picks = np.array(list(itertools.combinations(limits.free, wanted)), np.intp)
        designs = np.hstack([np.tile(limits.included, (len(picks), 1)), picks])[:, None]
    else:
        rng = np.random.default_rng([seed, 8])
        picked = (rng.choice(limits.free, wanted, replace=False) for _ in range(_STARTS))
        starts = (np.r_[limits.included, pick].reshape(size, n_arms).T for pick in picked)
        found = np.concatenate([_descend(screen, limits, start, keep) for start in starts])
        designs = _distinct(found, alike=len(set(limits.costs)) <= 1)
    designs = _ranked(screen, limits, designs)[:keep]
    return designs[limits.excess(designs) == 0.0]

"""The search for sets of units that the other units predict well.

A design is an array of (arms × size) candidates. Arms share none.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.adaptive.block import FEWEST
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.sample import Sample
from panel_trop.inference.prediction_errors import residual_noise, two_way_residuals
from panel_trop.planning.aa_tests import run_aa_tests
from panel_trop.planning.history import Case, UntreatedHistory
from panel_trop.planning.power_curve import Goal
from panel_trop.runtime.parallel import Workers

_EXTREME = 0.15  # the share of the units at one end of the sizes that may be penalised
_UNLIKE = 1.5  # the ratio to the median size beyond which they are
_LARGE_PENALTY = 1.5
_SMALL_PENALTY = 8.0  # the smallest have far more to gain, in amounts


def _left_out(history: UntreatedHistory, task: tuple[int, int]) -> Floats:
    """Return each unit's mean error in a window, were it alone treated; NaN if it has none."""
    n_post, stop = task
    estimator = history.estimator
    sample = history.sample.until(stop)
    start = stop - n_post
    n = len(sample.outcome)
    errors = np.full(len(sample.outcome), np.nan)
    both = sample.untreated[:, :start].any(axis=1) & sample.untreated[:, start:].any(axis=1)
    both &= ~np.isnan(estimator.sizes(sample.until(start)))
    if both.sum() < FEWEST:
        return errors
    fullest = np.argmax(both * sample.untreated.sum(axis=1))  # a copy of it is the treated unit
    sample = sample.take(np.r_[np.arange(n), fullest])
    hidden = np.arange(n + 1) == n
    sample = sample.hiding(np.outer(hidden, np.arange(stop) >= start) & sample.untreated)
    core, fitted = estimator.core(sample)
    core = core if core.traits.holds_errors else Adaptive()
    for found in core.left_out(fitted, np.arange(n), folded=False):
        cells = (~np.isnan(found.errors)).sum(axis=1)
        errors[found.controls] = np.nansum(found.errors, axis=1) / np.where(cells, cells, np.nan)
    return errors * estimator.sizes(sample)[:n]


def unit_errors(history: UntreatedHistory, n_post: int, ends: Positions) -> Floats:
    """Return (units × windows) errors of adaptive weights, with each unit left out in turn."""
    tasks = [(n_post, int(end)) for end in ends]
    with Workers(history.run, history) as workers:
        workers.stage("Screening units", len(tasks))
        return np.column_stack(workers.map(_left_out, history, tasks, [1.0] * len(tasks)))


def unit_means(sample: Sample, values: Floats) -> Floats:
    """Return each unit's mean over its observed periods."""
    means: Floats = np.where(sample.untreated, values, 0.0).sum(axis=1)
    return means / np.maximum(sample.untreated.sum(axis=1), 1)


def _size_penalties(history: UntreatedHistory) -> Floats | None:
    """Steer the search from the units that are the noisiest for their size, as they are fitted.

    Those are the largest in levels, and the smallest under ``relative=True``. A search is drawn to
    them, and once it has them all, no control is like them and the test rejects too often.
    """
    sizes = unit_means(history.sample, history.sample.outcome)
    if history.scale.kind != "level" or sizes.min() < 0.0:
        return None
    few = max(2, round(_EXTREME * len(sizes)))
    ordered = np.sort(sizes)
    if history.estimator.traits.relative:
        extreme = (sizes <= ordered[few - 1]) & (_UNLIKE * sizes < np.median(sizes))
        return np.where(extreme, _SMALL_PENALTY, 1.0)
    extreme = (sizes >= ordered[-few]) & (sizes > _UNLIKE * np.median(sizes))
    return np.where(extreme, _LARGE_PENALTY, 1.0)


def screen_of(history: UntreatedHistory, errors: Floats, goal: Goal, relative: bool) -> Screen:
    """Return the screen for some leave-one-unit-out errors.

    A unit's variance is the mean of two estimates: its mean squared error in the few windows, and
    its noise in the many one-period changes, rescaled to match those errors on average.
    """
    sample = history.sample
    seen = ~np.isnan(errors)
    squares = np.nansum(errors**2, axis=1) / np.maximum(seen.sum(axis=1), 1)
    # Noise is pulled towards the median on the fit's own scale, or a town would get a city's.
    fitted = history.estimator.core(sample)[1]
    sizes = history.estimator.sizes(sample)
    residuals = two_way_residuals(fitted, history.size)
    scales = residual_noise(residuals, history.size, np.arange(len(residuals)))
    scales = (scales * np.nan_to_num(sizes, nan=np.nanmax(sizes))) ** 2
    known = seen.any(axis=1)
    typical = scales * np.mean((squares / scales)[known])
    variances = (typical + squares) / 2.0
    weights = unit_means(sample, sample.cell_weights)
    ones = np.ones(len(errors))
    levels = unit_means(sample, sample.outcome) if relative else ones
    critical, margin = special.ndtri([goal.quantile, goal.power])
    # A missing window counts as zero, and the others are scaled up to keep the mean square.
    scaling = np.sqrt(seen.shape[1] / np.maximum(seen.sum(axis=1), 1))
    filled = np.where(seen, errors, 0.0) * scaling[:, None]
    return Screen(
        filled, variances, weights, levels, critical, margin, penalties=_size_penalties(history)
    )


def refitted(
    history: UntreatedHistory,
    designs: Sequence[tuple[Positions, ...]],
    n_post: int,
    ends: Positions,
) -> Floats:
    """Return each arm's mean squared error under the user's estimator; inf if it has none."""
    cases = [Case(arms, n_post, int(end)) for arms in designs for end in ends]
    untested = replace(history, inference=replace(history.inference, cov_type="none"))
    results = run_aa_tests(untested, cases, "Refitting the best sets")
    errors = np.reshape(
        [[r.error for r in arms] for arms in results], (len(designs), len(ends), -1)
    )
    count = np.isfinite(errors).sum(axis=1)
    return np.where(count > 0, np.nansum(errors**2, axis=1) / np.maximum(count, 1), np.inf)


_EXHAUSTIVE = 100_000  # sets
_STARTS = 30
_CHUNK = 5_000
_WEAKEST = 4.0  # the power of the mean over arms: high, since a test is as good as its worst arm
_HOPELESS = 0.1  # of the room that a bootstrap leaves a percentage; below it, none is counted on


@dataclass(frozen=True, eq=False)
class Screen:
    """Scores a set by its approximate minimum detectable effect, with no refit.

    That is ``critical × √v + margin × √((v + e) / 2)``, where ``v`` is the variance of the set's
    average as a test would estimate it, and ``e`` its mean squared error in the windows.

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
    penalties : (N,) array, optional
        A set's score is multiplied by their mean. Its cost is not.
    """

    errors: Floats
    variances: Floats
    weights: Floats
    levels: Floats
    critical: float
    margin: float
    resampling: float = 0.0
    penalties: Floats | None = None

    def _shares(self, sets: Positions) -> Floats:
        shares: Floats = self.weights[sets] / self.weights[sets].sum(axis=-1, keepdims=True)
        return shares

    def needed(self, sets: Positions, seen: Floats | None = None) -> Floats:
        """Return the amount that each set needs. `seen` replaces its errors' mean square."""
        shares = self._shares(sets)
        judged = (shares**2 * self.variances[sets]).sum(axis=-1)
        if seen is None:
            seen = (np.einsum("...k,...kw->...w", shares, self.errors[sets]) ** 2).mean(axis=-1)
        half_width = self.critical * np.sqrt(judged)
        needed: Floats = half_width + self.margin * np.sqrt((judged + seen) / 2)
        return needed

    def scores(self, sets: Positions, needed: Floats) -> Floats:
        """Return what each set needs, over its level."""
        shares = self._shares(sets)
        levels = self.levels[sets]
        level = (shares * levels).sum(axis=-1)
        scores: Floats = needed / level
        if self.penalties is not None:
            scores = scores * self.penalties[sets].mean(axis=-1)
        if self.resampling:  # unequal gains widen such a test, until it finds no percentage at all
            used = self.resampling**2 * (shares**2 * (levels / level[..., None] - 1) ** 2).sum(-1)
            scores = scores / np.where(
                used < 1 - _HOPELESS, np.sqrt(abs(1 - used)), _HOPELESS / (1 + used)
            )
        return scores


def overall(scores: Floats) -> Floats:
    """Return each design's score: the power mean of its arms' scores, of order `_WEAKEST`."""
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

    included: Positions
    free: Positions
    shares: Floats
    low: float = -np.inf
    high: float = np.inf
    totals: Floats | None = None
    costs: tuple[float, ...] = ()
    cap: float = np.inf

    def excess(self, designs: Positions) -> Floats:
        """Return how far the arms' shares lie outside the range."""
        share = self.shares[designs].sum(axis=-1)
        excess = np.maximum(np.maximum(self.low - share, share - self.high) - 1e-12, 0.0)
        summed: Floats = excess.sum(axis=-1)
        return summed

    def spending(self, designs: Positions, needed: Floats) -> Floats:
        """Return what the designs would cost, if their arms need these amounts."""
        if self.totals is None:
            return np.zeros(len(designs))
        spent: Floats = (needed * self.totals[designs].sum(axis=-1)) @ np.array(self.costs)
        return spent


def _ranked(screen: Screen, limits: Limits, designs: Positions) -> Positions:
    """Order designs by how far they break the shares, then the cap, and then by their score."""
    parts = (designs[k : k + _CHUNK] for k in range(0, len(designs), _CHUNK))
    needed = np.concatenate([screen.needed(part) for part in parts])
    over = np.maximum(limits.spending(designs, needed), limits.cap)
    return designs[
        np.lexsort([overall(screen.scores(designs, needed)), over, limits.excess(designs)])
    ]


def _moves(limits: Limits, design: Positions, arm: int, place: int) -> Positions:
    """Return the design, and all that differ from it by who stands in one place."""
    own = design[arm, place]
    n_arms, size = design.shape
    outside = limits.free[:0] if own in limits.included else np.setdiff1d(limits.free, design)
    rivals = np.flatnonzero(np.arange(design.size) // size != arm)  # the other arms' places
    moves = np.tile(design.ravel(), (1 + len(outside) + len(rivals), 1))
    moves[1:, arm * size + place] = np.r_[outside, design.ravel()[rivals]]
    moves[1 + len(outside) + np.arange(len(rivals)), rivals] = own
    return moves.reshape(-1, n_arms, size)


def _descend(screen: Screen, limits: Limits, design: Positions, keep: int) -> Positions:
    """Swap one candidate at a time while that helps. Returns the best designs near the last."""
    visited = set()
    while np.sort(design).tobytes() not in visited:
        visited.add(np.sort(design).tobytes())
        near = []
        for arm, place in np.ndindex(design.shape):
            near.append(_ranked(screen, limits, _moves(limits, design, arm, place))[:keep])
            design = near[-1][0]
    return np.concatenate(near)


def _distinct(designs: Positions, alike: bool) -> Positions:
    """Drop repeats. Arms that are `alike` can change places."""
    designs = np.sort(designs)
    if alike:
        designs = np.take_along_axis(designs, np.argsort(designs[..., :1], axis=1), axis=1)
    return np.unique(designs, axis=0)


def best_designs(
    screen: Screen, limits: Limits, shape: tuple[int, int], keep: int, seed: int
) -> Positions:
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

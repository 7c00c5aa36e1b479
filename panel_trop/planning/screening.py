"""What the earlier windows say of each unit, and the refits of the sets that look best."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from panel_trop.estimators.adaptive.block import FEWEST
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.inference.noise import residual_noise, two_way_residuals
from panel_trop.parallel import Workers
from panel_trop.planning.goal import Goal
from panel_trop.planning.history import Case, History
from panel_trop.planning.rehearsal import rehearse
from panel_trop.planning.search import Screen

_EXTREME, _UNLIKE = 0.15, 1.5  # the share of the units at one end, and their ratio to the median
_LARGE_HANDICAP, _SMALL_HANDICAP = 1.5, 8.0  # the smallest have far more to gain, in amounts


def _left_out(history: History, task: tuple[int, int]) -> Floats:
    """Return each unit's mean error in a window, were it alone treated; NaN if it has none."""
    (n_post, stop), estimator = task, history.estimator
    sample, start = history.sample.until(stop), stop - n_post
    n, errors = len(sample.outcome), np.full(len(sample.outcome), np.nan)
    both = sample.untreated[:, :start].any(axis=1) & sample.untreated[:, start:].any(axis=1)
    both &= ~np.isnan(estimator.sizes(sample.until(start)))
    if both.sum() < FEWEST:
        return errors
    fullest = np.argmax(both * sample.untreated.sum(axis=1))  # a copy of it plays the treated
    sample, hidden = sample.take(np.r_[np.arange(n), fullest]), np.arange(n + 1) == n
    sample = sample.hiding(np.outer(hidden, np.arange(stop) >= start) & sample.untreated)
    core, fitted = estimator.core(sample)
    core = core if core.traits.holds_errors else Adaptive()
    for found in core.left_out(fitted, np.arange(n), folded=False):
        cells = (~np.isnan(found.errors)).sum(axis=1)
        errors[found.controls] = np.nansum(found.errors, axis=1) / np.where(cells, cells, np.nan)
    return errors * estimator.sizes(sample)[:n]


def unit_errors(history: History, n_post: int, ends: Rows) -> Floats:
    """Return (units × windows) errors of adaptive weights, with each unit left out in turn."""
    tasks = [(n_post, int(end)) for end in ends]
    with Workers(history.run, history) as workers:
        workers.stage("Screening units", len(tasks))
        return np.column_stack(workers.map(_left_out, history, tasks, [1.0] * len(tasks)))


def unit_means(sample: Sample, values: Floats) -> Floats:
    """Return each unit's mean over its observed periods."""
    means: Floats = np.where(sample.untreated, values, 0.0).sum(axis=1)
    return means / np.maximum(sample.untreated.sum(axis=1), 1)


def _handicaps(history: History) -> Floats | None:
    """Steer the search from the units that are the noisiest for their size, as they are fitted.

    Those are the largest in levels, and the smallest under ``relative=True``. A search is drawn to
    them, and once it has them all, no control is like them and the test rejects too often.
    """
    sizes = unit_means(history.sample, history.sample.outcome)
    if history.scale.kind != "level" or sizes.min() < 0.0:
        return None
    few, ordered = max(2, round(_EXTREME * len(sizes))), np.sort(sizes)
    if history.estimator.traits.relative:
        extreme = (sizes <= ordered[few - 1]) & (_UNLIKE * sizes < np.median(sizes))
        return np.where(extreme, _SMALL_HANDICAP, 1.0)
    extreme = (sizes >= ordered[-few]) & (sizes > _UNLIKE * np.median(sizes))
    return np.where(extreme, _LARGE_HANDICAP, 1.0)


def screen_of(history: History, errors: Floats, goal: Goal, relative: bool) -> Screen:
    """Blend two views of a unit's variance: its few errors, and its many one-period changes."""
    sample, seen = history.sample, ~np.isnan(errors)
    squares = np.nansum(errors**2, axis=1) / np.maximum(seen.sum(axis=1), 1)
    # Noise is pulled towards the median on the fit's own scale, or a town would get a city's.
    fitted, sizes = history.estimator.core(sample)[1], history.estimator.sizes(sample)
    residuals = two_way_residuals(fitted, history.size)
    scales = residual_noise(residuals, history.size, np.arange(len(residuals)))
    scales = (scales * np.nan_to_num(sizes, nan=np.nanmax(sizes))) ** 2
    known = seen.any(axis=1)
    typical = scales * np.mean((squares / scales)[known])
    variances = (typical + squares) / 2.0
    weights, ones = unit_means(sample, sample.cell_weights), np.ones(len(errors))
    levels = unit_means(sample, sample.outcome) if relative else ones
    critical, margin = special.ndtri([goal.quantile, goal.power])
    filled = (
        np.where(seen, errors, 0.0) * np.sqrt(seen.shape[1] / np.maximum(seen.sum(1), 1))[:, None]
    )
    return Screen(
        filled, variances, weights, levels, critical, margin, handicaps=_handicaps(history)
    )


def refitted(
    history: History, designs: Sequence[tuple[Rows, ...]], n_post: int, ends: Rows
) -> Floats:
    """Return each arm's mean squared error under the user's estimator; inf if it has none."""
    cases = [Case(arms, n_post, int(end)) for arms in designs for end in ends]
    untested = replace(history, inference=replace(history.inference, cov_type="none"))
    readings = rehearse(untested, cases, "Refitting the best sets")
    errors = np.reshape(
        [[r.error for r in arms] for arms in readings], (len(designs), len(ends), -1)
    )
    count = np.isfinite(errors).sum(axis=1)
    return np.where(count > 0, np.nansum(errors**2, axis=1) / np.maximum(count, 1), np.inf)

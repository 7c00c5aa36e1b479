"""The held-out cells of a large panel, in an order that lets a comparison stop early.

Squared errors are so uneven that a few cells decide a comparison. The order is therefore that of
a priority sample (Duffield, Lund and Thorup, 2007), with the noisy cells likely to come first. Any
start of it gives an unbiased estimate of the total over all the cells, and a standard error, which
falls to zero at the end.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample

_LEAST_GROWTH = 1.3  # from the last stage but one to the last
_EVEN, _BY_UNIT, _BY_CELL = 0.2, 0.3, 0.5  # shares of a cell's expected squared error
_NOISY = 4.0  # times the mean. Such a cell is always hidden alone
_UNITS_PER_HIDDEN, _LONGEST_RUN = 6, 20


def _relative(values: Floats) -> Floats:
    result: Floats = values / (values.mean() or 1.0)
    return result


def expected_errors(sample: Sample, cells: Rows, pilots: Floats) -> Floats:
    """Guess each cell's squared error, with a mean of 1, from those of some candidates."""
    changes = np.diff(np.where(sample.untreated, first_stage(sample).adjusted, np.nan), axis=1)
    seen = ~np.isnan(changes)
    common = np.nansum(changes, axis=0) / np.maximum(seen.sum(axis=0), 1)
    noise = np.nansum((changes - common) ** 2, axis=1) / np.maximum(seen.sum(axis=1), 1)
    own = np.mean([_relative(errors) for errors in pilots], axis=0)
    sizes: Floats = _EVEN + _BY_UNIT * _relative(noise[cells[:, 0]]) + _BY_CELL * own
    return sizes


def runs_of(periods: Rows, sizes: Floats, n_units: Rows) -> Rows:
    """Number the sets of cells that one solve may hide.

    The cells are in the order of time, and `n_units` counts each period's untreated units.
    """
    limits = np.clip(n_units // _UNITS_PER_HIDDEN, 1, _LONGEST_RUN)
    firsts, first, room = np.arange(len(periods)), 0, 0
    quiet = np.flatnonzero(sizes <= _NOISY * sizes.mean())
    for own in np.split(quiet, np.flatnonzero(np.diff(periods[quiet])) + 1):
        most = int(limits[periods[own[0]]])
        n_parts = math.ceil(len(own) / most)
        for part in (own[k::n_parts] for k in range(n_parts)):
            if len(part) > room or n_parts > 1:
                first, room = part[0], most
            firsts[part], room = first, room - len(part)
    return np.unique(firsts, return_inverse=True)[1]


@dataclass(frozen=True)
class PrioritySample:
    """Runs of cells, in the order in which they are scored. A run may be a single cell.

    Attributes
    ----------
    cells : (C, 2) array
    bounds : (R + 1,) array
        Where each run starts in `cells`, and the end.
    sizes : (R,) array
        How much each run is expected to add to a difference between two candidates.
    chances : list of arrays
        For each stage, the probability that each run so far had of being among them.
    unseen : array
        For each stage, the variance of a total whose terms are the `sizes`.
    """

    cells: Rows
    bounds: Rows
    sizes: Floats
    chances: list[Floats]
    unseen: Floats

    @classmethod
    def draw(cls, cells: Rows, sizes: Floats, runs: Rows, first: int, seed: int) -> PrioritySample:
        """Order the runs in stages, which start with `first` of them and double their number.

        Within a stage they keep their own order, for the warm starts.
        """
        sizes = np.sqrt(np.bincount(runs, sizes * sizes))
        priority = sizes / np.random.default_rng([seed, 7]).random(len(sizes))
        order, ends = np.argsort(-priority), [len(sizes)]
        while _LEAST_GROWTH * first < len(sizes):
            ends.insert(-1, first)
            first *= 2
        thresholds = np.append(priority[order], 1e-300)[ends]
        order = np.concatenate([np.sort(stage) for stage in np.split(order, ends[:-1])])
        sizes, bounds = sizes[order], np.r_[0, np.bincount(runs)[order].cumsum()]
        chances = np.minimum(sizes / thresholds[:, None], 1.0)
        return cls(
            cells[np.argsort(np.argsort(order)[runs], kind="stable")],
            bounds,
            sizes,
            [row[:end] for row, end in zip(chances, ends, strict=True)],
            (1.0 / chances - 1.0) @ sizes**2,
        )

    def runs_by(self, stage: int) -> int:
        """Return the number of runs up to the end of a stage; none before the first."""
        return len(self.chances[stage]) if stage >= 0 else 0

    def terms(self, errors: Floats, stage: int) -> Floats:
        """Return the terms whose sum estimates the total of `errors` over all the cells."""
        size = self.runs_by(stage)
        totals = errors[: self.bounds[size]]
        if len(totals) > size:
            totals = np.add.reduceat(totals, self.bounds[:size])
        return totals / self.chances[stage]

    @cached_property
    def _variances(self) -> list[Floats]:
        """For each stage, two rows that turn the squared terms into a variance of their sum.

        The first is the usual one. It misses the large differences that no sampled cell has shown
        yet, so the second takes the terms to be typical of their sizes.
        """
        return [
            np.array([1.0 - p, (p / self.sizes[: len(p)]) ** 2 * (unseen / len(p))])
            for p, unseen in zip(self.chances, self.unseen, strict=True)
        ]

    def standard_error(self, terms: Floats, stage: int) -> float:
        """Return that of the sum of some `terms`."""
        return math.sqrt(max(self._variances[stage].dot(terms * terms).tolist()))

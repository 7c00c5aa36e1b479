"""Adaptive weights on any sample.

The prediction has the balancing form of equation 9 in "Triply Robust Panel Estimators",
``Ŷ_it = Σ_s θ_ts Y_is + Σ_j ω_ij (Y_jt − Σ_s θ_ts Y_js)``, but the weights are our own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.adaptive import patterns
from panel_trop.estimators.adaptive.block import (
    FEWEST,
    DonorBlock,
    Hyperparameters,
    training_donors,
)
from panel_trop.estimators.adaptive.patterns import Segment, error_inflation
from panel_trop.estimators.adaptive.time_model import (
    WINDOW,
    ForecasterCache,
    TimeModel,
    describe,
    find_season,
    fit_time_model,
)
from panel_trop.estimators.base import (
    CellWeights,
    EstimableCells,
    Estimate,
    Estimator,
    LeftOut,
    Profile,
    Traits,
)
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample, fill_missing
from panel_trop.exceptions import PanelError, TuningWarning, counted
from panel_trop.runtime.arguments import check_integer
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.runtime.two_way import two_way_fit


class _FittedSegment(NamedTuple):
    """A segment's donors, its treated units, their estimable cells and their weights."""

    segment: Segment
    donors: Positions
    treated: Positions
    cells: Mask
    block: DonorBlock


class _AdaptiveState(NamedTuple):
    """What a fit hands to its draws; see `Adaptive`."""

    held: Mapping[Segment, Hyperparameters | None]
    model: TimeModel | None
    counts_holes: bool = False


def standardised(sample: Sample) -> tuple[Floats, float, float]:
    """Return each unit's path until its first treatment, filled in, and the centre and scale."""
    outcome = first_stage(sample).adjusted
    known = patterns.history(sample)
    adoption = patterns.first_treated(sample)
    donors = known & (adoption == adoption.max())[:, None]
    used = outcome[donors if donors.sum() > 1 else known]
    centre = float(used.mean())
    scale = max(float(used.std()), 1e-9 * abs(centre)) or 1.0
    paths = np.where(known, (outcome - centre) / scale, 0.0)
    steps = np.arange(known.shape[1])
    missing = ~known & (steps < adoption[:, None]) & known.any(axis=1, keepdims=True)
    if missing.any():
        additive = two_way_fit(paths, known, sample.counts)
        if np.isnan(additive).any():  # interpolate across the periods in which nothing is seen
            for row in additive:
                found = ~np.isnan(row)
                if found.any():
                    row[:] = np.interp(steps, steps[found], row[found])
        paths = fill_missing(paths, additive, known, missing)
    return paths, centre, scale


def _training_cells(known: Mask, donors: Positions, segment: Segment) -> tuple[Positions, slice]:
    """Return the cells that a time model is estimated on."""
    rows = donors[training_donors(len(donors))]
    return rows, slice(int(known[rows].any(axis=0).argmax()), segment.stop)


def _inflation(cohort: list[_FittedSegment], sample: Sample, paths: Floats) -> Floats:
    """Return `error_inflation` for each unit of a cohort, in the first segment that predicts it."""
    known = patterns.history(sample)
    factors = np.zeros(len(paths))
    for segment, donors, treated, _, block in cohort:
        used = (donors, slice(segment.entry, segment.stop))
        new = treated[factors[treated] == 0.0]
        histories = known[new, segment.entry : segment.end]
        length = segment.stop - segment.start
        factors[new] = error_inflation(
            paths[used], known[used], sample.counts[donors], histories, length, block.parameters
        )
    return factors[factors != 0.0]


def _cohort_errors(
    cohort: list[_FittedSegment],
    controls: Positions,
    sample: Sample,
    paths: Floats,
    scale: float,
    folded: bool,
) -> LeftOut:
    """Return the leave-one-unit-out errors of those `controls` that are donors of one cohort."""
    known = patterns.history(sample)
    placebos = [np.intersect1d(controls, fitted.donors) for fitted in cohort]
    treated = np.unique(np.concatenate([fitted.treated for fitted in cohort]))
    scored = np.unique(np.concatenate(placebos))
    units = np.r_[treated, scored]
    inflation = _inflation(cohort, sample, paths) if folded else 1.0
    errors = np.full(paths.shape, np.nan)
    one_step = np.full(paths.shape, np.nan)
    # The first segment has the most donors, so it comes last and overwrites the others' residuals.
    for (segment, donors, own, _, block), rows in zip(cohort[::-1], placebos[::-1], strict=True):
        ahead, earlier = block.left_out(donors.searchsorted(rows), folded)
        errors[rows, segment.start : segment.stop] = ahead
        one_step[np.r_[own, rows], segment.entry + 1 : segment.end] = earlier
    errors = np.where(known, scale * errors, np.nan)[scored]
    seen = known[units] & (np.cumsum(known[units], axis=1) > 1)
    residuals = np.where(seen, scale * one_step[units], np.nan)[:, : cohort[0].segment.end]
    return LeftOut(treated, scored, errors, residuals, inflation=inflation, one_step=True)


@dataclass(frozen=True)
class Adaptive(Estimator):
    """Adaptive weights. A `season` of None is looked for.

    The other fields are set only in draws.

    Attributes
    ----------
    held : mapping, optional
        The fit's hyperparameters for each segment, where draws keep them.
    model : TimeModel, optional
        The fit's time model, where the panel is too long to estimate one in each draw.
    counts_holes : bool, optional
        Whether the fit's season counted the periods that are absent for every unit.
    """

    season: int | None = None
    held: Mapping[Segment, Hyperparameters | None] | None = field(default=None, compare=False)
    model: TimeModel | None = field(default=None, compare=False)
    counts_holes: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.season is not None and check_integer("season", self.season, 0) == 1:
            raise PanelError("season must be 2 periods or more, 0 for none, or None to look.")

    @property
    def traits(self) -> Traits:
        return Traits(
            "Adaptive", donors="not-yet-treated", apart=True, holds_errors=True, one_step=True
        )

    def _segments(self, sample: Sample) -> Iterator[tuple[Segment, Positions, Positions, Mask]]:
        """Yield each segment with its donors, treated units and cells, cohort by cohort."""
        for segment in self.held or patterns.segments(sample, self.season or 0):
            donors, treated, cells = patterns.units_of(sample, segment)
            if len(treated):
                yield segment, donors, treated, cells

    def _finds_season(self, sample: Sample) -> bool:
        paths = standardised(sample)[0]
        known = patterns.history(sample)
        return any(
            find_season(paths[_training_cells(known, donors, segment)])
            for segment, donors, _, _ in self._segments(sample)
            if min(len(donors), segment.end - segment.entry) >= FEWEST
        )

    def _slots(self, sample: Sample) -> Positions | None:
        """Return the periods' slots, if there are holes between them and a season is in play."""
        slots = sample.positions(self.season)
        if slots[-1] < len(slots):
            return None
        counts = self.counts_holes if self.season is None else bool(self.season)
        if counts is None and sample.targets.any():
            counts = any(map(self._finds_season, (sample, patterns.with_holes(sample, slots))))
        return slots if counts else None

    def estimable(self, sample: Sample) -> EstimableCells:
        slots = self._slots(sample)
        if slots is not None:
            wide = self.estimable(patterns.with_holes(sample, slots))
            return EstimableCells(wide.targets[:, slots], wide.filled[:, slots])
        if (self.season or 0) >= sample.outcome.shape[1]:
            raise PanelError(
                f"season={self.season} does not repeat in {sample.outcome.shape[1]} periods."
            )
        targets = np.zeros(sample.outcome.shape, bool)
        needed = np.zeros(sample.outcome.shape, bool)
        for segment, donors, treated, cells in self._segments(sample):
            targets[treated, segment.start : segment.stop] = cells
            needed[donors, segment.entry : segment.stop] = True
            needed[treated, segment.entry : segment.end] = True
        return EstimableCells(targets, needed & ~sample.untreated)

    def cost(self, sample: Sample) -> tuple[int, float]:
        blocks = max(1, len(self.held or list(patterns.segments(sample, self.season or 0))))
        return blocks, blocks * 20.0 * sample.outcome.size

    def _fit_segments(self, sample: Sample, paths: Floats) -> Iterator[_FittedSegment]:
        """Yield the segments' weights. Each may take megabytes, so callers must not keep all."""
        known = patterns.history(sample)
        models = dict[tuple[bytes, int], TimeModel]()
        cache = ForecasterCache()
        for segment, donors, treated, cells in self._segments(sample):
            before = segment.end - segment.entry
            given: Hyperparameters | TimeModel | None = None
            if self.held is not None:
                given = self.held.get(segment)
            elif min(len(donors), before) >= FEWEST:
                key = (donors.tobytes(), segment.stop)
                if self.model is None and key not in models:
                    seen = _training_cells(known, donors, segment)
                    counts = sample.counts[seen[0]]
                    model = fit_time_model(paths[seen], known[seen], counts, self.season)
                    models[key] = replace(model, cache=cache)
                given = self.model or models[key]
            used = np.r_[donors, treated], slice(segment.entry, segment.stop)
            length = segment.stop - segment.start
            counts = sample.counts[donors]
            block = DonorBlock(paths[used], known[used], counts, before, length, given)
            yield _FittedSegment(segment, donors, treated, cells, block)

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        slots = self._slots(sample)
        if slots is None:
            estimate = self._fit(sample, detailed)
        else:
            wide = self._fit(patterns.with_holes(sample, slots), detailed)
            estimate = patterns.estimate_at(wide, slots)
        state = estimate.state._replace(counts_holes=slots is not None)
        notices = list(estimate.notices)
        season = max((own.model.season for own in state.held.values() if own), default=0)
        if detailed and season and sample.grid:
            notices += sample.grid.notices(f"the season of {season}", self.season)
        return replace(estimate, state=state, notices=tuple(notices))

    def _fit(self, sample: Sample, detailed: bool) -> Estimate:
        stage = first_stage(sample)
        paths, centre, scale = standardised(sample)
        predicted = np.full(paths.shape, np.nan)
        held = dict[Segment, Hyperparameters | None]()
        largest = None
        n_unweighted = 0
        for fitted in self._fit_segments(sample, paths):
            segment, _, treated, cells, block = fitted
            offsets = block.offsets()
            ahead = block.synthetic[:, segment.start - segment.entry :] + offsets
            wanted = cells | sample.untreated[treated, segment.start : segment.stop]
            predicted[treated, segment.start : segment.stop] = np.where(wanted, ahead, np.nan)
            if all(other.first != segment.first for other in held):
                in_sample = block.synthetic[:, : segment.end - segment.entry] + offsets[:, :1]
                predicted[treated, segment.entry : segment.end] = in_sample
            held[segment] = block.parameters
            if block.parameters is None:
                n_unweighted += int(cells.sum())
            elif largest is None or cells.sum() > largest.cells.sum():
                largest = fitted
        counterfactual = centre + scale * predicted + (sample.outcome - stage.adjusted)
        counterfactual[~(sample.untreated | sample.targets)] = np.nan
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        model = largest.block.parameters.model if largest and largest.block.parameters else None
        state = _AdaptiveState(held, model if paths.shape[1] > WINDOW else None)
        estimate = Estimate(effects, counterfactual, stage.coefficients, state=state)
        if not detailed:
            return estimate
        notes = ["Adaptive weights are this package's own method, and not the TROP paper's."]
        if largest and model:
            notes += describe(model, largest.block.kinds(), len({s.first for s in held}) > 1)
        if (sample.untreated & ~patterns.history(sample)).any():
            notes.append("Periods after a unit's first treatment are never used for comparison.")
        message = (
            f"For {counted(n_unweighted, 'treated cell')} there are fewer than {FEWEST} donors or "
            f"{FEWEST} earlier periods to learn from, so the weights there are equal, as in DID."
        )
        notices = (TuningWarning(message),) if n_unweighted else ()
        return replace(estimate, notes=tuple(notes), notices=notices)

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        slots = self._slots(sample)
        if slots is not None:
            sample = patterns.with_holes(sample, slots)
        paths, _, scale = standardised(sample)
        segments = self._fit_segments(sample, paths)
        scored = (fitted for fitted in segments if np.isin(fitted.donors, controls).any())
        by_cohort = []
        for _, cohort in itertools.groupby(scored, lambda fitted: fitted.segment.first):
            own = _cohort_errors(list(cohort), controls, sample, paths, scale, folded)
            by_cohort.append(own if slots is None else replace(own, errors=own.errors[:, slots]))
        return by_cohort

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        held, model, counts_holes = estimate.state
        return Adaptive(self.season, held if hold else None, model, counts_holes)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        slots = self._slots(sample)
        if slots is not None:
            wide = self.weights(patterns.with_holes(sample, slots))
            yield from (patterns.weights_at(weights, slots) for weights in wide)
            return
        n_units, n_periods = sample.outcome.shape
        paths = standardised(sample)[0]
        for segment, donors, treated, cells, block in self._fit_segments(sample, paths):
            for unit, wanted, (omega, thetas) in zip(treated, cells, block.weights(), strict=True):
                across = np.bincount(donors, omega, n_units).astype(float)
                for k in np.flatnonzero(wanted):
                    along = np.pad(thetas[k], (segment.entry, n_periods - segment.end))
                    cell = np.array([[unit, segment.start + k]])
                    yield CellWeights(cell, Profile(across), Profile(along))

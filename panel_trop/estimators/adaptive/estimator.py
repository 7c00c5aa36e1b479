"""Adaptive weights on any sample.

The prediction has the balancing form of equation 9 in "Triply Robust Panel Estimators",
``Ŷ_it = Σ_s θ_ts Y_is + Σ_j ω_ij (Y_jt − Σ_s θ_ts Y_js)``, but the weights are our own.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.adaptive import patterns as holes
from panel_trop.estimators.adaptive import patterns as spans
from panel_trop.estimators.adaptive.block import FEWEST, Block, Lesson, teachers
from panel_trop.estimators.adaptive.patterns import Span, handicaps
from panel_trop.estimators.adaptive.time_model import (
    WINDOW,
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


class _Part(NamedTuple):
    span: Span
    donors: Positions
    members: Positions
    cells: Mask
    block: Block


def standardised(sample: Sample) -> tuple[Floats, float, float]:
    """Return each unit's path until its first treatment, filled in, and the centre and scale."""
    outcome = first_stage(sample).adjusted
    known = spans.history(sample)
    donors = known & (spans.first_treated(sample) == spans.first_treated(sample).max())[:, None]
    used = outcome[donors if donors.sum() > 1 else known]
    centre = float(used.mean())
    scale = max(float(used.std()), 1e-9 * abs(centre)) or 1.0
    paths = np.where(known, (outcome - centre) / scale, 0.0)
    gaps = ~known & (np.arange(known.shape[1]) < spans.first_treated(sample)[:, None])
    gaps = gaps & known.any(axis=1, keepdims=True)
    if gaps.any():
        additive = two_way_fit(paths, known, sample.counts)
        steps = np.arange(known.shape[1])
        for row in additive if np.isnan(additive).any() else ():
            found = ~np.isnan(row)
            if found.any():  # across the periods in which nothing is seen
                row[:] = np.interp(steps, steps[found], row[found])
        paths = fill_missing(paths, additive, known, gaps)
    return paths, centre, scale


def _studied(known: Mask, donors: Positions, span: Span) -> tuple[Positions, slice]:
    """Return the cells that a time model is learnt from."""
    rows = donors[teachers(len(donors))]
    return rows, slice(int(known[rows].any(axis=0).argmax()), span.stop)


def _handicaps(parts: list[_Part], sample: Sample, paths: Floats) -> Floats:
    """Return what its gaps cost each unit of a cohort, in the first run that predicts it."""
    known = spans.history(sample)
    costs = np.zeros(len(paths))
    for span, donors, members, _, block in parts:
        used = (donors, slice(span.entry, span.stop))
        new = members[costs[members] == 0.0]
        theirs = paths[used], known[used], sample.counts[donors]
        histories = known[new, span.entry : span.end]
        costs[new] = handicaps(*theirs, histories, span.stop - span.start, block.lesson)
    return costs[costs != 0.0]


@dataclass(frozen=True)
class Adaptive(Estimator):
    """A `season` of None is looked for. Draws are given `lessons`, or else a long `model`.

    They are also told whether the fit `counts_holes`: the periods that are absent for every unit.
    """

    season: int | None = None
    lessons: Mapping[Span, Lesson | None] | None = field(default=None, compare=False)
    model: TimeModel | None = field(default=None, compare=False)
    counts_holes: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.season is not None and check_integer("season", self.season, 0) == 1:
            raise PanelError("season must be 2 periods or more, 0 for none, or None to look.")

    @property
    def traits(self) -> Traits:
        return Traits(
            "Adaptive",
            donors="not-yet-treated",
            apart=True,
            holds_errors=True,
            one_step=True,
        )

    def _casts(self, sample: Sample) -> Iterator[tuple[Span, Positions, Positions, Mask]]:
        for span in self.lessons or spans.cut(sample, self.season or 0):
            donors, members, cells = spans.cast(sample, span)
            if len(members):
                yield span, donors, members, cells

    def _finds_season(self, sample: Sample) -> bool:
        paths = standardised(sample)[0]
        known = spans.history(sample)
        return any(
            find_season(paths[_studied(known, donors, span)])
            for span, donors, _, _ in self._casts(sample)
            if min(len(donors), span.end - span.entry) >= FEWEST
        )

    def _slots(self, sample: Sample) -> Positions | None:
        """Return the periods' slots, if there are holes between them and a season is in play."""
        slots = sample.positions(self.season)
        if slots[-1] < len(slots):
            return None
        counts = self.counts_holes if self.season is None else bool(self.season)
        if counts is None and sample.targets.any():
            counts = any(map(self._finds_season, (sample, holes.with_holes(sample, slots))))
        return slots if counts else None

    def estimable(self, sample: Sample) -> EstimableCells:
        slots = self._slots(sample)
        if slots is not None:
            wide = self.estimable(holes.with_holes(sample, slots))
            return EstimableCells(wide.targets[:, slots], wide.filled[:, slots])
        if (self.season or 0) >= sample.outcome.shape[1]:
            raise PanelError(
                f"season={self.season} does not repeat in {sample.outcome.shape[1]} periods."
            )
        targets, needed = np.zeros((2, *sample.outcome.shape), bool)
        for span, donors, members, cells in self._casts(sample):
            targets[members, span.start : span.stop] = cells
            needed[donors, span.entry : span.stop] = needed[members, span.entry : span.end] = True
        return EstimableCells(targets, needed & ~sample.untreated)

    def cost(self, sample: Sample) -> tuple[int, float]:
        blocks = max(1, len(self.lessons or list(spans.cut(sample, self.season or 0))))
        return blocks, blocks * 20.0 * sample.outcome.size

    def _parts(self, sample: Sample, paths: Floats) -> Iterator[_Part]:
        known = spans.history(sample)
        models = dict[tuple[bytes, int], TimeModel]()
        for span, donors, members, cells in self._casts(sample):
            before = span.end - span.entry
            taught = (self.lessons or {}).get(span)
            model = None
            if self.lessons is None and min(len(donors), before) >= FEWEST:
                key = (donors.tobytes(), span.stop)
                if key not in models:
                    seen = _studied(known, donors, span)
                    given = (paths[seen], known[seen], sample.counts[seen[0]], self.season)
                    models[key] = self.model or fit_time_model(*given)
                model = models[key]
            used = np.r_[donors, members], slice(span.entry, span.stop)
            length = span.stop - span.start
            counts = sample.counts[donors]
            block = Block(paths[used], known[used], counts, before, length, taught or model)
            yield _Part(span, donors, members, cells, block)

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        slots = self._slots(sample)
        found = self._fit(sample if slots is None else holes.with_holes(sample, slots), detailed)
        found = found if slots is None else holes.estimate_at(found, slots)
        lessons, model = found.state
        notices = list(found.notices)
        season = max((lesson.model.season for lesson in lessons.values() if lesson), default=0)
        if detailed and season and sample.grid:
            notices += sample.grid.notices(f"the season of {season}", self.season)
        return replace(found, state=(lessons, model, slots is not None), notices=tuple(notices))

    def _fit(self, sample: Sample, detailed: bool) -> Estimate:
        stage = first_stage(sample)
        paths, centre, scale = standardised(sample)
        predicted = np.full(paths.shape, np.nan)
        lessons = dict[Span, Lesson | None]()
        largest = None
        plain = 0
        for part in self._parts(sample, paths):
            span = part.span
            block = part.block
            offsets = part.block.offsets()
            ahead = block.synthetic[:, span.start - span.entry :] + offsets
            wanted = part.cells | sample.untreated[part.members, span.start : span.stop]
            predicted[part.members, span.start : span.stop] = np.where(wanted, ahead, np.nan)
            if all(other.first != span.first for other in lessons):
                fitted = block.synthetic[:, : span.end - span.entry] + offsets[:, :1]
                predicted[part.members, span.entry : span.end] = fitted
            lessons[span] = block.lesson
            if block.lesson is None:
                plain += int(part.cells.sum())
            elif largest is None or part.cells.sum() > largest.cells.sum():
                largest = part
        counterfactual = centre + scale * predicted + (sample.outcome - stage.adjusted)
        counterfactual[~(sample.untreated | sample.targets)] = np.nan
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        model = largest.block.lesson.model if largest and largest.block.lesson else None
        kept = model if paths.shape[1] > WINDOW else None
        estimate = Estimate(effects, counterfactual, stage.coefficients, state=(lessons, kept))
        if not detailed:
            return estimate
        notes = ["Adaptive weights are this package's own method, and not the paper's."]
        if largest and model:
            notes += describe(model, largest.block.kinds(), len({s.first for s in lessons}) > 1)
        if (sample.untreated & ~spans.history(sample)).any():
            notes.append("Periods after a unit's first treatment are never used for comparison.")
        message = (
            f"For {counted(plain, 'treated cell')} there are fewer than {FEWEST} donors or "
            f"{FEWEST} earlier periods to learn from, so the weights there are equal, as in DID."
        )
        return replace(
            estimate, notes=tuple(notes), notices=(TuningWarning(message),) * (plain > 0)
        )

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        slots = self._slots(sample)
        sample = sample if slots is None else holes.with_holes(sample, slots)
        paths, _, scale = standardised(sample)
        known = spans.history(sample)
        runs: dict[int, list[tuple[_Part, Positions]]] = {}
        for part in self._parts(sample, paths):
            rows = np.intersect1d(controls, part.donors)
            if len(rows):
                runs.setdefault(part.span.first, []).append((part, rows))
        found = []
        for parts in runs.values():
            members = np.unique(np.concatenate([part.members for part, _ in parts]))
            units = np.r_[members, np.unique(np.concatenate([rows for _, rows in parts]))]
            errors, surprises = np.full((2, *paths.shape), np.nan)
            costs = _handicaps([part for part, _ in parts], sample, paths) if folded else 1.0
            for (span, donors, own, _, block), rows in parts[::-1]:  # the first run has most donors
                run = slice(span.start, span.stop)
                history = slice(span.entry + 1, span.end)
                errors[rows, run], surprises[np.r_[own, rows], history] = block.left_out(
                    donors.searchsorted(rows), folded
                )
            errors = np.where(known, scale * errors, np.nan)[units[len(members) :]]
            seen = known[units] & (np.cumsum(known[units], axis=1) > 1)
            surprises = np.where(seen, scale * surprises[units], np.nan)[:, : span.end]
            errors = errors if slots is None else errors[:, slots]
            others = units[len(members) :]
            found.append(LeftOut(members, others, errors, surprises, True, costs, one_step=True))
        return found

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        lessons, model, counts_holes = estimate.state
        return Adaptive(self.season, lessons if hold else None, model, counts_holes)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        slots = self._slots(sample)
        if slots is not None:
            wide = self.weights(holes.with_holes(sample, slots))
            yield from (holes.weights_at(weights, slots) for weights in wide)
            return
        n_units, n_periods = sample.outcome.shape
        for span, donors, members, cells, block in self._parts(sample, standardised(sample)[0]):
            for unit, wanted, (omega, thetas) in zip(members, cells, block.weights(), strict=True):
                across = np.bincount(donors, omega, n_units).astype(float)
                for k in np.flatnonzero(wanted):
                    along = np.pad(thetas[k], (span.entry, n_periods - span.end))
                    cell = np.array([[unit, span.start + k]])
                    yield CellWeights(cell, Profile(across), Profile(along))

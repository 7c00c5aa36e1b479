"""The two cross-validation criteria, each cut into folds that every candidate is scored on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.layout import held_out_layout, pose, target_layout
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.strata import parts
from panel_trop.estimators.trop import Trop
from panel_trop.options import Lambdas, TuningOptions
from panel_trop.solver.batch import RESAMPLING, ROUGH, Problems

FEWEST_CONTROLS = 4  # for the placebo criterion
_HELD_OUT_CELLS = 600  # with half as many, the choice on a noisy panel depends on the seed
_FOLD_CELLS = 30
_PLACEBO_CELLS, _PLACEBO_PATHS = 400, 40
_REMEMBERED = 2e7  # numbers held by all the folds, past which they are rebuilt when needed


@dataclass(frozen=True)
class FoldScores:
    """For each candidate: squared errors (NaN where nothing connects a cell), and λ_max."""

    errors: Floats
    lambda_max: Floats
    certified: Mask


class Piece(NamedTuple):
    """The problems of a fold that lie in one stratum, and the sample that they are solved on."""

    sample: Sample
    problems: Problems


def scorable_cells(sample: Sample) -> Mask:
    """Return the untreated cells; with strata, those that have a peer in their own."""
    if sample.strata is None:
        return sample.untreated
    cells = sample.untreated.copy()
    for rows in sample.by_stratum():
        cells[rows] &= cells[rows].sum(axis=0) > 1
    return cells


def stand_ins(sample: Sample) -> Rows:
    """Return the controls that can be given a treated path: with strata, those not alone."""
    controls = sample.controls
    if sample.strata is None:
        return controls
    _, stratum, sizes = np.unique(sample.strata[controls], return_inverse=True, return_counts=True)
    return controls[sizes[stratum] > 1]


def _first_seen(codes: Rows) -> Rows:
    """Return where each code first occurs. Unlike the code, that does not depend on a name."""
    _, first, index = np.unique(codes, return_index=True, return_inverse=True)
    return first[index]


def _by_stratum(sample: Sample, cells: Rows) -> list[tuple[Sample, Rows]]:
    """Return each stratum's sample, with those of the cells that are in it, in its own rows."""
    if sample.strata is None:
        return [(sample, cells)]
    codes, found = sample.strata[cells[:, 0]], []
    for code in dict.fromkeys(codes.tolist()):
        (rows, part), (unit, period) = parts(sample)[code], cells[codes == code].T
        found.append((part, np.column_stack([rows.searchsorted(unit), period])))
    return found


@dataclass(frozen=True)
class Criterion:
    """Leave-one-out (equation 5) or placebo cross-validation.

    It holds no data, so it is cheap to send to a worker. `solves` is the number of problems in
    one fold, and hopeless candidates are dropped after each number of folds in `gates`.
    """

    estimator: Trop
    options: TuningOptions
    n_folds: int
    solves: int
    gates: tuple[int, ...]

    def held_out(self, sample: Sample) -> Sequence[Rows]:
        """Return the cells of each fold of leave-one-out."""
        key = ("held out", self.options.seed, self.options.cv_cells)
        return sample.remember(key, lambda: self._held_out(sample))

    def _held_out(self, sample: Sample) -> list[Rows]:
        cells = np.argwhere(scorable_cells(sample))
        cells = cells[np.random.default_rng([self.options.seed, 1]).permutation(len(cells))]
        cells = cells[: _cells_wanted(self.options, len(cells))]
        for part in np.split(cells, [gate * _FOLD_CELLS for gate in self.gates]):
            part[:] = part[np.lexsort(part.T)]  # neighbours in time start each other well
        return np.split(cells, range(_FOLD_CELLS, len(cells), _FOLD_CELLS))

    def _placebo(self, sample: Sample, index: int) -> Sample:
        """Give treated paths to some controls. Each control has its turn before any repeats."""
        controls, treated = stand_ins(sample), sample.treated_units
        size = _paths_per_fold(sample)
        one_turn = math.ceil(len(controls) / size)
        turn, step = divmod(index, one_turn)
        rng = np.random.default_rng([self.options.seed, 2, turn])
        order = rng.permutation(controls)
        if sample.strata is None:
            chosen = np.take(order, range(step * size, (step + 1) * size), mode="wrap")
        else:  # a stratum's controls are dealt to different folds, so that some are left to compare
            order = order[np.argsort(_first_seen(sample.strata[order]), kind="stable")]
            chosen = order[rng.permutation(one_turn)[step] :: one_turn]
        models = np.random.default_rng([self.options.seed, 3, index]).permutation(treated)
        models = models[: len(chosen)]
        nothing = np.zeros_like(sample.treated)
        return replace(sample, treated=nothing, targets=nothing).imitate(chosen, sample, models)

    def _build(self, sample: Sample, index: int) -> list[Piece]:
        if self.options.cv == "loo":
            found = _by_stratum(sample, self.held_out(sample)[index])
            return [Piece(part, pose(part, held_out_layout(cells))) for part, cells in found]
        fold = self._placebo(sample, index)
        folds = [fold]
        if fold.strata is not None:
            codes = dict.fromkeys(fold.strata[fold.treated_units].tolist())
            outcome, none = first_stage(fold).adjusted, fold.covariates[:0]
            bare = replace(fold, outcome=outcome, covariates=none, slopes=None, strata=None)
            folds = [bare.take(np.flatnonzero(fold.strata == code)) for code in codes]
        method = self.estimator.method
        return [Piece(f, pose(f, target_layout(f, method))) for f in folds if f.targets.any()]

    def fold(self, sample: Sample, index: int) -> list[Piece]:
        """Return a fold's problems, stratum by stratum; none if it has no cell to predict."""
        held = (
            self.n_folds
            * len(sample.outcome)
            * (self.solves + 4 * sample.outcome.shape[1] * (self.options.cv != "loo"))
        )
        if held > _REMEMBERED:
            return self._build(sample, index)
        key = (self.options.cv, self.options.cv_cells, self.options.seed, self.estimator.method)
        return sample.remember((key, index), lambda: self._build(sample, index))

    def score(self, sample: Sample, index: int, candidates: Sequence[Lambdas]) -> FoldScores:
        """Score candidates on one fold, each started from the one before."""
        found = [self._score(*piece, candidates) for piece in self.fold(sample, index)]
        if len(found) == 1:
            return found[0]
        empty = np.empty((len(candidates), 0))
        return FoldScores(
            np.hstack([empty, *(piece.errors for piece in found)]),
            np.hstack([empty, *(piece.lambda_max for piece in found)]),
            np.all([np.ones(len(candidates), bool), *(piece.certified for piece in found)], axis=0),
        )

    def _score(self, fold: Sample, problems: Problems, candidates: Sequence[Lambdas]) -> FoldScores:
        n = len(candidates)
        size, cells = len(problems.table), problems.targets
        joint = self.estimator.method == "joint"
        table, targets = _repeated(problems, n, joint)
        rates = np.array([(c.unit, c.time, c.nn) for c in candidates]).repeat(size, axis=0)
        batch = Problems(problems.unit_distances, problems.time_distances, table, rates, targets)
        accuracy = ROUGH if self.options.cv_cells == "auto" else RESAMPLING
        solved = self.estimator.solve(fold, batch, accuracy)
        gaps = solved.gap.reshape(n, size)
        if joint:  # every cell's effect is τ
            errors = np.repeat(solved.coefficients[:, -1:], len(cells), axis=1)
        else:
            outcome = first_stage(fold).adjusted[cells[:, 0], cells[:, 1]]
            errors = outcome - solved.fitted.reshape(n, -1)
        certified = gaps.max(axis=1) < np.inf
        if not certified.all():
            errors = np.where(np.isnan(errors) & ~certified[:, None], np.inf, errors)
        return FoldScores(errors * errors, solved.lambda_max.reshape(n, size), certified)


def _repeated(problems: Problems, times: int, joint: bool) -> tuple[Rows, Rows]:
    """Return the table and the targets of the problems, once for each of several candidates."""
    if times == 1 and not joint:
        return problems.table, problems.targets
    table, cells = np.concatenate([problems.table] * times), problems.targets
    table[:, 4:] += (np.arange(times) * len(cells)).repeat(len(problems.table))[:, None]
    table[:, 4:] *= not joint
    return table, cells[:0] if joint else np.concatenate([cells] * times)


def _cells_wanted(options: TuningOptions, available: int) -> int:
    wanted = {"auto": _HELD_OUT_CELLS, "all": available}.get(str(options.cv_cells))
    return min(available, wanted or int(options.cv_cells))


def _paths_per_fold(sample: Sample) -> int:
    return min(len(sample.treated_units), len(stand_ins(sample)) // 2)


def make_criterion(sample: Sample, estimator: Trop, options: TuningOptions) -> Criterion:
    """Decide how many folds there are. Tuning always sees the first stage's residual."""
    if options.cv == "loo":
        cells = _cells_wanted(options, int(scorable_cells(sample).sum()))
        return Criterion(Trop(), options, math.ceil(cells / _FOLD_CELLS), _FOLD_CELLS, (2, 6, 12))
    paths, treated = _paths_per_fold(sample), len(sample.treated_units)
    cells = paths * sample.targets.sum() / treated
    one_turn = math.ceil(len(stand_ins(sample)) / paths)
    if options.cv_cells == "all":
        n_folds = one_turn
    elif options.cv_cells != "auto":
        n_folds = math.ceil(int(options.cv_cells) / cells)
    elif estimator.method == "joint":  # a fold gives only one error
        n_folds = _PLACEBO_PATHS if cells < 5 * _PLACEBO_CELLS else _PLACEBO_PATHS // 4
    else:
        n_folds = max(4, math.ceil(max(_PLACEBO_CELLS / cells, _PLACEBO_PATHS / paths)))
    if treated == 1:  # a second turn would repeat the first
        n_folds = min(n_folds, one_turn)
    solves = math.ceil(len(target_layout(sample, estimator.method)) * paths / treated)
    return Criterion(Trop(estimator.method), options, n_folds, solves, (math.ceil(n_folds / 4),))

"""The two cross-validation criteria. Each says which untreated cells a fold hides and predicts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panel_trop.aliases import Positions
from panel_trop.estimators.grouping import stratum_samples
from panel_trop.estimators.lambdas import Grid, Lambdas
from panel_trop.estimators.layout import (
    build_problems,
    held_out_layout,
    target_layout,
    time_distances,
)
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.arguments import check_choice, check_integer
from panel_trop.runtime.memory import Remembers
from panel_trop.solver.batch import Problems

FEWEST_CONTROLS = 4  # for placebo cross-validation
_CELLS = 600  # to score. With half as many, the choice on a noisy panel depends on the seed
_PATHS = 40  # to score at least, since the cells of one placebo path err together
_PLACEBO_FOLDS = 5  # among which the controls are dealt
_ROUNDS = 3  # the most placebo paths that one control gets
_FOLD_CELLS = 30  # in leave-one-out


@dataclass(frozen=True)
class TuningOptions:
    """How the three λ are chosen. With no `cv`, it is by placebos where the design allows."""

    grids: tuple[Grid, Grid, Grid] = (None, None, None)
    cv: str | None = None
    cv_cells: int | str = "auto"
    search: str = "cycle"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.cv is not None:
            check_choice("cv", self.cv, ("loo", "placebo"))
        check_choice("search", self.search, ("cycle", "grid"))
        check_integer("seed", self.seed, 0)
        if isinstance(self.cv_cells, str):
            check_choice("cv_cells", self.cv_cells, ("auto", "all"))
        else:
            check_integer("cv_cells", self.cv_cells, 1)

    @property
    def fixed(self) -> Lambdas | None:
        """The three λ, if all are given as numbers."""
        numbers = [grid for grid in self.grids if isinstance(grid, float)]
        return Lambdas(*numbers) if len(numbers) == len(self.grids) else None


@dataclass(frozen=True, eq=False)
class Fold(Remembers):
    """The part of a fold that lies in one stratum.

    It predicts the `held_out` cells one at a time, or else the sample's targets by `method`.
    """

    sample: Sample
    method: str
    held_out: Positions | None = None
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def problems(self, lambdas: Lambdas) -> Problems:
        """Return the weighted problems. Paths whose weights are the same share one."""
        key = (lambdas.time == 0.0, lambdas.unit == 0.0) if self.held_out is None else ()
        found = self.remember(key, lambda: self._build(lambdas))
        return found.at(lambdas.unit, lambdas.time, lambdas.nn)

    def _build(self, lambdas: Lambdas) -> Problems:
        if self.held_out is not None:
            return build_problems(self.sample, held_out_layout(self.held_out))
        return build_problems(
            self.sample, target_layout(self.sample, self.method, lambdas), lambdas
        )

    def clusters(self, units: Positions) -> Positions:
        """Number the cells of these `units`, so that those that err together share a number."""
        if self.held_out is not None:
            return np.arange(len(units))
        return np.zeros_like(units) if self.method == "joint" else units


@dataclass(frozen=True)
class Criterion(ABC):
    """A rule for cutting a sample into folds. It holds no data, so it is cheap to send."""

    seed: int
    n_folds: int

    @abstractmethod
    def fold(self, sample: Sample, index: int) -> list[Fold]:
        """Return one fold, stratum by stratum."""

    def stages(self) -> list[int]:
        """Return the numbers of folds after which candidates are compared. They double."""
        doubling = (2**k for k in range(self.n_folds.bit_length()))
        return [*(n for n in doubling if n < self.n_folds), self.n_folds]


@dataclass(frozen=True)
class LeaveOneOut(Criterion):
    """Equation 5: hide one untreated cell, and predict it as the local method would."""

    n_cells: int

    @classmethod
    def of(cls, sample: Sample, options: TuningOptions) -> LeaveOneOut:
        """Draw as many cells as the options ask for."""
        n_cells = len(_shuffled_cells(sample, options.seed))
        if options.cv_cells == "auto":
            n_cells = min(n_cells, _CELLS)
        elif options.cv_cells != "all":
            n_cells = min(n_cells, int(options.cv_cells))
        return cls(options.seed, math.ceil(n_cells / _FOLD_CELLS), n_cells)

    def stages(self) -> list[int]:
        """Single cells err so unevenly that the first comparison needs two folds."""
        return super().stages()[1:] or [self.n_folds]

    def _cells(self, sample: Sample) -> Positions:
        """Sort each stage's cells by period, since neighbours in time start each other well."""
        cells = _shuffled_cells(sample, self.seed)[: self.n_cells]
        stages = np.split(cells, _FOLD_CELLS * np.array(self.stages()))
        return np.concatenate([stage[np.lexsort(stage.T)] for stage in stages])

    def fold(self, sample: Sample, index: int) -> list[Fold]:
        cells = sample.remember(self, lambda: self._cells(sample))
        cells = cells[index * _FOLD_CELLS : (index + 1) * _FOLD_CELLS]
        folds = []
        for rows, part in _strata_of(sample, cells[:, 0]):
            own = cells[np.isin(cells[:, 0], rows)]
            own[:, 0] = rows.searchsorted(own[:, 0])
            folds.append(Fold(part, "local", own))
        return folds


@dataclass(frozen=True)
class PlaceboCriterion(Criterion):
    """Give the treated units' paths to controls, and predict the cells that this hides.

    A round deals every control into one of `folds_per_round` folds. Each further round moves the
    paths `shift` periods earlier, and hides as many periods at the end of the panel.
    """

    method: str
    folds_per_round: int
    shift: int

    @classmethod
    def of(cls, sample: Sample, method: str, options: TuningOptions) -> PlaceboCriterion:
        """Choose the size and the number of the folds."""
        n_controls = len(placebo_units(sample))
        paths = sample.targets[sample.treated_units]
        length = paths.sum() / len(paths)
        if options.cv_cells == "auto":
            n_paths = max(_PATHS, math.ceil(_CELLS / length))
        elif options.cv_cells == "all":
            n_paths = n_controls
        else:
            n_paths = math.ceil(int(options.cv_cells) / length)

        if method == "local":
            size = max(1, round(min(n_controls, n_paths) / _PLACEBO_FOLDS))
            # One problem for a whole path chooses as well as one for each of its cells, unless
            # the time distance has a season, which tells the cells apart.
            if _fades(sample):
                method = "paths"
        else:
            size = min(len(paths), n_controls // 2)
        folds_per_round = math.ceil(n_controls / size)

        # A path that is moved keeps at least half of its history.
        history = int(paths.any(axis=0).argmax())
        shift = min(math.ceil(length), history // (2 * (_ROUNDS - 1)))
        rounds = _ROUNDS
        if shift == 0 and (paths == paths[0]).all():  # another round would repeat the first
            rounds = 1
        n_folds = math.ceil(folds_per_round * min(n_paths / n_controls, rounds))
        if options.cv_cells == "auto":  # large blocks extent the number in very few folds
            n_folds = max(n_folds, min(_PLACEBO_FOLDS, folds_per_round * rounds))
        return cls(options.seed, n_folds, method, folds_per_round, shift)

    def fold(self, sample: Sample, index: int) -> list[Fold]:
        round_, place = divmod(index, self.folds_per_round)
        rng = np.random.default_rng([self.seed, 2, round_])
        controls = rng.permutation(placebo_units(sample))
        treated = np.resize(rng.permutation(sample.treated_units), len(controls))
        if sample.strata is not None:  # so that no fold hides all of a stratum's controls
            controls = controls[np.argsort(_first_seen(sample.strata[controls]), kind="stable")]
        dealt = slice(rng.permutation(self.folds_per_round)[place], None, self.folds_per_round)
        placebo = _with_paths(sample, controls[dealt], treated[dealt], round_ * self.shift)
        return [Fold(part, self.method) for _, part in _strata_of(placebo, placebo.treated_units)]


def placebo_units(sample: Sample) -> Positions:
    """Return the controls that are seen in some treated period, and share their stratum."""
    controls = sample.controls
    controls = controls[sample.untreated[controls] @ sample.targets.any(axis=0)]
    if sample.strata is None:
        return controls
    strata = sample.strata[controls]
    return controls[np.bincount(strata)[strata] > 1]


def _fades(sample: Sample) -> bool:
    """Say whether the time weights of the last period only fall as one goes back."""
    last = np.array([sample.outcome.shape[1] - 1.0])
    return bool((np.diff(time_distances(sample, last)) <= 0.0).all())


def _with_paths(sample: Sample, controls: Positions, treated: Positions, shift: int) -> Sample:
    """Give `controls` the treated and missing cells of `treated`, `shift` periods earlier."""
    end = sample.outcome.shape[1] - shift
    untreated = sample.untreated.copy()
    untreated[:, end:] = False
    targets = np.zeros_like(untreated)
    targets[controls, :end] = untreated[controls, :end] & sample.targets[treated, shift:]
    untreated[controls, :end] &= sample.untreated[treated, shift:]
    return replace(
        sample, untreated=untreated, treated=targets, targets=targets, weights=None, arms=None
    )


def _shuffled_cells(sample: Sample, seed: int) -> Positions:
    """Return the untreated cells in random order; with strata, those that have a peer."""

    def shuffle() -> Positions:
        scorable = sample.untreated.copy()
        if sample.strata is not None:
            for rows in sample.by_stratum():
                scorable[rows] &= scorable[rows].sum(axis=0) > 1
        cells = np.argwhere(scorable)
        return cells[np.random.default_rng([seed, 1]).permutation(len(cells))]

    return sample.remember(("shuffled cells", seed), shuffle)


def _first_seen(codes: Positions) -> Positions:
    """Return where each code first occurs. Unlike the code, that does not depend on a name."""
    _, first, index = np.unique(codes, return_index=True, return_inverse=True)
    return first[index]


def _strata_of(sample: Sample, units: Positions) -> list[tuple[Positions, Sample]]:
    """Return the rows and the sample of each stratum that holds one of the units."""
    if sample.strata is None:
        return [(np.arange(len(sample.outcome)), sample)] if len(units) else []
    return [stratum_samples(sample)[code] for code in dict.fromkeys(sample.strata[units].tolist())]

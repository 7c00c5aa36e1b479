"""Where a study's panels come from: a fitted model, or the real controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from panel_trop.data.calendar.grid import Grid
from panel_trop.data.panel import Panel, panel_of
from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Sample, plain_sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import PanelError, listed
from panel_trop.inference.placebo import Placebo
from panel_trop.options import check_integer
from panel_trop.simulation.assignment import Assignment
from panel_trop.simulation.factor_model import FactorModel

Key = tuple[int, ...]  # seeds one draw


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of a panel's units, periods and covariates."""

    units: pd.Index
    periods: pd.Index
    covariates: tuple[str, ...] = ()

    def frame(self, sample: Sample) -> pd.DataFrame:
        """Return a sample's observed cells as ``unit``, ``time``, ``y``, ``treated``."""
        order = np.argsort(sample.rows)
        i, t = np.nonzero((sample.untreated | sample.treated)[order])
        i = order[i]
        columns = {
            "unit": self.units[sample.rows[i]],
            "time": self.periods[t],
            "y": sample.outcome[i, t],
            "treated": sample.treated[i, t].astype(int),
        }
        extra = dict(zip(self.covariates, sample.covariates[:, i, t], strict=True))
        return pd.DataFrame(columns | {k + "_" * (k in columns): v for k, v in extra.items()})


class World(Protocol):
    """A source of panels whose true effects are known. Outcomes are divided by `scale`."""

    @property
    def labels(self) -> Labels: ...

    def draw(self, key: Key) -> tuple[Sample, Floats]:
        """Return a panel, and the true effect in each of its cells."""

    @property
    def scale(self) -> float: ...

    @property
    def paths(self) -> Mask:
        """The treated paths that a draw gives out."""

    def tuning_samples(self, seed: int) -> list[Sample]:
        """Return panels that hold none of the outcomes on which a study is scored."""


def plain_panel(
    function: str, formula: str | Panel, data: Any, max_cells: int, strict: bool
) -> PanelData:
    """Read a study's panel, and refuse the designs that its draws would not follow."""
    panel = panel_of(formula, data, max_cells, strict)
    if panel.arms is not None:
        raise PanelError(
            f"{function} takes one treatment, and not arms(...). Give it one arm and the controls, "
            "or a column that is 1 under any arm."
        )
    if panel.within:
        raise PanelError(
            f"{function} compares all units with each other, so it takes no strata such as "
            f"{listed(panel.within)}. Leave them out, or run it on each stratum's rows."
        )
    return panel


def standardise(sample: Sample) -> tuple[Floats, float]:
    """Return the outcome net of covariates, standardised on the untreated cells, and its scale."""
    outcome = first_stage(sample).adjusted
    used = outcome[sample.untreated]
    if not used.std() > 0.0:
        raise PanelError("The outcome is constant over the untreated cells.")
    return (outcome - used.mean()) / used.std(), float(used.std())


def treated_paths(
    panel: PanelData, sample: Sample, n_treated: int | None, n_post: int | None
) -> Mask:
    """Return the real treated paths, or as many as asked for, or a block at the end."""
    n_units, n_periods = sample.outcome.shape
    status = pd.DataFrame(panel.treatment[sample.rows[sample.treated_units]])
    paths = status.ffill(axis=1).to_numpy() == 1.0  # a gap does not end a spell
    if n_treated is None:
        n_treated = len(paths) or max(1, min(10, n_units // 4))
    n_treated = check_integer("n_treated", n_treated, 1)
    if n_post is None and len(paths):
        turns = np.linspace(0, len(paths), n_treated, endpoint=False).astype(int)
        return paths if n_treated == len(paths) else paths[np.lexsort(paths.T)[turns]]
    n_post = max(1, min(10, n_periods // 4)) if n_post is None else n_post
    if check_integer("n_post", n_post, 1) >= n_periods:
        raise PanelError(f"n_post={n_post} leaves none of the {n_periods} periods untreated.")
    return np.tile(np.arange(n_periods) >= n_periods - n_post, (n_treated, 1))


@dataclass(frozen=True, eq=False)
class Simulated:
    """Panels from a factor model, over its last periods, with the real panel's gaps."""

    model: FactorModel
    assignment: Assignment
    observed: Mask
    rows: np.ndarray
    paths: Mask
    n_controls: int | None
    effect: float
    growing: bool
    labels: Labels
    scale: float
    grid: Grid | None = None

    def draw(self, key: Key) -> tuple[Sample, Floats]:
        rng, (size, n_periods) = np.random.default_rng(key), self.paths.shape
        chosen = self.assignment.draw(rng, size)
        others = rng.permutation(np.setdiff1d(np.arange(len(self.observed)), chosen))
        units = np.concatenate([others[: self.n_controls], chosen])
        treated = np.zeros((len(units), n_periods), bool)
        in_order = self.assignment.kind == "actual" and len(chosen) == size
        treated[-len(chosen) :] = (
            self.paths if in_order else rng.permutation(self.paths)[: len(chosen)]
        )
        truth = self.effect * treated
        if self.growing:
            longest = self.paths.sum(axis=1).max()
            truth = truth * ((treated.cumsum(axis=1) - 1.0) / (longest - 1.0) if longest > 1 else 1)
        signal = (self.model.additive + self.model.interactive)[units, -n_periods:]
        outcome = signal + self.model.draw_noise(rng, len(units), n_periods) + truth
        sample = plain_sample(np.where(self.observed[units, -n_periods:], outcome, np.nan), treated)
        return replace(sample, rows=self.rows[units], grid=self.grid), truth

    def tuning_samples(self, seed: int) -> list[Sample]:
        return [self.draw((seed, 1, index))[0] for index in range(3)]


@dataclass(frozen=True, eq=False)
class RealControls:
    """The real controls, some of them given the treated paths. The true effect is zero.

    `study` holds the controls and, as its treated units, the paths to give out.
    """

    study: Study
    plan: Placebo
    labels: Labels
    scale: float

    @property
    def paths(self) -> Mask:
        return self.study.sample.treated[self.study.sample.treated_units]

    def draw(self, key: Key) -> tuple[Sample, Floats]:
        sample = self.plan.resamples(self.study, key[-1])[0].apply(self.study.sample)
        return sample, np.zeros(sample.outcome.shape)

    def tuning_samples(self, seed: int) -> list[Sample]:
        """Cut off every period that a draw may hide, and move the paths back to fit."""
        sample, first = self.draw((0,))[0], int(self.paths.any(axis=0).argmax())
        if first < 4:
            raise PanelError("Too few periods are never hidden to tune once. Use retune=True.")
        hidden = np.zeros((len(sample.outcome), first), bool)
        length = min(first // 2, int(self.paths.sum(axis=1).max()))
        hidden[sample.treated_units, first - length :] = True
        outcome = np.where(sample.untreated, sample.outcome, np.nan)[:, :first]
        early = plain_sample(outcome, hidden, sample.grid and sample.grid[:first])
        return [replace(early, covariates=sample.covariates[:, :, :first])]

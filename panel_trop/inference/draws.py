"""Runs a plan. Every treated cell's effect is kept, so that any average can reuse the draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.changes import Change
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import ConvergenceWarning, FailedDrawsWarning, PanelTropWarning
from panel_trop.inference.plans import Plan
from panel_trop.parallel import Runner

_TASK_WORK = 2e6
_PYTHON_WORK = 1e5  # around each draw. It holds the GIL, so lighter draws gain nothing from threads
_RETUNING_WORK = 1e4  # solves, roughly


@dataclass(frozen=True)
class Procedure:
    """What is repeated in each draw: `estimator` in a placebo, and `held` in the other kinds.

    With `retune` it is tuned again, and with `afresh` it holds nothing that the fit learnt.
    A `change` is made to the sample before it is drawn from.
    """

    estimator: Estimator
    held: Estimator
    retune: bool = False
    change: Change | None = None
    afresh: bool = False

    @classmethod
    def around(
        cls, estimator: Estimator, estimate: Estimate, retune: bool, change: Change | None = None
    ) -> Procedure:
        """Return the procedure whose draws show how `estimate` varies."""
        free, held = (estimator.in_draws(estimate, hold) for hold in (False, not retune))
        return cls(free, held, retune and estimator.traits.tunable, change, retune)

    def subject(self, study: Study) -> Sample:
        """Return the sample whose targets are estimated."""
        return study.sample if self.change is None else self.change.apply(study.sample)

    def fitted(self, study: Study) -> Sample:
        """Return that sample on the scale on which it is fitted.

        It keeps the targets of a unit that a change left with no size, as the draws do.
        """
        subject = self.subject(study)
        fitted = self.held.core(subject)[1]
        same = (fitted.targets == subject.targets).all()
        return fitted if same else replace(fitted, targets=subject.targets)

    def fit(self, sample: Sample, placebo: bool) -> tuple[Estimate, Estimate | None]:
        """Return the estimate and, if that has one constant effect, a rival that has not."""
        estimator = self.estimator if placebo else self.held
        if self.retune:
            estimator = estimator.tuned(sample).estimator
        estimate = estimator.fit(sample)
        if not estimator.traits.constant_effect:
            return estimate, None
        return estimate, estimator.flexible().in_draws(estimate, False).fit(sample)


@dataclass(frozen=True)
class Draws:
    """R draws of the effects at C targets.

    `counts` (R × C) says how often a cell's unit is in the draw: zero where the effect is
    absent, and throughout a draw that failed. `contrasts` are the differences from the rival.
    `actors` says which unit played each of the units that have targets.
    """

    kind: str
    effects: Floats
    counts: Floats
    coefficients: Floats
    contrasts: Floats
    certified: Mask
    actors: Rows

    @property
    def failed(self) -> int:
        return int((~self.counts.any(axis=1)).sum())

    def notices(self, purpose: str = "") -> list[PanelTropWarning]:
        """Report the draws that failed or were not certified."""
        total = f"of {len(self.effects):,} {self.kind} draws{purpose}"
        notices: list[PanelTropWarning] = []
        if self.failed and self.kind != "studentized":  # a control may lack these periods
            notices.append(
                FailedDrawsWarning(
                    f"{self.failed:,} {total} could not be estimated, because no treated cell "
                    "had a comparison in them. The standard error rests on the others."
                )
            )
        if doubtful := int((~self.certified).sum()):
            notices.append(ConvergenceWarning(f"{doubtful:,} {total} were not certified."))
        return notices


_Draw = tuple[Floats, Floats, Floats, float, bool, Rows]


def _one_draw(study: Study, subject: Sample, procedure: Procedure, plan: Plan, index: int) -> _Draw:
    effects, rivals = np.full((2, *subject.outcome.shape), np.nan)
    counts, certified = np.zeros(subject.outcome.shape), True
    coefficients = np.full(len(subject.covariates), np.nan)
    actors = np.arange(len(counts))
    for resample in plan.draw(study, index):
        sample = resample.apply(subject)
        if not sample.targets.any() or not sample.untreated.any():
            continue
        estimate, rival = procedure.fit(sample, resample.placebo)
        actors[resample.models] = resample.units[resample.actors]
        scale: Any = resample.sign
        if resample.placebo and procedure.estimator.traits.relative:  # at the model's own size
            own, theirs = (procedure.estimator.sizes(s) for s in (subject, sample))
            scale = scale * (own[resample.models] / theirs[resample.actors])[:, None]
        effects[resample.models] = scale * estimate.effects[resample.actors]
        counts[resample.models] = resample.counts[resample.actors, None]
        if rival is not None:
            rivals[resample.models] = scale * rival.effects[resample.actors]
        coefficients = estimate.coefficients
        certified &= estimate.gap < np.inf or bool(np.isnan(estimate.effects).all())
    cells = subject.targets
    effects, counts, contrast = effects[cells], counts[cells], np.nan
    absent = np.isnan(effects)
    effects[absent] = counts[absent] = 0.0
    if procedure.estimator.traits.constant_effect:
        both = np.where(np.isnan(rivals[cells]), 0.0, counts * subject.cell_weights[cells])
        contrast = (
            np.nansum(both * (effects - rivals[cells])) / both.sum() if both.any() else np.nan
        )
    return effects, counts, coefficients, contrast, certified, actors[subject.treated_units]


def _some_draws(study: Study, task: tuple[Procedure, Plan, Sequence[int]]) -> list[_Draw]:
    procedure, plan, indices = task
    subject = procedure.subject(study)
    return [_one_draw(study, subject, procedure, plan, index) for index in indices]


def run_draws(
    study: Study, procedure: Procedure, plan: Plan, runner: Runner, only: Sequence[int] = ()
) -> Draws:
    """Estimate every draw of the plan, or `only` some."""
    solves, work = procedure.estimator.cost(procedure.subject(study))
    if procedure.retune:
        work += _RETUNING_WORK * study.sample.outcome.size
    step, indices = math.ceil(_TASK_WORK / (work + _PYTHON_WORK)), only or range(plan.size)
    tasks = [(procedure, plan, indices[k : k + step]) for k in range(0, len(indices), step)]
    runner.stage(f"{plan.kind.capitalize()} draws", len(indices) * solves)
    steps, work = [len(task[2]) * solves for task in tasks], work * (work > _PYTHON_WORK)
    parts = runner.map(_some_draws, study, tasks, steps, len(indices) * work)
    columns = zip(*(draw for part in parts for draw in part), strict=True)
    return Draws(plan.kind, *(np.array(column) for column in columns))

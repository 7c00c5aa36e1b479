"""The interface of a ``cov_type``, and the part that is common to those which refit each draw."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Traits
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.clusters import SampleSizes
from panel_trop.inference.draws import Averages, Draws, Procedure, refit
from panel_trop.inference.options import InferenceOptions
from panel_trop.runtime.parallel import Runner

# Work is in the units of `Estimator.cost`.
_TASK_WORK = 2e6  # in one batch of draws
_PYTHON_WORK = 1e5  # around each draw. It holds the GIL, so lighter draws gain nothing from threads
_RETUNING_WORK = 1e4  # solves, roughly


def shareable_work(n_fits: int, work: float) -> float:
    """Return the work that threads can share in some fits, each of which costs `work`."""
    return n_fits * work if work > _PYTHON_WORK else 0.0


@dataclass(frozen=True)
class Estimand:
    """Some `averages` of the targets of a `sample`, each less any `reference` among them."""

    study: Study
    sample: Sample
    averages: Averages
    sizes: SampleSizes
    reference: int | None = None


class Method(ABC):
    """One ``cov_type``. An instance fixes the random choices, so equal ones give paired draws."""

    kind: ClassVar[str]
    size: int  # the number of refits, for the progress bar

    @classmethod
    @abstractmethod
    def of(cls, study: Study, options: InferenceOptions, traits: Traits) -> Self:
        """Return the method as a fit's options set it up."""

    @classmethod
    @abstractmethod
    def obstacle(cls, study: Study, options: InferenceOptions) -> str | None:
        """Say why it can give no standard error in this design, if it cannot."""

    @classmethod
    def cautions(cls, study: Study, options: InferenceOptions, procedure: Procedure) -> list[str]:
        """Say why its standard error may be too small in this design."""
        return []

    @abstractmethod
    def draws(self, study: Study, procedure: Procedure, runner: Runner) -> Draws:
        """Return draws of the effect in every target."""

    @abstractmethod
    def deviations(self, draws: Draws, estimand: Estimand) -> tuple[Floats, Floats]:
        """Return R × G draws whose mean squares are the variances, and the degrees of freedom."""


@dataclass(frozen=True)
class Resample:
    """Some `units` of a sample, drawn `counts` times.

    Those at `positions` give the effects of the sample's `treated` units. They are those units
    themselves, or in a `placebo` the controls that get their treatment.
    """

    units: Positions
    counts: Floats
    positions: Positions
    treated: Positions
    placebo: bool = False

    def apply(self, sample: Sample) -> Sample:
        """Return the drawn sample, in which a unit's own count is multiplied by the draw's."""
        drawn = sample.take(self.units, self.counts * sample.counts[self.units])
        return drawn.imitate(self.positions, sample, self.treated) if self.placebo else drawn


class Refitting(Method):
    """A method that fits the estimator in each draw, and makes any draw from its number alone."""

    @abstractmethod
    def resamples(self, study: Study, index: int) -> list[Resample]:
        """Return the samples of one draw. Several serve for different treated units."""

    def draws(self, study: Study, procedure: Procedure, runner: Runner) -> Draws:
        solves, work = procedure.estimator.cost(procedure.sample(study))
        if procedure.retune:
            work += _RETUNING_WORK * study.sample.outcome.size
        step = math.ceil(_TASK_WORK / (work + _PYTHON_WORK))
        batches = [range(self.size)[k : k + step] for k in range(0, self.size, step)]
        tasks = [(self, procedure, batch) for batch in batches]
        steps = [len(batch) * solves for batch in batches]
        runner.stage(f"{self.kind.capitalize()} draws", self.size * solves)
        parts = runner.map(_some_draws, study, tasks, steps, shareable_work(self.size, work))
        columns = zip(*(draw for part in parts for draw in part), strict=True)
        return Draws(self.kind, *(np.array(column) for column in columns))


_Draw = tuple[Floats, Floats, Floats, float, bool]


def _one_draw(sample: Sample, procedure: Procedure, resamples: list[Resample]) -> _Draw:
    """Return one row of each field of `Draws`."""
    effects, contrasts = np.full((2, *sample.outcome.shape), np.nan)
    counts = np.zeros(sample.outcome.shape)
    coefficients = np.full(len(sample.covariates), np.nan)
    certified = True
    for resample in resamples:
        drawn = resample.apply(sample)
        if not drawn.targets.any() or not drawn.untreated.any():
            continue
        estimator = procedure.estimator if resample.placebo else procedure.held
        _, estimate, contrast = refit(estimator, drawn, procedure.retune)
        scale: Any = 1.0
        if resample.placebo and estimator.traits.relative:  # at the treated unit's own size
            own = estimator.sizes(sample)[resample.treated, None]
            scale = own / estimator.sizes(drawn)[resample.positions, None]
        effects[resample.treated] = scale * estimate.effects[resample.positions]
        times = resample.counts[resample.positions]
        if resample.placebo:
            times = times * drawn.placebo_factors(resample.positions, sample, resample.treated)
        counts[resample.treated] = times[:, None]
        if contrast is not None:
            contrasts[resample.treated] = scale * contrast[resample.positions]
        coefficients = estimate.coefficients
        certified &= estimate.certified or bool(np.isnan(estimate.effects).all())
    cells = sample.targets
    effects = effects[cells]
    counts = counts[cells]
    absent = np.isnan(effects)
    effects[absent] = 0.0
    counts[absent] = 0.0
    mean_contrast = np.nan
    if procedure.estimator.traits.constant_effect:
        weights = np.where(np.isnan(contrasts[cells]), 0.0, counts * sample.cell_weights[cells])
        if weights.any():
            mean_contrast = np.nansum(weights * contrasts[cells]) / weights.sum()
    return effects, counts, coefficients, mean_contrast, certified


def _some_draws(study: Study, task: tuple[Refitting, Procedure, range]) -> list[_Draw]:
    """Run one batch of draws, on a worker."""
    method, procedure, indices = task
    sample = procedure.sample(study)
    return [_one_draw(sample, procedure, method.resamples(study, index)) for index in indices]


def noun(options: InferenceOptions) -> str:
    """Return the word for what is resampled, for messages: "unit" or "cluster"."""
    return "unit" if options.cluster is None else "cluster"

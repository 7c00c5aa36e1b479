"""The estimators in a study, each run on the same draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.estimators.trop import lambdas_of
from panel_trop.exceptions import (
    ConvergenceWarning,
    FailedDrawsWarning,
    PanelError,
    PanelTropWarning,
    emit,
    listed,
    suggestion,
)
from panel_trop.fitting.catalogue import (
    ESTIMATORS,
    NO_RANK,
    NO_TIME,
    NO_UNIT,
    build,
    read_specification,
)
from panel_trop.fitting.pipeline import tune_fit_test
from panel_trop.fitting.requirements import objection_to_paths
from panel_trop.inference.intervals import half_widths
from panel_trop.inference.options import InferenceOptions
from panel_trop.results.result import Result
from panel_trop.runtime.arguments import RunOptions, check_integer
from panel_trop.runtime.parallel import SERIAL, Runner, Workers
from panel_trop.simulation.report import StudyResult
from panel_trop.simulation.worlds import World
from panel_trop.tuning.tunable import tune_once

Function: TypeAlias = Callable[[pd.DataFrame], Any]
Spec: TypeAlias = str | Mapping[str, Any] | Function
Specs: TypeAlias = Sequence[Spec] | Mapping[str, Spec] | None

DEFAULT = ("trop", "sdid", "sc", "did", "mc", "difp")
_VARIANTS: dict[str, dict[str, Any]] = {
    "local": {},
    "pooled": {"method": "pooled"},
    "joint": {"method": "joint"},
    "no_time": {**NO_TIME},
    "no_unit": {**NO_UNIT},
    "no_low_rank": {**NO_RANK},
    "time_only": NO_UNIT | NO_RANK,
    "unit_only": NO_TIME | NO_RANK,
}


Contestant: TypeAlias = Estimator | Function


def _contestant(spec: Spec, seed: int) -> Contestant:
    if callable(spec):
        return spec
    name, options = read_specification(spec, aliases=_VARIANTS)
    allowed = ESTIMATORS[name].options
    for option in options:
        if option not in allowed:
            hint = suggestion(option, allowed) if allowed else "It takes none."
            raise PanelError(f"A study's {name.upper()} has no option {option!r}. {hint}")
    return build(name, seed=seed, **options)


def _title(spec: Spec) -> str:
    """Return the name under which an estimator in a list is reported."""
    if isinstance(spec, Mapping):
        return str(spec.get("estimator", "trop"))
    return spec if isinstance(spec, str) else getattr(spec, "__name__", "trop")


def _named(specs: Specs) -> dict[str, Spec]:
    if isinstance(specs, Mapping):
        return {str(name): spec for name, spec in specs.items()}
    items = [specs] if isinstance(specs, str) or callable(specs) else list(specs or ())
    names = [_title(item) for item in items]
    if len(set(names)) < len(names):
        raise PanelError(f"Estimators share a name: {listed(names, 12)}. Name them in a dict.")
    return dict(zip(names, items, strict=True))


def line_up(specs: Specs, paths: Mask, seed: int) -> dict[str, Contestant]:
    """Return the contestants by name, checked against the treated paths."""
    named = _named(DEFAULT if specs is None else specs)
    contestants = {name: _contestant(spec, seed) for name, spec in named.items()}
    if not contestants:
        raise PanelError("estimators is empty.")
    objections = {
        name: reason
        for name, contestant in contestants.items()
        if not callable(contestant) and (reason := objection_to_paths(contestant.traits, paths))
    }
    for name, reason in objections.items() if specs is not None else ():
        raise PanelError(f"{name!r} cannot take part. {reason}")
    if objections:
        *most, last = map(str.upper, objections)
        reason = next(iter(objections.values()))
        names = " and ".join(filter(None, [", ".join(most), last]))
        emit([PanelTropWarning(f"{names} are left out. {reason}")])
    return {name: one for name, one in contestants.items() if name not in objections}


_LEVEL = 0.95
_REMEDY = 'To make it faster, stop it and use fewer reps, or "pooled" in place of "trop".'


@dataclass(frozen=True)
class StudyOptions:
    """`inference_reps` is the number of draws behind each interval; None for no intervals."""

    reps: int
    estimators: Specs
    retune: bool
    inference_reps: int | None
    seed: int
    run: RunOptions

    def __post_init__(self) -> None:
        check_integer("reps", self.reps, 2)
        check_integer("seed", self.seed, 0)
        if self.inference_reps is not None:
            check_integer("inference_reps", self.inference_reps, 2)


class Attempt(Protocol):
    """A fit that may have failed, and then has no error."""

    @property
    def error(self) -> float: ...

    @property
    def certified(self) -> bool: ...

    @property
    def failure(self) -> str: ...


class Trial(NamedTuple):
    """One estimator on one draw."""

    error: float = np.nan
    cell_mse: float = np.nan
    truth: float = np.nan
    half_width: float = np.nan
    certified: bool = True
    failure: str = "no treated cell had a comparison"


def _scored(
    effects: Floats,
    truth: Floats,
    half_width: float,
    certified: bool,
    weights: Floats | None = None,
) -> Trial:
    found = ~np.isnan(effects) & (True if weights is None else weights > 0.0)
    if not found.any():
        return Trial()
    errors = (effects - truth)[found]
    error = np.average(errors, weights=None if weights is None else weights[found])
    return Trial(
        float(error), float(np.mean(errors**2)), truth[found].mean(), half_width, certified
    )


def _own_trial(function: Function, world: World, sample: Sample, truth: Floats) -> Trial:
    try:
        answer = function(world.labels.frame(sample))
    except InterruptedError:
        raise
    except Exception as error:
        return Trial(failure=f"{type(error).__name__}: {error}")
    if isinstance(answer, Result):
        units = world.labels.units[sample.rows]
        cells = answer.cell_effects.index
        i = units.get_indexer(cells.get_level_values(0))
        t = world.labels.periods.get_indexer(cells.get_level_values(1))
        half_width = answer.conf_int()["upper"].iloc[0] - answer.att
        if min(i.min(), t.min()) >= 0:
            scored = _scored(answer.cell_effects.to_numpy(), truth[i, t], half_width, True)
            return scored._replace(error=answer.att - scored.truth)
    att = getattr(answer, "att", answer)
    if not isinstance(att, Real) or not np.isfinite(float(att)):
        return Trial(failure=f"it returned {att!r:.60}, and not a number or an object with .att")
    mean = float(truth[sample.targets].mean())
    return Trial(float(att) - mean, truth=mean)


def _trial(estimator: Estimator, sample: Sample, truth: Floats, options: InferenceOptions) -> Trial:
    _, estimate, variance = tune_fit_test(estimator, Study.of(sample), options)
    half_width = np.nan
    if variance.choice.runs:
        found = variance.standard_errors(variance.overall(), SERIAL, as_asked=True)[0]
        half_width = half_widths(found.errors, found.df, _LEVEL)[0]
    return _scored(estimate.effects, truth, half_width, estimate.gap < np.inf, sample.weights)


def _one_draw(
    world: World, task: tuple[Mapping[str, Contestant], int, int, InferenceOptions]
) -> list[Trial]:
    contestants, seed, index, test = task
    sample, truth = world.draw((seed, 0, index))
    if not sample.targets.any():
        return [Trial()] * len(contestants)
    test = replace(test, seed=index)
    return [
        _own_trial(contestant, world, sample, truth)
        if callable(contestant)
        else _trial(contestant, sample, truth, test)
        for contestant in contestants.values()
    ]


def _run_trials(
    world: World,
    contestants: Mapping[str, Contestant],
    test: InferenceOptions,
    draws: range,
    seed: int,
    runner: Runner,
) -> dict[str, list[Trial]]:
    """Score every contestant on each of the draws."""
    tasks = [(contestants, seed, index, test) for index in draws]
    found = runner.map(_one_draw, world, tasks, [1.0] * len(tasks))
    return {name: [draw[k] for draw in found] for k, name in enumerate(contestants)}


def trouble(name: str, trials: Sequence[Attempt], what: str = "draw") -> list[PanelTropWarning]:
    """Return warnings of the trials that failed or were not certified. Raises if all failed."""
    failed = [trial for trial in trials if np.isnan(trial.error)]
    notices = list[PanelTropWarning]()
    total = f"of {len(trials):,} {what}s"
    if len(failed) == len(trials):
        raise PanelError(f"{name!r} failed in every {what}: {failed[0].failure}")
    if failed:
        message = f"{name!r} failed in {len(failed):,} {total}, first because {failed[0].failure}."
        notices.append(FailedDrawsWarning(message))
    doubtful = sum(not trial.certified for trial in trials)
    if doubtful:
        notices.append(ConvergenceWarning(f"{name!r} was not certified in {doubtful:,} {total}."))
    return notices


def run_study(world: World, options: StudyOptions) -> StudyResult:
    """Tune once unless `retune` is set, and score every estimator on every draw."""
    contestants = line_up(options.estimators, world.paths, options.seed)
    ours = {name: c for name, c in contestants.items() if not callable(c)}
    for estimator in ours.values():
        estimator.load()
    with Workers(options.run, world, _REMEDY) as workers:
        if not options.retune and any(c.traits.tunable for c in ours.values()):
            samples = [s for s in world.tuning_samples(options.seed) if s.targets.any()]
            if not samples:
                raise PanelError("The draws for tuning have no observed treated cell.")
            ours = {name: tune_once(c, samples, workers) for name, c in ours.items()}
            contestants |= ours
        workers.stage("Simulating", options.reps)
        kind = "none" if options.inference_reps is None else "auto"
        test = InferenceOptions(kind, options.inference_reps or 0)
        by_name = _run_trials(world, contestants, test, range(options.reps), options.seed, workers)
    for name, trials in by_name.items():
        emit(trouble(name, trials))
    fields = {
        field: pd.DataFrame({n: [getattr(t, field) for t in ts] for n, ts in by_name.items()})
        for field in ("error", "cell_mse", "truth", "half_width")
    }
    fixed = {
        name: lambdas_of(c) for name, c in ours.items() if lambdas_of(c) and not c.traits.tunable
    }
    lambdas = pd.DataFrame(list(fixed.values()), list(fixed), list(LAMBDA_NAMES))
    return StudyResult(fields, lambdas, world.scale, options.inference_reps is not None)

"""A Monte Carlo study: run several estimators on the same panels, and tabulate their errors."""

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
from panel_trop.presentation.subject import joined
from panel_trop.results.result import Result
from panel_trop.runtime.arguments import RunOptions, check_integer
from panel_trop.runtime.parallel import SERIAL, Runner, Workers
from panel_trop.simulation.processes import DataGeneratingProcess
from panel_trop.simulation.study_results import StudyResult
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

StudyEstimator: TypeAlias = Estimator | Function


def _study_estimator(spec: Spec, seed: int) -> StudyEstimator:
    """Build the estimator that a specification names. A user's function is taken as it is."""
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


def build_estimators(specs: Specs, paths: Mask, seed: int) -> dict[str, StudyEstimator]:
    """Return the estimators by name, checked against the treated paths."""
    named = _named(DEFAULT if specs is None else specs)
    estimators = {name: _study_estimator(spec, seed) for name, spec in named.items()}
    if not estimators:
        raise PanelError("estimators is empty.")
    objections = {}
    for name, estimator in estimators.items():
        reason = None if callable(estimator) else objection_to_paths(estimator.traits, paths)
        if reason and specs is not None:
            raise PanelError(f"{name!r} cannot take part. {reason}")
        if reason:
            objections[name] = reason
    if objections:
        reason = next(iter(objections.values()))
        names = joined([name.upper() for name in objections])
        emit([PanelTropWarning(f"{names} are left out. {reason}")])
    return {name: one for name, one in estimators.items() if name not in objections}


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


class Replication(NamedTuple):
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
) -> Replication:
    """Compare estimated cell effects with the true ones: the ATT's error, and the cells' MSE."""
    found = ~np.isnan(effects) & (True if weights is None else weights > 0.0)
    if not found.any():
        return Replication()
    errors = (effects - truth)[found]
    error = np.average(errors, weights=None if weights is None else weights[found])
    return Replication(
        float(error), float(np.mean(errors**2)), truth[found].mean(), half_width, certified
    )


def _replicate_function(
    function: Function, process: DataGeneratingProcess, sample: Sample, truth: Floats
) -> Replication:
    """Score a user's function on one panel. An exception in it is a failed replication."""
    try:
        answer = function(process.labels.frame(sample))
    except InterruptedError:
        raise
    except Exception as error:
        return Replication(failure=f"{type(error).__name__}: {error}")
    if isinstance(answer, Result):
        units = process.labels.units[sample.rows]
        cells = answer.cell_effects.index
        i = units.get_indexer(cells.get_level_values(0))
        t = process.labels.periods.get_indexer(cells.get_level_values(1))
        half_width = answer.conf_int()["upper"].iloc[0] - answer.att
        if min(i.min(), t.min()) >= 0:
            scored = _scored(answer.cell_effects.to_numpy(), truth[i, t], half_width, True)
            return scored._replace(error=answer.att - scored.truth)
    att = getattr(answer, "att", answer)
    if not isinstance(att, Real) or not np.isfinite(float(att)):
        return Replication(
            failure=f"it returned {att!r:.60}, and not a number or an object with .att"
        )
    mean = float(truth[sample.targets].mean())
    return Replication(float(att) - mean, truth=mean)


def _replicate(
    estimator: Estimator, sample: Sample, truth: Floats, options: InferenceOptions
) -> Replication:
    """Tune, fit and test one of the package's estimators on one panel, and score it."""
    _, estimate, variance = tune_fit_test(estimator, Study.of(sample), options)
    half_width = np.nan
    if variance.choice.runs:
        found = variance.standard_errors(variance.overall(), SERIAL, as_asked=True)[0]
        half_width = half_widths(found.errors, found.df, _LEVEL)[0]
    return _scored(estimate.effects, truth, half_width, estimate.gap < np.inf, sample.weights)


def _one_draw(
    process: DataGeneratingProcess,
    task: tuple[Mapping[str, StudyEstimator], int, int, InferenceOptions],
) -> list[Replication]:
    """Draw one panel, and score every estimator on it."""
    estimators, seed, index, test = task
    sample, truth = process.draw((seed, 0, index))
    if not sample.targets.any():
        return [Replication()] * len(estimators)
    test = replace(test, seed=index)
    return [
        _replicate_function(estimator, process, sample, truth)
        if callable(estimator)
        else _replicate(estimator, sample, truth, test)
        for estimator in estimators.values()
    ]


def _run_replications(
    process: DataGeneratingProcess,
    estimators: Mapping[str, StudyEstimator],
    test: InferenceOptions,
    draws: range,
    seed: int,
    runner: Runner,
) -> dict[str, list[Replication]]:
    """Score every estimator on each of the draws."""
    tasks = [(estimators, seed, index, test) for index in draws]
    found = runner.map(_one_draw, process, tasks, [1.0] * len(tasks))
    return {name: [draw[k] for draw in found] for k, name in enumerate(estimators)}


def failure_warnings(
    name: str, replications: Sequence[Attempt], what: str = "draw"
) -> list[PanelTropWarning]:
    """Warn of the replications that failed or were not certified. Raise if all failed."""
    failed = [replication for replication in replications if np.isnan(replication.error)]
    notices = list[PanelTropWarning]()
    total = f"of {len(replications):,} {what}s"
    if len(failed) == len(replications):
        raise PanelError(f"{name!r} failed in every {what}: {failed[0].failure}")
    if failed:
        message = f"{name!r} failed in {len(failed):,} {total}, first because {failed[0].failure}."
        notices.append(FailedDrawsWarning(message))
    doubtful = sum(not replication.certified for replication in replications)
    if doubtful:
        notices.append(ConvergenceWarning(f"{name!r} was not certified in {doubtful:,} {total}."))
    return notices


def run_study(process: DataGeneratingProcess, options: StudyOptions) -> StudyResult:
    """Tune once unless `retune` is set, and score every estimator on every draw."""
    estimators = build_estimators(options.estimators, process.paths, options.seed)
    ours = {name: c for name, c in estimators.items() if not callable(c)}
    for estimator in ours.values():
        estimator.load()
    with Workers(options.run, process, _REMEDY) as workers:
        if not options.retune and any(c.traits.tunable for c in ours.values()):
            samples = [s for s in process.tuning_samples(options.seed) if s.targets.any()]
            if not samples:
                raise PanelError("The draws for tuning have no observed treated cell.")
            ours = {name: tune_once(c, samples, workers) for name, c in ours.items()}
            estimators |= ours
        workers.stage("Simulating", options.reps)
        kind = "none" if options.inference_reps is None else "auto"
        test = InferenceOptions(kind, options.inference_reps or 0)
        by_name = _run_replications(
            process, estimators, test, range(options.reps), options.seed, workers
        )
    for name, replications in by_name.items():
        emit(failure_warnings(name, replications))
    fields = {
        field: pd.DataFrame({n: [getattr(t, field) for t in ts] for n, ts in by_name.items()})
        for field in ("error", "cell_mse", "truth", "half_width")
    }
    untuned = {
        name: lambdas_of(c) for name, c in ours.items() if lambdas_of(c) and not c.traits.tunable
    }
    lambdas = pd.DataFrame(list(untuned.values()), list(untuned), list(LAMBDA_NAMES))
    return StudyResult(fields, lambdas, process.scale, options.inference_reps is not None)

"""The estimators in a study: named ones, TROP with given options, and the user's callables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.estimators.base import Estimator
from panel_trop.estimators.sample import Mask, Sample
from panel_trop.estimators.synthetic import Synthetic
from panel_trop.estimators.trop import Trop
from panel_trop.exceptions import PanelError, PanelTropWarning, emit, listed, suggestion
from panel_trop.options import (
    DEFAULT_CV,
    LAMBDA_NAMES,
    METHODS,
    TuningOptions,
    check_choice,
    read_lambda,
)
from panel_trop.parallel import Runner
from panel_trop.tuning.search import tune

Function: TypeAlias = Callable[[pd.DataFrame], Any]
Spec: TypeAlias = str | Mapping[str, Any] | Function
Specs: TypeAlias = Sequence[Spec] | Mapping[str, Spec] | None

DEFAULT = ("trop", "sdid", "sc", "did", "mc", "difp")
_TIME, _UNIT, _RANK = {"lambda_time": 0.0}, {"lambda_unit": 0.0}, {"lambda_nn": math.inf}
_NAMED: dict[str, dict[str, Any]] = {
    "trop": {},
    "local": {},
    "pooled": {"method": "pooled"},
    "joint": {"method": "joint"},
    "did": _TIME | _UNIT | _RANK,
    "mc": _TIME | _UNIT,
    "no_time": _TIME,
    "no_unit": _UNIT,
    "no_low_rank": _RANK,
    "time_only": _UNIT | _RANK,
    "unit_only": _TIME | _RANK,
}
_SYNTHETIC = ("sdid", "sc", "difp")
_OPTIONS = ("method", *LAMBDA_NAMES, "cv", "cv_cells", "search")


@dataclass(frozen=True)
class Contestant:
    """One row of a study. While `tuning` is set, the estimator is tuned in every draw."""

    estimator: Estimator | None = None
    tuning: TuningOptions | None = None
    function: Function | None = None

    def tuned_for(self, sample: Sample) -> Estimator:
        """Return the estimator with its λ fixed."""
        assert self.estimator is not None
        if self.tuning is None or not isinstance(self.estimator, Trop):
            return self.estimator
        return replace(self.estimator, lambdas=tune(sample, self.estimator, self.tuning).lambdas)

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Contestant:
        """Tune on each sample, and keep the winner that scores best on them all."""
        estimator, options = self.estimator, self.tuning
        if options is None or not isinstance(estimator, Trop):
            return self
        winners = list(dict.fromkeys(tune(s, estimator, options, runner).lambdas for s in samples))
        scores = np.zeros(len(winners))
        for k, (time, unit, nn) in enumerate(winners if len(winners) > 1 else ()):
            single = replace(options, grids=((time,), (unit,), (nn,)))
            scores[k] = sum(tune(s, estimator, single, runner).tried[0][3] for s in samples)
        best = winners[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]
        return Contestant(replace(estimator, lambdas=best))


def _contestant(spec: Spec, seed: int) -> Contestant:
    if callable(spec):
        return Contestant(function=spec)
    if not isinstance(spec, Mapping):
        check_choice("estimators", spec, [*_NAMED, *_SYNTHETIC])
        if spec in _SYNTHETIC:
            return Contestant(Synthetic(spec.upper()))
        spec = _NAMED[spec]
    for name in spec:
        if name not in _OPTIONS:
            raise PanelError(f"A study's TROP has no option {name!r}. {suggestion(name, _OPTIONS)}")
    method = spec.get("method", "local")
    check_choice("method", method, METHODS)
    time, unit, nn = (read_lambda(name, spec.get(name)) for name in LAMBDA_NAMES)
    given = {name: spec[name] for name in ("cv_cells", "search") if name in spec}
    cv = spec.get("cv") or DEFAULT_CV[method]
    options = TuningOptions((time, unit, nn), cv, seed=seed, **given)
    if options.fixed is not None:
        return Contestant(Trop(method, lambdas=options.fixed))
    return Contestant(Trop(method), options)


def _named(specs: Specs) -> dict[str, Spec]:
    if isinstance(specs, Mapping):
        return {str(name): spec for name, spec in specs.items()}
    items = [specs] if isinstance(specs, str) or callable(specs) else list(specs or ())
    names = [s if isinstance(s, str) else getattr(s, "__name__", "trop") for s in items]
    if len(set(names)) < len(names):
        raise PanelError(f"Estimators share a name: {listed(names, 12)}. Name them in a dict.")
    return dict(zip(names, items, strict=True))


def line_up(specs: Specs, paths: Mask, seed: int) -> dict[str, Contestant]:
    """Return the contestants by name, checked against the treated paths."""
    reverses = bool((paths[:, :-1] & ~paths[:, 1:]).any())
    if specs is None:
        specs = [name for name in DEFAULT if not (reverses and name in _SYNTHETIC)]
        message = "SDID, SC and DIFP are left out, because the treatment switches off."
        emit([PanelTropWarning(message)] * reverses)
    contestants = {name: _contestant(spec, seed) for name, spec in _named(specs).items()}
    if not contestants:
        raise PanelError("estimators is empty.")
    one_block = (paths == paths[0]).all() and np.diff(np.r_[False, paths[0], False]).sum() == 2
    for name, contestant in contestants.items():
        if isinstance(contestant.estimator, Synthetic) and reverses:
            raise PanelError(f"{name!r} needs a treatment that stays on. TROP does not.")
        if getattr(contestant.estimator, "method", None) == "joint" and not one_block:
            raise PanelError(f"{name!r} uses method='joint', which needs one block of treatment.")
    return contestants

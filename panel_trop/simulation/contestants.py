"""The estimators in a study: named ones, TROP with given options, and the user's callables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from panel_trop.catalogue import ESTIMATORS, NO_RANK, NO_TIME, NO_UNIT, build
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.designs import objection_to_paths
from panel_trop.estimators.sample import Mask
from panel_trop.exceptions import PanelError, PanelTropWarning, emit, listed, suggestion
from panel_trop.options import (
    LAMBDA_NAMES,
    check_choice,
)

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
_OPTIONS = ("method", *LAMBDA_NAMES, "cv", "cv_cells", "search")

Contestant: TypeAlias = Estimator | Function


def _contestant(spec: Spec, seed: int) -> Contestant:
    if callable(spec):
        return spec
    if not isinstance(spec, Mapping):
        check_choice("estimators", spec, [*ESTIMATORS, *_VARIANTS])
        if spec in ESTIMATORS:
            return build(spec, seed=seed)
        spec = _VARIANTS[spec]
    for name in spec:
        if name not in _OPTIONS:
            raise PanelError(f"A study's TROP has no option {name!r}. {suggestion(name, _OPTIONS)}")
    return build("trop", seed=seed, **spec)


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
        (*most, last), reason = map(str.upper, objections), next(iter(objections.values()))
        names = " and ".join(filter(None, [", ".join(most), last]))
        emit([PanelTropWarning(f"{names} are left out. {reason}")])
    return {name: one for name, one in contestants.items() if name not in objections}

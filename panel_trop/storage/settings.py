"""An estimator and its options, under the names that users give them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, NoReturn

from panel_trop.estimators.base import Estimator
from panel_trop.estimators.did import DidComparison
from panel_trop.estimators.grouping import innermost
from panel_trop.estimators.lambdas import LAMBDA_NAMES, Lambdas
from panel_trop.estimators.metrics import Mahalanobis, Seasonal, unwrapped
from panel_trop.estimators.study import Choices
from panel_trop.estimators.trop import lambdas_of
from panel_trop.exceptions import PanelError
from panel_trop.fitting.catalogue import ESTIMATORS, SEARCH_OPTIONS, build
from panel_trop.fitting.fit import Fit
from panel_trop.inference.options import InferenceOptions
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.limits import WORKERS
from panel_trop.storage.archive import Document, Entries
from panel_trop.storage.indexes import dump_label, load_label
from panel_trop.tuning.tunable import with_lambdas

_COMPARISON = asdict(DidComparison())  # at their defaults, which a file of format 1 has
_COLUMNS = ("weights", "effect_weights", "cluster", "within")
_DISTANCES = ("time_distance", "unit_distance")
_MASKS = Entries("anticipation", "carryover")
_INFERENCE = Entries("cov_type", "reps", "retune", "seed")
_RUN = Entries("n_jobs", "progress")


@dataclass(frozen=True)
class _Unsaved:
    """Takes the place of a user's own distance, and raises only when it is called."""

    option: str

    def __call__(self, *arguments: object) -> NoReturn:
        raise PanelError(
            f"This needs the function that was given as {self.option}, and a file holds no code. "
            "Fit again with it. Only pt.seasonal and pt.mahalanobis are saved."
        )


def _dump_distance(distance: Any) -> Document | None:
    distance = unwrapped(distance)
    if type(distance) is Seasonal:
        return {"kind": "seasonal", "period": distance.period}
    if type(distance) is Mahalanobis:
        return {"kind": "mahalanobis", "columns": [dump_label(name) for name in distance.columns]}
    return None if distance is None else {"kind": "own"}


def _load_distance(stored: Document | None, option: str) -> Any:
    if stored is None:
        return None
    if stored["kind"] == "seasonal":
        return Seasonal(stored["period"])
    if stored["kind"] == "mahalanobis":
        return Mahalanobis(tuple(map(load_label, stored["columns"])))
    return _Unsaved(option)


def _own_option(core: Any, name: str) -> Any:
    if name in _COMPARISON:
        return getattr(core.comparison or DidComparison(), name)
    if name in LAMBDA_NAMES:
        return core.options.grids[LAMBDA_NAMES.index(name)]
    return getattr(core.options if name in SEARCH_OPTIONS else core, name)


def dump_settings(fit: Fit) -> Document:
    """Return the estimator's name, the options, and the λ that were chosen."""
    core = innermost(fit.estimator)
    traits = fit.traits
    name = traits.name.lower()
    inside = "simultaneous" if traits.inner_covariates else "residualize"
    options = {
        **{option: _own_option(core, option) for option in ESTIMATORS[name].options},
        "covariate_method": "learnt" if traits.learnt_slopes else inside,
        "relative": traits.relative,
        **{option: dump_label(getattr(fit.choices, option)) for option in _COLUMNS},
        **{option: _dump_distance(getattr(fit.choices, option)) for option in _DISTANCES},
        **_MASKS.dump(fit.choices),
        **_INFERENCE.dump(fit.variance.options),
        **_RUN.dump(fit.run),
    }
    stored = {"estimator": name, "options": options, "lambdas": lambdas_of(core)}
    if innermost(load_estimator(stored)) != core:  # or the checks would run another estimator
        raise NotImplementedError(f"The format cannot hold every option of {core}.")
    return stored


def load_estimator(stored: Document) -> Estimator:
    """Return the estimator as it was tuned, not yet arranged for strata or arms."""
    name = stored["estimator"]
    options = stored["options"]
    lambdas = stored["lambdas"]
    options = _COMPARISON | options
    own = (*ESTIMATORS[name].options, "covariate_method", "relative", "seed")
    estimator = build(name, **{option: options[option] for option in own})
    if lambdas is None:
        return estimator
    return with_lambdas(estimator, Lambdas(*lambdas))


def load_options(stored: Document) -> tuple[Choices, InferenceOptions, RunOptions]:
    """Return the options that all estimators share."""
    options = {"weights": dump_label(None), **stored["options"]}  # format 1 has no weights
    choices = Choices(
        **{option: load_label(options[option]) for option in _COLUMNS},
        **{option: _load_distance(options[option], option) for option in _DISTANCES},
        **_MASKS.load(options),
    )
    inference = InferenceOptions(**_INFERENCE.load(options), cluster=choices.cluster)
    run = RunOptions(**_RUN.load(options))
    return choices, inference, replace(run, n_jobs=run.n_jobs and min(run.n_jobs, WORKERS.most))

"""Which kind of inference a design can bear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted
from panel_trop.inference.plans import Bootstrap, Jackknife, Plan, placebo_plan, strata
from panel_trop.options import InferenceOptions

FEWEST_TREATED = 5  # below this many treated clusters the bootstrap is too narrow
FEWEST_EFFECTIVE = 3.0  # the same, in Kish's effective number, for unequal weights
_FEWEST_CONTROLS = 5


@dataclass(frozen=True)
class Verdict:
    """The kind of inference, its plan (None if it cannot run), and the reasons for doubt."""

    kind: str
    plan: Plan | None = None
    notices: tuple[PanelTropWarning, ...] = ()


def noun(options: InferenceOptions) -> str:
    """Return what is resampled."""
    return "unit" if options.cluster is None else "cluster"


def placebo_obstacle(study: Study, options: InferenceOptions) -> str | None:
    """Say why the placebo cannot run, if it cannot."""
    groups = strata(study)
    if len(groups.controls) > len(groups.treated):
        return None
    return (
        f"The placebo needs more never-treated {noun(options)}s than treated ones, but the panel "
        f"has {len(groups.controls):,} and {len(groups.treated):,}."
    )


def _is_concentrated(study: Study) -> bool:
    weights = study.weights[study.sample.targets]
    shares = np.bincount(study.clusters[np.nonzero(study.sample.targets)[0]], study.shares)
    return bool(np.ptp(weights) > 0.0 and 1.0 / (shares @ shares) < FEWEST_EFFECTIVE)


def _unavailable(kind: str, reason: str) -> Verdict:
    return Verdict(kind, None, (InferenceWarning(f"The standard error is NaN. {reason}"),))


def decide(study: Study, options: InferenceOptions) -> Verdict:
    """Apply the rule for ``"auto"``, and check that the kind can run."""
    kind = options.cov_type
    if kind == "none":
        return Verdict(kind)
    groups, obstacle = strata(study), placebo_obstacle(study, options)
    n_treated, n_others = len(groups.treated), len(groups.others)
    few = n_treated < FEWEST_TREATED or _is_concentrated(study)
    if kind == "auto":
        kind = "placebo" if n_treated < FEWEST_TREATED or (few and not obstacle) else "bootstrap"
    if kind == "placebo":
        if obstacle:
            return _unavailable(kind, obstacle)
        return Verdict(kind, placebo_plan(study, options.reps, options.seed))
    treated = counted(n_treated, f"treated {noun(options)}")
    if kind == "jackknife" and n_treated < 2:
        return _unavailable(kind, f"The jackknife needs two treated {noun(options)}s, not one.")
    if groups.total < 2:
        return _unavailable(kind, f"The {kind} needs more than one {noun(options)}.")
    sample = study.sample
    compared = sample.untreated[sample.treated_units][:, sample.targets.any(axis=0)].any()
    alone = not compared and groups.total == n_treated + 1 and len(groups.controls) == 1
    if alone and np.isin(study.clusters[sample.controls], groups.controls).all():
        return _unavailable(kind, f"One control {noun(options)} cannot show how controls vary.")
    messages = []
    if few:
        carried = "" if n_treated < FEWEST_TREATED else ", and a few carry most of the weight"
        messages.append(
            f"The {kind} needs at least {FEWEST_TREATED} treated {noun(options)}s. The panel has "
            f"{treated}{carried}, so the standard error is too small. Use cov_type='placebo'."
        )
    if 0 < n_others < _FEWEST_CONTROLS:
        controls = counted(n_others, f"control {noun(options)}")
        messages.append(f"With {controls}, the {kind} measures the controls' noise poorly.")
    plan = Bootstrap(options.reps, options.seed) if kind == "bootstrap" else Jackknife(groups.total)
    return Verdict(kind, plan, tuple(map(InferenceWarning, messages)))


def most_freedom(study: Study) -> float:
    """Return the cap that a handful of controls puts on the degrees of freedom."""
    n_others = len(strata(study).others)
    return n_others - 1.0 if 1 < n_others < _FEWEST_CONTROLS else np.inf

"""Which kind of inference a design can bear."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from panel_trop.estimators.base import Traits
from panel_trop.estimators.sample import Mask
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted
from panel_trop.inference.averages import by_arm, overall
from panel_trop.inference.left_out import stand_ins
from panel_trop.inference.plans import Bootstrap, Plan, jackknife_plan, placebo_plan
from panel_trop.inference.sides import sides
from panel_trop.inference.support import Support, measure
from panel_trop.options import PLACEBOS, InferenceOptions

FEWEST_TREATED = 5  # below this many treated clusters the bootstrap is too narrow
FEWEST_EFFECTIVE = 3.0  # the same, in Kish's effective number, for unequal weights
_FEWEST_CONTROLS = 5


@dataclass(frozen=True)
class Verdict:
    """The kind of inference, its plan (None if it cannot run), and the reasons for doubt.

    `placebo` is the kind for statistics that rest on too few treated units for any other.
    With `one_pass` it is studentized from left-out errors, and needs no plan.
    """

    kind: str
    plan: Plan | None = None
    notices: tuple[PanelTropWarning, ...] = ()
    placebo: str = "placebo"
    one_pass: bool = False

    @property
    def runs(self) -> bool:
        """Whether there is a standard error."""
        return self.kind != "none" and (
            self.plan is not None or (self.kind == "studentized" and not self.notices)
        )


def noun(options: InferenceOptions) -> str:
    """Return what is resampled."""
    return "unit" if options.cluster is None else "cluster"


def placebo_obstacle(study: Study, options: InferenceOptions) -> str | None:
    """Say why the placebo cannot run, if it cannot."""
    groups = sides(study)
    if len(groups.controls) > len(groups.treated):
        return None
    return (
        f"The placebo needs more never-treated {noun(options)}s than treated ones, but the panel "
        f"has {len(groups.controls):,} and {len(groups.treated):,}."
        + " Only controls that are observed before and during treatment count."
        * (len(groups.controls) < len(groups.untreated))
        + " A control needs another in its own stratum." * (study.sample.strata is not None)
    )


def _others(study: Study) -> int:
    """Count the clusters with no target, less the never-treated ones that add nothing."""
    groups = sides(study)
    return len(groups.others) - len(groups.untreated) + len(groups.controls)


def _too_few(support: Support) -> Mask:
    return (support.size < FEWEST_TREATED) | (support.effective < FEWEST_EFFECTIVE)


def _has_a_small_arm(study: Study) -> bool:
    """One kind of draws for all arms gives their covariance, and the placebo suits any size."""
    if study.sample.arms is None or len(sides(study).controls) < _FEWEST_CONTROLS:
        return False
    return bool(_too_few(measure(study, study.sample, by_arm(study))).any())


def _unavailable(kind: str, reason: str) -> Verdict:
    return Verdict(kind, None, (InferenceWarning(f"The standard error is NaN. {reason}"),))


def decide(study: Study, options: InferenceOptions, traits: Traits) -> Verdict:
    """Apply the rule for ``"auto"``, and check that the kind can run."""
    placebo = options.cov_type if options.cov_type in PLACEBOS else PLACEBOS[traits.studentized]
    # An estimator that fits a whole cohort is judged on whole placebos, where there can be any.
    one_pass = placebo == "studentized" and (traits.apart or bool(placebo_obstacle(study, options)))
    if options.cov_type == "none":
        return Verdict("none", placebo=placebo, one_pass=one_pass)
    paired = study.sample.strata is not None and len(sides(study).controls) < _FEWEST_CONTROLS
    if traits.relative and options.cov_type == "auto" and not paired:
        options = replace(options, cov_type=placebo)
    verdict = _verdict(study, options, placebo, one_pass)
    return replace(verdict, placebo=placebo, one_pass=one_pass)


def _verdict(study: Study, options: InferenceOptions, placebo: str, one_pass: bool) -> Verdict:
    kind = options.cov_type
    groups, obstacle = sides(study), placebo_obstacle(study, options)
    support = measure(study, study.sample, overall(study.shares))
    n_treated, few = int(support.size[0]), bool(_too_few(support)[0])
    if kind == "auto" and len(groups.treated) >= FEWEST_TREATED and obstacle:
        kind = "bootstrap"
    if kind == "auto":
        kind = placebo if few or _has_a_small_arm(study) else "bootstrap"
    if kind in PLACEBOS and one_pass:
        enough = len(stand_ins(study)) > 1
        reason = f"Studentizing needs two untreated {noun(options)}s to compare with each other."
        return Verdict(kind) if enough else _unavailable(kind, obstacle or reason)
    if kind in PLACEBOS:
        if obstacle:
            return _unavailable(kind, obstacle)
        return Verdict(kind, placebo_plan(study, options.reps, options.seed))
    treated = counted(n_treated, f"treated {noun(options)}")
    if kind == "jackknife" and n_treated < 2:
        return _unavailable(kind, f"The jackknife needs two treated {noun(options)}s, not one.")
    if groups.total < 2:
        return _unavailable(kind, f"The {kind} needs more than one {noun(options)}.")
    if support.alone[0]:
        return _unavailable(kind, f"One control {noun(options)} cannot show how controls vary.")
    messages = []
    if few:
        carried = "" if n_treated < FEWEST_TREATED else ", and a few carry most of the weight"
        messages.append(
            f"The {kind} needs at least {FEWEST_TREATED} treated {noun(options)}s. The panel has "
            f"{treated}{carried}, so the standard error is too small. Use cov_type='placebo'."
        )
    if 0 < (n_others := _others(study)) < _FEWEST_CONTROLS:
        controls = counted(n_others, f"control {noun(options)}")
        messages.append(f"With {controls}, the {kind} measures the controls' noise poorly.")
    plan = Bootstrap(options.reps, options.seed) if kind == "bootstrap" else jackknife_plan(study)
    return Verdict(kind, plan, tuple(map(InferenceWarning, messages)))


def most_freedom(study: Study) -> float:
    """Return the cap that a handful of controls puts on the degrees of freedom."""
    n_others = _others(study)
    return n_others - 1.0 if 1 < n_others < _FEWEST_CONTROLS else np.inf


def kinds_for(
    support: Support, verdict: Verdict, options: InferenceOptions, as_asked: bool
) -> tuple[NDArray[np.str_], list[PanelTropWarning]]:
    """Return the kind of inference for each statistic, and the reasons where there is none.

    A statistic on too few treated clusters for the bootstrap or the jackknife gets the placebo,
    unless `as_asked` holds it to the fit's own kind.
    """
    own, what = verdict.kind, noun(options)
    kinds = np.full(len(support.size), own if verdict.runs else "none", "U11")
    kinds[support.size == 0] = "none"
    small = _too_few(support) & (kinds != "none") & (own not in PLACEBOS and not as_asked)
    kinds[small] = verdict.placebo
    unsupported = small & (support.stand_ins < FEWEST_TREATED)
    alone = (support.alone | ((kinds == verdict.placebo) & (support.stand_ins < 2))) & (
        kinds != "none"
    )
    most = int(support.stand_ins[unsupported].max(initial=0.0))
    reasons = {
        f"with too few treated {what}s for the {own}, because the placebo would have only "
        f"{counted(most, f'never-treated {what}')}": unsupported,
        f"compared with one control {what} only": alone & ~unsupported,
    }
    kinds[unsupported | alone] = "none"
    return kinds, [
        InferenceWarning(
            f"The standard error is NaN for {counted(int(which.sum()), 'group')}, {why}."
        )
        for why, which in reasons.items()
        if which.any()
    ]

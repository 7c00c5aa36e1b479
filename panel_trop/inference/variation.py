"""Does a bootstrap's standard error mostly measure how effects differ between the units?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.relative import Relative
from panel_trop.inference.draws import Procedure
from panel_trop.inference.left_out import ENOUGH
from panel_trop.inference.sides import sides
from panel_trop.inference.uncertainty import Uncertainty
from panel_trop.options import NO_WEIGHTS, PLACEBOS
from panel_trop.parallel import Runner

_WIDER = 1.7
_PILOT = 20  # draws, and so fits, where the estimator needs one for each control


def variation_notes(
    uncertainty: Uncertainty, estimate: Estimate, error: float, is_log: bool, runner: Runner
) -> list[str]:
    """Say what each interval is for, if the bootstrap's is far wider than the studentized one."""
    study, kind, procedure = uncertainty.study, uncertainty.verdict.kind, uncertainty.main.procedure
    if study.sample.arms is not None:  # their effects are meant to differ
        return []
    if kind in PLACEBOS or not error > 0.0 or len(sides(study).controls) < ENOUGH:
        return []
    sample = study.sample
    shares = sample.cell_weights * sample.targets / sample.cell_weights[sample.targets].sum()
    # Unequal controls widen a bootstrap too, so only the treated clusters' own spread counts.
    pulls = np.where(sample.targets, shares * estimate.effects, 0.0).sum(axis=1)
    pulls = np.bincount(study.clusters, pulls - pulls.sum() * shares.sum(axis=1))
    error = min(error, float(np.linalg.norm(pulls)))
    # No interval is narrower than independent noise allows, so most fits need no pass at all.
    gaps = np.where(sample.untreated, sample.outcome - estimate.counterfactual, np.nan)
    changes = np.diff(gaps[sample.treated_units], axis=1) ** 2
    noise = np.nansum(changes, axis=1) / np.maximum(2 * (~np.isnan(changes)).sum(axis=1), 1)
    if error**2 < _WIDER**2 * (shares[sample.treated_units] ** 2).sum(axis=1) @ noise:
        return []
    options = replace(uncertainty.options, cov_type="studentized", reps=_PILOT, retune=False)
    verdict = replace(uncertainty.verdict, kind="studentized", plan=None, notices=())
    verdict = replace(verdict, placebo="studentized", one_pass=True)

    def narrower(estimator: Estimator, held: Estimator) -> bool:
        pilot = Uncertainty(study, Procedure(estimator, held), options, verdict)
        return bool(error > _WIDER * pilot.spread(pilot.overall(), runner)[0].errors[0])

    own = procedure.estimator
    sizable = not (is_log or own.traits.relative)
    sizable &= bool(sample.outcome[sample.untreated | sample.treated].min() >= 0.0)
    remedy = ""
    if narrower(own, procedure.held):
        remedy = "cov_type='studentized' gives a much narrower one."
        remedy += (
            " If effects are in proportion to size, relative=True may narrow it more." * sizable
        )
    elif sizable and own.penalties in (None, NO_WEIGHTS):  # other λ would need tuning again
        remedy = "relative=True gives a studentized one, which is much narrower."
        remedy *= narrower(Relative(own), Relative(own))
    note = (
        f"The treated units' estimated effects differ widely, and the {kind} counts that as "
        "uncertainty: its interval is for the mean effect in other units like these. For the "
        f"effect in these units themselves, {remedy}"
    )
    return [note] if remedy else []

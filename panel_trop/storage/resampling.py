"""A fit's inference as plain data: its kind, its plan, and the draws that have been run."""

from __future__ import annotations

from panel_trop.estimators.base import Estimator
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Draws
from panel_trop.inference.plans import Bootstrap, Jackknife, Placebo, Plan
from panel_trop.inference.rules import Verdict
from panel_trop.inference.studentized import Studentized
from panel_trop.inference.uncertainty import Uncertainty
from panel_trop.options import InferenceOptions
from panel_trop.storage.archive import Document
from panel_trop.storage.deferred import deferred_procedure
from panel_trop.storage.entries import Entries, dump_warnings, load_warnings

_VERDICT = Entries("one_pass", cov_type="kind", small_groups="placebo")
_PLANS = {
    "bootstrap": (Bootstrap, Entries("kind", "size", "seed")),
    "jackknife": (Jackknife, Entries("kind", "size")),
    "placebo": (Placebo, Entries("kind", "size", "seed", "batch", assignments="listed")),
}
_DRAWS = Entries(
    "kind", "effects", "counts", "coefficients", "contrasts", "certified", stand_ins="actors"
)
_PASS = Entries(
    "sizes",
    "surprises",
    "donors",
    "n_controls",
    "n_cohorts",
    unit_errors="spreads",
    cell_errors="typical",
    cell_controls="present",
)


def _load_plan(stored: Document) -> Plan:
    cls, entries = _PLANS[stored["kind"]]
    plan: Plan = cls(**entries.load(stored))
    return plan


def dump_inference(uncertainty: Uncertainty) -> Document:
    """Return the fit's own draws. Those of a check are not kept."""
    verdict, own = uncertainty.verdict, uncertainty.main.key
    passed, slopes = uncertainty._passes.get(own), uncertainty._slopes.get(own)
    return {
        **_VERDICT.dump(verdict),
        "plan": verdict.plan and _PLANS[verdict.plan.kind][1].dump(verdict.plan),
        "draws": [_DRAWS.dump(d) for (key, _), d in uncertainty._draws.items() if key == own],
        "left_out": passed and {**_PASS.dump(passed), "draws": _DRAWS.dump(passed.draws)},
        "slopes": slopes and {"shifts": slopes[0], "covariance": slopes[1]},
        "warnings": dump_warnings(verdict.notices),
    }


def load_inference(
    stored: Document, study: Study, estimator: Estimator, options: InferenceOptions
) -> Uncertainty:
    verdict = Verdict(
        **_VERDICT.load(stored),
        plan=stored["plan"] and _load_plan(stored["plan"]),
        notices=load_warnings(stored["warnings"]),
    )
    procedure = deferred_procedure(estimator, study.sample, options.retune)
    uncertainty = Uncertainty(study, procedure, options, verdict)
    own = uncertainty.main.key
    for draws in stored["draws"]:
        uncertainty._draws[own, draws["kind"]] = Draws(**_DRAWS.load(draws))
    if passed := stored["left_out"]:
        uncertainty._passes[own] = Studentized(
            **_PASS.load(passed),
            draws=Draws(**_DRAWS.load(passed["draws"])),
            sample=study.sample,
            clusters=study.clusters,
        )
    if slopes := stored["slopes"]:
        uncertainty._slopes[own] = slopes["shifts"], slopes["covariance"]
    return uncertainty

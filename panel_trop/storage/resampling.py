"""A fit's inference as plain data: its kind, and the draws that have been run."""

from __future__ import annotations

from panel_trop.estimators.base import Estimator
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Draws, StudentizedDraws
from panel_trop.inference.options import InferenceOptions
from panel_trop.inference.slopes import SlopeErrors
from panel_trop.inference.variance import METHODS, Choice, VarianceEstimator
from panel_trop.storage.archive import Document, Entries
from panel_trop.storage.deferred import deferred_procedure
from panel_trop.storage.format_1 import ScaledPlacebo, upgraded

_CHOICE = Entries("obstacle", "small_groups", cov_type="kind")
_DRAWS = Entries("kind", "effects", "counts", "coefficients", "contrasts", "certified")
_STUDENTIZED = Entries("n_placebos", "shocks", "misfit")
_SLOPES = Entries("shifts", "covariance")


def _dump_draws(draws: Draws) -> Document:
    more = _STUDENTIZED.dump(draws) if isinstance(draws, StudentizedDraws) else {}
    return _DRAWS.dump(draws) | more


def _load_draws(stored: Document) -> Draws:
    if "shocks" in stored:
        return StudentizedDraws(**_DRAWS.load(stored), **_STUDENTIZED.load(stored))
    return Draws(**_DRAWS.load(stored))


def dump_inference(variance: VarianceEstimator) -> Document:
    """Return the fit's own draws. Those of a check are not kept."""
    slopes = variance.kept_slopes.get(None)
    placebo = variance.methods.get("placebo")
    own = [draws for (key, _), draws in variance.kept_draws.items() if key is None]
    return {
        **_CHOICE.dump(variance.choice),
        "draws": [_dump_draws(draws) for draws in own],
        "slopes": slopes and _SLOPES.dump(slopes),
        "placebo_noise": placebo.noise if isinstance(placebo, ScaledPlacebo) else None,
        "reported": variance.reported,
    }


def load_inference(
    result: Document, study: Study, estimator: Estimator, options: InferenceOptions
) -> VarianceEstimator:
    """Return the variance estimator of a stored `result`."""
    stored = result["inference"]
    if "plan" in stored:
        stored = upgraded(result, study, estimator.sizes(study.sample))
    choice = Choice(**_CHOICE.load(stored))
    if not {choice.kind, choice.small_groups} <= {"none", *METHODS}:
        raise ValueError(f"{choice.kind!r} or {choice.small_groups!r} is not a cov_type")
    procedure = deferred_procedure(estimator, study.sample, options.retune)
    variance = VarianceEstimator(study, procedure, options, choice, reported=stored["reported"])
    for draws in stored["draws"]:
        variance.kept_draws[None, draws["kind"]] = _load_draws(draws)
    if stored["slopes"]:
        variance.kept_slopes[None] = SlopeErrors(**_SLOPES.load(stored["slopes"]))
    if stored["placebo_noise"] is not None:
        plain = variance.placebo
        noise = stored["placebo_noise"]
        variance.methods["placebo"] = ScaledPlacebo(
            plain.size, plain.seed, plain.listed, noise=noise
        )
    return variance

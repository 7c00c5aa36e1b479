"""Says in words what adaptive weights learnt."""

from __future__ import annotations

from collections.abc import Mapping

from panel_trop.estimators.adaptive.time_model import TimeModel

_DONORS = {
    "mean": "plain averages",
    "level": "regressions on the level",
    "history": "regressions on the history",
    "similar": "the most similar units",
}


def _listed(shares: Mapping[str, float]) -> str:
    parts = [f"{share:.0%} {name}" for name, share in shares.items() if share >= 0.005]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def describe(model: TimeModel, kinds: Mapping[str, float], several: bool) -> list[str]:
    """Return the sentences for the summary. With `several` blocks, they are about the largest."""
    names = ("passing noise", "lasting shocks", "trend", f"a season of {model.season} periods")
    time = _listed(dict(zip(names, model.kinds().tolist(), strict=True)))
    unit = _listed({text: kinds.get(kind, 0.0) for kind, text in _DONORS.items()})
    return [
        f"Time weights{' (for the largest cohort)' * several}: a control's own change from one "
        f"period to the next is {time}.",
        f"Unit weights: {unit}.",
    ]

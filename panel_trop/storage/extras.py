"""What tables and plots need beyond the fit: the weights, one-step forecast errors, and leads."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from panel_trop.checks import placebo_paths
from panel_trop.checks.refit import Refit, donor_weights
from panel_trop.estimators.metrics import has_own_distance
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages
from panel_trop.inference.intervals import StandardErrors
from panel_trop.storage.archive import Document, Entries, dump_warnings, load_warnings
from panel_trop.storage.deferred import deferred_procedure
from panel_trop.tidy.effects import KEYWORDS, grouping
from panel_trop.tidy.event_study import EventOptions, EventPath
from panel_trop.tidy.weights import _labelled, weights

_LEADS = Entries("estimates", "n_cells", event_times="labels")
_PATH = Entries("estimates", "n_cells", "shares", event_times="labels")
_EVENT_OPTIONS = Entries("reference", "window", "balanced", "average")
_SPREAD = Entries("df", "deviations", std_errors="errors")


def _draw_for_groups(fit: Fit) -> None:
    with fit.workers() as workers:
        for by in KEYWORDS:
            fit.variance.standard_errors(Averages(grouping(fit, by)[0], fit.study.shares), workers)


def _mean_weights(fit: Fit) -> None:
    donor_weights(fit)
    fit.remember("weights", lambda: weights(fit, None, None))


def complete(fit: Fit) -> None:
    """Run what the figures of the fit itself need, so that a loaded one draws them at once.

    With a user's own distance no draw can be run later, so those for small groups are run too.
    """
    own = has_own_distance(fit.choices.time_distance, fit.choices.unit_distance)
    steps: dict[Callable[[Fit], object], bool] = {
        _mean_weights: True,
        placebo_paths.one_step_errors: fit.traits.one_step,
        _draw_for_groups: own and not fit.traits.constant_effect,
    }
    for step in filter(steps.get, steps):
        with suppress(Exception):  # a figure that fails must not cost the file. It fails when drawn
            step(fit)


def _dump_leads(fit: Fit) -> list[Document]:
    stored = []
    for key, value in fit._memory.items():
        match key, value:
            case ("refit", ("leads", leads)), (Refit() as found, notices):
                stored.append(
                    {
                        "leads": leads,
                        **_LEADS.dump(found),
                        **_SPREAD.dump(found.std_errors),
                        "cov_types": found.std_errors.kinds.tolist(),
                        "warnings": dump_warnings(notices),
                        "drawn": ("drawn unshifted", leads) in fit._memory,
                    }
                )
    return stored


def _dump_event_studies(fit: Fit) -> list[Document]:
    stored = []
    for key, value in fit._memory.items():
        match key, value:
            case ("event study", leads, options), (path, notices):
                stored.append(
                    {
                        "leads": leads,
                        **_EVENT_OPTIONS.dump(options),
                        **_PATH.dump(path),
                        **_SPREAD.dump(path.std_errors),
                        "cov_types": path.std_errors.kinds.tolist(),
                        "warnings": dump_warnings(notices),
                    }
                )
    return stored


def _load_spread(stored: Document) -> StandardErrors:
    return StandardErrors(**_SPREAD.load(stored), kinds=np.array(stored["cov_types"]))


def dump_extras(fit: Fit) -> Document:
    """Return those that have been computed."""
    donors = fit._memory.get("donors")
    steps = fit._memory.get("one step", {})
    mean = fit._memory.get("weights")
    rows = fit.study.sample.rows
    return {
        "weights": mean and {"unit": mean.unit.to_numpy()[rows], "time": mean.time.to_numpy()},
        "donors": donors and {"unit": donors[0], "time": donors[1]},
        "one_step": {"steps": list(steps), "gaps": np.array([step[0] for step in steps.values()])},
        "leads": _dump_leads(fit),
        "event_studies": _dump_event_studies(fit),
    }


def _load_steps(stored: Document, fit: Fit) -> dict[int, Any]:
    sample = fit.study.sample
    estimator = fit.estimator.flexible()
    steps = {}
    ranked = placebo_paths.steps_back(sample, placebo_paths.RANKED)
    for back, values in zip(stored["steps"], stored["gaps"], strict=True):
        change = placebo_paths.step_back(sample, back) if back in ranked else None
        steps[back] = values, change and deferred_procedure(estimator, sample, False, change)
    return steps


def load_extras(stored: Document, fit: Fit) -> None:
    """Put them in the fit's memory, where its checks look first."""
    mean = stored["weights"]
    if mean:
        fit._memory["weights"] = _labelled(fit, mean["unit"], mean["time"])
    donors = stored["donors"]
    if donors:
        fit._memory["donors"] = donors["unit"], donors["time"]
    fit._memory["one step"] = _load_steps(stored["one_step"], fit)
    for leads in stored["leads"]:
        found = Refit(**_LEADS.load(leads), std_errors=_load_spread(leads))
        notices = list(load_warnings(leads["warnings"]))
        fit._memory["refit", ("leads", leads["leads"])] = found, notices
        if leads.get("drawn", True):
            fit._memory["drawn unshifted", leads["leads"]] = True
    for study in stored.get("event_studies", ()):
        path = EventPath(**_PATH.load(study), std_errors=_load_spread(study))
        key = "event study", study["leads"], EventOptions.of(**_EVENT_OPTIONS.load(study))
        fit._memory[key] = path, list(load_warnings(study["warnings"]))

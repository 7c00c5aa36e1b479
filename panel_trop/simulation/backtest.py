"""A placebo study with no model: real controls are given the treated units' treatment paths."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from panel_trop.aliases import Mask
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Choices, Study, build_study
from panel_trop.exceptions import PanelError, emit
from panel_trop.fitting.request import Data
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.results.panel import Panel
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.limits import MAX_CELLS, limited
from panel_trop.simulation.monte_carlo import Specs, StudyOptions, run_study
from panel_trop.simulation.processes import (
    PanelLabels,
    PlaceboProcess,
    plain_panel,
    standardise,
    treated_paths,
)
from panel_trop.simulation.study_results import StudyResult

_FEWEST_CONTROLS = 3


def _with_paths(controls: Sample, paths: Mask) -> Sample:
    """Add a row for each treatment path. A draw copies its mask to a control, and drops it."""
    n = len(controls.outcome)
    sample = controls.take(np.r_[np.arange(n), np.zeros(len(paths), int)])
    treated = np.vstack([controls.treated, paths])
    untreated = np.vstack([controls.untreated, ~paths])
    return replace(sample, untreated=untreated, treated=treated, targets=treated)


@limited
def backtest(
    formula: str | Panel,
    data: Data = None,
    *,
    n_treated: int | None = None,
    n_post: int | None = None,
    reps: int = 50,
    estimators: Specs = None,
    retune: bool = True,
    coverage: bool = False,
    inference_reps: int = 100,
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
    strict: bool = True,
    max_cells: int = MAX_CELLS,
) -> StudyResult:
    """Remove the treated units, give their paths to controls, and see who predicts those best.

    No hidden cell is used for tuning. Errors are in standard deviations of the outcome.

    Parameters
    ----------
    formula, data, n_treated, n_post, strict
        As in `calibrate`. At most half of the controls are given a path at a time.
    reps : int
        The most draws. If there are no more assignments than that, each is used once.
    retune : bool
        Tune in every draw, as a user would. False tunes once, on the periods before any path.
    estimators, coverage, inference_reps, seed, n_jobs, progress
        As in `Design.run`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> study = pt.backtest("packs ~ treated | state + year", pt.datasets.load_prop99(),
    ...                     estimators=["did", "sdid"])
    >>> study.table["rmse"].idxmin()
    'sdid'
    """
    intervals = inference_reps if coverage else None
    how = RunOptions(n_jobs, progress)
    options = StudyOptions(reps, estimators, retune, intervals, seed, how)
    panel = plain_panel("backtest", formula, data, max_cells, strict)
    real = build_study(panel, Choices())
    emit(real.notices)
    paths = treated_paths(panel, real.sample, n_treated, n_post)
    controls = real.sample.take(real.sample.controls)
    n_controls = len(controls.outcome)
    if n_controls < _FEWEST_CONTROLS or (n_treated or 0) >= n_controls:
        raise PanelError(
            f"A backtest needs at least {_FEWEST_CONTROLS} never-treated units, and more than "
            f"n_treated, but the panel has {n_controls}. pt.simulate needs none."
        )
    scale = standardise(controls)[1]
    study = Study.of(_with_paths(replace(controls, outcome=controls.outcome / scale), paths))
    plan = PlainPlacebo.at_most(study, reps, seed)
    if n_treated is None and 2 * len(paths) > n_controls:
        n_parts = math.ceil(len(paths) / (n_controls // 2))
        plan = PlainPlacebo(reps, seed, n_treated=math.ceil(len(paths) / n_parts))
    process = PlaceboProcess(
        study, plan, PanelLabels(panel.units, panel.periods, real.covariates), scale
    )
    return run_study(process, replace(options, reps=plan.size))

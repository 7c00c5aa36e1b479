"""The choice of the three λ, from the criterion to the table of candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from panel_trop.estimators.base import Tuned
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop
from panel_trop.exceptions import ConvergenceWarning, PanelTropWarning, TuningWarning, counted
from panel_trop.options import LAMBDA_NAMES, Lambdas, TuningOptions
from panel_trop.parallel import Runner
from panel_trop.tuning.criteria import (
    FEWEST_CONTROLS,
    Criterion,
    LeaveOneOut,
    Placebo,
    placebo_units,
)
from panel_trop.tuning.grids import Axis, make_axes
from panel_trop.tuning.scoring import Scorer
from panel_trop.tuning.search import Search

_FEWEST_CELLS = 4  # that can tell candidates apart
_TYPICAL_CANDIDATES = 10  # of the cycle, counted in full scorings, for the progress bar


def choose_criterion(sample: Sample, method: str, options: TuningOptions) -> Criterion:
    """Return placebo cross-validation, unless leave-one-out is asked for or controls are few."""
    if options.cv == "loo" or len(placebo_units(sample)) < FEWEST_CONTROLS:
        return LeaveOneOut.of(sample, options)
    return Placebo.of(sample, method, options)


def tune(sample: Sample, estimator: Trop, options: TuningOptions, runner: Runner) -> Tuned:
    """Choose the λ that are not fixed."""
    if options.fixed == estimator.lambdas:
        return Tuned(estimator)
    if options.fixed is not None:
        return Tuned(replace(estimator, lambdas=options.fixed))
    criterion = choose_criterion(sample, estimator.method, options)
    scorer = Scorer(sample, criterion, options, runner)
    axes = make_axes(scorer.first_fold, options.grids)
    search = Search(axes, scorer)

    n_candidates = math.prod(axis.base for axis in axes)
    if options.search == "cycle":
        n_candidates = min(n_candidates, _TYPICAL_CANDIDATES)
    last = Lambdas(*(axis.values[-1] for axis in axes))
    n_solves = n_candidates * criterion.n_folds * scorer.solves_in_a_fold(last)
    runner.stage("Tuning", n_solves, None)  # slow losers say nothing of the winner's speed
    winner = search.cycle() if options.search == "cycle" else search.grid()
    chosen = scorer.lowest(winner)

    notices = _edge_notices(axes, chosen)
    n_cells = scorer.n_cells(chosen)
    asked = options.cv_cells if isinstance(options.cv_cells, int) else _FEWEST_CELLS
    if n_cells < min(_FEWEST_CELLS, asked) or math.isnan(scorer.score(chosen)):
        chosen = search.candidate((0, 0, 0))
        notices = [
            TuningWarning(
                f"There are too few untreated cells to tune on ({counted(n_cells, 'cell')}), so "
                f"the simplest candidate was used: {chosen}."
            )
        ]
    if not scorer.certified(chosen):
        notices.append(ConvergenceWarning("A solve behind the best tuning score is not certified."))

    cv = "placebo" if isinstance(criterion, Placebo) else "loo"
    notes = []
    if cv == "loo" and options.cv == "placebo":
        notices.insert(0, TuningWarning(_too_few_controls(sample)))
    elif cv == "loo" and options.cv is None:
        notes.append(_too_few_controls(sample))
    tried = tuple((*c, scorer.score(c), scorer.n_cells(c)) for c in scorer.tried)
    return Tuned(replace(estimator, lambdas=chosen), tried, cv, tuple(notices), tuple(notes))


def _too_few_controls(sample: Sample) -> str:
    which = "" if sample.strata is None else " that share a stratum with another"
    return (
        f"Placebo cross-validation needs {FEWEST_CONTROLS} never-treated units{which}, and the "
        f"panel has {len(placebo_units(sample))} in the treated periods. "
        "Leave-one-out was used instead."
    )


def _edge_notices(axes: Sequence[Axis], chosen: Lambdas) -> list[PanelTropWarning]:
    notices: list[PanelTropWarning] = []
    for name, axis, value in zip(LAMBDA_NAMES, axes, chosen, strict=True):
        at_edge = len(axis.values) > 1 and value in (axis.values[0], axis.values[-1])
        if axis.given and at_edge and 0.0 < value < math.inf:
            notices.append(
                TuningWarning(
                    f"The best {name}, {value:.4g}, is at the edge of the grid that was given. "
                    f"Widen the grid, or pass {name}=None."
                )
            )
    return notices

"""The choice of the three λ, from the criterion to the table of candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from panel_trop.estimators.base import Tuned
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import LARGE, Trop
from panel_trop.exceptions import ConvergenceWarning, PanelTropWarning, TuningWarning, counted
from panel_trop.options import LAMBDA_NAMES, Lambdas, TuningOptions
from panel_trop.parallel import SERIAL, Runner
from panel_trop.solver.packed.entry import solve_packs
from panel_trop.tuning.criteria import FEWEST_CONTROLS, make_criterion, stand_ins
from panel_trop.tuning.descent import NN, TIME, Search
from panel_trop.tuning.grids import Axis, make_axes
from panel_trop.tuning.guided import FEWEST_CELLS, Guided
from panel_trop.tuning.scoring import Scorer, negligible_in
from panel_trop.tuning.screen import sequential_scorers
from panel_trop.tuning.screening import screened_search

_FEWEST_CELLS = 4
_TYPICAL_CANDIDATES, _TYPICAL_IF_LARGE = 35, 15  # in full scorings, for the progress bar


def _edge_notices(axes: Sequence[Axis], chosen: Lambdas) -> list[PanelTropWarning]:
    return [
        TuningWarning(
            f"The best {name}, {value:.4g}, is at the edge of the grid that was given. "
            f"Widen the grid, or pass {name}=None."
        )
        for name, axis, value in zip(LAMBDA_NAMES, axes, chosen, strict=True)
        if axis.given
        and len(axis.values) > 1
        and value in (axis.values[0], axis.values[-1])
        and 0.0 < value < math.inf
    ]


def _may_hurry(sample: Sample, options: TuningOptions, axes: Sequence[Axis]) -> bool:
    """Say whether there are low-rank candidates, which need not all be scored in full."""
    auto = options.cv == "loo" and options.cv_cells == "auto"
    return auto and min(axes[NN].values) < math.inf and sample.strata is None


def _is_large(sample: Sample, options: TuningOptions, axes: Sequence[Axis]) -> bool:
    return bool(sample.untreated.sum() >= LARGE) and _may_hurry(sample, options, axes)


def _is_guided(sample: Sample, options: TuningOptions, axes: Sequence[Axis]) -> bool:
    """With a given λ_time or λ_nn there are too few clear losers for that to pay."""
    own = axes[NN].relative and not axes[TIME].given and (sample.counts == 1.0).all()
    return bool(own and sample.untreated.sum() >= FEWEST_CELLS) and _may_hurry(
        sample, options, axes
    )


def near_scores(
    sample: Sample,
    estimator: Trop,
    options: TuningOptions,
    tuned: Tuned,
    factor: float,
    most: int,
    runner: Runner,
) -> dict[Lambdas, float]:
    """Return the scores of `tuned`, and of up to `most` more that may be within `factor` of it.

    On a large panel the search drops even its close losers, so these are scored now.
    """
    scores = {Lambdas(*row[:3]): row[3] for row in tuned.tried}
    dropped = [c for c, score in scores.items() if math.isnan(score)]
    scores = {c: score for c, score in scores.items() if not math.isnan(score)}
    if not dropped or tuned.cv != "loo":
        return scores
    options = replace(options, cv="loo")  # which it may have fallen back on
    criterion = make_criterion(sample, estimator, options)
    axes = make_axes(sample, criterion, options.grids)
    if _is_large(sample, options, axes) and (
        scorers := sequential_scorers(sample, estimator, criterion, runner, axes)
    ):
        scorers[0].finish_near(dropped, estimator.lambdas, factor, most)
        return scorers[0].scores | scores
    return scores


def tune(
    sample: Sample,
    estimator: Trop,
    options: TuningOptions,
    runner: Runner = SERIAL,
    later: float = 0.0,
) -> Tuned:
    """Choose the λ that are not fixed. `later` counts the solves that follow, for the forecast."""
    if (fixed := options.fixed) is not None:
        return Tuned(estimator if estimator.lambdas == fixed else replace(estimator, lambdas=fixed))
    notices: list[PanelTropWarning] = []
    if options.cv == "placebo" and (controls := len(stand_ins(sample))) < FEWEST_CONTROLS:
        options = replace(options, cv="loo")
        which = "" if sample.strata is None else " that share a stratum with another"
        notices.append(
            TuningWarning(
                f"Placebo cross-validation needs {FEWEST_CONTROLS} never-treated units{which}, "
                f"and the panel has {controls}. Leave-one-out was used instead."
            )
        )
    criterion = make_criterion(sample, estimator, options)
    axes = make_axes(sample, criterion, options.grids)
    large, guided = _is_large(sample, options, axes), _is_guided(sample, options, axes)
    bases = [axis.base for axis in axes]
    expected = math.prod(bases)
    if options.search == "cycle":
        expected = min(expected, _TYPICAL_IF_LARGE if large else _TYPICAL_CANDIDATES)
    steps = expected * criterion.n_folds * criterion.solves
    negligible = negligible_in(sample)
    walk = Search.cycle if options.search == "cycle" else Search.grid
    if large or guided:
        solve_packs.load()  # before the clock of the progress bar starts
    # On a large panel tuning spends its time on slow candidates, so it forecasts nothing later.
    runner.stage("Tuning", steps, None if large else later)
    notes: tuple[str, ...] = ()
    if large and (scorers := sequential_scorers(sample, estimator, criterion, runner, axes)):
        exact, screen = scorers
        search = Search(axes, exact, negligible)
        point = screened_search(search, exact, screen) if options.search == "cycle" else None
        (chosen,) = search.candidates([point or walk(search)])
        chosen = exact.settle([chosen, *exact.cells])
        notes = exact.margins.notes(chosen, exact.cells)
        cells = screen.cells | exact.cells
    else:
        search = Search(axes, (Guided if guided else Scorer)(sample, criterion, runner), negligible)
        (chosen,), cells = search.candidates([walk(search)]), search.scorer.cells
    scorer = search.scorer
    scorable = min(_FEWEST_CELLS, options.cv_cells if isinstance(options.cv_cells, int) else 99)
    if cells[chosen] < scorable or not scorer.scores.get(chosen, math.inf) < math.inf:
        few, (chosen,) = counted(cells[chosen], "cell"), search.candidates([(0, 0, 0)])
        message = f"There are too few untreated cells to tune on ({few}), so the simplest "
        notices.append(TuningWarning(f"{message}candidate was used: {chosen}."))
    else:
        notices += _edge_notices(axes, chosen)
    if chosen in scorer.uncertified:
        notices.append(ConvergenceWarning("A solve behind the best tuning score is not certified."))
    scores = {c: score for c, score in scorer.scores.items() if score < math.inf}
    tried = tuple((*c, scores.get(c, math.nan), size) for c, size in cells.items())
    return Tuned(replace(estimator, lambdas=chosen), tried, options.cv, tuple(notices), notes)

"""The Triply Robust Panel estimator at fixed λ: local, pooled and joint.

Each problem minimises ``Σ_js ω_j θ_s (Y_js − α_j − β_s − L_js)² + lambda_nn ‖L‖_*`` over the
untreated cells, with ``ω_j = exp(−lambda_unit × distance)`` and
``θ_s = exp(−lambda_time × distance)`` measured from the cells that it predicts. The effect at a
treated cell is ``Y − α − β − L`` there.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.estimators.base import (
    CellWeights,
    EstimableCells,
    Estimate,
    Estimator,
    LogProfile,
    Traits,
)
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.did import DidComparison
from panel_trop.estimators.grouping import innermost
from panel_trop.estimators.lambdas import LAMBDA_NAMES, NO_WEIGHTS, Lambdas
from panel_trop.estimators.layout import Layout, build_problems, target_layout
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.runtime.two_way import two_way_fit
from panel_trop.solver.batch import (
    EXACT,
    PROBE,
    RESAMPLING,
    Accuracy,
    Problems,
    Solutions,
    solve,
)
from panel_trop.solver.entry import solve_batch
from panel_trop.solver.path_distances import distance_kernel
from panel_trop.solver.shortcuts import (
    Masks,
    NetPanel,
    find_masks,
    in_windows,
    solve_collapsed,
    steep,
)

METHODS = ("local", "pooled", "joint")
_OWN_LAMBDAS = {"DID": (), "MC": ("lambda_nn",)}
_PART_WORK = 4e6  # of one chain of warm starts; fixed, so that results do not depend on n_jobs
_WORTH_HALVING = 1e6  # for two cores, though it costs one more cold start


def solve_work(sample: Sample, lambda_nn: float) -> float:
    """Return the rough cost of one solve, in cells swept."""
    return sample.outcome.size * (25.0 if 0.0 < lambda_nn < np.inf else 1.0)


def _rough_effect(sample: Sample) -> float:
    """Return DID's estimate. Joint takes it out first, so a large effect costs no accuracy."""
    outcome = first_stage(sample).adjusted
    effects = (outcome - two_way_fit(outcome, sample.untreated))[sample.targets]
    return float(np.nansum(effects) / max((~np.isnan(effects)).sum(), 1))


def _masks(sample: Sample) -> Masks | None:
    return sample.remember("masks", lambda: find_masks(sample.untreated))


def _net_panel(sample: Sample) -> NetPanel:
    """Return the untreated outcomes less their unit and period effects, computed once."""
    return sample.remember(
        "net panel", lambda: NetPanel.of(first_stage(sample).adjusted, sample.untreated)
    )


def _shortcut(
    sample: Sample, problems: Problems, accuracy: Accuracy, start: Floats | None
) -> Solutions | None:
    """Solve smaller problems that give the same fit, where there are some."""
    _, rate, penalty = problems.lambdas[0].tolist()
    if penalty == np.inf:
        masks = _masks(sample)
        if masks is None:
            return None
        outcome = first_stage(sample).adjusted
        return solve_collapsed(outcome, sample.untreated, masks, problems, sample.counts)
    if penalty == PROBE or not accuracy.slack or not steep(rate, sample.outcome.shape[1]):
        return None
    net = _net_panel(sample)
    smaller = in_windows(net, problems, sample.counts, accuracy.slack)
    if smaller is None:
        return None
    solved = solve(*smaller, counts=sample.counts, accuracy=accuracy, start=start, scale=net.scale)
    solved.fitted[:] += net.additive[problems.targets[:, 0], problems.targets[:, 1]]
    return solved


def _did(sample: Sample) -> Estimate:
    """With no weights there is one problem, whose coefficients are the first stage's."""
    stage = first_stage(sample)
    fitted = two_way_fit(stage.adjusted, sample.untreated, sample.cell_counts)
    shown = sample.targets | (sample.untreated & sample.targets.any(axis=1, keepdims=True))
    counterfactual = np.where(shown, fitted + (sample.outcome - stage.adjusted), np.nan)
    effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
    return Estimate(effects, counterfactual, stage.coefficients, rank=0.0)


@dataclass(frozen=True)
class Trop(Estimator):
    """TROP with its three λ fixed. `simultaneous` puts the covariates inside each problem.

    Only DID has a `comparison`, and only where it is not the imputation estimator's.
    """

    method: str = "local"
    simultaneous: bool = False
    lambdas: Lambdas = NO_WEIGHTS
    name: str = "TROP"
    start: Floats | None = field(default=None, compare=False)
    comparison: DidComparison | None = None

    @cached_property
    def traits(self) -> Traits:
        if self.comparison is not None:
            return Traits(
                self.name,
                self.comparison.words,
                stays_on=self.comparison.from_last,
                donors="never-treated" if self.comparison.never_treated else "untreated",
                apart=True,
                from_last=self.comparison.from_last,
            )
        return Traits(
            self.name,
            self.method if self.name == "TROP" else "",
            constant_effect=self.method == "joint",
            inner_covariates=self.simultaneous,
            apart=self.method == "local",
            one_step=not self._is_did,
        )

    @property
    def settings(self) -> dict[str, float]:
        """DID and matrix completion are special cases, which lack the λ that they switch off."""
        own = _OWN_LAMBDAS.get(self.name, LAMBDA_NAMES)
        pairs = zip(LAMBDA_NAMES, self.lambdas, strict=True)
        return {name: value for name, value in pairs if name in own}

    @property
    def _is_did(self) -> bool:
        return self.lambdas == NO_WEIGHTS and self.method != "joint"

    def estimable(self, sample: Sample) -> EstimableCells:
        found = super().estimable(sample)
        if self.comparison is None:
            return found
        return found._replace(targets=np.isfinite(self.comparison.fit(sample).effects))

    def load(self) -> None:
        if not self._is_did:
            solve_batch.load()
            distance_kernel.load()

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        """Start from the fit's factors if they are over the periods, which draws leave alone."""
        n_units, n_periods = estimate.effects.shape
        start = estimate.state if n_units > n_periods else None
        return self if start is self.start else replace(self, start=start)

    def flexible(self) -> Estimator:
        return replace(self, method="pooled") if self.method == "joint" else self

    def layout(self, sample: Sample, detailed: bool = False) -> Layout:
        """Return the distinct problems of a fit."""
        off = tuple(map(operator.eq, self.lambdas, NO_WEIGHTS))
        key = (self.method, off, detailed)
        return sample.remember(
            key, lambda: target_layout(sample, self.method, self.lambdas, detailed)
        )

    def _part_size(self, sample: Sample) -> int:
        if (
            self.lambdas.nn == np.inf
            and self.method == "local"
            and not self.simultaneous
            and _masks(sample)
        ):
            return max(2, int(_PART_WORK / 2 / len(sample.outcome)))
        return max(2, int(_PART_WORK / solve_work(sample, self.lambdas.nn)))

    def cost(self, sample: Sample) -> tuple[int, float]:
        solves = len(self.layout(sample, detailed=True))
        return solves, solves * solve_work(sample, self.lambdas.nn)

    def solve(
        self, sample: Sample, problems: Problems, accuracy: Accuracy, start: Floats | None = None
    ) -> Solutions:
        """Solve problems that share their λ. For joint, τ is the last coefficient."""
        stage = first_stage(sample)
        inside = sample.covariates[stage.kept if self.simultaneous else slice(0)]
        run = partial(
            solve, problems=problems, counts=sample.counts, accuracy=accuracy, start=start
        )
        if self.method != "joint":
            solved = None if len(inside) else _shortcut(sample, problems, accuracy, start)
            return solved or run(stage.adjusted, sample.untreated, covariates=inside)
        rough = sample.remember("rough effect", lambda: _rough_effect(sample))
        solved = run(
            stage.adjusted - rough * sample.targets,
            sample.untreated | sample.targets,
            covariates=np.concatenate([inside, [sample.targets]]),
        )
        solved.coefficients[:, -1] += rough
        return solved

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        if self.comparison is not None:
            return self.comparison.fit(sample)
        if self._is_did:
            return _did(sample)
        layout = self.layout(sample, detailed)
        size = self._part_size(sample)
        work = len(layout) * solve_work(sample, self.lambdas.nn)
        if detailed and work > _WORTH_HALVING:
            size = min(size, (len(layout) + 1) // 2)
        firsts = range(0, len(layout), size)
        tasks = [(self, detailed, first, first + size) for first in firsts]
        steps = [min(size, len(layout) - first) for first in firsts]
        parts = runner.map(_solve_part, sample, tasks, steps, work)
        solved = Solutions.joined(parts)
        slopes = solved.coefficients
        stage = first_stage(sample)
        shares = layout.merged / layout.merged.sum()
        counterfactual = np.full(sample.outcome.shape, np.nan)
        counterfactual[layout.cells[:, 0], layout.cells[:, 1]] = solved.fitted
        if stage.adjusted is not sample.outcome:
            counterfactual += sample.outcome - stage.adjusted
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        if self.method == "joint":
            effects = np.where(np.isnan(effects), np.nan, slopes[0, -1])
            counterfactual = np.where(sample.targets, sample.outcome - effects, counterfactual)
        coefficients = stage.coefficients.copy()
        if self.simultaneous:  # the solver saw the first stage's residual
            coefficients[stage.kept] += shares @ slopes[:, : stage.kept.sum()]
        gap = float(solved.gap.max())
        rank = float(shares @ solved.rank)
        gap = gap if gap < np.inf else np.inf
        return Estimate(effects, counterfactual, coefficients, gap, rank, solved.factors)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        if self.comparison is not None:
            yield from self.comparison.weights(sample)
            return
        layout = self.layout(sample)
        size = self._part_size(sample)
        copies = np.log(sample.counts)
        for first in range(0, len(layout), size):
            part = layout.part(first, first + size)
            problems = build_problems(sample, part, self.lambdas)
            for across, along, _, _, start, stop in problems.table:
                yield CellWeights(
                    part.cells[start:stop],
                    LogProfile(copies - self.lambdas.unit * problems.unit_distances[across]),
                    LogProfile(-self.lambdas.time * problems.time_distances[along]),
                )


def _solve_part(sample: Sample, task: tuple[Trop, bool, int, int]) -> Solutions:
    estimator, detailed, start, stop = task
    part = estimator.layout(sample, detailed).part(start, stop)
    problems = build_problems(sample, part, estimator.lambdas)
    accuracy = EXACT if detailed else RESAMPLING
    return estimator.solve(sample, problems, accuracy, estimator.start)


def lambdas_of(estimator: Estimator) -> Lambdas | None:
    """Return the three λ of TROP or a special case of it, however it is wrapped; else None."""
    inner = innermost(estimator)
    return inner.lambdas if isinstance(inner, Trop) else None

"""How the errors of statistics from different fits go together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.lineup import Lineup, follow
from panel_trop.inference.averages import Averages
from panel_trop.inference.intervals import Spread, correlations
from panel_trop.inference.left_out import sampled
from panel_trop.inference.plans import placebo_plan
from panel_trop.inference.sides import pools, sides
from panel_trop.inference.uncertainty import Uncertainty
from panel_trop.options import PLACEBOS, InferenceOptions
from panel_trop.parallel import Runner

Relation: TypeAlias = Literal["shared", "independent", "unknown"]


@dataclass(frozen=True, eq=False)
class Statistics:
    """Some averages of one fit, with their `spread`, and the labels that its draws follow.

    `units` and `cluster` tell whether two fits have anything in common.
    """

    uncertainty: Uncertainty
    averages: Averages
    spread: Spread
    lineup: Lineup
    cluster: object = None

    @property
    def roles(self) -> tuple[frozenset[object], ...]:
        """The labels of the treated clusters, the others, the stand-ins, and those of each pool."""
        study, labels = self.uncertainty.study, self.lineup.clusters
        groups, within = sides(study), pools(study)
        parts = groups.treated, groups.others, groups.controls, *(within.pools if within else ())
        return tuple(frozenset(labels[k] for k in part) for part in parts)


def relation(a: Statistics, b: Statistics) -> Relation:
    """Say whether two fits can be drawn from as one, have no unit in common, or neither."""
    if a.cluster != b.cluster:
        return "unknown"
    if set(a.roles) == set(b.roles) and a.roles[0] == b.roles[0]:
        return "shared"
    apart = set(a.lineup.clusters).isdisjoint(b.lineup.clusters)
    return "independent" if apart and set(a.lineup.units).isdisjoint(b.lineup.units) else "unknown"


def _recipe(uncertainty: Uncertainty, kind: str) -> object:
    """Return what decides the draws of a kind, given the order of the clusters."""
    options = uncertainty.options
    if uncertainty.in_one_pass(kind):
        reps = options.reps or InferenceOptions().reps
        pool = sampled(uncertainty.study, uncertainty.main.procedure, reps, options.seed)
        return pool.tobytes(), reps, options.seed
    return uncertainty.plan(kind)


def _redrawn(own: Statistics, leader: Statistics, kind: str, runner: Runner) -> Floats:
    """Return deviations in the draws of another fit's plan, which its own were not."""
    old, theirs = own.uncertainty, leader.uncertainty
    options = replace(theirs.options, reps=theirs.options.reps or InferenceOptions().reps)
    placebo = kind in PLACEBOS
    plan = placebo_plan(theirs.study, options.reps, options.seed) if placebo else theirs.plan(kind)
    study = follow(old.study, own.lineup, leader.lineup)
    return old.deviations_under(study, plan, own.averages, runner, leader.lineup)


def correlation(a: Statistics, b: Statistics, runner: Runner) -> Floats:
    """Return the correlation of each statistic of `a` with each of `b`, whose draws are shared.

    Where their own draws differ in kind or in order, both are drawn again under one plan. That
    gives only the correlation: each keeps its own standard error.
    """
    result = np.zeros((len(a.spread.kinds), len(b.spread.kinds)))
    for ours in set(a.spread.kinds.tolist()) - {"none"}:
        for theirs in set(b.spread.kinds.tolist()) - {"none"}:
            same = a.lineup.clusters == b.lineup.clusters
            if same and _recipe(a.uncertainty, ours) == _recipe(b.uncertainty, theirs):
                both = [a.spread.deviations, b.spread.deviations]
            else:
                kind = ours if {ours, theirs}.isdisjoint(PLACEBOS) else "placebo"
                both = [_redrawn(side, a, kind, runner) for side in (a, b)]
            size = min(map(len, both))
            found = correlations(np.hstack([draws[:size] for draws in both]))
            pairs = np.outer(a.spread.kinds == ours, b.spread.kinds == theirs)
            result[pairs] = found[: len(result), len(result) :][pairs]
    return result

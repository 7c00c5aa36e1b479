"""How the errors of statistics from different fits go together."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.lineup import Lineup, follow
from panel_trop.estimators.sample import Sample
from panel_trop.inference.averages import Averages
from panel_trop.inference.intervals import Spread, correlations
from panel_trop.inference.left_out import sampled
from panel_trop.inference.noise import excess_noise, typical_noise
from panel_trop.inference.plans import placebo_plan
from panel_trop.inference.sides import pools, sides
from panel_trop.inference.uncertainty import Uncertainty
from panel_trop.options import PLACEBOS
from panel_trop.parallel import Runner

Relation: TypeAlias = Literal["shared", "independent", "unknown"]


@dataclass(frozen=True, eq=False)
class Statistics:
    """Some averages of one fit, with their `spread`, and the labels that its draws follow.

    `cluster` names the column whose labels the clusters have.
    """

    uncertainty: Uncertainty
    averages: Averages
    spread: Spread
    lineup: Lineup
    periods: pd.Index
    cluster: object = None

    @functools.cached_property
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
        reps = options.n_draws
        pool = sampled(uncertainty.study, uncertainty.main.procedure, reps, options.seed)
        return pool.tobytes(), reps, options.seed
    return uncertainty.plan(kind)


def _redrawn(own: Statistics, leader: Statistics, kind: str, runner: Runner) -> Floats:
    """Return deviations in the draws of another fit's plan, which its own were not."""
    old, theirs = own.uncertainty, leader.uncertainty
    options = theirs.options
    placebo = kind in PLACEBOS
    plan = (
        placebo_plan(theirs.study, options.n_draws, options.seed) if placebo else theirs.plan(kind)
    )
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


def _in_own_noise(sample: Sample) -> Floats:
    outcome = first_stage(sample).adjusted
    result: Floats = (
        np.nan_to_num(outcome - sample.additive(outcome)) / typical_noise(sample)[:, None]
    )
    return result


def _difference(a: Statistics, b: Statistics) -> Sample | None:
    """Return the sample of `a` with the gap between the two outcomes, each in its own noise."""
    if set(a.lineup.units) != set(b.lineup.units) or not a.periods.equals(b.periods):
        return None
    ours, theirs = a.uncertainty, b.uncertainty
    samples = [u.study.sample for u in (ours, theirs)]
    if all(u.main.procedure.estimator.traits.relative for u in (ours, theirs)):
        samples = [u.main.procedure.fitted(u.study) for u in (ours, theirs)]
    everyone = np.arange(len(a.lineup.units))
    place, rows = (
        dict(zip(b.lineup.units, theirs.study.in_turn(everyone), strict=True)),
        everyone.copy(),
    )
    rows[ours.study.in_turn(everyone)] = [place[unit] for unit in a.lineup.units]
    first, second = (_in_own_noise(sample) for sample in samples)
    gap, both = first - second[rows], samples[0].untreated & samples[1].untreated[rows]
    if not np.std(gap[both]) > 1e-9 * np.std(first[both]):
        return None
    none = samples[0].covariates[:0]
    return replace(samples[0], outcome=gap, untreated=both, covariates=none, slopes=None)


class Counterparts(NamedTuple):
    """Correlations, and the factors (2 × G) for the two standard errors that go with them."""

    links: Floats
    factors: Floats


def counterparts(a: Statistics, b: Statistics, runner: Runner) -> Counterparts:
    """Return the correlation of each statistic of `a` with the one in its place in `b`.

    A placebo shows that of the controls. Where two outcomes moved less alike in the treated units
    before treatment, it is lowered, as a placebo is scaled up for noisier units.
    """
    links, before = np.diag(correlation(a, b, runner)), np.array([a.spread.errors, b.spread.errors])
    borrowed = (links > 0.0) & (
        np.isin(a.spread.kinds, PLACEBOS) | np.isin(b.spread.kinds, PLACEBOS)
    )
    if borrowed.any() and (gap := _difference(a, b)) is not None:
        loadings = a.averages.loadings(np.nonzero(gap.targets)[0])
        factors = excess_noise(gap, loadings, a.uncertainty.yardstick)
        links = np.where(borrowed, np.maximum(1.0 - (1.0 - links) * factors**2, 0.0), links)
    after = np.array([a.spread.errors, b.spread.errors])
    return Counterparts(links, np.divide(after, before, out=np.ones(after.shape), where=before > 0))

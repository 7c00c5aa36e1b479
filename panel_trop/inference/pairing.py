"""How the errors of statistics from different fits go together.

Fits on the same units share their draws from the start. Any others that overlap are drawn again,
with each random choice keyed by a cluster's label among the labels of them all.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.ordering import DrawOrder
from panel_trop.inference.bootstrap import KeyedBootstrap
from panel_trop.inference.clusters import MIN_CLUSTERS, pools, treatment_groups, units_of
from panel_trop.inference.draws import Averages
from panel_trop.inference.intervals import StandardErrors, draw_correlations, side_by_side
from panel_trop.inference.method import Method
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.prediction_errors import first_start, residual_noise, two_way_residuals
from panel_trop.inference.studentized import Studentized
from panel_trop.inference.variance import Choice, VarianceEstimator
from panel_trop.runtime.parallel import Runner

Relation: TypeAlias = Literal["shared", "independent", "unknown"]


@dataclass(frozen=True, eq=False)
class Statistics:
    """Some averages of one fit, their standard errors, and the labels that its draws follow.

    `cluster` names the column whose labels the clusters have.
    """

    variance: VarianceEstimator
    averages: Averages
    std_errors: StandardErrors
    order: DrawOrder
    periods: pd.Index
    cluster: object = None

    def labels(self, clusters: Positions) -> list[Hashable]:
        """Return the labels of some clusters."""
        return [self.order.clusters[k] for k in clusters]

    @property
    def kinds(self) -> set[str]:
        """The ``cov_type`` values behind its standard errors."""
        return set(self.std_errors.kinds.tolist()) - {"none"}

    @property
    def design(self) -> tuple[object, ...]:
        """All that decides its draws. Fits with equal designs have paired draws."""
        study = self.variance.study
        groups = treatment_groups(study)
        within = pools(study)
        parts = [groups.treated, groups.controls]
        if within is not None:
            parts += [within.block, *within.controls, *within.treated]
        methods = [self.variance.method(kind) for kind in sorted(self.kinds)]
        made = [type(self.variance.kept_draws.get((None, kind))) for kind in sorted(self.kinds)]
        layout = [part.tolist() for part in parts]
        return self.order.clusters, layout, methods, len(self.std_errors.deviations), made


def _places(labels: Iterable[Iterable[Hashable]]) -> dict[Hashable, int]:
    """Number the labels of several fits in the order in which they first appear."""
    return {label: k for k, label in enumerate(dict.fromkeys(x for some in labels for x in some))}


def _share_draws(fits: Sequence[Statistics]) -> bool:
    """Say whether the fits' own draws are paired already."""
    drawn = [fit for fit in fits if fit.kinds]
    return all(len(fit.kinds) == 1 and fit.design == drawn[0].design for fit in drawn)


def _need_placebos(fits: Sequence[Statistics]) -> bool:
    return any(not fit.kinds.isdisjoint(PLACEBOS) for fit in fits)


def _common_placebos(fits: Sequence[Statistics]) -> list[Hashable]:
    """Return the labels of the placebo clusters that every fit has; none if too few are left."""
    each = [fit.labels(treatment_groups(fit.variance.study).placebos) for fit in fits]
    shared = set(each[0]).intersection(*each)
    enough = len(shared) >= max(min(MIN_CLUSTERS, *map(len, each)), 2)
    return [label for label in each[0] if label in shared] if enough else []


def relation(*fits: Statistics) -> Relation:
    """Say whether fits can be drawn from as one, have no unit in common, or neither."""
    first, *others = fits
    if any(fit.cluster != first.cluster for fit in others):
        return "unknown"
    if any(set(first.order.clusters).isdisjoint(fit.order.clusters) for fit in others):
        apart = all(set(first.order.units).isdisjoint(fit.order.units) for fit in others)
        return "independent" if apart else "unknown"
    if _need_placebos(fits) and not _share_draws(fits) and not _common_placebos(fits):
        return "unknown"
    return "shared"


def _keyed_methods(fits: Sequence[Statistics]) -> list[Method]:
    """Return a method for each fit, under which equal labels get equal draws."""
    options = fits[0].variance.options
    if not _need_placebos(fits):
        places = _places(fit.order.clusters for fit in fits)
        keys = [tuple(places[label] for label in fit.order.clusters) for fit in fits]
        return [KeyedBootstrap(options.n_draws, options.seed, own) for own in keys]
    common = _common_placebos(fits)
    chosen = np.random.default_rng([options.seed, 9]).permutation(len(common))
    common = [common[k] for k in np.sort(chosen[: max(options.n_draws, MIN_CLUSTERS)])]
    treated = [fit.labels(treatment_groups(fit.variance.study).treated) for fit in fits]
    places = _places(treated)
    methods: list[Method] = []
    for fit, labels in zip(fits, treated, strict=True):
        own = _places([fit.order.clusters])
        pool = tuple(own[label] for label in common)
        columns = tuple(places[label] for label in labels)
        methods.append(
            Studentized(len(pool), options.n_draws, options.seed, pool, columns, len(places))
        )
    return methods


def _paired(fits: Sequence[Statistics], runner: Runner) -> list[StandardErrors]:
    """Return the fits' standard errors from draws that are paired."""
    if _share_draws(fits):
        return [fit.std_errors for fit in fits]
    places = _places(fit.order.units for fit in fits)
    paired = []
    for fit, method in zip(fits, _keyed_methods(fits), strict=True):
        own = fit.variance
        ranks = np.empty(len(own.study.clusters), np.intp)
        ranks[own.study.in_turn(np.arange(len(ranks)))] = [places[u] for u in fit.order.units]
        study = replace(own.study, ranks=ranks)
        key = (method, ranks.tobytes()), method.kind
        if key not in own.kept_draws:
            own.procedure.estimator.load()
            own.kept_draws[key] = method.draws(study, own.procedure, runner)
        keyed = replace(
            own,
            choice=Choice(method.kind),
            methods={method.kind: method},
            kept_draws={(None, method.kind): own.kept_draws[key]},
            reported=None,
        )
        paired.append(keyed.standard_errors(fit.averages, runner, as_asked=True)[0])
    return paired


def paired_correlations(fits: Sequence[Statistics], runner: Runner) -> Floats:
    """Return the correlations of all the statistics of some fits whose relation is "shared"."""
    return draw_correlations(side_by_side(_paired(fits, runner)).deviations)


def _treated_disagreement(a: Statistics, b: Statistics) -> float:
    """Return how much more two fits' residuals differ in the treated units than in the controls.

    It is the ratio of the variances of their difference, after each is put in its own noise.
    """
    places = _places(fit.order.units for fit in (a, b))
    tables = []
    for fit in (a, b):
        study = fit.variance.study
        sample = fit.variance.procedure.rescaled(study)
        start, horizon = first_start(sample)
        residuals = two_way_residuals(sample, start)
        controls = units_of(study, treatment_groups(study).placebos)
        treated = sample.targets.any(axis=1)
        for side in (treated, ~treated):
            size = np.sqrt(np.nansum(residuals[side] ** 2) / max(side.sum(), 1))
            residuals[side] /= size or 1.0
        order = study.in_turn(np.arange(len(residuals)))
        role = np.full(len(residuals), -1)  # 0 for a placebo unit, and 1 for a treated one
        role[controls] = 0
        role[treated] = 1
        index = pd.MultiIndex.from_arrays([role[order], [places[u] for u in fit.order.units]])
        tables.append(pd.DataFrame(residuals[order], index, fit.periods[:start]))
    first, second = tables[0].align(tables[1], join="inner")
    difference = first.to_numpy() - second.to_numpy()
    role = first.index.get_level_values(0).to_numpy()
    if not {0, 1} <= set(role) or not np.nansum(difference[role == 0] ** 2) > 1e-18 * len(role):
        return 1.0
    variances = residual_noise(difference, horizon, np.flatnonzero(role == 0)) ** 2
    return float(variances[role == 1].mean() / variances[role == 0].mean())


class Counterparts(NamedTuple):
    """The correlations of G pairs of statistics, and factors (2 × G) for their standard errors."""

    correlations: Floats
    factors: Floats


def counterparts(a: Statistics, b: Statistics, runner: Runner) -> Counterparts:
    """Return the correlation of each statistic of `a` with the one in its place in `b`.

    A placebo shows that of the controls, so the studentized one lowers it where the two outcomes
    moved less alike in the treated units before treatment.
    """
    paired = _paired([a, b], runner)
    correlations = np.diag(
        draw_correlations(side_by_side(paired).deviations), len(a.std_errors.errors)
    )
    if "studentized" in a.kinds | b.kinds:
        lowered = 1.0 - (1.0 - correlations) * max(_treated_disagreement(a, b), 1.0)
        correlations = np.where(correlations > 0.0, np.maximum(lowered, 0.0), correlations)
    # Unpaired draws set two standard errors apart by chance, which would count as a difference.
    # So take their ratio from the paired draws, and keep their product.
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (paired[0].errors / a.std_errors.errors) / (paired[1].errors / b.std_errors.errors)
    comparable = (a.std_errors.kinds == b.std_errors.kinds) & (ratio > 0.0) & np.isfinite(ratio)
    root = np.sqrt(np.where(comparable, ratio, 1.0))
    return Counterparts(correlations, np.array([root, 1.0 / root]))

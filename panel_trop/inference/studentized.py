"""Draws from left-out errors: each treated unit gets a control's path, at its own noise.

No treated outcome enters them. The constants were chosen on the real panels of
``benchmarks/corpus.py``, where coverage and width change little with any of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panel_trop.estimators.balance import donor_matrix
from panel_trop.estimators.base import LeftOut
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.averages import Averages, indicator
from panel_trop.inference.draws import Draws, Procedure
from panel_trop.inference.left_out import ENOUGH, left_out, sampled
from panel_trop.inference.shocks import shock_ratios
from panel_trop.inference.sides import sides
from panel_trop.options import InferenceOptions
from panel_trop.parallel import Runner

_SHORTEST_MEMORY = 8  # periods over which a unit's noise is judged
_MOST_EVIDENCE = 16  # surprises, against the median's one
_POWER = 0.45  # of a variance. It is below a half, because a unit's noise is partly luck
_BANDWIDTH, _FAR = 0.5, 0.1  # in log noise, and the weight of a control that is quite unlike
_OWN_NOISE = 0.75  # of a donor's squared error; the rest comes from its own donors
_COMPLETE = 0.8  # of the fullest path
_IRRATIONAL = 0.618034  # spreads the lots of a stand-in that cannot serve over those that can
_CHUNK = 1_000_000  # numbers held at once


def _recency(size: int, length: int) -> Floats:
    weights: Floats = np.exp(-np.arange(size)[::-1] / max(2 * length, _SHORTEST_MEMORY))
    return weights


def _noise(surprises: Floats, n_members: int, length: int, rounding: float) -> Floats:
    """Return each row's noise, from its recent surprises. The members' rows come first."""
    seen = ~np.isnan(surprises)
    weights, n = seen * _recency(surprises.shape[1], length), seen.sum(axis=1)
    sizes = np.nansum(weights * np.abs(surprises), axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    variances = sizes**2
    theirs = variances[n_members:][n[n_members:] > 0]
    typical = next(
        (f(theirs) for f in (np.median, np.mean) if len(theirs) and f(theirs) > rounding), 0
    )
    if not typical:
        return np.ones(len(surprises))
    evidence = np.minimum(n, _MOST_EVIDENCE)
    noise: Floats = ((evidence * variances / typical + 1.0) / (evidence + 1.0)) ** _POWER
    return noise


def _local_spread(noise: Floats, theirs: Floats, errors: Floats) -> Floats:
    """Return the root mean square of the controls' scaled errors, among those of like noise."""
    logs = np.log(noise)
    grid = np.unique(logs) if len(logs) <= 200 else np.linspace(logs.min(), logs.max(), 200)
    weights = np.exp(-0.5 * ((grid[:, None] - np.log(theirs)) / _BANDWIDTH) ** 2) + _FAR
    return np.interp(logs, grid, np.sqrt(weights @ errors**2 / weights.sum(axis=1)))


def _fullest(found: LeftOut) -> Rows:
    """Return the positions of the controls whose paths are nearly whole, or the best few."""
    cells = (~np.isnan(found.errors)).sum(axis=1)
    least = min(_COMPLETE * cells.max(), np.sort(cells)[-ENOUGH:][0])
    return np.flatnonzero((cells >= least) & (cells > 0))


@dataclass(frozen=True)
class Studentized:
    """Draws in which the treated clusters are independent, and what allows for their not being so.

    Attributes
    ----------
    spreads : (N,) array
        The size of each treated unit's error, on the scale of the fit.
    typical : (targets,) array
        The size of each cell's error, in the outcome's units.
    present : (targets,) array
        The clusters that have an error in each cell.
    surprises : (N, H) array
        The treated units' weighted surprises, in the outcome's units.
    donors : (treated units, N) array, optional
        Each treated unit's weights on the others, times the size of their errors in its periods.
    n_controls : int
        The clusters whose errors were used.
    """

    draws: Draws
    sample: Sample
    clusters: Rows
    sizes: Floats
    spreads: Floats
    typical: Floats
    present: Floats
    surprises: Floats
    donors: Floats | None
    n_controls: int
    n_cohorts: int

    def _as_if_independent(self, averages: Averages) -> Floats:
        """Return what takes out of the draws' mean square the chance products of two clusters."""
        effects, (unit, _) = self.draws.effects, np.nonzero(self.sample.targets)
        cells = sparse.coo_array(averages.loadings(np.arange(len(unit))))
        pairs = cells.row.astype(np.int64) * len(self.clusters) + self.clusters[unit][cells.col]
        keys, index = np.unique(pairs, return_inverse=True)
        parts = sparse.csr_array((cells.data, (index, cells.col)), shape=(len(keys), len(unit)))
        whole = indicator(keys // len(self.clusters), cells.shape[0])
        apart, together = np.zeros((2, cells.shape[0]))
        for some in np.array_split(effects, 1 + len(keys) * len(effects) // _CHUNK):
            values = parts @ some.T
            apart += whole @ (values * values).sum(axis=1)
            together += ((whole @ values) ** 2).sum(axis=1)
        ratios: Floats = np.where(together > 0.0, apart / np.maximum(together, 1e-300), 1.0)
        return ratios

    def _shared(self, averages: Averages) -> Floats:
        """Return how far shared donors, or the shocks that were seen to be shared, add variance."""
        n, (unit, period) = len(self.clusters), np.nonzero(self.sample.targets)
        loadings = averages.loadings(unit)
        loadings.resize((loadings.shape[0], n))
        loadings = loadings @ sparse.diags_array(self.sizes)
        by_cluster = indicator(self.clusters, self.clusters.max() + 1).T
        own = loadings @ sparse.diags_array(self.spreads) @ by_cluster
        variance = np.maximum(own.power(2).sum(axis=1), 1e-300)
        effective = np.maximum(abs(own).sum(axis=1) ** 2 / variance, 1.0)
        donors = (effective - 1.0) / max(self.n_controls, 1)
        if self.donors is not None:  # a few large donors may carry the comparison of large units
            theirs = ((loadings[:, self.sample.treated_units] @ self.donors) ** 2).sum(axis=1)
            donors = _OWN_NOISE * theirs / variance * (1.0 - 1.0 / effective)
        slot = period * (self.n_cohorts > 1)  # one cohort's units share all their periods
        seen = shock_ratios(averages, unit, slot, self.clusters, self.surprises)
        factors: Floats = np.maximum(1.0 + donors, seen)
        return factors

    def values(self, averages: Averages) -> Floats:
        """Return the statistics in each draw.

        A stand-in that leaves, or is treated itself, lacks the late cells, whose errors are the
        largest. What it has is scaled up by how far those cells' errors fall short of all.
        """
        effects, counts = self.draws.effects, self.draws.counts
        if counts.all():
            return averages.of(effects, counts)
        found = averages.of(np.broadcast_to(self.typical, counts.shape), counts)
        ratios = averages.of(self.typical) / np.where(found > 0.0, found, np.nan)
        return averages.of(effects, counts) * np.nan_to_num(ratios, nan=1.0)

    def witnesses(self, averages: Averages) -> Floats:
        """Return how many stand-ins really show each statistic's error, for its degrees of freedom.

        Where only a few of them last, those few speak for the late cells.
        """
        squares = self.typical**2
        whole, thin = (averages.of(v) for v in (squares, squares / np.maximum(self.present, 1.0)))
        n = np.where(thin > 0.0, whole / np.maximum(thin, 1e-300), np.inf)
        return np.minimum(np.maximum(n.round(), 2.0), self.n_controls)

    def factors(self, averages: Averages, reference: int | None = None) -> Floats:
        """Return what the draws of each statistic, less any `reference`, are multiplied by."""
        if len(np.unique(self.clusters[self.sample.treated_units])) == 1:
            return np.ones(1)
        shared = self._shared(averages)
        if reference is not None:
            # What other units share cancels in a contrast. Between periods it is still there.
            unit, contrasts = np.nonzero(self.sample.targets)[0], averages.less(reference)
            left, whole = (abs(a.loadings(unit)).sum(axis=1) for a in (contrasts, averages))
            apart = left > (1.0 - 1e-9) * (whole + whole[reference])
            shared = np.where(apart, self._shared(contrasts), np.maximum(shared, shared[reference]))
            averages = contrasts
        return np.sqrt(self._as_if_independent(averages) * shared)


def _lots(study: Study, size: int, options: InferenceOptions) -> tuple[Floats, Floats, Rows]:
    """Return a number in (0, 1), a sign and a turn for each draw and treated cluster.

    The numbers are evenly spread, so every stand-in serves about equally often. They depend on
    the study alone, so that the draws of a check pair with those of the fit.
    """
    n, rng = len(sides(study).treated), np.random.default_rng([options.seed, 10])
    reps = size if n == 1 else options.reps
    lots, signs = np.tile(np.arange(reps)[:, None] + 0.5, n) / reps, np.ones((reps, n))
    if n > 1:
        lots = (rng.permuted(lots, axis=0) + (rng.random(n) - 0.5) / reps).clip(0.0, 1.0 - 1e-12)
        signs = rng.choice([-1.0, 1.0], (reps, n))
    return lots, signs, rng.integers(len(study.clusters), size=(reps, n), dtype=np.int32)


def _hosts(study: Study, pool: Rows, able: Rows, members: Rows, lots: Floats, turns: Rows) -> Rows:
    """Return the position in `able` of each member's stand-in, in each draw.

    A treated cluster takes one whole cluster, whose units its own take in turn.
    """
    turn = np.arange(len(study.clusters)) if study.ranks is None else study.ranks
    order = np.lexsort((turn[able], study.clusters[able]))
    teams, starts, counts = np.unique(
        study.clusters[able][order], return_index=True, return_counts=True
    )
    wanted = pool[(lots * len(pool)).astype(np.intp)]
    team = np.minimum(teams.searchsorted(wanted), len(teams) - 1)
    instead = (lots * len(pool) * _IRRATIONAL % 1.0 * len(teams)).astype(np.intp)
    team = np.where(teams[team] == wanted, team, instead)
    ranks = np.argsort(np.lexsort((turn[members], study.clusters[members])))
    hosts: Rows = order[starts[team] + (ranks + turns) % counts[team]]
    return hosts


class _Scaled(NamedTuple):
    """A cohort's paths at a noise of one, each member's noise, and the size of every error.

    Gaps in a member's history leave its level unsure, so it adds its `excess` of a path's mean.
    """

    controls: Rows
    paths: Floats
    excess: Floats
    noise: Floats
    spreads: Floats
    surprises: Floats


def _scaled(found: LeftOut, sample: Sample) -> _Scaled:
    k, able = len(found.members), _fullest(found)
    length = int(sample.targets[found.members].any(axis=0).sum())
    noise = _noise(found.surprises, k, length, 1e-20 * np.nanmean(found.errors**2))
    noise, controls = np.r_[noise[:k], noise[k:][able]], found.controls[able]
    paths = found.errors[able] / noise[k:, None]
    means = np.nanmean(paths, axis=1)
    near, overall = _local_spread(noise, noise[k:], means), np.sqrt(np.mean(means**2))
    spreads = np.full(len(sample.outcome), np.median((noise * near)[k:]))
    spreads[np.r_[found.members, controls]] = noise * near
    spreads[found.members] *= found.handicaps
    recency = _recency(found.surprises.shape[1], length)
    surprises = np.nan_to_num(found.surprises[:k]) * np.sqrt(recency / (recency.sum() or 1.0))
    own = noise[:k] * (near[:k] / overall if overall > 0.0 else 1.0)
    return _Scaled(controls, paths, found.handicaps - np.ones(k), own, spreads, surprises)


def _by_period(paths: Floats) -> Floats:
    """Return the paths' root mean square in each period, carried across those that none has."""
    n = (~np.isnan(paths)).sum(axis=0)
    seen = np.flatnonzero(n)
    return np.interp(np.arange(len(n)), seen, np.sqrt(np.nansum(paths**2, axis=0)[seen] / n[seen]))


def studentize(
    study: Study, procedure: Procedure, options: InferenceOptions, runner: Runner
) -> Studentized:
    """Run one pass, and make the draws from it."""
    sample, pool = procedure.subject(study), sampled(study, procedure, options.reps, options.seed)
    passed = left_out(study, procedure, pool, runner, options.reps)
    cohorts = [(f.members, _scaled(f, sample)) for f in passed if not np.isnan(f.errors).all()]
    sizes, units = np.nan_to_num(procedure.estimator.sizes(sample)), sample.treated_units
    (unit, period), (lots, signs, turns) = (
        np.nonzero(sample.targets),
        _lots(study, len(pool), options),
    )
    effects, spreads = np.full((len(lots), len(unit)), np.nan), np.zeros(len(sizes))
    actors, apart = np.tile(units, (len(lots), 1)), sides(study).total == len(study.clusters)
    estimator, fitted = procedure.held.core(sample)
    donors = donor_matrix(estimator, fitted, units) if apart and len(units) > 1 else None
    typical, longest = np.zeros(len(unit)), max((f.surprises.shape[1] for f in passed), default=0)
    surprises, present = np.zeros((len(sizes), longest)), np.zeros(len(unit))
    for members, scaled in cohorts:
        columns = sides(study).treated.searchsorted(study.clusters[members])
        hosts = _hosts(study, pool, scaled.controls, members, lots[:, columns], turns[:, columns])
        cells = np.flatnonzero(np.isin(unit, members))
        member, scales = members.searchsorted(unit[cells]), signs[:, columns] * scaled.noise
        scales *= sizes[members]
        effects[:, cells] = scaled.paths[hosts[:, member], period[cells]] * scales[:, member]
        if scaled.excess.any():
            levels = np.nanmean(scaled.paths, axis=1)[hosts] * scaled.excess * scales
            effects[:, cells] += levels[:, member]
        own = scaled.noise * sizes[members]
        typical[cells] = _by_period(scaled.paths)[period[cells]] * own[member]
        teams = indicator(study.clusters[scaled.controls], sides(study).total)
        present[cells] = (teams @ (1.0 * ~np.isnan(scaled.paths)) > 0.0).sum(axis=0)[period[cells]]
        surprises[members, : scaled.surprises.shape[1]] = scaled.surprises * sizes[members, None]
        actors[:, units.searchsorted(members)] = scaled.controls[hosts]
        spreads[members] = scaled.spreads[members]
        if donors is not None:
            donors[units.searchsorted(members)] *= scaled.spreads
    if (served := typical > 0.0).any():  # a cohort with no stand-in errs as the others do
        typical[~served] = sizes[unit[~served]] * np.mean(typical[served] / sizes[unit[served]])
    counts, size = 1.0 * ~np.isnan(effects), len(effects)
    none = np.full((size, len(sample.covariates)), np.nan), np.full(size, np.nan)
    certified = np.full(size, all(found.certified for found in passed))
    draws = Draws(
        "studentized", np.nan_to_num(effects, copy=False), counts, *none, certified, actors
    )
    used = {cluster for _, scaled in cohorts for cluster in study.clusters[scaled.controls]}
    rest = sizes, spreads, typical, present, surprises, donors, len(used), len(cohorts)
    return Studentized(draws, sample, study.clusters, *rest)

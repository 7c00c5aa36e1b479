"""The first stage: the outcome on covariates and two-way fixed effects, over untreated cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panel_trop.estimators.baseline import period_slopes
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample

_ABSORBED = 1e-9  # of a covariate's variation
_COLLINEAR = 1e-6  # of what the fixed effects leave
_HARM = 0.1  # of the variance of the outcome's changes
_SIZE = 0.001


@dataclass(frozen=True)
class FirstStage:
    """`coefficients` is NaN for a covariate that is absorbed or collinear.

    `design` and `residuals` are net of the fixed effects, with a row for each untreated cell.
    The slopes of ``baseline()`` count among those effects, and `adjusted` is net of them too.
    """

    coefficients: Floats
    absorbed: Mask
    adjusted: Floats
    design: Floats
    residuals: Floats

    @property
    def kept(self) -> Mask:
        kept: Mask = ~np.isnan(self.coefficients)
        return kept


def _less_baseline(sample: Sample, values: Floats) -> Floats:
    return values if sample.baseline is None else values - period_slopes(sample, values)


def _first_stage(sample: Sample) -> FirstStage:
    usable, k = sample.untreated, len(sample.covariates)
    coefficients, absorbed = np.full(k, np.nan), np.zeros(k, bool)
    if k == 0 or not usable.any():
        adjusted = _less_baseline(sample, sample.outcome)
        return FirstStage(coefficients, absorbed, adjusted, np.empty((0, 0)), np.empty(0))
    root = np.sqrt(sample.cell_counts[usable])

    def within(values: Floats) -> Floats:
        values = _less_baseline(sample, values)
        net: Floats = (values - sample.additive(values))[usable] * root
        return net

    columns, basis, kept = [], np.empty((0, len(root))), []
    for index, values in enumerate(sample.covariates):
        column = rest = within(values)
        size, raw = np.linalg.norm(column), values[usable]
        floor = _ABSORBED * np.linalg.norm(raw - raw.mean()) + 1e-14 * np.linalg.norm(raw)
        absorbed[index] = size <= floor
        for _ in range(2):  # twice, for orthogonality to rounding
            rest = rest - (basis @ rest) @ basis
        if not absorbed[index] and np.linalg.norm(rest) > _COLLINEAR * size:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            columns.append(column)
            kept.append(index)
    design, outcome = np.reshape(columns, (len(kept), len(root))).T, within(sample.outcome)
    slopes = np.linalg.solve(basis @ design, basis @ outcome)
    slopes = slopes if sample.slopes is None else sample.slopes[kept]
    coefficients[kept] = slopes
    adjusted = sample.outcome - np.einsum("k,knt->nt", slopes, sample.covariates[kept])
    adjusted = _less_baseline(sample, adjusted)
    return FirstStage(coefficients, absorbed, adjusted, design, outcome - design @ slopes)


def first_stage(sample: Sample) -> FirstStage:
    """Return the sample's first stage, computed once."""
    return sample.remember("first stage", lambda: _first_stage(sample))


def in_changes(sample: Sample) -> Sample:
    """Return the first differences of the covariates, and of the outcome net of the first stage.

    Their own first stage says how far the slopes of changes are from those of levels. Its unit
    effects are each unit's linear trend.
    """

    def differenced() -> Sample:
        usable = np.zeros_like(sample.untreated)
        usable[:, 1:] = sample.untreated[:, 1:] & sample.untreated[:, :-1]
        outcome = np.where(usable, np.diff(first_stage(sample).adjusted, prepend=0.0), 0.0)
        covariates = np.where(usable, np.diff(sample.covariates, prepend=0.0), 0.0)
        return replace(
            sample, outcome=outcome, covariates=covariates, untreated=usable, slopes=None
        )

    return sample.remember("in changes", differenced)


def slopes_do_harm(sample: Sample) -> bool:
    """Say whether the two-way slopes fit trends, and so clearly add noise to the outcome.

    Weights remove a unit's trend, and leave about the noise of its changes. Let b be the two-way
    slopes and c those of first differences, which no linear trend affects. The test is whether the
    variance of ΔX (b − c) is material beside that of ΔY, and significant by the F test. Every
    untreated cell counts, so it needs few units and few periods.
    """
    changes = in_changes(sample)
    stage = first_stage(changes)
    usable = changes.untreated
    n_slopes = int(stage.kept.sum())
    n_effects = usable.any(axis=1).sum()
    for rows in sample.by_stratum():
        n_effects += max(usable[rows].any(axis=0).sum() - 1, 0)
    df = usable.sum() - n_effects - n_slopes
    if n_slopes == 0 or df < 1:
        return False
    added = stage.design @ stage.coefficients[stage.kept]
    explained = stage.design @ first_stage(sample).coefficients[stage.kept]
    plain = stage.residuals + added + explained
    noise = stage.residuals @ stage.residuals / df
    material = added @ added > _HARM * (plain @ plain)
    clear = added @ added / n_slopes > special.fdtri(n_slopes, df, 1.0 - _SIZE) * noise
    rounding = added.std() <= _ABSORBED * sample.outcome[sample.untreated].std()
    return bool(material and clear and not rounding)


def sandwich(design: Floats, residuals: Floats, groups: Rows) -> Floats:
    """Return the covariance of least-squares coefficients, clustered, with G / (G − 1)."""
    scores = np.zeros((groups.max() + 1, design.shape[1]))
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    design = design / sizes
    np.add.at(scores, groups, design * residuals[:, None])
    influence = np.linalg.lstsq(design.T @ design, scores.T, rcond=1e-15)[0] / sizes[:, None]
    n = len(scores)
    covariance: Floats = influence @ influence.T * (n / (n - 1) if n > 1 else np.nan)
    return covariance


def clustered_covariance(sample: Sample, clusters: Rows) -> Floats:
    """Return that of the first stage, with zeros for a covariate that it dropped."""
    stage, matrix = first_stage(sample), np.zeros((len(sample.covariates),) * 2)
    groups = clusters[np.nonzero(sample.untreated)[0]]
    matrix[np.ix_(stage.kept, stage.kept)] = sandwich(stage.design, stage.residuals, groups)
    return matrix


def effective_clusters(sample: Sample, clusters: Rows) -> Floats:
    """Return, for each coefficient, Kish's number of the clusters whose variation decides it."""
    design = first_stage(sample).design
    design = design / np.linalg.norm(design, axis=0)
    partialled = np.linalg.solve(design.T @ design, design.T)
    groups = clusters[np.nonzero(sample.untreated)[0]]
    leverage = np.array([np.bincount(groups, row * row) for row in partialled])
    effective: Floats = leverage.sum(axis=1) ** 2 / (leverage * leverage).sum(axis=1)
    return effective

"""The first stage: the outcome on covariates and two-way fixed effects, over untreated cells.

With J terms z, the model gains ``Σ_j z_ij γ_jt``. Like fixed effects, the γ are solved for without
their J × T columns: eliminating the unit effects leaves a system whose size is free of N.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.sample import Sample

_NO_VARIATION = 1e-10  # of the largest sum of squares


def _inverse(gram: Floats, size: Floats | float) -> Floats:
    """Return the pseudo-inverses of Gram matrices, whose rounding is relative to `size`."""
    values, vectors = np.linalg.eigh(gram)
    inverted = 1.0 / np.where(values > _NO_VARIATION * size, values, np.inf)
    inverse: Floats = (vectors * inverted[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return inverse


def standardised(values: Floats, counts: Floats) -> Floats:
    """Return columns with a mean of zero and a variance of one; a constant becomes zero."""
    centred = values - np.average(values, axis=0, weights=counts)
    spread = np.sqrt(np.average(centred**2, axis=0, weights=counts))
    result: Floats = centred / np.where(np.ptp(values, axis=0) > 0.0, spread, np.inf)
    return result


def _net_of_units(columns: Floats, weights: Floats) -> Floats:
    """Return the Gram matrix of each unit column times each period's dummy, net of unit effects."""
    n_columns = columns.shape[1]
    n_periods = weights.shape[1]
    shares = weights / np.sqrt(np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))
    spread = (columns[:, :, None] * shares[:, None, :]).reshape(len(columns), -1)
    gram = -(spread.T @ spread).reshape(n_columns, n_periods, n_columns, n_periods)
    periods = np.arange(n_periods)
    gram[:, periods, :, periods] += _by_period(columns, weights)
    result: Floats = gram.reshape(n_columns * n_periods, -1)
    return result


def _by_period(columns: Floats, weights: Floats) -> Floats:
    """Return the (T, J, J) weighted sums of the columns' products."""
    n_units, size = columns.shape
    products = (columns[:, :, None] * columns[:, None, :]).reshape(n_units, size * size)
    grams: Floats = (weights.T @ products).reshape(weights.shape[1], size, size)
    return grams


def _inverse_gram(sample: Sample, terms: Floats) -> Floats:
    """Return that of the slopes, net of the unit effects and each stratum's period effects."""
    weights = sample.cell_counts * sample.untreated
    n_periods = weights.shape[1]
    columns = np.column_stack([np.ones(len(terms)), terms])
    total = np.zeros((terms.shape[1] * n_periods,) * 2)
    for rows in sample.by_stratum():
        gram = _net_of_units(columns[rows], weights[rows])
        shared = gram[:n_periods, n_periods:]
        periods = _inverse(gram[:n_periods, :n_periods], weights[rows].sum(axis=0).max())
        total += gram[n_periods:, n_periods:] - shared.T @ periods @ shared
    return _inverse(total, weights.sum(axis=0).max())


def period_slopes(sample: Sample, values: Floats) -> Floats:
    """Return ``Σ_j z_ij γ_jt`` in every cell, fitted with two-way effects to the untreated ones.

    Each term's slopes average zero over the periods, since unit effects absorb their mean.
    """
    if sample.baseline is None:
        return np.zeros(values.shape)
    terms = standardised(sample.baseline, sample.counts)
    inverse = sample.remember("baseline", lambda: _inverse_gram(sample, terms))
    residuals = np.where(sample.untreated, values - sample.additive(values), 0.0)
    slopes = inverse @ (terms.T @ (sample.cell_counts * residuals)).ravel()
    fitted: Floats = terms @ slopes.reshape(terms.shape[1], -1)
    return fitted


def fit_by_period(values: Floats, weights: Floats, terms: Floats, others: Floats) -> Floats:
    """Regress each period's values on the terms, and predict at `others`; NaN with no weight."""
    mass = weights.sum(axis=0)
    shares = weights / np.where(mass > 0.0, mass, 1.0)
    weighted = shares * np.where(weights > 0.0, values, 0.0)
    means = np.where(mass > 0.0, weighted.sum(axis=0), np.nan)
    if not terms.shape[1]:
        return np.tile(means, (len(others), 1))
    centres = shares.T @ terms
    covariances = _by_period(terms, shares) - centres[:, :, None] * centres[:, None, :]
    products = weighted.T @ terms - centres * means[:, None]
    slopes = np.einsum("tjk,tk->tj", _inverse(covariances, 1.0), products)
    fitted: Floats = means + others @ slopes.T - (centres * slopes).sum(axis=1)
    return fitted


def undetermined(sample: Sample, compared: Mask) -> Mask:
    """Flag the targets whose terms differ in a way that no `compared` cells of the period do."""
    flagged = np.zeros_like(sample.targets)
    if sample.baseline is None:
        return flagged
    strata = np.zeros(len(flagged), np.intp) if sample.strata is None else sample.strata
    for period in np.flatnonzero(sample.targets.any(axis=0)):
        donors = np.flatnonzero(compared[:, period])
        units = np.flatnonzero(sample.targets[:, period] & np.isin(strata, strata[donors]))
        terms = _centred(sample.baseline, strata, donors, np.ones(len(strata)))
        gram = terms[donors].T @ terms[donors]
        outside = terms[units] - terms[units] @ gram @ _inverse(gram, len(donors))
        flagged[units, period] = (outside**2).sum(axis=1) > _NO_VARIATION
    return flagged


def _centred(terms: Floats, strata: Positions, donors: Positions, counts: Floats) -> Floats:
    """Return the terms less the mean of the donors in each unit's stratum."""
    totals = np.zeros((strata.max() + 1, terms.shape[1]))
    np.add.at(totals, strata[donors], counts[donors, None] * terms[donors])
    mass = np.bincount(strata[donors], counts[donors], len(totals))
    centred: Floats = terms - (totals / np.maximum(mass, 1e-300)[:, None])[strata]
    return centred


def extrapolation(sample: Sample, donors: Positions) -> tuple[Floats, Floats]:
    """Return N × J and donors × J factors of each donor's part in each unit's prediction.

    Their product is ``(z_i − z̄)' S⁻¹ (z_j − z̄) w_j``, where S is the donors' sum of squares: what
    the slopes add to donor j's share of the mean.
    """
    assert sample.baseline is not None
    strata = np.zeros(len(sample.counts), np.intp) if sample.strata is None else sample.strata
    terms = _centred(sample.baseline, strata, donors, sample.counts)
    weighted = sample.counts[donors, None] * terms[donors]
    return terms, weighted @ _inverse(terms[donors].T @ weighted, sample.counts[donors].sum())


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
    usable = sample.untreated
    k = len(sample.covariates)
    coefficients = np.full(k, np.nan)
    absorbed = np.zeros(k, bool)
    if k == 0 or not usable.any():
        adjusted = _less_baseline(sample, sample.outcome)
        return FirstStage(coefficients, absorbed, adjusted, np.empty((0, 0)), np.empty(0))
    root = np.sqrt(sample.cell_counts[usable])

    def within(values: Floats) -> Floats:
        values = _less_baseline(sample, values)
        net: Floats = (values - sample.additive(values))[usable] * root
        return net

    columns = []
    basis = np.empty((0, len(root)))
    kept = []
    for index, values in enumerate(sample.covariates):
        column = rest = within(values)
        size = np.linalg.norm(column)
        raw = values[usable]
        floor = _ABSORBED * np.linalg.norm(raw - raw.mean()) + 1e-14 * np.linalg.norm(raw)
        absorbed[index] = size <= floor
        for _ in range(2):  # twice, for orthogonality to rounding
            rest = rest - (basis @ rest) @ basis
        if not absorbed[index] and np.linalg.norm(rest) > _COLLINEAR * size:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            columns.append(column)
            kept.append(index)
    design = np.reshape(columns, (len(kept), len(root))).T
    outcome = within(sample.outcome)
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


def sandwich(design: Floats, residuals: Floats, groups: Positions) -> Floats:
    """Return the covariance of least-squares coefficients, clustered, with G / (G − 1)."""
    scores = np.zeros((groups.max() + 1, design.shape[1]))
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    design = design / sizes
    np.add.at(scores, groups, design * residuals[:, None])
    influence = np.linalg.lstsq(design.T @ design, scores.T, rcond=1e-15)[0] / sizes[:, None]
    n = len(scores)
    covariance: Floats = influence @ influence.T * (n / (n - 1) if n > 1 else np.nan)
    return covariance


def clustered_covariance(sample: Sample, clusters: Positions) -> Floats:
    """Return that of the first stage, with zeros for a covariate that it dropped."""
    stage = first_stage(sample)
    matrix = np.zeros((len(sample.covariates),) * 2)
    groups = clusters[np.nonzero(sample.untreated)[0]]
    matrix[np.ix_(stage.kept, stage.kept)] = sandwich(stage.design, stage.residuals, groups)
    return matrix


def effective_clusters(sample: Sample, clusters: Positions) -> Floats:
    """Return, for each coefficient, Kish's number of the clusters whose variation decides it."""
    design = first_stage(sample).design
    design = design / np.linalg.norm(design, axis=0)
    partialled = np.linalg.solve(design.T @ design, design.T)
    groups = clusters[np.nonzero(sample.untreated)[0]]
    leverage = np.array([np.bincount(groups, row * row) for row in partialled])
    effective: Floats = leverage.sum(axis=1) ** 2 / (leverage * leverage).sum(axis=1)
    return effective

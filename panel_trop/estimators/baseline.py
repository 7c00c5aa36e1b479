"""The terms ``baseline(x)``: least squares with a slope on each unit's x in every period.

With J terms z, the model gains ``Σ_j z_ij γ_jt``. Like fixed effects, the γ are solved for without
their J × T columns: eliminating the unit effects leaves a system whose size is free of N.
"""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample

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


def _centred(terms: Floats, strata: Rows, donors: Rows, counts: Floats) -> Floats:
    """Return the terms less the mean of the donors in each unit's stratum."""
    totals = np.zeros((strata.max() + 1, terms.shape[1]))
    np.add.at(totals, strata[donors], counts[donors, None] * terms[donors])
    mass = np.bincount(strata[donors], counts[donors], len(totals))
    centred: Floats = terms - (totals / np.maximum(mass, 1e-300)[:, None])[strata]
    return centred


def extrapolation(sample: Sample, donors: Rows) -> tuple[Floats, Floats]:
    """Return N × J and donors × J factors of each donor's part in each unit's prediction.

    Their product is ``(z_i − z̄)' S⁻¹ (z_j − z̄) w_j``, where S is the donors' sum of squares: what
    the slopes add to donor j's share of the mean.
    """
    assert sample.baseline is not None
    strata = np.zeros(len(sample.counts), np.intp) if sample.strata is None else sample.strata
    terms = _centred(sample.baseline, strata, donors, sample.counts)
    weighted = sample.counts[donors, None] * terms[donors]
    return terms, weighted @ _inverse(terms[donors].T @ weighted, sample.counts[donors].sum())

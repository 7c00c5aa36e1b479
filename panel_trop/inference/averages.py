"""Weighted averages of cell effects, computed alike in the fit and in each draw."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.estimators.study import Study


def indicator(groups: Rows, size: int, values: Floats | None = None) -> Any:
    """Return the sparse (size × items) matrix that sums `values` within groups."""
    data = np.ones(len(groups)) if values is None else values
    columns = np.arange(len(groups) + 1)  # each has one entry, so there is nothing to sort
    return sparse.csc_array((data, groups, columns), shape=(size, len(groups)), copy=True)


@dataclass(frozen=True)
class Averages:
    """G statistics of C cells: weighted means within groups, optionally summed by `sums`.

    A group with no weight has no mean, and adds nothing to a sum.
    """

    groups: Rows
    weights: Floats
    sums: Any = None  # sparse, G × (number of groups)

    @cached_property
    def _members(self) -> Any:
        return indicator(self.groups, self.groups.max() + 1, self.weights)

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        """Return the statistics of C effects, or of R × C. An empty group gives NaN."""
        members = self._members
        counts = np.ones(effects.shape) if counts is None else counts
        mass = members @ counts.T
        means = members @ (effects * counts).T / np.where(mass > 0.0, mass, np.nan)
        if self.sums is not None:
            weighty = members.sum(axis=1) > 0.0
            means[~weighty] = 0.0
            means = self.sums @ means
            means[abs(self.sums) @ weighty == 0.0] = np.nan
        result: Floats = means.T
        return result

    def among(self, cells: Mask) -> Self:
        """Return the same statistics over more cells, of which `cells` flags the present ones."""
        groups = np.zeros(len(cells), np.intp)
        weights = np.zeros(len(cells))
        groups[cells] = self.groups
        weights[cells] = self.weights
        return replace(self, groups=groups, weights=weights)

    def less(self, reference: int) -> Averages:
        """Return the statistics with one of them subtracted from each."""
        sums = (
            sparse.eye_array(self.groups.max() + 1, format="csr")
            if self.sums is None
            else self.sums
        )
        theirs = sparse.csr_array(sums)[[reference] * sums.shape[0]]
        return Averages(self.groups, self.weights, sparse.csr_array(sums - theirs))

    def loadings(self, owners: Rows) -> Any:
        """Return each statistic's total coefficient on each owner of cells, as a sparse matrix."""
        mass = np.bincount(self.groups, self.weights)
        shares = self.weights * (1.0 / np.where(mass > 0.0, mass, 1.0))[self.groups]
        result = sparse.csr_array((shares, (self.groups, owners)), (len(mass), owners.max() + 1))
        result = result if self.sums is None else sparse.csr_array(self.sums @ result)
        result.eliminate_zeros()
        return result


@dataclass(frozen=True)
class Totals(Averages):
    """Sums of cells. In a draw, each is its number of cells times their mean, as in `lift`.

    Adding up each period's mean would hold the periods' shares fixed, and lose every draw that
    lacks one period, so that the same total would have two intervals.
    """

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        counts = np.ones(effects.shape) if counts is None else counts
        cells = self._members
        parts = self.sums.sign()
        summed, drawn = (parts @ (cells @ values.T) for values in (effects * counts, counts))
        totals: Floats = (summed / np.where(drawn > 0.0, drawn, np.nan)).T * self.sums.sum(axis=1)
        return totals


@dataclass(frozen=True)
class PerDose(Averages):
    """Effects for each unit of dose, ``Σ w τ / Σ w d``.

    A draw divides by the doses of the units that it holds, since those that got more gain more.
    """

    doses: Floats = field(kw_only=True)

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        doses = np.broadcast_to(self.doses, effects.shape)
        return super().of(effects, counts) / super().of(doses, counts)

    def loadings(self, owners: Rows) -> Any:
        inverses = sparse.diags_array(1.0 / super().of(self.doses))
        return sparse.csr_array(inverses @ super().loadings(owners))


def overall(shares: Floats) -> Averages:
    """Return the one average of all the cells."""
    return Averages(np.zeros(len(shares), np.intp), shares)


def by_arm(study: Study) -> Averages:
    """Return the average in each of the arms that have a target, in the order of their codes."""
    sample = study.sample
    if sample.arms is None:
        return overall(study.shares)
    return Averages(np.unique(sample.arms[sample.targets], return_inverse=True)[1], study.shares)

"""An estimator that fits parts of the sample apart: cohorts, strata or arms."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import (
    CellWeights,
    Estimate,
    Estimator,
    LogProfile,
    Profile,
    Reach,
)
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.wrapper import Wrapper
from panel_trop.exceptions import PanelTropWarning
from panel_trop.runtime.parallel import SERIAL, Runner


class Part(NamedTuple):
    """Some `rows` of a sample, as a sample that has targets. Its `key` lasts through draws."""

    key: int
    rows: Positions
    sample: Sample


@dataclass(frozen=True)
class Parted(Wrapper):
    """`inner` is tuned once for all parts. `each` holds what a part's draws use in its place."""

    each: Mapping[int, Estimator] = field(default_factory=dict, compare=False)

    @abstractmethod
    def _split(self, sample: Sample) -> Iterator[Part]:
        """Yield the parts. No two have a target in common."""

    def _parts(self, sample: Sample) -> Iterator[tuple[Estimator, Part]]:
        for part in sample.remember(
            (type(self), self.traits.inner_covariates), lambda: list(self._split(sample))
        ):
            yield self.each.get(part.key, self.inner), part

    def _around(self, inner: Estimator) -> Estimator:
        return type(self)(inner)

    def cost(self, sample: Sample) -> tuple[int, float]:
        costs = [self.inner.cost(part.sample) for _, part in self._parts(sample)]
        return max(1, sum(solves for solves, _ in costs)), sum(work for _, work in costs)

    def reach(self, sample: Sample) -> Reach:
        targets, filled = np.zeros((2, *sample.targets.shape), bool)
        for _, (_, rows, part) in self._parts(sample):
            found = self.inner.reach(part)
            targets[rows] |= found.targets & part.untreated.any(axis=0)
            filled[rows] |= found.filled
        return Reach(targets, filled)

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        effects, fitted = np.full((2, *sample.outcome.shape), np.nan)
        found = {}
        sizes = []
        for estimator, (key, rows, part) in self._parts(sample):
            own = found[key] = estimator.fit(part, runner, detailed)
            effects[rows] = np.where(part.targets, own.effects, effects[rows])
            # A part may see the outcome net of the covariates.
            whole = own.counterfactual + (sample.outcome[rows] - part.outcome)
            new = part.targets | (np.isnan(fitted[rows]) & part.targets.any(axis=1, keepdims=True))
            fitted[rows] = np.where(new, whole, fitted[rows])
            sizes.append(part.counts @ part.targets.sum(axis=1))
        every = list(found.values())
        shares = np.array(sizes) / (sum(sizes) or 1.0)
        slopes = self._coefficients(sample, every, shares)
        gap = max((own.gap for own in every), default=0.0)
        rank = shares @ [e.rank for e in every]
        notes = every[int(shares.argmax())].notes if every else ()
        return Estimate(effects, fitted, slopes, gap, float(rank), found, notes, _notices(every))

    def _coefficients(self, sample: Sample, parts: Sequence[Estimate], shares: Floats) -> Floats:
        if not parts:
            return np.full(len(sample.covariates), np.nan)
        slopes: Floats = shares @ np.array([part.coefficients for part in parts])
        return slopes

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        for estimator, (_, rows, part) in self._parts(sample):
            for found in estimator.weights(part):
                cells = np.column_stack([rows[found.cells[:, 0]], found.cells[:, 1]])
                yield CellWeights(
                    cells, self._spread(found.unit, rows, len(sample.rows)), found.time
                )

    def _spread(self, weights: Profile, rows: Positions, size: int) -> Profile:
        values = np.full(size, -np.inf if isinstance(weights, LogProfile) else 0.0)
        values[rows] = weights.values
        return replace(weights, values=values)

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        each = {key: self.inner.in_draws(own, hold) for key, own in estimate.learnt.items()}
        return replace(self, each=each)

    def flexible(self) -> Estimator:
        return type(self)(self.inner.flexible(), {k: e.flexible() for k, e in self.each.items()})


def _notices(parts: Sequence[Estimate]) -> tuple[PanelTropWarning, ...]:
    """Return one of each kind of warning, since there may be hundreds of parts."""
    kinds: dict[str, list[PanelTropWarning]] = {}
    for notice in (notice for part in parts for notice in part.notices):
        kinds.setdefault(re.sub(r"\d[\d,]*|s\b", "", str(notice)), []).append(notice)
    return tuple(
        type(first)(f"{first} The same holds in {len(rest)} more of the groups.") if rest else first
        for first, *rest in kinds.values()
    )

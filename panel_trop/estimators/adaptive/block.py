"""Adaptive weights for treated units that share a history and a set of donors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from panel_trop.estimators.adaptive import candidates
from panel_trop.estimators.adaptive.time_model import TimeModel, median
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.solver.simplex import stacked_shares

FEWEST = 3  # donors and earlier periods, below which there is nothing to learn from
_SAMPLED = 1000  # donors that are learnt from, where there are many


@dataclass(frozen=True, eq=False)
class Lesson:
    """What the donors taught: the time model, the kernels' widths and the candidates' shares."""

    model: TimeModel
    widths: Floats
    shares: Floats


def teachers(n_donors: int) -> Rows:
    """Return the donors to learn from."""
    if n_donors <= candidates.MANY:
        return np.arange(n_donors)
    return np.sort(np.random.default_rng(0).choice(n_donors, _SAMPLED, replace=False))


class Block:
    """Predicts the last `length` periods of some treated units from their first `before`.

    Parameters
    ----------
    paths, seen : (donors + treated units, T) arrays
        Standardised and filled in. A treated unit's are read only in its history.
    counts : (donors,) array
    taught : Lesson, TimeModel or None
        What is already known. With None, all weights are equal.
    """

    def __init__(
        self,
        paths: Floats,
        seen: Mask,
        counts: Floats,
        before: int,
        length: int,
        taught: Lesson | TimeModel | None,
    ) -> None:
        n, horizon, past = len(counts), paths.shape[1] - before, paths[:, :before]
        self._counts, self._members = counts, np.arange(n, len(paths))
        self.lesson = taught if isinstance(taught, Lesson) else None
        self.families: list[candidates.Family] = []
        model = taught.model if isinstance(taught, Lesson) else taught
        forecaster = None if model is None else model.forecaster(before, horizon)
        if model is not None and forecaster is not None and n >= FEWEST:
            theta, rows = forecaster.weights[0, -length:], teachers(n)
            viewed = candidates.views(past, seen[:, :before], forecaster.whiten[0], horizon)
            widths = self.lesson.widths if self.lesson else _widths(viewed, rows)
            levels = [past @ theta.mean(axis=0), past.mean(axis=1)]
            self.families = list(candidates.families(viewed, levels, counts, widths))
            if self.lesson is None:
                surprises = paths[:n, -length:] - past[:n] @ theta.T
                x, observed = viewed[0][0][:n], viewed[0][1][:n]
                trust = np.sqrt(counts) / candidates.noise(x - median(x), observed) ** 0.25
                errors = (surprises[rows] - self._each(rows, surprises)) * trust[rows, None]
                scored = errors[:, seen[rows, -length:]].T
                self.lesson = Lesson(model, widths, stacked_shares(scored, 3.0 / len(rows)))
        self.synthetic = self._mixed(self._members, paths[:n])
        self.gaps = past[n:] - self.synthetic[:, :before]
        self._odds, self._thetas = (
            np.ones((1, len(self.gaps))),
            np.ones((1, length, before)) / before,
        )
        if forecaster is not None:
            self._odds = forecaster.posterior(self.gaps)
            self._thetas = forecaster.weights[:, -length:]

    def _each(self, rows: Rows, values: Any) -> Floats:
        return np.concatenate([family.apply(rows, values) for family in self.families])

    def _mixed(self, rows: Rows, values: Any) -> Floats:
        if self.lesson is None or not self.families:
            return np.tile(self._counts / self._counts.sum() @ values, (len(rows), 1))
        each = self._each(rows, values)
        return (self.lesson.shares @ each.reshape(len(each), -1)).reshape(each.shape[1:])

    def offsets(self) -> Floats:
        """Return the forecast of each treated unit's gap from its donors, in each period."""
        result: Floats = np.einsum("vi,vhi->ih", self._odds, self._thetas @ self.gaps.T)
        return result

    def weights(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each treated unit's weights on the donors, and its time weights for each period."""
        n = len(self._counts)
        identity, size = sparse.eye_array(n, format="csr"), max(1, 200_000 // n)
        for start in range(0, len(self._members), size):
            for k, omega in enumerate(self._mixed(self._members[start : start + size], identity)):
                yield omega, np.tensordot(self._odds[:, start + k], self._thetas, 1)

    def kinds(self) -> dict[str, float]:
        """Return the share of the unit weights that each kind of candidate has."""
        if self.lesson is None or not self.families:
            return {"mean": 1.0}
        probe = self._members[:1], np.ones((len(self._counts), 1))
        kinds = np.array([f.kind for f in self.families for _ in f.apply(*probe)])
        return {str(kind): float(self.lesson.shares[kinds == kind].sum()) for kind in set(kinds)}


def _widths(viewed: list[tuple[Floats, Mask]], rows: Rows) -> Floats:
    return np.array([candidates.typical_distance(x[rows]) for x, _ in viewed])

"""The candidate unit weights, each made from the histories alone.

Rows are the donors and then the treated units. A donor's weights leave that donor out. Weights
are only ever applied to values, so no matrix over all pairs of units is built.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist, pdist

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.adaptive.time_model import TINY, median

MANY = 2000  # donors. With more, kernels use the nearest ones, and learning uses a sample
_SHELF = 200  # donors; a kernel then uses those on the unit's own shelf and on the next two
_CHUNK = 32_000  # distances held at once, which stay in the processor's cache
_STRENGTHS = np.array([0.3, 1.5, 8.0])
_PRIOR = 3  # observations, by which a unit's noise is pulled towards the median


class Family(Protocol):
    """Some candidates of one `kind`, `size` in number, that share their work."""

    kind: str
    size: int

    def apply(self, rows: Positions, values: Any) -> Floats:
        """Return (candidates × rows × columns) weighted means of the donors' `values`."""


def noise(values: Floats, seen: Mask) -> Floats:
    """Return each row's mean square over its observed cells, shrunk towards the median row's."""
    squares = (values * values * seen).sum(axis=1)
    n = seen.sum(axis=1)
    typical = median((squares / np.maximum(n, 1))[n > 0]) if n.any() else 1.0
    result: Floats = (squares + _PRIOR * typical) / (n + _PRIOR) + TINY
    return result


class Ridge:
    """Regressions across donors on some features, with an intercept and a prior of each strength.

    With no features they are weighted means.
    """

    def __init__(self, kind: str, features: Floats, precision: Floats, strengths: Floats) -> None:
        n = len(precision)
        self.kind = kind
        self._shares = precision / precision.sum()
        self.size = len(strengths)
        features = features - self._shares @ features[:n]
        weighted = features[:n] * np.sqrt(precision)[:, None]
        if features.shape[1] > n:  # only the donors' segment matters
            basis = np.linalg.qr(weighted.T)[0]
            features = features @ basis
            weighted = weighted @ basis
        squares, axes = np.linalg.eigh(weighted.T @ weighted)
        self._scores = features @ axes
        self._loadings = self._scores[:n].T * precision
        self._gains = 1.0 / (np.maximum(squares, 0.0) + 1.0 / strengths[:, None])

    def apply(self, rows: Positions, values: Any) -> Floats:
        scaled = self._scores[rows] * self._gains[:, None]
        n = len(self._shares)
        fitted: Floats = scaled @ (self._loadings @ values) + self._shares @ values
        if rows[0] >= n:
            return fitted
        own = (self._shares[rows] + (scaled * self._loadings.T[rows]).sum(axis=2))[:, :, None]
        return (fitted - own * values[rows]) / np.maximum(1.0 - own, TINY)


class Kernel:
    """Weights ``exp(−rate × distance / width)`` between histories, at the rates 3 and 8."""

    kind = "similar"
    size = 2

    def __init__(self, features: Floats, counts: Floats, width: float) -> None:
        self._features = features
        self._counts = counts
        self._width = width

    def _neighbourhoods(self, rows: Positions) -> Iterator[tuple[Positions, Positions]]:
        """Yield positions in `rows` with their donors: the nearest along the main axis, or all."""
        n = len(self._counts)
        x = self._features
        if n <= MANY:
            size = _CHUNK // n
            for start in range(0, len(rows), size):
                yield np.arange(start, min(start + size, len(rows))), np.arange(n)
            return
        axis = np.linalg.eigh(x[:n].T @ x[:n])[1][:, -1]
        key = (x * axis).sum(axis=1)
        key = np.round(key * np.copysign(1.0, key[:n] @ key[:n] ** 2), 8)
        # The donors' own order depends on their later outcomes, so it must not break ties.
        order = np.lexsort([np.random.default_rng(0).permutation(n), key[:n]])
        place = sum(key[order].searchsorted(key[rows], side) for side in ("left", "right")) // 2
        shelves = np.clip(place // _SHELF, 1, n // _SHELF - 2)
        for shelf in np.unique(shelves):
            stop = (shelf + 2) * _SHELF if shelf < n // _SHELF - 2 else n
            yield np.flatnonzero(shelves == shelf), order[(shelf - 1) * _SHELF : stop]

    def apply(self, rows: Positions, values: Any) -> Floats:
        means = np.empty((self.size, len(rows), values.shape[1]))
        x = self._features
        for some, donors in self._neighbourhoods(rows):
            distances = cdist(x[rows[some]], x[donors])
            counts = self._counts[donors]
            theirs = values[donors] * counts[:, None]
            if rows[0] < len(self._counts):
                distances[rows[some, None] == donors] = np.inf
            # The exponential is most of a draw's cost, so both rates are powers of one.
            base = np.exp((distances.min(axis=1, keepdims=True) - distances) / self._width)
            square = base * base
            for k, weights in enumerate((square * base, np.square(square * square))):
                means[k, some] = weights @ theirs / (weights @ counts)[:, None]
        return means


def typical_distance(features: Floats) -> float:
    """Return the median of the matrix of distances; among unlike rows, if most are alike."""
    n = len(features)
    distances = pdist(features)
    # In order, the matrix holds the n zeros of its diagonal, and then each pair twice.
    places = (np.array([n * n - 1, n * n]) // 2 - n) // 2
    distances.partition(places[1])
    lower = distances[: places[0] + 1].max(initial=0.0)
    middle = float(lower + distances[places[1]]) / 2.0
    if middle > 1e-9:
        return middle
    unlike = distances[distances > 1e-9]
    return float(median(unlike)) if len(unlike) else 1.0


def views(past: Floats, seen: Mask, whiten: Floats, horizon: int) -> list[tuple[Floats, Mask]]:
    """Return the histories' one-step forecast errors, their levels and their recent shape."""
    recent = np.exp(-np.arange(past.shape[1])[::-1] / max(horizon, 3))
    shape = (past - (past @ recent / recent.sum())[:, None]) * np.sqrt(recent)
    return [(past @ whiten.T, seen[:, 1:] & seen[:, :-1]), (past, seen), (shape, seen)]


def families(
    viewed: list[tuple[Floats, Mask]], levels: list[Floats], counts: Floats, widths: Floats
) -> Iterator[Family]:
    """Yield the 19 candidates: two means, a regression on each level, and five on each view."""
    n = len(counts)
    one = np.ones(1)
    for number, ((x, seen), width) in enumerate(zip(viewed, widths, strict=True)):
        x = x - median(x[:n])
        variance = noise(x[:n], seen[:n])
        precision = counts / variance
        if number == 0:
            yield from (Ridge("mean", x[:, :0], weights, one) for weights in (counts, precision))
            for level in levels:
                size = np.sqrt(3.0 * median(variance)) / (level[:n].std() + TINY)
                size *= level[:n].std() > 1e-9  # equal levels, as in an index, differ by rounding
                yield Ridge("level", size * level[:, None], precision, one)
        yield Ridge("history", x, precision, _STRENGTHS / x.shape[1])
        yield Kernel(x, counts, width)

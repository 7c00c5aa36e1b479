"""The time weights: the best linear forecast under a mixture of noise, trends and seasons.

A unit's level is unknown, so everything is stated for its one-period changes. Those are
stationary under every part of the mixture, and one autocovariance describes each part.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from panel_trop.aliases import Floats, Mask

_FADING = np.array([0.0, 0.5, 0.85])  # white noise, and two AR(1) processes
_LASTING = np.array([0.0, 0.6, 0.9, 0.99])  # a random walk, and three damped trends
_SEASONAL = np.array([0.97, 0.6])  # from one cycle to the next
_SEASONS = (4, 7, 12, 24, 52)
_WHITE = 0
_WALK = 3
_TREND = 5
_STEPS = 25
WINDOW = 200  # periods; a step costs their cube
_CACHE_BYTES = 2**28  # a forecaster from 400 periods takes 8 MB, and each cohort has its own
TINY = 1e-12  # outcomes are standardised

# A unit may be noisier, or trend more, than the rest: the weight of the shared model, of white
# noise, of a walk and of a trend in each variant, and its prior odds.
_VARIANTS = np.array(
    [[1, 0, 0, 0], [1, 1, 0, 0], [1, 4, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0.5], [0.25, 0, 0.5, 0.25]]
)
_ODDS = np.array([6.0, 1.0, 1.0, 1.0, 1.0, 1.0])


def median(values: Floats) -> Floats:
    """`np.median` down the first axis, at a fraction of its overhead."""
    ordered = np.sort(values, axis=0)
    n = len(values)
    middle: Floats = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2.0
    return middle


def _parts(size: int, season: int) -> Floats:
    """Return each part's autocovariance of changes at `size` lags, with a variance of one."""
    lag = np.arange(size + 1)

    def of_changes(levels: Floats) -> Floats:
        changes = 2.0 * levels[:, :-1] - levels[:, 1:] - levels[:, np.abs(lag[:-1] - 1)]
        return changes / changes[:, :1]

    parts = [of_changes(_FADING[:, None] ** lag), _LASTING[:, None] ** lag[:-1]]
    if season:
        parts.append(of_changes((lag % season == 0) * _SEASONAL[:, None] ** (lag / season)))
    return np.vstack(parts)


def _lags(rows: range, columns: int) -> Any:
    return np.abs(np.subtract.outer(rows, np.arange(columns)))


class Forecaster(NamedTuple):
    """For each variant, from a history of P periods to H later ones.

    Attributes
    ----------
    whiten : (V, P − 1, P) array
        Maps a history to its standardised one-step forecast errors.
    log_sizes : (V,) array
        Half the log determinant of the changes' covariance.
    weights : (V, H, P) array
        The time weights. Each row sums to one.
    """

    whiten: Floats
    log_sizes: Floats
    weights: Floats

    def posterior(self, histories: Floats) -> Floats:
        """Return the (V × units) probability of each variant, whatever a history's scale."""
        squares = ((self.whiten @ histories.T) ** 2).sum(axis=1)
        logs = -self.log_sizes[:, None] - 0.5 * self.whiten.shape[1] * np.log(squares + TINY)
        odds: Floats = np.exp(logs - logs.max(axis=0)) * _ODDS[:, None]
        return odds / odds.sum(axis=0)

    @property
    def nbytes(self) -> int:
        return self.whiten.nbytes + self.weights.nbytes


class ForecasterCache:
    """The forecasters that the time models of one fit have computed, within `_CACHE_BYTES`.

    When it is full, the newest entries make room. Draws go through the cohorts in a cycle, so
    dropping the oldest would drop each entry just before it is needed again.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, Forecaster] = {}
        self._nbytes = 0
        self._lock = threading.Lock()  # draws on several threads share it

    def __reduce__(self) -> tuple[type[ForecasterCache], tuple[()]]:
        """Pickle it empty."""
        return ForecasterCache, ()

    def get(self, key: Hashable) -> Forecaster | None:
        return self._kept.get(key)

    def put(self, key: Hashable, forecaster: Forecaster) -> None:
        with self._lock:
            if key in self._kept:
                self._nbytes -= self._kept.pop(key).nbytes
            self._nbytes += forecaster.nbytes
            while self._kept and self._nbytes > _CACHE_BYTES:
                self._nbytes -= self._kept.popitem()[1].nbytes
            self._kept[key] = forecaster


@dataclass(frozen=True, eq=False)
class TimeModel:
    """Each part's share of the variance of a one-period change."""

    shares: Floats
    season: int
    cache: ForecasterCache = field(default_factory=ForecasterCache, repr=False)

    def kinds(self) -> Floats:
        """Return the shares of transitory noise, a random walk, a trend and the season."""
        ends = [_WALK, _WALK + 1, _WALK + len(_LASTING)]
        return np.array([part.sum() for part in np.split(self.shares, ends)])

    def forecaster(self, before: int, after: int) -> Forecaster:
        """Return the forecaster of `after` periods from the `before` that precede them.

        With Σ the covariance of the past changes d, and C that of the later changes with them,
        the forecast h periods ahead is the last value plus the sum of the first h entries of
        ``C Σ⁻¹ d``. It does not depend on how many periods follow, so the longest serves for all.
        """
        key = (self.shares.tobytes(), self.season, before)
        found = self.cache.get(key)
        if found is None or found.weights.shape[1] < after:
            parts = _parts(before + after - 1, self.season)
            variants = _VARIANTS @ np.vstack([self.shares @ parts, parts[[_WHITE, _WALK, _TREND]]])
            found = found or _whitening(variants, before)
            ahead = variants[:, _lags(range(before - 1, before + after - 1), before - 1)]
            inverse_roots = -np.cumsum(found.whiten, axis=2)[:, :, :-1]
            weights = np.cumsum(ahead, axis=1) @ inverse_roots.transpose(0, 2, 1) @ found.whiten
            weights[:, :, -1] += 1.0
            found = found._replace(weights=weights)
            self.cache.put(key, found)
        return found._replace(weights=found.weights[:, :after])


def _whitening(variants: Floats, size: int) -> Forecaster:
    """Return ``L⁻¹ D`` and ``log det L``, where D takes changes of covariance ``L L'``."""
    roots = np.linalg.cholesky(variants[:, _lags(range(size - 1), size - 1)])
    inverses = np.array([linalg.lapack.dtrtri(root, lower=True)[0] for root in roots])
    log_sizes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return Forecaster(-np.diff(inverses, axis=2, prepend=0.0, append=0.0), log_sizes, np.empty(0))


def _own_changes(paths: Floats) -> Floats:
    """Return the one-period changes, net of the units' median path."""
    return np.diff(paths - median(paths - paths.mean(axis=1, keepdims=True)), axis=1)


def find_season(paths: Floats) -> int:
    """Return the usual season at which the changes' autocorrelation has a clear peak, or 0."""
    changes = _own_changes(paths)
    z = changes / (changes.std(axis=1, keepdims=True) + TINY)

    def at(lag: int) -> float:
        return float((z[:, lag:] * z[:, :-lag]).mean())

    possible = (season for season in _SEASONS if z.shape[1] > 1.5 * season + 1)
    peaks = {0: 0.1} | {s: at(s) - max(0.0, (at(s - 1) + at(s + 1)) / 2.0) for s in possible}
    best = max(peaks, key=peaks.__getitem__)  # twice a season peaks as high as the season does
    return min(
        s
        for s in peaks
        if s == best or (s and best % s == 0 and peaks[s] > 0.9 * peaks[best] > 0.1)
    )


def _inverse(covariance: Floats) -> Floats:
    """Invert by Cholesky, in a third of the time, unless rounding has cost it its definiteness."""
    root, failed = linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        return np.asarray(np.linalg.inv(covariance), float)
    half: Floats = linalg.lapack.dtrtri(root, lower=True)[0]
    return half.T @ half


def fit_time_model(paths: Floats, seen: Mask, counts: Floats, season: int | None) -> TimeModel:
    """Maximise the restricted likelihood of the controls' own paths, by multiplicative steps.

    Each control has a level and a scale of its own. The steps stop early, which keeps every
    part in play on a short panel. A `season` of None is looked for.
    """
    changes = _own_changes(paths)
    season = find_season(paths) if season is None else season
    recent = slice(1 - max(WINDOW, 2 * season), None)
    changes = changes[:, recent]
    observed = (seen[:, 1:] & seen[:, :-1])[:, recent].sum(axis=1)
    size = changes.shape[1]
    parts = _parts(size, season)
    lags = _lags(range(size), size)
    shares = np.full(len(parts), 1.0 / len(parts))
    weights = counts / counts.sum()
    observed = np.maximum(observed, 1)
    for _ in range(_STEPS):
        precision = _inverse((shares @ parts)[lags])
        scores = changes @ precision
        squares = np.einsum("ij,ij->i", scores, changes)
        scales = (squares + 2.0 * median(squares / observed)) / (observed + 2.0) + TINY
        products = (scores.T * (weights / scales)) @ scores
        found, expected = (
            parts @ np.bincount(lags.ravel(), matrix.ravel()) for matrix in (products, precision)
        )
        if not found.max() > TINY:  # the controls move as one
            break
        shares = shares * (np.maximum(found, 0.0) / expected) ** 0.8
        shares = shares / shares.sum() + 1e-9
    return TimeModel(shares, season)


_DONORS = {
    "mean": "plain averages",
    "level": "regressions on past levels",
    "history": "regressions on past paths",
    "similar": "the most similar units",
}


def _listed(shares: Mapping[str, float]) -> str:
    parts = [f"{share:.0%} {name}" for name, share in shares.items() if share >= 0.005]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def describe(model: TimeModel, kinds: Mapping[str, float], several: bool) -> list[str]:
    """Return the sentences for the summary. With `several` blocks, they are about the largest."""
    names = (
        "transitory noise",
        "permanent shocks",
        "trend",
        f"seasonality ({model.season} periods)",
    )
    time = _listed(dict(zip(names, model.kinds().tolist(), strict=True)))
    unit = _listed({text: kinds.get(kind, 0.0) for kind, text in _DONORS.items()})
    which = " (for the largest cohort)" if several else ""
    return [
        f"Time weights{which} assume that the controls' changes are {time}.",
        f"Unit weights are a blend of {unit}.",
    ]

"""The distances behind the unit and time weights, and the protocol for a user's own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from types import NoneType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from panel_trop.aliases import Floats
from panel_trop.exceptions import PanelError


@dataclass(frozen=True)
class UnitView:
    """What a ``unit_distance`` callable is given. It returns one distance for each unit.

    The units are those of the current fit or draw, in no particular order.

    Attributes
    ----------
    outcomes : (N, T) array
        Net of covariates. NaN where a cell is treated, missing or held out.
    target : integer array
        The rows to measure from: one unit for ``"local"``, a block's units otherwise.
    units : (N,) array
        The label of each row.
    counts : (N,) array
        How often each unit was drawn, times its weight under ``weights``; by default all ones.
    columns : dict of (N, T) arrays
        The numeric columns that the callable names in its own ``columns`` attribute.
    """

    outcomes: Floats
    target: NDArray[np.intp]
    units: NDArray[Any]
    counts: Floats
    columns: Mapping[Hashable, Floats]


UnitDistance: TypeAlias = Callable[[UnitView], ArrayLike]
TimeDistance: TypeAlias = Callable[[Floats, float], ArrayLike]


@dataclass(frozen=True)
class Seasonal:
    """See `seasonal`."""

    period: float

    def __call__(self, positions: Floats, target: float) -> Floats:
        steps = np.abs(positions - target)
        phase = steps % self.period
        distances: Floats = np.minimum(phase, self.period - phase) + steps / self.period
        return distances


@dataclass(frozen=True)
class Mahalanobis:
    """See `mahalanobis`."""

    columns: tuple[Hashable, ...]

    def __call__(self, view: UnitView) -> Floats:
        values = np.array([view.columns[name] for name in self.columns])
        seen = ~np.isnan(values) & ~np.isnan(view.outcomes)
        known = seen.any(axis=2).all(axis=0)
        target = view.target[known[view.target]]
        n_units = max(view.counts[known].sum(), known.sum())
        if not len(target) or n_units < 2:
            return np.zeros(len(known))
        means = (np.where(seen, values, 0.0).sum(axis=2) / np.maximum(seen.sum(axis=2), 1)).T
        spread = means[known].std(axis=0)
        varies = spread > 1e-12 * np.abs(means[known]).max(axis=0)
        means = means * np.where(varies, 1.0 / np.where(varies, spread, 1.0), 0.0)
        covariance = np.cov(means[known].T, aweights=view.counts[known], ddof=0)
        covariance *= n_units / (n_units - 1.0)
        precision = np.linalg.pinv(np.atleast_2d(covariance), 1e-12, hermitian=True)
        differences = means - np.average(means[target], axis=0, weights=view.counts[target])
        return np.where(
            known, np.sqrt(np.abs((differences @ precision * differences).sum(axis=1))), np.nan
        )


def seasonal(period: float) -> TimeDistance:
    """Return a time distance under which the same season of another year is near.

    With ``k = |t − s|`` and ``m = k mod period``, it is ``min(m, period − m) + k / period``.
    Periods that are absent for every unit count towards ``k``.

    Examples
    --------
    >>> seasonal(4)(np.arange(6.0), 5.0)
    array([2.25, 1.  , 1.75, 2.5 , 1.25, 0.  ])
    """
    if not isinstance(period, Real) or not 1 < period < np.inf:
        raise PanelError(f"A season must be a number of periods above 1, not {period!r}.")
    return Seasonal(float(period))


def mahalanobis(columns: str | Sequence[Hashable]) -> UnitDistance:
    """Return the Mahalanobis distance between units' means of some columns.

    The means are over each unit's untreated cells, and the covariance is that of the means
    across units. The columns need not be in the formula.

    Examples
    --------
    >>> mahalanobis(["income", "age"]).columns
    ('income', 'age')
    """
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    if not names:
        raise PanelError("mahalanobis needs at least one column.")
    return Mahalanobis(names)


def unwrapped(distance: Any) -> Any:
    """Return a distance without the wrappers that let it be pickled."""
    while type(distance).__module__.startswith("joblib."):
        distance = distance._obj
    return distance


def has_own_distance(*distances: Any) -> bool:
    """Say whether any distance is a function of the user's own, which no file can hold."""
    return any(type(unwrapped(d)) not in (NoneType, Seasonal, Mahalanobis) for d in distances)


def checked(name: str, distances: ArrayLike, size: int) -> Floats:
    """Return what a user's callable gave, if it is one usable distance for each line."""
    result = np.array(distances, float)
    if result.shape != (size,):
        raise PanelError(f"{name} must return {size} distances, but gave the shape {result.shape}.")
    unknown = np.isnan(result)
    forbidden = unknown.any() if name == "time_distance" else False
    if forbidden or np.isinf(result).any() or (result < 0.0).any():
        raise PanelError(f"{name} must return finite distances that are not negative.")
    return result

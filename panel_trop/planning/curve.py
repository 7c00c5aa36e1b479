"""Power as a smooth function of the effect, from a few windows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask

_DOUBLINGS = 60
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Curve:
    """The chance that a test rejects on the effect's own side.

    The coming study is taken to be like one of the windows, picked by `weights`. It has that
    window's interval, and a fresh error from a t distribution. A count of the past errors
    themselves would be a staircase, with as few steps as there are windows.

    Attributes
    ----------
    variances, critical : (windows,) arrays
        The test rejects beyond ``critical × √variance``.
    noise, df : (windows,) array, float
        The scale and the degrees of freedom of the error.
    gain, cross, scatter : (windows,) arrays
        An effect ``x`` moves the estimate by ``x × gain``, and adds ``2 x × cross + x² × scatter``
        to the variance.
    """

    weights: Floats
    variances: Floats
    critical: Floats
    noise: Floats
    df: float
    gain: Floats
    cross: Floats
    scatter: Floats

    @cached_property
    def _outgrows(self) -> Mask:
        """Flags windows where the estimate outgrows its interval. No effect helps the others."""
        return self.gain > self.critical * np.sqrt(self.scatter)

    def __call__(self, effects: ArrayLike) -> Floats:
        x = np.abs(np.asarray(effects, float))[..., None] * self._outgrows
        chances = np.zeros(x.shape)
        for sign in (1.0, -1.0):  # the past errors could as well have had the other sign
            variances = np.maximum(
                self.variances + x * (2 * sign * self.cross + x * self.scatter), 0
            )
            margins = x * self.gain - self.critical * np.sqrt(variances)
            with np.errstate(over="ignore"):
                chances += special.stdtr(self.df, margins / np.maximum(self.noise, _TINY)) / 2.0
        result: Floats = chances @ self.weights
        return result

    def effect(self, power: float) -> float:
        """Return the effect that has this power; NaN if none has."""
        if power <= self(0.0):
            return 0.0
        high = float(np.max((self.critical * np.sqrt(self.variances) + self.noise) / self.gain))
        if high == 0.0:  # the outcome is predicted exactly
            return 0.0
        for _ in range(_DOUBLINGS):
            if self(high := 2.0 * high) >= power:
                return float(optimize.brentq(lambda x: self(x) - power, 0.0, high, xtol=_TINY))
        return np.nan


def from_rate(chances: Floats, start: float, rate: float, power: float) -> Floats:
    """Bend a curve that begins at `start` to begin at the false alarms' observed `rate`.

    It stays smooth and rising, and is left alone from `power` on.
    """
    if rate >= power:
        return np.maximum(chances, rate)
    way = np.clip((chances - start) / (power - start), 0.0, 1.0)
    slope = (power - start) / (power - rate)  # at the end of the way, so that there is no kink
    bent = rate + (power - rate) * way / (slope + (1.0 - slope) * way)
    return np.where(chances < power, bent, chances)

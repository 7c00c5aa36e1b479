"""Power as a smooth function of the effect, estimated from A/A tests in a few windows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.formula.scale import Scale
from panel_trop.exceptions import (
    FailedDrawsWarning,
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    ScaleWarning,
    counted,
)
from panel_trop.inference.intervals import ALTERNATIVES
from panel_trop.planning.aa_tests import WindowResult, run_aa_tests
from panel_trop.planning.history import Case, UntreatedHistory
from panel_trop.planning.windows import (
    FEWEST,
    Size,
    independent,
)
from panel_trop.runtime.arguments import check_choice, check_integer
from panel_trop.simulation.monte_carlo import failure_warnings


@dataclass(frozen=True)
class Goal:
    """The test's size and side, the power wanted, and the most windows for each size of study."""

    alpha: float
    power: float
    windows: int
    alternative: str

    def __post_init__(self) -> None:
        check_integer("windows", self.windows, FEWEST)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        if not isinstance(self.alpha, Real) or not 0.0 < self.alpha < 0.5:
            raise PanelError(f"alpha must lie between 0 and 0.5, such as 0.05, not {self.alpha!r}.")
        if not isinstance(self.power, Real) or not 0.5 < self.power < 1.0:
            raise PanelError(f"power must lie between 0.5 and 1, such as 0.8, not {self.power!r}.")

    @property
    def quantile(self) -> float:
        """That of the t distribution beyond which the test rejects."""
        return 1.0 - self.alpha / (2.0 if self.alternative == "two-sided" else 1.0)

    @property
    def sign(self) -> float:
        """That of the effect which the figures describe."""
        return -1.0 if self.alternative == "less" else 1.0


_DOUBLINGS = 60
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class PowerCurve:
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
            added = x * (2 * sign * self.cross + x * self.scatter)
            variances = np.maximum(self.variances + added, 0)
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
            high = 2.0 * high
            if self(high) >= power:
                return float(optimize.brentq(lambda x: self(x) - power, 0.0, high, xtol=_TINY))
        return np.nan


def from_rate(chances: Floats, start: float, rate: float, power: float) -> Floats:
    """Bend a curve that begins at `start` to begin at the observed false-positive `rate`.

    It stays smooth and rising, and is left alone from `power` on.
    """
    if rate >= power:
        return np.maximum(chances, rate)
    way = np.clip((chances - start) / (power - start), 0.0, 1.0)
    slope = (power - start) / (power - rate)  # at the end of the way, so that there is no kink
    bent = rate + (power - rate) * way / (slope + (1.0 - slope) * way)
    return np.where(chances < power, bent, chances)


# These were chosen on other outcomes than those of benchmarks/planning.py.
_PRIOR_WINDOWS = 4.0  # windows' worth of belief that the test's standard error is right
_MEMORY = 2.0  # a window's weight falls by 1/e over this many lengths of the study
_SPAN_MEMORY = 0.5  # or over this share of the windows' span, if that is longer
_WINDOW_NOISE = 0.3  # standard deviation of one window's log detectable effect
_DRIFT = 0.15  # of that logarithm, from the past to the study, however long the past is
_FLAT = 3.0  # times the detectable effect
INTERVAL_LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class PowerEstimate:
    """One arm's power, from its A/A tests. Effects are sizes, in the direction that is tested."""

    arm: int
    cases: Sequence[Case]
    results: Sequence[WindowResult]
    goal: Goal
    scale: Scale
    notices: tuple[PanelTropWarning, ...] = ()

    def column(self, name: str) -> Floats:
        """Return a field of the results."""
        return np.array([getattr(result, name) for result in self.results], float)

    @property
    def n_post(self) -> int:
        return self.cases[0].n_post

    @property
    def stops(self) -> Positions:
        return np.array([case.stop for case in self.cases])

    @property
    def independent(self) -> int:
        """The number of windows that share no treated period."""
        return independent(self.stops.tolist(), self.n_post)

    @cached_property
    def _groups(self) -> int:
        """The number of disjoint sets of units among the cases."""
        used = np.unique(np.concatenate([case.arms[self.arm] for case in self.cases]))
        return max(1, len(used) // len(self.cases[0].arms[self.arm]))

    @property
    def effective(self) -> int:
        """The number of cases that share no treated cell, roughly."""
        return min(len(self.cases), self.independent * self._groups)

    @cached_property
    def _sample_size(self) -> float:
        """The effective number of windows, with credit for the parts that do not overlap."""
        return float(min(len(self.cases), (np.ptp(self.stops) / self.n_post + 1.0) * self._groups))

    @cached_property
    def _weights(self) -> Floats:
        """Recent windows count for more, since the study will be most like them."""
        memory = max(_MEMORY * self.n_post, _SPAN_MEMORY * np.ptp(self.stops))
        weights: Floats = special.softmax(self.stops / memory)
        return weights

    @cached_property
    def _critical(self) -> Floats:
        """Each window's critical value, from its own t distribution."""
        values: Floats = special.stdtrit(self.column("df"), self.goal.quantile)
        return values

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The interval in each window. A one-sided test has one bound."""
        errors = self.column("error")
        side = self.goal.alternative
        reach = self._critical * self.column("std_error")
        lower = errors - (np.inf if side == "less" else reach)
        return lower, errors + (np.inf if side == "greater" else reach)

    @property
    def false_positive_rate(self) -> float:
        """The share of the windows in which the test rejects."""
        lower, upper = self.bounds
        return float(np.mean((lower > 0.0) | (upper < 0.0)))

    @cached_property
    def _additive(self) -> PowerCurve:
        """The power curve for the same amount in every cell.

        A window's error has the scale ``se × √((n z² + n₀) / (n + n₀))``, on ``n + n₀`` degrees of
        freedom. ``z²`` is the weighted mean squared t-statistic of the A/A tests, ``n`` their
        effective number, and ``n₀`` the prior weight on a correct standard error. Errors count by
        their size alone, so a past bias in a lucky direction is not power.
        """
        errors = self.column("error")
        std_errors = self.column("std_error")
        ratios = np.divide(errors, std_errors, out=0.0 * errors, where=std_errors > 0.0)
        seen = self._sample_size * (self._weights @ ratios**2)
        df = self._sample_size + _PRIOR_WINDOWS
        noise = np.where(
            std_errors > 0.0, std_errors * np.sqrt((seen + _PRIOR_WINDOWS) / df), abs(errors)
        )
        ones = np.ones(len(errors))
        none = np.zeros(len(errors))
        return PowerCurve(self._weights, std_errors**2, self._critical, noise, df, ones, none, none)

    @cached_property
    def _proportional(self) -> PowerCurve | None:
        """The curve for the same share of every cell's outcome, where that has a meaning."""
        if self.scale.kind != "level" or not self.column("level").min() > 0.0:
            return None
        gain, cross, scatter = map(self.column, ("level", "cross", "scatter"))
        return replace(self._additive, gain=gain, cross=cross, scatter=scatter)

    @cached_property
    def mde(self) -> float:
        """The minimum detectable effect: the amount at which power reaches the goal."""
        return self._additive.effect(self.goal.power)

    @cached_property
    def mde_percent(self) -> float:
        """The smallest percentage that is found as often."""
        return self.percent(self.mde)

    def percent(self, effect: float) -> float:
        """Return the percentage that is found as often as this amount is."""
        if self.scale.is_log:
            signed = -abs(effect) if self.goal.sign < 0.0 else effect
            percent = 100.0 * np.expm1(self.scale.rate * signed)
            return float(np.copysign(percent, effect))
        if self._proportional is None:
            return np.nan
        # Far up the curves every power rounds to one, and so tells no two effects apart.
        known = min(abs(effect), _FLAT * self.mde)
        share = self._proportional.effect(float(self._additive(known))) * (
            effect / known if known else 0.0
        )
        return np.nan if self.goal.sign < 0.0 and abs(share) > 1.0 else 100.0 * share

    @property
    def exceeds_outcome(self) -> bool:
        """Whether a fall is sought, and the detectable one is more than the outcome's level."""
        level = self._weights @ self.column("level")
        return bool(self.goal.sign < 0.0 and self.scale.kind == "level" and 0 <= level < self.mde)

    @property
    def uneven(self) -> float:
        """How many times more a percentage must add up to than equal amounts; inf if none does."""
        if self._proportional is None or not self._proportional.scatter.any():
            return 1.0
        even = replace(
            self._proportional, cross=self._additive.cross, scatter=self._additive.scatter
        )
        ratio = self._proportional.effect(self.goal.power) / max(
            even.effect(self.goal.power), 1e-300
        )
        return np.inf if np.isnan(ratio) else ratio

    @cached_property
    def mde_factor(self) -> float:
        """The factor ``f`` of the log-normal interval ``(mde / f, mde × f)``."""
        curve = self._additive
        logs = np.log(np.maximum(curve.critical * np.sqrt(curve.variances) + curve.noise, 1e-300))
        seen = self._weights @ (logs - self._weights @ logs) ** 2
        # Intervals that changed from window to window may change again, unless units were drawn.
        drift = _DRIFT**2 + seen / self._groups
        variance = (_WINDOW_NOISE**2 + seen) / self._sample_size + drift
        return float(np.exp(special.ndtri(0.5 + INTERVAL_LEVEL / 2.0) * np.sqrt(variance)))

    def power(self, effects: ArrayLike) -> Floats:
        """Return the power at some effects. At zero it is the false-positive rate."""
        start = float(self._additive(0.0))
        return from_rate(self._additive(effects), start, self.false_positive_rate, self.goal.power)

    def band(self, effects: ArrayLike) -> tuple[Floats, Floats]:
        """Return the curves that the two ends of the detectable effect's interval would give."""
        sizes = np.asarray(effects, float)
        return self.power(sizes / self.mde_factor), self.power(sizes * self.mde_factor)

    def power_error(self, power: Floats) -> Floats:
        """Return the error of a share counted in these windows. It is not zero at 0 or 100%."""
        pulled = (self.effective * power + 1.0) / (self.effective + 2.0)
        errors: Floats = np.sqrt(pulled * (1.0 - pulled) / self.effective)
        return errors

    @property
    def total(self) -> float:
        """The detectable effect, summed over the study's cells, in the quantity's own units."""
        cells = self.n_post * np.mean([len(case.arms[self.arm]) for case in self.cases])
        if not self.scale.is_log:
            return float(self.mde * cells)
        typical = self._weights @ (self.column("base") / self.column("cells"))
        return float(self.mde_percent / 100.0 * typical * cells)


def _power_estimate(
    history: UntreatedHistory,
    goal: Goal,
    arm: int,
    cases: Sequence[Case],
    results: list[WindowResult],
) -> PowerEstimate:
    """Return one arm's power from the windows whose test ran, with warnings for the others."""
    notices = failure_warnings(history.estimator.traits.name, results, "window")
    cautions = Counter(caution for result in results for caution in result.cautions)
    kept = [k for k, r in enumerate(results) if np.isfinite(r.error + r.std_error) and r.df > 0.0]
    if not kept:
        raise PanelError(f"The test cannot run in any window. {next(iter(cautions), '')}")
    notices += [
        InferenceWarning(f"In {counted(n, 'window')}: {why}") for why, n in cautions.items()
    ]
    lost = sum(np.isfinite(result.error) for result in results) - len(kept)
    if lost:
        notices.append(FailedDrawsWarning(f"{counted(lost, 'window')} with no test, left out."))
    cases = [cases[k] for k in kept]
    results = [results[k] for k in kept]
    scale = history.scale
    obstacle = history.obstacle(np.unique(np.concatenate([case.arms[arm] for case in cases])))
    if obstacle is not None:
        notices.append(ScaleWarning(f"There is no percentage: {obstacle}"))
        scale = replace(scale, kind="other")
    return PowerEstimate(arm, cases, results, goal, scale, tuple(notices))


def estimate_power(
    history: UntreatedHistory, goal: Goal, cases: Mapping[Size, Sequence[Case]]
) -> dict[Size, list[PowerEstimate]]:
    """Run all the A/A tests as one job, and return each size's power estimates by arm."""
    everything = [case for some in cases.values() for case in some]
    results = iter(run_aa_tests(history, everything, "Testing in past windows"))
    found = {}
    for size, some in cases.items():
        by_arm = zip(*(next(results) for _ in some), strict=True)
        found[size] = [
            _power_estimate(history, goal, k, some, list(own)) for k, own in enumerate(by_arm)
        ]
    return found

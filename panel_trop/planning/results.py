"""What planning returns. These classes only delegate to a `Plan`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.fitting.request import Data
from panel_trop.planning.display import describe, draw_aa_tests, draw_power
from panel_trop.planning.plan import Plan
from panel_trop.planning.power_curve import PowerEstimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = np.linspace(0.0, 2.0, 9)  # of the minimum detectable effect


@dataclass(frozen=True, eq=False, repr=False)
class _Planned:
    """What every plan offers."""

    _plan: Plan

    def _figure(self, name: str) -> Any:
        return self._plan.figure(self._plan.summary()[name])

    @property
    def mde(self) -> Any:
        """The minimum detectable effect: the least amount in each cell that has the power."""
        return self._figure("mde")

    @property
    def mde_interval(self) -> Any:
        """``(lower, upper)``: a 95% range for the detectable effect when the study is run.

        It allows for the few windows, and for the future being noisier or calmer than they were.
        """
        table = self._plan.summary()
        pairs = list(zip(table["mde_lower"], table["mde_upper"], strict=True))
        return self._plan.figure(pd.Series(pairs, table.index, name="mde_interval"))

    @property
    def mde_percent(self) -> Any:
        """The least lift of every treated cell by one percentage that has the power.

        For a logarithm it is ``100 (exp(mde) − 1)``. It is NaN if the outcome is not positive, or
        has a scale on which `Result.lift` has no percentage. It is NaN too if a fall would have to
        pass 100%, or if a bootstrap that you asked for resamples very unequal units.
        """
        return self._figure("mde_percent")

    @property
    def investment(self) -> Any:
        """The detectable effect, summed over the treated cells, times ``cost_per_effect``.

        It is None if no cost was given.
        """
        return None if self._plan.money is None else self._figure("investment")

    @property
    def call(self) -> str | None:
        """The code that analyses the test, on the frame from `assign` under the name ``data``.

        It is None for a `Panel` of aggregated rows or of computed covariates.
        """
        return self._plan.history.analysis.call(self._plan.arms if self._plan.has_arms else None)

    def assign(
        self,
        data: Data,
        start: Any,
        *,
        n_treated: int | None = None,
        n_post: int | None = None,
        strict: bool | None = None,
    ) -> Any:
        """Return a copy of the data with a column ``treated``, or one for each arm.

        It is 1 in the plan's units from `start` on, and replaces any column of that name. A plan
        for units at random draws them now, by its ``seed``.

        Parameters
        ----------
        data : DataFrame
            The history and the test's periods. A pandas, polars or Arrow frame comes back as one,
            and anything else as a pandas frame.
        start : period
            The first treated period, or a date in it.
        n_treated, n_post : int, optional
            The study that is meant, where the plan has several.
        strict : bool, optional
            Data that run on past the planned periods are refused, unless this is False. The
            default is the plan's own.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99().query("year < 1991")
        >>> plan = pt.power("packs ~ 1 | state + year", data.query("year < 1989"), n_post=2,
        ...                 units=["California"], estimator="did", windows=4)
        >>> plan.assign(data, 1989).query("treated == 1")["year"].tolist()
        [1989, 1990]
        >>> plan.call
        'pt.did("packs ~ treated | state + year", data)'
        """
        units, length = self._plan.treated(n_treated, n_post)
        return self._plan.history.analysis.assign(data, start, units, length, strict)

    def __repr__(self) -> str:
        return describe(self._plan)


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult(_Planned):
    """The power of a planned study. Effects are in the outcome's units.

    Where ``n_treated`` or ``n_post`` was a list, each figure is a Series with an entry for each
    pair of them, and the tables have those two levels in front of their index. With arms, there
    is an entry for each arm in the same way.
    """

    _effects: Sequence[float] | None = None

    @property
    def summary(self) -> pd.DataFrame:
        """The figures, and the number of windows, for each size of study and each arm."""
        return self._plan.summary()

    @property
    def false_positive_rate(self) -> Any:
        """The share of the windows in which the test found an effect, though there was none."""
        return self._figure("false_positive_rate")

    @property
    def bias(self) -> Any:
        """The mean estimate in the windows."""
        return self._figure("bias")

    @property
    def independent_windows(self) -> Any:
        """How many of the windows share no treated period. With under four, the plan warns."""
        return self._figure("independent_windows")

    @property
    def table(self) -> pd.DataFrame:
        """``power`` by effect. At zero it is the false-positive rate.

        ``percent`` is the lift that has the same power. ``power_lower`` and ``power_upper`` are
        the band that goes with `mde_interval`. ``power_mcse`` is the error that a share counted
        in these windows would have.
        """

        def rows(estimate: PowerEstimate) -> pd.DataFrame:
            effects = self._effects or sorted(set(_STEPS * estimate.mde))
            power = estimate.power(effects)
            lower, upper = estimate.band(effects)
            columns = {
                "percent": [estimate.percent(effect) for effect in effects],
                "power": power,
                "power_mcse": estimate.power_error(power),
                "power_lower": lower,
                "power_upper": upper,
            }
            return pd.DataFrame(columns, pd.Index(effects, name="effect"))

        return self._plan.stacked(rows)

    @property
    def windows(self) -> pd.DataFrame:
        """Each window's treated units and periods, and its estimate and interval with no effect."""
        history = self._plan.history

        def rows(estimate: PowerEstimate) -> pd.DataFrame:
            columns = {
                "units": [history.names(case.arms[estimate.arm]) for case in estimate.cases],
                "first": history.labels.periods[estimate.stops - estimate.n_post],
                "last": history.labels.periods[estimate.stops - 1],
                "estimate": estimate.column("error"),
                "lower": estimate.bounds[0],
                "upper": estimate.bounds[1],
            }
            return pd.DataFrame(columns).rename_axis("window")

        return self._plan.stacked(rows)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power against the effect. Up to three curves have their bands.

        Examples
        --------
        >>> import panel_trop as pt
        >>> history = pt.datasets.load_prop99().query("year < 1989")
        >>> plan = pt.power("packs ~ 1 | state + year", history, units="Ohio", n_post=2, windows=4)
        >>> ax = plan.plot()
        """
        return draw_power(self._plan, ax)


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceResult(_Planned):
    """The units to treat, and their figures in windows that the search did not see.

    Lists of sizes, and arms, give Series, as in `PowerResult`.
    """

    _table: pd.DataFrame

    @property
    def plan(self) -> PowerResult:
        """The chosen units' power, false positives and bias, in the later windows."""
        return PowerResult(self._plan)

    @property
    def units(self) -> Any:
        """The list of chosen units. With arms it is a list of such lists."""
        chosen = self._table["units"].xs(1, level="rank").map(list)
        if self._plan.has_arms:
            chosen = chosen.groupby(level=[0, 1]).agg(list)
        return chosen if self._plan.several else chosen.item()

    @property
    def table(self) -> pd.DataFrame:
        """The best sets by rank, with their ``share`` of the outcome and the search's ``score``.

        The score only orders the sets. The chosen one alone has an ``mde``: to pick among the
        others by theirs would make those figures too good as well.
        """
        table = self._table.assign(units=self._table["units"].map(list))
        summary = self.plan.summary
        chosen = table.index.get_level_values("rank") == 1
        for name in summary.columns.intersection(["mde", "mde_percent", "investment"]):
            table[name] = np.nan
            table.loc[chosen, name] = summary[name].to_numpy()
        tidied: pd.DataFrame = self._plan.tidied(table)
        return tidied

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the chosen units' estimates in the later windows, which should all be near zero.

        With several sizes of study it draws their power curves instead.

        Examples
        --------
        >>> import panel_trop as pt
        >>> history = pt.datasets.load_prop99().query("year < 1989")
        >>> pick = pt.choose_units("packs ~ 1 | state + year", history, n_treated=1, n_post=2)
        >>> ax = pick.plot()
        """
        several = len(self._plan.estimates) > 1
        return (draw_power if several else draw_aa_tests)(self._plan, ax)

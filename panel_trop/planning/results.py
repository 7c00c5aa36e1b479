"""What planning returns: the figures, their tables and their plots."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from panel_trop.data.formula.scale import Scale
from panel_trop.drawing import BLUE, GREY, canvas, finished, legend, styles, time_axis
from panel_trop.exceptions import InferenceWarning, counted, emit, listed
from panel_trop.lettering import text
from panel_trop.planning.evidence import Evidence, Size
from panel_trop.planning.history import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = np.linspace(0.0, 2.0, 9)  # of the minimum detectable effect


def _percent(effect: float, evidence: Evidence, scale: Scale) -> float:
    level = evidence.levels.mean() if evidence.levels.min() > 0.0 else np.nan
    return scale.percent(np.array([effect]), np.array([level])).item() if scale.is_known else np.nan


def _title(size: Size) -> str:
    return f"{size.n_treated} treated for {counted(size.n_post, 'period')}"


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult:
    """The power of a planned study. Effects are in the outcome's units.

    Where ``n_treated`` or ``n_post`` was a list, each figure is a Series with an entry for each
    pair of them, and the tables have those two levels in front of their index.
    """

    _history: History
    _evidence: Mapping[Size, Evidence]
    _power: float
    _several: bool
    _effects: Sequence[float] | None

    def _doubts(self) -> list[InferenceWarning]:
        """Say where the test rejected a true null more often than chance explains."""
        alpha, notices = 1.0 - self._history.test.level, []
        for size, evidence in self._evidence.items():
            rate, n = evidence.power(0.0)[0], evidence.effective
            if (k := int(n * rate)) and special.bdtrc(k - 1, n, alpha) < 0.05:
                message = (
                    f"With {_title(size)} and no effect, the test rejected in {rate:.0%} of the "
                    "windows. It does not suit these units, so its power means little."
                )
                notices.append(InferenceWarning(message))
        return notices

    def _stacked(self, tables: Mapping[Size, pd.DataFrame]) -> pd.DataFrame:
        if not self._several:
            return next(iter(tables.values()))
        return pd.concat({tuple(size): rows for size, rows in tables.items()}, names=Size._fields)

    def _figure(self, name: str) -> Any:
        column = self.summary[name]
        return column if self._several else column.item()

    @property
    def summary(self) -> pd.DataFrame:
        """The figures below, and the number of windows, for each size of study."""
        rows = {
            tuple(size): {
                "mde": (mde := evidence.mde(self._power)),
                "mde_percent": _percent(mde, evidence, self._history.scale),
                "false_positive_rate": evidence.power(0.0)[0],
                "bias": evidence.errors.mean(),
                "windows": len(evidence.cases),
                "independent_windows": evidence.independent,
            }
            for size, evidence in self._evidence.items()
        }
        index = pd.MultiIndex.from_tuples(rows, names=Size._fields)
        return pd.DataFrame(list(rows.values()), index)

    @property
    def mde(self) -> Any:
        """The minimum detectable effect: the smallest that was found with the power asked for."""
        return self._figure("mde")

    @property
    def mde_percent(self) -> Any:
        """The same in percent of the treated cells' mean outcome in the windows.

        For a logarithm it is ``100 (exp(mde) − 1)``. It is NaN if the outcome is not positive, is
        another transformation, or has a name that suggests a logarithm while ``log=`` is not given.
        """
        return self._figure("mde_percent")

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
        """How many of the windows share no treated period. With few, the figures are rough."""
        return self._figure("independent_windows")

    @property
    def table(self) -> pd.DataFrame:
        """``power`` by effect, and its Monte Carlo error. At zero it is the false-positive rate."""
        tables = {}
        for size, evidence in self._evidence.items():
            effects = self._effects or sorted(set(_STEPS * evidence.mde(self._power)))
            rows = [
                (_percent(e, evidence, self._history.scale), *evidence.power(e)) for e in effects
            ]
            index = pd.Index(effects, name="effect")
            tables[size] = pd.DataFrame(rows, index, ["percent", "power", "power_mcse"])
        return self._stacked(tables)

    @property
    def windows(self) -> pd.DataFrame:
        """Each window's treated units and periods, and its estimate and interval with no effect."""
        periods, tables = self._history.labels.periods, {}
        for size, evidence in self._evidence.items():
            ends = np.array([case.stop for case in evidence.cases])
            columns = {
                "units": [self._history.names(case.units) for case in evidence.cases],
                "first": periods[ends - size.n_post],
                "last": periods[ends - 1],
                "estimate": evidence.errors,
                "lower": evidence.errors - evidence.half_widths,
                "upper": evidence.errors + evidence.half_widths,
            }
            tables[size] = pd.DataFrame(columns).rename_axis("window")
        return self._stacked(tables)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power against the effect, with a mark at each minimum detectable effect."""
        ax, minima = canvas(ax), self.summary["mde"]
        effects = np.linspace(0.0, 1.8 * minima.max(), 200)
        for (size, evidence), style in zip(self._evidence.items(), styles(), strict=False):
            grid = np.sort(np.r_[effects, (mde := evidence.mde(self._power))])
            curve, mark = [evidence.power(effect)[0] for effect in grid], [grid.searchsorted(mde)]
            ax.plot(grid, curve, label=_title(size), markevery=mark, **style)
        ax.axhline(self._power, color=GREY, lw=0.8)
        ax.set(xlabel=f"Effect on {text(self._history.outcome_name)}", ylabel="Power")
        ax.set(xlim=(0.0, None), ylim=(0.0, 1.02))
        ax.legend(frameon=False, loc="lower right")
        return finished(ax)

    def __repr__(self) -> str:
        history = self._history
        head = (
            f"Smallest effect on {history.outcome_name} found with {self._power:.0%} power at the "
            f"{100 * (1.0 - history.test.level):.3g}% level ({history.estimator.traits.title})"
        )
        names = {"false_positive_rate": "false alarms", "independent_windows": "independent"}
        table = self.summary.rename(columns=names | {"mde_percent": "percent"}).reset_index()
        width = {"mde": 10, "bias": 10}
        rows = table.to_string(index=False, col_space=width, float_format="{:.4g}".format)
        return f"{head}\n{rows}"


def reported(
    history: History,
    evidence: Mapping[Size, Evidence],
    power: float,
    several: bool,
    effects: Sequence[float] | None = None,
) -> PowerResult:
    """Return the result, and warn of a test that fails."""
    result = PowerResult(history, evidence, power, several, effects)
    emit(result._doubts())
    return result


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceResult:
    """The units to treat. Lists of sizes give Series, as in `PowerResult`."""

    _plan: PowerResult
    _table: pd.DataFrame

    @property
    def plan(self) -> PowerResult:
        """The chosen units' power, false positives and bias, in the later windows."""
        return self._plan

    @property
    def units(self) -> Any:
        """The list of chosen units."""
        chosen = self._table["units"].xs(1, level="rank").map(list)
        return chosen if self._plan._several else chosen.item()

    @property
    def mde(self) -> Any:
        """Their minimum detectable effect, in windows that the search did not see."""
        return self._plan.mde

    @property
    def mde_percent(self) -> Any:
        """The same in percent."""
        return self._plan.mde_percent

    @property
    def table(self) -> pd.DataFrame:
        """The best sets by rank, with their ``share`` of the outcome and the search's ``score``.

        The score only orders the sets. The chosen one alone has an ``mde``: to pick among the
        others by theirs would make those figures too good as well.
        """
        table = self._table.assign(units=self._table["units"].map(list))
        table = table.join(self._plan.summary[["mde", "mde_percent"]])
        table.loc[table.index.get_level_values("rank") > 1, ["mde", "mde_percent"]] = np.nan
        return table if self._plan._several else table.droplevel(list(Size._fields))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the chosen units' estimates in the later windows, which should all be near zero.

        With several sizes of study it draws their power curves instead.
        """
        if len(self._plan._evidence) > 1:
            return self._plan.plot(ax)
        ax, windows = canvas(ax), self._plan.windows
        mde, name = self._plan.summary["mde"].item(), self._plan._history.labels.periods.name
        x = time_axis(ax, pd.Index(windows["last"].rename(f"{name}, at the end of the window")))
        reach, shown = windows["upper"] - windows["estimate"], "Estimate with no effect"
        ax.errorbar(x, windows["estimate"], reach, fmt="o", color=BLUE, label=shown)
        ax.axhline(0.0, color=GREY, lw=0.8)
        ax.axhline(mde, color=GREY, ls="--", label="Minimum detectable effect")
        ax.axhline(-mde, color=GREY, ls="--")
        ax.set_ylabel(f"Effect on {text(self._plan._history.outcome_name)}")
        legend(ax)
        return finished(ax)

    def __repr__(self) -> str:
        chosen = self._table.xs(1, level="rank")["units"].items()
        lines = [f"With {_title(Size(*size))}: {listed(units, 12)}" for size, units in chosen]
        note = (
            "The figures come from later windows than the search saw. The units are chosen and "
            "not randomised, so the effect that the study finds is theirs alone."
        )
        return "\n".join([*lines, repr(self._plan), textwrap.fill(note, 78)])

"""The plots of one fit, drawn from the tables that `plot_data` makes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError, require
from panel_trop.fitting.fit import Fit
from panel_trop.presentation import event_plot
from panel_trop.presentation.formatting import (
    general,
    whole,
)
from panel_trop.presentation.naming import Labels, Nouns, name_of
from panel_trop.presentation.style import (
    BLACK,
    BLUE,
    GREY,
    LIGHT,
    ORANGE,
    bars,
    canvas,
    count_units,
    effect_label,
    finished,
    in_key,
    legend,
    percent,
    styles,
    text,
    time_axis,
)
from panel_trop.presentation.subject import bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS_SHOWN = 15
_GAP = "{}: observed − predicted"
_TITLE = 40  # letters in a line of an axis's title
_OURS = "panel_trop effect"  # marks each fit's own series, so that the next one can differ


def _earlier(ax: Axes) -> list[Any]:
    """Return the colours of the fits that an axis already shows."""
    return [line.get_color() for line in ax.lines if line.get_gid() == _OURS]


@dataclass(frozen=True)
class PlotOptions:
    """How to draw a fit. `label` and `color` are those of the series that is the fit's own."""

    level: float
    labels: Labels
    outcome: str
    label: str | None
    color: Any
    min_share: float
    nouns: Nouns

    def reworded(self, words: str) -> str:
        """Return some of a figure's own words, in the reader's nouns."""
        return text(self.nouns.reword(words), wrap=80)

    def own(self, ax: Axes, label: str, color: str) -> dict[str, Any]:
        """Return the style of the fit's own series, in a colour that no earlier one has."""
        taken = _earlier(ax)
        if taken and self.color is None:
            color = next(styles([None, BLACK, BLUE, *taken]))["color"]
            label = f"{label} ({len(taken) + 1})"
        label = label if self.label is None else in_key(text(self.label))
        return {"label": label, "color": color if self.color is None else self.color, "gid": _OURS}

    def beside(self, ax: Axes, own: dict[str, Any], label: str) -> dict[str, Any]:
        """Return the style of the line before treatment, which follows `own` among other fits."""
        alone = self.label is None and self.color is None and not _earlier(ax)
        return {"color": BLUE, "label": label} if alone else {"color": own["color"]}

    def of_arm(self, arm: str | None) -> str | None:
        """Return the label of an arm's series, or of the fit's if it has no arms."""
        if arm is None:
            return self.label
        return self.labels(arm) if self.label is None else f"{self.label}, {self.labels(arm)}"

    def title(self, pattern: str = "{}") -> str:
        """Return the title of an axis that measures the outcome."""
        return text(pattern.format(self.outcome), wrap=_TITLE)

    def units(self, items: Any) -> list[str]:
        return [text(self.labels(item), 28) for item in items]

    def time_axis(self, ax: Axes, periods: pd.Index) -> Any:
        return time_axis(ax, periods.rename(self.labels(periods.name)))


def _edges(x: Any) -> Any:
    """Return the boundaries between neighbouring periods."""
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    return np.r_[x[0] - steps[0] / 2, x[:-1] + np.diff(x) / 2, x[-1] + steps[-1] / 2]


def _shade(ax: Axes, x: Any, shares: Any, look: PlotOptions) -> None:
    """Shade the treated periods, darker where a larger share of the units is treated."""
    edges = _edges(x)
    shares = np.nan_to_num(shares)
    starts = np.flatnonzero(np.r_[True, shares[1:] != shares[:-1]])
    label = (
        "Treated"
        if np.isin(shares, (0, 1)).all()
        else look.reworded("Treated (darker: more units)")
    )
    for start, stop in zip(starts, [*starts[1:], len(x)], strict=True):
        if shares[start] > 0.0:
            first_darkest = start == shares.argmax()
            style = {"color": LIGHT, "alpha": 0.15 + 0.5 * shares[start], "lw": 0, "zorder": 0}
            ax.axvspan(edges[start], edges[stop], label=label if first_darkest else None, **style)


def _trajectory(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the treated units' mean outcome and its counterfactual."""
    x = look.time_axis(ax, data.index)
    treated = (data["treated_share"] > 0.0).to_numpy()
    _shade(ax, x, data["treated_share"].to_numpy(), look)
    units = fit.study.sample.rows[fit.study.sample.treated_units]
    up_to = "up to " if data["n_units"].min() < len(units) else ""
    who = (
        text(look.labels(fit.panel.units[units[0]]), 40)
        if len(units) == 1
        else look.reworded(f"mean of {up_to}{len(units):,} units")
    )
    ax.plot(x, data["observed"], color=BLACK, label=f"Observed, {who}")
    # The dotted line runs one period into each spell, so that it meets the counterfactual.
    beside = ~treated | np.r_[False, ~treated[:-1]] | np.r_[~treated[1:], False]
    fitted = data["counterfactual"]
    style = look.own(ax, f"Counterfactual ({fit.traits.name})", ORANGE)
    if "one_step" in data:
        ahead = (data["observed"] - data["one_step"]).where(~treated, fitted.where(beside))
        ax.plot(x, ahead, ls=":", **look.beside(ax, style, "Predicted one step ahead"))
    else:
        ax.plot(x, fitted.where(beside), ls=":", **look.beside(ax, style, "In-sample fit"))
    size = 4 if len(x) <= 60 else 2
    ax.plot(x, fitted.where(treated), ls="--", marker="o", ms=size, **style)
    ax.set_ylabel(look.title())
    count_units(ax, x, data["n_units"], look.nouns.unit.many)


def _gap(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the prediction errors before treatment, and the effects after it."""
    x = look.time_axis(ax, data.index)
    ax.axhline(0.0, color=GREY, lw=0.8)
    column, name = ("one_step", "One-step") if "one_step" in data else ("in_sample", "In-sample")
    label = effect_label(data, look.level)
    style = look.own(ax, label, BLACK)
    ax.plot(x, data[column], ls=":", marker=".", **look.beside(ax, style, f"{name} gap"))
    earlier = len(_earlier(ax))
    # Later fits on the same axes are shifted right and left in turn, so that no bars overlap.
    aside = 0.2 * (-1) ** (earlier + 1) * ((earlier + 1) // 2) * np.diff(_edges(x)).min()
    bars(ax, x + aside, data, "effect", marker="os^Dv"[earlier % 5], **style)
    ax.set_ylabel(look.title(_GAP))
    count_units(ax, x, data["n_units"], look.nouns.unit.many)


def _event_study(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    paths = event_plot.paths_of(fit, data, look.level, look.labels, look.min_share)
    named = [replace(path, label=look.of_arm(arm), color=look.color) for arm, path in paths.items()]
    event_plot.draw(ax, named)


def _cumulative(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the running total of the effect, with its interval."""
    ax.axhline(0.0, color=GREY, lw=0.8)
    x = look.time_axis(ax, data.index.rename(fit.panel.periods.name))
    style = look.own(ax, "Total so far", BLUE)
    if 1e4 <= data["estimate"].abs().max() < 1e10:
        ax.yaxis.set_major_formatter(lambda value, _: whole(value).replace("-", "−"))
    ax.plot(x, data["estimate"], marker="o", ms=4 if len(x) <= 60 else 2, **style)
    if data["lower"].notna().any():
        band = {"color": style["color"], "alpha": 0.18, "lw": 0 if len(x) > 1 else 8}
        name = f"{percent(look.level)} interval"
        ax.fill_between(x, data["lower"], data["upper"], label=name, **band)
    undone = ", with the logarithm undone" if fit.panel.scale.is_log else ""
    ax.set_ylabel(look.title("Cumulative effect on {}" + undone))


def _estimated(fit: Fit, binary: str = "Average effect on {}") -> str:
    """Return the pattern for the title of an axis on which the estimate lies."""
    return binary if fit.panel.dose is None else "Effect on {}, per unit of dose"


def _dose(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the effect by dose, with the line that the estimate per unit of dose implies."""
    ax.axhline(0.0, color=GREY, lw=0.8)
    label = effect_label(data, look.level)
    style = look.own(ax, label, BLACK)
    ends = np.array([0.0, data["mean_dose"].loc[data["mean_dose"].abs().idxmax()]])
    line = look.beside(ax, style, f"{general(fit.att, 3)} per unit of dose")
    ax.plot(ends, fit.att * ends, ls="--", **line)
    bars(ax, data["mean_dose"].to_numpy(), data, "estimate", marker="o", **style)
    ax.set_xlabel(text(look.labels(fit.panel.treatment_name)))
    ax.set_ylabel(look.title("Effect on {}"))


def _weights(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the largest unit weights, with the time weights in an inset."""
    data = data.assign(weight=data["donor_weight"].where(data["donor_weight"].abs() > 1e-9, 0.0))
    units = data[(data["side"] == "unit") & (data["weight"] != 0.0)]
    top = units.sort_values("weight", ascending=False, kind="stable", key=abs).head(_UNITS_SHOWN)
    colour = BLUE if look.color is None else look.color
    looks: list[dict[str, Any]] = [{"color": colour}, {"color": "white", "hatch": "////"}]
    for treated, style in zip((False, True), looks, strict=True):
        rows = np.flatnonzero(top["treated"] == treated)
        if len(rows):
            label = "Treated at another time" if treated else in_key(text(look.label or "Control"))
            ax.barh(rows, top["weight"].iloc[rows], edgecolor=colour, label=label, **style)
    ax.set_yticks(range(len(top)), look.units(top["label"]), fontsize="small")
    shown = f" (largest {len(top)} of {len(units):,})" if len(top) < len(units) else ""
    left = min(0.0, 1.05 * top["weight"].min())
    right = top["weight"].max()
    ax.set(xlabel=look.reworded(f"Unit weight{shown}"), xlim=(left, left + 2.3 * (right - left)))
    ax.set_ylim(len(top) - 0.4, -0.6)
    times = data[data["side"] == "time"]
    if times["weight"].any():
        inset = canvas(ax.inset_axes((0.58, 0.25, 0.4, 0.55)))
        x = time_axis(inset, fit.panel.periods)
        inset.stairs(times["weight"], _edges(x), fill=True, color=GREY)
        inset.set_title("Time weight", fontsize="small")
        inset.tick_params(labelsize="x-small")
        inset.tick_params(axis="x", labelrotation=30)
        inset.set_xlabel("")


def _placebo(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the distribution of the placebo estimates, and the ATT."""
    label = f"{len(data):,} placebo estimates"
    ax.hist(data["estimate"], 20, color=LIGHT, edgecolor=GREY, label=label)
    ax.axvline(fit.att, lw=2, ls="--", **look.own(ax, f"Estimate, {general(fit.att, 3)}", ORANGE))
    ax.set(xlabel=look.title(_estimated(fit)), ylabel="Draws")
    ax.locator_params(axis="y", integer=True)


def _tuning(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw each candidate's cross-validated RMSE against the first λ that varies."""
    data = data.dropna()
    if data.empty:
        ax.text(0.5, 0.5, "Nothing was tuned.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    tried = data.drop(columns=["score", "n_cells"])
    name = next((name for name in tried if tried[name].nunique() > 1), tried.columns[0])
    values = np.unique(data[name])
    x = values.searchsorted(data[name])
    error = np.sqrt(data["score"].to_numpy())
    off = np.isinf(tried.to_numpy()).any(axis=1)  # an infinite penalty removes the term
    ax.plot(x[off] - 0.08, error[off], "s", color=GREY, mfc="none", label="No low-rank term")
    ax.plot(x[~off] + 0.08, error[~off], "o", color=BLUE, ms=4, label="With low-rank term")
    pairs = fit.estimator.settings.items()
    own = np.all([data[setting] == value for setting, value in pairs], axis=0)
    best = int(np.argmin(np.where(own, -1.0, error)))  # a margin can beat the lowest score
    chosen = ", ".join(f"{text(name)} {general(value, 3)}" for name, value in pairs)
    at = x[best] + (-0.08 if off[best] else 0.08)
    ax.plot(at, error[best], "*", ms=15, mec=BLACK, **look.own(ax, f"Chosen: {chosen}", ORANGE))
    ax.set_xticks(range(len(values)), [general(value, 3) for value in values])
    ax.set(xlabel=text(name), ylabel="Cross-validated RMSE")


def _placebo_paths(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the treated units' gaps among those of the placebo units."""
    x = look.time_axis(ax, data.index)
    values = data.to_numpy()
    before = sum(time < 0 for time in data.attrs["event_times"])
    lines = ax.plot(x, values[:, 1:], color=GREY, lw=0.6, alpha=0.4)
    lines[0].set_label(f"{len(lines):,} placebos")
    ax.axhline(0.0, color=BLACK, lw=0.8)
    ax.axvline(_edges(x)[before], color=BLACK, lw=0.8, ls="--")
    ax.plot(x, values[:, 0], lw=2.5, **look.own(ax, "Treated", ORANGE))
    ax.set_ylabel(look.title(_GAP))


def _leave_one_out(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the ATT without each of the most influential controls."""
    top = data.head(_UNITS_SHOWN)
    lower, upper = bounds(fit, look.level)
    if np.isfinite(lower):
        label = f"{percent(look.level)} interval"
        ax.axvspan(lower, upper, color=LIGHT, alpha=0.6, lw=0, label=label)
    ax.axvline(fit.att, color=ORANGE, ls="--", label="With all controls")
    ax.plot(top["estimate"], range(len(top)), "o", **look.own(ax, "Without this one", BLACK))
    ax.set_yticks(range(len(top)), look.units(top.index), fontsize="small")
    ax.set(xlabel=look.title(_estimated(fit)), ylim=(len(top) - 0.4, -0.6))


def _bias_bounds(ax: Axes, fit: Fit, data: pd.DataFrame, look: PlotOptions) -> None:
    """Draw the bounds on the ATT as larger violations of parallel trends are allowed."""
    ax.fill_between(
        data.index, data["lower"], data["upper"], color=LIGHT, label=f"{percent(look.level)} bounds"
    )
    ax.axhline(0.0, color=BLACK, lw=0.8)
    ax.plot(data.index, np.full(len(data), fit.att), **look.own(ax, "Estimate", BLUE))
    breakdown = data.attrs["breakdown"]
    if 0.0 < breakdown <= data.index[-1]:
        ax.axvline(
            breakdown, color=ORANGE, ls="--", label=f"Reaches zero at {general(breakdown, 2)}"
        )
    ax.set(xlabel="Bias allowed, in multiples of the earlier drift", xlim=data.index[[0, -1]])
    ax.set_ylabel(look.title(_estimated(fit, "Effect on {}")))


def _well_supported(fit: Fit, data: pd.DataFrame, min_share: float) -> pd.DataFrame:
    """Drop the event times that are observed for under `min_share` of the treated units."""
    if "shares" not in data.attrs:
        return event_plot.supported(fit, data, min_share)
    kept = np.array(data.attrs["shares"]) >= min_share  # the placebo paths
    data = data[kept]
    data.attrs["event_times"] = tuple(np.array(data.attrs["event_times"])[kept].tolist())
    return data


_DRAW = {
    "trajectory": _trajectory,
    "gap": _gap,
    "event_study": _event_study,
    "cumulative": _cumulative,
    "dose": _dose,
    "weights": _weights,
    "placebo": _placebo,
    "tuning": _tuning,
    "placebo_paths": _placebo_paths,
    "leave_one_out": _leave_one_out,
    "bias_bounds": _bias_bounds,
}


def draw(
    fit: Fit,
    kind: str,
    data: pd.DataFrame,
    ax: Axes | None,
    level: float,
    min_share: float = event_plot.MIN_SHARE,
    label: str | None = None,
    color: Any = None,
    labels: Mapping[Any, str] | None = None,
) -> Axes:
    """Draw one kind of plot from its numbers."""
    if color is not None and not require("matplotlib.colors", "plot").is_color_like(color):
        raise PanelError(
            f"color must be one of matplotlib's, such as 'C1' or 'red', not {color!r}."
        )
    if not isinstance(min_share, Real) or not 0.0 <= min_share <= 1.0:
        raise PanelError(f"min_share must lie between 0 and 1, not {min_share!r}.")
    if kind in ("trajectory", "gap", "placebo_paths"):
        data = _well_supported(fit, data, min_share)
    ax = canvas(ax)
    names = Labels(labels)
    label = None if label is None else name_of(label)
    nouns = Nouns.of(fit.panel, names)
    look = PlotOptions(level, names, names(fit.panel.outcome_name), label, color, min_share, nouns)
    _DRAW[kind](ax, fit, data, look)
    legend(ax)
    return finished(ax)

"""Draws the tables that `plot_data` makes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.drawing import BLACK, BLUE, GREY, LIGHT, ORANGE, canvas, text, time_axis
from panel_trop.options import Lambdas
from panel_trop.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS_SHOWN = 15


def _edges(x: Any) -> Any:
    """Return the boundaries between neighbouring periods."""
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    return np.r_[x[0] - steps[0] / 2, x[:-1] + np.diff(x) / 2, x[-1] + steps[-1] / 2]


def _shade(ax: Axes, x: Any, shares: Any) -> None:
    edges, shares = _edges(x), np.nan_to_num(shares)
    starts = np.flatnonzero(np.r_[True, shares[1:] != shares[:-1]])
    label = "Treated" if np.isin(shares, (0, 1)).all() else "Treated (darker: more units)"
    for start, stop in zip(starts, [*starts[1:], len(x)], strict=True):
        if shares[start] > 0.0:
            first_darkest = start == shares.argmax()
            style = {"color": LIGHT, "alpha": 0.15 + 0.5 * shares[start], "lw": 0, "zorder": 0}
            ax.axvspan(edges[start], edges[stop], label=label if first_darkest else None, **style)


def _trajectory(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x, treated = time_axis(ax, data.index), (data["treated_share"] > 0.0).to_numpy()
    _shade(ax, x, data["treated_share"].to_numpy())
    units = fit.study.sample.rows[fit.study.sample.treated_units]
    up_to = "up to " * bool(data["n_units"].min() < len(units))
    who = (
        text(fit.panel.units[units[0]], 40)
        if len(units) == 1
        else f"mean of {up_to}{len(units):,} units"
    )
    ax.plot(x, data["observed"], color=BLACK, label=f"Observed, {who}")
    beside = ~treated | np.r_[False, ~treated[:-1]] | np.r_[~treated[1:], False]
    fitted = data["counterfactual"]
    ax.plot(x, fitted.where(beside), color=BLUE, ls=":", label="In-sample fit")
    size = 4 if len(x) <= 60 else 2
    style: dict[str, Any] = {"color": ORANGE, "ls": "--", "marker": "o", "ms": size}
    ax.plot(x, fitted.where(treated), label=f"Counterfactual ({fit.traits.name})", **style)
    ax.set_ylabel(text(fit.panel.outcome_name))


def _bars(ax: Axes, x: Any, data: pd.DataFrame, column: str, **style: Any) -> None:
    reach = np.array([data[column] - data["lower"], data["upper"] - data[column]])
    size = 5 if len(x) <= 60 else 3
    errors = None if np.isnan(reach).all() else reach
    ax.errorbar(x, data[column], errors, ls="none", ms=size, elinewidth=size / 4, **style)


def _gap(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x = time_axis(ax, data.index)
    ax.axhline(0.0, color=GREY, lw=0.8)
    ax.plot(x, data["in_sample"], color=BLUE, ls=":", marker=".", label="In-sample gap")
    label = f"Effect, {level:.0%} interval" if data["lower"].notna().any() else "Effect"
    _bars(ax, x, data, "effect", color=BLACK, marker="o", label=label)
    ax.set_ylabel(f"{text(fit.panel.outcome_name)}: observed − counterfactual")


def _event_study(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x = time_axis(ax, data.index.rename("periods since first treatment"))
    ax.axhline(0.0, color=GREY, lw=0.8)
    ax.axvline(-0.5, color=GREY, lw=0.8, ls="--")
    if data["band_lower"].notna().any():
        height, label = data["band_upper"] - data["band_lower"], f"{level:.0%} simultaneous band"
        ax.bar(x, height, 0.6, data["band_lower"], color=LIGHT, label=label, zorder=0)
        ax.use_sticky_edges = False
    lead = x < 0
    if lead.any():
        style = {"color": BLUE, "marker": "s", "mfc": "white"}
        _bars(ax, x[lead], data[lead], "estimate", label="Lead, out of sample", **style)
    label = f"Effect, {level:.0%} interval" if data["lower"].notna().any() else "Effect"
    _bars(ax, x[~lead], data[~lead], "estimate", color=BLACK, marker="o", label=label)
    ax.set_ylabel(f"Effect on {text(fit.panel.outcome_name)}")


def _weights(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    units = data[(data["side"] == "unit") & (data["weight"] != 0.0)]
    top = units.sort_values("weight", ascending=False, kind="stable", key=abs).head(_UNITS_SHOWN)
    looks: list[dict[str, Any]] = [{"color": BLUE}, {"color": "white", "hatch": "////"}]
    for treated, style in zip((False, True), looks, strict=True):
        rows = np.flatnonzero(top["treated"] == treated)
        if len(rows):
            label = "Treated unit" if treated else "Control"
            ax.barh(rows, top["weight"].iloc[rows], edgecolor=BLUE, label=label, **style)
    ax.set_yticks(range(len(top)), [text(item, 28) for item in top["label"]], fontsize="small")
    shown = f" (largest {len(top)} of {len(units):,})" * (len(top) < len(units))
    left, right = min(0.0, 1.05 * top["weight"].min()), top["weight"].max()
    ax.set(xlabel=f"Unit weight{shown}", xlim=(left, left + 2.3 * (right - left)))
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


def _placebo(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    label = f"{len(data):,} placebo estimates"
    ax.hist(data["estimate"], 20, color=LIGHT, edgecolor=GREY, label=label)
    ax.axvline(fit.att, color=ORANGE, lw=2, ls="--", label=f"Estimate, {fit.att:.3g}")
    ax.set(xlabel=f"Average effect on {text(fit.panel.outcome_name)}", ylabel="Draws")
    ax.locator_params(axis="y", integer=True)


def _tuning(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    data = data.dropna()
    if data.empty:
        ax.text(0.5, 0.5, "Nothing was tuned.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    name = next((name for name in data.columns[:3] if data[name].nunique() > 1), "lambda_time")
    values = np.unique(data[name])
    x, error = values.searchsorted(data[name]), np.sqrt(data["score"].to_numpy())
    off = np.isinf(data["lambda_nn"].to_numpy())
    ax.plot(x[off] - 0.08, error[off], "s", color=GREY, mfc="none", label="No low-rank term")
    ax.plot(x[~off] + 0.08, error[~off], "o", color=BLUE, ms=4, label="With low-rank term")
    best = int(np.argmin(error))
    pairs = zip(Lambdas._fields, fit.estimator.penalties or (), strict=False)
    chosen = ", ".join(f"{name} {value:.3g}" for name, value in pairs)
    at = x[best] + (-0.08 if off[best] else 0.08)
    ax.plot(at, error[best], "*", color=ORANGE, ms=15, mec=BLACK, label=f"Chosen: {chosen}")
    ax.set_xticks(range(len(values)), [f"{value:.3g}" for value in values])
    ax.set(xlabel=name, ylabel="Cross-validated RMSE")


_DRAW = {
    "trajectory": _trajectory,
    "gap": _gap,
    "event_study": _event_study,
    "weights": _weights,
    "placebo": _placebo,
    "tuning": _tuning,
}


def draw(fit: Fit, kind: str, data: pd.DataFrame, ax: Axes | None, level: float) -> Axes:
    """Draw one kind of plot from its numbers."""
    ax = canvas(ax)
    _DRAW[kind](ax, fit, data, level)
    if entries := len(ax.get_legend_handles_labels()[0]):  # above the axes, clear of the data
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        ax.legend(frameon=False, fontsize="small", ncols=3 if entries == 3 else 2, **place)
    return ax

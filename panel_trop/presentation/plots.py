"""Draws the tables that `plot_data` makes."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.drawing import BLACK, BLUE, GREY, LIGHT, ORANGE, canvas, finished, legend, time_axis
from panel_trop.exceptions import PanelError
from panel_trop.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.lettering import text
from panel_trop.options import Lambdas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS_SHOWN = 15


def _percent(level: float) -> str:
    return text(f"{100 * level:.4g}%")


def _gap_label(fit: Fit) -> str:
    return text(fit.panel.outcome_name) + ": observed − predicted"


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


def _count_units(ax: Axes, x: Any, counts: pd.Series) -> None:
    """Write under the points how many units each stands for, if that varies."""
    if counts.nunique() > 1:
        ax.set_ylim(ax.get_ylim()[0] - 0.1 * float(np.ptp(ax.get_ylim())), None)
        look: dict[str, Any] = {
            "fontsize": "x-small",
            "color": GREY,
            "ha": "center",
            "va": "bottom",
        }
        step = -(-len(x) // 20)
        for at, count in zip(x[::step], counts.iloc[::step], strict=True):
            ax.text(at, 0.01, f"{count:,}", transform=ax.get_xaxis_transform(), **look)
        ax.set_xlabel(f"{ax.get_xlabel()} (grey: number of units)")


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
    if "one_step" in data:
        ahead = (data["observed"] - data["one_step"]).where(~treated, fitted.where(beside))
        ax.plot(x, ahead, color=BLUE, ls=":", label="Predicted one step ahead")
    else:
        ax.plot(x, fitted.where(beside), color=BLUE, ls=":", label="In-sample fit")
    size = 4 if len(x) <= 60 else 2
    style: dict[str, Any] = {"color": ORANGE, "ls": "--", "marker": "o", "ms": size}
    ax.plot(x, fitted.where(treated), label=f"Counterfactual ({fit.traits.name})", **style)
    ax.set_ylabel(text(fit.panel.outcome_name))
    _count_units(ax, x, data["n_units"])


def _bars(ax: Axes, x: Any, data: pd.DataFrame, column: str, **style: Any) -> None:
    reach = np.array([data[column] - data["lower"], data["upper"] - data[column]])
    size = 5 if len(x) <= 60 else 3
    errors = None if np.isnan(reach).all() else reach
    ax.errorbar(x, data[column], errors, ls="none", ms=size, elinewidth=size / 4, **style)


def _gap(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x = time_axis(ax, data.index)
    ax.axhline(0.0, color=GREY, lw=0.8)
    column, name = ("one_step", "One-step") if "one_step" in data else ("in_sample", "In-sample")
    ax.plot(x, data[column], color=BLUE, ls=":", marker=".", label=f"{name} gap")
    label = f"Effect, {_percent(level)} interval" if data["lower"].notna().any() else "Effect"
    _bars(ax, x, data, "effect", color=BLACK, marker="o", label=label)
    ax.set_ylabel(_gap_label(fit))
    _count_units(ax, x, data["n_units"])


def _event_study(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x = time_axis(ax, data.index.rename("periods since first treatment"))
    ax.axhline(0.0, color=GREY, lw=0.8)
    ax.axvline(-0.5, color=GREY, lw=0.8, ls="--")
    if data["band_lower"].notna().any():
        height, label = (
            data["band_upper"] - data["band_lower"],
            f"{_percent(level)} simultaneous band",
        )
        ax.bar(x, height, 0.6, data["band_lower"], color=LIGHT, label=label, zorder=0)
        ax.use_sticky_edges = False
    lead = x < 0
    if lead.any():
        style = {"color": BLUE, "marker": "s", "mfc": "white"}
        _bars(ax, x[lead], data[lead], "estimate", label="Lead, out of sample", **style)
    label = f"Effect, {_percent(level)} interval" if data["lower"].notna().any() else "Effect"
    _bars(ax, x[~lead], data[~lead], "estimate", color=BLACK, marker="o", label=label)
    ax.set_ylabel(f"Effect on {text(fit.panel.outcome_name)}")
    _count_units(ax, x, data["n_cells"])


def _weights(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    data = data.assign(weight=data["donor_weight"].where(data["donor_weight"].abs() > 1e-9, 0.0))
    units = data[(data["side"] == "unit") & (data["weight"] != 0.0)]
    top = units.sort_values("weight", ascending=False, kind="stable", key=abs).head(_UNITS_SHOWN)
    looks: list[dict[str, Any]] = [{"color": BLUE}, {"color": "white", "hatch": "////"}]
    for treated, style in zip((False, True), looks, strict=True):
        rows = np.flatnonzero(top["treated"] == treated)
        if len(rows):
            label = "Treated at another time" if treated else "Control"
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
    chosen = ", ".join(f"{text(name)} {value:.3g}" for name, value in pairs)
    at = x[best] + (-0.08 if off[best] else 0.08)
    ax.plot(at, error[best], "*", color=ORANGE, ms=15, mec=BLACK, label=f"Chosen: {chosen}")
    ax.set_xticks(range(len(values)), [f"{value:.3g}" for value in values])
    ax.set(xlabel=text(name), ylabel="Cross-validated RMSE")


def _placebo_paths(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    x, values = time_axis(ax, data.index), data.to_numpy()
    before = sum(time < 0 for time in data.attrs["event_times"])
    lines = ax.plot(x, values[:, 1:], color=GREY, lw=0.6, alpha=0.4)
    lines[0].set_label(f"{len(lines):,} placebos")
    ax.axhline(0.0, color=BLACK, lw=0.8)
    ax.axvline(_edges(x)[before], color=BLACK, lw=0.8, ls="--")
    ax.plot(x, values[:, 0], color=ORANGE, lw=2.5, label="Treated")
    ax.set_ylabel(_gap_label(fit))


def _leave_one_out(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    top, half = (
        data.head(_UNITS_SHOWN),
        half_widths(np.sqrt(fit.covariance.matrix[0, :1]), fit.covariance.df[:1], level)[0],
    )
    if np.isfinite(half):
        ax.axvspan(
            fit.att - half,
            fit.att + half,
            color=LIGHT,
            alpha=0.6,
            lw=0,
            label=f"{_percent(level)} interval",
        )
    ax.axvline(fit.att, color=ORANGE, ls="--", label="With all controls")
    ax.plot(top["estimate"], range(len(top)), "o", color=BLACK, label="Without this one")
    ax.set_yticks(range(len(top)), [text(item, 28) for item in top.index], fontsize="small")
    ax.set(xlabel=f"Average effect on {text(fit.panel.outcome_name)}", ylim=(len(top) - 0.4, -0.6))


def _bias_bounds(ax: Axes, fit: Fit, data: pd.DataFrame, level: float) -> None:
    ax.fill_between(
        data.index, data["lower"], data["upper"], color=LIGHT, label=f"{_percent(level)} bounds"
    )
    ax.axhline(0.0, color=BLACK, lw=0.8)
    ax.plot(data.index, np.full(len(data), fit.att), color=BLUE, label="Estimate")
    if 0.0 < (breakdown := data.attrs["breakdown"]) <= data.index[-1]:
        ax.axvline(breakdown, color=ORANGE, ls="--", label=f"Zero enters at {breakdown:.2g}")
    ax.set(xlabel="Bias allowed, in multiples of the backdated estimate", xlim=data.index[[0, -1]])
    ax.set_ylabel(f"Effect on {text(fit.panel.outcome_name)}")


def _well_supported(fit: Fit, data: pd.DataFrame, min_share: float) -> pd.DataFrame:
    """Leave out the event times behind which few of the units stand."""
    counts = data.get("n_units", data.get("n_cells"))
    if counts is None:  # the placebo paths
        kept = np.array(data.attrs["shares"]) >= min_share
        data = data[kept]
        data.attrs["event_times"] = tuple(np.array(data.attrs["event_times"])[kept].tolist())
        return data
    if fit.panel.design != "staggered":
        return data.iloc[: np.flatnonzero(counts)[-1] + 1]
    return data[counts >= min(min_share * len(fit.study.sample.treated_units), counts.max())]


_DRAW = {
    "trajectory": _trajectory,
    "gap": _gap,
    "event_study": _event_study,
    "weights": _weights,
    "placebo": _placebo,
    "tuning": _tuning,
    "placebo_paths": _placebo_paths,
    "leave_one_out": _leave_one_out,
    "bias_bounds": _bias_bounds,
}


def draw(
    fit: Fit, kind: str, data: pd.DataFrame, ax: Axes | None, level: float, min_share: float = 0.25
) -> Axes:
    """Draw one kind of plot from its numbers."""
    if not isinstance(min_share, Real) or not 0.0 <= min_share <= 1.0:
        raise PanelError(f"min_share must lie between 0 and 1, not {min_share!r}.")
    if kind in ("trajectory", "gap", "event_study", "placebo_paths"):
        data = _well_supported(fit, data, min_share)
    ax = canvas(ax)
    _DRAW[kind](ax, fit, data, level)
    legend(ax)
    return finished(ax)

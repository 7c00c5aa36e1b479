"""Event studies: one in full, or several side by side on one axis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.fitting.fit import Fit
from panel_trop.presentation.naming import Labels, Nouns
from panel_trop.presentation.style import (
    BLACK,
    BLUE,
    GREY,
    LIGHT,
    bars,
    count_units,
    effect_label,
    in_key,
    percent,
    styles,
    text,
    time_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_SHARE = 0.25
_AXIS = "periods since first treatment"
_SLOT = 0.7  # the share of a period that its marks take up
_RECORD = "_panel_trop_event_studies"


@dataclass(frozen=True, eq=False)
class EventCurve:
    """One event study. Among others on one axis, it goes by its `label` or else its `name`."""

    data: pd.DataFrame
    outcome: str
    name: str
    level: float
    label: str | None = None
    color: Any = None
    nouns: Nouns = field(default_factory=Nouns)


@dataclass
class _Drawn:
    """What an axis holds so far. It rides on the zero line, so clearing the axis drops it."""

    paths: list[EventCurve] = field(default_factory=list)
    artists: list[Any] = field(default_factory=list)
    titles: tuple[str, str] = ("", "")


def by_arm(data: pd.DataFrame) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield each arm's name and rows; or None and the table, if it is not indexed by arm."""
    if data.index.nlevels == 1:
        yield None, data
        return
    for arm in data.index.unique(0):
        yield arm, data[data.index.get_level_values(0) == arm].droplevel(0)


def supported(fit: Fit, data: pd.DataFrame, min_share: float) -> pd.DataFrame:
    """Drop the event times that are observed for under `min_share` of the treated units."""
    counts = data["n_units" if "n_units" in data else "n_cells"]
    if fit.panel.design != "staggered":
        return data.iloc[: np.flatnonzero(counts)[-1] + 1]
    units = counts.max() if fit.panel.arms else len(fit.study.sample.treated_units)
    return data[counts >= min(min_share * units, counts.max())]


def paths_of(
    fit: Fit, data: pd.DataFrame, level: float, labels: Labels, min_share: float
) -> dict[str | None, EventCurve]:
    """Return the path of each arm, or the fit's one path under None."""
    outcome = labels(fit.panel.outcome_name)
    name = labels(fit.traits.name)
    nouns = Nouns.of(fit.panel, labels)
    return {
        arm: EventCurve(supported(fit, rows, min_share), outcome, name, level, nouns=nouns)
        for arm, rows in by_arm(data)
    }


def _alone(ax: Axes, path: EventCurve) -> None:
    """Draw one event study, with its simultaneous band and the counts of units."""
    data = path.data
    x = path.data.index.to_numpy(float)
    level = percent(path.level)
    if data["band_lower"].notna().any():
        height = data["band_upper"] - data["band_lower"]
        label = f"{level} simultaneous band"
        ax.bar(x, height, 0.6, data["band_lower"], color=LIGHT, label=label, zorder=0)
    lead = x < 0
    if lead.any():
        style: dict[str, Any] = {
            "color": BLUE if path.color is None else path.color,
            "marker": "s",
            "mfc": "white",
        }
        bars(ax, x[lead], data[lead], "estimate", label="Before treatment", **style)
    label = effect_label(data, path.level)
    label = label if path.label is None else in_key(text(path.label))
    color = BLACK if path.color is None else path.color
    bars(ax, x[~lead], data[~lead], "estimate", color=color, marker="o", label=label)
    count_units(ax, x, data["n_cells"], path.nouns.unit.many)


def _names(paths: Sequence[EventCurve]) -> list[str]:
    """Tell the paths apart by their labels, or else by estimator, outcome and number."""
    several = len({path.outcome for path in paths}) > 1
    names = [f"{path.outcome}, {path.name}" if several else path.name for path in paths]
    names = [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]
    return [
        own if path.label is None else path.label for path, own in zip(paths, names, strict=True)
    ]


def _together(ax: Axes, paths: Sequence[EventCurve]) -> None:
    """Draw several event studies, each shifted a little within the period."""
    step = min(0.22, _SLOT / len(paths))
    n_marks = len(paths) * max(len(path.data) for path in paths)
    size = float(np.clip(400 / n_marks, 2.5, 5.0))
    looks = zip(paths, _names(paths), styles([path.color for path in paths]), strict=False)
    for k, (path, name, style) in enumerate(looks):
        x = path.data.index.to_numpy(float) + step * (k - (len(paths) - 1) / 2)
        look = {"color": style["color"], "marker": style["marker"]}
        bars(ax, x, path.data, "estimate", size, label=in_key(text(name, wrap=80)), **look)
    if any(path.data["lower"].notna().any() for path in paths):
        levels = " or ".join(dict.fromkeys(percent(path.level) for path in paths))
        ax.set_xlabel(f"{ax.get_xlabel()} (bars: {levels} intervals)")


def draw(ax: Axes, paths: Sequence[EventCurve]) -> None:
    """Add some paths. Those that the axis has are drawn again, to make room for them."""
    zero = next((line for line in ax.lines if hasattr(line, _RECORD)), None)
    if zero is None:
        zero = ax.axhline(0.0, color=GREY, lw=0.8)
        ax.axvline(-0.5, color=GREY, lw=0.8, ls="--")
        setattr(zero, _RECORD, _Drawn())
    drawn = getattr(zero, _RECORD)
    titles = (ax.get_xlabel(), ax.get_ylabel())
    for artist in drawn.artists:
        if artist in ax.containers or artist in ax.texts:
            artist.remove()
    if drawn.paths:
        ax.autoscale()
    before = [*ax.containers, *ax.texts]
    paths = [*drawn.paths, *paths]
    shared = len({path.nouns.period for path in paths}) == 1
    time_axis(ax, paths[0].data.index.rename(paths[0].nouns.reword(_AXIS) if shared else _AXIS))
    ax.use_sticky_edges = False
    if len(paths) == 1:
        _alone(ax, paths[0])
    else:
        _together(ax, paths)
    outcomes = {path.outcome for path in paths}
    ax.set_ylabel(text(f"Effect on {outcomes.pop()}", wrap=40) if len(outcomes) == 1 else "Effect")
    artists = [a for a in (*ax.containers, *ax.texts) if not any(a is old for old in before)]
    ours = ax.get_xlabel(), ax.get_ylabel()
    for axis, now, last in zip((ax.xaxis, ax.yaxis), titles, drawn.titles, strict=True):
        if drawn.paths and now != last:  # the user wrote it between two calls
            axis.set_label_text(now)
    setattr(zero, _RECORD, replace(drawn, paths=paths, artists=artists, titles=ours))

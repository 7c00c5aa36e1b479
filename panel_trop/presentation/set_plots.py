"""The plots of several fits: their effects, their event studies, and the specification curve."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError, PanelTropWarning, emit, require
from panel_trop.fitting.fit import Fit, Fits
from panel_trop.presentation import event_plot
from panel_trop.presentation.formatting import (
    general,
    level_percent,
    whole,
)
from panel_trop.presentation.naming import Labels, key_names, varying
from panel_trop.presentation.style import (
    BLACK,
    BLUE,
    GREY,
    LIGHT,
    canvas,
    finished,
    legend,
    percent,
    styles,
    text,
)
from panel_trop.runtime.arguments import check_choice, check_integer, check_level
from panel_trop.tidy.contrasts import parameters
from panel_trop.tidy.event_study import WHOLE_PATH, EventOptions, event_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("coefficients", "event_study", "specifications")
_BOUNDS = ["estimate", "lower", "upper"]
_UNLIKE = 20.0  # how many times larger one outcome's effects may be before they are rescaled
_ROW = 0.22  # inches
_NAME = 36
_HEADING = 76  # letters in a line, beside the axis and across it
_MOST_STYLES = 7


@dataclass(frozen=True, eq=False)
class PlottedFit:
    """One fit to draw, with its `choices` by field, from the outermost in.

    `effects` takes a level, and returns the tidy rows of the effects. A fit that failed has none.
    """

    choices: Mapping[str, str]
    outcome: str
    effects: Callable[[float], pd.DataFrame] | None = None
    fit: Fit | None = None

    @classmethod
    def of(cls, choices: Mapping[str, str], outcome: str, fit: Fit | str) -> PlottedFit:
        if isinstance(fit, str):
            return cls(choices, outcome)
        return cls(choices, outcome, partial(_effects, fit), fit)


def _effects(fit: Fit, level: float) -> pd.DataFrame:
    return parameters(fit, level).iloc[: len(fit.effect_names)]


def _units(outcomes: Sequence[str], tables: Sequence[Any]) -> dict[str, float]:
    """Return a power of ten for each outcome, so that small effects show beside large ones."""
    reach: dict[str, float] = {}
    for outcome, table in zip(outcomes, tables, strict=True):
        values = np.abs(np.asarray(table, float))
        reach[outcome] = values[np.isfinite(values)].max(initial=reach.get(outcome, 0.0))
    logs = {outcome: np.log10(size) for outcome, size in reach.items() if size > 0.0}
    units = dict.fromkeys(reach, 1.0)
    if logs and np.ptp(list(logs.values())) > np.log10(_UNLIKE):
        usual = min(logs.values(), key=abs)
        units |= {outcome: 10.0 ** round(size - usual) for outcome, size in logs.items()}
    return units


def _in_units(outcome: str, unit: float) -> str:
    size = whole(unit) if 1.0 < unit < 1e10 else general(unit, 6)
    return outcome if unit == 1.0 else f"{outcome} (in units of {size})"


def _named(plotted: PlottedFit, unit: float, arm: str | None) -> dict[str, str]:
    """Return a fit's choices, with its arm, and its unit where it was rescaled."""
    choices = dict(plotted.choices)
    if unit != 1.0:
        field = "outcome" if "outcome" in choices else next(iter(choices))
        choices[field] = _in_units(choices[field], unit)
    return choices if arm is None else choices | {"treatment": arm}


def _estimates(
    drawn_fits: Sequence[PlottedFit], level: float, labels: Labels
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the choices behind each effect, and each effect with its bounds, or NaN."""
    frames = [
        plotted.effects(level)[_BOUNDS] if plotted.effects else None for plotted in drawn_fits
    ]
    terms = list(dict.fromkeys(t for frame in frames if frame is not None for t in frame.index))
    tables = [pd.DataFrame(np.nan, terms, _BOUNDS) if f is None else f for f in frames]
    units = _units([plotted.outcome for plotted in drawn_fits], tables)
    armed = any(plotted.fit and plotted.fit.panel.arms for plotted in drawn_fits)
    several = max(map(len, tables)) > 1 or (armed and len(terms) > 1)
    choices = [
        _named(plotted, units[plotted.outcome], labels(term) if several else None)
        for plotted, table in zip(drawn_fits, tables, strict=True)
        for term in table.index
    ]
    scaled = [table / units[m.outcome] for m, table in zip(drawn_fits, tables, strict=True)]
    return pd.DataFrame(choices).fillna(""), pd.concat(scaled, ignore_index=True)


def _effect_title(drawn_fits: Sequence[PlottedFit], values: pd.DataFrame, level: float) -> str:
    outcomes = {plotted.outcome for plotted in drawn_fits}
    on = f" on {outcomes.pop()}" if len(outcomes) == 1 else ""
    if values["lower"].isna().all():
        return f"Effect{on}"
    return f"Effect{on}, with {level_percent(level)} interval"


def _reach(values: pd.DataFrame) -> Any:
    """Return the distances from each estimate to its bounds, as `errorbar` takes them."""
    return np.array([values["estimate"] - values["lower"], values["upper"] - values["estimate"]])


def _height(names: Iterable[str], letters: int = _NAME) -> float:
    """Return the inches that a row needs for the longest of some names."""
    breaks = max((text(name, wrap=letters).count("\n") for name in names), default=0)
    return _ROW * (1.0 + 0.6 * breaks)


def _outline(ax: Axes, lines: Sequence[tuple[str, bool]]) -> None:
    """Name the rows of an axis from the top down. Those that head others are in bold."""
    ax.set_yticks(
        range(len(lines)), [text(name, wrap=_NAME) for name, _ in lines], fontsize="small"
    )
    for tick, (_, heads) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if heads else "normal")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_ylim(len(lines) - 0.4, -0.6)


def _coefficients(ax: Axes | None, choices: pd.DataFrame, values: pd.DataFrame, title: str) -> Axes:
    """Give each effect a row, under a heading for its outer choices."""
    *outer, inner = choices.columns
    lines: list[tuple[str, bool]] = []
    rows = []
    for head, run in itertools.groupby(choices.index, lambda k: tuple(choices.loc[k, outer])):
        if any(head):
            lines.append((", ".join(filter(None, head)), True))
        for k in run:
            rows.append(len(lines))
            lines.append((choices.loc[k, inner], False))
    headings = {row: name for row, (name, heads) in enumerate(lines) if heads}
    height = max(_height(choices[inner]), _height(headings.values(), _HEADING))
    ax = canvas(ax, (7.0, max(2.4, 0.9 + height * len(lines))))
    ax.axvline(0.0, color=GREY, lw=0.8)
    y = np.array(rows)
    kinds = choices[inner].unique()
    coloured = bool(outer) and len(kinds) <= _MOST_STYLES
    groups = [(choices[inner] == kind).to_numpy() for kind in kinds] if coloured else [y >= 0]
    for own, style in zip(groups, styles(), strict=False):
        look: dict[str, Any] = {
            "color": style["color"],
            "marker": style["marker"],
            "ms": 5,
            "ls": "none",
        }
        ax.errorbar(values["estimate"][own], y[own], xerr=_reach(values[own]), lw=1.3, **look)
    note: dict[str, Any] = {
        "va": "center",
        "fontsize": "small",
        "transform": ax.get_yaxis_transform(),
    }
    for row in y[values["estimate"].isna()]:
        ax.text(0.01, row, "could not be fitted", color=GREY, style="italic", **note)
    if any(len(name) > _NAME for name in headings.values()):  # there is more room across the plot
        for row, name in headings.items():
            shown = text(name, wrap=_HEADING)
            ax.text(0.0, row, shown, weight="bold", backgroundcolor="white", **note)
        lines = [("" if heads else name, heads) for name, heads in lines]
    _outline(ax, lines)
    ax.set_xlabel(text(title, wrap=60))
    return ax


def _beneath(ax: Axes, share: float) -> Axes:
    """Give the lower `share` of an axis's place to a new one."""
    figure = ax.figure
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + share * height, width, (1.0 - share) * height))
        return figure.add_axes((left, bottom, width, 0.95 * share * height), sharex=ax)
    grid = place.subgridspec(2, 1, height_ratios=[1.0 - share, share], hspace=0.03)
    ax.set_subplotspec(grid[0])
    return figure.add_subplot(grid[1], sharex=ax)


def _specifications(
    ax: Axes | None, choices: pd.DataFrame, values: pd.DataFrame, title: str, level: float
) -> Axes:
    """Draw the sorted effects, over a grid that marks the choices behind each."""
    lines: list[tuple[str, bool]] = []
    rows = pd.DataFrame(index=choices.index)
    for field in choices:
        codes, names = pd.factorize(choices[field])
        lines.append(("" if field.isdigit() else field.capitalize(), True))
        rows[field] = len(lines) + codes
        lines += [(name, False) for name in names]
    failed = int(values["estimate"].isna().sum())
    values = values.dropna(subset="estimate").sort_values("estimate", kind="stable")
    low = 0.8 * _height(name for name, _ in lines) * len(lines)
    x = np.arange(1, len(values) + 1)
    ax = canvas(ax, (7.0, 3.6 + low))
    grid = canvas(_beneath(ax, low / (2.8 + low)))
    size = float(np.clip(250 / len(x), 2.0, 5.0))
    ax.axhline(0.0, color=GREY, lw=0.8)
    clear = ((values["lower"] > 0.0) | (values["upper"] < 0.0)).to_numpy()
    bounded = values["lower"].notna().to_numpy()
    sorts: list[tuple[Any, str, dict[str, Any]]] = [
        (clear, f"{percent(level)} interval excludes zero", {"color": BLUE}),
        (
            bounded & ~clear,
            f"{percent(level)} interval includes zero",
            {"color": BLACK, "mfc": "white"},
        ),
        (~bounded, "No interval", {"color": GREY, "marker": "x"}),
    ]
    for own, name, style in sorts:
        if own.any():
            look: dict[str, Any] = {"marker": "o", "ms": size, "ls": "none"} | style
            errors = _reach(values[own])
            ax.errorbar(x[own], values["estimate"][own], errors, lw=size / 4, label=name, **look)
            marked = rows.loc[values.index[own]].to_numpy()
            grid.plot(np.repeat(x[own], marked.shape[1]), marked.ravel(), **look)
    for row in (k for k, (_, heads) in enumerate(lines) if not heads):
        grid.axhline(row, color=LIGHT, lw=0.6, zorder=0)
    _outline(grid, lines)
    left_out = f" ({failed:,} more could not be fitted)" if failed else ""
    grid.set(xlabel=f"Specifications, by estimate{left_out}", xlim=(0.3, len(x) + 0.7))
    grid.locator_params(axis="x", integer=True)
    ax.tick_params(axis="x", bottom=False, labelbottom=False)
    ax.set_ylabel(text(title.partition(", with ")[0], wrap=30))
    inside = ax.figure.figure.get_layout_engine() is None  # where it would cover the grid
    legend(ax if inside else grid, ax.get_legend_handles_labels()[0])
    finished(grid)
    return ax


def _event_studies(
    ax: Axes | None,
    drawn_fits: Sequence[PlottedFit],
    level: float,
    leads: int,
    labels: Labels,
    events: EventOptions,
) -> Axes:
    found = []
    refusals = []
    for plotted in (plotted for plotted in drawn_fits if plotted.effects):
        try:
            if plotted.fit is None:
                raise PanelError("Only a result of panel-trop has an event study.")
            data = event_study(plotted.fit, leads, level, events)
        except PanelError as error:
            refusals.append(f"{', '.join(plotted.choices.values())} is not drawn. {error}")
            continue
        paths = event_plot.paths_of(plotted.fit, data, level, labels, event_plot.MIN_SHARE)
        found += [(plotted, arm, path) for arm, path in paths.items()]
    if not found:
        raise PanelError(refusals[0])
    emit(map(PanelTropWarning, refusals))
    units = _units([m.outcome for m, _, _ in found], [p.data[_BOUNDS] for _, _, p in found])
    drawn = []
    for plotted, arm, path in found:
        unit = units[plotted.outcome]
        name = ", ".join(filter(None, _named(plotted, unit, arm and labels(arm)).values()))
        data = path.data.assign(**{column: path.data[column] / unit for column in _BOUNDS})
        drawn.append(replace(path, data=data, label=name))
    names = [str(path.label) for path in drawn]
    columns = 1 if max(map(len, names)) > _NAME else 2  # of the key, at least
    key = 0.7 * _height(names, _HEADING) * len(names) / columns
    ax = canvas(ax, (7.0 if len(drawn) <= 6 else 9.0, 4.0 + key))
    event_plot.draw(ax, drawn)
    legend(ax)
    return ax


def draw_fits(
    drawn_fits: Sequence[PlottedFit],
    kind: str,
    ax: Axes | None,
    level: float,
    leads: int,
    labels: Labels,
    events: EventOptions,
) -> Axes:
    """Draw one kind of plot of some fits."""
    require("matplotlib", "plot")
    check_choice("kind", kind, KINDS)
    events.check_kind(kind)
    check_level(level)
    if not any(plotted.effects for plotted in drawn_fits):
        raise PanelError("There is no fit to draw.")
    if kind == "event_study":
        return finished(
            _event_studies(ax, drawn_fits, level, check_integer("leads", leads, 0), labels, events)
        )
    choices, values = _estimates(drawn_fits, level, labels)
    title = _effect_title(drawn_fits, values, level)
    if kind == "coefficients":
        return finished(_coefficients(ax, choices, values, title))
    return finished(_specifications(ax, choices, values, title, level))


def plotted_fits(fits: Fits, labels: Labels) -> list[PlottedFit]:
    """Return the fits of a set, each with the choices that tell it from the others."""
    names = key_names(fits.members, fits.split, labels)
    fields = varying(list(fits.members)) or ["estimator"]
    return [
        PlottedFit.of({field: names[key][field] for field in fields}, names[key]["outcome"], fit)
        for key, fit in fits.members.items()
    ]


def draw(
    fits: Fits,
    kind: str = "coefficients",
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    leads: int = 5,
    labels: Mapping[Any, str] | None = None,
    events: EventOptions = WHOLE_PATH,
) -> Axes:
    """See `ResultSet.plot`."""
    label = Labels(labels).with_arms(fits.fitted.values())
    return draw_fits(plotted_fits(fits, label), kind, ax, level, leads, label, events)

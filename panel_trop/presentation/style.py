"""The style of the plots, and labels as text in any script.

The colours are Okabe and Ito's, and every series also has its own line, marker or hatch, so
that a figure reads in grey.
"""

from __future__ import annotations

import datetime as dt
import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import require
from panel_trop.presentation.formatting import (
    level_percent,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


TEX_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# What LaTeX sets with matplotlib's preamble: these signs, and Latin letters with these accents.
_SIGNS = "…−–—‘’“”£€¥°±×§ßæÆøØœŒłŁı"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_MORE_LETTERS = re.compile("CJK|babel|fontenc|fontspec|greek|unicode", re.IGNORECASE)
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f]")


def _settings() -> Any:
    return require("matplotlib", "plot").rcParams


def _latex_has(char: str) -> bool:
    letter, *accents = list(unicodedata.normalize("NFD", char))
    accented = char < "\u0180" and letter.isascii() and all(mark in _ACCENTS for mark in accents)
    return accented or char in _SIGNS


def _suits_latex(label: str) -> bool:
    """Say whether LaTeX has every letter. A preamble that adds some is trusted to add these."""
    extended = _MORE_LETTERS.search(_settings()["text.latex.preamble"])
    return bool(extended) or all(map(_latex_has, label))


def text(item: object, width: int = 60, wrap: int | None = None) -> str:
    """Return a label that is shown as it is, and not read as mathematics or as TeX.

    It is cut to `width` letters, or else set in at most three lines of `wrap`.
    """
    shown = _CONTROLS.sub(" ", str(item).removesuffix(" 00:00:00"))
    if wrap is not None:
        shown = textwrap.fill(shown, wrap, max_lines=3, placeholder="…")
    elif len(shown) > width:
        shown = shown[: width - 1] + "…"
    if _settings()["text.usetex"] and _suits_latex(shown):
        return "".join(TEX_ESCAPES.get(char, char) for char in shown)
    return shown.replace("$", r"\$") if _settings()["text.parse_math"] else shown


def percent(level: float) -> str:
    """Return the level of an interval as a label."""
    return text(level_percent(level))


def effect_label(data: pd.DataFrame, level: float) -> str:
    """Name a series of effects, with the level of its intervals if it has any."""
    return f"Effect, {percent(level)} interval" if data["lower"].notna().any() else "Effect"


def spare_latex(labels: Iterable[Any]) -> None:
    """Let matplotlib itself set those of some `Text`s that would stop LaTeX, such as Greek."""
    for label in labels:
        if label.get_usetex() and not _suits_latex(label.get_text()):
            label.set_usetex(False)


BLACK = "#000000"
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#777777"
LIGHT = "#D9D9D9"
_COLOURS = (BLACK, BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_COUNTS = "panel_trop counts"
_KEY_LETTERS = 15  # about what fits in an inch of the key
_AXIS_LETTERS = 56  # about what fits along an x axis


def styles(chosen: Sequence[Any] = ()) -> Iterator[dict[str, Any]]:
    """Yield the colour, marker and line of one series after another.

    `chosen` holds the colours of the first few, or None for those that are left to us.
    """
    taken = [colour for colour in chosen if colour is not None]
    same = require("matplotlib.colors", "plot").same_color if taken else None
    free = [own for own in _COLOURS if not (same and any(same(own, other) for other in taken))]
    spare = itertools.cycle(free or _COLOURS)
    given = itertools.chain(chosen, itertools.repeat(None))
    cycles = map(itertools.cycle, ("os^DvPX*", ("-", "--", "-.", ":")))
    for colour, marker, line in zip(given, *cycles, strict=False):
        colour = next(spare) if colour is None else colour
        yield {"color": colour, "marker": marker, "linestyle": line}


def canvas(ax: Axes | None, size: tuple[float, float] = (7.0, 4.2)) -> Axes:
    """Return `ax`, or the axes of a new figure of that size in inches."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    assert ax is not None
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def in_key(shown: str) -> str:
    """Return a series' name. matplotlib would leave one that starts with ``_`` out of the key."""
    return f" {shown}" if shown.startswith("_") else shown


def legend(ax: Axes, handles: list[Any] | None = None) -> None:
    """Put the key under the x label, clear of the data and of any title that the user adds.

    Only a layout engine makes room there, so on other figures it goes inside the axes.
    """
    handles = handles or ax.get_legend_handles_labels()[0]
    # Fits that share an axis repeat what they have in common. Bars with marks are a fit's own.
    keys = [id(handle) if isinstance(handle, tuple) else handle.get_label() for handle in handles]
    handles = list(dict(zip(keys, handles, strict=True)).values())
    if not handles:
        return
    longest = max(len(line) for handle in handles for line in handle.get_label().split("\n"))
    place = ax.get_subplotspec()
    n_columns = place.get_geometry()[1] if place else 1
    inches = ax.figure.figure.get_figwidth() / n_columns
    fitting = max(1, int(_KEY_LETTERS * inches / (longest + 7)))
    if ax.figure.figure.get_layout_engine() is None:
        ax.legend(handles=handles, fontsize="small")
        return
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        borderaxespad=4.2,  # in font sizes: the tick labels and the x label
        ncols=min(fitting, 2 if len(handles) == 4 and longest > 12 else 4),
        fontsize="small",
        frameon=False,
    )


def finished(ax: Axes) -> Axes:
    """Return the axes of a complete plot, with no label that LaTeX would refuse."""
    if not ax.xaxis.label.get_usetex():
        return ax
    for axes in (ax, *ax.child_axes):
        key = axes.get_legend()
        spare_latex([axes.xaxis.label, axes.yaxis.label, *(key.get_texts() if key else ())])
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_ticklabels()  # which writes them
            spare_latex(x for tick in axis.get_major_ticks() for x in (tick.label1, tick.label2))
    return ax


def _letters(item: object) -> int:
    return len(str(item).removesuffix(" 00:00:00"))


def label_positions(axis: Any, labels: pd.Index, most: int) -> None:
    """Put at most `most` of the labels at their positions, and fewer if they would touch."""
    if axis.axis_name == "x":
        most = min(most, _AXIS_LETTERS // (2 + min(24, max(map(_letters, labels)))))
    ticks = np.arange(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks(ticks, [text(item, 24) for item in labels[ticks]])


def time_axis(ax: Axes, periods: pd.Index) -> Any:
    """Set up the x axis for some periods, and return their coordinates."""
    ax.set_xlabel(text(periods.name))
    if len(periods) == 1:  # on a scale of its own, one year would stand among two centuries
        label_positions(ax.xaxis, periods, 1)
        return np.zeros(1)
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    elif all(isinstance(item, dt.date) for item in periods):
        periods = pd.DatetimeIndex(pd.to_datetime(periods, utc=periods.dtype == object))
    if isinstance(periods, pd.DatetimeIndex):
        dates = require("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(periods.tz_localize(None).to_numpy())
    if periods.dtype.kind in "iuf":
        values = periods.to_numpy(float)
        ax.locator_params(axis="x", integer=bool((values == values.round()).all()))
        return values
    label_positions(ax.xaxis, periods, 7)
    return np.arange(len(periods), dtype=float)


def bars(
    ax: Axes, x: Any, data: pd.DataFrame, column: str, size: float | None = None, **style: Any
) -> None:
    """Draw a column as marks, with bars from ``lower`` to ``upper``."""
    reach = np.array([data[column] - data["lower"], data["upper"] - data[column]])
    size = size or (5 if len(x) <= 60 else 3)
    errors = None if np.isnan(reach).all() else reach
    ax.errorbar(x, data[column], errors, ls="none", ms=size, elinewidth=size / 4, **style)


def count_units(ax: Axes, x: Any, counts: pd.Series, units: str = "units") -> None:
    """Write under the points how many units each stands for, if that varies."""
    earlier = [label for label in ax.texts if label.get_gid() == _COUNTS]
    for label in earlier:  # two fits' counts would be written over each other
        label.remove()
    if counts.nunique() > 1 and not earlier:
        ax.set_ylim(ax.get_ylim()[0] - 0.1 * float(np.ptp(ax.get_ylim())), None)
        look: dict[str, Any] = {
            "fontsize": "x-small",
            "color": GREY,
            "ha": "center",
            "gid": _COUNTS,
        }
        step = math.ceil(len(x) / 20)
        for at, count in zip(x[::step], counts.iloc[::step], strict=True):
            ax.text(at, 0.01, f"{count:,}", transform=ax.get_xaxis_transform(), va="bottom", **look)
        ax.set_xlabel(f"{ax.get_xlabel()} (grey: number of {text(units)})")


def draw_status(status: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a grid of cells that are missing, untreated or treated."""
    ax = canvas(ax)
    colours = {"missing": "#FFFFFF", "untreated": "#BFD7EA", "treated": "#7A2E00"}
    codes = sum(k * (status.to_numpy() == name) for k, name in enumerate(colours))
    palette = require("matplotlib.colors", "plot").ListedColormap(list(colours.values()))
    ax.imshow(codes, palette, vmin=-0.5, vmax=2.5, aspect="auto", interpolation="nearest")
    label_positions(ax.xaxis, status.columns, 8)
    label_positions(ax.yaxis, status.index, 20)
    ax.tick_params(labelsize="small")
    ax.set(xlabel=text(status.columns.name), ylabel=text(status.index.name))
    patch = require("matplotlib.patches", "plot").Patch
    keys = [patch(facecolor=colour, edgecolor=GREY, label=name) for name, colour in colours.items()]
    legend(ax, keys[::-1])
    return finished(ax)

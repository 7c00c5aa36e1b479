"""Labels that matplotlib shows as they are, whether it sets them itself or through LaTeX."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

from panel_trop.exceptions import require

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
    return text(f"{100 * level:.4g}%")


def spare_latex(labels: Iterable[Any]) -> None:
    """Let matplotlib itself set those of some `Text`s that would stop LaTeX, such as Greek."""
    for label in labels:
        if label.get_usetex() and not _suits_latex(label.get_text()):
            label.set_usetex(False)

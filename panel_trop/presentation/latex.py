"""Tables as LaTeX. One that is too wide gets smaller type, and then is cut between columns."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from panel_trop.presentation.style import TEX_ESCAPES
from panel_trop.presentation.table import FIGURE, ColumnHead, TableBlock, placed

_GREEK = {
    char: "$\\" + unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda") + "$"
    for char in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {char: _GREEK[char.lower()].title() for char in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_SIGNS = {"−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "≈": r"$\approx$"}
# After a line break, [ and * would be read as its arguments.
_ESCAPES = TEX_ESCAPES | _GREEK | _SIGNS | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}"}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f]")
# Widths are in digits, each half an em. A line of the article class holds these, by size of type.
_SMALLEST = r"\footnotesize\setlength{\tabcolsep}{5pt}"
_LINE = {"": 69, r"\small": 73, _SMALLEST: 82}
_PADDING = 2.4
_LONGEST_STUB = 26
_LEAST_HEAD = 13  # a head may widen its columns to this before it wraps


def escape(cell: str) -> str:
    """Return text that LaTeX sets as it is."""
    plain = "".join(_ESCAPES.get(char, char) for char in _CONTROLS.sub(" ", cell))
    return re.sub("-(?=-)", "-{}", plain)


def _cell(cell: str, side: str) -> str:
    figure = FIGURE.fullmatch(cell)
    if not figure:
        return escape(cell)
    opening, minus, digits, closing, stars = figure.groups()
    sign = "$-$" if minus else ""
    marks = f"$^{{{stars}}}$" if stars else ""
    number = f"{opening}{sign}{digits}{closing}"
    if side != "c":
        return number + marks
    # The stars take no width and a blank balances the sign, so that centred digits line up.
    overhang = rf"\rlap{{{marks}}}" if marks else ""
    balance = r"\phantom{$-$}" if minus else ""
    return number + overhang + balance


def _size(text: str) -> float:
    """Estimate the width of some text in LaTeX, in digits."""
    figure = FIGURE.fullmatch(text)
    if figure:
        return (
            len(figure["digits"]) - 0.4 + 3.1 * len(figure["minus"]) + 1.6 * len(figure["opening"])
        )
    return sum(1.4 if char.isupper() else 0.95 for char in text)


def _room(text: str, available: float) -> float:
    """Return the width that a label gets, which wraps at spaces."""
    longest = max(map(_size, text.split()), default=0.0)
    return min(_size(text), max(available, _LEAST_HEAD, longest))


def _widths(block: TableBlock) -> list[float]:
    """Estimate each column's width in LaTeX, widened to fit the heads above it."""
    widths = [
        max(_room(cell, _LONGEST_STUB if k == 0 else 0) for cell in column) + _PADDING
        for k, column in enumerate(zip(*block.rows, strict=True))
    ]
    for text, start, stop in (head for row in block.spans[::-1] for head in placed(row)):
        available = sum(widths[start:stop]) - _PADDING
        more = max(0.0, _room(text, available) - available) / (stop - start)
        widths[start:stop] = [width + more for width in widths[start:stop]]
    return widths


def _wrapped(text: str, side: str, available: float) -> str:
    """Return a LaTeX cell, in a paragraph box if its text is too wide."""
    if _size(text) <= available + 0.01 or FIGURE.fullmatch(text):
        return _cell(text, side)
    shape = (r"\centering" if side == "c" else r"\raggedright") + r"\hyphenpenalty9999"
    return rf"\parbox[b]{{{available / 2:.1f}em}}{{{shape}\strut {escape(text)}\strut}}"


def _tabular(block: TableBlock) -> list[str]:
    """Return the lines of one ``tabular`` environment."""
    widths = _widths(block)
    lines = [rf"\begin{{tabular}}{{{block.align}}}", r"\toprule"]
    for spans in block.spans:
        heads = []
        rules = ""
        for text, start, stop in placed(spans):
            shown = _wrapped(text, "c", sum(widths[start:stop]) - _PADDING)
            heads.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{shown}}}" if start else "")
            if text and block.underlined(spans):
                rules += rf"\cmidrule(lr){{{start + 1}-{stop}}}"
        lines += [" & ".join(heads) + r" \\", *filter(None, [rules])]
    for k, row in enumerate(block.rows):
        cells = (
            _wrapped(cell, side, width - _PADDING) if "c" in block.align else _cell(cell, side)
            for cell, side, width in zip(row, block.align, widths, strict=True)
        )
        if block.ruled(k):
            lines.append(r"\midrule")
        lines.append(" & ".join(cells) + r" \\")
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _part(block: TableBlock, start: int, stop: int) -> TableBlock:
    """Return the first column and some others."""
    spans = []
    for row in block.spans:
        overlaps = [(text, min(b, stop) - max(a, start)) for text, a, b in placed(row)]
        spans.append([row[0], *(ColumnHead(text, width) for text, width in overlaps if width > 0)])
    rows = [[row[0], *row[start:stop]] for row in block.rows]
    return replace(block, rows=rows, align=block.align[0] + block.align[start:stop], spans=spans)


def _cuts(block: TableBlock, start: int, stop: int, depth: int = 0) -> list[tuple[int, int]]:
    """Return runs of columns that each fit on a line, cut under the highest heads that allow it."""

    def fits(left: int, right: int) -> bool:
        return right - left == 1 or sum(_widths(_part(block, left, right))) <= max(_LINE.values())

    edges = list(range(start, stop + 1))
    if depth < len(block.spans):
        edges = [edge for _, _, edge in placed(block.spans[depth]) if start <= edge <= stop]
    groups = len(edges) - 1
    for n_parts in range(1, groups + 1):  # as few as will do, of about equal size
        runs = list(
            itertools.pairwise(edges[-(-groups * k // n_parts)] for k in range(n_parts + 1))
        )
        if all(itertools.starmap(fits, runs)):
            return runs
    return [run for group in itertools.pairwise(edges) for run in _cuts(block, *group, depth + 1)]


def _parts(block: TableBlock) -> list[TableBlock]:
    """Cut a block into as few as each fit on a line."""
    if "c" not in block.align:  # the columns of a summary belong together
        return [block]
    return [_part(block, *run) for run in _cuts(block, 1, len(block.align))]


def write(title: str, blocks: Sequence[TableBlock], notes: Sequence[str], captioned: bool) -> str:
    """Return a table as LaTeX, in the largest type in which it fits."""
    parts = [part for block in blocks for part in _parts(block)]
    widest = max(sum(_widths(part)) for part in parts)
    size = next((size for size, line in _LINE.items() if widest <= line), _SMALLEST)
    pieces = ["\n".join([*_tabular(part), r"\par\medskip"]) for part in parts]
    if notes:
        said = "\n\\par ".join(map(escape, notes))
        box = [r"\begin{minipage}{0.9\linewidth}\footnotesize\raggedright", said, r"\end{minipage}"]
        pieces[-1] = "\n".join([*_tabular(parts[-1]), r"\par\nopagebreak\medskip", *box])
    if not captioned:
        opening = [r"\begin{center}", escape(title) + r"\par\nopagebreak\smallskip" + size]
        return "\n".join([*opening, *pieces, r"\end{center}"]) + "\n"
    # A float cannot break across pages, so each further pair of parts gets one of its own.
    lines = []
    for k in range(0, len(pieces), 2):
        head = rf"\caption{{{escape(title)}}}" if k == 0 else r"\tablename~\thetable, continued\par"
        lines += [r"\begin{table}[htbp]\centering", head + r"\smallskip" + size, *pieces[k : k + 2]]
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"

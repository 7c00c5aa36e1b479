"""Tables of text, written as plain text, LaTeX, HTML or CSV. A label is never markup.

A table that is too wide gets smaller type, and then is cut between its groups of columns.
"""

from __future__ import annotations

import csv
import html
import io
import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from panel_trop.presentation.style import TEX_ESCAPES

FIGURE = re.compile(r"(\(?)(-?)(\d[\d.,]*(?:e[+-]\d+)?)(\)?)(\**)")
GAP = 2
_SIDES = {"l": "left", "c": "center", "r": "right"}
_SHORT = 28  # letters in a row's name that is kept on one line
_RULE = "1px solid"


def _hung(cell: str) -> str:
    """Pad a figure, so that centring it ignores its sign, parentheses and stars."""
    figure = FIGURE.fullmatch(cell)
    if not figure:
        return " ".join(cell.splitlines())
    opening, minus, digits, closing, stars = figure.groups()
    return f"{opening + minus:>2}{digits}{closing + stars:<3}"


class ColumnHead(NamedTuple):
    """A head over `width` columns."""

    text: str
    width: int


def placed(spans: Sequence[ColumnHead]) -> Iterator[tuple[str, int, int]]:
    """Yield each head of a row, with its first column and the one after its last."""
    for span, stop in zip(spans, itertools.accumulate(span.width for span in spans), strict=True):
        yield span.text, stop - span.width, stop


@dataclass(frozen=True)
class TableBlock:
    """Rows with the same columns. `align` has an ``l``, a ``c`` or an ``r`` for each.

    A rule is drawn above each row whose number is in `rules`. The `spans` are rows of heads
    that stand above the header.
    """

    rows: Sequence[Sequence[str]]
    align: str
    header: bool = False
    rules: tuple[int, ...] = ()
    spans: Sequence[Sequence[ColumnHead]] = ()

    def ruled(self, row: int) -> bool:
        return row in self.rules or (self.header and row == 1)

    def underlined(self, spans: Sequence[ColumnHead]) -> bool:
        """Say whether a row of heads has rules. The last has none if it joins no columns."""
        return spans is not self.spans[-1] or any(span.width > 1 for span in spans)

    def _cells(self) -> list[list[str]]:
        return [
            [_hung(c) if a == "c" else c for c, a in zip(row, self.align, strict=True)]
            for row in self.rows
        ]

    def widths(self) -> list[int]:
        widths = [max(map(len, column)) for column in zip(*self._cells(), strict=True)]
        for text, start, stop in (head for row in self.spans[::-1] for head in placed(row)):
            lack = len(text) + GAP - sum(width + GAP for width in widths[start:stop])
            more = max(0, math.ceil(lack / (stop - start)))
            widths[start:stop] = [width + more for width in widths[start:stop]]
        return widths

    def text(self, width: int) -> list[str]:
        widths = self.widths()
        gap = " " * GAP
        spare = width - sum(widths) - GAP * (len(widths) - 1)
        growing = [k for k, side in enumerate(self.align) if side != "l"]
        for rank, k in enumerate(growing):
            widths[k] += spare // len(growing) + (rank < spare % len(growing))
        lines = []
        for spans in self.spans:
            heads = [(t, sum(widths[a:b]) + GAP * (b - a - 1)) for t, a, b in placed(spans)]
            lines.append(gap.join(" ".join(t.splitlines()).center(w) for t, w in heads))
            if self.underlined(spans):
                lines.append(gap.join(("-" if t else " ") * w for t, w in heads))
        for k, row in enumerate(self._cells()):
            cells = zip(row, ("<^>"["lcr".index(side)] for side in self.align), widths, strict=True)
            lines += ["-" * width] * self.ruled(k)
            lines.append(gap.join(f"{cell:{side}{w}}" for cell, side, w in cells))
        return [line.rstrip() for line in lines]

    def html(self) -> list[str]:
        def head(span: ColumnHead, ruled: bool) -> str:
            rule = f' style="border-bottom: {_RULE}"' * (ruled and bool(span.text))
            look = "text-align: center; vertical-align: bottom; padding: .2em .4em 0"
            inner = f"<div{rule}>{html.escape(span.text)}</div>"
            return f'<th colspan="{span.width}" style="{look}">{inner}</th>'

        def cell(text: str, side: str, row: int) -> str:
            tag = "th" if self.header and row == 0 else "td"
            look = f"text-align: {_SIDES[side]}; padding: .1em {0.8 if side == 'c' else 0.5}em"
            look += f"; border-top: {_RULE}" * self.ruled(row)
            shown = html.escape(text)
            figure = FIGURE.fullmatch(text)
            if figure:
                look += "; white-space: nowrap"
                if side == "c" and (lean := 0.5 * len(figure[5]) - 0.35 * len(figure[2])):
                    look += f"; text-indent: {lean:.2f}em"  # so that the digits line up
            elif side == "l" and "c" in self.align:
                look += "; white-space: nowrap" if len(text) <= _SHORT else "; min-width: 14em"
            return f'<{tag} style="{look}">{shown}</{tag}>'

        rows = [
            "".join(head(span, self.underlined(spans)) for span in spans) for spans in self.spans
        ]
        for k, row in enumerate(self.rows):
            rows.append("".join(cell(*pair, k) for pair in zip(row, self.align, strict=True)))
        rows = [f"<tr>{row}</tr>" for row in rows]
        top = len(self.spans) + self.header
        look = "border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid"
        return [
            f'<table style="{look}; margin: .4em 0; font-variant-numeric: tabular-nums">',
            *(["<thead>", *rows[:top], "</thead>"] if top else []),
            *["<tbody>", *rows[top:], "</tbody></table>"],
        ]

    def flat(self) -> list[Sequence[str]]:
        """Return all the rows, with each head repeated over its columns."""
        heads = ([span.text for span in row for _ in range(span.width)] for row in self.spans)
        return [*heads, *self.rows]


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
    sign = "$-$" * len(minus)
    marks = f"$^{{{stars}}}$" * bool(stars)
    if side == "c":  # each is balanced by a blank, so that the digits line up
        lean = r"\phantom{$-$}" * len(minus)
        return f"{opening}{sign}{digits}{closing}" + rf"\rlap{{{marks}}}" * bool(marks) + lean
    return f"{opening}{sign}{digits}{closing}{marks}"


def _size(text: str) -> float:
    figure = FIGURE.fullmatch(text)
    if figure:
        return len(figure[3]) - 0.4 + 3.1 * len(figure[2]) + 1.6 * len(figure[1])
    return sum(1.4 if char.isupper() else 0.95 for char in text)


def _room(text: str, available: float) -> float:
    """Return the width that a label gets, which wraps at spaces."""
    longest = max(map(_size, text.split()), default=0.0)
    return min(_size(text), max(available, _LEAST_HEAD, longest))


def _widths(block: TableBlock) -> list[float]:
    widths = [
        max(_room(cell, _LONGEST_STUB * (k == 0)) for cell in column) + _PADDING
        for k, column in enumerate(zip(*block.rows, strict=True))
    ]
    for text, start, stop in (head for row in block.spans[::-1] for head in placed(row)):
        available = sum(widths[start:stop]) - _PADDING
        more = max(0.0, _room(text, available) - available) / (stop - start)
        widths[start:stop] = [width + more for width in widths[start:stop]]
    return widths


def _wrapped(text: str, side: str, available: float) -> str:
    if _size(text) <= available + 0.01 or FIGURE.fullmatch(text):
        return _cell(text, side)
    shape = (r"\centering" if side == "c" else r"\raggedright") + r"\hyphenpenalty9999"
    return rf"\parbox[b]{{{available / 2:.1f}em}}{{{shape}\strut {escape(text)}\strut}}"


def _tabular(block: TableBlock) -> list[str]:
    widths = _widths(block)
    lines = [rf"\begin{{tabular}}{{{block.align}}}", r"\toprule"]
    for spans in block.spans:
        heads = []
        rules = ""
        for text, start, stop in placed(spans):
            shown = _wrapped(text, "c", sum(widths[start:stop]) - _PADDING)
            heads.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{shown}}}" if start else "")
            rules += rf"\cmidrule(lr){{{start + 1}-{stop}}}" * (
                bool(text) and block.underlined(spans)
            )
        lines += [" & ".join(heads) + r" \\", *filter(None, [rules])]
    for k, row in enumerate(block.rows):
        cells = (
            _wrapped(cell, side, width - _PADDING) if "c" in block.align else _cell(cell, side)
            for cell, side, width in zip(row, block.align, widths, strict=True)
        )
        lines += [r"\midrule"] * block.ruled(k) + [" & ".join(cells) + r" \\"]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _part(block: TableBlock, start: int, stop: int) -> TableBlock:
    """Return the first column and some others."""
    spans = [
        [
            row[0],
            *(
                ColumnHead(t, n)
                for t, a, b in placed(row)
                if (n := min(b, stop) - max(a, start)) > 0
            ),
        ]
        for row in block.spans
    ]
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
    if "c" not in block.align:  # the columns of a summary belong together
        return [block]
    return [_part(block, *run) for run in _cuts(block, 1, len(block.align))]


def _latex(title: str, blocks: Sequence[TableBlock], notes: Sequence[str], captioned: bool) -> str:
    """See `Summary.as_latex`."""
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


_LEAST_WIDTH = 78


def _inert(cell: str) -> str:
    """Stop a spreadsheet from running a cell as a formula."""
    figure = FIGURE.fullmatch(cell)
    if figure and not figure[5]:
        return cell
    risky = cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    return "'" + cell if risky else cell


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text and renders in a notebook.

    Calling it returns it, so that ``result.summary()`` works as it does in statsmodels.
    """

    title: str
    blocks: tuple[TableBlock, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    captioned: bool = False

    def __call__(self) -> Self:
        return self

    @property
    def _small_print(self) -> tuple[str, ...]:
        return (*self.notes, *self.warnings)

    def as_text(self) -> str:
        """Return plain text."""
        needed = (sum(block.widths()) + GAP * (len(block.align) - 1) for block in self.blocks)
        width = max(_LEAST_WIDTH, *needed)
        lines = [self.title.center(width).rstrip()]
        for block in self.blocks:
            lines += ["=" * width, *block.text(width)]
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(note, width)
        lines += self.warnings  # each stays on one line, so that it can be searched for
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return LaTeX, which needs the ``booktabs`` package. With a caption it is a float."""
        return _latex(self.title, self.blocks, self._small_print, self.captioned)

    def as_html(self) -> str:
        """Return HTML. Its class keeps a notebook from reading ``$x$`` as mathematics."""
        lines = ['<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">']
        lines.append(f"<b>{html.escape(self.title)}</b>")
        lines += [line for block in self.blocks for line in block.html()]
        look = "margin: .2em 0; max-width: 50em"
        for note in self._small_print:
            lines.append(f'<p style="{look}"><small>{html.escape(note)}</small></p>')
        return "\n".join([*lines, "</div>"])

    def as_csv(self) -> str:
        """Return CSV. Text that a spreadsheet would run gets a leading apostrophe."""
        rows = [[self.title], *(row for block in self.blocks for row in block.flat())]
        rows += [[note] for note in self._small_print]
        width = max(map(len, rows))
        out = io.StringIO()
        padded = ([*map(_inert, row), *[""] * (width - len(row))] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(padded)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

"""Tables of text, written as plain text, HTML, CSV or LaTeX. A label is never markup."""

from __future__ import annotations

import csv
import html
import io
import itertools
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

FIGURE = re.compile(
    r"(?P<opening>\(?)(?P<minus>-?)(?P<digits>\d[\d.,]*(?:e[+-]\d+)?)(?P<closing>\)?)(?P<stars>\**)"
)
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
            if self.ruled(k):
                lines.append("-" * width)
            lines.append(gap.join(f"{cell:{side}{w}}" for cell, side, w in cells))
        return [line.rstrip() for line in lines]

    def html(self) -> list[str]:
        def head(span: ColumnHead, ruled: bool) -> str:
            rule = f' style="border-bottom: {_RULE}"' if ruled and span.text else ""
            look = "text-align: center; vertical-align: bottom; padding: .2em .4em 0"
            inner = f"<div{rule}>{html.escape(span.text)}</div>"
            return f'<th colspan="{span.width}" style="{look}">{inner}</th>'

        def cell(text: str, side: str, row: int) -> str:
            tag = "th" if self.header and row == 0 else "td"
            look = f"text-align: {_SIDES[side]}; padding: .1em {0.8 if side == 'c' else 0.5}em"
            if self.ruled(row):
                look += f"; border-top: {_RULE}"
            shown = html.escape(text)
            figure = FIGURE.fullmatch(text)
            if figure:
                look += "; white-space: nowrap"
                indent = 0.5 * len(figure["stars"]) - 0.35 * len(figure["minus"])
                if side == "c" and indent:
                    look += f"; text-indent: {indent:.2f}em"  # so that the digits line up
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


_LEAST_WIDTH = 78


def _inert(cell: str) -> str:
    """Stop a spreadsheet from running a cell as a formula."""
    figure = FIGURE.fullmatch(cell)
    if figure and not figure["stars"]:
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
        from panel_trop.presentation import latex  # it imports this module's blocks

        return latex.write(self.title, self.blocks, self._small_print, self.captioned)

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

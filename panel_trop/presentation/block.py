"""Rows of text under spanning heads, and their layout as plain text and as HTML."""

from __future__ import annotations

import html
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

FIGURE = re.compile(r"(\(?)(-?)(\d[\d.,]*(?:e[+-]\d+)?)(\)?)(\**)")
GAP = 2
_SIDES = {"l": "left", "c": "center", "r": "right"}
_SHORT = 28  # letters in a row's name that is kept on one line
_RULE = "1px solid"


def _hung(cell: str) -> str:
    """Pad a figure, so that centring it ignores its sign, parentheses and stars."""
    if not (figure := FIGURE.fullmatch(cell)):
        return " ".join(cell.splitlines())
    opening, minus, digits, closing, stars = figure.groups()
    return f"{opening + minus:>2}{digits}{closing + stars:<3}"


class Span(NamedTuple):
    """A head over `width` columns."""

    text: str
    width: int


def placed(spans: Sequence[Span]) -> Iterator[tuple[str, int, int]]:
    """Yield each head of a row, with its first column and the one after its last."""
    for span, stop in zip(spans, itertools.accumulate(span.width for span in spans), strict=True):
        yield span.text, stop - span.width, stop


@dataclass(frozen=True)
class Block:
    """Rows with the same columns. `align` has an ``l``, a ``c`` or an ``r`` for each.

    A rule is drawn above each row whose number is in `rules`. The `spans` are rows of heads
    that stand above the header.
    """

    rows: Sequence[Sequence[str]]
    align: str
    header: bool = False
    rules: tuple[int, ...] = ()
    spans: Sequence[Sequence[Span]] = ()

    def ruled(self, row: int) -> bool:
        return row in self.rules or (self.header and row == 1)

    def underlined(self, spans: Sequence[Span]) -> bool:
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
        widths, gap = self.widths(), " " * GAP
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
        def head(span: Span, ruled: bool) -> str:
            rule = f' style="border-bottom: {_RULE}"' * (ruled and bool(span.text))
            look = "text-align: center; vertical-align: bottom; padding: .2em .4em 0"
            inner = f"<div{rule}>{html.escape(span.text)}</div>"
            return f'<th colspan="{span.width}" style="{look}">{inner}</th>'

        def cell(text: str, side: str, row: int) -> str:
            tag = "th" if self.header and row == 0 else "td"
            look = f"text-align: {_SIDES[side]}; padding: .1em {0.8 if side == 'c' else 0.5}em"
            look += f"; border-top: {_RULE}" * self.ruled(row)
            shown = html.escape(text)
            if figure := FIGURE.fullmatch(text):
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
        rows, top = [f"<tr>{row}</tr>" for row in rows], len(self.spans) + self.header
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

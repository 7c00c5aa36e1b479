"""Tables of text, written as plain text, LaTeX, HTML or CSV. A label is never read as markup."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from panel_trop.lettering import TEX_ESCAPES

_LATEX = TEX_ESCAPES | {
    "[": "{[}",  # after a line break, [ and * would be read as its arguments
    "]": "{]}",
    "*": "{*}",
    "λ": r"$\lambda$",
    "\n": " ",
}
_FIGURE = re.compile(r"(\(?)(-?)(\d[\d.,]*(?:e[+-]\d+)?)(\)?)(\**)")
_LEAST_WIDTH = 78


def number(value: float, digits: int = 4) -> str:
    """Write a number for a table; NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0.0 or math.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 0)}e}"


def _latex(cell: str) -> str:
    if figure := _FIGURE.fullmatch(cell):
        opening, minus, digits, closing, stars = figure.groups()
        return f"{opening}{'$-$' * len(minus)}{digits}{closing}" + (f"$^{{{stars}}}$" * bool(stars))
    return "".join(_LATEX.get(char, char) for char in cell)


def _inert(cell: str) -> str:
    """Stop a spreadsheet from running a cell as a formula."""
    figure = _FIGURE.fullmatch(cell)
    if figure and not figure[5]:
        return cell
    risky = cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    return "'" + cell if risky else cell


@dataclass(frozen=True)
class Block:
    """Rows with the same columns. `align` has an ``l`` or an ``r`` for each.

    A rule is drawn above each row whose number is in `rules`.
    """

    rows: Sequence[Sequence[str]]
    align: str
    header: bool = False
    rules: tuple[int, ...] = ()

    def ruled(self, row: int) -> bool:
        return row in self.rules or (self.header and row == 1)

    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.rows, strict=True)]

    def text(self, width: int) -> list[str]:
        widths = self.widths()
        spare, right = width - sum(widths) - 2 * (len(widths) - 1), self.align.count("r")
        extra = iter([spare // right + (k < spare % right) for k in range(right)])
        widths = [
            w + next(extra) if a == "r" else w for w, a in zip(widths, self.align, strict=True)
        ]
        lines = []
        for k, row in enumerate(self.rows):
            cells = zip(row, widths, self.align, strict=True)
            lines += ["-" * width] * self.ruled(k)
            lines.append("  ".join(c.ljust(w) if a == "l" else c.rjust(w) for c, w, a in cells))
        return [line.rstrip() for line in lines]

    def latex(self) -> list[str]:
        lines = [rf"\begin{{tabular}}{{{self.align}}}", r"\toprule"]
        for k, row in enumerate(self.rows):
            lines += [r"\midrule"] * self.ruled(k) + [" & ".join(map(_latex, row)) + r" \\"]
        return [*lines, r"\bottomrule", r"\end{tabular}"]

    def html(self) -> list[str]:
        lines = []
        for k, row in enumerate(self.rows):
            tag = "th" if self.header and k == 0 else "td"
            rule = "; border-top: 1px solid" * self.ruled(k)
            cells = (
                f'<{tag} style="text-align: {"left" if a == "l" else "right"}{rule}">'
                f"{html.escape(cell)}</{tag}>"
                for cell, a in zip(row, self.align, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return ["<table>", *lines, "</table>"]


def _html(cell: str) -> str:
    return html.escape(cell)


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text and renders in a notebook."""

    title: str
    blocks: tuple[Block, ...]
    notes: tuple[str, ...] = ()

    def as_text(self) -> str:
        """Return plain text."""
        needed = (sum(block.widths()) + 2 * len(block.align) - 2 for block in self.blocks)
        width = max(_LEAST_WIDTH, *needed)
        lines = [self.title.center(width).rstrip()]
        for block in self.blocks:
            lines += ["=" * width, *block.text(width)]
        lines.append("=" * width)
        for note in self.notes:  # a warning stays on one line, so that it can be searched for
            lines += [note] if note.startswith("Warning") else textwrap.wrap(note, width)
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return LaTeX, which needs the ``booktabs`` package."""
        lines = [r"\begin{center}", _latex(self.title) + r"\par\smallskip"]
        for block in self.blocks:
            lines += [*block.latex(), r"\par\smallskip"]
        if self.notes:
            notes = "\n\\par ".join(map(_latex, self.notes))
            lines += [r"\begin{minipage}{0.9\linewidth}\footnotesize", notes, r"\end{minipage}"]
        return "\n".join([*lines, r"\end{center}"]) + "\n"

    def as_html(self) -> str:
        """Return HTML. Its class keeps a notebook from reading ``$x$`` as mathematics."""
        lines = ['<div class="tex2jax_ignore mathjax_ignore">', f"<b>{html.escape(self.title)}</b>"]
        lines += [line for block in self.blocks for line in block.html()]
        lines += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        return "\n".join([*lines, "</div>"])

    def as_csv(self) -> str:
        """Return CSV. Text that a spreadsheet would run gets a leading apostrophe."""
        rows = [[self.title], *(row for block in self.blocks for row in block.rows)]
        rows += [[note] for note in self.notes]
        width, out = max(map(len, rows)), io.StringIO()
        padded = ([*map(_inert, row), *[""] * (width - len(row))] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(padded)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

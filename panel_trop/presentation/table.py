"""Tables of text, written as plain text, LaTeX, HTML or CSV. A label is never read as markup."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
from dataclasses import dataclass
from typing import Self

from panel_trop.presentation import latex
from panel_trop.presentation.block import FIGURE, GAP, Block

_LEAST_WIDTH = 78


def number(value: float, digits: int = 4) -> str:
    """Write a number for a table; NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0.0 or math.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 0)}e}"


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
    blocks: tuple[Block, ...]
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
        width, out = max(map(len, rows)), io.StringIO()
        padded = ([*map(_inert, row), *[""] * (width - len(row))] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(padded)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

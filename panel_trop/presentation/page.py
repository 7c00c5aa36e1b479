"""The pieces of a self-contained HTML page. Whatever they are given is text, never markup."""

from __future__ import annotations

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from panel_trop.exceptions import require

_STYLE = """
.trop-report{font:17px/1.55 system-ui,sans-serif;color:#1b1b1b;background:#fff;max-width:44rem;
margin:0 auto;padding:1.5rem 1rem;overflow-wrap:anywhere}
.trop-report h1{font-size:1.6em;line-height:1.25;margin:0 0 .6em}
.trop-report h2{font-size:1.2em;margin:1.8em 0 .4em;padding-top:.8em;border-top:1px solid #ccc;
break-after:avoid}
.trop-report p{margin:.6em 0}
.trop-report h3{font-size:1.05em;margin:1.5em 0 .3em;break-after:avoid}
.trop-report .answer{font-size:1.2em;font-weight:600;line-height:1.35}
.trop-report .against{background:#fdf1e7;border-left:4px solid #d55e00;padding:.6em .9em;
margin:.9em 0}
.trop-report .against ul{margin:.3em 0 0;padding-left:1.2em}
.trop-report .reading,.trop-report .tally{color:#555;font-size:.92em}
.trop-report .warning,.trop-report .caution{border-left:4px solid #d55e00;padding-left:.7em;
font-size:.92em}
.trop-report img{display:block;width:100%;max-width:38rem;height:auto;margin:.8em auto}
.trop-report .table{overflow-x:auto}
.trop-report table{border-collapse:collapse;width:100%;font-size:.92em;margin:.8em 0;
font-variant-numeric:tabular-nums}
.trop-report th,.trop-report td{padding:.3em .4em;border-bottom:1px solid #ddd;text-align:right;
overflow-wrap:normal}
.trop-report tr>:first-child{text-align:left}
@media(min-width:481px){.trop-report td+td{white-space:nowrap}}
@media(max-width:480px){.trop-report{font-size:15px;padding:1rem .7rem}}
@media print{.trop-report{font-size:10.5pt;padding:0}.trop-report section{break-inside:avoid}
.trop-report img{max-width:12cm}}
"""
_NO_GLYPH = "Glyph .* missing|Matplotlib currently does not support"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report(str):
    """A whole HTML page, as text. A notebook shows it as a page."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        return (
            self[self.index("<style>") : self.index("</head>")]
            + self[self.index("<main") : self.index("</body>")]
        )

    def __repr__(self) -> str:
        return f"<Report: {len(self):,} characters of HTML>"


def paragraph(text: str, look: str = "") -> str:
    """Return a paragraph, with the class of its `look`, such as "reading" or "warning"."""
    return f'<p class="{look}">{html.escape(text)}</p>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table, which scrolls if the screen is too narrow for it."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows)]
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _has_other_letters(figure: Any) -> bool:
    labels = figure.findobj(require("matplotlib.text", "plot").Text)
    return any(not char.isascii() and char not in "−…" for x in labels for char in x.get_text())


def image(figure: Any, description: str) -> str:
    """Return a matplotlib figure as an image, in which no script can run.

    matplotlib's fonts lack many scripts, so a figure that goes beyond ASCII keeps its labels as
    text, for the browser to set. Others keep outlines, which look the same everywhere.
    """
    buffer = io.BytesIO()
    settings = {"svg.fonttype": "none"} if _has_other_letters(figure) else {}
    # The filter holds for this module alone, so it need not be undone, which other threads notice.
    warnings.filterwarnings("ignore", _NO_GLYPH, module=__name__)
    with require("matplotlib", "plot").rc_context(settings):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/svg+xml;base64,{data}">'


def bullets(title: str, items: Iterable[str]) -> str:
    """Return a list in a box that catches the eye."""
    lines = "".join(f"<li>{html.escape(item)}</li>" for item in items)
    return f'<div class="against"><strong>{html.escape(title)}</strong><ul>{lines}</ul></div>'


def heading(title: str, level: int = 2) -> str:
    """Return a heading, or nothing for an empty title."""
    return f"<h{level}>{html.escape(title)}</h{level}>" if title else ""


def section(title: str, parts: Iterable[str], above: str = "", inner: bool = False) -> str:
    """Return finished pieces under a heading, or under none.

    An `inner` section is one of a group, and the group's first has its name `above` it.
    """
    level = 3 if inner else 2
    return f"<section>{heading(above)}{heading(title, level)}{''.join(parts)}</section>"


def footer(title: str, parts: Sequence[str]) -> str:
    """Return the small print under a heading, or nothing if there is none."""
    return f"<footer>{heading(title)}{''.join(parts)}</footer>" if parts else ""


def page(title: str, sections: Iterable[str]) -> Report:
    """Return the page."""
    return Report(
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{html.escape(title)}</title>'
        f'<style>{_STYLE}</style></head><body><main class="trop-report">'
        f"<h1>{html.escape(title)}</h1>\n" + "\n".join(sections) + "\n</main></body></html>\n"
    )

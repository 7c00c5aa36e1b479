"""Runs the report's sections, and puts them on one page."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from panel_trop.exceptions import PanelError, PanelTropWarning
from panel_trop.fit import Fit
from panel_trop.presentation import page
from panel_trop.presentation.page import Report
from panel_trop.presentation.sections import Sections
from panel_trop.progress import Progress

__all__ = ["Report", "report"]


def _section(title: str, write: Callable[[], Iterator[str]], said: set[str]) -> str:
    """Return a section with its new warnings, or with the reason why it cannot run."""
    parts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PanelTropWarning)
        try:
            for part in write():
                parts.append(part)
        except PanelError as error:
            parts.append(page.paragraph(f"This cannot be checked here. {error}", "reading"))
    for text in (str(w.message) for w in caught if issubclass(w.category, PanelTropWarning)):
        parts += [page.paragraph(text, "warning")] * (text not in said)
        said.add(text)
    return page.section(title, parts)


def report(fit: Fit, path: str | PathLike[str] | None, log: bool | None) -> Report:
    """See `Result.report`."""
    target = None if path is None else Path(path)
    if target is not None and (target.is_dir() or not target.parent.is_dir()):
        raise PanelError(f"path must name a file in a folder that exists, not {str(target)!r}.")
    sections = Sections(replace(fit, run=replace(fit.run, progress=False)), log)
    plan, said, written = sections.plan(), {str(notice) for notice in fit.notices}, []
    progress = Progress(fit.run.progress, "Each check is also a method of the result.")
    progress.stage("Report", len(plan))
    try:
        for title, write in plan.items():
            written.append(_section(title, write, said))
            progress.advance(1)
    finally:
        progress.close()
    whole = page.page(sections.title, written)
    if target is not None:
        target.write_text(whole, encoding="utf-8")
    return whole

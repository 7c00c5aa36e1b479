"""Runs the report's sections, and puts them on one page."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from panel_trop.checks.costs import is_amount
from panel_trop.exceptions import PanelError, collecting
from panel_trop.fitting.fit import Fit
from panel_trop.presentation import page
from panel_trop.presentation.naming import Renaming, check_text
from panel_trop.presentation.opening import CHECKS, HEADING, answer, caution, opening, payoff
from panel_trop.presentation.page import Report, paragraph
from panel_trop.presentation.robustness import CheckSections
from panel_trop.presentation.sections import TITLES
from panel_trop.presentation.subject import Subject, report_labels
from panel_trop.runtime import atomic
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.progress import Progress
from panel_trop.tidy.contrasts import each_effect
from panel_trop.tidy.per import check_cost

__all__ = ["Report", "report"]

_OF_ALL_ARMS = ("design", "method")
_OF_COSTS = ("return", "cumulative")


@contextlib.contextmanager
def _warned(said: set[str]) -> Iterator[list[Warning]]:
    """Yield a list that gets the block's warnings at its end, but for those already `said`."""
    new: list[Warning] = []
    with collecting() as caught:
        yield new
    for notice in caught:
        if str(notice) not in said:
            new.append(notice)
            said.add(str(notice))


def _quoted(notices: Iterable[Warning], renaming: Renaming) -> list[str]:
    texts = dict.fromkeys(renaming.message(str(notice)) for notice in notices)
    return [paragraph(text, "warning") for text in texts]


def _written(pieces: Iterable[str], said: set[str], subject: Subject) -> list[str]:
    """Return a section's pieces with its new warnings, or with the reason why it cannot run."""
    parts: list[str] = []
    with _warned(said) as notices:
        try:
            for part in pieces:
                parts.append(part)
        except PanelError as error:
            reason = subject.message(str(error))
            parts.append(paragraph(f"This cannot be checked here. {reason}", "reading"))
    return parts + _quoted(notices, subject.renaming)


def _chosen(sections: Iterable[str] | None, costed: bool) -> list[str]:
    """Return the names of the sections that follow the finding."""
    if sections is None:
        return [name for name in TITLES if costed or name not in _OF_COSTS]
    several = isinstance(sections, Iterable) and not isinstance(sections, str)
    names: list[Any] = list(sections) if several else [sections]
    for name in names:
        check_choice("sections", name, ["finding", *TITLES])
    if "return" in names and not costed:
        raise PanelError("The section 'return' needs a cost: a column, or a number.")
    if isinstance(sections, set | frozenset):
        return [name for name in TITLES if name in names]
    return [name for name in dict.fromkeys(names) if name != "finding"]


def _arms(whole: Subject, fit: Fit) -> list[Subject]:
    """Return each arm, with the cost if it has one of its own. One number is that of them all."""
    cost = whole.cost
    arms = []
    apart = cost is not None and (not is_amount(cost) or hasattr(cost, "items"))
    if apart:
        check_cost(fit, cost, whole.baseline, "arm")
    for arm in each_effect(fit).values():
        own = replace(whole, fit=replace(arm, run=whole.fit.run, whole=whole.fit), cost=None)
        with contextlib.suppress(PanelError):  # it cost nothing, as a spillover does
            if apart:
                check_cost(arm, cost, whole.baseline)
                own = replace(own, cost=cost)
        arms.append(own)
    return arms


def _plan(
    whole: CheckSections, arms: list[CheckSections], names: list[str]
) -> list[tuple[CheckSections, str]]:
    """Return the sections in order: those that the arms share stand before and after theirs."""
    if not arms:
        return [(whole, name) for name in names]
    shared = [n for n in names if n in _OF_ALL_ARMS or n == "return"]
    own = [
        (arm, name)
        for arm in arms
        for name in names
        if name not in _OF_ALL_ARMS and (name != "return" or arm.returns is not None)
    ]
    first = [(whole, name) for name in shared if name != "method"]
    last = [(whole, name) for name in shared if name == "method"]
    return [*first, *own, *last]


def _openings(whole: CheckSections, arms: list[CheckSections]) -> list[str]:
    """Return the finding of the fit or of each arm, and then what holds for all of them."""
    fit = whole.fit
    findings = arms or [whole]
    parts = [[paragraph(answer(s.subject, s.lift, s.objections), "answer") for s in findings]]
    warning = caution(fit, whole.subject.log)
    if warning:
        parts[0].append(paragraph(whole.subject.nouns.reword(warning), "caution"))
    for own in findings:
        if arms:
            parts.append([page.heading(own.subject.treatment)])
        parts[-1] += opening(own.subject, own.lift, own.returns, own.objections)
    if arms and whole.returns is not None:
        together = paragraph(payoff(whole.subject, whole.returns), "return")
        parts.append([page.heading("All arms together"), together])
    limits = []
    if np.isfinite(fit.covariance.df[0]):
        limits.append("The interval allows for noise, and not for bias.")
    if any(own.objections for own in findings):
        limits.append(
            "The checks below each probe one way in which the comparison could mislead. None of "
            "them alone confirms or refutes it."
        )
    if limits:
        parts[-1].append(paragraph(" ".join(limits), "reading"))
    return [page.section("", own) for own in parts]


def _write_sections(
    whole: CheckSections,
    arms: list[CheckSections],
    names: list[str],
    said: set[str],
    show: bool | str,
) -> list[str]:
    """Run the sections in order, and return their HTML. `said` collects the quoted warnings."""
    plan = _plan(whole, arms, names)
    written = []
    previous = whole
    hint = "Each check is also a method of the result."
    with contextlib.closing(Progress(show, hint)) as progress:
        progress.stage("Report", len(plan))
        for own, name in plan:
            if name in CHECKS and (name != "carryover" or own.fit.panel.reversals.any()):
                own.objections[name] = None  # stays None if the check cannot run
            parts = _written(own.write(name), said, whole.subject)
            of_arm = own is not whole
            above = own.subject.treatment if of_arm and own is not previous else ""
            heading = whole.subject.nouns.reword(TITLES[name])
            if arms and not of_arm and name == "return":
                heading = "What did the arms return together?"
            written.append(page.section(heading, parts, above, of_arm))
            previous = own
            progress.advance(1)
    return written


def _target(path: str | PathLike[str]) -> Path:
    try:
        return atomic.target(path)
    except (FileNotFoundError, IsADirectoryError) as error:
        message = f"path must name a file in a folder that exists, not {str(path)!r}."
        raise PanelError(message) from error


def report(
    fit: Fit,
    path: str | PathLike[str] | None,
    log: bool | None,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
    sections: Iterable[str] | None = None,
    cost: Any = None,
    baseline: str | None = None,
    total: bool = False,
) -> Report:
    """See `Result.report`."""
    target = None if path is None else _target(path)
    title = check_text("title", title)
    names = _chosen(sections, cost is not None)
    fit.panel.scale.declared(log)  # which refuses a bad one
    if cost is not None:
        check_cost(fit, cost, baseline)
    elif baseline is not None:
        raise PanelError("baseline is about the cost, so name its column with cost=.")
    quiet = replace(fit, run=replace(fit.run, progress=False))
    named, renaming = report_labels(fit, labels, cost)
    if total not in (True, False):
        raise PanelError(f"total must be True or False, not {total!r}.")
    if total:
        fit.refuse_weights("total=True")
    # No data show whether an outcome adds up. Asking for a return or a running total says so.
    total = bool(total) or cost is not None or "cumulative" in names
    subject = Subject(quiet, log, named, renaming, cost, baseline, total)
    subjects = [subject, *([] if fit.panel.arms is None else _arms(subject, fit))]
    said = {str(notice) for notice in fit.notices}
    with _warned(said) as doubts:
        whole, *arms = map(CheckSections, subjects)
    written = _write_sections(whole, arms, names, said, fit.run.progress)
    top = _openings(whole, arms)
    title = title or f"Did {subject.treatment} change {subject.outcome}?"
    small_print = page.footer(HEADING, _quoted([*fit.notices, *doubts], renaming))
    text = page.page(title, [*top, *written, small_print])
    if target is not None:
        atomic.replace_file(target, text.encode("utf-8"))
    return text

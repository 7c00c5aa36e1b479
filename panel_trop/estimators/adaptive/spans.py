"""Cuts any pattern of treatment into blocks, each with one history and one set of donors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.sample import Mask, Rows, Sample

_KEPT = 0.8  # of the donors that a run of periods starts with
_LONGEST_HISTORY = 400


class Span(NamedTuple):
    """The periods ``start:stop`` of the units first treated at `first`, and their history."""

    entry: int
    end: int
    first: int
    start: int
    stop: int


def first_treated(sample: Sample) -> Rows:
    """Return each unit's first treated period; T if it has none."""
    on = sample.treated
    return np.where(on.any(axis=1), on.argmax(axis=1), on.shape[1])


def history(sample: Sample) -> Mask:
    """Flag the observed cells that come before a unit's first treatment."""
    steps = np.arange(sample.treated.shape[1])
    return sample.remember(
        "history", lambda: sample.untreated & (steps < first_treated(sample)[:, None])
    )


def cut(sample: Sample, season: int) -> Iterator[Span]:
    """Yield each cohort's runs of periods. A run ends before too many of its donors adopt."""
    adoption, known = first_treated(sample), history(sample)
    waiting = (adoption[:, None] > np.arange(known.shape[1])).sum(axis=0)
    for first in np.unique(adoption[sample.treated_units]).tolist():
        members = sample.treated_units[adoption[sample.treated_units] == first]
        wanted = np.flatnonzero(sample.targets[members].any(axis=0) & known.any(axis=0))
        earlier = np.flatnonzero(known[members].any(axis=0))
        while len(wanted) and len(earlier):
            end = int(earlier[-1]) + 1
            entry = max(int(earlier[0]), end - max(_LONGEST_HISTORY, 2 * season))
            run = wanted[waiting[wanted] >= _KEPT * waiting[wanted[0]]]
            yield Span(entry, end, first, int(run[0]), int(run[-1]) + 1)
            wanted = wanted[len(run) :]


def cast(sample: Sample, span: Span) -> tuple[Rows, Rows, Mask]:
    """Return a span's donors, its treated units, and the cells of its run that can be predicted."""
    adoption, known = first_treated(sample), history(sample)
    before, run = known[:, span.entry : span.end], slice(span.start, span.stop)
    donors = (adoption >= span.stop) & before.any(axis=1) & known[:, run].any(axis=1)
    cells = sample.targets[:, run] & known[donors, run].any(axis=0)
    members = (adoption == span.first) & cells.any(axis=1) & (before @ before[donors].any(axis=0))
    return np.flatnonzero(donors), np.flatnonzero(members), cells[members]

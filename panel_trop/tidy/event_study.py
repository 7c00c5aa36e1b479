"""The event study: leads and effects by event time, on one baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.leads import NO_LEADS, holds_figure, predict_leads, spliced_leads
from panel_trop.checks.refit import Refit
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, listed
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages, Splice
from panel_trop.inference.intervals import StandardErrors, side_by_side
from panel_trop.runtime.arguments import check_integer, check_level
from panel_trop.runtime.parallel import Runner
from panel_trop.tidy.contrasts import each_effect
from panel_trop.tidy.effects import emit_once, interval_table


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


@dataclass(frozen=True)
class EventOptions:
    """See `Result.event_study`."""

    reference: int | None = None
    window: tuple[int, int] | None = None
    balanced: bool = False
    average: bool = False

    @classmethod
    def of(cls, reference: Any, window: Any, balanced: Any, average: Any = False) -> EventOptions:
        """Check the options as users give them."""
        if reference is not None and not _is_whole(reference):
            raise PanelError(f"reference must be an event time, such as -1, not {reference!r}.")
        if window is not None:
            ends = list(window) if isinstance(window, tuple | list | np.ndarray) else []
            if len(ends) != 2 or not all(map(_is_whole, ends)) or ends[0] > ends[1]:
                raise PanelError(
                    f"window must be the first and last event time, as in (-5, 5), not {window!r}."
                )
            window = (int(ends[0]), int(ends[1]))
        for name, value in {"balanced": balanced, "average": average}.items():
            if not isinstance(value, bool | np.bool_):
                raise PanelError(f"{name} must be True or False, not {value!r}.")
        reference = None if reference is None else int(reference)
        return cls(reference, window, bool(balanced), bool(average))

    def check_kind(self, kind: str) -> None:
        """Refuse them for a plot that would ignore them."""
        if kind != "event_study" and self != WHOLE_PATH:
            raise PanelError(
                f"reference, window and balanced are for the plot 'event_study', not {kind!r}."
            )

    def leads(self, asked: int) -> int:
        """Return how many periods before treatment are needed."""
        first = -asked if self.window is None else self.window[0]
        return -min(first, self.reference or 0, 0)

    def inside(self, times: Positions) -> Mask:
        """Flag the event times that are in the window."""
        first, last = self.window or (-np.inf, np.inf)
        return (times >= first) & (times <= last)


WHOLE_PATH = EventOptions()


@dataclass(frozen=True)
class EventPath(Refit):
    """The rows of an event study, with each one's share of the average effect."""

    shares: Floats


def _joined(parts: list[EventPath]) -> EventPath:
    """Return the rows of several paths, one after another."""
    names = ("labels", "estimates", "n_cells", "shares")
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return EventPath(**columns, std_errors=side_by_side([part.std_errors for part in parts]))


def _some(std_errors: StandardErrors, rows: Mask) -> StandardErrors:
    """Return the standard errors of some of the statistics."""
    deviations = std_errors.deviations[:, rows]
    return StandardErrors(
        std_errors.errors[rows], std_errors.df[rows], std_errors.kinds[rows], deviations
    )


class _EventCells:
    """The fit's targets and any leads, as N × T arrays. `counted` flags those that take part."""

    def __init__(self, fit: Fit, splice: Splice | None, values: Floats, options: EventOptions):
        sample = fit.study.sample
        self.fit = fit
        self.values = values
        self.options = options
        self.times = fit.panel.event_time[sample.rows]
        weights = (sample if splice is None else splice.sample(fit.study)).cell_weights
        self.weights = weights / weights[sample.targets].sum()
        self.counted = self._counted(~np.isnan(values))

    def _counted(self, known: Mask) -> Mask:
        """Flag the `known` cells in the window or at the reference; if balanced, of whole units."""
        options = self.options
        present = np.unique(self.times[known])
        if options.reference is not None and options.reference not in present:
            raise PanelError(
                f"reference={options.reference} has no estimate. The event times that have one are "
                f"{listed(present.tolist(), 12)}. A period masked for anticipation has none."
            )
        if not options.inside(present).any():
            raise PanelError(
                f"window={options.window} holds no event time that has an estimate. These run from "
                f"{present[0]} to {present[-1]}."
            )
        counted: Mask = known & (options.inside(self.times) | (self.times == options.reference))
        if not options.balanced:
            return counted
        needed = np.unique(self.times[counted])
        counted &= counted.sum(axis=1, keepdims=True) == len(needed)
        if not counted.any():
            raise PanelError(
                f"With balanced=True no unit is left: none is seen at every event time from "
                f"{needed[0]} to {needed[-1]}. Give a narrower window, as in window=(-2, 2)."
            )
        return counted

    def means(
        self,
        cells: Mask,
        splice: Splice | None,
        reference: int | None,
        notices: list[PanelTropWarning],
        runner: Runner,
    ) -> EventPath:
        """Return the means of some cells by event time, each less that at any `reference`."""
        sample = self.fit.study.sample
        targets = sample.targets if splice is None else splice.leads | splice.targets
        labels, groups = np.unique(self.times[cells], return_inverse=True)
        averages = Averages(groups, self.weights[cells]).among(cells[targets])
        n_cells = np.bincount(groups)
        mass = np.bincount(groups, self.weights[cells]).astype(float)
        shares = np.where(labels >= 0, mass, 0.0)
        shown = self.options.inside(labels)
        is_reference = labels == reference
        if self.options.average:
            used = shown & ~is_reference & (mass > 0.0)
            # The rows become the mean before treatment, the mean after it, and the reference.
            rows = np.array([used & (labels < 0), used & (labels >= 0), is_reference])
            present = rows.any(axis=1)
            rows = rows[present]
            sums = rows / rows.sum(axis=1, keepdims=True)
            averages = replace(averages, sums=sparse.csr_array(sums))
            n_cells = rows @ n_cells
            shares = rows @ shares
            labels = np.array([-1, 0, 0])[present]
            is_reference = np.array([False, False, True])[present]
            shown = ~is_reference
        position = int(is_reference.argmax()) if is_reference.any() else None
        variance = self.fit.variance
        std_errors, more = variance.standard_errors(averages, runner, splice, reference=position)
        notices += more
        estimates = averages.of(np.nan_to_num(self.values[targets]))
        if position is not None:
            estimates = estimates - estimates[position]
        std_errors = _some(std_errors, shown)
        return EventPath(labels[shown], estimates[shown], n_cells[shown], std_errors, shares[shown])


def _path(
    fit: Fit, leads: int, options: EventOptions, runner: Runner
) -> tuple[EventPath, list[PanelTropWarning]]:
    """Return the leads, which are predicted out of sample, and then the fit's own effects."""
    notices: list[PanelTropWarning] = []
    parts = []
    splice = None
    values = fit.estimate.effects
    if options == WHOLE_PATH and holds_figure(fit, leads):
        found = predict_leads(fit, leads, notices, runner)
        assert found is not None
        parts.append(EventPath(**vars(found), shares=np.zeros(len(found.labels))))
    elif leads:
        splice, values = spliced_leads(fit, leads, notices, runner)
        if splice is None:
            notices.append(InferenceWarning(NO_LEADS))
    cells = _EventCells(fit, splice, values, options)
    before = cells.counted & (cells.times < 0)
    after = cells.counted & (cells.times >= 0)
    if options.reference is not None:
        return cells.means(cells.counted, splice, options.reference, notices, runner), notices
    if splice is not None and before.any():
        base = None if splice.shifted else int(cells.times[splice.leads].max())
        parts.append(cells.means(before, splice, base, notices, runner))
    if after.any():
        parts.append(cells.means(after, None, None, notices, runner))
    return _joined(parts), notices


def event_study(
    fit: Fit, leads: int, level: float, options: EventOptions = WHOLE_PATH
) -> pd.DataFrame:
    """Return the path with its intervals and its sup-t band. See `Result.event_study`."""
    fit.refuse_joint("An event study")
    check_level(level)
    leads = options.leads(check_integer("leads", leads, 0))
    if fit.panel.arms is not None:
        fits = each_effect(fit)
        arms = {name: event_study(arm, leads, level, options) for name, arm in fits.items()}
        whole = pd.concat(arms, names=["arm"])
        whole.attrs["cov_type"] = tuple(k for arm in arms.values() for k in arm.attrs["cov_type"])
        return whole
    with fit.workers() as workers:
        key = "event study", leads, options
        path, notices = fit.remember(key, lambda: _path(fit, leads, options, workers))
    emit_once(notices)
    labels = np.where(path.labels < 0, "before", "after") if options.average else path.labels
    index = pd.Index(labels, name="event_time", copy=True)
    table = interval_table(path.estimates, path.std_errors, level, path.n_cells, path.shares, index)
    band = path.std_errors.band(level)
    table["band_lower"] = path.estimates - band
    table["band_upper"] = path.estimates + band
    return table

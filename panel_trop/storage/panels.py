"""A validated panel as plain data. Nothing is read or evaluated again when it is loaded."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.calendar.spans import Spans
from panel_trop.data.formula.scale import Scale
from panel_trop.data.panel_data import PanelData, build_dataset
from panel_trop.data.tables.frames import column_of, match_name, names_in
from panel_trop.data.tables.values import distinct
from panel_trop.data.treatments import Arms
from panel_trop.data.validation.screening import Cells
from panel_trop.runtime.spacing import Spacing
from panel_trop.storage.archive import Document, Entries, dump_warnings, load_warnings
from panel_trop.storage.columns import dump_table, load_table
from panel_trop.storage.indexes import dump_index, dump_label, load_index, load_label

_PANEL = Entries("outcome_name", "treatment_name", "aggregate", "notes")
_CELLS = Entries("untreated", "treated", "targets")
_SCALE = Entries("name", "kind", "rate", "shift", "offset", "offset_shares")
_ARMS = Entries("names", "codes")
_GRID = Entries("slots", "ticks", "cycles", "doubt")
_READING = Entries("counts", "clock", "at", "start", "end", "offset", "meaning")


def _load_readings(stored: Document | None) -> list[Spans]:
    """Return a reading, and the rival that format 1 keeps inside it."""
    return [Spans(**_READING.load(stored)), *_load_readings(stored.get("rival"))] if stored else []


def _dump_calendar(calendar: Calendar) -> Document:
    return {
        "labels": dump_index(calendar.labels),
        "clock": calendar.clock,
        "grain": calendar.grain,
        "readings": [_READING.dump(spans) for spans in calendar.readings],
        "grid": _GRID.dump(calendar.grid),
        "warnings": dump_warnings(calendar.notices),
    }


def _load_calendar(stored: Document) -> Calendar:
    calendar = Calendar(
        labels=load_index(stored["labels"]),
        clock=stored["clock"],
        readings=tuple(spans for item in stored["readings"] for spans in _load_readings(item)),
        notices=load_warnings(stored["warnings"]),
        grain=stored["grain"],
    )
    vars(calendar)["grid"] = Spacing(**_GRID.load(stored["grid"]))  # seasons count as they did
    return calendar


def _terms(panel: PanelData) -> list[str]:
    """Return the formula's terms. An arm's name is none, and may be that of another column."""
    name = str(panel.treatment_name)
    frame = panel.source.frame
    term = panel.arms is None
    if match_name(name, names_in(frame)) is not None:  # as after `arm(name).backdate(...)`
        term = len(distinct(column_of(frame, name))[1]) <= 2
    treatment = [name] if term else []
    return [panel.outcome_name, *treatment, *panel.covariates]


def dump_panel(panel: PanelData, columns: Iterable[Hashable]) -> Document:
    """Return a panel with some `columns` of its table, beside those that it reads itself."""
    needed = [*columns, *panel.within]
    if panel.row_weights is not None:
        needed.append(panel.row_weights)
    weights = panel.columns("weights")
    return {
        **_PANEL.dump(panel),
        "outcome": panel.outcome,
        "treatment": panel.treatment,
        "units": dump_index(panel.units),
        "periods": _dump_calendar(panel.calendar),
        "covariates": list(panel.covariates.items()),
        "cells": _CELLS.dump(panel.cells),
        "scale": _SCALE.dump(panel.scale),
        "arms": panel.arms and _ARMS.dump(panel.arms),
        "within": [dump_label(name) for name in panel.within],
        "date_slots": panel.date_slots,
        "by_position": panel.by_position,
        "dose": panel.dose,
        "baseline": list(panel.baseline),
        "row_weights": dump_label(panel.row_weights),
        "sizes": [(dump_label(name), weights[name]) for name in weights if name in needed],
        "table": dump_table(panel.source, needed, _terms(panel)),
        "strict": panel.strict,
        "warnings": dump_warnings(panel.notices),
    }


def load_panel(stored: Document) -> PanelData:
    units = load_index(stored["units"])
    periods = _load_calendar(stored["periods"])
    source = load_table(stored["table"], units, periods, stored["aggregate"] is not None)
    dataset = build_dataset(
        source,
        outcome=stored["outcome"],
        treatment=stored["treatment"],
        cells=Cells(**_CELLS.load(stored["cells"])),
        covariates=dict(stored["covariates"]),
        dose=stored.get("dose"),
        arms=stored["arms"] and Arms(**_ARMS.load(stored["arms"])),
    )
    panel = PanelData(
        dataset,
        source,
        units,
        periods,
        **_PANEL.load(stored),
        scale=Scale(**_SCALE.load(stored["scale"])),
        within=tuple(map(load_label, stored["within"])),
        date_slots=stored.get("date_slots"),
        by_position=stored.get("by_position", True),
        baseline=tuple(stored.get("baseline", ())),
        row_weights=load_label(stored["row_weights"]),
        strict=stored.get("strict", True),
        notices=load_warnings(stored["warnings"]),
    )
    return panel.assign({("weights", load_label(name)): sizes for name, sizes in stored["sizes"]})

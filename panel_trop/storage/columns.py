"""Those columns of the user's table that a file keeps, and the table that they make again."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.source import Source
from panel_trop.data.tables.frames import column_of, match_name, names_in
from panel_trop.data.tables.values import distinct
from panel_trop.exceptions import PanelError, listed
from panel_trop.runtime.limits import UNSTORED
from panel_trop.storage.archive import Document
from panel_trop.storage.indexes import dump_index, dump_label, load_index, load_label

_UNSTORABLE = (TypeError, ValueError, NotImplementedError)  # as pandas refuses lists and the like


class StoredSource(Source):
    """A table from a file. Not even the names of its other columns are known."""

    def find(self, name: Hashable) -> Hashable | None:
        """Any name may have been a column's, so it is left to `column` to say what to do."""
        found = super().find(name)
        return name if found is None else found

    def column(self, name: Hashable) -> pd.Series:
        if super().find(name) is None:
            raise PanelError(
                f"The saved result has no column {name!r}, only "
                f"{listed(names_in(self.frame), 12)}. If the data had it, save the original "
                f"result again with keep=[{name!r}]."
            )
        return super().column(name)

    def align(self, values: pd.Series) -> pd.Series:
        """The table may hold the added rows too, after its own."""
        return values if len(values) == len(self.cells) else super().align(values)


def _names_within(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Call) and child is node.func):
            yield from _names_within(child)


def _read_by(term: str, known: list[Hashable]) -> list[Hashable]:
    """Return the columns that a term is sure to have read, going by its name."""
    found = match_name(term, known)
    if found is not None:
        return [found]
    try:  # "C(region)[T.north]:x" reads region and x
        tree = ast.parse(re.sub(r"\[.*?\](?=:|$)", "", term).replace(":", "*"), mode="eval")
    except (SyntaxError, ValueError):
        return []
    return [name for name in _names_within(tree) if name in known]


def _dump_values(values: pd.Series) -> Document:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return {"values": values.to_numpy(), "labels": None}
    codes, found = pd.factorize(values.to_numpy() if values.dtype == object else values)
    labels = pd.Index(found, dtype=values.dtype, tupleize_cols=False)
    return {"values": codes, "labels": dump_index(labels)}


def _load_values(stored: Document) -> pd.Series:
    if stored["labels"] is None:
        return pd.Series(stored["values"])
    labels = load_index(stored["labels"])
    return pd.Series(labels.array.take(stored["values"], allow_fill=True), dtype=labels.dtype)


def dump_table(source: Source, needed: Iterable[Hashable], terms: Iterable[str]) -> Document:
    """Return the rows in the order of their cells, with the `needed` columns and the `terms`'.

    A term's column that varies within a cell is left out, since it may describe people, and the
    fit needs only the panel's arrays.
    """
    size = len(source.rows)
    known = names_in(source.frame)
    order = np.argsort(source.cells[:size], kind="stable")  # so that sums round as they did
    _, first, cell = np.unique(source.cells[order], return_index=True, return_inverse=True)

    def column(name: Hashable) -> Document:
        values = column_of(source.frame, name).iloc[source.rows[order]]
        codes = distinct(values)[0]
        by_cell = bool((codes == codes[first][cell]).all())
        stored = _dump_values(values.iloc[first] if by_cell else values)
        if source.added.any():  # a unit with no rows has its values from a larger table
            stored["added"] = _dump_values(source.column(name)[source.added])
        return {"name": dump_label(name), "each": "cell" if by_cell else "row", **stored}

    columns: dict[Hashable, Document] = {}
    earlier = known if isinstance(source, StoredSource) else []
    for name in (*source.keys[0], *source.keys[1], *needed, *earlier):
        source.column(name)  # says so if there is none
        found = match_name(name, known)
        if found not in columns:
            try:
                columns[found] = column(found)
            except _UNSTORABLE as error:
                message = f"The column {name!r} cannot be saved as numbers or labels: {error}"
                raise PanelError(message) from error
    for name in dict.fromkeys(name for term in terms for name in _read_by(term, known)):
        if name in columns:
            continue
        with suppress(*_UNSTORABLE):
            stored = column(name)
            if stored["each"] == "cell":
                columns[name] = stored
    counts = np.bincount(source.cells[:size], minlength=np.prod(source.shape))
    return {
        "unit_columns": [dump_label(name) for name in source.keys[0]],
        "time_columns": [dump_label(name) for name in source.keys[1]],
        "rows": counts.reshape(source.shape),
        "counted_as_zero": source.flags(source.added),
        "weights": None if source.weights is None else source.weights[order],
        "columns": list(columns.values()),
    }


def load_table(stored: Document, units: pd.Index, periods: Calendar, aggregated: bool) -> Source:
    counts = stored["rows"].ravel()
    added = np.flatnonzero(stored["counted_as_zero"])
    if stored["rows"].shape != (len(units), len(periods.labels)):
        raise ValueError("its labels do not match its arrays")
    UNSTORED.check(int(np.abs(counts).sum(dtype=float)) - len(counts), "The saved table")
    cells: Positions = np.repeat(np.arange(len(counts)), counts)
    cell = np.unique(cells, return_inverse=True)[1]
    columns = {}
    for k, column in enumerate(stored["columns"]):
        values = _load_values(column)
        parts = [values.iloc[cell] if column["each"] == "cell" else values]
        if "added" in column:
            parts.append(_load_values(column["added"]))
        columns[k] = pd.concat(parts, ignore_index=True)
    names = [load_label(column["name"]) for column in stored["columns"]]
    frame = pd.DataFrame(columns).set_axis(pd.Index(names, object, tupleize_cols=False), axis=1)
    unit, time = (tuple(map(load_label, stored[key])) for key in ("unit_columns", "time_columns"))
    weights = stored["weights"]
    return StoredSource(
        frame=frame,
        rows=np.arange(len(cells)),
        keys=(unit, time),
        units=units,
        periods=periods,
        cells=np.r_[cells, added],
        repeated=aggregated,
        weights=None if weights is None else np.r_[weights, np.ones(len(added))],
    )

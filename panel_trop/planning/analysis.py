"""The call that will analyse a planned test, and the column that marks who is treated."""

from __future__ import annotations

import inspect
import json
import keyword
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar.adoption import place_dates
from panel_trop.data.formula.roles import parse, parse_history
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import read_source
from panel_trop.data.tables.codes import position
from panel_trop.data.tables.frames import Index
from panel_trop.estimators.metrics import Mahalanobis, Seasonal
from panel_trop.exceptions import (
    PanelError,
    SuspectDataWarning,
    counted,
    emit,
    label,
    listed,
    settle,
)
from panel_trop.results.panel import Panel
from panel_trop.runtime.brackets import split
from panel_trop.runtime.limits import MAX_CELLS

TREATED = "treated"
_NAMES = re.compile(r"`([^`]*)`|(\w+)")
_UNPRINTED = ("n_jobs", "progress")  # they change no number


def quoted(name: Hashable) -> str:
    """Write a column's name as a formula needs it."""
    text = str(name)
    return text if text.isidentifier() and not keyword.iskeyword(text) else f"`{text}`"


def _around_treatment(formula: str) -> tuple[str, str]:
    """Return the user's own text before and after the treatment's place."""
    outcome, right = split(formula, "~")
    treatment = parse_history(formula).treatment
    terms, *index = split(right, "|")
    replaced = set(treatment.factors if treatment else ())

    def stays(term: str) -> bool:
        own = parse(f"{outcome} ~ {term}")
        return bool(own.effects or (own.treatment and not set(own.treatment.factors) <= replaced))

    rest = "".join(f" + {term}" for term in split(terms, "+") if term and stays(term))
    return f"{outcome} ~ ", " | ".join([rest, *index])


def _around_columns(panel: PanelData) -> tuple[str, str] | None:
    """Return that text for a `Panel`, or None if its columns' names do not give its formula."""
    source = panel.source
    outcome = panel.outcome_name
    if source.repeated or any(source.find(name) is None for name in panel.covariates):
        return None
    covariates = "".join(f" + {quoted(name)}" for name in panel.covariates)
    strata = [(*panel.within, *source.keys[1])] if panel.within else []
    index = " + ".join(":".join(map(quoted, names)) for names in (*source.keys, *strata))
    outcome = outcome if source.find(outcome) is None else quoted(outcome)
    return f"{outcome} ~ ", f"{covariates} | {index}"


def _columns_read(
    panel: PanelData, formula: tuple[str, str] | None, options: Mapping[str, Any]
) -> frozenset[Hashable]:
    """Return the columns that the analysis reads, also inside expressions such as ``log(y)``."""
    text = " ".join(formula or map(str, (panel.outcome_name, *panel.covariates)))
    names: list[Hashable] = [ticked or plain for ticked, plain in _NAMES.findall(text)]
    names += [panel.outcome_name, *panel.covariates, *panel.within]
    names += [name for part in panel.source.keys for name in part]
    names += [options[k] for k in ("cluster", "effect_weights", "row_weights") if k in options]
    distance = options.get("unit_distance")
    if isinstance(distance, Mahalanobis):
        names += distance.columns
    return frozenset(name for name in names if panel.source.find(name) is not None)


def _code(value: Any) -> str:
    """Write an option's value as Python. A function of the user's own goes by its name."""
    if isinstance(value, Seasonal):
        return f"pt.seasonal({_code(value.period)})"
    if isinstance(value, Mahalanobis):
        return f"pt.mahalanobis({_code(value.columns)})"
    if callable(value):
        name = str(getattr(value, "__name__", ""))
        return name if name.isidentifier() else "your_distance"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, Iterable):
        return f"[{', '.join(map(_code, value))}]"
    value = value.item() if isinstance(value, np.generic) else value
    return 'float("inf")' if value == np.inf else repr(value)


def _with_columns(data: Any, frame: pd.DataFrame, columns: Mapping[str, Any]) -> Any:
    """Add columns to a copy of the data, in its own library where that has eager frames."""
    if not isinstance(data, pd.DataFrame):
        import narwhals as nw

        table = nw.from_native(data, pass_through=True)
        if isinstance(table, nw.DataFrame):
            known = inspect.signature(nw.new_series).parameters  # narwhals renamed the keyword
            keyword = "backend" if "backend" in known else "native_namespace"
            library: dict[str, Any] = {keyword: nw.get_native_namespace(table)}
            new = [nw.new_series(k, v, nw.Int64(), **library) for k, v in columns.items()]
            return table.with_columns(new).to_native()
    return (data if isinstance(data, pd.DataFrame) else frame).assign(**columns)


@dataclass(frozen=True)
class Analysis:
    """An estimator's name, the formula on both sides of its treatment, and its options as code.

    `used` are the columns that those read, which no treatment may overwrite. `added` names an
    option that the plan chose.
    """

    function: str
    formula: tuple[str, str] | None
    options: Mapping[str, str]
    index: Index | None
    used: frozenset[Hashable]
    max_cells: int
    strict: bool
    added: str | None = None

    @classmethod
    def of(
        cls, function: str, formula: str | Panel, panel: PanelData, options: Mapping[str, Any]
    ) -> Analysis:
        """Record what the user gave to the plan."""
        given = {k: v for k, v in options.items() if v is not None and k not in _UNPRINTED}
        text: tuple[str, str] | None
        index: Index | None
        if isinstance(formula, Panel):
            text = _around_columns(panel)
            index = panel.source.keys
            if panel.source.find(panel.outcome_name) is not None and panel.scale.is_log:
                given["log"] = True
        else:
            text = _around_treatment(formula)
            index = parse(formula).index
        code = {name: _code(value) for name, value in given.items()}
        used = _columns_read(panel, text, given)
        max_cells = options.get("max_cells", MAX_CELLS)
        return cls(function, text, code, index, used, max_cells, panel.strict)

    def with_option(self, name: str, value: Any) -> Analysis:
        """Return the analysis with an option that the plan chose."""
        return replace(self, options={**self.options, name: _code(value)}, added=name)

    def call(self, arms: Sequence[str] | None) -> str | None:
        """Return the call, on a frame named ``data``."""
        if self.formula is None:
            return None
        treatment = TREATED if arms is None else f"arms({', '.join(map(quoted, arms))})"
        options = "".join(f", {name}={code}" for name, code in self.options.items())
        return f"pt.{self.function}({_code(treatment.join(self.formula))}, data{options})"

    def assign(
        self,
        data: Any,
        start: Any,
        units: Mapping[str, Sequence[Hashable]],
        n_post: int,
        strict: bool | None,
    ) -> Any:
        """Return a copy of the data, with a column of 0 and 1 for each set of units."""
        taken = [name for name in units if name in self.used]
        if taken:
            raise PanelError(
                f"The plan reads the column {listed(taken)}, which the treatment would replace. "
                "Rename it, and plan again."
            )
        if isinstance(start, Iterable) and not isinstance(start, str | tuple):
            raise PanelError(f"start must be one period, not {start!r}.")
        source = read_source(data, self.index, self.max_cells, repeated=True)
        periods = source.periods.labels
        dates = place_dates(source.periods, pd.Series([start], dtype=object), "start")
        first = int(dates["holding"][0])
        if not 0 < first < len(periods):
            raise PanelError(
                f"start={label(start)} must come after the first period of the data and by the "
                f"last: {periods.name!r} runs from {label(periods[0])} to {label(periods[-1])}."
            )
        length = len(periods) - first
        if length > n_post:
            message = (
                f"The plan is for {counted(n_post, 'period')}, but the data have {length:,} from "
                f"{label(periods[first])} on, which would all be marked. If the test ended sooner, "
                f"leave out the rows after {label(periods[first + n_post - 1])}."
            )
            emit(settle([SuspectDataWarning(message)], self.strict if strict is None else strict))
        unit, period = np.divmod(source.cells, len(periods))
        columns = {}
        for name, labels in units.items():
            own = np.isin(unit, [position(source.units, item) for item in labels])
            columns[name] = np.zeros(len(source.frame), np.int64)
            columns[name][source.rows] = own & (period >= first)
        return _with_columns(data, source.frame, columns)

"""From a user's arguments to the panel and the request that the pipeline fits."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias, cast

import numpy as np

from panel_trop.data.aggregation import Aggregation
from panel_trop.data.formula.roles import Roles, parse
from panel_trop.data.formula.steps import is_many
from panel_trop.data.panel_data import PanelData
from panel_trop.data.reading import read_panel
from panel_trop.exceptions import FormulaError, PanelError
from panel_trop.fitting import pipeline
from panel_trop.fitting.catalogue import build
from panel_trop.fitting.fit import Fit
from panel_trop.fitting.signatures import (
    DEFAULTS,
    GROUPS,
    ReadingOptions,
    declared,
)
from panel_trop.runtime.limits import DRAWN, MAX_CELLS

Data: TypeAlias = Any  # a frame of any library, a Dataset, or a dict of columns


# Each group at its defaults, and its options. `cluster` is in two groups.
_GROUPS = [(group(), [field.name for field in fields(group)]) for group in GROUPS]


_SHARED = {*declared(ReadingOptions), *(name for _, names in _GROUPS for name in names)}


def panel_of(
    formula: str | PanelData,
    data: Any,
    max_cells: int,
    strict: bool,
    aggregation: Aggregation | None = None,
    parser: Callable[[str], Roles] = parse,
) -> PanelData:
    """Return what an estimator was given: a formula with its data, or a Panel alone."""
    aggregation = aggregation or Aggregation()
    if not isinstance(formula, PanelData):
        if isinstance(formula, str) and (data is None or isinstance(data, PanelData)):
            raise PanelError("Pass a formula with its data, or a Panel alone.")
        return read_panel(formula, data, max_cells, aggregation, parser).settled(strict)
    if data is not None or aggregation != Aggregation() or max_cells != MAX_CELLS:
        raise PanelError(
            "A Panel comes alone. The data, aggregate, row_weights, absent and max_cells belong "
            "to Panel.from_formula."
        )
    return formula.settled(formula.strict and strict)


@dataclass(frozen=True)
class PanelReader:
    """The options that turn a formula and its data into a panel."""

    aggregation: Aggregation
    log: bool | None
    max_cells: int
    strict: bool

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> PanelReader:
        """Take the reading options from all those of a call."""
        given = DEFAULTS | dict(options)
        aggregation = Aggregation(given["aggregate"], given["row_weights"], given["absent"])
        return cls(aggregation, given["log"], given["max_cells"], given["strict"])

    def panel(self, formula: str | PanelData, data: Data) -> PanelData:
        """Read the panel of one formula."""
        try:
            panel = panel_of(formula, data, self.max_cells, self.strict, self.aggregation)
            return panel.declared(self.log)
        except FormulaError:
            if not is_many(formula):  # asked only now, as the caller may have a function `sw`
                raise
        raise FormulaError(
            f"A single fit has exactly one outcome and one set of covariates, unlike {formula!r}. "
            "For several, use pt.fit_many. For a sum of columns, write I(a + b)."
        )


def without(options: Mapping[str, Any], names: Container[str]) -> dict[str, Any]:
    """Return the options other than those named."""
    return {name: value for name, value in options.items() if name not in names}


def request_of(name: str, options: Mapping[str, Any]) -> pipeline.Request:
    """Sort the options into their groups. Those that are left are the estimator's own."""
    # A row of a frame of settings holds NumPy's scalars.
    options = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    groups = []
    for default, names in _GROUPS:
        given = {key: options[key] for key in names if key in options}
        groups.append(type(default)(**given) if given else default)
    own = without(options, _SHARED)
    estimator = build(name, seed=options.get("seed", DEFAULTS["seed"]), **own)
    return pipeline.Request(estimator, *cast(Any, groups))


def check_draws(panel: PanelData, request: pipeline.Request) -> None:
    """Refuse more draws than can be kept: each has an effect for each treated cell."""
    options = request.inference
    if options.cov_type not in ("none", "jackknife"):
        cells = np.count_nonzero(panel.cells.targets)
        DRAWN.check(int(options.reps * cells), f"reps={options.reps}, for {cells:,} treated cells,")


def fit_one(name: str, formula: str | PanelData, data: Data, options: Mapping[str, Any]) -> Fit:
    """Check the options, read the data, and fit the estimator of this name."""
    request = request_of(name, options)
    panel = PanelReader.of(options).panel(formula, data)
    check_draws(panel, request)
    return pipeline.run(panel, request)

"""The validated panel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from panel_trop.data.arrays import long_table
from panel_trop.data.expressions import caller_names
from panel_trop.data.formula import parse, term_name
from panel_trop.data.labels import similar_units
from panel_trop.data.screening import Cells, screen
from panel_trop.data.source import MAX_CELLS, Source, factorise, read_source
from panel_trop.data.terms import Terms
from panel_trop.data.values import read_numbers, read_treatment
from panel_trop.exceptions import FormulaError, PanelError, PanelTropWarning, emit, listed
from panel_trop.options import check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class PanelData:
    """A panel as the rest of the package reads it: read-only N × T arrays, NaN where missing."""

    source: Source
    outcome_name: str
    treatment_name: str | None
    outcome: Floats
    treatment: Floats
    covariates: Mapping[str, Floats]
    cells: Cells
    notices: tuple[PanelTropWarning, ...]
    formula: str | None

    def __post_init__(self) -> None:
        for array in (self.outcome, self.treatment, *self.covariates.values()):
            array.flags.writeable = False

    @property
    def units(self) -> pd.Index:
        return self.source.units

    @property
    def periods(self) -> pd.Index:
        return self.source.periods.labels

    @property
    def adoption(self) -> NDArray[np.intp]:
        """The position of each unit's first treated period, or −1."""
        on = self.treatment == 1.0
        return np.where(on.any(axis=1), on.argmax(axis=1), -1)

    @property
    def reversals(self) -> NDArray[np.bool_]:
        """Flags the untreated cells that come after a treated one."""
        started = np.logical_or.accumulate(self.treatment == 1.0, axis=1)
        reversals: NDArray[np.bool_] = started & (self.treatment == 0.0)
        return reversals

    @property
    def design(self) -> str:
        """``"block"``, ``"staggered"``, ``"on and off"`` or ``"untreated"``."""
        on = (self.treatment == 1.0) & self.cells.targets.any(axis=1, keepdims=True)
        if not on.any():
            return "untreated"
        if self.reversals.any():
            return "on and off"
        late = self.treatment[on.any(axis=1), on.any(axis=0).argmax() :] == 0.0
        return "staggered" if late.any() else "block"

    def numbers(self, name: Hashable) -> Floats:
        """Return a numeric column of the data as an N × T array."""
        values = read_numbers(str(name), self.source.column(name), self.source.where)
        return self.source.spread(values)

    def categories(self, name: Hashable) -> tuple[NDArray[np.intp], pd.Index]:
        """Return a column as N × T codes, −1 where it is missing, and their labels."""
        codes, labels = factorise(self.source.column(name))
        return self.source.spread(codes, -1), labels


def _assemble(
    source: Source,
    names: tuple[str, str | None],
    columns: tuple[Floats, Floats, Mapping[str, Floats]],
    gaps: Mapping[str, NDArray[np.bool_]],
    notices: list[PanelTropWarning],
    formula: str | None,
) -> PanelData:
    outcome, treatment = source.spread(columns[0]), source.spread(columns[1])
    covariates = {name: source.spread(values) for name, values in columns[2].items()}
    grids = {name: source.spread(gap, False) for name, gap in gaps.items()}
    labels = (names[0], names[1] or "")
    cells, screened = screen(source, labels, outcome, treatment, grids, names[1] is not None)
    everything = (*similar_units(source), *notices, *screened)
    return PanelData(source, *names, outcome, treatment, covariates, cells, everything, formula)


def read_panel(formula: str, data: Any, max_cells: int = MAX_CELLS) -> PanelData:
    """Validate the data behind a formula. The notices are kept, and not yet issued."""
    roles = parse(formula)
    source = read_source(data, roles.index, check_integer("max_cells", max_cells, 1))
    terms = Terms(source, caller_names())
    outcome = read_numbers(roles.outcome.expr, terms.evaluate(roles.outcome), source.where)
    if roles.treatment is None:
        name, treatment = None, np.zeros(len(outcome))
    else:
        name, treatment = term_name(roles.treatment), terms.treatment(roles.treatment)
    covariates, gaps = terms.covariates(roles.covariates) if roles.covariates else ({}, {})
    names, columns = (roles.outcome.expr, name), (outcome, treatment, covariates)
    return _assemble(source, names, columns, gaps, terms.notices, formula)


class Panel:
    """A validated panel: an outcome, a binary treatment and covariates over units and periods.

    Make one with `from_formula` or `from_arrays`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> panel = pt.Panel.from_formula("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> dict(panel.dataset.sizes)
    {'unit': 39, 'time': 31}
    """

    def __init__(self, data: PanelData) -> None:
        if not isinstance(data, PanelData):
            raise PanelError("Make a Panel with Panel.from_formula or Panel.from_arrays.")
        self._data = data

    @classmethod
    def from_formula(
        cls, formula: str, data: pd.DataFrame | xr.Dataset, *, max_cells: int = MAX_CELLS
    ) -> Panel:
        """Read a long DataFrame or a Dataset.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment + covariates | unit + time"``.
        data : DataFrame or Dataset
            It is never changed.
        max_cells : int
            The largest unit × period grid to accept.
        """
        panel = read_panel(formula, data, max_cells)
        emit(panel.notices)
        return cls(panel)

    @classmethod
    def from_arrays(
        cls,
        Y: ArrayLike,
        W: ArrayLike,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        units: ArrayLike | None = None,
        periods: ArrayLike | None = None,
        max_cells: int = MAX_CELLS,
    ) -> Panel:
        """Read N × T arrays, with NaN for what is missing.

        Parameters
        ----------
        Y, W : arrays or wide DataFrames
            The outcome and the treatment. They get the names ``y`` and ``treated``.
        covariates : dict of arrays, optional
        units, periods : sequences, optional
            Labels. The default is a DataFrame's own, or else positions.
        max_cells : int
            The largest unit × period grid to accept.
        """
        if not isinstance(covariates, Mapping | None):
            raise PanelError('covariates must map names to N × T arrays, as in {"x1": X}.')
        extra = {str(name): array for name, array in (covariates or {}).items()}
        if taken := sorted(extra.keys() & {"y", "treated", "unit", "time"}):
            raise FormulaError(f"A covariate cannot be named {listed(taken)}.")
        frame = long_table({"y": Y, "treated": W, **extra}, units, periods, max_cells)
        source = read_source(frame, ("unit", "time"), max_cells)
        numbers = {name: read_numbers(name, frame[name], source.where) for name in ("y", *extra)}
        treatment = read_treatment("treated", frame["treated"], source.where)
        columns = (numbers.pop("y"), treatment, numbers)
        gaps = {name: np.isnan(values) for name, values in numbers.items()}
        panel = _assemble(source, ("y", "treated"), columns, gaps, [], None)
        emit(panel.notices)
        return cls(panel)

    @property
    def dataset(self) -> xr.Dataset:
        """The variables over ``unit`` and ``time``, under their own names. Read-only."""
        data = self._data
        arrays = {data.outcome_name: data.outcome, **data.covariates}
        if data.treatment_name is not None:
            arrays[data.treatment_name] = data.treatment
        return xr.Dataset(
            {
                name + "_" * (name in ("unit", "time")): (("unit", "time"), array)
                for name, array in arrays.items()
            },
            {"unit": ("unit", plain(data.units)), "time": ("time", plain(data.periods))},
            {"unit": data.source.index[0], "time": data.source.index[1]},
        )

    def describe(self) -> pd.Series:
        """Return the panel's size, its design, and the numbers of cells of each kind."""
        data, cells = self._data, self._data.cells
        exposed = (data.treatment == 1.0).any(axis=1)
        facts = {
            "units": len(data.units),
            "periods": len(data.periods),
            "design": data.design,
            "treated_units": int(cells.targets.any(axis=1).sum()),
            "control_units": int((~exposed & cells.untreated.any(axis=1)).sum()),
            "treated_cells": int(cells.targets.sum()),
            "untreated_cells": int(cells.untreated.sum()),
            "left_out_cells": int((cells.treated & ~cells.targets).sum()),
            "missing_cells": int((~cells.treated & ~cells.untreated).sum()),
            "covariates": len(data.covariates),
        }
        return pd.Series(facts, name=data.outcome_name, dtype=object)

    def plot_data(self) -> pd.DataFrame:
        """Return what `plot` draws: each cell's status, with units in order of adoption."""
        data, cells = self._data, self._data.cells
        status = np.select([cells.treated, cells.untreated], ["treated", "untreated"], "missing")
        order = np.argsort(np.where(data.adoption < 0, np.inf, data.adoption), kind="stable")
        return pd.DataFrame(status[order], data.units[order], data.periods)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw who is treated when, and what is missing. Needs the ``plot`` extra."""
        from panel_trop.drawing import draw_status

        return draw_status(self.plot_data(), ax)

    def __repr__(self) -> str:
        data = self._data
        size = f"{len(data.units):,} units × {len(data.periods):,} periods"
        return f"<Panel of {data.outcome_name}: {size}, {data.design}>"


def plain(labels: pd.Index) -> pd.Index:
    """Return labels in a NumPy or date type, which xarray can hold."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or isinstance(labels.dtype, np.dtype):
        return labels
    items = labels.tolist()
    text = any(isinstance(item, str) for item in items)
    return pd.Index(items, dtype=object if text else None, name=labels.name)

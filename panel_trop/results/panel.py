"""The validated panel, as users see it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from panel_trop.data.aggregation import Aggregation
from panel_trop.data.panel_data import DIMS, PanelData
from panel_trop.data.reading import read_columns, read_panel
from panel_trop.data.tables.frames import long_table
from panel_trop.data.wide import from_wide
from panel_trop.exceptions import FormulaError, PanelError, emit, listed
from panel_trop.presentation.style import draw_status
from panel_trop.runtime.limits import MAX_CELLS, limited

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Panel:
    """A validated panel: an outcome, a treatment and covariates over units and periods.

    Make one with `from_formula`, `from_wide` or `from_arrays`. Every estimator takes it in place
    of a formula and data.

    Examples
    --------
    >>> import panel_trop as pt
    >>> panel = pt.Panel.from_formula("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> dict(panel.dataset.sizes)
    {'unit': 39, 'time': 31}
    """

    def __init__(self, data: PanelData) -> None:
        if not isinstance(data, PanelData):
            raise PanelError("Make a Panel with Panel.from_formula, from_wide or from_arrays.")
        self._data = data

    @classmethod
    def _checked(cls, data: PanelData, log: bool | None, strict: bool) -> Panel:
        data = data.settled(strict).declared(log)
        emit(data.notices)
        return cls(data)

    @classmethod
    @limited
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        aggregate: str | None = None,
        row_weights: Hashable | None = None,
        absent: str | None = None,
        log: bool | None = None,
        strict: bool = True,
        max_cells: int = MAX_CELLS,
    ) -> Panel:
        """Read a long table or a Dataset.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment + covariates | unit + time"``.
        data : DataFrame, Dataset or dict of columns
            Any frame that narwhals reads, lazy or not. It is never changed.
        aggregate : {"mean", "sum"}, optional
            How the outcome is combined where a cell has several rows, such as people or sales.
            Covariates are averaged. With ``"sum"``, an outcome that is not linear in the rows,
            such as ``log(x)`` or ``I(a / b)``, is applied to the cell's sums.
        row_weights : column name, optional
            Weights the rows of a cell.
        absent : {"mask", "zero"}, optional
            With ``"sum"``, what a cell with no rows is. It must be given if there is one.
        log : bool, optional
            Whether the outcome is a natural logarithm, for totals and percentages. A logarithm
            that a formula takes is recognised without it.
        strict : bool
            Refuse data that very likely hold a mistake. False keeps them, with a warning.
        max_cells : int
            The largest unit × period grid to accept.

        Examples
        --------
        >>> import panel_trop as pt
        >>> pt.Panel.from_formula("packs ~ treated | state + year", pt.datasets.load_prop99())
        <Panel of packs: 39 units x 31 periods, block>
        """
        panel = read_panel(formula, data, max_cells, Aggregation(aggregate, row_weights, absent))
        return cls._checked(panel, log, strict)

    @classmethod
    def from_wide(
        cls,
        table: Any,
        treated: Mapping[Hashable, Any],
        *,
        units: str | None = None,
        log: bool | None = None,
        strict: bool = True,
        max_cells: int = MAX_CELLS,
    ) -> Panel:
        """Read a table of outcomes with a row for each unit, or a column for each.

        Parameters
        ----------
        table : DataFrame
            The labels of its rows are its index, or one of its columns.
        treated : dict
            The first treated period of each treated unit. The units are on whichever axis has
            these keys.
        units : {"index", "columns"}, optional
            Names that axis, where both have the keys.
        log, strict, max_cells
            As in `from_formula`.

        Examples
        --------
        >>> import panel_trop as pt
        >>> table = pt.datasets.load_prop99().pivot(index="year", columns="state", values="packs")
        >>> round(pt.sdid(pt.Panel.from_wide(table, treated={"California": 1989})).att, 1)
        -15.6
        """
        panel = from_wide(table, treated, units, max_cells)
        return cls._checked(panel, log, strict)

    @classmethod
    def from_arrays(
        cls,
        Y: ArrayLike,
        W: ArrayLike,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        units: ArrayLike | None = None,
        periods: ArrayLike | None = None,
        log: bool | None = None,
        strict: bool = True,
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
        log, strict, max_cells
            As in `from_formula`.

        Examples
        --------
        >>> import panel_trop as pt
        >>> pt.Panel.from_arrays([[1, 2, 3], [2, 3, 5], [3, 5, 9]], [[0] * 3, [0] * 3, [0, 0, 1]])
        <Panel of y: 3 units x 3 periods, block>
        """
        if not isinstance(covariates, Mapping | None):
            raise PanelError('covariates must map names to N x T arrays, as in {"x1": X}.')
        extra = {str(name): array for name, array in (covariates or {}).items()}
        taken = sorted(extra.keys() & {"y", "treated", "unit", "time"})
        if taken:
            raise FormulaError(f"A covariate cannot be named {listed(taken)}.")
        frame = long_table({"y": Y, "treated": W, **extra}, units, periods, max_cells)
        panel = read_columns(frame, list(extra), max_cells)
        return cls._checked(panel, log, strict)

    @property
    def units(self) -> pd.Index:
        """The labels of the units."""
        return self._data.units.copy()

    @property
    def periods(self) -> pd.Index:
        """The labels of the periods, in the order of time."""
        return self._data.periods.copy()

    @property
    def dataset(self) -> xr.Dataset:
        """The variables over ``unit`` and ``time``, under their own names. Read-only."""
        data = self._data
        keys: dict[str, Hashable] = {data.outcome_name: "outcome"}
        keys |= {name: ("covariate", name) for name in data.covariates}
        if data.treatment_name is not None:
            keys[data.treatment_name] = "treatment" if data.dose is None else "dose"
        variables = {
            f"{name}_" if name in DIMS else name: data.dataset.variables[key]
            for name, key in keys.items()
        }
        return xr.Dataset(variables, data.dataset.coords, dict(zip(DIMS, data.index, strict=True)))

    def describe(self) -> pd.Series:
        """Return the panel's size, its design, and the numbers of cells of each kind.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> panel = pt.Panel.from_formula("packs ~ treated | state + year", data)
        >>> panel.describe()[["treated_cells", "missing_cells"]].to_dict()
        {'treated_cells': 12, 'missing_cells': 0}
        """
        data = self._data
        cells = data.cells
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
        """Return what `plot` draws: each cell's status, with units in order of adoption.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> panel = pt.Panel.from_formula("packs ~ treated | state + year", data)
        >>> panel.plot_data().loc["California", 1988:1989].to_dict()
        {1988: 'untreated', 1989: 'treated'}
        """
        data = self._data
        cells = data.cells
        status = np.select([cells.treated, cells.untreated], ["treated", "untreated"], "missing")
        order = np.argsort(np.where(data.adoption < 0, np.inf, data.adoption), kind="stable")
        return pd.DataFrame(status[order], data.units[order], data.periods)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw who is treated when, and what is missing. Needs the ``plot`` extra.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> panel = pt.Panel.from_formula("packs ~ treated | state + year", data)
        >>> ax = panel.plot()
        """
        return draw_status(self.plot_data(), ax)

    def __repr__(self) -> str:
        data = self._data
        size = f"{len(data.units):,} units x {len(data.periods):,} periods"
        return f"<Panel of {data.outcome_name}: {size}, {data.design}>"


def unwrap(argument: Any) -> Any:
    """Return the `PanelData` inside a `Panel`, and any other argument as it is."""
    return argument._data if isinstance(argument, Panel) else argument

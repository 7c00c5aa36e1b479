"""The labelled panel: one xarray Dataset over units and periods, and how it was read."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.formula.scale import Scale
from panel_trop.data.source import Source
from panel_trop.data.tables.codes import factorise
from panel_trop.data.tables.values import read_numbers
from panel_trop.data.treatments import Arms
from panel_trop.data.validation.screening import Cells
from panel_trop.exceptions import PanelError, PanelTropWarning, settle

DIMS = ("unit", "time")

Variables: TypeAlias = Mapping[Any, NDArray[Any] | xr.Variable | None]


def _dataset(variables: Variables, coordinates: Mapping[Any, Any]) -> xr.Dataset:
    """Return the Dataset of the N × T variables that are not None. No array is copied."""
    kept = {}
    for key, values in variables.items():
        if values is None:
            continue
        kept[key] = values if isinstance(values, xr.Variable) else xr.Variable(DIMS, values)
        if kept[key].dtype.kind == "f":
            kept[key].data.flags.writeable = False
    return xr.Dataset(kept, coordinates)


def build_dataset(
    source: Source,
    outcome: Floats,
    treatment: Floats,
    cells: Cells,
    covariates: Mapping[str, Floats],
    dose: Floats | None,
    arms: Arms | None,
) -> xr.Dataset:
    """Return the Dataset of what a formula names, with the labels of its table."""
    variables: dict[Any, Any] = {
        "outcome": outcome,
        "treatment": treatment,
        "present": source.present,
        **vars(cells),
        "dose": dose,
        "arm": None if arms is None else xr.Variable(DIMS, arms.codes, {"labels": arms.names}),
        **{("covariate", name): values for name, values in covariates.items()},
    }
    labels = {"unit": ("unit", plain(source.units)), "time": ("time", plain(source.periods.labels))}
    return _dataset(variables, xr.Coordinates(labels))


@dataclass(frozen=True, eq=False)
class PanelData:
    """A validated panel. Users see it through `Panel`, and estimators through a `Sample`.

    Attributes
    ----------
    dataset : xarray.Dataset
        All that a fit reads, over ``unit`` and ``time``. Numbers are read-only, and NaN where
        missing. Codes are −1 there, and have their ``labels`` as an attribute.

        - ``outcome`` and ``treatment``, and ``dose`` and ``arm`` if the formula has them;
        - the masks ``untreated``, ``treated`` and ``targets`` of `Cells`, and ``present``, which
          flags the cells that have a row;
        - ``(role, name)`` for each column in the role ``"covariate"``, ``"weights"``,
          ``"cluster"``, ``"stratum"`` or ``"distance"``. `with_columns` adds the last four.
    source : Source
        The table, for the columns that are named later, as in ``effects(by=)``.
    units : Index
        The labels in the user's own type, which a coordinate cannot always have.
    notes : tuple of str
        Tell the summary how the data were read.
    aggregate, row_weights
        How the rows of a cell were combined.
    within : tuple
        The columns that make the strata.
    strict : bool
        Whether to refuse a suspicion that arises later, as about a column of clusters.
    date_slots : (N,) array, optional
        Each unit's date of adoption in the calendar's steps, if dates were given.
    by_position : bool
        Marks a panel from a file of format 1, whose masks and leads skip the absent periods.
    baseline : tuple of str
        Those of the covariates that have a slope for each period.
    """

    dataset: xr.Dataset
    source: Source
    units: pd.Index
    calendar: Calendar
    outcome_name: str
    treatment_name: str | None
    scale: Scale
    notices: tuple[PanelTropWarning, ...]
    notes: tuple[str, ...] = ()
    aggregate: str | None = None
    row_weights: Hashable | None = None
    within: tuple[Hashable, ...] = ()
    strict: bool = False
    date_slots: Floats | None = None
    by_position: bool = False
    baseline: tuple[str, ...] = ()

    def array(self, key: Hashable) -> NDArray[Any]:
        """Return a variable of the Dataset as an N × T array, at no cost."""
        values: NDArray[Any] = self.dataset.variables[key].data
        return values

    def codes(self, key: Hashable) -> tuple[Positions, pd.Index]:
        """Return a variable that holds codes, and their labels."""
        return self.array(key), self.dataset.variables[key].attrs["labels"]

    def columns(self, role: str) -> dict[Any, NDArray[Any]]:
        """Return the Dataset's columns in one role, by name."""
        keys = [key for key in self.dataset.variables if isinstance(key, tuple)]
        return {key[1]: self.array(key) for key in keys if key[0] == role}

    def assign(self, variables: Variables) -> PanelData:
        """Return the panel with some variables added or replaced. None removes one."""
        own = {key: self.dataset.variables[key] for key in self.dataset.data_vars}
        return replace(self, dataset=_dataset({**own, **variables}, self.dataset.coords))

    def with_masks(self, cells: Cells) -> PanelData:
        """Return the panel with other cells untreated, treated and targets."""
        return self.assign(vars(cells))

    def with_covariates(self, covariates: Mapping[str, Floats]) -> PanelData:
        """Return the panel with these covariates, in this order, in place of its own."""
        bare = self.assign({("covariate", name): None for name in self.covariates})
        return bare.assign({("covariate", name): values for name, values in covariates.items()})

    def declared(self, log: bool | None) -> PanelData:
        """Return the panel with its scale as the option ``log`` settles it."""
        return self if log is None else replace(self, scale=self.scale.declared(log))

    def settled(self, strict: bool) -> PanelData:
        """Return the panel as the option ``strict`` leaves it, or refuse what is suspect."""
        if strict not in (True, False):
            raise PanelError(f"strict must be True or False, not {strict!r}.")
        settle(self.notices, strict)
        return replace(self, strict=bool(strict))

    @property
    def periods(self) -> pd.Index:
        return self.calendar.labels

    @property
    def index(self) -> tuple[str, str]:
        """The names of the unit and the time."""
        return str(self.units.name), str(self.periods.name)

    @property
    def outcome(self) -> Floats:
        return self.array("outcome")

    @property
    def treatment(self) -> Floats:
        """1 where treated and 0 where not. With arms, it is 1 under any of them."""
        return self.array("treatment")

    @property
    def dose(self) -> Floats | None:
        """The amount of treatment under ``dose(x)``, which is zero in untreated cells."""
        return self.array("dose") if "dose" in self.dataset else None

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.array("untreated"), self.array("treated"), self.array("targets"))

    @cached_property
    def covariates(self) -> Mapping[str, Floats]:
        return self.columns("covariate")

    @cached_property
    def arms(self) -> Arms | None:
        if "arm" not in self.dataset:
            return None
        return Arms(self.dataset.variables["arm"].attrs["labels"], self.array("arm"))

    @property
    def adoption(self) -> NDArray[np.intp]:
        """The position of each unit's first treated period, or −1."""
        on = self.treatment == 1.0
        return np.where(on.any(axis=1), on.argmax(axis=1), -1)

    @property
    def assigned_dose(self) -> Floats | None:
        """Each cell's dose were it treated: its own, or else its unit's mean under treatment."""
        if self.dose is None:
            return None
        given = np.abs(self.dose) > 0.0
        means = np.nansum(self.dose, axis=1) / np.maximum(given.sum(axis=1), 1)
        return np.where(given, self.dose, means[:, None])

    @property
    def steps(self) -> NDArray[np.intp]:
        """Each period's place in the calendar, which includes the absent periods."""
        slots = self.calendar.grid.slots
        return np.arange(len(slots)) if self.by_position else slots

    @property
    def event_time(self) -> NDArray[np.intp]:
        """The steps of the calendar since each treated unit's first treatment, as N × T.

        They count from its date of adoption, if it has no rows from then to its first treated one.
        """
        slots = self.steps
        start = slots[self.adoption]
        if self.date_slots is not None:
            earlier = self.array("present") & (slots < start[:, None])
            last_seen = np.where(earlier, slots, -1).max(axis=1)
            unseen = (last_seen < self.date_slots) & (self.date_slots < start)
            start = np.where(unseen, self.date_slots, start).astype(np.intp)
        times: NDArray[np.intp] = slots - start[:, None]
        return times

    @property
    def reversals(self) -> Mask:
        """Flags the untreated cells that come after a treated one."""
        started = np.logical_or.accumulate(self.treatment == 1.0, axis=1)
        return np.logical_and(started, self.treatment == 0.0)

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
        """Read a numeric column of the table as an N × T array of cell means."""
        source = self.source
        return source.average(read_numbers(str(name), source.column(name), source.where))

    def categories(self, name: Hashable) -> tuple[NDArray[np.intp], pd.Index]:
        """Read a column of the table as N × T codes, −1 where it is missing, and their labels."""
        codes, labels = factorise(self.source.column(name))
        grid = self.source.shared(name, np.where(codes < 0, np.nan, codes))
        return np.nan_to_num(grid, nan=-1).astype(np.intp), labels


def plain(labels: pd.Index) -> pd.Index:
    """Return labels in a NumPy or date type, which xarray can hold."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or isinstance(labels.dtype, np.dtype):
        return labels
    items = labels.tolist()
    text = any(isinstance(item, str) for item in items)
    return pd.Index(items, dtype=object if text else None, name=labels.name, tupleize_cols=False)

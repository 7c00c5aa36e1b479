"""The tables and plots of a Monte Carlo study, and of a sweep over one of its options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panel_trop.presentation.formatting import general
from panel_trop.presentation.style import BLUE, canvas, finished, styles, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_UNITS = "in standard deviations of the outcome"


def _root_mean(squares: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return each column's root mean, and its Monte Carlo error by the delta method."""
    root = np.sqrt(squares.mean())
    return root, squares.sem() / (2.0 * root)


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """Estimators compared on the same draws, in standard deviations of the outcome."""

    _fields: Mapping[str, pd.DataFrame]
    _lambdas: pd.DataFrame
    _scale: float
    _intervals: bool

    @property
    def scale(self) -> float:
        """That standard deviation. Multiply by it for the outcome's own units."""
        return self._scale

    @property
    def errors(self) -> pd.DataFrame:
        """The error of the average effect, with a row for each draw."""
        return self._fields["error"].rename_axis("draw")

    @property
    def lambdas(self) -> pd.DataFrame:
        """The λ of each TROP variant that was not tuned in every draw."""
        return self._lambdas.copy()

    @property
    def table(self) -> pd.DataFrame:
        """``rmse`` and ``bias`` of the average effect, and ``cell_rmse``, by estimator.

        With intervals it adds their ``coverage`` and ``width``, and ``power``: how often they
        exclude zero. A column that ends in ``_mcse`` is a Monte Carlo standard error.
        """
        errors = self._fields["error"]
        half = self._fields["half_width"]
        figures = {
            "rmse": _root_mean(errors**2),
            "bias": (errors.mean(), errors.sem()),
            "cell_rmse": _root_mean(self._fields["cell_mse"]),
        }
        if self._intervals:
            estimates = errors + self._fields["truth"]
            known = half.notna()
            covered = (errors.abs() <= half).astype(float).where(known)
            rejected = (estimates.abs() > half).astype(float).where(known)
            for name, values in (("coverage", covered), ("width", 2.0 * half), ("power", rejected)):
                figures[name] = values.mean(), values.sem()
        columns = {name: pair[0] for name, pair in figures.items()}
        columns |= {f"{name}_mcse": pair[1] for name, pair in figures.items()}
        return pd.DataFrame(columns | {"draws": errors.count()}).rename_axis("estimator")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each RMSE, with two Monte Carlo errors on either side."""
        ax = canvas(ax)
        table = self.table.sort_values("rmse", ascending=False)
        rows = np.arange(len(table))
        ax.barh(rows, table["rmse"], xerr=2.0 * table["rmse_mcse"], color=BLUE, alpha=0.6)
        ax.set_yticks(rows, [text(name) for name in table.index])
        ax.set_xlabel(f"RMSE of the average effect, {_UNITS}")
        return finished(ax)

    def __repr__(self) -> str:
        return f"Errors {_UNITS} ({general(self.scale, 4)})\n{self.table.round(4).to_string()}"


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """Studies at several values of one option of a design."""

    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The studies' tables, indexed by the option's value and the estimator."""
        return self._table.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimator's RMSE against the option."""
        ax = canvas(ax)
        groups = self._table.groupby("estimator", sort=False)
        for (name, rows), style in zip(groups, styles(), strict=False):
            x = rows.index.get_level_values(0)
            reach = 2.0 * rows["rmse_mcse"]
            ax.errorbar(x, rows["rmse"], reach, label=" " + text(name), ms=4, **style)
        ax.set(xlabel=text(self._table.index.names[0]), ylabel=f"RMSE, {_UNITS}", ylim=(0, None))
        ax.legend(frameon=False, fontsize="small", ncols=2)
        return finished(ax)

    def __repr__(self) -> str:
        return repr(self._table["rmse"].unstack(sort=False))

"""``df.trop`` and ``ds.trop``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from panel_trop.fitting.combinations import Estimators
from panel_trop.fitting.request import Data
from panel_trop.fitting.signatures import AdaptiveOptions, AllOptions, TropOptions, takes
from panel_trop.many import fit_many
from panel_trop.model import adaptive, trop
from panel_trop.results.panel import Panel
from panel_trop.results.result import Result
from panel_trop.results.result_set import ResultSet


class TropAccessor:
    """Fits a formula to the DataFrame or Dataset that it hangs on. It keeps no state."""

    def __init__(self, data: Data) -> None:
        self._data = data

    @takes(TropOptions)
    def fit(self, formula: str, **options: Unpack[TropOptions]) -> Result:
        """Return ``panel_trop.trop(formula, data, **options)``.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment + covariates | unit + time"``.
        """
        return trop(formula, self._data, **options)

    @takes(AdaptiveOptions)
    def adaptive(self, formula: str, **options: Unpack[AdaptiveOptions]) -> Result:
        """Return ``panel_trop.adaptive(formula, data, **options)``.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment + covariates | unit + time"``.
        """
        return adaptive(formula, self._data, **options)

    @takes(AllOptions)
    def fit_many(
        self,
        formula: str,
        estimators: Estimators = ("trop",),
        split: Hashable | None = None,
        **options: Unpack[AllOptions],
    ) -> ResultSet:
        """Return ``panel_trop.fit_many(formula, data, estimators, split, **options)``.

        Parameters
        ----------
        formula : str
            ``"y1 + y2 ~ treatment + csw0(a, b) | unit + time"``.
        estimators : list or dict
            Their names, or a dict of names to options.
        split : column name, optional
            Fit the rows of each of its values apart.
        """
        return fit_many(formula, self._data, estimators, split, **options)

    def panel(self, formula: str, **options: Any) -> Panel:
        """Return ``Panel.from_formula(formula, data, **options)``."""
        return Panel.from_formula(formula, self._data, **options)


pd.api.extensions.register_dataframe_accessor("trop")(TropAccessor)
xr.register_dataset_accessor("trop")(TropAccessor)

"""``df.trop`` and ``ds.trop``."""

from __future__ import annotations

from typing import Any, Unpack

import pandas as pd
import xarray as xr

from panel_trop.data.panel import Panel
from panel_trop.model import Data, adaptive, trop
from panel_trop.results.result import Result
from panel_trop.signatures import AdaptiveOptions, TropOptions, takes


class TropAccessor:
    """Fits a formula to the DataFrame or Dataset that it hangs on. It keeps no state."""

    def __init__(self, data: Data) -> None:
        self._data = data

    @takes(TropOptions, trop)
    def fit(self, formula: str, **options: Unpack[TropOptions]) -> Result:
        """Return ``panel_trop.trop(formula, data, **options)``."""
        return trop(formula, self._data, **options)

    @takes(AdaptiveOptions, adaptive)
    def adaptive(self, formula: str, **options: Unpack[AdaptiveOptions]) -> Result:
        """Return ``panel_trop.adaptive(formula, data, **options)``."""
        return adaptive(formula, self._data, **options)

    def panel(self, formula: str, **options: Any) -> Panel:
        """Return ``Panel.from_formula(formula, data, **options)``."""
        return Panel.from_formula(formula, self._data, **options)


pd.api.extensions.register_dataframe_accessor("trop")(TropAccessor)
xr.register_dataset_accessor("trop")(TropAccessor)

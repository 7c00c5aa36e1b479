"""A fit as an xarray Dataset that plain netCDF can hold."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panel_trop.data.panel import plain
from panel_trop.estimators.study import to_panel
from panel_trop.fit import Fit
from panel_trop.options import LAMBDA_NAMES
from panel_trop.results.netcdf import encoding


def _coordinate(
    dimension: str, labels: pd.Index
) -> tuple[str, Any, dict[str, str], dict[str, str]]:
    """Return labels as numbers, text or plain dates, with what was lost as attributes."""
    attributes, labels = {"long_name": str(labels.name)}, plain(labels)
    if labels.dtype == object and all(isinstance(item, dt.date) for item in labels):
        zoned = any(getattr(item, "tzinfo", None) for item in labels)
        labels = pd.DatetimeIndex(pd.to_datetime(labels, utc=zoned))
    if isinstance(labels, pd.PeriodIndex):
        attributes["period_frequency"], labels = labels.freqstr, labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        attributes["time_zone"], labels = str(labels.tz), labels.tz_convert(None)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind in "biufmM":
        return dimension, labels.to_numpy(), attributes, encoding(labels.to_numpy())
    return dimension, np.array([str(item) for item in labels], object), attributes, {}


def to_xarray(fit: Fit) -> xr.Dataset:
    """See `Result.to_xarray`."""
    panel, sample = fit.panel, fit.study.sample
    arrays = {
        "observed": panel.outcome.copy(),
        "counterfactual": to_panel(panel, sample, fit.estimate.counterfactual),
        "effect": to_panel(panel, sample, fit.estimate.effects),
        "treated": panel.treatment == 1.0,
    }
    if panel.arms is not None:
        names = np.array([*panel.arms.names, ""], object)
        arrays["arm"] = names[np.where(arrays["treated"], panel.arms.codes, -1)]
    if panel.dose is not None:
        arrays["dose"] = panel.dose.copy()
    attributes = {
        "estimator": fit.traits.title,
        "outcome": panel.outcome_name,
        "treatment": str(panel.treatment_name),
        "att": fit.att,
        "std_error": float(np.sqrt(fit.covariance.matrix[0, 0])),
        "cov_type": fit.variance.kind,
    }
    attributes |= dict(zip(LAMBDA_NAMES, fit.estimator.penalties or (), strict=False))
    return xr.Dataset(
        {name: (("unit", "time"), values) for name, values in arrays.items()},
        {"unit": _coordinate("unit", panel.units), "time": _coordinate("time", panel.periods)},
        attributes,
    )

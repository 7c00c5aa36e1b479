"""A fit as an xarray Dataset that plain netCDF can hold.

It has no integers beyond 32 bits and no unsigned ones, and xarray writes times as integers.
"""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panel_trop.data.panel_data import DIMS, plain
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.estimators.study import to_panel
from panel_trop.estimators.trop import lambdas_of
from panel_trop.fitting.fit import Fit

_EXACT_IN_A_FLOAT = 2**53
_TIME_UNITS = ("D", "h", "m", "s", "ms", "us", "ns")


def _counts(times: NDArray[Any]) -> NDArray[np.int64]:
    """Return what xarray writes: counts of the longest unit that serves, from the first date."""
    spans = times - times[0] if times.dtype.kind == "M" else times
    rounded = (spans.astype(f"timedelta64[{unit}]") for unit in _TIME_UNITS)
    return next(counts for counts in rounded if (counts == spans).all()).astype(np.int64)


def encoding(labels: NDArray[Any]) -> dict[str, str]:
    """Return the ``encoding`` of a coordinate under which no label is lost."""
    kind = labels.dtype.kind
    if kind not in "iumM":
        return {}
    numbers = labels if kind in "iu" else _counts(labels)
    low = int(numbers.min())
    high = int(numbers.max())
    for bits in (min(8 * labels.dtype.itemsize, 32), 32):
        if -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1):
            return {"dtype": "int32"} if bits > 8 * labels.dtype.itemsize else {}
    if max(-low, high) <= _EXACT_IN_A_FLOAT:
        return {"dtype": "float64"}
    return {"dtype": "U20"} if kind in "iu" else {}  # better an error than a rounded time


def _coordinate(
    dimension: str, labels: pd.Index
) -> tuple[str, Any, dict[str, str], dict[str, str]]:
    """Return labels as numbers, text or plain dates, with what was lost as attributes."""
    attributes = {"long_name": str(labels.name)}
    labels = plain(labels)
    if labels.dtype == object and all(isinstance(item, dt.date) for item in labels):
        zoned = any(getattr(item, "tzinfo", None) for item in labels)
        labels = pd.DatetimeIndex(pd.to_datetime(labels, utc=zoned))
    if isinstance(labels, pd.PeriodIndex):
        attributes["period_frequency"] = labels.freqstr
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        attributes["time_zone"] = str(labels.tz)
        labels = labels.tz_convert(None)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind in "biufmM":
        return dimension, labels.to_numpy(), attributes, encoding(labels.to_numpy())
    return dimension, np.array([str(item) for item in labels], object), attributes, {}


def to_xarray(fit: Fit) -> xr.Dataset:
    """See `Result.to_xarray`."""
    panel = fit.panel
    sample = fit.study.sample
    dataset = panel.dataset
    treated = panel.treatment == 1.0
    variables = {
        "observed": dataset.variables["outcome"].copy(),
        "counterfactual": xr.Variable(DIMS, to_panel(panel, sample, fit.estimate.counterfactual)),
        "effect": xr.Variable(DIMS, to_panel(panel, sample, fit.estimate.effects)),
        "treated": xr.Variable(DIMS, treated),
    }
    if panel.arms is not None:
        names = np.array([*panel.arms.names, ""], object)
        variables["arm"] = xr.Variable(DIMS, names[np.where(treated, panel.arms.codes, -1)])
    if "dose" in dataset:
        variables["dose"] = dataset.variables["dose"].copy()
    attributes = {
        "estimator": fit.traits.title,
        "outcome": panel.outcome_name,
        "treatment": str(panel.treatment_name),
        "att": fit.att,
        "std_error": float(np.sqrt(fit.covariance.matrix[0, 0])),
        "cov_type": fit.variance.kind,
    }
    attributes |= dict(zip(LAMBDA_NAMES, lambdas_of(fit.estimator) or (), strict=False))
    return xr.Dataset(
        variables,
        {"unit": _coordinate("unit", panel.units), "time": _coordinate("time", panel.periods)},
        attributes,
    )

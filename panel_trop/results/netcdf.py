"""How to write labels to netCDF3, the only format that xarray has without netCDF4.

It has no integers beyond 32 bits and no unsigned ones, and xarray writes times as integers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    low, high = int(numbers.min()), int(numbers.max())
    for bits in (min(8 * labels.dtype.itemsize, 32), 32):
        if -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1):
            return {"dtype": "int32"} if bits > 8 * labels.dtype.itemsize else {}
    if max(-low, high) <= _EXACT_IN_A_FLOAT:
        return {"dtype": "float64"}
    return {"dtype": "U20"} if kind in "iu" else {}  # better an error than a rounded time

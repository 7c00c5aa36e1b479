"""Several treatments in one panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Arms:
    """`codes` (N × T) gives each treated cell's place in `names`, and is −1 in the other cells."""

    names: tuple[str, ...]
    codes: NDArray[np.intp]

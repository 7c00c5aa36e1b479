"""Several treatments in one panel, and a covariate that looks like one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask
from panel_trop.exceptions import PanelError, listed

_STEADY = 0.2  # switches a period, above which a binary covariate is no policy


@dataclass(frozen=True, eq=False)
class Arms:
    """`codes` (N × T) gives each treated cell's place in `names`.

    A treated unit's other cells have the code of its next spell, or else of its last, so a check
    that hides them knows their arm. The cells of a unit that is never treated have −1.
    """

    names: tuple[str, ...]
    codes: NDArray[np.intp]


def arms_of(switches: Mapping[str, Floats], treated: Mask) -> Arms:
    """Return the arms of N × T switches. Cells under several form an arm of their own."""
    idle = [name for name, values in switches.items() if not (values == 1.0).any()]
    if idle:
        raise PanelError(f"There is no treated cell in the arm {listed(idle)}: it is never 1.")
    on = np.array([values[treated] == 1.0 for values in switches.values()]).T
    kinds, index = np.unique(on, axis=0, return_inverse=True)
    order = np.lexsort((*~kinds.T[::-1], kinds.sum(axis=1)))
    names = tuple(" & ".join(np.array(list(switches))[kind]) for kind in kinds[order])
    if len(set(names)) < len(names):
        raise PanelError(f"Two arms have one name among {listed(names, 20)}. Rename one of them.")
    codes = np.full(treated.shape, -1, np.intp)
    codes[treated] = np.argsort(order)[index.ravel()]
    steps = np.arange(treated.shape[1])
    last = np.where(treated, steps, 0).max(axis=1, keepdims=True)
    following = np.minimum.accumulate(np.where(treated, steps, last)[:, ::-1], axis=1)[:, ::-1]
    return Arms(names, np.take_along_axis(codes, following, axis=1))


def second_treatments(covariates: Mapping[str, Floats]) -> list[str]:
    """Return a note on the covariates that switch on in some units, and stay on for a time."""
    suspects = []
    for name, values in covariates.items():
        on = values == 1.0
        off = values == 0.0
        if not on.any() or (~on & ~off & ~np.isnan(values)).any():
            continue
        reached = on.any(axis=1)
        changes = (np.abs(np.diff(values[reached], axis=1)) == 1.0).sum(axis=1)
        steady = changes.mean() <= max(2.0, _STEADY * values.shape[1])
        if steady and changes.any() and (on.any(axis=0) & off.any(axis=0)).any():
            suspects.append(name)
    if not suspects:
        return []
    note = (
        f"{listed(suspects)} may be a second treatment. As a covariate it has one constant effect, "
        "and its cells serve as controls. If it is one, list both treatments in arms(...)."
    )
    return [note]

"""What is read from a set of fits: its members by key, and their parameters in one frame."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError, counted, label, listed
from panel_trop.fitting.fit import Fit, Fits, Key
from panel_trop.tidy.contrasts import adjusted, parameters

_MOST_LISTED = 12


def _values(fits: Fits, part: str) -> list[Hashable]:
    """Return the distinct values of one part of the keys, in order."""
    return list(dict.fromkeys(getattr(key, part) for key in fits.members))


def _meant(fits: Fits, part: str, value: object) -> object:
    """Return the one value that some text stands for, as a date's does, or else what was given."""
    known = _values(fits, part)
    if not isinstance(value, str) or value in known:
        return value
    alike = [own for own in known if not isinstance(own, str) and label(own) == value]
    if part == "covariates":
        alike = [own for own in known if str(own).replace(" ", "") == value.replace(" ", "")]
    return alike[0] if len(alike) == 1 else value


def _lacking(fits: Fits, part: str, wanted: Iterable[object]) -> str:
    """Say which value of one part of the key the set lacks, if any."""
    known = _values(fits, part)
    for value in wanted:
        if not isinstance(value, Hashable) or value not in known:
            return f"No fit has {part}={label(value)}. There are: {listed(known, _MOST_LISTED)}."
    return ""


def member(fits: Fits, key: Any) -> Fit:
    """Return one fit, or raise a `KeyError` that says why there is none."""
    if not isinstance(key, tuple) or len(key) != len(Key._fields):
        raise KeyError(
            f"A key is ({', '.join(Key._fields)}), such as {label(next(iter(fits.members)))}, "
            f"and not {key!r}. To give only some of these, use select()."
        )
    for part, value in zip(Key._fields, key, strict=True):
        problem = _lacking(fits, part, [value])
        if problem:
            raise KeyError(problem)
    found = fits.members.get(Key(*key), "The set has no such combination.")
    if isinstance(found, str):
        raise KeyError(f"{label(key)} was not fitted. {found}")
    return found


def select(fits: Fits, parts: Mapping[str, Any]) -> Fits:
    """Return the fits whose keys have the given parts. See `ResultSet.select`."""
    members = dict(fits.members)
    for part, given in parts.items():
        if given is None:
            continue
        is_label = isinstance(given, tuple) and not _lacking(fits, part, [given])
        wanted = list(given) if pd.api.types.is_list_like(given) and not is_label else [given]
        wanted = [_meant(fits, part, value) for value in wanted]
        problem = _lacking(fits, part, wanted)
        if problem:
            raise PanelError(problem)
        members = {key: fit for key, fit in members.items() if getattr(key, part) in wanted}
    if not members:
        raise PanelError("That selects no fit. Give each keyword at least one value.")
    return replace(fits, members=members)


def tidy(fits: Fits, level: float, adjust: str | None, alternative: str) -> pd.DataFrame:
    """Return every fit's parameters in one frame. See `ResultSet.tidy`."""
    if adjust is not None and alternative != "two-sided":
        raise PanelError(f"adjust is two-sided, so it cannot go with alternative={alternative!r}.")
    fitted = fits.fitted
    if not fitted:
        raise PanelError("None of these could be fitted. The reasons are in `failures`.")
    frames = [parameters(fit, level, alternative) for fit in fitted.values()]
    keys = [key for key, frame in zip(fitted, frames, strict=True) for _ in frame.index]
    table = pd.concat([pd.DataFrame(keys), pd.concat(frames).reset_index()], axis=1)
    if adjust is not None:
        is_effect = [
            k < len(fit.effect_names)
            for fit, frame in zip(fitted.values(), frames, strict=True)
            for k in range(len(frame))
        ]
        table["pvalue_adjusted"] = np.nan
        table.loc[is_effect, "pvalue_adjusted"] = adjusted(list(fitted.values()), adjust)
    return table


def only_fit(fits: Fits) -> Fit:
    """Return the fit of a set of one, which serves as one side of a contrast."""
    keys = list(fits.fitted) or list(fits.failures)
    if len(keys) != 1:
        varying = [part for k, part in enumerate(Key._fields) if len({x[k] for x in keys}) > 1]
        raise PanelError(
            f"Each side of a contrast is one fit, but this set has {counted(len(keys), 'fit')}."
            f" Also select by {' and '.join(varying)}."
        )
    return member(fits, keys[0])

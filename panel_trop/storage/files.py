"""Writes a fit or a set of fits to one file, and reads it back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from os import PathLike
from pathlib import Path
from zoneinfo import ZoneInfoNotFoundError

from panel_trop import atomic
from panel_trop.exceptions import PanelError
from panel_trop.fit import Fit, Fits
from panel_trop.storage import archive
from panel_trop.storage.fits import dump_fit, dump_fits, load_fit, load_fits

_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def _place(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise PanelError(f'path must name a file, such as "fit.nc", not a {type(path).__name__}.')
    return Path(path).expanduser()


def _columns(keep: Hashable | Iterable[Hashable]) -> list[Hashable]:
    if keep is None:
        return []
    names = [keep] if isinstance(keep, str | bytes) or not isinstance(keep, Iterable) else [*keep]
    if not all(isinstance(name, Hashable) and not isinstance(name, bool) for name in names):
        raise PanelError(f"keep must be the name of a column, or a list of names, not {keep!r}.")
    return names


def write(
    fit: Fit | Fits, path: str | PathLike[str], keep: Hashable | Iterable[Hashable] = ()
) -> None:
    """See `Result.save`."""
    columns = _columns(keep)
    place = atomic.target(_place(path))
    if isinstance(fit, Fits):
        document = {"set": dump_fits(fit, columns)}
    else:
        document = {"result": dump_fit(fit, columns)}
    atomic.replace_file(place, archive.pack(document))


def read(path: str | PathLike[str]) -> Fit | Fits:
    """See `load`."""
    name = repr(str(path))
    content = archive.content_of(_place(path), name)
    try:
        document = archive.unpack(content, name)
        return load_fits(document["set"]) if "set" in document else load_fit(document["result"])
    except PanelError:
        raise
    except ZoneInfoNotFoundError as error:
        message = f"{name} has dates in a zone that is not known here. {error.args[0]}."
        raise PanelError(f"{message} Install or upgrade tzdata.") from error
    except _MALFORMED as error:
        raise archive.damaged(name, f"it does not follow its format ({error!r})") from error

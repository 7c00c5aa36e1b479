"""Opens what `Result.save` and `ResultSet.save` wrote."""

from __future__ import annotations

from os import PathLike

from panel_trop.fit import Fits
from panel_trop.results.result import Result
from panel_trop.results.result_set import ResultSet
from panel_trop.storage.files import read


def load(path: str | PathLike[str]) -> Result | ResultSet:
    """Open a saved result, or a saved set of results.

    It prints, tabulates and plots with no refit, and can run its checks. Loading runs no code
    from the file.

    Parameters
    ----------
    path : str or Path
        A file from `Result.save` or `ResultSet.save`.

    Examples
    --------
    >>> import tempfile
    >>> import panel_trop as pt
    >>> result = pt.did("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/prop99.nc")
    ...     pt.load(f"{folder}/prop99.nc").att == result.att
    True
    """
    stored = read(path)
    return ResultSet(stored) if isinstance(stored, Fits) else Result(stored)

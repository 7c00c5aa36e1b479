"""Four public panels. Their credits and licences are in ``CREDITS.md`` beside them."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_castle", "load_cps", "load_penn", "load_prop99"]


def _load(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_prop99() -> pd.DataFrame:
    """Cigarette sales in 39 states, 1970 to 2000. California is treated from 1989.

    Columns: ``state``, ``year``, ``packs`` (per person) and ``treated``.
    From Abadie, Diamond and Hainmueller (2010).

    Examples
    --------
    >>> load_prop99().shape
    (1209, 4)
    """
    return _load("prop99")


def load_cps() -> pd.DataFrame:
    """Labour-market outcomes in 50 states, 1979 to 2018, with no real treatment.

    Columns: ``state``, ``year``, ``log_wage``, ``hours`` and ``urate``. ``min_wage``,
    ``open_carry`` and ``abort_ban`` flag a state in one row only, for `calibrate`.
    From the Current Population Survey, as prepared by Arkhangelsky and others (2021).

    Examples
    --------
    >>> load_cps().shape
    (2000, 8)
    """
    return _load("cps")


def load_penn() -> pd.DataFrame:
    """Log GDP in 111 countries, 1960 to 2007, with no real treatment.

    Columns: ``country``, ``year`` and ``log_gdp``. ``dem`` and ``educ`` flag countries, for
    `calibrate`. From the Penn World Table, as prepared by Arkhangelsky and others (2021).

    Examples
    --------
    >>> load_penn().shape
    (5328, 5)
    """
    return _load("penn")


def load_castle(*, all_crimes: bool = False) -> pd.DataFrame:
    """Homicides in 50 states, 2000 to 2010. 21 states adopt castle-doctrine laws in turn.

    Columns: ``state``, ``year``, ``l_homicide`` (log rate), ``post`` (the treatment),
    ``unemployrt``, ``poverty``, ``l_income``, ``l_police``, ``popwt`` (a population weight)
    and ``region``. From Cheng and Hoekstra (2013). With `all_crimes` it also has the study's
    other outcomes, per 100,000 residents: ``robbery``, ``assault``, ``burglary``, ``larceny`` and
    ``motor`` (vehicle theft).

    Examples
    --------
    >>> load_castle().shape
    (550, 10)
    """
    data = _load("castle")
    return data if all_crimes else data.loc[:, :"region"].copy()

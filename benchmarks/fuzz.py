"""Feed damaged periods, numbers and formulas to the readers, for some seconds each.

Every input must be read, or refused with PanelError or FormulaError, and no warning but the
package's own may escape.
"""

from __future__ import annotations

import argparse
import collections
import random
import sys
import time
import traceback
import warnings

import numpy as np
import pandas as pd

import panel_trop as pt

UNIT, STEP = np.divmod(np.arange(30), 6)
CLEAN = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["y", "x"]).assign(
    u=UNIT,
    t=STEP + 2000,
    d=(UNIT == 0) & (STEP > 3),
    first=np.where(UNIT == 0, 2004, np.nan),
    code=[f"{unit:02d}" for unit in UNIT],
    month=[f"2019-{step + 1:02d}" for step in STEP],
    date=pd.date_range("2019", periods=6)[STEP],
    kind=pd.Categorical(np.resize(["a", "b", None, "c"], 30)),
    gappy=np.where(np.arange(30) % 7, STEP, np.nan),
)
DATES = (
    "%Y-%m %Y-%m-%d %d/%m/%Y %m/%d/%y %b-%y %d%b%Y %Ym%m %YW%W %m%Y X%Y %Y-%y %FT%T+01:00 %Y%m%d"
)
NUMBERS = ["{}", "${:,.2f}", "{:.1f}%", "{:e}", "({:,.0f})", "{:_.3f}", "{:.0f} €"]
NOISE = [*"0123456789-/.,: '()[]%$€qwmtxe+_\t\x00²٣年−", "", "99999999999999999999", "e999", "feb"]
ODD = [None, np.nan, np.inf, 10**400, -1, 0, 1j, True, b"1", [1], (1, 2), pd.NaT, pd.NA, 1e308]
ODD += [
    pd.Timestamp("2019", tz="UTC"),
    pd.Timestamp("1677-10-01"),
    pd.Period("2019"),
    pd.Timedelta(1),
]
ATOMS = [*CLEAN.columns, "1", "0", "2.5", "2003", "'01'", "'2019-03'", "`x`", "[1, 2]", "None", "X"]
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ["+", "-", "*", "/", "%", "&", "|", ">=", "==", "<"]),
    *(f"{name}({{}})" for name in ["log", "C", "I", "lag", "adopted", "scale", "np.isnan", "~"]),
    *("lag({}, {})", "poly({}, 2)", "np.where({}, {}, {})", "{}.between({}, {})", "{}[{}]"),
    *("({}).fillna({})", "({}).isin({})", "({}).isna()", "({}).astype(str)", "({}).cumsum()"),
    *("({}).map(lambda v: v == {})", "({}).str[:2]", "({}).dt.year", "({}).max()"),
]


def damaged(rng: random.Random, text: str, rate: float) -> object:
    if rng.random() < rate / 4:
        return rng.choice(ODD)
    while rng.random() < rate:
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(NOISE) + text[at + rng.randrange(3) :]
    return text


def periods(rng: random.Random) -> tuple[str, pd.DataFrame]:
    form, rate = str(damaged(rng, rng.choice(DATES.split()), 0.4)), rng.choice([0, 0.1, 0.6])
    start, step = str(rng.randrange(1890, 2100)), rng.choice(["D", "7D", "MS", "YS", "h"])
    stamps = pd.date_range(start, periods=7, freq=step).to_pydatetime()
    labels = [damaged(rng, stamp.strftime(form.replace("\x00", "")), rate) for stamp in stamps]
    if rng.random() < 0.2:
        labels = [
            int(item) if isinstance(item, str) and item.isdecimal() else item for item in labels
        ]
    labels = pd.Series(labels, dtype=object)
    first = labels.reindex(np.where(UNIT, -1, rng.choice([4, 6]))).array
    rule = rng.choice(["d", "adopted(first)", "I(t >= first)", "I((u == 0) & (t > '2019-03'))"])
    index = rng.choice(["t", "t", "t:month", "date:t"])
    return f"y ~ {rule} | u + {index}", CLEAN.assign(
        t=labels.take(STEP).set_axis(CLEAN.index), first=first
    )


def numbers(rng: random.Random) -> tuple[str, pd.DataFrame]:
    form, scale, rate = rng.choice(NUMBERS), 10 ** rng.randrange(8), rng.choice([0, 0.02, 0.3])
    values = pd.Series(
        [damaged(rng, form.format(v * scale), rate) for v in CLEAN["x"]], dtype=object
    )
    terms = rng.choice(["x ~ d", "y ~ d + x", "y ~ x", "log(x) ~ d", "y ~ d + I(x.fillna(0) > 1)"])
    return f"{terms} | u + t", CLEAN.assign(x=values)


def expression(rng: random.Random, depth: int) -> str:
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(ATOMS)
    return rng.choice(FORMS).format(*(expression(rng, depth - 1) for _ in range(3)))


def formulas(rng: random.Random) -> tuple[str, pd.DataFrame]:
    shape = rng.choice(["I({}) ~ d", "y ~ I({})", "y ~ d + I({})", "y ~ {} * {}", "y ~ d + {}:{}"])
    terms = shape.format(*(expression(rng, rng.randrange(4)) for _ in range(2)))
    index = rng.choice(["u + t", "code + month", "u:code + date"])
    text = damaged(rng, f"{terms} | {index}", 0.2)
    return text, CLEAN


READERS = {"periods": periods, "numbers": numbers, "formulas": formulas}


def attempt(reader: str, seed: int) -> str:
    """Return "read" or "refused". Anything else that happens is raised."""
    rng = random.Random(seed)
    formula, data = READERS[reader](rng)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        try:
            pt.Panel.from_formula(
                formula, data, aggregate=rng.choice([None, None, "sum"])
            ).describe()
        except (pt.PanelError, pt.FormulaError):
            return "refused"
    return "read"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=200, help="for each reader")
    parser.add_argument("--seed", type=int, default=0)
    arguments, crashes = parser.parse_args(), {}
    for reader in READERS:
        counts, end = collections.Counter(), time.monotonic() + arguments.seconds
        while time.monotonic() < end:
            seed = arguments.seed + counts.total()
            try:
                counts[attempt(reader, seed)] += 1
            except Exception as error:
                counts["crashed"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                ours = [f for f in frames if "panel_trop" in f.filename] or frames
                crashes.setdefault(
                    (ours[-1].name, ours[-1].lineno), f"{reader} {seed}: {error!r:.200}"
                )
        print(reader, dict(counts), flush=True)
    for place, example in crashes.items():
        print(place, example)
    sys.exit(bool(crashes))

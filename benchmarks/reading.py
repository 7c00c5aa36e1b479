"""How reading grows with the number of rows, and how often clean panels raise a suspicion."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import STUDIES, corpus, main, panel, report

import panel_trop as pt

FORMULA = "log(wage) ~ adopted(first) + age + I(age ** 2) | state + month"


def people(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    state, month = rng.integers(50, size=size), rng.integers(60, size=size)
    columns = {
        "state": np.array([f"state {k}" for k in range(50)])[state],
        "month": np.array(pd.date_range("2015", periods=60, freq="MS").strftime("%Y-%m"))[month],
        "first": pd.Series(["2018-01", None]).take(np.minimum(state // 5, 1)).array,
        "age": rng.integers(18, 65, size),
    }
    return pd.DataFrame(columns).assign(wage=rng.lognormal(size=size), weight=rng.random(size))


def aggregation(_: argparse.Namespace) -> None:
    rows, first = [], None
    for size in (500_000, 5_000_000):
        data, seconds = people(size), []
        for traced in (False, False, True):
            tracemalloc.start() if traced else None
            start = time.perf_counter()
            pt.Panel.from_formula(FORMULA, data, aggregate="mean", row_weights="weight")
            seconds.append(time.perf_counter() - start)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        first = first or (min(seconds), peak)
        rows.append({"Rows": f"{size:,}", "Seconds": f"{min(seconds):.2f}"})
        rows[-1] |= {"Time ratio": f"{min(seconds) / first[0]:.1f}", "Peak MB": f"{peak:.0f}"}
        rows[-1] |= {"Memory ratio": f"{peak / first[1]:.1f}"}
    report("aggregation", rows)


def suspicions(_: argparse.Namespace) -> None:
    frames = {name: (formula, panel(name)) for name, formula in STUDIES.items()}
    for name, table in corpus().items():
        frames[f"corpus/{name}"] = "y ~ 1", table.stack().rename("y").to_frame()
    rows = []
    for name, (formula, data) in frames.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pt.Panel.from_formula(formula, data) if data is not None else None
        new = (w for w in caught if w.category is pt.SuspectDataWarning)
        rows += [{"Panel": name, "Warning": str(w.message)} for w in new]
    report("suspicions", rows, f"{len(rows)} warnings on {len(frames)} panels.")


if __name__ == "__main__":
    main(__doc__, {"aggregation": aggregation, "suspicions": suspicions})

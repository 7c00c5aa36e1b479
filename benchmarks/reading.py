"""How reading grows with the number of rows, and how often clean panels are refused."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import STUDIES, corpus, data_folder, main, panel, report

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


def clean_panels() -> Iterator[tuple[str, list[str], pd.DataFrame]]:
    """Yield each panel with its formulas. One with no treatment gets a late one in three units."""

    def treated(data: pd.DataFrame, unit: str, time: str) -> pd.DataFrame:
        periods, units = data[time].unique(), data[unit].unique()
        return data.assign(start=data[unit].map(dict.fromkeys(units[:3], periods[-3])))

    for name, formula in STUDIES.items():
        if (data := panel(name)) is not None:
            own = treated(data, "country", "year") if "~ 1" in formula else data
            yield name, [formula.replace("~ 1", "~ adopted(start)")], own
    for name, table in corpus().items():
        data = table.rename_axis(index="unit", columns="period").stack().rename("y").reset_index()
        formula = "y ~ adopted(start) | unit + period"
        yield f"corpus/{name}", [formula], treated(data, "unit", "period")
    for path in sorted((data_folder() / "series").glob("*.csv")):
        data = pd.read_csv(path)
        columns = list(data.columns[2:])
        outcomes = [*columns, *(f"log({c})" for c in columns if data[c].min() > 0)]
        outcomes += [f"log1p({c})" for c in columns if data[c].min() == 0]
        formulas = [f"{outcome} ~ adopted(start) | unit + period" for outcome in outcomes]
        formulas += [formulas[0].replace(" |", f" + {' + '.join(columns[1:])} |")]
        yield f"series/{path.stem}", formulas, treated(data, "unit", "period")


def suspicions(_: argparse.Namespace) -> None:
    """Read each panel with the defaults, and list the refusals. Series are also read as sums."""
    rows = []
    counts = Counter[str]()
    for name, formulas, data in clean_panels():
        calls = [(formula, {}) for formula in formulas]
        if name.startswith("series/"):
            calls.append((formulas[0], {"aggregate": "sum", "absent": "mask"}))
        counts.update(panels=1, formulas=len(calls))
        for formula, options in calls:
            try:
                with warnings.catch_warnings(action="ignore"):
                    pt.Panel.from_formula(formula, data, **options)
            except pt.PanelError as error:
                rows.append({"Panel": name, "Formula": formula, "Refusal": str(error)})
    tried = f"{counts['formulas']} formulas on {counts['panels']} panels"
    report("suspicions", rows, f"{len(rows)} of {tried} are refused.")


if __name__ == "__main__":
    main(__doc__, {"aggregation": aggregation, "suspicions": suspicions})

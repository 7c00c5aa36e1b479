"""Do subgroups and doses get honest intervals? DID, at the default inference.

`false` gives a false treatment to half of the states that never expanded Medicaid, and contrasts
large and small counties. `coverage` plants known effects in generated panels.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable

import common
import numpy as np
import pandas as pd

import panel_trop as pt

UNITS = 80
PERIODS = 8


def false_treatments(arguments: argparse.Namespace) -> None:
    """Report how often the contrast rejects at 5%, under each comparison."""
    data = common.panel("medicaid")
    if data is None:
        return
    data = data[~data["expansion"].between(1, data["year"].max())]
    data = data.assign(large=data["adults_2013"] > 18408)
    states = np.sort(data["state"].unique())
    pvalues: dict[str, list[float]] = {"own": [], "all": []}
    for draw in range(arguments.draws):
        chosen = np.random.default_rng(draw).permutation(states)[: len(states) // 2]
        result = pt.did(
            "rate ~ treated | county + year",
            data.assign(treated=data["state"].isin(chosen) & (data["year"] >= 2014)),
            weights="adults_2013",
            cluster="state",
            reps=arguments.reps,
            seed=draw,
            n_jobs=1,
            progress=False,
        )
        for controls, found in pvalues.items():
            table = result.effects("large", relative_to=False, controls=controls)
            found.append(table.loc[True, "pvalue"])
    rows: list[dict[str, object]] = [
        {
            "controls": name,
            "rejects": f"{np.mean(np.array(p) < 0.05):.0%}",
            "NaN": np.isnan(p).sum(),
        }
        for name, p in pvalues.items()
    ]
    note = f"{arguments.draws} draws among {len(states)} states, reps={arguments.reps}."
    common.report("subgroups_false", rows, note)


def _panel(rng: np.random.Generator, n_treated: int) -> pd.DataFrame:
    """Return a staggered panel with autocorrelated noise, a trait, and weights like populations."""
    unit, time = np.indices((UNITS, PERIODS))
    noise = rng.normal(size=unit.shape)
    for period in range(1, PERIODS):
        noise[:, period] += 0.5 * noise[:, period - 1]
    columns = {
        "unit": unit,
        "time": time,
        "treated": (unit < n_treated) & (time >= 4 + unit % 2),
        "big": unit % 3 == 0,
        "people": rng.lognormal(size=UNITS)[unit],
        "y": rng.normal(size=UNITS)[unit] + noise,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _covers(row: pd.Series, truth: float) -> bool:
    return bool(row["lower"] <= truth <= row["upper"])


def _subgroups(data: pd.DataFrame, rng: np.random.Generator, options: dict) -> dict[str, bool]:
    """Small units drift, and gain 1 where big ones gain 3."""
    data["y"] += data["time"] * ~data["big"] + data["treated"] * (1 + 2 * data["big"])
    result = pt.did("y ~ treated | unit + time", data, **options)
    table = result.effects("big")
    return {
        "big": _covers(table.loc[True], 3.0),
        "small": _covers(table.loc[False], 1.0),
        "contrast": _covers(result.effects("big", relative_to=False).loc[True], 2.0),
    }


def _dose(data: pd.DataFrame, rng: np.random.Generator, options: dict) -> dict[str, bool]:
    """Doses are lognormal, and a unit of dose adds 2."""
    data["x"] = data["treated"] * rng.lognormal(0.0, 0.75, UNITS)[data["unit"]]
    data["y"] += 2.0 * data["x"]
    result = pt.did("y ~ dose(x) | unit + time", data, **options)
    return {"dose": _covers(result.tidy().iloc[0], 2.0)}


def coverage(arguments: argparse.Namespace) -> None:
    """Report the coverage of 95% intervals."""
    designs: list[tuple[Callable, int, str | None]] = [
        (_subgroups, 40, None),
        (_subgroups, 40, "people"),
        (_dose, 40, None),
        (_dose, 40, "people"),
        (_dose, 8, None),
    ]
    rows: list[dict[str, object]] = []
    for study, n_treated, weights in designs:
        found = []
        for run in range(arguments.runs):
            rng = np.random.default_rng([run, n_treated])
            options = {"weights": weights, "reps": arguments.reps, "seed": run}
            options |= {"n_jobs": 1, "progress": False}
            with warnings.catch_warnings(action="ignore", category=pt.PanelTropWarning):
                found.append(study(_panel(rng, n_treated), rng, options))
        shares = {name: f"{share:.1%}" for name, share in pd.DataFrame(found).mean().items()}
        rows.append({"treated": n_treated, "weights": weights or "none", **shares})
    note = f"{arguments.runs} runs a design, {UNITS} units, reps={arguments.reps}."
    common.report("subgroups_coverage", rows, note)


if __name__ == "__main__":
    parts = {"false": false_treatments, "coverage": coverage}
    common.main(__doc__, parts, draws=100, runs=400, reps=50)

"""The time and memory of default calls, with their tuning and standard errors, on one thread."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
from common import STUDIES, frame, main, panel, report
from default import hiding, horizon, tables
from timing import in_new_process, peak_megabytes, rounded, timed, warm_up

import panel_trop as pt

GENERATED = "y ~ treated | unit + time"
COUNTIES = "rate ~ adopted(expansion) | county + year"
ESTIMATORS = {
    "TROP": pt.trop,
    "Pooled": partial(pt.trop, method="pooled"),
    "Adaptive": pt.adaptive,
    "SDID": pt.sdid,
    "SC": pt.sc,
    "DIFP": pt.difp,
    "MC": pt.mc,
    "DID": pt.did,
}
MAIN = ("TROP", "Pooled", "Adaptive", "SDID", "DID")


def long(y: np.ndarray, treated: np.ndarray) -> pd.DataFrame:
    return frame(y=y, treated=treated).dropna()


def block(shape: tuple[int, int], units: int, periods: int, missing: float = 0.0) -> pd.DataFrame:
    """Three drifting factors, and noise that is partly a walk."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])).cumsum(axis=1) / 3
    y += rng.normal(size=shape) + 0.3 * rng.normal(size=shape).cumsum(axis=1)
    return long(*hiding(np.where(rng.random(shape) < missing, np.nan, y), units, periods))


def staggered(n_units: int, n_periods: int, n_cohorts: int) -> pd.DataFrame:
    """Two drifting factors and noise. Half the units adopt, from 50% to 90% of the way through."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, n_periods)).cumsum(axis=1)
    y = 0.2 * rng.normal(size=(n_units, 2)) @ factors + rng.normal(size=(n_units, n_periods))
    starts = np.linspace(0.5 * n_periods, 0.9 * n_periods, n_cohorts).astype(int)
    unit, period = np.indices(y.shape)
    return long(y, (unit < n_units // 2) & (period >= starts[unit % n_cohorts]))


def _calls(formula: str, data: pd.DataFrame, names: tuple[str, ...], options: dict) -> dict:
    warm_up()
    row = {}
    for name in names:
        if name == "Report":
            seconds, _ = timed(pt.did(formula, data, n_jobs=1, **options).report)
        else:
            seconds, _ = timed(partial(ESTIMATORS[name], formula, data, n_jobs=1, **options))
        row[name] = rounded(seconds)
    return row | {"Peak MB": peak_megabytes()}


def studies(_: argparse.Namespace) -> None:
    """Published studies, and generated panels that are long, ragged or tall."""
    names = ("prop99", "market_test", "kansas", "teen_jobs", "naturalization", "seattle")
    jobs = {name: (STUDIES[name], panel(name), MAIN, {}) for name in names}
    jobs |= {
        "medicaid": (COUNTIES, panel("medicaid"), (*MAIN, "Report"), {"cluster": "state"}),
        "50 × 730": (GENERATED, block((50, 730), 1, 10), MAIN, {}),
        "100 × 100, a tenth missing": (GENERATED, block((100, 100), 1, 10, 0.1), MAIN, {}),
        "3,000 × 8": (GENERATED, block((3_000, 8), 300, 3), MAIN[1:], {}),
        "30,000 × 8": (GENERATED, block((30_000, 8), 3_000, 3), MAIN[1:], {}),
    }
    rows = []
    for name, job in jobs.items():
        if job[1] is not None:
            rows.append({"Panel": name} | in_new_process(_calls, *job))
            print(rows[-1], flush=True)
    report("speed_studies", rows, "Processor seconds. Report is DID's, without the fit.")


def _real(treated: int, options: dict) -> dict[str, object]:
    warm_up()
    seconds = []
    for y in tables().values():
        data = long(*hiding(y, treated, horizon(y)))
        seconds.append(timed(partial(pt.trop, GENERATED, data, n_jobs=1, **options), 0.0)[0])
    return {
        "Geometric mean, s": rounded(statistics.geometric_mean(seconds)),
        "Longest, s": rounded(max(seconds)),
        "Peak MB": peak_megabytes(),
    }


def real(_: argparse.Namespace) -> None:
    """TROP on each of the real panels, in raw units."""
    calls = {"One treated unit": (1, {}), "Three": (3, {}), 'One, `cv="loo"`': (1, {"cv": "loo"})}
    if tables():
        rows = [{"Call": name} | in_new_process(_real, *call) for name, call in calls.items()]
        report("speed_real", rows)


def _since_the_start() -> float:
    pt.trop(STUDIES["prop99"], pt.datasets.load_prop99(), n_jobs=1)
    return time.process_time()


def first_call(_: argparse.Namespace) -> None:
    """Proposition 99 in a new process, imports included: with nothing compiled, and again."""
    with tempfile.TemporaryDirectory() as cache:
        row = {
            name: rounded(in_new_process(_since_the_start, NUMBA_CACHE_DIR=cache))
            for name in ("Compiling, s", "Compiled, s")
        }
    report("speed_first_call", [row])


def _growth(name: str, reps: int) -> dict[str, object]:
    warm_up()
    size = 20 if name == "TROP" else 100  # it solves a problem for each treated cell
    row: dict[str, object] = {"Estimator": name, "From": f"50 × {size}"}
    for cohorts in ("four cohorts", "spread"):
        seconds = []
        for n_units, n_periods in ((50, size), (500, size), (50, 10 * size)):
            data = staggered(n_units, n_periods, n_units // 2 if cohorts == "spread" else 4)
            call = partial(ESTIMATORS[name], GENERATED, data, reps=reps, n_jobs=1)
            seconds.append(timed(call, 0.5)[0])
        row[f"Units, {cohorts}"] = rounded(seconds[1] / seconds[0])
        row[f"Periods, {cohorts}"] = rounded(seconds[2] / seconds[0])
    return row | {"Peak MB": peak_megabytes()}


def growth(given: argparse.Namespace) -> None:
    """Ten times the units or the periods, with four cohorts and with as many as there can be."""
    rows = []
    for name in ESTIMATORS:
        if name != "Pooled":
            rows.append(in_new_process(_growth, name, given.reps))
            print(rows[-1], flush=True)
    report("speed_growth", rows, f"Times as long, with {given.reps} draws.")


def _choices(history: pd.DataFrame) -> list[dict[str, object]]:
    warm_up()
    search = partial(pt.choose_units, "sales ~ 1 | city + date", history, n_treated=3, n_post=14)
    return [
        {"Options": options, "Seconds": rounded(timed(partial(search, n_jobs=1, **options))[0])}
        for options in ({}, {"arms": 2}, {"arms": 2, "budget": 100_000, "cost_per_effect": 5.0})
    ]


def plans(_: argparse.Namespace) -> None:
    """Choose three of the market test's 40 cities, from its first 90 days."""
    if (market := panel("market_test")) is not None:
        history = market[market["date"] < market.loc[market["treated"] == 1, "date"].min()]
        report("speed_plans", in_new_process(_choices, history))


if __name__ == "__main__":
    parts = (studies, real, first_call, growth, plans)
    main(__doc__, {part.__name__: part for part in parts}, reps=10)

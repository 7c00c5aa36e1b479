"""The time of a staggered study: beside release 0.3.0, and as the panel grows.

Calls run in a new process, on one thread, and are timed in processor seconds.
"""

from __future__ import annotations

import argparse
from collections.abc import Generator
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, main, panel, report
from earlier import SCRATCH, conversation, installed

RELEASE = "a1d79d0"
ESTIMATORS = ("did", "sdid", "sc", "difp", "mc", "trop", "adaptive")
COUNTIES = '"rate ~ adopted(expansion) | county + year", data, cluster="state", n_jobs=1'

# Answers each line, "FILE CALL", with the call's seconds and the process's peak megabytes. The
# first calls keep imports and compiling out of the times. A short call is the best of three.
TIMER = """
import resource, sys, time, warnings, pandas as pd, panel_trop as pt
warnings.simplefilter("ignore")
small = "packs ~ treated | state + year", pt.datasets.load_prop99()
pt.trop(*small, reps=2, n_jobs=1)
pt.did(*small, reps=2, n_jobs=1).report()
for line in sys.stdin:
    path, call = line.split(" ", 1)
    data = pd.read_pickle(path)
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 1:
        start = time.process_time()
        eval(call)
        seconds.append(time.process_time() - start)
    print(min(seconds), resource.getrusage(0).ru_maxrss // 1024, flush=True)
"""


def timed(package: Path, jobs: list[tuple[pd.DataFrame, str]]) -> Generator[tuple[float, int]]:
    """Yield the seconds of each call on its data, and the peak megabytes up to its end."""
    with conversation(package, TIMER) as ask:
        for data, call in jobs:
            data.to_pickle(Path(SCRATCH.name, "data.pickle"))
            seconds, memory = ask(f"data.pickle {call}").split()
            yield float(seconds), int(memory)


def county_calls() -> dict[str, str]:
    calls = {f"`pt.{name}`": f"pt.{name}({COUNTIES})" for name in ESTIMATORS}
    return calls | {"`pt.did` with its report": f"pt.did({COUNTIES}).report()"}


def counties(_: argparse.Namespace) -> None:
    """Each estimator's default call on the Medicaid counties, clustered by state."""
    data = panel("medicaid")
    if data is None:
        return
    calls = county_calls()
    jobs = [(data, call) for call in calls.values()]
    earlier = list(timed(installed(RELEASE), jobs))
    current = list(timed(ROOT, jobs))
    rows = [
        {"Call": name, "Seconds": f"{seconds:.2f}", "Times as fast": f"{before / seconds:.1f}"}
        for name, (before, _), (seconds, _) in zip(calls, earlier, current, strict=True)
    ]
    report("staggered_counties", rows, f"Peak memory: {current[-1][1]} MB.")


def generated(n_units: int, n_periods: int, n_cohorts: int) -> pd.DataFrame:
    """Two drifting factors and noise. Half the units adopt, from 50% to 90% of the way through."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, n_periods)).cumsum(axis=1)
    y = 0.2 * rng.normal(size=(n_units, 2)) @ factors + rng.normal(size=(n_units, n_periods))
    starts = np.linspace(0.5 * n_periods, 0.9 * n_periods, n_cohorts).astype(int)
    unit, period = np.indices(y.shape).reshape(2, -1)
    treated = (unit < n_units // 2) & (period >= starts[unit % n_cohorts])
    return pd.DataFrame({"unit": unit, "time": period, "y": y.ravel(), "treated": treated})


def growth(arguments: argparse.Namespace) -> None:
    """Ten times the units or the periods, with four cohorts and with as many as there can be."""
    rows = []
    jobs = []
    for name in ESTIMATORS:
        call = f'pt.{name}("y ~ treated | unit + time", data, reps={arguments.reps}, n_jobs=1)'
        size = 20 if name == "trop" else 100  # it solves a problem for each treated cell
        for cohorts in ("4", "spread"):
            rows.append({"Estimator": name, "Cohorts": cohorts, "Panel": f"50 × {size}"})
            for n_units, n_periods in ((50, size), (500, size), (50, 10 * size)):
                n_cohorts = n_units // 2 if cohorts == "spread" else 4
                jobs.append((generated(n_units, n_periods, n_cohorts), call))
    results = timed(ROOT, jobs)
    for row in rows:
        base, _ = next(results)
        row["Seconds"] = f"{base:.2f}"
        for column in ("10 × units", "10 × periods"):
            seconds, memory = next(results)
            row[column] = f"{seconds / base:.1f}"
        print(row, memory, flush=True)
    results.close()
    report("staggered_growth", rows, f"With {arguments.reps} draws. Peak memory: {memory} MB.")


if __name__ == "__main__":
    main(__doc__, {"counties": counties, "growth": growth}, reps=10)

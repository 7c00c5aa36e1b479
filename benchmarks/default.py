"""TROP's default call beside that of release 0.3.0, on every real panel in raw units.

Each package runs in a process of its own, on one thread, and is timed in processor seconds.
Every fit is tuned on its own panel, with the treated cells hidden.
"""

from __future__ import annotations

import argparse
import pickle
import statistics
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, STUDIES, corpus, data_folder, main, panel, report
from corpus import SERIES
from earlier import SCRATCH, installed, python
from release import drawn

RELEASE = "a1d79d0"
OUTCOMES = SERIES | {
    "artist_streams": "listeners",
    "state_economy": "jobs",
    "web_searches": "site_a",
}
Cases = dict[tuple, tuple[np.ndarray, np.ndarray]]  # outcomes and hidden cells, by (panel, ...)
CALLS = """
import pickle, resource, time, warnings, numpy as np, pandas as pd, panel_trop as pt
warnings.simplefilter("ignore")
cases, estimator, options = pickle.load(open("calls.pickle", "rb"))
pt.trop("log_wage ~ treated | state + year", pt.datasets.load_cps().assign(
    treated=lambda d: d.index == d.index[-1]), n_jobs=1)  # so that no timed call compiles
rows = {}
for key, (y, hidden) in cases.items():
    unit, period = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": period, "y": y.ravel(), "d": hidden.ravel() * 1})
    start = time.process_time()
    result = getattr(pt, estimator)("y ~ d | unit + time", data, n_jobs=1, **options)
    rows[key] = {
        "seconds": time.process_time() - start,
        "megabytes": resource.getrusage(0).ru_maxrss / 1024,
        "square": (result.effects("unit")["estimate"] ** 2).mean(),
        "lambdas": result.lambdas and tuple(result.lambdas),
    }
pickle.dump(rows, open("results.pickle", "wb"))
"""
ONE_CALL = """
import resource, sys, time, pandas as pd, panel_trop as pt
data = pd.read_pickle("data.pickle")
pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99(), n_jobs=1)
start = time.process_time()
pt.trop(sys.argv[1], data, n_jobs=1)
print(f"{time.process_time() - start:.1f}", resource.getrusage(0).ru_maxrss // 1024)
"""
FIRST_CALL = """
import time, panel_trop as pt
pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99(), n_jobs=1)
print(time.process_time())
"""


def calls(package: Path, cases: Cases, estimator: str = "trop", **options: object) -> pd.DataFrame:
    """Return each call's seconds, peak memory, and mean square of the treated units' effects."""
    Path(SCRATCH.name, "calls.pickle").write_bytes(pickle.dumps((cases, estimator, options)))
    python(package, CALLS)
    rows = pickle.loads(Path(SCRATCH.name, "results.pickle").read_bytes())
    return pd.DataFrame.from_dict(rows, orient="index")


def tables() -> dict[str, np.ndarray]:
    """Return every panel, wide and in raw units."""
    found = corpus()
    for name, outcome in OUTCOMES.items():
        if (path := data_folder() / "series" / f"{name}.csv").exists():
            found[name] = pd.read_csv(path).pivot(index="unit", columns="period", values=outcome)
    return {name: table.to_numpy(float) for name, table in found.items()}


def hiding(y: np.ndarray, units: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Treat the first units in the last periods, with no effect."""
    hidden = np.zeros(y.shape, bool)
    hidden[:units, -periods:] = True
    return y, hidden


def horizon(y: np.ndarray) -> int:
    return max(1, min(10, y.shape[1] // 4))


def fifths(seed: int) -> Cases:
    """Treat two different fifths of the units, at each of two or three dates."""
    cases = {}
    for name, y in tables().items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        size = y.shape[1]
        cuts = [(size, horizon(y)), (size - horizon(y), max(1, horizon(y) // 2))]
        if size >= 16:
            cuts.append((size // 2 + 2, max(2, min(10, size // 6))))
        for cut, (kept, hidden) in enumerate(cuts):
            shuffled = rng.permutation(y[:, :kept])
            fifth = len(y) // 5
            for draw in range(2):
                cases[name, cut, draw] = hiding(np.roll(shuffled, draw * fifth, 0), fifth, hidden)
    return cases


def six_donors(seed: int) -> Cases:
    """Treat one of seven random units, eight times."""
    cases = {}
    for name, y in tables().items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        for draw in range(8):
            cases[name, 0, draw] = hiding(rng.permutation(y)[:7], 1, horizon(y))
    return cases


def markets(seed: int) -> Cases:
    """Generate daily sales of 20 unequal markets, with a weekly season and fading shocks."""
    cases = {}
    for memory in (0.0, 0.4, 0.8):
        for days in (45, 105):
            for draw in range(10):
                rng = np.random.default_rng([seed, round(10 * memory), days, draw])
                shocks = rng.normal(size=(21, days))
                for day in range(1, days):
                    shocks[:, day] += memory * shocks[:, day - 1]
                week = 0.2 * np.sin(2 * np.pi * np.arange(days) / 7)
                logs = rng.normal(8, 0.5, (20, 1)) + week + 0.03 * shocks[0] + 0.1 * shocks[1:]
                cases[f"{memory}, {days} days", 0, draw] = hiding(np.exp(logs), 3, 15)
    return cases


def log_errors(results: pd.DataFrame) -> pd.Series:
    """Return each panel's log RMSE, averaged over its cuts."""
    by_cut = results["square"].groupby(level=[0, 1]).mean()
    return 0.5 * np.log(by_cut).groupby(level=0).mean()


def error(arguments: argparse.Namespace) -> None:
    """The error in each treated unit's average effect."""
    designs = {"A fifth treated": fifths, "One, six donors": six_donors, "Markets": markets}
    rows = []
    for label, design in designs.items():
        cases = design(arguments.seed)
        sdid = log_errors(calls(installed(RELEASE), cases, "sdid", cov_type="none"))
        old = log_errors(calls(installed(RELEASE), cases, cov_type="none"))
        new = log_errors(calls(ROOT, cases, cov_type="none"))
        row = {"Design": label, "Panels": len(new)}
        ratio = np.exp((new - old).mean())
        row["Over 0.3.0's"] = f"{ratio:.3f} ± {ratio * (new - old).sem():.3f}"
        for name, logs in (("0.3.0", old), ("Default", new)):
            ratios = np.exp(logs - sdid)
            row[f"{name} over SDID's"] = f"{statistics.geometric_mean(ratios):.3f}"
            row[f"{name}: above 1.25; worst"] = f"{(ratios > 1.25).sum()}; {ratios.max():.2f}"
        rows.append(row)
    report("default_error", rows)


def timed_cases(treated: int) -> Cases:
    return {(name, treated): hiding(y, treated, horizon(y)) for name, y in tables().items()}


def compared(label: str, old: pd.DataFrame, new: pd.DataFrame) -> dict[str, object]:
    ratios = old["seconds"] / new["seconds"]
    slow = ratios[old["seconds"] >= 1.0]
    return {
        "Call": label,
        "Seconds": f"{statistics.geometric_mean(new['seconds']):.2f}",
        "Longest": f"{new['seconds'].max():.1f}",
        "Times as fast": f"{statistics.geometric_mean(ratios):.2f}",
        "Least": f"{ratios.min():.2f}",
        "Where 0.3.0 takes a second": f"{np.exp(np.log(slow).mean()):.2f} ({len(slow)} calls)",
        "Peak MB": round(new["megabytes"].max()),
    }


def speed(_: argparse.Namespace) -> None:
    """The whole call, with its tuning and standard error, beside the release's default."""
    rows = []
    for treated in (1, 3):
        cases = timed_cases(treated)
        old = calls(installed(RELEASE), cases)
        rows.append(compared(f"Default, {treated} treated", old, calls(ROOT, cases)))
        if treated == 1:
            rows.append(compared('cv="loo", 1 treated', old, calls(ROOT, cases, cv="loo")))
    report("default_speed", rows)


def studies(_: argparse.Namespace) -> None:
    """The default call on published studies, and on a long and a ragged generated panel."""
    names = ("teen_jobs", "kansas", "market_test", "naturalization", "seattle")
    jobs = {name: (STUDIES[name], panel(name)) for name in names}
    jobs["50 × 730"] = ("y ~ treated | unit + time", drawn(50, 730))
    jobs["100 × 100, a tenth missing"] = ("y ~ treated | unit + time", drawn(100, 100, 0.1))
    rows = []
    for name, (formula, data) in jobs.items():
        if data is not None:
            data.to_pickle(Path(SCRATCH.name, "data.pickle"))
            seconds, megabytes = python(ROOT, ONE_CALL, formula).split()
            rows.append({"Panel": name, "Seconds": seconds, "Peak MB": megabytes})
    report("default_studies", rows)


def first_call(_: argparse.Namespace) -> None:
    """Proposition 99 with nothing compiled, imports included."""
    row = {}
    for name, package in (("0.3.0, s", installed(RELEASE)), ("Now, s", ROOT)):
        with tempfile.TemporaryDirectory() as cache:
            row[name] = f"{float(python(package, FIRST_CALL, NUMBA_CACHE_DIR=cache)):.1f}"
    report("default_first_call", [row])


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (error, speed, studies, first_call)}, seed=0)

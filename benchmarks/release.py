"""Calls beside those of earlier commits, which are installed from git. See also default.py.

Each call runs in a new process, on one thread, and is timed in processor seconds after the solver
has been compiled. The two choices of λ are then scored on the same 600 cells.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, STUDIES, corpus, main, panel, report
from earlier import LAST_RELEASE, SCRATCH, installed, python

import panel_trop as pt

BASE = "09afc8a"
FILES = ("teen_jobs", "market_test", "kansas", "naturalization", "seattle")
DRAWN = "y ~ treated | unit + time"
SMOKING = "'packs ~ treated | state + year', pt.datasets.load_prop99()"
CALL = f"""
import json, resource, sys, time, pandas as pd, panel_trop as pt
formula, options, limit = json.loads(sys.argv[1])
data = pd.read_pickle("data.pickle")
pt.trop({SMOKING}, lambda_time=1, lambda_unit=1, lambda_nn=1, cov_type="none")
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + limit + 1,) * 2)
start = time.process_time()
result = pt.trop(formula, data, n_jobs=1, **options)
seconds = time.process_time() - start
print(json.dumps([seconds, resource.getrusage(0).ru_maxrss // 1024, result.lambdas]))
"""


def call(package: Path, formula: str, data: pd.DataFrame, limit: int, **options):
    """Return the seconds, the peak megabytes and the λ."""
    data.to_pickle(Path(SCRATCH.name, "data.pickle"))
    printed = python(package, CALL, json.dumps([formula, options, limit]))
    return json.loads(printed) if printed else (limit, None, None)


def score(formula: str, data: pd.DataFrame, lambdas: list[float]) -> float:
    grids = {f"lambda_{k}": [v] for k, v in zip(("time", "unit", "nn"), lambdas, strict=True)}
    return pt.trop(formula, data, cv_cells=600, cov_type="none", **grids).tuning["score"].item()


def both(name: str, formula: str, data: pd.DataFrame, limit: int, **options) -> dict[str, object]:
    (before, _, old), (now, memory, new) = (
        call(package, formula, data, limit, **options)
        for package in (installed(LAST_RELEASE), ROOT)
    )
    if new is None:
        return {"Panel": name, "Before, s": f"{'over ' * (old is None)}{before:.1f}"} | {
            "Now, s": f"over {now:.1f}"
        }
    same = old is None or np.allclose(old, new, rtol=1e-6, atol=0)
    ratio = 1.0 if same else score(formula, data, new) / score(formula, data, old)
    over = "over " * (old is None)
    row = {"Panel": name, "Before, s": f"{over}{before:.1f}", "Now, s": f"{now:.1f}"}
    row |= {"Ratio": f"{over}{before / now:.1f}", "Peak MB": memory}
    row |= {"Score, now / before": "" if old is None else "same λ" if same else f"{ratio:.3f}"}
    print(row, flush=True)
    return row


def with_mean(rows: list[dict[str, object]]) -> list[dict[str, object]]:
    ratios = [float(row["Ratio"].split()[-1]) for row in rows if "Ratio" in row] or [1.0]
    return [*rows, {"Panel": "Geometric mean", "Ratio": f"{statistics.geometric_mean(ratios):.1f}"}]


def files(arguments: argparse.Namespace) -> None:
    found = ((name, data) for name in FILES if (data := panel(name)) is not None)
    rows = [both(name, STUDIES[name], data, arguments.limit) for name, data in found]
    report("release_files", with_mean(rows))


def long(y: np.ndarray, n_treated: int, n_post: int) -> pd.DataFrame:
    unit, period = np.indices(y.shape).reshape(2, -1)
    treated = (unit < n_treated) & (period >= y.shape[1] - n_post)
    return pd.DataFrame({"unit": unit, "time": period, "y": y.ravel(), "treated": treated}).dropna()


def drawn(n: int, size: int, missing: float = 0.0) -> pd.DataFrame:
    """Three drifting factors, and noise that is partly a walk. One unit has ten treated periods."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, 3)) @ rng.normal(size=(3, size)).cumsum(axis=1) / 3
    y += rng.normal(size=y.shape) + 0.3 * rng.normal(size=y.shape).cumsum(axis=1)
    return long(np.where(rng.random(y.shape) < missing, np.nan, y), 1, 10)


TIMED = """
import resource, sys, time, warnings, pandas as pd, panel_trop as pt
warnings.simplefilter("ignore")
data, model = pd.read_pickle("data.pickle"), "y ~ treated | unit + time"
small = pt.datasets.load_prop99().query("year > 1982")
if "report" in sys.argv[1]:  # so that no import or compiling is timed
    pt.adaptive("packs ~ treated | state + year", small, reps=2).report()
pt.adaptive("packs ~ treated | state + year", small, reps=2)
start = time.process_time()
eval(sys.argv[1])
print(time.process_time() - start, resource.getrusage(0).ru_maxrss // 1024)
"""


def adaptive(_: argparse.Namespace) -> None:
    """Adaptive weights, their report and the choice of units, beside the last release."""
    call, frames, rows = "pt.adaptive(model, data, n_jobs=1{})", {}, []
    if (market := panel("market_test")) is not None:
        sales = market.pivot(index="city", columns="date", values="sales").to_numpy(float)
        frames["market_test"] = long(sales, 3, 15)
    frames |= {k: long(t.to_numpy(float), 3, 12) for k, t in corpus().items() if k == "store_sales"}
    jobs = [
        (f"{what}, {name}", data, (call.format("") + more,) * 2)
        for what, more in (("The default call", ""), ("With its report", ".report()"))
        for name, data in frames.items()
    ]
    tall = long(drawn(30_000, 8)["y"].to_numpy().reshape(-1, 8), 3_000, 3)
    jobs += [
        (
            "30,000 × 8, studentized",
            tall,
            (call.format(""), call.format(", cov_type='studentized'")),
        )
    ]
    search = "pt.choose_units('y ~ 1 | unit + time', data, n_treated=3, n_post=14, n_jobs=1)"
    jobs += (
        [("3 of 40 cities", long(sales[:, :90], 0, 0), (search,) * 2)] if market is not None else []
    )
    for name, data, codes in jobs:
        data.to_pickle(Path(SCRATCH.name, "data.pickle"))
        pairs = zip((installed(LAST_RELEASE), ROOT), codes, strict=True)
        (before, was), (now, memory) = (python(p, TIMED, code).split() for p, code in pairs)
        rows.append(
            {"Job": name, "Before, s": f"{float(before):.1f}", "Now, s": f"{float(now):.2f}"}
        )
        rows[-1] |= {
            "Ratio": f"{float(before) / float(now):.1f}",
            "Peak MB": f"{was}, now {memory}",
        }
        print(rows[-1], flush=True)
    report("release_adaptive", rows)


def gaps(arguments: argparse.Namespace) -> None:
    """The choices on the smaller panels that are screened, with a tenth of the cells gone."""
    rows = []
    for name, table in corpus().items():
        if min(table.shape) >= 30 and 1700 <= table.size <= 3600:
            kept = np.random.default_rng(0).random(table.shape) >= 0.1
            data = long(np.where(kept, table, np.nan), 1, 10)
            rows.append(both(name, DRAWN, data, arguments.limit, cov_type="none"))
    report("release_gaps", with_mean(rows))


AT_FIXED = {  # file: (formula, (λ_time, λ_unit, λ_nn))
    "prop99": (STUDIES["prop99"], (0.1, 0.02, 20)),
    "germany": ("gdp ~ treated | country + year", (0.2, 0.0002, 500)),
    "castle": (STUDIES["castle"], (0.2, 1, 0.5)),
}
TURNS = 60
ON_DEMAND = """
import functools, json, sys, time, timeit, warnings, pandas as pd, panel_trop as pt
warnings.simplefilter("ignore")
frames = pd.read_pickle("data.pickle")
for line in sys.stdin:
    name, formula, method, way, (in_time, in_units, nn) = json.loads(line)
    whole = functools.partial(pt.trop, formula, frames[name], method=method)
    run = pt.TROP.from_formula(formula, frames[name], method=method).fit if way == "fit" else whole
    options = dict(lambda_time=in_time, lambda_unit=in_units, lambda_nn=nn, cov_type="none")
    seconds = timeit.repeat(lambda: run(n_jobs=1, **options), "", time.process_time, 5, 1)
    print(min(seconds), flush=True)
"""


def in_turns(packages: list[Path], cases: list[tuple[object, ...]]) -> np.ndarray:
    """Return the least seconds for each case and package.

    The processes stay alive and take turns of a few milliseconds, and so share any slow spell.
    """
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": SCRATCH.name}
    seconds = np.empty((TURNS, len(cases), len(packages)))
    with contextlib.ExitStack() as stack:
        processes = []
        for package in packages:
            environment = os.environ | threads | {"PYTHONPATH": str(package)}
            process = subprocess.Popen([sys.executable, "-c", ON_DEMAND], env=environment, **pipes)
            processes.append(stack.enter_context(process))
        for turn, case, k in np.ndindex(seconds.shape):
            print(json.dumps(cases[case]), file=processes[k].stdin, flush=True)
            seconds[turn, case, k] = float(processes[k].stdout.readline())
    return seconds.min(axis=0)


def fixed(_: argparse.Namespace) -> None:
    """The whole call at given λ, and `fit` on a ready model, beside both releases."""
    frames = {name: data for name in AT_FIXED if (data := panel(name)) is not None}
    pd.to_pickle(frames, Path(SCRATCH.name, "data.pickle"))
    cases = [
        (name, formula, method, way, (*lambdas[:2], nn))
        for name, (formula, lambdas) in AT_FIXED.items()
        for method, nn in (("local", np.inf), ("local", lambdas[2]), ("pooled", lambdas[2]))
        for way in ("trop", "fit")
        if name in frames
    ]
    least = in_turns([ROOT, installed(BASE), installed(LAST_RELEASE)], cases)
    rows = [
        {"Panel": name, "Method": method, "λ_nn": lambdas[2], "Call": f"`{way}`"}
        | {"Now, ms": f"{1e3 * now:.2f}", f"{BASE} / now": f"{first / now:.2f}"}
        | {f"{LAST_RELEASE} / now": f"{last / now:.2f}"}
        for (name, _, method, way, lambdas), (now, first, last) in zip(cases, least, strict=True)
    ]
    report("release_fixed", rows, f"The least processor time in {TURNS} turns of five calls.")


def first_call(_: argparse.Namespace) -> None:
    rows, large = [], f"{DRAWN!r}, pandas.read_pickle('data.pickle')"
    drawn(50, 40).to_pickle(Path(SCRATCH.name, "data.pickle"))
    small = [(name, "Proposition 99", SMOKING) for name in ("trop", "adaptive", "sdid", "did")]
    for name, size, given in [*small, ("trop", "50 × 40", large)]:
        rows.append({"Function": name, "Panel": size})
        for column, package in (("Before, s", installed(BASE)), ("Now, s", ROOT))[
            name == "adaptive" :
        ]:
            with tempfile.TemporaryDirectory() as cache:
                start, code = (
                    time.perf_counter(),
                    f"import pandas, panel_trop as pt; pt.{name}({given})",
                )
                python(package, code, NUMBA_CACHE_DIR=cache)
                rows[-1][column] = f"{time.perf_counter() - start:.1f}"
    report("first_call", rows, "A new process with an empty cache, from the import on.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = (files, adaptive, fixed, first_call, gaps)
    main(__doc__, {part.__name__: part for part in parts}, limit=900)

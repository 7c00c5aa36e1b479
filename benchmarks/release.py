"""Adaptive weights beside an earlier release, which is installed from git.

Each call runs in a new process, on one thread, and is timed in processor seconds.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, corpus, main, panel, report
from earlier import LAST_RELEASE, SCRATCH, installed, python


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


if __name__ == "__main__":
    main(__doc__, {"adaptive": adaptive})

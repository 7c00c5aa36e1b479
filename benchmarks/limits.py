"""How long input past each limit takes to be refused, with 4 GB of address space.

Run ``python benchmarks/limits.py``. The tests make the same calls, and do not time them.
"""

import itertools
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import panel_trop as pt
from panel_trop.runtime import limits
from panel_trop.storage import archive

BAR = " | unit + time"
FORMULA = "y ~ on" + BAR
HISTORY = "y ~ 1" + BAR
HUGE = 10**9
GRID = np.linspace(0.1, 2, 47)


def panel(n_units=12, n_periods=16):
    unit, period = np.indices((n_units, n_periods)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=(2, len(unit)))
    on = (unit < n_units // 2) & (period >= n_periods // 2)
    return pd.DataFrame({"unit": unit, "time": period, "on": on, "y": noise[0], "x": noise[1]})


def names(count, mark=" + "):
    return mark.join(f"x{k}" for k in range(count))


def saved(change):
    """Return a call that opens a file whose document was changed, and has the right checksum."""

    def load():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fit.nc")
            pt.did(FORMULA, panel(), reps=3, cov_type="bootstrap").save(path)
            document = archive.unpack(path.read_bytes(), "file")
            change(document["result"])
            path.write_bytes(archive.pack(document))
            pt.load(path)

    return load


def calls():
    """Return the calls that are past each limit, by a little and by far."""
    small, large = panel(), panel(2500, 200)
    result = pt.did(FORMULA, small, reps=3)
    fits = pt.fit_many(FORMULA, small, ["did"], reps=3)
    design = pt.calibrate(HISTORY, small)
    did, trop = partial(pt.did, FORMULA, small), partial(pt.trop, FORMULA, small)
    power = partial(pt.power, HISTORY, small, n_post=2)
    choose = partial(pt.choose_units, HISTORY, small, n_treated=1, n_post=2)
    rows = np.arange(20_000)
    sparse = pd.DataFrame({"unit": rows, "time": rows, "y": 1.0, "on": 0})
    flat = np.broadcast_to(0.0, (len(rows), len(rows)))
    dataset = xr.Dataset(dict.fromkeys(["y", "on"], (("unit", "time"), flat)))
    texts = large.assign(text="row " + large.index.astype(str))

    def terms(text, data=small):
        return lambda: pt.did(f"y ~ on + {text}{BAR}", data)

    def many(text, data=small, **options):
        return lambda: pt.fit_many(f"y ~ on + {text}{BAR}", data, ["did", "sc"], **options)

    return {
        limits.CELLS: [
            lambda: pt.did(FORMULA, sparse),
            lambda: pt.did(FORMULA, dataset),
            lambda: pt.Panel.from_arrays(flat, flat),
        ],
        limits.DRAWS: [
            lambda: did(reps=100_001),
            lambda: did(reps=10**5000),
            lambda: small.trop.fit(FORMULA, reps=np.int64(HUGE)),
            lambda: pt.TROP.from_formula(FORMULA, small).fit(reps=HUGE),
            lambda: pt.fit_many(FORMULA, small, {"did": {"reps": HUGE}}),
            lambda: pt.simulate(FORMULA, large, reps=HUGE),
            lambda: pt.backtest(FORMULA, small, coverage=True, inference_reps=HUGE),
            lambda: design.run(HUGE),
            lambda: design.sweep("rank", [1, 2], reps=HUGE),
            lambda: power(n_treated=1, reps=HUGE),
            lambda: choose(reps=HUGE),
        ],
        limits.DRAWN: [
            lambda: pt.did(FORMULA, large, reps=20_000),
            lambda: pt.fit_many(FORMULA, large, ["did"], reps=20_000),
        ],
        limits.CANDIDATES: [
            lambda: trop(lambda_time=GRID, lambda_unit=GRID, lambda_nn=GRID, search="grid"),
            lambda: trop(lambda_time=range(HUGE)),
            lambda: pt.mc(FORMULA, small, lambda_nn=itertools.count(1)),
            lambda: design.run(estimators=[{"lambda_time": range(HUGE)}]),
            lambda: pt.fit_many(
                FORMULA,
                small,
                {"trop": {"search": "grid", "lambda_unit": range(400)}},
                lambda_time=range(400),
            ),
        ],
        limits.FITS: [
            many(" + ".join(f"csw0(x{k})" for k in range(40))),
            many(f"csw({names(5001, ',')})"),
            many(f"sw({names(400, ',')})", split="time"),
            many("x", large, split="x"),
            lambda: design.sweep("n_pre", itertools.count(1)),
            lambda: power(n_treated=1, windows=10_001),
            lambda: power(n_treated=range(1, 30), n_post=range(1, 30)),
            lambda: choose(n_post=range(1, HUGE)),
        ],
        limits.CHARACTERS: [terms("x + " * 25_000 + "x"), terms("x + " * 5_000_000 + "x")],
        limits.NESTING: [
            terms("(" * 101 + "x" + ")" * 101),
            many("log(" * 9000 + "x" + ")" * 9000),
            lambda: pt.Panel.from_formula("y ~ " + "[" * 90_000, small),
        ],
        limits.COLUMNS: [
            terms(names(5001)),
            terms(names(14_000, "+")),
            terms(names(40, " * ")),
            terms(f"({names(100)}) ** 2"),
            terms(f"({names(80)}):({names(80)})"),
            terms("C(x)", large),
            terms("text", texts),
            terms("C(text)", texts),
            terms("C(unit):C(time)", large),
            terms("bs(x, df=70):bs(x, df=80)"),
            terms("poly(x, 10 ** 9)"),
            terms("cr(x, df=10 ** 9)"),
            terms("hashed(x, 10 ** 9)"),
            terms("C(unit, levels=range(10 ** 9))"),
            lambda: pt.Panel.from_arrays(flat, flat, dict.fromkeys(range(5001), flat)),
        ],
        limits.PRODUCTS: [terms(f"({names(3)}) ** 13"), terms(f"({names(24)}) ** {HUGE}")],
        limits.CODED: [terms("C(unit) + C(unit):x", large[:-400]), terms("poly(x, 4500)", large)],
        limits.ARMS: [
            lambda: power(n_treated=1, arms=1001),
            lambda: choose(arms=HUGE),
            lambda: pt.did(f"y ~ arms({names(1001, ', ')}){BAR}", small),
        ],
        limits.UNITS: [
            lambda: power(n_treated=[1, HUGE]),
            lambda: power(units=range(HUGE)),
            lambda: choose(exclude=itertools.count()),
            lambda: pt.backtest(HISTORY, small, n_treated=HUGE),
            lambda: pt.calibrate(HISTORY, small, n_treated=HUGE),
            lambda: design.sweep("n_treated", [HUGE]),
        ],
        limits.PERIODS: [lambda: result.backdate(10**30), lambda: result.carryover_test(HUGE)],
        limits.ROWS: [
            lambda: result.bias_bounds(range(HUGE)),
            lambda: power(n_treated=1, effects=np.linspace(0, 1, 10_001)),
        ],
        limits.DIGITS: [lambda: fits.table(digits=51), lambda: pt.compare([result], digits=HUGE)],
        limits.WORKERS: [lambda: did(n_jobs=1025), lambda: design.run(n_jobs=HUGE)],
        limits.UNSTORED: [
            saved(lambda fit: fit["panel"]["table"]["rows"].fill(10**7)),
            saved(lambda fit: fit["options"].update(reps=HUGE)),
            saved(lambda fit: fit["covariance"].update(draws=np.empty((HUGE, 0)))),
        ],
    }


def seconds(call):
    start = time.process_time()
    try:
        call()
    except (pt.PanelError, pt.FormulaError):
        return time.process_time() - start
    raise AssertionError("The call was not refused.")


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    for limit, past in calls().items():
        print(f"{limit.what:36}", *(f"{seconds(call):.2f}" for call in past), flush=True)

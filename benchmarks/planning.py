"""Whether a plan comes true: it is made on a panel's earlier periods, and tested on later ones.

The panels are those of the corpus with 40 periods or more. A study lasts a twelfth of
the periods, and at most eight. The last three such windows are kept from the plan, and in each
the estimator is run as a user would, with the promised effect added and subtracted.
"""

from __future__ import annotations

import argparse
import time
import warnings
import zlib
from collections.abc import Iterator

import joblib
import numpy as np
import pandas as pd
from common import OUTPUT, STUDIES, corpus, main, panel, report

import panel_trop as pt

PAST, STUDY = "y ~ 1 | unit + time", "y ~ treated | unit + time"
SIZES = {"adaptive": (1, 3, 5), "sdid": (3,), "sc": (3,)}
LATER = 3


def long(y: np.ndarray) -> pd.DataFrame:
    unit, period = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": period, "y": y.ravel()})


def of_like_size(y: np.ndarray, count: int, rng: np.random.Generator) -> tuple[list, tuple | None]:
    """Return random sets whose share is near the median set's, and that range of shares."""
    sets, means = np.array([rng.permutation(len(y))[:count] for _ in range(500)]), y.mean(axis=1)
    if means.min() < 0:
        return sets.tolist(), None
    shares = means[sets].sum(axis=1) / means.sum()
    low, high = 0.8 * np.median(shares), min(1.25 * np.median(shares), 1.0)
    return sets[(low <= shares) & (shares <= high)].tolist(), (low, high)


def trials(name: str, table: pd.DataFrame, estimator: str, given: argparse.Namespace) -> list[dict]:
    warnings.simplefilter("ignore")
    y = table.to_numpy(float)
    post, rng = min(8, y.shape[1] // 12), np.random.default_rng(zlib.crc32(name.encode()))
    known, data = y.shape[1] - LATER * post, long(y)
    test = {"reps": given.draws, "n_jobs": 1}
    options = test | {"n_post": post, "estimator": estimator, "windows": given.windows}
    history = data[data["time"] < known]

    def later(units: list[int], plan, **labels: object) -> Iterator[dict]:
        for stop in known + post * np.arange(1, LATER + 1):
            treated = data["unit"].isin(units) & (data["time"] >= stop - post)
            frame = data.assign(treated=treated)[data["time"] < stop]
            result = getattr(pt, estimator)(STUDY, frame, **test)
            half = result.conf_int()["upper"].iloc[0] - result.att
            found = np.mean([abs(result.att + sign * plan.mde) > half for sign in (1, -1)])
            yield labels | {
                "panel": name,
                "estimator": estimator,
                "treated": len(units),
                "mde": plan.mde,
                "found": found,
                "false": abs(result.att) > half,
            }

    rows = []
    for count in SIZES[estimator]:
        sets, share = of_like_size(y[:, :known], count, rng)
        pick = pt.choose_units(PAST, history, n_treated=count, share=share, **options)
        rows += later(pick.units, pick.plan, units_="chosen")
        for units in sets[: given.sets]:
            rows += later(units, pt.power(PAST, history, units=units, **options), units_="named")
    if estimator == "adaptive":
        plan = pt.power(PAST, history, n_treated=3, **options | {"windows": 2 * given.windows})
        for _ in range(given.sets):
            rows += later(rng.permutation(len(y))[:3].tolist(), plan, units_="drawn")
    return rows


def share(rows: pd.DataFrame, column: str) -> str:
    """Return a percentage, with a standard error that takes only the panels as independent."""
    means = 100.0 * rows.groupby("panel")[column].mean()
    return f"{means.mean():.1f} ± {means.sem():.1f}"


def promises(given: argparse.Namespace) -> None:
    panels = [item for item in corpus().items() if item[1].shape[1] >= 40][: given.panels]
    calls = (joblib.delayed(trials)(*item, name, given) for name in SIZES for item in panels)
    found = pd.DataFrame([row for rows in joblib.Parallel(given.jobs)(calls) for row in rows])
    if found.empty:
        return
    keys, rows = ["estimator", "treated", "units_"], []
    logs = np.log(found["mde"]).groupby([found[key] for key in (*keys, "panel")]).mean()
    for (estimator, count, how), some in found.groupby(keys):
        own = logs[estimator, count, how]
        ratio, rival = own - logs[estimator, count, "named"], own - logs["adaptive", count, how]
        rows.append({"Estimator": estimator, "Treated": count, "Units": how, "Studies": len(some)})
        rows[-1] |= {"Found, %": share(some, "found"), "False alarms, %": share(some, "false")}
        rows[-1]["MDE / named"] = f"{np.exp(ratio.mean()):.2f}" * (how == "chosen")
        rows[-1]["MDE / adaptive"] = f"{np.exp(rival.mean()):.2f}" * (estimator != "adaptive")
    by_panel = found.query("estimator == 'adaptive'").groupby("panel")[["found", "false"]].mean()
    note = f"Adaptive weights, by panel:\n\n{(100 * by_panel).round().astype(int).to_string()}"
    report("planning", rows, note)
    found.to_csv(OUTPUT / "planning.csv", index=False)


def seconds(call, *arguments: object, **options: object) -> float:
    start = time.process_time()
    call(*arguments, n_jobs=1, **options)
    return time.process_time() - start


def cost(_: argparse.Namespace) -> None:
    smoking, rng = (STUDIES["prop99"], panel("prop99")), np.random.default_rng(0)
    unit = min(seconds(pt.trop, *smoking) for _ in range(3))
    frames = {}
    if (market := panel("market_test")) is not None:
        market = market[market["date"] < market.loc[market["treated"] == 1, "date"].min()]
        frames["market_test, 40 × 90"] = market.set_axis(["unit", "time", "y", "treated"], axis=1)
    for n, size in ((200, 90), (40, 365), (200, 365)):
        week = np.resize(rng.normal(size=7), size) * rng.normal(size=(n, 1))
        noise = rng.normal(size=(n, size)) + 0.2 * rng.normal(size=(n, size)).cumsum(axis=1)
        frames[f"Generated, {n} × {size}"] = long(week + noise * rng.lognormal(0, 0.5, (n, 1)))
    rows = []
    for name, frame in frames.items():
        took = seconds(pt.choose_units, PAST, frame, n_treated=3, n_post=14)
        rows.append({"Panel": name, "Seconds": f"{took:.0f}", "Calls": f"{took / unit:.0f}"})
        print(rows[-1], flush=True)
    report("planning_cost", rows, f"A call is pt.trop on Proposition 99: {unit:.2f} s.")


if __name__ == "__main__":
    parts = {"promises": promises, "cost": cost}
    main(__doc__, parts, panels=99, sets=3, windows=8, draws=40, jobs=-1)
